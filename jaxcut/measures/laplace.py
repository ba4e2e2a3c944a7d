"""The Lévy-Khintchine integral at a real argument w, from a measure's primitives.

Whether it converges is decided far out, where a user's density has underflowed. So the last stretch
that can be seen is fitted by C z^-power e^(-rate z), and the fit stands in for the rest.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics import scaled
from .._numerics.backend import stop_gradient
from .._numerics.compilation import barely_compiled
from .._numerics.logspace import LOG_INFINITY, LOG_ZERO, Scaled, bounded_exp, log_sum, safe_log
from .._numerics.oscillatory import NODES, WEIGHTS, horner
from .fourier import LOG_REACH, WORST_MISFIT, Transform
from .mesh import own_side

# A density is followed down to the first level. If it vanishes from above the second, its support
# has ended; otherwise its formula has underflowed.
_LOG_FAINTEST, _LOG_FAINT = -600.0, -150.0
_FIT_POINTS = np.array([1.0, 0.75, 0.5, 0.25])
_TO_FITS = [
    np.linalg.inv(np.stack([np.ones(3), 1 - x, -np.log(x)], axis=1))
    for x in (_FIT_POINTS[:3], _FIT_POINTS[1:])
]
_EVEN_EDGES = np.linspace(0.0, 1.0, 65)
_FAR_EDGES = np.concatenate([[0.0], 2.0 ** np.arange(-9, 0), np.arange(1.0, 40.0, 1.5)])


def _log_integral(edges: Array, logs: Array) -> Array:
    """Gauss' rule on the panels along the last axis of `edges`, for a logarithm at their nodes."""
    weights = jnp.diff(edges)[..., None] / 2 * WEIGHTS
    logs = jnp.where(weights > 0, logs, LOG_ZERO)
    top = jax.lax.stop_gradient(logs.max(axis=(-2, -1)))
    terms = weights * jnp.exp(jnp.minimum(logs - top[..., None, None], 1.0))
    return top + safe_log(terms.sum(axis=(-2, -1)))


def _nodes(edges: Array) -> Array:
    return edges[..., :-1, None] + jnp.diff(edges)[..., None] * (NODES + 1) / 2


