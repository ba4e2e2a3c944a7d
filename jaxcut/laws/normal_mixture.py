"""Merton's law as a sum of normal laws, one for each number of jumps.

Narrow jumps give it modes with deep valleys between them, in which any contour would cancel.
"""

import numpy as np

from .._numerics.backend import special, stop_gradient, xp
from .._numerics.logspace import LOG_ZERO, log_sum
from .._numerics.roots import decreasing_root
from .._numerics.types import Data, Scalar, Values, Vector

# The terms of a density are a narrow peak, and those of a tail fall slowly on one side.
_TERMS = 64, 320, 320


def log_time_value(depth: Values, spread: Values) -> Values:
    """log E (e^X - e^depth)^+, for a normal X with this deviation and E e^X = 1."""
    first, second = (special().log_ndtr(half * spread - depth / spread) for half in (0.5, -0.5))
    return first + xp.log(-xp.expm1(xp.minimum(depth + second - first, -1e-300)))


def _of_normal(order: int, gap: Values, variance: Values, upper: Data) -> Values:
    """For a normal law whose mean lies `gap` above x: the density, a tail, or an option."""
    spread, sign = xp.sqrt(variance), xp.where(upper, 1.0, -1.0)
    if order == 0:
        return -(gap**2) / (2 * variance) - xp.log(2 * np.pi * variance) / 2
    if order == 1:
        return special().log_ndtr(sign * gap / spread)
    forward = gap + variance / 2
    return log_time_value(-sign * forward, spread) + upper * forward


def log_mixture(
    sigma: Scalar,
    bell: tuple[Scalar, Scalar, Scalar],
    order: int,
    t: Vector,
    x: Vector,
    upper: Data,
) -> tuple[Vector, Vector]:
    """`contour.log_values` with `order` poles, from the terms around the largest."""
    given = sigma, *bell, t[:, None], x[:, None]
    upper = upper[:, None]

    def terms(n: Values, sigma: Scalar, *others: Values) -> Values:
        rate, mean, sd, t, x = others
        chance = n * xp.log(rate * t + 1e-305) - rate * t - special().gammaln(n + 1)
        variance = sigma**2 * t + n * sd**2
        spread = _of_normal(order, n * mean - x, xp.where(variance == 0, 1.0, variance), upper)
        gain = xp.where(upper, 1, -1) * xp.expm1(-xp.clip(x, -700, 700))
        payoff = (0.0 * x, 1.0 * ((x < 0) == upper), gain)[order]
        atom = xp.where(payoff > 0, xp.log(xp.where(payoff > 0, payoff, 1.0)), -np.inf)
        return chance + xp.where(variance == 0, atom, spread)

    fixed = stop_gradient(given)

    def rise(log_n: Vector) -> tuple[Vector, Vector]:
        steps = xp.diff(terms(xp.exp(xp.clip(log_n, 0, 25))[:, None] + np.arange(3), *fixed))
        slope = xp.where((log_n <= 0) & (steps[:, 0] < 0) | (log_n > 25), 0.0, steps[:, 0])
        return xp.arcsinh(slope), steps[:, 0] - steps[:, 1]

    top = decreasing_root(rise, xp.log(xp.maximum(fixed[1] * fixed[4][:, 0], 1.0)), 1e-4)
    # Many terms of a smooth peak sum to the same as every few of them.
    centre, width = xp.exp(xp.clip(top.x, 0, 25)), 1 / xp.sqrt(xp.maximum(top.outputs, 1e-12))
    # A tail has a shoulder too, where the mean of a term passes x.
    shoulder = xp.sqrt(fixed[0] ** 2 * fixed[4][:, 0] + centre * fixed[3] ** 2) / xp.abs(fixed[2])
    width = xp.minimum(width, shoulder)
    stride = xp.maximum(xp.floor(xp.minimum(width / 1.5, centre / 40)), 1.0)[:, None]
    first = xp.maximum(xp.round(centre[:, None] - _TERMS[order] // 2 * stride), 1.0)
    logs = terms(first + stride * np.arange(_TERMS[order]), *given) + xp.log(stride)
    every = xp.concatenate([terms(0 * first, *given), logs], axis=1)
    total = log_sum(xp.maximum(every, LOG_ZERO).T)
    ends = xp.maximum(logs[:, -1], xp.where(first[:, 0] > 1, logs[:, 0], -np.inf))
    return total, stop_gradient(10 * xp.exp(ends - total) / xp.maximum(1.0, -total / 1000))
