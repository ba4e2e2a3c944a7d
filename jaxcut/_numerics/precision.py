"""The public boundary: float64 inside, whatever `jax_enable_x64` says outside."""

import contextvars
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import jax
import numpy as np

from .backend import to_numpy
from .internals import is_tracing

P = ParamSpec("P")
T = TypeVar("T")

_inside = contextvars.ContextVar("inside", default=False)


def double_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Run a public function in float64.

    With x64 off the results leave as NumPy, since JAX would round them at the next operation.
    """

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        x64 = jax.enable_x64.value
        if is_tracing() and not x64:
            raise RuntimeError(
                f"{function.__qualname__} computes in float64, which JAX cannot do inside a "
                "float32 jit, grad or vmap. Add this line at the top of your program: "
                'jax.config.update("jax_enable_x64", True)'
            )
        nested, token = _inside.get(), _inside.set(True)
        try:
            with jax.enable_x64(True), np.errstate(all="ignore"):
                result: Any = function(*args, **kwargs)
        finally:
            _inside.reset(token)
        if not isinstance(result, np.ndarray | np.generic):
            return result if x64 else to_numpy(result)
        return cast(T, jax.device_put(result) if x64 and not nested else result[()])

    return wrapper
