"""The one loop that steps along a path: from each jump or fixed stop to the next."""

import abc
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
from .._numerics.types import Data, Flag, Float, Scalar, Values
from .ordered import Index, OrderedStream, Stage
from .ordered_stops import Stops
from .randomness import Stream, log_uniform, staged_words, uniform, words
from .summation import staged
from .tables import lookup, polynomial

# Candidates count up from 0 and stops down from 2^32, so this number is free.
NO_EVENT = np.uint32(2**31)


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
    """

    start: Scalar
    end: Scalar
    over: StepSums
    jump: list[Scalar]
    at_stop: Flag
    mark: tuple[Index, Scalar]
    key: Array
    event: Index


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


def draws(key: Array, first: int, event: Index, shape: tuple[int, ...] = ()) -> Values:
    """An array of random words for one event, from the streams that count up from `first`."""
    streams: Any = first + np.arange(math.prod(shape)).reshape(shape)
    return words(key, streams.astype(np.uint32), event)[0]


class _Cursor(NamedTuple):
    """Where a path is: its next stop, the position of its next candidate, and what it last read."""

    stop: Index
    candidate: Scalar
    time: Scalar
    totals: Any


class _Walker(NamedTuple):
    """A scheme under one cutoff. `waiting` has the start and the sums of a step not yet taken."""

    state: Any
    waiting: tuple[Scalar, StepSums] | None
    seen: Any


class Walk(eqx.Module):
    """A sampler that runs `scheme` along a path. With two cutoffs it gives both, coupled.

    Attributes:
        shape: that of the observation times.
    """

    stream: OrderedStream
    stops: Stops
    scheme: AbstractScheme
    shape: tuple[int, ...] = eqx.field(static=True)

    def _moves(
        self, key: Array, number: Index, cursor: _Cursor, stage: Stage
    ) -> tuple[_Cursor, list[Move]]:
        """Step `number` of a path, as each cutoff sees it."""
        stream, dtype = self.stream, self.stream.spacing.dtype
        stop = lookup(self.stops.positions, cursor.stop)
        at_stop = cursor.candidate >= stop
        # Candidates are numbered apart from the stops, so the jumps do not depend on the step.
        event = jnp.where(at_stop, ~cursor.stop, number - cursor.stop)
        place = stream.clock.place(jnp.minimum(cursor.candidate, stop), stage)
        time, totals = stage(lambda: (stream.clock.time(place), stream.totals(place)))

        gap, first = staged_words(number, key, Stream.SPACINGS, event)
        source, log_mass, candidate = jnp.int32(-1), jnp.zeros((), dtype), cursor.candidate
        if stream.chances is not None:
            marks = staged_words(number, key, Stream.MARKS, event)
            source, log_mass = stream.candidate(place, *marks, stage)
            source = jnp.where(at_stop, -1, source)
            candidate += jnp.where(at_stop, 0, exponential(gap, dtype) * stream.spacing)
        jumps = stage(lambda: stream.effects(place, source, log_mass, stage))

        others, shape = len(stream.tracks) - 1, self.scheme.brownian_shape()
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
        for cutoff, changes in enumerate(jax.tree.map(jnp.subtract, totals, cursor.totals)):
            drift = [change for change, _ in changes]
            variance = [jnp.where(change > 0, change, 0) for _, change in changes]
            gaussian = [root(each) * draw for each, draw in zip(variance, normals, strict=True)]
            over = StepSums(duration, brownian, drift, variance, gaussian)
            owned = (owners >> cutoff) & 1 == 1
            moves.append(
                Move(cursor.time, time, over, jumps[cutoff], owned, (source, log_mass), key, event)
            )
        passed = cursor.stop + (at_stop & (cursor.stop < self.stops.count))
        return _Cursor(passed, candidate, time, totals), moves

    def _advance(self, walker: _Walker, move: Move, stop: Index, stage: Stage) -> _Walker:
        state, waiting, seen = walker
        steps = stop < self.stops.count
        if waiting is not None:
            # Coupled cutoffs each step at their own jumps and stops only, to keep their own law.
            move = move._replace(
                start=waiting[0], over=jax.tree.map(jnp.add, waiting[1], move.over)
            )
            steps = functools.reduce(
                jnp.logical_or, [jump != 0 for jump in move.jump], move.at_stop
            )
            afresh = move.end, jax.tree.map(jnp.zeros_like, move.over)
            waiting = select(steps, afresh, (move.start, move.over))
        state = select(steps, self.scheme.advance(state, move, self.stream, stage), state)
        if seen is not None:
            # The last write to a row is the one at its own stop.
            row = lookup(self.stops.rows, stop)
            seen = jax.tree.map(
                lambda rows, x: rows.at[row].set(
                    x, mode="promise_in_bounds", wrap_negative_indices=False
                ),
                seen,
                self.scheme.value(state),
            )
        return _Walker(state, waiting, seen)

    def _start(self, key: Array) -> tuple[_Cursor, list[_Walker]]:
        stream, dtype = self.stream, self.stream.spacing.dtype
        zero, first = jnp.zeros((), dtype), jnp.full((), jnp.inf, dtype)
        if stream.chances is not None:
            first = exponential(words(key, Stream.SPACINGS, NO_EVENT)[0], dtype) * stream.spacing
        totals = [[(zero, zero) for _ in stream.tracks] for _ in stream.tracks[0].drifts]
        state, waiting, seen = jax.tree.map(jnp.asarray, self.scheme.start()), None, None
        if len(totals) > 1:
            shape, zeros = self.scheme.brownian_shape(), [zero] * len(stream.tracks)
            brownian = None if shape is None else jnp.zeros(shape, dtype)
            waiting = zero, StepSums(zero, brownian, zeros, zeros, zeros)
        if math.prod(self.shape) > 1:
            values = self.scheme.value(state)
            seen = jax.tree.map(lambda x: jnp.zeros(self.shape + x.shape, x.dtype), values)
        cursor = _Cursor(jnp.int32(0), first, zero, totals)
        return cursor, [_Walker(state, waiting, seen)] * len(totals)

    def __call__(self, key: Array) -> Any:
        return Walk(self.stream.settled(), self.stops, self.scheme, self.shape)._run(key)

    def _run(self, key: Array) -> Any:
        def step(carry: tuple[Index, _Cursor, list[_Walker]]) -> Any:
            number, cursor, walkers = carry
            stage = functools.partial(staged, number)
            following, moves = self._moves(key, number, cursor, stage)
            pairs = zip(walkers, moves, strict=True)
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
        for state, _, seen in walkers:
            if seen is None:
                last = self.scheme.value(state)
                seen = jax.tree.map(lambda x: x.reshape(self.shape + x.shape), last)
            samples.append(self.scheme.finish(seen, state, key))
        return samples[0] if len(samples) == 1 else tuple(samples)
