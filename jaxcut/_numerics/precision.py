"""The public boundary: float64 inside, whatever `jax_enable_x64` says outside."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.extend.core
import numpy as np

P = ParamSpec("P")
T = TypeVar("T")

# A JAX array when x64 is on, a NumPy array or scalar when it is off.
Values = Any

with jax.core.eval_context():
    _TOP_LEVEL = jax.extend.core.get_opaque_trace_state()


def is_tracing() -> bool:
    """Whether a JAX transformation is running. Tracers can hide in closures, so ask JAX."""
    return jax.extend.core.get_opaque_trace_state() != _TOP_LEVEL


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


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
