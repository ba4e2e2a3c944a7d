"""European prices and implied volatilities."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from models import REFERENCE, build
from numpy.testing import assert_allclose
from scipy import stats

import jaxcut as jc

CASES = pytest.mark.parametrize("case", REFERENCE["options"], ids=lambda c: c["model"]["name"])


def black(sigma, spot, strike, t, rate, call):
    with mpmath.workdps(50):
        spread, cash, sign = sigma * mpmath.sqrt(t), strike * mpmath.exp(-rate * t), 2 * call - 1
        d = mpmath.log(spot / cash) / spread + spread / 2
        return float(
            sign * (spot * mpmath.ncdf(sign * d) - cash * mpmath.ncdf(sign * (d - spread)))
        )


def smile(measure, case):
    contract = case["S0"], np.array(case["strikes"]), case["T"]
    terms = {"rate": case["r"], "dividend": case["q"], "call": np.array(case["call"])}
    price = jc.european(measure, *contract, **terms)
    return price, jc.implied_volatility(price, *contract, **terms)


@CASES
@pytest.mark.parametrize("traced", [pytest.param(False, marks=pytest.mark.quick), True])
def test_reference(case, traced, x64):
    run = jax.jit if traced else lambda function: function
    price, volatility = run(lambda measure: smile(measure, case))(build(case["model"]))
    assert_allclose(price, case["price"], 1e-8)
    assert_allclose(volatility, case["implied_volatility"], atol=1e-9, rtol=0)


@pytest.mark.quick
@pytest.mark.parametrize("t", [1e-5, 0.02, 1.0, 30.0])
@pytest.mark.parametrize("sigma", [0.01, 0.2, 1.5])
def test_black_and_back(sigma, t):
    strikes = 100 * np.exp(0.03 * t + sigma * t**0.5 * np.array([-30, -8, -1, 0, 0.1, 5, 30]))
    for call in (True, False):
        exact = np.array([black(sigma, 100, k, t, 0.03, call) for k in strikes])
        found = jc.european(jc.Brownian(sigma, 7.0), 100, strikes, t, rate=0.03, call=call)
        assert_allclose(found, exact, 1e-7)
        out = slice(3, None) if call else slice(4)
        implied = jc.implied_volatility(exact[out], 100, strikes[out], t, rate=0.03, call=call)
        assert_allclose(implied, sigma, atol=1e-9, rtol=0)


def test_greeks_at_the_money_and_far_from_it(x64):
    def price(spot, sigma, strike):
        return jc.european(jc.Brownian(sigma), spot, strike, 0.5)

    def greeks(*point):
        implied = jax.grad(
            lambda s: jc.implied_volatility(price(100.0, s, point[2]), 100, point[2], 0.5)
        )
        return *jax.grad(price, (0, 1))(*point), jax.grad(jax.grad(price))(*point), implied(0.2)

    strikes, spread = np.array([70.0, 100.0, 400.0]), 0.2 * 0.5**0.5
    d = np.log(100 / strikes) / spread + spread / 2
    delta, vega, gamma, one = jax.jit(jax.vmap(greeks, (None, None, 0)))(100.0, 0.2, strikes)
    assert_allclose(delta, stats.norm.cdf(d), 1e-7)
    assert_allclose(vega, 100 * stats.norm.pdf(d) * 0.5**0.5, 1e-7)
    assert_allclose(gamma, stats.norm.pdf(d) / 100 / spread, 1e-7)
    assert_allclose(one, 1, 1e-7)


@pytest.mark.parametrize(
    "measure",
    [
        jc.Stable.from_scale(1.5, 0.1, -1),
        jc.CGMY(0.1, 5, 1, 0.5),
        jc.Kou(0, 3, 0.4, 10, 5),
        jc.Merton(0, 1, -0.1, 0.1),
    ],
    ids=repr,
)
def test_strips_with_no_room_and_atoms_agree_with_filon(measure, monkeypatch):
    strikes, neutral = np.array([20.0, 95, 100, 130]), measure.risk_neutral().law(0.5)
    puts = neutral.expect(lambda z: (strikes - 100 * jnp.exp(z.clip(max=9))).clip(0))
    monkeypatch.delattr("jaxcut.laws.options._by_expectation")
    assert_allclose(jc.european(measure, 100, strikes, 0.5, call=False), puts, atol=1e-6)
    assert_allclose(jc.european(measure, 100, strikes, 0.5), puts + 100 - strikes, atol=1e-6)


@pytest.mark.quick
def test_a_measure_with_no_formula():
    n, strikes = np.arange(60)[:, None], np.array([80.0, 120.0])
    stock = 100 * np.exp(-0.1 * n - 2 * np.expm1(-0.1))
    exact = (stats.poisson.pmf(n, 2) * np.maximum(stock - strikes, 0)).sum(axis=0)
    found = jc.european(jc.CompoundPoisson(2, -0.1), 100, strikes, [[1.0], [0.0]])
    assert_allclose(found, [exact, [20, 0]], 1e-8)


@pytest.mark.quick
def test_limits_and_refusals():
    assert jc.european(jc.NIG(15, -5, 0.5), 100, [90, 110], 0).tolist() == [10, 0]
    found = jc.implied_volatility([-1, 9, 10, 100, 101, np.nan], 100, 90, 1)
    np.testing.assert_array_equal(found, [np.nan, np.nan, 0, np.nan, np.nan, np.nan])
    for measure in (jc.Stable(1.5), jc.NIG(2, 1.5, 1), jc.Gamma(1, 1)):
        with pytest.raises(ValueError, match="forward"):
            jc.european(measure, 100, 100, 1)
    with pytest.raises(TypeError, match="True or False"):
        jc.european(jc.Brownian(), 100, 100, 1, call="put")
    with pytest.raises(ValueError, match="broadcast"):
        jc.european(jc.Brownian(), 100, [90, 100, 110], [1, 2])
