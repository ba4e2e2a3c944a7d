"""`SDE` against exact laws, and its rates of convergence."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import cases
from jax.tree_util import Partial
from montecarlo import assert_mean
from scipy import integrate, special, stats

import jaxcut as jc

PATHS = 100_000


def reference(section, kind):
    found = [case for case in cases("beyond")[section] if case["type"] == kind]
    return pytest.mark.parametrize("case", found, ids=range(len(found)))


def driver(model):
    make = (
        jc.Stable.from_scale if model["name"] == "SymmetricStable" else getattr(jc, model["name"])
    )
    return make(**model["params"])


def assert_within_four(values, expected):
    values = np.asarray(values) + 0.0
    assert len(values) >= PATHS
    error = values.std(axis=0) / np.sqrt(len(values))
    np.testing.assert_array_less(np.abs(values.mean(axis=0) - expected), 4 * error)


def linear(slope, t, x):
    return slope * x


def times(slope):
    """x -> slope x, with the slope as a leaf, so that all slopes share a compilation."""
    return Partial(linear, slope)


@reference("sde", "levy_ou")
def test_ornstein_uhlenbeck_with_a_singular_kernel(case):
    grid, measure = jc.Grid(jc.PowerKernel(case["sigma"]), case["T"]), driver(case["model"])
    cutoff = jc.closed_form_cutoff(grid, measure, budget=30).cutoff
    noise = jc.LevyIntegral(grid, measure, cutoff, small_jumps="gaussian")
    sde = jc.SDE(noise, case["x0"], drift=times(-case["kappa"]), max_step=case["T"] / 128)
    waves = np.exp(1j * np.outer(jc.simulate(0, sde, PATHS), case["u"]))
    assert_within_four(waves, np.array(case["cf"]["re"]) + 1j * np.array(case["cf"]["im"]))


@reference("sde", "linear")
def test_the_linear_equation(case):
    noise = jc.LevyProcess(driver(case["model"]), case["T"], budget=30)
    coefficients = {"drift": case["mu"], "diffusion": case["b"], "jump": case["c"]}
    sde = jc.SDE(noise, case["x0"], max_step=1 / 64, **jax.tree.map(times, coefficients))
    x = jc.simulate(1, sde, PATHS)
    expected = [case["mean"], case["second_moment"], case["mean_log"]]
    assert_within_four(np.stack([x, x**2, np.log(x)], axis=1), expected)


@reference("sde", "quartic")
def test_the_quartic_well_survives_cauchy_jumps(case):
    noise = jc.LevyProcess(driver(case["model"]), 3.0, budget=45)
    x = jc.simulate(2, jc.SDE(noise, 0.0, drift=lambda t, x: -(x**3)), PATHS)
    assert np.abs(x).max() < 1e5
    assert_within_four(np.abs(x)[:, None] < case["levels"], case["probability_inside"])


def cir_drift(kappa, theta, t, x):
    return jnp.array([kappa * (theta - x[0]), x[0]])


def cir_diffusion(sigma, t, x):
    return jnp.array([[sigma * jnp.sqrt(jnp.maximum(x[0], 0))], [0]])


@reference("sde", "jump_cir")
def test_cir_with_jumps(case):
    measure = jc.CompoundPoisson(case["jump_rate"], stats.expon(scale=case["jump_mean"]))
    sde = jc.SDE(
        jc.LevyProcess(measure, case["T"]),
        [case["x0"], 0],
        drift=Partial(cir_drift, case["kappa"], case["theta"]),
        diffusion=Partial(cir_diffusion, case["sigma"]),
        jump=lambda t, x: jnp.array([1.0, 0.0]),
        max_step=case["T"] / 128,
    )
    assert_within_four(np.exp(-jc.simulate(3, sde, PATHS)[:, 1]), case["discount"])


def bns_drift(case, t, x):
    lam, rho = case["lam"], case["rho"]
    return jnp.array(
        [case["r"] - case["a"] * lam * rho / (case["b"] - rho) - x[1] / 2, -lam * x[1]]
    )


def bns_jump(rho, t, x):
    return jnp.array([rho, 1])


def bns(case, **options):
    numbers = {name: case[name] for name in ("lam", "a", "b", "rho", "r")}
    shocks = jc.CompoundPoisson(case["a"] * case["lam"], stats.expon(scale=1 / case["b"]))
    return jc.SDE(
        jc.LevyProcess(shocks, case["T"]),
        [np.log(case["S0"]), case["v0"]],
        drift=Partial(bns_drift, numbers),
        diffusion=lambda t, x: jnp.array([[jnp.sqrt(x[1])], [0]]),
        jump=Partial(bns_jump, case["rho"]),
        **options,
    )


@pytest.mark.parametrize("case", cases("beyond")["bns"], ids=range(3))
def test_barndorff_nielsen_and_shephards_options(case):
    gain = (
        np.exp(jc.simulate(8, bns(case, max_step=case["T"] / 64), PATHS)[:, :1]) - case["strikes"]
    )
    payoffs = np.exp(-case["r"] * case["T"]) * np.maximum([-gain, gain], 0).swapaxes(0, 1)
    assert_within_four(payoffs, [case["put"], case["call"]])


def test_their_variance_stays_positive_however_long_the_step():
    """The root of a negative variance would also make the price NaN."""
    case = cases("beyond")["bns"][2] | {"lam": 50.0, "a": 0.1}
    paths = jc.simulate(8, bns(case, max_step=1), PATHS)
    assert np.isfinite(paths).all()
    assert paths[:, 1].min() >= 0


def doleans_dade(log_x, step):
    """Of 2t + Z / 2."""
    smooth = 2 * (step.end - step.start) + (step.drift + step.gaussian) / 2 - step.variance / 8
    return log_x + smooth + jnp.log1p(step.jump / 2)


@pytest.mark.parametrize(("scheme", "order"), [("jump_adapted", 2), ("euler", 1)])
def test_rates_against_the_doleans_dade_exponential_of_the_same_noise(scheme, order):
    noise = jc.LevyProcess(jc.TruncatedStable(1.5, M=0.2), 1.0, budget=2)
    weak, strong = [], []
    for step in (1 / 64, 1 / 256):
        sde = jc.SDE(noise, 1.0, drift=times(2.0), jump=times(0.5), max_step=step, scheme=scheme)
        exact = jc.simulate(4, noise.fold(doleans_dade, 0.0, max_step=step), 16_000)
        error = jc.simulate(4, sde, 16_000) / np.exp(exact) - 1
        weak.append(error.mean())
        strong.append(error.std())
    assert np.log(weak[0] / weak[1]) / np.log(4) == pytest.approx(order, abs=0.07)
    assert np.log(strong[0] / strong[1]) / np.log(4) == pytest.approx(order / 2, abs=0.15)
    # The limit, apart from the rate: the exponential itself has the mean e^2.
    assert_mean(np.exp(exact), np.exp(2))


def test_euler_holds_its_coefficients_over_a_fixed_grid():
    noise = jc.LevyProcess(jc.TruncatedStable(1.5, M=0.2), [0.25, 0.5, 0.75, 1], budget=30)
    increments = np.diff(jc.simulate(5, jc.SDE(noise, 0.0, max_step=1), 100), prepend=0)
    sde = jc.SDE(noise, 1.0, drift=lambda t, x: t * x, jump=times(1.0), max_step=1, scheme="euler")
    expected = np.cumprod(1 + np.arange(4) / 16 + increments, axis=1)
    np.testing.assert_allclose(jc.simulate(5, sde, 100), expected, atol=1e-12)


def test_two_noises_interleave_at_times_that_round_to_zero():
    """The noises are t^p, and half of the first one's rise is over by t = e^-700."""
    powers = 0.001, 0.003
    noises = tuple(
        jc.LevyIntegral(
            jc.Grid(jc.PowerKernel(1 - p)), jc.Brownian(0, drift=p), jc.ConstantCutoff(1)
        )
        for p in powers
    )
    sde = jc.SDE(noises, [0.0, 0.0], jump=lambda t, x: jnp.array([[1, 0], [0, x[0]]]))
    np.testing.assert_allclose(sde.sample(0), [1, powers[1] / sum(powers)], atol=3e-3)


