"""Volterra paths: speed beside a direct sum, scaling, and error against time beside an FFT."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Any

import jax
import numpy as np
import peers
from harness import best_in_turns, best_seconds, print_machine, print_table
from matplotlib.figure import Figure
from scipy import fft, signal, stats

import jaxcut as jc

N_TIMES, SIGMA, HOURS = 256, 0.45, 8760
CAUCHY, NIG = jc.Stable(alpha=1.0), jc.NIG(alpha=4.0, beta=0.0, delta=1.0)
SIGMAS, BUDGETS, STEPS = (0.1, 0.25, 0.45), (100, 1000, 10_000), 4 ** np.arange(4, 9)
KEY = jax.random.key(0)
FIGURE = Path(__file__).parent.parent / "docs" / "figures" / "volterra_error.png"


def even(count: int) -> np.ndarray:
    return np.arange(1, count + 1) / count


def microseconds(sample: Callable[[int], Any], n_paths: int) -> float:
    return best_seconds(lambda: sample(n_paths)) / n_paths * 1e6


def ours(
    grid: jc.VolterraGrid, measure: Any, budget: int, work: float = 2e7
) -> tuple[float, float]:
    """Microseconds per path, and the mean-square error averaged over the times."""
    best = jc.closed_form_cutoff(grid, measure, budget=budget)
    process = jc.Volterra(grid, measure, best.cutoff)
    n_paths = int(work / (budget + len(grid.times)))
    return microseconds(partial(jc.simulate, KEY, process), n_paths), float(best.variance)


def numpy_sums(rng: peers.Rng, rows: np.ndarray) -> None:
    """Direct sums over the past, in blocks that fit the cache.

    The jumps are those of a fixed cutoff, which are cheaper to draw than the sawtooth's.
    """
    times = even(N_TIMES)
    for path, count in zip(rows, rng.poisson(1000, len(rows)), strict=True):
        when, sizes = np.sort(rng.random(count)), 1e-3 / (rng.random(count) - 0.5)
        for first in range(0, N_TIMES, 64):
            block = times[first : first + 64]
            lags = block[:, None] - when[: np.searchsorted(when, block[-1])]
            past = lags > 0
            np.power(np.abs(lags, out=lags), -SIGMA, out=lags)
            lags *= past
            path[first : first + 64] = lags @ sizes[: lags.shape[1]]


def jax_sum(key: jax.Array) -> jax.Array:
    keys, size = jax.random.split(key, 3), 1200
    kept = np.arange(size) < jax.random.poisson(keys[0], 1000)
    sizes = kept * 1e-3 / (jax.random.uniform(keys[1], (size,)) - 0.5)
    lags = even(N_TIMES)[:, None] - jax.random.uniform(keys[2], (size,))
    return ((lags > 0) * abs(lags) ** -SIGMA * sizes).sum(axis=1)


def against_direct_sum() -> Iterator[list[Any]]:
    samplers = partial(peers.in_threads, numpy_sums, N_TIMES, 1000), peers.vmapped(jax_sum)
    theirs = [microseconds(sampler, 256) for sampler in samplers]
    uneven = np.append(np.sort(np.random.default_rng(0).random(N_TIMES - 1)), 1.0)
    for name, times in (("even", even(N_TIMES)), ("random", uneven)):
        time, _ = ours(jc.VolterraGrid(jc.PowerKernel(SIGMA), times), CAUCHY, 1000)
        yield [name, time, *(peer / time for peer in (min(theirs), *theirs))]


def scaling() -> Iterator[list[Any]]:
    """Hourly times. The modulation is a rough log-volatility."""

    def plain(grid: jc.VolterraGrid) -> jc.Volterra:
        return jc.Volterra(grid, CAUCHY, jc.ConstantCutoff(1 / HOURS))

    def modulated(grid: jc.VolterraGrid) -> jc.Volterra:
        sigma = jc.Volterra(grid, jc.Brownian(0.3)).map(jax.numpy.exp)
        return jc.Volterra(grid, jc.Merton(1, 50, 0, 1), modulation=sigma)

    for name, build in (("2 stable jumps an hour", plain), ("Merton, modulated", modulated)):
        before = None
        for count in (1000, 10_000, 100_000):
            start = perf_counter()
            process = build(jc.VolterraGrid(jc.PowerKernel(0.2), np.arange(1, count + 1) / HOURS))
            built = perf_counter() - start
            path = microseconds(partial(jc.simulate, KEY, process), 6_400_000 // count) / 1000
            ratios = ["", ""] if before is None else [built / before[0], path / before[1]]
            yield [name, count, built, path, *ratios]
            before = built, path


def against_a_filter() -> Iterator[list[Any]]:
    count, rate, spikes = 2 * HOURS, 200.0, 50.0
    decay = np.exp(-rate / HOURS)

    def filtered(rng: peers.Rng, rows: np.ndarray) -> None:
        rng.standard_normal(out=rows)
        rows *= np.sqrt((1 - decay**2) / (2 * rate))
        jumps = rng.poisson(spikes * rows.size / HOURS)
        sizes = rng.exponential(size=jumps) * decay ** rng.random(jumps)
        np.add.at(rows.reshape(-1), rng.integers(rows.size, size=jumps), sizes)
        rows[:] = signal.lfilter([1], [1, -decay], rows)

    start = perf_counter()
    grid = jc.VolterraGrid(jc.GammaKernel(0, rate), np.arange(1, count + 1) / HOURS)
    process = jc.Volterra(grid, jc.Brownian() + jc.CompoundPoisson(spikes, stats.expon()))
    built = perf_counter() - start
    samplers = {
        "jaxcut": partial(jc.simulate, KEY, process, 2000),
        "SciPy": partial(peers.in_threads, filtered, count, count, 2000),
    }
    assert np.isclose(*(sampler().var() for sampler in samplers.values()), rtol=0.02)
    times = best_in_turns(samplers)
    yield [built, 2000 * count / times["jaxcut"] / 1e6, times["SciPy"] / times["jaxcut"]]


def cell_means(sigma: float, steps: int) -> np.ndarray:
    """The kernel's mean over each step: the weights of least mean-square error."""
    return np.diff((np.arange(steps + 1) / steps) ** (1 - sigma)) * steps / (1 - sigma)


