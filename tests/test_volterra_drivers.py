"""Brownian and compound Poisson parts, and a modulation."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import hyp2f1
from test_volterra import KEY, ONE_SIDED, assert_means, assert_moments, assert_transform, effects

import jaxcut as jc
from jaxcut import Volterra, VolterraGrid

HURST = 0.07
LOW, HIGH = 0.5, 2.0


def even(count):
    return np.arange(1, count + 1) / count


def riemann_liouville(times, hurst):
    low, high = np.minimum(times, times[:, None]), np.maximum(times, times[:, None])
    shape = hyp2f1(0.5 - hurst, 1, 1.5 + hurst, low / high)
    return low ** (hurst + 0.5) * high ** (hurst - 0.5) * shape / (hurst + 0.5)


class Fixed(jc.AbstractProcess):
    values: np.ndarray

    def sample(self, key):
        return jnp.asarray(self.values)


class TwoValued(jc.AbstractProcess):
    """One coin sets the first half of the intervals, and another the rest."""

    count: int = eqx.field(static=True)

    def sample(self, key):
        coins = jax.random.bernoulli(key, shape=(2,))
        return jnp.where(jnp.repeat(coins, self.count // 2), HIGH, LOW)


def gaussian_covariance(process, sigma=None):
    """The covariance that the tables give, from each normal number in turn. It draws nothing."""
    part, tree = process._tables.continuous, process._tables.jumps.tree
    root = np.asarray(part.root)
    if sigma is not None:
        root = root * sigma[np.asarray(part.interval), None, None]
    if part.by_cell:
        tree = jax.device_get(tree)
        variances = np.einsum("cki,ckj->cij", root, root)
        return tree.moments(np.asarray(part.drift), variances)[1]
    return np.einsum("ski,skj->ij", root, root)


def test_rough_brownian_motion_has_its_exact_covariance():
    times = np.sort(np.random.default_rng(0).uniform(0, 2, 20))
    grid = VolterraGrid(jc.PowerKernel(0.5 - HURST), times)
    process, expected = Volterra(grid, jc.Brownian(2, drift=3)), riemann_liouville(times, HURST)
    np.testing.assert_allclose(process.covariance, 4 * expected, rtol=1e-9)
    np.testing.assert_allclose(gaussian_covariance(process), 4 * expected, rtol=1e-9)
    mean = 3 * times ** (HURST + 0.5) / (HURST + 0.5)
    np.testing.assert_allclose(process.mean, mean, rtol=1e-10)
    assert_moments(jc.simulate(KEY, process, 20_000), mean, 4 * expected)
    assert not process.residual_variance.any() and not len(process.jumps(KEY).times)


def test_many_brownian_times_go_through_the_tree():
    times = even(600)
    process = Volterra(VolterraGrid(jc.PowerKernel(0.5 - HURST), times), jc.Brownian())
    assert process._tables.continuous.root.size < 150 * len(times)
    expected = riemann_liouville(times, HURST)
    np.testing.assert_allclose(gaussian_covariance(process), np.diagonal(expected), rtol=2e-8)
    chosen = [0, 1, 15, 16, 299, 300, 598, 599]
    assert_moments(jc.simulate(KEY, process, 8_000)[:, chosen], 0, expected[np.ix_(chosen, chosen)])


@pytest.mark.parametrize(
    ("kernel", "volatility"),
    [(jc.PowerKernel(0.5), None), (jc.PowerKernel(0.1), lambda s: s**-0.5)],
)
def test_a_kernel_that_is_not_square_integrable_is_refused(kernel, volatility):
    with pytest.raises(ValueError, match="not square-integrable"):
        Volterra(VolterraGrid(kernel, [0.5, 1], volatility=volatility), jc.Brownian())


def test_atoms_are_exact_even_where_the_kernel_is_not_integrable():
    grid = VolterraGrid(jc.PowerKernel(1.2), np.arange(17) / 16 - 0.5, start=-0.5)
    process = Volterra(grid, jc.CompoundPoisson(30, [0.1, -0.3]) - jc.CompoundPoisson(10, 7.0))
    assert set(process.jumps(KEY).sizes) == {0.1, -0.3, -7.0}
    terms = effects(process, lambda t: t**-1.2)
    error = process.sample(KEY) - terms.sum(axis=1)
    assert (np.abs(error) <= 1e-8 * np.abs(terms).sum(axis=1)).all()


def test_only_infinitely_many_jumps_get_a_cutoff():
    grid = VolterraGrid(jc.GammaKernel(0.0, 2.0), [0.5, 1])
    assert Volterra(grid, jc.Brownian() + jc.Gamma(1, 1)).cutoff is not None
    process = Volterra(grid, jc.Merton(sigma=0.3, rate=4, mean=-0.1, sd=0.2))
    np.testing.assert_allclose(process.mean, -0.4 * -np.expm1(-2 * grid.times) / 2, rtol=1e-10)
    variance = (0.09 + 4 * 0.05) * -np.expm1(-4 * grid.times) / 4
    np.testing.assert_allclose(np.diagonal(process.covariance), variance, rtol=1e-10)
    assert process._levels() == "exact"


@pytest.mark.parametrize("count", [4, 16])
def test_a_modulation_scales_each_interval_of_the_jumps_and_the_drift(count):
    times, sigma = even(count), np.cos(np.arange(count))
    grid = VolterraGrid(jc.PowerKernel(0.3), times)
    process = Volterra(
        grid, ONE_SIDED, jc.ConstantCutoff(1e-3), modulation=Fixed(sigma), small_jumps="drop"
    )
    terms = effects(process, lambda t: t**-0.3, lambda s: sigma[np.searchsorted(times, s)])
    reach = np.maximum(times[:, None] - np.append(0, times), 0) ** 0.7 / 0.7
    drift = 2 * np.sqrt(1e-3) * -np.diff(reach) @ sigma
    error = process.sample(KEY) - terms.sum(axis=1) - drift
    np.testing.assert_array_less(np.abs(error), 1e-8 * np.abs(terms).sum(axis=1) + 1e-9)


def kernel(lag):
    return lag**-0.2 * np.exp(-lag)


def by_half(function, times):
    """The integrals over s in (0, 1/2) and (1/2, 1) of `function(g(t_i - s) for each i)`."""

    def on(low, high):
        def integrand(root):
            lags = (times - high) + root**5
            return function(np.where(times >= high, kernel(np.abs(lags)), 0)) * 5 * root**4

        return quad(integrand, 0, (high - low) ** 0.2, epsabs=1e-10, complex_func=True)[0]

    edges = np.union1d([0, 0.5], times)
    parts = np.array([on(*ends) for ends in zip(edges, edges[1:], strict=False)])
    return np.array([parts[edges[1:] <= 0.5].sum(), parts[edges[1:] > 0.5].sum()])


@pytest.mark.parametrize("count", [4, 16])
def test_the_law_under_a_two_valued_modulation(count):
    """Each part carries a good share: drift, Brownian motion, atoms, and large and small jumps."""
    measure = jc.Brownian(0.3, drift=0.4) + jc.CompoundPoisson(2, 0.25) + jc.NIG(20, 5, 3)
    grid = VolterraGrid(jc.GammaKernel(-0.2, 1.0), even(count))
    modulation = TwoValued(count)
    process = Volterra(
        grid, measure, jc.ConstantCutoff(0.02), modulation=modulation, small_jumps="gaussian"
    )
    times = np.array([0.25, 0.75, 1.0])
    paths = jc.simulate(KEY, process, 100_000)[:, np.searchsorted(grid.times, times)]

    root = np.sqrt(20**2 - 5**2)
    rate, spread = 0.4 + 0.5 + 3 * 5 / root, 0.09 + 2 * 0.25**2 + 3 * 20**2 / root**3
    means = rate * np.array([by_half(lambda g, i=i: g[i], times).real for i in range(3)])
    products = [
        [by_half(lambda g, i=i, j=j: g[i] * g[j], times).real.sum() for i in range(3)]
        for j in range(3)
    ]
    covariance = (LOW**2 + HIGH**2) / 2 * spread * np.array(products)
    covariance += (HIGH - LOW) ** 2 / 4 * means @ means.T
    assert_moments(paths, (LOW + HIGH) / 2 * means.sum(axis=1), covariance)

    def exponent(weights, sigma, g):
        u = sigma * (weights @ g)
        nig = 3 * (root - np.sqrt(20**2 - (5 + 1j * u) ** 2))
        return 0.4j * u - 0.045 * u**2 + 2 * np.expm1(0.25j * u) + nig

    for weights in np.array([[0, 0, 1.0], [2, -1, 0.5], [0, 2, -2]]):
        given = [by_half(functools.partial(exponent, weights, x), times) for x in (LOW, HIGH)]
        assert_transform(paths @ weights, np.exp(given).mean(axis=0).prod())


def test_a_modulation_of_a_kernel_with_a_step():
    times, sigma = even(20), 1 + np.arange(20.0)
    step = jc.CustomKernel(lambda t: jnp.where(t < 0.25, 1.0, -2.0), breakpoints=[0.25])
    process = Volterra(VolterraGrid(step, times), jc.Brownian(), modulation=Fixed(sigma))
    lags = np.subtract.outer(np.arange(20), np.arange(20))
    loads = np.select([lags < 0, lags < 5], [0, 1], -2) * sigma
    expected = loads @ loads.T / 20
    np.testing.assert_allclose(gaussian_covariance(process, sigma), expected, atol=1e-8)
    with pytest.raises(ValueError, match="at most 400 times"):
        Volterra(VolterraGrid(step, even(404)), jc.Brownian(), modulation=Fixed(np.ones(())))


def test_a_modulation_is_independent_of_the_driver():
    """On the driver's own key it would be the same Brownian motion, and Y would be its square."""
    grid = VolterraGrid(jc.PowerKernel(0), [0, 1])
    process = Volterra(grid, jc.Brownian(), modulation=Volterra(grid, jc.Brownian()))
    paths = jc.simulate(KEY, process, 20_000)
    assert not paths[:, 0].any()
    assert_transform(paths[:, 1], 1 / np.sqrt(2))
    sigma = process.modulation.sample(jax.random.fold_in(KEY, 0))
    np.testing.assert_allclose(process.sample(KEY), sigma * process.modulation.sample(KEY))


