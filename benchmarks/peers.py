"""Samplers as one would write them by hand, each on two cores.

Jumps are for g = t^-sigma and r = c t^sigma, and a tempered measure is drawn by rejection from the
stable one that bounds it. NumPy has its quickest generator, the fewest draws, and blocks that fit
the cache.
"""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numba
import numpy as np
import stochastic_rs

THREADS = 2
_BLOCK = 2**15

Rng = np.random.Generator
# Fills a block of rows.
Recipe = Callable[[Rng, np.ndarray], None]


class Model(NamedTuple):
    """`mean` counts the stable candidates. The rates temper each side, and are 0 if stable."""

    alpha: float
    sigma: float
    c: float
    mean: float
    rate_up: float = 0.0
    rate_down: float = 0.0


def in_threads(recipe: Recipe, n_times: int, work: float, n_paths: int) -> np.ndarray:
    """NumPy's loops release the interpreter's lock, so threads share the work."""
    result, block = np.empty((n_paths, n_times)), max(int(_BLOCK / work), 1)

    def fill(thread: int) -> None:
        rng = Rng(np.random.SFC64(thread))
        for first in range(thread * block, n_paths, THREADS * block):
            recipe(rng, result[first : first + block])

    with ThreadPoolExecutor(THREADS) as pool:
        list(pool.map(fill, range(THREADS)))
    return result


def numpy_jumps(model: Model, rng: Rng, rows: np.ndarray) -> None:
    """One draw gives an effect's size and sign. Time and tempering take one each, if needed."""
    alpha, sigma, c, mean, up, down = model
    counts, n_times = rng.poisson(mean, len(rows)), rows.shape[1]
    draws = rng.random(counts.sum()) - 0.5
    log_effects = np.log(c * 2 ** (-1 / alpha)) - np.log(np.abs(draws)) / alpha
    effects = np.copysign(np.exp(log_effects), draws)
    if n_times > 1 or up:
        log_times = rng.standard_exponential(len(draws)) / (alpha * sigma - 1)
    if up:
        rates = down + (up - down) * (draws > 0)
        sizes = np.exp(log_effects + sigma * log_times)
        effects *= rng.standard_exponential(len(draws)) > rates * sizes
    if n_times > 1:
        cell = np.repeat(np.arange(len(rows)) * n_times, counts)
        cell += (np.exp(log_times) * n_times).astype(int)
        np.cumsum(np.bincount(cell, effects, rows.size).reshape(rows.shape), axis=1, out=rows)
    else:
        starts = np.cumsum(counts) - counts
        rows[:, 0] = np.add.reduceat(np.append(effects, 0.0), starts) * (counts > 0)


@numba.njit(parallel=True, fastmath=True)
def numba_jumps(model: Model, n_times: int, n_paths: int) -> np.ndarray:
    alpha, sigma, c, mean, up, down = model
    result = np.zeros((n_paths, n_times))
    for path in numba.prange(n_paths):
        row = result[path]
        for _ in range(np.random.poisson(mean)):
            draw = np.random.random() - 0.5
            effect = c * np.exp(-np.log(2 * abs(draw)) / alpha)
            cell = 0
            if n_times > 1 or up:
                log_time = np.log(np.random.random()) / (1 - alpha * sigma)
                if up:
                    size = effect * np.exp(sigma * log_time)
                    if np.random.standard_exponential() < (up if draw > 0 else down) * size:
                        continue
                if n_times > 1:
                    cell = int(np.exp(log_time) * n_times)
            row[cell] += np.copysign(effect, draw)
        for cell in range(1, n_times):
            row[cell] += row[cell - 1]
    return result


numba.set_num_threads(min(THREADS, numba.config.NUMBA_NUM_THREADS))


def jax_jumps(model: Model, n_times: int, key: jax.Array) -> jax.Array:
    """The textbook path: a buffer that is nearly always long enough, and a mask."""
    alpha, sigma, c, mean, up, down = model
    size, keys = int(mean + 6 * mean**0.5 + 5), jax.random.split(key, 4)
    draws = jax.random.uniform(keys[0], (size,)) - 0.5
    effects = jnp.copysign(c * (2 * jnp.abs(draws)) ** (-1 / alpha), draws)
    times = jax.random.uniform(keys[1], (size,)) ** (1 / (1 - alpha * sigma))
    kept = jnp.arange(size) < jax.random.poisson(keys[2], mean)
    if up:
        decay = jnp.where(draws > 0, up, down) * jnp.abs(effects) * times**sigma
        kept &= jax.random.exponential(keys[3], (size,)) > decay
    effects = jnp.where(kept, effects, 0)
    if n_times == 1:
        return effects.sum(keepdims=True)
    return jnp.zeros(n_times).at[(times * n_times).astype(int)].add(effects).cumsum()


