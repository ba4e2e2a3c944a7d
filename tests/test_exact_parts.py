"""Brownian and compound Poisson parts in LevyIntegral and LevyProcess."""

import numpy as np
import pytest
from catalogue import cases
from montecarlo import assert_cdf, assert_characteristic_function, assert_mean
from scipy import integrate, stats

import jaxcut as jc

TIMES = np.array([0, 0.01, 0.3, 1])
EUROPEAN = [case for case in cases("beyond")["european"] if "Hyper" not in case["model"]["name"]]


def test_a_brownian_part_is_exact_under_a_singular_kernel():
    process = jc.LevyIntegral(jc.Grid(jc.PowerKernel(0.49)), jc.Brownian(2, drift=3), times=TIMES)
    assert process.cutoff is None
    assert not process.residual_variance.any()
    steps = np.diff(jc.simulate(0, process, 200_000))
    standard = (steps - 3 * np.diff(TIMES**0.51) / 0.51) / np.sqrt(4 * np.diff(TIMES**0.02) / 0.02)
    x = np.array([-2, -0.5, 1, 2.5])
    for column in [*standard.T, standard.sum(axis=1) / np.sqrt(3)]:
        assert_cdf(column, x, stats.norm.cdf(x))
    with pytest.raises(ValueError, match="square-integrable"):
        jc.LevyIntegral(jc.Grid(jc.PowerKernel(0.5)), jc.Brownian())


def test_a_poisson_process_takes_whole_values():
    process = jc.LevyProcess(jc.CompoundPoisson(3, 1.0), TIMES)
    paths = jc.simulate(0, process, 200_000)
    np.testing.assert_array_equal(paths, paths.round())
    for step, length in zip(np.diff(paths).T, np.diff(TIMES), strict=True):
        assert_cdf(step, [0, 1], stats.poisson(3 * length).cdf([0, 1]))


def test_parts_are_independent_under_a_kernel_that_is_not_integrable():
    grid = jc.Grid(jc.PowerKernel(1.2))
    measure = jc.CompoundPoisson(1.5, 0.3) - jc.CompoundPoisson(1.5, 0.3)
    steps = np.diff(jc.simulate(0, jc.LevyIntegral(grid, measure, times=TIMES), 200_000))
    for u in (0.5, 2.0):
        exponent = integrate.quad(lambda t, u=u: np.cos(0.3 * u * t**-1.2) - 1, 0.01, 1, limit=500)
        assert_characteristic_function(steps[:, 1:].sum(axis=1), u, np.exp(3 * exponent[0]))


def test_jumps_lists_every_part_with_exact_atoms():
    grid = jc.Grid(jc.GammaKernel(-0.3, 1.5))
    measure = jc.Stable(1.0) + jc.CompoundPoisson(40, [0.001, -0.1])
    process = jc.LevyIntegral(
        grid, measure, jc.ConstantCutoff(0.2), times=TIMES, small_jumps="drop"
    )
    times, sizes = process.jumps(5)
    assert set(sizes[np.abs(sizes) < 0.2]) == {0.001, -0.1}
    assert (np.abs(sizes) > 0.2).any()
    assert (np.diff(times) > 0).all()
    rebuilt = (times <= TIMES[:, None]) @ (times**-0.3 * np.exp(-1.5 * times) * sizes)
    np.testing.assert_allclose(process.sample(5), rebuilt, rtol=1e-8)


def test_small_jumps_without_end_get_a_cutoff():
    grid = jc.Grid(jc.PowerKernel(0))
    assert jc.LevyIntegral(grid, jc.Brownian() + jc.Gamma(1, 1)).cutoff is not None
    assert jc.LevyIntegral(grid, jc.Merton(1, 1, 0, 1)).cutoff is None


@pytest.mark.parametrize("case", EUROPEAN, ids=lambda case: case["model"]["name"])
def test_european_prices(case):
    family = getattr(jc, case["model"]["name"].removeprefix("Generalised"))
    measure, horizon = family(**case["model"]["params"]), case["T"]
    forward = case["S0"] * np.exp((case["r"] - case["q"] - measure.cumulant(1)) * horizon)
    process = jc.LevyProcess(measure, horizon)
    gains = forward * np.exp(jc.simulate(0, process, 1_000_000))[:, None] - case["strikes"]
    for sign, name in ((1, "call"), (-1, "put")):
        assert_mean(np.exp(-case["r"] * horizon) * np.maximum(sign * gains, 0), case[name])


@pytest.mark.parametrize(("rate", "mean", "sd"), [(800, -0.001, 0.01), (0.4, -0.12, 0.001)])
def test_merton_with_many_or_narrow_jumps(rate, mean, sd):
    sample = jc.simulate(0, jc.LevyProcess(jc.Merton(0.002, rate, mean, sd), 1.0), 20_000)
    counts, x = np.arange(1200)[:, None], np.quantile(sample[:1000], [0.05, 0.2, 0.5, 0.9])
    given = stats.norm(counts * mean, np.sqrt(0.002**2 + counts * sd**2)).cdf(x)
    assert_cdf(sample[1000:], x, (stats.poisson(rate).pmf(counts) * given).sum(axis=0))
