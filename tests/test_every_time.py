"""A bound on the variance at every time of a Volterra process."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import cases

import jaxcut as jc

TIMES, STABLE = np.arange(1, 17) / 16, jc.Stable(1.5)
GRID = jc.VolterraGrid(jc.GammaKernel(-0.3, 0), TIMES)


def solve(grid, measure, bounds, **options):
    """The solution, once the process that it gives is seen to be within its bounds."""
    found = jc.optimize_cutoff(grid, measure, target_variance=bounds, **options)
    variances = jc.Volterra(grid, measure, found.cutoff, small_jumps="drop").residual_variance
    assert found.converged
    assert np.all(variances <= np.multiply(bounds, 1 + 1e-8))
    np.testing.assert_allclose(found.error, variances, rtol=1e-7)
    assert found.cost == pytest.approx(jc.cost(grid, measure, found.cutoff), rel=1e-8)
    return found


@pytest.mark.parametrize("case", cases("every_time"))
def test_reference(case):
    assert case["growth"] == 0
    grid = jc.VolterraGrid(jc.GammaKernel(case["beta"], case["rate"]), case["times"])
    bounds = np.full(len(case["times"]), case["worst_variance"])
    found = solve(grid, jc.Stable(case["alpha"]), bounds, cap=np.inf)
    assert found.cost == pytest.approx(case["budget"], rel=1e-8)


@pytest.mark.parametrize(
    ("beta", "measure", "target"),
    [(-0.3, STABLE, 7.0), (-0.65, STABLE, 100.0), (-0.4, jc.CGMY(1, 5, 8, 0.5), 0.02)],
    ids=["capped", "steep", "CGMY"],
)
def test_the_variances_of_the_mean_optimum_cost_what_it_does(beta, measure, target):
    """No cheaper cutoff can meet them, since it would meet their mean."""
    grid = jc.VolterraGrid(jc.GammaKernel(beta, 1), TIMES)
    mean = jc.closed_form_cutoff(grid, measure, target_variance=target, cap=0.9)
    bounds = jc.Volterra(grid, measure, mean.cutoff, small_jumps="drop").residual_variance
    found = solve(grid, measure, bounds, cap=0.9)
    assert found.cost == pytest.approx(mean.cost, rel=1e-6)


def test_one_finite_bound_is_the_integral_up_to_its_time():
    found = solve(GRID, STABLE, np.where(TIMES == 0.5, 1.0, np.inf))
    early = jc.closed_form_cutoff(jc.Grid(jc.PowerKernel(0.3), 0.5), STABLE, target_variance=1)
    assert found.cost == pytest.approx(early.cost + 0.5 * STABLE.tail(1), rel=1e-7)


def test_bounds_that_the_cap_meets():
    found = solve(GRID, STABLE, np.full(16, 15.1))
    assert jc.log_distance(GRID, found.cutoff, jc.ConstantCutoff(1)) == 0


def test_slack_bounds_under_a_kernel_that_is_not_square_integrable():
    grid = jc.VolterraGrid(jc.GammaKernel(-0.6, 2), TIMES)
    found = solve(grid, STABLE, np.resize([5e3, 5.0], 16))
    np.testing.assert_allclose(found.error[1::2], 5, rtol=1e-8)


def test_a_volatility_and_a_time_at_the_start():
    times = np.array([0, 0.2, 1.0])
    grid = jc.VolterraGrid(jc.PowerKernel(0.3), times, volatility=jnp.exp, size=384)
    np.testing.assert_allclose(solve(grid, STABLE, times).error, times, rtol=1e-8)


def test_gradients(x64):
    def solved(p):
        grid = jc.VolterraGrid(jc.PowerKernel(p[0]), [0.1, 0.9, 1.0], size=192)
        found = jc.optimize_cutoff(grid, STABLE, target_variance=p[1:])
        return jnp.log(found.cost) + found.cutoff.log_values[20]

    both, point = jax.jit(jax.value_and_grad(solved)), np.array([0.3, 1.0, 50.0, 2.0])
    differences = [(both(point + h)[0] - both(point - h)[0]) / 2e-4 for h in 1e-4 * np.eye(4)]
    np.testing.assert_allclose(both(point)[1], differences, rtol=1e-5, atol=1e-5)
    assert np.isnan(both(point * [1, 1, -1, 1])[1]).all()


@pytest.mark.parametrize(
    ("grid", "options", "kind", "cause"),
    [
        (jc.Grid(jc.PowerKernel(0.3)), {}, TypeError, "VolterraGrid"),
        (GRID, {"target_variance": np.ones(15)}, ValueError, "each of the grid's 16 times"),
        (GRID, {"target_variance": np.zeros(16)}, ValueError, r"must be in \(0, inf\]"),
        (GRID, {"budget": 9}, ValueError, "not both"),
        (GRID, {"cost": jnp.dot}, TypeError, "no cost="),
        (jc.VolterraGrid(jc.PowerKernel(0.7), TIMES), {}, ValueError, "does not exist"),
    ],
)
def test_refusals(grid, options, kind, cause):
    with pytest.raises(kind, match=cause):
        jc.optimize_cutoff(grid, STABLE, **{"target_variance": np.ones(16)} | options)


def test_too_many_times_are_refused():
    grid = jc.VolterraGrid(GRID.kernel, np.arange(1, 1001))
    with pytest.raises(ValueError, match=r"times \* size <= 33,554,432"):
        jc.optimize_cutoff(grid, STABLE, target_variance=np.ones(1000))
