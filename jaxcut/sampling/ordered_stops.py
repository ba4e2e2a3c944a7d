"""The fixed places at which a path's steps end, between its jumps."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from .._numerics.types import Data, Int, Vector
from .ordered import GradedClock, Index, OrderedStream
from .tables import padded

MAX_STEPS = 10**7


class Pace(NamedTuple):
    """How far apart the stops are. Steps are even between two observation times.

    Attributes:
        kind: "even" adds nothing to that. "graded" also splits a step that would hold more than its
            share of a noise's variance or drift, as next to a singularity. "loose" then leaves out
            the stops where the candidates alone make the steps short enough.
    """

    max_step: float
    kind: Literal["even", "graded", "loose"]


class Stops(NamedTuple):
    """The first `count` are in order. A path that has ended stays at the next, which is no one's.

    Attributes:
        rows: the next observation, counting this stop's own.
        owners: bit i says that it is a stop under cutoff i.
    """

    positions: Vector
    rows: Int[Data, " n"]
    owners: Int[Data, " n"]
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


def plan_stops(stream: OrderedStream, times: Vector, pace: Pace, splits: Sequence[int]) -> Stops:
    """Under cutoff i, each step is split into `splits[i]`."""
    # The slack keeps a step that is `max_step` but for rounding in one piece.
    parts = np.maximum(np.ceil(np.diff(times, prepend=0) / pace.max_step * (1 - 1e-6)), 1)
    if parts.sum() * splits[0] > MAX_STEPS:
        raise ValueError(
            f"a path would take {parts.sum() * splits[0]:.3g} steps of at most "
            f"{pace.max_step / splits[0]:.3g}; the limit is {MAX_STEPS:.0e}"
        )
    observed = np.maximum.accumulate(stream.clock.position(times))
    owned = [stream.clock.position(_divided(times, parts.astype(int) * n)) for n in splits]
    if pace.kind != "even" and isinstance(stream.clock, GradedClock):
        counts = times[-1] / pace.max_step * np.array(splits)
        owned = [
            np.append(own, _graded(stream, i, np.union1d(own, observed), counts[i]))
            for i, own in enumerate(owned)
        ]
    inner = np.setdiff1d(np.concatenate(owned), observed)
    inner = inner[inner < observed[-1]]
    if pace.kind == "loose":
        # Exponential steps of mean h / 2 err as much as even ones of h.
        sparse = np.diff(inner, prepend=0, append=observed[-1]) < 2 * stream.spacing
        inner = inner[sparse[:-1] | sparse[1:]]
    owners = sum(np.isin(inner, own) << i for i, own in enumerate(owned))
    order = np.argsort(np.append(inner, observed), kind="stable")

    def column(at_inner: Data, at_observed: Data, at_end: float, dtype: type) -> Data:
        return padded(
            np.append(np.append(at_inner, at_observed)[order], at_end).astype(dtype), 4096
        )

    return Stops(
        column(inner, observed, observed[-1], float),
        column(np.searchsorted(observed, inner), np.arange(len(times)), len(times) - 1, np.int32),
        column(owners, np.full(len(times), -1), 0, np.int32),
        np.int32(len(order)),
    )
