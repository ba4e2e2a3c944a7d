"""Tempered stable measures: C e^(-rate |z|) |z|^(-1-index) on one side or on both."""

import abc
import functools

import numpy as np
from jax.typing import ArrayLike

from .._numerics import validation
from .._numerics.backend import may_hold, special, xp
from .._numerics.logspace import log_exprel, log_weight, safe_log
from .._numerics.types import Data, Flag, Float, Scalar, Values, Vector
from .base import AbstractMeasure
from .closed_form import ClosedForm, exprel, log1p
from .density import SIDES, Convention
from .primitives import Primitives


def _one_side(constant: Scalar, index: Scalar, rate: Scalar, summed: Flag, w: Values) -> Values:
    """C Gamma(-Y) [(rate - w)^Y - rate^Y] for upward jumps, or that less its linear term.

    It has removable poles at Y = 0 and 1. One form divides by Y - 1, and the other by Y.
    """
    index, x = xp.where(constant > 0, index, 0.0), xp.where(constant > 0, w / rate, 0.0)
    edge = (w == rate) & (constant > 0)
    # Next to an index of 1 the linear term is huge, and must not round the real part away.
    apart = summed & (index > 0.99) & ((1 - index) * xp.log1p(xp.abs(x)) < 1)
    low = summed & ~apart | (index < 0.5)
    x = xp.where(edge, 0.5, x)
    # Next to the edge, the difference from the rate is exact, and the ratio is not.
    rest = xp.where(edge | (x == 0), 1 - x, (rate - w) / rate)
    log_rest = log1p(-x, rest)
    power = log_rest * exprel(xp.where(low, index, index - 1) * log_rest)
    shape = power * xp.where(low, 1.0, rest) + xp.where(summed & ~apart, 0.0, x)
    shape /= xp.where(low, index - 1, index)
    if may_hold(apart):
        shape += xp.where(apart, x / xp.where(apart, 1 - index, 1.0), 0.0)
    on_edge = 1 / xp.where(index == 0, 1.0, index * xp.where(summed, 1 - index, 1.0))
    value = constant * xp.exp(special().gammaln(2 - index)) * rate**index
    return xp.where(edge & (index == 0), np.inf, value * xp.where(edge, on_edge, shape))


def _mean(index: Scalar, rates: Vector) -> Scalar:
    """E Z_1 / C, for one side or for two with the same index."""
    log_power = (index - 1) * xp.log(rates[0])
    if len(rates) == 1:
        return xp.exp(special().gammaln(1 - index) + log_power)
    log_ratio = xp.log1p((rates[1] - rates[0]) / rates[0])
    log_size = special().gammaln(2 - index) + log_power + log_exprel((index - 1) * log_ratio)
    return log_ratio * xp.exp(log_size)


class TwoSides(AbstractMeasure):
    """Any of the families below, in one parametrisation.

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

    def _jumps_exponent(self, summed: Flag, u: Values) -> Values:
        """That of the plain sum of the jumps, or else of the jumps less their mean."""
        sides = (SIDES, self.constants, self.indices, self.rates)
        sign, constants, indices, rates = (xp.reshape(x, (2,) + (1,) * xp.ndim(u)) for x in sides)
        return _one_side(constants, indices, rates, summed, 1j * u * sign).sum(axis=0)

    def log_characteristic(self, u: Values) -> Values:
        drift, summed = self._drift_and_summed()
        return self._jumps_exponent(summed, u) + 1j * drift * u

    def tilted_rates(self, theta: Scalar) -> Vector:
        return xp.where(self.constants > 0, self.rates - theta * SIDES, self.rates)

    def _drift_and_summed(self) -> tuple[Scalar, Flag]:
        # Next to an index of 1 the sums of the two sides are huge, and their difference is not.
        index = xp.where(self.constants > 0, self.indices, 0.0).max()
        summed = index < xp.where(self.constants.min() > 0, 0.99, 1.0)
        return xp.where(summed, 0.0, self.mean), summed

    def _convention(self) -> Convention:
        return Convention(*self._drift_and_summed(), True)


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
        return self._sides().log_characteristic(u)

    def _closed_form(self) -> ClosedForm:
        sides = self._sides()
        centred = functools.partial(sides._jumps_exponent, np.False_)
        radius = sides.rates.min() / 2
        return ClosedForm(sides.log_characteristic, sides._reach(), radius, sides.mean, centred)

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
        mean = constant * _mean(index, rates)
        return TwoSides(constant * present, index * np.ones(2), rates * np.ones(2), mean)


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

    def _tilted(self, theta: Scalar) -> "CGMY":
        return CGMY(self.C, self.G + theta, self.M - theta, self.Y)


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

    def _tilted(self, theta: Scalar) -> "VarianceGamma":
        rest = 1 - self.nu * theta * (self.theta + self.sigma**2 * theta / 2)
        drift = (self.theta + self.sigma**2 * theta) / rest
        return VarianceGamma(self.sigma / xp.sqrt(rest), self.nu, drift)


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

    def _tilted(self, theta: Scalar) -> "Gamma":
        return Gamma(self.shape, self.rate - theta)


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

    def _tilted(self, theta: Scalar) -> "TemperedStableSubordinator":
        return TemperedStableSubordinator(self.alpha, self.C, self.rate - theta)


class TemperedStable(AbstractTemperedStable):
    """The density C e^(-rate |z|) |z|^(-1-alpha), with its own three parameters on each side of 0.

    Each side adds C Gamma(-alpha) [(rate ∓ u)^alpha - rate^alpha] to log E e^(uZ_1), as in `CGMY`.
    At alpha = 1 that has a pole, which is linear in u and is left out. Each C is at least 0, each
    rate is positive, and each alpha is in [0, 2).

    >>> jumps = TemperedStable(C_up=2, rate_up=4, alpha_up=0, C_down=0, rate_down=1, alpha_down=0)
    >>> round(float(jumps.small_jump_variance(float("inf"))), 12)
    0.125
    """

    C_up: Scalar
    rate_up: Scalar
    alpha_up: Scalar
    C_down: Scalar
    rate_down: Scalar
    alpha_down: Scalar

    def __init__(
        self,
        C_up: ArrayLike,
        rate_up: ArrayLike,
        alpha_up: ArrayLike,
        C_down: ArrayLike,
        rate_down: ArrayLike,
        alpha_down: ArrayLike,
    ):
        self.C_up = validation.scalar("C_up", C_up, 0, ends="[)")
        self.rate_up = validation.positive("rate_up", rate_up)
        self.alpha_up = validation.scalar("alpha_up", alpha_up, 0, 2, "[)")
        self.C_down = validation.scalar("C_down", C_down, 0, ends="[)")
        self.rate_down = validation.positive("rate_down", rate_down)
        self.alpha_down = validation.scalar("alpha_down", alpha_down, 0, 2, "[)")

    def _sides(self) -> TwoSides:
        constants = xp.exp(xp.stack([log_weight(self.C_up), log_weight(self.C_down)]))
        indices = xp.stack([self.alpha_up, self.alpha_down])
        rates = xp.stack([self.rate_up, self.rate_down])
        gap = xp.where(indices == 1, 1.0, 1 - indices)
        means = xp.exp(special().gammaln(1 + gap)) / gap * rates**-gap
        up, down = constants * xp.where(indices == 1, -np.euler_gamma - xp.log(rates), means)
        return TwoSides(constants, indices, rates, up - down)

    def _tilted(self, theta: Scalar) -> "TemperedStable":
        up, down = self._sides().tilted_rates(theta)
        return TemperedStable(self.C_up, up, self.alpha_up, self.C_down, down, self.alpha_down)
