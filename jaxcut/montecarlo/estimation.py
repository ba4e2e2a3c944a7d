"""The mean of a statistic over many paths, in constant memory."""

import contextlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics import validation
from .._numerics.functions import user_function
from .._numerics.internals import is_tracing
from .._numerics.pytrees import Printable
from .._numerics.types import Values
from ..jumps.randomness import typed_key
from ..processes.base import AbstractProcess
from .batches import MAX_PATHS, check_process, make_plan, path_bytes, path_shapes, run


class Estimate(Printable):
    """A Monte Carlo mean, in NumPy and with the statistic's shape.

    Attributes:
        mean: the sample mean.
        standard_error: its standard error; for a complex statistic, that of its distance from the
            true mean. It is meaningful only if the statistic has a finite variance.
        n_paths: the number of paths.
        non_finite: how many of them gave an infinite or NaN value. None is left out of the mean.
    """

    mean: Values
    standard_error: Values
    n_paths: int
    non_finite: int


class _Moments(NamedTuple):
    """A call's mean is `centre + shift`, which keeps digits that one float32 would lose."""

    centre: Any
    shift: Any
    unit: Any
    squares: Any
    non_finite: Any


def _evaluate(statistic: Callable[[Any], Any], path: Any) -> Array:
    try:
        value = statistic(path)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "statistic must be written with jax.numpy: no NumPy or math calls, and jnp.where in "
            "place of if"
        ) from error
    try:
        value = jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"statistic must return a number or an array, got {value!r:.80}") from error
    return value.astype(jnp.result_type(value.dtype, jnp.zeros(()).dtype))


def _moments(statistic: Callable[[Any], Any], paths: Any, wanted: Array) -> _Moments:
    values = jax.vmap(partial(_evaluate, statistic))(paths)
    broken = wanted & ~jnp.isfinite(values).reshape(len(values), -1).all(axis=1)
    wanted = wanted.reshape((-1,) + (1,) * (values.ndim - 1))
    count = wanted.sum().astype(values.real.dtype)
    centre = jnp.where(wanted, values / count, 0).sum(axis=0)
    centre = jnp.where(jnp.isfinite(centre), centre, 0)
    deviation = jnp.where(wanted, values - centre, 0)
    shift = deviation.sum(axis=0) / count
    # In units of the largest, so that the squares neither underflow nor overflow.
    distance = jnp.where(wanted, jnp.abs(deviation - shift), 0)
    unit = jnp.maximum(distance.max(axis=0), jnp.finfo(distance.dtype).tiny)
    return _Moments(centre, shift, unit, ((distance / unit) ** 2).sum(axis=0), broken.sum())


def estimate(
    key: Array,
    process: AbstractProcess,
    statistic: Callable[[Any], Any],
    n_paths: int,
    *,
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Estimate:
    """The mean and standard error of `statistic(path)` over the paths that `simulate` would draw.

    `statistic` is written with `jax.numpy`, takes one path, and returns a real or complex number or
    array. `n_paths` is from 2 to 4e9, and the other arguments are those of `simulate`.

    >>> import jaxcut as jc
    >>> grid = jc.Grid(jc.PowerKernel(0.25))
    >>> process = jc.LevyIntegral(grid, jc.Stable(1.0), jc.ConstantCutoff(0.01))
    >>> found = estimate(jax.random.key(0), process, lambda x: x > 0, n_paths=10_000)
    >>> bool(abs(found.mean - 0.5) < 4 * found.standard_error)
    True
    """
    key = typed_key(key)
    check_process(process)
    n_paths = validation.integer("n_paths", n_paths, 2, MAX_PATHS)
    if is_tracing():
        raise TypeError(
            "estimate runs on the host and cannot be traced; vmap process.sample instead"
        )
    function = user_function("statistic", statistic)

    mean: Any = 0.0
    squares: Any = 0.0
    non_finite = 0
    with jax.enable_x64(process._needs_float64() or jax.enable_x64.value):
        sampler = process._checked_sampler()
        shapes = path_shapes(sampler, key)
        row_bytes = path_bytes((shapes, jax.eval_shape(partial(_evaluate, function), shapes)))
        plan = make_plan(process._workload(), row_bytes, n_paths, batch_size, devices)
        calls = run(plan, sampler, key, n_paths, progress, partial(_moments, function))
        with contextlib.closing(calls), np.errstate(all="ignore"):
            for seen, count, found in calls:
                centre, shift, unit, spread, broken = (np.asarray(x) + np.float64(0) for x in found)
                # Chan's merge of two samples' means and squared deviations.
                gap, share = centre + shift - mean, count / (seen + count)
                squares = squares + spread * unit**2 + np.abs(gap) ** 2 * seen * share
                mean = np.where(np.isfinite(gap), mean + gap * share, mean + centre + shift)
                non_finite += int(broken)
            standard_error = np.sqrt(squares / (n_paths - 1) / n_paths)
    if non_finite:
        validation.warn(
            f"the statistic is infinite or NaN on {non_finite:,} of {n_paths:,} paths, and so is "
            "the estimate"
        )
    return Estimate(mean[()], standard_error, n_paths, non_finite)
