"""What the package needs to know of a measure's jumps."""

from collections.abc import Callable

import equinox as eqx
from jax import Array

from .._numerics.logspace import Scaled, log_sum


class Primitives(eqx.Module):
    """A measure's additive parts, as pytree functions of the logarithm of a size.

    The first three return logarithms, with a new leading axis for the positive and negative side.

    Attributes:
        log_intensities: |z| times the density, which is the density of log |z|.
        log_tails: the mass beyond rho.
        log_second_moments: the integral of z^2 up to rho.
        drift: the b(rho) with Z_t = b t + (jumps beyond rho) + (the others, compensated).
    """

    log_intensities: Callable[[Array], Array]
    log_tails: Callable[[Array], Array]
    log_second_moments: Callable[[Array], Array]
    drift: Callable[[Array], Scaled]

    def log_tail(self, log_rho: Array) -> Array:
        return log_sum(self.log_tails(log_rho))

    def log_variance(self, log_rho: Array) -> Array:
        return log_sum(self.log_second_moments(log_rho))
