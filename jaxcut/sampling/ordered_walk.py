"""The one loop that steps along a path: from each jump or fixed stop to the next."""

import abc
import dataclasses
import functools
import math
import statistics
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics.internals import unvmap_max
from .._numerics.types import Data, Flag, Float, Int, Scalar, Values
from .ordered import Index, OrderedStream, Place, Stage
from .ordered_stops import Stops
from .randomness import Stream, log_uniform, staged_words, uniform, words
from .summation import staged
from .tables import lookup, polynomial

# Candidates count up from 0 and stops down from 2^32, so this number is free.
NO_EVENT = np.uint32(2**31)
# The stream that thins the candidates of coupled clocks, far from the Brownian motions'.
_THINNING = 2**29


@functools.cache
def _normal_quantiles() -> Float[Data, "pieces 4"]:
    """Cubics for the normal quantile at n / 2^32, on 32 pieces of each octave of n from 1/2."""
    octave, piece = np.divmod(np.arange(32 * 32 + 1)[:, None], 32)
    knots = np.array([0, 0.25, 0.75, 1])
    levels = 2.0 ** (octave - 33) * (1 + (piece + knots) / 32)
    quantiles = np.vectorize(statistics.NormalDist().inv_cdf)(levels)
    return np.linalg.solve(np.vander(knots * 2**18, increasing=True), quantiles.T).T.copy()


def normal(word: Values, dtype: Any) -> Values:
    """A normal draw from 32 bits. On a CPU the table is four times as quick as `erf_inv`."""
    level = (word >> 1).astype(np.int32).astype(np.float32) + 0.5
    bits = jax.lax.bitcast_convert_type(level, np.int32) - np.float32(0.5).view(np.int32)
    table = _normal_quantiles().astype(dtype)
    value = polynomial(table, bits >> 18, range(4), (bits & (2**18 - 1)).astype(dtype))
    return jnp.where(word & 1 == 0, value, -value)


def exponential(word: Values, dtype: Any) -> Values:
    return -log_uniform(uniform(word, jnp.full_like(word, 2**31), dtype))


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


def draws(key: Array, first: int, event: Index, shape: tuple[int, ...] = ()) -> Values:
    """An array of random words for one event, from the streams that count up from `first`."""
    streams: Any = first + np.arange(math.prod(shape)).reshape(shape)
    return words(key, streams.astype(np.uint32), event)[0]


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
