"""The search: an augmented Lagrangian over one free value of log r per node, minimised on optax.

For a cost J within a budget B and an error E, the Lagrangian of the method of multipliers is

    L(r) = E + e^mu B (J / B)^(1 + penalty) / (1 + penalty),

and for a target error E and J change places. Either way its gradient is proportional to

    dE - e^m |dJ|,  where  m = mu + penalty * excess,

and the excess is log(J / B), or log(target / E). An inner step hands that gradient to optax. An
outer step sets mu to m and raises the penalty. The nodes' weights span hundreds of orders of
magnitude, so the gradient is kept as logarithms, and each node is scaled before the optimizer.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

from .._numerics.backend import stop_gradient, while_loop, xp
from .._numerics.compilation import compiled_for_host
from .._numerics.logspace import LOG_INFINITY, LOG_LIMIT, Scaled, cap_at
from .._numerics.nodal import Interpolant, NodeRule, Rows
from .._numerics.pytrees import InternalModule
from .._numerics.roots import decreasing_root
from .._numerics.timeaxis import Nodes
from .._numerics.types import Bool, Count, Data, Flag, Float, Scalar, Vector
from ..measures.density import with_tabulated_moments
from .objectives import (
    NodeGaps,
    Objective,
    RateIntegral,
    UserFunctional,
    at_these_nodes,
    integrals,
    log_integrals,
)
from .problem import Problem
from .solution import MAX_OUTER_STEPS, Row, Trail

T = TypeVar("T")
# The logarithms of the cost, the error and the variance.
Totals = Float[Data, " 3"]

# A user's functional gets r as a plain float, which must not underflow.
LOWEST_LOG_R = -700.0
_LEAST_SLOPE, _NUDGE = 1e-5, 1e-5
_PENALTY, _PENALTY_GROWTH = 0.25, 16.0
# An outer step cuts the distance from stationarity by this factor.
_INNER_REDUCTION = 1e-3
_RESTART_STEPS = 100
# The true integrals correct the sums over the nodes after this many outer steps, then after each.
_FIRST_CORRECTION = 5
# From this outer step on the penalty exceeds 1e17, and a residual that stops falling has stalled.
_LAST_USEFUL_PENALTY = 16
# Steps are halved whenever they stall or leave the numbers that a float holds, down to this share.
_LEAST_DAMPING = 1 / 64


class Prices(NamedTuple):
    """log(dE / |dJ|) at each node. At a minimum it is the multiplier at all nodes below the cap."""

    value: Vector
    # The size of a price's derivative in the node's own log r, and whether that is positive.
    slope: Vector
    rises: Bool[Data, " n"]
    # Its derivative when all nodes move together, if that is larger. A step by it cannot overshoot.
    stiffness: Vector
    # Summed over the nodes.
    totals: Totals


def price_of(cost: Objective, error: Objective, log_r: Vector) -> Vector:
    added, saved = error.log_marginals(log_r), cost.log_marginals(log_r)
    # Neither functional feels such a node, so nothing can be said of it.
    return xp.where((added < -LOG_LIMIT) & (saved < -LOG_LIMIT), np.nan, added - saved)


class NodalProblem(InternalModule):
    """A problem as functions of log r at the nodes."""

    problem: Problem
    rule: NodeRule
    cells: NodeGaps
    nodes: Nodes
    kernel: Scaled
    # The user's "cost" and "error", if they gave any.
    own: dict[str, UserFunctional]

    @staticmethod
    def of(
        problem: Problem, rule: NodeRule, own: dict[str, UserFunctional], pieces: int
    ) -> "NodalProblem":
        model, nodes = problem.model, problem.model.geometry.nodes()
        cells = NodeGaps.of(model.geometry, pieces)
        return NodalProblem(problem, rule, cells, nodes, model.kernel(nodes), own)

    def for_steering(self) -> "NodalProblem":
        """With no gradient, and quicker to evaluate."""
        fixed = stop_gradient(self)
        quick = with_tabulated_moments(fixed.problem.model.primitives)
        return eqx.tree_at(lambda old: old.problem.model.primitives, fixed, quick)

    def objectives(self) -> tuple[Objective, Objective, RateIntegral]:
        """The cost, the error and the variance."""
        cost, variance = integrals(self.problem.model, self.nodes, self.kernel)
        return self.own.get("cost", cost), self.own.get("error", variance), variance

    @property
    def separable(self) -> bool:
        """Whether each price is known to depend on its own node alone."""
        return not self.own

    def project(self, log_r: Vector) -> Vector:
        """The nearest cutoff that the search may take."""
        if not self.separable:
            log_r = self.rule.extended(cap_at(log_r, self.problem.log_cap))
            log_r = xp.maximum(log_r, LOWEST_LOG_R)
        return cap_at(log_r, self.problem.log_cap)

    @compiled_for_host
    def evaluate(self, log_r: Vector, moves: Rows) -> tuple[Vector, Rows, Totals]:
        """The prices, their change along each move, and the sums over the nodes.

        The changes only scale the steps, so differences do, which compile in half the time.
        """
        step = _NUDGE * (jnp.maximum(1, jnp.abs(log_r) / 100) if self.separable else 1)
        rows = jnp.vstack([log_r, log_r - step * moves])
        each = self.objectives()
        prices = jax.vmap(functools.partial(price_of, *each[:2]))(rows)
        totals = jax.vmap(lambda x: jnp.stack([one.log_total(x, self.rule) for one in each]))(rows)
        return prices[0], (prices[0] - prices[1:]) / step, totals[0]

    def prices(self, log_r: Vector) -> Prices:
        free = self.rule.free
        moves = xp.ones((1, log_r.size))
        if not self.separable:
            # Nodes act on each other through integrals, which alternating signs do not move.
            moves = xp.stack([moves[0], free * (-1.0) ** np.arange(log_r.size)])
        value, slopes, totals = self.evaluate(log_r, moves)
        known = free & (xp.abs(value) < LOG_LIMIT) & (xp.abs(slopes) < LOG_LIMIT)
        slopes = xp.where(known, slopes * moves, 1.0)
        together, own = slopes[0], slopes[-1]
        slope = xp.maximum(xp.abs(own), _LEAST_SLOPE)
        value = xp.where(free, value, 0.0)
        return Prices(value, slope, own > _LEAST_SLOPE, xp.maximum(slope, together), totals)

    def longest(self, step: Vector) -> Scalar:
        step = xp.where(self.rule.free, xp.abs(step), 0.0)
        return xp.where(xp.isnan(step).any(), np.nan, step.max())

    def landing(self, log_r: Vector, prices: Prices, multiplier: Scalar) -> Vector:
        """Where each node's price would meet the multiplier."""
        return self.project(log_r - (prices.value - multiplier) / prices.stiffness)

    def violation(self, log_r: Vector, prices: Prices, multiplier: Scalar) -> Scalar:
        """The longest Newton step on a price, within the cap and beyond rounding."""
        landing = cap_at(log_r - (prices.value - multiplier) / prices.slope, self.problem.log_cap)
        rounding = 1e-15 * (xp.abs(log_r) + xp.minimum(xp.abs(multiplier), 1e15))
        return self.longest(xp.maximum(xp.abs(log_r - landing) - rounding, 0.0))

    def excess(self, log_r: Vector) -> Scalar:
        """The constraint, as a sum over the nodes."""
        bounded = self.objectives()[self.problem.fixes_error]
        return self.problem.excess(xp.full(2, bounded.log_total(log_r, self.rule)))

    def true_totals(self, log_r: Vector) -> tuple[Totals, Scalar]:
        """Those of the function through the nodes, and the error of their quadrature.

        A user's functional is defined on the nodes alone.
        """
        model = self.problem.model
        level = Interpolant(model.geometry, log_r, self.problem.log_cap)

        def rates(nodes: Nodes, values: Vector) -> Float[Data, "2 n"]:
            return model.with_level(at_these_nodes(values)).cost_and_variance(nodes).log_scale

        (cost, variance), errors = log_integrals(rates, level, self.cells)
        own = {name: each.log_total(log_r, self.rule) for name, each in self.own.items()}
        return xp.stack([own.get("cost", cost), own.get("error", variance), variance]), errors.max()


