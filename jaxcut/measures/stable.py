"""Stable measures, whose tails and moments have closed forms."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike

from .._numerics import scaled, validation
from .._numerics.backend import double_precision, special, xp
from .._numerics.internals import is_traced
from .._numerics.logspace import (
    LOG_INFINITY,
    LOG_ZERO,
    Scaled,
    cap_at,
    log_exprel,
    log_sum,
    safe_log,
)
from .._numerics.types import Scalar, Values
from .base import AbstractMeasure, Cumulant, Exponent, Strip, is_zero
from .brownian import Brownian
from .closed_form import exprel
from .density import SIDES
from .fourier import SMOOTH_DENSITY, Resolution, Transform
from .primitives import Primitives
from .running_integrals import Sides

# The series in gap of log((1 + gap) / (Gamma(1 - gap) cos(pi gap / 2))) / gap, highest power first.
_ZETA_3 = 1.2020569031595942
_SERIES = np.array(
    [7 * np.pi**4 / 2880 - 1 / 4, (1 - _ZETA_3) / 3, np.pi**2 / 24 - 1 / 2, 1 - np.euler_gamma]
)


class _PowerLaw(Primitives):
    """Each side's tail is M (1 ± beta) rho^-alpha, less its value at 1 if `truncated`."""

    alpha: Scalar
    M: Scalar
    beta: Scalar
    truncated: bool = eqx.field(static=True)

    def _times_mass(self, logs: Values) -> Sides:
        """An empty side stays empty at any size."""
        log_masses = xp.log(self.M) + safe_log(1 + self.beta * SIDES)
        log_masses = log_masses.reshape((2,) + (1,) * xp.ndim(logs))
        return xp.where(log_masses < LOG_ZERO / 2, LOG_ZERO, log_masses + logs)

    def log_intensities(self, log_z: Values) -> Sides:
        logs = xp.log(self.alpha) - self.alpha * log_z
        return self._times_mass(xp.where(self.truncated & (log_z > 0), LOG_ZERO, logs))

    def log_moments(self, power: Scalar, log_rho: Values, *, beyond: bool) -> Sides:
        gap = power - self.alpha
        if self.truncated and beyond:
            depth = xp.where(log_rho < 0, -log_rho, 1.0)
            logs = xp.log(self.alpha * depth) + log_exprel(-gap * depth)
            return self._times_mass(xp.where(log_rho < 0, logs, LOG_ZERO))
        gap, end = -gap if beyond else gap, cap_at(log_rho, 0.0) if self.truncated else log_rho
        logs = xp.log(self.alpha / xp.where(gap > 0, gap, 1.0)) + (power - self.alpha) * end
        diverges = xp.where(
            log_rho > LOG_ZERO / 2, LOG_INFINITY, LOG_INFINITY if beyond else LOG_ZERO
        )
        return self._times_mass(xp.where(gap > 0, logs, diverges))

    def log_tail(self, log_rho: Values) -> Values:
        return log_sum(self._balanced().log_tails(log_rho))

    def log_variance(self, log_rho: Values) -> Values:
        return log_sum(self._balanced().log_second_moments(log_rho))

    def log_moment(self, log_rho: Values, power: Scalar) -> Values:
        return log_sum(self._balanced().log_moments(power, log_rho, beyond=False))

    def _balanced(self) -> "_PowerLaw":
        """Totals do not depend on beta, but at ±1 the empty side would lose its gradient."""
        if not is_traced(self.beta):
            return self
        return _PowerLaw(self.alpha, self.M, np.zeros(()), self.truncated)

    def drift(self, log_rho: Values) -> Scaled:
        cauchy = self.alpha == 1
        gap = xp.where(cauchy, 1.0, 1 - self.alpha)
        shift = log_rho + np.euler_gamma - 1
        size = xp.hypot(1.0, shift)
        log_power = xp.log(self.alpha / xp.abs(gap)) + gap * log_rho
        log_mass = 3 * LOG_ZERO if self.truncated else xp.log(2 * self.M)
        return Scaled(
            self.beta * xp.where(cauchy, shift / size, xp.sign(gap)),
            log_mass + xp.where(cauchy, xp.log(size), log_power),
        )


