"""Option prices from the literature, in the model S_T = 100 exp((r + omega) T + Z_T).

The calls are from Fang and Oosterlee (2008), as quoted in rpylib's tests, and the puts from
Table 1 of Bianchi et al.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcut as jc

SPOT = 100.0
ROUGH = jc.CGMY(1, 5, 5, 1.5)
ROUGH_CALL = 49.790905469


def put_payoff(forward, strikes, discount, z):
    return discount * jnp.maximum(strikes - forward * jnp.exp(z), 0)


def puts(measure, strikes, rate, horizon, n_paths, small_jumps="gaussian"):
    grid = jc.Grid(jc.PowerKernel(0), horizon)
    cutoff = jc.closed_form_cutoff(grid, measure, budget=1000).cutoff
    process = jc.LevyIntegral(grid, measure, cutoff, small_jumps=small_jumps)
    forward = SPOT * np.exp((rate - measure.cumulant(1)) * horizon)
    payoff = jax.tree_util.Partial(put_payoff, forward, np.array(strikes), np.exp(-rate * horizon))
    found = jc.estimate(jax.random.key(2008), process, payoff, n_paths)
    return found.mean, found.standard_error


def call(measure, strike, horizon, n_paths, **options):
    """By put-call parity, since the put is bounded and the call is heavy-tailed."""
    (put,), (error,) = puts(measure, [strike], 0.1, horizon, n_paths, **options)
    return put + SPOT - strike * np.exp(-0.1 * horizon), error


@pytest.mark.parametrize(
    ("measure", "strike", "horizon", "published"),
    [
        (jc.CGMY(1, 5, 5, 0.5), 100.0, 1, 19.812948843),
        (jc.VarianceGamma(0.12, 0.2, -0.14), 90.0, 0.1, 10.993703187),
        (jc.VarianceGamma(0.12, 0.2, -0.14), 90.0, 1, 19.099354724),
    ],
)
def test_calls(measure, strike, horizon, published):
    price, error = call(measure, strike, horizon, 400_000)
    assert error <= 0.003 * published
    assert abs(price - published) <= 4 * error


def test_rough_call_needs_the_gaussian_small_jumps():
    price, error = call(ROUGH, 100.0, 1, 6_000_000)
    assert error <= 0.0003 * ROUGH_CALL
    assert abs(price - ROUGH_CALL) <= 4 * error
    price, error = call(ROUGH, 100.0, 1, 6_000_000, small_jumps="drop")
    assert abs(price - ROUGH_CALL) > 4 * error


def test_puts():
    published = np.array([1.7444, 6.3711, 21.1856])
    prices, errors = puts(jc.CGMY(0.5, 2, 3.5, 0.5), [80.0, 100, 120], 0.04, 0.25, 2_000_000)
    np.testing.assert_array_less(errors, 0.003 * published)
    np.testing.assert_array_less(np.abs(prices - published), 4 * errors)
