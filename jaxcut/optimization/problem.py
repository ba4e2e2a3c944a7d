"""The problem that every solver poses: its arguments, its feasible range and its refusals."""

from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.typing import ArrayLike

from .._numerics import validation
from .._numerics.backend import stop_gradient, xp
from .._numerics.internals import is_traced
from .._numerics.logspace import LOG_INFINITY, LOG_LIMIT, LOG_ZERO, log_size, reported, safe_log
from .._numerics.pytrees import InternalModule
from .._numerics.quadrature import Integrand
from .._numerics.types import Flag, Scalar, Values, Vector
from ..cutoffs import ConstantCutoff, checked_cap
from ..functionals import log_total, panels_per_arm
from ..grid import AbstractGrid, LogFunction, check_grid
from ..measures.base import AbstractMeasure, check_measure
from ..model import Model, model_of

T = TypeVar("T")

DEFAULT_EXTRA_JUMPS = 1000.0
# A target this close to that of r = cap, in logarithms, is taken to equal it.
_ROUNDING = 1e-13


class _Default(float):
    """A number that the user did not choose."""


DEFAULT_CAP = _Default(1.0)


class Request(eqx.Module):
    """A solver's checked arguments. One of `budget` and `target` is None.

    The default budget is a flag and not a None, so that it shares its compilation with any other.
    """

    grid: AbstractGrid
    measure: AbstractMeasure
    budget: Scalar | None
    target: Scalar | None
    cap: Scalar
    default_budget: Flag
    default_cap: Flag
    target_name: str = eqx.field(static=True)
    # Whether the driver has nothing to cut, so that every cutoff has one cost and no error.
    is_exact: bool = eqx.field(static=True)

    def __init__(
        self,
        grid: AbstractGrid,
        measure: AbstractMeasure,
        budget: ArrayLike | None,
        target: ArrayLike | None,
        cap: ArrayLike,
        target_name: str = "target_variance",
    ):
        check_grid(grid)
        check_measure(measure)
        if budget is not None and target is not None:
            raise ValueError(f"give budget or {target_name}, not both: each fixes the other")
        self.grid, self.measure, self.target_name = grid, measure, target_name
        self.default_budget = np.bool_(budget is None and target is None)
        self.default_cap = np.bool_(cap is DEFAULT_CAP)
        budget = 0.0 if self.default_budget else budget
        self.budget = None if budget is None else validation.scalar("budget", budget, 0, ends="[)")
        self.target = None if target is None else validation.positive(target_name, target)
        limit, cut = checked_cap(cap), measure._parts().cut
        self.is_exact = cut is None
        largest = np.inf if cut is None else cut._largest_jump()
        self.cap = (xp if is_traced(limit) else np).minimum(limit, largest)


class Range(NamedTuple):
    """Where a request stands among the feasible ones."""

    exists: Flag
    # The logarithm of the bounded quantity, cost or error, at r = cap and at r = 0.
    log_at_cap: Scalar
    log_at_zero: Scalar
    at_cap: Flag
    feasible: Flag
    # The distance, in logarithms, from the target to the nearer end of its range.
    room: Scalar

    @property
    def is_settled(self) -> Flag:
        return self.at_cap | ~self.feasible


class Problem(InternalModule):
    """A request with its tables built, on the host or under a transformation.

    If it bounds a user's functional, `ends` holds the logarithm of that at r = cap and at r = 0.
    """

    model: Model
    log_cap: Scalar
    log_target: Scalar
    range: Range
    fixes_error: bool = eqx.field(static=True)

    def __init__(self, request: Request, ends: Vector | None = None):
        self.model = model_of(request.grid, request.measure)
        self.log_cap = log_size(request.cap)
        self.fixes_error = request.target is not None
        if request.budget is None:
            self.log_target = xp.log(request.target)
            if ends is None:
                capped = self.model.with_level(constant_level(self.log_cap)).variance
                ends = xp.append(self._log_totals(capped)[0], LOG_ZERO)
            slack, headroom = ends[0] - self.log_target, self.log_target - ends[1]
        else:
            if ends is None:
                ends = self.model.log_rate(xp.append(self.log_cap, LOG_ZERO))
                ends = xp.where(ends < -745, LOG_ZERO, ends + xp.log(self.model.geometry.length))
            default = xp.logaddexp(ends[0], np.log(DEFAULT_EXTRA_JUMPS))
            self.log_target = xp.where(request.default_budget, default, safe_log(request.budget))
            slack, headroom = self.log_target - ends[0], ends[1] - self.log_target
        if request.is_exact:
            slack = xp.zeros(()) if self.fixes_error else xp.minimum(slack, 0.0)
        allowed = headroom > xp.where(request.default_budget, LOG_LIMIT, _ROUNDING)
        exists, at_cap = self.model.exists(), xp.abs(slack) <= _ROUNDING
        feasible = exists & (at_cap | (allowed & (slack > 0))) & ~validation.has_nan(request)
        room = xp.minimum(slack, headroom)
        self.range = stop_gradient(Range(exists, ends[0], ends[1], at_cap, feasible, room))

    @property
    def rounding(self) -> Scalar:
        """How well the constraint can be met."""
        return 2e-15 * (4 + xp.abs(self.log_target))

    def _log_totals(self, integrand: Integrand) -> tuple[Values, Values]:
        geometry = self.model.geometry
        return log_total(integrand, geometry, panels_per_arm(geometry))

    def totals(self, log_level: LogFunction, both: bool = True) -> tuple[Vector, Scalar]:
        """The logarithms of a cutoff's cost and variance, and their worst relative error.

        Without `both`, the one that is constrained stands for the two.
        """
        rate = "cost_and_variance" if both else "variance" if self.fixes_error else "cost"
        logs, error = self._log_totals(getattr(self.model.with_level(log_level), rate))
        return xp.broadcast_to(logs, (2,)), error.max()

    def excess(self, log_totals: Vector) -> Scalar:
        """The constraint in logarithms: positive if the cutoff is too low, and 0 when it is met."""
        if self.fixes_error:
            return self.log_target - log_totals[1]
        return log_totals[0] - self.log_target

    def miss(self, excess: Scalar) -> Scalar:
        """The constraint's violation, magnified next to an end of the feasible range.

        There a large change of the cutoff hardly moves its cost or variance.
        """
        magnified = (xp.abs(excess) - self.rounding) / xp.clip(100 * self.range.room, 1e-12, 1.0)
        return xp.where(self.range.at_cap, 0.0, xp.maximum(magnified, 0.0))

    def log_c_at_cap(self) -> Scalar:
        """The least c at which every time is capped: the cap times the largest weight."""
        geometry = self.model.geometry
        places = geometry.nodes(), geometry.arms.nodes(np.array([[0.0], [LOG_INFINITY]]))
        largest = xp.maximum(*(self.model.log_weight(nodes).max() for nodes in places))
        return reported(self.log_cap + largest)

    def admits(self, log_totals: Vector) -> Flag:
        """Whether the request is feasible, now that the variance at the cap is known."""
        return self.range.feasible & ~(self.range.at_cap & xp.isinf(xp.exp(log_totals[1])))


