"""Sampling speed beside NumPy, Numba, stochastic-rs and a textbook `vmap`, on the same cores.

An optional argument scales the number of paths.
"""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import peers
from harness import best_in_turns, print_machine, print_table, seconds

import jaxcut as jc

SIGMA, ALPHA, DATES = 0.3, 1.5, 252
GRID = jc.Grid(jc.PowerKernel(SIGMA))
DRIVERS = {"stable": jc.Stable.from_scale(ALPHA), "CGMY": jc.CGMY(C=0.1, G=2, M=3.5, Y=ALPHA)}
SCALE = float(sys.argv[1]) if sys.argv[1:] else 1.0

# A sampler of any number of paths, and how many to time it on.
Timed = tuple[Callable[[int], Any], float]


def spread(sample: Any) -> float:
    last = np.reshape(sample, (len(sample), -1))[:, -1]
    return float(np.subtract(*np.percentile(last, [75, 25])))


def paths_per_second(samplers: dict[str, Timed]) -> dict[str, float]:
    """It also checks that all draw the same spread, within five standard errors."""
    counts = {name: int(count * SCALE) + 2 for name, (_, count) in samplers.items()}
    calls = {name: partial(samplers[name][0], count) for name, count in counts.items()}
    spreads = np.array([spread(call()) for call in calls.values()])
    np.testing.assert_allclose(spreads, spreads[0], rtol=9 / min(counts.values()) ** 0.5)
    return {name: counts[name] / time for name, time in best_in_turns(calls, 3).items()}


def ratios(rates: dict[str, float], names: list[str]) -> list[Any]:
    """To the fastest peer, and then to each."""
    found = [rates["jaxcut"] / rates[name] if name in rates else "-" for name in names]
    return [min((x for x in found if x != "-"), default="-"), *found]


def simulator(process: jc.AbstractProcess) -> Callable[[int], Any]:
    return partial(jc.simulate, 0, process, progress=False)


def peer_model(measure: Any, c: float) -> peers.Model:
    stable = isinstance(measure, jc.Stable)
    mass = 2 * (measure.M if stable else measure.C / ALPHA)
    mean = mass * c**-ALPHA / (1 - ALPHA * SIGMA)
    rates = (0.0, 0.0) if stable else (float(measure.M), float(measure.G))
    return peers.Model(ALPHA, SIGMA, c, float(mean), *rates)


def integrals() -> Iterator[list[Any]]:
    for n_times in (1, 256):
        times = np.arange(1, n_times + 1) / n_times if n_times > 1 else None
        for name, budget in [("stable", 1000), ("CGMY", 1000), ("stable", 10)]:
            best = jc.closed_form_cutoff(GRID, DRIVERS[name], budget=budget)
            process = jc.LevyIntegral(GRID, DRIVERS[name], best, times=times, small_jumps="drop")
            model = peer_model(DRIVERS[name], float(best.c))
            work, recipe = model.mean + n_times, partial(peers.numpy_jumps, model)
            rates = paths_per_second(
                {
                    "jaxcut": (
                        simulator(process),
                        (6e7 if work > 1000 and times is None else 2e7) / work,
                    ),
                    "NumPy": (partial(peers.in_threads, recipe, n_times, work), 6e6 / work),
                    "Numba": (partial(peers.numba_jumps, model, n_times), 6e6 / work),
                    "vmap": (peers.vmapped(partial(peers.jax_jumps, model, n_times)), 2e6 / work),
                }
            )
            sample = "X_T" if times is None else f"{n_times} times"
            found = ratios(rates, ["NumPy", "Numba", "vmap"])
            yield [sample, name, budget, rates["jaxcut"] * budget / 1e6, *found]


def daily_paths() -> Iterator[list[Any]]:
    times, nig, merton = np.arange(1, DATES + 1) / DATES, (15, -5, 0.5), (0.12, 0.4, -0.12, 0.18)
    cases = [
        (jc.NIG, nig, {"NumPy": peers.numpy_nig}),
        (jc.VarianceGamma, (0.12, 0.2, -0.14), {"NumPy": peers.numpy_variance_gamma}),
        (jc.Merton, merton, {"NumPy": peers.numpy_merton, "sparse": peers.numpy_sparse_merton}),
        (jc.CGMY, (1, 5, 8, 0.5), {}),
    ]
    rust = {
        jc.NIG: peers.rust_nig,
        jc.VarianceGamma: peers.rust_variance_gamma,
        jc.CGMY: peers.rust_cgmy,
    }
    for family, parameters, recipes in cases:
        samplers = {"jaxcut": (simulator(jc.LevyProcess(family(*parameters), times)), 50_000.0)}
        if family in rust:
            samplers["stochastic-rs"] = rust[family](*parameters, DATES), 20_000
        for name, recipe in recipes.items():
            sampler = partial(peers.in_threads, partial(recipe, *parameters), DATES, DATES)
            samplers[name] = sampler, 50_000
        if family is jc.NIG:
            samplers["vmap"] = peers.vmapped(partial(peers.jax_nig, *nig, DATES)), 10_000
        rates = paths_per_second(samplers)
        found = ratios(rates, ["NumPy", "sparse", "stochastic-rs", "vmap"])
        # Each build has new parameters, so that it finds no table in a cache.
        builds = [family(*(np.array(parameters) * (1 + k / 100))) for k in range(1, 4)]
        build = min(seconds(partial(jc.LevyProcess, measure, times)) for measure in builds)
        yield [family.__name__, rates["jaxcut"] * DATES / 1e6, *found, build]


def main() -> None:
    print_machine()
    header = ["sample", "driver", "jumps", "M jumps/s", "× fastest", "× NumPy", "× Numba", "× vmap"]
    print_table("Integrals of t^-0.3, at index 1.5", header, integrals())
    header = ["process", "M steps/s", "× fastest", "× NumPy", "× NumPy, sparse jumps"]
    header += ["× stochastic-rs", "× vmap"]
    print_table(f"Lévy processes at {DATES} dates", [*header, "build, s"], daily_paths())


if __name__ == "__main__":
    main()
