"""A Lévy process at given times, with a cutoff of its own choosing."""

from typing import Any

import equinox as eqx
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._numerics import validation
from .._numerics.types import Values
from ..cutoffs import CutoffLike
from ..grid import Grid
from ..jumps.chunks import Jumps
from ..kernels import PowerKernel
from ..measures.base import AbstractMeasure
from ..optimization import closed_form_cutoff
from .base import AbstractJumpProcess, Sampler, Workload, building
from .integral import MAX_TIMES, LevyIntegral


class LevyProcess(AbstractJumpProcess):
    """Z at `times`; one number gives Z_T."""

    grid: Grid
    measure: AbstractMeasure
    cutoff: CutoffLike
    times: Values
    residual_variance: Values
    small_jumps: str = eqx.field(static=True)
    dtype: np.dtype = eqx.field(static=True)
    _integral: LevyIntegral

    def __init__(
        self,
        measure: AbstractMeasure,
        times: ArrayLike,
        *,
        budget: ArrayLike | None = None,
        small_jumps: str | None = None,
        dtype: Any = np.float64,
    ):
        with building("LevyProcess", measure, times, budget):
            ends = validation.increasing_times(times, MAX_TIMES)
            self.grid, self.measure = Grid(PowerKernel(0), ends[-1]), measure
            budget = max(200, 20 * len(ends)) if budget is None else budget
            self.cutoff = closed_form_cutoff(self.grid, measure, budget=budget, cap=np.inf).cutoff
        self._integral = integral = LevyIntegral(
            self.grid,
            measure,
            self.cutoff,
            times=ends if np.ndim(times) else None,
            small_jumps=small_jumps or "gaussian",
            dtype=dtype,
        )
        self.times, self.residual_variance = integral.times, integral.residual_variance
        self.small_jumps, self.dtype = integral.small_jumps, integral.dtype

    def jumps(self, key: Array) -> Jumps:
        """The `times` and `sizes` of the jumps behind `sample(key)`, in order of time."""
        return self._integral.jumps(key)

    def _sampler(self) -> Sampler:
        return self._integral._sampler()

    def _workload(self) -> Workload:
        return self._integral._workload()

    def _shown(self) -> dict[str, Any]:
        return {"measure": self.measure, "times": self.times, "small_jumps": self.small_jumps}
