"""The paper's explicit formulas for a symmetric stable driver and the kernel t^-sigma.

The measure is `Stable(alpha, M)`, the interval is [0, horizon], and the cutoffs are
r(t) = c t^(epsilon / alpha). Below, theta = (2 - alpha) / alpha. Arguments broadcast against each
other. Outside its hypotheses a formula raises and names the one that fails; traced, it gives NaN.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ._numerics import validation
from ._numerics.backend import double_precision
from ._numerics.internals import is_traced
from ._numerics.types import Values
from .cutoffs import PowerCutoff

__all__ = [
    "admissible_range",
    "cost_ratio",
    "matched_constant",
    "matched_cost",
    "matched_variance",
    "optimal_epsilon",
    "power_cutoff",
    "variance_ratio",
    "weak_error_ratio",
]

_RANGES = {"alpha": (0, 2, "()"), "sigma": (0, math.inf, "[)"), "epsilon": (0, 1, "[)")}
# The end of the admissible range, computed in floating point, must itself be admissible.
_ROUNDING = 1e-13


def _checked(**arguments: Any) -> list[Values]:
    """The arguments in order, as float64. Those without a listed range must be positive."""
    values = [
        validation.in_range(name, value, *_RANGES.get(name, (0, math.inf, "()")))
        for name, value in arguments.items()
    ]
    try:
        np.broadcast_shapes(*(value.shape for value in values))
    except ValueError:
        shapes = {name: value.shape for name, value in zip(arguments, values, strict=True)}
        raise ValueError(f"the arguments must broadcast together, got shapes {shapes}") from None
    return values


def _assuming(hypothesis: str, holds: Values, result: Values, **shown: Values) -> Values:
    """`result`, if the hypothesis holds."""
    if not is_traced(holds) and not np.all(holds):
        valid, *columns = (x.ravel() for x in np.broadcast_arrays(holds, *shown.values()))
        got = (f"{name} = {x[~valid][0]:.10g}" for name, x in zip(shown, columns, strict=True))
        raise ValueError(f"this formula needs {hypothesis}, got {', '.join(got)}")
    return jnp.where(holds, result, jnp.nan)


def _if_admissible(
    result: Values, epsilon: Values, budget: Values, M: Values, horizon: Values
) -> Values:
    limit = 1 - 2 * M * horizon / budget
    hypothesis = "a cutoff that stays below 1, that is epsilon <= 1 - 2 M horizon / cost"
    shown = {"epsilon": epsilon, "cost": budget, "1 - 2 M horizon / cost": limit}
    return _assuming(hypothesis, epsilon <= limit + _ROUNDING, result, **shown)


def _if_square_integrable(result: Values, sigma: Values) -> Values:
    hypothesis = "sigma < 1/2, or the fixed cutoff that it compares with has infinite variance"
    return _assuming(hypothesis, sigma < 0.5, result, sigma=sigma)


def _log_unit_cost(epsilon: Values, M: Values, horizon: Values) -> Values:
    """log J at c = 1. The cost is proportional to c^-alpha."""
    return jnp.log(2 * M / (1 - epsilon)) + (1 - epsilon) * jnp.log(horizon)


def _log_unit_variance(
    epsilon: Values, alpha: Values, sigma: Values, M: Values, horizon: Values
) -> Values:
    """log E at c = 1. The variance is proportional to c^(2 - alpha)."""
    power = 1 - 2 * sigma + epsilon * (2 - alpha) / alpha
    hypothesis = "1 - 2 sigma + epsilon (2 - alpha) / alpha > 0, or the variance is infinite"
    power = _assuming(hypothesis, power > 0, power, epsilon=epsilon, alpha=alpha, sigma=sigma)
    return jnp.log(2 * alpha * M / (2 - alpha) / power) + power * jnp.log(horizon)


def _log_variance_ratio(epsilon: Values, alpha: Values, sigma: Values) -> Values:
    theta, room = (2 - alpha) / alpha, _if_square_integrable(1 - 2 * sigma, sigma)
    return -jnp.log1p(epsilon * theta / room) - theta * jnp.log1p(-epsilon)


def power_cutoff(epsilon: ArrayLike, *, alpha: ArrayLike, c: ArrayLike) -> PowerCutoff:
    """The cutoff r(t) = c t^(epsilon / alpha), for epsilon in [0, 1): Dynamic Cutting.

    >>> power_cutoff(0.3, alpha=1.5, c=0.01)
    PowerCutoff(c=0.01, exponent=0.2, cap=inf)
    """
    power = validation.scalar("epsilon", epsilon, 0, 1, "[)")
    return PowerCutoff(c, power / validation.scalar("alpha", alpha, 0, 2))


@double_precision
def admissible_range(
    *, budget: ArrayLike, M: ArrayLike = 1.0, horizon: ArrayLike = 1.0
) -> tuple[Values, Values]:
    """The ends 0 and 1 - 2 M T / J of the epsilons whose cutoff of cost J stays below 1.

    >>> [float(end) for end in admissible_range(budget=8)]
    [0.0, 0.75]
    """
    cost, mass, length = _checked(budget=budget, M=M, horizon=horizon)
    limit = 1 - 2 * mass * length / cost
    hypothesis = "budget >= 2 M horizon, the cost of the jumps beyond 1"
    limit = _assuming(hypothesis, limit >= -_ROUNDING, limit, budget=cost, M=mass, horizon=length)
    return 0 * jnp.abs(limit), jnp.maximum(limit, 0.0)


@double_precision
def matched_constant(
    epsilon: ArrayLike,
    *,
    alpha: ArrayLike,
    budget: ArrayLike,
    M: ArrayLike = 1.0,
    horizon: ArrayLike = 1.0,
) -> Values:
    """c_epsilon(J) = (2 M T^(1 - epsilon) / ((1 - epsilon) J))^(1 / alpha): the c that costs J.

    `epsilon` must be in `admissible_range`.

    >>> round(float(matched_constant(0.5, alpha=1.0, budget=400)), 12)
    0.01
    """
    power, index, cost, mass, length = _checked(
        epsilon=epsilon, alpha=alpha, budget=budget, M=M, horizon=horizon
    )
    log_c = (_log_unit_cost(power, mass, length) - jnp.log(cost)) / index
    return _if_admissible(jnp.exp(log_c), power, cost, mass, length)


@double_precision
def matched_variance(
    epsilon: ArrayLike,
    *,
    alpha: ArrayLike,
    sigma: ArrayLike,
    budget: ArrayLike,
    M: ArrayLike = 1.0,
    horizon: ArrayLike = 1.0,
) -> Values:
    """E_epsilon(J) = K c_epsilon(J)^(2 - alpha) T^q / q: the variance at cost J (Theorem 2.2 i).

    Here K = 2 alpha M / (2 - alpha). It needs q = 1 - 2 sigma + epsilon theta > 0, and `epsilon`
    in `admissible_range`.

    >>> round(float(matched_variance(0.0, alpha=1.0, sigma=0.25, budget=200)), 12)
    0.04
    """
    power, index, singularity, cost, mass, length = _checked(
        epsilon=epsilon, alpha=alpha, sigma=sigma, budget=budget, M=M, horizon=horizon
    )
    log_c = (_log_unit_cost(power, mass, length) - jnp.log(cost)) / index
    log_variance = _log_unit_variance(power, index, singularity, mass, length) + (2 - index) * log_c
    return _if_admissible(jnp.exp(log_variance), power, cost, mass, length)


@double_precision
def matched_cost(
    epsilon: ArrayLike,
    *,
    alpha: ArrayLike,
    sigma: ArrayLike,
    target_variance: ArrayLike,
    M: ArrayLike = 1.0,
    horizon: ArrayLike = 1.0,
) -> Values:
    """J_epsilon(v): the cost at variance v, the inverse of `matched_variance` (Proposition 2.1).

    It needs 1 - 2 sigma + epsilon theta > 0, and `epsilon` in the `admissible_range` of the result.

    >>> round(float(matched_cost(0.0, alpha=1.0, sigma=0.25, target_variance=0.04)), 9)
    200.0
    """
    power, index, singularity, target, mass, length = _checked(
        epsilon=epsilon,
        alpha=alpha,
        sigma=sigma,
        target_variance=target_variance,
        M=M,
        horizon=horizon,
    )
    log_unit = _log_unit_variance(power, index, singularity, mass, length)
    log_c = (jnp.log(target) - log_unit) / (2 - index)
    cost = jnp.exp(_log_unit_cost(power, mass, length) - index * log_c)
    return _if_admissible(cost, power, cost, mass, length)


@double_precision
def variance_ratio(epsilon: ArrayLike, *, alpha: ArrayLike, sigma: ArrayLike) -> Values:
    """R(epsilon) = (1 - 2 sigma) / (1 - 2 sigma + epsilon theta) (1 - epsilon)^-theta.

    This is the variance over the fixed cutoff's at the same cost, for any cost at which `epsilon`
    is admissible (Theorem 2.2 ii). It needs sigma < 1/2.

    >>> variance_ratio([0.0, 0.25], alpha=1.0, sigma=0.25).round(4).tolist()
    [1.0, 0.8889]
    """
    return jnp.exp(_log_variance_ratio(*_checked(epsilon=epsilon, alpha=alpha, sigma=sigma)))


@double_precision
def cost_ratio(epsilon: ArrayLike, *, alpha: ArrayLike, sigma: ArrayLike) -> Values:
    """R_err(epsilon) = R(epsilon)^(1 / theta), for sigma < 1/2 (Proposition 2.1).

    This is the cost over the fixed cutoff's at the same variance, where both are admissible.

    >>> round(1 / float(cost_ratio(0.675, alpha=1.5, sigma=0.45)), 1)
    11.2
    """
    power, index, singularity = _checked(epsilon=epsilon, alpha=alpha, sigma=sigma)
    return jnp.exp(_log_variance_ratio(power, index, singularity) * index / (2 - index))


@double_precision
def weak_error_ratio(
    epsilon: ArrayLike, *, alpha: ArrayLike, sigma: ArrayLike, p: ArrayLike
) -> Values:
    """R(epsilon)^(p / 2), for sigma < 1/2 and 0 < p < alpha (Corollary 5.1).

    This is the bound on W_p over the fixed cutoff's bound at the same cost. It is not the ratio of
    the weak errors themselves.

    >>> round(float(weak_error_ratio(0.25, alpha=1.0, sigma=0.25, p=0.5)), 4)
    0.971
    """
    power, index, singularity, order = _checked(epsilon=epsilon, alpha=alpha, sigma=sigma, p=p)
    ratio = jnp.exp(_log_variance_ratio(power, index, singularity) * order / 2)
    hypothesis = "p < alpha, or the moment of order p is infinite"
    return _assuming(hypothesis, order < index, ratio, p=order, alpha=index)


@double_precision
def optimal_epsilon(
    *,
    alpha: ArrayLike,
    sigma: ArrayLike,
    budget: ArrayLike | None = None,
    M: ArrayLike = 1.0,
    horizon: ArrayLike = 1.0,
) -> Values:
    """epsilon* = alpha sigma, which minimises the three ratios (Theorem 2.2 iii).

    It needs sigma < 1/2 and, if a `budget` is given, J >= 2 M T / (1 - alpha sigma). Outside those
    hypotheses `closed_form_cutoff` still gives the optimum.

    >>> float(optimal_epsilon(alpha=1.5, sigma=0.25))
    0.375
    """
    given = {} if budget is None else {"budget": budget}
    index, singularity, mass, length, *cost = _checked(
        alpha=alpha, sigma=sigma, M=M, horizon=horizon, **given
    )
    best = _if_square_integrable(index * singularity, singularity)
    return _if_admissible(best, best, cost[0], mass, length) if cost else best
