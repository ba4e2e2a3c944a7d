"""Control variates: a statistic less what statistics of known mean say about it."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from .._numerics import validation
from .._numerics.pytrees import Layout
from .._numerics.types import Data, Float, Vector
from ..processes.base import AbstractProcess
from ..processes.samplers import Composed, path_shapes
from .batches import Batches, Options
from .tasks import Columns, Task

MAX_CONTROLS = 100
_PILOT_PATHS, _PILOT_WORK = (1024, 16384), 5e7
# No estimate has a row of this number, so the pilot is independent, and the mean unbiased.
_PILOT_ROW = 2**32 - 1
# In standard errors: a control's stated mean that is this far from the pilot's is a mistake.
_IMPLAUSIBLE = 8.0


class Controlled(eqx.Module):
    """It stands in for the statistic's `Columns`."""

    statistic: Columns
    controls: Columns
    means: Vector
    slopes: Float[Data, "controls columns"]

    @property
    def layout(self) -> Layout:
        return self.statistic.layout

    def __call__(self, path: Any) -> Vector:
        surprise = self.controls(path) - self.means
        return self.statistic(path) - jnp.dot(surprise, self.slopes, precision="highest")


def _side_by_side(statistic: Columns, controls: Columns, path: Any) -> Vector:
    return jnp.concatenate([statistic(path), controls(path)])


def controlled(
    key: Array, process: AbstractProcess, task: Task, control: Any, options: Options
) -> Task:
    """The task with its control, whose coefficients come from least squares on a pilot."""
    if not (isinstance(control, tuple | list) and len(control) == 2 and callable(control[0])):
        raise TypeError(f"control must be a pair (function, its mean), got {control!r:.80}")
    controls = Columns(control[0], path_shapes(task.sampler, key))
    count = validation.integer("the number of controls", controls.layout.size, 1, MAX_CONTROLS)
    parts = [validation.in_range("the control's mean", x) for x in jax.tree.leaves(control[1])]
    means = np.concatenate([np.zeros(0), *map(np.ravel, parts)])
    if len(means) != count:
        raise ValueError(f"the control gives {count} real numbers, and its mean has {len(means)}")

    workload = process._workload()
    paths = int(np.clip(_PILOT_WORK / workload.work, *_PILOT_PATHS))
    sampler = Composed(Partial(_side_by_side, task.columns, controls), task.sampler)
    batches = Batches(
        jax.random.fold_in(key, np.uint32(_PILOT_ROW)), sampler, workload, paths, options
    )
    rows = batches.rows(range(paths)).astype(float)
    if not np.isfinite(rows).all():
        raise ValueError("the statistic or the control is not finite on some paths")
    centre, spread = rows[:, -count:].mean(axis=0), rows[:, -count:].std(axis=0)
    values, given = np.split(rows - rows.mean(axis=0), [-count], axis=1)
    # A control that few paths move has no reliable slope, and no reliable mean.
    moved = (given != np.median(given, axis=0)).sum(axis=0) >= 30
    unit = np.where(moved, spread, np.inf)
    if (wrong := np.abs(centre - means) / unit * np.sqrt(paths) > _IMPLAUSIBLE).any():
        raise ValueError(
            f"the control's mean is given as {means[wrong][0]:.6g}, but {paths:,} paths give "
            f"{centre[wrong][0]:.6g} ± {spread[wrong][0] / np.sqrt(paths):.2g}"
        )
    slopes = np.linalg.lstsq(given / unit, values, rcond=1e-6)[0] / unit[:, None]
    return task._replace(columns=Controlled(task.columns, controls, means, slopes))  # type: ignore[arg-type]
