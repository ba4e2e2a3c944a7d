"""Central differences with common random numbers: a pathwise gradient's check and cure."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from .._numerics.types import Bool, Data, Float, Vector
from .._numerics.validation import quietly
from ..processes.base import Workload
from .batches import Batches, Options, Plan
from .columns import Columns
from .moments import Tally, tally_of
from .tasks import Task

_PILOT_PATHS = 2**12, 2**17
# The shares of a move to make, up and down, in the order of preference.
_SIDES = (1, 1), (1 / 4, 1 / 4), (1 / 16, 1 / 16), (1 / 4, 0), (0, 1 / 4)
_VALUES_AT_ONCE = 2**22
# A step moves the statistic by about this share of its deviation: a long one to see a fault through
# the noise, and a short one to measure a slope.
_LONG_STEP, _SHORT_STEP = 0.1, 0.025
# Curvature, and rounding in the tables, that a check forgives.
_RELATIVE_SLACK, _ROUNDING = 0.02, 1e-6


class _OutOfRange(ValueError):
    pass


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
        # Together, the pilots have about as many paths as the estimate.
        self._pilot = int(np.clip(values.paths // 2, *_PILOT_PATHS))
        shape = len(values.mean), len(point)
        self._slope, self._spread = slopes.mean.reshape(shape), slopes.deviation.reshape(shape)
        self._plan: Plan | None = None

    def _batches(self, point: Vector) -> Batches:
        with quietly():  # The model has given its warnings once, at the point itself.
            task, workload = self._build(point)
        summary, n_paths = _Values(task.columns), self._values.paths
        batches = task.batches(self._key, workload, n_paths, self._options, summary, self._plan)
        self._plan = batches.plan
        return batches

    def _ends(self, move: Vector) -> tuple[Batches, Batches, float]:
        """Two models and their distance, in moves. One parameter's move yields to its range."""
        sides = _SIDES if np.count_nonzero(move) == 1 else _SIDES[:1]
        for up, down in sides:
            with contextlib.suppress(ValueError):
                upper = self._batches(self._point + up * move)
                return upper, self._batches(self._point - down * move), up + down
        raise _OutOfRange(
            "the gradient cannot be checked, since the model refuses parameters on both sides of "
            "the given ones: pass check=False"
        )

    def _along(self, move: Vector, paths: int) -> tuple[Tally, float]:
        """The tally of the change per move, and the share of the move that was made."""
        upper, lower, distance = self._ends(move)
        chunk = max(_VALUES_AT_ONCE // len(self._values.mean), 1)

        def values(batches: Batches, rows: range) -> np.ndarray:
            with contextlib.closing(batches.calls(rows)) as calls:
                return np.concatenate([np.asarray(found)[:count] for _, count, found in calls])

        def quotients(first: int) -> Tally:
            rows = range(first, min(first + chunk, paths))
            return tally_of((values(upper, rows) - values(lower, rows)) / distance)

        return functools.reduce(Tally.merged, map(quotients, range(0, paths, chunk))), distance / 2

    def _steps(self) -> Vector:
        natural = _LONG_STEP * self._values.deviation[:, None] / np.hypot(self._slope, self._spread)
        shortest = np.min(natural, axis=0, where=natural > 0, initial=np.inf)
        return np.minimum(shortest, np.maximum(0.1 * np.abs(self._point), 0.01))

    def _disagrees(self, move: Vector) -> Bool[np.ndarray, " columns"]:
        slope, size, spread = (
            self._slope @ move,
            np.hypot.reduce(self._slope * move, axis=1, initial=0),
            np.hypot.reduce(self._spread * move, axis=1, initial=0),
        )
        scale = np.abs(self._values.mean) + self._values.deviation

        def gap(share: float, paths: int, errors: float) -> tuple[Vector, Any, float]:
            found, made = self._along(share * move, paths)
            # The pathwise spread stands for a rare event that the pilot has not seen.
            noise = np.maximum(found.standard_error / share, spread / np.sqrt(paths))
            noise = np.hypot(noise, spread / np.sqrt(self._values.paths))
            slack = errors * noise + _RELATIVE_SLACK * size + _ROUNDING * scale / (share * made)
            excess = found.mean / share - slope
            return excess, np.abs(excess) > slack, made

        first, suspect, made = gap(1, self._pilot, errors=4)
        if not suspect.any():
            return suspect
        # At a quarter of the step curvature leaves a sixteenth of the gap, and a bias all of it.
        second, again, _ = gap(made / 4, 4 * self._pilot, errors=2)
        return suspect & again & (second / first > 0.4)

    @np.errstate(all="ignore")
    def check(self) -> Bool[np.ndarray, " columns"]:
        """Where differences on a pilot contradict the pathwise gradient."""
        steps = self._steps()
        # Building a model may cost more than drawing its paths, so all parameters move at once, by
        # unequal shares of their steps, which two biases are unlikely to balance.
        shares = np.random.default_rng(0).uniform(0.5, 1, len(steps)) * min(
            1, (3 / len(steps)) ** 0.5
        )
        with contextlib.suppress(_OutOfRange):
            return self._disagrees(shares * steps)
        return np.any([self._disagrees(move) for move in np.diag(steps)], axis=0)

    @np.errstate(all="ignore")
    def slopes(self, index: int, columns: Bool[np.ndarray, " columns"]) -> tuple[Vector, Vector]:
        """One parameter's differences and their errors, with a step that is short for `columns`."""
        unit, step = np.eye(len(self._point))[index], self._steps()[index] / 2
        for _ in range(4):
            found, made = self._along(step * unit, self._pilot)
            change = made * (np.abs(found.mean) - 2 * found.standard_error)
            excess = change / (_SHORT_STEP * self._values.deviation)
            worst = np.max(excess, where=columns & np.isfinite(excess), initial=1)
            step *= made / min(worst, 10)
            if worst < 3:
                break
        found, _ = self._along(step * unit, self._values.paths)
        return found.mean / step, found.standard_error / step
