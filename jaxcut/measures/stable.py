"""Stable measures, whose tails and moments have closed forms."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jax.tree_util import Partial
from jax.typing import ArrayLike

from .._numerics import scaled, validation
from .._numerics.logspace import LOG_INFINITY, LOG_ZERO, Scaled, cap_at, safe_log
from .._numerics.precision import double_precision
from .._numerics.types import Scalar
from .base import AbstractMeasure, Cumulant, Exponent, Primitives
from .fourier import SMOOTH_DENSITY, Resolution, Transform


def _power(log_sides: Array, exponent: Array, log_size: Array) -> Array:
    """Each side's constant times size^exponent. An empty side stays empty at any size."""
    log_sides = log_sides.reshape((2,) + (1,) * jnp.ndim(log_size))
    return jnp.where(log_sides < LOG_ZERO / 2, LOG_ZERO, log_sides + exponent * log_size)


def _power_law(alpha: Array, log_masses: Array) -> tuple[Partial, Partial, Partial]:
    return (
        Partial(_power, log_masses + jnp.log(alpha), -alpha),
        Partial(_power, log_masses, -alpha),
        Partial(_power, log_masses + jnp.log(alpha / (2 - alpha)), 2 - alpha),
    )


def log_scale_per_mass(alpha: ArrayLike) -> Array:
    """log(scale^alpha / M) = log(2 Gamma(1 - alpha) cos(pi alpha / 2)), smooth through 1."""
    return gammaln(2 - alpha) + jnp.log(jnp.pi * jnp.sinc((1 - alpha) / 2))


class Stable(AbstractMeasure):
    """The density alpha M (1 ± beta) |z|^(-1-alpha) for z ≷ 0.

    Z_1 has SciPy's `levy_stable` law in the S1 parametrisation, with location 0.

    Args:
        alpha: the index, in (0, 2).
        M: half the expected number of jumps beyond 1, positive.
        beta: the skewness, in [-1, 1].

    >>> float(Stable(alpha=1.5).tail(1.0))
    2.0
    """

    alpha: Scalar
    M: Scalar
    beta: Scalar

    def __init__(self, alpha: ArrayLike, M: ArrayLike = 1.0, beta: ArrayLike = 0.0):
        self.alpha = validation.scalar("alpha", alpha, 0, 2)
        self.M = validation.positive("M", M)
        self.beta = validation.scalar("beta", beta, -1, 1, "[]")

    @classmethod
    @double_precision
    def from_scale(
        cls, alpha: ArrayLike, scale: ArrayLike = 1.0, beta: ArrayLike = 0.0
    ) -> "Stable":
        """The measure for which Z_1 is `scipy.stats.levy_stable(alpha, beta, scale=scale)`."""
        index = validation.scalar("alpha", alpha, 0, 2)
        log_scale = jnp.log(validation.positive("scale", scale))
        return cls(index, jnp.exp(index * log_scale - log_scale_per_mass(index)), beta)

    def _primitives(self) -> Primitives:
        log_masses = jnp.log(self.M) + safe_log(1 + self.beta * np.array([1.0, -1.0]))
        return Primitives(*_power_law(self.alpha, log_masses), Partial(Stable._drift, self))

    def _drift(self, log_rho: Array) -> Scaled:
        cauchy = self.alpha == 1
        gap = jnp.where(cauchy, 1.0, 1 - self.alpha)
        shift = log_rho + np.euler_gamma - 1
        size = jnp.hypot(1.0, shift)
        log_power = jnp.log(self.alpha / jnp.abs(gap)) + gap * log_rho
        return Scaled(
            self.beta * jnp.where(cauchy, shift / size, jnp.sign(gap)),
            jnp.log(2 * self.M) + jnp.where(cauchy, jnp.log(size), log_power),
        )

    def _resolution(self) -> Resolution:
        return SMOOTH_DENSITY

    def _exponent(self, transform: Callable[[], Transform]) -> Exponent:
        return Partial(_exponent, self)

    def _cumulant(self, transform: Callable[[], Transform]) -> Cumulant:
        return Partial(_cumulant, self)


def _log_spread(measure: Stable, log_v: Array) -> Array:
    """log((scale v)^alpha)."""
    return jnp.log(measure.M) + log_scale_per_mass(measure.alpha) + measure.alpha * log_v


def _exponent(measure: Stable, log_v: Array) -> Scaled:
    cauchy, log_spread = measure.alpha == 1, _log_spread(measure, log_v)
    # tan(pi alpha / 2), from the distance to its pole.
    tangent = 1 / jnp.tan(jnp.pi / 2 * jnp.where(cauchy, 0.5, 1 - measure.alpha))
    skew = jnp.where(cauchy, -2 / jnp.pi * log_v, tangent)
    size = jnp.hypot(1.0, skew)
    return scaled.stack(
        Scaled(-jnp.ones(()), log_spread),
        Scaled(measure.beta * skew / size, log_spread + jnp.log(size)),
    )


def _cumulant(measure: Stable, w: Scaled) -> Scaled:
    """Finite only at 0, and on the side that has no jumps."""
    zero = (w.factor == 0) | (w.log_scale < LOG_ZERO / 2)
    log_u = jnp.where(zero, 0.0, w.log)
    cauchy = measure.alpha == 1
    secant = 1 / jnp.sin(jnp.pi / 2 * jnp.where(cauchy, 0.5, 1 - measure.alpha))
    finite = Scaled(jnp.where(cauchy, 2 / jnp.pi * log_u, -secant), _log_spread(measure, log_u))
    one = jnp.ones(())
    value = scaled.choose(
        measure.beta * jnp.sign(w.factor) == -1, finite, Scaled(one, one * LOG_INFINITY)
    )
    return scaled.choose(zero, Scaled(0 * one, one * LOG_ZERO), value)


def _inside_unit(function: Partial, log_size: Array) -> Array:
    return jnp.where(log_size > 0, LOG_ZERO, function(log_size))


def _less_tail_at_one(alpha: Array, tails: Partial, log_rho: Array) -> Array:
    inside = jnp.where(log_rho < 0, log_rho, -1.0)
    return jnp.where(log_rho < 0, tails(inside) + jnp.log(-jnp.expm1(alpha * inside)), LOG_ZERO)


def _saturating(function: Partial, log_rho: Array) -> Array:
    return function(cap_at(log_rho, 0.0))


def _no_drift(log_rho: Array) -> Scaled:
    return Scaled(jnp.zeros_like(log_rho), jnp.full_like(log_rho, LOG_ZERO))


class TruncatedStable(AbstractMeasure):
    """The symmetric density alpha M |z|^(-1-alpha) on |z| <= 1, for alpha in (0, 2) and M > 0.

    >>> float(TruncatedStable(alpha=1.0).tail(0.5))
    2.0
    """

    alpha: Scalar
    M: Scalar

    def __init__(self, alpha: ArrayLike, M: ArrayLike = 1.0):
        self.alpha = validation.scalar("alpha", alpha, 0, 2)
        self.M = validation.positive("M", M)

    def _largest_jump(self) -> float:
        return 1.0

    def _resolution(self) -> Resolution:
        # The step at 1 is an edge already, but is felt until v is about 2^window.
        return Resolution(splits=0, window=30)

    def _primitives(self) -> Primitives:
        intensities, tails, moments = _power_law(self.alpha, jnp.full(2, jnp.log(self.M)))
        return Primitives(
            Partial(_inside_unit, intensities),
            Partial(_less_tail_at_one, self.alpha, tails),
            Partial(_saturating, moments),
            Partial(_no_drift),
        )
