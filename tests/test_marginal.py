"""The law of Z_t far into its tails, directly and under transformations."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from compiling import compilations
from models import REFERENCE, build
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import jaxcut as jc

MINUTE = 1 / 252 / 390
TIMES = [MINUTE, 1 / 252, 1.0, 10.0]
BOTH_SIDES = np.concatenate([-np.geomspace(1e-7, 1, 15), np.geomspace(1e-7, 1, 15)])


@pytest.fixture(autouse=True)
def contours_alone(monkeypatch, request):
    """The host's other route must not cover for a contour that failed."""
    if "host" not in request.node.name:
        monkeypatch.delattr("jaxcut.laws.law._by_filon")


class Cauchy(type(stats.cauchy)):
    """Older versions of SciPy lose the digits of its far quantiles."""

    def _ppf(self, p):
        return -1 / np.tan(np.pi * p)

    def _isf(self, p):
        return 1 / np.tan(np.pi * p)


def nig_logpdf(x, alpha, beta, delta):
    radius = np.hypot(delta, x)
    tilt = delta * np.sqrt(alpha**2 - beta**2) + beta * x - alpha * radius
    return np.log(alpha * delta / np.pi / radius * special.k1e(alpha * radius)) + tilt


def merton_terms(t, sigma, rate, mean, sd):
    n = np.arange(sigma == 0, 600 + 3 * rate * t)[:, None]
    return stats.poisson.logpmf(n, rate * t), stats.norm(
        n * mean, np.sqrt(sigma**2 * t + n * sd**2)
    )


@pytest.mark.quick
@pytest.mark.parametrize("case", REFERENCE["logpdf"], ids=lambda case: case["model"]["name"])
def test_reference(case):
    law = build(case["model"]).law(case["t"])
    assert_allclose(law.logpdf(case["x"]), case["logpdf"], atol=1e-8, rtol=0)


@pytest.mark.parametrize("case", REFERENCE["logpdf"], ids=lambda case: case["model"]["name"])
def test_reference_under_jit(case, x64):
    law = build(case["model"]).law(case["t"])
    found = jax.jit(jc.Law.logpdf)(law, np.array(case["x"], float))
    assert_allclose(found, case["logpdf"], atol=1e-8, rtol=0)


@pytest.mark.quick
@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("t", TIMES)
def test_nig(t, unit):
    x = np.append(25 * BOTH_SIDES, 0.0)
    found = (unit * jc.NIG(15, -5, 0.5)).law(t).logpdf(unit * x) + np.log(unit)
    assert_allclose(found, nig_logpdf(x, 15, -5, 0.5 * t), atol=1e-8, rtol=0)


@pytest.mark.parametrize("t", TIMES)
@pytest.mark.parametrize(
    "parameters",
    [(0.12, 0.4, -0.12, 0.18), (0.127, 12.6, 0, 0.01), (0.01, 30, -0.1, 0.01), (0, 3, 0.1, 0.2)],
)
def test_merton(parameters, t):
    law, (weights, normals) = jc.Merton(*parameters).law(t), merton_terms(t, *parameters)
    x = float(law.mean) + (1 + 15 * float(law.variance) ** 0.5) * BOTH_SIDES
    exact = special.logsumexp(weights + normals.logpdf(x), axis=0)
    x, exact = x[exact > -150], exact[exact > -150]
    assert_allclose(law.logpdf(x), exact, atol=1e-7, rtol=0)
    atom = np.exp(-parameters[1] * t) * (parameters[0] == 0)
    assert_allclose(law.sf(x), (np.exp(weights) * normals.sf(x)).sum(0) + atom * (x < 0), 1e-7)
    assert_allclose(law.cdf(x), (np.exp(weights) * normals.cdf(x)).sum(0) + atom * (x >= 0), 1e-7)


@pytest.mark.parametrize("t", [1 / 252, 1.0, 10.0])
@pytest.mark.parametrize("sigma, mean, sd", [(0.12, -0.12, 0.18), (0, 0.1, 0.2), (0.2, -0.1, 0.02)])
def test_two_kinds_of_normal_jump_take_a_contour(sigma, mean, sd, t):
    halves = jc.Merton(sigma, 20, mean, sd) - jc.Merton(0, 10, -mean, sd)
    weights, normals = merton_terms(t, sigma, 30, mean, sd)
    x = 30 * t * mean + 3 * (1 + t) ** 0.5 * BOTH_SIDES
    exact = special.logsumexp(weights + normals.logpdf(x), axis=0)
    assert_allclose(halves.law(t).logpdf(x[exact > -60]), exact[exact > -60], atol=1e-6, rtol=0)


