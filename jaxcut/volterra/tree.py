"""From the jumps' moments on each cell to the process at every time, in near-linear time.

Cells are merged four at a time into ever wider boxes. A block of times then reads its near past
from cells, and its far past from the widest boxes that are no wider than their distance. Unlike an
FFT this needs no even spacing, and a huge jump puts no rounding error on the times before it.
"""

from collections.abc import Iterator, Sequence
from typing import ClassVar, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics.types import Data, Float, Int, Values, Vector
from ..sampling.summation import Compensated, add
from .expansion import Expansion, expand, fitting_rule
from .past_cells import SLACK, LagCells
from .weight import Response

# The error of a jump's effect at any time, relative to that effect.
TOLERANCE = {np.dtype(np.float64): 1e-8, np.dtype(np.float32): 1e-6}

# A kernel that is a hundred-thousandth away needs this, for a derivative with six digits.
_NEARBY_TOLERANCE = 1e-11

_RADIX = 4
_BLOCK = 16
# The most boxes on the last level.
_TOP = 8

Indices: TypeAlias = Int[Data, " n"]


class Recursion(eqx.Module):
    """The `Tree` for the kernel exp(-rate t), where each time follows from the last.

    Its rows hold only each cell's effect on its own time.

    Attributes:
        log_decay: from the time before to a cell's own, or 0 if it is not its interval's first.
        last: the last cell of each interval.
    """

    log_decay: Float[Data, " cells"]
    last: Int[Data, " times"]
    entries: ClassVar[int] = 1

    def __init__(self, times: Vector, cells: LagCells, rate: float):
        self.log_decay = -rate * np.diff(times[cells.interval], prepend=times[0])
        self.last = cells.last

    @property
    def boxes(self) -> int:
        return len(self.log_decay)

    def __call__(self, rows: Array) -> Array:
        sums = jax.lax.platform_dependent(
            self.log_decay, rows[:, 0], cpu=_one_by_one, default=_all_at_once
        )
        return sums if len(self.last) == len(sums) else sums[self.last]

    def moments(self, means: Values, covariances: Values) -> tuple[Vector, Vector]:
        """As `Tree.moments`."""
        sums = np.stack([means[:, 0], covariances[:, 0, 0]])
        decay = np.exp(np.outer([1, 2], self.log_decay))
        for power in range(self.boxes.bit_length()):
            shift = 2**power
            sums[:, shift:] += decay[:, shift:] * sums[:, :-shift]
            decay[:, shift:] *= decay[:, :-shift].copy()
        return sums[0, self.last], sums[1, self.last]


def _one_by_one(log_decay: Array, terms: Array) -> Array:
    zero, decay = jnp.zeros((), terms.dtype), jnp.exp(log_decay)
    if terms.dtype == np.float64:
        return jax.lax.scan(lambda y, x: (y * x[0] + x[1],) * 2, zero, (decay, terms))[1]

    def step(total: Compensated, x: tuple[Array, ...]) -> tuple[Compensated, Array]:
        kept, loss, term = x
        total = add((kept * total[0], kept * total[1]), term + loss * total[0])
        return total, total[0]

    # float32 rounds a decay near 1 too coarsely to repeat it, so there the loss is added instead.
    slow = decay > 0.5
    parts = jnp.where(slow, 1, decay), jnp.where(slow, jnp.expm1(log_decay), 0), terms
    return jax.lax.scan(step, (zero, zero), parts)[1]


def _all_at_once(log_decay: Array, terms: Array) -> Array:
    def joined(early: tuple[Array, Array], late: tuple[Array, Array]) -> tuple[Array, Array]:
        return early[0] + late[0], early[1] * jnp.exp(late[0]) + late[1]

    return jax.lax.associative_scan(joined, (log_decay, terms))[1]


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
        return sum(_RADIX * merge.shape[0] for merge in self.merges) + _TOP

    @property
    def entries(self) -> int:
        return self.weights.shape[1] // self.sources.shape[1]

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
    tree: Tree | Recursion

    def of(self, response: Response) -> "TreePlan":
        """The plan with the same shapes, for a kernel close to this one."""
        expansion = self.expansion.of(response)
        if isinstance(self.tree, Recursion):
            tree: Tree | Recursion = Recursion(response.times, self.cells, expansion.rate)
        else:
            tree = _Reading(response.times, self.cells).tree(expansion)
        return TreePlan(self.cells, expansion, tree)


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


class _Reading:
    """Which boxes each block of times reads, and from how far."""

    def __init__(self, times: Vector, cells: LagCells):
        self.times, self.levels = times, _levels(times, cells)
        targets = np.arange(-(-len(times) // _BLOCK) * _BLOCK).reshape(-1, 1, _BLOCK)
        self.targets = np.minimum(targets, len(times) - 1)
        covers = [_cover(times, self.levels, int(x[0, 0]), int(x[0, -1])) for x in self.targets]
        used = np.arange(max(map(len, covers))) < np.array([[len(cover)] for cover in covers])
        self.sources = np.zeros(used.shape, dtype=np.int32)
        self.sources[used] = np.concatenate(covers)

        padded = [[x[_children(len(x)).ravel()] for x in boxes] for boxes in self.levels]
        columns = (np.concatenate(x)[self.sources][..., None] for x in zip(*padded, strict=True))
        interval, near, self.width = columns
        later = used[..., None] & (self.targets > interval)
        self.own = used[..., None] & (self.targets == interval)
        self.distance = np.where(later, (times[self.targets] - times[interval]) + near, 0.0)

    def runs(self) -> list[slice]:
        return [slice(first, first + 32) for first in range(0, len(self.targets), 32)]

    def pairs(self) -> Iterator[tuple[Values, Values]]:
        return ((self.distance[run], self.width[run]) for run in self.runs())

    def tree(self, expansion: Expansion) -> Tree:
        weights = np.empty((*self.sources.shape, 1 + expansion.order, _BLOCK))
        weights[:, :, 0] = self.own
        for run, pair in zip(self.runs(), self.pairs(), strict=True):
            weights[run, :, 1:] = expansion.coefficients(*pair).swapaxes(2, 3)
        families = zip(self.levels, self.levels[1:], strict=False)
        merges = tuple(_merge(self.times, *pair, expansion) for pair in families)
        return Tree(
            merges, self.sources, weights.reshape(len(weights), -1, _BLOCK), len(self.times)
        )


def _is_exponential(response: Response) -> bool:
    return response.power_and_rate is not None and response.power_and_rate[0] == 0


def plan_tree(
    response: Response, tolerance: float, *, pointwise: bool = True, nearby: Sequence[Response] = ()
) -> TreePlan | None:
    """A tree that gets each effect to a relative `tolerance`, or None for a rough kernel.

    Its series is long enough for the `nearby` kernels too.
    """
    cells = LagCells(response.start, response.times)
    if all(map(_is_exponential, [response, *nearby])):
        expansion = Expansion(response, 0.0, np.ones(1)).of(response)
        return TreePlan(cells, expansion, Recursion(response.times, cells, expansion.rate))
    layout = _Reading(response.times, cells)
    found = expand(response, layout.pairs, tolerance, pointwise=pointwise)
    if found is None:
        return None
    for other in nearby:
        longer = expand(other, layout.pairs, _NEARBY_TOLERANCE, pointwise=False, rate=found.rate)
        if longer is None:
            return None
        found = found._replace(envelope=np.append(found.envelope, longer.envelope[found.order :]))
    return TreePlan(cells, found, layout.tree(found))
