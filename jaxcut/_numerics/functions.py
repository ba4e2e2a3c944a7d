"""Users' functions as pytrees."""

import functools
import re
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .internals import eval_jaxpr, is_traced, is_tracing
from .validation import real_array


def user_function(name: str, function: Any) -> Callable[..., Any]:
    """A user's function as a pytree whose floating-point parameters are float64 leaves."""
    if not callable(function) or isinstance(function, type):
        raise TypeError(f"{name} must be a function, got {function!r:.80}")
    if jax.tree_util.all_leaves([function]):
        return jax.tree_util.Partial(function)

    def widen(leaf: Any) -> Any:
        floating = eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)
        return real_array(name, leaf) if floating or isinstance(leaf, float) else leaf

    return jax.tree.map(widen, function)


class _Snapshot:
    """A plain function, with the values that its globals have now.

    `jit` knows a function by its identity, and would go on using the values of its first call.
    """

    def __init__(self, name: str, function: Callable[..., Any]):
        self._name, self._function = name, function
        self.__name__ = getattr(function, "__name__", "function")
        with jax.enable_x64(True):
            call = functools.partial(call_elementwise, name, lambda x: function(x))
            self._traced = jax.make_jaxpr(call)(np.ones(()))
        constants = tuple(np.asarray(value).tobytes() for value in self._traced.consts)
        # A rule for a derivative prints with its address, which changes at each trace.
        self._key = id(function), re.sub("0x[0-9a-f]+", "", str(self._traced)), constants

    def __call__(self, x: jax.Array) -> jax.Array:
        # A float32 sampler cannot run the float64 program.
        if x.dtype != np.float64:
            return self._function(x)
        return eval_jaxpr(self._traced.jaxpr, self._traced.consts, x)[0]

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Snapshot) and self._key == other._key

    def __reduce__(self) -> tuple[type, tuple[str, Callable[..., Any]]]:
        return _Snapshot, (self._name, self._function)


def scalar_function(name: str, function: Any) -> Callable[..., Any]:
    """`user_function` for a function of one number, whose closure may hold traced values.

    Those become leaves, since the quadrature's derivative rule cannot see into a closure.
    """
    tree = user_function(name, function)
    if not is_tracing():
        bare = jax.tree_util.all_leaves([function])
        return jax.tree_util.Partial(_Snapshot(name, function)) if bare else tree
    if not jax.enable_x64.value:
        return tree
    traced = jax.make_jaxpr(functools.partial(call_elementwise, name, tree))(np.ones(()))
    leaves = {id(leaf) for leaf in jax.tree.leaves(tree)}
    if not is_traced([value for value in traced.consts if id(value) not in leaves]):
        return tree

    def hoisted(values: list[Any], x: jax.Array) -> jax.Array:
        return eval_jaxpr(traced.jaxpr, values, x)[0]

    return jax.tree_util.Partial(hoisted, traced.consts)


def call_elementwise(name: str, function: Callable[..., Any], x: jax.Array) -> jax.Array:
    """A user's function of one number, applied to every entry of `x`."""

    def call(entry: jax.Array) -> jax.Array:
        value = function(entry)
        if value is None or isinstance(value, str):
            raise TypeError(f"{name} must return a real number, got {value!r:.80}")
        return jnp.asarray(value)

    try:
        values = jax.vmap(call)(x.ravel())
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"{name} must be written with jax.numpy: no NumPy or math calls, and jnp.where "
            "in place of if"
        ) from error
    if values.shape != (x.size,) or jnp.iscomplexobj(values):
        raise TypeError(
            f"{name} must return one real number for each argument, got {values.dtype} "
            f"with shape {values.shape[1:]}"
        )
    return values.astype(float).reshape(x.shape)
