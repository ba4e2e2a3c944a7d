"""A scan of a function of time, for what no trace shows and quadrature could step over.

That is a smooth narrow bump, a singularity, or a window in a function that had to be tabulated.
"""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._numerics.types import Bool, Data, Int, Values, Vector

STEPS = 2**15
_ORDER = 6
# A stretch is rough where a difference of that order exceeds the first share of the function. It
# holds a feature if that rises to the second, and is not long enough to be seen anyway.
_ROUGH, _SHARP, _LONG = 1e-8, 1e-5, 0.3
# Steps closer than this share of the interval make a window.
NARROW = 0.1


def _stretches(y: Vector) -> Int[Data, "stretches 2"]:
    """The first and last index of each short stretch on which samples are not smooth."""
    size = np.nan_to_num(np.abs(y), nan=0.0, posinf=0.0)
    scale = sliding_window_view(size, _ORDER + 1).max(axis=1) + 1e-6 * np.quantile(size, 0.9)
    change = np.nan_to_num(np.abs(np.diff(y, _ORDER)) / (scale + 1e-280), nan=np.inf)
    rough = np.convolve(change > _ROUGH, np.ones(_ORDER + 1)) > 0
    ends: Data = np.flatnonzero(np.diff(rough, prepend=False, append=False)).reshape(-1, 2) - [0, 1]
    sharp = np.append(0, np.cumsum(np.pad(change > _SHARP, _ORDER // 2)))
    return ends[
        (sharp[ends[:, 1] + 1] > sharp[ends[:, 0]]) & (np.diff(ends)[:, 0] < _LONG * len(y))
    ]


def _zoom(function: Callable[[Values], Values], low: Vector, high: Vector) -> tuple[Vector, Vector]:
    """The roughest double of each interval, and the function's greatest distance from its chord."""
    rows, share = np.arange(len(low)), np.linspace(0, 1, 257)
    first, (start, end) = low[:, None], function(np.stack([low, high]))[..., None]
    slope, distance = (end - start) / (high - low)[:, None], np.zeros(len(low))
    for _ in range(10):
        x = low[:, None] + (high - low)[:, None] * share
        y = function(x)
        distance = np.maximum(distance, np.abs(y - start - slope * (x - first)).max(axis=1))
        bend = np.pad(np.abs(np.diff(y, 2)), ((0, 0), (1, 1)))
        best = np.where(np.isfinite(y), np.where(np.isfinite(bend), bend, 0), np.inf).argmax(axis=1)
        # A point where the function is not finite is the answer.
        reach = np.where(np.isfinite(y[rows, best]), 2, 0)
        low, high = (x[rows, np.clip(best + side * reach, 0, 256)] for side in (-1, 1))
    return x[rows, best], distance


def _scan(
    function: Callable[[Values], Values], start: float, end: float, known: Vector
) -> tuple[Vector, Bool[Data, " n"]]:
    """The features away from those that are known, and which leave no trace on either side."""
    times = np.linspace(start, end, STEPS + 1)
    values = function(times)
    points, hidden = np.empty(0), np.empty(0, bool)
    for stride in (1, 4, 16, 64):
        x, y, seen = times[::stride], values[::stride], np.sort(np.append(known, points))
        ends = _stretches(y)
        ends = ends[
            np.searchsorted(seen, x[ends[:, 0]]) == np.searchsorted(seen, x[ends[:, 1]], "right")
        ]
        if not len(ends):
            continue
        found, distance = _zoom(function, *x[ends].T)
        across = np.clip(ends[:, :1] + np.diff(ends) * np.arange(-2, 4), 0, len(y) - 1)
        # Next to an end there is no other side to compare with, but only the rise.
        at_end = (across[:, 0] == 0) | (across[:, -1] == len(y) - 1)
        trace = np.abs(np.where(at_end[:, None], np.diff(y[ends]), np.diff(y[across], 4))).max(1)
        # At the end itself, a singularity that a table has made finite looks like a step.
        seen_anyway = np.isfinite(distance) & (distance <= trace) & (ends[:, 1] < len(y) - 1)
        points, hidden = np.append(points, found), np.append(hidden, ~seen_anyway)
    return points, hidden


def in_windows(points: Vector, start: float, end: float) -> Bool[Data, " n"]:
    """Which of some sorted points are close to another, and not evenly spaced.

    Quadrature finds a lone step, and even ones keep it busy at their own scale.
    """
    gaps = np.diff([start, *points, end])
    inner = np.concatenate([[np.inf], gaps[1:-1], [np.inf]])[: len(gaps)]
    near, far = np.minimum(inner[:-1], inner[1:]), np.maximum(gaps[:-1], gaps[1:])
    return (near < NARROW * (end - start)) & (near < far / 2)


def scanned(
    function: Callable[[Values], Values], start: float, end: float, known: tuple[float, ...] = ()
) -> tuple[float, ...]:
    """The times in (start, end] that need a breakpoint, beside those that are `known`.

    `function` takes an array of times, on the host. The scan has STEPS steps, and as many again on
    the first 1/256 of the interval and of that, where a function may vary quickly.
    """
    points, hidden = np.empty(0), np.empty(0, bool)
    with np.errstate(all="ignore"):
        for share in 256.0 ** -np.arange(3):
            seen = np.concatenate([[start], known, points])
            more = _scan(function, start, start + share * (end - start), seen)
            points, hidden = np.append(points, more[0]), np.append(hidden, more[1])
    order = np.argsort(points)
    points = points[order][hidden[order] | in_windows(points[order], start, end)]
    # A singularity at the end may have been found a rounding error short of it.
    points[end - points < 1e-13 * max(abs(start), abs(end))] = end
    return tuple(np.unique(points).tolist())
