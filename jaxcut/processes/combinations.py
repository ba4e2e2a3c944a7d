"""Independent processes, drawn together."""

from typing import Any, cast

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from ..sampling.randomness import Stream, stream_key
from .base import (
    EXACT,
    AbstractBuiltInProcess,
    AbstractProcess,
    FromUniforms,
    LargeJumps,
    Levels,
    Mapped,
    Workload,
)
from .samplers import Sampler, draw, trial_paths

# JAX's own stream, so that part i has `fold_in(key, i)`; but any generator's key is safe in `vmap`.
_FOLD_IN = cast(Stream, 0)


def _is_process(part: Any) -> bool:
    return isinstance(part, AbstractProcess)


class _Together(eqx.Module):
    """Each sampler on a key of its own. One that is None gives None."""

    samplers: list[Sampler | None]
    structure: Any = eqx.field(static=True)

    def __call__(self, key: Array) -> Any:
        return self.structure.unflatten(
            None if sampler is None else draw(sampler, stream_key(key, _FOLD_IN, index))
            for index, sampler in enumerate(self.samplers)
        )


class _SideBySide(eqx.Module):
    """Each path from its own stretch of the uniform numbers."""

    paths: tuple[Any, ...]
    sizes: tuple[int, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    def __call__(self, levels: Array) -> Any:
        stretches = jax.lax.split(levels, self.sizes)
        return self.structure.unflatten(f(x) for f, x in zip(self.paths, stretches, strict=True))


def _among(samples: Any, chosen: Any, sample: Any) -> Any:
    """One part's sample, in place of the `chosen` one. Parts of one shape share a program."""

    def placed(is_chosen: Any, other: Any) -> Any:
        if jax.tree.map(np.shape, other) != jax.tree.map(np.shape, sample):
            return other
        return jax.tree.map(lambda a, b: jax.numpy.where(is_chosen, a, b), sample, other)

    return jax.tree.map(placed, chosen, samples)


def _total(together: _Together, key: Array) -> Any:
    return sum(jax.tree.leaves(together(key)))


def _twice(path: Any) -> tuple[Any, Any]:
    return path, path


class _Unzip(eqx.Module):
    """A list of pairs as a pair of structures."""

    structure: Any = eqx.field(static=True)

    def __call__(self, pairs: list[tuple[Any, Any]]) -> tuple[Any, ...]:
        return tuple(self.structure.unflatten(side) for side in zip(*pairs, strict=True))


class Independent(AbstractBuiltInProcess):
    """Independent processes in a tuple, list or dict. A sample has the same structure.

    They may differ in kind, times and precision, and one process may stand in several places.
    With `map`, it makes dependent processes from independent factors.

    >>> import jaxcut as jc
    >>> factor = jc.LevyProcess(jc.NIG(15, -5, 0.5), [0.5, 1])
    >>> both = Independent({"own": factor, "common": factor})
    >>> jc.simulate(0, both.map(lambda z: z["own"] + z["common"] / 2), 10).shape
    (10, 2)
    """

    processes: Any

    def __init__(self, processes: Any):
        parts, structure = jax.tree.flatten(
            processes, is_leaf=lambda x: _is_process(x) or x is None
        )
        if _is_process(processes) or not parts or not all(map(_is_process, parts)):
            raise TypeError(
                f"processes must be a tuple, list or dict of processes, got {processes!r:.80}"
            )
        # A copy, which later changes to the caller's list do not reach.
        self.processes = jax.tree.unflatten(structure, parts)

    def _flat(self) -> tuple[list[AbstractProcess], Any]:
        return jax.tree.flatten(self.processes, is_leaf=_is_process)

    def _checked_sampler(self, key: Any = None) -> Sampler:
        parts, structure = self._flat()
        return _Together([part._checked_sampler() for part in parts], structure)

    def _score(self) -> Sampler | None:
        parts, structure = self._flat()
        scores = [part._score() for part in parts]
        if all(score is None for score in scores):
            return None
        return Partial(_total, _Together(scores, structure))

    def _needs_float64(self) -> bool:
        return any(part._needs_float64() for part in self._flat()[0])

    def _workload(self) -> Workload:
        return Workload.total([part._workload() for part in self._flat()[0]])

    def _from_uniforms(self) -> FromUniforms:
        parts, structure = self._flat()
        sizes, paths = zip(*(part._from_uniforms() for part in parts), strict=True)
        return FromUniforms(sum(sizes), _SideBySide(paths, sizes, structure))

    def _large_jumps(self) -> list[LargeJumps]:
        parts, structure = self._flat()
        if not any(found := [part._large_jumps() for part in parts]):
            return []
        # One part may switch another's tail on, so they are tried at their least and greatest too.
        count = int(np.clip(2**22 // self._workload().width, 1, 256))
        paths = trial_paths(self._checked_sampler(), count)
        others = [jax.tree.map(f, paths) for f in (lambda x: x[0], np.fmin.reduce, np.fmax.reduce)]
        return [
            jumps.mapped(Partial(_among, samples, structure.unflatten(chosen)))
            for chosen, each in zip(np.eye(len(parts), dtype=bool), found, strict=True)
            for jumps in each
            for samples in others
        ]

    def _levels(self) -> Levels:
        parts, structure = self._flat()
        levels = [part._levels() for part in parts]
        if any(each is None for each in levels):
            return None
        if not any(map(callable, levels)):
            return EXACT

        def at(level: int) -> AbstractProcess:
            pairs = [
                each(level) if callable(each) else Mapped(part, Partial(_twice))
                for part, each in zip(parts, levels, strict=True)
            ]
            return Mapped(Independent(pairs), _Unzip(structure))

        return at
