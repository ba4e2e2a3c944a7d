"""The weight w(s) = a(s)^2 / m * (the sum of g(t_i - s)^2 over t_i > s) of a Volterra process."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import Partial

from .._numerics.backend import scan, xp
from .._numerics.continuation import Continued
from .._numerics.functions import call_elementwise
from .._numerics.internals import is_tracing
from .._numerics.logspace import LOG_ZERO, Scaled, log_sum, safe_log, snapped
from .._numerics.timeaxis import Geometry, Nodes
from .._numerics.types import Values
from .cells import Cells, chebyshev_rule, chebyshev_terms

_TIMES_AT_ONCE = 16
_RUN = 32
_POINTS, _TO_COEFFICIENTS = chebyshev_rule(16)


def rounding(start: Any, end: Any) -> Any:
    """Times in [start, end] that differ by less than this differ by rounding alone."""
    return 4 * np.finfo(float).eps * (abs(start) + abs(end))


def lags_before(times: Values, nodes: Nodes, breakpoints: Any, tolerance: Any) -> Nodes:
    """`times` minus the nodes, as nodes of the kernel: no digit is lost next to a singularity."""
    distance = times - nodes.anchor
    if len(breakpoints):
        points = xp.asarray(breakpoints)
        nearest = points[xp.searchsorted((points[1:] + points[:-1]) / 2, distance)]
        distance = xp.where(xp.abs(distance - nearest) <= tolerance, nearest, distance)
    return Nodes(*xp.broadcast_arrays(distance, -nodes.direction, nodes.log_lag))


class Response(eqx.Module):
    """g(t_i - s), for observation times t_i after `start`."""

    kernel: Callable[[Nodes], Scaled]
    breakpoints: Values
    start: Values
    times: Values

    def __call__(self, target: Values, nodes: Nodes, interval: Values) -> Scaled:
        """The kernel from nodes in `interval` to the times of index `target`; 0 for a past one."""
        tolerance = 2 * rounding(self.start, self.times[-1])
        times = xp.asarray(self.times)[xp.minimum(target, len(self.times) - 1)]
        lags = lags_before(times, nodes, self.breakpoints, tolerance)
        felt = (target >= interval) & (target < len(self.times))
        # A negative lag would put NaN in the gradient, so use one that the kernel must accept.
        harmless = Nodes(0.0, 1.0, xp.log(0.618 * (self.times[-1] - self.start)))  # type: ignore
        lags = jax.tree.map(lambda lag, other: xp.where(felt, lag, other), lags, harmless)
        sign, log_value = self.kernel(lags)
        return Scaled(xp.where(felt, sign, 0.0), xp.where(felt, log_value, LOG_ZERO))

    def log_squares(
        self, nodes: Nodes, first: Values, stop: Values | None = None, most: int = 0
    ) -> Values:
        """The logarithm of the sum of g^2 over the times from index `first` on.

        With a `stop`, only over those before it, of which there are at most `most`.
        """
        terms = len(self.times) if stop is None else most
        each = min(terms, _TIMES_AT_ONCE)
        blocks = -(-terms // each)
        offsets = np.arange(blocks * each).reshape((blocks, each) + (1,) * nodes.log_lag.ndim)

        def block(target: Any) -> Values:
            if stop is not None:
                target = xp.where(first + target < stop, first + target, len(self.times))
            return log_sum(2 * self(target, nodes, first).log_scale)

        if blocks == 1:
            return block(offsets[0])

        def add(total: Values, offset: Values) -> tuple[Values, None]:
            return log_sum(xp.stack([total, block(offset)])), None

        return scan(
            jax.checkpoint(add) if is_tracing() else add,
            xp.full_like(nodes.log_lag, LOG_ZERO),
            offsets,
        )[0]


class _Table(eqx.Module):
    """A logarithm that is smooth on each cell, and LOG_ZERO on the last interval."""

    ends: Values
    cells: Cells
    coefficients: Values

    def __init__(self, ends: Values, cells: Cells, function: Callable[[Nodes, Values], Values]):
        """`function` takes nodes and their interval, which is an index into `ends`."""
        self.ends, self.cells = ends, cells
        lag = cells.near[:, None] + cells.width[:, None] * _POINTS
        own = xp.asarray(cells.interval)[:, None]
        logs = function(Nodes(*xp.broadcast_arrays(ends[own], -1.0, xp.log(lag))), own)
        self.coefficients = (xp.where(own + 1 < len(ends), logs, 0.0) @ _TO_COEFFICIENTS).T

    def __call__(self, nodes: Nodes, interval: Values) -> Values:
        lag = (self.ends[interval] - nodes.anchor) - nodes.direction * xp.exp(nodes.log_lag)
        cell, offset = self.cells.locate(interval, lag)
        terms = chebyshev_terms(offset / xp.asarray(self.cells.width)[cell], 1.0, len(_POINTS))
        value = sum(row[cell] * term for row, term in zip(self.coefficients, terms, strict=True))
        return xp.where(interval + 1 < len(self.ends), value, LOG_ZERO)

    def error(self) -> Values:
        return xp.abs(self.coefficients[-2:]).sum(axis=0)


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
    errors: Values

    def __init__(self, response: Response, cells: Cells, runs: Cells | None):
        self.response, times = response, xp.asarray(response.times)
        if runs is None:
            self.rest = _Table(times, cells, lambda at, own: response.log_squares(at, own + 1))
            self.errors = self.rest.error()
            return
        # The times from the end of the next run on get a coarser table of their own, which
        # divides the quadratic work by the length of a run.
        ends = _run_ends(len(times))
        stop = xp.asarray(np.append(ends[1:], len(times)))
        far = _Table(times[ends], runs, lambda at, run: response.log_squares(at, stop[run]))

        def rest(nodes: Nodes, own: Values) -> Values:
            near = response.log_squares(nodes, own + 1, stop[own // _RUN], 2 * _RUN)
            return log_sum(xp.stack([near, far(nodes, own // _RUN)]))

        self.rest = _Table(times, cells, rest)
        self.errors = xp.append(self.rest.error(), far.error())

    def log_squares(self, nodes: Nodes, first: Values) -> Values:
        own = 2 * self.response(first, nodes, first).log_scale
        return log_sum(xp.stack([own, self.rest(nodes, first)]))


def continued_volatility(volatility: Callable[..., Any], geometry: Geometry) -> Continued:
    """The volatility on nodes. Where a lag is lost in rounding, it is the limit from its side."""
    continued = Continued(
        "volatility", Partial(call_elementwise, volatility), xp.asarray(geometry.edges)
    )
    # Far from time 0, the plain derivative of a smooth function looks like a faint power law.
    return eqx.tree_at(lambda c: c.slope, continued, snapped(continued.slope, 1e-4))


class Weight(eqx.Module):
    """log sqrt(w) on any nodes, and NaN outside the grid."""

    geometry: Geometry
    arm_interval: Values
    squares: Response | TabulatedSquares
    volatility: Continued | None
    count: int = eqx.field(static=True)

    def __call__(self, nodes: Nodes) -> Values:
        geometry = self.geometry
        # Slightly short of the node, so that the far end of an arm belongs to that arm: a whole
        # singular term of w depends on the side.
        lag = xp.exp(nodes.log_lag)
        inner = nodes.anchor + nodes.direction * lag * (1 - 1e-12)
        arm = geometry.arm_at(inner, xp.where(inner == nodes.anchor, 1, -1) * nodes.direction)
        span = geometry.arms.take(arm)
        native = (span.anchor == nodes.anchor) & (span.direction == nodes.direction)
        distance = xp.abs((nodes.anchor - span.anchor) + nodes.direction * lag)
        log_lag = xp.where(native, nodes.log_lag, safe_log(xp.where(native, 1.0, distance)))

        own = Nodes(span.anchor, span.direction, log_lag)
        log_squares = self.squares.log_squares(own, xp.asarray(self.arm_interval)[arm])
        log_weight = xp.maximum(log_squares - np.log(self.count), 2 * LOG_ZERO) / 2
        if self.volatility is not None:
            # Likewise for a step of the volatility at an observation time.
            inside = xp.minimum(log_lag, span.log_length - 1e-12)
            log_weight += self.volatility(Nodes(span.anchor, span.direction, inside)).log_scale
        first, last = geometry.edges[0], geometry.edges[-1]
        slack = 1e-12 * xp.maximum(xp.abs(first), xp.abs(last))
        return xp.where((inner >= first - slack) & (inner <= last + slack), log_weight, xp.nan)
