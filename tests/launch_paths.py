"""Run by test_devices in a new interpreter: saves paths and an estimate.

Arguments: the output file, then for several hosts the coordinator's port and this host's number.
"""

import sys

import jax
import numpy as np

import jaxcut as jc


def compute():
    grid, key = jc.Grid(jc.PowerKernel(0.3)), jax.random.key(5)
    process = jc.LevyIntegral(grid, jc.Stable(1.5), jc.ConstantCutoff(0.1), times=[0.5, 1])
    # Several calls, the last of which does not fill its devices.
    n_paths = 300_007
    found = jc.estimate(key, process, jax.numpy.tanh, n_paths)
    alone = jc.LevyIntegral(grid, process.measure, process.cutoff)
    volterra = jc.Volterra(jc.VolterraGrid(grid.kernel, [0.5, 1]), process.measure, process.cutoff)
    return {
        "paths": jc.simulate(key, process, n_paths),
        "mean": found.mean,
        "alone": jc.simulate(key, alone, 1001),
        "volterra": jc.simulate(key, volterra, 1001),
    }


if __name__ == "__main__":
    output, *cluster = sys.argv[1:]
    if cluster:
        address = f"127.0.0.1:{cluster[0]}"
        jax.distributed.initialize(
            address,
            num_processes=2,
            process_id=int(cluster[1]),
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
    np.savez(output, devices=jax.device_count(), **compute())
