"""What the processes on the ordered stream share: their samplers, and their coupled levels."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from .._numerics import validation
from .._numerics.internals import is_traced
from .._numerics.types import Scalar, Values
from ..sampling.noise import Noise
from ..sampling.ordered import OrderedStream, Stage
from ..sampling.resolution import cutoff_for, direction
from ..sampling.tables import on_device
from ..sampling.tangents import separate
from ..sampling.walk import AbstractScheme, Move, Pace, Walk, plan_stops
from .base import REFINEMENT, AbstractJumpProcess, LargeJumps, Levels, Workload, building
from .equation import Equation
from .samplers import Sampler

# What level 0 keeps of each noise's jumps.
_FIRST_JUMPS = 8
# Past this many steps, the rounding of positions in float32 would change the rate of jumps.
MAX_FLOAT32_STEPS = 200_000

# A LevyProcess or a LevyIntegral. Their own methods come here, so this file cannot name them.
AnyIntegral = Any


def horizon_of(noise: AnyIntegral) -> float:
    """The length to divide into steps. For a path that is seen at 0 only, any will do."""
    return float(noise._ends()[-1]) or 1.0


def checked_step(max_step: Any) -> float:
    if is_traced(max_step):
        raise TypeError("max_step sets the number of steps, so it cannot be traced")
    return float(validation.scalar("max_step", max_step, 0, math.inf, "(]"))


def check_concrete(noises: Sequence[AnyIntegral]) -> None:
    if is_traced([noise.grid.horizon for noise in noises]):
        raise TypeError(
            "a path's steps are planned from the values of its noise, so the noise cannot be an "
            "argument of jit or vmap: build the process outside and pass that, or close over it"
        )


def ordered_stream(
    noises: Sequence[AnyIntegral], cutoffs: Sequence[Any], equation: Equation | None = None
) -> OrderedStream:
    check_concrete(noises)
    equation = equation or Equation(np.zeros(()))
    models = [
        separate(x.grid, x.measure, cutoff) for x, cutoff in zip(noises, cutoffs, strict=True)
    ]
    arrivals = [x.measure._parts().arrivals for x in noises] if is_traced(noises) else None
    with building("A scheme on a path's jumps", [model[1:] for model in models]):
        parts = [
            [Noise(grid, measure, cutoff, equation.method_for(noise), tangents)]
            for noise, (tangents, grid, measure, cutoff) in zip(noises, models, strict=True)
        ]
        return OrderedStream(parts, noises[0]._ends(), noises[0].dtype, arrivals)


def _on_device(leaf: Any, dtype: np.dtype) -> Any:
    """Single numbers stay on the host, where `_workload` reads them under any transformation."""
    if not isinstance(leaf, np.ndarray | np.generic):
        return leaf
    kind = dtype if leaf.dtype.kind == "f" else leaf.dtype
    return on_device(leaf, kind) if leaf.ndim else leaf.astype(kind)


def on_stream(tree: Any, dtype: np.dtype) -> Any:
    with building("The stream of jumps"):
        return jax.tree.map(lambda x: _on_device(x, dtype), tree)


def make_walk(
    times: Values,
    dtype: np.dtype,
    stream: OrderedStream,
    schemes: Sequence[AbstractScheme],
    paces: Sequence[Pace],
    is_pilot: bool = False,
) -> Walk:
    """A sampler at one time or a vector of them. Two schemes are coupled."""
    distinct, order = np.unique(times, return_inverse=True)
    is_sorted = np.array_equal(distinct, np.ravel(times))
    with building("The stream of jumps"):
        # A pilot tries many steps, and should compile for few of them.
        rows = (2**12, 2**18, 2**23) if is_pilot else (2**12,)
        stops = plan_stops(stream, distinct, paces, rows, schemes[0].has_speed())
    stream, stops = on_stream((stream, stops), dtype)
    steps = stream.mean_count + stops.count
    if dtype == np.float32 and steps > MAX_FLOAT32_STEPS * (4 if is_pilot else 1):
        raise ValueError(
            f"a path would take {steps:.3g} steps, and float32 can keep {MAX_FLOAT32_STEPS:,} in "
            "order: use dtype=float64"
        )
    return Walk(
        stream,
        stops,
        tuple(schemes),
        distinct.shape[: np.ndim(times)],
        None if is_sorted else order.astype(np.int32),
    )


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


class AfterJump(NamedTuple):
    """X at its times, just after one jump, and once the drift has acted on that."""

    value: Values
    peak: Values
    rest: Values


def _after_jump(
    equation: Equation, times: Values, which: Values, place: Scalar, lag: Scalar, added: Values
) -> AfterJump:
    """`added` is the noise's own path. Its jump comes at this `place` in its interval."""
    ends = times.ravel()
    first = jnp.argmin(jnp.where(added.ravel() != 0, ends, np.inf))
    when = place * ends[first] + (1 - place) * jnp.where(ends < ends[first], ends, 0).max()
    peak, rest = equation.after_a_jump(when, which * added.ravel()[first], lag)
    is_after = (times >= ends[first]).reshape(times.shape + (1,) * rest.ndim)
    return AfterJump(jnp.where(is_after, rest, equation.x0), peak, rest)


