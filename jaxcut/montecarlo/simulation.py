"""Many paths of any process."""

import contextlib
import functools
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics import validation
from .._numerics.internals import is_tracing
from ..jumps.randomness import typed_key
from ..processes.base import AbstractProcess
from .batches import (
    MAX_BATCH_SIZE,
    MAX_PATHS,
    check_process,
    make_plan,
    path_bytes,
    path_shapes,
    run,
)

_MEMORY_SHARE = 0.8


def _memory(device: Any) -> float:
    """The bytes of an accelerator, or of the host and its container."""
    limits = [math.inf]
    if device is not None and device.platform != "cpu":
        return (device.memory_stats() or {}).get("bytes_limit", math.inf)
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


@functools.partial(jax.jit, donate_argnums=0)
def _insert(result: Array, rows: Array, first: Array) -> Array:
    """In place. Rows past the end are dropped."""
    index = first + jnp.arange(len(rows), dtype=first.dtype)
    return result.at[index].set(rows, mode="drop", unique_indices=True, indices_are_sorted=True)


def simulate(
    key: Array,
    process: AbstractProcess,
    n_paths: int,
    *,
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Any:
    """Draw `n_paths` paths, along a new first axis.

    Row i is `process.sample(jax.random.fold_in(key, i))` up to rounding, whatever the other
    arguments. Memory beyond the result does not grow with paths or jumps.

    Args:
        key: a JAX key.
        process: what to sample.
        n_paths: at most 4e9, and the result must fit in memory. `estimate` keeps none.
        batch_size: the paths that a device draws at once. The default suits its cache.
        devices: the devices to use. The default is all of them, on all hosts; every host then makes
            the same call and gets the whole result.
        progress: whether to show a bar. By default a run longer than two seconds shows one in a
            terminal or a notebook.

    Returns:
        A JAX array, or a NumPy array for a float64 process when `jax_enable_x64` is off.

    >>> import jaxcut as jc
    >>> grid = jc.Grid(jc.PowerKernel(0.25))
    >>> process = jc.LevyIntegral(grid, jc.Stable(1.0), jc.ConstantCutoff(0.01))
    >>> simulate(jax.random.key(0), process, n_paths=1000).shape
    (1000,)
    """
    key = typed_key(key)
    check_process(process)
    n_paths = validation.integer("n_paths", n_paths, 1, MAX_PATHS)
    if is_tracing():
        size = 256 if batch_size is None else batch_size
        return jax.lax.map(
            lambda row: process.sample(jax.random.fold_in(key, row)),
            jnp.arange(n_paths, dtype=np.uint32),
            batch_size=validation.integer("batch_size", size, 1, MAX_BATCH_SIZE),
        )

    on_host = process._needs_float64() and not jax.enable_x64.value
    with jax.enable_x64(on_host or jax.enable_x64.value):
        sampler = process._checked_sampler()
        shapes = path_shapes(sampler, key)
        plan = make_plan(process._workload(), path_bytes(shapes), n_paths, batch_size, devices)
        device = None if on_host else plan.mesh.local_devices[0]
        needed, limit = n_paths * path_bytes(shapes), _MEMORY_SHARE * _memory(device)
        if needed > limit:
            raise ValueError(
                f"{n_paths:,} paths need {needed / 1e9:,.1f} GB, and {limit / 1e9:,.1f} GB may be "
                "used: use estimate, which averages a statistic in constant memory"
            )

        allocate: Any = np.empty if on_host else functools.partial(jnp.zeros, device=device)
        result = jax.tree.map(lambda x: allocate((n_paths, *x.shape), x.dtype), shapes)

        def insert(whole: Any, rows: Array, first: int, count: int) -> Any:
            if not on_host:
                return _insert(whole, rows, np.uint32(first))
            whole[first : first + count] = np.asarray(rows)[:count]
            return whole

        with contextlib.closing(run(plan, sampler, key, n_paths, progress)) as calls:
            for first, count, rows in calls:
                result = jax.tree.map(
                    functools.partial(insert, first=first, count=count), result, rows
                )
        return result
