"""The free-form search beside general solvers, by the size of the grid, and at every time.

Every solver gets the same functionals of log r, their gradients from JAX and a constant start.
An argument of "small" runs a quick version.
"""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from harness import best_seconds, print_machine, print_table, seconds
from scipy import optimize

import jaxcut as jc

SMALL = sys.argv[1:] == ["small"]
ALPHA, SIGMA, BUDGET = 1.5, 0.3, 1000.0
KERNEL, MEASURE, TEMPERED = jc.PowerKernel(SIGMA), jc.Stable(ALPHA), jc.CGMY(1, 5, 8, 0.5)
GRID = jc.Grid(KERNEL, size=64 if SMALL else 256)
# Plain sums, so that no solver's trial step meets a divergent integral.
WEIGHTS = GRID.integrate(np.eye(GRID.size))
START = np.full(GRID.size, np.log(2 / BUDGET) / ALPHA)
PATIENCE, GOOD_ENOUGH = 0.5 if SMALL else 4.0, 1e-8


def cost(t: jax.Array, r: jax.Array) -> jax.Array:
    return WEIGHTS @ MEASURE.tail(r)


def variance(t: jax.Array, r: jax.Array) -> jax.Array:
    return WEIGHTS @ (t ** (-2 * SIGMA) * MEASURE.small_jump_variance(r))


def two_squares(t: jax.Array, r: jax.Array) -> jax.Array:
    late = WEIGHTS @ (0.3 * jnp.exp(3 * t) * MEASURE.small_jump_variance(r))
    return variance(t, r) ** 2 + late**2


def in_logs(functional: Callable[..., jax.Array]) -> Callable[[np.ndarray], Any]:
    both = jax.jit(jax.value_and_grad(lambda x: jnp.log(functional(GRID.times, jnp.exp(x)))))
    both(START)
    return lambda x: jax.device_get(both(x))


def iterates(method: str, objective: Any, constraint: Any) -> list[tuple[float, np.ndarray]]:
    """A SciPy solver's iterates with their times, until it stops or has had its time."""
    found, started = [(0.0, START)], time.perf_counter()

    def record(x: np.ndarray, *_: Any) -> None:
        found.append((time.perf_counter() - started, x.copy()))
        if found[-1][0] > PATIENCE:
            raise TimeoutError

    run = partial(optimize.minimize, jac=True, method=method, callback=record)
    run = partial(run, bounds=optimize.Bounds(-100, 0, keep_feasible=True))
    with contextlib.suppress(TimeoutError):
        if method == "L-BFGS-B":
            multiplier = 0.0

            def lagrangian(x: np.ndarray) -> tuple[float, np.ndarray]:
                (value, slope), (excess, normal) = objective(x), constraint(x)
                value = value + multiplier * excess + 50 * excess**2
                return value, slope + (multiplier + 100 * excess) * normal

            for _ in range(8):
                x = run(lagrangian, found[-1][1], options={"ftol": 1e-16, "gtol": 1e-16}).x
                multiplier += 100 * constraint(x)[0]
        else:
            met = {"type": "eq", "fun": lambda x: constraint(x)[0]}
            met["jac"] = lambda x: constraint(x)[1]
            run(objective, START, constraints=met, tol=1e-16, options={"maxiter": 10_000})
    return found


def against_peers(error: Callable[..., jax.Array]) -> Iterator[list[Any]]:
    objective, constraint = in_logs(error), in_logs(lambda t, r: cost(t, r) / BUDGET)
    options = {"error": error, "cost": cost, "init": jc.GridCutoff(GRID, START)}
    search = partial(jc.optimize_cutoff, GRID, MEASURE, budget=BUDGET, **options)
    first, warm, ours = seconds(search), best_seconds(search), search().cutoff.log_values

    def at_budget(x: np.ndarray) -> np.ndarray:
        """A stable measure's cost is a power of the cutoff's scale."""
        return x + constraint(x)[0] / ALPHA

    def off_optimum(x: np.ndarray) -> float:
        """Half the spread of log(marginal error / marginal cost), whose slope in log r is 2."""
        return float(np.ptp(np.log(objective(x)[1] / -constraint(x)[1])) / 4)

    runs = {"jaxcut, first call": [(first, ours)], "jaxcut, warm": [(warm, ours)]}
    for method in ("SLSQP", "trust-constr", "L-BFGS-B"):
        runs[method] = iterates(method, objective, constraint)
    logs = {name: [objective(at_budget(x))[0] for _, x in run] for name, run in runs.items()}
    least = min(min(values) for values in logs.values())
    for name, run in runs.items():
        excess = np.array(logs[name]) - least
        reached = [run[i][0] for i in np.flatnonzero(excess <= GOOD_ENOUGH)] or ["never"]
        yield [name, reached[0], run[-1][0], float(excess[-1]), off_optimum(run[-1][1])]


def by_size() -> Iterator[list[Any]]:
    cases = [(MEASURE, 512), (TEMPERED, 512), (MEASURE, 10_000), (MEASURE, 100_000)]
    for measure, size in cases[:1] if SMALL else cases:
        grid = jc.Grid(KERNEL, size=size)
        search = partial(jc.optimize_cutoff, grid, measure, budget=BUDGET)
        first, warm = seconds(search), best_seconds(search, 10)
        gap = jc.log_distance(grid, search(), jc.closed_form_cutoff(grid, measure, budget=BUDGET))
        traced = partial(jax.jit(partial(jc.optimize_cutoff, grid)), measure, budget=BUDGET)
        under_jit = "-" if SMALL else best_seconds(traced, 10)
        yield [type(measure).__name__, size, first, warm, under_jit, float(gap)]


def every_time() -> Iterator[list[Any]]:
    cases = [(MEASURE, 16, 1.7), (MEASURE, 256, 1.7), (TEMPERED, 256, 1e-4)]
    for measure, count, bound in cases[:1] if SMALL else cases:
        grid = jc.VolterraGrid(KERNEL, np.arange(1, count + 1) / count)
        started = time.perf_counter()
        fit = jc.optimize_cutoff(grid, measure, target_variance=np.full(count, bound))
        elapsed = time.perf_counter() - started
        worst = jc.Volterra(grid, measure, fit.cutoff).residual_variance.max() / bound - 1
        yield [type(measure).__name__, count, elapsed, int(fit.iterations), float(worst)]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print_machine()
    header = ["method", f"s to within {GOOD_ENOUGH:g}", "s in all", "excess error", "off in log r"]
    for name, error in (("The variance", variance), ("A sum of two squares", two_squares)):
        print_table(f"{name}, on {GRID.size} nodes", header, against_peers(error))
    header = ["driver", "nodes", "first call, s", "warm, s", "under jit", "worst error in log r"]
    print_table("The default search", header, by_size())
    header = ["driver", "times", "first call, s", "Newton steps", "worst variance / bound - 1"]
    print_table("A bound at every time", header, every_time())


if __name__ == "__main__":
    main()
