"""The first answer from a new interpreter, with no compilation cache, and the same call warm.

Each case runs in a process of its own. An optional argument is the folder of another checkout of
jaxcut, whose times are measured in turns with these.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from harness import best_seconds, print_machine, print_table, seconds

import jaxcut as jc


def put(z: jax.Array) -> jax.Array:
    return jnp.maximum(1 - jnp.exp(z), 0)


def meixner(z: jax.Array) -> jax.Array:
    return 0.6 * jnp.exp(-z) / (z * jnp.sinh(jnp.pi * z / 0.4))


def price(measure: Any) -> Any:
    grid = jc.Grid(jc.PowerKernel(0))
    cutoff = jc.closed_form_cutoff(grid, measure, budget=1000).cutoff
    process = jc.LevyIntegral(grid, measure, cutoff, small_jumps="gaussian")
    return jc.estimate(jax.random.key(0), process, put, 10**5).mean


def cgmy_price() -> Any:
    return price(jc.CGMY(1, 5, 8, 0.5))


def volterra() -> Any:
    grid, measure = jc.VolterraGrid(jc.GammaKernel(-0.3, 1), np.arange(1, 17) / 16), jc.NIG(4, 1, 1)
    cutoff = jc.closed_form_cutoff(grid, measure, budget=1000).cutoff
    return jc.simulate(jax.random.key(0), jc.Volterra(grid, measure, cutoff), 1000)


def search_and_simulate() -> Any:
    grid, measure = jc.Grid(jc.PowerKernel(0.3)), jc.Stable.from_scale(1.5)
    fit = jc.optimize_cutoff(grid, measure, budget=1000)
    jc.log_distance(grid, fit.cutoff, jc.closed_form_cutoff(grid, measure, budget=1000).cutoff)
    process = jc.LevyIntegral(grid, measure, fit.cutoff, small_jumps="gaussian")
    return jc.simulate(jax.random.key(0), process, 10**6)


def cdf() -> Any:
    return jc.Law(jc.Grid(jc.PowerKernel(0.3)), jc.CGMY(1, 5, 8, 0.5)).cdf(0.1)


# What runs first and is not timed, and what is timed.
CASES = {
    "a CGMY price from 10⁵ paths": (None, cgmy_price),
    "then an NIG price": (cgmy_price, lambda: price(jc.NIG(15, -5, 0.5))),
    "a `CustomMeasure` price": (None, lambda: price(jc.CustomMeasure(meixner))),
    "a Volterra cutoff, process and sample at 16 times": (None, volterra),
    "the README's search and 10⁶ paths": (None, search_and_simulate),
    "`Law.cdf`": (None, cdf),
}


def in_new_process(name: str, checkout: Path) -> list[float]:
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    environment["PYTHONPATH"] = str(checkout)
    command = [sys.executable, __file__, name]
    return list(map(float, subprocess.check_output(command, env=environment, text=True).split()))


def rows(others: list[Path]) -> Iterator[list[Any]]:
    for name in CASES:
        row = in_new_process(name, Path(__file__).parents[1])
        for other in others:
            row += [a / b for a, b in zip(row, in_new_process(name, other), strict=True)]
        yield [name, *row]


def main(arguments: list[str]) -> None:
    if arguments and arguments[0] in CASES:
        before, timed = CASES[arguments[0]]
        if before:
            before()
        print(seconds(timed), best_seconds(timed))
        return
    print_machine()
    others = [Path(folder).resolve() for folder in arguments[:1]]
    header = ["call", "first, s", "warm, s"] + ["first, over the other's", "warm"] * len(others)
    print_table("First calls", header, rows(others))


if __name__ == "__main__":
    main(sys.argv[1:])
