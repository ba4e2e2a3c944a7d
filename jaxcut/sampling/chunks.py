"""What every stream of jumps offers: chunks of a fixed size, a fold over them, and a list."""

import abc
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax import Array

from .._numerics.backend import refuse_tracing
from .._numerics.compilation import compiled
from .._numerics.timeaxis import Nodes
from .._numerics.types import Data, Int, Vector
from .randomness import Poisson
from .summation import chunks_needed, over_chunks

T = TypeVar("T")

MAX_LISTED_JUMPS = 10**8


class Chunk(NamedTuple):
    """Candidates in no particular order. Where `mask` is false, only `interval` is meaningful.

    Attributes:
        interval: the index of the first observation time that does not precede the jump.
        nodes: the jump's time.
        sign, log_size: its size z = sign * exp(log_size).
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

    times: Vector
    sizes: Vector

    @staticmethod
    def merged(parts: "list[Jumps]") -> "Jumps":
        times, sizes = (np.concatenate([[], *(part[k] for part in parts)]) for k in range(2))
        order = np.argsort(times, kind="stable")
        return Jumps(times[order], sizes[order])


class AbstractStream(eqx.Module):
    """A Poisson number of candidates, each a pure function of the key and of its position."""

    count: eqx.AbstractVar[Poisson]
    mean_count: eqx.AbstractVar[Array]
    size: eqx.AbstractVar[int]

    @abc.abstractmethod
    def chunk(self, key: Array, count: Array, number: Array) -> Chunk:
        """Chunk `number` of the `count` candidates of a path."""

    def draw_count(self, key: Array) -> Array:
        return self.count.draw(key)

    def fold(self, key: Array, step: Callable[[T, Chunk], T], init: T) -> T:
        """Pass every jump of a path to `step`, which must ignore masked entries.

        Under `vmap` it may also see chunks that are wholly masked.
        """
        count = self.draw_count(key)
        return over_chunks(
            0,
            chunks_needed(count, self.size),
            lambda number, carry: step(carry, self.chunk(key, count, number)),
            init,
        )

    def jumps(self, key: Array, times: Vector) -> Jumps:
        """The jumps that `fold` sees, on the host. `times` are those the stream was built for."""
        refuse_tracing("jumps returns arrays of random length, so it cannot be traced")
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
            found.append(Jumps(np.clip(when, after, times[interval]), sizes))
        return Jumps.merged(found)


@compiled
def _count(stream: AbstractStream, key: Array) -> Array:
    return stream.draw_count(key)


@compiled
def _chunks(stream: AbstractStream, key: Array, count: Array, numbers: Int[Data, " n"]) -> Chunk:
    return jax.vmap(lambda number: stream.chunk(key, count, number))(numbers)
