"""The normal inverse Gaussian measure."""

import math
from collections.abc import Callable

import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike

from .._numerics import scaled, validation
from .._numerics.backend import xp
from .._numerics.bessel import log_scaled_k1
from .._numerics.internals import is_traced
from .._numerics.logspace import LOG_INFINITY, Scaled, bounded_exp
from .._numerics.types import Scalar, Values
from .base import AbstractMeasure, Cumulant, Exponent
from .fourier import Transform
from .tempered_exponent import polar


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
        if is_traced(self.alpha):
            skew = validation.scalar("beta", beta)
            self.beta = xp.where(abs(skew) < self.alpha, skew, xp.nan)
        else:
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

    def _exponent(self, transform: Callable[[], Transform]) -> Exponent:
        return Partial(_exponent, self.delta, xp.stack(self.decay_rates()))

    def _cumulant(self, transform: Callable[[], Transform]) -> Cumulant:
        return self._off_the_axis(Partial(_cumulant, self))


def _exponent(delta: Values, rates: Values, log_v: Values) -> Scaled:
    # alpha^2 - (beta + iv)^2 is (rate - iv) for one side times (rate + iv) for the other.
    log_moduli, angles, raised = polar(rates, log_v)
    a, angle, size = log_moduli.mean(axis=0), (angles[0] - angles[1]) / 2, angles.max(axis=0)
    log_scale = xp.log(delta) + xp.log(rates).mean() + a
    decay = -xp.expm1(-a) - 2 * xp.sin(angle / 2) ** 2
    return scaled.stack(
        Scaled(-xp.ones(()), log_scale + xp.log(decay) - 2 * raised),
        Scaled(xp.sin(angle) / size, log_scale + xp.log(size) - raised),
    )


def _cumulant(measure: NIG, w: Scaled) -> Scaled:
    up, down = measure.decay_rates()
    u = w.factor * bounded_exp(w.log_scale)
    diverges = (u > up) | (u < -down)
    u = xp.where(diverges, 0.0, u)
    roots = xp.sqrt(up * down) + xp.sqrt((up - u) * (down + u))
    return Scaled(
        xp.where(diverges, 1.0, u * (2 * measure.beta + u) / roots),
        xp.where(diverges, LOG_INFINITY, xp.log(measure.delta)),
    )
