"""Ordinary calls with no options: small jumps, cutoffs, conventions and error bars."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from montecarlo import assert_cdf, assert_estimate, assert_mean
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import jaxcut as jc


def test_small_jumps_are_replaced():
    grid, measure = jc.Grid(jc.PowerKernel(0.2)), jc.Stable.from_scale(1.9)
    cutoff = jc.closed_form_cutoff(grid, measure)
    exact = 2 * stats.levy_stable.cdf((1 - 1.9 * 0.2) ** (1 / 1.9), 1.9, 0) - 1
    process = jc.LevyIntegral(grid, measure, cutoff)
    assert_estimate(jc.estimate(0, process, lambda x: abs(x) < 1, 50_000), exact)
    assert_allclose(np.diff(jc.Law(grid, measure, cutoff).cdf([-1, 1])), exact, atol=1e-4)


@pytest.mark.parametrize("beta, method", [(1.0, "moments"), (0.5, "gaussian")])
def test_a_traced_law_has_the_same_default(beta, method, x64):
    def wave(beta, **options):
        grid, measure = jc.Grid(jc.PowerKernel(0)), jc.Stable(0.5, beta=beta)
        return jc.Law(grid, measure, jc.ConstantCutoff(0.5), **options).characteristic_function(1.0)

    assert_allclose([wave(beta), jax.jit(wave)(beta)], wave(beta, small_jumps=method), 1e-9)


@pytest.mark.parametrize(
    "kernel, measure",
    [
        (jc.PowerKernel(0.3), jc.Stable.from_scale(1.5, beta=1)),
        (jc.PowerKernel(0.3), jc.CGMY(1, 5, 8, 0.5)),
        (jc.GammaKernel(0, 40), jc.NIG(15, -5, 0.5)),
        (jc.PowerKernel(0.6), jc.TemperedStableSubordinator(0.5, 1, 2)),
    ],
    ids=repr,
)
def test_the_automatic_cutoff_of_an_integral(kernel, measure):
    grid = jc.Grid(kernel)
    for times in (None, [0.01, 0.5, 1.0]):
        process, t = jc.LevyIntegral(grid, measure, times=times), times and times[0]
        exact = jc.Law(grid, measure, t=t)
        x = exact.quantile(np.linspace(0.02, 0.98, 25))
        assert_allclose(jc.Law(grid, measure, process.cutoff, t=t).cdf(x), exact.cdf(x), atol=2e-4)
        assert jc.cost(grid, measure, process.cutoff) < 1e5
        sample = jc.simulate(0, process, 5000)
        assert_cdf(sample if times is None else sample[:, 0], x[::6], exact.cdf(x[::6]))


@pytest.mark.parametrize("kernel", [jc.PowerKernel(0.3), jc.GammaKernel(0, 3)], ids=repr)
def test_the_automatic_cutoff_of_a_volterra_process(kernel):
    measure, times = jc.NIG(15, -5, 0.5), [0.01, 0.02, 1.0]
    sample = jc.simulate(0, jc.Volterra(jc.VolterraGrid(kernel, times), measure), 20_000)
    for column, t in zip(sample.T, times, strict=True):
        levels = np.array([0.05, 0.3, 0.5, 0.7, 0.95])
        assert_cdf(column, jc.Law(jc.Grid(kernel, t), measure).quantile(levels), levels)


def test_a_near_barrier_lowers_the_cutoff():
    """A Cauchy process leaves (-b, b) after a time b, on average."""
    watched = jc.Extremes(jc.LevyProcess(jc.Stable.from_scale(1.0), 0.1), lower=-0.001, upper=0.001)
    assert_estimate(jc.estimate(0, watched, lambda path: path.exit_time, 8000), 0.001)


class Kou(jc.AbstractMeasure):
    def log_density(self, z):
        return jnp.where(z > 0, np.log(9) - 10 * z, np.log(10.5) + 5 * z)


def test_a_density_of_finite_variation_is_summed():
    def density(z):
        return jnp.exp(Kou.log_density(None, z))

    for measure in (Kou(), jc.CustomMeasure(density)):
        assert_allclose(measure.law().mean, 3 * (0.3 / 10 - 0.7 / 5), 1e-8)
    beyond = 9 * 11 * np.exp(-10) / 100 - 10.5 * 6 * np.exp(-5) / 25
    assert_allclose(jc.CustomMeasure(density, compensated=True).law().mean, beyond, 1e-8)


@pytest.mark.quick
def test_times_in_any_order():
    measure, times = jc.NIG(15, -5, 0.5), [1.0, 0.5, 1.0, 0.0]
    process = jc.LevyProcess(measure, times)
    assert process.times.tolist() == times
    in_order = jc.simulate(0, jc.LevyProcess(measure, [0.0, 0.5, 1.0]), 8)
    assert_array_equal(jc.simulate(0, process, 8), in_order[:, [2, 1, 2, 0]])
    rough = [
        jc.Volterra(jc.VolterraGrid(jc.PowerKernel(0.2), x), measure) for x in (times, [0, 0.5, 1])
    ]
    order = [2, 1, 2, 0]
    assert_array_equal(jc.simulate(0, rough[0], 8), jc.simulate(0, rough[1], 8)[:, order])
    assert_array_equal(rough[0].covariance, rough[1].covariance[np.ix_(order, order)])
    assert_array_equal(rough[0].residual_variance, rough[1].residual_variance[order])


def test_times_in_any_order_to_a_tolerance():
    process = jc.LevyIntegral(jc.Grid(jc.PowerKernel(0)), jc.Gamma(2, 1), times=[1.0, 0.25, 1.0])
    assert_allclose(
        jc.estimate(0, process, lambda x: x, tolerance=0.02).mean, [2, 0.5, 2], atol=0.08
    )


def test_a_rare_catastrophe_is_not_missed():
    process = jc.LevyProcess(jc.Brownian(0.2) + jc.CompoundPoisson(1e-4, -1000.0), 1.0)
    means = np.array(
        [jc.estimate(key, process, lambda z: z, tolerance=0.01).mean for key in range(20)]
    )
    assert np.sqrt(np.mean((means + 0.1) ** 2)) < 0.015
    with pytest.warns(RuntimeWarning, match="kind of jump"):
        assert (
            jc.estimate(0, process, jnp.sin, tolerance=0.01, max_work=1e6).standard_error == np.inf
        )


@pytest.mark.quick
def test_an_event_that_no_path_saw():
    found = jc.estimate(0, jc.LevyProcess(jc.Brownian(), 1.0), lambda z: [z < -7, z < 0], 1000)
    assert found.standard_error[0] == np.inf and found.standard_error[1] < 0.02


def test_standard_errors_under_heavy_tails():
    stable = jc.LevyProcess(jc.Stable.from_scale(1.5), 1.0)
    means = [np.exp(-1), np.sqrt(2 / np.pi) * special.gamma(2 / 3)]
    runs = [
        jc.estimate(key, stable, lambda z: [jnp.cos(z), abs(z) ** 0.5, abs(z)], 10_000)
        for key in range(100)
    ]
    errors = np.array([run.standard_error for run in runs])
    assert (errors[:, 2] == np.inf).all()
    scores = (np.array([run.mean[:2] for run in runs]) - means) / errors[:, :2]
    assert_mean(scores**2, 1, scale=4)


@pytest.mark.parametrize(
    "measure, infinite",
    [
        (jc.Brownian(2.0), False),
        (jc.Merton(2.0, 1, 0.5, 0.5), False),
        (jc.CompoundPoisson(1, [-1, 3]), False),
        (jc.NIG(3, 0.5, 1), False),
        (jc.NIG(3, 1.5, 1), True),
    ],
    ids=repr,
)
def test_the_variance_of_an_exponential(measure, infinite):
    stock = jc.LevyProcess(measure, [0.5, 1.0]).map(jnp.exp)
    found = jc.estimate(0, stock, lambda s: [s[1], s[1] / s[0], jnp.maximum(2 - s[1], 0)], 2000)
    assert np.isinf(found.standard_error).tolist() == [infinite, infinite, False]


def is_infinite(process, statistic):
    return np.isinf(jc.estimate(0, process, statistic, 500).standard_error).tolist()


def test_heavy_tails_of_independent_parts():
    parts = {"a": jc.LevyProcess(jc.Stable(1.5), 1.0), "b": jc.LevyProcess(jc.Brownian(), [1, 2])}
    found = is_infinite(
        jc.Independent(parts), lambda x: [x["a"] * x["b"][1], jnp.exp(x["b"][0]), jnp.sin(x["a"])]
    )
    assert found == [True, False, False]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_heavy_tails_of_an_sde(dtype):
    """A linear drift keeps the noise's index of 1.5, and a cubic well raises it to 3.5."""
    noise = jc.LevyProcess(jc.Stable(1.5), [1.0, 0.99, 0.5], budget=20, dtype=dtype)
    sde = jc.SDE(
        noise,
        np.ones(3),
        drift=lambda t, x: jnp.array([-x[0], -(x[1] ** 3), -x[2]]),
        diffusion=lambda t, x: jnp.ones(3),
        jump=lambda t, x: jnp.array([1, 1, t > 0.7]),
        max_step=1 / 32,
    )
    assert is_infinite(sde, lambda x: x) == [[True, False, True]] * 2 + [[True, False, False]]


