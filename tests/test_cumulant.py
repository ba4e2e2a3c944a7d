"""A measure's cumulant and characteristic exponent, against mpmath."""

import equinox as eqx
import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose

import jaxcut as jc
from jaxcut._numerics.backend import numpy_or_jit

LOG_V = np.array([-2000.0, -60, -20, -3, -0.5, 0.3, 1, 2, 4, 9, 20, 60, 2000])


@pytest.fixture(autouse=True)
def digits():
    with mp.workdps(80):
        yield


def tempered(C, rates, Y):
    # A nudge far below rounding steps off the removable poles.
    index = mp.mpf(Y) + mp.mpf("1e-30")
    factor = C * mp.gamma(-index)

    def cumulant(w):
        sides = zip(map(mp.mpf, rates), (w, -w), strict=False)
        return factor * sum((r - x) ** index - r**index for r, x in sides)

    return cumulant


def nig(alpha, beta, delta):
    return lambda w: delta * (mp.sqrt(alpha**2 - beta**2) - mp.sqrt(alpha**2 - (beta + w) ** 2))


def at(function, u):
    return np.array([float(mp.re(function(mp.mpf(x)))) for x in u])


@numpy_or_jit
def exponent(measure, log_v):
    return measure._exponent(measure._transform)(log_v)


def check_exponent(measure, function, rtol):
    factor, log_scale = np.asarray(exponent(measure, LOG_V))
    with mp.workdps(2000):
        for k, log_v in enumerate(LOG_V):
            exact = function(1j * mp.exp(log_v))
            real, imaginary = (factor[i, k] * mp.exp(log_scale[i, k]) for i in range(2))
            assert abs(real / exact.real - 1) < rtol, log_v
            assert abs(imaginary - exact.imag) < rtol * abs(exact), log_v


def cgmy_density(Y, z):
    return 0.5 * jnp.exp(-jnp.where(z > 0, 7.0, 2.0) * jnp.abs(z)) * jnp.abs(z) ** (-1 - Y)


def family_density(weights, z):
    """Several densities in one function, so that they share a compilation."""
    size = jnp.abs(z)
    shapes = [
        cgmy_density(weights[-1], z),
        jnp.exp(-(((z - 0.3) / 0.02) ** 2) / 2) / (0.02 * np.sqrt(2 * np.pi)),
        jnp.where((z > -0.4) & (z < 1.7), 1.0, 0.0),
        jnp.exp(-jnp.sqrt(size)),
        jnp.where(z > 0, size**-2.5, 0.0),
        jnp.where(size < 3, 1 + jnp.floor(40 * size) % 2, 0.0),
    ]
    return sum(jnp.where(weights[k] > 0, shape, 0.0) for k, shape in enumerate(shapes))


def custom(kind, Y=0.5, drift=0.0):
    weights = np.append(np.arange(6) == kind, float(Y))
    return jc.CustomMeasure(Partial(family_density, weights), drift=drift, compensated=True)


INDICES = [0, 1e-9, 0.3, 0.5, 1 - 1e-6, 1, 1 + 1e-6, 1.5, 1.99]
STRIP = np.array([-2 + 1e-9, -1.3, -1e-3, 1e-12, 0.15, 0.71, 5.5, 7 - 1e-9])


@pytest.mark.parametrize("Y", INDICES)
def test_cgmy(Y, x64):
    measure, exact = jc.CGMY(0.5, 2, 7, Y), tempered(0.5, (7, 2), Y)
    assert_allclose(measure.cumulant(STRIP), at(exact, STRIP), rtol=1e-12)
    check_exponent(measure, exact, 1e-11)


@pytest.mark.parametrize("alpha", [0, 0.4, 0.8, 1 - 1e-6])
def test_subordinator(alpha, x64):
    measure, exact = jc.TemperedStableSubordinator(alpha, 1.5, 2), tempered(1.5, (2,), alpha)
    u = np.array([-1e250, -1e9, -3, -1e-20, 1e-7, 0.5, 1.5, 2 - 1e-12])
    assert_allclose(measure.cumulant(u), at(exact, u), rtol=1e-12)
    check_exponent(measure, exact, 1e-11)


