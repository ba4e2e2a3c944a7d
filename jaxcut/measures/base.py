"""What every Lévy measure provides."""

import abc
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike

from .._numerics import scaled, validation
from .._numerics.backend import hosted, xp
from .._numerics.compilation import lightly_compiled
from .._numerics.functions import hook, is_ours
from .._numerics.internals import is_tracing
from .._numerics.logspace import Scaled, log_size, log_sum
from .._numerics.precision import double_precision
from .._numerics.pytrees import Printable, cached_by_value
from .._numerics.types import Scalar, Values
from .density import Convention, Density, Tabulated
from .fourier import ANY_DENSITY, SMOOTH_DENSITY, TOO_ROUGH, Resolution, Transform, transform_of
from .laplace import Laplace, laplace_of
from .primitives import Primitives
from .survey import check_density, surveyed

# Panel edges in log(rate z). Below them the tempering is lost in rounding; above, e^(-rate z) is 0.
_TEMPERED_MESH = np.concatenate(
    [np.arange(-45.0, 0.0, 1.5), np.log([1.0, 2.5, 5.0]), np.log(np.arange(8.0, 808.0, 8.0))]
)

# log v -> the real and the imaginary part of log E e^(ivZ_1), as two rows.
Exponent = Callable[[Values], Scaled]
# w -> log E e^(wZ_1) for a vector w, with an infinite scale where it diverges.
Cumulant = Callable[[Scaled], Scaled]


class AbstractMeasure(Printable):
    """A Lévy process Z: its Lévy measure and its drift.

    A family of your own is a frozen Equinox module whose fields are its parameters. It gives
    `log_density`; `unit_mean` and `decay_rates` are optional.

    >>> class Laplace(AbstractMeasure):
    ...     rate: float
    ...
    ...     def log_density(self, z):
    ...         return -self.rate * abs(z)
    >>> round(float(Laplace(rate=4.0).tail(0.0)), 9)
    0.5
    """

    @abc.abstractmethod
    def log_density(self, z: Scalar) -> Scalar:
        """The logarithm of the Lévy density at one size z other than 0, and -inf where it is 0."""

    def unit_mean(self) -> Scalar | None:
        """E Z_1, which fixes the drift. With None, the jumps up to 1 are compensated."""
        return None

    def decay_rates(self) -> tuple[Scalar, Scalar] | None:
        """The rates at which the density decays exponentially, upwards and downwards.

        With `unit_mean`, they promise a smooth density that is a power law at 0, which needs no
        survey for steps and peaks and is several times quicker.
        """
        return None

    def __check_init__(self) -> None:
        if not is_tracing() and not is_ours(self.log_density):
            _check(self)

    def _support(self) -> tuple[float, float]:
        return -math.inf, math.inf

    def _largest_jump(self) -> float:
        return max(abs(end) for end in self._support())

    def _density(self) -> Density:
        return Density(hook(self.log_density), self._support())

    def _convention(self) -> Convention:
        mean = self.unit_mean()
        return Convention(xp.asarray(0.0 if mean is None else mean), np.False_, mean is not None)

    def _is_smooth(self) -> bool:
        return self.decay_rates() is not None and self.unit_mean() is not None

    def _primitives(self) -> Primitives:
        """Any tables are built here, once, and not at each evaluation."""
        rates = xp.asarray(self.decay_rates()) if self._is_smooth() else None
        return _tabulated(self._density(), rates, self._convention())

    def _resolution(self) -> Resolution:
        return SMOOTH_DENSITY if self._is_smooth() else ANY_DENSITY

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
        return _evaluate(self, Partial(Primitives.log_tail), _checked_size(rho))

    @double_precision
    def small_jump_variance(self, rho: ArrayLike) -> Values:
        """V(rho): the variance of the jumps with |z| <= rho in unit time."""
        return _evaluate(self, Partial(Primitives.log_variance), _checked_size(rho))

    @double_precision
    def small_jump_moment(self, rho: ArrayLike, p: ArrayLike) -> Values:
        """The integral of |z|^p over the jumps with |z| <= rho in unit time, for one p >= 0.

        It is `inf` if p does not exceed the index of the jumps.

        >>> import jaxcut as jc
        >>> round(float(jc.Stable(alpha=1.0).small_jump_moment(0.5, p=3)), 9)
        0.25
        """
        moment = Partial(_log_moment, validation.scalar("p", p, 0, ends="[)"))
        return _evaluate(self, moment, _checked_size(rho))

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


@cached_by_value
def _tabulated(density: Density, rates: Values | None, convention: Convention) -> Tabulated:
    if rates is None:
        return Tabulated(*surveyed(density), convention)
    return Tabulated(density, _TEMPERED_MESH - xp.log(rates)[:, None], convention)


@double_precision
def _check(measure: AbstractMeasure) -> None:
    check_density(measure._density())


def _log_moment(power: Scalar, primitives: Primitives, log_rho: Values) -> Values:
    return log_sum(primitives.log_moments(power, log_rho, beyond=False))


@hosted
def primitives_of(measure: AbstractMeasure) -> Primitives:
    return measure._primitives()


@lightly_compiled
def _cumulant_at(measure: AbstractMeasure, cumulant: Cumulant, u: Values) -> Values:
    flat = jnp.ravel(u)
    value = cumulant(Scaled(flat, jnp.zeros_like(flat))).value
    value = scaled.held_constant(flat == 0, 0.0, value).reshape(jnp.shape(u))
    return validation.nan_if(validation.has_nan(measure) | jnp.isnan(u), value)


def _checked_size(rho: ArrayLike) -> Values:
    return validation.in_range("rho", rho, 0, math.inf, "[]")


@hosted
def _evaluate(
    measure: AbstractMeasure, log_function: Callable[[Primitives, Values], Values], rho: Values
) -> Values:
    value = xp.exp(log_function(measure._primitives(), log_size(rho)))
    return validation.nan_if(validation.has_nan(measure) | xp.isnan(rho), value)


def check_measure(measure: Any) -> None:
    validation.instance("measure", measure, AbstractMeasure, "a measure such as Stable(1.5)")
