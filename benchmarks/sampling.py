"""Sampling speed beside NumPy and Numba, and across measures."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import peers
from harness import best_in_turns, best_seconds, print_machine, print_table, seconds

import jaxcut as jc

SIGMA, ALPHA, N_TIMES = 0.3, 1.5, 256
GRID = jc.Grid(jc.PowerKernel(SIGMA))
DRIVERS = {"stable": jc.Stable.from_scale(ALPHA), "CGMY": jc.CGMY(C=0.1, G=2, M=3.5, Y=ALPHA)}
KEY = jax.random.key(0)


def peer_model(measure: Any, c: float) -> peers.Model:
    stable = isinstance(measure, jc.Stable)
    mass = 2 * (measure.M if stable else measure.C / ALPHA)
    mean = mass * c**-ALPHA / (1 - ALPHA * SIGMA)
    rates = (0.0, 0.0) if stable else (float(measure.M), float(measure.G))
    return peers.Model(ALPHA, SIGMA, c, float(mean), *rates)


def spread(sample: Any) -> float:
    last = np.reshape(sample, (len(sample), -1))[:, -1]
    return float(np.subtract(*np.percentile(last, [75, 25])))


def against_peers(n_times: int) -> Iterator[list[Any]]:
    times = np.arange(1, n_times + 1) / n_times if n_times else None
    for (name, measure), budget in product(DRIVERS.items(), (10, 1000, 100_000)):
        best = jc.closed_form_cutoff(GRID, measure, budget=budget)
        model = peer_model(measure, float(best.c))
        samplers: dict[str, Callable[[int], Any]] = {
            "textbook": partial(peers.numpy_sample, peers.textbook, model, n_times=n_times),
            "numba": partial(peers.numba_sample, model, n_times=n_times),
        }
        if name == "stable":
            recipe = peers.two_draws if n_times else peers.one_draw
            samplers["fewest"] = partial(peers.numpy_sample, recipe, model, n_times=n_times)
        paths = dict.fromkeys(samplers, int(1e7 / (budget + n_times)))
        first = {}
        for dtype in ("float64", "float32"):
            process = jc.LevyIntegral(GRID, measure, best.cutoff, times=times, dtype=dtype)
            samplers[dtype] = partial(jc.simulate, KEY, process, progress=False)
            paths[dtype] = int((2e8 if budget > 10 and not n_times else 4e7) / (budget + n_times))
            first[dtype] = seconds(partial(samplers[dtype], 1000))
        if budget == 1000:
            # All must draw the same law, apart from its drift.
            spreads = np.array([spread(sample(20_000)) for sample in samplers.values()])
            np.testing.assert_allclose(spreads, spreads[0], rtol=0.06)
        elapsed = best_in_turns({k: partial(sample, paths[k]) for k, sample in samplers.items()})
        rates = {k: paths[k] * budget / elapsed[k] / 1e6 for k in samplers}
        for dtype, compiling in first.items():
            ratios = [
                rates[dtype] / rates[peer] if peer in rates else "-"
                for peer in ("textbook", "fewest", "numba")
            ]
            yield [name, budget, dtype, round(rates[dtype]), *ratios, compiling]


def meixner(z: jax.Array) -> jax.Array:
    return 0.6 * jnp.exp(-z) / (z * jnp.sinh(jnp.pi * z / 0.4))


def across_measures() -> Iterator[list[Any]]:
    measures = [
        DRIVERS["stable"],
        jc.Stable(0.7, beta=0.6),
        jc.TruncatedStable(1.2),
        DRIVERS["CGMY"],
        jc.VarianceGamma(0.12, 0.2, -0.14),
        jc.NIG(15, -5, 0.5),
        jc.Gamma(20, 3),
        jc.TemperedStableSubordinator(0.6, 1, 2),
        jc.CustomMeasure(meixner),
    ]
    builds, samplers = [], {}
    for index, measure in enumerate(measures):
        cutoff = jc.closed_form_cutoff(GRID, measure, budget=1000).cutoff
        build = partial(jc.LevyIntegral, GRID, measure, cutoff)
        first = seconds(build)
        paths = best_seconds(partial(build, times=np.arange(1, N_TIMES + 1) / N_TIMES))
        builds.append([best_seconds(build), paths, first])
        samplers[index] = partial(jc.simulate, KEY, build(), 200_000, progress=False)
    elapsed = best_in_turns(samplers)
    for index, measure in enumerate(measures):
        yield [measure, elapsed[index] / elapsed[0], *builds[index]]


def main() -> None:
    print_machine()
    header = ["driver", "jumps", "dtype", "jaxcut, M jumps/s"]
    header += ["× textbook NumPy", "× NumPy, fewest draws", "× Numba", "first call, s"]
    print_table("X_T", header, against_peers(0))
    print_table(f"Paths at {N_TIMES} times", header, against_peers(N_TIMES))
    header = [
        "measure",
        "time over stable's",
        "warm build, s",
        "with 256 times, s",
        "first build, s",
    ]
    print_table("X_T at 1000 jumps, by measure", header, across_measures())
    print("\nA stable X_T by itself can be drawn exactly: speed matters for the other measures.")


if __name__ == "__main__":
    main()
