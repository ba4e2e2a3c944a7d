"""An SDE's default step, from the error that a pilot measures against much shorter steps."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from .._numerics.compilation import compiled_for_host
from .._numerics.types import Data, Float, Values, Vector
from ..sampling.ordered import OrderedStream
from ..sampling.walk import Pace, Walk
from .equation import MOST_JUMPS_BY_INTENSITY, Equation
from .walks import make_walk

MOST_STEPS = 2**20
# With no measurement, this many steps go to the horizon, or to each unit of a longer one.
RULE_OF_THUMB = 256
# In spreads. The rest of 1e-3 is left for the finer path's own error and for other functions.
_TOLERANCE = 5e-4
_BATCH, _MOST_WORK = 256, 4e6

Paths = Float[Data, "paths times entries"]


@compiled_for_host
def _batch(walk: Walk, number: Any) -> tuple[Values, Values]:
    return jax.vmap(walk)(jax.random.split(jax.random.fold_in(jax.random.key(0), number), _BATCH))


def _batches(walk: Walk) -> Iterator[tuple[Paths, Paths]]:
    [scheme, *_] = walk.schemes
    for number in range(2**31):
        with jax.enable_x64(walk.stream.spacing.dtype == np.float64):
            pair = _batch(walk, np.int32(number))
        fine, coarse = (np.asarray(x, float).reshape(_BATCH, *walk.shape, -1) for x in pair)
        if scheme.has_speed() and np.isnan(fine).any():
            raise ValueError(
                "on some paths the intensity is negative or NaN, or it explodes: it must be a "
                f"number >= 0 that brings at most {MOST_JUMPS_BY_INTENSITY:.0e} jumps"
            )
        yield fine, coarse


def _test_functions(paths: Paths, x0: Values) -> Callable[[Paths], Values]:
    """Smooth bounded functions of each entry and of neighbours' sums, of about unit spread."""
    finite = paths[np.isfinite(paths).all(axis=(1, 2))]
    low, centre, high = np.quantile(finite, [0.1, 0.5, 0.9], axis=0)
    # An entry that hardly varies is measured against its motion, or against its rounding.
    floor = 1e-2 * abs(centre - x0.ravel()) + 1e4 * np.finfo(x0.dtype).eps * abs(centre) + 1e-300
    spread = np.maximum((high - low) / 2.5, floor).max(axis=0)

    def values(paths: Paths) -> Values:
        z = (paths - centre) / spread
        if z.shape[-1] > 1:
            z = np.concatenate([z, (z + np.roll(z, 1, axis=-1)) / 2], axis=-1)
        found = [1.5 * np.sin(z), 2 * np.cos(z), 4 * np.tanh(z / 4), 4 / np.cosh(z / 2)]
        return np.nan_to_num(found, posinf=0, neginf=0).swapaxes(0, 1).reshape(len(z), -1)

    return values


def _error(walk: Walk, x0: Values, must_judge: bool) -> tuple[float, float, float]:
    """Bounds on the worst error of a mean, from as many paths as it takes to judge it.

    The worst strong error comes with them. They are NaN if nearly all paths blow up.
    """
    affordable = _MOST_WORK / (float(walk.stream.mean_count) + int(walk.stops.count))
    sums, values = np.zeros((2, 1)), None
    for number, (fine, coarse) in enumerate(_batches(walk), 1):
        if np.isnan(fine).any(axis=(1, 2)).mean() > 0.9:
            return np.nan, np.nan, np.nan
        values = values or _test_functions(fine, x0)
        gaps, paths = values(fine) - values(coarse), number * _BATCH
        sums = sums + [gaps.sum(axis=0), (gaps**2).sum(axis=0)]
        mean = np.abs(sums[0]) / paths
        deviation = np.sqrt(np.maximum(sums[1] / paths - mean**2, 0))
        least, most = (
            (mean - 3.5 * deviation / paths**0.5).max(),
            (mean + deviation / paths**0.5).max(),
        )
        is_hopeless = deviation.max() > _TOLERANCE / 2 * affordable**0.5 and not must_judge
        if least > _TOLERANCE or most < _TOLERANCE or paths > affordable or is_hopeless:
            break
    return float(least), float(most), float(deviation.max())


def _pilot(
    stream: OrderedStream, equation: Equation, times: Vector, pace: Pace, split: int
) -> Walk:
    wanted = np.searchsorted(times, times[-1] * np.array([0, 1 / 16, 1 / 4, 1 / 2, 1]))
    seen = times[np.unique(wanted)]
    paces, dtype = [pace._replace(split=split), pace], equation.x0.dtype
    return make_walk(seen, dtype, stream, [equation] * 2, paces, is_pilot=True)


def check_intensity(stream: OrderedStream, equation: Equation, times: Vector, pace: Pace) -> None:
    next(_batches(_pilot(stream, equation, times, pace, 1)))


def measured_steps(
    stream_for: Callable[[int], OrderedStream],
    equation: Equation,
    times: Vector,
    pace_for: Callable[[int], Pace],
    steps: int,
) -> int:
    """The steps to the horizon, from `steps` up, with which a smooth mean errs by 1e-3 spreads."""
    before = steps, np.inf
    while steps <= MOST_STEPS:
        stream = stream_for(steps)
        # Jumps end steps too, and the finer path's steps must be short beside those.
        events = steps + float(stream.mean_count) * (not equation.on_grid)
        pilot = _pilot(stream, equation, times, pace_for(steps), 4 * math.ceil(events / steps))
        # Paths that part for good, as chaotic ones do, hide a small error however short the steps.
        is_last_resort = steps >= RULE_OF_THUMB * max(times[-1], 1)
        least, most, strong = _error(pilot, equation.x0, is_last_resort)
        # While a strong error falls as the step does, its square is about the weak one.
        is_falling = strong < before[1] * (before[0] / steps) ** 0.75 and strong**2 > 1e-3
        before = steps, strong
        if most < _TOLERANCE or (is_last_resort and least < _TOLERANCE / 2 and not is_falling):
            return steps
        if np.isnan(most):
            # Two unstable schemes agree too. Only much shorter steps show that the equation is.
            if steps >= (wanted := 16 * RULE_OF_THUMB * max(times[-1], 1)):
                return steps
            steps = 2 ** math.ceil(math.log2(wanted))
            continue
        wanted = events * np.sqrt(np.clip(least, 0, 1) / _TOLERANCE) - (events - steps)
        steps = max(2 * steps, 2 ** math.floor(math.log2(max(wanted, 1)) + 0.8))
    raise ValueError(
        f"{MOST_STEPS:,} steps cannot bring this equation's error to 1e-3 of its spread: it is too "
        "stiff, too fast or too long, or blows up. Give max_step to accept a larger error"
    )
