"""The member of a one-parameter family of cutoffs that meets a budget or a target variance."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from .._numerics import validation
from .._numerics.compilation import compiled
from .._numerics.internals import is_traced
from .._numerics.logspace import LOG_INFINITY, LOG_LIMIT, reported
from .._numerics.pytrees import stop_gradient
from .._numerics.roots import decreasing_root, implicit
from ..cutoffs import AbstractCutoff
from ..functionals import refined
from ..grid import LogFunction
from .problem import Problem, Range, Request, refuse
from .solution import Solution

# A pytree that maps (problem, x) to a log cutoff. It rises with x, and is the cap for a huge x.
Family = Callable[[Problem, Array], LogFunction]

_TOLERANCE = 1e-9


class Match(NamedTuple):
    """`x` is infinite if the cutoff equals the cap everywhere."""

    x: Array
    log_c_at_cap: Array
    log_totals: Array
    residual: Array
    steps: Array
    admitted: Array
    range: Range

    def solution(self, cutoff: AbstractCutoff, log_c: Array) -> Solution:
        log_cost, log_variance = reported(self.log_totals)
        converged = self.admitted & (self.residual <= _TOLERANCE)
        return Solution(
            cutoff, jnp.exp(log_cost), log_variance, log_c, converged, self.residual, self.steps
        )


def _equation(family: Family, problem: Problem, x: Array) -> tuple[Array, tuple[Array, Array]]:
    log_totals, error = problem.totals(family(problem, x))
    settled = problem.range.at_cap | ~problem.range.feasible
    return jnp.where(settled, 0.0, problem.excess(log_totals)), (log_totals, stop_gradient(error))


@compiled
def _match(family: Family, request: Request, effort: int) -> tuple[Match, Array]:
    problem = Problem(request, effort)
    equation = Partial(_equation, family, problem)
    at_cap = problem.range.at_cap
    guess = jnp.where(at_cap, LOG_INFINITY, jnp.minimum(stop_gradient(problem.log_cap), 0.0) - 1)
    root = decreasing_root(stop_gradient(equation), guess)
    x, (log_totals, error) = implicit(equation, root.x, root.outputs)
    admitted = problem.admits(log_totals)
    numbers = (
        jnp.where(at_cap, jnp.inf, x),
        problem.log_c_at_cap(),
        log_totals,
        jnp.abs(root.residual),
    )
    numbers = problem.void_unless_admitted(log_totals, numbers)
    return Match(*numbers, root.steps, admitted, problem.range), error


def match(family: Family, request: Request, name: str) -> Match:
    """Solve for x. A direct call raises if that is impossible, and warns if it falls short."""
    found: Match = refined(lambda effort: _match(family, request, effort), "solution")
    refuse(request, found.range, found.admitted)
    if is_traced(found) or found.residual <= _TOLERANCE:
        return found
    if jnp.isnan(found.residual):
        raise ValueError("the kernel is NaN between two nodes of the grid")
    if found.log_totals[int(request.target_variance is not None)] > LOG_LIMIT:
        infinite = "cost" if request.target_variance is None else "variance"
        raise ValueError(
            f"every {name} has infinite {infinite} for this kernel and measure; "
            "use closed_form_cutoff"
        )
    validation.warn(f"the {name} misses its target by a relative {found.residual:.1e}")
    return found
