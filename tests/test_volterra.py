import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import build, each_case
from scipy import stats
from scipy.integrate import quad

import jaxcut as jc
from jaxcut import Volterra, VolterraGrid

KEY = jax.random.key(6)
CAUCHY = jc.Stable(alpha=1.0)  # V(r) = 2 r, and no drift
# Dropping the jumps below r leaves the drift 2 sqrt(r), and V(r) = 2/3 r^1.5.
ONE_SIDED = jc.Stable(alpha=0.5, beta=1.0)
UNEVEN = np.sort(np.append(np.random.default_rng(0).uniform(0, 2, 88), [1, 1 + 1e-9]))


def assert_means(values, expected):
    """Each column's mean is within 4.5 standard errors."""
    error = values.std(axis=0) / np.sqrt(len(values))
    np.testing.assert_array_less(np.abs(values.mean(axis=0) - expected), 4.5 * error)


def assert_moments(paths, mean, covariance):
    assert_means(paths, mean)
    centred = paths - mean
    assert_means(centred[:, :, None] * centred[:, None, :], covariance)


def assert_transform(phases, expected):
    assert_means(np.cos(phases), np.real(expected))
    assert_means(np.sin(phases), np.imag(expected))


def effects(process, kernel, volatility=np.ones_like):
    """Every jump's effect at every time. A jump very close to a time has lost its lag."""
    s, z = process.jumps(KEY)
    lags = process.times[:, None] - s
    return np.where(lags >= 0, kernel(np.abs(lags)), 0.0) * volatility(s) * z


def season(s):
    return 0.5 + jnp.cos(3 * s)


@functools.cache
def seasonal(dtype=np.float64):
    grid = VolterraGrid(jc.GammaKernel(-0.3, 2.0), UNEVEN, volatility=season, start=-15)
    return Volterra(grid, ONE_SIDED, jc.ConstantCutoff(1e-3), small_jumps="drop", dtype=dtype)


def seasonal_integral(time, power):
    def smooth(lag):
        return (np.exp(-2 * lag) * (0.5 + np.cos(3 * (time - lag)))) ** power

    return quad(smooth, 0, time + 15, weight="alg", wvar=(-0.3 * power, 0), epsrel=1e-12)[0]


@each_case("volterra")
def test_reference_moments_and_joint_characteristic_functions(case):
    grid, measure = VolterraGrid(build(case["kernel"]), case["times"]), build(case["measure"])
    process = Volterra(grid, measure, jc.KernelCutoff(grid, np.log(3e-3)), small_jumps="gaussian")
    np.testing.assert_allclose(process.mean, case["mean"], rtol=1e-9)
    np.testing.assert_allclose(process.covariance, case["covariance"], rtol=1e-9)
    paths = jc.simulate(KEY, process, 50_000)
    assert_moments(paths, case["mean"], case["covariance"])
    expected = np.array(case["cf"]["re"]) + 1j * np.array(case["cf"]["im"])
    assert_transform(paths @ np.transpose(case["weights"]), expected)


def test_a_path_is_its_jumps_plus_the_drift():
    process = seasonal()
    terms = effects(process, lambda t: t**-0.3 * np.exp(-2 * t), lambda s: 0.5 + np.cos(3 * s))
    drift = 2 * np.sqrt(1e-3) * np.array([seasonal_integral(t, 1) for t in UNEVEN])
    error = process.sample(KEY) - terms.sum(axis=1) - drift
    np.testing.assert_array_less(np.abs(error), 1e-8 * np.abs(terms).sum(axis=1))
    variance = 2 / 3 * 1e-3**1.5 * np.array([seasonal_integral(t, 2) for t in UNEVEN])
    np.testing.assert_allclose(process.residual_variance, variance, rtol=1e-9)


def test_float32_samples_under_vmap_with_default_settings():
    process = seasonal(np.float32)
    paths = jax.jit(jax.vmap(process.sample))(jnp.stack([KEY, jax.random.key(0)]))
    assert paths.dtype == np.float32
    terms = effects(process, lambda t: t**-0.3 * np.exp(-2 * t), lambda s: 0.5 + np.cos(3 * s))
    drift = 2 * np.sqrt(1e-3) * np.array([seasonal_integral(t, 1) for t in UNEVEN])
    error = paths[0] - terms.sum(axis=1) - drift
    np.testing.assert_array_less(np.abs(error), 2e-5 * np.abs(terms).sum(axis=1))


