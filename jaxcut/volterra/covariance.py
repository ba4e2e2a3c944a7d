"""The integrals behind a Volterra process's drift and Gaussian part, and its mean and covariance.

Everything must be concrete, and x64 on. Results cover the times after the start.
"""

from typing import TypeAlias

import numpy as np

from .._numerics.logspace import LOG_LIMIT, LOG_ZERO, Scaled
from .._numerics.timeaxis import Nodes
from .._numerics.types import Bool, Data, Float, Vector
from ..measures.base import AbstractMeasure, primitives_of
from .basis import basis_of
from .grid import VolterraGrid
from .kernel_integrals import KernelIntegrals

Matrix: TypeAlias = Float[Data, "times times"]
Sides: TypeAlias = Bool[Data, " 2"]

MAX_MATRIX = 10_000
# Two log sizes so large that any tail has long been a power law, or nothing.
_FAR = np.array([1e12, 2e12])


def _unit_rates(nodes: Nodes) -> Scaled:
    return Scaled(np.ones((2, len(nodes.log_lag))), np.zeros((2, len(nodes.log_lag))))


def _driver(measure: AbstractMeasure) -> tuple[float, float, Sides, Sides]:
    """E Z_1 and its variance; and for each side, whether it has jumps, and an infinite mean."""
    primitives = primitives_of(measure)
    log_tails = primitives.log_tails(np.append(_FAR, LOG_ZERO))
    far = log_tails[:, :2] + _FAR
    heavy = (far[:, 1] > -LOG_LIMIT) & (far[:, 1] - far[:, 0] > -1e-9 * _FAR[0])
    (factor, log_mean), log_variance = primitives.drift(_FAR), primitives.log_variance(_FAR)
    mean = 0.0 if heavy.any() or factor[0] == 0 else factor[0] * np.exp(log_mean[0])
    variance = np.inf if log_variance[1] - log_variance[0] > 1e-6 else np.exp(log_variance[0])
    variance += (measure._parts().sigma or 0.0) ** 2
    return mean, variance, log_tails[:, 2] > -700, heavy


def exact_mean(grid: VolterraGrid, measure: AbstractMeasure) -> Vector:
    rate, _, present, heavy = _driver(measure)
    first, second = KernelIntegrals(grid, basis_of(grid), _unit_rates).at_times(matrix=False)
    up, down = (heavy[:, None] | (present[:, None] & ~np.isfinite(first))) & (second > 0)
    if grid.kernel._power_and_rate() is None or grid.volatility is not None:
        # Without the sign of g a, an infinite mean cannot be told from an undefined one.
        up = down = up | down
    mean = np.where(up | down, 0.0, first) * rate
    return np.select([up & down, up, down], [np.nan, np.inf, -np.inf], mean)


def exact_covariance(grid: VolterraGrid, measure: AbstractMeasure) -> Matrix:
    if len(grid.times) > MAX_MATRIX:
        raise ValueError(
            f"a covariance matrix is computed for at most {MAX_MATRIX:,} times, got "
            f"{len(grid.times):,}: take it from a grid of only the times that you need"
        )
    rate = _driver(measure)[1]
    second = KernelIntegrals(grid, basis_of(grid), _unit_rates).at_times(matrix=True)[1]
    if np.isfinite(rate):
        return rate * second if rate else np.zeros_like(second)
    moves = np.diagonal(second) > 0
    covariance = np.where(np.outer(moves, moves), np.nan, 0.0)
    np.fill_diagonal(covariance, np.where(moves, np.inf, 0.0))
    return covariance
