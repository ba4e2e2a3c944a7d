"""A measure from a user's density."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jax.typing import ArrayLike

from .._numerics import validation
from .._numerics.backend import when_concrete, xp
from .._numerics.internals import is_traced
from .._numerics.types import Scalar, Values
from .._user.functions import call_elementwise, scalar_function
from .._user.tabulation import on_sizes
from .base import AbstractMeasure
from .density import SIDES, Convention
from .survey import check_density, survey_points


class CustomMeasure(AbstractMeasure):
    """Your own Lévy density.

    Z is `drift` plus the sum of its jumps, of which those with |z| <= 1 are compensated only if
    that sum diverges. The density need not survive
    overflow: NaN after it has decayed to nothing counts as 0. The parameters of an `equinox.Module`
    or a `jax.tree_util.Partial` can change with no new compilation. Steps and peaks are found by a
    scan of |z| from 1e-17 to 1e17 in steps of 0.02%. A density that is not written with `jax.numpy`
    is tabulated to a relative 1e-10, and has no gradient in its own parameters.

    Args:
        density: a function of the jump size z.
        support: the interval outside which the density is 0.
        drift: the drift per unit time.
        compensated: True compensates the jumps up to 1 in any case. False never does, and so
            needs a finite variation.

    >>> import jax.numpy as jnp
    >>> kou = CustomMeasure(lambda z: jnp.where(z > 0, 20 * jnp.exp(-10 * z), 5 * jnp.exp(5 * z)))
    >>> round(float(kou.tail(0.0)), 9)
    3.0
    """

    density: Callable[..., Any]
    support: tuple[float, float] = eqx.field(static=True)
    drift: Scalar
    compensated: bool | None = eqx.field(static=True)

    def __init__(
        self,
        density: Callable[..., Any],
        *,
        support: tuple[float, float] = (-math.inf, math.inf),
        drift: ArrayLike = 0.0,
        compensated: bool | None = None,
    ):
        if is_traced(support):
            raise TypeError("support shapes the quadrature, so it cannot be traced")
        ends = validation.in_range("support", support, ends="[]")
        if ends.shape != (2,) or not ends[0] < ends[1]:
            raise ValueError(f"support must be a pair (low, high) with low < high, got {support}")
        self.support = (float(ends[0]), float(ends[1]))
        self.density = scalar_function("density", density, lambda it: on_sizes(it, *self.support))
        self.drift = validation.scalar("drift", drift)
        if compensated is not None:
            validation.instance("compensated", compensated, bool, "True, False or None")
        self.compensated = compensated
        self._check()

    def _shown(self) -> dict[str, Any]:
        shown = {"density": self.density, "support": self.support, "drift": self.drift}
        return shown if self.compensated is None else shown | {"compensated": self.compensated}

    @when_concrete
    def _check(self) -> None:
        z = SIDES[:, None] * np.exp(survey_points(self._density()).ravel())
        z = z[(z >= self.support[0]) & (z <= self.support[1])]
        negative = z[call_elementwise(self.density, z) < 0]
        if negative.size:
            where = negative[np.argmin(np.abs(np.log(np.abs(negative))))]
            raise ValueError(f"density must not be negative, but is at z = {where:.6g}")
        check_density(self._density())
        if self.compensated is not False:
            return
        if np.isinf(np.exp(self._primitives().log_moments(1.0, np.zeros(()), beyond=False))).any():
            raise ValueError(
                "compensated=False sums the jumps as they are, but this density grows like |z|^-2 "
                "or faster at 0, so their sum diverges"
            )

    def log_density(self, z: Values) -> Values:
        inside = (z >= self.support[0]) & (z <= self.support[1])
        return xp.where(inside, xp.log(call_elementwise(self.density, z)), -np.inf)

    def _support(self) -> tuple[float, float]:
        return self.support

    def _convention(self) -> Convention:
        is_default = np.bool_(self.compensated is None)
        return Convention(self.drift, np.bool_(self.compensated is False), False, is_default)
