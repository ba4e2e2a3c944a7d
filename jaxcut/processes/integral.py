"""The integral of a kernel against a Lévy process, at its end or along a path."""

import abc
import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike, DTypeLike

from .._numerics import validation
from .._numerics.internals import primal
from .._numerics.types import Data, Float, Int, Values, Vector
from ..cutoffs import AbstractCutoff, CutoffLike
from ..functionals import interval_integrals, refuse_nan
from ..grid import Grid, check_plain_grid
from ..measures.base import AbstractMeasure
from ..sampling.increments import Increments, Quantiles
from ..sampling.noise import Integrator, Noise
from ..sampling.paths import MonotonePath, PathSampler
from ..sampling.resolution import direction, resolving_effects
from ..sampling.tangents import moving_columns
from ..sampling.terminal import EffectSum, TooIntricate
from ..sampling.unordered import streams_of
from .base import (
    EXACT,
    AbstractProcess,
    FromUniforms,
    Levels,
    Workload,
    building,
    check_drift_and_variance,
)
from .driven import AbstractDrivenProcess
from .fold import Folded, Step
from .samplers import Composed, Sampler
from .walks import noise_levels

MAX_TIMES = 1_000_000


def _in_order(order: Array, path: Any) -> Any:
    return path[order]


def _within_horizon(array: Vector, horizon: float) -> Vector:
    # The last of a float32 array, or of a sum of steps, may round to just past the horizon.
    single = abs(array[-1]) < 1e38 and float(np.float32(array[-1])) == array[-1]
    rounding = 1.2e-7 * (2 + np.sqrt(len(array))) if single else 1e-12
    if array[:-1].max(initial=0) < horizon < array[-1] <= horizon * (1 + min(rounding, 1e-5)):
        array[-1] = horizon
    return validation.in_range("times", array, 0, horizon, "[]")


class AbstractIntegral(AbstractDrivenProcess):
    """∫ g dZ on a `Grid`, at `times` or, if they are None, at the horizon alone."""

    times: Values
    # For times that are unsorted or repeated, the place of each among `_ends`.
    _order: Int[Data, " times"] | None

    def fold(
        self,
        step: Callable[[Any, Step], Any],
        init: Any,
        *,
        max_step: ArrayLike | None = None,
    ) -> AbstractProcess:
        """A scheme of your own: the process whose sample is its state at each of `times`.

        The state starts at `init`, any pytree of arrays, and becomes `step(state, event)` at each
        jump and each of the times, in order, and after `max_step` at the latest. An event has the
        step's `start` and `end`; this process's `drift` over it, its `gaussian` part and that one's
        `variance`; the `jump` g z at its end, or 0; a `key` of its own; and `between(s, t)`, the
        drift and the variance between any two times. For one key and cutoff the jumps are those
        that `SDE` and `Extremes` see, and not those of `sample`.

        >>> import jaxcut as jc
        >>> noise = jc.LevyProcess(jc.CompoundPoisson(rate=3, sizes=[-1, 1]), 1.0)
        >>> count = noise.fold(lambda n, event: n + (event.jump != 0), 0)
        >>> round(float(jc.simulate(0, count, 1000).mean()))
        3
        """
        return Folded(self, step, init, max_step)

    def _levels(self) -> Levels:
        return noise_levels(self) if np.any(self.residual_variance) else EXACT

    def _ends(self) -> Vector:
        """The distinct times, in order."""
        return np.unique(self.grid.horizon if self.times is None else self.times)

    @abc.abstractmethod
    def _cutoff_with(self, jumps: float | None, method: str) -> AbstractCutoff:
        """The automatic cutoff, with only this many jumps if its increments need no more."""

    def _sampler(self) -> Sampler:
        sampler = super()._sampler()
        return (
            sampler if self._order is None else Composed(Partial(_in_order, self._order), sampler)
        )

    def _from_uniforms(self) -> FromUniforms:
        tables = self._tables
        if tables.streams or isinstance(tables.table, EffectSum) or self.dtype != np.float64:
            return super()._from_uniforms()
        path: Any = MonotonePath(tables, tables.table and Quantiles(tables.table))
        if self._order is not None:
            path = Composed(Partial(_in_order, self._order), path)
        return FromUniforms(len(self._ends()), path)

    def _plan(
        self,
        grid: Grid,
        measure: AbstractMeasure,
        cutoff: AbstractCutoff,
        integrals: Integrator | None = None,
        increments: Increments | None = None,
    ) -> None:
        """Build the tables. `increments` draws all but the compound Poisson parts, if given."""
        ends, tangents = self._ends(), self._tangents
        noise = Noise(grid, measure, cutoff, "drop" if increments else self.small_jumps, tangents)
        integrals = integrals or (lambda rate: interval_integrals(rate, noise.model.geometry, ends))
        table: Increments | EffectSum | None = increments
        if noise.parts.cut and self.times is None and not (table or tangents or noise.order):
            with contextlib.suppress(TooIntricate):
                table = EffectSum(noise, self.dtype)
        streams = streams_of(noise, ends, self.dtype, with_cut=table is None)

        found = noise.gains(integrals, with_slopes=bool(tangents and not increments))
        refuse_nan(found.totals, grid, cutoff)
        check_drift_and_variance(found.totals[0], found.totals[1], self.small_jumps)
        self.residual_variance = found.residual_variance.reshape(np.shape(self.times))[()]
        drift = self._table(np.zeros((len(ends), 1)) if increments else found.drift)
        diffuses = not increments and (noise.gaussian or noise.parts.sigma is not None)
        deviation = self._table(found.deviation) if diffuses else None
        moves = increments is not None or (diffuses and bool((found.deviation[1:, 0] > 0).all()))
        is_rough = moves and not direction(measure)
        self._tables = PathSampler(table, streams, drift, deviation, is_rough)
        if self._order is not None:
            self.times, self.residual_variance = (
                ends[self._order],
                self.residual_variance[self._order],
            )

    def _table(self, columns: Float[Data, "times columns"]) -> Any:
        """From a column of values, and then their derivatives if they have any."""
        if np.abs(columns[:, 0]).max() > np.finfo(self.dtype).max:
            raise ValueError(f"the drift or the deviation of this process overflows {self.dtype}")
        return moving_columns(columns.reshape(*np.shape(self.times), -1), self.dtype)

    def _jump_times(self) -> Vector:
        if self.times is None:
            raise ValueError(
                "X_T alone is drawn without the times of its jumps: create the process with "
                "times=, for example times=[horizon]"
            )
        return self._ends()

    def _workload(self) -> Workload:
        table, times = self._tables.table, np.size(self.times)
        parts = [Workload(times, times / 2)]
        parts += [Workload(2 * each.size, float(each.mean_count)) for each in self._tables.streams]
        if isinstance(table, EffectSum):
            parts.append(Workload(table.common_size, float(table.mean_count) / 4 + 10))
        width, work, _ = Workload.total(parts)
        # Blocks of more paths than this gain nothing, and small runs would pay for the padding.
        return Workload(max(width, 8), work)


