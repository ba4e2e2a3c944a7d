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
from .._numerics.backend import (
    on_the_host,
    refuse_gradient,
    require_float64,
    to_numpy,
    without_mesh,
)
from .._numerics.internals import is_traced
from .._numerics.printing import Printable, short
from .._user.functions import snapshot
from ..sampling.randomness import typed_key
from .record import Record, matches
from .samplers import (
    Composed,
    Guarded,
    Reversible,
    Sampler,
    draw,
    example_key,
    path_shapes,
    users_sampler,
)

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
    """Roughly, for one path: the array elements in use at once, and the elements computed.

    `sharing` paths should be drawn together, as each would otherwise read large tables alone.
    """

    width: int
    work: float
    sharing: int = 1

    @staticmethod
    def total(parts: "list[Workload]") -> "Workload":
        """Of processes that are drawn one after another."""
        widths, works, sharing = zip(*parts, strict=True)
        return Workload(max(widths), sum(works), max(sharing))


class FromUniforms(NamedTuple):
    """A path as a pytree function of this many uniform numbers, monotone in each."""

    dimension: int
    path: Callable[[Array], Any]


class LargeJumps(NamedTuple):
    """What one jump does alone, if it comes at each of a few times.

    Attributes:
        gains: for each of those times, what a jump of size 1 adds at each observation.
        log_tails: from log z to the rates of jumps above z and below -z, up to a factor.
        path: a pytree function from what a jump adds to the process's sample.
    """

    gains: Any
    log_tails: Callable[[Any], Any]
    path: Callable[[Any], Any] = Partial(lambda added: added)

    def mapped(self, function: Callable[[Any], Any]) -> "LargeJumps":
        return self._replace(path=Partial(_after, function, self.path))


class AbstractProcess(Printable):
    """Anything with a pure `sample(key)`, which may return any pytree of arrays.

    A subclass is a frozen Equinox module, and needs nothing else to be simulated.

    >>> import jaxcut as jc
    >>> class Walk(AbstractProcess):
    ...     steps: int
    ...     def sample(self, key):
    ...         return jax.random.normal(key, (self.steps,)).cumsum()
    >>> jc.simulate(0, Walk(3), 10).shape
    (10, 3)
    """

    @abc.abstractmethod
    def sample(self, key: Array) -> Any:
        """One path."""

    def map(self, function: Callable[[Any], Any]) -> "AbstractProcess":
        """The process whose sample is `function(sample)`, for a function in `jax.numpy`.

        It keeps this one's speed, and works with `tolerance=` and gradients if this one does.

        >>> import jaxcut as jc
        >>> returns = jc.LevyProcess(jc.NIG(15, -5, 0.5), [0.5, 1])
        >>> price = returns.map(lambda z: 100 * jax.numpy.exp(z))
        >>> bool((price.sample(0) > 0).all())
        True
        """
        self._check_precision()
        with self._precision(), without_mesh():
            path = path_shapes(self._checked_sampler(), example_key())
            return Mapped(self, snapshot("function", function, path))

    def _checked_sampler(self, key: Any = None) -> Sampler:
        """The sampler that others may use, for keys like `key`. It refuses a changed process."""
        return users_sampler(self.sample, example_key() if key is None else key)

    def _score(self) -> Sampler | None:
        """For traced parameters that have no pathwise derivative, such as a Poisson rate.

        It maps the key of a path to a number whose derivative is that of the path's log-likelihood.
        """
        return None

    def _pathwise_sampler(self, key: Array) -> Sampler:
        """For callers that return paths, and so cannot pass a score on."""
        self._check_gradient()
        if is_traced(score := self._score()):
            refuse_gradient(score, reason=_NO_PATHWISE_GRADIENT)
        return self._checked_sampler(key)

    def _needs_float64(self) -> bool:
        """Whether it holds a built-in float64 process."""
        return any(part._needs_float64() for part in _parts(self, AbstractBuiltInProcess))

    def _precision(self) -> contextlib.AbstractContextManager:
        return jax.enable_x64(self._needs_float64() or jax.enable_x64.value)

    def _check_precision(self) -> None:
        if self._needs_float64():
            require_float64("A float64 process")

    def _workload(self) -> Workload:
        parts = [part._workload() for part in _parts(self, AbstractBuiltInProcess)]
        return Workload.total([Workload(256, 1000.0), *parts])

    def _from_uniforms(self) -> FromUniforms:
        raise TypeError(
            f"Sobol points need a fixed number of draws for each path, which {self!r:.200} has "
            "not. They serve a float64 LevyProcess with tabulated increments or Brownian motion "
            "and no compound Poisson part, and what map, Independent and Subordinated make of it"
        )

    def _large_jumps(self) -> list[LargeJumps]:
        return []

    def _rarest_jumps(self) -> float:
        """The least expected number, in a path, of any kind of compound Poisson jump."""
        return min((part._rarest_jumps() for part in self._inner()), default=np.inf)

    def _check_gradient(self) -> None:
        """Refuse a step inside a sampler's loop, which the gradient of a mean would leave out."""
        for part in self._inner():
            part._check_gradient()

    def _inner(self) -> list["AbstractProcess"]:
        fields = [getattr(self, field.name, None) for field in dataclasses.fields(self)]
        return _parts(fields, AbstractProcess)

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
    def _checked_sampler(self, key: Any = None) -> Sampler: ...

    @abc.abstractmethod
    def _needs_float64(self) -> bool: ...

    def sample(self, key: Array | int) -> Any:
        """One path. It is a pure function of the key, for your own `jit` and `vmap`."""
        self._check_precision()
        key, in_numpy = typed_key(key), self._needs_float64() and not jax.enable_x64.value
        with self._precision():
            path = draw(self._pathwise_sampler(key), key)
        return to_numpy(path) if in_numpy else path

    def __getstate__(self) -> dict[str, Any]:
        # With x64 off, JAX would unpickle float64 tables as float32.
        return to_numpy(vars(self))


