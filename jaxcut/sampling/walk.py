"""The one loop that steps along a path: from each jump or fixed stop to the next."""

import abc
import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics.internals import unvmap_max
from .._numerics.types import Data, Flag, Float, Int, Scalar, Values, Vector
from .ordered import GradedClock, Index, OrderedStream, Place, Stage
from .randomness import Stream, draws, exponential, normal, staged_words, uniform, words
from .summation import staged
from .tables import lookup, padded

MAX_STEPS = 10**7
# Candidates count up from 0 and stops down from 2^32, so this number is free.
NO_EVENT = np.uint32(2**31)
# The stream that thins the candidates of coupled clocks, far from the Brownian motions'.
_THINNING = 2**29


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


def root(variance: Values) -> Values:
    """The square root, with a derivative of 0 at 0."""
    return jnp.where(variance > 0, jnp.sqrt(variance), 0)


def select(condition: Flag, new: Any, old: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)


class StepSums(NamedTuple):
    """What adds up over a step. The lists have an entry for each noise."""

    duration: Scalar
    brownian: Values | None
    drift: list[Scalar]
    variance: list[Scalar]
    gaussian: list[Scalar]


class Move(NamedTuple):
    """One step: what happens from the time `start` to `end`, and then each noise's jump.

    Attributes:
        event: with `key`, it numbers the random words of this step.
        mark: the source, or -1 at a stop, and the log tail mass of the candidate at `end`.
        cutoff: which of the stream's it is under.
    """

    start: Scalar
    end: Scalar
    over: StepSums
    jump: list[Scalar]
    at_stop: Flag
    mark: tuple[Index, Scalar]
    key: Array
    event: Index
    place: Place
    cutoff: int


class AbstractScheme(eqx.Module):
    """What to do along a path. A state is any pytree of arrays."""

    @abc.abstractmethod
    def start(self) -> Any: ...

    @abc.abstractmethod
    def advance(self, state: Any, move: Move, stream: OrderedStream, stage: Stage) -> Any: ...

    def value(self, state: Any) -> Any:
        """The part of a state to record at each observation time."""
        return state

    def finish(self, values: Any, state: Any, key: Array) -> Any:
        """The sample, from the recorded values and the last state."""
        return values

    def brownian_shape(self) -> tuple[int, ...] | None:
        """The shape of the Brownian motion that it needs beside the noises."""
        return None

    def has_speed(self) -> bool:
        """Whether the noise, which is then the same at all times, runs on a clock of its own."""
        return False

    def speed(self, state: Any, start: Scalar, end: Scalar, rate: Scalar, jumps: Scalar) -> Scalar:
        """That clock's speed over a step, which ends at `end` or at a jump.

        At speed 1, jumps come at `rate`, and there are `jumps` of them in all.
        """
        raise NotImplementedError


class _Cursor(NamedTuple):
    """Where a path is: its next stop, the position of its next candidate, and what it last read.

    On a clock with a speed it has its `position` too, and `candidate` is what that clock has to go.
    """

    stop: Index
    candidate: Scalar
    time: Scalar
    totals: Any
    position: Scalar | None


class _Walker(NamedTuple):
    """One scheme's path. `waiting` has the start and the sums of a step not yet taken."""

    state: Any
    waiting: tuple[Scalar, StepSums] | None
    seen: Any


