"""What the driver needs from a process, and what the built-in processes share."""

import abc
import contextlib
from collections.abc import Callable, Iterator
from typing import Any, Final, Literal, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from .._numerics import validation
from .._numerics.compilation import compiled
from .._numerics.internals import eval_context, is_traced, is_tracing
from .._numerics.precision import double_precision, to_numpy
from .._numerics.pytrees import Printable
from .._numerics.types import Values
from ..jumps.randomness import typed_key

# A pytree that maps a key to a path.
Sampler = Callable[[Array], Any]

# What `_levels` returns for a process that has neither a cutoff nor a time step.
EXACT: Final = "exact"
# A level has about this many times the jumps and the time steps of the one before.
REFINEMENT = 4
Levels = Callable[[int], "AbstractProcess"] | Literal["exact"] | None

_NO_GRADIENT = (
    "a sample cannot be differentiated with respect to its process's parameters: the number of "
    "jumps depends on them, so the gradient would be biased"
)


class Workload(NamedTuple):
    """Roughly, for one path: the array elements in use at once, and the elements computed."""

    width: int
    work: float


class AbstractProcess(Printable):
    """Anything with a pure `sample(key)`, which may return any pytree of arrays."""

    @abc.abstractmethod
    def sample(self, key: Array) -> Any:
        """One path."""

    def _sampler(self) -> Sampler:
        """`sample`, with no more leaves than it needs."""
        return Partial(type(self).sample, self)

    def _needs_float64(self) -> bool:
        """Whether it holds a built-in float64 process."""
        parts = jax.tree.leaves(self, is_leaf=lambda part: isinstance(part, AbstractJumpProcess))
        return any(
            isinstance(part, AbstractJumpProcess) and part._needs_float64() for part in parts
        )

    def _workload(self) -> Workload:
        return Workload(256, 1000.0)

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


@eqx.filter_custom_jvp
def _refuse_gradient(tree: Any) -> Any:
    return tree


@_refuse_gradient.def_jvp
def _refuse_gradient_jvp(primals: Any, tangents: Any) -> Any:
    raise TypeError(_NO_GRADIENT)


@compiled
def _sample(sampler: Sampler, key: Array) -> Any:
    return sampler(key)


class AbstractJumpProcess(AbstractProcess):
    """A process that draws from tables, in float64 or float32."""

    dtype: eqx.AbstractVar[np.dtype]

    @abc.abstractmethod
    def _sampler(self) -> Sampler: ...

    def _needs_float64(self) -> bool:
        return self.dtype == np.float64

    def sample(self, key: Array) -> Values:
        """One path. It is a pure function of the key, for your own `jit` and `vmap`."""
        draw = double_precision(self._draw) if self._needs_float64() else self._draw
        return draw(typed_key(key))

    def __getstate__(self) -> dict[str, Any]:
        # With x64 off, JAX would unpickle float64 tables as float32.
        return to_numpy(vars(self))

    def _draw(self, key: Array) -> Array:
        process = _refuse_gradient(self) if is_traced(self) else self
        return _sample(process._sampler(), key)

    _draw.__qualname__ = "A float64 process"


@contextlib.contextmanager
def building(name: str, *arguments: Any) -> Iterator[None]:
    """The context in which a process builds its tables: concrete, and in float64."""
    if is_traced(arguments):
        raise TypeError(
            f"{name} builds tables from concrete values, so create it outside jit, vmap and grad. "
            f"Also, {_NO_GRADIENT}"
        )
    with (
        eval_context() if is_tracing() else contextlib.nullcontext(),
        jax.enable_x64(True),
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
