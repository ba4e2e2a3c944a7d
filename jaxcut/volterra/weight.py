"""The weight w(s) = a(s)^2 / m * (the sum of g(t_i - s)^2 over t_i > s) of a Volterra process."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np

from .._numerics.backend import scan, xp
from .._numerics.internals import is_traced
from .._numerics.logspace import LOG_ZERO, Scaled, log_sum, safe_log
from .._numerics.piecewise import evaluate, interpolate
from .._numerics.pytrees import InternalModule
from .._numerics.rules import chebyshev_rule
from .._numerics.timeaxis import Geometry, Nodes
from .._numerics.types import Data, Float, Int, Scalar, Values, Vector
from .past_cells import LagCells
from .volatility import Volatility

_TIMES_AT_ONCE = 16
# Each table of the weight has this many times fewer ends than the one before.
_RUN = 8
_POINTS, _TO_SERIES = chebyshev_rule(16)


def rounding(start: Scalar, end: Scalar) -> Scalar:
    """Times in [start, end] that differ by less than this differ by rounding alone."""
    return 4 * np.finfo(float).eps * (abs(start) + abs(end))


def lags_before(times: Values, nodes: Nodes, breakpoints: Vector, tolerance: Scalar) -> Nodes:
    """`times` minus the nodes, as nodes of the kernel: no digit is lost next to a singularity."""
    distance = times - nodes.anchor
    if len(breakpoints):
        points = xp.asarray(breakpoints)
        nearest = points[xp.searchsorted((points[1:] + points[:-1]) / 2, distance)]
        distance = xp.where(xp.abs(distance - nearest) <= tolerance, nearest, distance)
    return Nodes(*xp.broadcast_arrays(distance, -nodes.direction, nodes.log_lag))


class Response(InternalModule):
    """g(t_i - s), for observation times t_i after `start`."""

    kernel: Callable[[Nodes], Scaled]
    power_and_rate: tuple[Scalar, Scalar] | None
    breakpoints: Vector
    start: Scalar
    times: Float[Data, " times"]

    @property
    def span(self) -> Scalar:
        return self.times[-1] - self.start

    def __call__(self, target: Values, nodes: Nodes, interval: Values) -> Scaled:
        """The kernel from nodes in `interval` to the times of index `target`; 0 for a past one."""
        tolerance = 2 * rounding(self.start, self.times[-1])
        times = xp.asarray(self.times)[xp.minimum(target, len(self.times) - 1)]
        lags = lags_before(times, nodes, self.breakpoints, tolerance)
        felt = (target >= interval) & (target < len(self.times))
        if is_traced(self.kernel):
            # A negative lag would put NaN in the gradient, so use one that the kernel must accept.
            harmless = Nodes(0.0, 1.0, xp.log(0.618 * self.span))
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

        def block(target: Values) -> Values:
            if stop is not None:
                target = xp.where(first + target < stop, first + target, len(self.times))
            return log_sum(2 * self(target, nodes, first).log_scale)

        if blocks == 1:
            return block(offsets[0])

        def add(total: Values, offset: Values) -> tuple[Values, None]:
            return log_sum(xp.stack([total, block(offset)])), None

        return scan(add, xp.full_like(nodes.log_lag, LOG_ZERO), offsets, checkpoint=True)[0]


class _CellTable(InternalModule):
    """A logarithm that is smooth on each cell, and LOG_ZERO on the last interval."""

    ends: Vector
    cells: LagCells
    powers: Float[Data, "cells powers"]
    errors: Float[Data, " cells"]

    def __init__(self, ends: Vector, cells: LagCells, function: Callable[[Nodes, Values], Values]):
        """`function` takes nodes and their interval, which is an index into `ends`."""
        self.ends, self.cells = ends, cells
        lag = cells.near[:, None] + cells.width[:, None] * _POINTS
        own = xp.asarray(cells.interval)[:, None]
        logs = function(Nodes(*xp.broadcast_arrays(ends[own], -1.0, xp.log(lag))), own)
        self.powers, self.errors = interpolate(xp.where(own + 1 < len(ends), logs, 0.0), _TO_SERIES)

    def __call__(self, nodes: Nodes, interval: Values) -> Values:
        lag = (self.ends[interval] - nodes.anchor) - nodes.direction * xp.exp(nodes.log_lag)
        cell, offset = self.cells.locate(interval, lag)
        value = evaluate(self.powers, cell, offset / xp.asarray(self.cells.width)[cell] - 0.5)
        return xp.where(interval + 1 < len(self.ends), value, LOG_ZERO)


def _run_ends(count: int) -> list[Int[Data, " runs"]]:
    """For each table, the index of the last time of each of its runs. The first has every time."""
    levels = [np.arange(count)]
    while len(ends := levels[-1]) > (40 if len(levels) > 1 else 320):
        levels.append(np.append(ends[_RUN - 1 : -1 : _RUN], ends[-1]))
    return levels


def table_cells(start: float, times: Vector) -> tuple[LagCells, ...]:
    """The cells between times and, if there are many, those between ever longer runs of them."""
    return tuple(LagCells(start, times[ends]) for ends in _run_ends(len(times)))


class TabulatedSquares(InternalModule):
    """`Response.log_squares` at a constant cost: the first term, and a table of all the others.

    A table over runs holds the times from the end of the next run on. It takes the far ones from
    the table over longer runs, so that the work is near linear in the times.
    `errors` holds generous bounds on the error in the logarithm, or NaN.
    """

    response: Response
    rest: _CellTable
    errors: Vector

    def __init__(self, response: Response, *cells: LagCells):
        self.response, times = response, xp.asarray(response.times)
        far, errors = None, []
        for ends, own_cells in zip(_run_ends(len(times))[::-1], cells[::-1], strict=True):
            first = xp.asarray(np.append(ends[1:], len(times)))
            later = functools.partial(_later_squares, response, first, int(ends[0]) + 1, far)
            table = _CellTable(times[ends], own_cells, later)
            far = table, first
            errors.append(table.errors)
        self.rest, self.errors = table, xp.concatenate(errors)

    def log_squares(self, nodes: Nodes, first: Values) -> Values:
        own = 2 * self.response(first, nodes, first).log_scale
        return log_sum(xp.stack([own, self.rest(nodes, first)]))


def _later_squares(
    response: Response,
    first: Values,
    length: int,
    far: tuple[_CellTable, Values] | None,
    nodes: Nodes,
    run: Values,
) -> Values:
    """Over the times from `first[run]` on, for runs of this length."""
    if far is None:
        return response.log_squares(nodes, first[run])
    table, stop = far
    near = response.log_squares(nodes, first[run], stop[run // _RUN], 2 * _RUN * length)
    return log_sum(xp.stack([near, table(nodes, run // _RUN)]))


class Weight(InternalModule):
    """sqrt(w) on any nodes, and NaN outside the grid."""

    geometry: Geometry
    arm_interval: Int[Data, " arms"]
    squares: Response | TabulatedSquares
    volatility: Volatility | None
    count: int = eqx.field(static=True)

    def __call__(self, nodes: Nodes) -> Scaled:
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
        within = (inner >= first - slack) & (inner <= last + slack)
        return Scaled(xp.ones_like(log_weight), xp.where(within, log_weight, xp.nan))

    def log_at_each_time(self, nodes: Nodes) -> Float[Data, "times n"]:
        """log |g(t_i - s) a(s)|, for a weight that is not tabulated."""
        assert isinstance(self.squares, Response)
        arm = self.geometry.arm_at(nodes.anchor, nodes.direction)
        targets = np.arange(-self.count, 0)[:, None] + len(self.squares.times)
        logs = self.squares(targets, nodes, xp.asarray(self.arm_interval)[arm]).log_scale
        return logs if self.volatility is None else logs + self.volatility(nodes).log_scale
