"""A loop of prices, each with new numbers in its measure and its payoff: time and memory. Linux."""

import sys
import time
from collections.abc import Iterator
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from harness import print_machine, print_table

import jaxcut as jc


def price(sigma: float) -> jc.Estimate:
    measure = jc.Merton(sigma, 3, 0, 0.1)
    forward = 100 * np.exp(0.03 - measure.cumulant(1))
    process = jc.LevyProcess(measure, 1.0)
    return jc.estimate(0, process, lambda z: jnp.maximum(95 - forward * jnp.exp(z), 0), 1000)


def rows(steps: int) -> Iterator[list[float]]:
    price(0.1)
    for part in np.split(np.linspace(0.1, 0.3, steps), 5):
        start = time.perf_counter()
        for sigma in part:
            price(float(sigma))
        megabytes = int(Path("/proc/self/statm").read_text().split()[1]) / 256
        maps = len(Path("/proc/self/maps").read_text().splitlines())
        yield [len(part), 1e3 * (time.perf_counter() - start) / len(part), round(megabytes), maps]


if __name__ == "__main__":
    print_machine()
    header = ["further steps", "ms a step", "resident MB", "memory maps"]
    print_table("A calibration loop", header, rows(int(sys.argv[1]) if sys.argv[1:] else 3000))
