"""Running a sampler over many keys: blocks that fit a cache, spread over devices and cores."""

import collections
import functools
import math
from collections.abc import Callable, Generator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from tqdm import tqdm

from .._numerics import validation
from .._numerics.compilation import compiled
from .._numerics.printing import progress_bar
from .._numerics.types import Data, Int
from ..processes.base import AbstractProcess, Workload
from ..processes.samplers import Sampler, draw, path_shapes
from ..sampling.randomness import typed_key
from . import devices as where

MAX_PATHS = 4_000_000_000
MAX_BATCH_SIZE = 2**22

# The share of an accelerator's free memory that one call may take. Several are under way at once.
_MEMORY_SHARE = 1 / 8
# Hosts must make the same schedule, so they take each card to have this much free.
_COMMON_MEMORY = 2**33
# Whole calls are spread over the cores, so XLA must not also split each of their small steps.
_CPU_OPTIONS = (
    ("xla_backend_optimization_level", 3),
    ("xla_cpu_use_fusion_emitters", True),
    ("xla_cpu_prefer_vector_width", 512),
    ("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),
)

Count: TypeAlias = Int[Data, ""]
# A pytree: (a device's rows, how many of them are wanted) -> arrays of at least one axis
Summary = Callable[[Any, Count], Any]
# The first row, the number of rows, and those rows or their summary on a local device.
Part = tuple[int, int, Any]


class Options(NamedTuple):
    """How the caller wants paths to be drawn. None of it changes them."""

    batch_size: int | None
    mesh: Mesh
    progress: bool | np.bool_ | None

    @staticmethod
    def checked(batch_size: Any, devices: Any, progress: Any) -> "Options":
        if batch_size is not None:
            batch_size = validation.integer("batch_size", batch_size, 1, MAX_BATCH_SIZE)
        if progress is not None and not isinstance(progress, bool | np.bool_):
            raise TypeError(f"progress must be True, False or None, got {progress!r:.80}")
        return Options(batch_size, where.checked_mesh(devices), progress)

    def bar(self, total: float, unit: str = "path") -> tqdm:
        return progress_bar(
            total, unit, shown=None if self.progress is None else bool(self.progress)
        )


class Schedule(NamedTuple):
    """One call computes up to `blocks` blocks of `batch_size` paths on each device of `mesh`."""

    mesh: Mesh
    batch_size: int
    blocks: int

    @property
    def stride(self) -> int:
        return self.mesh.size * self.batch_size

    @property
    def paths(self) -> int:
        return self.stride * self.blocks

    def share(self, wanted: Count) -> Count:
        """The rows that each device draws: whole blocks, next to each other."""
        return -(-wanted // self.stride) * self.batch_size

    def blocks_per_call(self, work: float) -> float:
        """How many blocks of such paths fill the time between two chances to stop or to report."""
        return _limits(self.mesh).work / (work * self.batch_size)


class _Limits(NamedTuple):
    """The array elements of one block, and the work and the bytes of one call."""

    elements: int
    work: float
    bytes: int


def _limits(mesh: Mesh) -> _Limits:
    """A CPU's block fits its cache. A card's is large, as each turn of a loop waits for a host."""
    return _Limits(2**15, 4e6, 2**23) if where.is_cpu(mesh) else _Limits(2**25, 1e10, 2**28)


def _power_of_two_below(number: float) -> int:
    return 2 ** int(math.log2(max(number, 1)))


def path_bytes(shapes: Any) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))


