"""Kernels: the deterministic weight g(t) of a jump at time t."""

import abc
import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from ._numerics import validation
from ._numerics.compilation import compiled
from ._numerics.continuation import Continued
from ._numerics.functions import scalar_function
from ._numerics.internals import is_traced
from ._numerics.logspace import Scaled
from ._numerics.precision import double_precision
from ._numerics.pytrees import Printable
from ._numerics.timeaxis import Nodes
from ._numerics.types import Scalar, Values

MAX_BREAKPOINTS = 1000


class AbstractKernel(Printable):
    """A function g on t > 0. A subclass gives `_evaluate`, and `_breakpoints` if it has any."""

    @abc.abstractmethod
    def _evaluate(self, nodes: Nodes) -> Scaled:
        """The sign of g and log |g|."""

    def _function(self) -> Callable[[Nodes], Scaled]:
        """`_evaluate` as a pytree. Any tables are built here, once, and not at each evaluation."""
        return Partial(type(self)._evaluate, self)

    def _breakpoints(self) -> tuple[float, ...]:
        return ()

    def _check(self, horizon: float) -> None:
        """Raise or warn if g is unfit on (0, horizon]. Called with concrete values only."""

    @double_precision
    def __call__(self, t: ArrayLike) -> Values:
        """g(t), for t >= 0."""
        times = validation.in_range("t", t, 0, ends="[)")
        return _value_at(self, times)


@compiled
def _value_at(kernel: AbstractKernel, times: Array) -> Array:
    return kernel._evaluate(Nodes.at(times)).value


class PowerKernel(AbstractKernel):
    """g(t) = t^-sigma, for sigma >= 0. With sigma = 0 the integral is the Lévy process itself.

    >>> float(PowerKernel(sigma=0.5)(0.25))
    2.0
    """

    sigma: Scalar

    def __init__(self, sigma: ArrayLike):
        self.sigma = validation.scalar("sigma", sigma, 0, ends="[)")

    def _evaluate(self, nodes: Nodes) -> Scaled:
        return Scaled(jnp.ones_like(nodes.log_lag), -self.sigma * nodes.log_times)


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

    def _evaluate(self, nodes: Nodes) -> Scaled:
        log_value = self.beta * nodes.log_times - self.rate * nodes.times
        return Scaled(jnp.ones_like(log_value), log_value)


class CustomKernel(AbstractKernel):
    """Your own g(t), written with `jax.numpy`.

    List its steps, zeros and singularities after 0 as `breakpoints`: grids are graded on both sides
    of each. Each new function compiles anew, while the parameters of an `equinox.Module` or a
    `jax.tree_util.Partial` can change for free.

    >>> step = CustomKernel(lambda t: jnp.where(t < 0.5, 1.0, -2.0), breakpoints=[0.5])
    >>> step([0.25, 0.75]).tolist()
    [1.0, -2.0]
    """

    fn: Callable[..., Any]
    breakpoints: tuple[float, ...] = eqx.field(static=True)

    def __init__(self, fn: Callable[..., Any], *, breakpoints: Sequence[float] = ()):
        self.fn = scalar_function("fn", fn)
        if is_traced(breakpoints):
            raise TypeError("breakpoints shape the grid, so they cannot be traced")
        points = np.unique(validation.in_range("breakpoints", breakpoints, 0, math.inf, "[)"))
        if points.size > MAX_BREAKPOINTS:
            raise ValueError(f"at most {MAX_BREAKPOINTS} breakpoints, got {points.size}")
        self.breakpoints = tuple(points[points > 0].tolist())

    def _breakpoints(self) -> tuple[float, ...]:
        return self.breakpoints

    def _function(self) -> Continued:
        return Continued("the kernel", self.fn, jnp.array((0.0, *self.breakpoints)))

    def _evaluate(self, nodes: Nodes) -> Scaled:
        return self._function()(nodes)

    def _check(self, horizon: float) -> None:
        _tables(self).warn_if_unsettled(0.0, horizon)


_tables = compiled(CustomKernel._function)
