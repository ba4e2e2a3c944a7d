"""The stream of jumps in time order, seen through the public fold."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import build, cases, grid_of
from montecarlo import assert_characteristic_function, assert_mean
from scipy import special

import jaxcut as jc
from jaxcut.sampling.randomness import normal

pytestmark = pytest.mark.quick

NAMES = "time", "drift", "variance", "gaussian", "jumps", "count", "disorder", "longest", "half"
START = dict.fromkeys(NAMES, 0.0)


def tally(sums, step):
    return {
        "time": step.end,
        "drift": sums["drift"] + step.drift,
        "variance": sums["variance"] + step.variance,
        "gaussian": sums["gaussian"] + step.gaussian,
        "jumps": sums["jumps"] + step.jump,
        "count": sums["count"] + (step.jump != 0),
        "disorder": sums["disorder"] + (step.start != sums["time"]) + (step.end < step.start),
        "longest": jnp.maximum(sums["longest"], step.end - step.start),
        "half": step.between(0.1, 0.5)[1],
    }


def stable_noise(alpha, sigma, dtype=np.float64):
    """20 jumps of effects beyond c; and the exact drift and variance up to any time."""
    power, c = 1 - alpha * sigma, (10 * (1 - alpha * sigma)) ** (-1 / alpha)
    noise = jc.LevyIntegral(
        jc.Grid(jc.PowerKernel(sigma)),
        jc.Stable(alpha, beta=0.5),
        jc.PowerCutoff(c, sigma),
        times=[0, 1e-9, 0.3, 1],
        small_jumps="gaussian",
        dtype=dtype,
    )
    drift, variance = alpha * c / (1 - alpha) / 2, alpha * c**2 / (2 - alpha)
    return noise, lambda t: np.multiply.outer([drift, variance], 20 * np.asarray(t) ** power)


# In the second, a third of the jumps come before the time e^-1000.
@pytest.mark.parametrize(("alpha", "sigma"), [(1.5, 0.3), (1.25, 0.7992)])
def test_steps_add_up_to_the_exact_drift_variance_and_count(alpha, sigma):
    noise, exact = stable_noise(alpha, sigma)
    found = jc.simulate(0, noise.fold(tally, START, max_step=0.1), 20_000)
    drift, variance = exact(noise.times)
    for name, expected in (("time", noise.times), ("drift", drift), ("variance", variance)):
        np.testing.assert_allclose(found[name] - expected, 0, atol=1e-9 * abs(expected[-1]))
    np.testing.assert_allclose(found["half"][:, -1], np.diff(exact([0.1, 0.5])[1])[0], rtol=1e-6)
    assert not found["disorder"].any()
    assert found["longest"].max() <= 0.1 * (1 + 1e-9)
    mean = 20 * noise.times[2:] ** (1 - alpha * sigma)
    assert_mean(found["count"][:, 2:], mean)
    assert_mean((found["count"][:, 2:] - mean) ** 2, mean)
    assert_mean(found["gaussian"][:, 1:] ** 2, variance[1:])


def test_the_jumps_do_not_depend_on_the_step():
    noise, _ = stable_noise(1.5, 0.3)
    few, many = (jc.simulate(1, noise.fold(tally, START, max_step=h), 20_000) for h in (None, 0.02))
    np.testing.assert_allclose(few["jumps"], many["jumps"], rtol=1e-10, atol=1e-12)


def test_float32_keeps_the_order_next_to_a_singularity():
    noise, exact = stable_noise(1.25, 0.7992, np.float32)
    process = noise.fold(tally, START)
    found = jax.jit(jax.vmap(process.sample))(jax.random.split(jax.random.key(2), 10_000))
    assert found["jumps"].dtype == np.float32
    np.testing.assert_allclose(found["variance"][:, -1], exact(1.0)[1], rtol=1e-4)
    assert_mean(found["count"][:, -1], 20)


def total(x, step):
    return x + step.drift + step.gaussian + step.jump


def test_the_sum_of_the_steps_has_the_reference_law():
    case = next(case for case in cases("laws") if case["measure"]["name"] == "NIG")
    grid = grid_of(case)
    noise = jc.LevyIntegral(
        grid, build(case["measure"]), jc.KernelCutoff(grid, case["log_c"]), small_jumps="drop"
    )
    expected = np.array(case["cf_truncated"]["re"]) + 1j * np.array(case["cf_truncated"]["im"])
    found = jc.simulate(3, noise.fold(total, 0.0), 50_000)
    assert_characteristic_function(found, case["u"], expected)


def test_a_kernel_that_vanishes_changes_sign_and_is_singular_inside():
    def kernel(t):
        return jnp.where(t < 0.25, 0.0, jnp.sign(0.5 - t) * jnp.abs(t - 0.5) ** -0.45)

    grid = jc.Grid(jc.CustomKernel(kernel, breakpoints=[0.25, 0.5]))
    measure = jc.Brownian(0.5, drift=1.0) + jc.CompoundPoisson(4.0, 0.5)
    noise = jc.LevyIntegral(grid, measure, jc.ConstantCutoff(1.0), times=[0.25, 0.5, 1])
    found = jc.simulate(4, noise.fold(tally, START), 20_000)
    integral = np.cumsum([0, 0.25**0.55, -(0.5**0.55)]) / 0.55
    squares = np.cumsum([0, 0.25**0.1, 0.5**0.1]) / 0.1
    np.testing.assert_allclose(found["drift"][0], integral, atol=1e-7)
    np.testing.assert_allclose(found["variance"][0], 0.25 * squares, atol=1e-6)
    assert not found["jumps"][:, 0].any()
    assert_mean(found["count"][:, 1:], [1, 3])
    assert_mean(found["jumps"][:, 1:], 2 * integral[1:])


def test_normal_draws_are_the_quantiles_of_their_words(x64):
    ranks = np.unique(np.geomspace(1, 2**23, 5000).astype(np.uint32)) - 1
    ranks = np.concatenate([ranks, 256 * ranks[1:], np.uint32([2**31 - 1])])
    found = jax.jit(lambda words: normal(words, np.float64))(np.stack([2 * ranks, 2 * ranks + 1]))
    expected = special.ndtri((ranks + 0.5) / 2**32)
    np.testing.assert_allclose(found, [expected, -expected], rtol=0, atol=1e-7)


@pytest.mark.parametrize(
    ("step", "init", "error", "message"),
    [
        (total, 0, ValueError, r"like init, int\[\], but returns float\[\]"),
        (lambda x, step: (x, x), 0.0, ValueError, "like init"),
        (lambda x, step: x + 1 if step.jump else x, 0.0, TypeError, "jax.numpy"),
        (total, "zero", TypeError, "init must hold numbers"),
    ],
)
def test_a_bad_scheme_is_refused(step, init, error, message):
    with pytest.raises(error, match=message):
        jc.LevyProcess(jc.Brownian(), 1.0).fold(step, init)


def test_a_walk_sees_a_dip_of_the_cutoff_between_the_points_of_a_cell():
    """No trace shows a dip in a free-form cutoff, and this one holds a tenth of the jumps."""
    grid, measure = jc.Grid(jc.PowerKernel(0), size=200_000), jc.Stable(1.0)
    dip = np.abs(np.asarray(grid.times) - 0.7731) < 0.0001
    cutoff = jc.GridCutoff(grid, np.where(dip, np.log(0.0002), np.log(0.1)))
    noise = jc.LevyIntegral(grid, measure, cutoff, small_jumps="drop")
    count = noise.fold(lambda n, step: n + (step.jump != 0), 0.0)
    cost = jc.cost(grid, measure, cutoff)
    assert cost > 21.5
    assert_mean(jc.simulate(0, count, 20_000), cost)
