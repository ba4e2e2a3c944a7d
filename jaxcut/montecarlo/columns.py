"""A statistic of any structure as one row of real numbers, so that the rest knows only columns."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.types import Data, Float, Vector
from .._user.functions import snapshot

_NOT_NUMBERS = "statistic must return a number, an array or a pytree of them"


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


def _stacked(value: Any) -> Any:
    """Lists and tuples of entries of one shape are an array, as they are to NumPy."""
    if type(value) not in (list, tuple) or not value:
        return value
    entries = [_stacked(entry) for entry in value]
    alike = all(map(eqx.is_array_like, entries)) and len(set(map(np.shape, entries))) == 1
    return jnp.asarray(entries) if alike else value


class Columns(eqx.Module):
    """A path's row, by the statistic as it was when handed over."""

    statistic: Callable[[Any], Any]
    layout: Layout

    def __init__(self, statistic: Any, path: Any):
        try:
            self.statistic = snapshot("statistic", statistic, path)
        except TypeError as error:
            if "returned a value of type" in str(error):
                raise TypeError(_NOT_NUMBERS) from error
            raise
        self.layout = Layout(jax.eval_shape(lambda path: _stacked(self.statistic(path)), path))
        if not self.layout.size:
            raise TypeError(f"{_NOT_NUMBERS}, and returned none")

    def __call__(self, path: Any) -> Vector:
        return self.layout.ravel(_stacked(self.statistic(path)))
