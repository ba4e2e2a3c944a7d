"""A Lévy process at given times, with a cutoff of its own choosing."""

import functools
from typing import Any

import numpy as np
from jax.typing import ArrayLike, DTypeLike

from .._numerics import validation
from .._numerics.backend import to_numpy
from .._numerics.internals import primal
from .._numerics.logspace import Scaled
from .._numerics.quadrature import Integrand
from .._numerics.timeaxis import Nodes
from .._numerics.types import Values, Vector
from ..cutoffs import AbstractCutoff, ConstantCutoff
from ..grid import Grid
from ..kernels import PowerKernel
from ..measures.base import AbstractMeasure, check_measure
from ..sampling.increments import Increments, Unresolved, step_lengths
from ..sampling.resolution import cutoff_for, is_finite, quickest_small_jumps, resolving_cutoff
from .base import EXACT, Levels, building, checked_small_jumps
from .integral import MAX_TIMES, AbstractIntegral


def _at_midpoints(times: Vector, rate: Integrand) -> Values:
    """The integrals of a rate that is constant on each interval."""
    steps = np.diff(times, prepend=0.0)
    factor, log_scale = rate(Nodes.at(times - steps / 2))
    return Scaled(factor, log_scale + np.log(steps)).value


def _cutoff(
    grid: Grid, measure: AbstractMeasure, times: Vector, budget: ArrayLike | None, method: str
) -> AbstractCutoff | None:
    if measure._parts().cut is None:
        return None
    if budget is None:
        return resolving_cutoff(measure, times, method)
    kept = float(grid.horizon * sum(part.rate for part in measure._parts().arrivals))
    total = validation.scalar("budget", budget, 0, ends="[)")
    if total <= kept:
        raise ValueError(
            f"budget must be above {kept:g}, the number of jumps that are never cut, got {total:g}"
        )
    best = cutoff_for(grid, measure, total - kept)
    return ConstantCutoff(log_level=best._log_level()(Nodes.at(np.array([grid.horizon])))[0])


class LevyProcess(AbstractIntegral):
    """The Lévy process Z at given times, with nothing to tune.

    With a few distinct lengths of step, as on a calendar, increments come from a table of their
    exact law, and no jump is dropped. Otherwise, and as the noise of an `SDE` or in `Extremes`, the
    jumps beyond a cutoff are drawn. That is chosen so that the law of each single increment is
    within about 2e-4 in Kolmogorov distance, and so that a path has at least 256 jumps, and 64
    per unit of time up to 16,384. Brownian and compound Poisson parts are exact. Samples have first
    derivatives in the measure's parameters, if the process is built inside the function that is
    differentiated.

    Args:
        measure: the Lévy measure of Z.
        times: up to a million, from 0 on and in any order. One number T gives the one number Z_T.
        budget: draw this many jumps per path on average, in place of the choice above.
        small_jumps: what stands in for the jumps below the cutoff, as in `LevyIntegral`.
        dtype: float64 or float32.

    Attributes:
        cutoff: the cutoff, or None if there is nothing to cut.
        residual_variance: the variance of the jumps below it, at each time.

    >>> import jaxcut as jc
    >>> process = LevyProcess(jc.Gamma(shape=20, rate=10), np.arange(1, 53) / 52)
    >>> paths = jc.simulate(0, process, 1000)
    >>> paths.shape, bool(np.diff(paths).min() >= 0)
    ((1000, 52), True)
    """

    def __init__(
        self,
        measure: AbstractMeasure,
        times: ArrayLike,
        *,
        budget: ArrayLike | None = None,
        small_jumps: str | None = None,
        dtype: DTypeLike = np.float64,
    ):
        check_measure(measure)
        known = to_numpy(primal(measure))
        with building("LevyProcess", known, times, budget):
            ends, self._order = validation.sorted_times(times, MAX_TIMES)
            validation.in_range("times", ends, 0, ends="[)")
            grid = Grid(PowerKernel(0), validation.positive("the last time", ends[-1]))
            if validation.has_nan(known):
                raise ValueError(f"a parameter is outside its range: {known!r}")
            tabulate = budget is None and small_jumps != "drop" and not is_finite(known)
            if small_jumps is None and budget is None:
                small_jumps = quickest_small_jumps(known, np.diff(ends, prepend=0.0))
            cutoff = _cutoff(grid, known, ends, budget, checked_small_jumps(small_jumps or "drop"))
        with self._building(grid, measure, cutoff, small_jumps, dtype) as (grid, known, level):
            self.times = ends if np.ndim(times) else None
            self._is_automatic = budget is None and cutoff is not None
            increments = self._increments(known, times) if tabulate else None
            self._plan(grid, known, level, functools.partial(_at_midpoints, ends), increments)

    def _increments(self, measure: AbstractMeasure, times: ArrayLike) -> Increments | None:
        rounding = np.finfo(np.result_type(np.asarray(times), 1.0)).eps
        try:
            lengths, which = step_lengths(self._ends(), rounding)
            which = which.reshape(np.shape(self.times))
            return Increments(measure, lengths, which, self.dtype, self._tangents)
        except Unresolved:
            return None

    def _cutoff_with(self, jumps: float | None, method: str) -> AbstractCutoff:
        return resolving_cutoff(self.measure, self._ends(), method, jumps)

    def _is_tabulated(self) -> bool:
        return isinstance(self._tables.table, Increments)

    def _levels(self) -> Levels:
        return EXACT if self._is_tabulated() else super()._levels()

    def _jump_times(self) -> Vector:
        if self._is_tabulated():
            raise ValueError(
                "these increments are drawn from their law, without their jumps: create the "
                "process with a list of times and a budget, for example budget=1000"
            )
        return super()._jump_times()

    def _shown(self) -> dict[str, Any]:
        shown = super()._shown() | {"times": self._ends()[0] if self.times is None else self.times}
        del shown["kernel"]
        return shown
