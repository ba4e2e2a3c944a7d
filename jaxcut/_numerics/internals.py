"""Every use of JAX and Equinox beyond their stable interfaces, so that a change breaks one file."""

from typing import Any

import jax
import jax.extend.core
from equinox.internal import unvmap_max

__all__ = ["eval_context", "eval_jaxpr", "is_traced", "is_tracing", "unvmap_max"]


def _moved(name: str) -> Any:
    """Names move from `jax.core` to `jax.extend.core` between versions."""
    return getattr(jax.extend.core, name, None) or getattr(jax.core, name)


eval_context, eval_jaxpr = _moved("eval_context"), _moved("eval_jaxpr")
_trace_state = _moved("get_opaque_trace_state")

with eval_context():
    _TOP_LEVEL = _trace_state()


def is_tracing() -> bool:
    """Whether a JAX transformation is running. Tracers can hide in closures, so ask JAX."""
    return _trace_state() != _TOP_LEVEL


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
