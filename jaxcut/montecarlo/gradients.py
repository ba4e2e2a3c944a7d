"""The Jacobian of a mean, as the mean of each path's own."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics import validation
from .._numerics.internals import is_traced, primal
from .._numerics.types import Data, Float, Scalar, Vector
from ..processes.base import Reversible, Workload, draw, refuse_gradient
from .batches import Batches, Options
from .columns import Layout
from .continuity import DISCONTINUOUS, discontinuous
from .devices import on_the_host
from .moments import Summary, Tally, average, report_non_finite
from .results import Estimate
from .tasks import Task

# Up to this many derivatives go forward, which any loop in a user's code allows.
_MOST_FORWARD = 16
_BASELINE_PATHS = 1024


class Moving(eqx.Module):
    """A task that was built under differentiation: its values, and which leaves were traced."""

    task: Task
    positions: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, task: Task):
        leaves = jax.tree.leaves(task)
        moves = [is_traced(leaf) and eqx.is_inexact_array(leaf) for leaf in leaves]
        self.positions = tuple(np.flatnonzero(moves).tolist())
        self.task = jax.tree.map(
            lambda x: np.asarray(primal(x), x.dtype) if is_traced(x) else x, task
        )

    def chosen(self, task: Task) -> list[Array]:
        leaves = jax.tree.leaves(task)
        return [leaves[position] for position in self.positions]

    @property
    def layout(self) -> Layout:
        return Layout(self.chosen(self.task))

    def moved(self, shift: Vector) -> Task:
        leaves, structure = jax.tree.flatten(self.task)
        for position, change in zip(self.positions, self.layout.unravel(shift), strict=True):
            leaves[position] = leaves[position] + change.astype(leaves[position].dtype)
        return jax.tree.unflatten(structure, leaves)


class _Row(NamedTuple):
    """A path's columns and then their derivatives, with a NaN beside them if the path had one."""

    columns: Vector
    alarm: Scalar


class _Derivatives(eqx.Module):
    """A sampler of `_Row`s. With no `directions`, each traced number is a parameter of its own."""

    moving: Moving
    directions: Float[Data, "traced parameters"] | None
    # A score has mean 0, so any constant may be taken off the values that it multiplies.
    baseline: Vector

    @property
    def parameters(self) -> int:
        return self.moving.layout.size if self.directions is None else self.directions.shape[1]

    def __call__(self, key: Array) -> _Row:
        def at(step: Vector) -> tuple[Vector, _Row]:
            if self.directions is not None:
                step = jnp.dot(self.directions, step, precision="highest")
            sampler, score, columns = self.moving.moved(step)
            path = draw(sampler, key)
            values = weighted = columns(path)
            if score is not None:
                weighted += jax.lax.stop_gradient(values - self.baseline) * Reversible(score)(key)
            return weighted, _Row(values, jnp.where(validation.has_nan(path), jnp.nan, 0.0))

        forward = self.parameters <= max(_MOST_FORWARD, len(self.baseline))
        jacobian = (jax.jacfwd if forward else jax.jacrev)(at, has_aux=True)
        slopes, (values, alarm) = jacobian(jnp.zeros(self.parameters))
        return _Row(jnp.concatenate([values, slopes.ravel()]), alarm)


def _columns(row: _Row) -> Vector:
    return row.columns


def pathwise(
    key: Array,
    moving: Moving,
    directions: Float[np.ndarray, "traced parameters"] | None,
    workload: Workload,
    n_paths: int,
    options: Options,
) -> tuple[Tally, Tally]:
    """The tallies of the columns, and of their derivatives, of which the parameter runs fastest."""
    size = moving.task.columns.layout.size
    sampler = _Derivatives(moving, directions, np.zeros(size))
    factor = 1 + min(sampler.parameters, _MOST_FORWARD) / 2
    workload = Workload(int(workload.width * factor), workload.work * factor)

    def batches(sampler: _Derivatives) -> Batches:
        return Batches(key, sampler, workload, n_paths, options, Summary(_columns))

    if moving.task.score is not None:
        # Other paths than those of the estimate, which the baseline would bias.
        pilot = average(batches(sampler), range(n_paths, n_paths + _BASELINE_PATHS), lambda _: None)
        sampler = _Derivatives(
            moving, directions, np.nan_to_num(pilot.mean[:size], posinf=0, neginf=0)
        )
    with options.bar(n_paths) as bar:
        tally = average(batches(sampler), range(n_paths), bar.update)
    values = tally.columns(slice(size))
    if np.isfinite(values.mean).all():
        values = values._replace(bad_values=0)
    return values, tally.columns(slice(size, None))


NOT_FINITE = (
    "the gradient is not finite. The statistic may use an output that has no pathwise derivative, "
    "such as an exit time, or a function at a point where it has none, such as sqrt at 0"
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
    key: Array, task: Task, workload: Workload, n_paths: int, options: Options
) -> Estimate:
    """For `grad` and `jacfwd`, which have concrete values: the paths are drawn as in a direct call.

    The caller's tangents are not known yet, so the mean leaves with its whole Jacobian.
    """
    moving, unravel = Moving(task), task.columns.layout.unravel
    with on_the_host():
        values, slopes = pathwise(key, moving, None, workload, n_paths, options)
        jumps = discontinuous(key, moving.task, values, workload, options).any()
    non_finite = report_non_finite(values)
    if not non_finite and not np.isfinite(slopes.mean).all():
        validation.warn(f"{NOT_FINITE}. Use sensitivities, which can take differences")
    elif jumps:
        validation.warn(
            f"{DISCONTINUOUS}. Smooth it, as with jax.nn.sigmoid, or use sensitivities, which can "
            "take differences"
        )
    point = moving.layout.ravel(moving.chosen(task))
    mean = jax.tree.map(
        lambda value, jacobian: _with_jacobian(point, jnp.asarray(value), jnp.asarray(jacobian)),
        unravel(values.mean),
        unravel(slopes.mean.reshape(len(values.mean), -1)),
    )
    return Estimate(mean, unravel(values.standard_error, np.hypot), n_paths, non_finite)
