"""A concrete law as a discrete variable plus a rest, which Fourier inversion can take.

The discrete variable holds the linear drift, and the jumps that take a few values only. Their
characteristic function never dies out, and would bury the detail of the rest under its phase.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._numerics.backend import special
from .._numerics.types import Data, Int, Vector
from ..measures.base import Parts
from ..measures.compound import atoms_of
from .integrals import Integrals
from .inversion import Inversion
from .spectrum import Spectrum
from .terms import assembled

# The most values of the discrete variable, alone and beside a rest that is inverted for each.
_MAX_VALUES, _MAX_INVERSIONS = 1_000_000, 2000
_LEAST_MASS = 1e-18


class Discrete(NamedTuple):
    """Increasing values and their probabilities. Within `slack` of a value, x counts as on it."""

    values: Vector
    masses: Vector
    slack: Vector


def _merged(values: Vector, masses: Vector, resolution: float) -> tuple[Vector, Vector]:
    order = np.argsort(values)
    values, masses = values[order], masses[order]
    first = np.diff(values, prepend=-np.inf) > 1e-13 * np.maximum(np.abs(values), resolution)
    return values[first], np.add.reduceat(masses, np.flatnonzero(first))


def _poisson_sum(effects: Vector, means: Vector, limit: int) -> tuple[Vector, Vector] | None:
    """The law of the effects times independent Poisson counts, if it has at most `limit` values."""
    values, masses, resolution = np.zeros(1), np.ones(1), np.abs(effects).max()
    for effect, mean in zip(*_merged(effects, means, 0.0), strict=True):
        reach = 10 * np.sqrt(mean) + 25
        if len(values) * reach > 30 * limit:
            return None
        counts = np.arange(max(np.floor(mean - reach), 0), mean + reach)
        chances = np.exp(special().xlogy(counts, mean) - mean - special().gammaln(counts + 1))
        sums, joint = np.add.outer(values, effect * counts), np.outer(masses, chances)
        values, masses = _merged(sums[joint > _LEAST_MASS], joint[joint > _LEAST_MASS], resolution)
        if len(values) > limit:
            return None
    return values, masses / masses.sum()


def _effects(whole: Integrals, parts: Parts) -> tuple[Vector, Vector] | None:
    """What the atoms add to X and how often, if there are any and the kernel has steps only."""
    found = [(arrival.rate, atoms_of(arrival.sizes)) for arrival in parts.arrivals]
    laws = [(rate * atoms.weights, atoms.values) for rate, atoms in found if atoms is not None]
    if not laws:
        return None
    arms = whole.model.geometry.arms
    heights = whole.model.kernel(arms.nodes(np.geomspace(1e-9, 30, 400)[:, None])).value
    if not (np.ptp(heights, axis=0) <= 1e-14 * np.abs(heights[0])).all():
        return None
    rates, sizes = (np.concatenate(part) for part in zip(*laws, strict=True))
    return np.outer(heights[0], sizes).ravel(), np.outer(np.exp(arms.log_length), rates).ravel()


def _lattice(whole: Integrals) -> tuple[Vector, Vector]:
    """The effect and the number of the stand-ins, if they have one effect and its atoms matter."""
    chance, count = whole.lone_stand_ins()
    if chance > 1e-9:
        model = whole.terms[0].model
        nodes = model.geometry.arms.nodes(np.geomspace(1e-9, 30, 400)[:, None])
        log_rates, log_sizes = model.primitives.stand_ins(model.log_level(nodes))  # type: ignore[attr-defined]
        side = int(log_rates[1].max() > log_rates[0].max())
        effects = (-1) ** side * model.kernel(nodes).value * np.exp(log_sizes[side])
        if np.ptp(effects) <= 1e-10 * np.abs(effects).max():
            return effects.ravel()[:1], np.array([count])
    return np.empty(0), np.empty(0)


def _split(whole: Integrals) -> tuple[Discrete, Integrals]:
    parts = whole.measure._parts()
    drift = Parts(None, None, parts.drift, ())
    shift = whole.with_measure(assembled(drift)).mean() if parts.drift else 0.0
    parts = parts._replace(drift=np.zeros(()))
    effects, lattice = _effects(whole, parts), _lattice(whole)
    if effects is not None or len(lattice[0]):
        effects = lattice if effects is None else tuple(map(np.append, effects, lattice))  # type: ignore[assignment]
        assert effects is not None
        others = tuple(arrival for arrival in parts.arrivals if atoms_of(arrival.sizes) is None)
        rest = (whole.dropping if len(lattice[0]) else whole).with_measure(
            assembled(parts._replace(arrivals=others))
        )
        # A rest that smooths the atoms within a few periods leaves nothing to count.
        largest = np.abs(effects[0]).max()
        frequency = np.array([200 if whole.steady else 5]) / max(largest, 1e-300)
        if np.abs(rest.characteristic_function(frequency)) > 1e-16:
            found = _poisson_sum(*effects, _MAX_VALUES if rest.atom()[0] == 1 else _MAX_INVERSIONS)
            if found is not None:
                sizes = np.abs(found[0]) + abs(shift) + largest * (found[0] != 0)
                return Discrete(found[0] + shift - np.dot(*lattice), found[1], sizes), rest
    rest = whole.with_measure(assembled(parts)) if drift.drift else whole
    return Discrete(np.full(1, shift), np.ones(1), np.full(1, abs(shift))), rest


class Distribution:
    """The cdf and the density at any x, each with its error.

    Attributes:
        atom: the probability that the rest has no jump, and so equals `origin`.
        low, high: bounds on the rest.
    """

    def __init__(self, whole: Integrals):
        discrete, self.rest = _split(whole)
        self.atom, self.origin = self.rest.atom()
        self.low, self.high = self.rest.support()
        # Rounding must not move x off an atom or a singular point.
        slack = (1e-12 if self.atom else 4e-15) * (discrete.slack + abs(self.origin))
        self.discrete = discrete._replace(slack=slack)
        self._ends = whole.support()
        self.is_discrete = self.atom > 1 - 1e-14

    @functools.cached_property
    def continuous(self) -> Inversion:
        return Inversion(Spectrum(self.rest))

    def continuous_cdf(self, y: Vector) -> tuple[Vector, Vector]:
        """That of the rest, less its atom."""
        value, error = np.where(y >= self.high, 1 - self.atom, 0.0), np.zeros(y.shape)
        inside = (y > self.low) & (y < self.high)
        if inside.any() and not self.is_discrete:
            value[inside], error[inside] = self.continuous.cdf(y[inside])
            # The inversion blurs the stand-ins, which costs at most half of their largest atom.
            chance, count = self.rest.lone_stand_ins()
            error[inside] += chance / (2 * np.sqrt(1 + 2 * np.pi * count))
        return value, error

    def _rests(self, x: Vector) -> Vector:
        """What the rest must be, for each x and each value of the discrete variable."""
        y = x[:, None] - self.discrete.values
        return np.where(np.abs(y - self.origin) <= self.discrete.slack, self.origin, y)

    def cdf(self, x: Vector) -> tuple[Vector, Vector]:
        values, masses, slack = self.discrete
        passed = np.searchsorted(values + self.origin - slack, x, side="right")
        atoms = np.append(0.0, np.cumsum(masses))[passed]
        value, error = atoms, np.zeros(x.shape)
        if not self.is_discrete:
            spread, error = (part @ masses for part in self.continuous_cdf(self._rests(x)))
            value = self.atom * atoms + spread
        return np.where(x == np.inf, 1.0, np.minimum(value, 1.0)), error

    def sf(self, x: Vector) -> tuple[Vector, Vector]:
        """Its error is relative, as those who ask for it want the far tail."""
        below, error = self.cdf(x)
        return 1 - below, np.where(x >= self._ends[1], 0.0, (error + 2e-16) / (1 - below))

    def logpdf(self, x: Vector) -> tuple[Vector, Vector]:
        value, error = self.pdf(x)
        if self.is_discrete:
            return np.log(value), error
        error = (error + 1e-15) * np.maximum(value, self.continuous.unit) / value
        outside = (x < self._ends[0]) | (x > self._ends[1]) | np.isinf(x) | np.isinf(value)
        return np.log(value), np.where(outside, 0.0, error)

    def pdf(self, x: Vector) -> tuple[Vector, Vector]:
        if self.is_discrete:
            raise ValueError("this law has no density, as all its mass is in atoms; use cdf")
        masses, y = self.discrete.masses, self._rests(x)
        value, error = np.zeros(y.shape), np.zeros(y.shape)
        inside = (y >= self.low) & (y <= self.high) & np.isfinite(y)
        if inside.any():
            bounded = 0 in (self.low, self.high)
            value[inside], error[inside] = self.continuous.pdf(y[inside], bounded_at_zero=bounded)
        return value @ masses, error @ masses

    @property
    def places(self) -> Vector:
        """Where the atoms are. Three jumps of 0.1 make 0.3, and not the double after it."""
        sums = self.discrete.values + self.origin
        short = np.array([float(f"{x:.10g}") for x in sums])
        return np.where(np.abs(short - sums) <= 1e-14 * np.abs(sums), short, sums)

    def quantile(self, p: Vector) -> tuple[Vector, Vector]:
        """The least x with cdf(x) >= p, and its error beside |x| and the spread of the law."""
        x, inner = np.where(p == 0, *self._ends), (p > 0) & (p < 1)
        error = np.zeros(p.shape)
        x[inner] = _least_reaching(lambda x: self.cdf(x)[0], p[inner], flat=self.atom > 0)
        atoms, slack = self.places, self.discrete.slack
        index = np.minimum(np.searchsorted(atoms + 2 * slack, x), len(atoms) - 1)
        on_atom = np.abs(x - atoms[index]) <= 2 * slack[index] + 1e-300 * (self.atom > 0)
        x = np.where(on_atom, atoms[index], x)
        if not self.is_discrete:
            step = 1e-3 * (np.abs(x[inner]) + 1 / self.continuous.unit)
            (below, _), (above, doubt) = self.cdf(x[inner] - step), self.cdf(x[inner] + step)
            error[inner] = 2e-3 * (doubt + 2e-16) / np.maximum(above - below, 1e-300)
            # A level that the noise of the cdf can reach has roots anywhere in the tail.
            noise = self.cdf(x[inner])[1] + 1e-15
            error[inner] += np.where(noise > np.minimum(p, 1 - p)[inner] / 100, np.inf, 0.0)
        return x, error


def _least_reaching(function: Callable[[Vector], Vector], levels: Vector, flat: bool) -> Vector:
    """Where an increasing function reaches each level, at any scale and across steps.

    Bisection runs over the doubles in their order, and secant steps join it in a narrow bracket.
    If the function may be `flat`, a point at the level need not be the first.
    """
    top = np.array(np.inf).view(np.int64)
    ranks = np.full((2, len(levels)), [[-top], [top]])
    excess = np.stack([-levels, 1 - levels])
    for turn in itertools.count():
        todo = np.flatnonzero((ranks[0] + 1 < ranks[1]) & (flat | (excess[1] > 1e-15 * levels)))
        if not todo.size:
            break
        (low, high), (under, over) = ranks[:, todo], excess[:, todo]
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        if turn > 16 and turn % 3:
            secant = low + ((high - low) * np.minimum(under / (under - over), 1)).astype(np.int64)
            middle = np.clip(secant, low + 1, high - 1)
        points, index = np.unique(_double(middle), return_inverse=True)
        found = function(points)[index] - levels[todo]
        # The margin keeps rounding from moving the level of an atom on to the next.
        side = (found > -(1e-13 if flat else 1e-15) * levels[todo]).astype(int)
        ranks[side, todo], excess[side, todo] = middle, found
    return _double(ranks[1])


def _double(rank: Int[Data, " n"]) -> Vector:
    return np.sign(rank) * np.abs(rank).view(np.float64)
