"""Dynamic Cutting: the cutoff whose rate of kept jumps is a power of time."""

import math

import jax
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike

from .._numerics import validation
from .._numerics.backend import double_precision, numpy_or_jit, stop_gradient, xp
from .._numerics.internals import is_traced
from .._numerics.logspace import LOG_LIMIT, LOG_NO_CAP, LOG_ZERO, log_size, log_sum, reported
from .._numerics.roots import decreasing_root
from .._numerics.timeaxis import Nodes
from .._numerics.types import Values
from ..cutoffs import AbstractCutoff, checked_cap
from ..functionals import cost, variance
from ..grid import Grid, LogFunction, check_plain_grid
from ..measures.base import AbstractMeasure
from ..measures.primitives import Primitives
from .matching import match
from .problem import DEFAULT_CAP, Problem, Request
from .solution import Solution

# The lowest log r. A measure with N(rho) ~ log(1 / rho) reaches it at about 1e99 jumps a unit time.
_FLOOR = -LOG_LIMIT / 10


def _log_inverse_tail(primitives: Primitives, log_cap: Values, log_rate: Values) -> Values:
    """log min(sup{rho: N(rho) >= rate}, cap), differentiable through N(rho) = rate."""
    fixed, fixed_cap = stop_gradient((primitives, log_cap))
    least, most = fixed.log_tail(xp.stack([fixed_cap, xp.array(_FLOOR)]))
    capped, floored = log_rate <= xp.maximum(least, -LOG_LIMIT), log_rate >= most
    free = (log_rate > xp.maximum(least, -LOG_LIMIT)) & (log_rate < most)
    wanted = xp.arcsinh(stop_gradient(xp.where(free, log_rate, xp.nan)))

    # On arcsinh scales, since log rho spans a hundred decades.
    def excess(stretched: Values) -> tuple[Values, tuple[Values, Values]]:
        y = xp.clip(xp.sinh(stretched), _FLOOR, fixed_cap)
        log_tail = fixed.log_tail(y)
        return xp.arcsinh(log_tail) - wanted, (y, log_tail)

    guess = xp.full_like(wanted, xp.arcsinh(xp.minimum(fixed_cap, 0.0) - 1))
    y, log_tail = decreasing_root(excess, guess, 1e-10).outputs
    # A last Newton step leaves only rounding, and carries the gradient.
    slope = xp.exp(log_sum(fixed.log_intensities(y)) - log_tail)
    gap = xp.where(free, primitives.log_tail(y) - log_rate, 0.0)
    gap -= stop_gradient(xp.where(xp.abs(gap) < 1e-6, 0.0, gap))
    y = y + gap / xp.where(free & (slope > 0), slope, 1.0)
    # A finite measure has fewer jumps than the rate asks for, and keeps them all.
    lowest = xp.where(fixed.log_tail(xp.array(LOG_ZERO)) < LOG_LIMIT, LOG_ZERO, _FLOOR)
    return xp.select([capped, floored, free], [log_cap, lowest, y], xp.nan)


def _level(
    primitives: Primitives, epsilon: Values, log_scale: Values, log_cap: Values, nodes: Nodes
) -> Values:
    log_rate = math.log(2) - log_scale - epsilon * nodes.log_times
    return _log_inverse_tail(primitives, log_cap, log_rate)


class DynamicCutoff(AbstractCutoff):
    """r(t) = min(tau((t h)^epsilon), cap), as `dynamic_cutoff` returns it.

    `log_scale` is epsilon log h, which keeps its meaning at epsilon = 0.
    """

    measure: AbstractMeasure
    epsilon: Values
    log_scale: Values
    cap: Values

    def _log_level(self) -> LogFunction:
        primitives = self.measure._parts().primitives()
        return Partial(_level, primitives, self.epsilon, self.log_scale, log_size(self.cap))


def _family(epsilon: Values, problem: Problem, log_scale: Values) -> LogFunction:
    return Partial(_level, problem.model.primitives, epsilon, log_scale, problem.log_cap)


@numpy_or_jit
def _constant_and_loss(cutoff: DynamicCutoff) -> tuple[Values, Values]:
    """log tau(h^epsilon), and the jumps per path that the floor on log r takes away."""
    primitives, epsilon = cutoff.measure._parts().primitives(), cutoff.epsilon
    log_rate = math.log(2) - cutoff.log_scale
    log_c = _log_inverse_tail(primitives, xp.array(LOG_NO_CAP), log_rate)
    most, mass = primitives.log_tail(xp.array([_FLOOR, LOG_ZERO]))
    log_loss = most + (log_rate - most) / epsilon + xp.log(epsilon / (1 - epsilon))
    log_c = xp.where(log_c >= LOG_NO_CAP, xp.inf, reported(log_c))
    return log_c, stop_gradient(xp.where(mass > LOG_LIMIT, xp.exp(log_loss), 0.0))


@double_precision
def dynamic_cutoff(
    grid: Grid,
    measure: AbstractMeasure,
    epsilon: ArrayLike,
    *,
    budget: ArrayLike | None = None,
    target_variance: ArrayLike | None = None,
    h: ArrayLike | None = None,
    cap: ArrayLike = DEFAULT_CAP,
) -> Solution:
    """Dynamic Cutting, r(t) = min(tau((t h)^epsilon), cap), at an `h`, a cost or an error.

    Here tau(s) = sup{rho: N(rho) >= 2 / s}, so below the cap jumps are kept at the rate
    2 (t h)^-epsilon, whatever the kernel. The solution's `c` is tau(h^epsilon), the level at t = 1
    before the cap: for a stable measure, r(t) = min(c t^(epsilon / alpha), cap).

    `epsilon` is in [0, 1), and 0 gives the fixed cutoff. The other arguments are those of
    `closed_form_cutoff`, except that the grid must be a `Grid`.

    >>> import jaxcut as jc
    >>> dynamic_cutoff(jc.Grid(jc.PowerKernel(0.25)), jc.Stable(alpha=1.0), 0.5, budget=400)
    Solution(cost=400, variance=0.02, c=0.01, converged=True)
    """
    check_plain_grid(grid, "dynamic_cutoff")
    power = validation.scalar("epsilon", epsilon, 0, 1, "[)")
    if h is not None:
        if budget is not None or target_variance is not None:
            raise ValueError("h sets the cutoff, so give no budget or target_variance with it")
        log_scale = power * xp.log(validation.positive("h", h))
        cutoff = DynamicCutoff(measure, power, log_scale, checked_cap(cap))
        totals = cost(grid, measure, cutoff), xp.log(variance(grid, measure, cutoff))
        log_c, loss = _constant_and_loss(cutoff)
        solution = Solution(cutoff, *jax.device_put((*totals, log_c, np.True_, 0.0, 0)))
    else:
        request = Request(grid, measure, budget, target_variance, cap)
        found = match(Partial(_family, power), request, "Dynamic Cutting cutoff with this epsilon")
        cutoff = DynamicCutoff(measure, power, found.x, request.cap)
        log_c, loss = _constant_and_loss(cutoff)
        solution = found.solution(cutoff, xp.where(found.range.at_cap, xp.log(request.cap), log_c))
    if not is_traced(solution) and loss > 1e-6 * solution.cost:
        validation.warn(
            f"epsilon = {power:g} asks this measure for levels below exp({_FLOOR:.0e}), where the "
            f"cutoff is held; that moves {loss / solution.cost:.0e} of its jumps to later times"
        )
    return solution
