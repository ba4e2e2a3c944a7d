"""Running integrals of a positive function, given and returned as logarithms."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .logspace import (
    LOG_INFINITY,
    LOG_LIMIT,
    LOG_ZERO,
    log_exprel,
    log_sum,
    relative,
    safe_log,
    snapped,
)

LogFunction = Callable[[Array], Array]

_points, _weights = np.polynomial.legendre.leggauss(12)
POINTS, WEIGHTS = (_points + 1) / 2, _weights / 2
# End slopes are measured over this distance beyond the mesh.
SLOPE_BASE = 20.0


def end_line(log_function: LogFunction, edges: Array) -> tuple[Array, Array]:
    """The logarithm at both ends of a mesh, and its outward slope at each."""
    ends = jnp.stack([edges[0], edges[-1]])
    value, beyond = log_function(jnp.stack([ends, ends + SLOPE_BASE * np.array([-1, 1])]))
    vanishes = (value < -LOG_LIMIT) | (beyond < -LOG_LIMIT)
    slope = snapped((beyond - value) / SLOPE_BASE, 1e-11)
    return value, jnp.where(vanishes, -1e3, jnp.maximum(slope, -1e3))


def _add_panel(log_function: LogFunction, log_before: Array, left: Array, right: Array) -> Array:
    width = right - left
    logs = log_function(left + width * POINTS.reshape((-1,) + (1,) * width.ndim))
    # The width stays outside the logarithm, so that an empty panel has a gradient.
    top = jax.lax.stop_gradient(jnp.maximum(log_before, logs.max(axis=0)))
    panel = width * jnp.tensordot(WEIGHTS, relative(logs, top), axes=1)
    return jnp.maximum(top + safe_log(relative(log_before, top) + panel), LOG_ZERO)


class Antiderivative(eqx.Module):
    """y -> log of the integral of exp(log_function) from -inf to y.

    Gauss-Legendre panels cover the mesh, and the logarithm continues as a straight line beyond it.
    """

    log_function: LogFunction
    edges: Array
    log_totals: Array
    end_values: Array
    end_slopes: Array

    def __init__(self, log_function: LogFunction, edges: Array):
        self.log_function = log_function
        self.edges = edges = jax.lax.stop_gradient(edges)
        self.end_values, self.end_slopes = end_line(log_function, edges)
        decay = -self.end_slopes[0]
        first = self.end_values[0] - jnp.log(jnp.where(decay > 0, decay, 1.0))
        first = jnp.where(decay <= 0, LOG_INFINITY, first)
        panels = _add_panel(log_function, jnp.array(LOG_ZERO), edges[:-1], edges[1:])
        _, self.log_totals = jax.lax.scan(
            lambda total, panel: (jnp.logaddexp(total, panel),) * 2,
            jnp.array(LOG_ZERO),
            jnp.append(first, panels),
        )

    def __call__(self, y: Array) -> Array:
        first, last = self.edges[0], self.edges[-1]
        inner = jnp.where(y < first, first, jnp.where(y > last, last, y))
        panel = jnp.searchsorted(self.edges[1:-1], inner, side="right")
        total = _add_panel(self.log_function, self.log_totals[panel], self.edges[panel], inner)

        before = jnp.where(y < first, first - y, 0.0)
        total += jnp.minimum(self.end_slopes[0], 0.0) * before
        after = jnp.where(y > last, jnp.minimum(y - last, LOG_LIMIT), 1.0)
        rest = self.end_values[1] + jnp.log(after) + log_exprel(self.end_slopes[1] * after)
        rest = jnp.where((y > LOG_LIMIT) & (self.end_slopes[1] >= 0), LOG_INFINITY, rest)
        return jnp.where(y > last, log_sum(jnp.stack([total, rest])), total)
