"""E f(X) for any function f, by adaptive quadrature against tables of the two tails.

An inverted tail has an absolute accuracy only, which a growing f would magnify. So an exponential
that f approaches is taken out first, since the cumulant gives its mean.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._numerics.logspace import Scaled
from .._numerics.piecewise import Piecewise, interpolate, subdivide
from .._numerics.quadrature import integrate
from .._numerics.rules import POINTS, roughness
from .._numerics.timeaxis import Nodes, Spans
from .._numerics.types import Bool, Data, Float, Values, Vector
from .distribution import Distribution
from .integrals import Integrals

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


Rows = Float[Data, "outputs n"]
Outputs = Float[Data, " outputs"]
Function = Callable[[Vector], Rows]

_LADDER = 2.0 ** np.arange(-200, 200)
# f is first seen on this many panels of about equal probability.
_PANELS = 1000
_ALLOWANCE = 20_000

_tail = functools.lru_cache(maxsize=64)(Tail)


class _Growth(NamedTuple):
    """Far out on one side, f is like |x|^degree or like e^(rate x).

    Where `size` is not 0, f approaches that multiple of the exponential.
    """

    degree: Outputs
    rate: Outputs
    size: Outputs


def _growth(function: Function, side: int) -> _Growth:
    """From the last points of a ladder at which f has not overflowed."""
    x = side * _LADDER
    values = function(x)
    last = len(x) - 1 - np.argmax(np.isfinite(values[:, ::-1]), axis=1)
    index = np.maximum(last[:, None] + np.arange(-2, 1), 0)
    # The last ratio of a function that oscillates says nothing.
    bounded = np.abs(values[:, -40:]).max(axis=1) <= 2 * np.abs(values[:, -80:-40]).max(axis=1)
    bounded &= (last == len(x) - 1) & (np.diff(np.abs(values[:, -40:])) < 0).any(axis=1)
    x, values = x[index], np.take_along_axis(values, index, axis=1)
    earlier, degree = np.nan_to_num(np.diff(np.log2(np.abs(values))), posinf=0, neginf=0).T
    degree = np.where(bounded, 0.0, degree)
    if ((degree > 2.5 * earlier) & (earlier > 1) & (last < len(_LADDER) - 1)).any():
        raise ValueError(
            "the expectation is infinite or out of reach: the function grows faster than any "
            f"exponential as x {'rises' if side > 0 else 'falls'}"
        )
    exponential = (degree > 1.2 * earlier) & (degree > 1) & (last < len(_LADDER) - 1)
    rate = np.where(exponential, degree * np.log(2) / (x[:, 2] - x[:, 1]), 0.0)
    # Rounding must not push a round rate over the edge of a strip.
    rate = np.array([float(f"{each:.14g}") for each in rate])
    pure = exponential & (np.abs(degree - 2 * earlier) < 1e-9 * degree)
    size = np.where(pure, values[:, 2] * np.exp(-rate * x[:, 2]), 0.0)
    return _Growth(np.where(exponential, 0.0, degree.round(9)), rate, size)


def _exponential_means(whole: Integrals, growth: _Growth, side: int) -> Outputs:
    """The mean of the exponentials that f approaches. Raises if E |f(X)| is infinite."""
    towards = f"as x {'rises' if side > 0 else 'falls'}"
    for degree in np.unique(growth.degree[growth.degree > 0]):
        if whole.heavy_tails(degree)[int(side < 0)]:
            raise ValueError(
                f"the expectation is infinite: the function grows like |x|^{degree:.4g} {towards}, "
                "and that tail of X has no moment of this order"
            )
    if not growth.rate.any():
        return np.zeros(len(growth.rate))
    rates, index = np.unique(growth.rate, return_inverse=True)
    logs = whole.cumulant(rates)[index]
    if np.isinf(logs).any():
        rate = growth.rate[np.isinf(logs)][0]
        raise ValueError(
            f"the expectation is infinite: the function grows like exp({rate:.4g} x) {towards}, "
            f"and E exp({rate:.4g} X) is infinite"
        )
    return np.where(growth.size == 0, 0.0, growth.size * np.exp(logs))


def _least_lag(function: Function, tail: Tail, centre: float, unit: float) -> float:
    """How near to the centre f is called. exp(x) > 1 means x > 0, and not x > 1e-16."""
    lag = 1e-14 * min(1.0, 1e6 / unit)
    at_centre, beside = function(centre + tail.side * np.array([0.0, 1e-4 * lag])).T
    return max(1e-14 * abs(centre), lag if (at_centre == beside).all() else 1e-300)


def _over_tail(
    function: Function, tail: Tail, centre: float, unit: float, panels: float, switches: Vector
) -> tuple[Outputs, Outputs]:
    """The integral of f over one side of `centre`, and its error."""
    least = _least_lag(function, tail, centre, unit)

    def at(log_lag: Vector) -> Rows:
        return function(centre + tail.side * np.maximum(np.exp(log_lag), least))

    # A power of x overflows before a heavy tail ends.
    ends = at(tail.edges)
    usable = np.isfinite(ends).all(axis=0) | (tail.levels > 1e-20)
    count = max(int(np.argmin(np.append(usable, False))), 2)
    edges, levels, ends = tail.edges[:count], tail.levels[:count], ends[:, :count]
    masses = np.abs(np.diff(levels))
    typical = (
        100 * (np.abs(np.nan_to_num(ends[:, 1:], posinf=0, neginf=0)) @ masses)[:, None] + 1e-300
    )

    def integrand(nodes: Nodes) -> Scaled:
        values = at(nodes.log_lag) * tail.density(nodes.log_lag)
        size = np.abs(values) + typical
        return Scaled(values / size, np.log(size) - nodes.log_lag)

    shares = np.ceil(panels * masses + 1e-9).astype(int)
    width = np.repeat(np.diff(edges) / shares, shares)
    rank = np.arange(len(width)) - np.repeat(np.cumsum(shares) - shares, shares)
    lags = np.log(tail.side * (switches - centre))
    right = np.repeat(edges[1:], shares) - rank * width
    right = np.union1d(right, lags[(lags > edges[0]) & (lags < edges[-1])])
    width = np.diff(right, prepend=edges[0])
    spans = Spans(0 * width, 1 + 0 * width, right, width)
    integral = integrate(integrand, spans, panels=4, allowance=_ALLOWANCE)

    value = integral.value.value.sum(axis=1)
    value += (tail.total - levels[0]) * ends[:, 0] + levels[-1] * ends[:, -1]
    error = (
        np.exp(integral.log_error).sum(axis=1) + np.abs(np.diff(ends)) @ tail.errors[: count - 1]
    )
    # What lies beyond the table, and before it next to a singularity of f.
    error += 10 * abs(levels[-1]) * np.abs(ends[:, -1] - ends[:, -2])
    before = abs(tail.total - levels[0])
    # That mass is spread over this many e-folds of the lag.
    depth = np.clip(
        before / max(tail.density(edges[:1])[0], 1e-300), 1, 1e4 if before > 1e-9 else 1
    )
    error += before * depth * np.abs(at(edges[:1] + 1)[:, 0] - ends[:, 0])
    return value, error


def expectation(
    whole: Integrals, distribution: Distribution, function: Function, switches: Vector
) -> tuple[Outputs, Outputs]:
    """E f(X) and its error. f may step or kink at `switches`."""
    ends = dict(zip((-1, 1), whole.support(), strict=True))
    growths = {side: _growth(function, side) for side in (1, -1) if np.isinf(ends[side])}
    value = sum(_exponential_means(whole, growth, side) for side, growth in growths.items())

    def remainder(x: Vector) -> Rows:
        rest = function(x)
        for _, rate, size in growths.values():
            known = size[:, None] * np.exp(np.where(size == 0, 0.0, rate)[:, None] * x)
            # Far out the difference is rounding.
            lost = np.isinf(known) | (np.abs(rest - known) < 1e-10 * np.abs(known))
            rest = np.where(lost, 0.0, rest - known)
        return rest

    shifts, masses, _ = distribution.discrete
    error = 1e-15 * np.abs(value) + np.zeros(len(function(np.zeros(1))))
    if distribution.atom > 0:
        terms = distribution.atom * masses * remainder(distribution.places)
        # The least likely values stand for those that were left out.
        value, error = value + terms.sum(axis=1), error + np.abs(terms) @ (masses < 1e-16)
    for side in () if distribution.is_discrete else (1, -1):
        degree = growths[side].degree.max() if side in growths else 0.0
        heavy = degree > 0 and whole.heavy_tails(degree + 3)[int(side < 0)]
        tail, unit = _tail(distribution, side, bool(heavy)), distribution.continuous.unit
        for shift, mass in zip(shifts, masses, strict=True) if tail.total > 0 else ():
            centre, panels = shift + tail.centre, _PANELS * mass
            part, doubt = _over_tail(remainder, tail, centre, unit, panels, switches)
            value, error = value + mass * part, error + mass * doubt
    return value, error
