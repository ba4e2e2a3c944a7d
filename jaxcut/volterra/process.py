"""A Lévy-driven Volterra process at its observation times."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import DTypeLike

from .._numerics import validation
from .._numerics.backend import to_numpy
from .._numerics.timeaxis import Nodes
from .._numerics.types import Float, Values, Vector
from ..cutoffs import AbstractCutoff, CutoffLike, KernelCutoff
from ..measures.base import AbstractMeasure
from ..processes.base import (
    EXACT,
    REFINEMENT,
    AbstractBuiltInProcess,
    AbstractProcess,
    LargeJumps,
    Levels,
    Workload,
    building,
)
from ..processes.driven import AbstractDrivenProcess
from ..processes.samplers import Sampler, draw, example_key, path_shapes
from ..sampling.chunks import AbstractStream
from ..sampling.noise import Noise
from ..sampling.randomness import Stream, stream_key
from ..sampling.resolution import cutoff_for, direction, is_finite, resolving_effects
from ..sampling.summation import running_sum
from ..sampling.tables import on_device
from ..sampling.unordered import streams_of
from .drift_and_gaussian import MOST_DENSE, Arrangement, ContinuousRows, continuous_rows
from .grid import FEW_TIMES, VolterraGrid
from .jumps import JumpSum
from .moments import Matrix, exact_covariance, exact_mean
from .slopes import Slopes
from .tree import TOLERANCE, plan_tree
from .volatility import check_by_interval

# Level 0 has this many jumps for each time.
_FIRST_JUMPS = 2


class _Sampler(eqx.Module):
    """Jumps, drift and Gaussian part. They know only the distinct times after the start."""

    jumps: JumpSum
    continuous: ContinuousRows
    order: Array | None
    idle: int = eqx.field(static=True)
    modulation: Sampler | None = None

    @property
    def streams(self) -> tuple[AbstractStream, ...]:
        return self.jumps.streams

    def __call__(self, key: Array) -> Any:
        sigma, tree, cells = self._sigma(key), self.jumps.tree, self.jumps.cells
        sums, rest = self.jumps(key, sigma), self.continuous(key, sigma)
        own = slice(-1 if self.jumps.with_driver else None)
        if tree is not None and self.continuous.by_cell:
            path = tree((sums + jnp.pad(rest, ((0, len(sums) - len(rest)), (0, 0))))[:, own])
        else:
            path = (sums[:, 0] if tree is None else tree(sums)) + rest[:, own].sum(axis=0)
        if not self.jumps.with_driver:
            return self._at_times(path)
        driver = running_sum(sums[: len(rest), -1] + rest[:, -1])
        return self._at_times(path), self._at_times(driver if cells is None else driver[cells.last])

    def _at_times(self, path: Array) -> Float[Array, " times"]:
        path = jnp.pad(path, (self.idle, 0))
        return path if self.order is None else path[self.order]

    def _sigma(self, key: Array) -> Float[Array, " times"] | None:
        if self.modulation is None:
            return None
        sigma, times = self.modulation(key), self.jumps.clock.times
        return jnp.broadcast_to(jnp.ravel(sigma)[-len(times) :], times.shape).astype(times.dtype)


def _on_own_key(sampler: Sampler, key: Array) -> Any:
    return draw(sampler, stream_key(key, cast(Stream, 0)))


class Volterra(AbstractDrivenProcess):
    """Y_t = ∫ g(t - s) a(s) σ_s dZ_s over start < s < t, at the times of a `VolterraGrid`.

    One set of jumps drives all the times, so their joint law is right. A Gaussian vector with the
    mean and covariance of the jumps below the cutoff stands in for them. A Brownian part and
    compound Poisson parts are exact, and there is no time-stepping error.

    For a smooth kernel a path costs about jumps + times, on even and uneven times alike, and each
    jump's effect at each time is within a relative 1e-8 (1e-6 in float32, before rounding). A
    `CustomKernel` with breakpoints, or one that polynomials cannot follow, costs jumps * times.

    Samples have first derivatives in the parameters of the kernel, the volatility, the measure and
    the modulation, if the process is built inside the function that is differentiated.

    Args:
        grid: the kernel g, the times, the volatility a and the start.
        measure: the Lévy measure of Z.
        cutoff: any cutoff of finite cost, as a function of s. The default has the optimal shape,
            and keeps each value and increment within about 2e-4 in Kolmogorov distance.
        modulation: a process, drawn independently of Z, whose sample is σ on each interval that
            ends at an observation time, or one σ for them all. Its key is `fold_in(key, 0)`.
            The default is σ = 1.
        with_driver: makes a sample the pair (Y, Z - Z_start), from the same jumps and the same
            Brownian motion. The default cutoff then resolves the increments of Z too.
        small_jumps: what stands in for the jumps below the cutoff, as in `LevyIntegral`.
        dtype: float64 or float32.

    Attributes:
        residual_variance: the variance of the dropped jumps at each time, for σ = 1. A stationary
            modulation multiplies it by E σ^2.

    >>> import jaxcut as jc
    >>> grid = jc.VolterraGrid(jc.PowerKernel(0.25), [0, 0.25, 1])
    >>> process = Volterra(grid, jc.Stable(alpha=1.0), jc.ConstantCutoff(0.01))
    >>> process.residual_variance.round(9).tolist()
    [0.0, 0.02, 0.04]
    >>> rough = Volterra(grid, jc.Brownian())
    >>> Volterra(grid, jc.Brownian(), modulation=rough.map(jnp.exp)).sample(0).shape
    (3,)
    >>> y, z = Volterra(grid, jc.Brownian(), with_driver=True).sample(0)
    """

    times: Vector
    modulation: AbstractProcess | None
    with_driver: bool = eqx.field(static=True)

    def __init__(
        self,
        grid: VolterraGrid,
        measure: AbstractMeasure,
        cutoff: CutoffLike | None = None,
        *,
        modulation: AbstractProcess | None = None,
        with_driver: bool = False,
        small_jumps: str | None = None,
        dtype: DTypeLike = np.float64,
    ):
        example = "a VolterraGrid (a Grid is for LevyIntegral)"
        validation.instance("grid", grid, VolterraGrid, example)
        validation.instance("with_driver", with_driver, bool, "True or False")
        self.times, self.modulation, self.with_driver = grid.times, modulation, with_driver
        if modulation is not None:
            _check_modulation(modulation, grid)
        with self._building(grid, measure, cutoff, small_jumps, dtype) as (grid, measure, level):
            self._plan(to_numpy(grid)._marked(level._breakpoints()), measure, level)

    def _plan(self, grid: VolterraGrid, measure: AbstractMeasure, cutoff: AbstractCutoff) -> None:
        times, dtype = grid._live, self.dtype
        slopes = None if self._tangents is None else Slopes(self._tangents)
        noise = Noise(grid, measure, cutoff, self.small_jumps, slopes.tangents if slopes else None)
        streams = streams_of(noise, times, dtype)

        by_interval, plan = self.modulation is not None or self.with_driver, None
        if len(times) > (FEW_TIMES if streams or by_interval else MOST_DENSE):
            nearby = [other._response() for other in slopes.kernels()] if slopes else []
            plan = plan_tree(grid._response(), TOLERANCE[dtype], nearby=nearby)
        by_cell = by_interval or len(times) > MOST_DENSE or (plan and plan.tree.entries == 1)
        rows = Arrangement(plan if by_cell else None, by_interval, self.with_driver)
        continuous, residual = continuous_rows(grid, noise, rows, dtype, slopes)
        self.residual_variance = _at_times(grid, residual)
        jumps = JumpSum(grid, streams, plan, dtype, self.with_driver, slopes)
        shuffle = None if grid._order is None else on_device(grid._order, np.int32)
        self._tables = _Sampler(jumps, continuous, shuffle, grid._idle)

    def _steps(self, grid: Any) -> Vector:
        return np.diff(grid._live, prepend=grid.start)

    def _automatic_cutoff(self, grid: Any, measure: AbstractMeasure) -> AbstractCutoff:
        times, method = grid._live, self.small_jumps
        return resolving_effects(grid, measure, times, method, grid._gain, None, self.with_driver)

    def _large_jumps(self) -> list[LargeJumps]:
        sample = Partial(tuple if self.with_driver else operator.itemgetter(0))
        return [jumps.mapped(sample) for jumps in super()._large_jumps()]

    def _gains(self, grid: Any, when: Values, times: Values) -> Values:
        """To Y and to Z, along the second axis."""
        is_felt = when < times
        gains = np.where(is_felt, grid._gain(when, np.where(is_felt, times, grid._ends[-1])), 0.0)
        # A modulation may be so small that only a power tail makes a variance infinite.
        return np.stack([gains * (1.0 if self.modulation is None else 1e-10), is_felt], axis=1)

    def _beside_a_pole(self, gains: Values) -> Values:
        """Y moves at one time alone, which may be any. Z does not move."""
        last = self.times == self.times.max()
        signs = np.unique(np.sign(gains[:, 0]))[:, None, None, None]
        shapes = signs * np.stack([last, self.times > self.grid.start])[:, None] * [[1], [0]]
        return shapes.reshape(-1, *gains.shape[1:])

    @property
    def mean(self) -> Vector:
        """E Y at each time, which the approximation shares. NaN where it is undefined."""
        return self._moment("mean", exact_mean)

    @property
    def covariance(self) -> Matrix:
        """The covariance matrix of Y itself, with no jump dropped. It is computed at each use.

        A time of infinite variance has `inf` on the diagonal, and NaN in its row and column.
        """
        return self._moment("covariance", exact_covariance)

    def _moment(self, name: str, moment: Callable[[Any, AbstractMeasure], Values]) -> Values:
        if self.modulation is not None:
            raise ValueError(
                f"the {name} of a modulated process depends on the law of its modulation: use "
                "estimate, or take it from the process without one, where σ is 1"
            )
        with building("Volterra", self.grid, self.measure):
            return _at_times(self.grid, moment(*to_numpy((self.grid, self.measure))))

    def _jump_times(self) -> Vector:
        return self.grid._live

    def _sampler(self) -> Sampler:
        if self.modulation is None:
            return super()._sampler()
        sigma = Partial(_on_own_key, self.modulation._checked_sampler())
        return self._followed(dataclasses.replace(self._tables, modulation=sigma))

    def _score(self) -> Sampler | None:
        own, other = super()._score(), self.modulation and self.modulation._score()
        return own if other is None else Partial(_with_score, own, Partial(_on_own_key, other))

    def _needs_float64(self) -> bool:
        modulated = self.modulation is not None and self.modulation._needs_float64()
        return modulated or super()._needs_float64()

    def _levels(self) -> Levels:
        exact = self.modulation is None or self.modulation._levels() == EXACT
        if not exact or not np.any(self.residual_variance):
            return EXACT if exact else None

        @functools.cache
        def refined(level: int) -> Volterra:
            with building("A level", self.grid, self.measure):
                jumps = _FIRST_JUMPS * len(self.times) * REFINEMENT**level
                cutoff = (
                    None if is_finite(self.measure) else cutoff_for(self.grid, self.measure, jumps)
                )
                if self.with_driver and cutoff is not None:
                    cutoff = _capped(cutoff)
                method = "drop" if direction(self.measure) else "gaussian"
            options: Any = {
                "modulation": self.modulation,
                "with_driver": self.with_driver,
                "small_jumps": method,
                "dtype": self.dtype,
            }
            return Volterra(self.grid, self.measure, cutoff, **options)

        return lambda level: _Level(refined(level), refined(max(level - 1, 0)))

    def _workload(self) -> Workload:
        own = self._tables.jumps.workload()
        own = own._replace(work=own.work + self._tables.continuous.work())
        return (
            own if self.modulation is None else Workload.total([own, self.modulation._workload()])
        )

    def _shown(self) -> dict[str, Any]:
        modulation = {} if self.modulation is None else {"modulation": self.modulation}
        return super()._shown() | modulation | ({"with_driver": True} if self.with_driver else {})


def _at_times(grid: VolterraGrid, values: Values) -> Values:
    """From the distinct times after the start to the grid's own, along every axis."""
    values = np.pad(values, (grid._idle, 0))
    return values if grid._order is None else values[np.ix_(*[grid._order] * values.ndim)]


