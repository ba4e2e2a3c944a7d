"""What the processes made from a grid, a measure and a cutoff have in common."""

import abc
import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import DTypeLike

from .._numerics.backend import to_numpy
from .._numerics.internals import is_traced
from .._numerics.logspace import LOG_LIMIT, LOG_ZERO, safe_log
from .._numerics.types import Values, Vector
from ..cutoffs import AbstractCutoff, ConstantCutoff, as_cutoff
from ..grid import AbstractGrid
from ..measures.base import AbstractMeasure, check_measure, primitives_of
from ..measures.compound import atoms_of
from ..model import DEEP
from ..sampling.arrivals import Arrivals
from ..sampling.chunks import AbstractStream, Jumps
from ..sampling.paths import Score
from ..sampling.randomness import typed_key
from ..sampling.resolution import default_small_jumps, is_finite, quickest_small_jumps
from ..sampling.tangents import Tangents, separate
from .base import AbstractJumpProcess, LargeJumps, building, checked_dtype, checked_small_jumps
from .samplers import Sampler


def _least_chance(sizes: AbstractMeasure) -> float:
    """That of the rarest atom among the sizes of a compound Poisson part, or 1."""
    atoms = atoms_of(sizes)
    return 1.0 if atoms is None else float(atoms.weights[atoms.weights > 0].min())


def _one_jump(is_last: Array, effect: Array, comes_last: Array) -> Array:
    return jnp.where(comes_last & (is_last == 0), 0, effect).astype(is_last.dtype)


class AbstractDrivenProcess(AbstractJumpProcess):
    """A subclass builds `_tables`, a sampler with a tuple of `streams`, inside `_building`.

    Under `grad`, `grid` and `measure` are traced, and `cutoff` is concrete.
    """

    grid: Any
    measure: AbstractMeasure
    cutoff: AbstractCutoff | None
    times: eqx.AbstractVar[Values]
    residual_variance: Values
    small_jumps: str = eqx.field(static=True)
    dtype: np.dtype = eqx.field(static=True)
    # Whether the library chose the cutoff, and so may lower it.
    _is_automatic: bool = eqx.field(static=True)
    _tables: Any
    _tangents: Tangents | None

    @abc.abstractmethod
    def _jump_times(self) -> Vector:
        """The times that the streams were built for. Raises if jumps are drawn without them."""

    def _automatic_cutoff(self, grid: Any, measure: AbstractMeasure) -> AbstractCutoff:
        """For a process that may be built with none."""
        raise NotImplementedError

    def _observed(self) -> Values:
        """The times as they were given, or the horizon."""
        return np.asarray(self.grid.horizon if self.times is None else self.times)

    def _large_jumps(self) -> LargeJumps | None:
        parts, times = self.measure._parts(), self._observed()
        if parts.cut is None and not parts.arrivals:
            return None
        path = Partial(_one_jump, np.asarray(times == times.max(), self.dtype))
        return LargeJumps(path, functools.partial(self._log_effect_tails, times.max()))

    def _log_effect_tails(self, end: float, log_size: Vector) -> Values:
        """Those of Z's jumps under the largest gain of each sign, and of the kernel's pole."""
        with building("The tails"):
            grid, measure = to_numpy((self.grid, self.measure))
            primitives, tails = primitives_of(measure), []
            has_jumps = primitives.log_tails(np.array([LOG_ZERO])) > -LOG_LIMIT
            logs = grid._log_weight()(grid._geometry().arms.nodes(DEEP))
            pole = (np.diff(logs, axis=0) / np.diff(DEEP, axis=0)).max()
            for sides, gain in zip(([1, 0], [0, 1]), grid._extreme_gains(end), strict=True):
                log_z = log_size - safe_log(abs(gain))
                power = np.where(has_jumps & (pole > 1e-6), -log_z / pole, LOG_ZERO)
                both = np.logaddexp(primitives.log_tails(log_z), power)
                tails.append(both[sides] if gain else np.full_like(both, LOG_ZERO))
        return np.maximum(*tails)

    def _steps(self, grid: Any) -> Vector:
        """The lengths of the intervals that end at its times."""
        edges = grid._geometry().edges
        return np.diff(edges[-1:] if self.times is None else self.times, prepend=edges[0])

    def _rarest_jumps(self) -> float:
        rates = [part.rate * _least_chance(part.sizes) for part in self.measure._parts().arrivals]
        own = min((rate for rate in rates if rate > 0), default=np.inf)
        return min(float(own * self.grid._geometry().length), super()._rarest_jumps())

    @contextlib.contextmanager
    def _building(
        self,
        grid: AbstractGrid,
        measure: AbstractMeasure,
        cutoff: Any,
        small_jumps: str | None,
        dtype: DTypeLike,
    ) -> Iterator[tuple[Any, AbstractMeasure, AbstractCutoff]]:
        """Checks and keeps the arguments, and gives the concrete grid, measure and cutoff."""
        check_measure(measure)
        self.grid, self.measure, self.dtype = grid, measure, checked_dtype(dtype)
        if cutoff is not None and is_traced((grid, measure)):
            # A plain function may close over the same parameters, and this makes them leaves.
            cutoff = as_cutoff(grid, cutoff)
        self._tangents, grid, measure, cutoff = separate(grid, measure, cutoff)
        with building(type(self).__name__, grid, measure, cutoff):
            self._is_automatic = cutoff is None and not is_finite(measure)
            if small_jumps is None and self._is_automatic:
                small_jumps = quickest_small_jumps(measure, self._steps(grid))
            method = default_small_jumps(measure) if small_jumps is None else small_jumps
            self.small_jumps = checked_small_jumps(method)
            if self._is_automatic:
                cutoff = self._automatic_cutoff(grid, measure)
            level = as_cutoff(grid, ConstantCutoff(0.0) if cutoff is None else cutoff)
            self.cutoff = cutoff if isinstance(cutoff, AbstractCutoff | None) else level
            yield grid, measure, level

    def jumps(self, key: Array) -> Jumps:
        """The `times` and `sizes` z of the jumps behind `sample(key)`, stand-ins included."""
        times, streams = self._jump_times(), self._tables.streams
        with self._drawing():
            return Jumps.merged([stream.jumps(typed_key(key), times) for stream in streams])

    def _followed(self, function: Sampler) -> Sampler:
        return function if self._tangents is None else self._tangents.follow(function)

    def _sampler(self) -> Sampler:
        return self._followed(self._tables)

    def _score(self) -> Sampler | None:
        streams: tuple[AbstractStream, ...] = self._tables.streams
        moved = tuple(each for each in streams if isinstance(each, Arrivals) and each.rate_moves)
        return self._followed(Score(moved)) if moved else None

    def _shown(self) -> dict[str, Any]:
        shown = {"kernel": self.grid.kernel, "measure": self.measure, "times": self.times}
        return shown | {"small_jumps": self.small_jumps}