def make_schedule(workload: Workload, row_bytes: int, n_paths: int, options: Options) -> Schedule:
    """Depends on nothing local to a host, so that all hosts make the same calls."""
    elements, call_work, call_bytes = _limits(options.mesh)
    share = -(-n_paths // options.mesh.size)
    if options.batch_size is None:
        fitting = elements / max(workload.width, row_bytes / 8)
        size = _power_of_two_below(
            min(fitting, (4 if where.is_cpu(options.mesh) else 1) * call_work / workload.work)
        )
        size = max(size, workload.sharing)
        # A smaller batch means a new compilation, which pays only if the padding is costly.
        if size * workload.work > call_work:
            size = min(size, 2 ** (share - 1).bit_length())
    else:
        size = min(options.batch_size, share)
    rows = min(call_work / workload.work, call_bytes / max(row_bytes, 8))
    return Schedule(options.mesh, size, _power_of_two_below(rows / size))


def checked_key(key: Any) -> Array:
    """A key of at least 64 bits: with 32, one in 10^5 paths would repeat another of 10^5."""
    key = typed_key(key)
    data = jax.random.key_data(key)
    if data.size > 1:
        return key
    return jax.random.wrap_key_data(jnp.pad(data.ravel(), (1, 0)), impl="threefry2x32")


def check_process(process: Any) -> None:
    validation.instance("process", process, AbstractProcess, "a process such as a LevyProcess")


def draw_rows(sampler: Sampler, key: Array, rows: Int[Data, " paths"]) -> Any:
    """The paths with these numbers. A sampler of quasi-random points takes them for its keys."""
    if hasattr(sampler, "by_number"):
        return jax.vmap(sampler.by_number)(rows)
    fold = functools.partial(jax.random.fold_in, key)
    # Under `vmap`, this generator's keys depend on the rest of the batch.
    one_by_one = str(jax.random.key_impl(key)) == "unsafe_rbg"
    keys = jax.lax.map(fold, rows) if one_by_one else jax.vmap(fold)(rows)
    return jax.vmap(functools.partial(draw, sampler))(keys)


@functools.partial(compiled, options=_CPU_OPTIONS)
def _call(schedule: Schedule, sampler: Sampler, key: Array, first: Count, wanted: Count) -> Any:
    """Each device's share of `wanted` rows from `first` on, followed by padding."""
    size, shapes = schedule.batch_size, path_shapes(sampler, key)

    def on_device(device: Count, shared: Any, _: None) -> Any:
        sampler, key, first, wanted = shared
        offsets = device * schedule.share(wanted) + jnp.arange(size, dtype=np.int32)

        def store(number: Array, found: Any) -> Any:
            block = draw_rows(sampler, key, first + (number * size + offsets).astype(np.uint32))
            put = functools.partial(jax.lax.dynamic_update_index_in_dim, index=number, axis=0)
            return jax.tree.map(put, found, block)

        empty = jax.tree.map(
            lambda x: jnp.zeros((schedule.blocks, size, *x.shape), x.dtype), shapes
        )
        found = jax.lax.fori_loop(np.int32(0), schedule.share(wanted) // size, store, empty)
        return jax.tree.map(lambda x: x.reshape(schedule.blocks * size, *x.shape[2:]), found)

    return where.on_each(schedule.mesh, on_device, (sampler, key, first, wanted))


@functools.partial(compiled, options=_CPU_OPTIONS)
def _summarise(mesh: Mesh, summary: Summary, rows: Any, counts: Int[Data, " devices"]) -> Any:
    """Compiled apart from the sampler, so that a new statistic does not compile that again."""

    def on_device(device: Count, shared: tuple[Summary, Array], rows: Any) -> Any:
        summary, counts = shared
        return summary(rows, counts[device])

    return where.on_each(mesh, on_device, (summary, counts), rows)


def _within_memory(schedule: Schedule, sampler: Sampler, key: Array, free: float) -> Schedule:
    """Only the compiler knows what a path holds at once. Its last program is the one to run."""
    while schedule.batch_size > 1:
        program = _call.lower(schedule, sampler, key, np.uint32(0), np.int32(0)).compile()  # type: ignore[attr-defined]
        sizes = program.compiled.memory_analysis()
        share = _MEMORY_SHARE * free / (sizes.temp_size_in_bytes + sizes.output_size_in_bytes)
        if share >= 1:
            break
        schedule = Schedule(schedule.mesh, _power_of_two_below(schedule.batch_size * share), 1)
    return schedule


class Batches:
    """A sampler on its devices, ready to draw any range of rows.

    `like` is a schedule to keep if it will do, which saves a compilation.
    """

    def __init__(
        self,
        key: Array,
        sampler: Sampler,
        workload: Workload,
        n_paths: int,
        options: Options,
        summary: Summary | None = None,
        summary_bytes: int = 0,
        like: Schedule | None = None,
    ):
        shapes, mesh = path_shapes(sampler, key), options.mesh
        self._sampler, self._key, self._summary = where.replicated(mesh, (sampler, key, summary))
        if like is not None and like.blocks_per_call(workload.work) >= 1 / 16:
            self.schedule = like
        else:
            self.schedule = make_schedule(
                workload, path_bytes(shapes) + summary_bytes, n_paths, options
            )
            if options.batch_size is None and not where.is_cpu(mesh):
                free = (
                    _COMMON_MEMORY
                    if mesh.is_multi_process
                    else min(map(where.memory, mesh.local_devices))
                )
                self.schedule = _within_memory(self.schedule, self._sampler, self._key, free)
        blocks = np.clip(self.schedule.blocks_per_call(workload.work), 1, self.schedule.blocks)
        self._step, self._x64 = int(blocks) * self.schedule.stride, jax.enable_x64.value
        if mesh.is_multi_process:
            # A function's constants may be in its program, and not among its leaves.
            def program(key: Array) -> Any:
                rows = draw_rows(sampler, key, np.zeros(1, np.uint32))
                return rows if summary is None else summary(rows, np.int32(1))

            task = key, sampler, summary, n_paths, self.schedule[1:], self._step
            where.check_hosts_agree(mesh, (task, jax.make_jaxpr(program)(key)))

    def _compute(self, rows: range) -> list[Part]:
        first, count = rows.start, len(rows)
        mesh, wanted, share = self.schedule.mesh, np.int32(count), self.schedule.share(count)
        starts = share * np.arange(mesh.size)
        counts = np.clip(count - starts, 0, share).astype(np.int32)
        with jax.enable_x64(self._x64):  # The setting is local to a thread.
            result = _call(self.schedule, self._sampler, self._key, np.uint32(first), wanted)
            if self._summary is not None:
                result = _summarise(mesh, self._summary, result, counts)
            parts = where.parts(mesh, result)
        return list(zip((first + starts).tolist(), counts.tolist(), parts, strict=True))

    def rows(self, rows: range) -> Any:
        """A few paths, on the host."""
        parts = [jax.tree.map(lambda x, n=n: np.asarray(x)[:n], x) for _, n, x in self.calls(rows)]
        return jax.tree.map(lambda *each: np.concatenate(each), *parts)

    def calls(
        self, *stretches: range, finish: Callable[..., Any] | None = None
    ) -> Generator[Part, None, None]:
        """Yield what each device drew in each call, in the order of the rows.

        `finish(first, count, rows)` runs on the host while later rows are drawn, and replaces them.
        """
        # One CPU device runs a call's small steps on one core, so several calls run at once.
        # Otherwise a call returns at once, and may hold a collective, so calls are made in order.
        lone_cpu = self.schedule.mesh.size == 1 and where.is_cpu(self.schedule.mesh)
        workers = min(where.cores(), 16 if lone_cpu else 3)
        pool = ThreadPoolExecutor(workers)
        pending: collections.deque[Future] = collections.deque()

        def complete(rows: range, started: list[Part] | None) -> list[Part]:
            parts = jax.block_until_ready(started or self._compute(rows))
            parts = [part for part in parts if part[1]]
            return parts if finish is None else [(*part[:2], finish(*part)) for part in parts]

        try:
            # A call for no paths compiles, once, before the threads compete to.
            pool.submit(self._compute, range(0)).result()
            for rows in (
                x[k : k + self._step] for x in stretches for k in range(0, len(x), self._step)
            ):
                started = None if lone_cpu else self._compute(rows)
                pending.append(pool.submit(complete, rows, started))
                if len(pending) > workers:
                    yield from pending.popleft().result()
            while pending:
                yield from pending.popleft().result()
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
