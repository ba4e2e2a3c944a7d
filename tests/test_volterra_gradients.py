"""Slopes of a Volterra process's moments, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxcut as jc

UNEVEN = np.sort(np.random.default_rng(1).uniform(0, 2, 20))


def slopes_of(formula, parameters):
    def moved(name, step):
        return np.asarray(formula(**parameters | {name: parameters[name] + step}))

    return {name: (moved(name, 1e-6) - moved(name, -1e-6)) / 2e-6 for name in parameters}


def check(build, statistic, formula, parameters, n_paths, sharpness=0.05):
    found = jc.sensitivities(0, lambda p: (build(**p), statistic), parameters, n_paths)
    assert np.all(abs(found.value.mean - formula(**parameters)) < 4 * found.value.standard_error)
    for name, exact in slopes_of(formula, parameters).items():
        mean, error = found.gradient.mean[name], found.gradient.standard_error[name]
        assert np.all(abs(mean - exact) <= 4 * error + 1e-6), (name, mean, exact, error)
        assert np.all(error < sharpness * abs(exact).max()), (name, error, exact)


def gaussian_part(process):
    """The matrix from the normal numbers to the path, and its derivatives. It draws nothing."""
    sampler = process._tables
    part, tree = sampler.continuous, sampler.jumps.tree

    def paths(part, tree):
        if not part.by_cell:
            return part.root[0]
        cells, rank, _ = part.root.shape
        rows = jnp.eye(tree.boxes)[:cells, None, :, None] * part.root[:, :, None, :]
        return jax.vmap(tree)(rows.reshape(cells * rank, tree.boxes, -1))

    return process._tangents.follow(jax.tree_util.Partial(paths, part, tree))()


class One(jc.AbstractProcess):
    def sample(self, key):
        return jnp.ones(())


@pytest.mark.parametrize("modulation", [None, One()], ids=["dense", "by cell"])
@pytest.mark.parametrize("hurst", [0.02, 0.07, 0.5, 0.8])
def test_the_slope_of_a_covariance_in_hurst_has_six_digits(x64, hurst, modulation):
    def covariance(hurst, sigma):
        grid = jc.VolterraGrid(jc.PowerKernel(0.5 - hurst), UNEVEN)
        root = gaussian_part(jc.Volterra(grid, jc.Brownian(sigma), modulation=modulation))
        return root.T @ root

    def exact(hurst, sigma):
        s, t = np.minimum.outer(UNEVEN, UNEVEN), np.maximum.outer(UNEVEN, UNEVEN)
        shape = special.hyp2f1(0.5 - hurst, 1, 1.5 + hurst, s / t)
        return sigma**2 * s ** (hurst + 0.5) * t ** (hurst - 0.5) * shape / (hurst + 0.5)

    found = jax.jacfwd(covariance, (0, 1))(hurst, 2.0)
    for slope, expected in zip(
        found, slopes_of(exact, {"hurst": hurst, "sigma": 2.0}).values(), strict=True
    ):
        assert_allclose(slope, expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("modulation", [None, One()], ids=["dense", "by cell"])
def test_the_slope_of_a_variance_in_a_custom_kernel_has_six_digits(x64, modulation):
    def variance(rate):
        grid = jc.VolterraGrid(jc.CustomKernel(lambda t: jnp.exp(-rate * t)), UNEVEN)
        return (gaussian_part(jc.Volterra(grid, jc.Brownian(), modulation=modulation)) ** 2).sum(0)

    exact = slopes_of(lambda rate: -np.expm1(-2 * rate * UNEVEN) / (2 * rate), {"rate": 2.0})
    assert_allclose(jax.jacfwd(variance)(2.0), exact["rate"], rtol=1e-6)


@pytest.mark.parametrize(
    ("times", "options"),
    [
        (UNEVEN[-3:], {}),
        (UNEVEN, {"small_jumps": "moments"}),
        (UNEVEN, {"modulation": One(), "dtype": np.float32}),
    ],
    ids=["few", "tree", "by cell"],
)
def test_a_variance_in_hurst_and_in_the_measure(times, options):
    def build(hurst, C, M):
        grid = jc.VolterraGrid(jc.PowerKernel(0.5 - hurst), times)
        return jc.Volterra(grid, jc.CGMY(C, 5, M, 0.7), jc.ConstantCutoff(0.1), **options)

    def exact(hurst, C, M):
        t = times[[0, -1]]
        return C * special.gamma(1.3) * (5**-1.3 + M**-1.3) * t ** (2 * hurst) / (2 * hurst)

    def squares(y):
        return y[np.array([0, -1])] ** 2

    def with_mean(hurst, C, M):
        rate = jc.CGMY(C, 5, M, 0.7).law(1).mean
        return exact(hurst, C, M) + (rate * times[[0, -1]] ** (hurst + 0.5) / (hurst + 0.5)) ** 2

    check(build, squares, with_mean, {"hurst": 0.35, "C": 3.0, "M": 9.0}, 200_000)


@pytest.mark.parametrize("free", [("rate",), ("rate", "beta")], ids=["recursion", "tree"])
def test_an_ornstein_uhlenbeck_process_with_spikes(free):
    def build(arrivals, mean, level, drift, rate, beta=0.0):
        grid = jc.VolterraGrid(jc.GammaKernel(beta, rate), UNEVEN, volatility=level, start=-1)
        spikes = jc.CompoundPoisson(arrivals, mean)
        return jc.Volterra(grid, jc.Brownian(0.5, drift=drift) + spikes)

    def exact(arrivals, mean, level, drift, rate, beta=0.0):
        def integral(n):
            power = n * beta + 1
            full = special.gamma(power) * (n * rate) ** -power * level**n
            return full * special.gammainc(power, n * rate * (UNEVEN[-1] + 1))

        first = (arrivals * mean + drift) * integral(1)
        return np.array([first, first**2 + (0.25 + arrivals * mean**2) * integral(2)])

    parameters = {
        "arrivals": 2.0,
        "mean": 0.7,
        "level": 1.5,
        "drift": 0.0,
        "rate": 3.0,
        "beta": 0.0,
    }
    parameters = {k: v for k, v in parameters.items() if k != "beta" or k in free}
    check(build, lambda y: jnp.array([y[-1], y[-1] ** 2]), exact, parameters, 200_000)


def test_a_custom_kernel_a_volatility_and_the_driver():
    def build(rate, growth, shape):
        kernel = jc.CustomKernel(lambda t: jnp.exp(-rate * t))
        grid = jc.VolterraGrid(kernel, UNEVEN, volatility=lambda s: jnp.exp(growth * s))
        return jc.Volterra(grid, jc.Gamma(shape, 2.0), with_driver=True)

    def exact(rate, growth, shape):
        t = UNEVEN[-1]
        gain = (np.exp(growth * t) - np.exp(-rate * t)) / (rate + growth)
        return shape / 4 * gain + (shape / 2) ** 2 * gain * t

    parameters = {"rate": 2.0, "growth": 0.3, "shape": 3.0}
    check(build, lambda pair: pair[0][-1] * pair[1][-1], exact, parameters, 40_000)


def test_an_array_of_volatilities_under_grad(x64):
    times, values = np.array([0.5, 1.0, 3.0]), np.array([1.0, -2.0, 0.5])

    def variance(values):
        grid = jc.VolterraGrid(jc.PowerKernel(-0.25), times, volatility=values)
        process = jc.Volterra(grid, jc.Brownian() + jc.CompoundPoisson(5, [-0.5, 0.5]))
        return jc.estimate(0, process, lambda y: y[-1] ** 2, 400_000).mean

    shares = -np.diff((3 - np.append(0, times)) ** 1.5) / 1.5
    assert_allclose(jax.grad(variance)(values), 2 * 2.25 * values * shares, rtol=0.04)


def test_a_rate_in_the_driver_and_one_in_the_modulation():
    def build(own, other):
        grid = jc.VolterraGrid(jc.PowerKernel(0.2), [1.0])
        count = jc.LevyProcess(jc.CompoundPoisson(other, 1.0), 1.0)
        return jc.Volterra(grid, jc.CompoundPoisson(own, stats.expon()), modulation=count)

    check(build, jnp.sum, lambda own, other: own * other / 0.8, {"own": 2.0, "other": 3.0}, 100_000)


@pytest.mark.parametrize(
    ("options", "value", "message"),
    [
        (lambda p: {"kernel": jc.PowerKernel(p)}, 0.6, "infinite variance"),
        (lambda p: {"kernel": jc.PowerKernel(0.5), "volatility": p}, 1.0, "infinite variance"),
        (lambda p: {"kernel": jc.CustomKernel(lambda t: (t + p) ** 0.3)}, 0.0, "infinite variance"),
        (lambda p: {"volatility": lambda s: jnp.sqrt(jnp.maximum(p - s, 0))}, 0.7, "variance|step"),
        (lambda p: {"volatility": lambda s: jnp.where(s < p, 1.0, 2.0)}, 0.7, "step"),
        (lambda p: {"kernel": jc.CustomKernel(lambda t: 1.0 * (t < p))}, 0.3, "step"),
        (lambda p: {"volatility": jnp.array([1.0, p])}, 0.0, "exactly 0"),
    ],
)
def test_refusals(options, value, message):
    def model(p):
        grid = jc.VolterraGrid(**{"kernel": jc.PowerKernel(0.1), "times": [0.5, 1]} | options(p))
        return jc.Volterra(grid, jc.CompoundPoisson(3, 1.0)), jnp.cos

    with pytest.raises((TypeError, ValueError), match=message):
        jc.sensitivities(0, model, value, 100)


def test_an_infinite_variance_has_infinite_errors():
    def model(scale):
        grid = jc.VolterraGrid(jc.PowerKernel(0.1), [0.5, 1], volatility=scale)
        process = jc.Volterra(grid, jc.Stable(1.5), jc.ConstantCutoff(0.5))
        return process, lambda y: jnp.array([y[1], jnp.cos(y[1]), jnp.tanh(y[1])])

    found = jc.sensitivities(0, model, 0.2, 20_000)
    # cos Y is bounded, but its slope in the scale is Y sin Y, over the scale.
    assert np.isinf(found.value.standard_error).tolist() == [True, False, False]
    assert np.isinf(found.gradient.standard_error).tolist() == [True, True, False]
    assert found.value.standard_error[1:].max() < 0.1 and found.gradient.standard_error[2] < 0.1
    pole = jc.VolterraGrid(jc.PowerKernel(0.7), [1])
    pair = jc.Volterra(pole, jc.CompoundPoisson(3, 1.0), with_driver=True)
    found = jc.estimate(0, pair, lambda x: [x[0][0], jnp.exp(-x[0][0]), jnp.exp(x[1][0])], 20_000)
    assert np.isinf(found.standard_error).tolist() == [True, False, False]


def test_only_the_gains_that_reach_a_time_can_make_its_variance_infinite():
    grid = jc.VolterraGrid(jc.GammaKernel(0, 20), [0.5, 1], volatility=[3, 0.1])
    found = jc.estimate(0, jc.Volterra(grid, jc.NIG(4, 1.5, 1)), jnp.exp, 50_000)
    assert np.isinf(found.standard_error).tolist() == [True, False]


@pytest.mark.parametrize("count", [4, 20])
def test_a_skewed_variance_gamma_driver_with_defaults(count):
    grid = jc.VolterraGrid(jc.PowerKernel(0.2), np.arange(1, count + 1) / count)

    def build(theta):
        return jc.Volterra(grid, jc.VarianceGamma(0.12, 0.2, theta))

    check(build, lambda y: y[-1], lambda theta: theta / 0.8, {"theta": -0.14}, 20_000)


def test_a_kernel_in_numpy_with_a_gradient_in_the_measure():
    grid = jc.VolterraGrid(jc.CustomKernel(lambda t: np.exp(-np.asarray(t))), [0.5, 1])
    cutoff = jc.KernelCutoff(grid, -3.0)
    assert_allclose(cutoff(0.75), np.exp(-3 + 0.25) * 2**0.5, rtol=1e-8)

    def build(delta):
        return jc.Volterra(grid, jc.NIG(5, 3, delta))

    check(
        build, lambda y: y[-1], lambda delta: 0.75 * delta * (1 - 1 / np.e), {"delta": 1.0}, 20_000
    )
