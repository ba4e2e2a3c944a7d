"""The normal inverse Gaussian measure."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._numerics import validation
from .._numerics.bessel import log_scaled_k1
from .._numerics.logspace import bounded_exp, log_exprel
from .._numerics.precision import Values, is_traced
from .tabulated import SIDES, AbstractTemperedMeasure


class NIG(AbstractTemperedMeasure):
    """The density delta alpha e^(beta z) K1(alpha |z|) / (pi |z|).

    log E e^(iuZ_1) = delta (sqrt(alpha^2 - beta^2) - sqrt(alpha^2 - (beta + iu)^2))
    (Barndorff-Nielsen, 1997). `alpha` and `delta` are positive, and |beta| < alpha.

    >>> NIG(alpha=15, beta=-5, delta=0.5)
    NIG(alpha=15, beta=-5, delta=0.5)
    """

    alpha: Values
    beta: Values
    delta: Values

    def __init__(self, alpha: ArrayLike, beta: ArrayLike, delta: ArrayLike):
        self.alpha = validation.positive("alpha", alpha)
        if is_traced(self.alpha):
            skew = validation.scalar("beta", beta)
            self.beta = jnp.where(abs(skew) < self.alpha, skew, jnp.nan)
        else:
            self.beta = validation.scalar("beta", beta, -self.alpha, self.alpha)
        self.delta = validation.positive("delta", delta)

    def _rates(self) -> Array:
        return jnp.asarray(self.alpha - SIDES * self.beta)

    def _log_untempered(self, log_z: Array) -> Array:
        return jnp.log(self.delta / jnp.pi) - log_z + log_scaled_k1(jnp.log(self.alpha) + log_z)

    def _log_intensity(self, side: Array, log_z: Array) -> Array:
        return self._log_untempered(log_z) - (self.alpha - side * self.beta) * bounded_exp(log_z)

    def _skew(self) -> Array:
        return self.beta / self.alpha

    def _log_imbalance(self, log_z: Array) -> Array:
        z, tilt = bounded_exp(log_z), jnp.abs(self.beta)
        difference = log_exprel(-2 * tilt * z) - (self.alpha - tilt) * z
        return self._log_untempered(log_z) + 2 * log_z + jnp.log(2 * self.alpha) + difference
