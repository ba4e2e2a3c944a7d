"""A Lévy-driven Volterra process at its observation times."""

import dataclasses
import functools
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
from .._numerics.types import Float, Values, Vector
from .._user.functions import call_elementwise
from ..cutoffs import AbstractCutoff, CutoffLike
from ..measures.base import AbstractMeasure
from ..processes.base import (
    EXACT,
    REFINEMENT,
    AbstractBuiltInProcess,
    AbstractProcess,
    Levels,
    Workload,
    building,
)
from ..processes.driven import AbstractDrivenProcess
from ..processes.samplers import Sampler, draw, example_key, path_shapes
from ..sampling.arrivals import arrivals_of
from ..sampling.cells import sampled_model
from ..sampling.chunks import AbstractStream
from ..sampling.randomness import Stream, stream_key
from ..sampling.resolution import StandIn, cutoff_for, direction, is_finite, resolving_effects
from ..sampling.stream import effect_model
from .continuous import MOST_DENSE, Continuous, continuous_part
from .grid import FEW_TIMES, VolterraGrid
from .jumps import JumpSum
from .moments import Matrix, exact_covariance, exact_mean
from .stream import SegmentedStream
from .tree import TOLERANCE, plan_tree

# Level 0 has this many jumps for each time.
_FIRST_JUMPS = 2
_NO_GRADIENT = (
    "a Volterra sample has no gradient in the parameters of its kernel, its volatility or its "
    "measure: it draws from tables that do not follow them, so the gradient would be biased. It "
    "has one in the parameters of its modulation, and of a function given to map"
)


class _Sampler(eqx.Module):
    """Jumps, drift and Gaussian part. They know only the times after the start."""

    jumps: JumpSum
    continuous: Continuous
    idle: int = eqx.field(static=True)
    modulation: Sampler | None = None

    @property
    def streams(self) -> tuple[AbstractStream, ...]:
        return self.jumps.streams

    def __call__(self, key: Array) -> Float[Array, " times"]:
        sigma, tree = self._sigma(key), self.jumps.tree
        sums, rest = self.jumps(key, sigma), self.continuous(key, sigma)
        if tree is not None and self.continuous.by_cell:
            path = tree(sums + jnp.pad(rest, ((0, len(sums) - len(rest)), (0, 0))))
        else:
            path = (sums if tree is None else tree(sums)) + rest.sum(axis=0)
        return jnp.pad(path, (self.idle, 0))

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

    Args:
        grid: the kernel g, the times, the volatility a and the start.
        measure: the Lévy measure of Z.
        cutoff: any cutoff of finite cost, as a function of s. The default has the optimal shape,
            and keeps each value and increment within about 2e-4 in Kolmogorov distance.
        modulation: a process, drawn independently of Z, whose sample is σ on each interval that
            ends at an observation time, or one σ for them all. Its key is `fold_in(key, 0)`.
            Samples have a gradient in its parameters, and in no others. The default is σ = 1.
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
    """

    times: Vector
    modulation: AbstractProcess | None

    def __init__(
        self,
        grid: VolterraGrid,
        measure: AbstractMeasure,
        cutoff: CutoffLike | None = None,
        *,
        modulation: AbstractProcess | None = None,
        small_jumps: str | None = None,
        dtype: DTypeLike = np.float64,
    ):
        example = "a VolterraGrid (a Grid is for LevyIntegral)"
        validation.instance("grid", grid, VolterraGrid, example)
        self.times, self.modulation, modulated = grid.times, modulation, modulation is not None
        if modulation is not None:
            _check_modulation(modulation, grid)
        with self._building(grid, measure, cutoff, small_jumps, dtype) as (grid, measure, level):
            if self._tangents is not None:
                raise TypeError(_NO_GRADIENT)
            grid = to_numpy(grid)._marked(level._breakpoints())
            model, times, dtype = sampled_model(grid, measure, level), grid._live, self.dtype
            cut = measure._parts().cut is not None
            gaussian, order = StandIn.of(self.small_jumps if cut else "drop", measure)
            kept = [SegmentedStream(grid, measure, level, times, dtype, order)] if cut else []
            streams = (*kept, *arrivals_of(effect_model(grid, model), measure, times, dtype))
            wanted = len(times) > (FEW_TIMES if streams or modulated else MOST_DENSE)
            plan = plan_tree(grid._response(), TOLERANCE[dtype]) if wanted else None
            dropping = ("gaussian" if gaussian else "drop") if cut else None
            continuous, residual = continuous_part(
                grid, model.matched(order), plan, dtype, small_jumps=dropping, modulated=modulated
            )
            self.residual_variance = np.pad(residual, (grid._idle, 0))
            self._tables = _Sampler(JumpSum(grid, streams, plan, dtype), continuous, grid._idle)

    def _automatic_cutoff(self, grid: Any, measure: AbstractMeasure) -> AbstractCutoff:
        def own_gain(s: Vector, end: Vector) -> Vector:
            volatility = 1.0 if grid.volatility is None else call_elementwise(grid.volatility, s)
            return grid.kernel(end - s) * volatility

        return resolving_effects(grid, measure, grid._live, self.small_jumps, own_gain)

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
            return np.pad(moment(*to_numpy((self.grid, self.measure))), (self.grid._idle, 0))

    def _jump_times(self) -> Vector:
        return self.grid._live

    def _sampler(self) -> Sampler:
        if self.modulation is None:
            return self._tables
        sigma = Partial(_on_own_key, self.modulation._checked_sampler())
        return dataclasses.replace(self._tables, modulation=sigma)

    def _score(self) -> Sampler | None:
        score = None if self.modulation is None else self.modulation._score()
        return None if score is None else Partial(_on_own_key, score)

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
                method = "drop" if direction(self.measure) else "gaussian"
            options: Any = {
                "modulation": self.modulation,
                "small_jumps": method,
                "dtype": self.dtype,
            }
            return Volterra(self.grid, self.measure, cutoff, **options)

        return lambda level: _Level(refined(level), refined(max(level - 1, 0)))

    def _workload(self) -> Workload:
        width, work = self._tables.jumps.workload()
        own = Workload(width, work + self._tables.continuous.work())
        return (
            own if self.modulation is None else Workload.total([own, self.modulation._workload()])
        )

    def _shown(self) -> dict[str, Any]:
        modulation = {} if self.modulation is None else {"modulation": self.modulation}
        return super()._shown() | modulation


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
    # A first time that is the start ends no interval, and may have a value or none.
    shapes = (), (len(grid.times),), (len(grid._live),)
    if getattr(sigma, "shape", None) not in shapes or sigma.dtype.kind not in "biuf":
        raise ValueError(
            f"a sample of the modulation must be one real number for each of the grid's "
            f"{len(grid.times):,} times, or one for them all, got {sigma!r:.120}; use its map"
        )