class Gradient(NamedTuple):
    """The Lagrangian's gradient in units of each node's |dJ|: e^price - e^multiplier."""

    price: Vector
    multiplier: Scalar


def scale_by_node(
    nodal: NodalProblem, prices: Prices, excess: Scalar, penalty: Scalar
) -> optax.GradientTransformation:
    """Divides a `Gradient` by the logarithmic mean of its two terms, and by the price's slope.

    The penalty is stiff, so the multiplier is the one where the step lands, which is stable at any
    penalty. That multiplier is the state.
    """

    def update(gradient: Any, guess: Any, log_r: Any) -> tuple[Vector, Scalar]:
        def equation(multiplier: Scalar) -> tuple[Scalar, Vector]:
            landing = nodal.landing(log_r, prices._replace(value=gradient.price), multiplier)
            gap = nodal.excess(landing) - excess - (multiplier - gradient.multiplier) / penalty
            # Under vmap an infeasible problem is stepped too, and must not hold up the others.
            return xp.where(nodal.problem.range.is_settled, 0.0, gap), landing

        multiplier, _, landing, _ = decreasing_root(equation, guess, nodal.problem.rounding / 2)
        return xp.where(nodal.rule.free, log_r - landing, 0.0), multiplier

    return optax.GradientTransformation(lambda _: jnp.zeros(()), update)


