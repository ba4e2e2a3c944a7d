"""The jump-adapted scheme as one would write it in NumPy, Numba and JAX.

The equation is dX = -X dt + (1 + X / (2 sqrt(1 + X^2))) t^-sigma dZ on [0, 1], for a symmetric
stable Z, the cutoff c t^sigma and Gaussian small jumps. The share u = t^(1 - alpha sigma) of the
jumps is also the share of the variance, so exponential spacings in u give both.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numba
import numpy as np

_NUMPY_BLOCK = 4096


class Model(NamedTuple):
    """`mean` counts the jumps, and `variance` is that of the small jumps over [0, 1]."""

    alpha: float
    sigma: float
    c: float
    mean: float
    variance: float


def gain(x):
    return 1 + 0.5 * x / (1 + x * x) ** 0.5


def platen(gain):
    def glide(x, duration, deviation, normal):
        """One step between jumps."""
        here, middle = gain(x) * deviation, x - x * duration
        up, down = gain(middle + here) * deviation, gain(middle - here) * deviation
        noise = (up + down + 2 * here) * normal + (up - down) * (normal * normal - 1)
        return x - (x + middle + here * normal) * duration / 2 + noise / 4

    return glide


glide = platen(gain)


def numpy_paths(model: Model, n_paths: int, seed: int = 0) -> np.ndarray:
    """Across paths, in blocks that fit the cache."""
    alpha, sigma, c, mean, variance = model
    rng, blocks = np.random.default_rng(seed), []
    for first in range(0, n_paths, _NUMPY_BLOCK):
        count = min(_NUMPY_BLOCK, n_paths - first)
        x, t, u = np.zeros((3, count))
        while u.min() < 1:
            later = np.minimum(u + rng.standard_exponential(count) / mean, 1)
            time = later ** (1 / (1 - alpha * sigma))
            x = glide(x, time - t, np.sqrt(variance * (later - u)), rng.standard_normal(count))
            draws = rng.random(count) - 0.5
            x += gain(x) * np.copysign((2 * np.abs(draws)) ** (-1 / alpha), draws) * c * (later < 1)
            t, u = time, later
        blocks.append(x)
    return np.concatenate(blocks)


_gain = numba.njit(gain, fastmath=True)
_glide = numba.njit(platen(_gain), fastmath=True)


@numba.njit(parallel=True, fastmath=True)
def numba_paths(model: Model, n_paths: int) -> np.ndarray:
    alpha, sigma, c, mean, variance = model
    result = np.empty(n_paths)
    for path in numba.prange(n_paths):
        x = t = u = 0.0
        while u < 1:
            later = min(u + np.random.standard_exponential() / mean, 1.0)
            time = np.exp(np.log(later) / (1 - alpha * sigma))
            x = _glide(x, time - t, np.sqrt(variance * (later - u)), np.random.standard_normal())
            if later < 1:
                draw = np.random.random() - 0.5
                x += _gain(x) * np.copysign(c * np.exp(-np.log(2 * abs(draw)) / alpha), draw)
            t, u = time, later
        result[path] = x
    return result


@partial(jax.jit, static_argnums=(0, 1))
def textbook_jax(model: Model, n_paths: int) -> jax.Array:
    """One path with `jax.random` and a `while_loop`, under `vmap`."""
    alpha, sigma, c, mean, variance = model

    def step(state):
        x, t, u, key = state
        key, spacing, normal, size = jax.random.split(key, 4)
        later = jnp.minimum(u + jax.random.exponential(spacing) / mean, 1)
        time = later ** (1 / (1 - alpha * sigma))
        x = glide(x, time - t, jnp.sqrt(variance * (later - u)), jax.random.normal(normal))
        draw = jax.random.uniform(size) - 0.5
        x += gain(x) * jnp.copysign((2 * jnp.abs(draw)) ** (-1 / alpha), draw) * c * (later < 1)
        return x, time, later, key

    def path(key):
        return jax.lax.while_loop(lambda state: state[2] < 1, step, (0.0, 0.0, 0.0, key))[0]

    return jax.vmap(path)(jax.random.split(jax.random.key(0), n_paths))


numba.set_num_threads(min(2, numba.config.NUMBA_NUM_THREADS))
