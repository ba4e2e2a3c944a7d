"""An augmented Lagrangian over one free value of log r per node.

Raising the cutoff at a node saves jumps and adds variance; the ratio of the two marginals is the
node's price. At a minimum every node below the cap has the same price, the multiplier. Node weights
span hundreds of orders of magnitude, so prices, multiplier and constraint are all logarithms, and
each node's step is scaled by its own marginals: a plain gradient never moves the nodes that matter
least to the objective, which are the ones next to the singularity.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import Array

from .._numerics.interpolation import Interpolant
from .._numerics.logspace import LOG_INFINITY, LOG_LIMIT, LOG_ZERO, cap_at, log_sum
from .._numerics.roots import decreasing_root
from .._numerics.timeaxis import NODE_DEPTH, Nodes
from .problem import Problem

MAX_OUTER_STEPS = 40
_FIRST_PENALTY, _PENALTY_GROWTH = 4.0, 16.0
# An outer step cuts the distance from stationarity by this factor.
_INNER_REDUCTION = 1e-3
_RESTART_STEPS = 500


class Marginals(eqx.Module):
    """The problem as seen from a set of nodes."""

    problem: Problem
    log_weight: Array

    def __init__(self, problem: Problem, nodes: Nodes):
        self.problem, self.log_weight = problem, problem.log_weight(nodes)

    def price(self, log_r: Array) -> Array:
        """log(variance added / jumps saved) as the cutoff rises at each node."""
        # Both marginals come from the density, as the derivative of a saturated V is lost in
        # rounding. It is bounded so that the price stays defined where there are no jumps.
        jumps_saved = jnp.clip(log_sum(self.problem.primitives.log_intensities(log_r)), -30, 30)
        variance_added = 2 * (self.log_weight + log_r) + jumps_saved
        return variance_added - jumps_saved

    def landing(self, log_r: Array, multiplier: Array) -> Array:
        """Where a full step from `log_r` ends: a Newton step on the price, projected on the cap."""
        return cap_at(log_r - (self.price(log_r) - multiplier) / 2, self.problem.log_cap)

    def violation(self, log_r: Array, multiplier: Array) -> Array:
        """The longest full step, beyond rounding."""
        step = jnp.abs(log_r - self.landing(log_r, multiplier))
        rounding = 1e-15 * (jnp.abs(log_r) + jnp.minimum(jnp.abs(multiplier), 1e15))
        return jnp.where(jnp.isnan(step).any(), jnp.nan, jnp.maximum(step - rounding, 0.0).max())


def nodal_total(marginals: Marginals, log_r: Array, *, variance: bool) -> Array:
    """The logarithm of cost or variance as a sum over the nodes, and a remainder below them."""
    geometry, primitives = marginals.problem.geometry, marginals.problem.primitives
    if variance:
        logs = 2 * marginals.log_weight + primitives.log_variance(log_r)
    else:
        logs = primitives.log_tail(log_r)
    arm = jnp.arange(len(geometry.direction))
    rank = geometry.count(arm) - jnp.array([[2], [1]])
    depth = geometry.depth(arm, rank)
    ends = logs[geometry.index(arm, rank)] + geometry.arms.log_length - depth
    decay = (ends[0] - ends[1]) / (depth[1] - depth[0])
    rest = ends[1] - decay * (NODE_DEPTH - depth[1]) - jnp.log(decay)
    rest = jnp.where(decay > 1e-9, rest, LOG_ZERO)
    return log_sum(jnp.append(logs + geometry.log_weights(), rest))


def true_totals(problem: Problem, log_r: Array) -> tuple[Array, Array]:
    """Log cost and log variance of the function through the nodes, and their error."""
    return problem.totals(Interpolant(problem.geometry, log_r, problem.log_cap))


class Row(NamedTuple):
    log_r: Array
    log_totals: Array
    residual: Array


class State(NamedTuple):
    row: Row
    multiplier: Array
    penalty: Array
    # The true constraint minus its sum over the nodes.
    defect: Array
    quadrature_error: Array
    steps: Array
    outer_steps: Array
    rows: Row


def _nodal_excess(marginals: Marginals, log_r: Array) -> Array:
    total = nodal_total(marginals, log_r, variance=marginals.problem.fixes_variance)
    return marginals.problem.excess(jnp.stack([total, total]))


def _effective_multiplier(marginals: Marginals, state: State) -> tuple[Array, Array]:
    """Multiplier + penalty * constraint, and the constraint's sum over the nodes.

    The constraint is taken where the step lands, not where it starts, which is stable at any
    penalty.
    """
    limits = marginals.problem.range
    uncapped = state.row.log_r - marginals.price(state.row.log_r) / 2

    def equation(effective: Array) -> tuple[Array, Array]:
        landing = cap_at(uncapped + effective / 2, marginals.problem.log_cap)
        excess = _nodal_excess(marginals, landing)
        residual = excess + state.defect - (effective - state.multiplier) / state.penalty
        # Under vmap an infeasible problem is stepped too, and must not hold up the others.
        return jnp.where(limits.at_cap | ~limits.feasible, 0.0, residual), excess

    root = decreasing_root(equation, state.multiplier)
    return root.x, root.outputs


def _descend(
    marginals: Marginals,
    optimizer: optax.GradientTransformationExtraArgs,
    log_r: Array,
    multiplier: Array,
    tolerance: Array,
    steps_left: Array,
) -> tuple[Array, Array, Array]:
    """Optax steps towards stationarity. Returns log r, its violation and the steps taken.

    The optimiser works in units of the current violation and restarts as that falls, so that one
    with a constant step size, such as Adam, converges too.
    """
    log_cap = marginals.problem.log_cap
    first = marginals.violation(log_r, multiplier)
    goal = jnp.maximum(_INNER_REDUCTION * first, tolerance / 100)

    def restart(outer: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        origin, unit, taken = outer

        def direction(offset: Array) -> Array:
            moved = origin + unit * offset
            return (moved - marginals.landing(moved, multiplier)) / unit

        def merit(offset: Array) -> Array:
            return jnp.sum(direction(offset) ** 2) / 2

        def step(inner: tuple[Array, Any, Array, Array]) -> tuple[Array, Any, Array, Array]:
            offset, memory, _, count = inner
            scaled = direction(offset)
            updates, memory = optimizer.update(
                scaled, memory, offset, value=merit(offset), grad=scaled, value_fn=merit
            )
            offset = jnp.minimum(optax.apply_updates(offset, updates), (log_cap - origin) / unit)
            return (
                offset,
                memory,
                marginals.violation(origin + unit * offset, multiplier),
                count + 1,
            )

        limit = jnp.minimum(_RESTART_STEPS, steps_left - taken)
        zero = jnp.zeros_like(origin)
        offset, _, violation, count = jax.lax.while_loop(
            lambda inner: (inner[2] > unit / 4) & (inner[3] < limit),
            step,
            (zero, optimizer.init(zero), unit, jnp.array(0)),
        )
        return origin + unit * offset, violation, taken + count

    log_r, violation, taken = jax.lax.while_loop(
        lambda outer: (outer[1] > goal) & (outer[1] < LOG_LIMIT) & (outer[2] < steps_left),
        restart,
        (log_r, first, jnp.array(0)),
    )
    # The interpolant tells capped nodes from free ones by equality.
    capped = (marginals.landing(log_r, multiplier) >= log_cap) & (violation <= goal)
    return jnp.where(capped, log_cap, cap_at(log_r, log_cap)), violation, taken


def _start(marginals: Marginals, log_r: Array) -> State:
    problem = marginals.problem
    price = marginals.price(log_r)
    # The mean price of the free nodes, which is exact for a start at the optimum.
    share = jnp.exp(problem.geometry.log_weights()) * (jnp.abs(price) < LOG_LIMIT)
    share *= jnp.where(log_r < problem.log_cap, 1.0, 1e-100)
    multiplier = jnp.where(share.sum() > 0, jnp.sum(share * price) / share.sum(), 0.0)
    multiplier = jnp.where(problem.range.at_cap, LOG_INFINITY, multiplier)
    totals = jnp.stack([nodal_total(marginals, log_r, variance=which) for which in (False, True)])
    residual = jnp.maximum(marginals.violation(log_r, multiplier), jnp.abs(problem.excess(totals)))
    row = Row(log_r, totals, residual)
    rows = jax.tree.map(lambda x: jnp.broadcast_to(x, (MAX_OUTER_STEPS + 1, *x.shape)), row)
    zero, none = jnp.zeros(()), jnp.array(0)
    return State(row, multiplier, zero + _FIRST_PENALTY, zero, zero, none, none, rows)


def minimize(
    marginals: Marginals,
    optimizer: optax.GradientTransformation,
    log_r: Array,
    tolerance: Array,
    max_steps: Array,
) -> State:
    """Outer steps from `log_r`, until the optimality conditions hold for the true integrals."""
    problem = marginals.problem
    stepper = optax.with_extra_args_support(optimizer)

    def outer_step(state: State) -> State:
        multiplier, nodal_excess = _effective_multiplier(marginals, state)
        log_r, violation, taken = _descend(
            marginals, stepper, state.row.log_r, multiplier, tolerance, max_steps - state.steps
        )
        totals, error = true_totals(problem, log_r)
        excess = jnp.where(problem.range.at_cap, 0.0, problem.excess(totals))
        # The sum over nodes steers, and the true integral corrects it for the next step.
        defect = excess - nodal_excess
        row = Row(log_r, totals, jnp.maximum(violation, problem.miss(excess)))
        count = state.outer_steps + 1
        return State(
            row,
            multiplier,
            state.penalty * _PENALTY_GROWTH,
            jnp.where(jnp.abs(defect) < 10, defect, 0.0),
            error,
            state.steps + taken,
            count,
            jax.tree.map(lambda rows, new: rows.at[count].set(new), state.rows, row),
        )

    def unfinished(state: State) -> Array:
        # One more step after meeting the tolerance usually reaches rounding.
        before = state.rows.residual[jnp.maximum(state.outer_steps - 1, 0)]
        goal = jnp.where(before <= tolerance, tolerance, tolerance / 1000)
        wanted = (state.outer_steps == 0) | (state.row.residual > goal)
        allowed = (state.outer_steps < MAX_OUTER_STEPS) & (state.steps < max_steps)
        return problem.range.feasible & wanted & allowed

    return jax.lax.while_loop(unfinished, outer_step, _start(marginals, log_r))
