"""The jump diffusions of Merton and Kou."""

import abc
from collections.abc import Callable

from jax.typing import ArrayLike

from .._numerics import validation
from .._numerics.backend import xp
from .._numerics.types import Scalar, Values
from .algebra import Sum
from .base import AbstractMeasure, Cumulant, Exponent, Parts, Strip
from .brownian import Brownian
from .compound import CompoundPoisson, normal_law
from .fourier import Transform
from .primitives import Primitives
from .sizes import ExponentialSizes


class _AbstractNamedSum(AbstractMeasure):
    """A family with parameters of its own that is a sum of others."""

    @abc.abstractmethod
    def _sum(self) -> AbstractMeasure: ...

    def log_density(self, z: Values) -> Values:
        return self._sum().log_density(z)

    def log_characteristic(self, u: Values) -> Values:
        return self._sum().log_characteristic(u)

    def _strip(self) -> Strip:
        return self._sum()._strip()

    def _tilted(self, theta: Scalar) -> AbstractMeasure:
        return self._sum()._tilted(theta)

    def _parts(self) -> Parts:
        return self._sum()._parts()

    def _primitives(self) -> Primitives:
        return self._sum()._primitives()

    def _exponent(self, transform: Callable[[], Transform]) -> Exponent:
        return self._sum()._exponent(transform)

    def _cumulant(self, transform: Callable[[], Transform]) -> Cumulant:
        return self._sum()._cumulant(transform)


class Merton(_AbstractNamedSum):
    """`Brownian(sigma)` plus jumps at a `rate` whose sizes are normal (Merton, 1976).

    log E e^(uZ_1) = sigma^2 u^2 / 2 + rate (e^(mean u + sd^2 u^2 / 2) - 1). `sigma`, `rate` and
    `sd` are at least 0.

    >>> Merton(sigma=0.12, rate=0.4, mean=-0.12, sd=0.18)
    Merton(sigma=0.12, rate=0.4, mean=-0.12, sd=0.18)
    """

    sigma: Scalar
    rate: Scalar
    mean: Scalar
    sd: Scalar

    def __init__(self, sigma: ArrayLike, rate: ArrayLike, mean: ArrayLike, sd: ArrayLike):
        self.sigma = validation.scalar("sigma", sigma, 0, ends="[)")
        self.rate = validation.scalar("rate", rate, 0, ends="[)")
        self.mean = validation.scalar("mean", mean)
        self.sd = validation.scalar("sd", sd, 0, ends="[)")

    def _sum(self) -> Sum:
        sizes = normal_law(self.mean, self.sd)
        return Sum(Brownian(self.sigma), CompoundPoisson(self.rate, sizes))


class Kou(_AbstractNamedSum):
    """`Brownian(sigma)` plus jumps at a `rate` whose sizes are exponential (Kou, 2002).

    With probability `p` a jump is upward with mean 1 / `eta_up`, and otherwise downward with mean
    1 / `eta_down`. `sigma` and `rate` are at least 0, and the two eta are positive.

    >>> float(Kou(sigma=0.2, rate=3, p=0.4, eta_up=10, eta_down=5).tail(0.0).round(9))
    3.0
    """

    sigma: Scalar
    rate: Scalar
    p: Scalar
    eta_up: Scalar
    eta_down: Scalar

    def __init__(
        self,
        sigma: ArrayLike,
        rate: ArrayLike,
        p: ArrayLike,
        eta_up: ArrayLike,
        eta_down: ArrayLike,
    ):
        self.sigma = validation.scalar("sigma", sigma, 0, ends="[)")
        self.rate = validation.scalar("rate", rate, 0, ends="[)")
        self.p = validation.scalar("p", p, 0, 1, "[]")
        self.eta_up = validation.positive("eta_up", eta_up)
        self.eta_down = validation.positive("eta_down", eta_down)

    def _sum(self) -> Sum:
        sizes = ExponentialSizes(self.p, xp.stack([self.eta_up, self.eta_down]))
        return Sum(Brownian(self.sigma), CompoundPoisson(self.rate, sizes))
