"""The mean of a statistic, over a number of paths or to a tolerance."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import Array

from .._numerics import validation
from .._numerics.internals import is_traced, primal
from ..processes.base import AbstractProcess, without_mesh
from .batches import MAX_PATHS, Options, check_process, checked_key
from .devices import on_the_host
from .gradients import differentiable_estimate
from .levels import to_tolerance
from .moments import Summary, average, report_non_finite
from .results import Estimate
from .tasks import Task


def estimate(
    key: Array | int,
    process: AbstractProcess,
    statistic: Callable[[Any], Any],
    n_paths: int | None = None,
    *,
    tolerance: Any = None,
    max_work: float = 1e11,
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Estimate:
    """The mean of `statistic(path)`, in constant memory. Give `n_paths` or `tolerance`.

    With `n_paths`, the mean can be differentiated by `jax.grad` and `jax.jacfwd`, outside `jit`.
    That gradient is right only if the statistic is continuous in the path. It warns of a step that
    it finds, and `sensitivities` checks more thoroughly.

    Args:
        key: a JAX key or an integer seed.
        process: what to sample.
        statistic: takes one path, is written with `jax.numpy`, and returns a real or complex
            number, an array, or any pytree of them.
        n_paths: from 2 to 4e9. They are the paths that `simulate` would draw.
        tolerance: the root-mean-square error to reach in every entry, against the model itself
            with no cutoff and no time step; or one for each, shaped like the statistic. Multilevel
            Monte Carlo then chooses the cutoffs, steps and paths. For a process that it cannot
            refine it bounds the sampling error alone, and `bias` is None.
        max_work: the jumps and time steps that `tolerance` may take in all. Beyond it, the call is
            refused with the tolerance that can be had. The default is some tens of CPU minutes.
        batch_size, devices, progress: as in `simulate`.

    >>> import jaxcut as jc
    >>> grid = jc.Grid(jc.PowerKernel(0.25))
    >>> process = jc.LevyIntegral(grid, jc.Stable(1.0), jc.ConstantCutoff(0.01))
    >>> found = estimate(0, process, lambda x: x > 0, n_paths=10_000)
    >>> bool(abs(found.mean - 0.5) < 4 * found.standard_error)
    True
    """
    check_process(process)
    if (n_paths is None) == (tolerance is None):
        raise TypeError("give estimate either n_paths or tolerance=, and not both")
    if n_paths is not None:
        n_paths = validation.integer("n_paths", n_paths, 2, MAX_PATHS)
    options = Options.checked(batch_size, devices, progress)
    process._check_precision()
    _refuse_jit(primal((key, tolerance, max_work)))
    with on_the_host():
        key = checked_key(primal(key))

    with process._precision():
        with without_mesh():
            task = Task.of(key, process, statistic)
        if is_traced((task, tolerance)):
            _refuse_jit(primal(task))
            if n_paths is None:
                raise TypeError(
                    "an estimate to a tolerance cannot be differentiated, since its cutoffs and "
                    "paths change with the parameters: give n_paths"
                )
            return differentiable_estimate(key, task, process._workload(), n_paths, options)
        with on_the_host():
            if n_paths is None:
                return to_tolerance(key, process, task, tolerance, max_work, options)
            batches = task.batches(
                key, process._workload(), n_paths, options, Summary(task.columns)
            )
            with options.bar(n_paths) as bar:
                tally = average(batches, range(n_paths), bar.update)
    unravel = task.columns.layout.unravel
    errors = unravel(tally.standard_error, np.hypot)
    return Estimate(unravel(tally.mean), errors, n_paths, report_non_finite(tally))


def _refuse_jit(values: Any) -> None:
    if is_traced(values):
        raise TypeError(
            "estimate runs on the host and cannot be traced by jit or vmap. Call it outside them, "
            "where it compiles by itself and grad works, or use simulate"
        )
