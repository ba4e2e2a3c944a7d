"""A cutoff for a Lévy process that is fine enough for each of its increments."""

import numpy as np
from jax.tree_util import Partial

from .._numerics.backend import xp
from .._numerics.logspace import LOG_LIMIT, LOG_ZERO
from .._numerics.timeaxis import Nodes
from .._numerics.types import Values, Vector
from ..cutoffs import AbstractCutoff, ConstantCutoff
from ..grid import AbstractGrid, LogFunction
from ..measures.base import AbstractMeasure
from ..optimization import closed_form_cutoff

# The Kolmogorov distance aimed at. It takes about 1e8 draws to see.
_DISTANCE = 2e-4
# An SDE or a barrier sees more than the increments, so a path has at least the first number of
# jumps, and this rate of them up to the second. An SDE's default step also takes 1 as its unit.
_SPARE_JUMPS, _SPARE_RATE = (256, 16384), 64
# One level serves all steps unless that takes this many times the jumps.
_MOST_WASTE = 3.0
# All the sizes that a double can hold.
LOG_SIZES = np.arange(-745, 709, 1 / 8)


def direction(measure: AbstractMeasure) -> int:
    """1 for a process that never falls, -1 for one that never rises, and otherwise 0."""
    parts, least = measure._parts(), LOG_SIZES[:1]
    if parts.sigma:
        return 0
    jumps = np.array([1, -1])[measure._primitives().log_tails(least)[:, 0] > -LOG_LIMIT]
    if len(jumps) == 2:
        return 0
    signs = np.sign(np.append(jumps, parts.primitives().drift(least).factor))
    return int(signs.min() >= 0) - int(signs.max() <= 0)


def default_small_jumps(measure: AbstractMeasure) -> str:
    """Gaussian, unless that would turn a monotone process back."""
    return "drop" if direction(measure) else "gaussian"


def gaussian_would_turn(measure: AbstractMeasure, times: Vector) -> bool:
    """Whether Gaussian small jumps could turn a monotone process back.

    They cannot under a drift of a thousand deviations a step, and dropping them would then take
    millions of jumps.
    """
    if not direction(measure) or measure._parts().cut is None:
        return bool(direction(measure))
    primitives, steps = measure._parts().primitives(), np.diff(times, prepend=0.0)
    log_level = resolving_cutoff(measure, times, True)._log_level()(Nodes.at(times - steps / 2))
    log_ratio = (
        primitives.drift(log_level).log + (np.log(steps) - primitives.log_variance(log_level)) / 2
    )
    return not (log_ratio[steps > 0] > np.log(1e3)).all() or is_finite(measure)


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


def _level_on_interval(cutoff: "StepCutoff", nodes: Nodes) -> Values:
    return xp.asarray(cutoff.log_levels)[xp.searchsorted(cutoff.times[:-1], nodes.times)]


class StepCutoff(AbstractCutoff):
    """r(t) = exp(log_levels[i]) on the interval that ends at times[i]."""

    times: Vector
    log_levels: Vector

    def _log_level(self) -> LogFunction:
        return Partial(_level_on_interval, self)

    def _pieces(self) -> int:
        return len(self.times)


def _last_good(good: Values) -> int:
    """The index of the size up to which all are good, or that of the least one."""
    return max(int(np.argmin(np.append(good, False))) - 1, 0)


def resolving_cutoff(measure: AbstractMeasure, times: Vector, gaussian: bool) -> AbstractCutoff:
    """The highest cutoff under which the law of each increment is within `_DISTANCE`.

    At the frequency √2 / z, an increment over h has |φ| ≈ exp(-h (N(z) + (V(z) + σ²) / z²)). Up to
    the frequency of the cutoff, its distribution function errs by about the largest |φ| h m / z^k,
    for each of the first moments m, of order k, that the small jumps' stand-in lacks. Past that
    frequency nothing may be left of φ.
    """
    primitives, sigma = measure._parts().primitives(), measure._parts().sigma or 0.0
    log_tail, log_variance = primitives.log_tail(LOG_SIZES), primitives.log_variance(LOG_SIZES)
    log_decay = np.logaddexp(
        log_tail, np.logaddexp(log_variance, 2 * np.log(sigma)) - 2 * LOG_SIZES
    )
    # Each factor makes the estimate right for a law that is nearly Gaussian.
    lacking = {2: np.log(0.4) + log_variance}
    if gaussian:
        third, fourth = (primitives.log_moments(k, LOG_SIZES, beyond=False) for k in (3.0, 4.0))
        skew = third.max(axis=0) + np.log(-np.expm1(-np.ptp(third, axis=0)))
        lacking = {3: np.log(0.16) + skew, 4: np.log(0.045) + np.logaddexp(*fourth)}

    def highest(log_step: float) -> int:
        log_error = log_modulus = -np.exp(np.minimum(log_step + log_decay, 100))
        for order, log_moment in lacking.items():
            worst = np.maximum.accumulate((log_modulus - order * LOG_SIZES)[::-1])[::-1]
            log_error = np.maximum(log_error, log_step + log_moment + worst)
        return _last_good(log_error <= np.log(_DISTANCE))

    steps = np.diff(times, prepend=0.0)
    # Steps are rounded down to the shortest times a power of 2.
    log_steps = np.log(np.where(steps > 0, steps, steps.max()))
    classes = np.floor((log_steps - log_steps.min()) / np.log(2) + 1e-3)
    distinct, which = np.unique(classes, return_inverse=True)
    index = np.array([highest(log_steps.min() + k * np.log(2)) for k in distinct])[which]
    spare = np.clip(_SPARE_RATE * times[-1], *_SPARE_JUMPS)
    index = np.minimum(index, _last_good(log_tail + np.log(times[-1]) >= np.log(spare)))
    jumps = np.exp(log_tail[index] - log_tail[index.min()]) @ steps
    if times[-1] > _MOST_WASTE * jumps:
        return StepCutoff(times, LOG_SIZES[index])
    keeps_all = index.min() == 0 and is_finite(measure)
    return ConstantCutoff(log_level=-np.inf if keeps_all else LOG_SIZES[index.min()])
