"""The jumps of one path, in chunks of a fixed size.

Jumps are a Poisson measure that is uniform in (time, tail mass). A candidate takes a cell of time,
a point in it and a mass below the cell's ceiling; the mass gives its size, and it is a jump if that
size is beyond the cutoff. This thinning is exact, and a few candidates in a hundred are masked.
"""

import dataclasses
from functools import partial
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from .._numerics.logspace import Scaled
from .._numerics.piecewise import evaluate, fit_polynomials
from .._numerics.rules import POINTS
from .._numerics.timeaxis import Nodes
from .._numerics.types import Data, Int, Vector
from ..cutoffs import AbstractCutoff
from ..grid import AbstractGrid, Grid
from ..measures import AbstractMeasure
from ..model import Model
from .cells import Cells, sampled_model, time_cells
from .chunks import AbstractStream, Chunk
from .inverse_tails import InverseTail
from .overflow import warn_of_overflow
from .randomness import Poisson, Stream, log_uniform, staged_words, uniform
from .summation import chunk_size, staged
from .tables import lookup, on_device, padded, polynomial
from .tangents import Tangents, fit_derivatives, moving

_MIDDLE, _WIDTH, _LOG_TAIL, _ANCHOR, _POLYNOMIALS = range(5)
_DEGREE = 4
# A cell's flags: the jump is negative, its effect is, the kernel is 0, the lag runs backwards.
_NEGATIVE_SIZE, _NEGATIVE_EFFECT, _NO_EFFECT, _BACKWARDS, _FLAG_BITS = 1, 2, 4, 8, 4


def _unit_kernel(nodes: Nodes) -> Scaled:
    return Scaled(np.ones_like(nodes.log_lag), np.zeros_like(nodes.log_lag))


def effect_model(grid: AbstractGrid, model: Model) -> Model:
    """A Volterra grid's kernel is a mean over its times, so there a chunk's effect is its size."""
    if isinstance(grid, Grid):
        return model
    return dataclasses.replace(model, kernel=Partial(_unit_kernel))


