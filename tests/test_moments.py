"""`small_jumps="moments"`: its law without sampling, and then the samplers against that law."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from montecarlo import assert_estimate
from scipy import special

import jaxcut as jc

SKEWED, U = jc.Stable.from_scale(1.7, beta=1.0), np.array([0.4, 1.0, 2.0])
GRID, FLAT = jc.Grid(jc.PowerKernel(0.2)), jc.Grid(jc.PowerKernel(0))
TEMPERED, RISING = jc.CGMY(0.5, 2, 4, 1.2), jc.Gamma(3, 2)


def tempered_cumulant(order, power):
    """Of ∫ t^-0.2 dZ, for `TEMPERED`."""
    sides = 4.0 ** (1.2 - order) + (-1) ** order * 2.0 ** (1.2 - order)
    return 0.5 * special.gamma(order - 1.2) * sides / (1 - order * power)


@pytest.mark.quick
def test_four_moments_match_however_coarse_the_cutoff():
    law = jc.Law(GRID, TEMPERED, lambda t: t**0.2, small_jumps="moments")
    mean, variance, third, fourth = (
        jc.Law(GRID, TEMPERED).mean,
        *(tempered_cumulant(k, 0.2) for k in (2, 3, 4)),
    )
    np.testing.assert_allclose([law.mean, law.variance], [mean, variance], rtol=1e-8)
    raw = fourth + 4 * third * mean + 3 * variance**2 + 6 * variance * mean**2 + mean**4
    assert law.absolute_moment(4) == pytest.approx(raw, rel=1e-7)


def test_the_cumulant_lacks_only_the_fifth_order():
    u, exact = np.array([0.2, 0.4]), TEMPERED.law()
    law = jc.Law(FLAT, TEMPERED, jc.ConstantCutoff(0.5), small_jumps="moments")
    for gaps in (
        law.cumulant(u) - exact.cumulant(u),
        law.characteristic_function(u) - exact.characteristic_function(u),
    ):
        assert np.log2(abs(gaps[1] / gaps[0])) == pytest.approx(5, abs=0.2)


def test_a_skewed_driver_needs_far_fewer_jumps():
    x = np.linspace(-3, 6, 37)

    def error(method, budget):
        cutoff = jc.fixed_cutoff(FLAT, SKEWED, budget=budget, cap=np.inf)
        return np.abs(
            jc.Law(FLAT, SKEWED, cutoff, small_jumps=method).cdf(x) - SKEWED.law().cdf(x)
        ).max()

    # Each jump of the cutoff's own brings 7.2 stand-ins.
    assert error("moments", 0.4) < 1e-4 < error("gaussian", 80)


def test_an_increasing_process_keeps_its_variance_and_never_falls(x64):
    cutoff, times = jc.ConstantCutoff(1.0), np.linspace(0.1, 1, 10)
    process = jc.LevyIntegral(FLAT, RISING, cutoff, times=times)
    paths = np.asarray(jc.simulate(0, process, 200_000))
    assert process.small_jumps == "moments" and np.diff(paths, prepend=0).min() >= 0
    assert_estimate(
        jc.estimate(0, process, lambda x: (x[-1] - 1.5) ** jnp.array([2, 3]), 400_000), [0.75, 0.75]
    )
    traced = jax.jit(lambda measure: jc.Law(FLAT, measure, cutoff).variance)
    np.testing.assert_allclose([jc.Law(FLAT, RISING, cutoff).variance, traced(RISING)], 0.75)


def samplers(measure, cutoff, dtype):
    options = {"small_jumps": "moments", "dtype": dtype}
    noise = jc.LevyIntegral(GRID, measure, cutoff, **options)
    return {
        "X_T": lambda: noise,
        "path": lambda: jc.LevyIntegral(GRID, measure, cutoff, times=[0.3, 1], **options).map(
            lambda x: x[1]
        ),
        "SDE": lambda: jc.SDE(noise, 0.0, max_step=1),
        "coupled": lambda: jc.Coupled(
            jc.LevyIntegral(GRID, measure, jc.ConstantCutoff(0.3), dtype=dtype), noise
        ).map(lambda x: x[1]),
        "Volterra": lambda: jc.Volterra(
            jc.VolterraGrid(GRID.kernel, [1.0]), measure, lambda s: cutoff(1 - s), **options
        ).map(lambda y: y[0]),
    }


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", ["X_T", "path", "SDE", "coupled", "Volterra"])
def test_samplers_follow_the_law(name, dtype):
    measure = TEMPERED if dtype == np.float64 else SKEWED

    def cutoff(t):
        return 4 * t**0.2

    law = jc.Law(GRID, measure, cutoff, small_jumps="moments").characteristic_function(U)
    found = jc.estimate(
        0, samplers(measure, cutoff, dtype)[name](), lambda x: jnp.exp(1j * U * x), 400_000
    )
    assert_estimate(found, law, scale=1)
    gaussian = jc.Law(GRID, measure, cutoff, small_jumps="gaussian").characteristic_function(U)
    assert np.max(np.abs(gaussian - law) / found.standard_error) > 9


@pytest.mark.parametrize("ordered", [False, True])
def test_gradients_of_the_variance_and_the_skew(ordered):
    def parts(p):
        return jc.Grid(jc.PowerKernel(p[0])), jc.CGMY(p[1], p[2], 4, 1.2)

    def model(p):
        noise = jc.LevyIntegral(*parts(p), jc.PowerCutoff(0.7, 0.1), small_jumps="moments")
        return jc.SDE(noise, 0.0, max_step=1) if ordered else noise, lambda x: x ** jnp.arange(1, 4)

    def exact(p):
        law = jc.Law(*parts(p))
        third = p[1] * special.gamma(1.8) * (4**-1.8 - p[2] ** -1.8) / (1 - 3 * p[0])
        return np.array(
            [
                law.mean,
                law.variance + law.mean**2,
                third + 3 * law.mean * law.variance + law.mean**3,
            ]
        )

    point = np.array([0.1, 0.5, 2.0])
    expected = np.transpose(
        [(exact(point + h) - exact(point - h)) / 2e-4 for h in 1e-4 * np.eye(3)]
    )
    assert_estimate(jc.sensitivities(0, model, point, 400_000).gradient, expected)


@pytest.mark.parametrize(
    ("measure", "step"),
    [(SKEWED, 0.01), (jc.TemperedStableSubordinator(0.5, C=1, rate=1), 0.1)],
    ids=["skewed", "rising"],
)
def test_an_automatic_cutoff_takes_the_moments_and_keeps_its_promise(measure, step):
    process = jc.LevyIntegral(FLAT, measure, times=np.arange(1, round(1 / step) + 1) * step)
    assert process.small_jumps == "moments"
    levels = np.linspace(0.01, 0.99, 50)
    law = jc.Law(FLAT, measure, process.cutoff, t=step, small_jumps="moments")
    assert np.abs(law.cdf(measure.law(step).quantile(levels)) - levels).max() < 2e-4


def test_a_tolerance_bounds_the_bias_of_a_volterra_process():
    kernel, measure = jc.GammaKernel(-0.2, 1), jc.Stable.from_scale(1.5, beta=1.0)
    rough = jc.Volterra(
        jc.VolterraGrid(kernel, [0.5, 1.0]), measure, jc.ConstantCutoff(1.0), small_jumps="drop"
    )
    found = jc.estimate(0, rough, lambda y: jnp.sin(y[1]), tolerance=0.002)
    exact = jc.Law(jc.Grid(kernel), measure).characteristic_function(1.0).imag
    assert found.bias is not None and abs(found.mean - exact) < 0.006
