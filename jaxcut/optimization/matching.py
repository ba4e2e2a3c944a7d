"""The member of a one-parameter family of cutoffs that meets a budget or a target variance."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
from jax.tree_util import Partial

from .._numerics import validation
from .._numerics.backend import numpy_or_jit, stop_gradient, xp
from .._numerics.internals import is_traced, is_tracing
from .._numerics.logspace import LOG_INFINITY, LOG_LIMIT, reported
from .._numerics.pytrees import cached_by_value
from .._numerics.roots import decreasing_root, implicit
from .._numerics.types import Scalar, Values, Vector
from ..cutoffs import AbstractCutoff
from ..functionals import vouched
from ..grid import LogFunction
from .problem import Problem, Range, Request, refuse, void_unless, warn_of_defaults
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
        return Solution(cutoff, *(numbers if is_tracing() else jax.device_put(numbers)))


def _equation(
    family: Family, problem: Problem, x: Scalar, both: bool = True
) -> tuple[Scalar, tuple[Vector, Scalar]]:
    log_totals, error = problem.totals(family(problem, x), both)
    excess = xp.where(problem.range.is_settled, 0.0, problem.excess(log_totals))
    return excess, (log_totals, stop_gradient(error))


@numpy_or_jit
def _match(family: Family, request: Request) -> tuple[Match, Values]:
    problem = Problem(request)
    equation = Partial(_equation, family, problem)
    at_cap = problem.range.at_cap
    guess = xp.where(at_cap, LOG_INFINITY, xp.minimum(stop_gradient(problem.log_cap), 0.0) - 1)
    if is_tracing():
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
    found: Match = vouched(*_match(family, request), "solution")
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
