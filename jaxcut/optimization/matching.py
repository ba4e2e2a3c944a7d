"""Cutoffs of one parameter, matched to a budget or a target: the theorem's and the baselines."""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike

from .._numerics import validation
from .._numerics.backend import double_precision, numpy_or_jit, stop_gradient, xp
from .._numerics.internals import is_traced
from .._numerics.logspace import (
    LOG_INFINITY,
    LOG_LIMIT,
    LOG_NO_CAP,
    LOG_ZERO,
    cap_at,
    log_size,
    log_sum,
    reported,
)
from .._numerics.pytrees import cached_by_value
from .._numerics.roots import decreasing_root, held_if, implicit
from .._numerics.timeaxis import Nodes
from .._numerics.types import Scalar, Values, Vector
from ..cutoffs import AbstractCutoff, ConstantCutoff, KernelCutoff, checked_cap, level_of_effect
from ..functionals import cost, unless_inexact, variance
from ..grid import AbstractGrid, Grid, LogFunction, check_plain_grid
from ..measures.base import AbstractMeasure
from ..measures.primitives import Primitives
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
# The lowest log r. A measure with N(rho) ~ log(1 / rho) reaches it at about 1e99 jumps a unit time.
_FLOOR = -LOG_LIMIT / 10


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
