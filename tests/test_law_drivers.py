"""Laws of sums, multiples, Brownian motion and compound Poisson processes."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxcut as jc
from jaxcut import Law

pytestmark = pytest.mark.quick

LEVY, ROUGH = jc.Grid(jc.PowerKernel(0.0)), jc.Grid(jc.PowerKernel(0.3))


def test_brownian_motion_under_a_singular_kernel():
    law, exact = Law(ROUGH, jc.Brownian(2, 0.7)), stats.norm(1, 2 / 0.4**0.5)
    x = np.array([-9, 0, 1, 5.0])
    assert_allclose(law.cdf(x), exact.cdf(x), atol=1e-11)
    assert_allclose(law.pdf(x), exact.pdf(x), atol=1e-11)
    assert_allclose([law.mean, law.variance, law.cumulant(2)], [1, 10, 22], rtol=1e-11)
    assert_allclose(law.absolute_moment([1, 4]), [exact.expect(abs), exact.moment(4)], rtol=1e-8)
    with pytest.raises(ValueError, match="not square-integrable"):
        Law(jc.Grid(jc.PowerKernel(0.5)), jc.Brownian() + jc.Gamma(1, 1))
    assert Law(ROUGH, jc.Brownian(0, 0.7)).cdf([0.999, 1]).tolist() == [0, 1]


@pytest.mark.parametrize("grid", [LEVY, ROUGH])
def test_a_sum_has_the_product_of_the_characteristic_functions(grid):
    terms = [1e-6 * jc.Stable(1.2, beta=0.5), -1e5 * jc.Gamma(0.01, 1), jc.Kou(1e-3, 2, 0.3, 9, 4)]
    u = np.geomspace(1e-7, 1e4, 12)
    factors = [
        Law(grid, jc.Stable(1.2, beta=0.5)).characteristic_function(1e-6 * u),
        Law(grid, jc.Gamma(0.01, 1)).characteristic_function(-1e5 * u),
        Law(grid, terms[2]).characteristic_function(u),
    ]
    assert_allclose(Law(grid, sum(terms)).characteristic_function(u), np.prod(factors, 0), 1e-9)


def test_cdf_of_a_sum_with_very_different_scales():
    law, x = Law(LEVY, jc.Brownian(1e-8) + 1e4 * jc.Gamma(0.1, 1)), np.array([-1e-8, 2e-8, 1e4])
    # Next to 0 the Gamma cdf is a power, whose mean over a normal law is known.
    near = np.exp(-((x[:2] / 1e-8) ** 2) / 4) * special.pbdv(-1.1, -x[:2] / 1e-8)[0]
    exact = [*(1e-12**0.1 * near / np.sqrt(2 * np.pi)), special.gammainc(0.1, 1)]
    assert_allclose(law.cdf(x), exact, atol=1e-9)


@pytest.mark.parametrize("small_jumps", ["drop", "gaussian"])
def test_a_cutoff_spares_the_other_parts(small_jumps):
    jumps, others = jc.CGMY(1, 5, 8, 0.5), jc.Merton(0.1, 3, 0.01, 0.02) + jc.Brownian(0, 0.4)
    cutoff, u = jc.ConstantCutoff(0.1), np.array([0.5, 9, 40])
    grid = jc.Grid(jc.GammaKernel(0.0, 1.0))
    whole, cut = (Law(grid, m, cutoff, small_jumps=small_jumps) for m in (jumps + others, jumps))
    spared = Law(grid, others)
    product = cut.characteristic_function(u) * spared.characteristic_function(u)
    assert_allclose(whole.characteristic_function(u), product, atol=1e-10)
    assert_allclose(whole.cumulant(2), cut.cumulant(2) + spared.cumulant(2), rtol=1e-10)
    assert_allclose(whole.mean, cut.mean + 0.43 * -np.expm1(-1), rtol=1e-10)
    assert_allclose(whole.variance, cut.variance + 0.0115 * -np.expm1(-2) / 2, rtol=1e-10)


@pytest.mark.parametrize("rate", [1e-4, 3, 1e6])
def test_poisson_process(rate):
    law, exact = Law(LEVY, 0.1 * jc.CompoundPoisson(rate, 1)), stats.poisson(rate)
    counts = np.append(exact.ppf([0.01, 0.5, 0.99]), [-1, 0, 3])
    for shift in 0, 0.5, -1e-5:
        assert_allclose(law.cdf((counts + shift) / 10), exact.cdf(counts + shift), atol=1e-9)
    assert_allclose(law.absolute_moment(1), rate / 10, rtol=1e-9)
    with pytest.raises(ValueError, match="no density"):
        law.pdf(0.0)


def test_atoms_with_a_drift_a_step_kernel_or_a_continuous_part():
    counts, k = np.arange(-6, 7), np.arange(40)[:, None]
    skellam = stats.skellam(1, 2).cdf(counts)
    law = Law(LEVY, jc.CompoundPoisson(3, [1, -1, -1]) + jc.Brownian(0, 0.3))
    assert_allclose(law.cdf(counts + 0.3), skellam, atol=1e-12)
    step = jc.CustomKernel(lambda t: jnp.where(t < 1, 1.0, -1.0), breakpoints=[1])
    assert_allclose(
        Law(jc.Grid(step, 3), jc.CompoundPoisson(1, 1)).cdf(counts), skellam, atol=1e-12
    )
    x = np.array([0.5, 1, 1 + 1e-7, 2.3])
    for other, exact in [
        (jc.Gamma(0.05, 1), stats.gamma(0.05)),
        (jc.Brownian(1e-7), stats.norm(0, 1e-7)),
        (jc.Brownian(0.2), stats.norm(0, 0.2)),
    ]:
        mixture = (stats.poisson(2).pmf(k) * exact.cdf(x - k)).sum(axis=0)
        assert_allclose(Law(LEVY, jc.CompoundPoisson(2, 1) + other).cdf(x), mixture, atol=1e-9)


@pytest.mark.parametrize("sigma", [0, 0.2])
@pytest.mark.parametrize(
    ("rate", "mean", "sd"), [(800, -0.002, 0.01), (3, -0.1, 0.001), (800, 0.05, 0.001)]
)
def test_merton(sigma, rate, mean, sd):
    law, k = Law(LEVY, jc.Merton(sigma, rate, mean, sd)), np.arange(1200)[:, None]
    x = rate * mean + np.array([-2.003, -0.4, 0, 0.0005, 0.1, 0.301])
    normals = stats.norm(k * mean, np.sqrt(sigma**2 + k * sd**2) + 1e-300)
    assert_allclose(law.cdf(x), (stats.poisson(rate).pmf(k) * normals.cdf(x)).sum(0), atol=1e-8)


def test_exponential_jumps_have_an_atom_at_zero():
    law, x = Law(LEVY, jc.Kou(0, 2, 1, 5, 1)), np.array([-1e-9, 0, 1e-9, 0.3, 2])
    k = np.arange(1, 40)[:, None]
    exact = np.exp(-2) * (x >= 0) + (stats.poisson(2).pmf(k) * stats.gamma(k).cdf(5 * x)).sum(0)
    assert_allclose(law.cdf(x), exact, atol=1e-9)


@pytest.mark.filterwarnings("ignore:the cdf at .* may be off by .e-0[56]")
def test_shot_noise():
    """A jump adds e^-t, so two add at least 2 / e and one has a known law."""
    law, x = (
        Law(jc.Grid(jc.GammaKernel(0.0, 1.0)), jc.CompoundPoisson(3, 1)),
        np.array([0, 0.3, 0.7]),
    )
    exact = np.exp(-3) * (1 + 3 * np.array([0, 0, 1 + np.log(0.7)]))
    assert_allclose(law.cdf(x), exact, atol=2e-5)


def test_weak_error_with_other_parts():
    jumps, cutoff = jc.Stable(1.5), jc.ConstantCutoff(0.05)
    measure = jumps + jc.Brownian(0.7) + jc.CompoundPoisson(2, [-1, 1])
    gap = Law(LEVY, measure).absolute_moment(1) - Law(
        LEVY, measure, cutoff, small_jumps="drop"
    ).absolute_moment(1)
    assert_allclose(jc.weak_error(LEVY, measure, cutoff, 1.0), gap, rtol=1e-6)
    assert jc.weak_error(ROUGH, jc.Merton(0.2, 3, 0, 0.1), cutoff, 1.0) == 0
    with pytest.raises(ValueError, match="no drift"):
        jc.weak_error(LEVY, jumps + jc.Brownian(1, 0.1), cutoff, 1.0)