class AbstractJumpProcess(AbstractBuiltInProcess):
    """A process that draws from tables, which it builds from its public fields."""

    dtype: eqx.AbstractVar[np.dtype]
    _record: Record = eqx.field(default=None, init=False, repr=False)

    def __check_init__(self) -> None:
        # A process that was handed to this one must itself be intact.
        for part in _parts(self._public_fields(), AbstractJumpProcess):
            matches(part._record, part._parameters())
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

    def _checked_sampler(self, key: Any = None) -> Sampler:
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
            matches(self._record, self._parameters())
            yield


class Mapped(AbstractBuiltInProcess):
    """What `process.map` returns. `function` is a pytree."""

    process: AbstractProcess
    function: Callable[[Any], Any]

    def _checked_sampler(self, key: Any = None) -> Sampler:
        return Composed(self.function, self.process._checked_sampler(key))

    def _score(self) -> Sampler | None:
        return self.process._score()

    def _needs_float64(self) -> bool:
        return self.process._needs_float64()

    def _workload(self) -> Workload:
        return self.process._workload()

    def _levels(self) -> Levels:
        levels = self.process._levels()
        if not callable(levels):
            return levels
        return lambda level: Mapped(levels(level), Partial(_on_both, self.function))

    def _from_uniforms(self) -> FromUniforms:
        dimension, path = self.process._from_uniforms()
        return FromUniforms(dimension, Partial(_after, self.function, path))

    def _large_jumps(self) -> list[LargeJumps]:
        return [jumps.mapped(self.function) for jumps in self.process._large_jumps()]

    def __repr__(self) -> str:
        return f"{self.process!r}.map({short(self.function)})"


def _after(function: Callable[[Any], Any], first: Callable[..., Any], *arguments: Any) -> Any:
    return function(first(*arguments))


def _on_both(function: Callable[[Any], Any], pair: tuple[Any, Any]) -> tuple[Any, Any]:
    return function(pair[0]), function(pair[1])


def _parts(tree: Any, kind: type) -> list[Any]:
    """The outermost processes of a kind in a pytree."""
    parts = jax.tree.leaves(tree, is_leaf=lambda part: isinstance(part, kind))
    return [part for part in parts if isinstance(part, kind)]


@contextlib.contextmanager
def building(name: str, *arguments: Any) -> Iterator[None]:
    """The context in which a process builds its tables: concrete, and in float64."""
    if is_traced(arguments):
        raise TypeError(
            f"{name} builds tables from concrete values, which cannot be traced: create it outside "
            "jit and vmap. If it is under grad, the gradient that you ask for would be biased"
        )
    with on_the_host(), jax.enable_x64(True), np.errstate(all="ignore"):
        yield


def checked_small_jumps(small_jumps: Any) -> str:
    return validation.choice("small_jumps", small_jumps, ("drop", "gaussian", "moments"))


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
    if small_jumps != "drop" and not np.isfinite(variance).all():
        raise ValueError(
            "the dropped jumps have infinite variance, so no Gaussian can stand in for them: use a "
            "cutoff that falls towards the kernel's singularity, such as closed_form_cutoff's, or "
            "give no cutoff at all"
        )
