"""Integrals for a free-form cutoff, between its nodes too.

Such a cutoff is smooth from one node to the next, except where it meets the cap. So a fixed rule on
each side of that point is exact to rounding, in a fraction of the time of an adaptive one.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np

from .._numerics.backend import scan, stop_gradient, xp
from .._numerics.interpolation import Interpolant
from .._numerics.logspace import (
    LOG_LIMIT,
    LOG_ZERO,
    cap_at,
    log_sum,
    relative,
    safe_log,
)
from .._numerics.pytrees import InternalModule, cached_by_value
from .._numerics.roots import bisect
from .._numerics.timeaxis import NODE_DEPTH, Geometry, Nodes, Spans, log_rest
from .._numerics.types import Bool, Count, Data, Float, Int, Vector

# (nodes, log r there) -> the logarithms of some integrands.
Rates = Callable[[Nodes, Vector], Float[Data, "rows n"]]
PerRow = Float[Data, " rows"]

# Four Gauss points give the value, and its distance from that of three others bounds its error.
_FOUR, _THREE = ((np.array(np.polynomial.legendre.leggauss(n)) + [[1], [0]]) / 2 for n in (4, 3))
_POINTS = np.append(_FOUR[0], _THREE[0])
_VALUE, _ERROR = np.append(_FOUR[1], np.zeros(3)), np.append(_FOUR[1], -_THREE[1])
_BISECTIONS = 22
_CELLS_AT_ONCE = 640


class NodeGaps(InternalModule):
    """Those of an `Interpolant`, in blocks. Each side of a cell is cut into `pieces`."""

    index: Int[Data, "blocks cells"]
    arms: Spans
    start: Float[Data, "blocks cells"]
    width: Float[Data, "blocks cells"]
    endless: Bool[Data, "blocks cells"]
    pieces: int = eqx.field(static=True)

    @staticmethod
    @cached_by_value
    def of(geometry: Geometry, pieces: int) -> "NodeGaps":
        arm, rank = geometry.ranks()
        arms = np.arange(len(geometry.direction))
        count = geometry.size + len(arms)
        blocks = -(-count * pieces // _CELLS_AT_ONCE)
        padded = np.arange(blocks * -(-count // blocks)).reshape(blocks, -1)
        index = np.minimum(padded, count - 1)
        arm, rank = xp.append(arm, arms)[index], xp.append(rank, np.full_like(arms, -1))[index]
        start, endless = xp.maximum(geometry.depth(arm, rank), 0), rank + 1 == geometry.count(arm)
        width = xp.where(endless, NODE_DEPTH, geometry.depth(arm, rank + 1) - start)
        return NodeGaps(
            index, geometry.arms.take(arm), start, width * (padded < count), endless, pieces
        )


def _kinks(level: Interpolant, cells: NodeGaps) -> Vector:
    """How far into each cell the cutoff meets the cap, and its middle if it does not."""

    def capped(share: Vector | float) -> Bool[Data, " n"]:
        return level.uncapped(cells.index, cells.start + share * cells.width) >= level.log_cap

    at_start = capped(1e-7)
    crosses = at_start != capped(1 - 1e-7)

    ends = xp.zeros_like(cells.width), xp.ones_like(cells.width)
    low, high = bisect(lambda share: capped(share) != at_start, *ends, _BISECTIONS * crosses.any())
    return xp.where(crosses, (low + high) / 2, 0.5) * cells.width


def _block(rates: Rates, level: Interpolant, cells: NodeGaps) -> tuple[PerRow, PerRow]:
    """The logarithms of the integral over one block of cells, and of its error."""
    endless, width, pieces = cells.endless, cells.width, cells.pieces
    kink = _kinks(*stop_gradient((level, cells)))
    step = xp.repeat(xp.stack([kink, width - kink]) / pieces, pieces, axis=0)
    left = np.tile(np.arange(pieces), 2)[:, None] * step + np.repeat([0, 1], pieces)[:, None] * kink
    depth = left + step * _POINTS[:, None, None]
    nodes = jax.tree.map(xp.ravel, cells.arms.nodes(cells.start + depth))
    log_r = cap_at(level.uncapped(cells.index, cells.start + depth), level.log_cap)
    logs = (rates(nodes, log_r.ravel()) + nodes.log_lag).reshape(-1, *depth.shape)

    run = xp.where(endless, depth[3, -1] - depth[0, 0], 1.0)
    rest = xp.where(endless, log_rest(logs[:, 0, 0], logs[:, 3, -1], run, -depth[3, -1]), LOG_ZERO)

    logs = xp.where(endless | (width == 0), LOG_ZERO, logs)
    top = stop_gradient(logs).max(axis=(1, 2, 3))
    terms = step * relative(logs, top[:, None, None, None])
    value = (terms * _VALUE[:, None, None]).sum(axis=(1, 2, 3))
    error = xp.abs((terms * _ERROR[:, None, None]).sum(axis=1)).sum(axis=(1, 2))
    # Large logarithms carry rounding noise that no splitting removes.
    error = stop_gradient(xp.maximum(error - 1e-15 * xp.abs(top) * value, 0.0))
    parts = xp.concatenate([(top + safe_log(value))[:, None], rest], axis=1)
    return log_sum(parts, axis=1), top + safe_log(error)


def log_integrals(rates: Rates, level: Interpolant, cells: NodeGaps) -> tuple[PerRow, PerRow]:
    """The logarithm of each row's integral, and its relative error."""

    def block(number: Count) -> tuple[PerRow, PerRow]:
        return _block(rates, level, jax.tree.map(lambda x: xp.asarray(x)[number], cells))

    if len(cells.index) == 1:
        log_value, log_error = block(0)
    else:
        numbers = np.arange(len(cells.index))
        _, parts = scan(lambda _, number: (None, block(number)), None, numbers, checkpoint=True)
        log_value, log_error = map(log_sum, parts)
    error = xp.where(xp.abs(log_value) > LOG_LIMIT, 0.0, xp.exp(log_error - log_value))
    return log_value, stop_gradient(error)
