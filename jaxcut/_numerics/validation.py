"""Argument checks. A concrete bad value raises; a traced one becomes NaN."""

import functools
import inspect
import math
import os
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .precision import Values, is_traced, is_tracing

T = TypeVar("T")


def real_array(name: str, value: Any) -> Values:
    """`value` as float64: NumPy if concrete, so that it survives with x64 off."""
    if is_traced(value):
        return jnp.asarray(value, dtype=float)
    try:
        array = np.asarray(float(value) if type(value) is int else value)
    except (TypeError, ValueError, OverflowError):
        array = np.asarray(None)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a real number or an array of them, got {value!r:.80}")
    return array.astype(np.float64)[()]


def in_range(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, ends: str = "()"
) -> Values:
    """A float64 array with all entries between `low` and `high`; `ends` is like "(]"."""
    array = real_array(name, value)
    above = array >= low if ends[0] == "[" else array > low
    below = array <= high if ends[1] == "]" else array < high
    valid = above & below
    if is_traced(array):
        return nan_if(~valid, array)
    if not valid.all():
        bad = np.atleast_1d(array)[~np.atleast_1d(valid)][0]
        raise ValueError(f"{name} must be in {ends[0]}{low:g}, {high:g}{ends[1]}, got {bad}")
    return array


def scalar(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, ends: str = "()"
) -> Values:
    """One float64 number between `low` and `high`."""
    array = real_array(name, value)
    if array.shape != ():
        raise TypeError(
            f"{name} must be one number, got shape {array.shape}; use jax.vmap for several"
        )
    return in_range(name, array, low, high, ends)


def positive(name: str, value: Any) -> Values:
    return scalar(name, value, 0)


def integer(name: str, value: Any, low: int, high: int) -> int:
    """A Python int in [low, high]. A whole float such as 1e6 is accepted."""
    if is_traced(value):
        raise TypeError(f"{name} sets an array's shape, so it cannot be traced")
    number = scalar(name, value)
    if number != math.floor(number) or not low <= number <= high:
        raise ValueError(f"{name} must be a whole number from {low:,} to {high:,}, got {value}")
    return int(number)


def choice(name: str, value: Any, options: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}")
    return value


def instance(name: str, value: Any, kind: type, example: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be {example}, got {value!r:.80}")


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


def scalar_function(name: str, function: Any) -> Callable[..., Any]:
    """`user_function` for a function of one number, whose closure may hold traced values.

    Those become leaves, since the quadrature's derivative rule cannot see into a closure.
    """
    tree = user_function(name, function)
    if not (is_tracing() and jax.enable_x64.value):
        return tree
    traced = jax.make_jaxpr(functools.partial(call_elementwise, name, tree))(np.ones(()))
    leaves = {id(leaf) for leaf in jax.tree.leaves(tree)}
    if not is_traced([value for value in traced.consts if id(value) not in leaves]):
        return tree

    def hoisted(values: list[Any], x: jax.Array) -> jax.Array:
        return jax.core.eval_jaxpr(traced.jaxpr, values, x)[0]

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


def has_nan(tree: Any) -> jax.Array:
    leaves = [jnp.isnan(x).any() for x in jax.tree.leaves(tree) if eqx.is_inexact_array(x)]
    return jnp.any(jnp.array(leaves, dtype=bool))


def nan_if(bad: Any, tree: T) -> T:
    """`tree` with NaN in every floating-point leaf where `bad` holds.

    It multiplies, so that the gradient is NaN too, and not a plausible 0.
    """
    return jax.tree.map(
        lambda x: x * jnp.where(bad, jnp.nan, 1.0) if eqx.is_inexact_array(x) else x, tree
    )


def warn(message: str) -> None:
    """Warn, pointing at the user's line."""
    packages = tuple(os.path.dirname(path) for path in (os.path.dirname(__file__), eqx.__file__))
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(packages):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)
