"""The classical baseline: one level at all times."""

from jax.tree_util import Partial
from jax.typing import ArrayLike

from .._numerics.backend import double_precision, xp
from .._numerics.logspace import cap_at
from .._numerics.types import Values
from ..cutoffs import ConstantCutoff
from ..grid import AbstractGrid, LogFunction
from ..measures import AbstractMeasure
from .matching import match
from .problem import DEFAULT_CAP, Problem, Request, constant_level
from .solution import Solution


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
