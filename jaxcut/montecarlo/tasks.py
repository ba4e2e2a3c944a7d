"""A process and a statistic, reduced to what a compiled program needs of them."""

from typing import Any, NamedTuple

from jax import Array

from ..processes.base import AbstractProcess, Workload
from ..processes.samplers import Sampler, path_shapes
from .batches import Batches, Options, Plan, Summary
from .columns import Columns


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
        like: Plan | None = None,
    ) -> Batches:
        size = 8 * self.columns.layout.size
        return Batches(key, self.sampler, workload, n_paths, options, summary, size, like)
