"""`jit` with compiler options for direct calls on a CPU."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np

from .backend import on_the_cpu, to_numpy
from .internals import is_tracing

P = ParamSpec("P")
T = TypeVar("T")

Options = tuple[tuple[str, Any], ...]

# Each program takes some 40 of the 65,530 memory maps that Linux allows a process.
_KEPT_PROGRAMS = 64

# A first call waits for the compiler. With these it takes under half the time, and small programs
# run nearly as fast. Only the driver's work on many paths, which names its own, is worth more.
_QUICK_TO_COMPILE: Options = (
    ("xla_cpu_use_fusion_emitters", False),
    ("xla_backend_optimization_level", 1),
)


@functools.cache
def _accepts(options: Options) -> bool:
    try:
        with on_the_cpu():
            jax.jit(lambda x: x).lower(np.float32(0)).compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return False
    return True


def supported(options: Options) -> dict[str, Any]:
    """Those of `options` that this XLA has. They come and go, so each is tried by itself."""
    return dict(option for option in dict(options).items() if _accepts((option,)))


def _is_for_a_cpu(leaves: list[Any]) -> bool:
    """An argument that is tied to a device decides, as it does for `jit`."""
    for leaf in leaves:
        if isinstance(leaf, jax.Array) and leaf.committed:
            return next(iter(leaf.devices())).platform == "cpu"
    default = jax.default_device.value or jax.default_backend()
    return getattr(default, "platform", default) == "cpu"


def compiled(function: Callable[P, T], options: Options = _QUICK_TO_COMPILE) -> Callable[P, T]:
    """`equinox.filter_jit`, with `options` where JAX allows them: outside any transformation."""
    nested = eqx.filter_jit(function)

    @functools.lru_cache(_KEPT_PROGRAMS)
    def direct(_: Any, is_cpu: bool) -> Any:
        # JAX keeps a function's programs for as long as the function lives, so each has its own.
        own = functools.wraps(function)(lambda *args, **kwargs: function(*args, **kwargs))
        return eqx.filter_jit(own, compiler_options=supported(options) if is_cpu else {})  # type: ignore

    def program(*args: Any, **kwargs: Any) -> Any:
        leaves, structure = jax.tree.flatten((args, kwargs))
        return direct(structure, _is_for_a_cpu(leaves))

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        return (nested if is_tracing() else program(*args, **kwargs))(*args, **kwargs)

    call.lower = lambda *args: program(*args).lower(*args)  # type: ignore[attr-defined]
    return call


def compiled_for_host(function: Callable[P, T]) -> Callable[P, T]:
    """A step of a computation in NumPy that needs JAX itself, such as a derivative."""
    program = compiled(function)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        with on_the_cpu():
            return to_numpy(program(*args, **kwargs))

    return call
