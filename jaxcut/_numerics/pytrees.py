"""Pytrees as one vector, as constants hidden from optimisers, and as the keys of a cache."""

import functools
import math
from collections.abc import Callable
from types import MethodType
from typing import TYPE_CHECKING, Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .internals import is_traced, is_tracing
from .types import Data, Float, Vector

T = TypeVar("T")


class InternalModule(eqx.Module):
    """A module that users never see, and whose methods the host calls many times.

    Its bound methods are pytrees too. Equinox makes each a module, which takes as long as fifty
    small operations of NumPy.
    """

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            found = object.__getattribute__(self, name)
            if type(found) is MethodType and found.__self__ is self and name[:2] != "__":
                return jax.tree_util.Partial(found.__func__, self)
            return found


class Layout(eqx.Module):
    """Where the leaves of a pytree lie in a vector. A complex leaf takes twice its size."""

    structure: Any = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    parts: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, tree: Any):
        leaves, self.structure = jax.tree.flatten(tree)
        self.shapes = tuple(leaf.shape for leaf in leaves)
        self.parts = tuple(1 + jnp.issubdtype(leaf.dtype, np.complexfloating) for leaf in leaves)

    @property
    def size(self) -> int:
        return sum(math.prod(shape) * n for shape, n in zip(self.shapes, self.parts, strict=True))

    def ravel(self, tree: Any, xp: Any = jnp) -> Vector:
        pieces = [xp.zeros(0)]
        for leaf, parts in zip(jax.tree.leaves(tree), self.parts, strict=True):
            pieces += [xp.ravel(part) for part in ((leaf.real, leaf.imag) if parts > 1 else [leaf])]
        return xp.concatenate(pieces)

    def unravel(
        self, columns: Float[Data, "columns ..."], join: Callable = lambda x, y: x + 1j * y
    ) -> Any:
        """The pytree, with any further axes last. `join` takes the two parts of a complex leaf."""
        leaves, start = [], 0
        for shape, parts in zip(self.shapes, self.parts, strict=True):
            stop = start + parts * math.prod(shape)
            piece = columns[start:stop].reshape(parts, *shape, *columns.shape[1:])
            leaves.append(join(piece[0], piece[1]) if parts > 1 else piece[0])
            start = stop
        return self.structure.unflatten(leaves)


def freeze(tree: Any) -> Any:
    return tree if is_traced(tree) else Frozen(tree)


def thaw(tree: T) -> T:
    """Turn frozen parts back into leaves, so that new values do not recompile."""
    return jax.tree.map(
        lambda x: x.tree if isinstance(x, Frozen) else x,
        tree,
        is_leaf=lambda x: isinstance(x, Frozen),
    )


class _ByValue:
    """A concrete pytree as the key of a cache."""

    def __init__(self, tree: Any):
        self.tree = tree
        leaves, structure = jax.tree.flatten(tree)
        self._key = structure, *map(_contents, leaves)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self._key == other._key


def _contents(leaf: Any) -> Any:
    return (leaf.shape, leaf.dtype, np.asarray(leaf).tobytes()) if eqx.is_array(leaf) else leaf


@jax.tree_util.register_static
class Frozen(_ByValue):
    """A concrete pytree that has no leaves, so that no optimiser can move it."""

    def __init__(self, tree: Any):
        super().__init__(jax.tree.map(np.asarray, tree))


def cached_by_value(function: Callable[..., T], size: int = 16) -> Callable[..., T]:
    """Remember the results of the last few direct calls."""
    cached = functools.lru_cache(maxsize=size)(lambda key: function(*key.tree))

    def call(*arguments: Any) -> T:
        return function(*arguments) if is_tracing() else cached(_ByValue(arguments))

    return call
