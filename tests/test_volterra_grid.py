import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

import jaxcut as jc
from jaxcut import VolterraGrid

pytestmark = pytest.mark.quick

CAUCHY = jc.Stable(alpha=1.0)  # N(r) = 2 / r and V(r) = 2 r


def even(count):
    return np.arange(1, count + 1) / count


def weight(kernel, times, s, volatility=np.ones_like):
    lags = times[:, None] - s
    squares = np.where(lags > 0, np.float64(kernel(np.where(lags > 0, lags, 1.0))) ** 2, 0.0)
    return volatility(s) ** 2 * squares.mean(axis=0)


def root_weight(grid, s):
    return 1 / jc.KernelCutoff(grid, 0.0, cap=np.inf)(s)


def steps(t):
    return jnp.where(t < 0.25, 1.0, jnp.where(t < 0.6, -2.0, 0.0))


@pytest.mark.parametrize(("count", "ratio"), [(16, 0.469), (256, 0.612)])
def test_the_sawtooth_beats_the_fixed_cutoff_by_the_known_ratio(count, ratio):
    grid = VolterraGrid(jc.PowerKernel(0.45), even(count))
    fixed = 2 * (2 / 1000) * np.mean(even(count) ** 0.1 / 0.1)
    best = jc.closed_form_cutoff(grid, CAUCHY, budget=1000)
    assert best.variance / fixed == pytest.approx(ratio, abs=5e-4)
    if count == 16:
        assert jc.fixed_cutoff(grid, CAUCHY, budget=1000).variance == pytest.approx(fixed, rel=1e-9)


@pytest.mark.parametrize(("sigma", "budget"), [(0.1, 1000), (0.45, 1000), (0.8, 1000), (0.45, 3)])
def test_the_search_confirms_the_sawtooth(sigma, budget):
    grid = VolterraGrid(jc.PowerKernel(sigma), even(16))
    found = jc.optimize_cutoff(grid, CAUCHY, budget=budget)
    exact = jc.closed_form_cutoff(grid, CAUCHY, budget=budget)
    assert found.converged
    assert jc.log_distance(grid, found.cutoff, exact.cutoff) < 1e-4
    s = np.random.default_rng(0).uniform(0, 1, 200)
    sawtooth = np.minimum(exact.c / np.sqrt(weight(lambda t: t**-sigma, even(16), s)), 1)
    np.testing.assert_allclose(found.cutoff(s), sawtooth, rtol=1e-4)


def test_lags_too_small_for_a_time_carry_their_cost():
    """At alpha sigma = 0.97, a third of the cost lies within 1e-16 of an observation time."""
    sigma, times = 0.97, even(16)

    def density(depth, later):
        log_lag = -np.log(16) - depth
        rest = np.sum((later + np.exp(log_lag)) ** (-2 * sigma)) * np.exp(2 * sigma * log_lag)
        return 2 * np.exp((1 - sigma) * log_lag) * np.sqrt((1 + rest) / 16)

    cost_at_unit_c = sum(
        quad(density, *ends, args=(times[:later],), epsrel=1e-12)[0]
        for later in range(16)
        for ends in ((0, 30), (30, 3000))
    )
    grid = VolterraGrid(jc.PowerKernel(sigma), times)
    found = jc.closed_form_cutoff(grid, CAUCHY, budget=1000, cap=np.inf)
    assert found.c == pytest.approx(cost_at_unit_c / 1000, rel=1e-9)


def test_the_weight_with_clustered_times_a_long_past_and_a_volatility_that_changes_sign():
    rng = np.random.default_rng(1)
    times = np.sort(np.concatenate([[-30], rng.uniform(0, 2, 30), 1 + 1e-7 * np.arange(4)]))
    grid = VolterraGrid(jc.GammaKernel(-0.6, 1.5), times, volatility=jnp.cos, start=-30)
    s = np.concatenate([rng.uniform(-30, 2, 100), rng.uniform(0, times[-1], 100), times[1:-1]])
    s = np.append(s[s < times[-1]], times[1:] - 1e-9)
    expected = weight(lambda t: t**-0.6 * np.exp(-1.5 * t), times, s, np.cos)
    np.testing.assert_allclose(root_weight(grid, s) ** 2, expected, rtol=1e-10)
    with pytest.raises(ValueError, match="outside the interval"):
        root_weight(grid, s + 1)


