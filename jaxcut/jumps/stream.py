"""The jumps of one path, in chunks of a fixed size.

Jumps are a Poisson measure that is uniform in (time, tail mass). A candidate takes a cell of time,
a point in it and a mass below the cell's ceiling; the mass gives its size, and it is a jump if that
size is beyond the cutoff. This thinning is exact, and a few candidates in a hundred are masked.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics.compilation import compiled
from .._numerics.internals import is_tracing
from .._numerics.timeaxis import Nodes
from ..cutoffs import AbstractCutoff
from ..grid import AbstractGrid
from ..measures import AbstractMeasure
from .cells import time_cells
from .model import Model
from .overflow import warn_of_overflow
from .randomness import Poisson, Stream, log_uniform, staged_words, uniform
from .sizes import InverseTail
from .summation import chunk_size, chunks_needed, over_chunks, staged
from .tables import lookup, on_device, padded, polynomial

T = TypeVar("T")

MAX_LISTED_JUMPS = 10**8

_MIDDLE, _WIDTH, _LOG_TAIL, _ANCHOR, _POLYNOMIALS = range(5)
# A cell's flags: the jump is negative, its effect is, the kernel is 0, the lag runs backwards.
_NEGATIVE_SIZE, _NEGATIVE_EFFECT, _NO_EFFECT, _BACKWARDS, _FLAG_BITS = 1, 2, 4, 8, 4


class Chunk(NamedTuple):
    """Candidates in no particular order. Where `mask` is false, only `interval` is meaningful.

    Attributes:
        interval: the index of the first observation time that does not precede the jump.
        nodes: the jump's time.
        sign, log_size: its size z.
        effect: g z on a `Grid`, and 0 where masked.
    """

    mask: Array
    interval: Array
    nodes: Nodes
    sign: Array
    log_size: Array
    effect: Array


class Jumps(NamedTuple):
    """The times of a path's jumps, in order, and their sizes z."""

    times: np.ndarray
    sizes: np.ndarray


def _whole_shares(bounds: np.ndarray) -> tuple[np.ndarray, float]:
    """Round each bound up to a whole number of units, with a power of two of them in all.

    Any ceiling is exact under thinning, and this one lets a single lookup choose the cell.
    """
    count = max(2**14, 1 << (8 * len(bounds) - 1).bit_length())
    total = max(bounds.sum(), 1e-290)
    too_small, unit = total / count, total / (count - len(bounds) - 1)
    for _ in range(8):
        middle = (too_small + unit) / 2
        fits = (bounds // middle + 1).sum() <= count
        too_small, unit = (too_small, middle) if fits else (middle, unit)
    shares = (bounds // unit + 1).astype(int)
    shares[bounds.argmax()] += count - shares.sum()
    return shares, unit


class JumpStream(eqx.Module):
    """The jumps with cutoff < |z| <= upper, up to the last of `times`.

    Built on the host, from concrete arguments and with x64 on.
    """

    count: Poisson
    # Equally likely slots, each with a row of `cells` and that row's flags.
    slots: Array
    cells: Array
    intervals: Array
    inverse_tail: InverseTail
    mean_count: Array
    # For log |g|, log r and perhaps the upper edge: the columns of `cells` with its polynomial. A
    # power law has none, but an intercept and a slope in the log lag, which need no lookup.
    columns: tuple[range, ...] = eqx.field(static=True)
    lines: tuple[Array | None, ...]
    size: int = eqx.field(static=True)

    def __init__(
        self,
        grid: AbstractGrid,
        measure: AbstractMeasure,
        cutoff: AbstractCutoff,
        times: np.ndarray,
        dtype: Any,
        upper: AbstractCutoff | None = None,
    ):
        model = Model(grid, measure, cutoff, upper)
        # A path seen only at its start has no interval, and so no jumps.
        empty = times[-1] <= model.geometry.edges[0]
        waste = min(1e-4, 2e-3 / len(model.geometry.direction))
        cells = time_cells(model, np.asarray(model.geometry.edges[-1:]) if empty else times, waste)
        warn_of_overflow(model, cells, dtype)
        bound = cells.width[:, None] * np.exp(cells.log_ceiling) * (not empty)
        cell, negative = np.nonzero(bound >= 1e-23 * bound.max())
        shares, unit = _whole_shares(bound[cell, negative])
        mean = unit * shares.sum()
        self.count = Poisson(mean, dtype)
        self.inverse_tail = InverseTail(model, cells, dtype)
        self.mean_count = on_device(mean, dtype)

        fits = [cells.log_kernel, *cells.levels]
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
        self.cells = on_device(padded(np.clip(table, -1e30, 1e30), 2048), dtype)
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
        """Chunk `number` of the `count` candidates of a path."""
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
        log_kernel, lower, *upper = (
            polynomial(self.cells, cell, columns, x)
            if line is None
            else line[0] + line[1] * log_lag
            for columns, line in zip(self.columns, self.lines, strict=True)
        )
        mask = (index < count) & (log_size > lower)
        if upper:
            mask &= log_size <= upper[0]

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

    def fold(self, key: Array, step: Callable[[T, Chunk], T], init: T) -> T:
        """Pass every jump of a path to `step`, which must ignore masked entries.

        Under `vmap` it may also see chunks that are wholly masked.
        """
        count = self.count.draw(key)
        return over_chunks(
            0,
            chunks_needed(count, self.size),
            lambda number, carry: step(carry, self.chunk(key, count, number)),
            init,
        )

    def jumps(self, key: Array, times: np.ndarray) -> Jumps:
        """The jumps that `fold` sees, on the host. `times` are those the stream was built for."""
        if is_tracing():
            raise TypeError("jumps returns arrays of random length, so it cannot be traced")
        if self.mean_count > 1.05 * MAX_LISTED_JUMPS:
            raise ValueError(
                f"a path has about {self.mean_count:.3g} jumps, and at most "
                f"{MAX_LISTED_JUMPS:.0e} can be listed"
            )
        count = _count(self, key)
        each = max(2**14 // self.size, 1)
        found = []
        for first in range(0, int(count) // self.size + 1, each):
            numbers = np.arange(first, first + each, dtype=np.int32)
            chunk = jax.device_get(_chunks(self, key, count, numbers))
            _, interval, nodes, sign, log_size, _ = jax.tree.map(
                lambda x, mask=chunk.mask: x[mask], chunk
            )
            when = nodes.anchor + nodes.direction * np.exp(nodes.log_lag.astype(float))
            # Rounding must not move a jump across an observation time.
            after = np.nextafter(np.append(-np.inf, times)[interval], np.inf)
            with np.errstate(over="ignore"):
                sizes = sign * np.exp(log_size.astype(float))
            found.append((np.clip(when, after, times[interval]), sizes))
        when, sizes = (np.concatenate(column) for column in zip(*found, strict=True))
        order = np.argsort(when, kind="stable")
        return Jumps(when[order], sizes[order])


@compiled
def _count(stream: JumpStream, key: Array) -> Array:
    return stream.count.draw(key)


@compiled
def _chunks(stream: JumpStream, key: Array, count: Array, numbers: np.ndarray) -> Chunk:
    return jax.vmap(lambda number: stream.chunk(key, count, number))(numbers)
