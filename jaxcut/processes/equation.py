"""One step of an SDE: Platen's scheme of weak order 2 between jumps, or Euler's on a fixed grid."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics.backend import refuse_gradient
from .._numerics.types import Scalar, Values
from ..sampling.ordered import OrderedStream, Stage
from ..sampling.walk import AbstractScheme, Move, root, select
from .effect import SmallJumps

Coefficient = Callable[..., Any]

# A step stops this short of where the drift would vanish, so that rounding cannot carry it past.
_REACH = 0.9999
# In this many steps a steep well takes X back from any jump.
_STEPS_AFTER_A_JUMP = 512
# An intensity that would bring this many jumps by the horizon has exploded.
MOST_JUMPS_BY_INTENSITY = 1e6
_NO_INTENSITY_GRADIENT = (
    "an SDE with an intensity has no gradient: a change of the intensity changes the number of "
    "jumps. Take differences with one key"
)


class Coefficients(NamedTuple):
    """Each is None if the user gave none."""

    drift: Coefficient | None = None
    diffusion: Coefficient | None = None
    jump: Coefficient | None = None
    effect: Coefficient | None = None
    intensity: Coefficient | None = None


def _flow(drift: Callable[[Values], Values], x: Values) -> Callable[[Scalar], Values]:
    """How far the drift carries X in a time: Euler's step, but not past where the drift dies."""
    value, derivative = jax.linearize(drift, x)
    if x.ndim == 0:
        rate = limit = -derivative(jnp.ones_like(x))
    else:
        # Each entry has its own rate, so that a stiff one does not hold up the slow ones. Where the
        # drift as a whole dies away, a quick entry is unstable unless it also keeps to that rate.
        direction = value / jnp.abs(value).max()
        change = derivative(direction)
        overall = -(change * direction).sum() / (direction**2).sum()
        rate = jnp.where(overall > 0, jnp.abs(change / direction), -change / direction)
        limit = jnp.where(overall > rate, overall, rate)

    def after(duration: Scalar) -> Values:
        too_far = (duration * rate > _REACH) & jnp.isfinite(rate)
        return value * jnp.where(too_far, _REACH / limit, duration)

    return after


class PathState(NamedTuple):
    """X, which may have strayed past an edge of its domain.

    Attributes:
        lost: in float32, what rounding has so far kept out of `x`.
        held: on a fixed grid, the time and the value at which the coefficients are held.
    """

    x: Values
    lost: Values | None
    held: tuple[Scalar, Values] | None

    def moved(self, change: Values) -> "PathState":
        if self.lost is None:
            return self._replace(x=self.x + change)
        change += self.lost
        x = self.x + change
        return self._replace(x=x, lost=jnp.where(jnp.isfinite(x), change - (x - self.x), 0))


class _Local(NamedTuple):
    """What a step would add with the coefficients of one point, beside the drift and the jump.

    `deviation` is that of `noise`, and has a sign if each entry feels one Gaussian alone.
    """

    push: Values
    noise: Values
    deviation: Values
    is_signed: bool


