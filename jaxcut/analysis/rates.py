"""What each instant adds to the law of X: its exponent, its cumulant and its moments.

With psi the exponent of Z, the jumps at time s add psi(u g(s)) ds to log E e^(iuX). Dropping those
up to r(s) takes the compensated integral over |z| <= r(s) out of psi.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from .._numerics import scaled
from .._numerics.compilation import barely_compiled
from .._numerics.logspace import LOG_INFINITY, LOG_LIMIT, LOG_NO_CAP, LOG_ZERO, Scaled, cap_at
from .._numerics.moments import Moments
from .._numerics.timeaxis import Geometry, Nodes
from .._numerics.types import Values
from ..cutoffs import AbstractCutoff
from ..grid import Grid, LogFunction
from ..measures.base import Cumulant, Exponent, Primitives
from ..measures.fourier import LOG_REACH, Transform
from ..measures.laplace import Laplace
from ..measures.mesh import own_side
from ..model import DEEP, Model, diverges

# The rows of `exponent`. Without a cutoff there are only the first two.
REAL, IMAGINARY, DROPPED, NON_GAUSSIAN = range(4)
# The rows of `summary`.
COST, DRIFT, RESIDUAL, MEAN = range(4)

# A size at which the drift b has reached E Z_1, however slowly it converges.
_LOG_ALL_JUMPS = 1e50


class Timing(eqx.Module):
    """The kernel, and the logarithm of the cutoff if there is one."""

    kernel: Callable[[Nodes], Scaled]
    level: LogFunction | None

    def __call__(self, nodes: Nodes) -> tuple[Array, Array, Array]:
        """The sign of g, log |g| and log r. Where g vanishes, the sign is 0 and log |g| is 0."""
        sign, log_kernel = self.kernel(nodes)
        vanishes = (sign == 0) | (log_kernel < -LOG_LIMIT)
        level = jnp.full_like(log_kernel, LOG_ZERO) if self.level is None else self.level(nodes)
        return jnp.where(vanishes, 0.0, sign), jnp.where(vanishes, 0.0, log_kernel), level


@barely_compiled
def timing(grid: Grid, cutoff: AbstractCutoff | None) -> Timing:
    return Timing(grid._kernel(), None if cutoff is None else cutoff._log_level())


def _unless(condition: Array, rows: Scaled) -> Scaled:
    return scaled.choose(condition, Scaled(jnp.zeros(()), jnp.array(LOG_ZERO)), rows)


def _minus(a: Scaled, b: Scaled) -> Scaled:
    return scaled.add(a, scaled.times(-1.0, b))


def exponent(
    parts: tuple[Timing, Exponent, Transform | None], log_u: Array, nodes: Nodes
) -> Scaled:
    """The exponent of the kept jumps at u > 0.

    With a cutoff there follow the real part of the dropped jumps' exponent, and that part less its
    Gaussian term. Neither is a difference of larger numbers.
    """
    when, psi, transform = parts
    sign, log_kernel, log_level = when(nodes)
    log_v = log_u + log_kernel
    whole = psi(log_v)
    rows = [scaled.row(whole, REAL), scaled.row(whole, IMAGINARY)]
    if transform is not None:
        split = LOG_REACH - log_v
        small = transform.small_jumps(log_v, cap_at(log_level, split))
        kept = [_minus(rows[k], scaled.row(small, k)) for k in (REAL, IMAGINARY)]
        by_series = scaled.stack(*kept, scaled.row(small, 0), scaled.row(small, 2))
        beyond = (log_level > split) & (sign != 0)

        def with_large_jumps() -> Scaled:
            log_rho = jnp.where(beyond, log_level, split)
            large = transform.large_jumps(log_v, log_rho)
            dropped = _minus(scaled.row(whole, REAL), scaled.row(large, REAL))
            gaussian = Scaled(
                jnp.array(0.5), 2 * log_v + transform.primitives.log_variance(log_rho)
            )
            parts = [scaled.row(large, k) for k in (REAL, IMAGINARY)]
            direct = scaled.stack(*parts, dropped, scaled.add(dropped, gaussian))
            return scaled.choose(beyond, direct, by_series)

        both = jax.lax.cond(beyond.any(), with_large_jumps, lambda: by_series)
        rows = [scaled.row(both, k) for k in range(4)]
    rows[IMAGINARY] = scaled.times(sign, rows[IMAGINARY])
    return _unless(sign == 0, scaled.stack(*rows))


def cumulant(parts: tuple[Timing, Cumulant, Laplace | None], u: Array, nodes: Nodes) -> Scaled:
    """The cumulant of the kept jumps."""
    when, kappa, laplace = parts
    sign, log_kernel, log_level = when(nodes)
    value = whole = kappa(Scaled(u * sign, log_kernel))
    if laplace is not None:
        w = scaled.normalized(Scaled(u * sign, log_kernel))
        split = LOG_REACH - w.log_scale
        by_series = _minus(whole, laplace.small_jumps(w, cap_at(log_level, split)))
        beyond = log_level > split

        def with_large_jumps() -> Scaled:
            large = laplace.large_jumps(w, jnp.where(beyond, log_level, split))
            diverges = (whole.log_scale >= LOG_INFINITY) & (log_level < LOG_NO_CAP)
            diverges &= ~laplace.bounded[(w.factor < 0).astype(int)]
            return scaled.choose(beyond & ~diverges, large, by_series)

        value = jax.lax.cond(beyond.any(), with_large_jumps, lambda: by_series)
    return _unless(sign == 0, scaled.stack(value))


@barely_compiled
def cumulant_diverges(parts: Any, geometry: Geometry, u: Array) -> Array:
    """Whether u g leaves the strip next to an anchor, however faint the singularity."""
    when, kappa = parts
    sign, log_kernel, log_level = when(geometry.arms.nodes(np.array(1e13)))
    # The size of a bounded g is lost in rounding this deep, and the quadrature sees it anyway.
    unbounded = (log_kernel > 1e3) & (log_level < LOG_NO_CAP)
    far = kappa(Scaled(jnp.array([1.0, -1.0]), jnp.full(2, 1e3))).log_scale > LOG_LIMIT
    tilt = u[:, None] * sign
    return (unbounded & (((tilt > 0) & far[0]) | ((tilt < 0) & far[1]))).any(axis=-1)


def summary(parts: tuple[Timing, Primitives], _: Array, nodes: Nodes) -> Scaled:
    """The number of kept jumps, the drift beside them, the dropped variance, and the mean."""
    when, primitives = parts
    sign, log_kernel, log_level = when(nodes)
    drifts = primitives.drift(jnp.append(log_level, _LOG_ALL_JUMPS))
    drift = Scaled(sign * drifts.factor[:-1], log_kernel + drifts.log_scale[:-1])
    mean = Scaled(sign * drifts.factor[-1], log_kernel + drifts.log_scale[-1].clip(-1e3, 1e3))
    cost = Scaled(jnp.ones(()), primitives.log_tail(log_level))
    residual = Scaled(jnp.ones(()), 2 * log_kernel + primitives.log_variance(log_level))
    return _unless(sign == 0, scaled.stack(cost, drift, residual, mean))


def _intensity(primitives: Primitives, log_z: Array) -> Array:
    return own_side(primitives.log_intensities(log_z))


@barely_compiled
def power_tables(primitives: Primitives, edges: Values, power: Values) -> Moments:
    return Moments(Partial(_intensity, primitives), edges, power, beyond=True)


def _log_powers(tables: Moments, power: Array, timed: tuple[Array, Array, Array]) -> Array:
    sign, log_kernel, log_level = timed
    logs = jnp.where((sign == 0) | (log_level >= LOG_NO_CAP), LOG_ZERO, tables(log_level))
    return power * log_kernel + jnp.where(sign > 0, logs, logs[::-1])


def powers(parts: tuple[Timing, Moments], power: Array, nodes: Nodes) -> Scaled:
    """The integral of |g z|^power over the kept jumps that raise X, and those that lower it."""
    when, tables = parts
    return Scaled(jnp.ones(()), _log_powers(tables, power, when(nodes)))


@barely_compiled
def heavy_tails(parts: tuple[Timing, Moments], geometry: Geometry, power: Values) -> Array:
    """Whether the upper and the lower tail of X have an infinite moment of this order."""
    when, tables = parts
    nodes = geometry.arms.nodes(np.concatenate([DEEP, np.geomspace(1e-3, 30, 62)[:, None]]))
    sign, log_kernel, log_level = when(nodes)
    # Only effects beyond 1 count.
    logs = _log_powers(tables, power, (sign, log_kernel, jnp.maximum(log_level, -log_kernel)))
    return diverges(logs + nodes.log_lag) | (logs > LOG_LIMIT).any(axis=(1, 2))


@barely_compiled
def existence(when: Timing, primitives: Primitives, geometry: Geometry) -> Array:
    """Whether the jumps of X, its drift, and the drift of its approximation are integrable."""
    nodes = geometry.arms.nodes(DEEP)
    sign, log_kernel, log_level = when(nodes)
    unit_effect = jnp.minimum(-log_kernel, 0.0)
    drift = primitives.drift(jnp.stack([unit_effect, jnp.maximum(unit_effect, log_level)]))
    # The two sides may cancel to rounding, so only the scale has an exponent to trust.
    vanishes = (sign == 0) | (drift.factor[:, 1:] == 0)
    logs = jnp.where(vanishes, LOG_ZERO, drift.log_scale + log_kernel + nodes.log_lag)
    jumps = Model(geometry, when.kernel, primitives, None).exists()
    return jnp.append(jumps, ~diverges(logs))
