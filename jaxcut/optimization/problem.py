"""The problem that every solver poses: its arguments, its feasible range and its refusals."""

from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.typing import ArrayLike

from .._numerics import validation
from .._numerics.backend import stop_gradient, xp
from .._numerics.internals import is_traced
from .._numerics.logspace import LOG_INFINITY, LOG_LIMIT, LOG_ZERO, log_size, reported, safe_log
from .._numerics.timeaxis import Geometry
from .._numerics.types import Values
from ..cutoffs import ConstantCutoff, checked_cap
from ..functionals import log_total, panels_per_arm
from ..grid import AbstractGrid, LogFunction, check_grid
from ..measures.base import AbstractMeasure, Primitives, check_measure
from ..model import NO_INTEGRAL, Model, model_of

T = TypeVar("T")

DEFAULT_EXTRA_JUMPS = 1000.0
# A target this close to that of r = cap, in logarithms, is taken to equal it.
_ROUNDING = 1e-13


class Request(eqx.Module):
    """A solver's checked arguments. One of `budget` and `target_variance` is None.

    The default budget is a flag and not a None, so that it shares its compilation with any other.
    """

    grid: AbstractGrid
    measure: AbstractMeasure
    budget: Values
    target_variance: Values
    cap: Values
    default_budget: Values

    def __init__(
        self,
        grid: AbstractGrid,
        measure: AbstractMeasure,
        budget: ArrayLike | None,
        target_variance: ArrayLike | None,
        cap: ArrayLike,
    ):
        check_grid(grid)
        check_measure(measure)
        if budget is not None and target_variance is not None:
            raise ValueError("give budget or target_variance, not both: each fixes the other")
        self.grid, self.measure = grid, measure
        self.default_budget = np.bool_(budget is None and target_variance is None)
        budget = 0.0 if self.default_budget else budget
        self.budget = None if budget is None else validation.scalar("budget", budget, 0, ends="[)")
        self.target_variance = (
            None
            if target_variance is None
            else validation.positive("target_variance", target_variance)
        )
        limit = checked_cap(cap)
        self.cap = (xp if is_traced(limit) else np).minimum(limit, measure._largest_jump())


class Range(NamedTuple):
    """Where a request stands among the feasible ones."""

    exists: Values
    log_least_cost: Values
    log_mass: Values
    log_most_variance: Values
    at_cap: Values
    feasible: Values
    # The distance, in logarithms, from the target to the nearer end of its range.
    room: Values


