"""What the package needs to know of a measure's jumps, as functions of the logarithm of a size."""

import abc

import equinox as eqx

from .._numerics.logspace import Scaled, log_sum
from .._numerics.moments import Sides
from .._numerics.types import Scalar, Values


class Primitives(eqx.Module):
    """Results are logarithms, with a new leading axis for the positive and the negative side."""

    @abc.abstractmethod
    def log_intensities(self, log_z: Values) -> Sides:
        """|z| times the density, which is the density of log |z|."""

    @abc.abstractmethod
    def log_moments(self, power: Scalar, log_rho: Values, *, beyond: bool) -> Sides:
        """The integral of |z|^power up to rho, or beyond it."""

    @abc.abstractmethod
    def drift(self, log_rho: Values) -> Scaled:
        """The b(rho) with Z_t = b t + (jumps beyond rho) + (the others, compensated)."""

    def log_tails(self, log_rho: Values) -> Sides:
        return self.log_moments(0.0, log_rho, beyond=True)

    def log_second_moments(self, log_rho: Values) -> Sides:
        return self.log_moments(2.0, log_rho, beyond=False)

    def log_tail(self, log_rho: Values) -> Values:
        return log_sum(self.log_tails(log_rho))

    def log_variance(self, log_rho: Values) -> Values:
        return log_sum(self.log_second_moments(log_rho))
