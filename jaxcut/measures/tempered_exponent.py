"""The exponent C Gamma(-Y) Σ [(rate ∓ w)^Y - rate^Y] of tempered stable measures.

The formula has removable poles at Y = 0 and 1, and cancels for small w. The forms here have neither
fault: one divides by Y - 1 and serves below Y = 1/2, the other divides by Y.
"""

import math

import numpy as np

from .._numerics import scaled
from .._numerics.backend import special, stop_gradient, xp
from .._numerics.logspace import LOG_INFINITY, Scaled, bounded_exp, log_exprel
from .._numerics.oscillatory import horner
from .._numerics.types import Flag, Scalar, Values, Vector
from .closed_form import exprel, log1p

# Below this log(v / rate) the exponent is its first Taylor terms.
_LOG_TINY = -40.0
_SINC = [(-1) ** k / math.factorial(2 * k + 1) for k in range(14)]
_POWERS = np.arange(16)


def _sinc(x: Values) -> Values:
    """sin(x) / x for |x| <= pi, with every derivative right at 0."""
    return horner(_SINC, x * x)


def _exprel(x: Values) -> Values:
    return xp.exp(log_exprel(x))


def mean(index: Scalar, rates: Vector) -> Values:
    """E Z_1 / C."""
    log_power = (index - 1) * xp.log(rates[0])
    if len(rates) == 1:
        return xp.exp(special().gammaln(1 - index) + log_power)
    log_ratio = xp.log1p((rates[1] - rates[0]) / rates[0])
    size = xp.exp(special().gammaln(2 - index) + log_power)
    return size * log_ratio * _exprel((index - 1) * log_ratio)


def polar(rates: Vector, log_v: Values) -> tuple[Values, Values, Values]:
    """log |1 + iv / rate| and its angle for each rate, and by how much log v was raised first."""
    log_rates = xp.log(rates).reshape((-1,) + (1,) * log_v.ndim)
    floor = stop_gradient(log_rates.min()) + _LOG_TINY
    raised = xp.where(log_v < floor, floor, log_v)
    log_x = raised - log_rates
    x = xp.exp(xp.minimum(log_x, -_LOG_TINY))
    return xp.log1p(x * x) / 2 + xp.maximum(log_x + _LOG_TINY, 0.0), xp.arctan(x), raised - log_v


def exponent(constant: Scalar, index: Scalar, rates: Vector, log_v: Values) -> Scaled:
    """The real and imaginary parts at w = iv."""
    a, angle, raised = polar(rates, log_v)
    log_modulus = a + xp.log(rates).reshape((-1,) + (1,) * log_v.ndim)
    low, gap = index < 0.5, index - 1
    low_gap, high_index = xp.where(low, gap, -1.0), xp.where(low, 1.0, index)
    chord, mid_angle = angle * _sinc(gap * angle / 2), (index + 1) * angle / 2

    real = xp.where(
        low,
        (a * _exprel(-index * a) - index * (angle * _sinc(index * angle / 2)) ** 2 / 2) / low_gap,
        (a * xp.exp(log_exprel(-gap * a) - a) - chord * xp.sin(mid_angle)) / high_index,
    )
    imaginary = -angle * _sinc(index * angle)
    if len(rates) == 1:
        imaginary /= gap
    else:
        # The pole at Y = 1 is linear in v and cancels between the sides, so each leaves it out.
        lead = log_modulus - log_modulus.mean(axis=0)
        high = chord * xp.cos(mid_angle) + xp.sin(angle) * lead * _exprel(-gap * lead)
        imaginary = xp.where(low, imaginary / low_gap, -high / high_index)

    top = log_modulus.max(axis=0)
    weights = xp.exp(index * (log_modulus - top))
    log_scale = xp.log(constant) + special().gammaln(2 - index) + index * top
    parts, size = weights * imaginary, angle.max(axis=0)
    return scaled.stack(
        Scaled(-xp.ones(()), log_scale + xp.log(-(weights * real).sum(axis=0)) - 2 * raised),
        Scaled((parts[0] - parts[1:].sum(axis=0)) / size, log_scale + xp.log(size) - raised),
    )


def _compensated(index: Scalar, x: Values, log_rest: Values) -> Values:
    """((1 - x)^Y - 1 + Yx) / (Y (Y - 1)), given log(1 - x)."""
    small, low, gap = xp.abs(x) < 0.1, index < 0.5, index - 1
    near = xp.where(small, x, 0.0)
    ratios = (_POWERS + 2 - index) / (_POWERS + 3)
    series = near**2 / 2 * horner([1.0, *xp.cumprod(ratios)], near)
    below = (log_rest * _exprel(index * log_rest) + x) / xp.where(low, gap, -1.0)
    above = log_rest * xp.exp(log_rest + log_exprel(gap * log_rest)) + x
    return xp.where(small, series, xp.where(low, below, above / xp.where(low, 1.0, index)))


def cumulant(constant: Scalar, index: Scalar, rates: Vector, w: Scaled) -> Scaled:
    """The value at a real w. On the edge of the strip it is finite unless Y = 0."""
    u = w.factor * bounded_exp(w.log_scale)
    tilts, rate = xp.stack([u, -u])[: len(rates)], rates.reshape((-1,) + (1,) * u.ndim)
    diverges = ((tilts > rate) | ((tilts == rate) & (index == 0))).any(axis=0)
    tilts = xp.where(diverges, 0.0, tilts)
    x, edge = tilts / rate, tilts == rate
    log_rest = xp.where(
        x < 0.5,
        xp.log1p(-xp.minimum(x, 0.5)),
        xp.log(xp.where(edge, 1.0, (rate - tilts) / rate)),
    )
    on_edge = 1 / xp.where(index == 0, 1.0, index)
    if len(rates) == 1:
        # A subordinator's strip has no lower end, so w can be beyond a double.
        log_rest = log_rest[0] + xp.where(u < 0, xp.maximum(w.log_scale - 400, 0.0), 0.0)
        factor = xp.where(edge[0], on_edge, -log_rest)
        log_scale = (
            special().gammaln(1 - index) + index * xp.log(rates[0]) + log_exprel(index * log_rest)
        )
    else:
        sides = rate**index * xp.where(edge, on_edge, _compensated(index, x, log_rest))
        log_scale = special().gammaln(2 - index)
        factor = sides.sum(axis=0) + tilts[0] * mean(index, rates) * xp.exp(-log_scale)
    return Scaled(
        xp.where(diverges, 1.0, factor),
        xp.where(diverges, LOG_INFINITY, xp.log(constant) + log_scale),
    )


def one_side(constant: Scalar, index: Scalar, rate: Scalar, summed: Flag, w: Values) -> Values:
    """The value at a complex w for upward jumps, which are summed or else all compensated."""
    index, x = xp.where(constant > 0, index, 0.0), xp.where(constant > 0, w / rate, 0.0)
    log_rest, low = log1p(-x), summed | (index < 0.5)
    below = log_rest * exprel(index * log_rest) + xp.where(summed, 0.0, x)
    above = (1 - x) * log_rest * exprel((index - 1) * log_rest) + x
    shape = xp.where(low, below, above) / xp.where(low, index - 1, index)
    return constant * xp.exp(special().gammaln(2 - index)) * rate**index * shape
