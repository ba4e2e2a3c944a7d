"""What every Lévy measure provides."""

import abc
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from .._numerics import scaled, validation
from .._numerics.compilation import barely_compiled, compiled, lightly_compiled
from .._numerics.internals import is_tracing
from .._numerics.logspace import Scaled, log_size
from .._numerics.precision import double_precision
from .._numerics.pytrees import Printable
from .._numerics.types import Values
from .fourier import ANY_DENSITY, TOO_ROUGH, Resolution, Transform, transform_of
from .laplace import Laplace, laplace_of
from .primitives import Primitives

# log v -> the real and the imaginary part of log E e^(ivZ_1), as two rows.
Exponent = Callable[[Array], Scaled]
# w -> log E e^(wZ_1) for a vector w, with an infinite scale where it diverges.
Cumulant = Callable[[Scaled], Scaled]


class AbstractMeasure(Printable):
    """A pure-jump Lévy process Z: its Lévy measure and its drift."""

    @abc.abstractmethod
    def _primitives(self) -> Primitives:
        """Any tables are built here, once, and not at each evaluation."""

    def _largest_jump(self) -> float:
        return math.inf

    def _resolution(self) -> Resolution:
        return ANY_DENSITY

    def _transform(self) -> Transform:
        return transform_of(primitives_of(self), self._resolution())

    def _exponent(self, transform: Callable[[], Transform]) -> Exponent:
        """The characteristic exponent as a pytree. A closed form has no need of `transform`."""
        return Partial(Transform.exponent, transform())

    def _cumulant(self, transform: Callable[[], Transform]) -> Cumulant:
        """The same on the real axis."""
        return Partial(Laplace.cumulant, laplace_of(transform()))

    @double_precision
    def tail(self, rho: ArrayLike) -> Values:
        """N(rho): the expected number of jumps with |z| > rho in unit time."""
        return _evaluate(self, Primitives.log_tail, _checked_size(rho))

    @double_precision
    def small_jump_variance(self, rho: ArrayLike) -> Values:
        """V(rho): the variance of the jumps with |z| <= rho in unit time."""
        return _evaluate(self, Primitives.log_variance, _checked_size(rho))

    @double_precision
    def cumulant(self, u: ArrayLike) -> Values:
        """log E exp(u Z_1) for real u, and `inf` where the expectation diverges.

        >>> import jaxcut as jc
        >>> jc.Gamma(shape=2, rate=4).cumulant([2.0, 4.0]).round(6).tolist()
        [1.386294, inf]
        """
        points = validation.in_range("u", u)
        value = _cumulant_at(self, self._cumulant(self._transform), points)
        if not is_tracing() and np.isnan(value).any() and not validation.has_nan(self):
            raise ValueError(TOO_ROUGH)
        return value


@barely_compiled
def primitives_of(measure: AbstractMeasure) -> Primitives:
    return measure._primitives()


@lightly_compiled
def _cumulant_at(measure: AbstractMeasure, cumulant: Cumulant, u: Array) -> Array:
    flat = jnp.ravel(u)
    value = cumulant(Scaled(flat, jnp.zeros_like(flat))).value
    value = scaled.held_constant(flat == 0, 0.0, value).reshape(jnp.shape(u))
    return validation.nan_if(validation.has_nan(measure) | jnp.isnan(u), value)


def _checked_size(rho: ArrayLike) -> Values:
    return validation.in_range("rho", rho, 0, math.inf, "[]")


@compiled
def _evaluate(
    measure: AbstractMeasure, log_function: Callable[[Primitives, Array], Array], rho: Array
) -> Array:
    value = jnp.exp(log_function(measure._primitives(), log_size(rho)))
    return validation.nan_if(validation.has_nan(measure) | jnp.isnan(rho), value)


def check_measure(measure: Any) -> None:
    validation.instance("measure", measure, AbstractMeasure, "a measure such as Stable(1.5)")
