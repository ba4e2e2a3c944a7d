"""What the processes made from a grid, a measure and a cutoff have in common."""

import abc
import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from .._numerics.backend import to_numpy
from .._numerics.internals import is_traced
from .._numerics.logspace import LOG_LIMIT, LOG_ZERO
from .._numerics.timeaxis import DEEP
from .._numerics.types import Values, Vector
from ..cutoffs import AbstractCutoff, ConstantCutoff, as_cutoff
from ..grid import AbstractGrid
from ..measures.base import AbstractMeasure, check_measure, primitives_of
from ..measures.compound import atoms_of
from ..sampling.chunks import AbstractStream, Jumps
from ..sampling.paths import Score
from ..sampling.randomness import typed_key
from ..sampling.resolution import default_small_jumps, is_finite, quickest_small_jumps
from ..sampling.tangents import Tangents, separate
from ..sampling.unordered import Arrivals
from .base import AbstractJumpProcess, LargeJumps, building, checked_dtype, checked_small_jumps
from .samplers import Sampler

# A large jump is tried at these shares of a few intervals: fewer of them, the more times there are.
_PLACES, _JUMP_VALUES = np.array([1e-6, 0.5, 1 - 1e-6]), 4096


def _least_chance(sizes: AbstractMeasure) -> float:
    """That of the rarest atom among the sizes of a compound Poisson part, or 1."""
    atoms = atoms_of(sizes)
    return 1.0 if atoms is None else float(atoms.weights[atoms.weights > 0].min())


def _log_tails(measure: AbstractMeasure, log_size: Vector) -> Values:
    with building("The tails"):
        return primitives_of(measure).log_tails(log_size)


def _tails_at_a_pole(pole: float, has_jumps: Values, log_size: Vector) -> Values:
    return np.where(has_jumps, -log_size / pole, LOG_ZERO)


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

    def _large_jumps(self) -> list[LargeJumps]:
        """Z's own jumps, and then the power tail that any jump has beside a pole of the kernel."""
        parts, times = self.measure._parts(), self._observed()
        if parts.cut is None and not parts.arrivals:
            return []
        with building("The tails"):
            grid, measure = to_numpy((self.grid, self.measure))
            log_tails = functools.partial(_log_tails, measure)
            ends = np.union1d(grid._geometry().edges[0], times)
            count = int(np.clip(_JUMP_VALUES // times.size, 2, 16))
            chosen = np.unique(np.linspace(1, len(ends) - 1, count).astype(int))[:, None]
            when = (ends[chosen] * (1 - _PLACES) + ends[chosen - 1] * _PLACES).ravel()
            gains = self._gains(grid, when.reshape(-1, *[1] * times.ndim), times)
            found = [LargeJumps(gains.astype(self.dtype), log_tails)]
            nodes = grid._geometry().arms.nodes(DEEP)
            poles = np.diff(grid._log_weight()(nodes), axis=0) / np.diff(DEEP, axis=0)
            if (pole := poles.max(where=nodes.anchor[:1] <= ends[-1], initial=0)) > 1e-6:
                has_jumps = log_tails(np.array([LOG_ZERO])) > -LOG_LIMIT
                tails = functools.partial(_tails_at_a_pole, pole, has_jumps)
                found.append(LargeJumps(self._beside_a_pole(gains).astype(self.dtype), tails))
        return found

    def _gains(self, grid: Any, when: Values, times: Values) -> Values:
        """What a jump of size 1 at each time `when` adds at the `times`."""
        return np.where(when <= times, grid.kernel(when), 0.0)

    def _beside_a_pole(self, gains: Values) -> Values:
        """The direction of what a jump adds there, from the `gains` of others."""
        largest = np.abs(gains).reshape(len(gains), -1).max(axis=1).argmax()
        return np.sign(gains[largest, None])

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
