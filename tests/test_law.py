"""Exact laws, against the reference values, closed forms and SciPy."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import build, each_case, grid_of
from jax.tree_util import Partial
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import jaxcut as jc
from jaxcut.laws import Law

X = np.linspace(-6, 6, 9) + 0.01


def power_grid(sigma, horizon=1.0):
    return jc.Grid(jc.PowerKernel(sigma), horizon)


def flat_grid(horizon=1.0):
    return jc.Grid(jc.GammaKernel(0.0, 0.0), horizon)


def constant(grid, level):
    """A constant cutoff that shares its compilation with the optimal one."""
    return jc.KernelCutoff(grid, np.inf, cap=level)


def complex_of(entry):
    return np.array(entry["re"]) + 1j * np.array(entry["im"])


@each_case("laws")
def test_reference(case):
    grid, measure, u = grid_of(case), build(case["measure"]), np.array(case["u"])
    law, cutoff = Law(grid, measure), jc.KernelCutoff(grid, case["log_c"])
    assert_allclose(law.characteristic_function(u), complex_of(case["cf"]), atol=1e-9)
    assert_allclose(law.characteristic_function(-u), complex_of(case["cf"]).conj(), atol=1e-9)
    truncated = Law(grid, measure, cutoff, small_jumps="drop").characteristic_function(u)
    assert_allclose(truncated, complex_of(case["cf_truncated"]), atol=1e-9)
    if case["mean"] is None:
        assert np.isnan(law.mean)
    else:
        assert_allclose(law.mean, case["mean"], rtol=1e-9, atol=1e-14)
    assert_allclose(law.variance, case["variance"] or np.inf, rtol=1e-9)
    if isinstance(measure, jc.Stable | jc.CGMY) and isinstance(grid.kernel, jc.PowerKernel):
        smoothed = Law(grid, measure, cutoff, small_jumps="gaussian").characteristic_function(u)
        assert_allclose(smoothed, truncated * np.exp(-case["residual_variance"] * u**2 / 2), 1e-9)


@pytest.mark.parametrize(
    ("alpha", "beta", "sigma"), [(1.5, 0, 0.3), (0.7, 0.6, 0.6), (1.95, -1, 0.5), (0.1, 0, 9.7)]
)
def test_stable(alpha, beta, sigma):
    law = Law(power_grid(sigma, 2.0), jc.Stable.from_scale(alpha, 1.0, beta), t=0.7)
    scale = (0.7 ** (1 - alpha * sigma) / (1 - alpha * sigma)) ** (1 / alpha)
    exact = stats.levy_stable(alpha, beta)
    assert_allclose(law.cdf(scale * X), exact.cdf(X), atol=1e-9)
    assert_allclose(scale * law.pdf(scale * X), exact.pdf(X), atol=1e-9)
    p, skew = alpha * np.array([0.01, 0.5, 0.9, 0.999]), beta * np.tan(np.pi * alpha / 2)
    moments = scale**p * special.gamma(1 - p / alpha) / special.gamma(1 - p) / np.cos(np.pi * p / 2)
    moments *= np.hypot(1, skew) ** (p / alpha) * np.cos(p / alpha * np.arctan(skew))
    assert_allclose(law.absolute_moment(p), moments, rtol=1e-9)
    assert law.absolute_moment([0, alpha, 2]).tolist() == [1, np.inf, np.inf]


def test_cauchy_far_into_the_tails():
    law, x = Law(power_grid(0.5), jc.Stable.from_scale(1.0)), np.array([-1e300, -1e7, 0, 3, 1e4])
    assert_allclose(law.cdf(x), stats.cauchy(scale=2).cdf(x), atol=1e-12)
    assert_allclose(law.pdf(x), stats.cauchy(scale=2).pdf(x), rtol=1e-7, atol=1e-16)
    assert law.cdf([-np.inf, np.inf]).tolist() == [0, 1]


@pytest.mark.parametrize("alpha", [1 - 1e-6, 1, 1 + 1e-6])
def test_skewed_stable_next_to_one(alpha):
    # The S1 location diverges at alpha = 1, and the shape does not.
    location = 0 if alpha == 1 else 1 / np.tan(np.pi / 2 * (1 - alpha))
    law = Law(power_grid(0.0), jc.Stable.from_scale(alpha, 1.0, 1.0))
    assert_allclose(law.cdf(X + location), stats.levy_stable(1, 1).cdf(X), atol=1e-6)


@pytest.mark.parametrize("shape", [0.05, 1, 2.5, 1e5])
def test_gamma(shape):
    law, exact = Law(flat_grid(2.0), jc.Gamma(shape / 2, 2)), stats.gamma(shape, scale=0.5)
    x, p = exact.ppf([0.05, 0.5, 0.9, 0.9999]), np.array([0.1, 1, 1.999, 2, 2.5, 3, 4])
    assert_allclose(law.cdf(np.append(x, -1)), exact.cdf(np.append(x, -1)), atol=1e-10)
    assert_allclose(law.pdf(x), exact.pdf(x), rtol=1e-7)
    assert_allclose(law.absolute_moment(p), special.poch(shape, p) / 2**p, rtol=1e-8)


@pytest.mark.parametrize("shape", [1e-8, 1e-3, 0.5, 1, 1.05])
@pytest.mark.parametrize("sign", [1, -1])
def test_gamma_next_to_the_end_of_its_support(shape, sign):
    law, exact = Law(flat_grid(), sign * jc.Gamma(shape, 1e-3)), stats.gamma(shape, scale=1e3)
    x, p = np.array([-1e-9, 0, 1e-300, 1e-150, 1e-30, 1e-3, 500]), np.array([0.003, 0.5, 1, 2.5])
    assert_allclose(law.cdf(sign * x), exact.cdf(x) if sign > 0 else exact.sf(x), atol=1e-10)
    assert_allclose(law.pdf(sign * x), exact.pdf(x), rtol=1e-6, atol=1e-12)
    assert_allclose(law.absolute_moment(p), special.poch(shape, p) * 1e3**p, rtol=1e-7)


@pytest.mark.parametrize("horizon", [1 / 360, 1e-7])
def test_variance_gamma_over_a_moment(horizon):
    """It is a difference of two Gamma variables, whose ratio has a Beta law."""
    measure, shape = jc.VarianceGamma(0.12, 0.2, -0.14), horizon / 0.2
    up, down = measure.decay_rates()
    falls = special.betainc(shape, shape, up / (up + down))
    law = Law(flat_grid(horizon), measure)
    assert_allclose(law.cdf(0), falls, atol=1e-10)
    assert law.pdf(0) == np.inf
    assert_allclose(Law(law.grid, measure + jc.Brownian(0, 0.3)).cdf(0.3 * horizon), falls, 1e-9)


def test_tiny_shape_under_a_kernel():
    """The Laplace transform falls like a power, which fixes the cdf next to 0."""
    law, shape = Law(jc.Grid(jc.GammaKernel(0.0, 1.0)), jc.Gamma(0.002, 1)), 0.002
    x = np.array([1e-300, 1e-20])
    exact = x**shape * np.exp(shape / 2) / special.gamma(1 + shape)
    assert_allclose(law.cdf(x), exact, rtol=1e-9)
    assert law.cdf([-1e-300, 0]).tolist() == [0, 0]


def test_nig():
    law, exact = Law(flat_grid(), jc.NIG(4, -2, 1)), stats.norminvgauss(4, -2)

    def quad(function, high=40):
        return integrate.quad(function, -40, high, points=[min(0, high)], epsabs=1e-12)[0]

    assert_allclose(law.pdf(X), exact.pdf(X), atol=1e-10)
    assert_allclose(law.cdf(X), [quad(exact.pdf, x) for x in X], atol=1e-9)
    for p in 0.5, 1, 3:
        moment = quad(lambda x, p=p: abs(x) ** p * exact.pdf(x))
        assert_allclose(law.absolute_moment(p), moment, rtol=1e-7)


def test_a_singular_kernel_makes_moments_infinite():
    measure = jc.NIG(4, -2, 1)
    for beta in -0.25, -1e-6:
        law = Law(jc.Grid(jc.GammaKernel(beta, 0.0)), measure)
        assert law.cumulant([-1e-3, 0, 1]).tolist() == [np.inf, 0, np.inf]
    law = Law(jc.Grid(jc.GammaKernel(-0.25, 0.0)), measure)
    assert np.isposinf(law.absolute_moment([4, 4.5])).all()
    assert_allclose(law.absolute_moment(2), law.variance + law.mean**2)
    decaying, u = Law(jc.Grid(jc.GammaKernel(0.0, 1.0)), measure), np.array([-2, 1, 6])
    exact = [
        integrate.quad(lambda s, u=x: 12**0.5 - (16 - (u * np.exp(-s) - 2) ** 2) ** 0.5, 0, 1)[0]
        for x in u
    ]
    assert_allclose(decaying.cumulant(u), exact, rtol=1e-8)
    assert np.isposinf(decaying.cumulant([-2.0001, 6.0001])).all()


def test_one_heavy_tail():
    assert Law(power_grid(0.3), jc.Stable(0.7, beta=-1)).mean == -np.inf
    assert_allclose(Law(power_grid(0.3), jc.Stable(1 + 1e-6, beta=1)).mean, 0, atol=1e-12)


def test_truncated_gamma():
    grid, level = flat_grid(), 0.4
    law, u = (
        Law(grid, jc.Gamma(3, 2), constant(grid, level), small_jumps="drop"),
        np.array([-300, -9, -1e-3, 1, 1.99]),
    )
    drift, cost = 1.5 * -np.expm1(-2 * level), 3 * special.exp1(2 * level)

    def cumulant(w):
        return w * drift + 3 * special.exp1((2 - w) * level) - cost

    assert_allclose(law.cumulant(u), cumulant(u), rtol=1e-9)
    assert np.isposinf(law.cumulant([2, 2.001, 50])).all()
    v = np.array([0.5, 7, 8, 100, 1e4])
    assert_allclose(law.characteristic_function(v), np.exp(cumulant(1j * v)), atol=1e-10)
    assert_allclose([law.mean, law.variance], [1.5, 0.75 * special.gammaincc(2, 2 * level)])

    # Below two jumps the law is an atom at the drift and the tail of one jump.
    jump = np.array([-0.1, 0, 0.2, 0.38, 0.5, 0.7])
    one_jump = cost - 3 * special.exp1(2 * np.maximum(jump, level))
    exact = np.exp(-cost) * (jump >= 0) * (1 + one_jump)
    assert_allclose(law.cdf(drift + jump), exact, atol=1e-7)
    assert_allclose(Law(grid, jc.Gamma(30, 2), law.cutoff).absolute_moment(1), 15, rtol=1e-8)
    # The step at the cutoff gives two jumps a kinked density, which the inversion does not resolve.
    with pytest.warns(RuntimeWarning, match="atom of mass 0.39"):
        law.pdf(1.0)


@pytest.mark.parametrize("small_jumps", ["drop", "gaussian"])
def test_approximation_against_direct_inversion(small_jumps):
    # With r = c t^sigma the kept effects are a stable measure beyond c.
    grid, c, mass = power_grid(0.3), 0.1, 1 / 0.55
    law = Law(grid, jc.Stable(1.5), jc.KernelCutoff(grid, np.log(c)), small_jumps=small_jumps)
    nodes, weights = np.polynomial.legendre.leggauss(300)
    u, y = 4 * (nodes + 1) ** 2, c * ((nodes + 1) / 2) ** 2
    du, dy = 8 * (nodes + 1) * weights, c * (nodes + 1) / 2 * weights
    exponent = -mass * np.sqrt(8 * np.pi) * u**1.5
    exponent += 6 * mass * (np.sin(u[:, None] * y / 2) ** 2 * y**-2.5) @ dy
    exponent -= (small_jumps == "gaussian") * 3 * mass * np.sqrt(c) * u**2
    phi, phase = np.exp(exponent) * du / np.pi, X[:, None] * u
    assert_allclose(law.cdf(X), 0.5 + np.sin(phase) @ (phi / u), atol=1e-9)
    assert_allclose(law.pdf(X), np.cos(phase) @ phi, atol=1e-9)


def merton_density(mean, z):
    return 30 * jax.scipy.stats.norm.pdf(z, mean, 0.01)


def test_custom_measure_whose_characteristic_function_revives():
    """Jumps of nearly one size make a comb, which a transform cut off early would smooth away."""
    law = Law(
        flat_grid(), jc.CustomMeasure(Partial(merton_density, 0.3), drift=9.0, compensated=True)
    )
    x, count = np.array([7.5, 7.65, 9.0, 9.1, 12.03]), np.arange(1, 100)[:, None]
    weights, normals = stats.poisson(30).pmf(count), stats.norm(0.3 * count, 0.01 * count**0.5)
    assert_allclose(law.cdf(x), (weights * normals.cdf(x)).sum(axis=0), atol=1e-8)
    assert_allclose(law.pdf(x), (weights * normals.pdf(x)).sum(axis=0), atol=1e-7)
    with pytest.raises(ValueError, match="drift beside its jumps"):
        Law(
            jc.Grid(jc.GammaKernel(-1.0, 0.0)),
            jc.CustomMeasure(Partial(merton_density, 0.3), compensated=True),
        )


def test_signed_kernel_and_plain_function():
    kernel = jc.CustomKernel(
        lambda t: jnp.select([t < 0.5, t < 0.75], [1.0, 0.0], -2.0), breakpoints=[0.5, 0.75]
    )
    law = Law(
        jc.Grid(kernel), jc.Gamma(3, 2), lambda t: jnp.where(t < 0.6, 0.0, 0.4), small_jumps="drop"
    )
    u = np.array([0.0, 0.5, 3.0, 40.0])
    late = -2j * u * 1.5 * -np.expm1(-0.8) + 3 * (special.exp1(0.8 + 0.8j * u) - special.exp1(0.8))
    exact = (1 - 0.5j * u) ** -1.5 * np.exp(late / 4)
    assert_allclose(law.characteristic_function(u), exact, atol=1e-10)


@pytest.mark.parametrize(("pole", "power"), [(0.37, 0.3), (1.0, 0.45), (1.0, 0.49)])
def test_an_undeclared_singularity(pole, power, monkeypatch):
    kernel = jc.CustomKernel(Partial(lambda pole, power, t: abs(t - pole) ** -power, pole, power))
    exact = 5 * (pole ** (1 - 2 * power) + (1 - pole) ** (1 - 2 * power)) / (1 - 2 * power)
    assert_allclose(Law(jc.Grid(kernel), jc.Gamma(20, 2)).variance, exact, rtol=1e-6)
    # If the grid's scan should miss it, the stated error must cover the true one.
    monkeypatch.setattr(jc.CustomKernel, "_features", lambda *_: ())
    with pytest.warns(RuntimeWarning, match="may be off by") as warned:
        found = Law(jc.Grid(kernel), jc.Gamma(20, 2)).variance
    assert abs(found / exact - 1) < float(re.search(r"off by (\S+):", str(warned[0].message))[1])


def test_jit_vmap_and_grad(x64):
    u = np.array([-1.0, 0.0, 0.4])

    def loss(cf):
        return lambda x: jnp.sum(cf(*x).real + 2 * cf(*x).imag)

    def computed(alpha, beta, sigma):
        return Law(
            power_grid(sigma), jc.Stable.from_scale(alpha, 1.0, beta)
        ).characteristic_function(u)

    def exact(alpha, beta, sigma):
        skew = 1 - 1j * beta * np.sign(u) * jnp.tan(jnp.pi * alpha / 2)
        return jnp.exp(-(np.abs(u) ** alpha) * skew / (1 - alpha * sigma))

    points = np.array([[1.5, 0.0, 0.3], [0.7, 0.5, 1.2], [1.5, 0.0, 0.7]])
    found, expected = (
        jax.jit(jax.vmap(jax.value_and_grad(loss(cf))))(points) for cf in (computed, exact)
    )
    assert_allclose(found[0][:2], expected[0][:2], rtol=1e-9)
    assert_allclose(found[1][:2], expected[1][:2], rtol=1e-8)
    assert np.isnan(found[0][2])


def test_moments_and_cumulant_have_derivatives(x64):
    def computed(shape):
        law = Law(flat_grid(2.0), jc.Gamma(shape, 2.0))
        return jnp.stack([law.mean, law.variance, law.cumulant(1.0)])

    _, slopes = jax.jit(lambda x: jax.jvp(computed, (x,), (1.0,)))(3.0)
    assert_allclose(slopes, [1.0, 0.5, 2 * np.log(2)], rtol=1e-9)


def test_refusals(x64):
    grid, measure = power_grid(0.6), jc.Stable(1.5)
    with pytest.raises(ValueError, match="does not exist"):
        Law(power_grid(0.7), measure)
    with pytest.raises(ValueError, match="finite variance"):
        Law(grid, measure, constant(grid, 0.1), small_jumps="gaussian")
    with pytest.raises(ValueError, match="leaves a drift"):
        Law(power_grid(1.2), jc.Stable(0.5, beta=1), constant(power_grid(1.2), 0.1))
    with pytest.raises(TypeError, match="Law needs a Grid"):
        Law(jc.VolterraGrid(jc.PowerKernel(0.3), [0.5, 1.0]), measure)
    with pytest.raises(ValueError, match="t must be in"):
        Law(grid, measure, t=1.5)
    with pytest.raises(ValueError, match="small_jumps must be"):
        Law(grid, measure, small_jumps="normal")
    law = Law(grid, measure)
    with pytest.raises(ValueError, match="p must be in"):
        law.absolute_moment(-1)
    for method in Law.cdf, Law.pdf, Law.absolute_moment:
        with pytest.raises(TypeError, match="cannot run under jit"):
            eqx.filter_jit(method)(law, 0.5)
