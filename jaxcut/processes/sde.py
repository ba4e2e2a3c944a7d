"""Stochastic differential equations driven by jumps."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike

from .._numerics import validation
from .._numerics.backend import to_numpy, without_mesh
from .._numerics.internals import is_traced, primal
from .._numerics.types import Values
from ..cutoffs import AbstractCutoff, ConstantCutoff
from ..sampling.ordered import OrderedStream
from ..sampling.resolution import StepCutoff, cutoff_for, direction
from ..sampling.walk import AbstractScheme, Pace, Walk
from .base import REFINEMENT, LargeJumps, Levels, building
from .coefficients import check_gradient, checked_equation, marks_in_time
from .effect import SmallJumps
from .equation import Coefficient, Coefficients, Equation
from .integral import LevyIntegral
from .levy import LevyProcess
from .step_size import RULE_OF_THUMB, check_intensity, measured_steps
from .walks import (
    AbstractWalk,
    AfterJump,
    AnyIntegral,
    check_concrete,
    checked_step,
    coupled_levels,
    horizon_of,
    large_jumps,
    make_walk,
    ordered_stream,
)

# A noise whose cutoff is the library's gets this many jumps, or one for every few steps.
_LEAST_JUMPS, _STEPS_PER_JUMP = 32, 8
# The pilot of a noise with more jumps than this keeps only these, and so overstates the error.
_PILOT_JUMPS = 4096


def _checked_noises(noise: Any) -> tuple[AnyIntegral, ...]:
    noises = tuple(noise) if isinstance(noise, tuple | list) else (noise,)
    if not noises or not all(isinstance(each, LevyIntegral | LevyProcess) for each in noises):
        raise TypeError(
            f"noise must be a LevyProcess, a LevyIntegral or a tuple of them, got {noise!r:.80}"
        )
    first = noises[0]
    check_concrete(noises)
    for other in noises[1:]:
        same_shape = np.shape(other.times) == np.shape(first.times)
        if not same_shape or not np.allclose(other._observed(), first._observed(), 1e-12, 0):
            raise ValueError("the noises must all have the same times")
        if other.dtype != first.dtype:
            raise ValueError(f"the noises must have one dtype, got {first.dtype} and {other.dtype}")
    return noises


def _check_options(given: Coefficients, noise: Any) -> None:
    if given.effect is not None and given.jump is not None:
        raise TypeError("effect takes the place of jump: give one of them")
    if given.effect is not None and isinstance(noise, tuple):
        raise TypeError("effect is for one noise, not a tuple of them")
    if given.intensity is not None and not isinstance(noise, LevyProcess):
        raise TypeError("intensity is for one noise, which must be a LevyProcess")


def _value(after: AfterJump) -> Values:
    return after.value


class SDE(AbstractWalk):
    """dX = drift(t, X) dt + diffusion(t, X) dW + jump(t, X₋) dN, in Itô's sense.

    A sample is X at the times of `noise`, with the entries of a vector along its last axis. Steps
    end at each kept jump, and wherever a coefficient switches in time. Their error is of weak order
    2 in the drift, and in the Gaussian part too if that is additive, or X or that part is a single
    number. A stiff drift does not overshoot, and a path stays where the coefficients are defined,
    so CIR needs only a plain `jnp.sqrt`. A path that blows up or jumps out all the same is NaN from
    there on, and `simulate` and `estimate` count those.

    Args:
        noise: N, a `LevyProcess` or a `LevyIntegral`, or a tuple of m independent ones with the
            same times.
        x0: a number, or an array of shape (d,).
        drift: a function of (t, x), written with `jax.numpy`, that returns the shape of X.
        diffusion: returns the shape of X, for an independent W in each entry, or (d, k).
        jump: returns the shape of X, with one more axis of length m for a tuple. The default is 1.
        effect: in place of `jump`, a function of (t, x, z): what a jump z of N adds to X. N's drift
            and Brownian part act through its slope at z = 0. The mean and the variance of its small
            jumps are supplied.
        intensity: a function of (t, x), the speed >= 0 of the clock of a `LevyProcess`.
        max_step: the longest step. By default a pilot finds one with which the mean of a smooth
            function is within 1e-3 of its spread. If a coefficient or x0 is traced by `jit` or
            `vmap`, nothing can be measured, and it is min(T, 1) / 256.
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
    scheme: str = eqx.field(static=True)
    dtype: np.dtype = eqx.field(static=True)
    _step_is_given: bool = eqx.field(static=True)
    _pace: Pace = eqx.field(static=True)
    _cutoffs: tuple[AbstractCutoff | None, ...]
    _tables: Walk

    def __init__(
        self,
        noise: AnyIntegral | Sequence[AnyIntegral],
        x0: ArrayLike,
        *,
        drift: Coefficient | None = None,
        diffusion: Coefficient | None = None,
        jump: Coefficient | None = None,
        effect: Coefficient | None = None,
        intensity: Coefficient | None = None,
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
        given = Coefficients(drift, diffusion, jump, effect, intensity)
        _check_options(given, self.noise)
        horizon, x0 = horizon_of(noises[0]), self.x0.astype(self.dtype)
        with without_mesh():
            with jax.enable_x64(self.dtype == np.float64):
                equation = checked_equation(x0, given, count, horizon, scheme == "euler")
            marks, steps = marks_in_time(equation, horizon)
        self._cutoffs = tuple(x.cutoff for x in noises)
        if effect is not None and noises[0].measure._parts().cut is not None:
            if is_traced(noises):
                raise TypeError("an SDE with an effect has no gradient in a noise with small jumps")
            with building("SDE"):
                [one] = noises
                # An increasing noise keeps only their mean, if the library can make that enough.
                drops = one.small_jumps == "drop" or (one._is_automatic and direction(one.measure))
                method = "drop" if drops else "gaussian"
                small = SmallJumps(one.measure, not drops, self.dtype)
                if one._is_automatic and method != one.small_jumps:
                    self._cutoffs = (one._cutoff_with(None, method),)
            equation = dataclasses.replace(equation, small_jumps=small)

        if intensity is not None and isinstance(stepped := self._cutoffs[0], StepCutoff):
            # On a clock of its own the noise must be the same at all times.
            self._cutoffs = (ConstantCutoff(log_level=np.min(np.asarray(stepped.log_levels))),)

        self._step_is_given = max_step is not None
        pace = Pace(math.inf, "even" if scheme == "euler" else "graded", marks)
        if max_step is not None:
            self._pace = pace._replace(max_step=checked_step(max_step))
        elif is_traced(primal(equation)):
            self._pace = pace._replace(max_step=min(horizon, 1) / RULE_OF_THUMB, per_mark=4)
        else:
            self._pace, self._cutoffs = _measured(noises, self._cutoffs, equation, pace, steps)
        stream = ordered_stream(noises, self._cutoffs, equation)
        self._tables = make_walk(
            noises[0]._observed(), self.dtype, stream, [equation], [self._pace]
        )
        if intensity is not None and max_step is not None and not is_traced((noises, equation)):
            with building("SDE"):
                check_intensity(stream, equation, noises[0]._ends(), self._pace)

    @property
    def times(self) -> Values | None:
        """Those of the noise."""
        return self._noises()[0].times

    @property
    def max_step(self) -> float:
        """The longest step, as given or as measured."""
        return self._pace.max_step

    @property
    def _equation(self) -> Any:
        return self._tables.schemes[0]

    def _noises(self) -> tuple[AnyIntegral, ...]:
        return self.noise if isinstance(self.noise, tuple) else (self.noise,)

    def _shown(self) -> dict[str, Any]:
        return {
            "noise": self.noise,
            "x0": self.x0,
            "max_step": self.max_step,
            "scheme": self.scheme,
        }

    def _check_gradient(self) -> None:
        if is_traced(self) and not is_traced(known := primal(self._equation)):
            variances, horizon = self._tables.stream.total_variances, horizon_of(self._noises()[0])
            with building("SDE"):
                known, variances = to_numpy((known, variances))
                check_gradient(known, horizon, np.array(self._pace.marks), variances)

    def _large_jumps(self) -> list[LargeJumps]:
        found = large_jumps(self._noises(), self._equation, self.max_step)
        return [jumps.mapped(Partial(_value)) for jumps in found]

    def _levels(self, scheme: AbstractScheme | None = None, longest: float = math.inf) -> Levels:
        """With another `scheme`, those of a process that watches this one."""
        noises, equation, pace = self._noises(), self._equation, self._pace
        horizon = horizon_of(noises[0])
        if self._step_is_given:
            pace, _ = _measured(
                noises, self._cutoffs, equation, pace, marks_in_time(equation, horizon)[1]
            )
        # The third level is always drawn, and its steps are known to follow the equation.
        step = min(min(pace.max_step, self.max_step) * REFINEMENT**2, horizon / 4, longest)
        first = pace._replace(max_step=step, per_mark=-(-pace.per_mark // REFINEMENT**2))
        return coupled_levels(noises, scheme or equation, first, equation)


class AsEquation(NamedTuple):
    """An SDE, or an integral as the equation X = N."""

    noises: tuple[AnyIntegral, ...]
    cutoffs: tuple[AbstractCutoff | None, ...]
    equation: Equation
    pace: Pace

    @staticmethod
    def of(process: Any) -> "AsEquation":
        if isinstance(process, SDE):
            return AsEquation(process._noises(), process._cutoffs, process._equation, process._pace)
        plain = Equation(np.zeros((), process.dtype))
        return AsEquation((process,), (process.cutoff,), plain, Pace(math.inf, "even"))


def _measured(
    noises: Sequence[AnyIntegral], own: Any, equation: Equation, pace: Pace, steps: int
) -> tuple[Pace, tuple[AbstractCutoff | None, ...]]:
    """The default steps, from `steps` up, and the cutoffs that suit them."""
    (noises, own, equation), fewest = to_numpy(primal((noises, own, equation))), steps
    times, horizon = noises[0]._ends(), horizon_of(noises[0])

    def pace_for(steps: int) -> Pace:
        return pace._replace(max_step=horizon / steps, per_mark=steps // fewest)

    def jumps_for(steps: int) -> int:
        return _LEAST_JUMPS * 4 ** int(math.log(max(steps / _STEPS_PER_JUMP / _LEAST_JUMPS, 1), 4))

    @functools.cache
    def cutoffs(jumps: int) -> tuple[AbstractCutoff | None, ...]:
        # A clock may be slow, and an effect may magnify small jumps: they keep the noise's own.
        keeps = equation.coefficients[3:] != (None, None)
        return tuple(
            x._cutoff_with(jumps, x.small_jumps) if x._is_automatic and not keeps else cutoff
            for x, cutoff in zip(noises, own, strict=True)
        )

    @functools.cache
    def stream(jumps: int) -> OrderedStream:
        found = ordered_stream(noises, cutoffs(jumps), equation)
        if found.mean_count < 2 * _PILOT_JUMPS:
            return found
        coarse = [cutoff_for(x.grid, x.measure, _PILOT_JUMPS / len(noises)) for x in noises]
        return ordered_stream(noises, coarse, equation)

    with building("SDE"):
        if times[-1] > 0:
            steps = measured_steps(lambda n: stream(jumps_for(n)), equation, times, pace_for, steps)
        return pace_for(steps), cutoffs(jumps_for(steps))
