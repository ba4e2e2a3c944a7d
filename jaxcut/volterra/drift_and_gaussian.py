"""What a path gains beside its jumps: a drift, and a Gaussian vector.

With few times the Gaussian vector comes from a root of its covariance matrix. Otherwise each cell
draws the moments of its own white noise, and the tree takes them to the times as it does those of
the jumps. That takes about seven normal numbers for each cell.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics import scaled
from .._numerics.logspace import Scaled
from .._numerics.timeaxis import Nodes
from .._numerics.types import Data, Float, Int, Values, Vector
from ..processes.base import check_drift_and_variance
from ..sampling.noise import DRIFT, DROPPED, GAUSSIAN, Noise
from ..sampling.randomness import gaussians
from ..sampling.summation import any_number, staged
from ..sampling.tables import on_device
from ..sampling.tangents import moving
from .basis import Basis, PlainBasis, SeriesBasis, basis_of
from .grid import VolterraGrid
from .moments import KernelIntegrals, Matrix
from .slopes import NudgedModel, Slopes
from .tree import TOLERANCE, TreePlan, products

# Up to this many times, one matrix is quicker than the tree.
MOST_DENSE = 512
# Without a tree, a modulation or a driver needs a covariance matrix for each interval.
MAX_ROUGH_BY_INTERVAL = 400


class ContinuousRows(eqx.Module):
    """A row for each stretch of time: a cell's entries or the times, and then any for Z."""

    drift: Float[Array, "stretches entries"]
    root: Float[Array, "stretches rank entries"] | None
    interval: Int[Array, " stretches"]
    by_cell: bool = eqx.field(static=True)
    with_driver: bool = eqx.field(static=True)

    def __call__(
        self, key: Array, modulation: Float[Array, " times"] | None
    ) -> Float[Array, "stretches entries"]:
        rows = self.drift if self.root is None else self.drift + self._noise(key, self.root)
        if modulation is None:
            return rows
        of_y = np.arange(rows.shape[1]) < rows.shape[1] - self.with_driver
        return rows * jnp.where(of_y, modulation[self.interval, None], 1)

    def _noise(self, key: Array, root: Array) -> Float[Array, "stretches entries"]:
        if not self.by_cell:
            return products(gaussians(key, root.shape[:2], root.dtype), root)
        # As many tiny matrix products, this would take several times as long.
        normals = staged(any_number(key), lambda: gaussians(key, root.shape[:2], root.dtype))
        return jnp.asarray(sum(normals[:, k, None] * root[:, k] for k in range(root.shape[1])))

    def work(self) -> float:
        if self.root is None:
            return 0.0
        return np.prod(self.root.shape[:2]) * (1 / 2 + self.root.shape[2] / 200)


def _scales(covariance: Values, importance: Values) -> Values:
    deviation = np.sqrt(np.maximum(np.einsum("...ii->...i", covariance), 0.0)) / importance
    return np.where(deviation > 0, deviation, np.inf)


def covariance_root(
    covariance: Matrix, importance: Values = 1.0, tolerance: float = 0.0
) -> Float[Data, "rank times"]:
    """A matrix R with R^T R = `covariance`, which may be singular to rounding.

    Pivoted Cholesky stops at the numerical rank, with no jitter. It runs on the correlations, so
    that a time of tiny variance is as accurate as any other, and leaves out at most `tolerance`
    of each, once they are weighted by their `importance`.
    """
    from scipy.linalg.lapack import dpstrf

    scale = _scales(covariance, importance)
    tolerance = max(tolerance, 4 * np.finfo(float).eps * np.sqrt(len(scale)))
    factor, order, rank, _ = dpstrf(covariance / scale / scale[:, None], tol=tolerance)
    root = np.zeros((max(rank, 1), len(scale)))
    root[:rank, order - 1] = np.triu(factor[:rank])
    return root * np.where(scale < np.inf, scale, 0.0)


def _roots(covariances: Values, importance: Values, tolerance: float) -> Values:
    if covariances.shape[-1] == 1:
        return np.sqrt(np.maximum(covariances, 0.0))
    roots = [covariance_root(each, importance, tolerance) for each in covariances]
    stacked = np.zeros((len(roots), max(map(len, roots)), covariances.shape[-1]))
    for row, root in zip(stacked, roots, strict=True):
        row[: len(root)] = root
    return stacked


def _root_slopes(
    roots: Values, scales: Values, slopes: Float[Data, "stretches n n parameters"]
) -> Float[Data, "stretches rank n parameters"]:
    """The least R' with R'^T R + R^T R' = C', which is bounded however singular C is.

    Its noise is no larger than that of the path's own derivative.
    """
    across = scales[:, None, :]
    left, sizes, right = np.linalg.svd(roots / across)
    slopes = np.moveaxis(slopes, -1, 0) / across / scales[:, :, None]
    rank, sizes = sizes.shape[1], np.where(sizes > 1e-9, sizes, 0.0)
    squares = np.pad(sizes**2, ((0, 0), (0, right.shape[1] - rank)))
    shares = sizes[..., None] / np.maximum(sizes[..., None] ** 2 + squares[:, None], 1e-300)
    found = left @ (shares * (right[:, :rank] @ slopes @ right.swapaxes(1, 2))) @ right
    return np.moveaxis(found * np.where(across < np.inf, across, 0.0), 0, -1)


