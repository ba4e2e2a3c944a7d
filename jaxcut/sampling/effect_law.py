"""The law of a jump's effect y = g(t) z, with its time integrated out."""

import numpy as np

from .._numerics.piecewise import Piecewise, evaluate, subdivide, trimmed
from .._numerics.rules import POINTS, WEIGHTS, roughness
from .._numerics.types import Data, Int, Vector
from .inverse_tails import tail_table
from .plan import Plan

# The tail is tabulated down to this share of the jumps, which 64 random bits cannot reach.
SMALLEST_SHARE = 1e-21
_INTEGRAL_TOLERANCE, _TABLE_TOLERANCE = 1e-9, 2e-8
# About two seconds' work for one sign.
_MAX_PANELS = 1_000_000


class TooIntricate(Exception):
    """The law has so many kinks that tabulating it would take longer than it saves."""


class _Tail:
    """log y -> the expected number of jumps whose effect has a given sign and exceeds y."""

    def __init__(self, plan: Plan, tails: list[Piecewise], sign: int, floor: float):
        self.cells, self.tails, self.floor = plan.cells, tails, floor
        self.fits = [trimmed(fit)[..., 0] for fit in (plan.log_kernel, plan.log_level)]
        self.side = (plan.kernel_sign * sign < 0).astype(int)
        mass = plan.sides[np.arange(len(self.side)), self.side] * (plan.kernel_sign != 0)
        self.rows = np.flatnonzero(mass > floor)
        self.panels = 0

    def least_effect(self) -> float:
        rows, x = self.rows[:, None], np.linspace(-0.5, 0.5, 257)
        return np.add(*(evaluate(fit, rows, x) for fit in self.fits)).min()

    def __call__(self, log_effect: Vector) -> Vector:
        if self.panels + len(log_effect) * len(self.rows) > _MAX_PANELS:
            raise TooIntricate
        each = max(2**16 // len(self.rows), 1)
        parts = [self._integrate(log_effect[i : i + each]) for i in range(0, len(log_effect), each)]
        return np.log(np.concatenate(parts) + self.floor)

    def _integrate(self, log_effect: Vector) -> Vector:
        cells, count = self.cells, len(log_effect)
        total = np.full(count, self.floor)

        def examine(pair: Int[Data, " n"], left: Vector, width: Vector) -> tuple[Data, tuple[()]]:
            self.panels += len(pair)
            row, which = self.rows[pair // count, None], pair % count
            x = left[:, None] + width[:, None] * POINTS
            log_kernel, log_level = (evaluate(fit, row, x) for fit in self.fits)
            logs = np.maximum(log_effect[which, None] - log_kernel, log_level)
            for side, tail in enumerate(self.tails):
                chosen = self.side[row[:, 0]] == side
                logs[chosen] = tail(logs[chosen])
            density = np.exp(logs + cells.middle[row] + x * cells.change[row]) * cells.width[row]
            mass = width * (density @ WEIGHTS)
            allowed = _INTEGRAL_TOLERANCE * (total + np.bincount(which, mass, count))[which]
            finished = (width * roughness(density) <= allowed) | (width < 1e-14)
            total[:] += np.bincount(which[finished], mass[finished], count)
            return finished, ()

        pairs = np.arange(count * len(self.rows))
        subdivide(pairs, np.full(len(pairs), -0.5), np.ones(len(pairs)), examine)
        return total - self.floor


def effect_tails(plan: Plan) -> dict[int, Piecewise]:
    """For each sign that effects take: log |y| -> log of the expected number of larger ones."""
    mean = plan.sides.sum()
    log_least = np.log(SMALLEST_SHARE * np.clip(mean, 1e-200, 1.0))
    tails = [tail_table(plan.noise.model, side, plan.least_level(), mean) for side in range(2)]
    symmetric = all(map(np.array_equal, *tails))
    tables: dict[int, Piecewise] = {}
    for sign in (1, -1):
        tail = _Tail(plan, tails, sign, np.exp(log_least - 5))
        if symmetric and tables:
            tables[sign] = tables[1]
        elif len(tail.rows):
            edges = tail.least_effect() + np.append(0, 4.0 ** np.arange(25))
            edges = edges[: max(int(np.argmax(tail(edges) < log_least)), 1) + 1]
            tables[sign] = Piecewise.fit(
                tail,
                edges[:-1],
                np.diff(edges),
                9,
                # Relative accuracy is kept down to 1e-13 of one jump.
                lambda _, y: (_TABLE_TOLERANCE + np.exp(log_least + 1 - y.max(axis=1)), 1e-15),
            )
    return tables
