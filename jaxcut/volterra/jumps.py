"""The summed effect of a path's jumps at every observation time, on the device."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics.logspace import Scaled
from .._numerics.timeaxis import Geometry, Nodes
from .._numerics.types import Float, Values
from .._user.time_functions import Continued
from ..processes.base import Workload
from ..sampling.chunks import AbstractStream, Chunk
from ..sampling.summation import Compensated, add, add_at, staged
from ..sampling.tables import lookup, on_device
from ..sampling.tangents import moving
from .expansion import polynomials
from .grid import VolterraGrid
from .past_cells import LagCells
from .slopes import NudgedModel, Slopes, functions
from .tree import Recursion, Tree, TreePlan
from .volatility import ByInterval, Volatility
from .weight import lags_before, rounding

T = TypeVar("T")

# With more jumps than this in each sum, float32 needs compensation.
_PLAIN_SUM = 64


def _cast(tree: T, dtype: np.dtype, slopes: list[Values] | None = None) -> T:
    """Tables from the host, on the device and in the sampler's precision.

    `slopes` are the derivatives of the floating-point leaves, in their order.
    """
    rest = iter(slopes or ())

    def cast(part: Any) -> Any:
        if isinstance(part, Continued):
            return jax.tree.map(cast, part.for_float32() if dtype == np.float32 else part)
        if eqx.is_inexact_array(part):
            slope = next(rest, None)
            return moving(part, slope if np.any(slope) else None, dtype)
        return on_device(part, np.int32) if isinstance(part, np.ndarray) else part

    return jax.tree.map(cast, tree, is_leaf=lambda part: isinstance(part, Continued))


def _tree_and_rate(plan: TreePlan) -> tuple[Tree | Recursion, Values]:
    return plan.tree, np.asarray(plan.expansion.rate)


class _Clock(eqx.Module):
    """Distances between times. float32 would round them away far from 0, so a time is a pair."""

    times: Array
    remainders: Array | None
    # The arms and their distances to the next observation time, unless all of those are 0.
    geometry: Geometry | None
    ahead: Array

    def __init__(self, grid: VolterraGrid, dtype: np.dtype):
        self.times = times = grid._live
        self.remainders = times - times.astype(dtype) if dtype == np.float32 else None
        geometry = grid._geometry()
        self.ahead = times[grid._arm_interval] - geometry.arms.anchor
        self.geometry = geometry if self.ahead.any() else None

    def to_own_time(self, chunk: Chunk) -> Array:
        """From each jump's anchor to the end of its interval."""
        if self.geometry is None:
            return jnp.zeros_like(chunk.nodes.anchor)
        plain = lookup(self.times, chunk.interval) - chunk.nodes.anchor
        if self.remainders is None:
            return plain
        arm = self.geometry.arm_at(chunk.nodes.anchor, chunk.nodes.direction)
        # Edges that float32 cannot tell apart may give a wrong arm, but then `plain` will do.
        close = jnp.abs(self.ahead[arm] - plain) <= 2.0**-22 * (jnp.abs(chunk.nodes.anchor) + plain)
        return jnp.where(close, self.ahead[arm], plain)

    def to_all_times(self, interval: Array) -> Array:
        """From the end of each interval to every time, along a new last axis."""
        parts = [self.times] if self.remainders is None else [self.times, self.remainders]
        return sum(part - lookup(part, interval)[:, None] for part in parts)  # type: ignore


