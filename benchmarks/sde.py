"""`SDE` and `Extremes` against the same scheme in NumPy, Numba and textbook JAX."""

import argparse
import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from harness import best_in_turns, print_machine, print_table
from sde_peers import Model, numba_paths, numpy_paths, textbook_jax

import jaxcut as jc

ALPHA, SIGMA, JUMPS = 1.5, 0.3, 1000
CORES = min(os.cpu_count() or 1, 2)


def noise_of(budget: float) -> tuple[jc.LevyIntegral, Model]:
    c = (budget * (1 - ALPHA * SIGMA) / 2) ** (-1 / ALPHA)
    grid, cutoff = jc.Grid(jc.PowerKernel(SIGMA)), jc.PowerCutoff(c, SIGMA)
    noise = jc.LevyIntegral(grid, jc.Stable(ALPHA), cutoff, small_jumps="gaussian")
    return noise, Model(ALPHA, SIGMA, c, float(budget), float(noise.residual_variance))


def equation(noise: jc.LevyIntegral) -> jc.SDE:
    return jc.SDE(
        noise, 0.0, drift=lambda t, x: -x, jump=lambda t, x: 1 + 0.5 * x / jnp.sqrt(1 + x * x)
    )


def numpy_on_all_cores(model: Model, n_paths: int) -> np.ndarray:
    with ThreadPoolExecutor(CORES) as pool:
        return np.concatenate(
            [*pool.map(partial(numpy_paths, model, n_paths // CORES), range(CORES))]
        )


def compare(n_paths: int, rounds: int) -> None:
    noise, model = noise_of(JUMPS)
    sde, plain = equation(noise), jc.LevyProcess(jc.Stable(ALPHA), 1.0, budget=JUMPS)
    peers = {
        "SDE": partial(jc.simulate, 0, sde, n_paths),
        "NumPy across paths": partial(numpy_on_all_cores, model, n_paths),
        "Numba": partial(numba_paths, model, n_paths),
        "textbook vmap": partial(textbook_jax, model, n_paths),
    }
    for name, function in peers.items():
        share = np.mean(np.abs(function()) < 2)
        print(f"{name}: P(|X| < 2) = {share:.3f} ± {(share * (1 - share) / n_paths) ** 0.5:.3f}")
    watched = {
        "Extremes of a LevyProcess": jc.Extremes(plain),
        "the same with two barriers": jc.Extremes(plain, lower=-3, upper=3),
        "Extremes of the SDE's noise": jc.Extremes(noise),
        "Extremes of the SDE": jc.Extremes(sde),
    }
    runs = peers | {name: partial(jc.simulate, 0, each, n_paths) for name, each in watched.items()}
    best = best_in_turns(runs, rounds)
    print_table(
        f"dX = -X dt + (1 + X / (2 sqrt(1 + X²))) t^-{SIGMA} dZ, α = {ALPHA}, {JUMPS} jumps",
        ["sampler", "M jumps/s", "time, × that of SDE"],
        ([name, n_paths * JUMPS / time / 1e6, time / best["SDE"]] for name, time in best.items()),
    )


def memory(budgets: list[float]) -> None:
    keys = jax.random.split(jax.random.key(0), 1024)

    def megabytes(budget: float) -> float:
        draw = jax.jit(lambda process: jax.vmap(process.sample)(keys))
        used = draw.lower(equation(noise_of(budget)[0])).compile().memory_analysis()
        return (used.argument_size_in_bytes + used.temp_size_in_bytes) / 1e6

    rows = ([f"{budget:.0e}", megabytes(budget)] for budget in budgets)
    print_table("Tables and working memory for 1,024 paths", ["jumps", "MB"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paths", type=int, default=8192)
    parser.add_argument("--rounds", type=int, default=4)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print_machine()
    compare(options.paths, options.rounds)
    memory([1e2, 1e7])
