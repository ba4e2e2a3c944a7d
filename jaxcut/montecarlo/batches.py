"""Running a sampler over many keys: blocks that fit a cache, spread over devices and cores."""

import collections
import functools
import math
import os
import sys
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from tqdm import tqdm

from .._numerics import validation
from .._numerics.compilation import compiled
from ..processes.base import AbstractProcess, Sampler, Workload

MAX_PATHS = 4_000_000_000
MAX_BATCH_SIZE = 2**22

# Array elements in one block on a CPU and on an accelerator, and the work between two chances to
# stop or to report progress.
_BLOCK_ELEMENTS, _ACCELERATOR_BLOCK_ELEMENTS = 2**15, 2**22
_CALL_WORK, _ACCELERATOR_CALL_WORK = 4e6, 1e9
_CALL_BYTES = 2**23
_PROGRESS_DELAY = 2.0
# Whole calls are spread over the cores, so XLA must not also split each of their small steps.
_CPU_OPTIONS = (
    ("xla_backend_optimization_level", 3),
    ("xla_cpu_use_fusion_emitters", True),
    ("xla_cpu_prefer_vector_width", 512),
    ("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),
)

# (rows, which of them are wanted) -> what a call returns
Summary = Callable[[Any, Array], Any]


class Plan(NamedTuple):
    """One call computes `blocks` blocks of `batch_size` paths on each device of `mesh`."""

    mesh: Mesh
    batch_size: int
    blocks: int

    @property
    def everywhere(self) -> NamedSharding:
        return NamedSharding(self.mesh, PartitionSpec())

    @property
    def paths(self) -> int:
        return self.mesh.size * self.batch_size * self.blocks


def _checked_devices(devices: Any) -> list[Any]:
    if devices is None:
        return jax.devices()
    chosen = list(devices) if isinstance(devices, Sequence | np.ndarray) else [devices]
    if not chosen or not all(isinstance(device, jax.Device) for device in chosen):
        raise TypeError(
            f"devices must be a list of JAX devices, as from jax.devices(), got {devices!r:.80}"
        )
    if len(set(chosen)) < len(chosen):
        raise ValueError(f"devices must not repeat, got {devices!r:.200}")
    return chosen


@eqx.filter_jit
def _one_path(sampler: Sampler, key: Array) -> Any:
    return sampler(key)


def path_shapes(sampler: Sampler, key: Array) -> Any:
    """Through `jit`, so that the sampler is traced once and not at every call."""
    return eqx.filter_eval_shape(_one_path, sampler, key)


def path_bytes(shapes: Any) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))


