"""The weak error and its bounds."""

import numpy as np
import pytest
from catalogue import build, each_case, grid_of
from numpy.testing import assert_allclose
from scipy.special import gamma

import jaxcut as jc
from jaxcut.laws import Law, weak_error, weak_error_bound

GRID = jc.Grid(jc.PowerKernel(0.3))


@each_case("weak")
@pytest.mark.parametrize("kind", ["optimal", "fixed"])
def test_reference(case, kind):
    grid, measure, p, entry = grid_of(case), build(case["measure"]), case["p"], case[kind]
    # An infinite c makes the cap a constant cutoff, and saves a compilation.
    cutoff = jc.KernelCutoff(grid, entry.get("log_c", np.inf), np.exp(entry.get("log_cutoff", 0)))
    error = weak_error(grid, measure, cutoff, p)
    sharp, paper = (weak_error_bound(entry["variance"], p, sharp=flag) for flag in (True, False))
    assert_allclose(error, entry["weak_error"], rtol=1e-7)
    assert_allclose(sharp, entry["gaussian_bound"], rtol=1e-12)
    assert_allclose(paper, entry["paper_bound"], rtol=1e-12)
    assert (error < sharp).all() and (sharp < paper).all()
    assert (weak_error(grid, measure, cutoff, p, small_jumps="gaussian") < error).all()


@pytest.mark.parametrize("small_jumps", ["drop", "gaussian"])
def test_it_is_the_difference_of_moments(small_jumps):
    measure, cutoff, p = jc.Stable(1.5), jc.KernelCutoff(GRID, -1.5), [0.2, 1.0, 1.45]
    approximation = Law(GRID, measure, cutoff, small_jumps=small_jumps)
    gap = Law(GRID, measure).absolute_moment(p) - approximation.absolute_moment(p)
    assert_allclose(weak_error(GRID, measure, cutoff, p, small_jumps=small_jumps), abs(gap), 1e-6)


def test_tiny_errors_keep_their_digits():
    """To first order only the second, or the fourth, moment of the dropped effects matters."""
    c, p, mass = 1e-30, 1.0, 1 / 0.55
    spread, cutoff = mass * np.sqrt(8 * np.pi), jc.KernelCutoff(GRID, np.log(c))
    for small_jumps, k in ("drop", 2), ("gaussian", 4):
        moment = 3 * mass * c ** (k - 1.5) / (k - 1.5)
        integral = gamma((k - p) / 1.5) / 1.5 * spread ** ((p - k) / 1.5)
        found = weak_error(GRID, jc.Stable(1.5), cutoff, p, small_jumps=small_jumps)
        assert_allclose(found, 2 / np.pi * moment / gamma(k + 1) * integral, rtol=1e-8)


def test_the_sharp_bound_is_reached_by_a_nearly_normal_law_with_every_jump_dropped():
    grid, measure = jc.Grid(jc.PowerKernel(0.0)), jc.TruncatedStable(1.5, M=1e4)
    error = weak_error(grid, measure, jc.KernelCutoff(grid, 0.0), [0.5, 1.5])
    ratio = error / weak_error_bound(6e4, [0.5, 1.5], sharp=True)
    assert ((ratio > 1 - 1e-6) & (ratio < 1)).all()


def test_nothing_dropped_is_no_error():
    assert weak_error(GRID, jc.Stable(1.5), jc.KernelCutoff(GRID, -1e5), 1.0) == 0


def test_refusals():
    cutoff = jc.KernelCutoff(GRID, -2.0)
    for measure in jc.Stable(1.5, beta=1e-6), jc.CGMY(1, 4, 4.001, 0.5):
        with pytest.raises(ValueError, match="symmetric"):
            weak_error(GRID, measure, cutoff, 1.0)
    with pytest.raises(ValueError, match="infinite for p = 1.5"):
        weak_error(GRID, jc.Stable(1.5), cutoff, 1.5)
    with pytest.raises(ValueError, match=r"p must be in \(0, 2\)"):
        weak_error(GRID, jc.Stable(1.5), cutoff, 2.0)
    with pytest.raises(ValueError, match="variance must be in"):
        weak_error_bound(-1.0, 1.0)
