"""The weight w(s) = a(s)^2 / m * (the sum of g(t_i - s)^2 over t_i > s) of a Volterra process."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics.continuation import Continued
from .._numerics.logspace import LOG_ZERO, Scaled, log_sum, safe_log, snapped
from .._numerics.timeaxis import Geometry, Nodes
from .cells import Cells, chebyshev_rule, chebyshev_terms

_TIMES_AT_ONCE = 16
_RUN = 32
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

    kernel: Callable[[Nodes], Scaled]
    breakpoints: Array
    start: Array
    times: Array

    def __call__(self, target: Array, nodes: Nodes, interval: Array) -> Scaled:
        """The kernel from nodes in `interval` to the times of index `target`; 0 for a past one."""
        tolerance = 2 * rounding(self.start, self.times[-1])
        times = jnp.asarray(self.times)[target]
        lags = lags_before(times, nodes, self.breakpoints, tolerance)
        felt = (target >= interval) & (target < len(self.times))
        # A negative lag would put NaN in the gradient, so use one that the kernel must accept.
        harmless = Nodes(0.0, 1.0, jnp.log(0.618 * (self.times[-1] - self.start)))  # type: ignore
        lags = jax.tree.map(lambda lag, other: jnp.where(felt, lag, other), lags, harmless)
        sign, log_value = self.kernel(lags)
        return Scaled(jnp.where(felt, sign, 0.0), jnp.where(felt, log_value, LOG_ZERO))

    def log_squares(
        self, nodes: Nodes, first: Array, stop: Array | None = None, most: int = 0
    ) -> Array:
        """The logarithm of the sum of g^2 over the times from index `first` on.

        With a `stop`, only over those before it, of which there are at most `most`.
        """
        terms = len(self.times) if stop is None else most
        each = min(terms, _TIMES_AT_ONCE)
        blocks = -(-terms // each)
        offsets = np.arange(blocks * each).reshape((blocks, each) + (1,) * nodes.log_lag.ndim)

        def block(target: Any) -> Array:
            if stop is not None:
                target = jnp.where(first + target < stop, first + target, len(self.times))
            return log_sum(2 * self(target, nodes, first).log_scale)

        if blocks == 1:
            return block(offsets[0])

        @jax.checkpoint
        def add(total: Array, offset: Array) -> tuple[Array, None]:
            return log_sum(jnp.stack([total, block(offset)])), None

        return jax.lax.scan(add, jnp.full_like(nodes.log_lag, LOG_ZERO), offsets)[0]


class _Table(eqx.Module):
    """A logarithm that is smooth on each cell, and LOG_ZERO on the last interval."""

    ends: Array
    cells: Cells
    coefficients: Array

    def __init__(self, ends: Array, cells: Cells, function: Callable[[Nodes, Array], Array]):
        """`function` takes nodes and their interval, which is an index into `ends`."""
        self.ends, self.cells = ends, cells
        lag = cells.near[:, None] + cells.width[:, None] * _POINTS
        own = jnp.asarray(cells.interval)[:, None]
        logs = function(Nodes(*jnp.broadcast_arrays(ends[own], -1.0, jnp.log(lag))), own)
        self.coefficients = (jnp.where(own + 1 < len(ends), logs, 0.0) @ _TO_COEFFICIENTS).T

    def __call__(self, nodes: Nodes, interval: Array) -> Array:
        lag = (self.ends[interval] - nodes.anchor) - nodes.direction * jnp.exp(nodes.log_lag)
        cell, offset = self.cells.locate(interval, lag)
        terms = chebyshev_terms(offset / jnp.asarray(self.cells.width)[cell], 1.0, len(_POINTS))
        value = sum(row[cell] * term for row, term in zip(self.coefficients, terms, strict=True))
        return jnp.where(interval + 1 < len(self.ends), value, LOG_ZERO)

    def error(self) -> Array:
        return jnp.abs(self.coefficients[-2:]).sum(axis=0)


def _run_ends(count: int) -> np.ndarray:
    """The index of the last of each run of _RUN times."""
    return np.append(np.arange(_RUN - 1, count - 1, _RUN), count - 1)


def table_cells(start: float, times: np.ndarray) -> tuple[Cells, Cells | None]:
    """The cells between times and, if there are many, those between runs of them."""
    many = len(times) > 10 * _RUN
    return Cells(start, times), Cells(start, times[_run_ends(len(times))]) if many else None


class TabulatedSquares(eqx.Module):
    """`Response.log_squares` at a constant cost: the first term, and a table of all the others.

    `errors` holds generous bounds on the error in the logarithm, or NaN.
    """

    response: Response
    rest: _Table
    errors: Array

    def __init__(self, response: Response, cells: Cells, runs: Cells | None):
        self.response, times = response, jnp.asarray(response.times)
        if runs is None:
            self.rest = _Table(times, cells, lambda at, own: response.log_squares(at, own + 1))
            self.errors = self.rest.error()
            return
        # The times from the end of the next run on get a coarser table of their own, which
        # divides the quadratic work by the length of a run.
        ends = _run_ends(len(times))
        stop = jnp.asarray(np.append(ends[1:], len(times)))
        far = _Table(times[ends], runs, lambda at, run: response.log_squares(at, stop[run]))

        def rest(nodes: Nodes, own: Array) -> Array:
            near = response.log_squares(nodes, own + 1, stop[own // _RUN], 2 * _RUN)
            return log_sum(jnp.stack([near, far(nodes, own // _RUN)]))

        self.rest = _Table(times, cells, rest)
        self.errors = jnp.append(self.rest.error(), far.error())

    def log_squares(self, nodes: Nodes, first: Array) -> Array:
        own = 2 * self.response(first, nodes, first).log_scale
        return log_sum(jnp.stack([own, self.rest(nodes, first)]))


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