def test_stiff_drifts_come_back_from_far_away_in_float32():
    coupling = 1e4 * np.array([[-2.0, 1.0], [1.0, -1.0]])

    def drift(t, x):
        return jnp.array([-(x[0] ** 3), *(coupling @ x[1:3]), 1.0])

    noise = jc.LevyProcess(jc.Brownian(1e-9), 1.0, dtype=np.float32)
    x = jc.SDE(noise, [1e6, 1.0, -3.0, 0.0], drift=drift, max_step=1 / 512).sample(0)
    assert x.dtype == np.float32
    np.testing.assert_allclose(x, [0.5**0.5, 0, 0, 1], atol=0.05)


@pytest.mark.parametrize(("horizon", "rate"), [(1.0, 1.0), (100.0, 0.1), (1.0, 50.0)])
def test_the_default_step_meets_its_error_and_wastes_little(horizon, rate):
    sde = jc.SDE(jc.LevyProcess(jc.Brownian(), horizon), 0.0, drift=times(-rate))
    # The scheme is a linear recursion here, whose variance is known.
    z, steps = rate * sde.max_step, round(horizon / sde.max_step)
    variance = (
        sde.max_step * (1 - z / 2) ** 2 * ((1 - z + z * z / 2) ** (2 * np.arange(steps))).sum()
    )
    error = abs(variance * 2 * rate / -np.expm1(-2 * rate * horizon) - 1) / 2**0.5
    assert 2e-5 < error < 1e-3


