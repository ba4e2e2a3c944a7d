"""A function of time from its values at the nodes of a geometry, and its integral.

Local cubics in depth reproduce a power law exactly. Where the values reach a cap the function has
a kink, so the cubics use only nodes below the cap and meet it between two nodes.

In the nodes' rank, the midpoint rule with corrected ends has order six.
"""

import jax
import numpy as np

from .backend import xp
from .logspace import (
    LOG_INFINITY,
    LOG_LIMIT,
    LOG_NO_CAP,
    LOG_ZERO,
    cap_at,
    log_sum,
    safe_log,
    twice_differentiable_log,
)
from .pytrees import InternalModule
from .timeaxis import NODE_DEPTH, Geometry, Nodes, log_rest
from .types import Bool, Data, Float, Int, Values, Vector

# Where a cell's four nodes may start, relative to its shallower node, in order of preference.
_STENCILS = np.array([-1, -2, 0, -3, 1])
Rows = Float[Data, "*rows n"]

# While this is on, a divergent sum stops at the last node. A search needs finite numbers to steer
# by, even from a start of infinite error. `jit` keeps the traces made with and without it apart.
steering = jax.make_user_context(False)


class Interpolant(InternalModule):
    """Cell i lies on the deep side of node i; one more cell per arm reaches its far end."""

    geometry: Geometry
    log_cap: Values
    origin: Values
    coefficients: Values

    def __init__(self, geometry: Geometry, values: Values, log_cap: Values):
        self.geometry, self.log_cap = geometry, log_cap
        arm, rank = geometry.ranks()
        arms = xp.arange(len(geometry.direction))
        arm, rank = xp.append(arm, arms), xp.append(rank, xp.full_like(arms, -1))
        count = geometry.count(arm)
        self.origin = geometry.depth(arm, xp.maximum(rank, 0))

        def around(offsets: Values) -> tuple[Values, Values, Values]:
            """The distance, value and freedom of nodes at offsets in rank."""
            near = rank + offsets
            value = values[geometry.index(arm, near)]
            # A search may leave a capped node a rounding error short of the cap.
            below = value < log_cap - 1e-12 - 1e-15 * xp.abs(log_cap)
            free = (near >= 0) & (near < count) & below
            return geometry.depth(arm, near) - self.origin, value, free

        x, y, free = around(np.arange(-3, 5)[:, None])
        usable = xp.stack([free[start + 3 : start + 7].all(axis=0) for start in _STENCILS])
        start = xp.asarray(_STENCILS)[xp.argmax(usable, axis=0)]
        cubic = _monomials(*around(start + np.arange(4)[:, None])[:2])

        # A cubic from one side may fall short of a capped node: tilt it to stay continuous.
        width = x[4] - x[3]
        short = xp.maximum(y[3:5] - _evaluate(cubic, x[3:5]), 0.0)
        short = xp.where(free[3:5] | (rank < 0) | (log_cap >= LOG_NO_CAP), 0.0, short)
        cubic += _line(short[0], (short[1] - short[0]) / width)
        chord = _line(y[3], (y[4] - y[3]) / width)
        inner = xp.where(usable.any(axis=0) & (free[3] | free[4]), cubic, chord)

        # The end slope spans several nodes of a fine grid, or rounding would tilt it.
        back_x, back_y, back_free = around(-xp.maximum(count // 64, 1))
        slope = xp.where(back_free, (back_y - y[3]) / back_x, (y[2] - y[3]) / x[2])
        end = _line(y[3], xp.where(free[3], slope, 0.0))
        self.coefficients = xp.where(rank == count - 1, end, inner)

    def __call__(self, nodes: Nodes) -> Values:
        geometry = self.geometry
        arm, depth = geometry.locate(nodes)
        rank = xp.floor(xp.minimum(geometry.rank(arm, depth), geometry.size)).astype(int)
        cell = xp.where(rank < 0, geometry.size + arm, geometry.index(arm, rank))
        return cap_at(self.uncapped(cell, depth), self.log_cap)

    def uncapped(self, cell: Values, depth: Values) -> Values:
        return _evaluate(self.coefficients[:, cell], depth - self.origin[cell])


def _line(value: Values, slope: Values) -> Values:
    return xp.stack([value, slope, xp.zeros_like(slope), xp.zeros_like(slope)])


def _evaluate(coefficients: Values, x: Values) -> Values:
    constant, linear, square, cube = coefficients
    return constant + x * (linear + x * (square + x * cube))


def _monomials(x: Values, y: Values) -> Values:
    """The coefficients of the cubic through four points, by divided differences."""
    first = (y[1:] - y[:-1]) / (x[1:] - x[:-1])
    second = (first[1:] - first[:-1]) / (x[2:] - x[:-2])
    third = (second[1] - second[0]) / (x[3] - x[0])
    inner = second[0] - x[2] * third
    outer = first[0] - x[1] * inner
    middle = inner - x[1] * third
    return xp.stack([y[0] - x[0] * outer, outer - x[0] * middle, middle - x[0] * third, third])


def _end_correction(powers: Vector, terms: list[float]) -> Vector:
    """Euler-Maclaurin's terms for these powers from the five nearest nodes, and 0 for the rest."""
    return np.append(np.linalg.solve((np.arange(5) + 0.5) ** powers[:, None], terms), 0.0)


# Where the nodes crowd towards an end, the integrand is an odd function of the rank.
_END_CORRECTIONS = np.array(
    [
        _end_correction(np.arange(5), [0, -1 / 24, 0, 7 / 960, 0]),
        _end_correction(
            np.arange(1, 10, 2), [-1 / 24, 7 / 960, -31 / 8064, 127 / 30720, -511 / 67584]
        ),
    ]
)
# As a float, a time keeps 20 bits of a lag that is this share of its anchor.
_LEAST_LAG = 2.0**-32
# A slower decay in depth is taken to diverge: the first for exact lags, the second for rounded.
_LEAST_DECAY = 1e-9, 1e-4


class NodeRule(InternalModule):
    """With `rounded`, the integrand was computed from plain times, and not from lags.

    Nodes that round into their anchor are then left out. The last few that remain only measure the
    power law, so a sum's derivative in them is no marginal: they are not `free`.
    """

    log_steps: Vector
    times: Vector
    free: Bool[Data, " n"]
    _arm: Int[Data, " n"]
    _log_corrections: Vector
    _is_last: Bool[Data, " n"]
    _is_crowded: Bool[Data, " n"]
    # The two nodes that measure an arm's power law, their log lags, and that of the arm's rest.
    _ends: Int[Data, "2 arms"]
    _end_log_lags: Float[Data, "3 arms"]
    _least_decay: Float[Data, " arms"]
    # The two free nodes whose line a node follows, and how far along it the node lies.
    _guides: Int[Data, "2 n"]
    _lever: Vector

    def __init__(self, geometry: Geometry, *, rounded: bool):
        spans, (arm, rank) = geometry.arms, geometry.ranks()
        arms = xp.arange(len(geometry.direction))
        blurred = rounded & (spans.anchor != 0)
        deepest = spans.log_length - safe_log(_LEAST_LAG * blurred * xp.abs(spans.anchor))
        last = xp.floor(geometry.rank(arms, xp.clip(deepest, 0, NODE_DEPTH))).astype(int)
        last = xp.maximum(last, 3)
        # A slope spans several nodes of a fine grid, or rounding would tilt it.
        span = xp.maximum(last // 32, 1)

        table = xp.asarray(_END_CORRECTIONS)
        self._is_crowded = geometry.is_crowded(arm)
        ends = table[1 * self._is_crowded, xp.minimum(rank, 5)]
        ends += table[0, xp.clip(last[arm] - rank, 0, 5)]
        self._log_corrections = xp.log1p(ends * (last[arm] > 8))
        log_steps = geometry.log_weights() + self._log_corrections
        self.log_steps = xp.where(rank <= last[arm], log_steps, LOG_ZERO)
        self.times = geometry.nodes().times[geometry.index(arm, xp.minimum(rank, last[arm]))]
        self._arm, self._is_last = arm, rank == last[arm]
        marks = xp.stack([last - span, last, last + 0.5])
        self._ends = geometry.index(arms, marks[:2].astype(int))
        self._end_log_lags = spans.log_length - geometry.depth(arms, marks)
        self._least_decay = xp.where(blurred, _LEAST_DECAY[1], _LEAST_DECAY[0])

        guides = xp.stack([last - span - 1, last - 2 * span - 1])[:, arm]
        self.free = (rank <= guides[0]) | (not rounded)
        self._guides = geometry.index(arm, guides)
        near, far = geometry.depth(arm, guides)
        self._lever = (geometry.depth(arm, rank) - near) / (near - far)

    def extended(self, logs: Vector) -> Vector:
        """`logs`, with the nodes that are not free on the straight line of those before them."""
        near, far = logs[self._guides]
        return xp.where(self.free, logs, near + self._lever * (near - far))

    def log_weights(self, logs: Rows, *, finite: bool) -> Rows:
        """The weights for an integrand of these logarithms. An arm's last node carries its rest."""
        outer, inner, rest = self._end_log_lags
        first, last = logs[..., self._ends[0]], logs[..., self._ends[1]]
        known = (xp.abs(first) < LOG_LIMIT) & (xp.abs(last) < LOG_LIMIT)
        fall = xp.where(known, first - last, 0.0)
        weight = log_rest(outer + fall, inner, outer - inner, inner - rest, self._least_decay)
        beyond = LOG_ZERO
        if not finite:
            # Values at the level of rounding follow no law.
            total = log_sum(logs + self.log_steps, axis=-1)[..., None]
            beyond = xp.where(last + inner > total - 36, LOG_INFINITY, LOG_ZERO)
        weight = xp.where(weight > LOG_LIMIT, beyond, weight)
        with_rest = xp.logaddexp(self.log_steps[self._ends[1]], weight)
        return xp.where(self._is_last, with_rest[..., self._arm], self.log_steps)

    def doubts(self, terms: Vector) -> Vector:
        """How far off a sum of positive terms may be, for each five nodes in a row.

        Their fourth differences add up to four times the worst error of a step, since an optimum
        magnifies it, and exceed that of a smooth function which the nodes hardly resolve. Where
        they crowd, eighth differences do as much, and let a narrower peak pass.
        """
        plain = xp.where(self._is_last, np.nan, terms * xp.exp(-self._log_corrections))

        def roughness(k: int) -> Vector:
            inside = (self._arm[:-k] == self._arm[k:]) & self.free[:-k] & self.free[k:]
            return xp.where(inside, xp.nan_to_num(xp.abs(xp.diff(plain, k))), 0.0) / 2 ** (k - 2)

        return xp.where(self._is_crowded[2:-2], xp.pad(roughness(8), 2), roughness(4))

    def log_total(self, logs: Vector) -> Float[Data, ""]:
        """The logarithm of a sum to steer by, which is finite."""
        return log_sum(logs + self.log_weights(logs, finite=True))

    def integrate(self, values: Rows) -> Float[Data, " *rows"]:
        values = xp.where(self.log_steps > LOG_ZERO, values, 0.0)
        logs = twice_differentiable_log(xp.abs(values))
        return xp.sum(values * xp.exp(self.log_weights(logs, finite=steering.value)), axis=-1)