class Problem(eqx.Module):
    """A request with its tables built, on the host or under a transformation."""

    model: Model
    log_cap: Values
    log_target: Values
    range: Range
    fixes_variance: bool = eqx.field(static=True)
    panels: int = eqx.field(static=True)

    def __init__(self, request: Request, effort: int = 1):
        self.model = model_of(request.grid, request.measure)
        geometry = self.geometry
        self.log_cap = log_size(request.cap)
        self.fixes_variance = request.target_variance is not None
        self.panels = panels_per_arm(geometry, effort=effort)

        log_tails = self.model.log_rate(xp.append(self.log_cap, LOG_ZERO))
        log_least, log_mass = xp.log(geometry.length) + log_tails
        log_least = xp.where(log_least < -745, LOG_ZERO, log_least)
        log_most = xp.array(xp.nan)
        if self.fixes_variance:
            self.log_target = xp.log(request.target_variance)
            capped = self.model.with_level(self.capped_level()).variance
            log_most, _ = log_total(capped, geometry, self.panels)
            slack, allowed = log_most - self.log_target, xp.array(True)
            room = slack
        else:
            default = xp.logaddexp(log_least, np.log(DEFAULT_EXTRA_JUMPS))
            self.log_target = xp.where(request.default_budget, default, safe_log(request.budget))
            slack, headroom = self.log_target - log_least, log_mass - self.log_target
            allowed = headroom > xp.where(request.default_budget, LOG_LIMIT, _ROUNDING)
            room = xp.minimum(slack, headroom)
        exists = self.model.exists()
        at_cap = xp.abs(slack) <= _ROUNDING
        feasible = exists & (at_cap | (allowed & (slack > 0))) & ~validation.has_nan(request)
        self.range = stop_gradient(
            Range(exists, log_least, log_mass, log_most, at_cap, feasible, room)
        )

    @property
    def geometry(self) -> Geometry:
        return self.model.geometry

    @property
    def primitives(self) -> Primitives:
        return self.model.primitives

    @property
    def log_weight(self) -> LogFunction:
        return self.model.log_weight

    def capped_level(self) -> LogFunction:
        return ConstantCutoff(log_level=self.log_cap)._log_level()

    def totals(self, log_level: LogFunction, both: bool = True) -> tuple[Values, Values]:
        """The logarithms of a cutoff's cost and variance, and their worst relative error.

        Without `both`, the one that is constrained stands for the two.
        """
        model = self.model.with_level(log_level)
        rate = "cost_and_variance" if both else "variance" if self.fixes_variance else "cost"
        logs, error = log_total(getattr(model, rate), self.geometry, self.panels)
        return xp.broadcast_to(logs, (2,)), error.max()

    def excess(self, log_totals: Values) -> Values:
        """The constraint in logarithms: positive if the cutoff is too low, and 0 when it is met."""
        if self.fixes_variance:
            return self.log_target - log_totals[1]
        return log_totals[0] - self.log_target

    def miss(self, excess: Values) -> Values:
        """The constraint's violation, magnified next to an end of the feasible range.

        There a large change of the cutoff hardly moves its cost or variance.
        """
        rounding = 2e-15 * (4 + xp.abs(self.log_target))
        magnified = (xp.abs(excess) - rounding) / xp.clip(100 * self.range.room, 1e-12, 1.0)
        return xp.where(self.range.at_cap, 0.0, xp.maximum(magnified, 0.0))

    def log_c_at_cap(self) -> Values:
        """The least c at which every time is capped: the cap times the largest weight."""
        ends = self.geometry.arms.nodes(np.array([[0.0], [LOG_INFINITY]]))
        largest = xp.maximum(
            self.log_weight(self.geometry.nodes()).max(), self.log_weight(ends).max()
        )
        return reported(self.log_cap + largest)

    def admits(self, log_totals: Values) -> Values:
        """Whether the request is feasible, now that the variance at the cap is known."""
        return self.range.feasible & ~(self.range.at_cap & xp.isinf(xp.exp(log_totals[1])))

    def void_unless_admitted(self, log_totals: Values, numbers: T) -> T:
        """`numbers`, or NaN with a NaN gradient in every parameter, the target included."""
        zero = 0.0 * (self.log_target + log_totals.sum())
        zero = validation.nan_if(~self.admits(log_totals), zero)
        return jax.tree.map(lambda x: x + zero, numbers)


def refuse(request: Request, limits: Range, admitted: Values) -> None:
    """Raise for a concrete request that is not feasible, giving the range that is."""
    if is_traced((request, admitted)) or admitted:
        return
    limits = jax.device_get(limits)
    if not limits.exists:
        raise ValueError(NO_INTEGRAL)
    with np.errstate(over="ignore"):
        least, mass, most = np.exp(
            [limits.log_least_cost, limits.log_mass, limits.log_most_variance]
        )
    if request.target_variance is not None:
        raise ValueError(
            f"target_variance must be in (0, {most:.10g}], got {request.target_variance:.10g}: "
            f"dropping every jump up to cap = {request.cap:g} loses no more; raise cap to lose more"
        )
    if request.default_budget:
        raise ValueError(
            f"this measure is finite, with {mass:.10g} jumps per path, so there is no default "
            "budget: give budget or target_variance, or keep every jump with ConstantCutoff(0)"
        )
    if limits.at_cap:
        cause = "the cutoff would equal the cap everywhere, and its variance is infinite"
    elif request.budget < least:
        cause = f"the jumps beyond cap = {request.cap:g} are always kept; raise cap to keep fewer"
    else:
        cause = "the measure has no more jumps; ConstantCutoff(0) keeps them all"
    between = "between" if request.budget < least and not limits.at_cap else "strictly between"
    raise ValueError(
        f"budget must be {between} {least:.10g} and {mass:.10g}, got {request.budget:.10g}: {cause}"
    )
