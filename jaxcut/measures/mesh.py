"""Panels of jump sizes on each of which a density is close to a polynomial."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics import quadrature
from .._numerics.backend import stop_gradient
from .primitives import Primitives

# Edges in log |z|. Each panel doubles the size, and |z| = 1 is an edge.
LATTICE = 0.7 * np.arange(-180.0, 226.0)
_INSET = 1e-11
_BISECTIONS, _SMOOTH_AFTER = 44, 8


def own_side(values: Array) -> Array:
    """From a primitive called on a row of sizes for each side, each side's own row."""
    return jnp.stack([values[0, 0], values[1, 1]])


def _misfit(primitives: Primitives, left: Array, right: Array, log_scale: Array) -> Array:
    """The mass that a polynomial misplaces on each panel, in units of exp(log_scale)."""
    stretch = jnp.expm1(right - left)[..., None]
    offset = jnp.log1p(stretch * quadrature.POINTS)
    logs = own_side(primitives.log_intensities(left[..., None] + offset))
    values = stretch * jnp.exp(jnp.minimum(logs - offset - log_scale[..., None], 100.0))
    # The tails see a narrow peak that falls between the points.
    tails = own_side(primitives.log_tails(jnp.stack([left, right], axis=-1)))
    tails = jnp.exp(jnp.minimum(tails - log_scale[..., None], 100.0))
    unseen = jnp.abs(tails[..., 0] - tails[..., 1] - values @ quadrature.WEIGHTS)
    return quadrature.roughness(values) + jnp.maximum(unseen - 1e-7, 0.0)


def _cut(primitives: Primitives, left: Array, right: Array, log_scale: Array) -> Array:
    """Where to split each side's panel: at its step or kink if it has one, else in the middle."""

    def bisect(panel: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        low, high = panel
        points = jnp.stack([low, (low + high) / 2, high], axis=-1)
        misfit = _misfit(primitives, points[:, :2], points[:, 1:], log_scale[:, None])
        lower = misfit[:, 0] >= misfit[:, 1]
        half = jnp.where(lower, low, points[:, 1]), jnp.where(lower, points[:, 1], high)
        return half, misfit.max(axis=-1)

    (point, _), misfits = jax.lax.scan(bisect, (left + _INSET, right - _INSET), length=_BISECTIONS)
    share = (point - left) / (right - left)
    # Trouble at an edge is approached geometrically.
    share = jnp.where(share < 0.01, 0.15, jnp.where(share > 0.99, 0.85, share))
    singular = misfits[_SMOOTH_AFTER] > jnp.maximum(1e-7 * misfits[0], 1e-15)
    return left + (right - left) * jnp.where(singular, share, 0.5)


def size_mesh(primitives: Primitives, splits: int) -> tuple[Array, Array]:
    """Each side's edges in log |z|, and the worst relative error that is left on a panel."""
    if splits == 0:
        return jnp.asarray(np.stack([LATTICE, LATTICE])), jnp.zeros(())
    primitives = stop_gradient(primitives)
    # Spare panels are empty ones at the far end, so that the shapes stay fixed.
    lattice = np.pad(LATTICE, (0, splits), mode="edge")
    sides, count = np.arange(2), len(LATTICE)
    # At frequency 1 / |z| the exponent is of the order N(|z|) + V(|z|) / z^2.
    sizes = jnp.asarray(LATTICE)
    log_scales = jnp.logaddexp(
        primitives.log_tail(sizes), primitives.log_variance(sizes) - 2 * sizes
    )

    def log_scale(left: Array) -> Array:
        return log_scales[((left - LATTICE[0]) / 0.7 + 1e-9).astype(int).clip(0, count - 1)]

    def split(edges: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        left, right = edges[:, :-1], edges[:, 1:]
        misfit = _misfit(primitives, left + _INSET, right - _INSET, log_scale(left))
        misfit = jnp.where(right - left > 4 * _INSET, misfit, 0.0)
        worst = jnp.argmax(misfit, axis=-1)
        low, high = left[sides, worst], right[sides, worst]
        cut = _cut(primitives, low, high, log_scale(low))
        return jnp.sort(edges.at[:, -1].set(cut), axis=-1), (edges, misfit.max())

    # One more round than splits, to measure the error of the last mesh.
    _, (meshes, errors) = jax.lax.scan(split, jnp.stack([lattice, lattice]), length=splits + 1)
    return meshes[-1], errors[-1]
