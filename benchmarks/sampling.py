"""Sampling speed beside NumPy and Numba, and across measures."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import peers
from harness import best_seconds, print_machine, print_table, seconds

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


def speed(sample: Callable[[int], Any], budget: float, n_times: int, work: float) -> float:
    """Million kept jumps per second."""
    n_paths = int(work / (budget + n_times))
    return n_paths * budget / best_seconds(lambda: sample(n_paths)) / 1e6


def against_peers(n_times: int) -> Iterator[list[Any]]:
    times = np.arange(1, n_times + 1) / n_times if n_times else None
    for name, measure in DRIVERS.items():
        for budget in (10, 1000, 100_000):
            best = jc.closed_form_cutoff(GRID, measure, budget=budget)
            model = peer_model(measure, float(best.c))
            quickest = peers.two_draws if n_times else peers.one_draw
            samplers = [partial(peers.numpy_sample, peers.textbook, model, n_times=n_times)]
            samplers += [partial(peers.numpy_sample, quickest, model, n_times=n_times)] * (
                name == "stable"
            )
            samplers += [partial(peers.numba_sample, model, n_times=n_times)]
            textbook, *fewer, numba = (speed(s, budget, n_times, 2e7) for s in samplers)
            for dtype in (np.float64, np.float32):
                process = jc.LevyIntegral(GRID, measure, best.cutoff, times=times, dtype=dtype)
                ours = partial(jc.simulate, KEY, process, progress=False)
                first = seconds(partial(ours, 1000))
                if budget == 1000:
                    # The peers must draw the same law, apart from its drift.
                    ratios = [spread(s(20_000)) / spread(ours(20_000)) for s in samplers]
                    np.testing.assert_allclose(ratios, 1, atol=0.06)
                rate = speed(ours, budget, n_times, 6e7 if n_times or budget == 10 else 4e8)
                shortcut = rate / fewer[0] if fewer else "-"
                row = [name, budget, np.dtype(dtype).name, round(rate), round(textbook)]
                yield [*row, rate / textbook, shortcut, rate / numba, first]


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
    stable_time = 0.0
    for measure in measures:
        cutoff = jc.closed_form_cutoff(GRID, measure, budget=1000).cutoff
        build = partial(jc.LevyIntegral, GRID, measure, cutoff)
        first = seconds(build)
        elapsed = best_seconds(partial(jc.simulate, KEY, build(), 400_000, progress=False), 5)
        stable_time = stable_time or elapsed
        paths = best_seconds(partial(build, times=np.arange(1, N_TIMES + 1) / N_TIMES))
        yield [measure, elapsed / stable_time, best_seconds(build), paths, first]


def main() -> None:
    print_machine()
    header = ["driver", "jumps", "dtype", "jaxcut, M jumps/s", "textbook NumPy, M jumps/s"]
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
