"""A search for a jump in a statistic, which would bias its pathwise gradient.

A jump shows on the straight line between two paths, as a change that does not shrink when the line
is cut ever shorter. That needs no second model, which `grad` could not build.
"""

import contextlib
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics.types import Bool, Data, Scalar, Vector
from ..processes.base import Composed, Workload
from .batches import Batches, Options
from .moments import Tally
from .tasks import Task

Flags: TypeAlias = Bool[Data, " columns"]

DISCONTINUOUS = (
    "the statistic is discontinuous in the path, as a digital or a barrier is, so its pathwise "
    "gradient is biased in any parameter that moves paths across the step"
)

_LINES, _PIECES, _ROUNDS = 128, 8, 8
# In units of the statistic's deviation.
_LEAST_JUMP = 2e-3


def _between(start: Any, end: Any, position: Scalar) -> Any:
    def leaf(start: Array, end: Array) -> Array:
        if not eqx.is_inexact_array(start):
            return start
        nearest = jnp.where(position < 0.5, start, end)
        line = start + position.astype(start.dtype) * (end - start)
        return jnp.where(jnp.isfinite(end - start), line, nearest)

    return jax.tree.map(leaf, start, end)


class _Search(eqx.Module):
    """Which columns of `functions`, applied in turn, jump between two of a device's first paths."""

    functions: list[Any]
    # One over each column's deviation.
    weights: Vector

    def _values(self, path: Any) -> Vector:
        for function in self.functions:
            path = function(path)
        return path * self.weights

    def _jumps(self, start: Any, end: Any) -> Flags:
        def narrow(left: Scalar, width: Scalar) -> tuple[Scalar, Flags]:
            points = left + width * jnp.arange(_PIECES + 1)
            values = jax.vmap(lambda point: self._values(_between(start, end, point)))(points)
            excess = jnp.abs(jnp.diff(values, axis=0) - (values[-1] - values[0]) / _PIECES)
            rounding = 100 * jnp.finfo(np.float32).eps * jnp.abs(values).max(axis=0)
            return points[excess.sum(axis=1).argmax()], excess.max(axis=0) > _LEAST_JUMP + rounding

        widths = float(_PIECES) ** -jnp.arange(1, _ROUNDS + 1)
        return jax.lax.scan(narrow, jnp.zeros(()), widths)[1][-1]

    def __call__(self, paths: Any, count: Array) -> Flags:
        starts = jax.tree.map(lambda x: x[:_LINES], paths)
        ends = jax.tree.map(lambda x: jnp.roll(x, 1, axis=0), starts)
        return jax.vmap(self._jumps)(starts, ends).any(axis=0)


def discontinuous(
    key: Array, task: Task, values: Tally, workload: Workload, options: Options
) -> Flags:
    """The columns with a jump, in the statistic or in the functions that `map` put before it."""
    sampler = task.sampler
    functions: list[Any] = [task.columns]
    while isinstance(sampler, Composed):
        functions.insert(0, sampler.function)
        sampler = sampler.sampler
    weights = 1 / np.where(values.deviation > 0, values.deviation, np.inf)
    lines = _LINES * options.mesh.size
    batches = Batches(key, sampler, workload, lines, options, _Search(functions, weights))
    with contextlib.closing(batches.calls(range(min(lines, batches.plan.paths)))) as calls:
        return np.any([found for _, _, found in calls], axis=0)
