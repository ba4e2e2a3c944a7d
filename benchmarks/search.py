"""The free-form search beside SciPy's SLSQP, and its growth with the number of nodes."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from harness import best_seconds, print_machine, print_table, seconds
from scipy.optimize import minimize

import jaxcut as jc

ALPHA, SIGMA, BUDGET = 1.5, 0.3, 1000.0
KERNEL, MEASURE = jc.PowerKernel(SIGMA), jc.Stable(ALPHA)


def slsqp(grid: jc.Grid, start: np.ndarray) -> np.ndarray:
    """The same problem on the same nodes, in logarithms and with exact gradients."""
    times = grid.times
    weights = np.diff(np.concatenate([[0], np.sqrt(times[1:] * times[:-1]), [1]]))

    def log_total(scale: np.ndarray, power: float, log_r: np.ndarray) -> tuple[float, np.ndarray]:
        terms = scale * np.exp(power * log_r)
        return np.log(terms.sum()), power * terms / terms.sum()

    variance = partial(log_total, weights * times ** (-2 * SIGMA), 2 - ALPHA)
    cost = partial(log_total, 2 * weights / BUDGET, -ALPHA)
    return minimize(
        variance,
        start,
        jac=True,
        method="SLSQP",
        bounds=[(-300, 0)] * len(start),
        constraints={"type": "eq", "fun": lambda x: cost(x)[0], "jac": lambda x: cost(x)[1]},
        options={"maxiter": 1000, "ftol": 1e-16},
    ).x


def error(grid: jc.Grid, log_r: np.ndarray) -> float:
    log_c = np.log(2 / (BUDGET * (1 - ALPHA * SIGMA))) / ALPHA
    return float(np.abs(log_r - log_c - SIGMA * grid.log_times).max())


def against_slsqp() -> Iterator[list[Any]]:
    grid = jc.Grid(KERNEL, size=256)
    start = np.random.default_rng(0).uniform(-8, 0, grid.size)
    search = partial(jc.optimize_cutoff, grid, budget=BUDGET, init=jc.GridCutoff(grid, start))
    first = seconds(lambda: search(MEASURE))
    warm = best_seconds(lambda: search(MEASURE), 20)
    ours = error(grid, search(MEASURE).cutoff.log_values)
    found = []
    peer = seconds(lambda: found.append(slsqp(grid, start)))
    yield ["jaxcut, first call", first, first / warm, ours]
    yield ["jaxcut, warm", warm, 1.0, ours]
    changed = seconds(lambda: search(jc.Stable(1.2, M=3)))
    yield ["jaxcut, new parameter values", changed, changed / warm, "-"]
    yield ["SLSQP", peer, round(peer / warm), error(grid, found[0])]


def by_size() -> Iterator[list[Any]]:
    for size in (1000, 10_000, 100_000):
        grid = jc.Grid(KERNEL, size=size)
        search = partial(jc.optimize_cutoff, grid, MEASURE, budget=BUDGET)
        elapsed = best_seconds(search)
        yield [size, elapsed, 1e6 * elapsed / size, error(grid, search().cutoff.log_values)]


def main() -> None:
    print_machine()
    header = ["method", "seconds", "× warm search", "worst error in log r"]
    print_table("256 nodes, random start", header, against_slsqp())
    header = ["nodes", "seconds", "µs per node", "worst error in log r"]
    print_table("Warm search by grid size", header, by_size())


if __name__ == "__main__":
    main()