def test_a_custom_kernel_with_a_step_and_a_singularity_after_zero():
    def kernel(t, xp=jnp):
        return xp.where(t < 0.25, -1.0, xp.abs(t - 0.25) ** -0.3)

    times = np.arange(21) / 20
    grid = VolterraGrid(jc.CustomKernel(kernel, breakpoints=[0.25]), times)
    process = Volterra(grid, ONE_SIDED, jc.ConstantCutoff(1e-4), small_jumps="drop")
    early, late = np.minimum(times, 0.25), np.maximum(times - 0.25, 0)
    drift = 2 * np.sqrt(1e-4) * (late**0.7 / 0.7 - early)
    terms = effects(process, functools.partial(kernel, xp=np))
    np.testing.assert_allclose(process.sample(KEY), terms.sum(axis=1) + drift, rtol=1e-8)
    variance = 2 / 3 * 1e-4**1.5 * (late**0.4 / 0.4 + early)
    np.testing.assert_allclose(process.residual_variance, variance, rtol=1e-7)


def test_many_times_are_drawn_in_independent_segments():
    times, c = np.arange(1, 601) / 600, 2e-3
    grid = VolterraGrid(jc.PowerKernel(0.2), times)
    process = Volterra(grid, CAUCHY, jc.KernelCutoff(grid, np.log(c)), small_jumps="drop")
    terms = effects(process, lambda t: t**-0.2)
    error = process.sample(KEY) - terms.sum(axis=1)
    assert (np.abs(error) <= 1e-8 * np.abs(terms).sum(axis=1)).all()

    def root_weight(s):
        lags = times[:, None] - s
        return np.sqrt(np.mean((lags > 0) * np.abs(lags) ** -0.4, axis=0))

    s = (np.arange(4800) + 0.5) / 4800
    np.testing.assert_allclose(process.cutoff(s), c / root_weight(s), rtol=1e-10)
    # The counts in four stretches are independent Poisson variables.
    expected = 2 / c * root_weight(s).reshape(4, -1).mean(axis=1) / 4
    found = [process.jumps(jax.random.key(seed)).times for seed in range(150)]
    counts = np.array([np.histogram(when, 4, (0, 1))[0] for when in found])
    assert_moments(counts, expected, np.diag(expected))


def test_a_kernel_that_is_not_square_integrable():
    """A tenth of the jumps lie within 1e-16 of a time. The law is Cauchy, with no mean."""
    sigma, times, weights = 0.94, np.arange(1, 17) / 16, np.zeros((2, 16))
    weights[0, 9], weights[1, [3, 15]] = 0.02, (0.01, 0.015)
    grid = VolterraGrid(jc.PowerKernel(sigma), times)
    best = jc.closed_form_cutoff(grid, CAUCHY, budget=500)
    process = Volterra(grid, CAUCHY, best.cutoff, small_jumps="gaussian")
    assert process.residual_variance.mean() == pytest.approx(best.variance, rel=1e-8)
    scales = np.pi * times ** (1 - sigma) / (1 - sigma)
    paths = jc.simulate(KEY, process, 8_000)
    assert_transform(paths @ weights.T, np.exp(-weights @ scales))
    assert np.isnan(process.mean).all()
    assert np.isposinf(np.diagonal(process.covariance)).all()
    with pytest.raises(ValueError, match="infinite variance"):
        Volterra(grid, CAUCHY, jc.ConstantCutoff(0.01), small_jumps="gaussian")


