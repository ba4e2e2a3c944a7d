"""The free-form search: the theorem's independent witness, which knows nothing of its answer."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from .._numerics import validation
from .._numerics.backend import stop_gradient
from .._numerics.compilation import compiled
from .._numerics.internals import is_traced, is_tracing
from .._numerics.interpolation import Interpolant
from .._numerics.logspace import cap_at, reported
from .._numerics.precision import double_precision
from .._numerics.roots import implicit
from .._numerics.types import Values
from ..cutoffs import AbstractCutoff, CutoffLike, GridCutoff, as_cutoff, refuse_invalid
from ..functionals import vouched
from ..grid import AbstractGrid
from ..measures import AbstractMeasure
from .lagrangian import MAX_OUTER_STEPS, Marginals, minimize, true_totals
from .problem import Problem, Range, Request, refuse
from .solution import History, Solution

# The direction is already a Newton step. One object, so that calls share a compilation.
_FULL_STEP = optax.sgd(1.0)
# A grid is too coarse if log r is off by the first between nodes, or its sums by the second.
_COARSE_GAP, _COARSE_DEFECT = 1e-4, 1e-3
# The integrator counts the joins of an interpolant as error, far above their true effect.
_WANTED_ERROR = 5e-8


class _Found(NamedTuple):
    log_r: Array
    cost: Array
    log_variance: Array
    log_c: Array
    residual: Array
    rows: tuple[Array, Array, Array, Array]
    gap: Array
    defect: Array
    steps: Array
    outer_steps: Array
    admitted: Array
    range: Range


def _stationary(
    marginals: Marginals, log_r: Array, multiplier: Array
) -> tuple[Array, tuple[Array, Array]]:
    """The optimality conditions next to a solution, from which its gradients come."""
    log_r = marginals.landing(log_r, multiplier)
    log_totals, _ = true_totals(marginals.problem, log_r)
    return marginals.problem.excess(log_totals), (log_r, log_totals)


def _gap_between_nodes(problem: Problem, log_r: Array, multiplier: Array) -> Array:
    """The violation halfway between nodes, at the times that add to cost or variance."""
    between = problem.geometry.nodes(shift=0.5)
    marginals = Marginals(problem, between)
    values = Interpolant(problem.geometry, log_r, problem.log_cap)(between)
    gap = jnp.abs(values - marginals.landing(values, multiplier))
    # A smooth zero of the kernel next to a breakpoint is lost in rounding, and does not matter.
    matters = marginals.log_weight + values > multiplier / 2 - 30
    return jnp.where(matters, gap, 0.0).max()


@compiled
def _search(
    request: Request,
    init: AbstractCutoff | None,
    optimizer: optax.GradientTransformation,
    tolerance: Array,
    max_steps: Array,
    effort: int,
) -> tuple[_Found, Array]:
    problem = Problem(request, effort)
    nodes = problem.geometry.nodes()
    marginals = Marginals(problem, nodes)
    start = jnp.zeros_like(nodes.log_lag) if init is None else init._log_level()(nodes)
    # A start at 0 is infinitely far from any solution.
    start = cap_at(jnp.where(start < -1e13, -1e3, start), problem.log_cap)
    state = minimize(
        stop_gradient(marginals), optimizer, *stop_gradient((start, tolerance)), max_steps
    )
    row = state.row
    multiplier, (log_r, log_totals) = implicit(
        Partial(_stationary, marginals, row.log_r), state.multiplier, (row.log_r, row.log_totals)
    )
    log_c = jnp.where(problem.range.at_cap, problem.log_c_at_cap(), multiplier / 2)
    rows = jax.tree.map(
        lambda x: x[jnp.minimum(jnp.arange(MAX_OUTER_STEPS + 1), state.outer_steps)], state.rows
    )
    history = (*jnp.exp(rows.log_totals).T, rows.residual, rows.log_r)
    numbers = log_r, jnp.exp(log_totals[0]), reported(log_totals[1]), log_c, row.residual, history
    admitted = problem.admits(log_totals)
    found = _Found(
        *problem.void_unless_admitted(log_totals, numbers),
        _gap_between_nodes(stop_gradient(problem), row.log_r, state.multiplier),
        jnp.where(problem.range.at_cap, 0.0, jnp.abs(state.defect)),
        state.steps,
        state.outer_steps,
        admitted,
        problem.range,
    )
    # An unfinished search is reported as such, not integrated again.
    return found, jnp.where(state.steps < max_steps, state.quadrature_error, 0.0)


@double_precision
def optimize_cutoff(
    grid: AbstractGrid,
    measure: AbstractMeasure,
    *,
    budget: ArrayLike | None = None,
    target_variance: ArrayLike | None = None,
    cap: ArrayLike = 1.0,
    init: CutoffLike | None = None,
    optimizer: optax.GradientTransformation | None = None,
    tolerance: float = 1e-10,
    max_steps: int = 200_000,
) -> Solution:
    """Search for the cutoff of least variance, with one free value per node of the grid.

    An augmented Lagrangian moves each node by its own marginal cost and variance. The returned
    cost and variance are those of the returned function, between the nodes too.

    Args:
        grid, measure, budget, target_variance, cap: as for `closed_form_cutoff`.
        init: the cutoff to start from. The default is the constant min(cap, 1).
        optimizer: an optax transformation, which receives the scaled direction in units of its
            largest entry. The default, `optax.sgd(1.0)`, takes it in full. Reuse one object to
            avoid recompiling.
        tolerance: the largest residual that counts as converged.
        max_steps: the most optimiser steps to take.

    >>> import jaxcut as jc
    >>> optimize_cutoff(jc.Grid(jc.PowerKernel(0.25)), jc.Stable(alpha=1.0), budget=800 / 3)
    Solution(cost=266.667, variance=0.0266667, c=0.01, converged=True)
    """
    request = Request(grid, measure, budget, target_variance, cap)
    start = None if init is None else as_cutoff(grid, init, "init")
    if start is not None and not is_tracing():
        refuse_invalid(grid, start, "init")
    stepper = _FULL_STEP if optimizer is None else optimizer
    validation.instance("optimizer", stepper, optax.GradientTransformation, "like optax.adam(0.1)")
    goal = validation.positive("tolerance", tolerance)
    limit: Values = np.int64(validation.integer("max_steps", max_steps, 1, 10**9))

    found: _Found = vouched(*_search(request, start, stepper, goal, limit, 1), "solution")
    refuse(request, found.range, found.admitted)
    converged = found.admitted & (found.residual <= goal)
    rows = found.rows
    if not is_traced(found):
        _report(found, bool(converged), grid)
        rows = jax.tree.map(lambda x: jax.device_put(np.asarray(x)[: found.outer_steps + 1]), rows)
    cutoff = GridCutoff(grid, found.log_r, request.cap)
    history = History(*rows[:3], eqx.tree_at(lambda c: c.log_values, cutoff, rows[3]))
    return Solution(
        cutoff,
        found.cost,
        found.log_variance,
        found.log_c,
        converged,
        found.residual,
        found.steps,
        history,
    )


def _report(found: _Found, converged: bool, grid: AbstractGrid) -> None:
    gap, defect, log_c = jax.device_get((found.gap, found.defect, found.log_c))
    if not np.isfinite(found.log_r).all():
        raise ValueError("the search diverged: lower the optimizer's learning rate")
    if not converged:
        validation.warn(
            f"the search did not converge: its residual is {found.residual:.1e} after "
            f"{found.steps} steps; try a larger grid, more max_steps or the default optimizer"
        )
    elif gap > _COARSE_GAP * max(1.0, abs(log_c) / 100) or defect > _COARSE_DEFECT:
        validation.warn(
            f"a grid of {grid._geometry().size} nodes is too coarse for this problem: log r is off "
            f"by up to {gap:.1e} between nodes, and sums over them by {defect:.1e}; raise its "
            "size, or list the kernel's steps and zeros as breakpoints"
        )
