"""The tempered stable measure whose two sides have nothing in common."""

import numpy as np
from jax.typing import ArrayLike

from .._numerics import validation
from .._numerics.backend import special, xp
from .._numerics.logspace import log_weight
from .._numerics.types import Scalar
from .tempered import AbstractTemperedStable, TwoSides


class TemperedStable(AbstractTemperedStable):
    """The density C e^(-rate |z|) |z|^(-1-alpha), with its own three parameters on each side of 0.

    Each side adds C Gamma(-alpha) [(rate ∓ u)^alpha - rate^alpha] to log E e^(uZ_1), as in `CGMY`.
    At alpha = 1 that has a pole, which is linear in u and is left out. Each C is at least 0, each
    rate is positive, and each alpha is in [0, 2).

    >>> jumps = TemperedStable(C_up=2, rate_up=4, alpha_up=0, C_down=0, rate_down=1, alpha_down=0)
    >>> round(float(jumps.small_jump_variance(float("inf"))), 12)
    0.125
    """

    C_up: Scalar
    rate_up: Scalar
    alpha_up: Scalar
    C_down: Scalar
    rate_down: Scalar
    alpha_down: Scalar

    def __init__(
        self,
        C_up: ArrayLike,
        rate_up: ArrayLike,
        alpha_up: ArrayLike,
        C_down: ArrayLike,
        rate_down: ArrayLike,
        alpha_down: ArrayLike,
    ):
        self.C_up = validation.scalar("C_up", C_up, 0, ends="[)")
        self.rate_up = validation.positive("rate_up", rate_up)
        self.alpha_up = validation.scalar("alpha_up", alpha_up, 0, 2, "[)")
        self.C_down = validation.scalar("C_down", C_down, 0, ends="[)")
        self.rate_down = validation.positive("rate_down", rate_down)
        self.alpha_down = validation.scalar("alpha_down", alpha_down, 0, 2, "[)")

    def _sides(self) -> TwoSides:
        constants = xp.exp(xp.stack([log_weight(self.C_up), log_weight(self.C_down)]))
        indices = xp.stack([self.alpha_up, self.alpha_down])
        rates = xp.stack([self.rate_up, self.rate_down])
        gap = xp.where(indices == 1, 1.0, 1 - indices)
        means = xp.exp(special().gammaln(1 + gap)) / gap * rates**-gap
        up, down = constants * xp.where(indices == 1, -np.euler_gamma - xp.log(rates), means)
        return TwoSides(constants, indices, rates, up - down)
