"""The four solvers with sums, multiples, compound Poisson parts and drivers with nothing to cut."""

import functools

import numpy as np
import pytest

import jaxcut as jc

GRID, STABLE = jc.Grid(jc.PowerKernel(0.3), horizon=2.0), jc.Stable(1.5)
MERTON = jc.Merton(0.2, 400, 0.0, 0.01)
each_solver = pytest.mark.parametrize(
    "solve",
    [
        jc.optimize_cutoff,
        jc.closed_form_cutoff,
        jc.fixed_cutoff,
        functools.partial(jc.dynamic_cutoff, epsilon=0.2),
    ],
    ids=["search", "closed form", "fixed", "dynamic"],
)


@each_solver
def test_a_sum_of_multiples_is_the_stable_measure_of_their_total_mass(solve):
    """Merton's 800 jumps add to the cost alone, though most of them are below the cutoff."""
    measure = STABLE - 4 * STABLE + MERTON
    for extra in (40, 1000):
        found = solve(GRID, measure, budget=800 + extra)
        plain = solve(GRID, jc.Stable(1.5, M=1 + 4**1.5), budget=extra)
        assert found.converged
        assert (found.cost, found.variance) == pytest.approx((800 + extra, plain.variance), 1e-9)
        assert jc.log_distance(GRID, found.cutoff, plain.cutoff) < 1e-8
    assert solve(GRID, measure).cost == pytest.approx(800 + 36 + 1000)
    with pytest.raises(ValueError, match="between 836 and inf.*800 compound Poisson jumps"):
        solve(GRID, measure, budget=700)


@each_solver
def test_a_driver_with_nothing_to_cut_needs_no_budget(solve):
    for goal in ({}, {"budget": 800}, {"budget": 1e4, "cap": np.inf}):
        found = solve(GRID, MERTON, **goal)
        assert found.converged
        assert (found.cost, found.variance) == (pytest.approx(800, rel=1e-12), 0)
    assert solve(GRID, jc.Brownian(), target_variance=1e-9).to_dict()["cost"] == 0
    with pytest.raises(ValueError, match="between 800 and inf"):
        solve(GRID, MERTON, budget=799)
    with pytest.raises(ValueError, match="not square-integrable"):
        solve(jc.Grid(jc.PowerKernel(0.5)), MERTON)


def test_the_cap_is_the_largest_jump_that_can_be_cut():
    measure = 0.5 * jc.TruncatedStable(1.5) + jc.CompoundPoisson(2e4, 7.0)
    assert jc.closed_form_cutoff(GRID, measure, budget=4e4 + 1e-3, cap=np.inf).cutoff(2.0) == 0.5
    # The default cap is not to blame for this cost, so there is no warning.
    assert jc.closed_form_cutoff(GRID, measure).cost == pytest.approx(41_000)


def test_a_bound_at_every_time():
    grid, bounds = jc.VolterraGrid(GRID.kernel, [0.5, 1.0], size=128), [1.0, 1.2]
    plain, more, exact = (
        jc.optimize_cutoff(grid, measure, target_variance=bounds)
        for measure in (STABLE, STABLE + MERTON, MERTON)
    )
    assert (more.cost, exact.cost) == pytest.approx((plain.cost + 400, 400), rel=1e-9)
    assert more.converged and exact.converged and not exact.error.any()
