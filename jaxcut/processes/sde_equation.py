"""One Euler step of an SDE, and the checks of its coefficients."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics.types import Scalar, Values
from .._user.functions import snapshot
from ..sampling.ordered import OrderedStream, Stage
from ..sampling.ordered_walk import AbstractScheme, Move, select

Coefficient = Callable[[Scalar, Values], Any]

# A step stops this short of where the drift would vanish, so that rounding cannot carry it past.
_REACH = 0.9999


class Coefficients(NamedTuple):
    """Each is None if the user gave none."""

    drift: Coefficient | None = None
    diffusion: Coefficient | None = None
    jump: Coefficient | None = None


def _call(function: Coefficient, t: Scalar, x: Values) -> Values:
    return jnp.asarray(function(t, x)).astype(x.dtype)


def _flow(drift: Coefficient, t: Scalar, x: Values) -> Callable[[Scalar], Values]:
    """How far the drift carries X in a time: Euler's step, but not past where the drift dies."""
    value, derivative = jax.linearize(lambda x: _call(drift, t, x), x)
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


class State(NamedTuple):
    """X, and for a fixed grid the time and the value at which the coefficients are held."""

    x: Values
    held: tuple[Scalar, Values] | None


class Equation(AbstractScheme):
    """dX = drift dt + diffusion dW + jump dN. With no coefficients, X is x0 + N."""

    x0: Values
    coefficients: Coefficients = Coefficients()
    brownian: tuple[int, ...] | None = eqx.field(static=True, default=None)
    on_grid: bool = eqx.field(static=True, default=False)

    def start(self) -> State:
        return State(self.x0, (np.zeros((), self.x0.dtype), self.x0) if self.on_grid else None)

    def brownian_shape(self) -> tuple[int, ...] | None:
        return self.brownian

    def value(self, state: State) -> Values:
        return state.x

    def finish(self, values: Values, state: State, key: Array) -> Values:
        """NaN is the one sign of a path that blew up, which the driver counts."""
        return jnp.where(jnp.isfinite(values), values, jnp.nan)

    def _gains(self, t: Scalar, x: Values, count: int) -> list[Any]:
        """The factor of each noise."""
        if self.coefficients.jump is None:
            return [1] * count
        gains = _call(self.coefficients.jump, t, x).reshape(*x.shape, count)
        return [gains[..., i] for i in range(count)]

    def glide(self, state: State, move: Move) -> tuple[Values, Values]:
        """X just before the step's jump, and the variance of its way there."""
        (t, x), over = state.held or (move.start, state.x), move.over
        drift, diffusion, _ = self.coefficients
        change, variance = jnp.zeros_like(x), jnp.zeros_like(x)
        if drift is not None:
            flow = _flow(drift, t, x)
            change = (
                flow(move.end - t) - flow(move.start - t) if self.on_grid else flow(over.duration)
            )
        if diffusion is not None:
            assert over.brownian is not None
            # A matrix mixes the Brownian motions, and otherwise each entry has its own.
            volatility = _call(diffusion, t, x)
            terms = volatility * over.brownian, volatility**2 * over.duration
            if volatility.ndim == 2:
                terms = jax.tree.map(lambda term: term.sum(axis=1).reshape(x.shape), terms)
            change, variance = change + terms[0], variance + terms[1]
        for i, gain in enumerate(self._gains(t, x, len(move.jump))):
            change += gain * (over.drift[i] + over.gaussian[i])
            variance += gain**2 * over.variance[i]
        return state.x + change, variance

    def leap(self, state: State, before: Values, move: Move) -> State:
        """The state after the step's jump, from X just before it."""
        gains = self._gains(*(state.held or (move.end, before)), len(move.jump))
        x = before
        for gain, jump in zip(gains, move.jump, strict=True):
            # A jump of size 0 still has a derivative.
            x += jnp.where((jump != 0) | jnp.isfinite(gain), gain, 0) * jump
        return State(x, state.held and select(move.at_stop, (move.end, x), state.held))

    def advance(self, state: State, move: Move, stream: OrderedStream, stage: Stage) -> State:
        return self.leap(state, self.glide(state, move)[0], move)


def _checked(
    name: str, function: Any, x0: Values, fits: Callable[[tuple[int, ...]], bool], wanted: str
) -> tuple[Coefficient | None, tuple[int, ...]]:
    """A coefficient as it is now, and the shape that it returns."""
    if function is None:
        return None, ()
    example = jax.ShapeDtypeStruct((), x0.dtype), jax.ShapeDtypeStruct(x0.shape, x0.dtype)
    traced = snapshot(name, function, *example)
    try:
        found = jax.eval_shape(lambda t, x: jnp.asarray(traced(t, x)), *example)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name}(t, x) must return one array, of shape {wanted}") from error
    if jnp.issubdtype(found.dtype, jnp.complexfloating):
        raise TypeError(f"{name}(t, x) must return real numbers, got {found.dtype}")
    if not fits(found.shape):
        raise ValueError(f"{name}(t, x) must return shape {wanted}, got {found.shape}")
    return traced, found.shape


def checked_equation(
    x0: Values, given: Coefficients, noises: int | None, on_grid: bool
) -> Equation:
    """`noises` is the length of their tuple, or None for one by itself."""
    like_x, rows = f"{x0.shape}, as x0 has", x0.size
    drift, _ = _checked("drift", given.drift, x0, x0.shape.__eq__, like_x)
    diffusion, shape = _checked(
        "diffusion",
        given.diffusion,
        x0,
        lambda shape: shape == x0.shape or (len(shape) == 2 and shape[0] == rows),
        f"{like_x}, or ({rows}, k) for k Brownian motions",
    )
    shapes, wanted = [x0.shape], like_x
    if noises is not None:
        shapes = [(*x0.shape, noises), (rows, noises)] + [x0.shape] * (noises == 1)
        wanted = f"{shapes[0]}, with a column for each noise"
    jump, _ = _checked("jump", given.jump, x0, shapes.__contains__, wanted)
    brownian = None if diffusion is None else shape[-1:]
    return Equation(x0, Coefficients(drift, diffusion, jump), brownian, on_grid)