def constant_level(log_level: Scalar) -> LogFunction:
    return ConstantCutoff(log_level=log_level)._log_level()


def void_unless(sound: Flag, parameters: Any, numbers: T) -> T:
    """`numbers`, or NaN with a NaN gradient in all `parameters`, whether they matter or not."""
    if not is_traced((sound, parameters, numbers)):
        return numbers
    leaves = [x for x in jax.tree.leaves(parameters) if is_traced(x) and eqx.is_inexact_array(x)]
    zero = sum((xp.sum(0.0 * xp.where(xp.isfinite(x), x, 0.0)) for x in leaves), xp.zeros(()))
    zero = validation.nan_if(~sound, zero)
    return jax.tree.map(lambda x: x + zero if eqx.is_inexact_array(x) else x, numbers)


def _never_cut(request: Request) -> Scalar:
    """The compound Poisson jumps of a path."""
    rate = sum(arrival.rate for arrival in request.measure._parts().arrivals)
    return rate * request.grid._geometry().length


def refuse(request: Request, limits: Range, admitted: Flag, own: bool = False) -> None:
    """Raise for a concrete request that is not feasible, giving the range that is.

    With `own`, the request bounds a user's functional.
    """
    if is_traced((request, limits, admitted)) or admitted:
        return
    if not limits.exists:
        raise ValueError(model_of(request.grid, request.measure).refusal())
    at_cap: Any
    at_zero: Any
    at_cap, at_zero = np.exp([limits.log_at_cap, limits.log_at_zero])
    if request.target is not None:
        raise ValueError(
            f"{request.target_name} must be in ({at_zero:.10g}, {at_cap:.10g}], got "
            f"{request.target:.10g}: dropping every jump up to cap = {request.cap:g} loses no "
            "more; raise cap to lose more"
        )
    if request.default_budget:
        raise ValueError(
            f"this measure is finite, with {at_zero:.10g} jumps per path, so there is no default "
            "budget: give budget or target_variance, or keep every jump with ConstantCutoff(0)"
        )
    if request.is_exact:
        at_zero = np.inf
    too_few = request.budget < at_cap and not limits.at_cap
    if limits.at_cap:
        cause = "the cutoff would equal the cap everywhere, and its variance is infinite"
    elif not own and request.budget < _never_cut(request):
        cause = f"{_never_cut(request):.10g} compound Poisson jumps are never cut"
    elif too_few:
        cause = f"the jumps beyond cap = {request.cap:g} are always kept; raise cap to keep fewer"
    elif own:
        cause = "cost(t, r) is no higher even at r = 1e-304"
    else:
        cause = "the measure has no more jumps; ConstantCutoff(0) keeps them all"
    raise ValueError(
        f"budget must be {'between' if too_few else 'strictly between'} {at_cap:.10g} and "
        f"{at_zero:.10g}, got {request.budget:.10g}: {cause}"
    )


def warn_of_defaults(request: Request, limits: Range) -> None:
    """A cap of 1 means little to jumps that are measured in large units."""
    if is_traced((request, limits)) or not (request.default_budget and request.default_cap):
        return
    least = np.exp(limits.log_at_cap)
    if least - _never_cut(request) > 10 * DEFAULT_EXTRA_JUMPS:
        validation.warn(
            f"the default budget is {least + DEFAULT_EXTRA_JUMPS:.3g} jumps per path, because "
            "every jump beyond the default cap of 1 is kept; pass cap=float('inf') for "
            f"{DEFAULT_EXTRA_JUMPS:g} jumps, or choose a budget"
        )
