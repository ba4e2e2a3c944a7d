"""The mean and covariance of a Volterra process, and the drift and covariance of its small jumps.

Everything must be concrete, and x64 on. Results cover the times after the start.
"""

import jax
import numpy as np
from jax.tree_util import Partial

from .._numerics.logspace import LOG_LIMIT, LOG_ZERO
from .._numerics.timeaxis import Nodes
from .._numerics.types import Values
from ..cutoffs import AbstractCutoff
from ..measures.base import AbstractMeasure, Primitives, primitives_of
from .basis import basis_of
from .grid import VolterraGrid, is_built_in
from .quadrature import Densities, Integrals, kernel_integrals

# Two log sizes so large that any tail has long been a power law, or nothing.
_FAR = np.array([1e12, 2e12])


def _volatility_densities(grid: VolterraGrid) -> Densities:
    """a(s) and its square."""
    volatility = grid._volatility()

    def densities(nodes: Nodes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        zeros = np.zeros(nodes.log_lag.shape)
        sign, log_scale = volatility(nodes) if volatility else (zeros + 1, zeros)
        return sign, log_scale, 2 * log_scale

    return densities


def _small_jumps(primitives: Primitives, log_level: Values) -> tuple[Values, Values, Values]:
    return *primitives.drift(log_level), primitives.log_variance(log_level)


def small_jump_integrals(
    grid: VolterraGrid, measure: AbstractMeasure, cutoff: AbstractCutoff, *, matrix: bool
) -> Integrals:
    """What the process gains beside its jumps, and the (co)variances of the dropped jumps."""
    small_jumps = Partial(_small_jumps, primitives_of(measure))
    level, volatility = cutoff._log_level(), _volatility_densities(grid)

    def densities(nodes: Nodes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """a(s) b(r(s)) and a(s)^2 V(r(s))."""
        flat = jax.tree.map(lambda x: np.broadcast_to(x, nodes.log_lag.shape).ravel(), nodes)
        found = small_jumps(level(flat))
        factor, log_drift, log_variance = np.reshape(found, (3, *nodes.log_lag.shape))
        sign, log_scale, log_square = volatility(nodes)
        return sign * factor, log_scale + log_drift, log_square + log_variance

    return kernel_integrals(grid._geometry(), basis_of(grid), densities, matrix=matrix)


def _plain_integrals(grid: VolterraGrid, *, matrix: bool) -> Integrals:
    densities = _volatility_densities(grid)
    return kernel_integrals(grid._geometry(), basis_of(grid), densities, matrix=matrix)


def _driver(measure: AbstractMeasure) -> tuple[float, float, np.ndarray, np.ndarray]:
    """E Z_1 and its variance; and for each side, whether it has jumps, and an infinite mean."""
    primitives = primitives_of(measure)
    log_tails = primitives.log_tails(np.append(_FAR, LOG_ZERO))
    far = log_tails[:, :2] + _FAR
    heavy = (far[:, 1] > -LOG_LIMIT) & (far[:, 1] - far[:, 0] > -1e-9 * _FAR[0])
    factor, log_mean, log_variance = _small_jumps(primitives, _FAR)
    mean = 0.0 if heavy.any() or factor[0] == 0 else factor[0] * np.exp(log_mean[0])
    variance = np.inf if log_variance[1] - log_variance[0] > 1e-6 else np.exp(log_variance[0])
    return mean, variance, log_tails[:, 2] > -700, heavy


def exact_mean(grid: VolterraGrid, measure: AbstractMeasure) -> np.ndarray:
    rate, _, present, heavy = _driver(measure)
    first, second = _plain_integrals(grid, matrix=False)
    up, down = (heavy[:, None] | (present[:, None] & ~np.isfinite(first))) & (second > 0)
    if not is_built_in(grid.kernel) or grid.volatility is not None:
        # Without the sign of g a, an infinite mean cannot be told from an undefined one.
        up = down = up | down
    mean = np.where(up | down, 0.0, first) * rate
    return np.select([up & down, up, down], [np.nan, np.inf, -np.inf], mean)


def exact_covariance(grid: VolterraGrid, measure: AbstractMeasure) -> np.ndarray:
    rate = _driver(measure)[1]
    second = _plain_integrals(grid, matrix=True).second
    if np.isfinite(rate):
        return rate * second
    moves = np.diagonal(second) > 0
    covariance = np.where(np.outer(moves, moves), np.nan, 0.0)
    np.fill_diagonal(covariance, np.where(moves, np.inf, 0.0))
    return covariance


def covariance_root(covariance: np.ndarray) -> np.ndarray:
    """A matrix R with R^T R = `covariance`, which may be singular to rounding.

    Pivoted Cholesky stops at the numerical rank, with no jitter. It runs on the correlations, so
    that a time of tiny variance is as accurate as any other.
    """
    from scipy.linalg.lapack import dpstrf

    deviation = np.sqrt(np.maximum(np.diagonal(covariance), 0.0))
    scale = np.where(deviation > 0, deviation, 1.0)
    tolerance = 4 * np.finfo(float).eps * np.sqrt(len(scale))
    factor, order, rank, _ = dpstrf(covariance / scale / scale[:, None], tol=tolerance)
    root = np.zeros_like(covariance)
    root[:rank, order - 1] = np.triu(factor)[:rank]
    return root * deviation
