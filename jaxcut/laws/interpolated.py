"""A costly exponent as polynomials in log v, for the many values in an integral over time."""

import numpy as np

from .._numerics.logspace import Scaled
from .._numerics.piecewise import Piecewise, chord, evaluate, interpolate
from .._numerics.rules import POINTS, roughness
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
        count = len(_EDGES) - 1
        self._known, self._smooth = np.zeros((2, count), bool)
        self._factor = Piecewise(_EDGES[:-1], np.diff(_EDGES), np.zeros((count, 2, len(POINTS))))
        self._lines = np.zeros((count, 2, 2))

    def _fit(self, panels: Int[Data, " n"]) -> None:
        left, width, powers = self._factor
        found = self._exponent(left[panels, None] + width[panels, None] * POINTS)
        factor, log_scale = (part.swapaxes(0, 1) for part in found)
        self._lines[panels], scale = chord(log_scale, log_scale[..., [0, -1]])
        powers[panels], size = interpolate(factor * scale)[0], np.abs(factor * scale).max(axis=-1)
        fits = (roughness(factor * scale) <= _TOLERANCE * size) & (size < 1e3)
        self._known[panels], self._smooth[panels] = True, fits.all(axis=1)

    def __call__(self, log_v: Values) -> Scaled:
        panel, x = self._factor.locate(log_v)
        new = np.unique(panel[~self._known[panel]])
        if new.size:
            self._fit(new)
        factor, log_scale = (
            evaluate(c, panel, x) for c in (self._factor.coefficients, self._lines)
        )
        direct = ~self._smooth[panel] | (np.abs(log_v) > _EDGES[-1])
        if direct.any():
            factor[:, direct], log_scale[:, direct] = self._exponent(log_v[direct])
        return Scaled(factor, log_scale)
