"""One tail of a law as a table in the logarithm of the distance from its singular point."""

import numpy as np

from .._numerics.piecewise import Piecewise, interpolate, subdivide
from .._numerics.rules import POINTS, roughness
from .._numerics.types import Bool, Data, Values, Vector
from .distribution import Distribution

_CUTS = np.concatenate([-(2.0 ** np.arange(10, -1, -1)), [0], 2.0 ** np.arange(0, 11, 0.5)])
_LOG_RANGE = 700.0
# Below the first level an inverted tail is rounding. Below the second a heavy one is that of the
# largest jump alone.
_NOISE, _ONE_JUMP = 2e-15, 1e-8
_MAX_PIECES = 1500


def _first_in_noise(levels: Vector, errors: Vector) -> int:
    return int(np.argmax(np.append((levels < _NOISE + errors / 100)[:-1], True)))


class Tail:
    """P(side (Y - centre) > lag), for the rest Y of a distribution, less its atom.

    Attributes:
        total: the value at a lag of 0.
        edges: the log lags between the pieces, each a polynomial.
        levels, errors: the value at each edge, and the error on each piece.
        density: that of the logarithm of the lag, between the first and the last edge.
    """

    def __init__(self, distribution: Distribution, side: int, heavy: bool):
        self._distribution, self.side = distribution, side
        ends = distribution.low, distribution.high, distribution.origin
        self.centre = next(end for end in ends if np.isfinite(end))
        [self.total], _ = self._inverted(np.array([-np.inf]))

        least = np.log(max(1e-14 * abs(self.centre), 1e-300))
        cuts = np.unique(np.clip(_CUTS - np.log(distribution.continuous.unit), least, _LOG_RANGE))
        levels, errors = self._inverted(cuts)
        first = max(int(np.argmax(np.append(self.total - levels > _NOISE, True))) - 1, 0)
        first = min(first, len(cuts) - 2)
        cuts = cuts[first : max(_first_in_noise(levels, errors), first + 1) + 1]
        # A growing function would magnify any noise after the end, so find that closely.
        for _ in range(2):
            finer = np.linspace(cuts[-2], cuts[-1], 13)
            last = max(_first_in_noise(*self._inverted(finer)), 1)
            cuts = np.union1d(cuts[:-1], finer[last - 1 : last + 1])
        self._switch, self._mismatch = np.inf, 0.0
        if heavy:
            cuts = self._with_largest_jump(cuts)

        self._spare = _MAX_PIECES
        pieces = subdivide(np.zeros(len(cuts) - 1, int), cuts[:-1], np.diff(cuts), self._examine)
        _, left, width, values, self.errors = pieces
        self.edges, self.levels = np.append(left, cuts[-1]), np.append(values[:, 0], values[-1, -1])
        self.density = Piecewise(left, width, -interpolate(values)[0]).derivative()

    def _inverted(self, log_lag: Values) -> tuple[Values, Values]:
        below, error = self._distribution.continuous_cdf(self.centre + self.side * np.exp(log_lag))
        return 1 - self._distribution.atom - below if self.side > 0 else below, error

    def _of_jumps(self, log_lag: Values) -> Values:
        counts = self._distribution.rest.jump_tails(log_lag.ravel())
        return counts[int(self.side < 0)].reshape(log_lag.shape)

    def _with_largest_jump(self, cuts: Vector) -> Vector:
        """Cuts that go on from where the two forms of the tail agree best, if they do."""
        lattice = np.arange(cuts[-1], max(cuts[0], cuts[-1] - 400), -1.0)
        inverted, of_jumps = self._inverted(lattice)[0], self._of_jumps(lattice)
        mismatch = (np.abs(inverted - of_jumps) + _NOISE) / np.maximum(of_jumps, 1e-300)
        mismatch[inverted > 1e3 * _ONE_JUMP] = np.inf
        if not mismatch.min(initial=np.inf) < 1e-2:
            return cuts
        self._switch, self._mismatch = lattice[mismatch.argmin()], mismatch.min()
        onward = np.arange(self._switch, _LOG_RANGE, 4.0)
        return np.append(cuts[cuts < self._switch], onward[self._of_jumps(onward) > 1e-290])

    def _examine(
        self, _: Data, left: Vector, width: Vector
    ) -> tuple[Bool[Data, " n"], tuple[Data, ...]]:
        log_lag, far = left[:, None] + width[:, None] * POINTS, left >= self._switch
        values, errors = np.empty((2, *log_lag.shape))
        values[~far], errors[~far] = self._inverted(log_lag[~far])
        if far.any():
            values[far] = self._of_jumps(log_lag[far])
            # What the largest jump leaves out fades at least as fast as a root of the lag.
            fading = np.exp((self._switch - log_lag[far]) / 2)
            errors[far] = values[far] * (self._mismatch * fading + 1e-10)
        misfit, error = roughness(values), errors.max(axis=1)
        allowed = 1e-10 * values.min(axis=1).clip(0) + np.where(far, 1e-10 * values[:, 0], _NOISE)
        finished = (misfit <= allowed + error / 30) | (width < 1e-11)
        self._spare -= len(left)
        finished |= 2 * np.count_nonzero(~finished) > self._spare
        return finished, (values, error + misfit)