def test_nig_gamma_and_variance_gamma(x64):
    u = np.array([-1.999, -1, -1e-9, 1e-15, 0.3, 1, 3, 5.999])
    assert_allclose(jc.NIG(4, -2, 1.5).cumulant(u), at(nig(4, -2, 1.5), u), rtol=1e-12)
    check_exponent(jc.NIG(4, -2, 1.5), nig(4, -2, 1.5), 1e-11)
    assert_allclose(jc.Gamma(3, 6).cumulant(u), -3 * np.log1p(-u / 6), rtol=1e-12)
    exact = -np.log1p(0.14 * 0.2 * u - 0.12**2 * 0.2 * u**2 / 2) / 0.2
    assert_allclose(jc.VarianceGamma(0.12, 0.2, -0.14).cumulant(u), exact, rtol=1e-12)


def test_tiny_argument_of_a_symmetric_measure():
    u = np.geomspace(1e-100, 1e-9, 8)
    measure = jc.CGMY(1, 5, 5, 1.5)
    assert_allclose(measure.cumulant(u), measure.small_jump_variance(np.inf) * u**2 / 2, rtol=1e-11)


def test_edge_of_the_strip():
    u = np.array([-2.0, 7.0, np.nextafter(-2, -3), np.nextafter(7, 8), -1e300, 1e300, 0, 0])
    for Y in INDICES[2:]:
        value = jc.CGMY(0.5, 2, 7, Y).cumulant(u)
        assert_allclose(value[:2], at(tempered(0.5, (7, 2), Y), u[:2]), rtol=1e-12)
        assert value[2:].tolist() == [np.inf] * 4 + [0, 0]
    assert np.isposinf(jc.CGMY(0.5, 2, 7, 0).cumulant(u)[:6]).all()
    edge = 1.5 * np.sqrt(4.5**2 - 2.5**2)
    assert_allclose(jc.NIG(4.5, -2.5, 1.5).cumulant(u), [edge] * 2 + [np.inf] * 4 + [0, 0])
    value = jc.TemperedStableSubordinator(0.5, 1, 7).cumulant(u)
    assert_allclose(value[[1, 3]], [2 * np.sqrt(7 * np.pi), np.inf])


@pytest.mark.parametrize("alpha", [0.4, 1 - 1e-6, 1, 1 + 1e-6, 1.7])
@pytest.mark.parametrize("beta", [-1, 1])
def test_totally_skewed_stable(alpha, beta):
    u = np.array([1e-30, 0.3, 2.0, 1e30])
    if alpha == 1:
        exact = 2 / np.pi * 1.3 * u * np.log(u)
    else:
        exact = -((1.3 * u) ** alpha) / float(mp.cospi(mp.mpf(alpha) / 2))
    measure = jc.Stable.from_scale(alpha, 1.3, beta)
    assert_allclose(measure.cumulant(-beta * u), exact, rtol=1e-12)
    assert np.isposinf(measure.cumulant(beta * u)).all()
    assert jc.Stable(alpha, beta=0.99 * beta).cumulant([-1, 0, 1e-9, 1]).tolist() == [
        np.inf, 0, np.inf, np.inf,
    ]  # fmt: skip


@pytest.mark.parametrize("alpha", [0.1, 1.2, 1.95])
def test_truncated_stable(alpha, x64):
    def exact(w):
        a = mp.mpf(alpha)
        return 0.8 * a * w**2 / (2 - a) * mp.hyp2f3(1, 1 - a / 2, 1.5, 2, 2 - a / 2, w**2 / 4)

    u = np.array([-300, -8, -1e-30, 1e-4, 0.5, 3.1, 40, 650])
    measure = jc.TruncatedStable(alpha, 0.8)
    assert_allclose(measure.cumulant(u), at(exact, u), rtol=1e-10)
    factor, log_scale = np.asarray(exponent(measure, LOG_V))[:, 0, 1:-2]
    expected = at(lambda log_v: exact(1j * mp.exp(log_v)), LOG_V[1:-2])
    assert_allclose(factor * np.exp(log_scale), expected, rtol=1e-9)


