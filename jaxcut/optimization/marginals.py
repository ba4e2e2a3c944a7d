"""What a change of the cutoff at one node saves and loses.

Raising the cutoff at a node lowers the cost and adds error. The logarithm of the ratio of those two
marginals is the node's price.
"""

from typing import NamedTuple

import jax
import numpy as np

from .._numerics.backend import xp
from .._numerics.interpolation import Interpolant
from .._numerics.logspace import LOG_LIMIT, cap_at
from .._numerics.nodal import NodeRule
from .._numerics.pytrees import InternalModule
from .._numerics.timeaxis import Nodes
from .._numerics.types import Bool, Data, Float, Scalar, Vector
from .between import NodeGaps, log_integrals
from .objectives import Integral, Objective, UserFunctional, given, integrals, on_device
from .problem import Problem

# A user's functional gets r as a plain float, which must not underflow.
LOWEST_LOG_R = -700.0
_LEAST_SLOPE = 1e-6

# The logarithms of the cost, the error and the variance.
Totals = Float[Data, " 3"]


class Prices(NamedTuple):
    value: Vector
    # The size of a price's derivative in the node's own log r, and whether that is positive.
    slope: Vector
    rises: Bool[Data, " n"]
    # Its derivative when all nodes move together, if that is larger. A step by it cannot overshoot.
    stiffness: Vector


def price_of(cost: Objective, error: Objective, log_r: Vector) -> Vector:
    added, saved = error.log_marginals(log_r), cost.log_marginals(log_r)
    # Neither functional feels such a node, so nothing can be said of it.
    return xp.where((added < -LOG_LIMIT) & (saved < -LOG_LIMIT), np.nan, added - saved)


@on_device
def _price_and_slopes(
    cost: Objective, error: Objective, log_r: Vector, moves: Float[Data, "moves n"]
) -> tuple[Vector, Float[Data, "moves n"]]:
    def along(move: Vector) -> tuple[Vector, Vector]:
        return jax.jvp(lambda x: price_of(cost, error, x), (log_r,), (move,))

    return jax.vmap(along, out_axes=(None, 0))(moves)


class Marginals(InternalModule):
    """The problem as seen from the nodes."""

    problem: Problem
    rule: NodeRule
    cells: NodeGaps
    cost: Objective
    error: Objective
    variance: Integral

    @staticmethod
    def of(
        problem: Problem, rule: NodeRule, own: dict[str, UserFunctional], pieces: int
    ) -> "Marginals":
        model, nodes = problem.model, problem.model.geometry.nodes()
        cost, variance = integrals(model, nodes, model.kernel(nodes))
        chosen = own.get("cost", cost), own.get("error", variance)
        return Marginals(problem, rule, NodeGaps.of(model.geometry, pieces), *chosen, variance)

    @property
    def separable(self) -> bool:
        """Whether each price is known to depend on its own node alone."""
        return isinstance(self.cost, Integral) and isinstance(self.error, Integral)

    def project(self, log_r: Vector) -> Vector:
        """The nearest cutoff that the search may take."""
        if not self.separable:
            log_r = self.rule.extended(cap_at(log_r, self.problem.log_cap))
            log_r = xp.maximum(log_r, LOWEST_LOG_R)
        return cap_at(log_r, self.problem.log_cap)

    def prices(self, log_r: Vector) -> Prices:
        free = self.rule.free
        moves = xp.ones((1, log_r.size))
        if not self.separable:
            # Nodes act on each other through integrals, which alternating signs do not move.
            moves = xp.stack([moves[0], free * (-1.0) ** np.arange(log_r.size)])
        value, slopes = _price_and_slopes(self.cost, self.error, log_r, moves)
        known = free & (xp.abs(value) < LOG_LIMIT)
        slopes = xp.where(known, slopes * moves, 1.0)
        together, own = slopes[0], slopes[-1]
        slope = xp.maximum(xp.abs(own), _LEAST_SLOPE)
        value = xp.where(free, value, 0.0)
        return Prices(value, slope, own > _LEAST_SLOPE, xp.maximum(slope, together))

    def longest(self, step: Vector) -> Scalar:
        step = xp.where(self.rule.free, xp.abs(step), 0.0)
        return xp.where(xp.isnan(step).any(), np.nan, step.max())

    def violation(self, log_r: Vector, prices: Prices, multiplier: Scalar) -> Scalar:
        """The longest Newton step on a price, within the cap and beyond rounding."""
        landing = cap_at(log_r - (prices.value - multiplier) / prices.slope, self.problem.log_cap)
        rounding = 1e-15 * (xp.abs(log_r) + xp.minimum(xp.abs(multiplier), 1e15))
        return self.longest(xp.maximum(xp.abs(log_r - landing) - rounding, 0.0))

    def nodal_excess(self, log_r: Vector) -> Scalar:
        bounded = self.error if self.problem.fixes_error else self.cost
        return self.problem.excess(xp.full(2, bounded.log_total(log_r, self.rule)))

    def nodal_totals(self, log_r: Vector) -> Totals:
        functionals = self.cost, self.error, self.variance
        return xp.stack([each.log_total(log_r, self.rule) for each in functionals])

    def true_totals(self, log_r: Vector) -> tuple[Totals, Scalar]:
        """Those of the function through the nodes, and the error of their quadrature.

        A user's functional is defined on the nodes alone.
        """
        model = self.problem.model
        level = Interpolant(model.geometry, log_r, self.problem.log_cap)

        def rates(nodes: Nodes, values: Vector) -> Float[Data, "2 n"]:
            return model.with_level(given(values)).cost_and_variance(nodes).log_scale

        (cost, variance), errors = log_integrals(rates, level, self.cells)
        cost, error = (
            true if isinstance(each, Integral) else each.log_total(log_r, self.rule)
            for each, true in ((self.cost, cost), (self.error, variance))
        )
        return xp.stack([cost, error, variance]), errors.max()
