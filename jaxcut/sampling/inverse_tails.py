"""The inverse of a measure's tails, as a table for the device."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from .._numerics.logspace import LOG_LIMIT
from .._numerics.piecewise import Piecewise
from .._numerics.rules import POINTS
from .._numerics.types import Data, Float
from ..model import Model
from .tables import lookup, on_device, padded, polynomial
from .tangents import Tangents, fit_derivatives, moving

_DEGREE = 5
_GUIDE_SIZE = 4096
# Tails are tabulated down to this share of a path's jumps, far below what 64 random bits reach.
_LOG_TAIL_FLOOR = -92.0


def _log_floor(model: Model, mean: float) -> float:
    return _LOG_TAIL_FLOOR + np.log(np.clip(mean, 1e-200, 1.0)) - np.log(model.geometry.length)


def tail_table(model: Model, side: int, least_level: float, mean: float) -> Piecewise:
    """log N on one side, from the least log size up. It levels off at a negligible floor."""
    floor, log_tails = _log_floor(model, mean), model.primitives.log_tails
    ladder = 2.0 ** np.arange(-1, 50)
    edges = np.concatenate([-ladder[::-1], [0.0], ladder])
    edges = np.append(least_level - 1e-3, edges[edges > least_level + 0.1])
    beyond = np.flatnonzero(log_tails(edges)[side] < floor)
    edges = edges[: max(int(beyond[0]), 1) + 1] if beyond.size else edges
    return Piecewise.fit(
        lambda log_size: np.logaddexp(log_tails(log_size)[side], floor),
        edges[:-1],
        np.diff(edges),
        9,
        # Below 1e-17 of a path's jumps, a tail needs no relative accuracy.
        lambda _, y: (1e-10 + np.exp(np.minimum(floor + 30 - y.max(axis=1), 0)), 1e-15),
    )


def _by_side(negative: Array, pair: Array) -> Array:
    return jnp.where(negative, pair[1], pair[0])


def _power_law(model: Model, side: int, tail: Piecewise) -> list[float]:
    """The intercept and slope of log size in log N, or nothing if they are not on one line."""
    log_size = (tail.left[:, None] + tail.width[:, None] * POINTS).ravel()
    log_tail = model.primitives.log_tails(log_size)[side]
    if not -LOG_LIMIT < log_tail[-1] < log_tail[0]:
        return []
    slope = (log_size[-1] - log_size[0]) / (log_tail[-1] - log_tail[0])
    intercepts = log_size - slope * log_tail
    return [np.median(intercepts), slope] if np.ptp(intercepts) < 1e-10 else []


class InverseTail(eqx.Module):
    """(side, log N) -> log size.

    Pieces come from halving each side's range, so a uniform guide finds them with no search unless
    they are finer than its steps. A pure power law is one line per side and needs no guide.
    """

    low: Array
    high: Array
    # One row per piece: its left end, its middle, the inverse of its width, and its coefficients.
    pieces: Array
    guide: Array | None
    search_steps: int = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        mean: float,
        least_level: float,
        dtype: DTypeLike,
        tangents: Tangents | None = None,
    ):
        """For a path with `mean` jumps, of log sizes from `least_level` up."""
        low = _log_floor(model, mean) + 30
        tails = [tail_table(model, side, least_level, mean) for side in range(2)]
        # A side without jumps is never drawn, and borrows the other's table.
        tops = [float(tail(tail.left[:1])[0]) for tail in tails]
        best = int(np.argmax(tops))
        sides = [side if tops[side] > low + 1e-3 else best for side in range(2)]
        high = np.maximum([tops[side] for side in sides], low + 1e-3)
        self.low, self.high = on_device(low, dtype), on_device(high, dtype)
        lines = [_power_law(model, side, tails[side]) for side in sides]
        if tangents is not None and not tangents.measure.moves:
            tangents = None
        if all(lines) and tangents is None:
            self.pieces = on_device(np.transpose(lines), dtype)
            self.guide, self.search_steps = None, 0
            return

        inverses = [
            Piecewise.fit(
                tails[side].inverse,
                np.array([low]),
                np.array([top - low]),
                _DEGREE,
                lambda x, _: (1e-10, 1e-9 + 100 * np.exp(low - x.max(axis=1))),
            )
            for side, top in zip(sides, high, strict=True)
        ]
        starts = low + (high[:, None] - low) * (np.arange(_GUIDE_SIZE + 1) + 1e-9) / _GUIDE_SIZE
        guides = [np.searchsorted(i.left[1:], s) for i, s in zip(inverses, starts, strict=True)]
        ends = starts - 2e-9 * (high[:, None] - low) / _GUIDE_SIZE
        crowd = max(
            (np.searchsorted(inverse.left[1:], end[1:]) - guide[:-1]).max()
            for inverse, end, guide in zip(inverses, ends, guides, strict=True)
        )
        self.search_steps = int(crowd).bit_length()
        tables = [self._rows(inverse) for inverse in inverses]
        derivative = None
        if tangents is not None:
            found = zip(sides, inverses, strict=True)
            derivative = padded(np.concatenate([self._moves(tangents, *pair) for pair in found]))
        self.pieces = moving(padded(np.concatenate(tables)), derivative, dtype)
        self.guide = on_device(np.append(guides[0][:-1], guides[1][:-1] + len(tables[0])), np.int32)

    def _rows(self, inverse: Piecewise) -> Float[Data, "rows columns"]:
        """A side's pieces, and then enough rows that a search never enters."""
        left, width, coefficients = inverse
        rows = np.zeros((len(left) + 2**self.search_steps, _DEGREE + 4))
        rows[:, 0] = np.inf
        used = np.column_stack([left, left + width / 2, 1 / width, coefficients])
        rows[: len(left), : used.shape[1]] = used
        return rows

    def _moves(
        self, tangents: Tangents, side: int, inverse: Piecewise
    ) -> Float[Data, "rows columns parameters"]:
        """The derivative of `_rows`."""
        left, width, _ = inverse
        values = tangents.log_size(side, inverse((left[:, None] + width[:, None] * POINTS).ravel()))
        rows = np.zeros((len(left) + 2**self.search_steps, _DEGREE + 4, tangents.size))
        rows[: len(left), 3:] = fit_derivatives(values, _DEGREE)[0]
        return rows

    def __call__(self, negative: Array, log_tail: Array, stage: Callable[..., Array]) -> Array:
        """The log size, or -inf past the table's mass. `stage` runs a function as one pass."""
        high, guide = _by_side(negative, self.high), self.guide
        if guide is None:
            value, slope = (_by_side(negative, pair) for pair in self.pieces)
            return jnp.where(log_tail <= high, value + slope * log_tail, -jnp.inf)
        level = jnp.maximum(log_tail, self.low)

        def find_piece() -> Array:
            step = (level - self.low) * _by_side(negative, _GUIDE_SIZE / (self.high - self.low))
            step = jnp.minimum(step, _GUIDE_SIZE - 1).astype(np.int32)
            piece = lookup(guide, step + negative.astype(np.int32) * _GUIDE_SIZE)
            for power in reversed(range(self.search_steps)):
                further = piece + 2**power
                piece = jnp.where(level >= lookup(self.pieces, further, 0), further, piece)
            return piece

        piece = stage(find_piece)

        def evaluate() -> Array:
            x = (level - lookup(self.pieces, piece, 1)) * lookup(self.pieces, piece, 2)
            log_size = polynomial(self.pieces, piece, range(3, _DEGREE + 4), jnp.clip(x, -0.5, 0.5))
            return jnp.where(level <= high, log_size, -jnp.inf)

        return stage(evaluate)
