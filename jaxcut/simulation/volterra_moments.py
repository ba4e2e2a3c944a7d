"""The mean and covariance of a Volterra process, and the drift and covariance of its small jumps.

Everything must be concrete, and x64 on. Results cover the times after the start.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics.compilation import compiled
from .._numerics.continuation import Continued
from .._numerics.logspace import LOG_LIMIT, LOG_ZERO
from .._numerics.timeaxis import Nodes
from ..cutoffs import AbstractCutoff
from ..grid import LogFunction
from ..measures.base import AbstractMeasure, Primitives
from ..volterra_grid import VolterraGrid, is_built_in
from .volterra_basis import basis_of
from .volterra_quadrature import Integrals, kernel_integrals

# Two log sizes so large that any tail has long been a power law, or nothing.
_FAR = np.array([1e12, 2e12])


class _Densities(eqx.Module):
    """a(s) b(r(s)) and a(s)^2 V(r(s)); with no measure, a(s) and its square."""

    volatility: Continued | None
    primitives: Primitives | None = None
    log_level: LogFunction | None = None

    def __call__(self, nodes: Nodes) -> tuple[Array, Array, Array]:
        zeros = jnp.zeros_like(nodes.log_lag)
        sign, log_scale = self.volatility(nodes) if self.volatility else (zeros + 1, zeros)
        if self.primitives is None or self.log_level is None:
            return sign, log_scale, 2 * log_scale
        log_level = self.log_level(nodes)
        factor, log_drift = self.primitives.drift(log_level)
        log_variance = self.primitives.log_variance(log_level)
        return sign * factor, log_scale + log_drift, 2 * log_scale + log_variance


@compiled
def _densities(grid: VolterraGrid, measure: AbstractMeasure, cutoff: AbstractCutoff) -> _Densities:
    return _Densities(grid._volatility(), measure._primitives(), cutoff._log_level())


def small_jump_integrals(
    grid: VolterraGrid, measure: AbstractMeasure, cutoff: AbstractCutoff, *, matrix: bool
) -> Integrals:
    """What the process gains beside its jumps, and the (co)variances of the dropped jumps."""
    densities = _densities(grid, measure, cutoff)
    return kernel_integrals(grid._geometry(), basis_of(grid), densities, matrix=matrix)


def _plain_integrals(grid: VolterraGrid, *, matrix: bool) -> Integrals:
    densities = _Densities(eqx.filter_jit(VolterraGrid._volatility)(grid))
    return kernel_integrals(grid._geometry(), basis_of(grid), densities, matrix=matrix)


@compiled
def _driver(measure: AbstractMeasure) -> tuple[Array, Array, Array, Array]:
    """E Z_1 and its variance; and for each side, whether it has jumps, and an infinite mean."""
    primitives = measure._primitives()
    log_tails = primitives.log_tails(jnp.append(_FAR, LOG_ZERO))
    far = log_tails[:, :2] + _FAR
    heavy = (far[:, 1] > -LOG_LIMIT) & (far[:, 1] - far[:, 0] > -1e-9 * _FAR[0])
    log_variance = primitives.log_variance(jnp.asarray(_FAR))
    variance = jnp.where(jnp.diff(log_variance)[0] > 1e-6, jnp.inf, jnp.exp(log_variance[0]))
    return primitives.drift(jnp.asarray(_FAR)).value[0], variance, log_tails[:, 2] > -700, heavy


def exact_mean(grid: VolterraGrid, measure: AbstractMeasure) -> np.ndarray:
    rate, _, present, heavy = jax.device_get(_driver(measure))
    first, second = _plain_integrals(grid, matrix=False)
    up, down = (heavy[:, None] | (present[:, None] & ~np.isfinite(first))) & (second > 0)
    if not is_built_in(grid.kernel) or grid.volatility is not None:
        # Without the sign of g a, an infinite mean cannot be told from an undefined one.
        up = down = up | down
    mean = np.where(up | down, 0.0, first) * (0.0 if heavy.any() else rate)
    return np.select([up & down, up, down], [np.nan, np.inf, -np.inf], mean)


def exact_covariance(grid: VolterraGrid, measure: AbstractMeasure) -> np.ndarray:
    rate = float(_driver(measure)[1])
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
