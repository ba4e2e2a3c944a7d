"""Tempered stable measures: C e^(-rate |z|) |z|^(-1-index) on one side or on both."""

import abc
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from .._numerics import validation
from .._numerics.logspace import bounded_exp, log_exprel
from .._numerics.types import Scalar
from . import tempered_exponent
from .base import Cumulant, Exponent, Primitives
from .fourier import SMOOTH_DENSITY, Resolution, Transform
from .tabulated import AbstractTemperedMeasure


class _AbstractTemperedStable(AbstractTemperedMeasure):
    @abc.abstractmethod
    def _power_law(self) -> tuple[ArrayLike, ArrayLike]:
        """The constant C and the index."""

    def _log_power(self, log_z: Array) -> Array:
        constant, index = self._power_law()
        return jnp.log(constant) - index * log_z

    def _log_intensity(self, side: Array, log_z: Array) -> Array:
        rates = self._rates()
        rate = jnp.where(side > 0, rates[0], rates[-1])
        return self._log_power(log_z) - rate * bounded_exp(log_z)

    def _skew(self) -> Array:
        rates = self._rates()
        return jnp.ones(()) if len(rates) == 1 else (rates[1] - rates[0]) / rates.sum()

    def _log_imbalance(self, log_z: Array) -> Array:
        rates, z = self._rates(), bounded_exp(log_z)
        one_sided = self._log_power(log_z) + log_z - rates.min() * z
        if len(rates) == 1:
            return one_sided
        # max - min, unlike abs, has the same gradient as min at a tie.
        gap = rates.max() - rates.min()
        return one_sided + jnp.log(rates.sum()) + log_z + log_exprel(-gap * z)

    def _parameters(self) -> tuple[Array, Array, Array]:
        constant, index = (jnp.asarray(x, dtype=jnp.float64) for x in self._power_law())
        return constant, index, self._rates()

    def _primitives(self) -> Primitives:
        return AbstractTemperedMeasure._primitives(_TemperedStable(*self._parameters()))

    def _resolution(self) -> Resolution:
        return SMOOTH_DENSITY

    def _exponent(self, transform: Callable[[], Transform]) -> Exponent:
        return Partial(tempered_exponent.exponent, *self._parameters())

    def _cumulant(self, transform: Callable[[], Transform]) -> Cumulant:
        return Partial(tempered_exponent.cumulant, *self._parameters())


class _TemperedStable(_AbstractTemperedStable):
    """Any of the families below without its name, so that they share compiled code."""

    constant: Array
    index: Array
    rates: Array

    def _power_law(self) -> tuple[ArrayLike, ArrayLike]:
        return self.constant, self.index

    def _rates(self) -> Array:
        return self.rates


class CGMY(_AbstractTemperedStable):
    """The density C e^(-M z) z^(-1-Y) for z > 0, with G in the place of M for z < 0.

    log E e^(iuZ_1) = C Gamma(-Y) [(M - iu)^Y - M^Y + (G + iu)^Y - G^Y], by continuity at Y = 0
    and 1 (Carr, Geman, Madan and Yor, 2002). C, G and M are positive, and Y is in [0, 2).

    >>> CGMY(C=1, G=5, M=10, Y=0.5)
    CGMY(C=1, G=5, M=10, Y=0.5)
    """

    C: Scalar
    G: Scalar
    M: Scalar
    Y: Scalar

    def __init__(self, C: ArrayLike, G: ArrayLike, M: ArrayLike, Y: ArrayLike):
        self.C = validation.positive("C", C)
        self.G = validation.positive("G", G)
        self.M = validation.positive("M", M)
        self.Y = validation.scalar("Y", Y, 0, 2, "[)")

    def _power_law(self) -> tuple[ArrayLike, ArrayLike]:
        return self.C, self.Y

    def _rates(self) -> Array:
        return jnp.stack([self.M, self.G])


class VarianceGamma(_AbstractTemperedStable):
    """Brownian motion with volatility `sigma` and drift `theta`, on a Gamma clock of variance `nu`.

    E e^(iuZ_1) = (1 - iu theta nu + sigma^2 nu u^2 / 2)^(-1/nu) (Madan, Carr and Chang, 1998).
    `sigma` and `nu` are positive.
    """

    sigma: Scalar
    nu: Scalar
    theta: Scalar

    def __init__(self, sigma: ArrayLike, nu: ArrayLike, theta: ArrayLike):
        self.sigma = validation.positive("sigma", sigma)
        self.nu = validation.positive("nu", nu)
        self.theta = validation.scalar("theta", theta)

    def _power_law(self) -> tuple[ArrayLike, ArrayLike]:
        return 1 / self.nu, 0.0

    def _rates(self) -> Array:
        # The roots of the characteristic function's quadratic, without cancellation.
        middle = jnp.sqrt(2 / self.nu) / self.sigma
        tilt = jnp.arcsinh(self.theta / (self.sigma**2 * middle))
        return middle * jnp.exp(jnp.stack([-tilt, tilt]))


class Gamma(_AbstractTemperedStable):
    """The density shape e^(-rate z) / z on z > 0, with both parameters positive.

    Z increases, and Z_t has the Gamma law with shape `shape * t` and rate `rate`.

    >>> round(float(Gamma(shape=2, rate=4).small_jump_variance(float("inf"))), 12)
    0.125
    """

    shape: Scalar
    rate: Scalar

    def __init__(self, shape: ArrayLike, rate: ArrayLike):
        self.shape = validation.positive("shape", shape)
        self.rate = validation.positive("rate", rate)

    def _power_law(self) -> tuple[ArrayLike, ArrayLike]:
        return self.shape, 0.0

    def _rates(self) -> Array:
        return jnp.stack([self.rate])


class TemperedStableSubordinator(_AbstractTemperedStable):
    """The density C e^(-rate z) z^(-1-alpha) on z > 0. Z is the sum of its jumps.

    `alpha` is in [0, 1), and `C` and `rate` are positive.
    """

    alpha: Scalar
    C: Scalar
    rate: Scalar

    def __init__(self, alpha: ArrayLike, C: ArrayLike, rate: ArrayLike):
        self.alpha = validation.scalar("alpha", alpha, 0, 1, "[)")
        self.C = validation.positive("C", C)
        self.rate = validation.positive("rate", rate)

    def _power_law(self) -> tuple[ArrayLike, ArrayLike]:
        return self.C, self.alpha

    def _rates(self) -> Array:
        return jnp.stack([self.rate])
