"""Cutoffs of one parameter, matched to a budget or a target: the theorem's and the fixed one."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from .._numerics import validation
from .._numerics.backend import double_precision, numpy_or_jit, stop_gradient, xp
from .._numerics.internals import is_traced
from .._numerics.logspace import LOG_INFINITY, LOG_LIMIT, cap_at, reported
from .._numerics.pytrees import cached_by_value
from .._numerics.roots import decreasing_root, held_if, implicit
from .._numerics.types import Scalar, Values, Vector
from ..cutoffs import AbstractCutoff, ConstantCutoff, KernelCutoff, level_of_effect
from ..functionals import unless_inexact
from ..grid import AbstractGrid, LogFunction
from ..measures import AbstractMeasure
from .problem import (
    DEFAULT_CAP,
    Problem,
    Range,
    Request,
    constant_level,
    refuse,
    void_unless,
    warn_of_defaults,
)
from .solution import Solution

# A pytree that maps (problem, x) to a log cutoff. It rises with x, and is the cap for a huge x.
Family = Callable[[Problem, Values], LogFunction]

_TOLERANCE = 1e-9


class Match(NamedTuple):
    """`x` is infinite if the cutoff equals the cap everywhere."""

    x: Values
    log_c_at_cap: Values
    log_totals: Values
    residual: Values
    steps: Values
    admitted: Values
    range: Range

    def solution(self, cutoff: AbstractCutoff, log_c: Values) -> Solution:
        log_cost, log_variance = reported(self.log_totals)
        converged = self.admitted & (self.residual <= _TOLERANCE)
        numbers = xp.exp(log_cost), log_variance, log_c, converged, self.residual, self.steps
        return Solution(cutoff, *jax.device_put(numbers))


def _equation(
    family: Family, problem: Problem, x: Scalar, both: bool = True
) -> tuple[Scalar, tuple[Vector, Scalar]]:
    log_totals, error = problem.totals(family(problem, x), both)
    excess = held_if(problem.range.is_settled, x, problem.excess(log_totals))
    return excess, (log_totals, stop_gradient(error))


@numpy_or_jit
def _match(family: Family, request: Request) -> tuple[Match, Values]:
    problem = Problem(request)
    equation = Partial(_equation, family, problem)
    at_cap = problem.range.at_cap
    guess = xp.where(at_cap, LOG_INFINITY, xp.minimum(stop_gradient(problem.log_cap), 0.0) - 1)
    if is_traced(request):
        root = decreasing_root(stop_gradient(equation), guess)
        x, (log_totals, error) = implicit(equation, root.x, root.outputs)
    else:
        # The host has no second integrator to compile, so it leaves the other total for the end.
        # Each step asks for the kernel at nearly the same nodes, and a Volterra weight is costly.
        kernel = cached_by_value(problem.model.kernel, size=256)
        equation = Partial(
            _equation, family, eqx.tree_at(lambda p: p.model.kernel, problem, kernel)
        )
        root = decreasing_root(Partial(equation, both=False), guess)
        x, (log_totals, error) = root.x, equation(root.x)[1]
    admitted = problem.admits(log_totals)
    numbers = (
        xp.where(at_cap, xp.inf, x),
        problem.log_c_at_cap(),
        log_totals,
        xp.abs(root.residual),
    )
    numbers = void_unless(admitted, request, numbers)
    return Match(*numbers, root.steps, admitted, problem.range), error


def match(family: Family, request: Request, name: str) -> Match:
    """Solve for x. A direct call raises if that is impossible, and warns if it falls short."""
    found: Match = unless_inexact(*_match(family, request), "solution")
    refuse(request, found.range, found.admitted)
    warn_of_defaults(request, found.range)
    if is_traced(found) or found.residual <= _TOLERANCE:
        return found
    if xp.isnan(found.residual):
        raise ValueError("the kernel is NaN between two nodes of the grid")
    if found.log_totals[int(request.target is not None)] > LOG_LIMIT:
        infinite = "cost" if request.target is None else "variance"
        raise ValueError(
            f"every {name} has infinite {infinite} for this kernel and measure; "
            "use closed_form_cutoff"
        )
    validation.warn(f"the {name} misses its target by a relative {found.residual:.1e}")
    return found


def _equal_effect(problem: Problem, log_c: Values) -> LogFunction:
    return Partial(level_of_effect, problem.model.log_weight, log_c, problem.log_cap)


@double_precision
def closed_form_cutoff(
    grid: AbstractGrid,
    measure: AbstractMeasure,
    *,
    budget: ArrayLike | None = None,
    target_variance: ArrayLike | None = None,
    cap: ArrayLike = DEFAULT_CAP,
) -> Solution:
    """The cutoff min(c / |g(t)|, cap), which loses the least variance for its number of jumps.

    Knopova and Platonov prove this for g(t) = t^-sigma (their Theorem 2.1). The constant c comes
    from a root in log c, and does not depend on the grid's size.

    Args:
        grid: the kernel and the time axis.
        measure: the Lévy measure.
        budget: the expected number of jumps per path, at least T N(cap). The default is
            T N(cap) + 1000.
        target_variance: in place of a budget, the mean-square error to reach at least cost.
        cap: the size beyond which every jump is kept. It may be infinite.

    >>> import jaxcut as jc
    >>> closed_form_cutoff(jc.Grid(jc.PowerKernel(0.25)), jc.Stable(alpha=1.0), budget=800 / 3)
    Solution(cost=266.667, variance=0.0266667, c=0.01, converged=True)
    """
    request = Request(grid, measure, budget, target_variance, cap)
    found = match(Partial(_equal_effect), request, "optimal cutoff")
    log_c = xp.where(found.range.at_cap, found.log_c_at_cap, found.x)
    return found.solution(KernelCutoff(grid, found.x, request.cap), log_c)


def _constant(problem: Problem, log_level: Values) -> LogFunction:
    return constant_level(cap_at(log_level, problem.log_cap))


@double_precision
def fixed_cutoff(
    grid: AbstractGrid,
    measure: AbstractMeasure,
    *,
    budget: ArrayLike | None = None,
    target_variance: ArrayLike | None = None,
    cap: ArrayLike = DEFAULT_CAP,
) -> Solution:
    """The constant cutoff with a given cost or error. Its `c` is the level.

    The arguments are those of `closed_form_cutoff`. The variance is infinite if the kernel is not
    square integrable, as t^-sigma is not for sigma >= 1/2.

    >>> import jaxcut as jc
    >>> fixed_cutoff(jc.Grid(jc.PowerKernel(0.25)), jc.Stable(alpha=1.0), budget=200)
    Solution(cost=200, variance=0.04, c=0.01, converged=True)
    """
    request = Request(grid, measure, budget, target_variance, cap)
    found = match(Partial(_constant), request, "fixed cutoff")
    log_level = cap_at(found.x, xp.log(request.cap))
    return found.solution(ConstantCutoff(log_level=log_level), log_level)
