"""LevyProcess with its defaults, against samplers and laws from NumPy and SciPy."""

import jax
import numpy as np
import pytest
from montecarlo import assert_mean
from scipy import stats
from test_randomness import probabilities

import jaxcut as jc

DAYS = np.arange(1, 253) / 252
DAY, MINUTE, CENTURY = 1 / 252, 1 / 525_600, 100.0
DRAWS, PEER_DRAWS = 100_000, 400_000


def nig(alpha, beta, delta):
    def draw(rng, step):
        gamma = np.sqrt(alpha**2 - beta**2)
        clock = stats.invgauss.rvs(1 / (delta * step * gamma), size=PEER_DRAWS, random_state=rng)
        clock *= (delta * step) ** 2
        return beta * clock + np.sqrt(clock) * rng.standard_normal(PEER_DRAWS)

    return jc.NIG(alpha, beta, delta), draw


def gamma(shape, rate):
    return jc.Gamma(shape, rate), lambda rng, step: rng.gamma(shape * step, 1 / rate, PEER_DRAWS)


def variance_gamma(sigma, nu, theta):
    def draw(rng, step):
        clock = rng.gamma(step / nu, nu, PEER_DRAWS)
        return theta * clock + sigma * np.sqrt(clock) * rng.standard_normal(PEER_DRAWS)

    return jc.VarianceGamma(sigma, nu, theta), draw


def stable(alpha, scale, beta):
    def draw(rng, step):
        law = stats.levy_stable(alpha, beta, scale=scale * step ** (1 / alpha))
        return law.rvs(PEER_DRAWS, random_state=rng)

    return jc.Stable.from_scale(alpha, scale, beta), draw


def assert_same_law(sample, draw, step):
    """Kolmogorov and Smirnov's test. No float tells apart what is below 1e-140."""
    exact = draw(np.random.default_rng(0), step)
    sample, exact = (np.where(np.abs(x) < 1e-140, 0, x) for x in (np.ravel(sample), exact))
    assert stats.ks_2samp(sample, exact, method="asymp").pvalue > 1e-4


STEPS = {
    "NIG, a day": (nig(15, -5, 0.5), DAY),
    "NIG, a minute": (nig(15, -5, 0.5), MINUTE),
    "NIG, a century": (nig(15, -5, 0.5), CENTURY),
    "NIG, nearly Gaussian": (nig(10000.125, 50, 10), 1.0),
    "NIG at scale 1e-6": (nig(15e6, -5e6, 0.5e-6), DAY),
    "stable at scale 1e6": (stable(1.5, 1e6, 0.5), 1.0),
    "stable subordinator at scale 1e-6": (stable(0.6, 1e-6, 1), DAY),
    "variance gamma, a day": (variance_gamma(0.12, 0.2, -0.14), DAY),
    "Gamma, a day": (gamma(2, 3), DAY),
    "Gamma, a minute": (gamma(20, 3), MINUTE),
    "Gamma, a century": (gamma(2, 3e-6), CENTURY),
}


@pytest.mark.parametrize("name", STEPS)
def test_one_step_has_the_exact_law(name):
    (measure, draw), step = STEPS[name]
    process = jc.LevyProcess(measure, step)
    assert process._is_tabulated()
    assert_same_law(jc.simulate(0, process, DRAWS), draw, step)


@pytest.mark.parametrize("name", STEPS)
def test_the_cutoff_resolves_each_of_many_steps(name, monkeypatch):
    """This is the law that an SDE gets. So many steps leave no room for spare jumps."""
    monkeypatch.setattr("jaxcut.sampling.resolution._SPARE_RATE", 0)
    (measure, draw), step = STEPS[name]
    process = jc.LevyProcess(measure, step * np.arange(1, 253))
    grid = jc.Grid(jc.PowerKernel(0), step)
    assert jc.cost(grid, measure, process.cutoff) < (1500 if step == CENTURY else 60)
    one = jc.LevyIntegral(grid, measure, process.cutoff, small_jumps=process.small_jumps)
    assert_same_law(jc.simulate(0, one, DRAWS), draw, step)


