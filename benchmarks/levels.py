"""Estimates to a tolerance: their true error over many keys, and their work against one level's.

Optional arguments are the number of keys, and then the tolerances for the work.
"""

import sys
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from harness import print_machine, print_table

import jaxcut as jc
from jaxcut.montecarlo.batches import Options
from jaxcut.montecarlo.levels import Run
from jaxcut.montecarlo.tasks import Task

CGMY = jc.CGMY(C=0.1, G=4, M=6, Y=1.4)
FORWARD = 100 * np.exp((0.03 - CGMY.cumulant(1)) / 2)
TOLERANCES = [2e-3, 5e-4, 1.5e-4, 3e-5, 1e-5]


def coarse(measure: Any, horizon: float) -> jc.LevyProcess:
    return jc.LevyProcess(measure, horizon, budget=3, small_jumps="drop")


def put(z: jax.Array) -> jax.Array:
    return np.exp(-0.015) * jnp.maximum(95 - FORWARD * jnp.exp(z), 0)


def supremum(path: Any) -> jax.Array:
    return path.maximum


def linear() -> jc.SDE:
    return jc.SDE(
        coarse(jc.TruncatedStable(1.5, M=0.2), 1.0),
        1.0,
        drift=lambda t, x: 0.05 * x,
        diffusion=lambda t, x: 0.2 * x,
        jump=lambda t, x: 0.5 * x,
        max_step=1.0,
    )


def errors(keys: int) -> Iterator[list[Any]]:
    # The exact values come from Fourier inversion, Spitzer's formula and the Doléans-Dade formula.
    for name, process, statistic, exact, tolerance in (
        ("CGMY put, Y = 1.4", coarse(CGMY, 0.5), put, 6.187156880417, 0.1),
        ("its mean supremum", jc.Extremes(coarse(CGMY, 0.5)), supremum, 0.142867701999, 2e-3),
        ("linear SDE, E X²", linear(), jnp.square, 1.552707218511, 0.025),
    ):
        as_built = jc.estimate(0, process, statistic, 10**5).mean - exact
        found = [jc.estimate(key, process, statistic, tolerance=tolerance) for key in range(keys)]
        error = np.sqrt(np.mean([(each.mean - exact) ** 2 for each in found]))
        levels = np.mean([len(each.levels) for each in found])
        yield [name, tolerance, float(as_built / tolerance), error / tolerance, levels]


def multilevel(process: Any, tolerance: float) -> tuple[jc.Estimate, float]:
    """The estimate and all its work, with that of the pilots and of the levels left out."""
    key, options = jax.random.key(0), Options.checked(None, None, False)
    with jax.enable_x64(True), options.bar(1) as bar:
        task = Task.of(key, process, supremum)
        run = Run(key, process, task, np.array([tolerance]), np.inf, options, bar)
        return run.finish(), run.work


def power_law(values: list[float], levels: np.ndarray) -> np.ndarray:
    """Values at levels 1, 2, …, continued with the ratio of the last two."""
    known = np.log(np.abs(values))
    beyond = known[-1] + (known[-1] - known[-2]) * (levels - len(known))
    inside = np.interp(levels, np.arange(1, len(known) + 1), known)
    return np.exp(np.where(levels > len(known), beyond, inside))


def work(tolerances: list[float]) -> Iterator[list[Any]]:
    """One level is given what no user has: its own bias at each budget, from the tightest run."""
    measure = jc.CGMY(C=1, G=5, M=8, Y=0.5)
    process = jc.Extremes(coarse(measure, 1.0))
    runs = [multilevel(process, tolerance) for tolerance in tolerances]
    levels = runs[-1][0].levels
    variance = levels[0].n_paths * levels[0].standard_error ** 2
    means = [level.mean for level in levels[1:]]

    # Level l has 8 * 4^l jumps, and the bias of a budget is the sum of the corrections above it.
    heights = np.arange(0, 6, 0.25)
    biases = np.array([power_law(means, height + np.arange(1, 9)).sum() for height in heights])
    singles = [jc.Extremes(jc.LevyProcess(measure, 1.0, budget=8 * 4**h)) for h in heights]
    costs = np.array([single._workload().work for single in singles])

    for tolerance, (_, spent) in zip(tolerances, runs, strict=True):
        room = tolerance**2 - biases**2
        single = np.where(room > 0, variance * costs / room, np.inf)
        budget = round(8 * 4 ** heights[single.argmin()])
        yield [tolerance, spent, budget, single.min(), single.min() / spent]


if __name__ == "__main__":
    print_machine()
    keys = int(sys.argv[1]) if sys.argv[1:] else 50
    header = ["mean", "tolerance", "error as built / tolerance", "RMS error / tolerance", "levels"]
    if keys:
        print_table(f"Error over {keys} keys", header, errors(keys))
    tolerances = [float(text) for text in sys.argv[2:]] or TOLERANCES
    header = ["tolerance", "multilevel", "best fixed budget", "its work", "ratio"]
    print_table("Jumps and steps for the mean supremum of CGMY, Y = 0.5", header, work(tolerances))
