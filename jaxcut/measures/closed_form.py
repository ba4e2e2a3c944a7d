"""A family's `log_characteristic`, as an exponent and as a cumulant.

A formula in doubles has an absolute accuracy only, and overflows. So where it is tiny or its
argument is huge, a direct call takes the tables of the density in its place. A traced call needs no
more than the formula, and is spared their compilation.
"""

from collections.abc import Callable

import numpy as np

from .._numerics import scaled
from .._numerics.backend import xp
from .._numerics.logspace import LOG_INFINITY, Scaled, safe_log
from .._numerics.types import Data, Float, Values

# u -> log E e^(iuZ_1), as a pytree function of complex arrays.
Formula = Callable[[Values], Values]

# Beyond this log |u| a formula is continued as a power.
_LOG_REACH = 100.0
_TINY = 1e-4


def exprel(z: Values) -> Values:
    """(e^z - 1) / z for complex z, with its derivatives right at 0."""
    small = xp.abs(z) < 1e-3
    far = xp.where(small, 1.0, z)
    return xp.where(small, 1 + z / 2 + z**2 / 6 + z**3 / 24 + z**4 / 120, xp.expm1(far) / far)


def log1p(z: Values) -> Values:
    """log(1 + z) for complex z, where NumPy's loses the digits of a small one."""
    small = xp.abs(z) < 0.5
    x, y = xp.where(small, z.real, 0.0), xp.where(small, z.imag, 0.0)
    near = xp.log1p(x * (2 + x) + y * y) / 2 + 1j * xp.arctan2(y, 1 + x)
    return xp.where(small, near, xp.log(xp.where(z == -1, 1e-300, 1 + z)))


def _continued(formula: Formula, w: Scaled) -> Scaled:
    """log E e^(wZ_1) for complex w."""
    held = -1j * w.factor * xp.exp(xp.minimum(w.log_scale, _LOG_REACH))
    value, nearer = formula(xp.stack([held, held / np.e]))
    beyond = w.log_scale > _LOG_REACH
    slope = safe_log(xp.abs(xp.where(beyond, value, 1.0) / xp.where(beyond, nearer, 1.0)))
    return Scaled(value, xp.where(beyond, slope * (w.log_scale - _LOG_REACH), 0.0))


def either(real: Callable[[Scaled], Scaled], formula: Formula, w: Scaled) -> Scaled:
    """A cumulant with its own form for the real axis. A complex w must lie in the strip."""
    return _continued(formula, w) if xp.iscomplexobj(w.factor) else real(w)


def exponent(formula: Formula, tables: Callable[[Values], Scaled] | None, log_v: Values) -> Scaled:
    value, log_scale = _continued(formula, Scaled(xp.array(1j), log_v))
    rows = scaled.stack(Scaled(value.real, log_scale), Scaled(value.imag, log_scale))
    if tables is None:
        return rows
    factor, log_scale = scaled.normalized(rows)
    doubtful = ~(value.real < -_TINY) | ~np.isfinite(value) | (log_v > _LOG_REACH)
    if doubtful.any():
        factor[:, doubtful], log_scale[:, doubtful] = tables(log_v[doubtful])
    return Scaled(factor, log_scale)


def cumulant(
    formula: Formula,
    strip: Float[Data, " 2"],
    tables: Callable[[Scaled], Scaled] | None,
    w: Scaled,
) -> Scaled:
    """On the real axis, given how far the strip reaches upwards and downwards."""
    excess = w.log - xp.log(xp.where(w.factor > 0, *strip))
    outside = excess > 1e-15
    value, log_scale = _continued(formula, Scaled(xp.where(outside, 0j, w.factor), w.log_scale))
    factor, log_scale = (
        xp.where(outside, 1.0, value.real),
        xp.where(outside, LOG_INFINITY, log_scale),
    )
    if tables is not None:
        doubtful = ~outside & (~(np.abs(factor) > _TINY) | (excess > -1e-15) | (w.log > _LOG_REACH))
        if doubtful.any():
            factor[doubtful], log_scale[doubtful] = tables(Scaled(*(part[doubtful] for part in w)))
    return Scaled(factor, log_scale)
