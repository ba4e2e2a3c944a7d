"""A measure from a user's density."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from .._numerics import antiderivative, quadrature, validation
from .._numerics.compilation import compiled
from .._numerics.functions import call_elementwise, scalar_function
from .._numerics.internals import is_traced, is_tracing
from .._numerics.logspace import LOG_ZERO, Scaled, relative, safe_log
from .._numerics.precision import double_precision
from .._numerics.pytrees import stop_gradient
from .._numerics.types import Scalar, Values
from .base import AbstractMeasure, Primitives
from .tabulated import SIDES, Intensity, Moments, tabulate

# The density is called for |log z| <= _REACH, and is a power law beyond. There z^±3 still fits.
_REACH = 158.0
_MESH_REACH = _REACH - antiderivative.SLOPE_BASE
_REFINEMENTS, _SPLITS = 16, 64
# The sample in log |z| that looks for peaks which the mesh has missed.
_DENSE_REACH, _DENSE_STEP = 16.0, 2e-4


class CustomMeasure(AbstractMeasure):
    """Your own Lévy density, written with `jax.numpy`.

    Z compensates its jumps with |z| <= 1 and adds `drift`. The density need not survive overflow:
    NaN after it has decayed to nothing counts as 0. Each new function compiles anew, while the
    parameters of an `equinox.Module` or a `jax.tree_util.Partial` can change for free. Steps and
    peaks are found by sampling, so a peak narrower than 0.2% of its position may be left out:
    with a warning, or without one if it is narrower than 0.002%.

    Args:
        density: a function of the jump size z.
        support: the interval outside which the density is 0.
        drift: the drift per unit time.

    >>> kou = CustomMeasure(lambda z: jnp.where(z > 0, 20 * jnp.exp(-10 * z), 5 * jnp.exp(5 * z)))
    >>> round(float(kou.tail(0.0)), 9)
    3.0
    """

    density: Callable[..., Any]
    support: tuple[float, float] = eqx.field(static=True)
    drift: Scalar

    def __init__(
        self,
        density: Callable[..., Any],
        *,
        support: tuple[float, float] = (-math.inf, math.inf),
        drift: ArrayLike = 0.0,
    ):
        self.density = scalar_function("density", density)
        if is_traced(support):
            raise TypeError("support shapes the quadrature, so it cannot be traced")
        ends = validation.in_range("support", support, ends="[]")
        if ends.shape != (2,) or not ends[0] < ends[1]:
            raise ValueError(f"support must be a pair (low, high) with low < high, got {support}")
        self.support = (float(ends[0]), float(ends[1]))
        self.drift = validation.scalar("drift", drift)

    def __check_init__(self) -> None:
        if not is_tracing():
            _check_density(self)

    def _largest_jump(self) -> float:
        return max(abs(end) for end in self.support)

    def _density_at(self, z: Array) -> Array:
        inside = (z >= self.support[0]) & (z <= self.support[1])
        return jnp.where(inside, call_elementwise("density", self.density, z), 0.0)

    def _plain_log_intensity(self, side: Values, log_z: Array) -> Array:
        density = self._density_at(side * jnp.exp(log_z))
        return safe_log(jnp.where(jnp.isfinite(density), density, 0.0)) + log_z

    def _first_mesh(self) -> np.ndarray:
        ends = [math.log(abs(end)) for end in self.support if 0 < abs(end) < math.inf]
        regular = np.arange(-_MESH_REACH, _MESH_REACH + 0.25, 0.5)
        return np.union1d(regular, np.clip(ends, -_MESH_REACH, _MESH_REACH))

    def _mesh(self) -> Array:
        """Panel edges in log |z| for both sides, refined at peaks, steps and fast decay."""

        def badness(left: Array, width: Array) -> Array:
            log_z = left[:, None] + width[:, None] * quadrature.POINTS
            logs = self._plain_log_intensity(SIDES[:, None, None], log_z)
            rough = quadrature.roughness(relative(logs, logs.max(axis=-1, keepdims=True)))
            return width * rough.max(axis=0)

        def refine(panels: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
            left, width, _worst = quadrature.quarters(*panels, badness(*panels), _SPLITS)
            return (left, width), left.reshape(-1, 4)[:, 1:]

        edges = jnp.asarray(self._first_mesh())
        panels, first = refine((edges[:-1], jnp.diff(edges)), None)
        _, later = jax.lax.scan(refine, panels, length=_REFINEMENTS - 1)
        return jnp.sort(jnp.concatenate([edges, first.ravel(), later.ravel()]))

    def _primitives(self) -> Primitives:
        fixed = stop_gradient(self)
        mesh = fixed._mesh()
        logs = fixed._plain_log_intensity(SIDES[:, None], mesh)
        side, index = jnp.unravel_index(jnp.argmin(jnp.abs(logs) + jnp.abs(mesh)), logs.shape)
        safe = Partial(_differentiable, self, jnp.asarray(SIDES)[side], mesh[index])
        ends = jnp.array([-_MESH_REACH, _MESH_REACH])
        _, slopes = jax.vmap(lambda side: antiderivative.end_line(Partial(safe, side), ends))(SIDES)
        intensity = Partial(_continued, safe, slopes)
        meshes = jnp.stack([mesh, mesh])
        return tabulate(intensity, meshes, _Drift(self.drift, intensity, meshes))


def _differentiable(
    measure: CustomMeasure, good_side: Array, good_log_z: Array, side: Array, log_z: Array
) -> Array:
    """The log intensity, with no gradient where it is negligible and its formula may overflow."""
    return _guarded(measure, log_z, *stop_gradient((side, good_side, good_log_z)))


@eqx.filter_custom_jvp
def _guarded(measure: CustomMeasure, log_z: Array, side: Array, *good: Array) -> Array:
    return measure._plain_log_intensity(side, log_z)


@_guarded.def_jvp
def _guarded_jvp(primals: Any, tangents: Any) -> Any:
    side, good_side, good_log_z = primals[2:]
    value = _guarded(*primals)
    matters = value > -200

    def again(measure: CustomMeasure, log_z: Array) -> Array:
        moved = jnp.where(matters, side, good_side), jnp.where(matters, log_z, good_log_z)
        return jnp.where(matters, measure._plain_log_intensity(*moved), 0.0)

    return value, eqx.filter_jvp(again, tuple(primals[:2]), tuple(tangents[:2]))[1]


def _continued(intensity: Intensity, slopes: Array, side: Array, log_z: Array) -> Array:
    inner = jnp.clip(log_z, -_REACH, _REACH)
    down, up = jnp.where(side > 0, slopes[0], slopes[1])
    return intensity(side, inner) + jnp.where(log_z < 0, down, up) * jnp.abs(log_z - inner)


def _one_side_of_unit(intensity: Intensity, sign: Array, side: Array, log_z: Array) -> Array:
    return jnp.where(sign * log_z > 0, intensity(side, log_z), LOG_ZERO)


class _Drift(eqx.Module):
    """The user's drift, plus the integral of z from |z| = 1 to rho."""

    drift: Array
    up_to_one: Moments
    from_one: Moments
    from_zero: Moments
    driftless: Array

    def __init__(self, drift: Array, intensity: Intensity, meshes: Array):
        self.drift = drift
        small, large = (Partial(_one_side_of_unit, intensity, jnp.array(s)) for s in (-1.0, 1.0))
        self.up_to_one = Moments(small, meshes, 1.0, beyond=True)
        self.from_one = Moments(large, meshes, 1.0, beyond=False)
        self.from_zero = Moments(intensity, meshes, 1.0, beyond=False)
        # A drift that cancels the compensator must cancel it exactly: a subordinator would
        # otherwise step down by a rounding error, which a singular kernel can make infinite.
        up, down = jnp.exp(self.from_zero(jnp.zeros(())))
        self.driftless = jnp.isfinite(up + down) & (
            jnp.abs(drift - up + down) <= 1e-9 * (up + down)
        )

    def __call__(self, log_rho: Array) -> Scaled:
        small = log_rho < 0
        logs = jnp.where(small, self.up_to_one(log_rho), self.from_one(log_rho))
        logs = jnp.where(self.driftless, self.from_zero(log_rho), logs)
        sign = jnp.where(small & ~self.driftless, -1.0, 1.0)
        drift = jnp.where(
            self.driftless, self.drift - jax.lax.stop_gradient(self.drift), self.drift
        )
        top = jax.lax.stop_gradient(jnp.maximum(logs.max(axis=0), safe_log(jnp.abs(drift))))
        up, down = relative(logs, top)
        return Scaled(sign * (up - down) + drift * jnp.exp(jnp.minimum(-top, 600.0)), top)