def test_a_kernel_with_an_unlisted_kink_is_not_tabulated():
    grid = VolterraGrid(jc.CustomKernel(lambda t: 1 + jnp.abs(t - 0.33)), even(16))
    s = np.linspace(0, 0.99, 200)
    expected = weight(lambda t: 1 + np.abs(t - 0.33), even(16), s)
    np.testing.assert_allclose(root_weight(grid, s) ** 2, expected, rtol=1e-12)


def test_steps_of_the_kernel_and_of_the_volatility_are_integrated_exactly():
    times = even(20)
    grid = VolterraGrid(
        jc.CustomKernel(steps, breakpoints=[0.25, 0.6]),
        times,
        volatility=lambda s: jnp.where(s < 0.5, 3.0, jnp.where(s < 0.725, 0.0, -1.0)),
        breakpoints=[0.725],
    )
    s = (np.arange(40) + 0.5) / 40
    root = np.sqrt(weight(steps, times, s, lambda s: np.select([s < 0.5, s < 0.725], [3, 0], 1)))
    found = jc.closed_form_cutoff(grid, CAUCHY, budget=100, cap=np.inf)
    assert found.c == pytest.approx(2 * root.mean() / 100, rel=1e-9)
    assert found.variance == pytest.approx(2 * found.c * root.mean(), rel=1e-9)


def test_the_variance_is_differentiable_in_the_kernel(x64):
    def variance(sigma):
        grid = VolterraGrid(jc.PowerKernel(sigma), even(16))
        return jc.variance(grid, CAUCHY, jc.ConstantCutoff(0.5))

    exact = jax.grad(lambda sigma: jnp.mean(even(16) ** (1 - 2 * sigma)) / (1 - 2 * sigma))
    assert float(jax.grad(variance)(0.3)) == pytest.approx(float(exact(0.3)), rel=1e-8)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"times": []}, ValueError, "1 to 100,000"),
        ({"times": np.arange(1, 100_002)}, ValueError, "1 to 100,000"),
        ({"times": [[1, 2]]}, ValueError, "shape"),
        ({"times": [2, 1], "volatility": [1, 2]}, ValueError, "must increase"),
        ({"times": [1, np.nan]}, ValueError, "times"),
        ({"times": [0]}, ValueError, "after start"),
        ({"start": 1.5}, ValueError, "after start"),
        ({"start": -np.inf}, ValueError, "start"),
        ({"size": 7}, ValueError, "size"),
        ({"kernel": jnp.exp}, TypeError, "kernel"),
        ({"volatility": "high"}, TypeError, "function of s"),
        ({"volatility": [1, 2, 3]}, ValueError, "one value for each interval"),
        ({"volatility": [1, np.nan]}, ValueError, "volatility"),
        ({"volatility": lambda s: jnp.ones(2)}, TypeError, "real number"),
        ({"volatility": lambda s: jnp.sqrt(s - 0.5)}, ValueError, "volatility must be finite"),
        ({"kernel": jc.CustomKernel(lambda t: jnp.sqrt(1.5 - t))}, ValueError, "must be finite"),
        (
            {"kernel": jc.CustomKernel(steps, breakpoints=[0.25]), "times": even(4000)},
            ValueError,
            "fewer times",
        ),
    ],
)
def test_bad_arguments_are_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        VolterraGrid(**{"kernel": jc.PowerKernel(0.3), "times": [1, 2]} | arguments)


def test_what_needs_a_kernel_refuses_the_grid():
    grid = VolterraGrid(jc.PowerKernel(0.3), [1, 2])
    with pytest.raises(TypeError, match="simulate it with Volterra"):
        jc.LevyIntegral(grid, CAUCHY, jc.ConstantCutoff(0.1))