def log_scale_per_mass(alpha: ArrayLike) -> Values:
    """log(scale^alpha / M) = log(2 Gamma(1 - alpha) cos(pi alpha / 2)), smooth through 1."""
    return special().gammaln(2 - alpha) + xp.log(xp.pi * xp.sinc((1 - alpha) / 2))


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
        cls,
        alpha: ArrayLike,
        scale: ArrayLike = 1.0,
        beta: ArrayLike = 0.0,
        *,
        loc: ArrayLike = 0.0,
        parameterization: str = "S1",
    ) -> Any:
        """The measure for which Z_1 is `scipy.stats.levy_stable(alpha, beta, loc, scale)`.

        `alpha` is in (0, 2], and 2 gives a `Brownian`; a traced `alpha` must be below 2.
        `parameterization` is SciPy's: "S1" jumps at alpha = 1 unless beta is 0, and "S0" does not.

        >>> Stable.from_scale(2, scale=0.5**0.5, loc=3)
        Brownian(sigma=1, drift=3)
        """
        index = validation.scalar("alpha", alpha, 0, 2, "()" if is_traced(alpha) else "(]")
        size, skew = (
            validation.positive("scale", scale),
            validation.scalar("beta", beta, -1, 1, "[]"),
        )
        shift = validation.scalar("loc", loc)
        centred = validation.choice("parameterization", parameterization, ("S1", "S0")) == "S0"
        if not is_traced(index) and index == 2:
            return Brownian(np.sqrt(2) * size, shift)
        mass = xp.exp(index * xp.log(size) - log_scale_per_mass(index))
        measure = (CentredStable if centred else cls)(index, mass, skew)
        return measure if is_zero(shift) else measure + Brownian(0.0, shift)

    def log_density(self, z: Values) -> Values:
        mass = self.M * (1 + self.beta * xp.sign(z))
        return xp.log(self.alpha * mass) - (1 + self.alpha) * xp.log(xp.abs(z))

    def log_characteristic(self, u: Values) -> Values:
        w, gap = 1j * u, self.alpha - 1
        sine, near = xp.sin(np.pi / 2 * xp.where(gap == 0, 1.0, gap)), xp.abs(gap) < 0.05
        powers = _both_ways(self.beta, w, lambda log_x: xp.exp(gap * log_x)) / sine
        pole = xp.where(gap == 0, 0.0, -self.beta * w / sine)
        shape = xp.where(near, _less_its_pole(self, w) + pole, powers)
        return xp.exp(_log_spread(self, 0.0)) * shape

    def _strip(self) -> Strip:
        return xp.where(self.beta * SIDES == -1, np.inf, 0.0)

    def _primitives(self) -> Primitives:
        return _PowerLaw(self.alpha, self.M, self.beta, False)

    def _resolution(self) -> Resolution:
        return SMOOTH_DENSITY

    def _exponent(self, transform: Callable[[], Transform]) -> Exponent:
        return Partial(_exponent, self)

    def _cumulant(self, transform: Callable[[], Transform]) -> Cumulant:
        return self._off_the_axis(Partial(_cumulant, self))


def _log_spread(measure: Stable, log_v: Values) -> Values:
    """log((scale v)^alpha)."""
    return xp.log(measure.M) + log_scale_per_mass(measure.alpha) + measure.alpha * log_v


def _both_ways(beta: Scalar, w: Values, function: Callable[[Values], Values]) -> Values:
    """x function(log x), at x = -w for the upward jumps and at x = w for the others."""
    log_up, log_down = (xp.log(xp.where(w == 0, 1.0, x)) for x in (-w, w))
    return w / 2 * ((1 - beta) * function(log_down) - (1 + beta) * function(log_up))


def _less_its_pole(measure: Stable, w: Values) -> Values:
    """log E e^(wZ_1) at scale 1, less a term linear in w that has a pole at alpha = 1."""
    gap = measure.alpha - 1
    powers = _both_ways(measure.beta, w, lambda log_x: log_x * exprel(gap * log_x))
    return 2 / np.pi * powers / xp.sinc(gap / 2)


def _exponent(measure: Stable, log_v: Values) -> Scaled:
    cauchy, log_spread = measure.alpha == 1, _log_spread(measure, log_v)
    # tan(pi alpha / 2), from the distance to its pole.
    tangent = 1 / xp.tan(xp.pi / 2 * xp.where(cauchy, 0.5, 1 - measure.alpha))
    skew = xp.where(cauchy, -2 / xp.pi * log_v, tangent)
    size = xp.hypot(1.0, skew)
    return scaled.stack(
        Scaled(-xp.ones(()), log_spread),
        Scaled(measure.beta * skew / size, log_spread + xp.log(size)),
    )


