"""Sums and choices of `Scaled` numbers."""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .logspace import Scaled, safe_log


def add(*terms: Scaled) -> Scaled:
    top = functools.reduce(jnp.maximum, (term.log_scale for term in terms))
    # Equal logarithms may be stand-ins for zero or infinity, whose rounding error is itself huge.
    parts = (term.factor * jnp.exp(jnp.minimum(term.log_scale - top, 1.0)) for term in terms)
    return Scaled(functools.reduce(jnp.add, parts), top)


def times(multiplier: ArrayLike, number: Scaled) -> Scaled:
    return Scaled(number.factor * multiplier, number.log_scale)


def choose(condition: ArrayLike, a: Scaled, b: Scaled) -> Scaled:
    return Scaled(*(jnp.where(condition, x, y) for x, y in zip(a, b, strict=True)))


def stack(*rows: Scaled) -> Scaled:
    arrays = jnp.broadcast_arrays(*(part for row in rows for part in row))
    return Scaled(jnp.stack(arrays[::2]), jnp.stack(arrays[1::2]))


def row(rows: Scaled, index: int) -> Scaled:
    return Scaled(rows.factor[index], rows.log_scale[index])


def normalized(number: Scaled) -> Scaled:
    """The same number with a factor of ±1 or 0 that carries the whole gradient."""
    factor, log_scale = number
    log_size = jnp.where(factor == 0, -100.0, safe_log(jnp.abs(factor))) + log_scale
    log_size = jax.lax.stop_gradient(jnp.maximum(log_size, -1e5))
    return Scaled(factor * jnp.exp(log_scale - log_size), log_size)


def held_constant(condition: ArrayLike, constant: float, x: Array) -> Array:
    """`constant` where `condition` holds and `x` elsewhere, with the gradient of `x` throughout."""
    return jnp.where(condition, constant + (x - jax.lax.stop_gradient(x)), x)
