"""Stochastic differential equations driven by jumps."""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .._numerics import validation
from .._numerics.compilation import lightly_compiled
from .._numerics.internals import is_traced, primal
from .._numerics.types import Scalar, Values, Vector
from ..sampling.ordered_stops import Pace
from ..sampling.ordered_walk import AbstractScheme, Walk
from .base import REFINEMENT, Levels, building, without_mesh
from .integral import LevyIntegral
from .levy import LevyProcess
from .sde_equation import Coefficient, Coefficients, Equation, checked_equation
from .sde_levels import FIRST_SHARE, coupled_levels
from .sde_walks import (
    AbstractWalk,
    Integral,
    check_concrete,
    checked_step,
    horizon_of,
    make_walk,
    ordered_stream,
)

# By default, the steps to the horizon or to a unit of time, and to the drift's relaxation time.
DEFAULT_STEPS, _STEPS_TO_RELAX, _MOST_STEPS = 256, 64, 65_536


def _checked_noises(noise: Any) -> tuple[Integral, ...]:
    noises = tuple(noise) if isinstance(noise, tuple | list) else (noise,)
    if not noises or not all(isinstance(each, LevyIntegral | LevyProcess) for each in noises):
        raise TypeError(
            f"noise must be a LevyProcess, a LevyIntegral or a tuple of them, got {noise!r:.80}"
        )
    first = noises[0]
    check_concrete(noises)
    for other in noises[1:]:
        same_shape = np.shape(other.times) == np.shape(first.times)
        if not same_shape or not np.allclose(other._ends(), first._ends(), 1e-12, 0):
            raise ValueError("the noises must all have the same times")
        if other.dtype != first.dtype:
            raise ValueError(f"the noises must have one dtype, got {first.dtype} and {other.dtype}")
    return noises


@lightly_compiled
def _relaxation_rate(drift: Coefficient, x0: Values, times: Vector) -> Scalar:
    """The largest slope of an entry of the drift in its own variable, at x0."""
    slopes = jax.vmap(jax.jacfwd(lambda t, x: jnp.asarray(drift(t, x), x.dtype), 1), (0, None))
    rates = jnp.abs(slopes(times, x0).reshape(-1, x0.size, x0.size))
    # This is the slope on the diagonal, and the frequency of a pair of entries that oscillate.
    rates = jnp.sqrt(rates * rates.mT)
    return jnp.where(jnp.isfinite(rates), rates, 0).max()


def _default_step(equation: Equation, horizon: float) -> float:
    steps = DEFAULT_STEPS * max(horizon, 1)
    drift, x0 = primal((equation.coefficients.drift, equation.x0))
    if drift is not None and not is_traced((drift, x0)):
        with building("SDE"), jax.enable_x64(x0.dtype == np.float64):
            times = (horizon * np.array([0.125, 0.375, 0.625, 0.875])).astype(x0.dtype)
            wanted = _STEPS_TO_RELAX * horizon * float(_relaxation_rate(drift, x0, times))
        # A power of two, so that a small change of a parameter leaves the steps where they are.
        steps = max(steps, 2 ** math.ceil(math.log2(np.clip(wanted, 1, _MOST_STEPS))))
    return horizon / min(steps, _MOST_STEPS)


class SDE(AbstractWalk):
    """dX = drift(t, X) dt + diffusion(t, X) dW + jump(t, X₋) dN, in Itô's sense.

    A sample is X at the times of `noise`, with the entries of a vector along its last axis. The
    error is of weak order 1 in the step. A step never carries X past the point where its drift,
    extended as a line, vanishes, so a stiff drift does not blow up after a huge jump. A path that
    blows up all the same is NaN from there on, and `simulate` and `estimate` count those.

    Args:
        noise: N, a `LevyProcess` or a `LevyIntegral`, or a tuple of m independent ones with the
            same times.
        x0: a number, or an array of shape (d,).
        drift: a function of (t, x), written with `jax.numpy`, that returns the shape of X.
        diffusion: returns the shape of X, for an independent W in each entry, or (d, k).
        jump: returns the shape of X, with one more axis of length m for a tuple. The default is 1.
        max_step: the longest step. The default is min(T, 1) / 256, or 1/64 of the drift's
            relaxation time at x0 if that is less, but not below T / 65,536. Where jumps are dense
            enough to do as well, the default adds no steps to them.
        scheme: "jump_adapted" applies each kept jump at its own time. "euler" holds the
            coefficients over each step of a fixed grid.

    >>> import jaxcut as jc
    >>> noise = jc.LevyProcess(jc.Gamma(shape=2, rate=4), times=[0.5, 1.0])
    >>> growth = SDE(noise, 1.0, drift=lambda t, x: -0.2 * x, jump=lambda t, x: 0.5 * x)
    >>> found = jc.estimate(0, growth, lambda x: x[-1], n_paths=10_000)
    >>> bool(abs(found.mean - math.exp(0.05)) < 4 * found.standard_error)
    True
    """

    noise: Any
    x0: Values
    max_step: float = eqx.field(static=True)
    scheme: str = eqx.field(static=True)
    dtype: np.dtype = eqx.field(static=True)
    _step_is_given: bool = eqx.field(static=True)
    _tables: Walk

    def __init__(
        self,
        noise: Integral | Sequence[Integral],
        x0: ArrayLike,
        *,
        drift: Coefficient | None = None,
        diffusion: Coefficient | None = None,
        jump: Coefficient | None = None,
        max_step: ArrayLike | None = None,
        scheme: str = "jump_adapted",
    ):
        noises = _checked_noises(noise)
        count = None if noises[0] is noise else len(noises)
        self.noise, self.dtype = noise if count is None else noises, noises[0].dtype
        self.scheme = validation.choice("scheme", scheme, ("jump_adapted", "euler"))
        self.x0 = validation.in_range("x0", x0)
        if self.x0.ndim > 1 or not self.x0.size:
            raise ValueError(f"x0 must be a number or have shape (d,), got shape {self.x0.shape}")
        with without_mesh(), jax.enable_x64(self.dtype == np.float64):
            given = Coefficients(drift, diffusion, jump)
            equation = checked_equation(self.x0.astype(self.dtype), given, count, scheme == "euler")
        if max_step is None:
            pace = Pace(_default_step(equation, horizon_of(noises[0])), "loose")
        else:
            pace = Pace(checked_step(max_step), "graded")
        self.max_step, self._step_is_given = pace.max_step, max_step is not None
        pace = pace._replace(kind="even") if scheme == "euler" else pace
        self._tables = make_walk(noises[0], ordered_stream(noises), equation, pace)

    @property
    def times(self) -> Values | None:
        """Those of the noise."""
        return self._noises()[0].times

    def _noises(self) -> tuple[Integral, ...]:
        return self.noise if isinstance(self.noise, tuple) else (self.noise,)

    def _levels(self, scheme: AbstractScheme | None = None) -> Levels:
        """With another `scheme`, those of a process that watches this one."""
        equation: Any = self._tables.scheme
        step = _default_step(equation, horizon_of(self._noises()[0])) / FIRST_SHARE
        if self._step_is_given:
            # The third level is always drawn, and must see what the user's own step would.
            step = min(step, self.max_step * REFINEMENT**2)
        pace = Pace(step, "even" if equation.on_grid else "graded")
        return coupled_levels(self._noises(), scheme or equation, pace)
