"""Arithmetic on logarithms.

Zero and infinity are huge finite logarithms, so that sums, products and gradients of them never
make a NaN.
"""

from typing import NamedTuple

from jax.typing import ArrayLike

from .backend import stop_gradient, xp
from .internals import is_traced
from .types import Values

LOG_ZERO = -1e200
LOG_INFINITY = 1e200
# A logarithm beyond this is a multiple of one of those two.
LOG_LIMIT = 1e100
# The logarithm of an infinite jump size. It is small beside LOG_ZERO, so a kernel that vanishes
# has no effect even where the cutoff is infinite.
LOG_NO_CAP = 1e6


class Scaled(NamedTuple):
    """The number `factor * exp(log_scale)`, with a real or complex factor of order one."""

    factor: Values
    log_scale: Values

    @property
    def value(self) -> Values:
        vanishes = (self.factor == 0) & (self.log_scale > 700)
        return self.factor * xp.exp(xp.where(vanishes, 0.0, self.log_scale))

    @property
    def log(self) -> Values:
        return safe_log(xp.abs(self.factor)) + self.log_scale

    def sum(self, axis: int = -1) -> "Scaled":
        top = stop_gradient(xp.max(self.log_scale, axis=axis, keepdims=True))
        total = xp.sum(self.factor * relative(self.log_scale, top), axis=axis)
        return Scaled(total, xp.squeeze(top, axis))


def relative(logs: Values, top: Values) -> Values:
    """exp(logs - top), where `top` is the largest of some logarithms that include `logs`.

    XLA may compute the same logarithm twice, with and without a fused multiply-add. For a huge one
    the two differ by enough to turn the largest term into 0 or infinity.
    """
    if not is_traced(gap := logs - top):
        return xp.exp(gap)
    size = xp.abs(top)
    return xp.exp(xp.where(gap > xp.where(size > 1e15, -2e-15 * size, xp.inf), 0.0, gap))


def safe_log(x: ArrayLike) -> Values:
    """log x, with LOG_ZERO at 0. Negative numbers give NaN."""
    zero = xp.equal(x, 0)
    return xp.where(zero, LOG_ZERO, xp.log(xp.where(zero, 1.0, x)))


def twice_differentiable_log(x: Values) -> Values:
    """`safe_log`, for numbers that may be tiny where the search takes second derivatives.

    JAX 0.10 and earlier differentiate a logarithm twice by way of x^-2, which overflows below
    1e-154. In units of itself, x is 1.
    """
    if not is_traced(x):
        return safe_log(x)
    unit = stop_gradient(xp.where((x > 0) & (x < 1e-100), x, 1.0))
    return safe_log(x / unit) + xp.log(unit)


def log_weight(weight: Values) -> Values:
    """`safe_log`, but a traced 0 becomes a weight too small to matter, which has a gradient."""
    return safe_log(weight + 1e-150 if is_traced(weight) else weight)


def log_size(size: ArrayLike) -> Values:
    """The logarithm of a jump size from 0 to infinity."""
    infinite = xp.isposinf(size)
    return xp.where(infinite, LOG_NO_CAP, twice_differentiable_log(xp.where(infinite, 1.0, size)))


def reported(log_value: Values) -> Values:
    """A logarithm for users, with real infinities."""
    return xp.where(xp.abs(log_value) > LOG_LIMIT, xp.sign(log_value) * xp.inf, log_value)


def bounded_exp(x: ArrayLike) -> Values:
    """exp x, held at e^400 so that it can stand inside another logarithm."""
    return xp.exp(xp.minimum(x, 400.0))


def log_sum(logs: Values, axis: int = 0) -> Values:
    return Scaled(xp.ones(()), logs).sum(axis).log


def log_exprel(x: Values) -> Values:
    """log((e^x - 1) / x), smooth through 0 and safe for any size of x."""
    small = xp.abs(x) < 1e-2
    near, far = xp.where(small, x, 0.0), xp.where(small, 1.0, xp.abs(x))
    series = near / 2 + near**2 * (1 / 24 - near**2 / 2880)
    return xp.where(small, series, xp.maximum(x, 0) + xp.log(-xp.expm1(-far)) - xp.log(far))


def snapped(slope: Values, tolerance: float) -> Values:
    """A slope with rounding noise around 0 removed, and its gradient kept."""
    return slope - stop_gradient(xp.where(xp.abs(slope) < tolerance, slope, 0.0))


def cap_at(log_value: Values, log_cap: ArrayLike) -> Values:
    """The minimum, with the whole gradient on the value at a tie."""
    return xp.where(log_value > log_cap, log_cap, log_value)
