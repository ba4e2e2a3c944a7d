"""A mean and its gradient, each with its standard error, and the gradient checked."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics import validation
from .._numerics.internals import is_tracing
from .._numerics.pytrees import Printable
from .._numerics.types import Float, Vector
from ..processes.base import AbstractProcess, Workload
from .batches import MAX_PATHS, Options, checked_key
from .columns import Layout
from .continuity import DISCONTINUOUS, Flags, discontinuous
from .devices import on_the_host
from .differences import Differences
from .gradients import NOT_FINITE, Moving, pathwise
from .moments import Tally, report_non_finite
from .results import Estimate
from .tasks import Task

Model = Callable[[Any], tuple[AbstractProcess, Callable[[Any], Any]]]

_MOST_DIFFERENCES = 16
_BIASED = (
    "the pathwise gradient is biased: differences on a pilot contradict it. The statistic may be "
    "discontinuous, as a digital, a barrier or an exit time is, or the jump sizes may have atoms, "
    "a narrow bump or a support that moves"
)


class Sensitivities(Printable):
    """What `sensitivities` returns.

    Attributes:
        value: the `Estimate` of the mean.
        gradient: the `Estimate` of its derivatives, with the structure of the parameters. In place
            of each is the statistic's own structure, with the parameter's axes last.
    """

    value: Estimate
    gradient: Estimate

    def __repr__(self) -> str:
        return f"Sensitivities(\n  value={self.value!r},\n  gradient={self.gradient!r},\n)"


def _task(key: Array, model: Model, parameters: Any) -> tuple[Task, Workload]:
    built = model(parameters)
    if not (isinstance(built, tuple | list) and len(built) == 2):
        raise TypeError(f"model must return the pair (process, statistic), got {built!r:.80}")
    process, statistic = built
    validation.instance("the first of model's pair", process, AbstractProcess, "a process")
    return Task.of(key, process, statistic), process._workload()


def _linearised(
    key: Array, model: Model, parameters: Any, layout: Layout
) -> tuple[Moving, Float[np.ndarray, "traced parameters"], Workload]:
    """The model's task, and the derivatives of its traced numbers in the parameters."""
    built = []

    def traced_leaves(parameters: Any) -> list[Array]:
        task, workload = _task(key, model, parameters)
        built.append((Moving(task), workload))
        return built[0][0].chosen(task)

    def along(direction: Any) -> list[Array]:
        return jax.jvp(traced_leaves, (parameters,), (direction,))[1]

    tangents = jax.device_get(jax.vmap(along, in_axes=-1)(layout.unravel(np.eye(layout.size))))
    [(moving, workload)] = built
    if not moving.positions:
        raise ValueError("neither the process nor the statistic of model depends on the parameters")
    columns = [moving.layout.ravel([x[i] for x in tangents], np) for i in range(layout.size)]
    return moving, np.transpose(columns), workload


def _checked(
    differences: Differences, jumps: Flags, values: Tally, slopes: Tally
) -> tuple[Vector, Vector]:
    """The slopes and their errors, with differences in place of those that fail the check."""
    shape = len(values.mean), -1
    mean, error = slopes.mean.reshape(shape).copy(), slopes.standard_error.reshape(shape)
    biased = differences.check()
    failed = jumps | biased | (np.isfinite(values.mean) & ~np.isfinite(mean).all(axis=1))
    if not failed.any():
        return mean, error
    reason = DISCONTINUOUS if jumps.any() else _BIASED if biased.any() else NOT_FINITE
    if mean.shape[1] > _MOST_DIFFERENCES:
        mean[biased] = error[biased] = np.nan
        validation.warn(f"{reason}. The parameters are too many for differences to take its place")
        return mean, error
    # What biases a derivative in one parameter may bias all of them.
    for index in range(mean.shape[1]):
        slope, its_error = differences.slopes(index, failed)
        mean[failed, index], error[failed, index] = slope[failed], its_error[failed]
    validation.warn(
        f"{reason}. Central differences take its place; they are noisier, and their standard error "
        "leaves out the bias of their step"
    )
    return mean, error


def sensitivities(
    key: Array | int,
    model: Model,
    parameters: Any,
    n_paths: int,
    *,
    check: bool = True,
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Sensitivities:
    """E statistic(path) and its gradient in the parameters, from one pass over the paths.

    Each path is differentiated with its random numbers held fixed, and the rate of a compound
    Poisson part by a likelihood ratio. It computes in float64, whatever `jax_enable_x64` says.

    Args:
        key: a JAX key or an integer seed.
        model: `model(parameters)` builds and returns `(process, statistic)`, with `jax.numpy`.
        parameters: any pytree of real numbers and arrays.
        n_paths: from 2 to 4e9.
        check: whether to look for a step in the statistic, and to compare the gradient with
            differences on a pilot, which builds the model twice more. If either fails, as for a
            digital or a barrier, it warns and returns differences with common random numbers.
        batch_size, devices, progress: as in `simulate`.

    Returns:
        `.value` and `.gradient`, two `Estimate`s. The second has the structure of `parameters`.

    >>> import jaxcut as jc
    >>> process = jc.LevyProcess(jc.Stable(1.0), 1.0)
    >>> def model(p):
    ...     return process, lambda x: jnp.cos(p["u"] * x)
    >>> found = sensitivities(0, model, {"u": 0.2}, 10_000).gradient
    >>> exact = -np.pi * np.exp(-0.2 * np.pi)
    >>> bool(abs(found.mean["u"] - exact) < 4 * found.standard_error["u"])
    True
    """
    if is_tracing():
        raise TypeError("sensitivities runs on the host and cannot be traced by jit, vmap or grad")
    if not callable(model):
        raise TypeError(f"model must be a function of the parameters, got {model!r:.80}")
    validation.instance("check", check, bool, "True or False")
    n_paths = validation.integer("n_paths", n_paths, 2, MAX_PATHS)
    options = Options.checked(batch_size, devices, progress)
    parameters = jax.tree.map(lambda leaf: validation.in_range("parameters", leaf), parameters)
    layout = Layout(parameters)
    if not layout.size:
        raise ValueError(f"parameters must hold at least one number, got {parameters!r:.80}")

    with on_the_host(), jax.enable_x64(True):
        key, point = checked_key(key), layout.ravel(parameters, np)

        def at(point: Vector) -> Any:
            return jax.tree.map(jnp.asarray, layout.unravel(point))

        moving, directions, workload = _linearised(key, model, at(point), layout)
        values, slopes = pathwise(key, moving, directions, workload, n_paths, options)
        non_finite = report_non_finite(values)
        mean, error = slopes.mean, slopes.standard_error
        if check:
            differences = Differences(
                key, lambda point: _task(key, model, at(point)), point, values, slopes, options
            )
            jumps = discontinuous(key, moving.task, values, workload, options)
            mean, error = _checked(differences, jumps, values, slopes)
        elif not non_finite and not np.isfinite(mean).all():
            validation.warn(NOT_FINITE)

    unravel = moving.task.columns.layout.unravel

    def by_parameter(flat: Vector, *join: Any) -> Any:
        parts = layout.unravel(flat.reshape(-1, layout.size).T)
        return jax.tree.map(lambda part: unravel(np.moveaxis(part, -1, 0), *join), parts)

    return Sensitivities(
        Estimate(
            unravel(values.mean), unravel(values.standard_error, np.hypot), n_paths, non_finite
        ),
        Estimate(by_parameter(mean), by_parameter(error, np.hypot), n_paths, non_finite),
    )
