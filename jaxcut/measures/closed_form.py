"""A family's `log_characteristic`, as an exponent and as a cumulant, at any scale.

A formula in doubles cancels next to 0, where its Taylor series takes over, and overflows far out,
where it is continued as a power or a logarithm.
"""

from collections.abc import Callable

import numpy as np

from .._numerics import scaled
from .._numerics.backend import may_hold, xp
from .._numerics.logspace import LOG_INFINITY, Scaled, log_exprel, snapped
from .._numerics.pytrees import InternalModule
from .._numerics.rules import horner
from .._numerics.types import Data, Float, Scalar, Values

# u -> log E e^(iuZ_1), as a pytree function of complex arrays.
Formula = Callable[[Values], Values]

# Cauchy's integral takes the series from a circle at half the distance to the strip's edge. It is
# used within a quarter of that radius.
_CIRCLE = np.exp(2j * np.pi * np.arange(56) / 56)
_TO_SERIES = _CIRCLE[:, None] ** -np.arange(1, 19) / len(_CIRCLE)
_LOG_NEAR = np.log(1 / 4)
# In log |w| beyond the radius: where the formula ends, and the step of the points before that.
_LOG_REACH, _STEP = 100.0, 20.0


def exprel(z: Values) -> Values:
    """(e^z - 1) / z for complex z, with its derivatives right at 0."""
    small = xp.abs(z) < 1e-3
    if not may_hold(small):
        return xp.expm1(z) / z
    far = xp.where(small, 1.0, z)
    return xp.where(small, horner([1, 1 / 2, 1 / 6, 1 / 24, 1 / 120], z), xp.expm1(far) / far)


def log1p(z: Values, total: Values | None = None) -> Values:
    """log(1 + z) for complex z, where NumPy's loses the digits of a small one.

    `total` is 1 + z, if it is known to more digits than that sum has.
    """
    total = 1 + z if total is None else total
    x, y, size = z.real, z.imag, xp.hypot(total.real, total.imag)
    small = (size > 0.5) & (size < 1.5)
    square = xp.where(small, x, 0.0) * (2 + x) + xp.where(small, y, 0.0) * y
    modulus = xp.where(small, xp.log1p(square) / 2, xp.log(size))
    return modulus + 1j * xp.arctan2(total.imag, total.real)


