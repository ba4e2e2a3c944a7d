"""Densities, tails and option prices of Z_t to a relative accuracy, from a closed-form cumulant.

Each is ∫ e^(t κ(w) - w x) g(w) dw / 2πi up a line in the strip of κ, where g is 1, 1 / w or
1 / (w (w - 1)). Every x, or row of close ones, gets its own contour. The trapezoidal rule in the
logarithm of the distance then converges exponentially, and is refined until two steps agree.
"""

import functools
from typing import Any

import jax
import numpy as np

from .._numerics.backend import (
    if_any,
    in_batches,
    may_hold,
    stop_gradient,
    xp,
)
from .._numerics.internals import is_traced
from .._numerics.types import Data, Float, Scalar, Values, Vector
from .normal_mixture import log_mixture
from .saddles import (
    DENSITY,
    LOG_NOTHING,
    TAIL,
    Analytic,
    Contour,
    Flags,
    Poles,
    contour_for,
    log_atom_of,
    once_each_row,
)

Rows = Float[Data, "n members"]

_NODES, _AGREEMENT = 80, 1e-7
# Each pass shifts the nodes, so that 1, 2, 4, ... passes together are evenly spaced.
_SHIFTS = np.array([int(f"{k:06b}"[::-1], 2) / 64 for k in range(64)])
_POINTS_AT_ONCE = 1024


def _ray(law: Analytic, poles: Poles, shift: Scalar, *columns: Vector) -> tuple[Values, ...]:
    """The nodes w, and the integrand's exponent and factor at x = 0.

    The rounding of that factor follows: at x = 0, and for each unit of x.
    """
    t, theta, width, angle, first, last, is_small = (each[:, None] for each in columns)
    step = (last - first) / _NODES
    s = first + step * (np.arange(_NODES) + shift)
    squeeze = xp.exp(-s)
    ray = xp.exp(s - squeeze) * (width * xp.exp(1j * angle))
    w = theta + ray
    exponent, weight = t * law.cumulant(w), ray * (1 + squeeze) * (step / np.pi)
    weight = functools.reduce(lambda value, pole: value / (w - pole), poles, weight)
    if law.rate is not None or may_hold(is_small):
        log_atom = log_atom_of(law, t, is_small)
        excess = exponent - log_atom
        sign = xp.where(excess.real > 0, -1.0, 1.0)
        exponent = xp.where(sign < 0, exponent, log_atom)
        weight *= sign * xp.expm1(sign * excess)
    sizes = stop_gradient([xp.abs(z.real) + xp.abs(z.imag) for z in (weight, exponent, w)])
    return w, exponent, weight, 1e-16 * sizes[0] * (4 + sizes[1]), 1e-16 * sizes[0] * sizes[2]


def _one_pass(
    law: Analytic, poles: Poles, points: tuple[Vector, Rows, Contour], shift: Scalar
) -> Values:
    """The trapezoidal sums, and their rounding errors."""
    t, x, path = points
    found = once_each_row(functools.partial(_ray, law, poles, shift), t, *path[:6])
    w, exponent, weight, rounding, reach = (each[:, None] for each in found)
    x = x[..., None]
    size = xp.exp(exponent.real - w.real * x - path.log_size[..., None])
    turn = exponent.imag - w.imag * x
    terms = size * (weight.real * xp.sin(turn) + weight.imag * xp.cos(turn))
    errors = stop_gradient(size * (rounding + reach * xp.abs(x)))
    return xp.stack([terms.sum(axis=-1), errors.sum(axis=-1)])


def _integral(law: Analytic, poles: Poles, points: Any, beside: Rows) -> tuple[Rows, Rows]:
    """The integral and its error, which is made small against the integral plus `beside`."""

    def refine(state: Any, count: Scalar, shift: Scalar) -> Any:
        sums, value, error, unsettled = state
        if is_traced(unsettled):
            sums += _one_pass(law, poles, points, shift)
        else:
            some = jax.tree.map(lambda each: each[unsettled], points)
            sums = sums + sums / max(count - 1, 1)
            sums[:, unsettled] = state[0][:, unsettled] + _one_pass(law, poles, some, shift)
        is_even = count & (count - 1) == 0
        finer, rounding = sums / count
        change = xp.where(count == 1, np.inf, xp.abs(finer - value))
        judged = is_even & unsettled[:, None]
        rough = change > _AGREEMENT * xp.abs(finer + beside) + rounding
        return (
            sums,
            xp.where(is_even, finer, value),
            stop_gradient(xp.where(judged, change + rounding, error)),
            xp.where(judged[:, 0], rough.any(axis=1), unsettled),
        )

    def turn(state: Any, row: Any) -> tuple[Any, None]:
        return if_any(state[3], lambda state: refine(state, *row), lambda state: state, state), None

    zero = xp.zeros(beside.shape)
    state, counts = (xp.stack([zero, zero]), zero, zero, ~points[2].is_nothing), np.arange(1, 65)
    if is_traced(points):
        return jax.lax.scan(turn, state, (counts, _SHIFTS))[0][1:3]
    for row in zip(counts, _SHIFTS, strict=True):
        state = refine(state, *row) if state[3].any() else state
    return state[1:3]