def large_jumps(noises: Sequence[AnyIntegral], equation: Equation, step: float) -> list[LargeJumps]:
    """Those of each noise, early and late in their intervals, with an `AfterJump` for a path."""
    dtype = noises[0].dtype
    times, lag = noises[0]._observed().astype(dtype), min(step, horizon_of(noises[0])) / 1000
    return [
        jumps.mapped(Partial(_after_jump, equation, times, which, *np.array([place, lag], dtype)))
        for noise, which in zip(noises, np.eye(len(noises), dtype=dtype), strict=True)
        for jumps in noise._large_jumps()
        for place in (0.01, 0.99)
    ]


class AbstractWalk(AbstractJumpProcess):
    """A process whose sampler steps along the ordered stream."""

    _tables: eqx.AbstractVar[Walk]

    def _score(self) -> Sampler | None:
        stream, stops = self._tables.stream, self._tables.stops
        return (
            Walk(stream, stops, (_Score(np.zeros((), self.dtype)),), ()) if stream.scored else None
        )

    def _shown(self) -> dict[str, Any]:
        return {name: value for name, value in super()._shown().items() if name != "dtype"}

    def _workload(self) -> Workload:
        walk = self._tables
        size = sum(np.size(x) for x in jax.tree.leaves(walk.schemes[0].start()))
        jumps = float(walk.stream.mean_count)
        # A batch runs until its longest path ends.
        steps = jumps + 3 * math.sqrt(jumps) + int(walk.stops.count)
        return Workload(16 + size, steps * max(size / 16, 1))


class Walked(AbstractWalk):
    """One level of a process."""

    dtype: np.dtype = eqx.field(static=True)
    _tables: Walk


def coupled_levels(
    noises: Sequence[AnyIntegral],
    scheme: AbstractScheme | Callable[[OrderedStream], AbstractScheme],
    pace: Pace,
    equation: Equation | None = None,
) -> Levels:
    """A level draws the jumps of its fine cutoff, and the coarse path ignores those below its own.

    `pace` is that of level 0. If its step is infinite, only the cutoffs are refined. The limit is
    the model, so the user's cutoff and choice for small jumps play no part.
    """
    has_effect, first = equation is not None and equation.small_jumps is not None, noises[0]

    def refined(noise: AnyIntegral, factors: list[int]) -> list[Noise]:
        cutoffs = [cutoff_for(noise.grid, noise.measure, _FIRST_JUMPS * k) for k in factors]
        method = "gaussian" if has_effect or not direction(noise.measure) else "drop"
        return [Noise(noise.grid, noise.measure, cutoff, method) for cutoff in cutoffs]

    def level(number: int) -> Walked:
        factors = [REFINEMENT**number, REFINEMENT ** max(number - 1, 0)]
        with building("A level", noises):
            stream = OrderedStream(
                [refined(x, factors) for x in noises], first._ends(), first.dtype
            )
        paces = [pace._replace(split=k if pace.max_step < math.inf else 1) for k in factors]
        own = scheme if isinstance(scheme, AbstractScheme) else scheme(stream)
        return Walked(
            first.dtype, make_walk(first._observed(), first.dtype, stream, [own] * 2, paces)
        )

    return level


def noise_levels(noise: AnyIntegral) -> Levels:
    """Those of a `LevyProcess` or a `LevyIntegral` by itself."""
    return coupled_levels([noise], Equation(np.zeros((), noise.dtype)), Pace(math.inf, "even"))
