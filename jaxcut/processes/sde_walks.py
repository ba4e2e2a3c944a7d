"""What the processes on the ordered stream share: their samplers, and their coupled levels."""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._numerics import validation
from .._numerics.internals import is_traced
from .._numerics.types import Scalar
from ..sampling.ordered import OrderedStream, Stage
from ..sampling.ordered_cells import Noise
from ..sampling.ordered_stops import Pace, plan_stops
from ..sampling.ordered_walk import AbstractScheme, Move, Walk
from ..sampling.tables import on_device
from ..sampling.tangents import separate
from .base import AbstractJumpProcess, Sampler, Workload, building

# Past this many steps, the rounding of positions in float32 would change the rate of jumps.
MAX_FLOAT32_STEPS = 200_000

# A LevyProcess or a LevyIntegral. Their own methods come here, so this file cannot name them.
Integral = Any


def horizon_of(noise: Integral) -> float:
    """The length to divide into steps. For a path that is seen at 0 only, any will do."""
    return float(noise._ends()[-1]) or 1.0


def checked_step(max_step: Any) -> float:
    if is_traced(max_step):
        raise TypeError("max_step sets the number of steps, so it cannot be traced")
    return float(validation.scalar("max_step", max_step, 0, math.inf, "(]"))


def check_concrete(noises: Sequence[Integral]) -> None:
    if is_traced([noise.grid.horizon for noise in noises]):
        raise TypeError(
            "a path's steps are planned from the values of its noise, so the noise cannot be an "
            "argument of jit or vmap: build the process outside and pass that, or close over it"
        )


def ordered_stream(noises: Sequence[Integral], finer: Any = None) -> OrderedStream:
    """`finer` is a cutoff in place of the noises' own."""
    check_concrete(noises)
    if any(noise._order is not None for noise in noises):
        raise ValueError("a path that is followed in time needs a noise whose times increase")
    models = [separate(noise.grid, noise.measure, finer or noise.cutoff) for noise in noises]
    arrivals = [noise.measure._parts().arrivals if is_traced(noise) else None for noise in noises]
    with building("A scheme on a path's jumps", [model[1:] for model in models]):
        parts = [
            Noise(grid, measure, [cutoff], noise.small_jumps == "gaussian", tangents, traced)
            for noise, (tangents, grid, measure, cutoff), traced in zip(
                noises, models, arrivals, strict=True
            )
        ]
        return OrderedStream(parts, noises[0]._ends(), noises[0].dtype)


def _on_device(leaf: Any, dtype: np.dtype) -> Any:
    """Single numbers stay on the host, where `_workload` reads them under any transformation."""
    if not isinstance(leaf, np.ndarray | np.generic):
        return leaf
    kind = dtype if leaf.dtype.kind == "f" else leaf.dtype
    return on_device(leaf, kind) if leaf.ndim else leaf.astype(kind)


def make_walk(
    noise: Integral,
    stream: OrderedStream,
    scheme: AbstractScheme,
    pace: Pace,
    splits: Sequence[int] = (1,),
) -> Walk:
    """A sampler at the times of `noise`, and in its precision."""
    with building("The stream of jumps"):
        stops = plan_stops(stream, noise._ends(), pace, splits)
        stream, stops = jax.tree.map(lambda x: _on_device(x, noise.dtype), (stream, stops))
    steps = stream.mean_count + stops.count
    if noise.dtype == np.float32 and steps > MAX_FLOAT32_STEPS:
        raise ValueError(
            f"a path would take {steps:.3g} steps, and float32 can keep {MAX_FLOAT32_STEPS:,} in "
            "order: use dtype=float64"
        )
    return Walk(stream, stops, scheme, () if noise.times is None else noise._ends().shape)


class _Score(AbstractScheme):
    """The log likelihood of a path's arrivals, as a function of their rates."""

    zero: Scalar

    def start(self) -> Scalar:
        return self.zero

    def advance(self, state: Scalar, move: Move, stream: OrderedStream, stage: Stage) -> Scalar:
        source, log_mass = move.mark
        for track in stream.tracks:
            for number, part in enumerate(track.arrivals):
                arrived, _ = track.arrival(number, source, log_mass)
                state += arrived * jnp.log(part.rate) - part.rate * move.over.duration
            source -= track.sources()
        return state.astype(self.zero.dtype)


class AbstractWalk(AbstractJumpProcess):
    """A process whose sampler steps along the ordered stream."""

    _tables: eqx.AbstractVar[Walk]

    def _score(self) -> Sampler | None:
        stream, stops = self._tables.stream, self._tables.stops
        return Walk(stream, stops, _Score(np.zeros((), self.dtype)), ()) if stream.scored else None

    def _shown(self) -> dict[str, Any]:
        return {name: value for name, value in super()._shown().items() if name != "dtype"}

    def _workload(self) -> Workload:
        walk = self._tables
        size = sum(np.size(x) for x in jax.tree.leaves(walk.scheme.start()))
        jumps = float(walk.stream.mean_count)
        # A batch runs until its longest path ends.
        steps = jumps + 3 * math.sqrt(jumps) + int(walk.stops.count)
        return Workload(16 + size, steps * max(size / 16, 1))


class Walked(AbstractWalk):
    """A fold, or a level."""

    dtype: np.dtype = eqx.field(static=True)
    _tables: Walk