def test_heavy_tails_through_an_effect_and_a_second_noise():
    light, heavy = (jc.LevyProcess(x, 1.0, budget=10) for x in (jc.NIG(3, 0, 1), jc.Stable(1.5)))
    both = jc.SDE((light, heavy), np.zeros(2), jump=lambda t, x: jnp.eye(2), max_step=1)
    assert is_infinite(both, lambda x: x) == [False, True]
    tamed = jc.SDE(heavy, 0.0, effect=lambda t, x, z: jnp.arcsinh(z), max_step=1)
    assert is_infinite(tamed, lambda x: [x, jnp.exp(x)]) == [False, True]


def test_a_late_jump_has_had_no_time_to_decay():
    """E exp(2 z) is infinite for the sizes, and E exp(z) is not."""
    noise = jc.LevyProcess(jc.CompoundPoisson(2, stats.expon(scale=1 / 1.2)), 1.0)
    reverting = jc.SDE(noise, 0.0, drift=lambda t, x: -2 * x, max_step=1 / 16)
    assert is_infinite(reverting, lambda x: [jnp.exp(x), jnp.exp(x / 2)]) == [True, False]


@pytest.mark.parametrize("sizes, infinite", [(stats.t(5), False), (stats.t(1.5), True)])
def test_the_tails_of_oscillators(sizes, infinite):
    """Jumps hit the velocities. The second spring is cubic, and its energy bounds it."""
    springs = jc.SDE(
        jc.LevyProcess(jc.CompoundPoisson(1, sizes), 2.0),
        np.zeros(4),
        drift=lambda t, x: jnp.array([x[1], -40 * x[0] - x[1], x[3], -(x[2] ** 3) - x[3]]),
        jump=lambda t, x: jnp.array([0, 1, 0, not infinite]),
        max_step=0.005,
    )
    assert is_infinite(springs, lambda x: [x[0], x[1], x[3] + jnp.sin(x[0])]) == [
        infinite,
        infinite,
        False,
    ]