@pytest.mark.quick
@pytest.mark.parametrize("shape", [1e-5, 0.02, 1, 3.5, 1e4])
def test_gamma(shape):
    law, exact = jc.Gamma(shape, 2).law(), stats.gamma(shape, scale=0.5)
    x = np.append(exact.isf([1e-60, 1e-9, shape / (2 + 2 * shape)]), [1e-30, 1e-3, 1.0, -1.0])
    assert_allclose(law.logpdf(x), exact.logpdf(x), atol=1e-7, rtol=1e-10)
    x = np.append(x, [0.0, np.inf, -np.inf])
    assert_allclose(law.sf(x), exact.sf(x), 1e-7)
    assert_allclose(law.cdf(x), exact.cdf(x), 1e-7)


@pytest.mark.parametrize("t", TIMES)
def test_variance_gamma(t):
    sigma, nu, theta, x = 0.12, 0.2, -0.14, 5 * BOTH_SIDES
    order, root = t / nu - 0.5, np.sqrt(theta**2 + 2 * sigma**2 / nu)
    bessel = [float(mpmath.log(mpmath.besselk(order, abs(y) * root / sigma**2))) for y in x]
    exact = np.log(2 / np.pi) / 2 - np.log(sigma) - t / nu * np.log(nu) - special.gammaln(t / nu)
    exact += theta * x / sigma**2 + order * np.log(np.abs(x) / root) + bessel
    assert_allclose(jc.VarianceGamma(sigma, nu, theta).law(t).logpdf(x), exact, atol=1e-7, rtol=0)


@pytest.mark.parametrize("t", TIMES)
def test_meixner(t):
    a, b, d, x = 0.4, -1.5, 0.35 * t, 20 * BOTH_SIDES
    exact = 2 * d * np.log(2 * np.cos(b / 2)) - np.log(2 * a * np.pi) - special.gammaln(2 * d)
    exact += b * x / a + 2 * special.loggamma(d + 1j * x / a).real
    assert_allclose(jc.Meixner(a, b, 0.35).law(t).logpdf(x), exact, atol=1e-7, rtol=0)


@pytest.mark.quick
@pytest.mark.parametrize(
    "measure, exact",
    [
        (jc.Stable.from_scale(1), Cauchy()()),
        (jc.Stable.from_scale(0.5, beta=1), stats.levy()),
        (jc.Brownian(0.2, 3e3), stats.norm(3e3, 0.2)),
        (jc.Gamma(1, 1) - jc.Gamma(1, 1), stats.laplace()),
    ],
    ids=["Cauchy", "Levy", "normal", "Laplace"],
)
def test_quantiles_and_tails(measure, exact):
    law, p = measure.law(), np.array([1e-30, 1e-14, 1e-5, 0.3, 0.5, 0.8, 1 - 1e-12])
    x = np.where(p < 0.5, exact.ppf(p), exact.isf(1 - p))
    assert_allclose(law.quantile(p), x, 1e-8, atol=1e-9)
    assert_allclose(law.cdf(x), p, 1e-7)
    assert_allclose(law.sf(x), 1 - p, 1e-7)
    assert_allclose(law.logpdf(x), exact.logpdf(x), atol=1e-7, rtol=0)


@pytest.mark.parametrize("beta", [0, -0.6, 1])
@pytest.mark.parametrize("alpha", [0.15, 0.7, 0.97, 1.02, 1.5, 1.99])
def test_power_tails(alpha, beta):
    """Against the series in 1 / x, which converges below alpha = 1 and is asymptotic above."""
    x, n = np.array([3e3, 1e5, 1e12]), np.arange(1, 40)[:, None]
    skew = beta * np.tan(np.pi * alpha / 2)
    turn = np.sin(n * (np.pi * alpha / 2 + np.arctan(skew)))
    logs = special.gammaln(n * alpha) - special.gammaln(n + 1)
    terms = -((-1.0) ** n) * turn * np.exp(logs + n * np.log(np.hypot(1, skew) / x**alpha)) / np.pi
    law = jc.Stable.from_scale(alpha, 1, beta).law()
    assert_allclose(law.sf(x), terms.sum(axis=0), 1e-7)
    assert_allclose(law.pdf(x), (terms * n * alpha).sum(axis=0) / x, 1e-7)