def test_one_time_has_the_law_of_levy_integral():
    kernel, measure = jc.PowerKernel(0.4), jc.Stable(alpha=1.5, beta=0.7)
    plain, grid = jc.Grid(kernel, 2.0), VolterraGrid(kernel, [2.0])
    # With so few jumps, the drift and the cutoff shape the law.
    integral = jc.LevyIntegral(plain, measure, jc.KernelCutoff(plain, -0.1))
    process = Volterra(grid, measure, jc.KernelCutoff(grid, -0.1))
    assert process.residual_variance[0] == pytest.approx(integral.residual_variance, rel=1e-8)
    assert process.mean[0] == 0
    ours = jc.simulate(KEY, process, 100_000)[:, 0]
    theirs = jc.simulate(jax.random.key(7), integral, 100_000)
    assert stats.ks_2samp(ours.round(6), theirs.round(6)).pvalue > 1e-3


def test_the_gamma_driven_ornstein_uhlenbeck_process_is_stationary():
    shape, rate, decay, times = 3.0, 2.0, 1.5, np.arange(16) / 4
    grid = VolterraGrid(jc.GammaKernel(0.0, decay), times, start=-20)
    process = Volterra(grid, jc.Gamma(shape, rate), jc.ConstantCutoff(1e-3))
    mean = np.full(16, shape / rate / decay)
    covariance = shape / rate**2 / (2 * decay) * np.exp(-decay * np.abs(times - times[:, None]))
    np.testing.assert_allclose(process.mean, mean, rtol=1e-10)
    np.testing.assert_allclose(process.covariance, covariance, rtol=1e-10)
    paths = jc.simulate(KEY, process, 50_000)
    assert_moments(paths, mean, covariance)
    assert_means((paths - mean) ** 3, 2 * shape / rate**3 / (3 * decay))
    # Between jumps the path decays, and the driver only rises.
    assert (paths[:, 1:] > paths[:, :-1] * np.exp(-decay / 4)).all()
    with jax.enable_x64(True):
        np.testing.assert_allclose(paths[5], process.sample(jax.random.fold_in(KEY, 5)), rtol=1e-12)


def test_gaussian_small_jumps_with_a_nearly_singular_covariance():
    """The kernel t is so smooth that the matrix is singular to rounding. There are no jumps."""
    times = np.sort(np.append(np.arange(1, 15) / 14, [0.5 + 1e-4, 0.5 + 1e-12]))
    grid = VolterraGrid(jc.GammaKernel(1.0, 0.0), times)
    measure = jc.TruncatedStable(alpha=1.0)
    process = Volterra(grid, measure, jc.ConstantCutoff(1.0), small_jumps="gaussian")
    low, high = np.minimum(times, times[:, None]), np.maximum(times, times[:, None])
    covariance = low**2 * (3 * high - low) / 3
    np.testing.assert_allclose(process.covariance, covariance, rtol=1e-12)
    paths = jc.simulate(KEY, process, 20_000)
    assert_moments(paths, 0.0, covariance)
    # The slope at time 1/2 is Z there, of variance 1: any jitter would swamp it.
    assert_means(((paths[:, 8] - paths[:, 6]) / 1e-4) ** 2, 1.0)
    assert np.abs(paths[:, 7] - paths[:, 6]).max() < 1e-9


def window(t, xp=jnp):
    return xp.where((t > 0.6003) & (t < 0.6005), 1000.0, 1.0)


def spike(t, xp=jnp):
    return xp.abs(t - 0.37) ** -0.45


@pytest.mark.parametrize(
    ("function", "mean", "variance"),
    [
        (window, 1 + 999 * 2e-4, 1 + 999_999 * 2e-4),
        (spike, (0.37**0.55 + 0.63**0.55) / 0.55, (0.37**0.1 + 0.63**0.1) / 0.1),
    ],
)
def test_unlisted_features_of_the_kernel_and_the_volatility_are_found(function, mean, variance):
    times, flat = np.arange(1, 15) / 14, jc.PowerKernel(0)
    for grid in (
        VolterraGrid(jc.CustomKernel(function), times),
        VolterraGrid(flat, times, volatility=function),
    ):
        process = Volterra(grid, jc.Brownian(drift=1.0))
        assert process.mean[-1] == pytest.approx(mean, rel=1e-8)
        assert process.covariance[-1, -1] == pytest.approx(variance, rel=1e-7)


