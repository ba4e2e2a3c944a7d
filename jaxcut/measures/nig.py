"""The normal inverse Gaussian measure."""

import math

import numpy as np
from jax.typing import ArrayLike

from .._numerics import validation
from .._numerics.backend import xp
from .._numerics.bessel import log_scaled_k1
from .._numerics.types import Scalar, Values
from .base import AbstractMeasure


class NIG(AbstractMeasure):
    """The density delta alpha e^(beta z) K1(alpha |z|) / (pi |z|).

    log E e^(iuZ_1) = delta (sqrt(alpha^2 - beta^2) - sqrt(alpha^2 - (beta + iu)^2))
    (Barndorff-Nielsen, 1997). `alpha` and `delta` are positive, and |beta| < alpha.

    >>> NIG(alpha=15, beta=-5, delta=0.5)
    NIG(alpha=15, beta=-5, delta=0.5)
    """

    alpha: Scalar
    beta: Scalar
    delta: Scalar

    def __init__(self, alpha: ArrayLike, beta: ArrayLike, delta: ArrayLike):
        self.alpha = validation.positive("alpha", alpha)
        self.beta = validation.scalar("beta", beta, -self.alpha, self.alpha)
        self.delta = validation.positive("delta", delta)

    def log_density(self, z: Values) -> Values:
        log_z = xp.log(xp.abs(z))
        untempered = xp.log(self.delta / np.pi) + log_scaled_k1(xp.log(self.alpha) + log_z)
        return untempered - 2 * log_z - (self.alpha - xp.sign(z) * self.beta) * xp.abs(z)

    def decay_rates(self) -> tuple[Scalar, Scalar]:
        return self.alpha - self.beta, self.alpha + self.beta

    def unit_mean(self) -> Scalar:
        return self.delta * self.beta / xp.sqrt(math.prod(self.decay_rates()))

    def log_characteristic(self, u: Values) -> Values:
        (up, down), w = self.decay_rates(), 1j * u
        roots = xp.sqrt(up * down) + xp.sqrt(up - w) * xp.sqrt(down + w)
        return self.delta * w * (2 * self.beta + w) / roots

    def _tilted(self, theta: Scalar) -> "NIG":
        return NIG(self.alpha, self.beta + theta, self.delta)
