"""`compiled` with less optimisation, for programs that take far longer to compile than to run."""

from collections.abc import Callable
from typing import ParamSpec, TypeVar

from .compilation import Options, compiled

P = ParamSpec("P")
T = TypeVar("T")


def _at_level(level: int) -> Options:
    return ("xla_cpu_use_fusion_emitters", False), ("xla_backend_optimization_level", level)


def lightly_compiled(function: Callable[P, T]) -> Callable[P, T]:
    """Compiles in about 70% of the time, and runs nearly as fast."""
    return compiled(function, _at_level(1))


def barely_compiled(function: Callable[P, T]) -> Callable[P, T]:
    """Compiles in about half the time, and runs up to four times slower."""
    return compiled(function, _at_level(0))