@compiled
def _survey(measure: CustomMeasure) -> tuple[Array, ...]:
    """Sizes across the mesh and the density at them; the quadrature's relative error and the size
    where it is worst; and the share of the integral that only a dense sample finds.
    """

    def weighted(log_z: Array) -> Array:
        logs = measure._plain_log_intensity(SIDES[:, None, None], log_z)
        return jnp.exp(logs + 2 * jnp.minimum(log_z, 0))

    mesh = measure._mesh()
    width = jnp.diff(mesh)
    log_z = mesh[:-1, None] + width[:, None] * (1e-6 + (1 - 2e-6) * quadrature.POINTS)
    values = weighted(log_z)
    errors, parts = width * quadrature.roughness(values), width * (values @ quadrature.WEIGHTS)
    worst = (SIDES[:, None] * jnp.exp(mesh[:-1])).ravel()[jnp.argmax(errors)]
    # Less the variation, which bounds what a plain sum gets wrong at steps and resolved peaks.
    dense = weighted(jnp.arange(-_DENSE_REACH, _DENSE_REACH, _DENSE_STEP)[None])
    variation = jnp.abs(jnp.diff(values.reshape(2, -1))).sum()
    inside = jnp.where(jnp.abs(log_z[:, 8]) < _DENSE_REACH, parts, 0.0)
    missed = _DENSE_STEP * (dense.sum() - variation) - inside.sum()
    z = SIDES[:, None] * jnp.exp(log_z.ravel())
    return z, measure._density_at(z), errors.sum() / parts.sum(), worst, missed / parts.sum()


