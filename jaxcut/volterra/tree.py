"""From the jumps' moments on each cell to the process at every time, in near-linear time.

Cells are merged four at a time into ever wider boxes. A block of times then reads its near past
from cells, and its far past from the widest boxes that are no wider than their distance. Unlike an
FFT this needs no even spacing, and a huge jump puts no rounding error on the times before it.
"""

from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics.types import Data, Float, Int, Values, Vector
from .cells import SLACK, LagCells
from .expansion import Expansion, expand, fitting_rule
from .weight import Response

# The error of a jump's effect at any time, relative to that effect.
TOLERANCE = {np.dtype(np.float64): 1e-8, np.dtype(np.float32): 1e-6}

_RADIX = 4
_BLOCK = 16
# The most boxes on the last level.
_TOP = 8

Indices: TypeAlias = Int[Data, " n"]


class _Boxes(NamedTuple):
    """Each box ends `near` before the time of index `interval`."""

    interval: Indices
    near: Vector
    width: Vector


class Tree(eqx.Module):
    """A linear map. Each cell's row holds its jumps' effect on its own time, then their moments."""

    merges: tuple[Float[Data, "boxes children*entries entries"], ...]
    # For each block of times, the boxes that it reads.
    sources: Int[Data, "blocks sources"]
    weights: Float[Data, "blocks sources*entries times"]
    count: int = eqx.field(static=True)

    @property
    def boxes(self) -> int:
        """The number of rows: those of the cells, then room for every level of boxes."""
        return sum(_RADIX * len(merge) for merge in self.merges) + _TOP

    def __call__(self, rows: Array) -> Array:
        first = 0
        for merge in self.merges:
            last = first + _RADIX * len(merge)
            parents = products(rows[first:last].reshape(len(merge), -1), merge)
            rows, first = jax.lax.dynamic_update_slice(rows, parents, (last, 0)), last

        def read(sources: Indices) -> Array:
            return rows.at[sources].get(mode="promise_in_bounds", wrap_negative_indices=False)

        def all_at_once() -> Array:
            return products(read(self.sources).reshape(len(self.sources), -1), self.weights)

        def block_by_block() -> Array:
            """What each block reads then stays in the cache."""
            blocks = self.sources, self.weights
            return jax.lax.map(lambda block: read(block[0]).ravel() @ block[1], blocks)

        values = jax.lax.platform_dependent(cpu=block_by_block, default=all_at_once)
        return values.ravel()[: self.count]

    def moments(
        self, means: Float[Data, "cells entries"], covariances: Float[Data, "cells entries entries"]
    ) -> tuple[Vector, Vector]:
        """On the host, the mean and the variance at each time, from those of independent rows."""
        first, size, room = 0, means.shape[1], (0, self.boxes - len(means))
        means = np.pad(means, (room, (0, 0)))
        covariances = np.pad(covariances, (room, (0, 0), (0, 0)))
        for merge in self.merges:
            last, maps = first + _RADIX * len(merge), merge.reshape(-1, _RADIX, size, size)
            parents, children = slice(last, last + len(merge)), slice(first, last)
            means[parents] = (means[children].reshape(len(merge), 1, -1) @ merge)[:, 0]
            moved = maps.swapaxes(2, 3) @ covariances[children].reshape(maps.shape) @ maps
            covariances[parents], first = moved.sum(axis=1), last
        weights = self.weights.reshape(*self.sources.shape, size, _BLOCK)
        mean = np.einsum("bse,bset->bt", means[self.sources], weights)
        variance = np.einsum("bset,bset->bt", covariances[self.sources] @ weights, weights)
        return mean.ravel()[: self.count], variance.ravel()[: self.count]


class TreePlan(NamedTuple):
    """A tree, with the cells and the series that its rows are made of."""

    cells: LagCells
    expansion: Expansion
    tree: Tree


def products(vectors: Float[Data, "b i"], matrices: Float[Data, "b i j"]) -> Float[Data, "b j"]:
    return jnp.einsum("bi,bij->bj", vectors, matrices, precision="highest")