class ClosedForm(InternalModule):
    """Build it from the formula, how far its strip reaches up and down, and any known mean.

    Attributes:
        series: of the cumulant in w / radius, from the first power on.
        growth: beyond the reach, the slope in log |w| and that slope's exponent: for the real and
            the imaginary part along the imaginary axis, then for the real axis up and down.
    """

    formula: Formula
    strip: Float[Data, " 2"]
    log_radius: Scalar
    series: Float[Data, " powers"]
    growth: Float[Data, "2 4"]

    def __init__(
        self,
        formula: Formula,
        strip: Data,
        radius: Scalar,
        mean: Scalar | None,
        centred: Formula | None = None,
    ):
        """`centred` is the formula less its mean, which if huge would take the series' digits."""
        self.formula, self.strip, self.log_radius = formula, strip, xp.log(radius)
        ways = xp.append(1j, xp.where(strip == np.inf, np.array([1.0, -1.0]), 1j))
        far = ways[:, None] * np.exp(_LOG_REACH - _STEP * np.arange(3))
        values = formula(-1j * radius * xp.append(_CIRCLE, far))
        circle = values[: len(_CIRCLE)] if centred is None else centred(-1j * radius * _CIRCLE)
        series = (circle @ _TO_SERIES).real
        self.series = series if mean is None else xp.append(mean * radius, series[1:])

        far = values[len(_CIRCLE) :].reshape(3, 3)
        parts = xp.stack([far[0].real, far[0].imag, far[1].real, far[2].real])
        last, before = -xp.diff(parts).T
        moves = (xp.abs(last) > 1e-12 * xp.abs(far[np.array([0, 0, 1, 2]), 0])) & (
            last * before > 0
        )
        power = snapped(
            xp.log(xp.where(moves, last, 1) / xp.where(moves, before, 1)) / _STEP, 1e-12
        )
        slope = xp.where(moves, last, 0.0) / _STEP * xp.exp(-log_exprel(-power * _STEP))
        self.growth = xp.stack([slope, power])

    def _within_reach(self, w: Scaled) -> Values:
        log_size = xp.clip(w.log_scale - self.log_radius, _LOG_NEAR - 1, _LOG_REACH)
        return self.formula(-1j * w.factor * xp.exp(log_size + self.log_radius))

    def _continued(self, value: Values, row: Data, log_size: Values) -> Scaled:
        slope, power = self.growth[:, row]
        past = log_size - self.log_radius - _LOG_REACH
        if not may_hold(past > 0):
            return Scaled(value, xp.zeros(value.shape))
        log_growth = log_exprel(power * xp.maximum(past, 0.0))
        log_scale = xp.where(past > 0, log_growth, 0.0).clip(0)
        added = slope * xp.maximum(past, 0.0) * xp.exp(log_growth - log_scale)
        return Scaled(value * xp.exp(-log_scale) + added, log_scale)

    def exponent(self, log_v: Values) -> Scaled:
        value, log_x = self._within_reach(Scaled(np.array(1j), log_v)), log_v - self.log_radius
        far = self._continued(value.real, 0, log_v), self._continued(value.imag, 1, log_v)
        rows = scaled.stack(*far)
        if may_hold(log_x < _LOG_NEAR):
            square = -xp.exp(2 * xp.minimum(log_x, 0.0))
            real = Scaled(-horner(self.series[1::2], square), 2 * log_x)
            imaginary = Scaled(horner(self.series[::2], square), log_x)
            rows = scaled.choose(log_x < _LOG_NEAR, scaled.stack(real, imaginary), rows)
        size = xp.where(rows.factor == 0, 1.0, xp.abs(rows.factor))
        return Scaled(rows.factor / size, rows.log_scale + xp.log(size))

    def cumulant(self, w: Scaled) -> Scaled:
        """A complex w must lie in the strip."""
        factor, log_size = scaled.normalized(w)
        log_x, is_real = log_size - self.log_radius, not xp.iscomplexobj(factor)
        x = factor * xp.exp(xp.minimum(log_x, 0.0))
        near = Scaled(factor * horner(self.series, x), log_x)
        if not is_real:
            value = self._within_reach(Scaled(factor, log_size))
            past = xp.maximum(log_x - _LOG_REACH, 0.0)
            return scaled.choose(log_x < _LOG_NEAR, near, Scaled(value, self.growth[1, 0] * past))
        # The edge of the strip itself must not be moved by rounding.
        u = w.factor * xp.exp(xp.minimum(w.log_scale, 700.0))
        outside = xp.abs(u) > xp.where(u > 0, *self.strip)
        held = xp.where(log_x > _LOG_REACH, factor * xp.exp(_LOG_REACH + self.log_radius), u)
        held = xp.where(outside | (log_x < _LOG_NEAR), xp.exp(self.log_radius), held)
        value = self.formula(-1j * held).real
        infinite = outside | (value == np.inf)
        far = self._continued(xp.where(infinite, 1.0, value), xp.where(u > 0, 2, 3), log_size)
        far = scaled.choose(infinite, Scaled(np.ones(()), np.array(LOG_INFINITY)), far)
        return scaled.choose(log_x < _LOG_NEAR, near, far)


def either(real: Callable[[Scaled], Scaled], formula: Formula, w: Scaled) -> Scaled:
    """A cumulant with its own form for the real axis, and a formula that is a power far out."""
    if not xp.iscomplexobj(w.factor):
        return real(w)
    held = -1j * w.factor * xp.exp(xp.minimum(w.log_scale, _LOG_REACH))
    value, nearer = formula(xp.stack([held, held / np.e]))
    beyond = w.log_scale > _LOG_REACH
    slope = xp.log(xp.abs(xp.where(beyond, value, 1.0) / xp.where(beyond, nearer, 1.0)))
    return Scaled(value, xp.where(beyond, slope * (w.log_scale - _LOG_REACH), 0.0))


def on_the_axis(
    formula: Formula, tables: Callable[[Values], Scaled] | None, log_v: Values
) -> Scaled:
    """The exponent of a formula with no strip. On the host, tables mend what it cancels."""
    value, log_scale = either(formula, formula, Scaled(xp.array(1j), log_v))
    rows = scaled.stack(Scaled(value.real, log_scale), Scaled(value.imag, log_scale))
    if tables is None:
        return rows
    factor, log_scale = scaled.normalized(rows)
    doubtful = ~(value.real < -1e-4) | ~np.isfinite(value) | (log_v > _LOG_REACH)
    if doubtful.any():
        factor[:, doubtful], log_scale[:, doubtful] = tables(log_v[doubtful])
    return Scaled(factor, log_scale)