def _last_visible(transform: Transform) -> Array:
    """Each side's largest log |z| at which the density is neither 0 nor about to underflow."""
    edges = transform.edges
    middles = (edges[:, :-1] + edges[:, 1:]) / 2

    def visible(log_z: Array) -> Array:
        return own_side(transform.primitives.log_intensities(log_z)) - log_z.clip(0) > _LOG_FAINTEST

    def bisect(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        seen = visible(middle)
        return jnp.where(seen, middle, ends[0]), jnp.where(seen, ends[1], middle)

    low = jnp.where(visible(middles), middles, edges[0, 0]).max(axis=-1)
    high = jnp.where(middles > low[:, None], middles, edges[0, -1]).min(axis=-1)
    return jax.lax.fori_loop(0, 50, bisect, (low, high))[0]


class Laplace(eqx.Module):
    """At z = x exp(log_end), x > 1, a side's intensity is exp(level - rate (x - 1)) x^-power."""

    transform: Transform
    log_end: Array
    level: Array
    rate: Array
    power: Array
    rate_error: Array
    bounded: Array

    def __init__(self, transform: Transform):
        self.transform = transform
        self.log_end = _last_visible(stop_gradient(transform))
        points = self.log_end[:, None] + np.log(_FIT_POINTS)
        logs = own_side(transform.primitives.log_intensities(points))
        abrupt = (logs[:, 0] > _LOG_FAINT) & (self.log_end < transform.edges[0, -1] - 1)
        # A gap just below the end means a peak, which falls faster than any exponential.
        self.bounded = abrupt | (logs.min(axis=-1) < -1e4)
        logs = jnp.where(self.bounded[:, None], 0.0, logs)
        self.level, rate, self.power = _TO_FITS[0] @ logs[:, :3].T
        nearer = (_TO_FITS[1] @ logs[:, 1:].T)[1]
        # A rate that keeps falling belongs to a tail heavier than any exponential.
        self.rate = jnp.where((rate < 1e-3) | (rate < 0.98 * nearer), 0.0, rate)
        settled = jnp.abs(rate - nearer) < 1e-4 * rate
        self.rate_error = jnp.where(settled, jnp.abs(rate - nearer), 0.0) + 1e-12 * self.rate

    def _unseen(self, tilt: Array, log_start: Array) -> Array:
        """The log of the fitted tail's integral of e^(tilt x), beyond x = exp(log_start)."""
        rate, power, error = self.rate[:, None], self.power[:, None], self.rate_error[:, None]
        gap = jnp.where(jnp.abs(rate - tilt) <= error, 0.0, rate - tilt)
        diverges = (rate == 0) | (gap < 0) | ((gap == 0) & (power < 1e-6))
        edges = log_start[..., None] + _FAR_EDGES
        log_x, gap = _nodes(edges), jnp.maximum(gap, 0.0)
        logs = -gap[..., None, None] * jnp.expm1(log_x) - power[..., None, None] * log_x
        rest = -power * edges[..., -1] - jnp.log(jnp.maximum(power, 1e-6))
        total = jnp.logaddexp(_log_integral(edges, logs), jnp.where(gap == 0, rest, LOG_ZERO))
        total = jnp.where(diverges, LOG_INFINITY, total + self.level[:, None] + tilt)
        return jnp.where(self.bounded[:, None], LOG_ZERO, total)

    def small_jumps(self, w: Scaled, log_rho: Array) -> Scaled:
        """∫ (e^(wz) - 1 - wz) over |z| <= rho <= SERIES_REACH / |w|, for a normalized `w`."""
        coefficients, log_variance = self.transform.series(log_rho)
        series = horner(coefficients, w.factor * jnp.exp(w.log_scale + log_rho))
        return Scaled(w.factor**2 * series, 2 * w.log_scale + log_variance)

    def large_jumps(self, w: Scaled, log_rho: Array) -> Scaled:
        """w b(rho) + ∫ (e^(wz) - 1) over |z| > rho, for a vector `w` that is normalized."""
        transform, primitives = self.transform, self.transform.primitives
        unit = np.array([[1.0], [-1.0]]) * w.factor
        grows, log_start = unit > 0, w.log_scale + log_rho
        # Panels in log(z / rho): even ones for the exponential, and the mesh's for the density.
        to_end = jnp.clip(self.log_end[:, None] - log_rho, 0.0, 300.0)
        span = jnp.where(grows, jnp.expm1(to_end), 64 * bounded_exp(-log_start))
        even = jnp.log1p(span[..., None] * _EVEN_EDGES)
        inner, panel = transform.locate(log_rho)
        index = panel[..., None] + np.arange(1, transform.window + 1)
        own = jax.vmap(lambda edges, chosen: edges[chosen])(transform.edges, index)
        edges = jnp.concatenate([even, jnp.minimum(own - inner[..., None], even[..., -1:])], -1)
        edges = jnp.sort(edges, axis=-1)
        offset = _nodes(edges)
        logs = own_side(primitives.log_intensities(log_rho[:, None, None] + offset))
        logs += unit[..., None, None] * bounded_exp(log_start[:, None, None] + offset)

        tilt = unit * bounded_exp(w.log_scale + self.log_end[:, None])
        unseen = self._unseen(tilt, jnp.clip(log_rho - self.log_end[:, None], 0.0, 300.0))
        parts = jnp.concatenate([_log_integral(edges, logs), jnp.where(grows, unseen, LOG_ZERO)])
        factor, log_drift = primitives.drift(log_rho)
        return scaled.add(
            Scaled(jnp.ones(()), log_sum(parts)),
            Scaled(-jnp.ones(()), primitives.log_tail(log_rho)),
            Scaled(w.factor * factor, w.log_scale + log_drift),
        )

    def cumulant(self, w: Scaled) -> Scaled:
        """log E e^(wZ_1), for a vector `w`."""
        w = scaled.normalized(w)
        log_rho = LOG_REACH - w.log_scale
        total = scaled.add(self.small_jumps(w, log_rho), self.large_jumps(w, log_rho))
        return scaled.times(jnp.where(self.transform.misfit > WORST_MISFIT, jnp.nan, 1.0), total)


@barely_compiled
def laplace_of(transform: Transform) -> Laplace:
    return Laplace(transform)
