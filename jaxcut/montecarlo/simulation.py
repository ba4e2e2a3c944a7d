"""Many paths of any process."""

import contextlib
import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics import validation
from .._numerics.backend import on_the_host
from .._numerics.internals import is_tracing
from ..processes.base import AbstractProcess
from ..processes.samplers import Sampler, path_shapes
from . import devices as where
from .batches import (
    MAX_PATHS,
    Batches,
    Options,
    check_process,
    checked_key,
    draw_rows,
    make_schedule,
    path_bytes,
)
from .tally import warn_of_nan_paths

_MEMORY_SHARE = 0.8


@functools.partial(jax.jit, donate_argnums=0)
def _insert(result: Array, rows: Array, first: Array) -> Array:
    """In place. Rows past the end are dropped."""
    index = first + jnp.arange(len(rows), dtype=first.dtype)
    return result.at[index].set(rows, mode="drop", unique_indices=True, indices_are_sorted=True)


def _nan_paths(rows: Any, count: int, xp: Any) -> int:
    flags = [xp.isnan(xp.asarray(x)) for x in jax.tree.leaves(rows) if eqx.is_inexact_array(x)]
    found = [flag.reshape(len(flag), -1).any(axis=1) for flag in flags if flag.any()]
    return int(np.any(found, axis=0)[:count].sum()) if found else 0


@eqx.filter_jit
def _traced_rows(sampler: Sampler, key: Array, n_paths: int, batch_size: int) -> Any:
    """Under `jit`, so that a loop of `grad` calls compiles once."""
    blocks = -(-n_paths // batch_size)
    rows = jnp.arange(blocks * batch_size, dtype=np.uint32).reshape(blocks, batch_size)
    # The padding repeats a path, since a NaN among others would reach the gradient.
    rows = jnp.minimum(rows, np.uint32(n_paths - 1))
    found = jax.lax.map(functools.partial(draw_rows, sampler, key), rows)
    return jax.tree.map(lambda x: x.reshape(rows.size, *x.shape[2:])[:n_paths], found)


def _traced(key: Array, process: AbstractProcess, n_paths: int, options: Options) -> Any:
    sampler = process._pathwise_sampler(key)
    schedule = make_schedule(
        process._workload(), path_bytes(path_shapes(sampler, key)), n_paths, options
    )
    return _traced_rows(sampler, key, n_paths, min(schedule.batch_size, n_paths))


def _direct(
    key: Array, process: AbstractProcess, n_paths: int, options: Options, in_numpy: bool
) -> Any:
    sampler = process._checked_sampler(key)
    shapes = path_shapes(sampler, key)
    device = None if in_numpy else options.mesh.local_devices[0]
    needed, limit = n_paths * path_bytes(shapes), _MEMORY_SHARE * where.memory(device)
    if needed > limit:
        raise ValueError(
            f"{n_paths:,} paths need {needed / 1e9:,.1f} GB, and {limit / 1e9:,.1f} GB may be "
            "used: use estimate, which averages a statistic in constant memory"
        )
    batches = Batches(key, sampler, process._workload(), n_paths, options)
    with contextlib.nullcontext() if in_numpy else jax.default_device(device):
        allocate: Any = np.empty if in_numpy else functools.partial(jnp.zeros, device=device)
        result = jax.tree.map(lambda x: allocate((n_paths, *x.shape), x.dtype), shapes)

    def copy_out(first: int, count: int, rows: Any) -> int:
        rows = jax.device_get(rows)
        for whole, part in zip(jax.tree.leaves(result), jax.tree.leaves(rows), strict=True):
            whole[first : first + count] = part[:count]
        return _nan_paths(rows, count, np)

    broken, calls = 0, batches.calls(range(n_paths), finish=copy_out if in_numpy else None)
    with options.bar(n_paths) as bar, contextlib.closing(calls):
        for first, count, rows in calls:
            if not in_numpy:
                # With x64 off an index is an int32, and rows from 2^31 on would be dropped.
                with jax.enable_x64(True):
                    insert = functools.partial(_insert, first=np.int64(first))
                    result = jax.tree.map(insert, result, jax.device_put(rows, device))
                rows = _nan_paths(rows, count, np if where.is_cpu(options.mesh) else jnp)
            broken += rows
            bar.update(count)
    warn_of_nan_paths(broken, n_paths)
    return result


def simulate(
    key: Array | int,
    process: AbstractProcess,
    n_paths: int,
    *,
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Any:
    """Draw `n_paths` paths, along a new first axis.

    Row i is `process.sample(jax.random.fold_in(key, i))` up to rounding, whatever the other
    arguments. Memory beyond the result does not grow with paths or jumps. It warns of paths that
    hold a NaN. Under `jit`, `vmap` or `grad` it runs on one device, and does not warn.

    Args:
        key: a JAX key or an integer seed.
        process: what to sample.
        n_paths: at most 4e9, and the result must fit in memory. `estimate` keeps none.
        batch_size: the paths that a device draws at once. The default suits its cache.
        devices: the devices to use. The default is those of `jax.set_mesh` or `jax.default_device`,
            or else all of them, on all hosts; every host must then make the same call, and gets
            the whole result.
        progress: whether to show a bar. By default a run longer than two seconds shows one in a
            terminal or a notebook.

    Returns:
        JAX arrays, or NumPy arrays for a float64 process when `jax_enable_x64` is off.

    >>> import jaxcut as jc
    >>> grid = jc.Grid(jc.PowerKernel(0.25))
    >>> process = jc.LevyIntegral(grid, jc.Stable(1.0), jc.ConstantCutoff(0.01))
    >>> simulate(0, process, n_paths=1000).shape
    (1000,)
    """
    check_process(process)
    n_paths = validation.integer("n_paths", n_paths, 1, MAX_PATHS)
    options = Options.checked(batch_size, devices, progress)
    if is_tracing():
        process._check_precision()
        return _traced(checked_key(key), process, n_paths, options)

    in_numpy = process._needs_float64() and not jax.enable_x64.value
    with on_the_host(), process._precision():
        result = _direct(checked_key(key), process, n_paths, options, in_numpy)
    if in_numpy or (mesh := where.users_mesh()) is None:
        return result
    return where.replicated(mesh, result)
