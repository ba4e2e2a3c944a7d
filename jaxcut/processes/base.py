"""What the driver needs from a process, and what the built-in processes share."""

import abc
import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, Final, Literal, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from .._numerics import validation
from .._numerics.backend import to_numpy
from .._numerics.internals import eval_context, is_traced, is_tracing
from .._numerics.precision import double_precision
from .._numerics.pytrees import Printable
from ..jumps.randomness import typed_key
from .record import Record, matches
from .samplers import Guarded, Reversible, Sampler, draw, refuse_gradient

# What `_levels` returns for a process that has neither a cutoff nor a time step.
EXACT: Final = "exact"
# A level has about this many times the jumps and the time steps of the one before.
REFINEMENT = 4
Levels = Callable[[int], "AbstractProcess"] | Literal["exact"] | None

_NO_PATHWISE_GRADIENT = (
    "a path cannot be differentiated in the rate of a compound Poisson process, which changes its "
    "number of jumps. Differentiate the mean from estimate, or use sensitivities; to transform the "
    "paths on the way, use process.map and Independent, not a process of your own"
)


class Workload(NamedTuple):
    """Roughly, for one path: the array elements in use at once, and the elements computed."""

    width: int
    work: float

    @staticmethod
    def total(parts: "list[Workload]") -> "Workload":
        """Of processes that are drawn one after another."""
        return Workload(max(part.width for part in parts), sum(part.work for part in parts))


class AbstractProcess(Printable):
    """Anything with a pure `sample(key)`, which may return any pytree of arrays."""

    @abc.abstractmethod
    def sample(self, key: Array) -> Any:
        """One path."""

    def _sampler(self) -> Sampler:
        """`sample`, with no more leaves than it needs."""
        return Partial(type(self).sample, self)

    def _checked_sampler(self) -> Sampler:
        """The sampler that others may use. It refuses a process that was changed once built."""
        for part in _built_in_parts(self):
            part._checked_sampler()
        return self._sampler()

    def _score(self) -> Sampler | None:
        """For traced parameters that have no pathwise derivative, such as a Poisson rate.

        It maps the key of a path to a number whose derivative is that of the path's log-likelihood.
        """
        return None

    def _pathwise_sampler(self) -> Sampler:
        """For callers that return paths, and so cannot pass a score on."""
        if is_traced(score := self._score()):
            refuse_gradient(score, reason=_NO_PATHWISE_GRADIENT)
        return self._checked_sampler()

    def _needs_float64(self) -> bool:
        """Whether it holds a built-in float64 process."""
        return any(part._needs_float64() for part in _built_in_parts(self))

    def _precision(self) -> contextlib.AbstractContextManager:
        return jax.enable_x64(self._needs_float64() or jax.enable_x64.value)

    def _workload(self) -> Workload:
        parts = [part._workload() for part in _built_in_parts(self)]
        return Workload.total([Workload(256, 1000.0), *parts])

    def _levels(self) -> Levels:
        """Ever finer versions of the process, for `estimate(tolerance=)`.

        None if its bias is unknown, `EXACT` if it has none, and otherwise a function from the level
        l = 0, 1, … to a process whose sample is the pair (fine, coarse). Each is shaped like a
        sample of this process. They share their randomness, and coarse has exactly the law of level
        l − 1's fine; at level 0 it is ignored.

        Level 0 is cheap, however fine this process is. Each level refines every approximation by
        `REFINEMENT`, so that the limit is the model itself, and its `_workload().work` is its cost.
        A level past the sampler's limits raises ValueError.
        """
        return None


class AbstractBuiltInProcess(AbstractProcess):
    """A process whose `sample` runs its sampler, in the precision that it needs."""

    @abc.abstractmethod
    def _sampler(self) -> Sampler: ...

    def _checked_sampler(self) -> Sampler:
        return self._sampler()

    def sample(self, key: Array) -> Any:
        """One path. It is a pure function of the key, for your own `jit` and `vmap`."""
        function = double_precision(self._draw) if self._needs_float64() else self._draw
        return function(typed_key(key))

    def _draw(self, key: Array) -> Any:
        return draw(self._pathwise_sampler(), key)

    _draw.__qualname__ = "A float64 process"

    def __getstate__(self) -> dict[str, Any]:
        # With x64 off, JAX would unpickle float64 tables as float32.
        return to_numpy(vars(self))


