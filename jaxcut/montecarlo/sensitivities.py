"""A mean and its gradient, each with its standard error."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics import validation
from .._numerics.backend import on_the_host, refuse_tracing
from .._numerics.differences import Movable
from .._numerics.internals import primal
from .._numerics.printing import Printable
from .._numerics.pytrees import Layout
from .._numerics.types import Float, Vector
from ..processes.base import AbstractProcess
from .batches import MAX_PATHS, Options, checked_key
from .gradients import mean_slopes
from .results import Estimate
from .tasks import Task

Model = Callable[[Any], tuple[AbstractProcess, Callable[[Any], Any]]]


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


def _task(key: Array, model: Model, parameters: Any, check: bool) -> tuple[Task, AbstractProcess]:
    built = model(parameters)
    if not (isinstance(built, tuple | list) and len(built) == 2):
        raise TypeError(f"model must return the pair (process, statistic), got {built!r:.80}")
    process, statistic = built
    validation.instance("the first of model's pair", process, AbstractProcess, "a process")
    if check:
        process._check_gradient()
    return Task.of(key, process, statistic), primal(process)


def _linearised(
    key: Array, model: Model, parameters: Any, layout: Layout, check: bool
) -> tuple[Movable, Float[np.ndarray, "traced parameters"], AbstractProcess]:
    """The model's task, and the derivatives of its traced numbers in the parameters."""
    built = []

    def traced_leaves(parameters: Any) -> list[Array]:
        task, process = _task(key, model, parameters, check)
        built.append((Movable.of(task), process))
        return built[0][0].chosen(task)

    def along(direction: Any) -> list[Array]:
        return jax.jvp(traced_leaves, (parameters,), (direction,))[1]

    tangents = jax.device_get(jax.vmap(along, in_axes=-1)(layout.unravel(np.eye(layout.size))))
    [(movable, process)] = built
    if not movable.moves:
        raise ValueError("neither the process nor the statistic of model depends on the parameters")
    columns = [movable.layout.ravel([x[i] for x in tangents], np) for i in range(layout.size)]
    return movable, np.transpose(columns), process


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
    Poisson part by a likelihood ratio. Steps, as of a digital or a barrier, are read from the trace
    and add their share. It computes in float64, whatever `jax_enable_x64` says.

    Args:
        key: a JAX key or an integer seed.
        model: `model(parameters)` builds and returns `(process, statistic)`, with `jax.numpy`.
        parameters: any pytree of real numbers and arrays.
        n_paths: from 2 to 4e9.
        check: False leaves out the steps of the statistic, such as a digital's or a barrier's, and
            the search for those that must be refused. It saves time if there are none.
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
    refuse_tracing("sensitivities runs on the host and cannot be traced by jit, vmap or grad")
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
        key, point = checked_key(key), jax.tree.map(jnp.asarray, parameters)
        movable, directions, process = _linearised(key, model, point, layout, check)
        values, value_error, mean, error = mean_slopes(
            key, movable, directions, process, n_paths, options, check
        )
        non_finite = values.bad_values + values.bad_paths

    unravel = movable.tree.columns.layout.unravel

    def by_parameter(flat: Vector, *join: Any) -> Any:
        parts = layout.unravel(flat.reshape(-1, layout.size).T)
        return jax.tree.map(lambda part: unravel(np.moveaxis(part, -1, 0), *join), parts)

    return Sensitivities(
        Estimate(unravel(values.mean), unravel(value_error, np.hypot), n_paths, non_finite),
        Estimate(by_parameter(mean), by_parameter(error, np.hypot), n_paths, non_finite),
    )
