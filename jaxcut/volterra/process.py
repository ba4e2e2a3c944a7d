"""A Lévy-driven Volterra process at its observation times."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics import validation
from .._numerics.functions import user_function
from .._numerics.types import Values
from ..cutoffs import CutoffLike, as_cutoff
from ..jumps.randomness import gaussians, typed_key
from ..jumps.stream import Jumps
from ..jumps.tables import on_device
from ..measures.base import AbstractMeasure, check_measure
from ..model import model_of
from ..processes.base import (
    AbstractJumpProcess,
    Sampler,
    Workload,
    building,
    check_drift_and_variance,
    checked_dtype,
    checked_small_jumps,
)
from .basis import basis_of
from .grid import VolterraGrid
from .jumps import JumpSum
from .moments import covariance_root, exact_covariance, exact_mean, integrals
from .stream import SegmentedStream


class _Sampler(eqx.Module):
    """Jumps, drift and Gaussian part at the times after the start."""

    jumps: JumpSum
    drift: Array
    root: Array | None
    idle: int = eqx.field(static=True)

    def __call__(self, key: Array) -> Array:
        path = self.jumps(key) + self.drift
        if self.root is not None:
            path += jnp.dot(gaussians(key, path.shape, path.dtype), self.root, precision="highest")
        return jnp.pad(path, (self.idle, 0))


class Volterra(AbstractJumpProcess):
    """Y_t = ∫ g(t - s) a(s) dZ_s over start < s < t, at the times of a `VolterraGrid`.

    One set of jumps drives all the times, so their joint law is right. The jumps below the cutoff
    are dropped together with their mean; there is no time-stepping error.

    For a smooth kernel a path costs about jumps + times, on even and uneven times alike, and each
    jump's effect at each time is within a relative 1e-8 (1e-6 in float32, before rounding). A
    `CustomKernel` with breakpoints, or one that polynomials cannot follow, costs jumps * times.

    Args:
        grid: the kernel g, the times, the volatility a and the start.
        measure: the Lévy measure of Z.
        cutoff: any cutoff of finite cost, as a function of s.
        small_jumps: "drop", or "gaussian" to add a Gaussian vector with the covariance matrix of
            the dropped jumps, at a cost of times^2 per path.
        dtype: float64 or float32.

    Attributes:
        residual_variance: the variance of the dropped jumps at each time.

    >>> import jaxcut as jc
    >>> grid = jc.VolterraGrid(jc.PowerKernel(0.25), [0, 0.25, 1])
    >>> process = Volterra(grid, jc.Stable(alpha=1.0), jc.ConstantCutoff(0.01))
    >>> process.residual_variance.round(9).tolist()
    [0.0, 0.02, 0.04]
    """

    grid: VolterraGrid
    measure: AbstractMeasure
    cutoff: CutoffLike
    residual_variance: Values
    small_jumps: str = eqx.field(static=True)
    dtype: np.dtype = eqx.field(static=True)
    _tables: _Sampler

    def __init__(
        self,
        grid: VolterraGrid,
        measure: AbstractMeasure,
        cutoff: CutoffLike,
        *,
        small_jumps: str = "drop",
        dtype: Any = np.float64,
    ):
        validation.instance(
            "grid", grid, VolterraGrid, "a VolterraGrid (a Grid is for LevyIntegral)"
        )
        check_measure(measure)
        self.small_jumps, self.dtype = checked_small_jumps(small_jumps), checked_dtype(dtype)
        with building("Volterra", grid, measure, cutoff):
            self.grid = grid = jax.device_get(grid)
            level = as_cutoff(grid, cutoff)
            self.measure, self.cutoff = measure, user_function("cutoff", cutoff)
            stream = SegmentedStream(grid, measure, level, grid._live, self.dtype)
            gaussian = small_jumps == "gaussian"
            small = integrals(grid, basis_of(grid), model_of(grid, measure, level))
            drift, second = small.at_times(matrix=gaussian)
            check_drift_and_variance(drift, second, small_jumps)
            variance = np.diagonal(second) if gaussian else second
            self.residual_variance = np.pad(variance, (grid._idle, 0))
            self._tables = _Sampler(
                JumpSum(grid, stream, self.dtype),
                on_device(drift, self.dtype),
                on_device(covariance_root(second), self.dtype) if gaussian else None,
                grid._idle,
            )

    @property
    def times(self) -> Values:
        return self.grid.times

    @property
    def mean(self) -> np.ndarray:
        """E Y at each time, which the approximation shares. NaN where it is undefined."""
        with building("Volterra", self.grid, self.measure):
            return np.pad(exact_mean(self.grid, self.measure), (self.grid._idle, 0))

    @property
    def covariance(self) -> np.ndarray:
        """The covariance matrix of Y itself, with no jump dropped. It is computed at each use.

        A time of infinite variance has `inf` on the diagonal, and NaN in its row and column.
        """
        with building("Volterra", self.grid, self.measure):
            return np.pad(exact_covariance(self.grid, self.measure), (self.grid._idle, 0))

    def jumps(self, key: Array) -> Jumps:
        """The `times` s and `sizes` z of the jumps behind `sample(key)`, in order of time."""
        with jax.enable_x64(self._needs_float64() or jax.enable_x64.value):
            return self._tables.jumps.stream.jumps(typed_key(key), self.grid._live)

    def _sampler(self) -> Sampler:
        return self._tables

    def _workload(self) -> Workload:
        width, work = self._tables.jumps.workload()
        root = self._tables.root
        return Workload(width, work + (0 if root is None else root.size / 200))

    def _shown(self) -> dict[str, Any]:
        shown = {"kernel": self.grid.kernel, "measure": self.measure, "times": self.times}
        return shown | {"small_jumps": self.small_jumps}
