"""Derivatives of a measure's tails and exponent in its parameters, by differences on the host.

They are good to about 1e-7.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._numerics import scaled
from .._numerics.differences import Movable
from .._numerics.logspace import LOG_ZERO, Scaled, log_sum, safe_log
from .._numerics.types import Vector
from ..measures.base import AbstractMeasure
from .resolution import LOG_SIZES

# A nudge should change a measure by about this share.
_CHANGE = 1e-4

# measure -> a function of a vector, with any tables built.
Prepare = Callable[[AbstractMeasure], Callable[[Vector], Scaled]]


def measure_terms(measure: AbstractMeasure) -> Callable[[Vector], Scaled]:
    """log size -> the two tails, the drift, the small jumps' variance and the Brownian one."""
    parts = measure._parts()
    primitives, log_sigma = parts.primitives(), safe_log(np.abs(parts.sigma or 0.0))

    def terms(log_size: Vector) -> Scaled:
        logs = *primitives.log_tails(log_size), primitives.log_variance(log_size), 2 * log_sigma
        up, down, *variances = (Scaled(np.ones_like(log_size), log) for log in logs)
        return scaled.stack(up, down, primitives.drift(log_size), *variances)

    return terms


class Nudge(NamedTuple):
    """One of the two is 0 at an end of the parameter's range."""

    up: float
    down: float


def nudges(measure: Movable, length: float) -> dict[int, Nudge]:
    """For each parameter, a step that suits the jumps which matter over this length of time."""
    sizes = LOG_SIZES[::4]
    log_tail = measure.tree._parts().primitives().log_tail(sizes)
    log_mass = min(log_tail[0], -np.log(length))
    probes = sizes[[np.argmax(log_tail < log_mass + np.log(x)) for x in (0.9, 0.1)]] - 0.5
    before = measure_terms(measure.tree)(probes)
    log_unit = np.maximum(before.log_scale, -700)
    log_unit[:2] = log_sum(log_unit[:2])
    log_unit[2] = np.maximum(log_unit[2], log_unit[0] + probes)

    def change(index: int, nudge: float) -> float:
        try:
            after = measure_terms(measure.nudged(index, nudge))(probes)
        except ValueError:
            return np.nan
        # The variances follow from the tails, or are quadratic in the parameter.
        values = [
            x.factor * np.exp(np.minimum(x.log_scale - log_unit, 50)) for x in (after, before)
        ]
        return np.abs(values[0] - values[1])[:3].max()

    found = {}
    for index, value in measure.parameters().items():
        nudge = _CHANGE * (abs(value) or 1e-3)
        for _ in range(5):
            up, down = change(index, nudge), change(index, -nudge)
            found[index] = Nudge(nudge * np.isfinite(up), nudge * np.isfinite(down))
            # What hardly acts on the jumps, such as a parameter near 0, can take a longer step.
            ratio = 1e-2 if np.isnan(up) and np.isnan(down) else _CHANGE / np.fmax(up, down)
            better = min(nudge * np.clip(ratio, 1e-3, 1e3), 1e-3 * max(abs(value), 1.0))
            if 0.1 < better / nudge < 30 or (log_mass < -700 and better > nudge):
                break
            nudge = better
    return found


def _slope(centre: Scaled, above: Scaled, below: Scaled, span: float) -> Scaled:
    top = np.maximum(above.log_scale, below.log_scale)
    high, low = (x.factor * np.exp(x.log_scale - top) for x in (above, below))
    # A power law changes by a large factor at a tiny size, and by a straight line in logarithms.
    rise, fall = above.log - centre.log, centre.log - below.log
    straight = (np.abs(rise - fall) < 1e-3 * np.abs(rise)) & (high * low > 0)
    in_logs = Scaled(centre.factor * (rise + fall) / span, centre.log_scale)
    slope = scaled.choose(straight, in_logs, Scaled((high - low) / span, top))
    return Scaled(slope.factor, np.maximum(slope.log_scale, LOG_ZERO))


class Differences:
    """points -> the derivative of a function of a measure, as (..., points, parameters)."""

    def __init__(self, prepare: Prepare, measure: Movable, steps: dict[int, Nudge]):
        self.centre, self.size = prepare(measure.tree), measure.size
        self.sides: dict[int, tuple[Any, Any, float]] = {
            index: (
                prepare(measure.nudged(index, up)),
                prepare(measure.nudged(index, -down)),
                up + down,
            )
            for index, (up, down) in steps.items()
        }

    def __call__(self, points: Vector) -> Scaled:
        centre = Scaled(*np.broadcast_arrays(*self.centre(points)))
        factor = np.zeros((*centre.factor.shape, self.size))
        log_scale = np.full_like(factor, LOG_ZERO)
        for index, (above, below, span) in self.sides.items():
            slope = _slope(centre, above(points), below(points), span)
            factor[..., index], log_scale[..., index] = slope
        return Scaled(factor, log_scale)
