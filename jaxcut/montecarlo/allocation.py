"""The arithmetic of multilevel Monte Carlo (Giles, 2008), in units of the tolerance."""

import math
from typing import NamedTuple

import numpy as np

from .._numerics.types import Vector
from ..processes.base import REFINEMENT
from .batches import MAX_PATHS
from .tally import Tally

# The shares of the tolerance: BIAS^2 + VARIANCE = 1.
BIAS, VARIANCE = 0.5, 0.75
# The ratio of one correction to the one before: its range, and its value where noise hides it.
_DECAY_RANGE, _USUAL_DECAY = (1 / 4, 3 / 4), 1 / 2
# A correction below this share of the tolerance may be rounding.
_ROUNDING = 1e-4


class LevelTerm(NamedTuple):
    """One term of the sum, for each column."""

    work: float
    paths: int
    mean: Vector
    variance: Vector

    @staticmethod
    def of(work: float, tally: Tally, tolerance: Vector, unseen: Vector) -> "LevelTerm":
        """The variance counts one more extreme path, of size `unseen` if all were alike so far."""
        peak = np.where(tally.peak > 0, tally.peak, unseen)
        variance = (tally.deviation / tolerance) ** 2 + (peak / tolerance) ** 2 / tally.paths
        return LevelTerm(work, tally.paths, tally.mean / tolerance, variance)

    @property
    def error(self) -> Vector:
        return np.sqrt(self.variance / self.paths)

    def size(self, margin: float) -> Vector:
        return np.maximum(np.abs(self.mean) + margin * self.error, 0)


def paths_needed(terms: list[LevelTerm]) -> Vector:
    """The cheapest numbers of paths that give the sum its share of variance."""
    variance, work = np.array([(term.variance.max(), term.work) for term in terms]).T
    return np.sqrt(variance / work) * np.sqrt(variance * work).sum() / VARIANCE


def work_needed(terms: list[LevelTerm]) -> float:
    return paths_needed(terms) @ [term.work for term in terms]


class LevelSum(NamedTuple):
    """For each level, its own mean and its correction to the level before."""

    means: list[LevelTerm]
    corrections: list[LevelTerm]

    def terms(self, first: int, last: int) -> list[LevelTerm]:
        return [self.means[first], *self.corrections[first + 1 : last + 1]]

    def _decay(self, margin: float) -> Vector:
        before, last = self.corrections[-2:]
        clear = np.abs(before.mean) > 3 * before.error
        ratio = last.size(margin) / np.where(clear, np.abs(before.mean), 1)
        return np.where(clear, np.clip(ratio, *_DECAY_RANGE), _USUAL_DECAY)

    def bias(self, level: int, margin: float = 0) -> Vector:
        """A level's bias, give or take `margin` standard errors.

        It is the corrections above it, and a geometric series for those that were never drawn.
        """
        if len(self.means) == 1:
            return np.zeros_like(self.means[0].mean)
        (before, last), decay = self.corrections[-2:], self._decay(margin)
        # The last may be small by chance, where two sources of error cancel.
        beyond = np.maximum(last.size(margin), decay * before.size(margin)) * decay / (1 - decay)
        above = self.corrections[level + 1 :]
        error = np.sqrt(sum(term.error**2 for term in above))
        return beyond + np.maximum(np.abs(sum(term.mean for term in above)) + margin * error, 0)

    def still_growing(self) -> bool:
        """Whether the last correction exceeds the one before, so that none can be trusted."""
        if len(self.means) == 1:
            return False
        before, last = self.corrections[-2:]
        return bool(np.any((last.size(-4) > _ROUNDING) & (last.size(0) > before.size(0))))

    def turn_in_doubt(self) -> bool:
        """Whether the corrections were growing, and noise hides whether the last has fallen."""
        earlier = LevelSum(self.means[:-1], self.corrections[:-1])
        if len(self.means) < 4 or not earlier.still_growing():
            return False
        before, last = self.corrections[-2:]
        return bool(np.any((before.size(-4) > _ROUNDING) & (last.size(3) > before.size(0))))

    def cheapest(self) -> tuple[int, int]:
        """The first and last level to use. The last is the top, unless less is surely enough."""
        top = len(self.means) - 1
        ends = [last for last in range(top) if self.bias(last, margin=1).max() <= BIAS] + [top]
        spans = [(first, last) for last in ends for first in range(last + 1)]
        return min(spans, key=lambda span: work_needed(self.terms(*span)))

    def forecast(self, scale: float, margin: float) -> float:
        """The work for `scale` times the tolerance, with the further levels that it would take."""
        terms = self.terms(*self.cheapest())
        bias = self.bias(len(self.means) - 1, margin) / scale
        if not np.isfinite(bias).all():
            return math.inf
        if bias.max() > BIAS:
            before, last = self.corrections[-2:]
            decay = min(self._decay(margin)[bias.argmax()], _USUAL_DECAY)
            fall = np.clip(last.variance.max() / before.variance.max(), REFINEMENT**-2, 1)
            for _ in range(math.ceil(math.log(BIAS / bias.max(), decay))):
                last = last._replace(work=last.work * REFINEMENT, variance=last.variance * fall)
                terms.append(last)
        paths = paths_needed(terms) / scale**2
        work = np.maximum(paths, 256) @ [term.work for term in terms]
        return work if paths.max() <= MAX_PATHS else math.inf
