"""Samplers as one would write them in NumPy and Numba, for g = t^-sigma and r = c t^sigma.

A tempered measure is drawn by rejection from the stable one that bounds it. NumPy works in blocks
that fit the cache, which is its fastest.
"""

from collections.abc import Callable
from typing import NamedTuple

import numba
import numpy as np

_JUMPS_PER_BLOCK = 2**15


class Model(NamedTuple):
    """`mean` counts the stable candidates. The rates temper each side, and are 0 if stable."""

    alpha: float
    sigma: float
    c: float
    mean: float
    rate_up: float = 0.0
    rate_down: float = 0.0


Rng = np.random.Generator


def textbook(rng: Rng, model: Model, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Times and effects: draw a time, a size and a sign."""
    alpha, sigma, c, _, up, down = model
    times = rng.random(count) ** (1 / (1 - alpha * sigma))
    kernel = times**-sigma
    sizes = c / kernel * rng.random(count) ** (-1 / alpha)
    positive = rng.random(count) < 0.5
    effects = kernel * sizes * (2.0 * positive - 1)
    if up:
        effects *= rng.standard_exponential(count) > (down + (up - down) * positive) * sizes
    return times, effects


def one_draw(rng: Rng, model: Model, count: int) -> tuple[None, np.ndarray]:
    """Stable effects alone: one draw gives the size and the sign."""
    draws = rng.random(count) - 0.5
    return None, model.c * np.copysign((2 * np.abs(draws)) ** (-1 / model.alpha), draws)


def two_draws(rng: Rng, model: Model, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Stable times and effects, which are independent below the cap."""
    times = rng.random(count) ** (1 / (1 - model.alpha * model.sigma))
    return times, one_draw(rng, model, count)[1]


def numpy_sample(recipe: Callable, model: Model, n_paths: int, n_times: int = 0) -> np.ndarray:
    """X_1, or X at `n_times` even times."""
    rng = np.random.default_rng(0)
    result = np.empty((n_paths, n_times) if n_times else n_paths)
    block = max(int(_JUMPS_PER_BLOCK / (model.mean + n_times)), 1)
    for first in range(0, n_paths, block):
        rows = result[first : first + block]
        counts = rng.poisson(model.mean, len(rows))
        times, effects = recipe(rng, model, counts.sum())
        if n_times:
            cell = np.repeat(np.arange(len(rows)) * n_times, counts) + (times * n_times).astype(int)
            np.cumsum(np.bincount(cell, effects, rows.size).reshape(rows.shape), axis=1, out=rows)
        else:
            starts = np.cumsum(counts) - counts
            rows[:] = np.add.reduceat(np.append(effects, 0.0), starts) * (counts > 0)
    return result


@numba.njit(parallel=True, fastmath=True)
def numba_sample(model: Model, n_paths: int, n_times: int = 0) -> np.ndarray:
    """The same with two threads, and with as few draws and powers as the model allows."""
    alpha, sigma, c, mean, up, down = model
    result = np.zeros((n_paths, max(n_times, 1)))
    for path in numba.prange(n_paths):
        row = result[path]
        for _ in range(np.random.poisson(mean)):
            draw = np.random.random() - 0.5
            effect = c * np.exp(-np.log(2 * abs(draw)) / alpha)
            cell = 0
            if n_times or up:
                log_time = np.log(np.random.random()) / (1 - alpha * sigma)
                if up:
                    size = effect * np.exp(sigma * log_time)
                    if np.random.standard_exponential() < (up if draw > 0 else down) * size:
                        continue
                if n_times:
                    cell = int(np.exp(log_time) * n_times)
            row[cell] += np.copysign(effect, draw)
        for cell in range(1, n_times):
            row[cell] += row[cell - 1]
    return result


numba.set_num_threads(min(2, numba.config.NUMBA_NUM_THREADS))
