"""The Meixner measure."""

import numpy as np
from jax.typing import ArrayLike

from .._numerics import validation
from .._numerics.backend import xp
from .._numerics.types import Scalar, Values
from .base import AbstractMeasure


class Meixner(AbstractMeasure):
    """The density d e^(b z / a) / (z sinh(pi z / a)).

    log E e^(uZ_1) = 2 d log(cos(b / 2) / cos((a u + b) / 2)) (Schoutens, 2003). `a` and `d` are
    positive, and |b| < pi.

    >>> Meixner(a=0.4, b=-1.5, d=0.35)
    Meixner(a=0.4, b=-1.5, d=0.35)
    """

    a: Scalar
    b: Scalar
    d: Scalar

    def __init__(self, a: ArrayLike, b: ArrayLike, d: ArrayLike):
        self.a = validation.positive("a", a)
        self.b = validation.scalar("b", b, -np.pi, np.pi)
        self.d = validation.positive("d", d)

    def log_density(self, z: Values) -> Values:
        x = xp.abs(z) / self.a
        spread = xp.log(-xp.abs(z) * xp.expm1(-2 * np.pi * x))
        return xp.log(2 * self.d) - (np.pi - self.b * xp.sign(z)) * x - spread

    def decay_rates(self) -> tuple[Scalar, Scalar]:
        return (np.pi - self.b) / self.a, (np.pi + self.b) / self.a

    def unit_mean(self) -> Scalar:
        return self.a * self.d * xp.tan(self.b / 2)

    def log_characteristic(self, u: Values) -> Values:
        # The cosine is written with the exponential that decays, so that it cannot overflow.
        angle = (self.b + 1j * self.a * u) * xp.where(u.real < 0, -1.0, 1.0)
        cosine = (1 + xp.exp(1j * angle)) / 2
        logs = 2 * self.d * (xp.log(xp.cos(self.b / 2)) - xp.log(cosine) + 0.5j * angle)
        return xp.where(xp.abs(cosine) < 1e-15, np.inf, logs)

    def _tilted(self, theta: Scalar) -> "Meixner":
        return Meixner(self.a, self.b + self.a * theta, self.d)
