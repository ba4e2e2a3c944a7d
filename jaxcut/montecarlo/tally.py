"""Means and deviations of columns over many paths, in constant memory and at any scale."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics import validation
from .._numerics.types import Data, Float, Vector
from .batches import Batches


def _power_mean(values: list[Vector], weights: list[float], power: int) -> Vector:
    """(Σ weight · value^power)^(1 / power), in units of the largest value."""
    unit = np.maximum(np.max(values, axis=0), np.finfo(float).tiny)
    return unit * np.dot(weights, (np.array(values) / unit) ** power) ** (1 / power)


class Tally(NamedTuple):
    """What is known of each column after `paths` paths."""

    paths: int
    mean: Vector
    # The roots of the mean second and fourth powers of the deviations.
    deviation: Vector
    quartic: Vector
    low: Vector
    high: Vector
    # The paths with a column that is not finite, and the others that hold a NaN themselves.
    bad_values: int
    bad_paths: int

    @property
    def standard_error(self) -> Vector:
        return self.deviation / np.sqrt(self.paths - 1)

    @property
    def doubt(self) -> Vector:
        """The squared relative error of each variance. It does not fall if that is infinite."""
        with np.errstate(all="ignore"):
            return np.where(
                self.deviation > 0, (self.quartic / self.deviation) ** 4 / self.paths, 0
            )

    @property
    def peak(self) -> Vector:
        return np.maximum(self.high - self.mean, self.mean - self.low)

    def merged(self, other: "Tally") -> "Tally":
        """Chan's merge. The fourth powers, which only a diagnostic reads, lack its cross terms."""
        paths = self.paths + other.paths
        own, new = self.paths / paths, other.paths / paths
        with np.errstate(all="ignore"):
            gap = other.mean - self.mean
            moves = [new * np.abs(gap), own * np.abs(gap)]
            return Tally(
                paths,
                np.where(np.isfinite(gap), self.mean + new * gap, self.mean + other.mean),
                _power_mean([self.deviation, other.deviation, *moves], [own, new] * 2, 2),
                _power_mean([self.quartic, other.quartic, *moves], [own, new] * 2, 4),
                np.minimum(self.low, other.low),
                np.maximum(self.high, other.high),
                self.bad_values + other.bad_values,
                self.bad_paths + other.bad_paths,
            )

    def columns(self, chosen: slice) -> "Tally":
        return Tally(*(field[chosen] if np.ndim(field) else field for field in self))  # type: ignore


class _Moments(NamedTuple):
    """A call's mean is `centre + unit * shift`, which keeps digits that one float32 would lose."""

    centre: Vector
    unit: Vector
    shift: Vector
    second: Vector
    fourth: Vector
    low: Vector
    high: Vector


def _moments(values: Float[Data, "paths columns"], wanted: Any, xp: Any) -> _Moments:
    count = wanted.sum().astype(values.dtype)

    def mean(terms: Any) -> Vector:
        return xp.where(wanted, terms / count, 0).sum(axis=0)

    centre = mean(values)
    low = xp.where(wanted, values, np.inf).min(axis=0)
    high = xp.where(wanted, values, -np.inf).max(axis=0)
    # In units of the largest deviation, powers neither underflow nor overflow.
    unit = xp.maximum(xp.maximum(high - centre, centre - low), np.finfo(values.dtype).tiny)
    scaled = (values - centre) / unit
    shift = mean(scaled)
    squares = (scaled - shift) ** 2
    return _Moments(centre, unit, shift, mean(squares), mean(squares**2), low, high)


def _tally(paths: int, moments: Any, bad_values: Any, bad_paths: Any) -> Tally:
    centre, unit, shift, second, fourth, low, high = np.asarray(moments, np.float64)
    constant = (low == high) & np.isfinite(centre)
    with np.errstate(all="ignore"):
        mean = np.where(np.isfinite(centre), centre + unit * shift, centre)
        spreads = (np.where(constant, 0, unit * root) for root in (second**0.5, fourth**0.25))
        fields = np.where(constant, low, mean), *spreads, low, high
    return Tally(paths, *fields, int(bad_values), int(bad_paths))  # type: ignore


class Summary(eqx.Module):
    """The moments of `columns(path)` over the wanted rows of a call."""

    columns: Callable[[Any], Vector]

    def __call__(self, paths: Any, count: Array) -> tuple[Array, Array]:
        values = jax.vmap(self.columns)(paths)
        wanted = jnp.arange(len(values), dtype=np.int32) < count
        bad_values = ~jnp.isfinite(values).all(axis=1)
        bad_paths = jax.vmap(validation.has_nan, axis_size=len(values))(paths) & ~bad_values
        moments = jnp.stack(_moments(values, wanted[:, None], jnp))
        return moments, (jnp.stack([bad_values, bad_paths]) & wanted).sum(axis=1)


def averages(batches: Batches, stretches: list[range], report: Callable[[int], Any]) -> list[Tally]:
    """A tally for each stretch of rows, from batches with a `Summary`. `report` hears of calls."""
    totals: list[Tally] = []
    with contextlib.closing(batches.calls(*stretches)) as calls:
        for first, count, (moments, bad) in calls:
            found = _tally(count, moments, *np.asarray(bad))
            is_new = not totals or first not in stretches[len(totals) - 1]
            totals.append(found if is_new else totals.pop().merged(found))
            report(count)
    return totals


def average(batches: Batches, rows: range, report: Callable[[int], Any]) -> Tally:
    return averages(batches, [rows], report)[0]


def warn_of_nan_paths(count: int, n_paths: int, consequence: str = "") -> None:
    if count:
        validation.warn(
            f"{count:,} of {n_paths:,} paths are not finite: they hold NaN{consequence}"
        )


def report_non_finite(*tallies: Tally) -> int:
    """Warn of the paths that spoil an estimate, and count them."""
    paths = sum(tally.paths for tally in tallies)
    bad_values = sum(tally.bad_values for tally in tallies)
    bad_paths = sum(tally.bad_paths for tally in tallies)
    if bad_values:
        validation.warn(
            f"the statistic is infinite or NaN on {bad_values:,} of {paths:,} paths, and so is the "
            "estimate"
        )
    warn_of_nan_paths(bad_paths, paths, ", which the statistic hides. The estimate includes them")
    return bad_values + bad_paths
