"""A costly exponent as polynomials in log v, for the many values in an integral over time."""

import numpy as np
from numpy.polynomial import chebyshev

from .._numerics.logspace import Scaled
from .._numerics.rules import POINTS, TO_CHEBYSHEV, roughness
from .._numerics.types import Data, Int, Values
from ..measures.base import Exponent

# Far from the sizes of the jumps an exponent is a power, and the panels can grow.
_OUTWARD = np.append(np.arange(0.5, 20, 0.5), 20 * 1.05 ** np.arange(150))
_EDGES = np.concatenate([-_OUTWARD[::-1], [0.0], _OUTWARD])
# The noise of an exponent that comes from tables, where rounding has blurred their phases.
_TOLERANCE = 3e-9


class Interpolated:
    """Fits each panel when it is first needed. Where no polynomial fits, nothing is saved."""

    def __init__(self, exponent: Exponent):
        self._exponent = exponent
        self._known, self._smooth = np.zeros((2, len(_EDGES) - 1), bool)
        self._series = np.zeros((len(POINTS), 2, len(_EDGES) - 1))
        self._log_ends = np.zeros((2, 2, len(_EDGES) - 1))

    def _fit(self, panels: Int[Data, " n"]) -> None:
        log_v = _EDGES[panels, None] + np.diff(_EDGES)[panels, None] * POINTS
        factor, log_scale = self._exponent(log_v)
        log_ends = log_scale[..., [0, -1]]
        values = factor * np.exp(log_scale - log_ends @ np.stack([1 - POINTS, POINTS]))
        size = np.abs(values).max(axis=-1)
        fits = (roughness(values) <= _TOLERANCE * size) & (size < 1e3)
        self._known[panels], self._smooth[panels] = True, fits.all(axis=0)
        self._series[..., panels] = np.moveaxis(values @ TO_CHEBYSHEV.T, -1, 0)
        self._log_ends[..., panels] = np.moveaxis(log_ends, -1, 0)

    def __call__(self, log_v: Values) -> Scaled:
        panel = np.searchsorted(_EDGES[1:-1], log_v)
        new = np.unique(panel[~self._known[panel]])
        if new.size:
            self._fit(new)
        share = (log_v - _EDGES[panel]) / np.diff(_EDGES)[panel]
        factor = chebyshev.chebval(2 * share - 1, self._series[..., panel], tensor=False)
        first, last = self._log_ends[..., panel]
        log_scale = first + share * (last - first)
        direct = ~self._smooth[panel] | (np.abs(log_v) > _EDGES[-1])
        if direct.any():
            factor[:, direct], log_scale[:, direct] = self._exponent(log_v[direct])
        return Scaled(factor, log_scale)
