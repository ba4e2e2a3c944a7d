"""The Bessel function K1, which JAX lacks, as a table of polynomials."""

import functools

import numpy as np

from .backend import xp
from .types import Values

_REACH, _STEP, _DEGREE = 40.0, 0.5, 10


@functools.cache
def _coefficients() -> np.ndarray:
    from scipy.special import k1e  # Imported here: it is slow to load and only NIG needs it.

    points = np.polynomial.chebyshev.chebpts1(_DEGREE + 1) / 2
    x = np.exp(np.arange(-_REACH, _REACH, _STEP) + _STEP * (points[:, None] + 0.5))
    return np.polyfit(points, np.log(x * k1e(x)), _DEGREE)


def log_scaled_k1(log_x: Values) -> Values:
    """log(x e^x K1(x)), which tends to 0 at x = 0 and to log(pi x / 2) / 2 at infinity."""
    table = xp.asarray(_coefficients())
    position = (xp.clip(log_x, -_REACH, _REACH) + _REACH) / _STEP
    piece = xp.clip(position.astype(int), 0, table.shape[1] - 1)
    value = xp.zeros_like(position)
    for row in table:
        value = value * (position - piece - 0.5) + row[piece]
    return value + xp.maximum(log_x - _REACH, 0.0) / 2