class JumpSum(eqx.Module):
    """The sum of g(t_i - s) a(s) sigma_s z over the jumps before each time t_i.

    With a tree, each jump adds one row to its cell: its exact effect on its own time, and its
    moments for the later ones. Without, it is evaluated at every time. `with_driver` adds a last
    column, with the sizes z of each cell's or each interval's jumps.
    """

    streams: tuple[AbstractStream, ...]
    clock: _Clock
    kernel: Callable[[Nodes], Scaled]
    breakpoints: Array
    tolerance: Array
    volatility: Volatility | None
    # For each interval, the row of `volatility` for its end, if the others are at the start.
    volatility_row: Array | None
    tree: Tree | Recursion | None
    cells: LagCells | None
    rate: Array
    # A number that the compiler cannot know, for `staged`.
    zero: Array
    shape: tuple[int, int] = eqx.field(static=True)
    with_driver: bool = eqx.field(static=True)
    compensated: bool = eqx.field(static=True)

    def __init__(
        self,
        grid: VolterraGrid,
        streams: tuple[AbstractStream, ...],
        plan: TreePlan | None,
        dtype: np.dtype,
        with_driver: bool,
        slopes: Slopes | None,
    ):
        """Needs concrete arguments, and x64 on."""
        response, times = grid._response(), grid._live
        self.streams, self.zero, self.with_driver = streams, on_device(0, np.int32), with_driver
        self.tree, self.cells, self.rate = None, None, on_device(0.0, dtype)
        self.shape = len(times), 1 + with_driver
        if plan is not None:

            def tables(near: NudgedModel) -> list[Values]:
                moved = _tree_and_rate(plan.of(near.grid._response()))
                return jax.tree.leaves(eqx.filter(moved, eqx.is_inexact_array))

            changes = slopes.of(tables, only_kernel=True) if slopes else None
            self.tree, self.rate = _cast(_tree_and_rate(plan), dtype, changes)
            self.cells = _cast(plan.cells, dtype)
            self.shape = plan.tree.boxes, plan.tree.entries + with_driver
        busy = plan is None or self._mean_count() > _PLAIN_SUM * len(plan.cells)
        self.compensated = dtype == np.float32 and busy

        self.clock = _cast(_Clock(grid, dtype), dtype)
        self.kernel, self.volatility = _cast(
            functions(grid), dtype, slopes.of_functions if slopes else None
        )
        points = response.breakpoints[response.breakpoints <= 2 * response.span]
        tolerance = rounding(grid.start, times[-1]) + np.finfo(dtype).eps * points.max(initial=0)
        self.breakpoints, self.tolerance = _cast((points, 2 * tolerance), dtype)
        rows = on_device(np.searchsorted(grid._edges, times), np.int32)
        only_start = len(grid._direction) == len(times) + 1 and grid._direction[0] > 0
        self.volatility_row = rows if only_start else None

    def __call__(self, key: Array, modulation: Float[Array, " times"] | None) -> Array:
        """The rows for the tree or, if there is none, for the times."""
        zeros = jnp.zeros(self.shape, self.rate.dtype)
        add_chunk = self._add_everywhere if self.tree is None else self._add_rows
        step = functools.partial(add_chunk, modulation)

        def compensated(sums: Compensated, chunk: Chunk) -> Compensated:
            return add(sums, step(zeros, chunk))

        sums: Any = (zeros, zeros) if self.compensated else zeros
        for stream in self.streams:
            sums = stream.fold(key, compensated if self.compensated else step, sums)
        return sums[0] if self.compensated else sums

    def _mean_count(self) -> float:
        return sum(float(stream.mean_count) for stream in self.streams)

    def workload(self) -> Workload:
        jumps, entries = self._mean_count(), int(np.prod(self.shape))
        size = max((stream.size for stream in self.streams), default=1)
        if self.tree is None:
            return Workload(max(size * max(entries, 2), 8), jumps * (1 + entries / 4) + 10)
        sharing = 16 if isinstance(self.tree, Tree) else 1
        return Workload(max(2 * size, min(entries // 3, 2**11)), jumps + entries / 8, sharing)

    def _size(self, chunk: Chunk) -> Scaled:
        """a(s) z, with the factor 0 for a masked candidate."""
        sign, log_size, nodes = chunk.sign, chunk.log_size, chunk.nodes
        if self.volatility is not None:
            row = None
            if isinstance(self.volatility, ByInterval):
                row = chunk.interval
            elif self.volatility_row is not None:
                row = jnp.where(nodes.direction > 0, 0, lookup(self.volatility_row, chunk.interval))
            scale = self.volatility(nodes, row)
            sign, log_size = sign * scale.factor, log_size + scale.log_scale
        return Scaled(jnp.where(chunk.mask, sign, 0), jnp.where(chunk.mask, log_size, -jnp.inf))

    def _effect(self, size: Scaled, distance: Array, nodes: Nodes) -> Array:
        """The effect of jumps on a time at `distance` from their anchors."""
        nodes = Nodes(jnp.zeros_like(nodes.anchor), nodes.direction, nodes.log_lag)
        lags = lags_before(distance, nodes, self.breakpoints, self.tolerance)
        sign, log_kernel = self.kernel(lags)
        effect = size.factor * sign * jnp.exp(size.log_scale + log_kernel)
        return jnp.where(size.factor * sign == 0, 0, effect).astype(distance.dtype)

    def _add_everywhere(self, modulation: Array | None, sums: Array, chunk: Chunk) -> Array:
        own = self.clock.to_own_time(chunk)
        interval, nodes = chunk.interval, chunk.nodes
        # Otherwise each jump's size would be worked out again for every time.
        size = staged(self.zero, lambda: self._size(chunk))
        distance = self.clock.to_all_times(interval) + own[:, None]
        size, nodes = jax.tree.map(lambda x: x[:, None], (size, nodes))
        felt = jnp.arange(len(sums), dtype=np.int32) >= interval[:, None]
        effects = jnp.where(felt, self._effect(size, distance, nodes), 0)
        if modulation is not None:
            effects *= lookup(modulation, interval)[:, None]
        columns = [effects.sum(axis=0)]
        if self.with_driver:
            columns.append(add_at(jnp.zeros_like(columns[0]), interval, chunk.effect))
        return sums + jnp.stack(columns, axis=1)

    def _add_rows(self, modulation: Array | None, sums: Array, chunk: Chunk) -> Array:
        cells: Any = self.cells

        def parts() -> tuple[Array, Array, Array, Array]:
            own, size, nodes = self.clock.to_own_time(chunk), self._size(chunk), chunk.nodes
            lag = own - nodes.direction * jnp.exp(nodes.log_lag)
            cell, lag = cells.locate(chunk.interval, lag)
            scale = size.factor * jnp.exp(size.log_scale - self.rate * lag)
            sigma = 1 if modulation is None else lookup(modulation, chunk.interval)
            effect, position = self._effect(size, own, nodes), lag / lookup(cells.width, cell)
            return cell, sigma * effect, position, sigma * scale

        cell, effect, position, scale = staged(self.zero, parts)
        entry = np.arange(self.shape[1], dtype=np.int32)
        moments = polynomials(position, scale, np.maximum(entry - 1, 0))
        rows = jnp.where(entry == 0, effect[:, None], moments)
        if self.with_driver:
            rows = jnp.where(entry == entry[-1], chunk.effect[:, None], rows)
        return sums.at[cell].add(rows, mode="promise_in_bounds", wrap_negative_indices=False)
