"""What a solver returns."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from .._numerics.backend import double_precision, xp
from .._numerics.internals import is_traced
from .._numerics.logspace import reported
from .._numerics.printing import Printable, html_table
from .._numerics.types import Count, Scalar, Values, Vector
from ..cutoffs import AbstractCutoff, GridCutoff
from ..grid import AbstractGrid

MAX_OUTER_STEPS = 40
_NUMBERS = "cost", "error", "variance", "log_variance", "c", "log_c", "converged", "residual"


class History(Printable):
    """The search at its start (row 0) and after each outer step.

    Under a JAX transformation the number of rows is fixed, and the last state is repeated.

    Attributes:
        cost, variance, residual: as in `Solution`. Up to row 4, of sums over the nodes.
        cutoff: a `GridCutoff` whose `log_values` has one row per step; `cutoff_at` picks one.
    """

    cost: Values
    variance: Values
    residual: Values
    cutoff: GridCutoff

    def cutoff_at(self, step: int) -> GridCutoff:
        """The cutoff after an outer step, as a function of t."""
        return eqx.tree_at(lambda c: c.log_values, self.cutoff, self.cutoff.log_values[step])

    def _shown(self) -> dict[str, Any]:
        return {"rows": self.cost.shape[-1]}


class Solution(Printable):
    """A cutoff with its cost and its error.

    Attributes:
        cutoff: the cutoff r, a function of t.
        cost: the expected number of jumps per path, or the value of your own `cost`.
        log_variance: the logarithm of the mean-square error, right even where that underflows.
        log_c: the logarithm of the cutoff's constant. For the optimum, r = min(c / |g|, cap) and
            d(error) / d(budget) = -c^2. For a fixed cutoff, c is its level.
        converged: whether the solver met its tolerance. For a search, that means a local minimum
            whose `error` is right to 1e-3.
        residual: the worst violation of the equations solved, in logarithms.
        iterations: optimiser steps for the search, and root-finding steps for the others.
        history: the search's outer steps, or None.

    >>> import jaxcut as jc
    >>> best = jc.fixed_cutoff(jc.Grid(jc.PowerKernel(0.25)), jc.Stable(alpha=1.0), budget=200)
    >>> round(float(best.variance), 9), round(float(best.cutoff(0.5)), 9)
    (0.04, 0.01)
    """

    cutoff: AbstractCutoff
    cost: Values
    log_variance: Values
    log_c: Values
    converged: Values
    residual: Values
    iterations: Values
    history: History | None = None
    _error: Values | None = None

    @property
    @double_precision
    def variance(self) -> Values:
        """The mean-square error."""
        return xp.exp(self.log_variance)

    @property
    def error(self) -> Values:
        """The value of your own `error`, the variance at each bounded time, or else `variance`."""
        return self.variance if self._error is None else self._error

    @property
    @double_precision
    def c(self) -> Values:
        return xp.exp(self.log_c)

    def to_dict(self) -> dict[str, Any]:
        """The numbers as plain Python ones, so that a list of these makes a table.

        >>> import jaxcut as jc
        >>> row = jc.fixed_cutoff(jc.Grid(jc.PowerKernel(0)), jc.Stable(1.0), budget=200).to_dict()
        >>> round(row["variance"], 9), row["converged"]
        (0.02, True)
        """
        return {
            name: np.asarray(getattr(self, name)).tolist() for name in (*_NUMBERS, "iterations")
        }

    def _shown(self) -> dict[str, Any]:
        shown = {"cost": self.cost, "log_variance": self.log_variance, "log_c": self.log_c}
        if is_traced(self.cost) or self.cost.ndim:
            return shown
        if not any(-np.inf < x <= -700 for x in (self.log_variance, self.log_c)):
            shown = {"cost": self.cost, "variance": self.variance, "c": self.c}
        own = {} if self._error is None else {"error": self._error}
        return {"cost": self.cost} | own | shown | {"converged": bool(self.converged)}

    def _repr_html_(self) -> str:
        shown = self._shown() | {"residual": self.residual, "iterations": self.iterations}
        return html_table("Solution", [list(row) for row in shown.items()])


class Row(NamedTuple):
    """A free-form cutoff, with the logarithms of its cost, its error and its variance."""

    log_r: Vector
    log_totals: Vector
    residual: Scalar


class Trail(NamedTuple):
    """The rows of a search so far. The last fills those still to come."""

    rows: Row
    last: Row
    # The outer steps taken, which is -1 before the row of the start.
    length: Count

    @staticmethod
    def empty(log_r: Vector) -> "Trail":
        row = Row(log_r, xp.zeros(3), xp.full((), np.inf, dtype=float))
        rows = jax.tree.map(lambda x: xp.broadcast_to(x, (MAX_OUTER_STEPS + 1, *x.shape)), row)
        return Trail(rows, row, xp.array(-1))

    def after(self, row: Row) -> "Trail":
        past = np.arange(MAX_OUTER_STEPS + 1) <= self.length

        def extend(rows: Values, new: Values) -> Values:
            return xp.where(past.reshape(-1, *(1,) * xp.ndim(new)), rows, new)

        return Trail(jax.tree.map(extend, self.rows, row), row, self.length + 1)


class Found(NamedTuple):
    """What a search returns. Its residual and its trail have no gradient."""

    log_r: Vector
    log_totals: Vector
    log_c: Scalar
    residual: Scalar
    error: Values | None
    steps: Count
    trail: Trail

    def solution(self, grid: AbstractGrid, cap: Scalar, tolerance: Scalar) -> Solution:
        rows = self.trail.rows
        if not is_traced(self):
            rows = jax.tree.map(lambda x: x[: self.trail.length + 1], rows)
        cutoff = GridCutoff(grid, np.zeros(self.log_r.size), cap)
        costs, _, variances = xp.exp(rows.log_totals).T
        cutoff, cutoffs = (
            eqx.tree_at(lambda c: c.log_values, cutoff, x) for x in (self.log_r, rows.log_r)
        )
        solution = Solution(
            cutoff,
            xp.exp(self.log_totals[0]),
            reported(self.log_totals[2]),
            self.log_c,
            self.residual <= tolerance,
            self.residual,
            self.steps,
            History(costs, variances, rows.residual, cutoffs),
            self.error,
        )
        return jax.device_put(solution)
