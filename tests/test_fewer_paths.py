"""Controls, Sobol points and tail risk."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from montecarlo import assert_estimate, assert_mean
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

import jaxcut as jc
from jaxcut.montecarlo.sobol import _reversed, direction_tables

DATES, MEASURE = np.arange(1, 27) / 26, jc.CGMY(1, 5, 8, 0.5).risk_neutral()


def asian(z):
    return jnp.maximum(100 * jnp.exp(z).mean() - 100, 0)


def geometric(z):
    return jnp.maximum(100 * jnp.exp(z.mean()) - 100, 0)


def geometric_price():
    def integrand(u):
        w = 2 + 1j * u
        return (np.exp(np.mean(MEASURE.cumulant(w * DATES))) / w / (w - 1)).real

    return 100 * integrate.quad(integrand, 0, 400, limit=200, epsabs=1e-12)[0] / np.pi


@pytest.mark.quick
def test_the_points_are_scipys():
    tables, numbers = direction_tables(40), np.arange(2**15)
    gray = numbers ^ numbers >> 1
    bits = np.bitwise_xor.reduce([tables[k, gray >> 7 * k & 127] for k in range(4)])
    assert_array_equal(_reversed(bits) / 2**32, stats.qmc.Sobol(40, scramble=False).random(2**15))


def test_an_asian_option():
    process, exact = jc.LevyProcess(MEASURE, DATES), geometric_price()
    assert_estimate(jc.estimate(0, process, geometric, 2**20, points="sobol"), exact)
    plain = jc.estimate(0, process, asian, 2**20)
    helped = jc.estimate(0, process, asian, 2**20, control=(geometric, exact))
    both = jc.estimate(0, process, asian, 2**20, control=(geometric, exact), points="sobol")
    assert_estimate(plain, both.mean)
    assert_estimate(helped, both.mean)
    assert plain.standard_error > 10 * helped.standard_error > 15 * both.standard_error
    for points in ("random", "sobol"):
        found = jc.estimate(
            1, process, asian, tolerance=2e-3, control=(geometric, exact), points=points
        )
        assert found.standard_error < 2e-3 and abs(found.mean - both.mean) < 8e-3


@pytest.mark.parametrize("points", ["random", "sobol"])
def test_standard_errors_are_true(points):
    measure = jc.NIG(15, -5, 0.5) + jc.Brownian(0.1)
    pair = jc.Independent([jc.LevyProcess(measure, [0.2, 1.0]), jc.LevyProcess(jc.Brownian(), 1.0)])
    process, control = pair.map(lambda x: x[0][1] + 0.1 * x[1]), (lambda x: x, measure.law().mean)
    runs = [
        jc.estimate(key, process, jnp.exp, 4096, control=control, points=points)
        for key in range(100)
    ]
    scores = np.array(
        [(run.mean - np.exp(measure.cumulant(1) + 0.005)) / run.standard_error for run in runs]
    )
    assert_mean(scores, 0, scale=3)
    assert 0.75 < scores.std() < 1.35


@pytest.mark.quick
def test_scrambles_that_agree_but_for_rounding_still_have_an_error():
    brownian, level = jc.LevyProcess(jc.Brownian(), 1.0), stats.norm.isf(0.1015)
    for key in range(4):
        found = jc.estimate(key, brownian, lambda z: z > level, tolerance=1e-5, points="sobol")
        assert abs(found.mean - 0.1015) < 4 * found.standard_error


def test_refusals():
    noise = jc.LevyProcess(jc.Brownian(), 1.0)
    with pytest.raises(TypeError, match="fixed number of draws"):
        jc.estimate(0, jc.LevyProcess(jc.Merton(1, 1, 0, 1), 1.0), jnp.sin, 1024, points="sobol")
    with pytest.raises(ValueError, match="given as 1, but"):
        jc.estimate(0, noise, jnp.sin, 1024, control=(lambda z: z, 1.0))
    with pytest.raises(ValueError, match="its mean has 1"):
        jc.estimate(0, noise, jnp.sin, 1024, control=(lambda z: [z, z**2], 0.0))
    with pytest.raises(ValueError, match="at least 2,000 paths"):
        jc.tail_risk(0, noise, jnp.sin, 0.99, 1000)


@pytest.mark.parametrize("p", [0.01, 0.995])
def test_tail_risk_and_its_errors(p):
    noise, z = jc.LevyProcess(jc.Brownian(), 1.0), stats.norm.ppf(p)
    exact = np.array([z, np.sign(z) * stats.norm.pdf(z) / min(p, 1 - p)])
    runs = [jc.tail_risk(key, noise, lambda z: z, p, 100_000) for key in range(100)]
    scores = np.array(
        [[(e.mean - x) / e.standard_error for e, x in zip(run, exact, strict=True)] for run in runs]
    )
    assert_mean(scores, 0, scale=3)
    assert_allclose(scores.std(axis=0), 1, atol=0.25)


def test_tail_risk_with_atoms_and_power_tails():
    counts = jc.tail_risk(
        0, jc.LevyProcess(jc.CompoundPoisson(3, 1), 1.0), lambda z: [z, -z], 0.9, 10**5
    )
    assert counts.quantile.mean.tolist() == [5, -1]
    beyond = stats.poisson(3).expect(lambda n: np.maximum(n - 5, 0))
    assert abs(counts.shortfall.mean[0] - 5 - beyond / 0.1) < 4 * counts.shortfall.standard_error[0]
    skewed = jc.LevyProcess(jc.Stable.from_scale(1.5, beta=1), 1.0)
    assert jc.tail_risk(0, skewed, lambda z: z, 0.99, 10**5).shortfall.standard_error == np.inf
    assert jc.tail_risk(0, skewed, lambda z: z, 0.01, 10**5).shortfall.standard_error < 0.05


@pytest.mark.parametrize("measure", [MEASURE, jc.VarianceGamma(0.2, 0.3, -0.1)])
def test_sobol_levels_become_the_quantiles_of_each_step(x64, measure):
    """Variance gamma has hundreds of pieces next to its pole, where the guide is of least help."""
    steps, tails = [0.02, 0.25], np.geomspace(2.0**-33, 0.5, 200)
    levels = np.concatenate([tails, 1 - tails, np.linspace(0.3, 0.7, 400)])
    path = jc.LevyProcess(measure, np.cumsum(steps))._from_uniforms().path
    increments = np.diff(jax.vmap(path)(np.column_stack([levels, levels])), prepend=0)
    for step, found, rounding in zip(steps, increments.T, [1e-80, 1e-14], strict=True):
        law, near = measure.law(step), 1e-7 * np.abs(found) + rounding
        slack = 1e-6 * np.minimum(levels, 1 - levels) + 1e-12
        assert np.all(law.cdf(found - near) <= levels + slack)
        assert np.all(law.cdf(found + near) >= levels - slack)
