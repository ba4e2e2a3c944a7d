"""The Lévy-Khintchine integral at a real or complex w, from a measure's primitives.

Whether it converges is decided far out, where a user's density has underflowed. So the last stretch
that can be seen is fitted by C z^-power e^(-rate z), and the fit stands in for the rest.
"""

import equinox as eqx
import numpy as np

from .._numerics import scaled
from .._numerics.backend import stop_gradient, xp
from .._numerics.logspace import (
    LOG_INFINITY,
    LOG_ZERO,
    Scaled,
    bounded_exp,
    log_sum,
    relative,
    safe_log,
)
from .._numerics.oscillatory import NODES, WEIGHTS, expansion, filon
from .._numerics.roots import bisect
from .._numerics.rules import horner
from .._numerics.types import Bool, Data, Float, Values
from .fourier import LOG_LAST_PHASE, LOG_REACH, WORST_MISFIT, Transform, log_masses, own_side, take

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


def _log_integral(edges: Values, logs: Values) -> Values:
    """Gauss' rule on the panels along the last axis of `edges`, for a logarithm at their nodes."""
    weights = xp.diff(edges)[..., None] / 2 * WEIGHTS
    logs = xp.where(weights > 0, logs, LOG_ZERO)
    top = stop_gradient(logs.max(axis=(-2, -1)))
    terms = weights * xp.exp(xp.minimum(logs - top[..., None, None], 1.0))
    return top + safe_log(terms.sum(axis=(-2, -1)))


def _nodes(edges: Values) -> Values:
    return edges[..., :-1, None] + xp.diff(edges)[..., None] * (NODES + 1) / 2


def _last_visible(transform: Transform) -> Values:
    """Each side's largest log |z| at which the density is neither 0 nor about to underflow."""
    edges = transform.edges
    middles = (edges[:, :-1] + edges[:, 1:]) / 2

    def visible(log_z: Values) -> Values:
        return own_side(transform.primitives.log_intensities(log_z)) - log_z.clip(0) > _LOG_FAINTEST

    low = xp.where(visible(middles), middles, edges[0, 0]).max(axis=-1)
    high = xp.where(middles > low[:, None], middles, edges[0, -1]).min(axis=-1)
    return bisect(lambda log_z: ~visible(log_z), low, high, 50)[0]


