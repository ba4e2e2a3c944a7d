"""A path watched in continuous time: its minimum, its maximum and its first exit.

Between two steps a path is a Brownian bridge in the clock of its own variance. A bridge from x to y
of variance v has the maximum (x + y + s) / 2, where s² = (y - x)² + 2 v E and E is exponential, and
likewise the minimum (x + y - s) / 2. The two share E, which matters only if one step holds both of
a path's extremes or touches both barriers. Steps are short enough that none does.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from .._numerics import validation
from .._numerics.backend import to_numpy
from .._numerics.internals import is_traced, primal
from .._numerics.types import Scalar, Values
from .._user.switches import coarsened
from ..cutoffs import AbstractCutoff
from ..sampling.ordered import EvenClock, OrderedStream, Stage
from ..sampling.randomness import draws, exponential, normal, uniform
from ..sampling.resolution import with_effects_below
from ..sampling.walk import MAX_STEPS, NO_EVENT, AbstractScheme, Move, Pace, Walk, root, select
from .base import EXACT, LargeJumps, Levels, building
from .coefficients import variance_at_start
from .equation import Equation, PathState
from .integral import LevyIntegral
from .levy import LevyProcess
from .samplers import Composed, Sampler
from .sde import SDE, AsEquation
from .step_size import RULE_OF_THUMB
from .walks import (
    AbstractWalk,
    AfterJump,
    coupled_levels,
    horizon_of,
    large_jumps,
    make_walk,
    ordered_stream,
)

# One of n even steps holds both extremes with a probability of the order of exp(-π √n).
_EVEN_STEPS = 64
# A step's variance is at most the square of the distance between the barriers, over this.
_STEPS_ACROSS = 32
# The bridges of a vector's entries use the streams from here up, far from the Brownian motions'.
_BRIDGES = 2**30

# A barrier is at least this many of the largest small jumps from the start.
_FINENESS = 30


class Watched(NamedTuple):
    """A sample of `Extremes`."""

    value: Values
    minimum: Values
    maximum: Values
    exit_time: Values
    exit_value: Values


class _Bridge(NamedTuple):
    """A step from `first` to `last`, with the spread s, and then by a jump to `after`."""

    start: Values
    end: Values
    first: Values
    last: Values
    variance: Values
    spread: Values
    after: Values

    def extremes(self) -> tuple[Values, Values]:
        excess = jnp.where(self.variance > 0, self.spread - jnp.abs(self.last - self.first), 0) / 2
        low, high = jnp.minimum(self.first, self.last), jnp.maximum(self.first, self.last)
        return low - excess, high + excess

    def time_at(self, distance: Values, key: Array) -> Values:
        """When it first goes `distance` from its start, given the extreme beyond that.

        By reflection, the passages over `distance` and over the rest of the spread take up the
        whole variance. The ratio of their times is then one of the two roots in Michael, Schucany
        and Haas's method for the inverse Gaussian law, chosen with a weight of 1 + ratio.
        """
        rest = self.spread - distance
        bits = draws(key, _BRIDGES, NO_EVENT, (2, *rest.shape))
        choice = uniform(bits[0], bits[1], rest.dtype)
        half = self.variance * normal(bits[1], rest.dtype) ** 2 / (2 * distance * rest)
        factor = 1 + half + jnp.sqrt(half * (2 + half))
        early = choice * (1 + factor) * self.spread < factor * rest + distance
        share = distance / (distance + jnp.where(early, rest * factor, rest / factor))
        return self.start + (self.end - self.start) * jnp.where(rest > 0, share, 1)


class _Watching(NamedTuple):
    """`bridge` is the last step that began inside the barriers."""

    path: PathState
    minimum: Values
    maximum: Values
    bridge: _Bridge | None


class _Watch(AbstractScheme):
    equation: Equation
    barriers: tuple[Values, Values] | None

    def start(self) -> _Watching:
        x0 = self.equation.x0
        zero = np.zeros(x0.shape, x0.dtype)
        bridge = self.barriers and _Bridge(zero, zero, x0, x0, zero, zero, x0)
        return _Watching(self.equation.start(), x0, x0, bridge)

    def brownian_shape(self) -> tuple[int, ...] | None:
        return self.equation.brownian_shape()

    def value(self, state: _Watching) -> Values:
        return self.equation.value(state.path)

    def has_speed(self) -> bool:
        return self.equation.has_speed()

    def speed(self, state: _Watching, *others: Scalar) -> Scalar:
        return self.equation.speed(state.path, *others)

    def _inside(self, state: _Watching) -> Values:
        assert self.barriers is not None
        return (state.minimum > self.barriers[0]) & (state.maximum < self.barriers[1])

    def advance(
        self, state: _Watching, move: Move, stream: OrderedStream, stage: Stage
    ) -> _Watching:
        before, variance = self.equation.glide(state.path, move, stream)
        path = self.equation.leap(before, move)
        first, last, after = map(self.equation.value, (state.path, before, path))
        bits = stage(lambda: draws(move.key, _BRIDGES, move.event, first.shape))
        spread = stage(
            lambda: root((last - first) ** 2 + 2 * variance * exponential(bits, first.dtype))
        )
        bridge = _Bridge(move.start, move.end, first, last, variance, spread, after)
        low, high = map(self.equation.inside, bridge.extremes())
        return _Watching(
            path,
            jnp.minimum(state.minimum, jnp.minimum(low, after)),
            jnp.maximum(state.maximum, jnp.maximum(high, after)),
            state.bridge and select(self._inside(state), bridge, state.bridge),
        )

    def _exit(self, state: _Watching, key: Array) -> tuple[Values, Values]:
        if self.barriers is None or state.bridge is None:
            return jnp.full_like(state.minimum, jnp.inf), self.value(state)
        (lower, upper), bridge = self.barriers, state.bridge
        low, high = bridge.extremes()
        down = jnp.where(low <= lower, bridge.first - lower, jnp.inf)
        up = jnp.where(high >= upper, upper - bridge.first, jnp.inf)
        distance = jnp.minimum(down, up)
        creeps = (distance > 0) & jnp.isfinite(distance)
        time = jnp.where(creeps, bridge.time_at(distance, key), bridge.end)
        value = jnp.where(creeps, jnp.where(down < up, lower, upper), bridge.after)
        return jnp.where(self._inside(state), jnp.inf, time), value

    def finish(self, values: Values, state: _Watching, key: Array) -> Watched:
        found = state.minimum, state.maximum, *self._exit(state, key)
        return Watched(
            self.equation.finish(values, state.path, key),
            *(jnp.where(jnp.isfinite(state.path.x), x, jnp.nan) for x in found),
        )


class _Survival(eqx.Module):
    """Whether a path has left, as a step in its extremes, which a gradient then includes."""

    lower: Values
    upper: Values
    times: Values

    def __call__(self, path: Watched) -> Watched:
        inside = (path.minimum > self.lower) & (path.maximum < self.upper)
        time = jnp.where(inside, jnp.inf, self.times.max() / 2).astype(path.minimum.dtype)
        last = path.value[self.times.argmax()] if self.times.ndim else path.value
        # With the barriers among them, a gradient in those alone is refused too.
        time, last, _ = coarsened((*path[3:], self), (time, last, self))
        return Watched(*path[:3], time, last)


def _step_between(barriers: Values, variance: Values, horizon: float, steps: float) -> float:
    """One of at least `steps`, that does not touch both barriers."""
    steps = max(steps, _STEPS_ACROSS * np.max(variance / np.ravel(barriers[1] - barriers[0]) ** 2))
    if steps > MAX_STEPS:
        raise ValueError(
            f"the barriers are only {np.min(barriers[1] - barriers[0]):.3g} apart, which would "
            f"take {steps:.3g} steps; a path leaves them almost at once, so watch a shorter time"
        )
    return horizon / steps


def _beside_barriers(noise: Any, cutoff: Any, distance: float) -> AbstractCutoff | None:
    """A lower cutoff, if the library chose one whose small jumps could go this far."""
    if not (noise._is_automatic and 0 < distance < np.inf):
        return cutoff
    grid, measure = to_numpy(primal((noise.grid, noise.measure)))
    with building("Extremes"):
        return with_effects_below(grid, measure, cutoff, distance / _FINENESS) or cutoff


def _walk(process: Any, scheme: _Watch, barriers: Values) -> Walk:
    """Extremes feel small jumps and long steps more than a smooth function does."""
    is_sde, (noises, own, equation, pace) = isinstance(process, SDE), AsEquation.of(process)
    horizon, known = horizon_of(noises[0]), to_numpy(primal(equation))

    def variance(of_noises: Values) -> Values:
        if not is_sde or is_traced(known) or scheme.barriers is None:
            return np.sum(of_noises) * (not is_sde)
        with building("Extremes"):
            return np.nan_to_num(variance_at_start(known, horizon, of_noises))

    cutoffs, start = [], 0 if is_traced(known) else known.x0
    room = np.ravel(np.minimum(start - barriers[0], barriers[1] - start))
    if equation.small_jumps is None and not equation.has_speed():
        own = tuple(noise.cutoff for noise in noises)
    for noise, cutoff, alone in zip(noises, own, np.eye(len(noises)), strict=True):
        gain = np.sqrt(np.maximum(variance(alone) - variance(0 * alone), 1e-300))
        cutoffs.append(
            _beside_barriers(noise, cutoff, np.min(room / gain, where=room > 0, initial=np.inf))
        )
    stream = ordered_stream(noises, cutoffs, equation)
    is_even = isinstance(stream.clock, EvenClock) and not is_sde
    steps = _EVEN_STEPS if is_even else RULE_OF_THUMB * (max(horizon, 1) if is_sde else 1)
    step = _step_between(barriers, variance(stream.total_variances), horizon, min(steps, 2**16))
    pace = pace if is_sde else Pace(step, "loose")
    if is_sde and not process._step_is_given:
        pace = pace._replace(max_step=min(step, pace.max_step))
    return make_walk(noises[0]._observed(), process.dtype, stream, [scheme], [pace])


def _watched(x0: Values, lower: Values, upper: Values, after: AfterJump) -> Watched:
    value, peak, rest = after
    exits = (peak <= lower) | (peak >= upper)
    path, when = jnp.stack([x0, peak, rest]), jnp.where(exits, 0 * x0, np.inf)
    return Watched(value, path.min(axis=0), path.max(axis=0), when, jnp.where(exits, peak, rest))


class Extremes(AbstractWalk):
    """A process watched at every instant from 0 to its last time T, with no bias from the dates.

    Jumps count at their own times, and between them the path is a Brownian bridge. That is exact in
    law for a `LevyProcess` with nothing to cut, such as Kou's. A sample has:

    - `value`: the process at its times;
    - `minimum`, `maximum`: over [0, T], the start included;
    - `exit_time`: the first time that it is at or beyond a barrier, and `inf` if there is none;
    - `exit_value`: where it then is, or X_T if it stays inside.

    Each entry of a vector is watched by itself, so these have the shape of X.

    Args:
        process: a `LevyProcess`, a `LevyIntegral` or an `SDE`.
        lower, upper: the barriers, with lower < upper. For a vector they may have its shape.

    >>> import jaxcut as jc
    >>> watched = Extremes(jc.LevyProcess(jc.Stable.from_scale(1.5), 1.0), lower=-1, upper=1)
    >>> paths = jc.simulate(0, watched, 1000)
    >>> left = (paths.minimum <= -1) | (paths.maximum >= 1)
    >>> bool((left == (paths.exit_time <= 1)).all())
    True
    """

    process: Any
    lower: Values
    upper: Values
    dtype: np.dtype = eqx.field(static=True)
    _tables: Walk

    def __init__(self, process: Any, *, lower: ArrayLike = -math.inf, upper: ArrayLike = math.inf):
        kinds: Any = LevyProcess | LevyIntegral | SDE
        validation.instance("process", process, kinds, "a LevyProcess, a LevyIntegral or an SDE")
        if is_traced(primal((lower, upper))):
            raise TypeError("barriers set the steps, so they cannot be traced by jit or vmap")
        self.process, self.dtype = process, process.dtype
        self.lower = validation.in_range("lower", lower, ends="[)")
        self.upper = validation.in_range("upper", upper, ends="(]")
        equation = AsEquation.of(process).equation
        for name, barrier in (("lower", self.lower), ("upper", self.upper)):
            if barrier.shape not in ((), equation.x0.shape):
                raise ValueError(
                    f"{name} must be a number or have the shape of X, {equation.x0.shape}, got "
                    f"shape {barrier.shape}"
                )
        low, high = (np.asarray(primal(x)) for x in (self.lower, self.upper))
        barriers: Any = low.astype(self.dtype), high.astype(self.dtype)
        if np.any(low >= high):
            raise ValueError(f"lower must be below upper, got {low} and {high}")
        scheme = _Watch(equation, barriers if any(np.isfinite(b).any() for b in barriers) else None)
        self._tables = _walk(process, scheme, np.array(np.broadcast_arrays(low, high)))

    @property
    def times(self) -> Values | None:
        """Those of the process."""
        return self.process.times

    def _checked_sampler(self, key: Any = None) -> Sampler:
        sampler, scheme = super()._checked_sampler(key), self._tables.schemes[0]
        if not is_traced(self) or getattr(scheme, "barriers", None) is None:
            return sampler
        noise = AsEquation.of(self.process).noises[0]
        return Composed(_Survival(self.lower, self.upper, noise._observed()), sampler)

    def _large_jumps(self) -> list[LargeJumps]:
        noises, _, equation, pace = AsEquation.of(self.process)
        watch = Partial(_watched, equation.x0, self.lower, self.upper)
        return [jumps.mapped(watch) for jumps in large_jumps(noises, equation, pace.max_step)]

    def _levels(self) -> Levels:
        process, walk = self.process, self._tables
        is_sde, [scheme] = isinstance(process, SDE), walk.schemes
        if is_sde:
            noise = process._noises()[0]
            # A level's steps span both barriers less than once, or all would give one wrong answer.
            return process._levels(
                scheme, _STEPS_ACROSS * horizon_of(noise) / int(walk.stops.count)
            )
        if not np.any(process.residual_variance) and isinstance(walk.stream.clock, EvenClock):
            return EXACT
        crossings = float(walk.stream.total_variances.sum() / np.min(self.upper - self.lower) ** 2)
        pace = Pace(horizon_of(process) / max(crossings, 4), "graded")
        return coupled_levels([process], scheme, pace)