def _with_score(own: Sampler | None, other: Sampler, key: Array) -> Array:
    return other(key) if own is None else own(key) + other(key)


def _capped(cutoff: Any) -> KernelCutoff:
    """With a cap that falls as c does, so that Z is refined where Y hardly feels it."""
    edges = cutoff.grid._edges
    typical = cutoff.grid._log_weight()(Nodes.at((edges[1:] + edges[:-1]) / 2)).max()
    return KernelCutoff(cutoff.grid, cutoff.log_c, np.exp(cutoff.log_c - typical))


def _on_one_key(fine: Sampler, coarse: Sampler, key: Any) -> tuple[Any, Any]:
    return fine(key), coarse(key)


class _Level(AbstractBuiltInProcess):
    """Two optimal cutoffs differ by a factor, so the coarse path can thin the fine one's jumps."""

    fine: Volterra
    coarse: Volterra

    def _checked_sampler(self, key: Any = None) -> Sampler:
        fine: Any = self.fine._sampler()
        jumps, cutoffs = fine.jumps, (self.coarse.cutoff, self.fine.cutoff)
        if self.fine.cutoff is not None:
            gap = np.asarray(np.subtract(*(x.log_c for x in cutoffs)), self.fine.dtype)  # type: ignore[union-attr]
            jumps = eqx.tree_at(
                lambda x: x.streams[0].raised, jumps, gap, is_leaf=lambda x: x is None
            )
        return Partial(_on_one_key, fine, dataclasses.replace(self.coarse._sampler(), jumps=jumps))  # type: ignore[type-var]

    def _needs_float64(self) -> bool:
        return self.fine._needs_float64()

    def _workload(self) -> Workload:
        return Workload.total([self.fine._workload()] * 2)


def _check_modulation(modulation: AbstractProcess, grid: VolterraGrid) -> None:
    example = "a process such as variance.map(jnp.sqrt) (a function of s is the grid's volatility)"
    validation.instance("modulation", modulation, AbstractProcess, example)
    with modulation._precision():
        sigma = path_shapes(modulation._checked_sampler(), example_key())
    if not hasattr(sigma, "shape") or sigma.ndim > 1 or sigma.dtype.kind not in "biuf":
        raise ValueError(
            f"a sample of the modulation must be one real number for each of the grid's "
            f"{len(grid.times):,} times, or one for them all, got {sigma!r:.120}; use its map"
        )
    if sigma.ndim:
        check_by_interval("a sample of the modulation", sigma.shape, grid.start, grid.times)