def test_daily_steps_are_independent_and_gamma_paths_never_fall():
    measure, draw = nig(15, -5, 0.5)
    paths = jc.simulate(0, jc.LevyProcess(measure, DAYS), DRAWS)
    assert_same_law(paths[:, -1], draw, 1.0)
    assert_same_law(paths[:, 100] - paths[:, 99], draw, DAY)
    for dtype in (np.float64, np.float32):
        rising = jc.simulate(0, jc.LevyProcess(jc.Gamma(2, 3), DAYS, dtype=dtype), 5000)
        assert np.diff(rising, prepend=0).min() >= 0
        assert_mean(rising[:, -1], 2 / 3)


def tabulated_tail(process, x):
    """The chance to exceed each x, from the table itself."""
    table = process._tables.table
    chances = probabilities(jax.tree.map(lambda rows: np.asarray(rows)[0], table.choices))
    cubics = np.asarray(table.cubics).T[::-1]
    turn = np.where(np.polyval(cubics, 0.5) < np.polyval(cubics, -0.5), -1, 1)
    low, high = np.full((len(x), len(chances)), -0.5), 0.5
    for _ in range(50):
        middle = (low + high) / 2
        below = np.polyval(cubics, turn * middle) <= x[:, None]
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return (0.5 - low) @ chances


@pytest.mark.parametrize(
    ("measure", "law"),
    [
        (jc.Stable.from_scale(1.0, 3.0), stats.cauchy(scale=3)),
        (jc.Stable.from_scale(0.5, beta=1), stats.levy()),
        (jc.Gamma(0.02, 3), stats.gamma(0.02, scale=1 / 3)),
        (jc.Gamma(40, 3), stats.gamma(40, scale=1 / 3)),
        (jc.VarianceGamma(1, 1, 0) + jc.Brownian(0, drift=2), stats.laplace(2, 0.5**0.5)),
    ],
    ids=lambda value: repr(value) if isinstance(value, jc.AbstractMeasure) else "",
)
def test_the_table_holds_every_tail_probability(measure, law):
    chances = np.append(np.geomspace(1e-11, 0.5, 25), [0.51, 0.9, 0.999])
    found = tabulated_tail(jc.LevyProcess(measure, 1.0), law.isf(chances))
    np.testing.assert_allclose(found, chances, rtol=1e-6, atol=1e-12)


def test_a_calendar_has_a_table_for_each_length_of_step():
    measure, draw = variance_gamma(0.12, 0.02, -0.14)
    times = np.cumsum([0, 1, 1, 3, 1], dtype=np.float32) / np.float32(365)
    process = jc.LevyProcess(measure, times)
    assert len(process._tables.table.choices.alias) == 3
    steps = np.diff(jc.simulate(0, process, DRAWS), prepend=0)
    assert not steps[:, 0].any()
    assert_same_law(steps[:, 1], draw, 1 / 365)
    assert_same_law(steps[:, 3], draw, 3 / 365)


def test_very_uneven_steps_each_get_their_own_cutoff(monkeypatch):
    measure, draw = nig(15, -5, 0.5)
    times = np.geomspace(1e-9, 1, 12)
    assert jc.LevyProcess(measure, times)._is_tabulated()
    monkeypatch.setattr("jaxcut.sampling.increments.MAX_STEP_LENGTHS", 8)
    process = jc.LevyProcess(measure, times)
    assert not process._is_tabulated()
    assert jc.cost(process.grid, measure, process.cutoff) < 500
    steps = np.diff(jc.simulate(0, process, DRAWS), prepend=0)
    for index in (0, 5, 11):
        assert_same_law(steps[:, index], draw, np.diff(times, prepend=0)[index])


def test_a_law_that_the_table_cannot_resolve_is_drawn_from_its_jumps():
    process = jc.LevyProcess(jc.TruncatedStable(0.3), 1.0)
    assert not process._is_tabulated()
    assert_mean(jc.simulate(0, process, DRAWS) ** 2, 2 * 0.3 / 1.7)


