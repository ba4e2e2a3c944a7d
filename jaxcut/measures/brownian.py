"""Brownian motion with a drift."""

from collections.abc import Callable

import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike

from .._numerics import scaled, validation
from .._numerics.backend import xp
from .._numerics.logspace import Scaled, safe_log
from .._numerics.types import Scalar, Values
from .base import AbstractMeasure, Cumulant, Exponent, Parts, Strip, is_zero
from .fourier import SMOOTH_DENSITY, Resolution, Transform
from .primitives import Added, Primitives


class Brownian(AbstractMeasure):
    """Z_t = sigma W_t + drift t, for sigma >= 0.

    It is simulated exactly, so it adds to no cost and no error. Unless sigma is 0, the kernel must
    be square-integrable.

    >>> float(Brownian(sigma=2, drift=1).cumulant(1.0))
    3.0
    """

    sigma: Scalar
    drift: Scalar

    def __init__(self, sigma: ArrayLike = 1.0, drift: ArrayLike = 0.0):
        self.sigma = validation.scalar("sigma", sigma, 0, ends="[)")
        self.drift = validation.scalar("drift", drift)

    def log_density(self, z: Values) -> Values:
        return xp.full(xp.shape(z), -np.inf)

    def log_characteristic(self, u: Values) -> Values:
        return 1j * self.drift * u - (self.sigma * u) ** 2 / 2

    def _strip(self) -> Strip:
        return np.full(2, np.inf)

    def _tilted(self, theta: Scalar) -> "Brownian":
        return Brownian(self.sigma, self.drift + self.sigma**2 * theta)

    def _parts(self) -> Parts:
        return Parts(None, None if is_zero(self.sigma) else self.sigma, self.drift, ())

    def _primitives(self) -> Primitives:
        return Added((), self.drift)

    def _resolution(self) -> Resolution:
        return SMOOTH_DENSITY

    def _exponent(self, transform: Callable[[], Transform]) -> Exponent:
        return Partial(_exponent, self)

    def _cumulant(self, transform: Callable[[], Transform]) -> Cumulant:
        return Partial(_cumulant, self)


def _exponent(measure: Brownian, log_v: Values) -> Scaled:
    spread = Scaled(xp.array(-0.5), 2 * (safe_log(measure.sigma) + log_v))
    unit, log_drift = scaled.normalized(Scaled(measure.drift, xp.zeros(())))
    return scaled.stack(spread, Scaled(unit, log_drift + log_v))


def _cumulant(measure: Brownian, w: Scaled) -> Scaled:
    spread = Scaled(w.factor**2 / 2, 2 * (safe_log(measure.sigma) + w.log_scale))
    return scaled.add(spread, scaled.times(measure.drift, w))