@pytest.mark.parametrize("t", TIMES)
@pytest.mark.parametrize(
    "measure",
    [
        jc.CGMY(1, 5, 8, 0.5),
        jc.CGMY(0.02, 5, 15, 1.7),
        jc.CGMY(0.2, 5, 15, 1.0),
        jc.Kou(0.16, 1, 0.4, 10, 5),
        jc.TemperedStable(1, 9, 0.2, 0.1, 4, 1.3),
        jc.Brownian(0.1, 0.05) - jc.TemperedStableSubordinator(0.8, 0.3, 4),
        jc.Stable.from_scale(1, 0.1, 0.9, parameterization="S0"),
        jc.Stable.from_scale(1.6, 0.1, -1) + jc.Merton(0.1, 2, 0.1, 0.1),
    ],
    ids=repr,
)
def test_the_density_integrates_to_the_tails(measure, t):
    law, levels = measure.law(t), np.array([1e-40, 1e-8, 1e-3, 1 - 1e-7, 1 - 1e-11])
    levels[0] = 1e-40 if law.variance < np.inf else 1e-15
    x = law.quantile(levels)
    nodes, weights = np.polynomial.legendre.leggauss(24)
    # From each quantile inwards, by as much as changes the tail by a few percent.
    tails, ways = np.minimum(levels, 1 - levels), np.sign(0.5 - levels)
    widths = 0.03 * tails / law.pdf(x)
    masses = law.pdf(x + ways * widths * (nodes[:, None] + 1) / 2).T @ weights * widths / 2
    inner = x + ways * widths
    assert_allclose(np.where(ways > 0, law.cdf(inner), law.sf(inner)), tails + masses, 1e-7)


@pytest.mark.quick
def test_many_points_and_no_compilation():
    x = stats.t(3).rvs(5000, random_state=0) / 100
    with compilations() as compiled:
        found = jc.NIG(54, -5, 1.9).law(1 / 252).logpdf(x)
    assert not compiled
    assert_allclose(found, nig_logpdf(x, 54, -5, 1.9 / 252), atol=1e-8, rtol=0)
    assert_allclose(jc.Gamma(0.4, 50).law().pdf(x), stats.gamma.pdf(x, 0.4, scale=0.02), 1e-7)


@pytest.mark.parametrize("count", [5, 3000])
def test_first_and_second_derivatives(count, x64):
    x, start = stats.t(3).rvs(count, random_state=1) / 100, np.array([54.0, -5, 1.9, 0.1])

    def ours(p):
        return (jc.NIG(*p[:3]) + jc.Brownian(0, p[3])).law(1 / 252).logpdf(x).sum()

    def exact(p):
        return nig_logpdf(x - p[3] / 252, p[0], p[1], p[2] / 252).sum()

    def slopes(function, p, h=2e-3):
        changes = [
            [function(p + k * h * e) - function(p - k * h * e) for k in (1, 2)] for e in np.eye(4)
        ]
        return np.array([(8 * near - far) / (12 * h) for near, far in changes])

    gradient = jax.jit(jax.grad(ours))
    assert_allclose(gradient(start), slopes(exact, start), 1e-6)
    bends = slopes(lambda p: slopes(exact, p), start)
    assert_allclose(jax.jit(jax.hessian(ours))(start), bends, 1e-4, atol=1e-5 * count / 3000)


def test_a_cusp_and_a_support_among_many_traced_points(x64):
    x = np.linspace(-0.5, 3, 2200)
    value, slope = jax.jit(jax.value_and_grad(lambda k: jc.Gamma(k, 2).law().cdf(x).sum()))(0.4)
    assert_allclose(value, stats.gamma.cdf(x, 0.4, scale=0.5).sum(), 1e-8)
    up, down = (stats.gamma.cdf(x, 0.4 + h, scale=0.5).sum() for h in (1e-5, -1e-5))
    assert_allclose(slope, (up - down) / 2e-5, 1e-6)


