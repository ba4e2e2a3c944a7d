"""Expectations, quantiles and complex arguments: what pricing and fitting need of a law."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import cases
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import jaxcut as jc
from jaxcut import Law

LEVY = jc.Grid(jc.PowerKernel(0.0))
STRIKES = np.array([1e-3, 60, 99.9, 100, 101, 150, 1e4])


def levy_law(measure, horizon=1.0):
    return Law(jc.Grid(jc.PowerKernel(0.0), horizon), measure)


def options(spot):
    """Puts, calls and digital puts. They share one compilation."""

    def payoffs(spot, x):
        gain = spot * jnp.exp(x) - STRIKES
        return jnp.stack([jnp.maximum(-gain, 0), jnp.maximum(gain, 0), gain < 0])

    return jax.tree_util.Partial(payoffs, float(spot))


def check_options(law, spot, below, tilted_below, growth):
    """From the cdf of X, and that of X under the law tilted by e^x, whose mean is `growth`."""
    x = np.log(STRIKES / spot)
    put = STRIKES * below(x) - spot * growth * tilted_below(x)
    exact = [put, put + spot * growth - STRIKES, below(x)]
    assert_allclose(law.expect(options(spot)), exact, atol=2e-8)


@pytest.mark.parametrize("case", cases("beyond")["european"][:4], ids=lambda c: c["model"]["name"])
def test_european_options(case):
    measure = getattr(jc, case["model"]["name"].removeprefix("Generalised"))(
        **case["model"]["params"]
    )
    spot = case["S0"] * np.exp((case["r"] - case["q"] - measure.cumulant(1.0)) * case["T"])
    signs, strikes = np.array([[-1], [1]]), np.array(case["strikes"])
    found = levy_law(measure, case["T"]).expect(
        lambda x: jnp.maximum(signs * (spot * jnp.exp(x) - strikes), 0)
    )
    assert_allclose(found * np.exp(-case["r"] * case["T"]), [case["put"], case["call"]], atol=1e-8)


@pytest.mark.parametrize("horizon", [1e-6, 1 / 360, 1, 30])
def test_options_at_any_strike_and_maturity(horizon):
    exact, tilted = (stats.norm(m * horizon, 0.3 * horizon**0.5) for m in (0, 0.09))
    law = levy_law(jc.Brownian(0.3), horizon)
    check_options(law, 100, exact.cdf, tilted.cdf, np.exp(0.045 * horizon))
    # The call is barely finite, and half of the mass may lie within 1e-100 of the strike.
    exact, tilted = (stats.gamma(0.05 * horizon, scale=1 / rate) for rate in (1.02, 0.02))
    law = levy_law(jc.Gamma(0.05, 1.02), horizon)
    check_options(law, 100, exact.cdf, tilted.cdf, 51 ** (0.05 * horizon))


def test_digital_at_the_singular_point():
    law = levy_law(jc.VarianceGamma(0.12, 0.2, -0.14), 1 / 360)
    assert_allclose(law.expect(options(100))[2, 3], 0.5049173879, atol=1e-9)
    assert_allclose(law.expect(lambda x: x <= 1e-100), law.cdf(1e-100), atol=1e-9)


def test_options_on_atoms():
    exact, tilted = (stats.poisson(2 * np.exp(0.1 * tilt)) for tilt in (0, 1))
    law, growth = levy_law(jc.CompoundPoisson(2, 0.1)), np.exp(2 * np.expm1(0.1))
    check_options(law, 95, lambda x: exact.cdf(10 * x), lambda x: tilted.cdf(10 * x), growth)
    law = levy_law(law.measure + jc.Gamma(0.1, 3))
    assert_allclose(law.expect(lambda x: x**2), law.variance + law.mean**2, rtol=1e-8)


@pytest.mark.parametrize("alpha", [1.1, 1.5, 1.9])
def test_heavy_tails(alpha):
    law = levy_law(jc.Stable.from_scale(alpha))
    assert_allclose(law.expect(jax.nn.relu), special.gamma(1 - 1 / alpha) / np.pi, rtol=1e-6)
    with pytest.raises(ValueError, match=r"infinite: the function grows like \|x\|\^2"):
        law.expect(np.square)


def test_functions_that_grow():
    law = levy_law(jc.Gamma(2, 3))
    assert_allclose(law.expect(lambda x: x * np.exp(x)), 2.25, rtol=1e-7)
    assert_allclose(law.expect(lambda x: x**6), special.poch(2, 6) / 3**6, rtol=1e-7)
    with pytest.raises(ValueError, match="infinite"):
        levy_law(jc.Brownian()).expect(lambda x: np.exp(x * x))


def test_infinite_and_bad_expectations():
    for law in (
        levy_law(jc.Kou(0.1, 1, 0.5, 1, 3)),
        Law(jc.Grid(jc.PowerKernel(0.1)), jc.Gamma(1, 9)),
    ):
        with pytest.raises(ValueError, match=r"infinite: the function grows like exp\(1 x\)"):
            law.expect(options(100))
    law = levy_law(jc.Gamma(3, 1))
    assert_allclose(law.expect(np.log), special.digamma(3), atol=1e-8)
    with pytest.raises(ValueError, match="infinite or undefined"):
        law.expect(lambda x: np.log(x - 1))
    with pytest.raises(TypeError, match="one real number or array"):
        law.expect(lambda x: jnp.exp(1j * x))
    with pytest.raises(TypeError, match="must be a function"):
        law.expect(1.0)


def test_greeks(x64):
    case = cases("beyond")["greeks"][0]

    def prices(parameters):
        measure = jc.CGMY(*(parameters[name] for name in "CGMY"))
        spot = parameters["S0"] * jnp.exp(case["r"] - case["q"] - measure.cumulant(1.0))

        def payoffs(x):
            gain = case["K"] - spot * jnp.exp(x)
            return jnp.stack([jnp.maximum(gain, 0), gain > 0])

        return np.exp(-case["r"]) * Law(LEVY, measure).expect(payoffs)

    found = jax.jacrev(prices)(case["model"]["params"] | {"S0": case["S0"]})
    for name, slopes in found.items():
        exact = [case[kind]["derivatives"][name] for kind in ("put", "digital_put")]
        assert_allclose(slopes, exact, rtol=1e-6, atol=1e-8)


def test_a_strike_that_is_a_python_float(x64):
    def call(strike):
        return jc.Brownian().law().expect(lambda x: jnp.maximum(x - strike, 0))

    slopes = jax.grad(call)(0.2), jax.jvp(call, (0.2,), (1.0,))[1]
    assert_allclose(slopes, -stats.norm.sf(0.2), rtol=1e-6)


def test_derivatives_at_awkward_parameters(x64):
    def digital(parameters):
        sigma, drift, rate = parameters
        measure = jc.Brownian(sigma, drift) + jc.CompoundPoisson(rate, 5.0)
        return Law(LEVY, measure).expect(lambda x: x < 0)

    found = jax.grad(digital)((1e-3, 1e-14, 0.0))
    assert_allclose(found, [0, -1e3 * stats.norm.pdf(0), -0.5], rtol=1e-6, atol=1e-6)
    for transform in jax.jit, jax.hessian:
        with pytest.raises(TypeError, match="cannot run under jit or vmap, and has first"):
            transform(digital)((1.0, 0.0, 1.0))


def test_quantiles():
    p = np.array([0, 1e-4, 0.3, 0.5, 0.999, 1])
    for measure, exact in [
        (jc.Stable.from_scale(1.0, 1e-6), stats.cauchy(0, 1e-6)),
        (jc.Brownian(2, 1e3), stats.norm(1e3, 2)),
        (jc.Gamma(0.02, 1), stats.gamma(0.02)),
    ]:
        assert_allclose(levy_law(measure).quantile(p), exact.ppf(p), rtol=1e-7, atol=1e-18)
    law, counts = levy_law(jc.CompoundPoisson(3, 1)), np.arange(9.0)
    assert law.quantile(stats.poisson(3).cdf(counts)).tolist() == counts.tolist()
    assert levy_law(jc.Kou(0, 1, 0.5, 5, 5)).quantile([0.4, 0.6]).tolist() == [0, 0]
    with pytest.raises(ValueError, match=r"p must be in \[0, 1\]"):
        law.quantile(1.1)


def cgmy(w, C=0.5, G=4, M=7, Y=0.5):
    return C * special.gamma(-Y) * ((M - w) ** Y - M**Y + (G + w) ** Y - G**Y)


def custom_cgmy():
    def density(z):
        return 0.5 * jnp.exp(-jnp.where(z > 0, 7, 4) * abs(z)) * abs(z) ** -1.5

    return jc.CustomMeasure(density, compensated=False)


CUMULANTS = {
    "CGMY": (lambda: jc.CGMY(0.5, 4, 7, 1.4), lambda w: cgmy(w, Y=1.4)),
    "custom": (custom_cgmy, cgmy),
    "NIG": (lambda: jc.NIG(5, 1, 2), lambda w: 2 * (24**0.5 - np.sqrt(25 - (1 + w) ** 2))),
    "Meixner": (
        lambda: jc.Meixner(0.4, 0.5, 0.3),
        lambda w: 0.6 * np.log(np.cos(0.25) / np.cos(0.2 * w + 0.25)),
    ),
    "sum": (
        lambda: jc.Merton(0.1, 2, 0.3, 0.2) - 0.5 * jc.Kou(0, 1, 1, 3, 1) + jc.Gamma(2, 5),
        lambda w: (
            w**2 / 200 + 2 * np.expm1(0.3 * w + 0.02 * w**2) - w / (6 + w) - 2 * np.log(1 - w / 5)
        ),
    ),
}


@pytest.mark.parametrize("name", CUMULANTS)
def test_complex_arguments(name):
    build, cumulant = CUMULANTS[name]
    u = np.array([0, 2, -1j, 0.01 + 3j, 3 - 3.5j, -12 - 0.5j, 1e-9j])
    assert_allclose(levy_law(build()).characteristic_function(u), np.exp(cumulant(1j * u)), 1e-8)
    law = Law(jc.Grid(jc.GammaKernel(0.0, 1.0)), build())
    exact = integrate.quad_vec(lambda t: cumulant(1j * u * np.exp(-t)), 0, 1)[0]
    assert_allclose(law.characteristic_function(u), np.exp(exact), 1e-8)
    with pytest.raises(ValueError, match="must lie in the strip"):
        law.characteristic_function([1j, 1 - 7.1j])


def test_complex_arguments_with_a_cutoff_or_a_singular_kernel():
    u = np.array([0.5 - 1.5j, 30 + 2j, 9j])
    w, law = 1j * u, Law(LEVY, jc.Gamma(3, 2), jc.ConstantCutoff(0.4), small_jumps="drop")
    exact = -1.5 * w * np.expm1(-0.8) + 3 * (special.exp1((2 - w) * 0.4) - special.exp1(0.8))
    assert_allclose(law.characteristic_function(u), np.exp(exact), 1e-9)
    for alpha in 0.5, 1.02, 1.5:
        law, w = Law(jc.Grid(jc.PowerKernel(0.65)), jc.Stable.from_scale(alpha, 0.1, -1)), 0.5 + 2j
        exact = -((0.1 * w) ** alpha) / np.cos(np.pi * alpha / 2) / (1 - 0.65 * alpha)
        assert_allclose(law.characteristic_function(-1j * w), np.exp(exact), 1e-9)
        with pytest.raises(ValueError, match="must lie in the strip"):
            law.characteristic_function(1e-9j)


def test_complex_arguments_under_jit_and_grad(x64):
    u = np.array([2 - 1j, 1 - 9j])

    def computed(C):
        return Law(LEVY, jc.CGMY(C, 4, 7, 0.5)).characteristic_function(u)

    value, slope = jax.jit(lambda C: jax.jvp(computed, (C,), (1.0,)))(0.5)
    log_value = cgmy(1j * u[0])
    assert_allclose([value[0], slope[0]], np.exp(log_value) * np.array([1, 2 * log_value]), 1e-10)
    assert np.isnan(value[1])


@pytest.mark.parametrize("alpha", [0.3, 0.97, 1, 1.5])
@pytest.mark.parametrize("parameterization", ["S0", "S1"])
def test_closed_forms_agree_on_the_real_axis(alpha, parameterization):
    u = np.array([-3.0, 0, 0.2, 1])
    stable = jc.Stable.from_scale(alpha, 0.7, 0.6, parameterization=parameterization)
    for measure in stable, jc.CGMY(0.5, 4, 7, alpha):
        exact = levy_law(measure).characteristic_function(u)
        assert_allclose(np.exp(measure.log_characteristic(u + 0j)), exact, rtol=1e-12)


class Bilateral(jc.AbstractMeasure):
    """The difference of two Gamma processes, with a formula that may claim a drift."""

    drift: float

    def log_density(self, z):
        return -3 * abs(z) - jnp.log(abs(z))

    def log_characteristic(self, u):
        return 1j * self.drift * u - jnp.log(1 + u**2 / 9)


def test_a_users_closed_form_is_used_and_checked():
    law, x = levy_law(Bilateral(0.0)), np.array([-1, 0.1])
    assert_allclose(law.cdf(x), stats.laplace(0, 1 / 3).cdf(x), atol=1e-9)
    # Only a formula is exact to rounding.
    u = np.array([1 + 2j])
    assert_allclose(law.characteristic_function(u), 1 / (1 + u**2 / 9), rtol=4e-15)
    with pytest.raises(ValueError, match="unit_mean is missing or wrong"):
        Bilateral(0.1)


def unit_law(measure):
    return jc.Law(jc.Grid(jc.PowerKernel(0)), measure)


def test_a_digital_on_an_atom():
    law = unit_law(jc.CompoundPoisson(3, 0.1))
    assert law.expect(lambda x: 1.0 * (x <= 0.3)) == pytest.approx(13 * np.exp(-3), abs=1e-9)
    assert law.quantile(0.6) == 0.3


@pytest.mark.parametrize(
    ("measure", "function"),
    [
        (jc.Brownian(0.2), lambda x: jnp.exp(jnp.exp(x))),
        (jc.NIG(50, -5, 0.5), lambda x: jnp.exp(x * x)),
        # Half of this law lies below the least double.
        (jc.Gamma(0.001, 1), lambda x: x**0.001),
        (jc.Gamma(1, 2), lambda x: jnp.exp(2 * x) * (x < 30)),
    ],
)
def test_an_expectation_out_of_reach_is_refused(measure, function):
    with pytest.raises(ValueError, match="infinite or out of reach"):
        unit_law(measure).expect(function)
