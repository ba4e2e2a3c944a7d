"""Users' functions: checking them, and calling them on arrays."""

import contextlib
import copy
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.backend import NeedsFloat64
from .._numerics.compilation import compiled_for_host
from .._numerics.internals import eval_context, is_tracing
from .._numerics.printing import Printable
from .._numerics.types import Values
from .._numerics.validation import real_array
from . import snapshots
from .snapshots import Snapshot, with_constants_as_leaves
from .tabulation import FunctionTable, Source

# The host calls a user's function with this shape only, so that it compiles once.
_CALL_SIZE = 8192
_NOT_TRACEABLE = jax.errors.JAXTypeError, jax.errors.JAXIndexError


def user_function(name: str, function: Any) -> Callable[..., Any]:
    """A user's function as a pytree whose floating-point parameters are float64 leaves."""
    if not callable(function) or isinstance(function, type):
        raise TypeError(f"{name} must be a function, got {function!r:.80}")
    if jax.tree_util.all_leaves([function]):
        return jax.tree_util.Partial(function)

    def widen(leaf: Any) -> Any:
        floating = eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)
        if floating or isinstance(leaf, float):
            return real_array(name, leaf)
        return leaf.copy() if isinstance(leaf, np.ndarray) else leaf

    return jax.tree.map(widen, function)


def snapshot(name: str, function: Any, *arguments: Any) -> Snapshot:
    """A user's function, traced now for arguments like these, in the present precision.

    The result is a pytree. The function's own parameters, and the arrays and tracers that it reads,
    are its leaves, and two with the same trace share their compilations.
    """
    tree = user_function(name, function)
    tree = function if jax.tree_util.all_leaves([function]) else tree
    try:
        return snapshots.take(tree, *arguments)
    except NeedsFloat64:
        # It calls this library, which then does its own part in float64.
        with jax.enable_x64(True):
            return snapshots.take(tree, *arguments)
    except _NOT_TRACEABLE as error:
        raise TypeError(
            f"{name} must be written with jax.numpy: no NumPy or math calls, and jnp.where "
            "in place of if"
        ) from error


def scalar_function(
    name: str, function: Any, tabulate: Callable[[Source], FunctionTable] | None = None
) -> Callable[..., Any]:
    """A snapshot of a real function of one number, for float64 and for float32 samplers.

    One that JAX cannot trace goes to `tabulate`, if that is given.
    """
    if isinstance(function, Snapshot | FunctionTable):
        return function
    try:
        with jax.enable_x64(True):
            double = snapshot(name, function, np.float64(1))
    except TypeError as error:
        if "not a valid JAX type" in str(error):
            raise TypeError(f"{name} must return a real number") from error
        if tabulate is None or not isinstance(error.__cause__, _NOT_TRACEABLE):
            raise
        with eval_context(), jax.enable_x64(True):
            return tabulate(Source(name, function))
    got = double.result
    if getattr(got, "shape", None) != () or jnp.issubdtype(got.dtype, jnp.complexfloating):
        raise TypeError(f"{name} must return a real number for each argument, got {got}")
    if is_tracing():
        return double.frozen()
    with jax.enable_x64(False):
        return double.also(snapshot(name, function, np.float32(1))).frozen()


@compiled_for_host
def _on_vector(function: Callable[..., Any], x: Values) -> Values:
    return jax.vmap(function)(x).astype(x.dtype)


@compiled_for_host
def _result(function: Callable[[], Any]) -> Any:
    return function()


def is_ours(method: Callable[..., Any]) -> bool:
    return method.__module__.startswith(__name__.split(".")[0] + ".")


def refuse_overrides(module: Any, base: type, names: tuple[str, ...]) -> None:
    """A built-in family has closed forms, which would ignore a subclass's own formula."""
    kind = type(module)
    families = (each for each in kind.__mro__ if is_ours(each) and each not in base.__mro__)
    family = next(families, None)
    own = [name for name in names if not is_ours(getattr(kind, name))]
    if family is not None and own:
        raise TypeError(
            f"{kind.__name__} cannot change the {own[0]} of {family.__name__}; subclass "
            f"{base.__name__} in its place"
        )


class Hooked(Printable):
    """A base for users' subclasses, whose own methods are read when an object is made."""

    _hooks: dict[str, Any] | None = eqx.field(default=None, init=False, repr=False)

    def _read_hooks(self, examples: dict[str, tuple[Any, ...] | None]) -> None:
        """`examples` has the arguments of each hook, and None for one real number."""
        hooks = {}
        for name, example in examples.items():
            if not is_ours(getattr(type(self), name)):
                # One with no arguments may be written with `math`, and is then called each time.
                with contextlib.suppress(*[TypeError] * (example == ())):
                    taken = self._taken(name, example)
                    # The object's fields stay its only leaves, and `_kept` puts them back.
                    hooks[name] = Snapshot(None, taken.constants, taken.programs)
        object.__setattr__(self, "_hooks", hooks or None)

    def _method(self, name: str) -> Callable[..., Any]:
        bare = copy.copy(self)
        vars(bare)["_hooks"] = None
        return user_function(name, getattr(bare, name))

    def _taken(self, name: str, example: tuple[Any, ...] | None) -> Any:
        if example is None:
            return scalar_function(name, self._method(name))
        with jax.enable_x64(True):
            return snapshot(name, self._method(name), *example).frozen()

    def _kept(self, name: str) -> Snapshot | None:
        """None if `tree_at` has changed what the trace was made for."""
        taken = (self._hooks or {}).get(name)
        return taken and taken.of(self._method(name))

    def _hook(self, name: str, example: tuple[Any, ...] | None = None) -> Callable[..., Any]:
        """A method of one point, as a pytree function of arrays."""
        if is_ours(getattr(type(self), name)):
            return getattr(self, name)
        taken = self._kept(name) or self._taken(name, example)
        return jax.tree_util.Partial(call_elementwise, taken)

    def _constant(self, name: str) -> Any:
        """The result of a method with no arguments."""
        taken = self._kept(name)
        return getattr(self, name)() if taken is None else _result(with_constants_as_leaves(taken))


def call_elementwise(function: Callable[..., Any], x: Values, at_once: int = _CALL_SIZE) -> Values:
    """A `scalar_function`, applied to every entry of `x`. It may return arrays."""
    if isinstance(function, FunctionTable):
        return function(x)
    if is_tracing():
        found = _on_vector.__wrapped__(function, jnp.ravel(x))  # type: ignore[attr-defined]
        return found.reshape(jnp.shape(x) + found.shape[1:])
    size, function = np.size(x), with_constants_as_leaves(function)
    rows = np.resize(np.asarray(x, np.result_type(x, np.float64)), (size // at_once + 1, at_once))
    values = [_on_vector(function, row) for row in rows]
    return np.concatenate(values)[:size].reshape(np.shape(x) + values[0].shape[1:])