def test_quantiles_under_vmap_and_grad(x64):
    def level(t):
        return jc.Brownian(0.2, 0.1).law(t).quantile(1e-20)

    t, z = np.array([MINUTE, 1.0]), stats.norm.ppf(1e-20)
    value, slope = jax.jit(jax.vmap(jax.value_and_grad(level)))(t)
    assert_allclose(value, 0.1 * t + 0.2 * z * t**0.5, 1e-9)
    assert_allclose(slope, 0.1 + 0.1 * z / t**0.5, 1e-8)


def test_an_invalid_traced_parameter_gives_nan(x64):
    assert jnp.isnan(jax.jit(lambda s: jc.Brownian(s).law().logpdf(0.3))(-1.0))


@pytest.mark.quick
def test_a_far_quantile():
    level = jc.NIG(15, -5, 0.5).law(0.25).quantile(1e-14)
    mass = integrate.quad(
        lambda x: np.exp(nig_logpdf(x, 15, -5, 0.125)), level - 5, level, epsabs=0
    )
    assert_allclose(mass[0], 1e-14, 1e-7)


def test_host_density_beside_an_atom():
    n, x = np.arange(1, 120)[:, None], np.array([0.5, 100.0])
    for rate in (0.7, 20):
        exact = (stats.poisson.pmf(n, rate) * stats.levy.pdf(x, scale=n**2)).sum(axis=0)
        found = jc.CompoundPoisson(rate, stats.levy()).law().pdf(x)
        assert_allclose(found, exact, 1e-6, atol=1e-10)


@pytest.mark.quick
def test_host_laws_refuse_tracers_and_do_not_pass_noise_for_a_tail(x64):
    law = jc.TruncatedStable(1.5).law()
    assert_allclose(jax.grad(lambda s: s * law.sf(0.0))(2.0), 0.5, 1e-9)
    with pytest.raises(TypeError, match="closed-form exponent"):
        jax.jit(law.cdf)(0.5)
    for call in (lambda: law.logpdf(40.0), lambda: law.sf(40.0), lambda: law.quantile(1e-30)):
        with pytest.warns(RuntimeWarning, match="is NaN"):
            assert np.isnan(call())


def test_host_derivative_at_a_point_of_symmetry(x64):
    a, b, d, t = 6.1882, -3.8941, 0.1622, 1 / 1638
    law = jc.NIG(a, b, d).law(t)
    delta = jax.grad(lambda spot: law.expect(lambda z: 1.0 * (spot * jnp.exp(z) > 100)))(100.0)
    assert_allclose(delta, np.exp(nig_logpdf(0, a, b, d * t)) / 100, 1e-5)


@pytest.mark.parametrize("alpha", [0.3, 0.6, 0.7])
def test_a_shifted_stable_law_at_zero(alpha):
    law = jc.Stable.from_scale(alpha, 1, 0.5, parameterization="S0").law()
    exact = stats.levy_stable(alpha, 0.5, -0.5 * np.tan(np.pi * alpha / 2))
    assert_allclose([law.cdf(0.0), law.pdf(0.0)], [exact.cdf(0), exact.pdf(0)], 1e-6)


@pytest.mark.parametrize("measure", [jc.Kou(0.2, 0, 0.4, 10, 5), jc.Merton(0.2, 0, -0.1, 0.1)])
def test_jumps_that_never_come(measure):
    assert_allclose(measure.law(1 / 252).logpdf(-0.15), stats.norm.logpdf(-0.15, 0, 0.2 / 252**0.5))


def test_no_slope_in_a_parameter_that_switches_a_side_off(x64):
    slopes = jax.jit(jax.grad(lambda p: jc.Stable.from_scale(1.5, *p).law().cdf(-0.3)))
    assert np.isnan(slopes((1.0, 1.0))).tolist() == [False, True]
    up, down = (stats.levy_stable.cdf(-0.3, 1.5, 0.5 + h) for h in (1e-4, -1e-4))
    assert_allclose(slopes((1.0, 0.5))[1], (up - down) / 2e-4, 1e-5)
