"""A scheme of the user's own, folded over a path's jumps in order of time."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from .._numerics.backend import to_numpy, without_mesh
from .._numerics.internals import is_traced, primal
from .._numerics.types import Scalar, Vector
from .._user.functions import snapshot
from ..sampling.ordered import OrderedStream, Stage
from ..sampling.randomness import Stream, stream_key
from ..sampling.walk import AbstractScheme, Move, Pace, Walk
from .base import EXACT, REFINEMENT, Levels, building
from .coefficients import refuse_cliffs
from .walks import (
    AbstractWalk,
    AnyIntegral,
    checked_step,
    coupled_levels,
    horizon_of,
    make_walk,
    on_stream,
    ordered_stream,
)


class _ReadsTheStream(Exception):
    pass


class Step(eqx.Module):
    """A stretch of a path with no jump inside, and the jump at its end.

    Attributes:
        start, end: its times.
        drift: what the noise gains over it for certain.
        variance: that of the noise's Gaussian part over it.
        gaussian: the Gaussian part itself, a normal draw of that variance.
        jump: the noise's jump g z at `end`. It is 0 if the step ends for another reason.
        key: a key of this step's own, for any other randomness.
    """

    start: Scalar
    end: Scalar
    drift: Scalar
    variance: Scalar
    gaussian: Scalar
    jump: Scalar
    key: Array
    _stream: OrderedStream | None

    def between(self, start: ArrayLike, end: ArrayLike) -> tuple[Scalar, Scalar]:
        """The noise's drift and Gaussian variance between any two times up to its last."""
        if self._stream is None:
            raise _ReadsTheStream
        stream, times = self._stream, jnp.broadcast_arrays(start, end)
        positions = stream.clock.position(jnp.stack(times).astype(self.end.dtype))
        [[totals]] = stream.totals(stream.clock.place(positions, lambda compute: compute()))
        drift, variance = (jnp.broadcast_to(total, positions.shape) for total in totals)
        return drift[1] - drift[0], jnp.maximum(variance[1] - variance[0], 0)


class _Fold(AbstractScheme):
    step: Callable[[Any, Step], Any]
    init: Any
    reads_stream: bool = eqx.field(static=True)

    def start(self) -> Any:
        return self.init

    def advance(self, state: Any, move: Move, stream: OrderedStream, stage: Stage) -> Any:
        _, _, [drift], [variance], [gaussian] = move.over
        key = stream_key(move.key, Stream.SCHEME, move.event)
        own = stream.under(move.cutoff) if self.reads_stream else None
        step = Step(move.start, move.end, drift, variance, gaussian, move.jump[0], key, own)
        new = self.step(state, step)
        return jax.tree.map(lambda value, old: jnp.asarray(value, old.dtype), new, state)


def _as_state(value: Any, dtype: np.dtype) -> Any:
    """Numbers in the noise's precision."""
    if not eqx.is_array_like(value):
        raise TypeError(f"init must hold numbers and arrays only, got {value!r:.80}")
    array: Any = value if eqx.is_array(value) else np.asarray(value)
    kinds = {"f": dtype, "c": np.result_type(dtype, np.complex64), "i": f"i{dtype.itemsize}"}
    kind = getattr(array.dtype, "kind", None)
    return array.astype(kinds[kind]) if kind in kinds else array


def _outline(state: Any) -> Any:
    return jax.tree.map(lambda x: f"{str(x.dtype).rstrip('0123456789')}{list(x.shape)}", state)


def _traced(step: Any, init: Any, dtype: np.dtype, stream: OrderedStream) -> _Fold:
    """A step that does not look at the stream serves every level with one trace."""
    zero, key = np.zeros((), dtype), jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))
    with without_mesh(), jax.enable_x64(dtype == np.float64):
        example = Step(zero, zero, zero, zero, zero, zero, key, None)
        try:
            traced = snapshot("step", step, init, example)
        except _ReadsTheStream:
            shapes = jax.eval_shape(lambda x: x.settled().under(0), on_stream(stream, dtype))
            example = dataclasses.replace(example, _stream=shapes)
            traced = snapshot("step", step, init, example)
        wanted, found = _outline(init), _outline(jax.eval_shape(traced, init, example))
    if found != wanted:
        raise ValueError(f"step must return a state like init, {wanted}, but returns {found}")
    return _Fold(traced, init, example._stream is not None)


class _OneStep(eqx.Module):
    """The state's real numbers, and a step's drift, Gaussian part and jump -> the next state."""

    scheme: _Fold
    stream: OrderedStream | None
    end: Scalar

    def __call__(self, point: Vector) -> Vector:
        reals, others = eqx.partition(self.scheme.init, eqx.is_inexact_array)
        flat, unravel = ravel_pytree(reals)
        state = eqx.combine(unravel(point[:-3].astype(flat.dtype)), others)
        (drift, gaussian, jump), end = point[-3:].astype(self.end.dtype), self.end
        key, stream = jax.random.key(0, impl="threefry2x32"), self.stream
        step = Step(end / 2, end, drift, end, gaussian, jump, key, stream and stream.settled())
        return ravel_pytree(self.scheme.step(state, step))[0].real


class Folded(AbstractWalk):
    """What `fold` returns."""

    noise: AnyIntegral
    max_step: float = eqx.field(static=True)
    dtype: np.dtype = eqx.field(static=True)
    _tables: Walk

    def __init__(
        self,
        noise: AnyIntegral,
        step: Callable[[Any, Step], Any],
        init: Any,
        max_step: ArrayLike | None,
    ):
        self.max_step = math.inf if max_step is None else checked_step(max_step)
        self.noise, self.dtype = noise, noise.dtype
        init = jax.tree.map(lambda value: _as_state(value, noise.dtype), init)
        stream = ordered_stream([noise], [noise.cutoff])
        scheme, pace = _traced(step, init, self.dtype, stream), Pace(self.max_step, "graded")
        self._tables = make_walk(noise._observed(), self.dtype, stream, [scheme], [pace])

    def _check_gradient(self) -> None:
        if not is_traced(self) or is_traced(walk := primal(self._tables)):
            return
        scheme: Any = to_numpy(walk.schemes[0])
        end = np.asarray(0.52 * horizon_of(self.noise), self.dtype)
        with building("fold"):
            reals = ravel_pytree(eqx.filter(scheme.init, eqx.is_inexact_array))[0].real
            step = _OneStep(scheme, walk.stream if scheme.reads_stream else None, end)
            refuse_cliffs(step, np.append(reals, [0.0, 0.0, 0.0]), "the scheme")

    def _levels(self) -> Levels:
        if self.max_step == math.inf and not np.any(self.noise.residual_variance):
            return EXACT
        scheme: Any = self._tables.schemes[0]
        if scheme.reads_stream:
            scheme = functools.partial(_traced, scheme.step.function, scheme.init, self.dtype)
        # The third level is always drawn, and must see what the user's own step would.
        step = min(self.max_step * REFINEMENT**2, horizon_of(self.noise))
        pace = Pace(step if self.max_step < math.inf else math.inf, "graded")
        return coupled_levels([self.noise], scheme, pace)
