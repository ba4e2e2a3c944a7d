"""An estimate from scrambled Sobol points, with its error from independent scrambles."""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics import validation
from .._numerics.types import Data, Int, Vector
from ..processes.base import AbstractProcess
from .batches import MAX_PATHS, Options
from .tally import Summary, Tally, averages
from .tasks import Task

MAX_DIMENSION = 21_201
# The least number of scrambles, and of points in each; and the points that a tolerance starts on.
SCRAMBLES, _LEAST_POINTS, _FIRST_POINTS = 16, 2, 256
# The points grow by at most this at a time, so that a refusal offers nearly the best there is.
_MOST_GROWTH = 16
# A row's number is its scramble, and then this many bits for its point.
_POINT_BITS = 27
# Burley's (2020) constants for a hash in which each bit depends on the lower ones alone.
_MULTIPLIERS = np.array([0x6C50B47C, 0xB82F1E52, 0xC7AFE638, 0x8D22F6E6], np.uint32)


def _reversed(x: Any) -> Any:
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        x = (x >> shift) & np.uint32(mask) | (x & np.uint32(mask)) << shift
    return x >> 16 | x << 16


def direction_tables(dimension: int) -> Int[Data, "4 128 dimension"]:
    """What each seven bits of a point's number add to it, with the bits reversed."""
    from scipy.stats import qmc

    # SciPy has Joe and Kuo's direction numbers, and no public way to a far point.
    directions = _reversed(qmc.Sobol(dimension, scramble=False, bits=32)._sv.T.astype(np.uint32))
    has_bit = (np.arange(128)[:, None, None] >> np.arange(7)[:, None] & 1).astype(np.uint32)
    return np.bitwise_xor.reduce(has_bit * directions[:28].reshape(4, 1, 7, -1), axis=2)


class SobolSampler(eqx.Module):
    """Paths by their number. `seeds` has a row for each scramble."""

    path: Callable[[Vector], Any]
    tables: Array
    seeds: Array

    def __call__(self, key: Array) -> Any:
        return self.by_number(jnp.zeros((), np.uint32))

    def by_number(self, row: Array) -> Any:
        point, seed = row & (2**_POINT_BITS - 1), self.seeds[row >> _POINT_BITS]
        first, second, third, fourth = (self.tables[k, point >> 7 * k & 127] for k in range(4))
        bits = (first ^ second ^ third ^ fourth) + seed
        for multiplier in _MULTIPLIERS:
            bits ^= bits * multiplier
        return self.path((_reversed(bits).astype(np.float64) + 0.5) / 2**32)


def _pooled(tallies: list[Tally]) -> tuple[Tally, Vector]:
    total = functools.reduce(Tally.merged, tallies)
    means = np.array([tally.mean for tally in tallies])
    # An event that every scramble sees equally often may still have an error of a point or so.
    floor = np.where(np.ptp(means, axis=0) <= 1e-13 * total.peak, total.peak / total.paths, 0.0)
    return total, np.maximum(means.std(axis=0, ddof=1) / np.sqrt(len(means)), floor)


def sobol_estimate(
    key: Array,
    process: AbstractProcess,
    task: Task,
    n_paths: int | None,
    bounds: Vector | None,
    max_work: float,
    options: Options,
) -> tuple[Tally, Vector]:
    """The tally and the standard errors. With `bounds`, the points grow until they are met."""
    dimension, path = process._from_uniforms()
    validation.integer(
        "the number of draws in a path, for Sobol points,", dimension, 1, MAX_DIMENSION
    )
    scrambles, points, workload = 2 * SCRAMBLES - 1, _FIRST_POINTS, process._workload()
    if n_paths is not None:
        validation.integer(
            "n_paths, for Sobol points,", n_paths, SCRAMBLES * _LEAST_POINTS, MAX_PATHS
        )
        points = 2 ** int(math.log2(n_paths / SCRAMBLES))
        scrambles = n_paths // points
    seeds = jax.random.bits(key, (2 * SCRAMBLES, dimension), np.uint32)
    sampler = SobolSampler(path, jnp.asarray(direction_tables(dimension)), seeds)
    batches = task._replace(sampler=sampler).batches(
        key, workload, points if bounds is None else 16 * points, options, Summary(task.columns)
    )

    def drawn(first: int, last: int) -> list[Tally]:
        bar.total = scrambles * last
        starts = (scramble << _POINT_BITS for scramble in range(scrambles))
        return averages(batches, [range(x + first, x + last) for x in starts], bar.update)

    with options.bar(scrambles * points) as bar, np.errstate(all="ignore"):
        tallies = drawn(0, points)
        while True:
            total, errors = _pooled(tallies)
            # An event of size 1 that 10 / tolerance paths do not show is within the tolerance.
            doubts = np.where(errors == 0, 10 / total.paths, errors)
            if bounds is None or not (doubts > bounds).any():
                return total, errors
            # No error falls faster than this power of the points, so fewer would not do.
            needed = np.fmin(np.nanmax(doubts / bounds) ** (2 / 3), _MOST_GROWTH)
            more = points * 2 ** max(int(np.log2(needed)), 1)
            if scrambles * more * workload.work > max_work or more > 2**_POINT_BITS:
                raise ValueError(
                    f"the tolerance cannot be reached: it takes more than max_work={max_work:.2g}, "
                    f"or {MAX_PATHS:,} paths. About tolerance={errors.max():.2g} can be had"
                )
            pairs = zip(tallies, drawn(points, more), strict=True)
            tallies, points = [old.merged(new) for old, new in pairs], more
