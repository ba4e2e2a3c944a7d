"""Where paths are drawn: which devices, how much memory they have, and whether hosts agree."""

import contextlib
import functools
import hashlib
import math
import operator
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._numerics.backend import outside_transformations
from .._numerics.internals import not_cached_on_disk

T = TypeVar("T")

_WHOLE, _SPLIT = PartitionSpec(), PartitionSpec("paths")


def users_mesh() -> Mesh | None:
    """The mesh of `jax.set_mesh`, which not every version of JAX lets one ask for."""
    if jax.sharding.get_abstract_mesh().empty:
        return None
    with outside_transformations():
        return jax.device_put(np.float32(0), _WHOLE).sharding.mesh


def _default_devices() -> list[Any]:
    if (mesh := users_mesh()) is not None:
        return list(mesh.devices.flat)
    default = jax.default_device.value
    return [default] if isinstance(default, jax.Device) else jax.devices(default)


def checked_mesh(devices: Any) -> Mesh:
    """The devices along one axis, named "paths"."""
    if devices is None:
        devices = _default_devices()
    chosen = list(devices) if isinstance(devices, Sequence | np.ndarray) else [devices]
    if not chosen or not all(isinstance(device, jax.Device) for device in chosen):
        raise TypeError(
            f"devices must be a list of JAX devices, as from jax.devices(), got {devices!r:.80}"
        )
    if len(set(chosen)) < len(chosen):
        raise ValueError(f"devices must not repeat, got {devices!r:.200}")
    return Mesh(np.array(chosen), ("paths",))


def is_cpu(mesh: Mesh) -> bool:
    return mesh.devices[0].platform == "cpu"


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def memory(device: Any) -> float:
    """The free bytes of an accelerator, or all those of the host, within a cgroup v2 limit."""
    limits = [math.inf]
    if device is not None and device.platform != "cpu":
        stats = device.memory_stats() or {}
        return stats.get("bytes_limit", math.inf) - stats.get("bytes_in_use", 0)
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def _local(leaf: Any) -> Any:
    whole = isinstance(leaf, jax.Array) and leaf.is_fully_replicated
    return leaf.addressable_data(0) if whole and not leaf.is_fully_addressable else leaf


def replicated(mesh: Mesh, tree: Any) -> Any:
    """Every host holds the same values, so each fills its own devices."""

    def place(leaf: Any) -> Any:
        if not eqx.is_array(leaf):
            return leaf
        copies = [jax.device_put(_local(leaf), device) for device in mesh.local_devices]
        if mesh.size == 1:
            return copies[0]
        return jax.make_array_from_single_device_arrays(
            leaf.shape, NamedSharding(mesh, _WHOLE), copies
        )

    return jax.tree.map(place, tree)


def _digest(tree: Any) -> np.ndarray:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        if not eqx.is_array(leaf):
            # An address is local to its host.
            digest.update(re.sub("0x[0-9a-f]+", "", repr(leaf)).encode())
        elif jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            digest.update(np.asarray(_local(jax.random.key_data(leaf))).tobytes())
        else:
            digest.update(np.asarray(_local(leaf)).tobytes())
    return np.frombuffer(digest.digest(), np.uint32)


def on_each(mesh: Mesh, function: Callable[..., T], shared: Any, own: Any = None) -> T:
    """`function(device's number, shared, its part of own)`, joined along the first axis."""
    if mesh.size == 1:
        return function(np.int32(0), shared, own)
    arrays, fixed = eqx.partition(shared, eqx.is_array)

    def on_device(arrays: Any, own: Any) -> T:
        return function(jax.lax.axis_index("paths"), eqx.combine(arrays, fixed), own)

    return jax.shard_map(
        on_device, mesh=mesh, in_specs=(_WHOLE, _SPLIT), out_specs=_SPLIT, check_vma=False
    )(arrays, own)


@functools.partial(jax.jit, static_argnums=0)
def _gathered(mesh: Mesh, tree: T) -> list[T]:
    def gather(own: T) -> list[T]:
        stacked = jax.lax.all_gather(own, "paths")
        return [jax.tree.map(operator.itemgetter(k), stacked) for k in range(mesh.size)]

    sharded = jax.shard_map(gather, mesh=mesh, in_specs=_SPLIT, out_specs=_WHOLE, check_vma=False)
    return sharded(tree)


def parts(mesh: Mesh, tree: T) -> list[T]:
    """Each device's part of a tree that is split along its first axis, on a local device."""
    if mesh.size == 1:
        return [tree]
    if not mesh.is_multi_process:

        def shard(device: Any, leaf: Any) -> Any:
            return next(each.data for each in leaf.addressable_shards if each.device == device)

        return [jax.tree.map(functools.partial(shard, each), tree) for each in mesh.devices.flat]
    # Only the first host writes JAX's cache, and CPU hosts hang in a collective that one of them
    # loads and another compiles. So this is the only collective, and every host compiles it.
    with not_cached_on_disk():
        return jax.tree.map(lambda x: x.addressable_data(0), _gathered(mesh, tree))


def check_hosts_agree(mesh: Mesh, tree: Any) -> None:
    """Hosts pool their paths, which is right only if all of them were asked the same."""
    if not mesh.is_multi_process:
        return
    own = _digest(tree)[None]
    rows = NamedSharding(mesh, _SPLIT)
    digests = jax.make_array_from_callback((mesh.size, own.size), rows, lambda _: own)
    if any((np.asarray(digest) != own).any() for digest in parts(mesh, digests)):
        raise ValueError(
            "the hosts were given different keys, processes, statistics or options, so their paths "
            "cannot be pooled. Make the same call on every host, or let each do its own work with "
            "devices=jax.local_devices()"
        )
