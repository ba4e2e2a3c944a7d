"""A scheme of the user's own, folded over a path's jumps in order of time."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._numerics.types import Scalar
from .._user.functions import snapshot
from ..sampling.ordered import OrderedStream, Stage
from ..sampling.ordered_stops import Pace
from ..sampling.ordered_walk import AbstractScheme, Move
from ..sampling.randomness import Stream, stream_key
from .base import without_mesh
from .sde_walks import Integral, Walked, checked_step, make_walk, ordered_stream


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
    _stream: OrderedStream

    def between(self, start: ArrayLike, end: ArrayLike) -> tuple[Scalar, Scalar]:
        """The noise's drift and Gaussian variance between any two times up to its last."""
        stream, times = self._stream, jnp.broadcast_arrays(start, end)
        positions = stream.clock.position(jnp.stack(times).astype(self.end.dtype))
        [[totals]] = stream.totals(stream.clock.place(positions, lambda compute: compute()))
        drift, variance = (jnp.broadcast_to(total, positions.shape) for total in totals)
        return drift[1] - drift[0], jnp.maximum(variance[1] - variance[0], 0)


class _Fold(AbstractScheme):
    step: Callable[[Any, Step], Any]
    init: Any

    def start(self) -> Any:
        return self.init

    def advance(self, state: Any, move: Move, stream: OrderedStream, stage: Stage) -> Any:
        _, _, [drift], [variance], [gaussian] = move.over
        key = stream_key(move.key, Stream.SCHEME, move.event)
        step = Step(move.start, move.end, drift, variance, gaussian, move.jump[0], key, stream)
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


def fold(
    noise: Integral, step: Callable[[Any, Step], Any], init: Any, max_step: ArrayLike | None = None
) -> Walked:
    """The process whose sample is the state at the times of `noise`, after `step` at each step."""
    longest = math.inf if max_step is None else checked_step(max_step)
    init = jax.tree.map(lambda value: _as_state(value, noise.dtype), init)
    walk = make_walk(noise, ordered_stream([noise]), _Fold(step, init), Pace(longest, "graded"))
    with without_mesh(), jax.enable_x64(noise.dtype == np.float64):
        key = jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))
        zero, stream = np.zeros((), noise.dtype), jax.eval_shape(OrderedStream.settled, walk.stream)
        example = Step(zero, zero, zero, zero, zero, zero, key, stream)
        traced = snapshot("step", step, init, example)
        wanted, found = _outline(init), _outline(jax.eval_shape(traced, init, example))
    if found != wanted:
        raise ValueError(f"step must return a state like init, {wanted}, but returns {found}")
    return Walked(noise.dtype, eqx.tree_at(lambda walk: walk.scheme, walk, _Fold(traced, init)))
