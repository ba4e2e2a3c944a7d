"""The normal inverse Gaussian measure."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from .._numerics import scaled, validation
from .._numerics.bessel import log_scaled_k1
from .._numerics.internals import is_traced
from .._numerics.logspace import LOG_INFINITY, Scaled, bounded_exp, log_exprel
from .._numerics.types import Scalar
from .base import Cumulant, Exponent
from .fourier import SMOOTH_DENSITY, Resolution, Transform
from .tabulated import SIDES, AbstractTemperedMeasure
from .tempered_exponent import polar


class NIG(AbstractTemperedMeasure):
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

    def _resolution(self) -> Resolution:
        return SMOOTH_DENSITY

    def _exponent(self, transform: Callable[[], Transform]) -> Exponent:
        return Partial(_exponent, self.delta, self._rates())

    def _cumulant(self, transform: Callable[[], Transform]) -> Cumulant:
        return Partial(_cumulant, self)


def _exponent(delta: Array, rates: Array, log_v: Array) -> Scaled:
    # alpha^2 - (beta + iv)^2 is (rate - iv) for one side times (rate + iv) for the other.
    log_moduli, angles, raised = polar(rates, log_v)
    a, angle, size = log_moduli.mean(axis=0), (angles[0] - angles[1]) / 2, angles.max(axis=0)
    log_scale = jnp.log(delta) + jnp.log(rates).mean() + a
    decay = -jnp.expm1(-a) - 2 * jnp.sin(angle / 2) ** 2
    return scaled.stack(
        Scaled(-jnp.ones(()), log_scale + jnp.log(decay) - 2 * raised),
        Scaled(jnp.sin(angle) / size, log_scale + jnp.log(size) - raised),
    )


def _cumulant(measure: NIG, w: Scaled) -> Scaled:
    up, down = measure._rates()
    u = w.factor * bounded_exp(w.log_scale)
    diverges = (u > up) | (u < -down)
    u = jnp.where(diverges, 0.0, u)
    roots = jnp.sqrt(up * down) + jnp.sqrt((up - u) * (down + u))
    return Scaled(
        jnp.where(diverges, 1.0, u * (2 * measure.beta + u) / roots),
        jnp.where(diverges, LOG_INFINITY, jnp.log(measure.delta)),
    )