class Arrangement(NamedTuple):
    """How the rows divide time: by the cells of a plan, by interval, or not at all."""

    plan: TreePlan | None
    by_interval: bool
    with_driver: bool

    def basis(self, grid: VolterraGrid) -> Basis:
        if self.plan is not None:
            return SeriesBasis(self.plan.cells, self.plan.expansion.of(grid._response()))
        if not self.by_interval:
            return basis_of(grid)
        if len(grid._live) > MAX_ROUGH_BY_INTERVAL:
            raise ValueError(
                f"a modulation or with_driver takes at most {MAX_ROUGH_BY_INTERVAL} times with a "
                "kernel that has breakpoints or that polynomials cannot follow, got "
                f"{len(grid._live):,}"
            )
        return PlainBasis(grid._response(), by_interval=True)

    def columns(self, size: int) -> Int[Data, " entries"]:
        """The features that the rows keep."""
        own = size - self.with_driver if self.plan is None else self.plan.tree.entries
        return np.append(np.arange(own), np.arange(size - self.with_driver, size))

    def moments(self, found: KernelIntegrals, random: bool) -> list[Values]:
        """The rows' means and, if they are random, their covariances."""
        if self.plan is None and not self.by_interval:
            return [x[None] for x in found.at_times(matrix=random)[: 1 + random]]
        kept = self.columns(found.first.shape[1])
        return [found.first[:, kept], found.second[:, kept[:, None], kept]][: 1 + random]

    def importance(self) -> Values:
        if self.plan is None:
            return 1.0
        weights = np.concatenate([[1.0], self.plan.expansion.envelope, [1.0] * self.with_driver])
        return np.maximum(weights, 1e-20)[self.columns(len(weights))]


def _rates(noise: Noise, variance: int, shift: Vector | None, nodes: Nodes) -> Scaled:
    """Z's drift and one of its variances, under a small `shift` of one of its parameters."""
    factor, log_scale = (part[[DRIFT, variance]] for part in noise.rates(nodes))
    if shift is not None:
        index = np.abs(shift).argmax()
        slope, log_unit = (part[:, index] for part in noise.slopes(nodes))
        sign = np.sign(shift[index] * slope)
        log_size = log_unit + np.log(np.maximum(np.abs(slope), 1e-300) * abs(shift[index]))
        share = sign[1] * np.exp(np.minimum(log_size[1] - log_scale[1], 30))
        drift = scaled.add(Scaled(factor[0], log_scale[0]), Scaled(sign[0], log_size[0]))
        factor[0], log_scale[0] = drift
        log_scale[1] += np.log1p(np.clip(share, -0.5, 0.5))
    return Scaled(factor, log_scale)


def continuous_rows(
    grid: VolterraGrid, noise: Noise, rows: Arrangement, dtype: np.dtype, slopes: Slopes | None
) -> tuple[ContinuousRows, Vector]:
    """Those rows, and the variance of the dropped jumps."""
    plan, random = rows.plan, noise.gaussian or noise.parts.sigma is not None
    basis = rows.basis(grid) if plan is None else SeriesBasis(*plan)
    # With no Gaussian part but theirs, the second integrals serve the dropped jumps too.
    second = DROPPED if noise.parts.sigma is None and not noise.order else GAUSSIAN

    def integrals(grid: VolterraGrid, basis: Basis, row: int, shift: Any = None) -> KernelIntegrals:
        rates = functools.partial(_rates, noise, row, shift)
        return KernelIntegrals(grid, basis, rates, rows.with_driver)

    found = integrals(grid, basis, second)
    drift, residual = found.at_times(matrix=False)
    check_drift_and_variance(drift, residual, "gaussian" if random else "drop")
    if noise.parts.cut is None:
        residual = np.zeros_like(residual)
    elif second != DROPPED:
        residual = integrals(grid, basis, DROPPED).at_times(matrix=False)[1]
        check_drift_and_variance(drift, residual, "gaussian" if noise.gaussian else "drop")

    def moments_nearby(near: NudgedModel) -> list[Values]:
        own = rows.basis(near.grid) if near.moves_kernel else basis
        return rows.moments(integrals(near.grid, own, second, near.shift), random)

    moments, root = rows.moments(found, random), None
    changes: Any = [None, None] if slopes is None else slopes.of(moments_nearby)
    if slopes is not None and not all(np.isfinite(x).all() for x in changes):
        raise ValueError("the drift or the covariance has no derivative in these parameters")
    if random:
        tolerance = TOLERANCE[dtype] / 100 if plan else 1e-13 * rows.by_interval
        roots, turned = _roots(moments[1], rows.importance(), tolerance), None
        if slopes is not None:
            turned = _root_slopes(roots, _scales(moments[1], rows.importance()), changes[1])
        root = moving(roots, turned, dtype)
    interval = on_device(plan.cells.interval if plan else np.arange(len(moments[0])), np.int32)
    tables = moving(moments[0], changes[0], dtype), root, interval
    return ContinuousRows(*tables, plan is not None, rows.with_driver), residual