class Equation(AbstractScheme):
    """dX = drift dt + diffusion dW + jump dN. With no coefficients, X is x0 + N.

    Attributes:
        domain: the box in which the coefficients are defined. They are read at its nearest point,
            which is also the path's value, while the state itself may stray: a state that was put
            back would gain a drift.
        poles: the entries whose drift repels them from a pole at 0, which only a jump can cross.
    """

    x0: Values
    coefficients: Coefficients = Coefficients()
    domain: tuple[Values, Values] | None = None
    poles: Values | None = None
    small_jumps: SmallJumps | None = None
    brownian: tuple[int, ...] | None = eqx.field(static=True, default=None)
    on_grid: bool = eqx.field(static=True, default=False)

    def start(self) -> PathState:
        lost = np.zeros(self.x0.shape, np.float32) if self.x0.dtype == np.float32 else None
        return PathState(
            self.x0, lost, (np.zeros((), self.x0.dtype), self.x0) if self.on_grid else None
        )

    def brownian_shape(self) -> tuple[int, ...] | None:
        return self.brownian

    def inside(self, x: Values) -> Values:
        return x if self.domain is None else jnp.where(jnp.isinf(x), x, jnp.clip(x, *self.domain))

    def value(self, state: PathState) -> Values:
        return self.inside(state.x)

    def finish(self, values: Values, state: PathState, key: Array) -> Values:
        """NaN is the one sign of a path that blew up, which the driver counts."""
        return jnp.where(jnp.isfinite(values), values, jnp.nan)

    def at(self, function: Any, t: Scalar, x: Values, *size: Scalar) -> Values:
        if self.domain is not None:
            # On the very edge a root has an infinite slope, which would turn a slope of 0 to NaN.
            (low, high), nudge = self.domain, 4 * np.finfo(x.dtype).eps
            low = low * (1 + nudge * jnp.sign(low)) + 1e-30
            x = jnp.clip(x, low, high * (1 - nudge * jnp.sign(high)) - 1e-30)
        return jnp.asarray(function(t, x, *size)).astype(x.dtype)

    def gains(self, t: Scalar, x: Values, count: int) -> list[Any]:
        """The factor of each noise's drift."""
        _, _, jump, effect, _ = self.coefficients
        if effect is not None:
            return [SmallJumps.slope(lambda z: self.at(effect, t, x, z), x.dtype)]
        if jump is None:
            return [1] * count
        gains = self.at(jump, t, x).reshape(*x.shape, count)
        return [gains[..., i] for i in range(count)]

    def _local(self, t: Scalar, x: Values, move: Move, stream: OrderedStream) -> _Local:
        over, (_, diffusion, _, effect, _) = move.over, self.coefficients
        gains, zero = self.gains(t, x, len(move.jump)), jnp.zeros_like(x)
        push = sum((gain * drift for gain, drift in zip(gains, over.drift, strict=True)), zero)
        if self.small_jumps is not None:
            mean, gains[0] = self.small_jumps.terms(
                lambda z: self.at(effect, t, x, z), gains[0], stream.tracks[0], move
            )
            push += mean
        terms = [
            (gains[i] * over.gaussian[i] + zero, gains[i] * root(over.variance[i]) + zero)
            for i, track in enumerate(stream.tracks)
            if track.variances[move.cutoff] is not None
        ]
        if diffusion is not None:
            assert over.brownian is not None
            # A matrix mixes the Brownian motions, and otherwise each entry has its own.
            volatility = self.at(diffusion, t, x)
            pair = volatility * over.brownian, volatility * jnp.sqrt(over.duration)
            if volatility.ndim < 2:
                terms.append(pair)
            elif volatility.shape[1] == 1:
                terms.append((pair[0].reshape(x.shape), pair[1].reshape(x.shape)))
            else:
                sums = pair[0].sum(axis=1), root((pair[1] ** 2).sum(axis=1))
                terms += [(sums[0].reshape(x.shape), sums[1].reshape(x.shape)), (zero, zero)]
        if len(terms) < 2:
            noise, deviation = terms[0] if terms else (zero, zero)
            return _Local(push, noise, deviation, True)
        noise, variance = sum(noise for noise, _ in terms), sum(each**2 for _, each in terms)
        return _Local(push, noise, root(variance), False)

    def _drifted(self, t: Scalar, x: Values) -> Callable[[Scalar], Any]:
        drift = self.coefficients.drift
        return (lambda _: 0) if drift is None else _flow(lambda y: self.at(drift, t, y), x)

    def _reflected(self, x: Values, change: Values) -> Values:
        if self.poles is None:
            return change
        return jnp.where(self.poles & (x * (x + change) < 0), -2 * x - change, change)

    def _held(self, state: PathState) -> tuple[Scalar, Values]:
        assert state.held is not None
        # A step that starts at a switch in time lies after it.
        return state.held[0] * (1 + 16 * np.finfo(state.x.dtype).eps), state.held[1]

    def glide(
        self, state: PathState, move: Move, stream: OrderedStream
    ) -> tuple[PathState, Values]:
        """The state just before the step's jump, and the variance of its way there."""
        if state.held is not None:
            (t, x), since = self._held(state), state.held[0]
            here, flow = self._local(t, x, move, stream), self._drifted(t, x)
            change = flow(move.end - since) - flow(move.start - since) + here.push + here.noise
            return state.moved(self._reflected(state.x, change)), here.deviation**2

        # The middle time keeps the order, and is safe from a switch or a pole at either end.
        t, x, duration = (move.start + move.end) / 2, state.x, move.over.duration
        here = self._local(t, x, move, stream)
        push = self._drifted(t, x)(duration) + here.push
        end, above, below = (
            x + self._reflected(x, push + y) for y in (here.noise, here.deviation, -here.deviation)
        )
        later = self._drifted(t, end)(duration) + self._local(t, end, move, stream).push
        noise = here.noise
        if self.coefficients[1:4] != (None, None, None):
            up, down = (self._local(t, y, move, stream) for y in (above, below))
            felt = here.deviation != 0
            draw = jnp.where(felt, here.noise / jnp.where(felt, here.deviation, 1), 0)
            noise = (up.noise + down.noise + 2 * here.noise) / 4
            if x.ndim == 0 and not here.is_signed:
                # For one number, several Gaussians are one.
                as_one = (up.deviation + down.deviation + 2 * here.deviation) / 4 * draw
                noise = jnp.where(felt, as_one, noise)
            noise += (up.deviation - down.deviation) * (draw**2 - 1) / 4
        return state.moved(self._reflected(x, (push + later) / 2 + noise)), here.deviation**2

    def _jumped(self, t: Scalar, x: Values, jumps: Any) -> Values:
        """What a jump of each noise adds to x."""
        if (effect := self.coefficients.effect) is not None:
            [jump] = jumps
            return jnp.where(jump != 0, self.at(effect, t, x, jnp.where(jump != 0, jump, 1)), 0)
        change = jnp.zeros_like(x)
        for gain, jump in zip(self.gains(t, x, len(jumps)), jumps, strict=True):
            # A jump of size 0 still has a derivative.
            change += jnp.where((jump != 0) | jnp.isfinite(gain), gain, 0) * jump
        return change

    def leap(self, before: PathState, move: Move) -> PathState:
        """The state after the step's jump."""
        t, x = (move.end, before.x) if before.held is None else self._held(before)
        change = self._jumped(t, x, move.jump)
        if self.domain is not None and not self.on_grid:
            # Unlike a step's error, a jump out of the domain is the equation's own.
            landing = self.inside(x) + change
            slack = 1e-6 * (abs(change) + abs(landing)) + 1e-25
            change = jnp.where(abs(self.inside(landing) - landing) > slack, jnp.nan, change)
        state = before.moved(change)
        return state._replace(
            held=state.held and select(move.at_stop, (move.end, state.x), state.held)
        )

    def advance(
        self, state: PathState, move: Move, stream: OrderedStream, stage: Stage
    ) -> PathState:
        return self.leap(self.glide(state, move, stream)[0], move)

    def after_a_jump(self, t: Scalar, jumps: Values, lag: Scalar) -> tuple[Values, Values]:
        """Where the noises' `jumps` take X from x0, and where the drift has it a short `lag` later.

        By then a steep well has taken X back, and one entry has moved the others.
        """
        change = self._jumped(t, self.x0, list(jumps))
        if (intensity := self.coefficients.intensity) is not None:
            change *= self.at(intensity, t, self.x0) > 0
        # So that Euler's steps, which are unstable for a quick oscillation, cannot magnify it.
        reach = jnp.abs(change).max()

        def step(_: Array, away: Values) -> Values:
            moved = away + self._drifted(t, self.x0 + away)(lag / _STEPS_AFTER_A_JUMP)
            return jnp.where(jnp.isfinite(moved), jnp.clip(moved, -reach, reach), away / 2)

        later = jax.lax.fori_loop(0, _STEPS_AFTER_A_JUMP, step, change)
        return self.inside(self.x0 + change), self.inside(self.x0 + later)

    def method_for(self, noise: Any) -> str:
        """For the stream's small jumps. An effect needs their variance, and acts on it itself."""
        return noise.small_jumps if self.small_jumps is None else "gaussian"

    def has_speed(self) -> bool:
        return self.coefficients.intensity is not None

    def speed(
        self, state: PathState, start: Scalar, end: Scalar, rate: Scalar, jumps: Scalar
    ) -> Scalar:
        intensity = self.coefficients.intensity
        t, x = (start, state.x) if state.held is None else self._held(state)
        now = speed = self.at(intensity, t + (end - start) * 1e-3 * (not self.on_grid), x)
        if not self.on_grid:
            # Halfway through the step, or after the mean wait for a jump that will end it early.
            wait = (end - start) / (2 + jnp.maximum(now, 0) * rate * (end - start))
            speed = jnp.maximum(self.at(intensity, t + wait, x + self._drifted(t, x)(wait)), 0)
        valid = (now >= 0) & (speed * jumps < jnp.maximum(MOST_JUMPS_BY_INTENSITY, 100 * jumps))
        return refuse_gradient(jnp.where(valid, speed, jnp.nan), reason=_NO_INTENSITY_GRADIENT)