class _Run(NamedTuple):
    """An optimizer since its last restart. It moves `offset`, in units of `unit`."""

    unit: Scalar
    offset: Vector
    memory: Any
    age: Count
    damping: Scalar


def restarting(optimizer: optax.GradientTransformation) -> optax.GradientTransformation:
    """`optimizer` in units of the largest entry that it gets, restarted as that shrinks.

    So one with a constant step size, such as Adam, converges too.
    """

    def init(log_r: Any) -> _Run:
        zero = jnp.zeros_like(log_r)
        return _Run(jnp.full((), np.inf, float), zero, optimizer.init(zero), 0, jnp.ones(()))

    def update(direction: Any, run: Any, _: Any) -> tuple[Vector, _Run]:
        size, tired = jnp.abs(direction).max(), run.age >= _RESTART_STEPS
        damping = jnp.where(tired & (size > 0.99 * run.unit), run.damping / 2, run.damping)
        fresh = init(direction)._replace(unit=jnp.maximum(size, 1e-300), damping=damping)
        unit, offset, memory, age, damping = _choose(tired | (size <= run.unit / 4), fresh, run)
        slope = direction / unit

        def model(moved: Vector) -> Scalar:
            """For a line search: the Lagrangian to second order, in the scaled nodes."""
            return jnp.sum((moved - offset + slope) ** 2) / 2

        step, memory = optax.with_extra_args_support(optimizer).update(
            slope, memory, offset, value=model(offset), grad=slope, value_fn=model
        )
        return unit * damping * step, _Run(unit, offset + damping * step, memory, age + 1, damping)

    return optax.GradientTransformation(init, update)


def _choose(which: Flag, first: T, second: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(which, a, b), first, second)


class SearchState(NamedTuple):
    log_r: Vector
    prices: Prices
    # m, and the optimizer's own state.
    multiplier: Scalar
    run: _Run
    violation: Scalar
    steps: Count
    # What the outer steps change.
    mu: Scalar
    penalty: Scalar
    # The true constraint minus its sum over the nodes.
    defect: Scalar


@compiled_for_host
def _inner_step(
    nodal: NodalProblem, optimizer: optax.GradientTransformation, state: SearchState, near: Scalar
) -> tuple[Vector, Scalar, _Run]:
    log_r, prices, log_cap = state.log_r, state.prices, nodal.problem.log_cap
    excess = jnp.clip(nodal.problem.excess(prices.totals), -100, 100)
    gradient = Gradient(prices.value, state.mu + state.penalty * (excess + state.defect))
    chain = optax.chain(scale_by_node(nodal, prices, excess, state.penalty), restarting(optimizer))
    updates, (multiplier, run) = chain.update(gradient, (state.multiplier, state.run), log_r)
    moved = optax.apply_updates(log_r, updates)
    # The interpolant tells capped nodes from free ones by equality.
    capped = (nodal.landing(log_r, prices, multiplier) >= log_cap) & (moved >= log_cap - near)
    return nodal.project(jnp.where(capped, log_cap, moved)), multiplier, run


class Result(NamedTuple):
    state: SearchState
    trail: Trail
    quadrature_error: Scalar


def _start(nodal: NodalProblem, optimizer: optax.GradientTransformation, log_r: Vector) -> Result:
    problem, rule, prices = nodal.problem, nodal.rule, nodal.prices(log_r)
    # The mean price of the free nodes, which is exact for a start at the optimum.
    share = xp.exp(rule.log_steps) * rule.free * (xp.abs(prices.value) < LOG_LIMIT)
    share *= xp.where(log_r < problem.log_cap, 1.0, 1e-100)
    mu = xp.where(share.sum() > 0, xp.sum(share * prices.value) / share.sum(), 0.0)
    mu, zero = xp.where(problem.range.at_cap, LOG_INFINITY, mu), xp.zeros(())
    run, violation = _first_run(optimizer, log_r), nodal.violation(log_r, prices, mu)
    state = SearchState(log_r, prices, mu, run, violation, xp.array(0), mu, zero + _PENALTY, zero)
    return Result(state, Trail.empty(log_r).after(_row(nodal, state, prices.totals)), zero)


