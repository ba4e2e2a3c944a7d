"""Sums and choices of `Scaled` numbers."""

import functools

from jax.typing import ArrayLike

from .backend import stop_gradient, xp
from .logspace import Scaled, safe_log
from .types import Values


def add(*terms: Scaled) -> Scaled:
    top = functools.reduce(xp.maximum, (term.log_scale for term in terms))
    # Equal logarithms may be stand-ins for zero or infinity, whose rounding error is itself huge.
    parts = (term.factor * xp.exp(xp.minimum(term.log_scale - top, 1.0)) for term in terms)
    return Scaled(functools.reduce(xp.add, parts), top)


def times(multiplier: ArrayLike, number: Scaled) -> Scaled:
    return Scaled(number.factor * multiplier, number.log_scale)


def choose(condition: ArrayLike, a: Scaled, b: Scaled) -> Scaled:
    return Scaled(*(xp.where(condition, x, y) for x, y in zip(a, b, strict=True)))


def stack(*rows: Scaled) -> Scaled:
    arrays = xp.broadcast_arrays(*(part for row in rows for part in row))
    return Scaled(xp.stack(arrays[::2]), xp.stack(arrays[1::2]))


def row(rows: Scaled, index: int) -> Scaled:
    return Scaled(rows.factor[index], rows.log_scale[index])


def normalized(number: Scaled) -> Scaled:
    """The same number with a factor of ±1 or 0 that carries the whole gradient."""
    factor, log_scale = number
    log_size = xp.where(factor == 0, -100.0, safe_log(xp.abs(factor))) + log_scale
    log_size = stop_gradient(xp.maximum(log_size, -1e5))
    return Scaled(factor * xp.exp(log_scale - log_size), log_size)


def held_constant(condition: ArrayLike, constant: float, x: Values) -> Values:
    """`constant` where `condition` holds and `x` elsewhere, with the gradient of `x` throughout."""
    return xp.where(condition, constant + (x - stop_gradient(x)), x)