def whole_shares(bounds: Vector) -> tuple[Int[Data, " n"], float]:
    """Round each bound up to a whole number of units, with a power of two of them in all.

    Any ceiling is exact under thinning, and this one lets a single lookup choose the cell.
    """
    count = max(2**14, 1 << (8 * len(bounds) - 1).bit_length())
    total = max(bounds.sum(), 1e-290)
    # Rounding up adds between nothing and one unit to each bound.
    units = total / np.linspace(count, count - len(bounds) - 1, 17)
    unit = next(unit for unit in units if (bounds // unit + 1).sum() <= count)
    shares = (bounds // unit + 1).astype(int)
    shares[bounds.argmax()] += count - shares.sum()
    return shares, unit


def _stand_in_table(
    model: Model, cells: Cells, cell: Any, side: Any, dtype: np.dtype, tangents: Tangents | None
) -> Any:
    """Cells are narrow where they hold many jumps, so one fit serves."""
    matched: Any = model.primitives
    levels = evaluate(cells.log_level, np.arange(len(cells.width))[:, None], POINTS - 0.5)
    logs = matched.log_tails(levels.ravel()), matched.stand_ins(levels.ravel())[1]

    def own(values: Any) -> Any:
        return values.reshape(2, *levels.shape, *values.shape[2:])[side, cell]

    table = np.hstack([fit_polynomials(own(x), _DEGREE, 0.0)[0] for x in logs])
    derivative = None
    if tangents is not None:
        slopes = own(tangents.log_stand_ins(matched, levels.ravel()))
        fits = fit_derivatives(slopes.reshape(-1, tangents.size), _DEGREE)[0]
        derivative = padded(np.pad(fits, ((0, 0), (_DEGREE + 1, 0), (0, 0))), 2048)
    return moving(padded(np.clip(table, -1e30, 1e30), 2048), derivative, dtype)


class JumpStream(AbstractStream):
    """The jumps beyond a cutoff, up to the last of `times`.

    Built on the host, from concrete arguments and with x64 on.
    """

    count: Poisson
    # Equally likely slots, each with a row of `cells` and that row's flags.
    slots: Array
    cells: Array
    intervals: Array
    inverse_tail: InverseTail
    mean_count: Array
    # For log |g| and log r: the columns of `cells` with its polynomial. A power law has none,
    # but an intercept and a slope in the log lag, which need no lookup.
    columns: tuple[range, ...] = eqx.field(static=True)
    lines: tuple[Array | None, ...]
    # For each row of `cells`, polynomials for the log tail mass up to which a candidate below the
    # cutoff is a stand-in, and for its log size.
    stand_ins: Array | None
    # What is added to log r, for the coarser path of a coupled pair.
    raised: Array | None
    size: int = eqx.field(static=True)

    def __init__(
        self,
        grid: AbstractGrid,
        measure: AbstractMeasure,
        cutoff: AbstractCutoff,
        times: Vector,
        dtype: np.dtype,
        tangents: Tangents | None = None,
        order: float = 0,
    ):
        model = sampled_model(grid, measure, cutoff).matched(order)
        edges = model.geometry.edges
        # A path seen only at its start has no interval, and so no jumps.
        empty = times[-1] <= edges[0]
        # With very many arms, the size of the tables costs more than the masked candidates.
        waste = np.clip(2e-3 / (len(edges) - 1), min(2e-6, 5e-2 / (len(edges) - 1)), 1e-4)
        tangent = tangents.log_kernel if tangents and tangents.grid.moves else None
        cells = time_cells(
            effect_model(grid, model), edges[-1:] if empty else times, waste, tangent
        )
        # A Volterra weight is a root mean square over at most this many times.
        warn_of_overflow(
            model.unmatched(), cells, dtype, 1 if isinstance(grid, Grid) else len(edges) ** 0.5
        )
        bound = cells.width[:, None] * np.exp(cells.log_ceiling) * (not empty)
        cell, negative = np.nonzero(bound >= 1e-23 * bound.max())
        shares, unit = whole_shares(bound[cell, negative])
        mean = unit * shares.sum()
        self.count = Poisson(mean, dtype)
        self.inverse_tail = InverseTail(
            model.unmatched(), cells.mass.sum(), cells.least_level(), dtype, tangents
        )
        self.mean_count = on_device(mean, dtype)

        fits = cells.log_kernel, cells.log_level
        lines = [cells.common_line(fit) for fit in fits]
        self.lines = tuple(None if line is None else on_device(line, dtype) for line in lines)
        polynomials = [
            fit if line is None else fit[:, :0] for fit, line in zip(fits, lines, strict=True)
        ]
        ends = _POLYNOMIALS + np.cumsum([0] + [p.shape[1] for p in polynomials])
        self.columns = tuple(range(a, b) for a, b in zip(ends, ends[1:], strict=False))
        log_ceiling = np.log(shares * unit / cells.width[cell])
        log_tail = log_ceiling - cells.middle[cell]
        columns = [cells.middle[cell], cells.width[cell], log_tail, cells.anchor[cell]]
        table = np.column_stack(columns + [p[cell] for p in polynomials])
        derivative = None
        if cells.kernel_tangent is not None:
            around = (0, 0), (ends[0], ends[2] - ends[1]), (0, 0)
            derivative = padded(np.pad(cells.kernel_tangent[cell], around), 2048)
        self.cells = moving(padded(np.clip(table, -1e30, 1e30), 2048), derivative, dtype)
        self.raised, self.stand_ins = None, None
        if order:
            self.stand_ins = _stand_in_table(model, cells, cell, negative, dtype, tangents)
        kernel_sign = cells.kernel_sign[cell]
        flags = (
            _NEGATIVE_SIZE * negative
            + _NEGATIVE_EFFECT * (negative != (kernel_sign < 0))
            + _NO_EFFECT * (kernel_sign == 0)
            + _BACKWARDS * (cells.direction[cell] < 0)
        )
        self.slots = on_device(
            np.repeat((np.arange(len(cell)) << _FLAG_BITS) + flags, shares), np.int32
        )
        self.intervals = on_device(padded(cells.interval[cell], 2048), np.int32)
        # A step may touch every observation time, so with many of them a chunk is larger.
        self.size = chunk_size(max(mean, min(mean, len(times)) ** 2 / 64), 8, 2**16)

    def chunk(self, key: Array, count: Array, number: Array) -> Chunk:
        dtype = self.cells.dtype
        index = number * self.size + jnp.arange(self.size, dtype=np.int32)
        spare = 33 - len(self.slots).bit_length()

        high, low = staged_words(number, key, Stream.JUMP_TIMES, index)
        mass = staged_words(number, key, Stream.JUMP_SIZES, index)
        slot = (high >> spare).astype(np.int32)
        flags, log_mass = staged(
            number, lambda: (lookup(self.slots, slot), log_uniform(uniform(*mass, dtype)))
        )
        x = uniform(high & (2**spare - 1), low, dtype, spare) - 0.5
        cell = flags >> _FLAG_BITS
        depth = x * lookup(self.cells, cell, _WIDTH)
        log_tail = lookup(self.cells, cell, _LOG_TAIL) + depth + log_mass
        negative = flags & _NEGATIVE_SIZE != 0
        log_size = self.inverse_tail(negative, log_tail, partial(staged, number))
        log_lag = lookup(self.cells, cell, _MIDDLE) - depth
        log_kernel, log_level = (
            polynomial(self.cells, cell, columns, x)
            if line is None
            else line[0] + line[1] * log_lag
            for columns, line in zip(self.columns, self.lines, strict=True)
        )
        kept = log_size > (log_level if self.raised is None else log_level + self.raised)
        if self.stand_ins is not None:
            top, size = (
                polynomial(self.stand_ins, cell, range(first, first + _DEGREE + 1), x)
                for first in (0, _DEGREE + 1)
            )
            kept, log_size = kept | (log_tail < top), jnp.where(kept, log_size, size)
        mask = (index < count) & kept

        def sign(flag: int) -> Array:
            return jnp.where(flags & flag != 0, -1, 1).astype(dtype)

        felt = mask & (flags & _NO_EFFECT == 0)
        log_effect = staged(number, lambda: jnp.where(felt, log_kernel + log_size, -jnp.inf))
        return Chunk(
            mask,
            lookup(self.intervals, cell),
            Nodes(lookup(self.cells, cell, _ANCHOR), sign(_BACKWARDS), log_lag),
            sign(_NEGATIVE_SIZE),
            log_size,
            staged(number, lambda: sign(_NEGATIVE_EFFECT) * jnp.exp(log_effect)),
        )
