"""The jumps of a compound Poisson part, which are never cut or compensated."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics.timeaxis import Nodes
from .._numerics.types import Scalar, Vector
from ..measures.base import AbstractMeasure
from ..model import Model
from .cells import Cells, time_cells
from .chunks import AbstractStream, Chunk
from .randomness import AliasTable, Poisson, Stream, staged_words, uniform
from .summation import chunk_size
from .tables import lookup, on_device, padded, polynomial
from .tangents import Tangents, moving

_ANCHOR, _DIRECTION, _FAR_END, _WIDTH, _REACH, _SIGN, _LOG_KERNEL = range(7)


class Arrivals(AbstractStream):
    """One part's jumps. A chunk's `sign` is the whole size, so that an atom is exact."""

    count: Poisson
    choice: AliasTable
    cells: Array
    intervals: Array
    part: Any
    length: Array
    mean_count: Array
    # Which of a measure's parts this is. Each has random streams of its own.
    number: int = eqx.field(static=True)
    size: int = eqx.field(static=True)
    rate_moves: bool = eqx.field(static=True)

    def __init__(
        self, number: int, part: Any, slope: Any, cells: Cells, length: float, dtype: np.dtype
    ):
        """`slope` is the derivative of the part's floating-point leaves, or None."""
        mean = float(part.rate) * length
        self.number, self.size = number, chunk_size(mean, 4, 2**16)
        self.count, self.choice = Poisson(mean, dtype), AliasTable(cells.mass[:, 0], dtype)
        self.length, self.mean_count = on_device(length, dtype), on_device(mean, dtype)
        self.intervals = on_device(padded(cells.interval), np.int32)
        far_end, reach = cells.middle + cells.width / 2, -np.expm1(-cells.width)
        columns = cells.anchor, cells.direction, far_end, cells.width, reach, cells.kernel_sign
        table, derivative = np.column_stack([*columns, cells.log_kernel]), cells.kernel_tangent
        if derivative is not None:
            derivative = padded(np.pad(derivative, ((0, 0), (_LOG_KERNEL, 0), (0, 0))))
        self.cells = moving(padded(table), derivative, dtype)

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
            lookup(self.cells, cell, column) for column in range(_LOG_KERNEL)
        )
        depth = jnp.minimum(-jnp.log1p(-jnp.minimum((x + 0.5) * reach, 1)), width)
        columns = range(_LOG_KERNEL, self.cells.shape[1])
        kernel = sign * jnp.exp(polynomial(self.cells, cell, columns, depth / width - 0.5))
        mask, nodes = index < count, Nodes(anchor, direction, far_end - depth)
        effect = jnp.where(mask, kernel * size, 0)
        return Chunk(mask, lookup(self.intervals, cell), nodes, size, jnp.zeros_like(size), effect)


def _parameters(measure: AbstractMeasure) -> Any:
    parts = measure._parts().arrivals
    for part in parts:
        # Sizes that cannot follow their parameters say so.
        jax.eval_shape(part._size, np.ones(1))
    return eqx.filter(parts, eqx.is_inexact_array)


def arrivals_of(
    model: Model,
    measure: AbstractMeasure,
    times: Vector,
    dtype: np.dtype,
    tangents: Tangents | None = None,
) -> tuple[Arrivals, ...]:
    """A stream for each compound Poisson part of a measure, with the model's kernel."""
    parts, length = measure._parts().arrivals, times[-1] - model.geometry.edges[0]
    if not parts or length <= 0:
        return ()
    tangent = tangents.log_kernel if tangents and tangents.grid.moves else None
    cells = time_cells(model, times, tangent=tangent, rate=sum(float(p.rate) for p in parts))
    slopes = [None] * len(parts)
    if tangents and tangents.measure.moves:
        slopes = tangents.of(_parameters)
    return tuple(
        Arrivals(number, part, slope, cells, length, dtype)
        for number, (part, slope) in enumerate(zip(parts, slopes, strict=True))
    )
