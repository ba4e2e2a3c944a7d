"""Pytree helpers: one-line printing, and values hidden from optimisers."""

import dataclasses
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from .internals import is_traced

T = TypeVar("T")


def short(value: Any) -> str:
    """A value as it appears in a one-line `repr`."""
    if isinstance(value, jax.tree_util.Partial):
        return getattr(value.func, "__name__", "function")
    if eqx.is_array(value) or isinstance(value, float):
        if is_traced(value):
            return "<traced>"
        return f"{value:.6g}" if np.ndim(value) == 0 else f"<{np.size(value)} values>"
    if isinstance(value, tuple) and len(value) > 4:
        return f"<{len(value)} values>"
    if isinstance(value, eqx.Module) and not isinstance(value, Printable):
        return type(value).__name__
    return repr(value)


class Printable(eqx.Module):
    """A module that prints as one short line."""

    def _shown(self) -> dict[str, Any]:
        names = (field.name for field in dataclasses.fields(self))
        return {name: getattr(self, name) for name in names if not name.startswith("_")}

    def __hash__(self) -> int:
        # `jax.jit(process.sample)` hashes the object, and Equinox's hash fails on arrays.
        return id(self)

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={short(value)}" for name, value in self._shown().items())
        return f"{type(self).__name__}({shown})"


@jax.tree_util.register_static
class Frozen:
    """A concrete pytree that has no leaves, so that no optimiser can move it."""

    def __init__(self, tree: Any):
        self.tree = jax.tree.map(np.asarray, tree)
        leaves, structure = jax.tree.flatten(self.tree)
        self._key = (structure, tuple(leaf.tobytes() for leaf in leaves))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Frozen) and self._key == other._key


def freeze(tree: Any) -> Any:
    return tree if is_traced(tree) else Frozen(tree)


def thaw(tree: T) -> T:
    """Turn frozen parts back into leaves, so that new values do not recompile."""
    return jax.tree.map(
        lambda x: x.tree if isinstance(x, Frozen) else x,
        tree,
        is_leaf=lambda x: isinstance(x, Frozen),
    )


def stop_gradient(tree: T) -> T:
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, tree)
