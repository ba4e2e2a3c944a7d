"""Users' functions: checking them, and calling them on arrays."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.backend import to_numpy
from .._numerics.compilation import lightly_compiled
from .._numerics.internals import eval_context, is_traced, is_tracing, primal
from .._numerics.pytrees import cached_by_value
from .._numerics.types import Values
from .._numerics.validation import real_array
from . import snapshots
from .features import hidden_features
from .snapshots import Snapshot
from .tabulation import Source, Table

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
    try:
        return snapshots.take(
            function if jax.tree_util.all_leaves([function]) else tree, *arguments
        )
    except _NOT_TRACEABLE as error:
        raise TypeError(
            f"{name} must be written with jax.numpy: no NumPy or math calls, and jnp.where "
            "in place of if"
        ) from error


def scalar_function(
    name: str, function: Any, tabulate: Callable[[Source], Table] | None = None
) -> Callable[..., Any]:
    """A snapshot of a real function of one number, for float64 and for float32 samplers.

    One that JAX cannot trace goes to `tabulate`, if that is given.
    """
    if isinstance(function, Snapshot | Table):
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


@lightly_compiled
def _on_vector(function: Callable[..., Any], x: Values) -> Values:
    return jax.vmap(function)(x).astype(x.dtype)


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


def hook(method: Callable[..., Any]) -> Callable[[Values], Values]:
    """A public method of one point, as a pytree function of arrays. Ours need no tracing."""
    if is_ours(method):
        return method
    return jax.tree_util.Partial(call_elementwise, scalar_function(method.__name__, method))


def call_elementwise(function: Callable[..., Any], x: Values) -> Values:
    """A `scalar_function`, applied to every entry of `x`. On the host it may return arrays."""
    if isinstance(function, Table):
        return function(x)
    if is_tracing():
        return _on_vector.__wrapped__(function, jnp.ravel(x)).reshape(jnp.shape(x))  # type: ignore
    size = np.size(x)
    rows = np.resize(
        np.asarray(x, np.result_type(x, np.float64)), (size // _CALL_SIZE + 1, _CALL_SIZE)
    )
    values = to_numpy([_on_vector(function, row) for row in rows])
    return np.concatenate(values)[:size].reshape(np.shape(x) + values[0].shape[1:])


_cached_features = cached_by_value(hidden_features)


def features_of(
    function: Callable[[Values], Values], start: Any, end: Any, known: tuple[float, ...] = ()
) -> tuple[float, ...]:
    """`hidden_features` of a pytree function of arrays.

    Under `jit` or `vmap` a parameter has no value. Any value finds the features that it does not
    move, and a needless breakpoint does no harm.
    """

    def known_value(leaf: Any) -> Any:
        return np.full(leaf.shape, 0.618).astype(leaf.dtype) if is_traced(leaf) else leaf

    function, *interval = primal((function, start, end, known))
    if is_traced(interval):
        return ()
    arguments = jax.tree.map(known_value, function), *interval
    with eval_context(), jax.enable_x64(True):
        return _cached_features(*to_numpy(arguments))
