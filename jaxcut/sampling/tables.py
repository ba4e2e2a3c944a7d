"""Tables on the device: padding them to common shapes, and reading them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from .._numerics.rules import horner
from .._numerics.types import Data, Float

# For each cell, a polynomial in its own variable. A power law is instead one intercept
# and slope in the log lag, and 0 is None: every lookup costs time at every jump.
Curve = Float[Data, "cells powers"] | Float[Data, "2"] | None


def on_device(table: ArrayLike, dtype: DTypeLike) -> Array:
    """Rounded on the host, since `jnp.asarray` would compile a conversion for each shape."""
    with np.errstate(over="ignore"):
        return jax.device_put(np.asarray(table).astype(np.dtype(dtype)))


def lookup(table: Array, row: Array, column: Array | int = 0) -> Array:
    """`table[row, column]` as a plain gather of scalars, which XLA vectorises."""
    flat = row if table.ndim == 1 else row * table.shape[1] + column
    return jnp.ravel(table).at[flat].get(mode="promise_in_bounds", wrap_negative_indices=False)


def polynomial(table: Array, row: Array, columns: range, x: Array) -> Array:
    """The polynomial whose coefficients, lowest first, are in `columns` of `table[row]`."""
    return horner([lookup(table, row, column) for column in columns], x)


def read_curve(curve: Curve, cell: Array, x: Array, log_lag: Array) -> Array:
    if curve is None:
        return jnp.zeros((), x.dtype)
    if curve.ndim == 1:
        return curve[0] + curve[1] * log_lag
    return polynomial(curve, cell, range(curve.shape[1]), x)


def padded(table: np.ndarray, least: int = 1024) -> np.ndarray:
    """With rows of zeros up to a power of two, so that most tables share one compiled sampler."""
    rows = max(least, 1 << (len(table) - 1).bit_length())
    return np.pad(table, [(0, rows - len(table))] + [(0, 0)] * (table.ndim - 1))
