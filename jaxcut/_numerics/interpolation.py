"""A function of time from its values at the nodes of a geometry.

Local cubics in depth reproduce a power law exactly. Where the values reach a cap the function has
a kink, so the cubics use only nodes below the cap and meet it between two nodes.
"""

import numpy as np

from .backend import xp
from .logspace import LOG_NO_CAP, cap_at
from .pytrees import InternalModule
from .timeaxis import Geometry, Nodes
from .types import Values

# Where a cell's four nodes may start, relative to its shallower node, in order of preference.
_STENCILS = np.array([-1, -2, 0, -3, 1])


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
