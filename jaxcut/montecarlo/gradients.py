"""The Jacobian of a mean, as the mean of each path's own."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics import validation
from .._numerics.backend import on_the_host, refuse_gradient
from .._numerics.differences import Movable
from .._numerics.types import Data, Float, Scalar, Vector
from .._user.switches import CLIPPED, NO_EXIT_GRADIENT, Mark, Reading, Traced
from ..processes.base import AbstractProcess, Workload
from ..processes.samplers import Reversible, draw
from . import steps
from .batches import Batches, Options
from .heavy_tails import heavy_columns, heavy_slopes
from .results import Estimate
from .tally import Summary, Tally, average, report_non_finite
from .tasks import Task

# Up to this many derivatives go forward, which any loop in a user's code allows.
_MOST_FORWARD = 16
_PILOT_PATHS = 1024
# A stream of a path's key that no sampler uses.
_CHOICE_OF_STEPS = np.uint32(2**32 - 7)


class _Row(NamedTuple):
    """A path's columns and then their derivatives, and the gaps of its steps.

    `alarm` is NaN if the path held one, and infinite if its statistic is known to have no gradient.
    """

    columns: Vector
    alarm: Scalar
    gaps: Vector | None


class _Derivatives(eqx.Module):
    """A sampler of `_Row`s. With no `directions`, each traced number is a parameter of its own."""

    movable: Movable
    directions: Float[Data, "traced parameters"] | None
    # A score has mean 0, so any constant may be taken off the values that it multiplies.
    baseline: Vector
    # Of the bump at each step, or None to leave steps out.
    widths: Vector | None = None

    @property
    def parameters(self) -> int:
        return self.movable.size if self.directions is None else self.directions.shape[1]

    @property
    def is_forward(self) -> bool:
        return self.parameters <= max(_MOST_FORWARD, len(self.baseline))

    def _task(self, step: Vector) -> Task:
        if self.directions is not None:
            step = jnp.dot(self.directions, step, precision="highest")
        return self.movable.at(step)

    def _values(self, step: Vector, key: Array) -> tuple[Vector, Scalar]:
        sampler, _, columns = self._task(step)
        path = draw(sampler, key)
        return columns(path), jnp.where(validation.has_nan(path), jnp.nan, 0.0)

    def traced(self, key: Array) -> Traced:
        return Traced(self._values, (jnp.zeros(self.parameters), key), [Mark.MOVES, Mark.NONE])

    def _with_steps(self, step: Vector, key: Array) -> tuple[_Row, steps.NearSteps]:
        traced, first = self.traced(key), Reading(steps_only=True)
        values, alarm = traced.read(first, step, key)

        def again(flips: Any, exact: bool = False) -> Vector:
            fixed, kept = jax.lax.stop_gradient((step, first.results))
            return traced.read(Reading(True, flips, kept, exact), fixed, key)[0]

        own = jax.random.fold_in(key, _CHOICE_OF_STEPS)
        near = steps.nearby(own, again, first, values, self.widths)
        if first.has_stand_ins:
            alarm = jnp.where((abs(again(None, exact=True) - values) > 0).any(), jnp.inf, alarm)
        return _Row(values, alarm, steps.gaps_of(first)), near

    def __call__(self, key: Array) -> _Row:
        zero, size = jnp.zeros(self.parameters), len(self.baseline)

        def at(step: Vector) -> tuple[Vector, Any]:
            if self.widths is None:
                row, near = _Row(*self._values(step, key), None), None
            else:
                row, near = self._with_steps(step, key)
            values = row.columns
            weighted, score = values, self._task(step).score
            if score is not None:
                weighted += jax.lax.stop_gradient(values - self.baseline) * Reversible(score)(key)
            outputs = weighted if near is None else jnp.append(weighted, near.gaps)
            return outputs, (row, near)

        jacobian = jax.jacfwd if self.is_forward else jax.jacrev
        slopes, (row, near) = jacobian(at, has_aux=True)(zero)
        columns = slopes[:size].ravel()
        if near is not None:
            columns = steps.with_differences(columns + near.ladder(slopes[size:]))
            # An infinite gap is no fault of the path.
            row = row._replace(gaps=jnp.nan_to_num(row.gaps, nan=np.inf, posinf=np.inf))
        refused = jnp.isinf(row.alarm)[None]
        return row._replace(columns=jnp.concatenate([row.columns, columns, refused]))


def _columns(row: _Row) -> Vector:
    return row.columns


def _gaps(row: _Row) -> Any:
    return row.gaps


class MeanSlopes(NamedTuple):
    """The tally of the columns, and their derivatives, of which the parameter runs fastest."""

    values: Tally
    value_error: Vector
    mean: Vector
    standard_error: Vector


def mean_slopes(
    key: Array,
    movable: Movable,
    directions: Float[np.ndarray, "traced parameters"] | None,
    process: AbstractProcess,
    n_paths: int,
    options: Options,
    with_steps: bool = True,
) -> MeanSlopes:
    size = movable.tree.columns.layout.size
    sampler = _Derivatives(movable, directions, np.zeros(size))
    found = _steps_in(sampler, key) if with_steps else steps.Kinds(*np.empty((2, 0), bool))
    count = len(found.periodic)
    workload, factor = process._workload(), 1 + min(sampler.parameters, _MOST_FORWARD) / 2
    workload = Workload(int(workload.width * factor), workload.work * factor + 10 * count)

    def batches(sampler: _Derivatives, summary: Any) -> Batches:
        return Batches(key, sampler, workload, n_paths, options, summary)

    def of_all() -> Tally:
        return average(batches(sampler, Summary(_gaps)), range(n_paths), lambda _: None)

    if count:
        sampler = dataclasses.replace(sampler, widths=np.zeros(count))
    if count or movable.tree.score is not None:
        # Other paths than those of the estimate, which the pilot's choices would bias.
        pilot = batches(sampler, None).rows(range(n_paths, n_paths + _PILOT_PATHS))
        with np.errstate(all="ignore"):
            baseline = np.nan_to_num(pilot.columns[:, :size].mean(axis=0), posinf=0, neginf=0)
            widths = steps.widest(pilot.gaps, found, n_paths, of_all) if count else None
        sampler = _Derivatives(movable, directions, baseline.astype(float), widths)
    with options.bar(n_paths) as bar:
        tally = average(batches(sampler, Summary(_columns)), range(n_paths), bar.update)
    if tally.high[-1]:
        raise TypeError(NO_EXIT_GRADIENT)
    values, slopes = tally.columns(slice(size)), tally.columns(slice(size, -1))
    if np.isfinite(values.mean).all():
        values = values._replace(bad_values=0)
    mean, error = steps.chosen(slopes) if count else (slopes.mean, slopes.standard_error)
    if not report_non_finite(values) and not np.isfinite(mean).all():
        validation.warn(_NOT_FINITE)
    # As for the mean itself, an event that no path saw may have any slope.
    unseen = np.repeat(values.deviation == 0, sampler.parameters) & (error == 0) & bool(count)
    heavy = heavy_columns(values, process, movable.tree.columns)
    # That check is in forward mode, which a statistic with a `custom_vjp` does not have.
    doubt = slopes.doubt[: len(error)].reshape(size, -1) * sampler.is_forward
    wild = heavy[:, None] | heavy_slopes(doubt, process, movable.tree.columns)
    error = np.where(unseen | wild.ravel(), np.inf, error)
    return MeanSlopes(values, np.where(heavy, np.inf, values.standard_error), mean, error)


def _steps_in(sampler: _Derivatives, key: Array) -> steps.Kinds:
    """Of each step that the parameters move."""
    found: list[Any] = []

    def read(sampler: _Derivatives, key: Array) -> None:
        reading = Reading(steps_only=True)
        sampler.traced(key).read(reading, jnp.zeros(sampler.parameters), key)
        found.extend(
            np.tile([step.periodic, bool(step.mark & CLIPPED)], (step.gap.size, 1))
            for step in steps.steps_of(reading)
        )

    eqx.filter_eval_shape(read, sampler, key)
    return steps.Kinds(*np.concatenate([np.empty((0, 2), bool), *found]).T)


_NOT_FINITE = (
    "the gradient is not finite. The statistic may use a function at a point where it has no "
    "derivative, such as sqrt at 0"
)


@jax.custom_jvp
def _with_jacobian(point: Vector, value: Array, jacobian: Array) -> Array:
    return value


@_with_jacobian.defjvp
def _with_jacobian_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    point, value, jacobian = primals
    refuse_gradient(
        point, reason="an estimate has first derivatives only: a second would be biased"
    )
    return value, jnp.dot(jacobian, tangents[0].astype(jacobian.dtype), precision="highest")


def differentiable_estimate(
    key: Array, task: Task, process: AbstractProcess, n_paths: int, options: Options
) -> Estimate:
    """For `grad` and `jacfwd`, which have concrete values: the paths are drawn as in a direct call.

    The caller's tangents are not known yet, so the mean leaves with its whole Jacobian.
    """
    movable, unravel = Movable.of(task), task.columns.layout.unravel
    with on_the_host():
        values, errors, slopes, _ = mean_slopes(key, movable, None, process, n_paths, options)
    point = movable.layout.ravel(movable.chosen(task))
    mean = jax.tree.map(
        lambda value, jacobian: _with_jacobian(point, jnp.asarray(value), jnp.asarray(jacobian)),
        unravel(values.mean),
        unravel(slopes.reshape(len(values.mean), -1)),
    )
    non_finite = values.bad_values + values.bad_paths
    return Estimate(mean, unravel(errors, np.hypot), n_paths, non_finite)
