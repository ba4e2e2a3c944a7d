"""The integrals of g(t_i - s) p(s) and of g(t_i - s) g(t_j - s) q(s), for all times at once.

There are far too many for `integrate`, whose shapes are static. Here one set of panels adapts on
the host and serves them all, so a covariance matrix is a sum of squares and cannot be indefinite.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from .._numerics import validation
from .._numerics.logspace import LOG_ZERO
from .._numerics.rules import POINTS, WEIGHTS, roughness
from .._numerics.timeaxis import Geometry, Nodes, Spans, split_arms
from .basis import Basis

# Maps nodes to the factor of p, the logarithm of its scale, and log q.
Densities = Callable[[Nodes], tuple[np.ndarray, np.ndarray, np.ndarray]]

# `roughness` overstates the error of a smooth panel by several digits.
_TOLERANCE, _WARNING_ERROR = 1e-9, 1e-5
_VALUES_AT_ONCE = 2**20
_CHECKS = np.arange(3)[:, None]
# An integrand diverges if it is this large, or has not decayed at this depth.
_LOG_HUGE, _MAX_DEPTH = 650.0, 1e10


class Integrals(NamedTuple):
    """`first` is infinite or NaN where it diverges. So are the entries of `second` for a time
    whose square diverges: infinite on the diagonal, and NaN off it."""

    first: np.ndarray
    second: np.ndarray


class _Panels(NamedTuple):
    spans: Spans
    piece: np.ndarray
    # The deepest panel of its arm: another follows unless the integrand has died out.
    is_last: np.ndarray

    def take(self, index: np.ndarray | slice) -> "_Panels":
        return jax.tree.map(lambda x: x[index], self)

    def quarters(self) -> "_Panels":
        spans, piece, _ = self.take(np.repeat(np.arange(len(self.piece)), 4))
        width = spans.depth / 4
        log_length = spans.log_length - width * (np.arange(len(width)) % 4)
        spans = Spans(spans.anchor, spans.direction, log_length, width)
        return _Panels(spans, piece, np.zeros(len(piece), dtype=bool))

    def deeper(self) -> "_Panels":
        old = self.spans
        spans = Spans(old.anchor, old.direction, old.log_length - old.depth, 4 * old.depth)
        return self._replace(spans=spans)


class _Sums:
    """Accepted panels. The checks have a row for p and one for q, by group and probe."""

    def __init__(self, basis: Basis, densities: Densities):
        self.basis, self.densities = basis, densities
        self.first = np.zeros((basis.groups, basis.size))
        self.second = np.zeros((basis.groups, basis.size, basis.size))
        self.magnitude, self.error = np.zeros((2, 2, basis.groups, basis.probe_count))
        # Divergence of the first integral upwards and downwards, and of the second.
        self.diverges = np.zeros((3, basis.groups, basis.probe_count), dtype=bool)

    def add(self, panels: _Panels, refine: bool) -> list[_Panels]:
        """Add the panels that are accurate, and return those that must follow."""
        spans, group = panels.spans, self.basis.group(panels.piece)
        log_lag = spans.log_length[:, None] - spans.depth[:, None] * POINTS
        nodes = Nodes(spans.anchor[:, None], spans.direction[:, None], log_lag)
        factor, log = self.basis.features(nodes, panels.piece[:, None])
        p, log_p, log_q = (x[..., None] for x in self.densities(nodes))
        if any(np.isnan(x).any() for x in (log, p, log_p, log_q)):
            raise ValueError(
                "the cutoff is negative or NaN, or the kernel or the volatility is NaN, between "
                "two nodes of the grid"
            )
        log_step = (log_lag + np.log(spans.depth)[:, None])[..., None]
        log_p, log_q = np.where(p == 0, LOG_ZERO, log_p + log_step), log_q + log_step

        probe, log_probe = self.basis.probes(factor, log)
        logs = np.stack([log_probe + log_p, 2 * log_probe + log_q])
        sizes = np.exp(np.minimum(logs, _LOG_HUGE)) * np.stack([np.abs(probe), probe**2])
        values = np.stack([np.sign(probe) * p * sizes[0], sizes[1]]).swapaxes(2, 3)
        magnitude = WEIGHTS @ sizes
        # Large logarithms carry rounding noise that no splitting removes.
        noise = 1e-14 * np.abs(log_lag[:, -1:]) * magnitude
        error = np.maximum(roughness(values) - noise, 0.0)
        total = self.magnitude.copy()
        np.add.at(total, (_CHECKS[:2], group), magnitude)
        total = np.maximum(total[:, group], 1e-290)

        alive = panels.is_last[:, None] & (sizes[:, :, -1] > 1e-15 * total)
        diverges = (logs.max(axis=2) > _LOG_HUGE) | (alive & (-log_lag[:, -1:] > _MAX_DEPTH))
        up = values[0].sum(axis=-1) > 0
        flags = np.stack([diverges[0] & up, diverges[0] & ~up, diverges[1]])
        np.logical_or.at(self.diverges, (_CHECKS, group), flags)
        finite = ~np.stack([self.diverges[0] | self.diverges[1], self.diverges[2]])[:, group]
        rough = (finite & (error > _TOLERANCE * total)).any(axis=(0, 2))
        rough &= refine & (spans.depth > 1e-13 * (1 + np.abs(spans.log_length)))

        keep, into = ~rough, (_CHECKS[:2], group[~rough])
        np.add.at(self.magnitude, into, magnitude[:, keep])
        np.add.at(self.error, into, np.where(finite, error, 0.0)[:, keep])
        factor, log = factor[keep], log[keep]
        terms = factor * p[keep] * np.exp(np.minimum(log + log_p[keep], _LOG_HUGE))
        np.add.at(self.first, group[keep], WEIGHTS @ terms)
        roots = factor * np.exp(np.minimum(log + log_q[keep] / 2, _LOG_HUGE / 2))
        self.basis.add_products(self.second, group[keep], roots * np.sqrt(WEIGHTS)[:, None])
        return [
            panels.take(rough).quarters(),
            panels.take((alive & finite).any(axis=(0, 2))).deeper(),
        ]


def kernel_integrals(
    geometry: Geometry, basis: Basis, densities: Densities, *, matrix: bool
) -> Integrals:
    """Both integrals for every time; the second for all pairs if `matrix`, and else for i = j.

    Everything must be concrete, and x64 on.
    """
    spans, piece = split_arms(geometry, basis.cuts, basis.cuts[-1])
    is_last = np.isinf(spans.depth)
    width: Any = np.where(is_last, 4096.0, spans.depth)
    panels = _Panels(Spans(spans.anchor, spans.direction, spans.log_length, width), piece, is_last)
    panels = panels.take(width > 0)
    # A narrow window must not fall between a long panel's points.
    length = float(geometry.length)
    for _ in range(3):
        long = -np.expm1(-panels.spans.depth) * np.exp(panels.spans.log_length) > length / 64
        parts = panels.take(~long), panels.take(long).quarters()
        panels = jax.tree.map(lambda *parts: np.concatenate(parts), *parts)
    sums = _Sums(basis, densities)
    each = max(_VALUES_AT_ONCE // (len(POINTS) * max(basis.size, 32)), 16)
    allowance = 16 * len(piece) + 50_000
    while count := len(panels.piece):
        allowance -= count
        following = [
            part
            for first in range(0, count, each)
            for part in sums.add(panels.take(slice(first, first + each)), allowance > 0)
        ]
        panels = jax.tree.map(lambda *parts: np.concatenate(parts), *following)

    error = (sums.error / np.maximum(sums.magnitude, 1e-290)).max()
    if error > _WARNING_ERROR:
        validation.warn(
            f"the drift or covariance may be off by a relative {error:.0e}: the kernel, the "
            "volatility or the cutoff is too rough; list steps and zeros as breakpoints"
        )
    up, down, infinite = map(basis.reached, sums.diverges)
    with np.errstate(over="ignore", invalid="ignore"):
        first, second = basis.spread(sums.first, sums.second, matrix)
    first = np.select([up & down, up, down], [np.nan, np.inf, -np.inf], first)
    if matrix:
        second[infinite] = second[:, infinite] = np.nan
    second[(np.flatnonzero(infinite),) * second.ndim] = np.inf
    return Integrals(first, second)
