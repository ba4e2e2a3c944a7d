"""Tables on the device: padding them to common shapes, and reading them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from .._numerics.rules import horner


def on_device(table: ArrayLike, dtype: DTypeLike) -> Array:
    """Rounded on the host, since `jnp.asarray` would compile a conversion for each shape."""
    with np.errstate(over="ignore"):
        return jax.device_put(np.asarray(table).astype(np.dtype(dtype)))


def lookup(table: Array, row: Array, column: int = 0) -> Array:
    """`table[row, column]` as a plain gather of scalars, which XLA vectorises."""
    flat = row if table.ndim == 1 else row * table.shape[1] + column
    return jnp.ravel(table).at[flat].get(mode="promise_in_bounds", wrap_negative_indices=False)


def polynomial(table: Array, row: Array, columns: range, x: Array) -> Array:
    """The polynomial whose coefficients, lowest first, are in `columns` of `table[row]`."""
    return horner([lookup(table, row, column) for column in columns], x)


def padded(table: np.ndarray, least: int = 1024) -> np.ndarray:
    """With rows of zeros up to a power of two, so that most tables share one compiled sampler."""
    rows = max(least, 1 << (len(table) - 1).bit_length())
    return np.pad(table, [(0, rows - len(table))] + [(0, 0)] * (table.ndim - 1))