def _residues(law: Analytic, poles: Poles, t: Rows, x: Rows, upper: Values, path: Contour) -> Rows:
    """What the poles on the wrong side of the contour add, and the atom that was taken out."""
    log_atom = log_atom_of(law, t, path.is_small)
    atom, rest = xp.exp(log_atom), -xp.expm1(log_atom)
    if poles == DENSITY:
        return xp.zeros(x.shape)
    # A ray that starts on the pole passes it by an arc.
    left = xp.where(path.theta == 0, path.angle / np.pi, path.theta < 0)
    if poles == TAIL:
        return xp.where(upper, atom * (x < 0) + rest * left, atom * (x >= 0) + rest * (1 - left))
    growth = t * law.cumulant(np.ones((), complex)).real
    stock = -xp.exp(growth - x) * xp.expm1(log_atom - growth)
    payoff = xp.expm1(-xp.where(atom > 0, x, 0.0))
    call = atom * xp.maximum(payoff, 0) + (stock * (path.theta < 1) - rest * left)
    put = atom * xp.maximum(-payoff, 0) + (rest * (1 - left) - stock * (path.theta > 1))
    return xp.where(upper, call, put)


def _log_values(law: Analytic, poles: Poles, t: Vector, x: Rows, upper: Flags) -> tuple[Rows, Rows]:
    fixed, steady, low, high = stop_gradient((law, t, x[:, 0], x[:, -1]))
    path = contour_for(fixed, poles, steady, (low + high) / 2, (high - low) / 2)
    column, upper = Contour(*(each[:, None] for each in path)), upper[:, None]
    known, empty = _residues(law, poles, t[:, None], x, upper, column), column.is_nothing
    log_size = column.log_size - column.theta * (stop_gradient(x) - (low + high)[:, None] / 2)
    log_known = stop_gradient(xp.log(xp.abs(known)))
    log_unit = xp.maximum(xp.where(empty, LOG_NOTHING, log_size), log_known)
    known *= xp.exp(xp.minimum(-log_unit, 700.0))
    beyond = xp.where(empty, 0.0, column.beyond * xp.exp(log_size - log_unit))
    # Where there is nothing to integrate, a harmless ray keeps NaN out of the derivatives.
    path = path._replace(
        theta=path.theta * ~path.is_nothing,
        width=xp.where(path.is_nothing, 1e-30, path.width),
        last=xp.where(path.is_nothing, 0.0, path.last),
        log_size=xp.where(empty, 0.0, log_unit),
    )
    sign = xp.where(upper | (poles != TAIL), 1.0, -1.0)
    points = t, xp.where(empty, 0.0, x), path
    value, error = _integral(law, poles, points, stop_gradient(sign * known))
    value = xp.where(empty, 0.0, sign * value) + known
    is_zero = empty & (known == 0)
    value = xp.where(is_zero, 1.0, value)
    logs = log_unit + xp.log(value)
    # Far below the least double, only the logarithm can be right.
    error = (error + beyond) / xp.abs(value) / xp.maximum(1.0, -logs / 1000)
    return xp.where(is_zero, -np.inf, logs), stop_gradient(error)


def log_values(
    law: Analytic, poles: Poles, t: Values, x: Values, upper: Any = True
) -> tuple[Values, Values]:
    """Logarithms at finite x, for Z_t less its drift, and their errors. NaN is a failure.

    DENSITY gives that of the continuous part. TAIL gives P(Z > x) where `upper` holds, and
    P(Z <= x) elsewhere. OPTION gives E (e^(Z - x) - 1)^+ and E (1 - e^(Z - x))^+. If x has
    two axes, each row increases and shares a contour, and t and `upper` are single values.
    """
    cut, sigma, _, arrivals = law.measure._parts()
    if cut is None and len(arrivals) == len(law.bells) == 1:
        diffusion = 0.0 if sigma is None else sigma
        mixture = functools.partial(log_mixture, diffusion, law.bells[0], len(poles))
        found = in_batches(
            mixture, list(map(xp.ravel, xp.broadcast_arrays(t, x, upper))), _POINTS_AT_ONCE
        )
        return jax.tree.map(lambda each: each.reshape(x.shape), found)
    if x.ndim == 2:
        return _log_values(law, poles, xp.full(len(x), t), x, xp.full(len(x), upper))

    def each_alone(t: Vector, x: Vector, upper: Flags) -> Any:
        return tuple(each[:, 0] for each in _log_values(law, poles, t, x[:, None], upper))

    return in_batches(each_alone, xp.broadcast_arrays(t, x, upper), _POINTS_AT_ONCE)