def convolved(sigma: float, steps: int, n_paths: int) -> np.ndarray:
    """Exact NIG increments on a fine grid, convolved by FFT."""
    spectrum, stride = fft.rfft(cell_means(sigma, steps), 2 * steps), steps // N_TIMES
    scale = float(NIG.delta) / steps
    mean = scale / float(NIG.alpha)

    def recipe(rng: peers.Rng, rows: np.ndarray) -> None:
        clock = rng.wald(mean, scale**2, (len(rows), steps))
        increments = np.sqrt(clock) * rng.standard_normal(clock.shape)
        path = fft.irfft(fft.rfft(increments, 2 * steps) * spectrum)
        rows[:] = path[:, stride - 1 : steps : stride]

    return peers.in_threads(recipe, N_TIMES, steps, n_paths)


def convolution_error(sigma: float, steps: int) -> float:
    """Exact, by the Itô isometry."""
    stride = steps // N_TIMES
    kept = np.cumsum(cell_means(sigma, steps) ** 2)[stride - 1 :: stride] / steps
    whole = even(N_TIMES) ** (1 - 2 * sigma) / (1 - 2 * sigma)
    return float(NIG.delta / NIG.alpha * np.mean(whole - kept))


def error_against_time(figure: Figure) -> Iterator[list[Any]]:
    # The time of a convolution does not depend on its weights.
    times = [microseconds(partial(convolved, SIGMA, n), 2**21 // n) for n in STEPS]
    for sigma, axes in zip(SIGMAS, figure.subplots(1, 3, sharey=True), strict=True):
        errors = [convolution_error(sigma, steps) for steps in STEPS]
        grid, curve = jc.VolterraGrid(jc.PowerKernel(sigma), even(N_TIMES)), []
        for budget in BUDGETS:
            time, error = ours(grid, NIG, budget, 8e6)
            curve.append((time, error))
            fixed = float(jc.fixed_cutoff(grid, NIG, budget=budget).variance)
            peer = np.exp(np.interp(np.log(time), np.log(times), np.log(errors)))
            yield [sigma, budget, f"{time:.0f}", error, float(peer), error / fixed]
        axes.loglog(*np.transpose(curve), "o-", label="jaxcut, sawtooth cutoff")
        axes.loglog(times, errors, "s--", label="NIG increments and FFT")
        axes.set(title=f"σ = {sigma}", xlabel="microseconds per path")
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("mean-square error")
    figure.axes[0].legend()


def main() -> None:
    print_machine()
    print_table(
        f"Volterra, {N_TIMES} times, 1000 stable jumps, against direct sums",
        ["times", "microseconds per path", "× fastest", "× NumPy", "× vmap"],
        against_direct_sum(),
    )
    print_table(
        "Ten times the times",
        ["driver", "times", "build, s", "ms per path", "build, over the row above", "a path"],
        scaling(),
    )
    print_table(
        "Two years of an hourly Ornstein–Uhlenbeck process with spikes",
        ["build, s", "M steps/s", "× lfilter"],
        against_a_filter(),
    )
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    print_table(
        f"NIG driver, {N_TIMES} times: mean-square error",
        ["σ", "jumps", "microseconds", "jaxcut", "FFT in that time", "sawtooth over fixed cutoff"],
        error_against_time(figure),
    )
    FIGURE.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(FIGURE, dpi=110)


if __name__ == "__main__":
    main()
