"""Compile what `simulate`, `estimate` and the search would run on an H100, with no card.

It runs nothing, so it gives no time. Each turn of a loop of unknown length waits for the host.
"""

import re
import sys
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies

import jaxcut as jc
from jaxcut._numerics.differences import Movable
from jaxcut.montecarlo import batches, gradients, tally
from jaxcut.montecarlo.tasks import Task

H100 = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 shared_memory_per_block: 49152
  shared_memory_per_core: 233472 threads_per_core_limit: 2048 core_count: 132 fpus_per_core: 128
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 3352320000000 l2_cache_size: 52428800 clock_rate_ghz: 1.98
  device_memory_size: 84942979072 shared_memory_per_block_optin: 232448
  cuda_compute_capability { major: 9 minor: 0 }
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  driver_version: "13.0.0" runtime_version: "13.0.0" compile_time_toolkit_version: "13.0.0"
}
platform_name: "CUDA"
dnn_version_info { major: 9 minor: 10 patch: 0 }
runtime_version { major: 13 minor: 0 }
device_description_str: "NVIDIA H100 80GB HBM3"
"""
[CARD] = topologies.get_topology_desc("h100", "cuda", target_config=H100, topology="1x1x1").devices
OPTIONS = batches.Options(None, jax.sharding.Mesh(np.array([CARD]), ("paths",)), False)
KEY, DAYS, MOST_MEBIBYTES = jax.random.key(0), np.arange(1, 253) / 252, 8192
LEAST_PATHS = {"X_T": 2**19, "SDE": 2**19, "daily paths": 2**24 / 252}


def processes(dtype: type) -> Iterator[tuple[str, jc.AbstractProcess]]:
    grid, measure = jc.Grid(jc.PowerKernel(0.3)), jc.CGMY(0.1, 2, 3.5, 1.5)
    cutoff, nig = jc.closed_form_cutoff(grid, measure, budget=1000), jc.NIG(15, -5, 0.5)
    yield "X_T", (noise := jc.LevyIntegral(grid, measure, cutoff, dtype=dtype))
    yield "daily paths", jc.LevyProcess(nig, DAYS, dtype=dtype)
    mixed = measure + jc.Merton(0.1, 3, 0, 0.1)
    yield "integral", jc.LevyIntegral(grid, mixed, cutoff, times=DAYS, dtype=dtype)
    drift = {"drift": lambda t, x: -x, "max_step": 1 / 64}
    yield "SDE", (sde := jc.SDE(noise, 0.0, jump=lambda t, x: jnp.cos(x), **drift))
    yield "Extremes", jc.Extremes(sde, lower=-1, upper=1)
    clocked = {"effect": lambda t, x, z: jnp.sin(z), "intensity": lambda t, x: 1 + jnp.cos(x)}
    own = jc.SDE(jc.LevyProcess(nig, 1.0, budget=20, dtype=dtype), 0.0, **clocked, **drift)
    yield "Coupled, effect and intensity", jc.Coupled(own, own)
    rough = jc.VolterraGrid(jc.GammaKernel(-0.3, 1), DAYS)
    yield "Volterra", jc.Volterra(rough, nig, jc.ConstantCutoff(1e-3), dtype=dtype)
    spot = jc.VolterraGrid(jc.GammaKernel(0, 20), DAYS)
    yield (
        "Ornstein–Uhlenbeck",
        jc.Volterra(spot, jc.Merton(1, 9, 1, 1), with_driver=True, dtype=dtype),
    )
    clock = jc.LevyProcess(jc.Gamma(5, 5), DAYS, dtype=dtype)
    yield "Subordinated", jc.Subordinated(clock, np.eye(2))


def for_the_card(function: Callable[..., Any], *arguments: Any) -> Any:
    arrays, fixed = eqx.partition(arguments, eqx.is_array)
    place = jax.sharding.NamedSharding(OPTIONS.mesh, jax.sharding.PartitionSpec())
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, jax.typeof(x).dtype, sharding=place), arrays
    )
    program = jax.jit(lambda arrays: function(*eqx.combine(arrays, fixed)))
    return program.lower(shapes).compile({"xla_gpu_autotune_level": 0})


def report(name: str, dtype: type, paths: int, program: Any) -> bool:
    text, mebibytes = program.as_text(), program.memory_analysis().temp_size_in_bytes >> 20
    bodies = dict(re.findall(r"^%?(\S+) \(.*?\{$(.*?)^\}", text, re.M | re.S))
    kernels = [bodies[loop].count(" fusion(") for loop in re.findall(r"body=%?([\w.\-]+)", text)]
    print(f"| {name} | {dtype.__name__} | {paths:,} | {kernels} | {mebibytes:,} |", flush=True)
    return (
        paths >= LEAST_PATHS.get(name, 0) and mebibytes <= MOST_MEBIBYTES and "callback" not in text
    )


def sampled(name: str, dtype: type, sampler: Any, workload: Any, summary: Any = None) -> bool:
    row_bytes = batches.path_bytes(batches.path_shapes(sampler, KEY))
    plan = batches.make_schedule(workload, row_bytes, 10**9, OPTIONS)

    def call(sampler: Any, summary: Any, key: Any, first: Any, count: Any) -> Any:
        rows = batches._call(plan, sampler, key, first, count)
        return rows if summary is None else summary(rows, count)

    program = for_the_card(call, sampler, summary, KEY, np.uint32(0), np.int32(0))
    return report(name, dtype, plan.batch_size, program)


def answers(dtype: type) -> Iterator[bool]:
    """A mean, and its gradient with a step."""
    built = []

    def model(alpha: Any) -> Any:
        process = jc.LevyProcess(jc.NIG(alpha, -5, 0.5), 1.0, budget=100, dtype=dtype)
        task = Task.of(KEY, process, lambda z: z > 0)
        built.append((Movable.of(task), process._workload()))
        return alpha

    with jax.enable_x64(True):
        jax.jvp(model, (15.0,), (1.0,))
        [(movable, workload)] = built
        yield sampled(
            "estimate", dtype, movable.tree.sampler, workload, tally.Summary(movable.tree.columns)
        )
        slopes = gradients._Derivatives(movable, None, np.zeros(1), np.ones(1))
        yield sampled("gradient", dtype, slopes, workload, tally.Summary(gradients._columns))


def main() -> Iterator[bool]:
    print("| program | dtype | paths per launch | kernels in each loop | temporaries, MiB |")
    print("|---|---|---|---|---|")
    for dtype in np.float64, np.float32:
        with jax.enable_x64(dtype == np.float64):
            for name, process in processes(dtype):
                yield sampled(name, dtype, process._checked_sampler(KEY), process._workload())
        yield from answers(dtype)
    with jax.enable_x64(True):
        grid = jc.Grid(jc.PowerKernel(0.3))
        search = for_the_card(
            lambda m: jc.optimize_cutoff(grid, m, budget=1000).log_c, jc.Stable(1.5)
        )
        yield report("search under jit", np.float64, 1, search)


if __name__ == "__main__":
    if not all(list(main())):
        sys.exit("a batch is too small, a program too large, or one calls back to the host")
