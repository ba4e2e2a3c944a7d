"""The public boundary: float64 inside, whatever `jax_enable_x64` says outside."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import numpy as np

from .internals import is_tracing

P = ParamSpec("P")
T = TypeVar("T")


def to_numpy(tree: T) -> T:
    return jax.tree.map(lambda x: np.asarray(x)[()] if isinstance(x, jax.Array) else x, tree)


def double_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Run a public function in float64.

    With x64 off the results leave as NumPy, since JAX would round them at the next operation.
    """

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        if jax.enable_x64.value:
            return function(*args, **kwargs)
        if is_tracing():
            raise RuntimeError(
                f"{function.__qualname__} computes in float64, which JAX cannot do inside a "
                "float32 jit, grad or vmap. Add this line at the top of your program: "
                'jax.config.update("jax_enable_x64", True)'
            )
        with jax.enable_x64(True):
            return to_numpy(function(*args, **kwargs))

    return wrapper