class Laplace(eqx.Module):
    """At z = x exp(log_end), x > 1, a side's intensity is exp(level - rate (x - 1)) x^-power."""

    transform: Transform
    log_end: Float[Data, " 2"]
    level: Float[Data, " 2"]
    rate: Float[Data, " 2"]
    power: Float[Data, " 2"]
    rate_error: Float[Data, " 2"]
    bounded: Bool[Data, " 2"]

    def __init__(self, transform: Transform):
        self.transform = transform
        self.log_end = _last_visible(stop_gradient(transform))
        points = self.log_end[:, None] + np.log(_FIT_POINTS)
        logs = own_side(transform.primitives.log_intensities(points))
        abrupt = (logs[:, 0] > _LOG_FAINT) & (self.log_end < transform.edges[0, -1] - 1)
        # A gap just below the end means a peak, which falls faster than any exponential.
        self.bounded = abrupt | (logs.min(axis=-1) < -1e4)
        logs = xp.where(self.bounded[:, None], 0.0, logs)
        self.level, rate, self.power = _TO_FITS[0] @ logs[:, :3].T
        nearer = (_TO_FITS[1] @ logs[:, 1:].T)[1]
        # A rate that keeps falling belongs to a tail heavier than any exponential.
        self.rate = xp.where((rate < 1e-3) | (rate < 0.98 * nearer), 0.0, rate)
        settled = xp.abs(rate - nearer) < 1e-4 * rate
        self.rate_error = xp.where(settled, xp.abs(rate - nearer), 0.0) + 1e-12 * self.rate

    def _unseen(self, tilt: Values, log_start: Values) -> Values:
        """The log of the fitted tail's integral of e^(tilt x), beyond x = exp(log_start)."""
        rate, power, error = self.rate[:, None], self.power[:, None], self.rate_error[:, None]
        gap = xp.where(xp.abs(rate - tilt) <= error, 0.0, rate - tilt)
        diverges = (rate == 0) | (gap < 0) | ((gap == 0) & (power < 1e-6))
        edges = log_start[..., None] + _FAR_EDGES
        log_x, gap = _nodes(edges), xp.maximum(gap, 0.0)
        logs = -gap[..., None, None] * xp.expm1(log_x) - power[..., None, None] * log_x
        rest = -power * edges[..., -1] - xp.log(xp.maximum(power, 1e-6))
        total = xp.logaddexp(_log_integral(edges, logs), xp.where(gap == 0, rest, LOG_ZERO))
        total = xp.where(diverges, LOG_INFINITY, total + self.level[:, None] + tilt)
        return xp.where(self.bounded[:, None], LOG_ZERO, total)

    def small_jumps(self, w: Scaled, log_rho: Values) -> Scaled:
        """∫ (e^(wz) - 1 - wz) over |z| <= rho <= SERIES_REACH / |w|, for a normalized `w`."""
        coefficients, log_variance = self.transform.series(log_rho)
        series = horner(coefficients, w.factor * xp.exp(w.log_scale + log_rho))
        return Scaled(w.factor**2 * series, 2 * w.log_scale + log_variance)

    def large_jumps(self, w: Scaled, log_rho: Values) -> Scaled:
        """w b(rho) + ∫ (e^(wz) - 1) over |z| > rho, for a vector `w` that is normalized."""
        primitives = self.transform.primitives
        factor, log_drift = primitives.drift(log_rho)
        return scaled.add(
            (self._waves if xp.iscomplexobj(w.factor) else self._exponentials)(w, log_rho),
            Scaled(-xp.ones(()), primitives.log_tail(log_rho)),
            Scaled(w.factor * factor, w.log_scale + log_drift),
        )

    def _waves(self, w: Scaled, log_rho: Values) -> Scaled:
        """∫ e^(wz) over |z| > rho for a complex w: Filon's rule for the tilted density."""
        inner, panel = self.transform.locate(log_rho)
        count = max(self.transform.window, 16)
        right = (
            take(self.transform.edges, panel[..., None] + np.arange(1, count + 1))
            - inner[..., None]
        )
        left = xp.concatenate([0 * right[..., :1], right[..., :-1]], axis=-1)
        offset, logs = log_masses(
            self.transform.primitives, *(log_rho[:, None] + x for x in (left, right))
        )
        at_rho = np.array([[1.0], [-1.0]]) * w.factor
        at_rho *= xp.exp(xp.minimum(w.log_scale + log_rho, LOG_LAST_PHASE))
        low, high = at_rho[..., None] * xp.exp(left), at_rho[..., None] * xp.exp(right)
        logs += high.real[..., None] * xp.exp(offset)
        top = stop_gradient(logs.max(axis=(0, 2, 3)))
        values = -xp.expm1(left - right)[..., None] / 2 * relative(logs, top[:, None, None])
        waves = filon(expansion(values), (high - low).imag / 2, np.arange(count) == count - 1, xp)
        return Scaled((xp.exp(0.5j * (high + low).imag) * waves).sum(axis=(0, 2)), top)

    def _exponentials(self, w: Scaled, log_rho: Values) -> Scaled:
        """∫ e^(wz) over |z| > rho for a real w."""
        transform, primitives = self.transform, self.transform.primitives
        unit = np.array([[1.0], [-1.0]]) * w.factor
        grows, log_start = unit > 0, w.log_scale + log_rho
        # Panels in log(z / rho): even ones for the exponential, and the mesh's for the density.
        to_end = xp.clip(self.log_end[:, None] - log_rho, 0.0, 300.0)
        span = xp.where(grows, xp.expm1(to_end), 64 * bounded_exp(-log_start))
        even = xp.log1p(span[..., None] * _EVEN_EDGES)
        inner, panel = transform.locate(log_rho)
        index = panel[..., None] + np.arange(1, transform.window + 1)
        own = take(transform.edges, index)
        edges = xp.concatenate([even, xp.minimum(own - inner[..., None], even[..., -1:])], -1)
        edges = xp.sort(edges, axis=-1)
        offset = _nodes(edges)
        logs = own_side(primitives.log_intensities(log_rho[:, None, None] + offset))
        logs += unit[..., None, None] * bounded_exp(log_start[:, None, None] + offset)

        tilt = unit * bounded_exp(w.log_scale + self.log_end[:, None])
        unseen = self._unseen(tilt, xp.clip(log_rho - self.log_end[:, None], 0.0, 300.0))
        parts = xp.concatenate([_log_integral(edges, logs), xp.where(grows, unseen, LOG_ZERO)])
        return Scaled(xp.ones(()), log_sum(parts))

    def cumulant(self, w: Scaled) -> Scaled:
        """log E e^(wZ_1), for a vector `w`."""
        w = scaled.normalized(w)
        log_rho = LOG_REACH - w.log_scale
        total = scaled.add(self.small_jumps(w, log_rho), self.large_jumps(w, log_rho))
        return scaled.times(xp.where(self.transform.misfit > WORST_MISFIT, xp.nan, 1.0), total)