def _cumulant(measure: Stable, w: Scaled) -> Scaled:
    """Finite only at 0, and on the side that has no jumps."""
    zero = (w.factor == 0) | (w.log_scale < LOG_ZERO / 2)
    log_u = xp.where(zero, 0.0, w.log)
    cauchy = measure.alpha == 1
    secant = 1 / xp.sin(xp.pi / 2 * xp.where(cauchy, 0.5, 1 - measure.alpha))
    finite = Scaled(xp.where(cauchy, 2 / xp.pi * log_u, -secant), _log_spread(measure, log_u))
    one = xp.ones(())
    value = scaled.choose(
        measure.beta * xp.sign(w.factor) == -1, finite, Scaled(one, one * LOG_INFINITY)
    )
    return scaled.choose(zero, Scaled(0 * one, one * LOG_ZERO), value)


def _log_scale(alpha: Scalar, mass: Scalar) -> Scalar:
    return (xp.log(mass) + log_scale_per_mass(alpha)) / alpha


def _over_gap(gap: Scalar, logarithm: Values) -> Scaled:
    """-tan(pi alpha / 2) (e^(gap logarithm) - 1), for gap = alpha - 1."""
    size = xp.hypot(1.0, logarithm)
    ratio = 2 / np.pi * xp.cos(np.pi * gap / 2) / xp.sinc(gap / 2)
    return Scaled(ratio * logarithm / size, xp.log(size) + log_exprel(gap * logarithm))


class _CentredPowerLaw(_PowerLaw):
    def drift(self, log_rho: Values) -> Scaled:
        gap, log_scale = self.alpha - 1, _log_scale(self.alpha, self.M)
        near = xp.abs(gap) < 1e-3
        far = xp.where(near, 0.5, gap)
        logs = xp.log1p(far) - special().gammaln(1 - far) - xp.log(xp.cos(np.pi * far / 2))
        offset = xp.where(near, xp.polyval(_SERIES, gap), logs / far)
        factor, log_size = _over_gap(gap, offset + log_scale - log_rho)
        return Scaled(-self.beta * factor, log_scale + log_size)


class CentredStable(Stable):
    """A `Stable` less the drift beta scale tan(pi alpha / 2), which is Nolan's S0.

    Both have a pole at alpha = 1, so each formula has the difference worked out.
    """

    def log_characteristic(self, u: Values) -> Values:
        w = 1j * u * xp.exp(_log_scale(self.alpha, self.M))
        return _less_its_pole(self, w) - self.beta * w * xp.tan(np.pi * (self.alpha - 1) / 4)

    def _primitives(self) -> Primitives:
        return _CentredPowerLaw(self.alpha, self.M, self.beta, False)

    def _exponent(self, transform: Callable[[], Transform]) -> Exponent:
        return Partial(_centred_exponent, self)

    def _cumulant(self, transform: Callable[[], Transform]) -> Cumulant:
        return self._off_the_axis(Partial(_centred_cumulant, self))


def _centred_exponent(measure: CentredStable, log_v: Values) -> Scaled:
    log_x = log_v + _log_scale(measure.alpha, measure.M)
    factor, log_size = _over_gap(measure.alpha - 1, log_x)
    real = Scaled(-xp.ones(()), measure.alpha * log_x)
    return scaled.stack(real, Scaled(-measure.beta * factor, log_x + log_size))


def _centred_cumulant(measure: CentredStable, w: Scaled) -> Scaled:
    """Finite only at 0, and on the side that has no jumps."""
    zero, gap = (w.factor == 0) | (w.log_scale < LOG_ZERO / 2), measure.alpha - 1
    log_x = xp.where(zero, 0.0, w.log) + _log_scale(measure.alpha, measure.M)
    power = scaled.times(1 / xp.cos(np.pi * gap / 2), _over_gap(gap, log_x))
    factor, log_size = scaled.add(power, Scaled(xp.tan(np.pi * gap / 4), xp.zeros(())))
    finite = measure.beta * xp.sign(w.factor) == -1
    log_scale = xp.where(zero, LOG_ZERO, xp.where(finite, log_x + log_size, LOG_INFINITY))
    return Scaled(xp.where(zero, 0.0, xp.where(finite, factor, 1.0)), log_scale)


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

    def log_density(self, z: Values) -> Values:
        return xp.where(xp.abs(z) <= 1, Stable(self.alpha, self.M).log_density(z), -np.inf)

    def _support(self) -> tuple[float, float]:
        return -1.0, 1.0

    def _resolution(self) -> Resolution:
        # The step at 1 is an edge already, but is felt until v is about 2^window.
        return Resolution(splits=0, window=30)

    def _primitives(self) -> Primitives:
        return _PowerLaw(self.alpha, self.M, xp.zeros(()), True)
