"""Times next to a singularity, kept as (anchor, direction, log lag).

An interval is cut into arms. Each arm runs from an anchor, where a function may be singular, to a
far end where it is not. The depth of a point is log(length / lag): 0 at the far end, and infinite
at the anchor.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from .backend import xp
from .logspace import LOG_INFINITY, LOG_LIMIT, LOG_ZERO, safe_log
from .pytrees import InternalModule
from .types import Data, Flag, Float, Values

# Nodes reach lags of e^-100 of their arm; below that, functions follow their end slope.
NODE_DEPTH = 100.0
_GRADING = math.log1p(NODE_DEPTH)
# About this share of the last arm's nodes may crowd towards the end, like Chebyshev's.
_END_SHARE = 0.2
# Two depths at which every integrand follows its end exponent.
DEEP = np.array([[5e3], [1e4]])
# An integrand that decays more slowly than this in depth is taken to diverge.
_LEAST_DECAY = 1e-10
# Below this logarithm, rounding hides the decay of an integrand that is 0 for any purpose.
_NEGLIGIBLE = -1e17


class Nodes(NamedTuple):
    """The times `anchor + direction * exp(log_lag)`; the three arrays have one shape."""

    anchor: Values
    direction: Values
    log_lag: Values

    @staticmethod
    def at(times: Values) -> "Nodes":
        return Nodes(times, xp.ones_like(times), xp.full_like(times, LOG_ZERO))

    @property
    def times(self) -> Values:
        return self.anchor + self.direction * xp.exp(self.log_lag)

    @property
    def log_times(self) -> Values:
        at_origin = self.anchor == 0
        return xp.where(at_origin, self.log_lag, xp.log(xp.where(at_origin, 1.0, self.times)))


class Spans(NamedTuple):
    """Stretches of time, each covering the lags `exp(log_length - x)` for 0 <= x <= depth."""

    anchor: Values
    direction: Values
    log_length: Values
    depth: Values

    def nodes(self, depth: Values) -> Nodes:
        return Nodes(*xp.broadcast_arrays(self.anchor, self.direction, self.log_length - depth))

    def take(self, index: Any) -> "Spans":
        return Spans(*(xp.asarray(x)[index] for x in self))


class Geometry(InternalModule):
    """Arms in order of time, and `size` graded nodes on them, also in order of time.

    Arm i covers `edges[i]` to `edges[i + 1]`, and is anchored at its left end if its direction is
    +1, at its right end if it is -1. The nodes are even in log(1 + depth). With `crowded_end`,
    that is instead a hyperbola in the rank on the last arm, whose far end is the horizon.
    """

    edges: Float[Data, " arms+1"]
    direction: Float[Data, " arms"]
    size: int = eqx.field(static=True)
    crowded_end: bool = eqx.field(static=True, default=False)

    @property
    def length(self) -> Values:
        return self.edges[-1] - self.edges[0]

    @property
    def arms(self) -> Spans:
        edges, direction = xp.asarray(self.edges), xp.asarray(self.direction)
        anchor = xp.where(direction > 0, edges[:-1], edges[1:])
        return Spans(anchor, direction, xp.log(xp.diff(edges)), xp.full_like(anchor, xp.inf))

    def _share(self, arm: Values) -> tuple[Values, Values]:
        """The index of an arm's first node, and its number of nodes."""
        each, extra = divmod(self.size, len(self.direction))
        return arm * each + xp.minimum(arm, extra), each + (arm < extra)

    def count(self, arm: Values) -> Values:
        return self._share(arm)[1]

    def index(self, arm: Values, rank: Values) -> Values:
        """The index of the node that is `rank`-th from the far end of `arm`."""
        first, count = self._share(arm)
        rank = xp.clip(rank, 0, count - 1)
        return first + xp.where(xp.asarray(self.direction)[arm] > 0, count - 1 - rank, rank)

    def ranks(self) -> tuple[Values, Values]:
        """The arm and the rank of every node."""
        arms = len(self.direction)
        each, extra = divmod(self.size, arms)
        index = xp.arange(self.size)
        arm = xp.maximum(index // (each + 1), (index - extra) // each)
        first, count = self._share(arm)
        forward = xp.asarray(self.direction)[arm] > 0
        return arm, xp.where(forward, first + count - 1 - index, index - first)

    def is_crowded(self, arm: Values) -> Values:
        return self.crowded_end & (arm == len(self.direction) - 1)

    def _hyperbola(self, arm: Values) -> tuple[Values, Values]:
        """Its width, and the factor with which it ends at NODE_DEPTH."""
        width = _END_SHARE * self.is_crowded(arm)
        return width, _GRADING / (xp.hypot(1.0, width) - width)

    def depth(self, arm: Values, rank: Values) -> Values:
        """The depth at a rank, which may be fractional."""
        (width, factor), share = self._hyperbola(arm), (rank + 0.5) / self.count(arm)
        return xp.expm1(factor * share * xp.abs(share) / (xp.hypot(share, width) + width))

    def rank(self, arm: Values, depth: Values) -> Values:
        width, factor = self._hyperbola(arm)
        height = xp.log1p(depth) / factor
        return xp.sqrt(height * (height + 2 * width)) * self.count(arm) - 0.5

    def nodes(self, shift: float = 0.0) -> Nodes:
        """The nodes, or the points `shift` of a step deeper than them."""
        arm, rank = self.ranks()
        return self.arms.take(arm).nodes(self.depth(arm, rank + shift))

    def log_weights(self) -> Values:
        """The logarithm of the stretch of time that each node stands for."""
        arm, rank = self.ranks()
        depth, (width, factor), count = self.depth(arm, rank), self._hyperbola(arm), self.count(arm)
        slope = factor / xp.hypot(1.0, width * count / (rank + 0.5))
        log_share = xp.log((1 + depth) * slope / count) - depth
        return self.arms.log_length[arm] + log_share

    def arm_at(self, times: Values, direction: Values) -> Values:
        """The arm that one enters on leaving `times` in `direction`."""
        inner = xp.asarray(self.edges)[1:-1]
        if inner.size == 0:
            return xp.zeros(xp.shape(times), dtype=int)
        arm = xp.searchsorted(inner, times, side="right")
        return arm - ((direction < 0) & (arm > 0) & (inner[arm - 1] == times))

    def locate(self, nodes: Nodes) -> tuple[Values, Values]:
        """The arm and depth of any times. The depth is NaN outside the interval."""
        arms = self.arms
        own = self.arm_at(nodes.anchor, nodes.direction)
        depth = arms.log_length[own] - nodes.log_lag
        # Nodes with this geometry's own anchors keep all their digits.
        native = (arms.anchor[own] == nodes.anchor) & (arms.direction[own] == nodes.direction)
        native &= depth > -1e-12
        other = self.arm_at(nodes.times, nodes.direction)
        lag = (nodes.anchor - arms.anchor[other]) + nodes.direction * xp.exp(nodes.log_lag)
        lag = xp.where(native, 1.0, xp.abs(lag))
        depth = xp.where(native, depth, arms.log_length[other] - safe_log(lag))
        first, last = self.edges[0], self.edges[-1]
        slack = 1e-12 * xp.maximum(xp.abs(first), xp.abs(last))
        inside = (nodes.times >= first - slack) & (nodes.times <= last + slack)
        return xp.where(native, own, other), xp.where(inside, xp.maximum(depth, 0), xp.nan)


def log_rest(
    first: Values, last: Values, run: Values, gap: Values = 0.0, least_decay: Values = _LEAST_DECAY
) -> Values:
    """The end of every integral over time: from `gap` past its last point, down to the anchor.

    The integrand, per unit of depth, keeps the power law that its logarithms `first` and `last`
    have over a depth of `run`. The result is a logarithm too, and LOG_INFINITY if that diverges.
    """
    exists = last > _NEGLIGIBLE
    decay = xp.where(exists, first - last, 0.0) / run
    converges = decay > least_decay + 4e-16 * xp.abs(last) / run
    decay = xp.where(converges, decay, 1.0)
    rest = xp.where(converges, last - decay * gap - xp.log(decay), LOG_INFINITY)
    return xp.where(exists, rest, LOG_ZERO)


def diverges(logs: Values) -> Flag:
    """From an integrand per unit of depth. The last two axes are the DEEP depths and the arms."""
    return (log_rest(logs[..., 0, :], logs[..., 1, :], np.ptp(DEEP)) > LOG_LIMIT).any(axis=-1)


def interval_at(times: Any, nodes: Nodes) -> Any:
    """The index of the first of `times` that does not precede each node, or that of the last.

    A node that rounding puts on one of them stays on the side of its own arm.
    """
    times, lag = xp.asarray(times), nodes.direction * xp.exp(nodes.log_lag) * (1 - 1e-12)
    index = xp.searchsorted(times[:-1], nodes.times - 1e-14 * (abs(nodes.anchor) + abs(lag)))
    ahead = nodes.anchor - times[index]
    is_after = (ahead + lag > 0) | ((ahead == 0) & (nodes.direction > 0))
    return xp.minimum(index + is_after, len(times) - 1)


def split_arms(geometry: Geometry, times: np.ndarray, end: float) -> tuple[Spans, np.ndarray]:
    """Cut a concrete geometry at `times`, and drop what lies after `end`.

    Returns the pieces, each at most twice as deep at one end as at the other, and for each the
    index of the first of `times` that does not precede it.
    """
    edges, direction = np.asarray(geometry.edges), np.asarray(geometry.direction)
    ladder = np.concatenate([[0.0], 2.0 ** np.arange(-1, 13)])
    cuts = np.setdiff1d(np.append(times, end), edges)
    cuts = cuts[(cuts > edges[0]) & (cuts < edges[-1])]
    anchors, lengths = np.where(direction > 0, edges[:-1], edges[1:]), np.diff(edges)
    home, firsts = np.searchsorted(edges, cuts) - 1, np.searchsorted(cuts, edges)
    arm = np.append(np.repeat(np.arange(len(anchors)), len(ladder)), home)
    marks = np.log(lengths[home] / np.abs(cuts - anchors[home]))
    depth = np.append(np.tile(ladder, len(anchors)), marks)
    order = np.lexsort((depth, arm))
    arm, depth = arm[order], depth[order]
    # Counting the cuts passed, rather than comparing times, is exact next to the anchor.
    passed = np.cumsum(order >= len(order) - len(cuts)) - firsts[arm]
    width = np.where(np.diff(arm, append=-1) == 0, np.diff(depth, append=0), np.inf)
    following = np.where(direction[arm] > 0, firsts[arm + 1] - passed, firsts[arm] + passed)
    stop = np.where(following < firsts[arm + 1], np.append(cuts, 0)[following], edges[arm + 1])
    columns = anchors[arm], direction[arm], np.log(lengths[arm]) - depth, width, stop
    *spans, stop = (column[(width > 0) & (stop <= end)] for column in columns)
    return Spans(*spans), np.asarray(np.searchsorted(times, stop))
