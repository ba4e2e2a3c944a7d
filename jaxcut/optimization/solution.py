"""What a solver returns."""

from typing import Any

import equinox as eqx

from .._numerics.backend import xp
from .._numerics.internals import is_traced
from .._numerics.precision import double_precision
from .._numerics.pytrees import Printable
from .._numerics.types import Values
from ..cutoffs import AbstractCutoff, GridCutoff


class History(Printable):
    """The search at its start (row 0) and after each outer step.

    Under a JAX transformation the number of rows is fixed, and the last state is repeated.

    Attributes:
        cost, variance, residual: as in `Solution`. Row 0 holds sums over the nodes.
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
        cost: the expected number of jumps per path.
        log_variance: the logarithm of the mean-square error, right even where that underflows.
        log_c: the logarithm of the cutoff's constant. For the optimum, r = min(c / |g|, cap) and
            d(variance) / d(budget) = -c^2. For a fixed cutoff, c is its level.
        converged: whether the solver met its tolerance.
        residual: the worst violation of the equations solved, in logarithms.
        iterations: optimiser steps for the search, and root-finding steps for the others.
        history: the search's outer steps, or None.
    """

    cutoff: AbstractCutoff
    cost: Values
    log_variance: Values
    log_c: Values
    converged: Values
    residual: Values
    iterations: Values
    history: History | None = None

    @property
    @double_precision
    def variance(self) -> Values:
        """The mean-square error."""
        return xp.exp(self.log_variance)

    @property
    @double_precision
    def c(self) -> Values:
        return xp.exp(self.log_c)

    def _shown(self) -> dict[str, Any]:
        shown = {"cost": self.cost, "log_variance": self.log_variance, "log_c": self.log_c}
        if is_traced(self.cost) or self.cost.ndim:
            return shown
        if min(self.log_variance, self.log_c) > -700:
            shown = {"cost": self.cost, "variance": self.variance, "c": self.c}
        return shown | {"converged": bool(self.converged)}
