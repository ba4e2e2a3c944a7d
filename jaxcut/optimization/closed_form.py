"""The optimal cutoff from the theorem."""

from jax.tree_util import Partial
from jax.typing import ArrayLike

from .._numerics.backend import double_precision, xp
from .._numerics.types import Values
from ..cutoffs import KernelCutoff, level_of_effect
from ..grid import AbstractGrid, LogFunction
from ..measures import AbstractMeasure
from .matching import match
from .problem import DEFAULT_CAP, Problem, Request
from .solution import Solution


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
