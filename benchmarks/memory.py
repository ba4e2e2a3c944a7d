"""Peak memory and time against paths, jumps and times. Each case runs in a new interpreter."""

import json
import resource
import subprocess
import sys
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from harness import print_machine, print_table, seconds

import jaxcut as jc

# function, paths, jumps per path, times (0 for X_T alone)
CASES = [
    ("estimate", 10**6, 10, 0),
    ("estimate", 10**8, 10, 0),
    ("simulate", 10**6, 10, 10),
    ("simulate", 10**7, 10, 10),
    ("simulate", 1, 10**6, 10**3),
    ("simulate", 1, 10**7, 10**4),
    ("simulate", 1, 10**7, 0),
]


def peak_megabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def measure(function: str, n_paths: int, jumps: int, n_times: int) -> list[float]:
    grid, times = jc.Grid(jc.PowerKernel(0)), np.arange(1, n_times + 1) / max(n_times, 1)
    cutoff = jc.ConstantCutoff((2 / jumps) ** (1 / 1.5))
    process = jc.LevyIntegral(
        grid, jc.Stable(1.5), cutoff, times=times if n_times else None, small_jumps="drop"
    )
    statistic = [jnp.tanh] * (function == "estimate")

    def run() -> Any:
        return getattr(jc, function)(
            jax.random.key(0), process, *statistic, n_paths, progress=False
        )

    before = peak_megabytes()
    result = getattr(run(), "nbytes", 0) / 1e6
    return [result, peak_megabytes() - before - result, peak_megabytes() - result, seconds(run)]


def rows() -> Iterator[list[Any]]:
    for case in CASES:
        output = subprocess.check_output([sys.executable, __file__, json.dumps(case)])
        *megabytes, elapsed = json.loads(output)
        yield [case[0], *(f"{n:,}" for n in case[1:]), *map(round, megabytes), elapsed]


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(measure(*json.loads(sys.argv[1]))))
    else:
        print_machine()
        header = ["call", "paths", "jumps", "times", "result, MB", "peak growth beyond it, MB"]
        print_table("Memory", [*header, "whole interpreter beyond it, MB", "warm, s"], rows())
