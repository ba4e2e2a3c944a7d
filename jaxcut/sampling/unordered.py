"""A path's jumps in no particular order, which is quicker than a walk."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics.piecewise import trimmed
from .._numerics.timeaxis import Nodes
from .._numerics.types import Scalar, Vector
from ..grid import Grid
from ..measures.base import AbstractMeasure
from .chunks import AbstractStream, Chunk, Jumps
from .inverse_tails import InverseTail
from .noise import Noise
from .plan import LEAST_ROWS, Cells, Plan, Polynomials, whole_shares
from .planner import plan_cells
from .randomness import AliasTable, Poisson, Stream, log_uniform, staged_words, stream_key, uniform
from .smoothness import check_smoothness
from .summation import chunk_size, over_chunks, staged
from .tables import Curve, lookup, on_device, padded, read_curve
from .tangents import moving, moving_columns

T = TypeVar("T")
_MIDDLE, _CHANGE, _LOG_TAIL, _ANCHOR = range(4)
# A row's flags: the jump is negative, its effect is, the kernel is 0, the lag runs backwards.
_NEGATIVE_SIZE, _NEGATIVE_EFFECT, _NO_EFFECT, _BACKWARDS, _FLAG_BITS = 1, 2, 4, 8, 4
# A segment has at least this many times, and this many jumps.
_LEAST_SEGMENT = 256


def _curve(cells: Cells, fit: Polynomials, dtype: np.dtype) -> Curve:
    line = cells.common_line(fit)
    table = padded(trimmed(fit), LEAST_ROWS) if line is None else line
    return moving_columns(np.clip(table, -1e30, 1e30), dtype)


class JumpStream(AbstractStream):
    """The jumps beyond a cutoff. Its tables have a row for each side of each cell.

    The slots are in order of time, so each run of them is a stream too. Going through time in such
    `segments` keeps what the jumps touch in the cache.
    """

    count: Poisson
    # Equally likely slots, each with a row and that row's flags.
    slots: Array
    cells: Array
    intervals: Array
    inverse_tail: InverseTail
    mean_count: Array
    log_kernel: Curve
    log_level: Curve
    # The log tail mass up to which a candidate below the cutoff is a stand-in, and its log size.
    stand_ins: tuple[Curve, ...]
    # What is added to log r, for the coarser path of a coupled pair.
    raised: Array | None
    size: int = eqx.field(static=True)
    segments: int = eqx.field(static=True)

    def __init__(self, plan: Plan, times: Vector, dtype: np.dtype):
        noise = plan.noise
        plan.warn_of_overflow(dtype)
        # A path seen only at its start has no interval, and so no jumps.
        bound = plan.ceiling[:, -2:] * (times[-1] > noise.model.geometry.edges[0])
        is_first = np.arange(bound.size).reshape(bound.shape) == bound.argmax()
        cell, negative = np.nonzero((bound > 1e-23 * bound.max()) | is_first)
        shares, unit = whole_shares(bound[cell, negative])
        mean, cells = unit * shares.sum(), plan.cells.take(cell)
        self.inverse_tail = InverseTail(
            noise.model.unmatched(), plan.sides.sum(), plan.least_level(), dtype, noise.tangents
        )

        log_tail = np.log(shares * unit / cells.width) - cells.middle
        table = np.column_stack([cells.middle, cells.change, log_tail, cells.anchor])
        self.cells = on_device(padded(np.clip(table, -1e30, 1e30), LEAST_ROWS), dtype)
        self.intervals = on_device(padded(cells.interval, LEAST_ROWS), np.int32)
        self.log_kernel = _curve(cells, plan.log_kernel[cell], dtype)
        self.log_level, self.raised = _curve(cells, plan.log_level[cell], dtype), None
        fits = plan.stand_in_fits()
        pairs = zip(fits[::2], fits[1::2], strict=True)
        self.stand_ins = tuple(_curve(cells, np.stack(x)[negative, cell], dtype) for x in pairs)
        kernel_sign = plan.kernel_sign[cell]
        flags = (
            _NEGATIVE_SIZE * negative
            + _NEGATIVE_EFFECT * (negative != (kernel_sign < 0))
            + _NO_EFFECT * (kernel_sign == 0)
            + _BACKWARDS * (cells.direction < 0)
        )
        self.slots = on_device(
            np.repeat((np.arange(len(cell)) << _FLAG_BITS) + flags, shares), np.int32
        )

        # Only a Volterra process's jumps touch more than their own interval's sum.
        busy = 1 if isinstance(noise.grid, Grid) else min(len(times), mean) / _LEAST_SEGMENT
        self.segments = 2 ** int(np.log2(max(busy, 1)))
        self.mean_count, self.count = on_device(mean, dtype), Poisson(mean / self.segments, dtype)
        # A step may touch every observation time, so with many of them a chunk is larger.
        wanted = max(mean, min(mean, len(times)) ** 2 / 64)
        self.size = chunk_size(wanted if self.segments == 1 else mean / self.segments, 8, 2**16)

    def _segment(self, key: Array, number: Any) -> tuple["JumpStream", Array]:
        slots = self.slots.reshape(self.segments, -1)[number]
        own_key = stream_key(key, Stream.SEGMENTS, number)
        return eqx.tree_at(lambda stream: stream.slots, self, slots), own_key

    def fold(self, key: Array, step: Callable[[T, Chunk], T], init: T) -> T:
        if self.segments == 1:
            return super().fold(key, step, init)

        def segment(number: Array, carry: T) -> T:
            return AbstractStream.fold(*self._segment(key, number), step, carry)

        return over_chunks(0, np.int32(self.segments), segment, init)  # type: ignore[arg-type]

    def jumps(self, key: Array, times: Vector) -> Jumps:
        if self.segments == 1:
            return super().jumps(key, times)
        parts = (self._segment(key, number) for number in range(self.segments))
        return Jumps.merged([AbstractStream.jumps(*part, times) for part in parts])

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
        rise = x * lookup(self.cells, cell, _CHANGE)
        log_tail = lookup(self.cells, cell, _LOG_TAIL) - rise + log_mass
        negative = flags & _NEGATIVE_SIZE != 0
        log_size = self.inverse_tail(negative, log_tail, functools.partial(staged, number))

        log_lag = lookup(self.cells, cell, _MIDDLE) + rise
        log_kernel, log_level, *stand_ins = (
            read_curve(curve, cell, x, log_lag)
            for curve in (self.log_kernel, self.log_level, *self.stand_ins)
        )
        kept = log_size > (log_level if self.raised is None else log_level + self.raised)
        if stand_ins:
            top, size = stand_ins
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


class Arrivals(AbstractStream):
    """A compound Poisson part's jumps, which need no thinning and are never compensated.

    A chunk's `sign` is the whole size, so that an atom is exact.
    """

    count: Poisson
    choice: AliasTable
    cells: Array
    intervals: Array
    log_kernel: Curve
    part: Any
    length: Array
    mean_count: Array
    # Which of a measure's parts this is. Each has random streams of its own.
    number: int = eqx.field(static=True)
    size: int = eqx.field(static=True)
    rate_moves: bool = eqx.field(static=True)

    def __init__(self, plan: Plan, number: int, slope: Any, length: float, dtype: np.dtype):
        """`slope` is the derivative of the part's floating-point leaves, or None."""
        part, cells = plan.noise.parts.arrivals[number], plan.cells
        mean = float(part.rate) * length
        self.number, self.size = number, chunk_size(mean, 4, 2**16)
        self.length, self.mean_count = on_device(length, dtype), on_device(mean, dtype)
        far_end, reach = cells.middle + cells.width / 2, -np.expm1(-cells.width)
        self.count = Poisson(mean, dtype)
        self.choice = AliasTable(padded(np.exp(far_end) * reach, LEAST_ROWS), dtype)
        columns = cells.anchor, cells.direction, far_end, cells.width, reach, plan.kernel_sign
        self.cells = on_device(padded(np.column_stack(columns), LEAST_ROWS), dtype)
        self.intervals = on_device(padded(cells.interval, LEAST_ROWS), np.int32)
        self.log_kernel = _curve(cells, plan.log_kernel, dtype)

        def place(leaf: Any, slope: Any = None) -> Any:
            if not eqx.is_inexact_array(leaf):
                return leaf
            return moving(leaf, slope if np.any(slope) else None, dtype)

        self.part = jax.tree.map(place, *([part] if slope is None else [part, slope]))
        self.rate_moves = slope is not None and bool(np.any(slope.rate))
        if slope is not None and part._adds_unseen_jumps(slope):
            raise TypeError(
                "the gradient of a sample would be biased: a rate of jumps, or the chance of one "
                "direction, is exactly 0, so no path shows the jumps that it would add. Move it "
                "away from the end of its range, or use Law"
            )

    def draw_count(self, key: Array) -> Array:
        return self.count.draw(key, 2 + self.number)

    def score(self, key: Array) -> Scalar:
        """The part of the path's log-likelihood that depends on the rate."""
        return self.draw_count(key) * jnp.log(self.part.rate) - self.part.rate * self.length

    def chunk(self, key: Array, count: Array, number: Array) -> Chunk:
        dtype, own = self.cells.dtype, (self.number + 1) << 16
        index = number * self.size + jnp.arange(self.size, dtype=np.int32)
        cell, x = self.choice.draw(*staged_words(number, key, own + Stream.JUMP_TIMES, index))
        level = uniform(*staged_words(number, key, own + Stream.JUMP_SIZES, index), dtype)
        size = self.part._size(jnp.minimum(level, 1 - np.finfo(dtype).epsneg)).astype(dtype)

        anchor, direction, far_end, width, reach, sign = (
            lookup(self.cells, cell, column) for column in range(6)
        )
        depth = jnp.minimum(-jnp.log1p(-jnp.minimum((x + 0.5) * reach, 1)), width)
        place = direction * (0.5 - depth / width), far_end - depth
        kernel = sign * jnp.exp(read_curve(self.log_kernel, cell, *place))
        mask, nodes = index < count, Nodes(anchor, direction, far_end - depth)
        effect = jnp.where(mask, kernel * size, 0)
        return Chunk(mask, lookup(self.intervals, cell), nodes, size, jnp.zeros_like(size), effect)


