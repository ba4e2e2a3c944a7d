"""Arithmetic on logarithms.

Zero and infinity are huge finite logarithms, so that sums, products and gradients of them never
make a NaN.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

LOG_ZERO = -1e200
LOG_INFINITY = 1e200
# A logarithm beyond this is a multiple of one of those two.
LOG_LIMIT = 1e100
# The logarithm of an infinite jump size. It is small beside LOG_ZERO, so a kernel that vanishes
# has no effect even where the cutoff is infinite.
LOG_NO_CAP = 1e6


class Scaled(NamedTuple):
    """The number `factor * exp(log_scale)`, with a real or complex factor of order one."""

    factor: Array
    log_scale: Array

    @property
    def value(self) -> Array:
        vanishes = (self.factor == 0) & (self.log_scale > 700)
        return self.factor * jnp.exp(jnp.where(vanishes, 0.0, self.log_scale))

    @property
    def log(self) -> Array:
        return safe_log(jnp.abs(self.factor)) + self.log_scale

    def sum(self, axis: int = -1) -> "Scaled":
        top = jax.lax.stop_gradient(jnp.max(self.log_scale, axis=axis, keepdims=True))
        total = jnp.sum(self.factor * relative(self.log_scale, top), axis=axis)
        return Scaled(total, jnp.squeeze(top, axis))


def relative(logs: Array, top: Array) -> Array:
    """exp(logs - top), where `top` is the largest of some logarithms that include `logs`.

    XLA may compute the same logarithm twice, with and without a fused multiply-add. For a huge one
    the two differ by enough to turn the largest term into 0 or infinity.
    """
    gap, size = logs - top, jnp.abs(top)
    return jnp.exp(jnp.where(gap > jnp.where(size > 1e15, -2e-15 * size, jnp.inf), 0.0, gap))


def safe_log(x: ArrayLike) -> Array:
    """log x, with LOG_ZERO at 0. Negative numbers give NaN."""
    zero = jnp.equal(x, 0)
    return jnp.where(zero, LOG_ZERO, jnp.log(jnp.where(zero, 1.0, x)))


def log_size(size: ArrayLike) -> Array:
    """The logarithm of a jump size from 0 to infinity."""
    infinite = jnp.isposinf(size)
    return jnp.where(infinite, LOG_NO_CAP, safe_log(jnp.where(infinite, 1.0, size)))


def reported(log_value: Array) -> Array:
    """A logarithm for users, with real infinities."""
    return jnp.where(jnp.abs(log_value) > LOG_LIMIT, jnp.sign(log_value) * jnp.inf, log_value)


def bounded_exp(x: ArrayLike) -> Array:
    """exp x, held at e^400 so that it can stand inside another logarithm."""
    return jnp.exp(jnp.minimum(x, 400.0))


def log_sum(logs: Array, axis: int = 0) -> Array:
    return Scaled(jnp.ones(()), logs).sum(axis).log


def log_exprel(x: Array) -> Array:
    """log((e^x - 1) / x), smooth through 0 and safe for any size of x."""
    small = jnp.abs(x) < 1e-2
    near, far = jnp.where(small, x, 0.0), jnp.where(small, 1.0, jnp.abs(x))
    series = near / 2 + near**2 / 24 - near**4 / 2880
    return jnp.where(small, series, jnp.maximum(x, 0) + jnp.log(-jnp.expm1(-far)) - jnp.log(far))


def snapped(slope: Array, tolerance: float) -> Array:
    """A slope with rounding noise around 0 removed, and its gradient kept."""
    return slope - jax.lax.stop_gradient(jnp.where(jnp.abs(slope) < tolerance, slope, 0.0))


def cap_at(log_value: Array, log_cap: ArrayLike) -> Array:
    """The minimum, with the whole gradient on the value at a tie."""
    return jnp.where(log_value > log_cap, log_cap, log_value)
