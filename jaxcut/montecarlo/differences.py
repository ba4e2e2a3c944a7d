"""Central differences with common random numbers: a pathwise gradient's check and cure."""

import contextlib
import functools
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from .._numerics.types import Bool, Data, Float, Vector
from ..processes.base import Workload
from .batches import Batches, Options, Plan
from .columns import Columns
from .moments import Tally, tally_of
from .tasks import Task

_PILOT_PATHS = 2**12, 2**16
_VALUES_AT_ONCE = 2**22
# A step moves the statistic by about this share of its deviation: a long one to see a fault through
# the noise, and a short one to measure a slope.
_LONG_STEP, _SHORT_STEP = 0.1, 0.025
# Curvature, and rounding in the tables, that a check forgives.
_RELATIVE_SLACK, _ROUNDING = 0.02, 1e-6


class _Values(eqx.Module):
    columns: Columns

    def __call__(self, paths: Any, _: Array) -> Float[Data, "paths columns"]:
        return jax.vmap(self.columns)(paths)


class Differences:
    """The model, built again on either side of `point`.

    `values` and `slopes` are the tallies of the pathwise run, which set the steps.
    """

    def __init__(
        self,
        key: Array,
        build: Callable[[Vector], tuple[Task, Workload]],
        point: Vector,
        values: Tally,
        slopes: Tally,
        options: Options,
    ):
        self._key, self._build, self._point, self._options = key, build, point, options
        self._values = values
        shape = len(values.mean), len(point)
        self._slope, self._spread = slopes.mean.reshape(shape), slopes.deviation.reshape(shape)
        self._plan: Plan | None = None

    def _batches(self, point: Vector) -> Batches:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The model has given them once, at the point itself.
            task, workload = self._build(point)
        summary, n_paths = _Values(task.columns), self._values.paths
        batches = task.batches(self._key, workload, n_paths, self._options, summary, self._plan)
        self._plan = batches.plan
        return batches

    def _ends(self, direction: Vector, step: float) -> tuple[Batches, Batches, float]:
        """Two models and the distance between them. Near the end of a range, the step yields."""
        for up, down in ((1, 1), (1 / 4, 1 / 4), (1 / 16, 1 / 16), (1 / 4, 0), (0, 1 / 4)):
            with contextlib.suppress(ValueError):
                upper = self._batches(self._point + up * step * direction)
                return (
                    upper,
                    self._batches(self._point - down * step * direction),
                    (up + down) * step,
                )
        raise ValueError(
            "the gradient cannot be checked, since the model refuses parameters on both sides of "
            "the given ones: pass check=False"
        )

    def _along(self, direction: Vector, step: float, paths: int) -> tuple[Tally, float]:
        """The tally of the difference quotients, and the step that they have."""
        upper, lower, distance = self._ends(direction, step)
        chunk = max(_VALUES_AT_ONCE // len(self._values.mean), 1)

        def values(batches: Batches, rows: range) -> np.ndarray:
            with contextlib.closing(batches.calls(rows)) as calls:
                return np.concatenate([np.asarray(found)[:count] for _, count, found in calls])

        def quotients(first: int) -> Tally:
            rows = range(first, min(first + chunk, paths))
            return tally_of((values(upper, rows) - values(lower, rows)) / distance)

        return functools.reduce(Tally.merged, map(quotients, range(0, paths, chunk))), distance / 2

    def _first_step(self, direction: Vector) -> float:
        size = np.abs(self._point) @ np.abs(direction) / np.abs(direction).sum()
        speed = np.hypot(self._slope, self._spread) @ np.abs(direction)
        natural = _LONG_STEP * self._values.deviation / speed
        return float(np.min(natural, where=natural > 0, initial=max(0.1 * size, 0.01)))

    def _pilot_paths(self, directions: int) -> int:
        """Together, about as many as the estimate has."""
        return int(np.clip(self._values.paths // (2 * directions), *_PILOT_PATHS))

    def _disagrees(self, direction: Vector, paths: int) -> Bool[np.ndarray, " columns"]:
        slope, spread = self._slope @ direction, self._spread @ np.abs(direction)
        scale = np.abs(self._values.mean) + self._values.deviation

        def gap(step: float, paths: int, errors: float) -> tuple[Vector, Any, float]:
            found, step = self._along(direction, step, paths)
            # The pathwise spread also stands for a rare event that the pilot has not seen.
            noise = np.hypot(found.standard_error, spread / np.sqrt(min(paths, self._values.paths)))
            slack = errors * noise + _RELATIVE_SLACK * np.abs(slope) + _ROUNDING * scale / step
            return found.mean - slope, np.abs(found.mean - slope) > slack, step

        first, suspect, step = gap(self._first_step(direction), paths, errors=4)
        if not suspect.any():
            return suspect
        # At a quarter of the step curvature leaves a sixteenth of the gap, and a bias all of it.
        second, again, _ = gap(step / 4, 4 * paths, errors=2)
        return suspect & again & (second / first > 0.4)

    def check(
        self, directions: Float[np.ndarray, "directions parameters"]
    ) -> Bool[np.ndarray, "directions columns"]:
        """Where differences on a pilot contradict the pathwise gradient."""
        paths = self._pilot_paths(len(directions))
        with np.errstate(all="ignore"):
            return np.array([self._disagrees(direction, paths) for direction in directions])

    def slopes(self, direction: Vector, columns: Bool[np.ndarray, " columns"]) -> Tally:
        """Differences on all the paths, with a step that is short for these columns."""
        with np.errstate(all="ignore"):
            step = self._first_step(direction) / 2
            for _ in range(4):
                found, step = self._along(direction, step, self._pilot_paths(len(direction)))
                slope = np.abs(found.mean) - 2 * found.standard_error
                excess = step * slope / (_SHORT_STEP * self._values.deviation)
                worst = np.max(excess, where=columns & np.isfinite(excess), initial=1)
                step /= min(worst, 10)
                if worst < 3:
                    break
            return self._along(direction, step, self._values.paths)[0]
