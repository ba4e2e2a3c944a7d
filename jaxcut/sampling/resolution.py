"""Cutoffs that are fine enough for each increment of a process."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax.tree_util import Partial

from .._numerics.backend import xp
from .._numerics.internals import is_traced
from .._numerics.logspace import LOG_LIMIT, LOG_NO_CAP, LOG_ZERO
from .._numerics.pytrees import cached_by_value
from .._numerics.timeaxis import Nodes, interval_at
from .._numerics.types import Values, Vector
from ..cutoffs import AbstractCutoff, ConstantCutoff, KernelCutoff, level_of_effect
from ..grid import AbstractGrid, LogFunction
from ..measures.base import AbstractMeasure
from ..measures.primitives import Matched
from ..optimization import closed_form_cutoff

# The Kolmogorov distance aimed at. It takes about 1e8 draws to see.
_DISTANCE = 2e-4
# A barrier or a scheme sees more than the increments, so a path has at least the first number of
# jumps, and this rate of them up to the second.
_SPARE_JUMPS, _SPARE_RATE = (256, 16384), 64
# One level serves all steps unless that takes this many times the jumps.
_MOST_WASTE = 3.0
# With moments a jump takes this many times as long: at several times, and for X_T, which has no
# table then. A jump of the cutoff's own brings about this many stand-ins.
_MOMENTS_COST, _STAND_INS = (1.5, 4.0), 4
# Moments hardly ever need fewer jumps a step than this, and they take long to work out.
_FEW_JUMPS = 7
# All the sizes that a double can hold.
LOG_SIZES = np.arange(-745, 709, 1 / 8)


def direction(measure: AbstractMeasure) -> Values:
    """1 for a process that never falls, -1 for one that never rises, and otherwise 0."""
    parts, least = measure._parts(), LOG_SIZES[:1]
    jumps = measure._primitives().log_tails(least)[:, 0] > -LOG_LIMIT
    if not is_traced((parts.sigma, jumps)) and (parts.sigma or jumps.all()):
        return 0
    drift, diffuses = (
        parts.primitives().drift(least).factor,
        parts.sigma is not None and parts.sigma != 0,
    )
    rises, falls = jumps[0] | xp.any(drift > 0) | diffuses, jumps[1] | xp.any(drift < 0) | diffuses
    return 1 * rises - 1 * falls


class StandIn(NamedTuple):
    """What takes the place of the small jumps: a Gaussian, and `Matched` jumps of an order."""

    gaussian: Any
    order: Any

    @staticmethod
    def of(method: str | None, measure: AbstractMeasure) -> "StandIn":
        """With no `method`, a Gaussian, unless that would turn a monotone process back."""
        if method in ("drop", "gaussian"):
            return StandIn(method == "gaussian", 0)
        turns = direction(measure) != 0
        if not is_traced(turns):
            return StandIn(not turns, 2.0 if turns else 3.0 * (method == "moments"))
        return StandIn(~turns, xp.where(turns, 2.0, 3.0 * (method == "moments")))


def default_small_jumps(measure: AbstractMeasure) -> str:
    return "moments" if direction(measure) else "gaussian"


def quickest_small_jumps(measure: AbstractMeasure, steps: Vector) -> str:
    """For an automatic cutoff, and increments over these lengths of time."""
    if measure._parts().cut is None or is_finite(measure) or not steps.any():
        return default_small_jumps(measure)
    if direction(measure):
        # A Gaussian cannot turn a path under a drift of a thousand deviations a step, and the
        # stand-ins would then be millions.
        log_step, primitives = (
            np.log(steps[steps > 0].min(keepdims=True)),
            measure._parts().primitives(),
        )
        level = LOG_SIZES[_resolving_levels(measure, log_step, "gaussian", np.log(2))[0]]
        log_ratio = primitives.drift(level).log + (log_step - primitives.log_variance(level)) / 2
        return "gaussian" if log_ratio[0] > np.log(1e3) else "moments"

    def jumps(method: str) -> float:
        index, log_tail = _resolving_levels(measure, np.log(steps[steps > 0]), method, np.log(2))
        return max(np.exp(log_tail[index]) @ steps[steps > 0], _SPARE_JUMPS[0])

    even = jumps("gaussian") / _MOMENTS_COST[len(steps) == 1]
    may_gain = even > max(_SPARE_JUMPS[0], _FEW_JUMPS * len(steps))
    return "moments" if may_gain and even > jumps("moments") else "gaussian"


def is_finite(measure: AbstractMeasure) -> bool:
    """Whether every jump can be kept."""
    return bool(measure._primitives().log_tail(np.array([LOG_ZERO]))[0] < LOG_LIMIT)


def cutoff_for(grid: AbstractGrid, measure: AbstractMeasure, budget: float) -> AbstractCutoff:
    """The best cutoff with `budget` jumps beside any compound Poisson ones, or with all of them."""
    cut, log_mass = (
        measure._parts().cut,
        measure._parts().primitives().log_tail(np.array([LOG_ZERO]))[0],
    )
    if (
        cut is None
        or log_mass + np.log(grid._geometry().length) <= np.log(max(budget, 1e-300)) + 1e-9
    ):
        return ConstantCutoff(0.0)
    return closed_form_cutoff(grid, cut, budget=budget, cap=np.inf).cutoff


def _level_on_interval(
    cutoff: "StepCutoff", log_weight: LogFunction | None, nodes: Nodes
) -> Values:
    interval = interval_at(cutoff.times, nodes)
    level = xp.asarray(cutoff.log_levels)[interval]
    log_cap = LOG_NO_CAP if cutoff.log_caps is None else xp.asarray(cutoff.log_caps)[interval]
    return level if log_weight is None else level_of_effect(log_weight, level, log_cap, nodes)


class StepCutoff(AbstractCutoff):
    """r(t) = exp(log_levels[i]) on the interval that ends at times[i], over |g| of any `grid`."""

    times: Vector
    log_levels: Vector
    grid: AbstractGrid | None = None
    log_caps: Vector | None = None

    def _log_level(self) -> LogFunction:
        log_weight = None if self.grid is None else self.grid._log_weight()
        levels = StepCutoff(self.times, self.log_levels, None, self.log_caps)
        return Partial(_level_on_interval, levels, log_weight)

    def _pieces(self) -> int:
        return len(self.times)


def _last_good(good: Values) -> int:
    """The index of the size up to which all are good, or that of the least one."""
    return max(int(np.argmin(np.append(good, False))) - 1, 0)


class _Shortfall(NamedTuple):
    """Logarithms at LOG_SIZES, for a cutoff there.

    Attributes:
        decays: per unit of time, of |φ| past the cutoff's frequency, and at it.
        lacking: for each of the first orders that the stand-in lacks, that moment times a factor.
    """

    log_tail: Vector
    decays: Values
    lacking: dict[float, Vector]


@cached_by_value
def _shortfall(measure: AbstractMeasure, method: str) -> _Shortfall:
    primitives, sigma = measure._parts().primitives(), measure._parts().sigma or 0.0
    log_tail, log_variance = primitives.log_tail(LOG_SIZES), primitives.log_variance(LOG_SIZES)
    log_decay = np.logaddexp(
        log_tail, np.logaddexp(log_variance, 2 * np.log(sigma)) - 2 * LOG_SIZES
    )
    # Each factor makes the estimate right for a law that is nearly Gaussian.
    lacking: dict[float, Values] = {2: np.log(0.4) + log_variance}
    log_beyond, (gaussian, order) = log_decay, StandIn.of(method, measure)
    if order:
        matched = Matched(primitives, order)
        log_rates, log_sizes = matched.stand_ins(LOG_SIZES)
        own = primitives.log_moments(order + 2, LOG_SIZES, beyond=False)
        gaps = own + np.log(-np.expm1(np.minimum(log_rates + (order + 2) * log_sizes - own, -1e-9)))
        lacking = {order + 2: np.log(0.045 if order == 2 else 0.02) + np.logaddexp(*gaps)}
        # Jumps of one size damp no frequency for good, so only the others and the Gaussian count.
        log_left = np.logaddexp(matched.log_variance(LOG_SIZES), 2 * np.log(sigma))
        log_beyond = np.logaddexp(log_tail, log_left - 2 * LOG_SIZES)
        log_tail = matched.log_tail(LOG_SIZES)
    elif gaussian:
        third, fourth = (primitives.log_moments(k, LOG_SIZES, beyond=False) for k in (3.0, 4.0))
        skew = third.max(axis=0) + np.log(-np.expm1(-np.ptp(third, axis=0)))
        lacking = {3: np.log(0.16) + skew, 4: np.log(0.045) + np.logaddexp(*fourth)}

    return _Shortfall(log_tail, np.stack([log_beyond, log_decay]), lacking)


def _resolving_levels(
    measure: AbstractMeasure, log_steps: Vector, method: str, rounding: float
) -> tuple[Values, Vector]:
    """For each step, the index of the highest size that keeps the increment within `_DISTANCE`.

    The tails at all sizes come with them. Steps are rounded down by up to `rounding`, in log.

    At the frequency √2 / z, an increment over h has |φ| ≈ exp(-h (N(z) + (V(z) + σ²) / z²)). Up to
    the frequency of the cutoff, its distribution function errs by about the largest |φ| h m / z^k,
    for each of the first moments m, of order k, that the small jumps' stand-in lacks. Past that
    frequency nothing may be left of φ.
    """
    log_tail, decays, lacking = _shortfall(measure, method)

    def highest(log_step: float) -> int:
        log_error, log_modulus = -np.exp(np.minimum(log_step + decays, 100))
        for power, log_moment in lacking.items():
            worst = np.maximum.accumulate((log_modulus - power * LOG_SIZES)[::-1])[::-1]
            log_error = np.maximum(log_error, log_step + log_moment + worst)
        return _last_good(log_error <= np.log(_DISTANCE))

    classes = np.floor((log_steps - log_steps.min()) / rounding + 1e-3)
    distinct, which = np.unique(classes, return_inverse=True)
    return np.array([highest(log_steps.min() + k * rounding) for k in distinct])[which], log_tail


def resolving_cutoff(
    measure: AbstractMeasure, times: Vector, method: str, spare: float | None = None
) -> AbstractCutoff:
    """For a Lévy process at these times, with at least `spare` jumps."""
    steps = np.diff(times, prepend=0.0)
    log_steps = np.log(np.where(steps > 0, steps, steps.max()))
    index, log_tail = _resolving_levels(measure, log_steps, method, np.log(2))
    spare = spare or np.clip(_SPARE_RATE * times[-1], *_SPARE_JUMPS)
    index = np.minimum(index, _last_good(log_tail + np.log(times[-1]) >= np.log(spare)))
    jumps = np.exp(log_tail[index] - log_tail[index.min()]) @ steps
    if times[-1] > _MOST_WASTE * jumps:
        return StepCutoff(times, LOG_SIZES[index])
    keeps_all = index.min() == 0 and is_finite(measure)
    return ConstantCutoff(log_level=-np.inf if keeps_all else LOG_SIZES[index.min()])


def resolving_effects(
    grid: AbstractGrid,
    measure: AbstractMeasure,
    times: Vector,
    method: str,
    own_gain: Callable[[Vector, Vector], Vector] | None = None,
    spare: float | None = None,
    with_driver: bool = False,
) -> AbstractCutoff:
    """The same for an integral, with the optimal shape c / |g| on each interval.

    An increment holds a Lévy increment over the time for which |g| exceeds any level, times that
    level, and it is enough to resolve the best of these. `own_gain(s, end)` is the weight of a jump
    at s in the increment that it falls in, if that is not the grid's. `with_driver` resolves the
    increments of Z too.
    """
    geometry = grid._geometry()
    edges = np.union1d(np.append(times, geometry.edges), geometry.nodes().times)
    middles, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    interval = np.minimum(np.searchsorted(times, middles), len(times) - 1)
    steps = np.diff(times, prepend=edges[0])
    wide = (widths > 1e-9 * steps[interval]) & (middles < times[-1])
    if not wide.any():
        return cutoff_for(grid, measure, _SPARE_JUMPS[0])
    middles, widths, interval = middles[wide], widths[wide], interval[wide]
    log_weights = np.maximum(grid._log_weight()(Nodes.at(middles)), -1e4)
    log_gains = (
        log_weights if own_gain is None else np.log(np.abs(own_gain(middles, times[interval])))
    )
    firsts = np.flatnonzero(np.diff(interval, prepend=-1))
    order = np.lexsort((-log_gains, interval))
    spans = np.cumsum(widths[order])
    spans -= np.repeat((spans - widths[order])[firsts], np.diff(firsts, append=len(spans)))
    spans = np.maximum(spans, widths[order])
    index, log_tail = _resolving_levels(measure, np.log(spans), method, np.log(2) / 3)
    best = np.maximum.reduceat(log_gains[order] + LOG_SIZES[index], firsts)
    best += np.fmin.reduceat(log_weights - log_gains, firsts)

    def jumps(log_c: Values) -> float:
        return np.exp(np.interp(log_c - log_weights, LOG_SIZES, log_tail)) @ widths

    spare = spare or np.clip(_SPARE_RATE * geometry.length, *_SPARE_JUMPS)
    spare /= _STAND_INS if method == "moments" else 1
    # With many times the increments ask for far more than that, and its level takes long to find.
    top = best.max(where=best > -5e3, initial=-np.inf)
    if top < -5e3 or jumps(top) < 2 * spare:
        top = float(cutoff_for(grid, measure, spare).log_c)  # type: ignore[attr-defined]
    levels = np.full(len(times), top)
    # An interval on which the kernel is 0 asks for nothing.
    levels[interval[firsts]] = np.where(best > -5e3, np.minimum(best, top), top)

    is_stepped = jumps(levels.min()) > _MOST_WASTE * jumps(levels[interval])
    if with_driver:
        caps = LOG_SIZES[_resolving_levels(measure, np.log(steps), method, np.log(2))[0]]
        return StepCutoff(times, levels if is_stepped else 0 * levels + levels.min(), grid, caps)
    return (
        StepCutoff(times, levels, grid) if is_stepped else KernelCutoff(grid, levels.min(), np.inf)
    )


def with_effects_below(
    grid: AbstractGrid, measure: AbstractMeasure, cutoff: Any, size: float
) -> AbstractCutoff | None:
    """A cutoff of this file, lowered so that no small jump moves X by more than `size`.

    It is None if none does, or if the Brownian part outweighs them all.
    """
    is_stepped, parts = isinstance(cutoff, StepCutoff), measure._parts()
    if is_stepped:
        top = cutoff.log_levels.max()
    else:
        top = cutoff.log_c if isinstance(cutoff, KernelCutoff) else cutoff.log_level
    log_variance = parts.primitives().log_variance(np.array([top]))[0]
    if top <= np.log(size) or log_variance < np.log(1e-3 * (parts.sigma or 0.0) ** 2):
        return None
    if is_stepped:
        return StepCutoff(cutoff.times, np.minimum(cutoff.log_levels, np.log(size)), cutoff.grid)
    is_shaped = isinstance(cutoff, KernelCutoff)
    return KernelCutoff(grid, np.log(size), np.inf) if is_shaped else ConstantCutoff(size)
