"""Argument checks. A concrete bad value raises; a traced one becomes NaN."""

import inspect
import math
import os
import warnings
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .backend import xp
from .internals import is_traced
from .types import Flag, Values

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
    if is_traced((array, low, high)):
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


def sorted_times(times: Any, limit: int) -> tuple[np.ndarray, np.ndarray | None]:
    """The distinct times in order, and where each given one is among them, unless that is plain."""
    given = np.atleast_1d(in_range("times", times))
    if given.ndim != 1 or not 1 <= given.size <= limit:
        raise ValueError(f"times must be a list of 1 to {limit:,} numbers, got shape {given.shape}")
    if (np.diff(given) > 0).all():
        return given.copy(), None
    return np.unique(given, return_inverse=True)


def choice(name: str, value: Any, options: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}")
    return value


def instance(name: str, value: Any, kind: type, example: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be {example}, got {value!r:.80}")


def has_nan(tree: Any) -> Flag:
    leaves = [xp.isnan(x).any() for x in jax.tree.leaves(tree) if eqx.is_inexact_array(x)]
    return xp.any(xp.array(leaves, dtype=bool))


def nan_if(bad: Any, tree: T) -> T:
    """`tree` with NaN in every floating-point leaf where `bad` holds.

    It multiplies, so that the gradient is NaN too, and not a plausible 0.
    """
    return jax.tree.map(
        lambda x: x * xp.where(bad, np.nan, 1.0) if eqx.is_inexact_array(x) else x, tree
    )


def warn(message: str) -> None:
    """Warn, pointing at the user's line."""
    packages = tuple(os.path.dirname(path) for path in (os.path.dirname(__file__), eqx.__file__))
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(packages):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)
