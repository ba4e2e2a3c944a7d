"""What a path gains beside its jumps: a drift, and a Gaussian vector.

With few times the Gaussian vector comes from a root of its covariance matrix. With many, or with a
modulation, each cell draws the moments of its own white noise, and the tree takes them to the times
as it does those of the jumps. That takes about seven normal numbers for each cell.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics.types import Data, Float, Int, Values, Vector
from ..measures.matched import Matched
from ..model import Model
from ..processes.base import check_drift_and_variance
from ..sampling.randomness import gaussians
from ..sampling.summation import any_number, staged
from ..sampling.tables import on_device
from .basis import Basis, PlainBasis, SeriesBasis, basis_of
from .grid import VolterraGrid
from .moments import Matrix, integrals
from .quadrature import KernelIntegrals
from .tree import TOLERANCE, TreePlan, products

# Up to this many times, one matrix is quicker than the tree.
MOST_DENSE = 512
# Without a tree, a modulation needs a covariance matrix for each interval.
MAX_MODULATED_ROUGH = 400


class Continuous(eqx.Module):
    """A row for each stretch of time. Its entries are those of a cell's row, or are the times."""

    drift: Float[Array, "stretches entries"]
    root: Float[Array, "stretches rank entries"] | None
    interval: Int[Array, " stretches"]
    by_cell: bool = eqx.field(static=True)

    def __call__(
        self, key: Array, modulation: Float[Array, " times"] | None
    ) -> Float[Array, "stretches entries"]:
        rows = self.drift if self.root is None else self.drift + self._noise(key, self.root)
        return rows if modulation is None else rows * modulation[self.interval, None]

    def _noise(self, key: Array, root: Array) -> Float[Array, "stretches entries"]:
        if not self.by_cell:
            return products(gaussians(key, root.shape[:2], root.dtype), root)
        # As many tiny matrix products, this would take several times as long.
        normals = staged(any_number(key), lambda: gaussians(key, root.shape[:2], root.dtype))
        return jnp.asarray(sum(normals[:, k, None] * root[:, k] for k in range(root.shape[1])))

    def work(self) -> float:
        return 0.0 if self.root is None else self.root[..., 0].size / 2 + self.root.size / 200


def covariance_root(
    covariance: Matrix, importance: Values = 1.0, tolerance: float = 0.0
) -> Float[Data, "rank times"]:
    """A matrix R with R^T R = `covariance`, which may be singular to rounding.

    Pivoted Cholesky stops at the numerical rank, with no jitter. It runs on the correlations, so
    that a time of tiny variance is as accurate as any other, and leaves out at most `tolerance`
    of each, once they are weighted by their `importance`.
    """
    from scipy.linalg.lapack import dpstrf

    deviation = np.sqrt(np.maximum(np.diagonal(covariance), 0.0)) / importance
    scale = np.where(deviation > 0, deviation, 1.0)
    tolerance = max(tolerance, 4 * np.finfo(float).eps * np.sqrt(len(scale)))
    factor, order, rank, _ = dpstrf(covariance / scale / scale[:, None], tol=tolerance)
    root = np.zeros((max(rank, 1), len(scale)))
    root[:rank, order - 1] = np.triu(factor[:rank])
    return root * deviation


def _roots(covariances: Values, importance: Values, tolerance: float) -> Values:
    roots = [covariance_root(each, importance, tolerance) for each in covariances]
    stacked = np.zeros((len(roots), max(map(len, roots)), covariances.shape[-1]))
    for row, root in zip(stacked, roots, strict=True):
        row[: len(root)] = root
    return stacked


def _basis(grid: VolterraGrid, plan: TreePlan | None, modulated: bool) -> Basis:
    """With a plan, one whose first features are the entries of the tree's rows."""
    if plan is not None:
        basis, wanted = basis_of(grid), plan.expansion
        fits = isinstance(basis, SeriesBasis) and basis.expansion.extends(wanted)
        return basis if fits else SeriesBasis(*plan)
    if not modulated:
        return basis_of(grid)
    if len(grid._live) > MAX_MODULATED_ROUGH:
        raise ValueError(
            f"a modulation takes at most {MAX_MODULATED_ROUGH} times with a kernel that has "
            f"breakpoints or that polynomials cannot follow, got {len(grid._live):,}"
        )
    return PlainBasis(grid._response(), by_interval=True)


def _by_cell(found: KernelIntegrals, plan: TreePlan, random: bool, dtype: np.dtype) -> list[Values]:
    importance = np.append(1.0, np.maximum(plan.expansion.envelope, 1e-20))
    size = len(importance)
    covariances, tolerance = found.second[:, :size, :size], TOLERANCE[dtype] / 100
    root = _roots(covariances, importance, tolerance) if random else None
    return [found.first[:, :size], root, plan.cells.interval]


def continuous_part(
    grid: VolterraGrid,
    model: Model,
    plan: TreePlan | None,
    dtype: np.dtype,
    *,
    small_jumps: str | None,
    modulated: bool,
) -> tuple[Continuous, Vector]:
    """That part, and the variance of the dropped jumps. `small_jumps` is None if none can be."""
    gaussian, count = small_jumps == "gaussian", len(grid._live)
    random = gaussian or model.sigma is not None
    if not (modulated or (random and count > MOST_DENSE)):
        plan = None
    basis, residual = _basis(grid, plan, modulated), np.zeros(count)
    if small_jumps is not None or model.sigma is None:
        found = integrals(grid, basis, model)
        drift, residual = found.at_times(matrix=False)
        check_drift_and_variance(drift, residual, small_jumps or "drop")
        if isinstance(model.primitives, Matched):
            residual = integrals(grid, basis, model.unmatched()).at_times(matrix=False)[1]
    if model.sigma is not None:
        found = integrals(grid, basis, model, dropped=gaussian, sigma=model.sigma)
        drift, variance = found.at_times(matrix=False)
        check_drift_and_variance(drift, variance, "gaussian")

    if plan is not None:
        drift, root, interval = _by_cell(found, plan, random, dtype)
    elif modulated:
        drift, interval = found.first, np.arange(count)
        root = _roots(found.second, 1.0, 1e-13) if random else None
    else:
        drift, interval = drift[None], np.zeros(1)
        root = covariance_root(found.at_times(matrix=True)[1])[None] if random else None
    tables = on_device(drift, dtype), None if root is None else on_device(root, dtype)
    return Continuous(*tables, on_device(interval, np.int32), plan is not None), residual
