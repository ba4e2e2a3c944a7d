"""Tempered stable measures: C e^(-rate |z|) |z|^(-1-index) on one side or on both."""

import abc
from collections.abc import Callable

import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike

from .._numerics import validation
from .._numerics.backend import xp
from .._numerics.logspace import safe_log
from .._numerics.types import Data, Float, Scalar, Values, Vector
from . import tempered_exponent
from .base import AbstractMeasure, Cumulant, Exponent, Primitives
from .density import SIDES, Convention
from .fourier import Transform


class TwoSides(AbstractMeasure):
    """Any of the families below without its name, so that they share compiled code.

    Each field has an entry for the positive and the negative side.
    """

    constants: Float[Data, " 2"]
    indices: Float[Data, " 2"]
    rates: Float[Data, " 2"]
    mean: Scalar

    def log_density(self, z: Values) -> Values:
        log_constant, index, rate = (
            xp.where(z > 0, pair[0], pair[1])
            for pair in (safe_log(self.constants), self.indices, self.rates)
        )
        return log_constant - (1 + index) * xp.log(xp.abs(z)) - rate * xp.abs(z)

    def decay_rates(self) -> tuple[Scalar, Scalar]:
        return self.rates[0], self.rates[1]

    def unit_mean(self) -> Scalar:
        return self.mean

    def _convention(self) -> Convention:
        # Next to an index of 1 the sums of the two sides are huge, and their difference is not.
        index = xp.where(self.constants > 0, self.indices, 0.0).max()
        summed = index < xp.where(self.constants.min() > 0, 0.99, 1.0)
        return Convention(xp.where(summed, 0.0, self.mean), summed, True)


class AbstractTemperedStable(AbstractMeasure):
    @abc.abstractmethod
    def _sides(self) -> TwoSides: ...

    def log_density(self, z: Values) -> Values:
        return self._sides().log_density(z)

    def decay_rates(self) -> tuple[Scalar, Scalar]:
        return self._sides().decay_rates()

    def unit_mean(self) -> Scalar:
        return self._sides().mean

    def log_characteristic(self, u: Values) -> Values:
        sides, w = self._sides(), 1j * u
        convention = sides._convention()
        up, down = (
            tempered_exponent.one_side(
                sides.constants[k], sides.indices[k], sides.rates[k], convention.summed, sign * w
            )
            for k, sign in enumerate(SIDES)
        )
        return up + down + convention.value * w

    def _primitives(self) -> Primitives:
        return self._sides()._primitives()


class _AbstractOneIndex(AbstractTemperedStable):
    """A subordinator, or two sides that differ in their rates alone."""

    @abc.abstractmethod
    def _parameters(self) -> tuple[Scalar, Scalar, Vector]:
        """The constant C, the index, and the rate of each side that has jumps."""

    def _sides(self) -> TwoSides:
        constant, index, rates = self._parameters()
        present = np.arange(2) < len(rates)
        mean = constant * tempered_exponent.mean(index, rates)
        return TwoSides(constant * present, index * np.ones(2), rates * np.ones(2), mean)

    def _exponent(self, transform: Callable[[], Transform]) -> Exponent:
        return Partial(tempered_exponent.exponent, *self._parameters())

    def _cumulant(self, transform: Callable[[], Transform]) -> Cumulant:
        return self._off_the_axis(Partial(tempered_exponent.cumulant, *self._parameters()))


class CGMY(_AbstractOneIndex):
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

    def _parameters(self) -> tuple[Scalar, Scalar, Vector]:
        return self.C, self.Y, xp.stack([self.M, self.G])


class VarianceGamma(_AbstractOneIndex):
    """Brownian motion with volatility `sigma` and drift `theta`, on a Gamma clock of variance `nu`.

    E e^(iuZ_1) = (1 - iu theta nu + sigma^2 nu u^2 / 2)^(-1/nu) (Madan, Carr and Chang, 1998).
    `sigma` and `nu` are positive.

    >>> round(float(VarianceGamma(sigma=0.2, nu=0.5, theta=0).small_jump_variance(np.inf)), 12)
    0.04
    """

    sigma: Scalar
    nu: Scalar
    theta: Scalar

    def __init__(self, sigma: ArrayLike, nu: ArrayLike, theta: ArrayLike):
        self.sigma = validation.positive("sigma", sigma)
        self.nu = validation.positive("nu", nu)
        self.theta = validation.scalar("theta", theta)

    def _parameters(self) -> tuple[Scalar, Scalar, Vector]:
        # The roots of the characteristic function's quadratic, without cancellation.
        middle = xp.sqrt(2 / self.nu) / self.sigma
        tilt = xp.arcsinh(self.theta / (self.sigma**2 * middle))
        return 1 / self.nu, np.zeros(()), middle * xp.exp(xp.stack([-tilt, tilt]))


class Gamma(_AbstractOneIndex):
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

    def _parameters(self) -> tuple[Scalar, Scalar, Vector]:
        return self.shape, np.zeros(()), xp.stack([self.rate])


class TemperedStableSubordinator(_AbstractOneIndex):
    """The density C e^(-rate z) z^(-1-alpha) on z > 0. Z is the sum of its jumps.

    `alpha` is in [0, 1), and `C` and `rate` are positive.

    >>> round(float(TemperedStableSubordinator(0.5, C=1, rate=np.pi).unit_mean()), 12)
    1.0
    """

    alpha: Scalar
    C: Scalar
    rate: Scalar

    def __init__(self, alpha: ArrayLike, C: ArrayLike, rate: ArrayLike):
        self.alpha = validation.scalar("alpha", alpha, 0, 1, "[)")
        self.C = validation.positive("C", C)
        self.rate = validation.positive("rate", rate)

    def _parameters(self) -> tuple[Scalar, Scalar, Vector]:
        return self.C, self.alpha, xp.stack([self.rate])