@pytest.mark.parametrize("Y", [0, 0.5, 1.5])
def test_custom_density_matches_cgmy(Y, x64):
    def imbalance(z):
        return 0.5 * z**-Y * (mp.expm1(-7 * z) - mp.expm1(-2 * z))

    drift = float(mp.quad(imbalance, [0, 1]))
    measure, exact = custom(0, Y, drift), tempered(0.5, (7, 2), Y)
    u = np.array([-1.999, -1.3, 1e-12, 0.71, 6.9, 6.99999, -2, 7])
    expected = at(exact, u)
    expected[-2:] += np.inf if Y == 0 else 0
    assert_allclose(measure.cumulant(u), expected, rtol=1e-8)
    assert np.isposinf(measure.cumulant(np.repeat([-2.000001, 7.000001, 1e5, -1e200], 2))).all()
    check_exponent(measure, exact, 1e-8)


def test_custom_peak_and_steps(x64):
    u = np.array([-90, -8, -1e-9, 1e-4, 0.5, 3.1, 40, 200])

    def peak(w):
        return mp.expm1(0.3 * w + (0.02 * w) ** 2 / 2) - w * mp.mpf(0.3)

    def flat(w):
        low, high = mp.mpf(-0.4), mp.mpf(1.7)
        return (mp.exp(high * w) - mp.exp(low * w)) / w - (high - low) - w * (1 - low**2) / 2

    for measure, exact in (custom(1, drift=0.1), peak), (custom(2, drift=0.1), flat):
        assert_allclose(measure.cumulant(u), at(exact, u) + 0.1 * u, rtol=1e-8)
        factor, log_scale = np.asarray(exponent(measure, LOG_V))[..., 2:-3]
        expected = [complex(exact(1j * v) + 0.1j * v) for v in map(mp.exp, LOG_V[2:-3])]
        real, imaginary = factor * np.exp(log_scale)
        assert_allclose(real, np.real(expected), rtol=1e-8)
        assert_allclose(imaginary, np.imag(expected), rtol=1e-8)


def test_custom_heavy_tails(x64):
    u = np.array([-1e3, -2, -1e-3, -1e-9, 0, 1e-9, 1e-3, 2])
    assert custom(3).cumulant(u).tolist() == [np.inf] * 4 + [0] + [np.inf] * 3
    one_sided = custom(4, drift=-2.0).cumulant(u)
    assert_allclose(one_sided, jc.Stable(1.5, 1 / 3, 1).cumulant(u), rtol=1e-7)


@pytest.mark.filterwarnings("ignore:density is too rough", "ignore:density has more than")
def test_custom_density_with_too_many_steps_is_refused(x64):
    with pytest.raises(ValueError, match="too many steps"):
        custom(5).cumulant(np.ones(8))


def test_transformations(x64):
    def value(Y, u):
        return jc.CGMY(0.5, 2, 7, Y).cumulant(u)

    indices = np.array([0.3, 0.5, 1.0, 1.5])
    by_index, by_u = jax.jit(jax.vmap(jax.grad(value, (0, 1)), (0, None)))(indices, 1.0)
    for k, Y in enumerate(indices):
        step = mp.mpf("1e-12")
        slope = mp.diff(lambda y: tempered(0.5, (7, 2), y)(1), Y, h=step)
        assert_allclose(by_index[k], float(slope), rtol=1e-9)
        assert_allclose(by_u[k], float(mp.diff(tempered(0.5, (7, 2), Y), 1, h=step)), rtol=1e-9)
    assert np.isnan(eqx.filter_jit(value)(jnp.array(2.5), 1.0))


@pytest.mark.parametrize("measure", [jc.CGMY(0.5, 2, 7, 1.0), jc.Gamma(3, 2), jc.NIG(4, -2, 1)])
def test_second_derivative_at_zero_is_the_variance(measure, x64):
    curvature = jax.jit(jax.grad(jax.grad(measure.cumulant)))(0.0)
    assert_allclose(curvature, measure.small_jump_variance(np.inf), rtol=1e-10)


def test_bad_arguments():
    with pytest.raises(ValueError, match="infinite"):
        jc.Gamma(1, 1).cumulant(2 + 1j)
    with pytest.raises(ValueError, match="u must be in"):
        jc.Gamma(1, 1).cumulant(np.nan)