def make_plan(
    workload: Workload, row_bytes: int, n_paths: int, batch_size: Any, devices: Any
) -> Plan:
    """Depends on nothing local to a host, so that all hosts make the same calls."""
    chosen = _checked_devices(devices)
    on_cpu = chosen[0].platform == "cpu"
    call_work = _CALL_WORK if on_cpu else _ACCELERATOR_CALL_WORK
    share = -(-n_paths // len(chosen))
    if batch_size is None:
        elements = _BLOCK_ELEMENTS if on_cpu else _ACCELERATOR_BLOCK_ELEMENTS
        fitting = min(elements / max(workload.width, row_bytes / 8), 4 * call_work / workload.work)
        size = 2 ** int(math.log2(max(fitting, 1)))
        # A smaller batch means a new compilation, which pays only if the padding is costly.
        if size * workload.work > call_work:
            size = min(size, 2 ** (share - 1).bit_length())
    else:
        size = min(validation.integer("batch_size", batch_size, 1, MAX_BATCH_SIZE), share)
    blocks = min(call_work / workload.work, _CALL_BYTES / max(row_bytes, 8)) / size
    return Plan(Mesh(np.array(chosen), ("paths",)), size, 2 ** int(math.log2(max(blocks, 1))))


@functools.partial(compiled, options=_CPU_OPTIONS)
def _call(plan: Plan, gather: bool, sampler: Sampler, key: Array, first: Any, wanted: Any) -> Any:
    """The rows from `first` on, of which at least `wanted` are computed."""
    size, stride = plan.batch_size, plan.batch_size * plan.mesh.size
    arrays, fixed = eqx.partition(sampler, eqx.is_array)

    def on_device(arrays: Any, key: Array, first: Array, wanted: Array) -> Any:
        offsets = jax.lax.axis_index("paths") * size + jnp.arange(size, dtype=np.int32)

        def block(number: Array) -> Any:
            rows = first + (number * stride + offsets).astype(np.uint32)
            keys = jax.vmap(lambda row: jax.random.fold_in(key, row))(rows)
            return jax.vmap(eqx.combine(arrays, fixed))(keys)

        def store(number: Array, rows: Any) -> Any:
            return jax.tree.map(lambda all, new: all.at[number].set(new), rows, block(number))

        shapes = jax.eval_shape(block, jnp.int32(0))
        empty = jax.tree.map(lambda x: jnp.zeros((plan.blocks, *x.shape), x.dtype), shapes)
        return jax.lax.fori_loop(jnp.int32(0), (wanted + (stride - 1)) // stride, store, empty)

    rows = jax.shard_map(
        on_device,
        mesh=plan.mesh,
        in_specs=PartitionSpec(),
        out_specs=PartitionSpec(None, "paths"),
        check_vma=False,
    )(arrays, key, first, wanted)
    result = jax.tree.map(lambda x: x.reshape(plan.paths, *x.shape[2:]), rows)
    return jax.lax.with_sharding_constraint(result, plan.everywhere) if gather else result


def _replicated(plan: Plan, tree: Any) -> Any:
    """Every host holds the same values, so each fills its own devices."""

    def place(leaf: Any) -> Any:
        if not eqx.is_array(leaf):
            return leaf
        copies = [jax.device_put(leaf, device) for device in plan.mesh.local_devices]
        return jax.make_array_from_single_device_arrays(leaf.shape, plan.everywhere, copies)

    return jax.tree.map(place, tree)


def _progress_bar(n_paths: int, progress: Any) -> tqdm:
    if progress is not None and not isinstance(progress, bool | np.bool_):
        raise TypeError(f"progress must be True, False or None, got {progress!r:.80}")
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    shown = watched and jax.process_index() == 0 if progress is None else progress
    delay = _PROGRESS_DELAY if progress is None else 0.0
    return tqdm(total=n_paths, unit="path", unit_scale=True, disable=not shown, delay=delay)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run(
    plan: Plan,
    sampler: Sampler,
    key: Array,
    n_paths: int,
    progress: Any,
    summary: Summary | None = None,
) -> Generator[tuple[int, int, Any], None, None]:
    """Yield (first row, number of rows, result on a local device) for each call, in order."""
    x64 = jax.enable_x64.value
    sampler, key = _replicated(plan, (sampler, key))

    def summarise(rows: Any, wanted: Array) -> Any:
        assert summary is not None
        return summary(rows, jnp.arange(plan.paths, dtype=np.int32) < wanted)

    # Compiled apart from the sampler and anew for each run, since it may read a user's globals.
    finish = jax.jit(summarise, out_shardings=plan.everywhere)

    def call(first: int) -> tuple[int, int, Any]:
        wanted = min(plan.paths, n_paths - first)
        with jax.enable_x64(x64):  # The setting is local to a thread.
            result = _call(plan, summary is None, sampler, key, np.uint32(first), np.int32(wanted))
            if summary is not None:
                result = finish(result, np.int32(wanted))
        return first, wanted, jax.tree.map(lambda x: x.addressable_data(0), result)

    # One CPU device runs a call's small steps on one core, so several calls run at once. With more
    # devices the calls hold collectives, and must be made in order.
    lone_cpu = plan.mesh.size == 1 and plan.mesh.devices[0].platform == "cpu"
    workers = min(_cores(), 16) if lone_cpu else 1
    pool = ThreadPoolExecutor(workers)
    pending: collections.deque[Future] = collections.deque()

    def submit(first: int) -> Future:
        return pool.submit(lambda: jax.block_until_ready(call(first)) if lone_cpu else call(first))

    try:
        with _progress_bar(n_paths, progress) as bar:
            # A call for no paths compiles, once, before the threads start.
            jax.block_until_ready(call(n_paths))
            starts = iter(range(0, n_paths, plan.paths))
            while True:
                while len(pending) <= workers and (first := next(starts, None)) is not None:
                    pending.append(submit(first))
                if not pending:
                    return
                done = jax.block_until_ready(pending.popleft().result())
                yield done
                bar.update(done[1])
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def check_process(process: Any) -> None:
    validation.instance("process", process, AbstractProcess, "a process such as a LevyIntegral")
