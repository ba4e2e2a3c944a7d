"""A measure whose jumps below a level are replaced by a few that match their moments.

On each side, with m_k the k-th moment below the level, jumps of size m_4 / m_3 at the rate that
gives m_3 leave a variance of m_2 - m_3² / m_4 >= 0 for a Gaussian. A monotone process has the same
one order lower, which leaves a drift.
"""

from .._numerics import scaled
from .._numerics.backend import xp
from .._numerics.logspace import LOG_LIMIT, LOG_ZERO, Scaled, log_sum, safe_log
from .._numerics.types import Scalar, Values
from .primitives import Primitives
from .running_integrals import Sides


class Matched(Primitives):
    """Its moments and its drift at ρ are those of the process with the cutoff ρ.

    Attributes:
        order: the lower of the two moments that the stand-ins match, 3 or 2, or 0 for none.
    """

    inner: Primitives
    order: Scalar

    def stand_ins(self, log_rho: Values) -> tuple[Sides, Sides]:
        """The logarithms of their rates and of their sizes."""
        order = xp.maximum(self.order, 2.0)
        low, high = (self.inner.log_moments(k, log_rho, beyond=False) for k in (order, order + 1))
        # Where every jump is cut, or none, a Gaussian or a drift alone remains.
        exist = (low > -LOG_LIMIT) & (high < LOG_LIMIT) & (log_rho < 700) & (self.order > 0)
        log_size = xp.where(exist, high - low, 0.0)
        return xp.where(exist, low - order * log_size, LOG_ZERO), log_size

    def _theirs(self, power: Scalar, log_rho: Values) -> Sides:
        log_rate, log_size = self.stand_ins(log_rho)
        return log_rate + power * log_size

    def log_intensities(self, log_z: Values) -> Sides:
        return self.inner.log_intensities(log_z)

    def log_moments(self, power: Scalar, log_rho: Values, *, beyond: bool) -> Sides:
        own, theirs = (
            self.inner.log_moments(power, log_rho, beyond=beyond),
            self._theirs(power, log_rho),
        )
        if beyond:
            return log_sum(xp.stack([own, theirs]))
        left = -xp.expm1(xp.where(theirs > -LOG_LIMIT, xp.minimum(theirs - own, 0.0), -50.0))
        return xp.where(self.order == power, LOG_ZERO, own + safe_log(left))

    def drift(self, log_rho: Values) -> Scaled:
        up, down = self._theirs(1.0, log_rho)
        # One term, so that the two sides of a symmetric measure cancel exactly.
        top = xp.maximum(up, down)
        theirs = Scaled(xp.exp(down - top) - xp.exp(up - top), top)
        theirs = Scaled(theirs.factor, xp.where(theirs.factor == 0, LOG_ZERO, top))
        return scaled.add(self.inner.drift(log_rho), theirs)


def unmatched(primitives: Primitives) -> Primitives:
    return primitives.inner if isinstance(primitives, Matched) else primitives
