"""An augmented Lagrangian over one free value of log r per node.

At a minimum every node below the cap has the same price, the multiplier. Node weights span hundreds
of orders of magnitude, so prices, multiplier and constraint are all logarithms, and each node's
step is scaled by its own marginals: a plain gradient never moves the nodes that matter least to the
objective, which are the ones next to the singularity.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import optax

from .._numerics.backend import while_loop, xp
from .._numerics.compilation import lightly_compiled
from .._numerics.logspace import LOG_INFINITY, LOG_LIMIT
from .._numerics.roots import decreasing_root
from .._numerics.types import Count, Flag, Scalar, Vector
from ..measures.density import Tabulated
from .marginals import Marginals, Prices
from .objectives import on_device
from .problem import Problem
from .solution import MAX_OUTER_STEPS, Row, Trail

T = TypeVar("T")

_PENALTY, _PENALTY_GROWTH = 0.25, 16.0
# An outer step cuts the distance from stationarity by this factor.
_INNER_REDUCTION = 1e-3
_RESTART_STEPS = 100
# The true integrals correct the sums over the nodes after this many outer steps, then after each.
_FIRST_ROUND = 5
# Steps are halved whenever they stall or leave the numbers that a float holds, down to this share.
_LEAST_DAMPING = 1 / 64


class Point(NamedTuple):
    """A cutoff, and the augmented Lagrangian as seen from it."""

    log_r: Vector
    prices: Prices
    # The multiplier plus the penalty times the constraint.
    multiplier: Scalar
    # Where a full step ends, and its longest entry.
    landing: Vector
    size: Scalar
    violation: Scalar


class State(NamedTuple):
    point: Point
    trail: Trail
    penalty: Scalar
    # The true constraint minus its sum over the nodes.
    defect: Scalar
    quadrature_error: Scalar
    damping: Scalar
    steps: Count


class _Run(NamedTuple):
    """The optimiser since its last restart. It moves `offset`: log r is origin + unit * offset."""

    origin: Vector
    unit: Scalar
    offset: Vector
    memory: Any
    age: Count


_Descent = tuple[Point, _Run, Scalar, Count]


def _choose(which: Flag, first: T, second: T) -> T:
    return jax.tree.map(lambda a, b: xp.where(which, a, b), first, second)


def _assess(
    marginals: Marginals, state: State, log_r: Vector, prices: Prices, guess: Scalar
) -> Point:
    """The constraint counts where the step lands, which is stable at any penalty."""
    problem = marginals.problem

    def equation(effective: Scalar) -> tuple[Scalar, Vector]:
        landing = marginals.project(log_r - (prices.value - effective) / prices.stiffness)
        excess = marginals.nodal_excess(landing)
        residual = excess + state.defect - (effective - state.point.multiplier) / state.penalty
        # Under vmap an infeasible problem is stepped too, and must not hold up the others.
        return xp.where(problem.range.is_settled, 0.0, residual), landing

    multiplier, _, landing, _ = decreasing_root(equation, guess, problem.rounding / 2)
    size = marginals.longest(log_r - landing)
    violation = marginals.violation(log_r, prices, multiplier)
    return Point(log_r, prices, multiplier, landing, size, violation)


@on_device
def _update(
    optimizer: optax.GradientTransformation, offset: Vector, aim: Vector, memory: Any
) -> tuple[Vector, Any]:
    def merit(offset: Vector) -> Scalar:
        return xp.sum((offset - aim) ** 2) / 2

    update, direction = optax.with_extra_args_support(optimizer).update, offset - aim
    return update(direction, memory, offset, value=merit(offset), grad=direction, value_fn=merit)


def _descend(
    marginals: Marginals,
    optimizer: optax.GradientTransformation,
    blank: _Run,
    state: State,
    tolerance: Scalar,
    max_steps: Count,
) -> _Descent:
    """Optax steps towards stationarity, each from new marginals.

    The optimiser works in units of the longest step and restarts as that shrinks, so that one with
    a constant step size, such as Adam, converges too.
    """
    log_cap = marginals.problem.log_cap
    first = _assess(marginals, state, *state.point[:3])
    goal = xp.maximum(_INNER_REDUCTION * first.violation, tolerance / 100)

    def restarted(point: Point) -> _Run:
        return blank._replace(origin=point.log_r, unit=point.size)

    def advance(descent: _Descent) -> _Descent:
        point, (origin, unit, offset, memory, age), damping, steps = descent
        aim = xp.where(marginals.rule.free, (point.landing - origin) / unit, 0.0)
        updates, memory = _update(optimizer, offset, aim, memory)
        offset = xp.minimum(offset + damping * updates, (log_cap - origin) / unit)
        log_r = origin + unit * offset
        # The interpolant tells capped nodes from free ones by equality.
        capped = (point.landing >= log_cap) & (log_r >= log_cap - goal)
        log_r = marginals.project(xp.where(capped, log_cap, log_r))
        moved = _assess(marginals, state, log_r, marginals.prices(log_r), point.multiplier)

        lost, tired = ~(moved.size < LOG_LIMIT), age + 1 >= _RESTART_STEPS
        point = _choose(lost, point, moved)
        stalled = lost | (tired & (point.size > 0.99 * unit))
        run = _Run(origin, unit, offset, memory, age + 1)
        run = _choose(lost | tired | (point.size <= unit / 4), restarted(point), run)
        return point, run, xp.where(stalled, damping / 2, damping), steps + 1

    def unfinished(descent: _Descent) -> Flag:
        point, _, damping, steps = descent
        able = (point.size > 0) & (damping >= _LEAST_DAMPING) & (steps < max_steps)
        return able & (point.violation > goal)

    return while_loop(unfinished, advance, (first, restarted(first), state.damping, state.steps))


def _steer(
    marginals: Marginals,
    optimizer: optax.GradientTransformation,
    state: State,
    tolerance: Scalar,
    max_steps: Count,
) -> State:
    """Outer steps until the sums over the nodes, with their known defect, are optimal."""
    problem, zero = marginals.problem, xp.zeros_like(state.point.log_r)
    blank = _Run(zero, xp.ones(()), zero, optimizer.init(zero), xp.array(0))

    def outer_step(old: State) -> State:
        # Row 0 of the trail is the start itself.
        is_start = old.trail.length < 0
        limit = xp.where(is_start, 0, max_steps)
        point, _, damping, steps = _descend(marginals, optimizer, blank, old, tolerance, limit)
        point = _choose(is_start, old.point, point)
        totals = marginals.nodal_totals(point.log_r)
        residual = problem.miss(problem.excess(totals) + old.defect)
        trail = old.trail.after(Row(point.log_r, totals, xp.maximum(point.violation, residual)))
        penalty = old.penalty * _PENALTY_GROWTH
        return State(point, trail, penalty, old.defect, old.quadrature_error, damping, steps)

    def unfinished(new: State) -> Flag:
        in_round = new.trail.length < xp.maximum(state.trail.length + 1, _FIRST_ROUND)
        return in_round & _unfinished(problem, tolerance, max_steps, new)

    return while_loop(unfinished, outer_step, state)


_barely_compiled_steer = on_device(_steer)
_lightly_compiled_steer = on_device(_steer, lightly_compiled)


def _quickest_steer(marginals: Marginals) -> Callable[..., State]:
    # A user's functional is often new, and then compiling these steps takes longer than they do.
    if not marginals.separable:
        return _steer
    # Moments by quadrature repay the compiler's effort, and those in closed form do not.
    parts = jax.tree.leaves(marginals.problem.model.primitives, lambda x: isinstance(x, Tabulated))
    by_quadrature = any(isinstance(part, Tabulated) for part in parts)
    return _lightly_compiled_steer if by_quadrature else _barely_compiled_steer


def _unfinished(problem: Problem, tolerance: Scalar, max_steps: Count, state: State) -> Flag:
    # One more step after meeting the tolerance usually reaches rounding.
    rows, last, length = state.trail
    before = rows.residual[xp.maximum(length - 1, 0)]
    goal = xp.where(before <= tolerance, tolerance, tolerance / 1000)
    wanted = (length < 1) | (last.residual > goal)
    allowed = (length < MAX_OUTER_STEPS) & (state.steps < max_steps)
    allowed &= problem.range.feasible & (state.damping >= _LEAST_DAMPING)
    return (length < 0) | (wanted & allowed)


def _start(marginals: Marginals, log_r: Vector) -> State:
    problem, rule, prices = marginals.problem, marginals.rule, marginals.prices(log_r)
    # The mean price of the free nodes, which is exact for a start at the optimum.
    share = xp.exp(rule.log_steps) * rule.free * (xp.abs(prices.value) < LOG_LIMIT)
    share *= xp.where(log_r < problem.log_cap, 1.0, 1e-100)
    multiplier = xp.where(share.sum() > 0, xp.sum(share * prices.value) / share.sum(), 0.0)
    multiplier = xp.where(problem.range.at_cap, LOG_INFINITY, multiplier)
    zero, violation = xp.zeros(()), marginals.violation(log_r, prices, multiplier)
    point = Point(log_r, prices, multiplier, log_r, zero, violation)
    return State(point, Trail.empty(log_r), zero + _PENALTY, zero, zero, zero + 1, xp.array(0))


def minimize(
    marginals: Marginals,
    optimizer: optax.GradientTransformation,
    log_r: Vector,
    tolerance: Scalar,
    max_steps: Count,
) -> State:
    """Steps from `log_r`, until the optimality conditions hold for the true integrals.

    The sums over the nodes steer, and the true integrals correct them for the next round.
    """
    problem, steer = marginals.problem, _quickest_steer(marginals)

    def correct(old: State) -> State:
        state = steer(marginals, optimizer, old, tolerance, max_steps)
        rows, summed, length = state.trail
        totals, error = marginals.true_totals(summed.log_r)
        excess = xp.where(problem.range.at_cap, 0.0, problem.excess(totals))
        defect = excess - problem.excess(summed.log_totals)
        row = Row(summed.log_r, totals, xp.maximum(state.point.violation, problem.miss(excess)))
        return state._replace(
            trail=Trail(rows, row, length - 1).after(row),
            defect=xp.where((xp.abs(defect) < 10) & ~problem.range.at_cap, defect, 0.0),
            quadrature_error=error,
        )

    unfinished = functools.partial(_unfinished, problem, tolerance, max_steps)
    return while_loop(unfinished, correct, _start(marginals, log_r))