class LevyIntegral(AbstractIntegral):
    """X_t = ∫ g(s) dZ_s over 0 < s <= t, from the jumps beyond a cutoff.

    The jumps below the cutoff have the variance `residual_variance`, and a Gaussian process with
    their mean and covariance stands in for them. A Brownian part and compound Poisson parts are
    exact, and there is no time-stepping error. Samples have first derivatives in the parameters of
    the kernel and the measure, if the process is built inside the function that is differentiated.

    Args:
        grid: the kernel g and the horizon T.
        measure: the Lévy measure of Z.
        cutoff: any cutoff of finite cost, up to 1e9 jumps per path. The default has the optimal
            shape, and keeps each value and increment within about 2e-4 in Kolmogorov distance.
        times: times in [0, T] at which to see X, in any order. By default a sample is the one
            number X_T, which is several times quicker to draw.
        small_jumps: "gaussian"; "moments", which adds a few jumps of fixed sizes to match their
            moments up to the fourth, or for a monotone Z up to the third with no Gaussian; or
            "drop" to keep only their mean. The default is "moments" for a monotone Z, or if that
            makes an automatic cutoff much cheaper, and otherwise "gaussian".
        dtype: float64 or float32.

    Attributes:
        residual_variance: the variance of the dropped jumps at each time.

    >>> import jaxcut as jc
    >>> grid, measure = jc.Grid(jc.PowerKernel(0.25)), jc.Stable(alpha=1.0)
    >>> process = LevyIntegral(grid, measure, jc.ConstantCutoff(0.01), times=[0, 0.25, 1])
    >>> process.residual_variance.round(9).tolist()
    [0.0, 0.02, 0.04]
    """

    def __init__(
        self,
        grid: Grid,
        measure: AbstractMeasure,
        cutoff: CutoffLike | None = None,
        *,
        times: ArrayLike | None = None,
        small_jumps: str | None = None,
        dtype: DTypeLike = np.float64,
    ):
        check_plain_grid(grid, "LevyIntegral")
        with building("LevyIntegral", times, primal(grid.horizon)):
            horizon = float(primal(grid.horizon))
            ends, self._order = validation.sorted_times(
                horizon if times is None else times, MAX_TIMES
            )
            ends = _within_horizon(ends, horizon)
        self.times = None if times is None else ends
        with self._building(grid, measure, cutoff, small_jumps, dtype) as (grid, measure, level):
            self._plan(grid, measure, level)

    def _automatic_cutoff(self, grid: Any, measure: AbstractMeasure) -> AbstractCutoff:
        ends = np.unique(grid.horizon if self.times is None else self.times)
        return resolving_effects(grid, measure, ends, self.small_jumps)

    def _cutoff_with(self, jumps: float | None, method: str) -> AbstractCutoff:
        return resolving_effects(self.grid, self.measure, self._ends(), method, spare=jumps)
