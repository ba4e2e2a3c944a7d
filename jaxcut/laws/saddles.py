"""Where to integrate a closed-form cumulant, for each point.

A contour starts at the saddle point on the real axis, so that nothing cancels however small the
answer, and leans to the side on which the integrand dies sooner. It carries no derivative, as the
integral does not depend on it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from .._numerics.backend import running_maximum, while_loop, xp
from .._numerics.internals import is_traced
from .._numerics.pytrees import InternalModule
from .._numerics.types import Bool, Data, Scalar, Values, Vector
from ..measures.algebra import Multiple
from ..measures.base import AbstractMeasure, is_zero
from ..measures.sizes import ExponentialSizes, NormalSizes
from ..measures.stable import Stable
from ..measures.tempered import AbstractTemperedStable, TemperedStable
from .terms import assembled

# The poles of the factor that turns a density into a tail or a price.
Poles = tuple[float, ...]
DENSITY: Poles = ()
TAIL: Poles = (0.0,)
OPTION: Poles = (0.0, 1.0)
Flags = Bool[Data, " n"]
# A Gaussian grows beyond π / 4 from the vertical, so half of that leaves most room on both sides.
_LEAN = 0.4
# Where a ray is examined, as logarithms of the distance in widths of the saddle.
_LADDER = np.array([0, 1, 2, 3, 4, 5, 6, 8, 10, 13, 17, 24, 34, 50, 80, 130, 200, 260.0])
_NEGLIGIBLE = 36.0
# The logarithms of a result that counts as 0, and of an atom that is not there.
LOG_NOTHING, _NO_ATOM = -1e12, -1e30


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


def once_each_row(function: Callable[..., Any], *columns: Vector) -> Any:
    """A function of each row. Contours come from a lattice, so on the host many rows are equal."""
    if is_traced(columns) or len(columns[0]) < 32:
        return function(*columns)
    rows = np.column_stack(columns)
    _, first, which = np.unique(rows.view(f"V{rows.strides[0]}").ravel(), True, True)
    return tuple(each[which] for each in function(*(column[first] for column in columns)))


class Contour(NamedTuple):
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
        places, theta, log_width, log_weight, rate, slope = once_each_row(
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


def log_atom_of(law: Analytic, t: Values, is_small: Values) -> Values:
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
    log_atom = log_atom_of(law, t, np.array([False, True])[:, None, None])
    gap = xp.log(xp.clip(xp.abs(exponent - log_atom) + revival - 1e-16 * log_atom, 1e-300, 1.0))
    sizes = xp.maximum(exponent.real + revival, log_atom) + gap
    return sizes + log_r + _log_weight(poles, w), w.real


def contour_for(law: Analytic, poles: Poles, t: Vector, x: Vector, spread: Vector) -> Contour:
    """For all points within `spread` of x."""
    theta, width, endless = _saddle(law, poles, t, x)
    lean = xp.full(x.shape, _LEAN)
    for _, mean, sd in law.bells:
        lean = xp.minimum(lean, 0.8 * sd / xp.abs(mean + sd**2 * theta))
    angles = np.pi / 2 + lean[:, None] * np.array([-1, 1])
    sizes, real = once_each_row(functools.partial(_ladder, law, poles), t, theta, width, *angles.T)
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
    is_nothing = (peak < LOG_NOTHING) & (theta != 0) | outside
    # A ray from 0 starts on a branch point, and meets a small power of the distance.
    first, last = xp.where(theta == 0, -6.0, -3.5), reach + xp.exp(-reach)
    is_small = (best > 1) & ~is_nothing
    beyond = 50 * xp.exp(fall)
    return Contour(theta, width, angle, first, last, is_small, peak, beyond, is_nothing)
