"""The mean of a statistic, over a number of paths or to a tolerance."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from .._numerics import validation
from .._numerics.backend import on_the_host, without_mesh
from .._numerics.internals import is_traced, primal
from ..processes.base import AbstractProcess
from .batches import MAX_PATHS, Options, check_process, checked_key
from .controls import controlled
from .devices import check_hosts_agree
from .gradients import differentiable_estimate
from .heavy_tails import heavy_columns
from .levels import checked_tolerance, to_tolerance
from .results import Estimate
from .sobol import sobol_estimate
from .tally import Summary, average, report_non_finite
from .tasks import Task


def estimate(
    key: Array | int,
    process: AbstractProcess,
    statistic: Callable[[Any], Any],
    n_paths: int | None = None,
    *,
    tolerance: Any = None,
    control: tuple[Callable[[Any], Any], Any] | None = None,
    points: str = "random",
    max_work: float = 1e11,
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Estimate:
    """The mean of `statistic(path)`, in constant memory. Give `n_paths` or `tolerance`.

    With `n_paths`, the mean can be differentiated by `jax.grad` and `jax.jacfwd`, outside `jit`.
    That is the gradient of `sensitivities`, steps included, without its standard error.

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
        control: a pair of a statistic, which may be a vector, and its exact mean. The part of
            `statistic` that it explains is taken out, with coefficients from a small pilot.
        points: "sobol" for scrambled Sobol points, which serve a `LevyProcess` with tabulated
            increments, Brownian parts, and what `map`, `Independent` and `Subordinated` make of
            them. `n_paths` is rounded down to 16 to 31 scrambles of a power of 2.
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
    is_sobol = validation.choice("points", points, ("random", "sobol")) == "sobol"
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
            if is_sobol or control is not None:
                raise TypeError("an estimate with a control or Sobol points has no gradient")
            process._check_gradient()
            return differentiable_estimate(key, task, primal(process), n_paths, options)
        with on_the_host():
            bounds = None if n_paths else checked_tolerance(tolerance, task.columns.layout)
            limit = float(validation.scalar("max_work", max_work, 0, ends="(]"))
            if bounds is not None:
                check_hosts_agree(options.mesh, (bounds, limit))
            if control is not None:
                task = controlled(key, process, task, control, options)
            if is_sobol:
                tally, errors = sobol_estimate(key, process, task, n_paths, bounds, limit, options)
            elif n_paths is None:
                return to_tolerance(key, process, task, np.asarray(bounds), limit, options)
            else:
                summary = Summary(task.columns)
                batches = task.batches(key, process._workload(), n_paths, options, summary)
                with options.bar(n_paths) as bar:
                    tally = average(batches, range(n_paths), bar.update)
                errors = tally.standard_error
            errors = np.where(heavy_columns(tally, process, task.columns), np.inf, errors)
    unravel = task.columns.layout.unravel
    # One value on every path says nothing of an event that none of them saw.
    errors = jax.tree.map(lambda x: np.where(x == 0, np.inf, x)[()], unravel(errors, np.hypot))
    bias = None if bounds is None else unravel(0 * bounds, np.hypot)
    return Estimate(unravel(tally.mean), errors, tally.paths, report_non_finite(tally), bias)


def _refuse_jit(values: Any) -> None:
    if is_traced(values):
        raise TypeError(
            "estimate runs on the host and cannot be traced by jit or vmap. Call it outside them, "
            "where it compiles by itself and grad works, or use simulate"
        )
