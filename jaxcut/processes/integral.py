"""The integral of a kernel against a Lévy process, at its end or along a path."""

import contextlib
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._numerics import validation
from .._numerics.functions import user_function
from .._numerics.types import Values
from ..cutoffs import CutoffLike, as_cutoff
from ..functionals import interval_drift_and_variance
from ..grid import Grid, check_plain_grid
from ..jumps.cells import sampled_model
from ..jumps.chunks import Chunk, Jumps
from ..jumps.effect_law import TooIntricate
from ..jumps.effects import EffectSum
from ..jumps.randomness import gaussians, typed_key
from ..jumps.stream import JumpStream
from ..jumps.summation import Compensated, add, add_at, running_sum
from ..jumps.tables import on_device
from ..measures.base import AbstractMeasure, check_measure
from .base import (
    AbstractJumpProcess,
    Sampler,
    Workload,
    building,
    check_drift_and_variance,
    checked_dtype,
    checked_small_jumps,
)

MAX_TIMES = 1_000_000


class _Sampler(eqx.Module):
    """Jumps, drift and Gaussian part of each interval; all are scalars for X_T alone."""

    jumps: EffectSum | JumpStream
    drift: Array
    deviation: Array | None

    def __call__(self, key: Array) -> Array:
        if isinstance(self.jumps, EffectSum):
            change = self.drift + self.jumps(key)
        else:
            change = self.drift + self._binned(self.jumps, key).reshape(self.drift.shape)
        if self.deviation is not None:
            change += self.deviation * gaussians(key, change.shape, change.dtype)
        return running_sum(change) if change.ndim else change

    def _binned(self, stream: JumpStream, key: Array) -> Array:
        zeros = jnp.zeros(self.drift.size, self.drift.dtype)

        def scatter(sums: Array, chunk: Chunk) -> Array:
            return add_at(sums, chunk.interval, chunk.effect)

        def compensated(sums: Compensated, chunk: Chunk) -> Compensated:
            return add(sums, scatter(zeros, chunk))

        if zeros.dtype == np.float64:
            return stream.fold(key, scatter, zeros)
        return stream.fold(key, compensated, (zeros, zeros))[0]


def _checked_times(times: ArrayLike, horizon: float) -> np.ndarray:
    array = validation.increasing_times(times, MAX_TIMES)
    # The last of a float32 array, or of a sum of steps, may round to just past the horizon.
    rounding = 1e-7 if getattr(times, "dtype", None) == np.float32 else 1e-12
    if horizon < array[-1] <= horizon * (1 + rounding):
        array[-1] = horizon
    return validation.in_range("times", array, 0, horizon, "[]")


class LevyIntegral(AbstractJumpProcess):
    """X_t = ∫ g(s) dZ_s over 0 < s <= t, from the jumps beyond a cutoff.

    The jumps below the cutoff are dropped together with their mean, so the error has mean 0 and
    variance `residual_variance`. There is no time-stepping error.

    Args:
        grid: the kernel g and the horizon T.
        measure: the Lévy measure of Z.
        cutoff: any cutoff of finite cost, up to 1e9 jumps per path.
        times: increasing times in [0, T] at which to see X. By default a sample is the one number
            X_T, which is several times quicker to draw.
        small_jumps: "drop", or "gaussian" to add a Gaussian process with the covariance of the
            dropped jumps.
        dtype: float64 or float32.

    Attributes:
        residual_variance: the variance of the dropped jumps at each time.

    >>> import jaxcut as jc
    >>> grid, measure = jc.Grid(jc.PowerKernel(0.25)), jc.Stable(alpha=1.0)
    >>> process = LevyIntegral(grid, measure, jc.ConstantCutoff(0.01), times=[0, 0.25, 1])
    >>> process.residual_variance.round(9).tolist()
    [0.0, 0.02, 0.04]
    """

    grid: Grid
    measure: AbstractMeasure
    cutoff: CutoffLike
    times: Values
    residual_variance: Values
    small_jumps: str = eqx.field(static=True)
    dtype: np.dtype = eqx.field(static=True)
    _tables: _Sampler

    def __init__(
        self,
        grid: Grid,
        measure: AbstractMeasure,
        cutoff: CutoffLike,
        *,
        times: ArrayLike | None = None,
        small_jumps: str = "drop",
        dtype: Any = np.float64,
    ):
        check_plain_grid(grid, "LevyIntegral")
        check_measure(measure)
        self.small_jumps, self.dtype = checked_small_jumps(small_jumps), checked_dtype(dtype)
        with building("LevyIntegral", grid, measure, cutoff, times):
            level = as_cutoff(grid, cutoff)
            self.grid, self.measure = grid, measure
            self.cutoff = user_function("cutoff", cutoff)
            self.times = None if times is None else _checked_times(times, float(grid.horizon))
            ends = np.array([grid.horizon]) if times is None else self.times
            shape = np.shape(self.times)
            jumps: EffectSum | JumpStream | None = None
            if times is None:
                with contextlib.suppress(TooIntricate):
                    jumps = EffectSum(sampled_model(grid, measure, level), self.dtype)
            if jumps is None:
                jumps = JumpStream(grid, measure, level, ends, self.dtype)
            drift, variance = interval_drift_and_variance(grid, measure, level, ends)
            check_drift_and_variance(drift, variance, small_jumps)
            self.residual_variance = np.cumsum(variance).reshape(shape)[()]
            deviation = on_device(np.sqrt(variance).reshape(shape), self.dtype)
            self._tables = _Sampler(
                jumps,
                on_device(drift.reshape(shape), self.dtype),
                deviation if small_jumps == "gaussian" else None,
            )

    def jumps(self, key: Array) -> Jumps:
        """The `times` and `sizes` z of the jumps behind `sample(key)`, in order of time."""
        if self.times is None or not isinstance(self._tables.jumps, JumpStream):
            raise ValueError(
                "X_T alone is drawn without the times of its jumps: create the process with "
                "times=, for example times=[horizon]"
            )
        with jax.enable_x64(self._needs_float64() or jax.enable_x64.value):
            return self._tables.jumps.jumps(typed_key(key), self.times)

    def _sampler(self) -> Sampler:
        return self._tables

    def _workload(self) -> Workload:
        jumps, times = self._tables.jumps, self._tables.drift.size
        work = float(jumps.mean_count)
        if isinstance(jumps, EffectSum):
            return Workload(jumps.common_size, work / 4 + 10)
        return Workload(max(2 * jumps.size, times), work + times)

    def _shown(self) -> dict[str, Any]:
        shown = {"kernel": self.grid.kernel, "measure": self.measure, "times": self.times}
        return shown | {"small_jumps": self.small_jumps}
