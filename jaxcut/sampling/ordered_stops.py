"""The fixed places at which a path's steps end, between its jumps."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from .._numerics.types import Data, Float, Int, Vector
from .ordered import GradedClock, Index, OrderedStream
from .tables import padded

MAX_STEPS = 10**7


class Pace(NamedTuple):
    """How far apart the stops are. Steps are even between two observation times.

    Attributes:
        kind: "even" adds nothing to that. "graded" also splits a step that would hold more than its
            share of a noise's variance or drift, as next to a singularity. "loose" then leaves out
            the stops where the candidates alone make the steps short enough.
        marks: more times at which steps end, with at least `per_mark` from each to the next.
        split: each step is then cut into this many.
    """

    max_step: float
    kind: Literal["even", "graded", "loose"]
    marks: tuple[float, ...] = ()
    per_mark: int = 1
    split: int = 1


class Stops(NamedTuple):
    """The first `count` are in order. A path that has ended stays at the next, which is no one's.

    Attributes:
        rows: the next observation, counting this stop's own.
        owners: bit i says that it is a stop of scheme i.
        ends: for schemes that look ahead, the position of each one's next stop.
    """

    positions: Vector
    rows: Int[Data, " n"]
    owners: Int[Data, " n"]
    ends: Float[Data, "n schemes"] | None
    count: Index


def _divided(ends: Vector, parts: Int[Data, " n"]) -> Vector:
    """The inner points that cut the interval up to each of `ends` into equal parts."""
    interval = np.repeat(np.arange(len(ends)), parts - 1)
    back = np.cumsum(parts - 1)[interval] - np.arange(len(interval))
    return ends[interval] - np.diff(ends, prepend=0)[interval] * (back / parts[interval])


def _graded(stream: OrderedStream, cutoff: int, positions: Vector, count: float) -> Vector:
    """More stops, where a step would hold over 1 / `count` of a noise's variance or drift."""
    assert isinstance(stream.clock, GradedClock)
    starts, running = stream.clock.starts, np.append(0.0, np.cumsum(stream.activity[:, cutoff]))
    ends = np.interp(positions, starts, running)
    parts = np.maximum(np.round(np.diff(ends, prepend=0) * count), 1).astype(int)
    return np.interp(_divided(ends, parts), running, starts)


def _own_stops(stream: OrderedStream, times: Vector, pace: Pace, cutoff: int) -> Vector:
    marks = np.array([mark for mark in pace.marks if mark < times[-1]])
    edges, fixed = np.union1d(times, marks), np.union1d(marks, [0, times[-1]])
    widths, longest = np.diff(edges, prepend=0), np.full(len(edges), pace.max_step)
    if len(marks):
        stretch = np.diff(fixed)[np.maximum(np.searchsorted(fixed, edges) - 1, 0)]
        longest = np.minimum(longest, stretch / pace.per_mark)
    # The slack keeps a step that is `max_step` but for rounding in one piece.
    parts = np.maximum(np.ceil(widths / longest * (1 - 1e-6)), 1) * pace.split
    if parts.sum() > MAX_STEPS:
        raise ValueError(
            f"a path would take {parts.sum():.3g} steps of at most "
            f"{pace.max_step / pace.split:.3g}; the limit is {MAX_STEPS:.0e}"
        )
    own = stream.clock.position(np.append(_divided(edges, parts.astype(int)), marks))
    if pace.kind != "even" and isinstance(stream.clock, GradedClock):
        every, count = np.union1d(own, stream.clock.position(times)), times[-1] / pace.max_step
        own = np.append(own, _graded(stream, cutoff, every, count * pace.split))
    if pace.kind == "loose":
        own = np.unique(own)
        # Exponential steps of mean h / 2 err as much as even ones of h.
        sparse = (
            np.diff(own, prepend=0, append=stream.clock.position(times[-1:])) < 2 * stream.spacing
        )
        own = own[sparse[:-1] | sparse[1:]]
    return own


def plan_stops(
    stream: OrderedStream, times: Vector, paces: Sequence[Pace], rows: Sequence[int], ahead: bool
) -> Stops:
    """Tables have the least of `rows` that will do, or else a power of two."""
    observed, last = np.maximum.accumulate(stream.clock.position(times)), len(stream.kept) - 1
    owned = [_own_stops(stream, times, pace, min(i, last)) for i, pace in enumerate(paces)]
    inner = np.setdiff1d(np.concatenate(owned), observed)
    inner = inner[inner < observed[-1]]
    owners = sum(np.isin(inner, own) << i for i, own in enumerate(owned))
    order = np.argsort(np.append(inner, observed), kind="stable")
    least = next((size for size in rows if size > len(order)), rows[0])

    def column(at_inner: Data, at_observed: Data, at_end: float, dtype: type) -> Data:
        return padded(
            np.append(np.append(at_inner, at_observed)[order], at_end).astype(dtype), least
        )

    def next_of(own: Vector) -> Data:
        every = np.union1d(own, observed)
        return column(every[np.searchsorted(every, inner)], observed, observed[-1], float)

    return Stops(
        column(inner, observed, observed[-1], float),
        column(np.searchsorted(observed, inner), np.arange(len(times)), len(times) - 1, np.int32),
        column(owners, np.full(len(times), -1), 0, np.int32),
        np.column_stack([next_of(own) for own in owned]) if ahead else None,
        np.int32(len(order)),
    )
