"""Kernels: the deterministic weight g(t) of a jump at time t."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jax.typing import ArrayLike

from ._numerics import validation
from ._numerics.backend import double_precision, numpy_or_jit, xp
from ._numerics.internals import eval_context, is_traced, primal
from ._numerics.logspace import Scaled
from ._numerics.timeaxis import Nodes
from ._numerics.types import Scalar, Values
from ._user.breakpoints import FEW_SWITCHES, breakpoints_of
from ._user.functions import call_elementwise, refuse_overrides, scalar_function
from ._user.tabulation import FunctionTable, on_times
from ._user.time_functions import TimeFunction

MAX_BREAKPOINTS = 1000


class AbstractKernel(TimeFunction):
    """A function g on t > 0.

    A kernel of your own is a frozen Equinox module whose fields are its parameters. It gives
    `value` or `log_value`, and may list its steps, zeros and singularities as `breakpoints`.

    >>> class Ramp(AbstractKernel):
    ...     slope: float
    ...
    ...     def value(self, t):
    ...         return 1 + self.slope * t
    >>> float(Ramp(slope=2.0)(0.5))
    2.0
    """

    def __check_init__(self) -> None:
        refuse_overrides(self, AbstractKernel, ("value", "log_value"))

    def _breakpoints(self) -> tuple[float, ...]:
        return _checked_breakpoints(getattr(self, "breakpoints", ()))

    def _function(self, breakpoints: tuple[float, ...] = ()) -> Callable[[Nodes], Scaled]:
        """The sign of g and log |g| as a pytree, with more breakpoints than its own if given."""
        return self._on_nodes("the kernel", np.unique([0.0, *self._breakpoints(), *breakpoints]))

    def _on(self, horizon: Scalar) -> "AbstractKernel":
        """The kernel, ready to be traced on (0, horizon]."""
        return self

    def _features(self, horizon: Scalar, few: int = FEW_SWITCHES) -> tuple[float, ...]:
        """The breakpoints that the kernel needs up to the horizon, beside those that it lists."""
        if self._power_and_rate() is not None:
            return ()
        return breakpoints_of(self._on_times(), 0.0, horizon, self._breakpoints(), few)

    def _power_and_rate(self) -> tuple[Scalar, Scalar] | None:
        """The beta and rate, if g is t^beta exp(-rate t) and so is known to be analytic after 0."""
        return None

    @double_precision
    def __call__(self, t: ArrayLike) -> Values:
        """g(t), for t >= 0."""
        times = validation.in_range("t", t, 0, ends="[)")
        return _value_at(self, times)


def _checked_breakpoints(breakpoints: Sequence[float]) -> tuple[float, ...]:
    if is_traced(breakpoints):
        raise TypeError("breakpoints shape the grid, so they cannot be traced")
    points = np.unique(validation.in_range("breakpoints", breakpoints, 0, math.inf, "[)"))
    if points.size > MAX_BREAKPOINTS:
        raise ValueError(f"at most {MAX_BREAKPOINTS} breakpoints, got {points.size}")
    return tuple(points[points > 0].tolist())


@numpy_or_jit
def _value_at(kernel: AbstractKernel, times: Values) -> Values:
    return kernel._function()(Nodes.at(times)).value


class PowerKernel(AbstractKernel):
    """g(t) = t^-sigma, for any sigma. With sigma = 0 the integral is the Lévy process itself.

    >>> float(PowerKernel(sigma=0.5)(0.25))
    2.0
    """

    sigma: Scalar

    def __init__(self, sigma: ArrayLike):
        self.sigma = validation.scalar("sigma", sigma)

    def log_value(self, log_t: Values) -> Values:
        return -self.sigma * log_t

    def _power_and_rate(self) -> tuple[Scalar, Scalar]:
        return -self.sigma, np.zeros(())


class FlatKernel(AbstractKernel):
    """g = 1. With no parameter to trace, X is known to be Z even in an argument of `jit`."""

    def log_value(self, log_t: Values) -> Values:
        return xp.zeros_like(log_t)

    def _power_and_rate(self) -> tuple[Scalar, Scalar]:
        return np.zeros(()), np.zeros(())


class GammaKernel(AbstractKernel):
    """g(t) = t^beta exp(-rate t), for any beta and rate >= 0.

    With beta = 0 it is the kernel of the Ornstein-Uhlenbeck process.

    >>> GammaKernel(beta=-0.3, rate=2)
    GammaKernel(beta=-0.3, rate=2)
    """

    beta: Scalar
    rate: Scalar

    def __init__(self, beta: ArrayLike, rate: ArrayLike):
        self.beta = validation.scalar("beta", beta)
        self.rate = validation.scalar("rate", rate, 0, ends="[)")

    def log_value(self, log_t: Values) -> Values:
        return self.beta * log_t - self.rate * xp.exp(log_t)

    def _power_and_rate(self) -> tuple[Scalar, Scalar]:
        return self.beta, self.rate


class CustomKernel(AbstractKernel):
    """Your own g(t).

    Grids are graded on both sides of its steps and kinks, which are read from its trace, and of any
    `breakpoints`, such as a smooth zero. A function that is not written with `jax.numpy` is
    tabulated to a relative 1e-10, and has no gradient in its own parameters. Its windows, like any
    smooth bump, are found by a scan in steps of 3e-5 of the horizon.

    >>> step = CustomKernel(lambda t: xp.where(t < 0.5, 1.0, -2.0))
    >>> step([0.25, 0.75]).tolist()
    [1.0, -2.0]
    """

    fn: Callable[..., Any]
    breakpoints: tuple[float, ...] = eqx.field(static=True)

    def __init__(self, fn: Callable[..., Any], *, breakpoints: Sequence[float] = ()):
        self.fn = scalar_function("fn", fn, lambda source: FunctionTable(None, source))
        self.breakpoints = _checked_breakpoints(breakpoints)

    def value(self, t: Values) -> Values:
        return call_elementwise(self.fn, t)

    def _on(self, horizon: Scalar) -> AbstractKernel:
        end = primal(horizon)
        if not isinstance(self.fn, FunctionTable) or (not is_traced(end) and self.fn.covers(end)):
            return self
        if is_traced(end) or self.fn.source is None:
            raise TypeError("a kernel that is not written with jax.numpy needs a concrete horizon")
        with eval_context():
            table = on_times(self.fn.source, 0.0, float(end))
        return CustomKernel(
            FunctionTable(table.pieces, self.fn.source), breakpoints=self.breakpoints
        )