def test_one_part_switches_on_the_tail_of_another():
    parts = [
        jc.LevyProcess(x, 1.0) for x in (jc.Stable(1.5), jc.Brownian(), jc.CompoundPoisson(0.1, 1))
    ]
    found = is_infinite(
        jc.Independent(parts), lambda x: x[0] * jnp.array([x[1] > 0, x[1] < 0, x[2] > 0])
    )
    assert all(found)


def test_a_well_does_not_tame_the_maximum():
    noise = jc.LevyProcess(jc.Stable(1.5), 1.0, budget=10)
    watched = jc.Extremes(jc.SDE(noise, 0.0, drift=lambda t, x: -(x**3), max_step=1 / 256))
    assert is_infinite(watched, lambda x: [x.maximum, x.value]) == [True, False]


def test_heavy_tails_of_extremes():
    rising = jc.Extremes(jc.LevyProcess(jc.Stable(1.5, beta=1), 1.0, budget=10), upper=1)
    found = is_infinite(rising, lambda x: [x.minimum, x.maximum, x.exit_value, x.exit_time < 1])
    assert found == [False, True, True, False]


def test_a_bounded_statistic_with_a_heavy_slope():
    stable = jc.LevyProcess(jc.Stable(1.5), 1.0)

    def model(p):
        return stable, lambda z: jnp.cos(p[0] * z + p[1])

    for key in range(10):
        found = jc.sensitivities(key, model, np.array([0.2 + key / 7, 0.1]), 2000).gradient
        assert np.isinf(found.standard_error).tolist() == [True, False]


def test_heavy_tails_in_the_gradient_of_an_sde():
    noise = jc.LevyProcess(jc.Stable(1.5), 1.0, budget=10)

    def model(c):
        return jc.SDE(noise, 0.0, jump=lambda t, x: c, max_step=1), lambda x: [x, jnp.tanh(x)]

    found = jc.sensitivities(0, model, 0.5, 500).gradient
    assert np.isinf(found.standard_error).tolist() == [True, False]


@pytest.mark.parametrize(
    "sizes, mean",
    [
        (lambda: stats.Normal(mu=1.0, sigma=2.0), 1),
        (lambda: stats.truncate(stats.Normal(mu=50.0, sigma=2.0), 49, 51), 50),
        (lambda: stats.Mixture([stats.Normal(mu=1.0), stats.Normal(mu=4.0)]), 2.5),
        (lambda: stats.Binomial(n=10, p=0.3), 3),
        (lambda: stats.poisson(3, loc=0.1), 3.1),
        (lambda: stats.binom(10, 0.3, -0.7), 2.3),
        (lambda: np.ma.masked_equal([1.0, 2, -999], -999), 1.5),
    ],
)
def test_sizes_keep_their_meaning(sizes, mean):
    assert_allclose(jc.CompoundPoisson(3, sizes()).law().mean, 3 * mean, 1e-7)


RATE = 1.0


class Decay(jc.AbstractKernel):
    def value(self, t):
        return jnp.exp(-RATE * t)


def test_a_hooks_globals_are_not_stale(monkeypatch):
    for rate in (1.0, 5.0):
        monkeypatch.setitem(globals(), "RATE", rate)
        law = jc.Law(jc.Grid(Decay()), jc.Brownian())
        assert_allclose(law.variance, -np.expm1(-2 * rate) / 2 / rate, 1e-8)


def test_functions_differ_by_their_derivative_rules(x64):
    def slope(gain):
        same = jax.custom_jvp(lambda x: x)
        same.defjvp(lambda x, dx: (x[0], gain * dx[0]))
        noise = jc.LevyProcess(jc.Brownian(), 1.0)
        return jax.grad(lambda a: jc.simulate(0, noise.map(lambda z: same(z + a)), 4).mean())(0.0)

    assert [slope(2.0), slope(3.0)] == [2, 3]
