"""A stream that goes through time in segments, so that what its jumps touch stays in the cache."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import numpy as np
from jax import Array

from ..cutoffs import AbstractCutoff
from ..grid import AbstractGrid
from ..measures import AbstractMeasure
from ..sampling.chunks import Chunk, Jumps
from ..sampling.randomness import Poisson, Stream, stream_key
from ..sampling.stream import JumpStream
from ..sampling.summation import chunk_size, over_chunks
from ..sampling.tangents import Tangents

T = TypeVar("T")

# A segment has at least this many times, and this many jumps.
_LEAST = 256


class SegmentedStream(JumpStream):
    """The same Poisson measure, as independent segments of equal mass.

    A stream's slots are equally likely and in order of time, so each run of them is a stream too.
    """

    segments: int = eqx.field(static=True)

    def __init__(
        self,
        grid: AbstractGrid,
        measure: AbstractMeasure,
        cutoff: AbstractCutoff,
        times: np.ndarray,
        dtype: Any,
        tangents: Tangents | None,
        order: float,
    ):
        super().__init__(grid, measure, cutoff, times, dtype, tangents, order)
        mean = float(self.mean_count)
        self.segments = 2 ** int(np.log2(max(min(len(times), mean) / _LEAST, 1)))
        if self.segments > 1:
            self.count = Poisson(mean / self.segments, dtype)
            self.size = chunk_size(mean / self.segments, 8, 2**16)

    def _segment(self, key: Array, number: Any) -> tuple[JumpStream, Array]:
        slots = self.slots.reshape(self.segments, -1)[number]
        own_key = stream_key(key, Stream.SEGMENTS, number)
        return eqx.tree_at(lambda stream: stream.slots, self, slots), own_key

    def fold(self, key: Array, step: Callable[[T, Chunk], T], init: T) -> T:
        if self.segments == 1:
            return super().fold(key, step, init)

        def segment(number: Array, carry: T) -> T:
            return JumpStream.fold(*self._segment(key, number), step, carry)

        return over_chunks(0, np.int32(self.segments), segment, init)  # type: ignore[arg-type]

    def jumps(self, key: Array, times: np.ndarray) -> Jumps:
        if self.segments == 1:
            return super().jumps(key, times)
        parts = [JumpStream.jumps(*self._segment(key, n), times) for n in range(self.segments)]
        when, sizes = (np.concatenate(column) for column in zip(*parts, strict=True))
        order = np.argsort(when, kind="stable")
        return Jumps(when[order], sizes[order])
