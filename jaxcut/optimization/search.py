"""`optimize_cutoff`: its arguments, its start, the checks of what it finds, and its gradients."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import numpy as np
import optax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from .._numerics import validation
from .._numerics.backend import (
    blank_result,
    double_precision,
    may_hold,
    numpy_or_jit,
    stop_gradient,
    when_concrete,
    while_loop,
    xp,
)
from .._numerics.internals import is_traced
from .._numerics.logspace import LOG_ZERO, cap_at
from .._numerics.nodal import Interpolant, NodeRule
from .._numerics.printing import progress_bar
from .._numerics.roots import decreasing_root, held_if, implicit
from .._numerics.types import Count, Flag, Scalar, Vector
from ..cutoffs import AbstractCutoff, CutoffLike, as_cutoff, refuse_invalid
from ..functionals import unless_inexact
from ..grid import AbstractGrid, node_rule
from ..measures import AbstractMeasure
from .audit import PROBES, Fault, audit, explain, marginal_shares, way_down
from .every_time import bound_every_time
from .lagrangian import LOWEST_LOG_R, NodalProblem, Result, Totals, minimize, price_of
from .objectives import UserFunctional, with_steps
from .problem import DEFAULT_CAP, Problem, Request, refuse, void_unless, warn_of_defaults
from .solution import Found, Solution

Functional = Callable[[Vector, Vector], Scalar]

# The scaled gradient is a Newton step. One object, so that calls share a compilation.
_FULL_STEP = optax.sgd(1.0)
# A grid is too coarse if log r is off by the first between nodes, or its sums by the second.
_COARSE_GAP, _COARSE_SUMS = 1e-4, 1e-3
# The estimate of the quadrature's error is that of a cruder rule.
_WANTED_ERROR = 5e-8
# How often a search may leave a saddle, and by how much in log r.
_ESCAPES, _ESCAPE_STEP = 3, 0.3


class _Diagnosis(NamedTuple):
    admitted: Flag
    # For each of the user's functionals: its `Fault`, and the doubt of its sum at each node.
    faults: dict[str, Count]
    doubts: dict[str, Vector]
    is_minimum: Flag
    defect: Scalar
    quadrature_error: Scalar


def _ends(functional: UserFunctional, cap: Scalar) -> Vector:
    """The logarithm of a functional at the cap, and at the lowest cutoff."""
    fixed, cap = stop_gradient((functional, cap))
    # As many rows as the audit has, so that the two share a compilation.
    levels = xp.linspace(xp.log(cap), LOWEST_LOG_R, PROBES)[:, None] + 0 * fixed.rule.times
    logs = fixed.probe(levels)[0][:: PROBES - 1]
    # An overflow says nothing of the range, and the audit names a functional that runs backwards.
    unknown = xp.isnan(logs) | (fixed.sign * (logs[0] - logs[1]) <= 0)
    return xp.where(unknown, fixed.sign * np.array([np.inf, -np.inf]), logs)


@numpy_or_jit
def _visible_cap(request: Request) -> Scalar:
    """A cap below which r^4 and the density fit in a float, and past which no jump ever falls."""
    primitives = stop_gradient(request.measure._parts().primitives())
    edge = decreasing_root(lambda y: (primitives.log_tail(y) + 200, None), xp.zeros(())).x
    return xp.minimum(request.cap, xp.exp(xp.minimum(edge - 1e-12, 172.0)))


@numpy_or_jit
def _prepare(
    request: Request, rule: NodeRule, own: dict[str, UserFunctional], pieces: int
) -> tuple[NodalProblem, NodalProblem]:
    bounded = own.get("cost" if request.target is None else "error")
    problem = Problem(request, None if bounded is None else _ends(bounded, request.cap))
    nodal = NodalProblem.of(problem, rule, own, pieces)
    return nodal, nodal.for_steering()


def _start(nodal: NodalProblem, init: AbstractCutoff | None) -> Vector:
    problem, nodes = nodal.problem, nodal.nodes
    start = (
        xp.zeros_like(nodes.log_lag) if init is None else stop_gradient(init)._log_level()(nodes)
    )
    if init is None and not nodal.separable:
        # Far from the constant that meets the constraint, a user's floats may see nothing.
        def excess(level: Scalar) -> tuple[Scalar, None]:
            return nodal.excess(nodal.project(start + level)), None

        start += decreasing_root(excess, xp.zeros(()), 1e-3).x
    # A start at 0 is infinitely far from any solution.
    start = xp.where(start < -1e13, -1e3, start)
    return nodal.project(xp.where(problem.range.at_cap, problem.log_cap, start))


class _Attempt(NamedTuple):
    result: Result
    at_saddle: Flag
    # Of the next attempt, and how many there have been.
    start: Vector
    number: Count


def _past_saddles(
    nodal: NodalProblem, descend: Callable[[Vector], Result], start: Vector, tolerance: Scalar
) -> tuple[Result, Flag]:
    """The search, resumed downhill from each saddle, and whether it has ended on one after all."""
    if nodal.separable:
        return descend(start), xp.array(False)

    def attempt(old: _Attempt) -> _Attempt:
        result = descend(old.start)
        shares = marginal_shares(nodal.own[min(nodal.own)], result.state.log_r)
        move = way_down(nodal, result.state, shares)
        at_saddle = move.any() & (result.trail.last.residual <= tolerance)
        start = nodal.project(result.state.log_r + _ESCAPE_STEP * move)
        return _Attempt(result, at_saddle, start, old.number + 1)

    first = _Attempt(blank_result(descend, start), xp.array(True), start, xp.array(0))
    return while_loop(lambda new: new.at_saddle & (new.number <= _ESCAPES), attempt, first)[:2]


def _newton_steps(
    nodal: NodalProblem, slope: Vector, multiplier: Scalar, log_r: Vector
) -> tuple[Vector, None]:
    prices = price_of(*nodal.objectives()[:2], log_r)
    return log_r - nodal.project(log_r - (prices - multiplier) / slope), None


def _stationary(
    nodal: NodalProblem, log_r: Vector, slope: Vector, multiplier: Scalar
) -> tuple[Scalar, tuple[Vector, Totals]]:
    """The optimality conditions next to a solution, from which its gradients come."""
    steps, problem = Partial(_newton_steps, nodal, slope, multiplier), nodal.problem
    log_r, _ = implicit(steps, log_r, coupled=not nodal.separable)
    totals, _ = nodal.true_totals(log_r)
    return held_if(problem.range.is_settled, multiplier, problem.excess(totals)), (log_r, totals)


@numpy_or_jit
def _search(
    nodal: NodalProblem,
    fixed: NodalProblem,
    init: AbstractCutoff | None,
    optimizer: optax.GradientTransformation,
    tolerance: Scalar,
    max_steps: Count,
) -> tuple[Found, _Diagnosis]:
    """`fixed` is `nodal` for steering."""
    problem, tolerance = nodal.problem, stop_gradient(tolerance)
    with progress_bar(None, "step", shown=False if is_traced(nodal) else None) as bar:

        def report(violation: Scalar) -> None:
            if not bar.disable:
                bar.set_postfix_str(f"residual {violation:.0e}", refresh=False)
                bar.update()

        def descend(log_r: Vector) -> Result:
            return minimize(fixed, optimizer, log_r, tolerance, max_steps, report)

        result, at_saddle = _past_saddles(fixed, descend, _start(fixed, init), tolerance)
    (state, trail, rough), log_cap, own = result, fixed.problem.log_cap, fixed.own
    faults = {name: audit(each, state.log_r, log_cap) for name, each in own.items()}
    doubts = {
        name: fixed.rule.doubts(marginal_shares(each, state.log_r)) for name, each in own.items()
    }
    capped = fixed.landing(state.log_r, state.prices, state.multiplier) >= log_cap
    is_minimum = xp.all(state.prices.rises | capped) & ~at_saddle
    residual = xp.maximum(trail.last.residual, ~is_minimum)
    for doubt in doubts.values():
        residual = xp.maximum(residual, xp.where(doubt.sum() > _COARSE_SUMS, doubt.sum(), 0.0))

    conditions = Partial(_stationary, nodal, state.log_r, state.prices.slope)
    multiplier, (log_r, totals) = implicit(conditions, state.multiplier, trail.last[:2])
    log_c = multiplier / 2
    if may_hold(problem.range.at_cap):
        top_price = xp.where(fixed.rule.free, state.prices.value, LOG_ZERO).max()
        least = problem.log_c_at_cap() if fixed.separable else top_price / 2
        log_c = xp.where(problem.range.at_cap, least, log_c)
    error = xp.exp(totals[1]) if "error" in own else None
    found = Found(log_r, totals, log_c, residual, error, state.steps, trail)
    # An unfinished search is reported as such, not integrated again.
    rough = xp.where(residual <= tolerance, rough, 0.0)
    admitted = problem.admits(totals)
    return found, _Diagnosis(admitted, faults, doubts, is_minimum, xp.abs(state.defect), rough)


@double_precision
def optimize_cutoff(
    grid: AbstractGrid,
    measure: AbstractMeasure,
    *,
    budget: ArrayLike | None = None,
    target_variance: ArrayLike | None = None,
    cap: ArrayLike = DEFAULT_CAP,
    error: Functional | None = None,
    cost: Functional | None = None,
    target_error: ArrayLike | None = None,
    init: CutoffLike | None = None,
    optimizer: optax.GradientTransformation | None = None,
    tolerance: float = 1e-10,
    max_steps: int = 200_000,
) -> Solution:
    """Search for the cutoff of least error at a cost, or of least cost at an error.

    It has one free value for each node of the grid. An augmented Lagrangian moves each by its own
    marginal cost and error, which come from automatic differentiation. The number of jumps and the
    variance are those of the returned function, between the nodes too.

    Args:
        grid, measure, budget, cap: as for `closed_form_cutoff`. The budget bounds `cost`.
        target_variance: a bound on the variance, in place of a budget. For a `VolterraGrid` one
            number bounds the mean over its times, and an array bounds each time.
        error: your own `error(t, r)` in place of the variance: a JAX function from the times of the
            nodes and the cutoff's values there to one positive number. It must be differentiable
            in r and rise with it. `grid.integrate` sums over the nodes.
        cost: likewise `cost(t, r)`, in place of the expected jumps. It must fall as r rises.
        target_error: a bound on `error`, in place of a budget.
        init: the cutoff to start from. The default is a constant.
        optimizer: an optax transformation, which receives the Lagrangian's gradient with each
            node scaled, in units of the largest entry. The default, `optax.sgd(1.0)`, takes that
            step in full. Reuse one object to avoid recompiling.
        tolerance: the largest residual that counts as converged.
        max_steps: the most optimiser steps to take.

    >>> import jaxcut as jc
    >>> grid, measure = jc.Grid(jc.PowerKernel(0.25)), jc.Stable(alpha=1.0)
    >>> optimize_cutoff(grid, measure, budget=800 / 3)
    Solution(cost=266.667, variance=0.0266667, c=0.01, converged=True)
    >>> def fourth_power(t, r):
    ...     return grid.integrate(grid.kernel(t) ** 4 * measure.small_jump_variance(r))
    >>> fit = optimize_cutoff(grid, measure, error=fourth_power, budget=400)
    >>> fit.cutoff([0.25, 1.0]).round(9).tolist()
    [0.005, 0.01]
    """
    if target_variance is not None and (error is not None or target_error is not None):
        raise ValueError("target_variance bounds the variance; bound `error` by target_error alone")
    name = "target_variance" if target_error is None else "target_error"
    target = target_variance if target_error is None else target_error
    goal = validation.positive("tolerance", tolerance)
    limit = np.int64(validation.integer("max_steps", max_steps, 1, 10**9))
    if target is not None and validation.real_array(name, target).ndim:
        options = {"error": error, "cost": cost, "init": init, "optimizer": optimizer}
        if given := [option for option, value in options.items() if value is not None]:
            raise TypeError(f"a bound at each time is met through its dual, with no {given[0]}=")
        # The bounds take the place of the request's one target.
        return bound_every_time(Request(grid, measure, budget, 1.0, cap), target, goal, limit)
    if cost is not None and budget is None and target is None:
        raise ValueError("your own cost has no default budget: give budget or target_error")

    request = Request(grid, measure, budget, target, cap, name)
    start = None if init is None else as_cutoff(grid, init, "init")
    if start is not None:
        refuse_invalid(grid, start, "init")
    stepper = _FULL_STEP if optimizer is None else optimizer
    validation.instance("optimizer", stepper, optax.GradientTransformation, "like optax.adam(0.1)")

    functions = {key: f for key, f in (("cost", cost), ("error", error)) if f is not None}
    if functions and request.is_exact:
        raise ValueError("this driver has no jumps to cut, so it is exact under any cutoff")
    grid, own = with_steps(grid, functions) if functions else (grid, {})
    rule = node_rule(grid, rounded=bool(own))
    if own:
        request = Request(grid, measure, budget, target, cap, name)
        request = eqx.tree_at(lambda old: old.cap, request, _visible_cap(request))
    for pieces in (1, 16):
        nodal, fixed = _prepare(request, rule, own, pieces)
        limits = nodal.problem.range
        refuse(request, limits, limits.feasible, own=cost is not None)
        found, diagnosis = _search(nodal, fixed, start, stepper, goal, limit)
        if is_traced(diagnosis) or not diagnosis.quadrature_error > _WANTED_ERROR:
            break
    refuse(request, limits, diagnosis.admitted)
    warn_of_defaults(request, limits)
    _report(fixed, found, diagnosis, goal)
    sound = diagnosis.admitted & (sum(diagnosis.faults.values()) == int(Fault.NONE))
    found = unless_inexact(
        void_unless(sound, (request, own), found), diagnosis.quadrature_error, "solution"
    )
    return found.solution(grid, request.cap, goal)


def _gap_between_nodes(nodal: NodalProblem, log_r: Vector, log_c: Scalar) -> Scalar:
    """The violation halfway between nodes, at the times that add to cost or variance."""
    model, log_cap = nodal.problem.model, nodal.problem.log_cap
    between = model.geometry.nodes(shift=0.5)
    values = Interpolant(model.geometry, log_r, log_cap)(between)
    prices = dataclasses.replace(nodal, nodes=between, kernel=model.kernel(between)).prices(values)
    gap = xp.abs(values - cap_at(values - (prices.value - 2 * log_c) / prices.slope, log_cap))
    # A smooth zero of the kernel next to a breakpoint is lost in rounding, and does not matter.
    return xp.where(prices.value > 2 * log_c - 60, gap, 0.0).max()


@when_concrete
def _report(nodal: NodalProblem, found: Found, diagnosis: _Diagnosis, tolerance: Scalar) -> None:
    for name, fault in diagnosis.faults.items():
        if fault != Fault.NONE:
            raise ValueError(explain(Fault(int(fault)), name, found.log_r))
    coarse = f"a grid of {found.log_r.size} nodes is too coarse for this problem"
    remedy = "raise its size, or list the kernel's zeros as breakpoints"
    if not (found.trail.last.residual <= tolerance and diagnosis.is_minimum):
        advice = "try a larger grid, more max_steps or the default optimizer"
        if diagnosis.faults:
            advice += (
                ". Error and cost must be smooth, one of them must feel r at every time, and no "
                "power of r in them may underflow"
            )
        if not diagnosis.is_minimum:
            advice += ". The marginal error over the marginal cost must rise with r, and does not"
        validation.warn(
            f"the search did not converge: its residual is {found.residual:.1e} after "
            f"{found.steps} steps; {advice}"
        )
    elif found.residual > tolerance:
        name = max(diagnosis.doubts, key=lambda each: diagnosis.doubts[each].sum())
        worst = nodal.rule.times[diagnosis.doubts[name].argmax() + 2]
        validation.warn(
            f"the search did not converge, as {coarse}: {name}(t, r) changes abruptly next to "
            f"t = {worst:.4g}, and may be off by {found.residual:.0e}; {remedy}"
        )
    elif not nodal.problem.range.at_cap:
        gap = _gap_between_nodes(nodal, found.log_r, found.log_c) if nodal.separable else 0.0
        if gap > _COARSE_GAP * max(1.0, abs(found.log_c) / 100) or diagnosis.defect > _COARSE_SUMS:
            between = f"log r is off by up to {gap:.1e} between them, and " * nodal.separable
            validation.warn(
                f"{coarse}: {between}sums over them are off by {diagnosis.defect:.1e}; {remedy}"
            )