def test_the_tables_of_a_modulated_process_are_linear_in_size():
    def entries(count):
        grid = VolterraGrid(jc.PowerKernel(0.3), even(count))
        process = Volterra(grid, jc.Brownian(), modulation=Fixed(np.ones(count)))
        return sum(leaf.size for leaf in jax.tree.leaves(process._tables))

    assert entries(1024) < 6 * entries(256)


def test_gradients_are_right_in_the_modulation(x64):
    grid = VolterraGrid(jc.PowerKernel(0.3), even(4))

    def last(sigma):
        process = Volterra(grid, ONE_SIDED, jc.ConstantCutoff(1e-3), modulation=Fixed(sigma))
        return process.sample(KEY)[-1]

    # A path is linear in the modulation, also where that is 0.
    expected = [last(row) for row in np.eye(4)]
    np.testing.assert_allclose(jax.grad(last)(np.array([1.0, 0, -2, 3])), expected, rtol=1e-12)


def test_a_poisson_rate_in_the_modulation_passes_its_score_on(x64):
    grid = VolterraGrid(jc.PowerKernel(0), [1.0])

    def model(rate):
        count = jc.LevyProcess(jc.CompoundPoisson(rate, 1.0), [1.0])
        return Volterra(grid, jc.Brownian(drift=1.0), modulation=count), lambda y: y[0] ** 2

    gradient = jc.sensitivities(KEY, model, 1.5, 40_000).gradient
    # E Y^2 = 2 (rate + rate^2)
    assert abs(gradient.mean - 8) < 4.5 * gradient.standard_error < 1.5