def _parameters(measure: AbstractMeasure) -> Any:
    parts = measure._parts().arrivals
    for part in parts:
        # Sizes that cannot follow their parameters say so.
        jax.eval_shape(part._size, np.ones(1))
    return eqx.filter(parts, eqx.is_inexact_array)


def streams_of(
    noise: Noise, times: Vector, dtype: np.dtype, with_cut: bool = True
) -> tuple[AbstractStream, ...]:
    """Up to the last of `times`: the jumps beyond the cutoff, and each compound Poisson part's."""
    edges, tangents = noise.model.geometry.edges, noise.tangents
    with_cut, length = with_cut and noise.parts.cut is not None, times[-1] - edges[0]
    slopes = [None] * len(noise.parts.arrivals) * int(length > 0)
    if slopes and tangents and tangents.measure.moves:
        slopes = tangents.of(_parameters)
    streams: list[AbstractStream] = []
    if with_cut or slopes:
        # With very many arms, the size of the tables costs more than the masked candidates.
        waste = np.clip(2e-3 / (len(edges) - 1), min(2e-6, 5e-2 / (len(edges) - 1)), 1e-4)
        drawn = noise if with_cut else noise.arrivals_alone()
        [plan] = plan_cells([drawn], times, waste, in_order=False)
        streams += [JumpStream(plan, times, dtype)] if with_cut else []
        streams += [Arrivals(plan, *each, length, dtype) for each in enumerate(slopes)]
    if tangents is not None:
        check_smoothness(tangents, noise.model.log_level(noise.model.geometry.nodes()).min(), times)
    return tuple(streams)