def test_paths_that_blow_up_are_counted():
    sde = jc.SDE(jc.LevyProcess(jc.Brownian(), 1.0), 0.0, drift=lambda t, x: x**3)
    with pytest.warns(RuntimeWarning, match="of 1,000 paths"):
        broken = np.isnan(jc.simulate(6, sde, 1000)).sum()
    with pytest.warns(RuntimeWarning, match=f"{broken} of 1,000 paths"):
        assert jc.estimate(6, sde, lambda x: x < 1, 1000).non_finite == broken > 10


RATE = 1.0


def decay(t, x):
    return -RATE * x


def test_a_coefficient_is_read_when_the_process_is_built(monkeypatch):
    noise = jc.LevyProcess(jc.Brownian(1e-12), 1.0)
    first = jc.SDE(noise, 1.0, drift=decay, max_step=0.125)
    monkeypatch.setitem(globals(), "RATE", 2.0)
    second = jc.SDE(noise, 1.0, drift=decay, max_step=0.125)
    found = [each.sample(0) for each in (first, second, pickle.loads(pickle.dumps(first)))]
    np.testing.assert_allclose(found, np.array([113 / 128, 25 / 32, 113 / 128]) ** 8)


def flat(shape):
    return lambda t, x: jnp.ones(shape)


@pytest.mark.parametrize(
    ("count", "x0", "options", "error", "message"),
    [
        (1, [0, 0], {"drift": flat(())}, ValueError, r"drift.* shape \(2,\), as x0 has, got \(\)"),
        (1, 0, {"diffusion": flat(3)}, ValueError, r"\(\), as x0 has, or \(1, k\)"),
        (1, [0, 0], {"diffusion": flat((3, 2))}, ValueError, r"or \(2, k\)"),
        (1, [0, 0], {"jump": flat((2, 2))}, ValueError, r"jump.* shape \(2,\)"),
        (2, [0, 0], {"jump": flat(2)}, ValueError, r"\(2, 2\), with a column for each noise"),
        (1, 0, {"drift": 1.0}, TypeError, "drift must be a function"),
        (1, 0, {"drift": lambda t, x: np.sin(x)}, TypeError, "jax.numpy"),
        (1, 0, {"drift": lambda t, x: 1j * x}, TypeError, "real numbers"),
        (1, 0, {"drift": lambda t, x: None}, TypeError, "must return one array"),
        (1, [[0.0]], {}, ValueError, "x0 must be a number or"),
        (1, np.nan, {}, ValueError, "x0 must be in"),
        (1, 0, {"max_step": 0}, ValueError, "max_step must be in"),
        (1, 0, {"max_step": 1e-9}, ValueError, "the limit is 1e"),
        (1, 0, {"scheme": "milstein"}, ValueError, "scheme must be one of"),
        (0, 0, {}, TypeError, "noise must be"),
    ],
)
def test_bad_input_is_refused(count, x0, options, error, message):
    noise = jc.LevyProcess(jc.Brownian(), 1.0)
    with pytest.raises(error, match=message):
        jc.SDE(noise if count == 1 else (noise,) * count, x0, **options)