def test_a_modulation_must_fit_and_leaves_the_moments_unknown():
    grid = VolterraGrid(jc.PowerKernel(0.3), even(4))
    with pytest.raises(TypeError, match="modulation must be a process"):
        Volterra(grid, jc.Brownian(), modulation=jnp.cos)
    for values in (np.ones(3), np.ones((4, 1)), np.ones(4, complex)):
        with pytest.raises(ValueError, match="of the grid's 4 times"):
            Volterra(grid, jc.Brownian(), modulation=Fixed(values))
    process = Volterra(grid, jc.Brownian(), modulation=TwoValued(4))
    assert process._levels() is None
    for name in ("mean", "covariance"):
        with pytest.raises(ValueError, match="law of its modulation"):
            getattr(process, name)
    assert_means(jc.simulate(KEY, process, 1000), 0)


@pytest.mark.parametrize("inner", [np.float32, np.float64])
def test_a_float32_process_takes_a_modulation_of_either_precision(inner):
    grid = VolterraGrid(jc.PowerKernel(0.3), even(16))
    modulation = Volterra(grid, jc.Brownian(0, drift=1), dtype=inner)
    process = Volterra(grid, jc.Brownian(), modulation=modulation, dtype=np.float32)
    paths = jc.simulate(KEY, process, 5_000)
    reach = np.maximum(grid.times[:, None] - np.append(0, grid.times), 0) ** 0.4 / 0.4
    assert paths.dtype == np.float32
    assert_means(paths.astype(float) ** 2, -np.diff(reach) @ modulation.mean**2)