def vmapped(path: Callable[[jax.Array], jax.Array]) -> Callable[[int], jax.Array]:
    """XLA spreads each of its passes over the cores."""

    @functools.partial(jax.jit, static_argnums=1)
    def paths(key: jax.Array, n_paths: int) -> jax.Array:
        return jax.vmap(path)(jax.random.split(key, n_paths))

    def in_float64(n_paths: int) -> jax.Array:
        with jax.enable_x64(True):
            return paths(jax.random.key(0), n_paths)

    return in_float64


def _on_clock(drift: float, scale: float, clock: np.ndarray, rng: Rng, rows: np.ndarray) -> None:
    rng.standard_normal(out=rows)
    rows *= np.sqrt(clock) if scale == 1 else scale * np.sqrt(clock)
    rows += drift * clock
    np.cumsum(rows, axis=1, out=rows)


def numpy_nig(alpha: float, beta: float, delta: float, rng: Rng, rows: np.ndarray) -> None:
    """Exact increments over a year, as are the next three."""
    scale = delta / rows.shape[1]
    clock = rng.wald(scale / np.sqrt(alpha**2 - beta**2), scale**2, rows.shape)
    _on_clock(beta, 1, clock, rng, rows)


def numpy_variance_gamma(sigma: float, nu: float, theta: float, rng: Rng, rows: np.ndarray) -> None:
    _on_clock(theta, sigma, rng.gamma(1 / rows.shape[1] / nu, nu, rows.shape), rng, rows)


def numpy_merton(
    sigma: float, rate: float, mean: float, sd: float, rng: Rng, rows: np.ndarray
) -> None:
    counts = rng.poisson(rate / rows.shape[1], rows.shape)
    rng.standard_normal(out=rows)
    rows *= np.sqrt(sigma**2 / rows.shape[1] + sd**2 * counts)
    rows += mean * counts
    np.cumsum(rows, axis=1, out=rows)


def numpy_sparse_merton(
    sigma: float, rate: float, mean: float, sd: float, rng: Rng, rows: np.ndarray
) -> None:
    """One count for a whole block, whose few jumps are then scattered over it."""
    rng.standard_normal(out=rows)
    rows *= sigma / np.sqrt(rows.shape[1])
    cells = rng.integers(rows.size, size=rng.poisson(rate * len(rows)))
    np.add.at(rows.reshape(-1), cells, rng.normal(mean, sd, len(cells)))
    np.cumsum(rows, axis=1, out=rows)


def rust_nig(alpha: float, beta: float, delta: float, n_times: int) -> Callable[[int], Any]:
    """From the package stochastic-rs, as are the next two. It has threads of its own."""
    gamma = np.sqrt(alpha**2 - beta**2)
    parameters = beta * delta / gamma, np.sqrt(delta / gamma), 1 / (delta * gamma)
    return stochastic_rs.PyNig(*parameters, n_times + 1, 0.0, 1.0).sample_par


def rust_variance_gamma(
    sigma: float, nu: float, theta: float, n_times: int
) -> Callable[[int], Any]:
    return stochastic_rs.PyVg(theta, sigma, nu, n_times + 1, 0.0, 1.0).sample_par


def rust_cgmy(C: float, G: float, M: float, Y: float, n_times: int) -> Callable[[int], Any]:
    """A series of jumps, cut off after 256."""
    return stochastic_rs.PyCgmy(C, M, G, Y, n_times + 1, 256, 0.0, 1.0).sample_par


def jax_nig(alpha: float, beta: float, delta: float, n_times: int, key: jax.Array) -> jax.Array:
    keys, scale = jax.random.split(key), delta / n_times
    clock = scale**2 * jax.random.wald(keys[0], 1 / scale / np.sqrt(alpha**2 - beta**2), (n_times,))
    return (beta * clock + jnp.sqrt(clock) * jax.random.normal(keys[1], (n_times,))).cumsum()
