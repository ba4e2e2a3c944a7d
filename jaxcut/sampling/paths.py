"""A path as the running sum of what each interval adds: jumps, drift and a Gaussian part."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from .chunks import AbstractStream, Chunk
from .randomness import gaussians
from .summation import Compensated, add, add_at, running_sum
from .unordered import Arrivals


class PathSampler(eqx.Module):
    """Arrays have an entry for each interval, or are scalars for X_T alone.

    Attributes:
        table: draws what some of the jumps add to each interval, without their times.
        streams: the other jumps.
        is_rough: whether a path moves both ways, and in every interval.
    """

    table: Callable[[Array], Array] | None
    streams: tuple[AbstractStream, ...]
    drift: Array
    deviation: Array | None
    is_rough: bool = eqx.field(static=True)

    def __call__(self, key: Array) -> Array:
        change = self.drift
        if self.table is not None:
            change += self.table(key)
        if self.deviation is not None:
            change += self.deviation * gaussians(key, change.shape, change.dtype)
        for stream in self.streams:
            change = _with_jumps(change.ravel(), stream, key).reshape(change.shape)
        return running_sum(change, self.is_rough) if change.ndim else change


class MonotonePath(eqx.Module):
    """A `PathSampler` with no streams, from one uniform number for each interval."""

    sampler: PathSampler
    quantiles: Callable[[Array], Array] | None

    def __call__(self, levels: Array) -> Array:
        change, deviation = self.sampler.drift, self.sampler.deviation
        levels = levels.reshape(change.shape)
        if self.quantiles is not None:
            change += self.quantiles(levels)
        if deviation is not None:
            change += deviation * ndtri(levels)
        return running_sum(change, self.sampler.is_rough) if change.ndim else change


def _with_jumps(start: Array, stream: AbstractStream, key: Array) -> Array:
    zeros = jnp.zeros_like(start)

    def scatter(sums: Array, chunk: Chunk) -> Array:
        return add_at(sums, chunk.interval, chunk.effect)

    def compensated(sums: Compensated, chunk: Chunk) -> Compensated:
        return add(sums, scatter(zeros, chunk))

    if start.dtype == np.float64:
        return stream.fold(key, scatter, start)
    return stream.fold(key, compensated, (start, zeros))[0]


class Score(eqx.Module):
    """key -> the part of a path's log-likelihood that depends on these streams' rates."""

    streams: tuple[Arrivals, ...]

    def __call__(self, key: Array) -> Array:
        return jnp.stack([stream.score(key) for stream in self.streams]).sum()