def test_a_window_is_found_among_the_times_after_a_long_past():
    grid = VolterraGrid(jc.GammaKernel(0, 1), [0.5, 1], volatility=window, start=-1000)
    mean = 1 + 999 * (np.exp(-0.3995) - np.exp(-0.3997))
    assert Volterra(grid, jc.Brownian(drift=1.0)).mean[-1] == pytest.approx(mean, rel=1e-9)


def test_a_window_of_the_cutoff_counts():
    grid = VolterraGrid(jc.PowerKernel(0), [0.5, 1])
    process = Volterra(grid, CAUCHY, lambda s: 0.01 * window(s))
    np.testing.assert_allclose(process.residual_variance, [0.01, 0.02 * 1.1998], rtol=1e-9)


class Decay(jc.AbstractKernel):
    rate: float

    def value(self, t):
        return jnp.exp(-self.rate * t)


class LogDecay(jc.AbstractKernel):
    rate: float

    def log_value(self, log_t):
        return -self.rate * jnp.exp(log_t)


@pytest.mark.parametrize(
    ("kernel", "volatility", "dtype"),
    [
        (Decay(2.0), jnp.cos, np.float32),
        (LogDecay(2.0), jnp.cos, np.float32),
        (jc.CustomKernel(lambda t: np.exp(-2 * t)), np.cos, np.float64),
    ],
)
def test_kernels_and_volatilities_of_your_own(kernel, volatility, dtype):
    grid = VolterraGrid(kernel, np.arange(1, 17) / 8, volatility=volatility)
    process = Volterra(grid, CAUCHY, jc.ConstantCutoff(0.01), dtype=dtype, small_jumps="drop")
    terms = effects(process, lambda t: np.exp(-2 * t), np.cos)
    error = np.abs(process.sample(KEY) - terms.sum(axis=1))
    tolerance = 1e-8 if dtype == np.float64 else 2e-5
    np.testing.assert_array_less(error, tolerance * np.abs(terms).sum(axis=1))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_kernel_and_a_volatility_mean_what_they_did_when_handed_over(dtype):
    scales = np.ones(2)

    def kernel(t):
        return scales[0] + 0 * t

    def volatility(s):
        return scales[1] + 0 * s

    def grid():
        return VolterraGrid(jc.CustomKernel(kernel), [0.5, 1], volatility=volatility)

    before = grid()
    scales[:] = 2, 3
    for each, factor in ((before, 1), (grid(), 6)):
        process = Volterra(each, jc.CompoundPoisson(20, 1.0), dtype=dtype)
        count = len(process.jumps(KEY).times)
        assert process.sample(KEY)[-1] == pytest.approx(factor * count, rel=1e-5)
        assert process.mean[-1] == pytest.approx(factor * 20)


def test_small_jumps_are_dropped_on_request():
    grid, measure = VolterraGrid(jc.PowerKernel(0.2), [0.5, 1]), jc.TruncatedStable(alpha=1.0)
    assert Volterra(grid, measure, jc.ConstantCutoff(0.5)).small_jumps == "gaussian"
    chosen = Volterra(grid, measure, jc.ConstantCutoff(0.5), small_jumps="drop")
    assert "small_jumps='drop'" in repr(chosen)


@pytest.mark.parametrize("start", [0.1, 0.7])
def test_a_float32_time_may_be_the_start(start):
    grid = VolterraGrid(jc.PowerKernel(0.3), np.float32([start, 1]), start=start)
    assert Volterra(grid, jc.Brownian()).covariance[0, 0] == 0


def test_bad_arguments_are_refused():
    grid, cutoff = VolterraGrid(jc.PowerKernel(0.4), [2.0]), jc.ConstantCutoff(0.1)
    with pytest.raises(TypeError, match="VolterraGrid"):
        Volterra(jc.Grid(grid.kernel), CAUCHY, cutoff)
    with pytest.raises(ValueError, match="small_jumps"):
        Volterra(grid, CAUCHY, cutoff, small_jumps="keep")
    with pytest.raises(ValueError, match="infinite cost"):
        Volterra(grid, CAUCHY, jc.ConstantCutoff(0.0))
    with pytest.raises(ValueError, match="does not exist"):
        Volterra(VolterraGrid(jc.PowerKernel(1.1), [2.0]), CAUCHY, cutoff)
