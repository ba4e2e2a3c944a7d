"""The exponent C Gamma(-Y) Σ [(rate ∓ w)^Y - rate^Y] of tempered stable measures.

The formula has removable poles at Y = 0 and 1, and cancels for small w. The forms here have neither
fault: one divides by Y - 1 and serves below Y = 1/2, the other divides by Y.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from .._numerics import scaled
from .._numerics.backend import special, xp
from .._numerics.logspace import LOG_INFINITY, Scaled, bounded_exp, log_exprel
from .._numerics.oscillatory import horner

# Below this log(v / rate) the exponent is its first Taylor terms.
_LOG_TINY = -40.0
_SINC = [(-1) ** k / math.factorial(2 * k + 1) for k in range(14)]
_POWERS = np.arange(16)


def _sinc(x: Array) -> Array:
    """sin(x) / x for |x| <= pi, with every derivative right at 0."""
    return horner(_SINC, x * x)


def _exprel(x: Array) -> Array:
    return xp.exp(log_exprel(x))


def mean(index: Array, rates: Array) -> Array:
    """E Z_1 / C."""
    log_power = (index - 1) * xp.log(rates[0])
    if len(rates) == 1:
        return xp.exp(special().gammaln(1 - index) + log_power)
    log_ratio = xp.log1p((rates[1] - rates[0]) / rates[0])
    size = xp.exp(special().gammaln(2 - index) + log_power)
    return size * log_ratio * _exprel((index - 1) * log_ratio)


def polar(rates: Array, log_v: Array) -> tuple[Array, Array, Array]:
    """log |1 + iv / rate| and its angle for each rate, and by how much log v was raised first."""
    log_rates = jnp.log(rates).reshape((-1,) + (1,) * log_v.ndim)
    floor = jax.lax.stop_gradient(log_rates.min()) + _LOG_TINY
    raised = jnp.where(log_v < floor, floor, log_v)
    log_x = raised - log_rates
    x = jnp.exp(jnp.minimum(log_x, -_LOG_TINY))
    return jnp.log1p(x * x) / 2 + jnp.maximum(log_x + _LOG_TINY, 0.0), jnp.arctan(x), raised - log_v


def exponent(constant: Array, index: Array, rates: Array, log_v: Array) -> Scaled:
    """The real and imaginary parts at w = iv."""
    a, angle, raised = polar(rates, log_v)
    log_modulus = a + jnp.log(rates).reshape((-1,) + (1,) * log_v.ndim)
    low, gap = index < 0.5, index - 1
    low_gap, high_index = jnp.where(low, gap, -1.0), jnp.where(low, 1.0, index)
    chord, mid_angle = angle * _sinc(gap * angle / 2), (index + 1) * angle / 2

    real = jnp.where(
        low,
        (a * _exprel(-index * a) - index * (angle * _sinc(index * angle / 2)) ** 2 / 2) / low_gap,
        (a * jnp.exp(log_exprel(-gap * a) - a) - chord * jnp.sin(mid_angle)) / high_index,
    )
    imaginary = -angle * _sinc(index * angle)
    if len(rates) == 1:
        imaginary /= gap
    else:
        # The pole at Y = 1 is linear in v and cancels between the sides, so each leaves it out.
        lead = log_modulus - log_modulus.mean(axis=0)
        high = chord * jnp.cos(mid_angle) + jnp.sin(angle) * lead * _exprel(-gap * lead)
        imaginary = jnp.where(low, imaginary / low_gap, -high / high_index)

    top = log_modulus.max(axis=0)
    weights = jnp.exp(index * (log_modulus - top))
    log_scale = jnp.log(constant) + gammaln(2 - index) + index * top
    parts, size = weights * imaginary, angle.max(axis=0)
    return scaled.stack(
        Scaled(-jnp.ones(()), log_scale + jnp.log(-(weights * real).sum(axis=0)) - 2 * raised),
        Scaled((parts[0] - parts[1:].sum(axis=0)) / size, log_scale + jnp.log(size) - raised),
    )


def _compensated(index: Array, x: Array, log_rest: Array) -> Array:
    """((1 - x)^Y - 1 + Yx) / (Y (Y - 1)), given log(1 - x)."""
    small, low, gap = jnp.abs(x) < 0.1, index < 0.5, index - 1
    near = jnp.where(small, x, 0.0)
    ratios = (_POWERS + 2 - index) / (_POWERS + 3)
    series = near**2 / 2 * horner([1.0, *jnp.cumprod(ratios)], near)
    below = (log_rest * _exprel(index * log_rest) + x) / jnp.where(low, gap, -1.0)
    above = log_rest * jnp.exp(log_rest + log_exprel(gap * log_rest)) + x
    return jnp.where(small, series, jnp.where(low, below, above / jnp.where(low, 1.0, index)))


def cumulant(constant: Array, index: Array, rates: Array, w: Scaled) -> Scaled:
    """The value at a real w. On the edge of the strip it is finite unless Y = 0."""
    u = w.factor * bounded_exp(w.log_scale)
    tilts, rate = jnp.stack([u, -u])[: len(rates)], rates.reshape((-1,) + (1,) * u.ndim)
    diverges = ((tilts > rate) | ((tilts == rate) & (index == 0))).any(axis=0)
    tilts = jnp.where(diverges, 0.0, tilts)
    x, edge = tilts / rate, tilts == rate
    log_rest = jnp.where(
        x < 0.5,
        jnp.log1p(-jnp.minimum(x, 0.5)),
        jnp.log(jnp.where(edge, 1.0, (rate - tilts) / rate)),
    )
    on_edge = 1 / jnp.where(index == 0, 1.0, index)
    if len(rates) == 1:
        # A subordinator's strip has no lower end, so w can be beyond a double.
        log_rest = log_rest[0] + jnp.where(u < 0, jnp.maximum(w.log_scale - 400, 0.0), 0.0)
        factor = jnp.where(edge[0], on_edge, -log_rest)
        log_scale = gammaln(1 - index) + index * jnp.log(rates[0]) + log_exprel(index * log_rest)
    else:
        sides = rate**index * jnp.where(edge, on_edge, _compensated(index, x, log_rest))
        log_scale = gammaln(2 - index)
        factor = sides.sum(axis=0) + tilts[0] * mean(index, rates) * jnp.exp(-log_scale)
    return Scaled(
        jnp.where(diverges, 1.0, factor),
        jnp.where(diverges, LOG_INFINITY, jnp.log(constant) + log_scale),
    )
