"""The weight w(s) = a(s)^2 / m * (the sum of g(t_i - s)^2 over t_i > s) of a Volterra process."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._numerics.cells import Cells, chebyshev_rule, chebyshev_terms
from ._numerics.continuation import Continued
from ._numerics.logspace import LOG_ZERO, Scaled, log_sum, safe_log, snapped
from ._numerics.timeaxis import Geometry, Nodes
from .kernels import AbstractKernel

_TIMES_AT_ONCE = 16
_POINTS, _TO_COEFFICIENTS = chebyshev_rule(16)


def rounding(start: Any, end: Any) -> Any:
    """Times in [start, end] that differ by less than this differ by rounding alone."""
    return 4 * np.finfo(float).eps * (abs(start) + abs(end))


def lags_before(times: Array, nodes: Nodes, breakpoints: Any, tolerance: Any) -> Nodes:
    """`times` minus the nodes, as nodes of the kernel: no digit is lost next to a singularity."""
    distance = times - nodes.anchor
    if len(breakpoints):
        points = jnp.asarray(breakpoints)
        nearest = points[jnp.searchsorted((points[1:] + points[:-1]) / 2, distance)]
        distance = jnp.where(jnp.abs(distance - nearest) <= tolerance, nearest, distance)
    return Nodes(*jnp.broadcast_arrays(distance, -nodes.direction, nodes.log_lag))


class Response(eqx.Module):
    """g(t_i - s), for observation times t_i after `start`."""

    kernel: AbstractKernel
    start: Array
    times: Array

    def __call__(self, target: Array, nodes: Nodes, interval: Array) -> Scaled:
        """The kernel from nodes in `interval` to the times of index `target`; 0 for a past one."""
        tolerance = 2 * rounding(self.start, self.times[-1])
        times = jnp.asarray(self.times)[target]
        lags = lags_before(times, nodes, self.kernel._breakpoints(), tolerance)
        felt = (target >= interval) & (target < len(self.times))
        # A negative lag would put NaN in the gradient, so use one that the kernel must accept.
        harmless = Nodes(0.0, 1.0, jnp.log(0.618 * (self.times[-1] - self.start)))  # type: ignore
        lags = jax.tree.map(lambda lag, other: jnp.where(felt, lag, other), lags, harmless)
        sign, log_value = self.kernel._evaluate(lags)
        return Scaled(jnp.where(felt, sign, 0.0), jnp.where(felt, log_value, LOG_ZERO))

    def log_squares(self, nodes: Nodes, first: Array) -> Array:
        """The logarithm of the sum of g^2 over the times from index `first` on."""
        each = min(len(self.times), _TIMES_AT_ONCE)
        blocks = -(-len(self.times) // each)
        targets = np.arange(blocks * each).reshape((blocks, each) + (1,) * nodes.log_lag.ndim)

        def block(target: Any) -> Array:
            return log_sum(2 * self(target, nodes, first).log_scale)

        if blocks == 1:
            return block(targets[0])

        @jax.checkpoint
        def add(total: Array, target: Array) -> tuple[Array, None]:
            return log_sum(jnp.stack([total, block(target)])), None

        return jax.lax.scan(add, jnp.full_like(nodes.log_lag, LOG_ZERO), targets)[0]


class TabulatedSquares(eqx.Module):
    """`Response.log_squares` at a constant cost: the first term, and a table of all the others."""

    response: Response
    cells: Cells
    coefficients: Array

    def __init__(self, response: Response, cells: Cells):
        self.response, self.cells = response, cells
        lag = cells.near[:, None] + cells.width[:, None] * _POINTS
        own = jnp.asarray(cells.interval)[:, None]
        nodes = Nodes(*jnp.broadcast_arrays(jnp.asarray(response.times)[own], -1.0, jnp.log(lag)))
        logs = jnp.where(own + 1 < len(response.times), response.log_squares(nodes, own + 1), 0.0)
        self.coefficients = (logs @ _TO_COEFFICIENTS).T

    def error(self) -> Array:
        """A generous bound on the error in the logarithm, or NaN."""
        return jnp.abs(self.coefficients[-2:]).sum(axis=0)

    def log_squares(self, nodes: Nodes, first: Array) -> Array:
        times = jnp.asarray(self.response.times)
        lag = (times[first] - nodes.anchor) - nodes.direction * jnp.exp(nodes.log_lag)
        cell, offset = self.cells.locate(first, lag)
        terms = chebyshev_terms(offset / jnp.asarray(self.cells.width)[cell], 1.0, len(_POINTS))
        rest = sum(row[cell] * term for row, term in zip(self.coefficients, terms, strict=True))
        own = 2 * self.response(first, nodes, first).log_scale
        return log_sum(jnp.stack([own, jnp.where(first + 1 < len(times), rest, LOG_ZERO)]))


def continued_volatility(volatility: Callable[..., Any], geometry: Geometry) -> Continued:
    """The volatility on nodes. Where a lag is lost in rounding, it is the limit from its side."""
    continued = Continued("volatility", volatility, jnp.asarray(geometry.edges))
    # Far from time 0, the plain derivative of a smooth function looks like a faint power law.
    return eqx.tree_at(lambda c: c.slope, continued, snapped(continued.slope, 1e-4))


class Weight(eqx.Module):
    """log sqrt(w) on any nodes, and NaN outside the grid."""

    geometry: Geometry
    arm_interval: Array
    squares: Response | TabulatedSquares
    volatility: Continued | None
    count: int = eqx.field(static=True)

    def __call__(self, nodes: Nodes) -> Array:
        geometry = self.geometry
        # Slightly short of the node, so that the far end of an arm belongs to that arm: a whole
        # singular term of w depends on the side.
        lag = jnp.exp(nodes.log_lag)
        inner = nodes.anchor + nodes.direction * lag * (1 - 1e-12)
        arm = geometry.arm_at(inner, jnp.where(inner == nodes.anchor, 1, -1) * nodes.direction)
        span = geometry.arms.take(arm)
        native = (span.anchor == nodes.anchor) & (span.direction == nodes.direction)
        distance = jnp.abs((nodes.anchor - span.anchor) + nodes.direction * lag)
        log_lag = jnp.where(native, nodes.log_lag, safe_log(jnp.where(native, 1.0, distance)))

        own = Nodes(span.anchor, span.direction, log_lag)
        log_squares = self.squares.log_squares(own, jnp.asarray(self.arm_interval)[arm])
        log_weight = jnp.maximum(log_squares - np.log(self.count), 2 * LOG_ZERO) / 2
        if self.volatility is not None:
            # Likewise for a step of the volatility at an observation time.
            inside = jnp.minimum(log_lag, span.log_length - 1e-12)
            log_weight += self.volatility(Nodes(span.anchor, span.direction, inside)).log_scale
        first, last = geometry.edges[0], geometry.edges[-1]
        slack = 1e-12 * jnp.maximum(jnp.abs(first), jnp.abs(last))
        return jnp.where((inner >= first - slack) & (inner <= last + slack), log_weight, jnp.nan)
