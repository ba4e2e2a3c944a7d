"""Densities, tails and option prices of Z_t to a relative accuracy, from a closed-form cumulant.

Each is ∫ e^(t κ(w) - w x) g(w) dw / 2πi up a line in the strip of κ, where g is 1, 1 / w or
1 / (w (w - 1)). Every x, or row of close ones, gets its own contour. It starts at the saddle point
on the real axis, so that nothing cancels however small the answer, and leans to the side on which
the integrand dies sooner. The trapezoidal rule in the logarithm of the distance then converges
exponentially, and is refined until two steps agree.
Contours carry no derivative, as the integral does not depend on them.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from .._numerics.backend import (
    if_any,
    in_batches,
    may_hold,
    running_maximum,
    stop_gradient,
    while_loop,
    xp,
)
from .._numerics.internals import is_traced
from .._numerics.pytrees import InternalModule
from .._numerics.types import Bool, Data, Float, Scalar, Values, Vector
from ..measures.algebra import Multiple
from ..measures.base import AbstractMeasure, is_zero
from ..measures.sizes import ExponentialSizes, NormalSizes
from ..measures.stable import Stable
from ..measures.tempered import AbstractTemperedStable, TemperedStable
from .normal_mixture import log_mixture
from .terms import assembled

# The poles of g.
Poles = tuple[float, ...]
DENSITY: Poles = ()
TAIL: Poles = (0.0,)
OPTION: Poles = (0.0, 1.0)
Flags = Bool[Data, " n"]
Rows = Float[Data, "n members"]

# A Gaussian grows beyond π / 4 from the vertical, so half of that leaves most room on both sides.
_LEAN = 0.4
# Where a ray is examined, as logarithms of the distance in widths of the saddle.
_LADDER = np.array([0, 1, 2, 3, 4, 5, 6, 8, 10, 13, 17, 24, 34, 50, 80, 130, 200, 260.0])
_NEGLIGIBLE = 36.0
# The logarithms of a result that counts as 0, and of an atom that is not there.
_LOG_NOTHING, _NO_ATOM = -1e12, -1e30
_NODES, _AGREEMENT = 80, 1e-7
# Each pass shifts the nodes, so that 1, 2, 4, ... passes together are evenly spaced.
_SHIFTS = np.array([int(f"{k:06b}"[::-1], 2) / 64 for k in range(64)])
_POINTS_AT_ONCE = 1024


def _no_slope_at_edges(measure: AbstractMeasure) -> Scalar:
    """0, with a derivative of NaN in any parameter that has just switched one side's jumps off.

    Contours then go where the cumulant's derivative in that parameter is not analytic.
    """
    kinds: Any = Stable | ExponentialSizes | TemperedStable
    margins = []
    for part in jax.tree.leaves(measure, lambda part: isinstance(part, kinds)):
        if isinstance(part, Stable):
            margins.append(1 - part.beta**2)
        elif isinstance(part, ExponentialSizes):
            margins.append(part.p * (1 - part.p))
        elif isinstance(part, TemperedStable):
            margins += [part.C_up, part.C_down]
    return xp.asarray(sum(0 * xp.sqrt(xp.where(x == 0, x, 1.0)) for x in margins), float)


class Analytic(InternalModule):
    """A measure whose cumulant is a closed form off the real axis, with its drift taken out.

    Attributes:
        strip: how far up and down the real axis the cumulant is finite.
        rate: that of all jumps, if there are finitely many and nothing else moves Z.
        bells: the rate, mean and deviation of each kind of normal jump. These nearly lie on a
            lattice if they are narrow, and the characteristic function then dies and revives.
    """

    measure: AbstractMeasure
    drift: Scalar
    strip: Data
    rate: Scalar | None
    bells: tuple[tuple[Scalar, Scalar, Scalar], ...]
    zero: Scalar

    @staticmethod
    def of(measure: AbstractMeasure) -> "Analytic | None":
        parts, bells = measure._parts(), []
        # Jumps that never come must not narrow the strip.
        parts = parts._replace(arrivals=tuple(a for a in parts.arrivals if not is_zero(a.rate)))
        for arrival in parts.arrivals:
            sizes, factor = arrival.sizes, 1.0
            while isinstance(sizes, Multiple):
                factor *= sizes.factor
                sizes = sizes.measure
            if isinstance(sizes, NormalSizes):
                bells.append((arrival.rate, factor * sizes.mean, xp.abs(factor) * sizes.sd))
        finite = parts.cut is None and parts.sigma is None
        rate = xp.asarray(sum(each.rate for each in parts.arrivals), float) if finite else None
        bare = assembled(parts._replace(drift=np.zeros(())))
        if (strip := bare._strip()) is None:
            return None
        # Each call of such a family's formula would build its two sides anew.
        ready = jax.tree.map(
            lambda part: part._sides() if isinstance(part, AbstractTemperedStable) else part,
            bare,
            is_leaf=lambda part: isinstance(part, AbstractTemperedStable),
        )
        return Analytic(ready, parts.drift, strip, rate, tuple(bells), _no_slope_at_edges(bare))

    def cumulant(self, w: Values) -> Values:
        return self.measure.log_characteristic(-1j * w) + self.zero


def _once_each(function: Callable[..., Any], *columns: Vector) -> Any:
    """A function of each row. Contours come from a lattice, so on the host many rows are equal."""
    if is_traced(columns) or len(columns[0]) < 32:
        return function(*columns)
    rows = np.column_stack(columns)
    _, first, which = np.unique(rows.view(f"V{rows.strides[0]}").ravel(), True, True)
    return tuple(each[which] for each in function(*(column[first] for column in columns)))


class _Contour(NamedTuple):
    """For each point, the ray theta + width e^(s - e^-s + i angle), for s from `first` to `last`.

    Attributes:
        is_small: whether the integrand has e^(tκ) - 1 in place of e^(tκ). The 1 is an atom at 0,
            which would otherwise drown a short time or a heavy tail.
        log_size: of the integrand at its largest.
        beyond: a bound on the integral past the end, in units of that size.
        is_nothing: whether the integral is 0, as it is outside the support.
    """

    theta: Vector
    width: Vector
    angle: Vector
    first: Vector
    last: Vector
    is_small: Flags
    log_size: Vector
    beyond: Vector
    is_nothing: Flags


def _log_weight(poles: Poles, w: Values) -> Values:
    return -sum(xp.log(xp.abs(w - pole)) for pole in poles)


def _pick(index: Values, *tables: Values) -> list[Values]:
    """The entry at `index` along the last axis of each table."""
    flat = index + tables[0].shape[-1] * np.arange(index.size).reshape(index.shape)
    return [table.ravel()[flat] for table in tables]


def _saddle(law: Analytic, poles: Poles, t: Vector, x: Vector) -> tuple[Vector, Vector, Flags]:
    """Where the integrand is least on the real axis, its width there, and whether that is at ∞.

    Each stretch between the poles and the edges of the strip is searched in a logistic coordinate,
    on ever finer lattices. With no strip the ray starts at 0, and only the width is sought.
    """
    top, count = max(poles, default=0.0), 2 + (poles == OPTION)
    anchor, way = np.array([[top, 0, 0], [1, -1, 1]])[:, :count, None]
    length = xp.append(law.strip - np.array([top, 0]), 1.0)[:count, None]
    heavy = law.strip.max() == 0
    length, way = xp.where(heavy, np.inf, length), xp.where(heavy, 1j, way)
    t, x = t[:, None, None], x[:, None, None]

    def lattice(spacing: Scalar, *centres: Vector) -> tuple[Values, ...]:
        places = xp.stack(centres, axis=1)[..., None] + spacing * np.arange(-4, 5)
        size = 1 / (xp.exp(-places) + 1 / length)
        w, log_width = anchor + way * size, 2 * xp.log(size) - places
        cumulant = law.cumulant(w)
        # Far out, a linear term rounds the real part away, but not the modulus.
        rate, slope = (
            xp.where(heavy, xp.abs(cumulant), cumulant.real),
            xp.where(heavy, size, -w.real),
        )
        return places, w.real, log_width, _log_weight(poles, w) + 0 * size, rate, slope

    def step(state: Any) -> Any:
        spacing, done, kept = state
        places, theta, log_width, log_weight, rate, slope = _once_each(
            functools.partial(lattice, spacing), *kept[0].T
        )
        height = t * rate + slope * xp.where(heavy, xp.abs(x), x)
        height = xp.where(xp.isnan(height) | (length <= 0), np.inf, height)
        # The width is a barrier that keeps the contour off the poles and the edges.
        barred = xp.where(height == np.inf, np.inf, height - log_width)
        best = 1 + xp.argmin(barred[..., 1:-1], axis=-1)
        log_width += xp.log(spacing)
        found = _pick(best, places, theta, log_width, height + log_width + log_weight)
        low, left, right = (_pick(best + move, barred)[0] for move in (0, -1, 1))
        settled = ~(xp.maximum(left, right) - low > 4) | (found[0] > 245) | (spacing < 1e-6)
        return spacing / 4, done | settled & (spacing <= 1), xp.where(done, kept, xp.stack(found))

    start = xp.array(64.0), xp.zeros((len(x), count), bool), xp.zeros((4, len(x), count))
    found = while_loop(lambda state: ~state[1].all(), step, start)[2]
    endless = (found[0] > 245) & ~heavy & (x[..., 0] * found[1] >= 0)
    scores = xp.where(endless, -np.inf, xp.where(xp.isnan(found[3]), np.inf, found[3]))
    theta, log_width, endless = _pick(xp.argmin(scores, axis=1), found[1], found[2], endless)
    return theta, xp.exp(log_width), endless


def _log_atom(law: Analytic, t: Values, is_small: Values) -> Values:
    return xp.where(is_small, 0.0, _NO_ATOM if law.rate is None else -t * law.rate)


def _ladder(law: Analytic, poles: Poles, *columns: Vector) -> tuple[Values, Values]:
    """The logarithm of the integrand at x = 0 along a ray to each side, and the real part of w.

    The axes are the point, whether it `is_small`, the side, and the ladder.
    """
    t, theta, width, *angles = (each[:, None, None, None] for each in columns)
    log_r = xp.minimum(xp.log(width) + _LADDER, 330.0)
    w = theta + xp.exp(log_r) * xp.exp(1j * xp.concatenate(angles, axis=2))
    exponent, revival = t * law.cumulant(w), 0.0
    for rate, mean, sd in law.bells:
        wave = xp.exp(mean * w + (sd * w) ** 2 / 2)
        revival += t * rate * (xp.abs(wave) - wave.real)
    log_atom = _log_atom(law, t, np.array([False, True])[:, None, None])
    gap = xp.log(xp.clip(xp.abs(exponent - log_atom) + revival - 1e-16 * log_atom, 1e-300, 1.0))
    sizes = xp.maximum(exponent.real + revival, log_atom) + gap
    return sizes + log_r + _log_weight(poles, w), w.real


def _contour(law: Analytic, poles: Poles, t: Vector, x: Vector, spread: Vector) -> _Contour:
    """For all points within `spread` of x."""
    theta, width, endless = _saddle(law, poles, t, x)
    lean = xp.full(x.shape, _LEAN)
    for _, mean, sd in law.bells:
        lean = xp.minimum(lean, 0.8 * sd / xp.abs(mean + sd**2 * theta))
    angles = np.pi / 2 + lean[:, None] * np.array([-1, 1])
    sizes, real = _once_each(functools.partial(_ladder, law, poles), t, theta, width, *angles.T)
    x4, theta4, spread4 = (each[:, None, None, None] for each in (x, theta, spread))
    sizes = sizes - real * x4 + xp.abs(real - theta4) * spread4
    sizes = xp.where(xp.isnan(sizes), np.inf, sizes).reshape(len(x), 4, -1)

    peaks = running_maximum(sizes)
    falls = xp.where(peaks == np.inf, 0.0, sizes - peaks)
    end = xp.argmin(xp.maximum(falls, -_NEGLIGIBLE), axis=-1)
    (peak, fall), reach = _pick(end, peaks, falls), xp.asarray(_LADDER)[end]
    # Digits lost to cancellation, length, a rest that is cut off, and the price of `is_small`.
    cost = peak + reach / 4 + 3 * xp.maximum(fall, -_NEGLIGIBLE) + np.array([0, 0, 4, 4])
    best = xp.argmin(cost, axis=1)
    peak, fall, reach, angle = _pick(best, peak, fall, reach, xp.tile(angles, 2))

    # On the edge of the support a density need not be 0.
    outside = endless & ((x != 0) | (poles != DENSITY) | (peak < -_NEGLIGIBLE))
    is_nothing = (peak < _LOG_NOTHING) & (theta != 0) | outside
    # A ray from 0 starts on a branch point, and meets a small power of the distance.
    first, last = xp.where(theta == 0, -6.0, -3.5), reach + xp.exp(-reach)
    is_small = (best > 1) & ~is_nothing
    beyond = 50 * xp.exp(fall)
    return _Contour(theta, width, angle, first, last, is_small, peak, beyond, is_nothing)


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
        log_atom = _log_atom(law, t, is_small)
        excess = exponent - log_atom
        sign = xp.where(excess.real > 0, -1.0, 1.0)
        exponent = xp.where(sign < 0, exponent, log_atom)
        weight *= sign * xp.expm1(sign * excess)
    sizes = stop_gradient([xp.abs(z.real) + xp.abs(z.imag) for z in (weight, exponent, w)])
    return w, exponent, weight, 1e-16 * sizes[0] * (4 + sizes[1]), 1e-16 * sizes[0] * sizes[2]


def _one_pass(
    law: Analytic, poles: Poles, points: tuple[Vector, Rows, _Contour], shift: Scalar
) -> Values:
    """The trapezoidal sums, and their rounding errors."""
    t, x, path = points
    found = _once_each(functools.partial(_ray, law, poles, shift), t, *path[:6])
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


def _residues(law: Analytic, poles: Poles, t: Rows, x: Rows, upper: Values, path: _Contour) -> Rows:
    """What the poles on the wrong side of the contour add, and the atom that was taken out."""
    log_atom = _log_atom(law, t, path.is_small)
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
    path = _contour(fixed, poles, steady, (low + high) / 2, (high - low) / 2)
    column, upper = _Contour(*(each[:, None] for each in path)), upper[:, None]
    known, empty = _residues(law, poles, t[:, None], x, upper, column), column.is_nothing
    log_size = column.log_size - column.theta * (stop_gradient(x) - (low + high)[:, None] / 2)
    log_known = stop_gradient(xp.log(xp.abs(known)))
    log_unit = xp.maximum(xp.where(empty, _LOG_NOTHING, log_size), log_known)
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