def test_noises_must_agree_and_fit_their_precision():
    noise, single = (jc.LevyProcess(jc.Brownian(), 1.0, dtype=kind) for kind in ("f8", "f4"))
    with pytest.raises(ValueError, match="the same times"):
        jc.SDE((noise, jc.LevyProcess(jc.Brownian(), 2.0)), 0.0)
    with pytest.raises(TypeError, match="cannot be an argument of jit"):
        jax.jit(lambda noise: jc.SDE(noise, 0.0).sample(0))(single)
    with pytest.raises(ValueError, match="one dtype"):
        jc.SDE((noise, single), 0.0)
    with pytest.raises(ValueError, match="use dtype=float64"):
        jc.SDE(single, 0.0, max_step=1e-6)


@pytest.fixture(scope="module")
def watched():
    """Two noises, of every kind of source, in a vector equation with barriers."""
    times, measure = [0.5, 1.0], jc.Kou(0.2, 3, 0.5, 10, 10) + jc.CGMY(1, 5, 8, 0.5)
    grid = jc.Grid(jc.PowerKernel(0.3))
    singular = jc.LevyIntegral(
        grid, jc.Stable(1.5), jc.PowerCutoff(0.5, 0.3), times=times, small_jumps="drop"
    )
    sde = jc.SDE(
        (jc.LevyProcess(measure, times, budget=20), singular),
        [0.0, 0.0],
        diffusion=lambda t, x: jnp.array([0.0, 0.5]),
        jump=lambda t, x: jnp.eye(2),
        max_step=0.25,
    )
    return jc.Extremes(sde, lower=-0.5, upper=[0.3, 2.0])


def test_the_noises_of_a_tuple_are_independent_and_keep_their_laws(watched):
    x = jc.simulate(7, watched, 20_000).value[:, -1]
    kou = -0.02 * 2**2 + 3 * (100 / (100 + 2**2) - 1)
    cgmy = special.gamma(-0.5) * ((8 - 2j) ** 0.5 - 8**0.5 + (5 + 2j) ** 0.5 - 5**0.5)
    # The second noise keeps the effects beyond 1/2, which have the density 1.5 |y|^-2.5 / 0.55.
    waves, _ = integrate.quad(lambda y: 1.5 * y**-2.5, 0.5, np.inf, weight="cos", wvar=0.3)
    cf = np.exp([kou + cgmy, 2 / 0.55 * (waves - 0.5**-1.5) - (0.3 * 0.5) ** 2 / 2])
    assert_mean(np.exp(1j * x @ [[2, 0, 2], [0, 0.3, 0.3]]), [*cf, cf.prod()])


def test_the_same_paths_at_any_batch_size(watched):
    whole, small = jc.simulate(7, watched, 20_000), jc.simulate(7, watched, 10, batch_size=3)
    for rows, few in zip(whole, small, strict=True):
        np.testing.assert_allclose(rows[:10], few, rtol=1e-11, atol=1e-12)