@compiled
def _end_slopes(measure: CustomMeasure) -> Array:
    """Outward slopes of the log intensity, by (at the ends or halfway there, side, end)."""

    def slopes(ends: Values, side: Values) -> Array:
        return antiderivative.end_line(lambda y: measure._plain_log_intensity(side, y), ends)[1]

    ends = _MESH_REACH * np.array([[-1.0, 1.0], [-0.5, 0.5]])
    return jax.vmap(jax.vmap(slopes, (None, 0)), (0, None))(ends, SIDES)


@double_precision
def _check_density(measure: CustomMeasure) -> None:
    z, density, error, worst, missed = jax.device_get(_survey(measure))
    if (density < 0).any():
        where = z[density < 0][np.argmin(np.abs(np.log(np.abs(z[density < 0]))))]
        raise ValueError(f"density must not be negative, but is at z = {where:.6g}")
    finite = np.isfinite(density)
    weight = np.where(finite, density, 0.0) * np.abs(z) * np.minimum(z * z, 1.0)
    for side in range(2):
        # Overflow is harmless only in a tail that has already decayed.
        alive = np.flatnonzero(weight[side] > 1e-30 * weight.max())
        broken = np.flatnonzero(~finite[side])
        last_alive = alive[-1] if alive.size else 0
        if broken.size and broken[0] <= last_alive + 1:
            where = z[side, broken[broken <= last_alive + 1][-1]]
            raise ValueError(
                f"density must be finite on its support, but is not at z = {where:.6g}; "
                "set support, or rewrite a formula that cancels there"
            )
    if not weight.any():
        raise ValueError(
            "density is 0 wherever it was sampled; if it is one narrow peak, set support around it"
        )

    slopes, halfway = np.asarray(_end_slopes(measure))
    if slopes[:, 0].max() >= 2 - 1e-9:
        raise ValueError(
            f"density is not a Lévy density: it grows like |z|^{-1 - slopes[:, 0].max():.4g} at 0, "
            "and must grow more slowly than |z|^-3"
        )
    if slopes[:, 1].max() >= -1e-9:
        raise ValueError(
            f"density is not a Lévy density: it behaves like |z|^{slopes[:, 1].max() - 1:.4g} at "
            "infinity, and must decay faster than 1/|z|"
        )
    if ((np.abs(slopes - halfway) > 1e-6) & (slopes > -2.5)).any():
        validation.warn(
            "density does not settle to a power law; it is continued as one for |z| below 1e-60 "
            "and above 1e60"
        )
    if error > 0.05:
        raise ValueError(
            f"density cannot be integrated next to z = {worst:.6g}: a Lévy density may be "
            "unbounded at 0, but must be integrable elsewhere"
        )
    if missed > 1e-7:
        validation.warn(
            f"density has a peak too narrow to be found, with {missed:.0e} times the integral "
            "of min(z^2, 1) over the rest; it is left out, so widen it"
        )
    if error > 1e-7:
        validation.warn(f"density is too rough to integrate to better than a relative {error:.0e}")