def test_a_budget_is_kept_and_gives_the_jumps():
    measure = jc.Gamma(2, 3) + jc.CompoundPoisson(5, 1.0)
    process = jc.LevyProcess(measure, [0.5, 2.0], budget=200, small_jumps="drop")
    assert jc.cost(process.grid, measure, process.cutoff) == pytest.approx(200)
    assert process.sample(3)[-1] == pytest.approx(process.jumps(3).sizes.sum())
    with pytest.raises(ValueError, match="budget=1000"):
        jc.LevyProcess(measure, [0.5, 2.0]).jumps(3)


@pytest.mark.parametrize(
    ("measure", "small_jumps"),
    [
        (-jc.Gamma(2, 3), "moments"),
        (jc.Gamma(2, 3) + jc.Brownian(0, drift=-1), "gaussian"),
        (jc.Gamma(2, 3) + jc.CompoundPoisson(1, [-1.0, 1.0]), "gaussian"),
        (jc.Stable(1.2, beta=1), "gaussian"),
    ],
    ids=repr,
)
def test_a_gaussian_stands_in_but_for_a_monotone_process(measure, small_jumps):
    assert jc.LevyProcess(measure, 1.0, budget=10).small_jumps == small_jumps


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": 0.0}, "last time must be in"),
        ({"times": [-1.0, 1.0]}, "times must be in"),
        ({"budget": 2}, "above 3"),
        ({"budget": 1e10}, r"limit is 1e\+09"),
        ({"small_jumps": "normal"}, "'drop', 'gaussian'"),
        ({"measure": 1.5}, "must be a measure"),
    ],
)
def test_refusals(arguments, message):
    good = {"measure": jc.Stable(1.5) + jc.CompoundPoisson(3, 1.0), "times": 1.0}
    with pytest.raises((TypeError, ValueError), match=message):
        jc.LevyProcess(**good | arguments)


@pytest.mark.parametrize("horizon", [1e-300, 1e300])
def test_a_horizon_at_which_the_variance_is_beyond_a_double(horizon):
    """A stable process is self-similar, and a Gaussian stands in for much of this one."""
    measure = jc.Stable(1.5)
    unit, scaled = (
        jc.simulate(0, jc.LevyProcess(measure, T, budget=5), DRAWS) for T in (1, horizon)
    )
    assert stats.ks_2samp(unit, scaled / horizon ** (2 / 3), method="asymp").pvalue > 1e-4


def test_limits_at_a_huge_horizon_name_their_cause():
    with pytest.raises(ValueError, match=r"would have 1e\+300 jumps"):
        jc.LevyProcess(jc.CompoundPoisson(1, 1.0), 1e300)
    with pytest.raises(ValueError, match="overflows float64"):
        jc.LevyProcess(jc.Brownian(drift=1e10), 1e300)


def test_a_subordinator_that_is_all_but_gaussian_takes_few_jumps():
    process = jc.LevyProcess(jc.Gamma(1e10, 1e10), 1.0)
    assert jc.cost(process.grid, process.measure, process.cutoff) < 1000
    assert_same_law(jc.simulate(0, process, DRAWS), gamma(1e10, 1e10)[1], 1.0)


def test_a_small_budget_keeps_a_subordinators_variance():
    process = jc.LevyProcess(jc.Gamma(1000, 1), 1.0, budget=10)
    assert_mean((jc.simulate(0, process, 20_000) - 1000) ** 2, 1000)


@pytest.mark.parametrize(("horizon", "jumps"), [(1, 256), (100, 6400), (1e4, 16384)])
def test_one_long_step_has_jumps_to_spare_for_an_sde(horizon, jumps):
    process = jc.LevyProcess(jc.Stable(1.5), horizon)
    assert jumps <= jc.cost(process.grid, process.measure, process.cutoff) < 1.25 * jumps
