"""The Bessel function K1, which JAX lacks, as a table of polynomials."""

import functools

import numpy as np

from .backend import xp
from .piecewise import evaluate, interpolate
from .rules import chebyshev_rule
from .types import Values

_REACH, _STEP = 40.0, 0.5


@functools.cache
def _coefficients() -> np.ndarray:
    from scipy.special import k1e  # Imported here: it is slow to load and only NIG needs it.

    points, to_series = chebyshev_rule(11)
    x = np.exp(np.arange(-_REACH, _REACH, _STEP)[:, None] + _STEP * points)
    return interpolate(np.log(x * k1e(x)), to_series)[0]


def log_scaled_k1(log_x: Values) -> Values:
    """log(x e^x K1(x)), which tends to 0 at x = 0 and to log(pi x / 2) / 2 at infinity."""
    table, position = _coefficients(), (xp.clip(log_x, -_REACH, _REACH) + _REACH) / _STEP
    piece = xp.clip(position.astype(int), 0, len(table) - 1)
    return evaluate(table, piece, position - piece - 0.5) + xp.maximum(log_x - _REACH, 0.0) / 2