class Walk(eqx.Module):
    """A sampler that runs a scheme along a path, or two on one stream, each under its cutoff.

    Attributes:
        shape: that of the distinct observation times.
        order: for times that are unsorted or repeated, the place of each among those.
    """

    stream: OrderedStream
    stops: Stops
    schemes: tuple[AbstractScheme, ...]
    shape: tuple[int, ...] = eqx.field(static=True)
    order: Int[Data, " times"] | None = None

    def _cutoff(self, number: int) -> int:
        return min(number, len(self.stream.kept) - 1)

    def _speeds(self, cursor: _Cursor, walkers: list[_Walker]) -> list[Scalar]:
        clock: Any = self.stream.clock
        ends: Any = self.stops.ends
        speeds = []
        for number, (scheme, (state, waiting, _)) in enumerate(
            zip(self.schemes, walkers, strict=True)
        ):
            start, end = (
                cursor.time if waiting is None else waiting[0],
                lookup(ends, cursor.stop, number),
            )
            jumps = self.stream.kept[self._cutoff(number)]
            speeds.append(
                scheme.speed(state, start, end * clock.horizon, jumps / clock.horizon, jumps)
            )
        return speeds

    def _moves(
        self, key: Array, number: Index, cursor: _Cursor, walkers: list[_Walker], stage: Stage
    ) -> tuple[_Cursor, list[Move]]:
        """Step `number` of a path, as each scheme sees it."""
        stream, dtype = self.stream, self.stream.spacing.dtype
        stop, candidate = lookup(self.stops.positions, cursor.stop), cursor.candidate
        arrival, speeds = candidate, None
        if cursor.position is not None:
            # The candidates come at the faster of two speeds, and the slower path thins them.
            speeds = stage(lambda: self._speeds(cursor, walkers))
            fastest = functools.reduce(jnp.fmax, speeds, jnp.zeros((), dtype))
            arrival = cursor.position + candidate / fastest
        at_stop, position = ~(arrival < stop), jnp.fmin(arrival, stop)
        if cursor.position is not None:
            used = fastest * (position - cursor.position)
            candidate = jnp.where(at_stop, jnp.maximum(candidate - used, 0), 0)
        # Candidates are numbered apart from the stops, so the jumps do not depend on the step.
        event = jnp.where(at_stop, ~cursor.stop, number - cursor.stop)
        place = stream.clock.place(position, stage)
        time, totals = stage(lambda: (stream.clock.time(place), stream.totals(place)))

        gap, first = staged_words(number, key, Stream.SPACINGS, event)
        source, log_mass = jnp.int32(-1), jnp.zeros((), dtype)
        if stream.chances is not None:
            marks = staged_words(number, key, Stream.MARKS, event)
            source, log_mass = stream.candidate(place, *marks, stage)
            source = jnp.where(at_stop, -1, source)
            candidate += jnp.where(at_stop, 0, exponential(gap, dtype) * stream.spacing)
        jumps = stage(lambda: stream.effects(place, source, log_mass, stage))

        others, shape = len(stream.tracks) - 1, self.schemes[0].brownian_shape()
        bits = [
            first,
            *stage(lambda: [draws(key, Stream.DIFFUSION + i, event) for i in range(others)]),
        ]
        normals = stage(lambda: [normal(word, dtype) for word in bits])
        duration, brownian = jnp.maximum(time - cursor.time, 0), None
        if shape is not None:
            bits = stage(lambda: draws(key, Stream.DIFFUSION + others, event, shape))
            brownian = stage(lambda: jnp.sqrt(duration) * normal(bits, dtype))

        owners, moves = jnp.where(at_stop, lookup(self.stops.owners, cursor.stop), 0), []
        for index in range(len(self.schemes)):
            cutoff = self._cutoff(index)
            changes = jax.tree.map(jnp.subtract, totals[cutoff], cursor.totals[cutoff])
            jump = jumps[cutoff]
            if speeds is not None:
                changes = jax.tree.map(functools.partial(jnp.multiply, speeds[index]), changes)
                if len(speeds) > 1:
                    word = draws(key, _THINNING, event)
                    jump = select(uniform(word, word, dtype) * fastest <= speeds[index], jump, [0])
            drift = [change for change, _ in changes]
            variance = [jnp.where(change > 0, change, 0) for _, change in changes]
            gaussian = [root(each) * draw for each, draw in zip(variance, normals, strict=True)]
            over = StepSums(duration, brownian, drift, variance, gaussian)
            owned, mark = (owners >> index) & 1 == 1, (source, log_mass)
            moves.append(
                Move(cursor.time, time, over, jump, owned, mark, key, event, place, cutoff)
            )
        passed = cursor.stop + (at_stop & (cursor.stop < self.stops.count))
        return _Cursor(passed, candidate, time, totals, None if speeds is None else position), moves

    def _advance(
        self, scheme: AbstractScheme, walker: _Walker, move: Move, stop: Index, stage: Stage
    ) -> _Walker:
        state, waiting, seen = walker
        steps = stop < self.stops.count
        if waiting is not None:
            # Coupled schemes each step at their own jumps and stops only, to keep their own law.
            move = move._replace(
                start=waiting[0], over=jax.tree.map(jnp.add, waiting[1], move.over)
            )
            steps = functools.reduce(
                jnp.logical_or, [jump != 0 for jump in move.jump], move.at_stop
            )
            afresh = move.end, jax.tree.map(jnp.zeros_like, move.over)
            waiting = select(steps, afresh, (move.start, move.over))
        state = select(steps, scheme.advance(state, move, self.stream, stage), state)
        if seen is not None:
            # The last write to a row is the one at its own stop.
            row = lookup(self.stops.rows, stop)
            seen = jax.tree.map(
                lambda rows, x: rows.at[row].set(
                    x, mode="promise_in_bounds", wrap_negative_indices=False
                ),
                seen,
                scheme.value(state),
            )
        return _Walker(state, waiting, seen)

    def _start(self, key: Array) -> tuple[_Cursor, list[_Walker]]:
        stream, dtype = self.stream, self.stream.spacing.dtype
        zero, first = jnp.zeros((), dtype), jnp.full((), jnp.inf, dtype)
        if stream.chances is not None:
            first = exponential(words(key, Stream.SPACINGS, NO_EVENT)[0], dtype) * stream.spacing
        totals = [[(zero, zero) for _ in stream.tracks] for _ in stream.tracks[0].drifts]
        waiting, walkers = None, []
        if len(self.schemes) > 1:
            shape, zeros = self.schemes[0].brownian_shape(), [zero] * len(stream.tracks)
            brownian = None if shape is None else jnp.zeros(shape, dtype)
            waiting = zero, StepSums(zero, brownian, zeros, zeros, zeros)
        for scheme in self.schemes:
            state, seen = jax.tree.map(jnp.asarray, scheme.start()), None
            if math.prod(self.shape) > 1:
                values = scheme.value(state)
                seen = jax.tree.map(lambda x: jnp.zeros(self.shape + x.shape, x.dtype), values)
            walkers.append(_Walker(state, waiting, seen))
        position = zero if self.schemes[0].has_speed() else None
        return _Cursor(jnp.int32(0), first, zero, totals, position), walkers

    def __call__(self, key: Array) -> Any:
        return dataclasses.replace(self, stream=self.stream.settled())._run(key)

    def _run(self, key: Array) -> Any:
        def step(carry: tuple[Index, _Cursor, list[_Walker]]) -> Any:
            number, cursor, walkers = carry
            stage = functools.partial(staged, number)
            following, moves = self._moves(key, number, cursor, walkers, stage)
            pairs = zip(self.schemes, walkers, moves, strict=True)
            return (
                number + 1,
                following,
                [self._advance(*pair, cursor.stop, stage) for pair in pairs],
            )

        # With one trip count for all paths, `vmap` need not copy and select the whole state.
        *_, walkers = jax.lax.while_loop(
            lambda carry: unvmap_max(self.stops.count - carry[1].stop) > 0,
            step,
            (jnp.int32(0), *self._start(key)),
        )
        samples = []
        for scheme, (state, _, seen) in zip(self.schemes, walkers, strict=True):
            if seen is None:
                last = scheme.value(state)
                seen = jax.tree.map(lambda x: x.reshape(self.shape + x.shape), last)
            if self.order is not None:
                seen = jax.tree.map(lambda x: x[self.order], seen)
            samples.append(scheme.finish(seen, state, key))
        return samples[0] if len(samples) == 1 else tuple(samples)
