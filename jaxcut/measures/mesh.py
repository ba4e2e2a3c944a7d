"""Panels of jump sizes on each of which a density is close to a polynomial."""

import numpy as np

from .._numerics.backend import scan, stop_gradient, while_loop, xp
from .._numerics.rules import POINTS, WEIGHTS, roughness
from .._numerics.types import Data, Float, Scalar, Values
from .primitives import Primitives

# Edges in log |z|. Each panel doubles the size, and |z| = 1 is an edge.
LATTICE = 0.7 * np.arange(-180.0, 226.0)
_INSET = 1e-11
_BISECTIONS, _SMOOTH_AFTER = 44, 8
# A power law misfits every panel by a little less, and splits would gain nothing.
_GOOD_FIT = 3e-9


def own_side(values: Values) -> Values:
    """From a primitive called on a row of sizes for each side, each side's own row."""
    return xp.stack([values[0, 0], values[1, 1]])


def _misfit(primitives: Primitives, left: Values, right: Values, log_scale: Values) -> Values:
    """The mass that a polynomial misplaces on each panel, in units of exp(log_scale)."""
    stretch = xp.expm1(right - left)[..., None]
    offset = xp.log1p(stretch * POINTS)
    logs = own_side(primitives.log_intensities(left[..., None] + offset))
    values = stretch * xp.exp(xp.minimum(logs - offset - log_scale[..., None], 100.0))
    # The tails see a narrow peak that falls between the points.
    tails = own_side(primitives.log_tails(xp.stack([left, right], axis=-1)))
    tails = xp.exp(xp.minimum(tails - log_scale[..., None], 100.0))
    unseen = xp.abs(tails[..., 0] - tails[..., 1] - values @ WEIGHTS)
    return roughness(values) + xp.maximum(unseen - 1e-7, 0.0)


def _cut(primitives: Primitives, left: Values, right: Values, log_scale: Values) -> Values:
    """Where to split each side's panel: at its step or kink if it has one, else in the middle."""

    def bisect(panel: tuple[Values, Values], _: Scalar) -> tuple[tuple[Values, Values], Values]:
        low, high = panel
        points = xp.stack([low, (low + high) / 2, high], axis=-1)
        misfit = _misfit(primitives, points[:, :2], points[:, 1:], log_scale[:, None])
        lower = misfit[:, 0] >= misfit[:, 1]
        half = xp.where(lower, low, points[:, 1]), xp.where(lower, points[:, 1], high)
        return half, misfit.max(axis=-1)

    (point, _), misfits = scan(bisect, (left + _INSET, right - _INSET), np.arange(_BISECTIONS))
    share = (point - left) / (right - left)
    # Trouble at an edge is approached geometrically.
    share = xp.where(share < 0.01, 0.15, xp.where(share > 0.99, 0.85, share))
    singular = misfits[_SMOOTH_AFTER] > xp.maximum(1e-7 * misfits[0], 1e-15)
    return left + (right - left) * xp.where(singular, share, 0.5)


def size_mesh(primitives: Primitives, splits: int) -> tuple[Float[Data, "2 n"], Scalar]:
    """Each side's edges in log |z|, and the worst relative error that is left on a panel."""
    if splits == 0:
        return xp.asarray(np.stack([LATTICE, LATTICE])), xp.zeros(())
    primitives = stop_gradient(primitives)
    # Spare panels are empty ones at the far end, so that the shapes stay fixed.
    lattice = np.pad(LATTICE, (0, splits), mode="edge")
    sides, count = np.arange(2), len(LATTICE)
    # At frequency 1 / |z| the exponent is of the order N(|z|) + V(|z|) / z^2.
    sizes = xp.asarray(LATTICE)
    log_scales = xp.logaddexp(
        primitives.log_tail(sizes), primitives.log_variance(sizes) - 2 * sizes
    )

    def log_scale(left: Values) -> Values:
        return log_scales[((left - LATTICE[0]) / 0.7 + 1e-9).astype(int).clip(0, count - 1)]

    def misfits(edges: Values) -> Values:
        left, right = edges[:, :-1], edges[:, 1:]
        misfit = _misfit(primitives, left + _INSET, right - _INSET, log_scale(left))
        return xp.where(right - left > 4 * _INSET, misfit, 0.0)

    def split(state: tuple[Values, ...]) -> tuple[Values, ...]:
        edges, misfit, spare = state
        worst = xp.argmax(misfit, axis=-1)
        low, high = edges[sides, worst], edges[sides, worst + 1]
        cut = _cut(primitives, low, high, log_scale(low))
        edges = xp.sort(xp.concatenate([edges[:, :-1], cut[:, None]], axis=-1), axis=-1)
        return edges, misfits(edges), spare - 1

    edges = xp.stack([lattice, lattice])
    start = edges, misfits(edges), xp.array(splits)
    edges, misfit, _ = while_loop(lambda x: (x[1].max() > _GOOD_FIT) & (x[2] > 0), split, start)
    return edges, misfit.max()