class AbstractJumpProcess(AbstractBuiltInProcess):
    """A process that draws from tables, which it builds from its public fields."""

    dtype: eqx.AbstractVar[np.dtype]
    _record: Record = eqx.field(default=None, init=False, repr=False)

    def __check_init__(self) -> None:
        # A process that was handed to this one must itself be intact.
        for part in _built_in_parts(self._public_fields()):
            part._checked_sampler()
        object.__setattr__(self, "_record", Record(self._parameters()))

    def _public_fields(self) -> list[Any]:
        fields = (field for field in dataclasses.fields(self) if not field.metadata.get("static"))
        return [getattr(self, field.name) for field in fields if not field.name.startswith("_")]

    def _parameters(self) -> Any:
        """The public fields, without the tables of the processes among them."""
        return jax.tree.map(
            lambda part: part._parameters() if isinstance(part, AbstractJumpProcess) else part,
            self._public_fields(),
            is_leaf=lambda part: isinstance(part, AbstractJumpProcess),
        )

    def _sampler(self) -> Sampler:
        return self._tables  # type: ignore[attr-defined]

    def _checked_sampler(self) -> Sampler:
        valid, sampler = matches(self._record, self._parameters()), self._sampler()
        if is_traced(sampler):
            sampler = Reversible(sampler)
        return sampler if valid is None else Guarded(sampler, valid)

    def _needs_float64(self) -> bool:
        return self.dtype == np.float64

    @contextlib.contextmanager
    def _drawing(self) -> Iterator[None]:
        """The context for any other method that draws from the tables."""
        with self._precision():
            self._checked_sampler()
            yield


def _built_in_parts(tree: Any) -> list[AbstractBuiltInProcess]:
    """The outermost built-in processes in a pytree."""
    parts = jax.tree.leaves(tree, is_leaf=lambda part: isinstance(part, AbstractBuiltInProcess))
    return [part for part in parts if isinstance(part, AbstractBuiltInProcess)]


@contextlib.contextmanager
def building(name: str, *arguments: Any) -> Iterator[None]:
    """The context in which a process builds its tables: concrete, and in float64."""
    if is_traced(arguments):
        raise TypeError(
            f"{name} builds tables from concrete values, which cannot be traced: create it outside "
            "jit, vmap and grad. Its gradient would be biased"
        )
    with (
        eval_context() if is_tracing() else contextlib.nullcontext(),
        jax.enable_x64(True),
        np.errstate(all="ignore"),
    ):
        yield


def checked_small_jumps(small_jumps: Any) -> str:
    return validation.choice("small_jumps", small_jumps, ("drop", "gaussian"))


def checked_dtype(dtype: Any) -> np.dtype:
    with contextlib.suppress(TypeError):
        if np.dtype(dtype) in (np.float32, np.float64):
            return np.dtype(dtype)
    raise ValueError(f"dtype must be float32 or float64, got {dtype!r:.80}")


def check_drift_and_variance(drift: np.ndarray, variance: np.ndarray, small_jumps: str) -> None:
    """Refuse a truncated process, or a Gaussian part, that is not finite."""
    if not np.isfinite(drift).all():
        raise ValueError(
            "the integral does not exist with this cutoff: the kernel times the drift that is left "
            "after the small jumps are dropped is not integrable"
        )
    if small_jumps == "gaussian" and not np.isfinite(variance).all():
        raise ValueError(
            "the dropped jumps have infinite variance, so no Gaussian can stand in for them: use a "
            "cutoff that falls towards the kernel's singularity, such as closed_form_cutoff's"
        )