def _padded(count: int) -> int:
    return -(-count // _RADIX) * _RADIX


def _children(count: int) -> Int[Data, "parents children"]:
    """The indices of each parent's children; a missing child repeats the last."""
    return np.minimum(np.arange(_padded(count)), count - 1).reshape(-1, _RADIX)


def _offsets(times: Vector, boxes: _Boxes) -> Float[Data, "parents children"]:
    """How long before the end of its parent each child ends."""
    children = _children(len(boxes.near))
    ends, near = times[boxes.interval[children]], boxes.near[children]
    return (ends[:, -1:] - ends) + (near - near[:, -1:])


def _levels(times: Vector, cells: LagCells) -> list[_Boxes]:
    levels = [_Boxes(cells.interval, cells.near, cells.width)]
    while len((boxes := levels[-1]).near) > _TOP:
        oldest, *_, newest = _children(len(boxes.near)).T
        width = _offsets(times, boxes)[:, 0] + boxes.width[oldest]
        levels.append(_Boxes(boxes.interval[newest], boxes.near[newest], width))
    return levels


def _cover(times: Vector, levels: list[_Boxes], first: int, last: int) -> Indices:
    """The boxes that the times `first` to `last` read, as indices into all levels in a row."""
    starts = np.cumsum([0] + [_padded(len(boxes.near)) for boxes in levels])
    chosen, index = [], np.arange(len(levels[-1].near))
    for level in range(len(levels) - 1, 0, -1):
        interval, near, width = (x[index] for x in levels[level])
        far = (interval < first) & (width <= SLACK * ((times[first] - times[interval]) + near))
        chosen.append(starts[level] + index[far])
        begun = levels[0].interval[index * _RADIX**level] <= last
        index = (index[begun & ~far, None] * _RADIX + np.arange(_RADIX)).ravel()
        index = index[index < len(levels[level - 1].near)]
    return np.concatenate([*chosen, index[levels[0].interval[index] <= last]])


def _merge(times: Vector, boxes: _Boxes, parents: _Boxes, expansion: Expansion) -> Values:
    """A parent's terms are polynomials on each child, so its moments follow from theirs exactly."""
    points, to_coefficients = fitting_rule(expansion.order)
    offset = _offsets(times, boxes)[..., None]
    lag = offset + boxes.width[_children(len(boxes.near))][..., None] * points
    terms = expansion._replace(rate=0.0).terms(lag, parents.width[:, None, None])
    matrix = to_coefficients.T @ terms
    matrix *= np.exp(-expansion.rate * offset)[..., None]
    matrix = np.pad(matrix, ((0, 0), (0, 0), (1, 0), (1, 0)))
    return matrix.reshape(len(matrix), -1, expansion.order + 1)


def plan_tree(response: Response, tolerance: float, *, pointwise: bool = True) -> TreePlan | None:
    """A tree that gets each effect to a relative `tolerance`, or None for a rough kernel."""
    times, cells = response.times, LagCells(response.start, response.times)
    levels = _levels(times, cells)
    targets = np.arange(-(-len(times) // _BLOCK) * _BLOCK).reshape(-1, 1, _BLOCK)
    targets = np.minimum(targets, len(times) - 1)
    covers = [_cover(times, levels, int(block[0, 0]), int(block[0, -1])) for block in targets]
    used = np.arange(max(map(len, covers))) < np.array([[len(cover)] for cover in covers])
    sources = np.zeros(used.shape, dtype=np.int32)
    sources[used] = np.concatenate(covers)

    padded = [[x[_children(len(x)).ravel()] for x in boxes] for boxes in levels]
    columns = zip(*padded, strict=True)
    interval, near, width = (np.concatenate(column)[sources][..., None] for column in columns)
    later = used[..., None] & (targets > interval)
    distance = np.where(later, (times[targets] - times[interval]) + near, 0.0)

    def pairs() -> Iterator[tuple[Values, Values]]:
        return ((distance[i : i + 32], width[i : i + 32]) for i in range(0, len(targets), 32))

    expansion = expand(response, pairs, tolerance, pointwise=pointwise)
    if expansion is None:
        return None
    own = used[..., None] & (targets == interval)
    weights = np.concatenate([own[..., None], expansion.coefficients(distance, width)], axis=-1)
    weights = weights.swapaxes(2, 3).reshape(len(targets), -1, _BLOCK)
    merges = (_merge(times, *pair, expansion) for pair in zip(levels, levels[1:], strict=False))
    return TreePlan(cells, expansion, Tree(tuple(merges), sources, weights, len(times)))
