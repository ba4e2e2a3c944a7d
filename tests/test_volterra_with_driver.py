"""The pair (Y, Z), and the calendars that users really have."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, special, stats

import jaxcut as jc
from jaxcut.volterra.tree import _all_at_once

KEY = jax.random.key(0)
UNEVEN = np.sort(np.random.default_rng(2).uniform(0, 2, 30))


def joint_covariance(times, hurst):
    """Of the Riemann–Liouville process and then of its Brownian motion."""
    s, t, power = np.minimum.outer(times, times), np.maximum.outer(times, times), hurst + 0.5
    own = s**power * t ** (hurst - 0.5) * special.hyp2f1(0.5 - hurst, 1, 1 + power, s / t) / power
    cross = (times[:, None] ** power - (times[:, None] - s) ** power) / power
    return np.block([[own, cross], [cross.T, s]])


def assert_covariance(rows, expected):
    rows = rows - rows.mean(axis=0)
    products = rows[:, :, None] * rows[:, None]
    errors = products.std(axis=0) / np.sqrt(len(rows))
    assert np.all(abs(products.mean(axis=0) - expected) < 4.5 * errors)


@pytest.mark.parametrize("count", [5, 30])
def test_the_joint_law_of_rough_brownian_motion_is_exact(x64, count, monkeypatch):
    times = UNEVEN[:count]
    grid = jc.VolterraGrid(jc.PowerKernel(0.43), times)
    process = jc.Volterra(grid, jc.Brownian(), with_driver=True)
    expected = joint_covariance(times, 0.07)
    chosen = [0, count // 2, count - 1, count, count + 2, -1]
    rows = np.hstack(jc.simulate(KEY, process, 100_000))
    assert_covariance(rows[:, chosen], expected[np.ix_(chosen, chosen)])

    def path(normals):
        monkeypatch.setattr("jaxcut.volterra.drift_and_gaussian.gaussians", lambda *_: normals)
        return jnp.concatenate(process._tables(KEY))

    shape = process._tables.continuous.root.shape[:2]
    root = jax.jit(jax.vmap(path))(np.eye(np.prod(shape)).reshape(-1, *shape))
    assert_allclose(root.T @ root, expected, rtol=5e-8)


@pytest.mark.parametrize(
    ("kernel", "formula", "count"),
    [
        (jc.PowerKernel(0.3), lambda t: t**-0.3, 4),
        (jc.PowerKernel(-0.3), lambda t: t**0.3, 30),
        (jc.GammaKernel(0, 40), lambda t: np.exp(-40 * t), 30),
    ],
)
def test_both_are_sums_over_the_same_jumps(kernel, formula, count):
    times, values = UNEVEN[:count], np.cos(np.arange(count)) * (np.arange(count) != 2)
    sigma = jc.LevyProcess(jc.Gamma(3, 1), times)
    grid = jc.VolterraGrid(kernel, times, volatility=values, start=-1)
    measure = jc.CompoundPoisson(40, stats.norm(1))
    process = jc.Volterra(grid, measure, modulation=sigma, with_driver=True)
    (y, z), (when, sizes) = process.sample(KEY), process.jumps(KEY)
    scales = (values * sigma.sample(jax.random.fold_in(KEY, 0)))[np.searchsorted(times, when)]
    lags = times[:, None] - when
    effects = np.where(lags > 0, formula(abs(lags)) * scales * sizes, 0)
    assert_allclose(y, effects.sum(axis=1), rtol=1e-6, atol=1e-7)
    assert_allclose(z, (lags > 0) @ sizes, rtol=1e-12)


def test_small_jumps_and_the_drift_are_shared():
    times, measure = np.append(0, UNEVEN), jc.NIG(4, 2, 3)
    grid = jc.VolterraGrid(jc.PowerKernel(0.2), times, volatility=-2.0)
    process = jc.Volterra(grid, measure, jc.ConstantCutoff(0.3), with_driver=True)
    y, z = jc.simulate(KEY, process, 100_000)
    assert not y[:, 0].any() and not z[:, 0].any()
    chosen, signs = [3, 29, 40, 59], np.array([-2, -2, 1, 1])
    rows, law = np.hstack([y[:, 1:], z[:, 1:]])[:, chosen], stats.norminvgauss(12, 6, scale=3)
    expected = joint_covariance(UNEVEN, 0.3)[np.ix_(chosen, chosen)] * np.outer(signs, signs)
    assert_covariance(rows, law.var() * expected)
    assert abs(z[:, -1].mean() - law.mean() * times[-1]) < 4 * z[:, -1].std() / len(z) ** 0.5


def test_the_driver_is_resolved_where_the_volatility_is_zero():
    grid = jc.VolterraGrid(jc.GammaKernel(0, 30), [0.5, 0.51, 1], volatility=[1, 0, 1])
    process = jc.Volterra(grid, jc.Stable.from_scale(1.0), with_driver=True)
    _, z = jc.simulate(KEY, process, 100_000)
    for steps, scale in (z[:, 0], 0.5), (z[:, 1] - z[:, 0], 0.01):
        assert stats.kstest(steps, stats.cauchy(scale=scale).cdf).pvalue > 1e-3
    found = jc.estimate(0, process, lambda pair: jnp.cos(pair[1][-1]), tolerance=3e-3)
    assert abs(found.mean - np.exp(-1)) < 1e-2


def test_a_rough_bergomi_smile_and_its_slope_in_hurst(x64):
    times, eta, rho, strikes = np.arange(1, 33) / 64, 1.9, -0.9, np.array([0.85, 1.0, 1.1])

    def calls(hurst, y, z, w):
        variance = 0.04 * jnp.exp(eta * jnp.sqrt(2 * hurst) * y - eta**2 / 2 * times ** (2 * hurst))
        variance = jnp.append(0.04, variance[:-1])
        noise = jnp.diff(rho * z + np.sqrt(1 - rho**2) * w, prepend=0)
        return jnp.maximum(jnp.exp(jnp.sum(variance**0.5 * noise - variance / 128)) - strikes, 0)

    def model(hurst):
        grid = jc.VolterraGrid(jc.PowerKernel(0.5 - hurst), times)
        pair = jc.Volterra(grid, jc.Brownian(), with_driver=True)
        both = jc.Independent((pair, jc.LevyProcess(jc.Brownian(), times)))
        return both, lambda paths: calls(hurst, *paths[0], paths[1])

    normals = np.random.default_rng(0).standard_normal((400_000, 96))

    def by_cholesky(hurst):
        order = np.roll(np.arange(64), 32)  # Z first, so that it stays where it is
        root = np.linalg.cholesky(joint_covariance(times, hurst)[np.ix_(order, order)])
        z, y = np.split(normals[:, :64] @ root.T, 2, axis=1)
        w = normals[:, 64:].cumsum(axis=1) / 8
        return np.asarray(jax.jit(jax.vmap(calls, (None, 0, 0, 0)))(hurst, y, z, w))

    found = jc.sensitivities(KEY, model, 0.07, 400_000)
    slopes = (by_cholesky(0.0701) - by_cholesky(0.0699)) / 2e-4
    for ours, theirs in (found.value, by_cholesky(0.07)), (found.gradient, slopes):
        error = np.hypot(ours.standard_error, theirs.std(axis=0) / len(theirs) ** 0.5)
        assert np.all(abs(ours.mean - theirs.mean(axis=0)) < 4 * error)
        assert np.all(error < 0.15 * abs(ours.mean).max())


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-11), (np.float32, 2e-6)])
@pytest.mark.parametrize("rate", [0.0, 0.3, 3e4])
def test_two_years_of_hourly_spikes_match_a_filter(rate, dtype, tolerance):
    times = np.arange(1, 17_521) / 8760
    grid = jc.VolterraGrid(jc.GammaKernel(0, rate), times)
    process = jc.Volterra(grid, jc.CompoundPoisson(50, stats.expon()), dtype=dtype)
    when, sizes = process.jumps(KEY)
    hour = np.searchsorted(times, when)
    own = np.bincount(hour, sizes * np.exp(-rate * (times[hour] - when)), len(times))
    expected = signal.lfilter([1], [1, -np.exp(-rate / 8760)], own)
    # A listed time is rounded, which a fast decay magnifies.
    tolerance *= 1 + rate / (30 if dtype == np.float64 else 3)
    assert_allclose(process.sample(KEY), expected, rtol=tolerance, atol=1e-30)


def test_the_recursion_of_an_accelerator(x64):
    terms = np.random.default_rng(0).standard_normal(100)
    expected = signal.lfilter([1], [1, -np.exp(-0.1)], terms)
    assert_allclose(jax.jit(_all_at_once)(np.full(100, -0.1), terms), expected, atol=1e-13)


def test_a_hundred_thousand_times():
    times = np.arange(1, 100_001) / 8760
    values = 1 + (np.arange(100_000) % 24 >= 12)
    grid = jc.VolterraGrid(jc.GammaKernel(0, 200), times, volatility=values)
    paths = jc.simulate(KEY, jc.Volterra(grid, jc.Brownian()), 40)
    decay = np.exp(-200 / 8760)
    shocks = (paths[:, 1:] - decay * paths[:, :-1]) / values[1:] / np.sqrt((1 - decay**2) / 400)
    assert abs(shocks.var() - 1) < 4 * np.sqrt(2 / shocks.size)
    assert abs((shocks[:, 1:] * shocks[:, :-1]).mean()) < 4 / np.sqrt(shocks.size)
    with pytest.raises(ValueError, match="at most 10,000 times"):
        _ = jc.Volterra(jc.VolterraGrid(grid.kernel, times[:10_001]), jc.Brownian()).covariance


def test_the_weight_of_many_times_matches_a_plain_sum():
    times = np.cumsum(np.random.default_rng(0).exponential(size=5000)) / 5000
    s = np.random.default_rng(1).uniform(0, times[-1], 200)
    lags = times - s[:, None]
    weight = np.where(lags > 0, abs(lags) ** -0.6, 0).mean(axis=1)
    cutoff = jc.KernelCutoff(jc.VolterraGrid(jc.PowerKernel(0.3), times), 0.0, np.inf)
    assert_allclose(cutoff(s), weight**-0.5, rtol=1e-9)