@compiled_for_host
def _first_run(optimizer: optax.GradientTransformation, log_r: Vector) -> _Run:
    return restarting(optimizer).init(log_r)._replace(age=jnp.zeros((), int))


def _row(nodal: NodalProblem, state: SearchState, totals: Totals) -> Row:
    miss = nodal.problem.miss(nodal.problem.excess(totals) + state.defect)
    return Row(state.log_r, totals, xp.maximum(state.violation, miss))


def minimize(
    nodal: NodalProblem,
    optimizer: optax.GradientTransformation,
    log_r: Vector,
    tolerance: Scalar,
    max_steps: Count,
    report: Callable[[Scalar], None],
) -> Result:
    """Steps from `log_r`, until the optimality conditions hold for the true integrals.

    The sums over the nodes steer, and the true integrals correct them. `report` gets the
    violation after each step.
    """
    problem = nodal.problem

    def able(state: SearchState) -> Flag:
        return (state.run.damping >= _LEAST_DAMPING) & (state.steps < max_steps)

    def inner_step(pair: tuple[SearchState, Scalar]) -> tuple[SearchState, Scalar]:
        old, goal = pair
        log_r, multiplier, run = _inner_step(nodal, optimizer, old, xp.maximum(goal, 0.0))
        first = _INNER_REDUCTION * nodal.violation(old.log_r, old.prices, multiplier)
        goal = xp.where(goal < 0, xp.maximum(first, tolerance / 100), goal)
        prices = nodal.prices(log_r)
        # A step that leaves the numbers of a float is taken back, and tried at half its length.
        lost = ~(nodal.longest(log_r - nodal.landing(log_r, prices, multiplier)) < LOG_LIMIT)
        log_r, prices = jax.tree.map(functools.partial(xp.where, lost), old[:2], (log_r, prices))
        run = run._replace(unit=xp.where(lost, np.inf, run.unit), damping=run.damping / (1 + lost))
        violation = nodal.violation(log_r, prices, multiplier)
        report(violation)
        return SearchState(
            log_r, prices, multiplier, run, violation, old.steps + 1, *old[-3:]
        ), goal

    def outer_step(old: Result) -> Result:
        state = old.state._replace(run=old.state.run._replace(unit=xp.full((), np.inf, float)))
        # The first inner step sets the goal.
        state, _ = while_loop(
            lambda pair: able(pair[0]) & (pair[0].violation > pair[1]),
            inner_step,
            (state, -xp.ones(())),
        )
        state = state._replace(mu=state.multiplier, penalty=state.penalty * _PENALTY_GROWTH)
        row = _row(nodal, state, state.prices.totals)
        return old._replace(state=state, trail=old.trail.after(row))

    def unfinished(result: Result) -> Flag:
        # One more step after meeting the tolerance usually reaches rounding.
        rows, last, length = result.trail
        before = rows.residual[xp.maximum(length - 1, 0)]
        goal = xp.where(before <= tolerance, tolerance, tolerance / 1000)
        gaining = (length < _LAST_USEFUL_PENALTY) | (last.residual < rows.residual[length - 3] / 2)
        allowed = problem.range.feasible & able(result.state) & (length < MAX_OUTER_STEPS)
        return ((length < 1) | (last.residual > goal)) & gaining & allowed

    def corrected_round(old: Result) -> Result:
        end = xp.maximum(old.trail.length + 1, _FIRST_CORRECTION)
        state, (rows, summed, length), _ = while_loop(
            lambda new: (new.trail.length < end) & unfinished(new), outer_step, old
        )
        totals, error = nodal.true_totals(state.log_r)
        row = _row(nodal, state._replace(defect=0.0), totals)
        defect = problem.excess(totals) - problem.excess(summed.log_totals)
        defect = xp.where((xp.abs(defect) < 10) & ~problem.range.at_cap, defect, 0.0)
        return Result(state._replace(defect=defect), Trail(rows, row, length - 1).after(row), error)

    return while_loop(unfinished, corrected_round, _start(nodal, optimizer, log_r))
