"""A process and a statistic as a compiled program needs them: a sampler, and a row of numbers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics.pytrees import Layout
from .._numerics.types import Vector
from .._user.functions import snapshot
from ..processes.base import AbstractProcess, Workload
from ..processes.samplers import Sampler, path_shapes
from .batches import Batches, Options, Schedule, Summary

_NOT_NUMBERS = "statistic must return a number, an array or a pytree of them"


def _stacked(value: Any) -> Any:
    """Lists and tuples of entries of one shape are an array, as they are to NumPy."""
    if type(value) not in (list, tuple) or not value:
        return value
    entries = [_stacked(entry) for entry in value]
    alike = all(map(eqx.is_array_like, entries)) and len(set(map(np.shape, entries))) == 1
    return jnp.asarray(entries) if alike else value


class Columns(eqx.Module):
    """A path's row, by the statistic as it was when handed over."""

    statistic: Callable[[Any], Any]
    layout: Layout

    def __init__(self, statistic: Any, path: Any):
        try:
            self.statistic = snapshot("statistic", statistic, path)
        except TypeError as error:
            if "returned a value of type" in str(error):
                raise TypeError(_NOT_NUMBERS) from error
            raise
        self.layout = Layout(jax.eval_shape(lambda path: _stacked(self.statistic(path)), path))
        if not self.layout.size:
            raise TypeError(f"{_NOT_NUMBERS}, and returned none")

    def __call__(self, path: Any) -> Vector:
        return self.layout.ravel(_stacked(self.statistic(path)))


class Task(NamedTuple):
    """A pytree. Under `grad`, its traced leaves are all that the mean depends on."""

    sampler: Sampler
    score: Sampler | None
    columns: Columns

    @staticmethod
    def of(key: Array, process: AbstractProcess, statistic: Any) -> "Task":
        sampler = process._checked_sampler(key)
        return Task(sampler, process._score(), Columns(statistic, path_shapes(sampler, key)))

    def batches(
        self,
        key: Array,
        workload: Workload,
        n_paths: int,
        options: Options,
        summary: Summary,
        like: Schedule | None = None,
    ) -> Batches:
        size = 8 * self.columns.layout.size
        return Batches(key, self.sampler, workload, n_paths, options, summary, size, like)
