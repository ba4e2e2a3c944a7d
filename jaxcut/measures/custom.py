"""A measure from a user's density."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jax.typing import ArrayLike

from .._numerics import validation
from .._numerics.backend import xp
from .._numerics.functions import call_elementwise, scalar_function
from .._numerics.internals import is_traced, is_tracing
from .._numerics.precision import double_precision
from .._numerics.types import Scalar, Values
from .base import AbstractMeasure
from .density import SIDES, Convention
from .survey import check_density, survey_points


class CustomMeasure(AbstractMeasure):
    """Your own Lévy density, written with `jax.numpy`.

    Z compensates its jumps with |z| <= 1 and adds `drift`. The density need not survive overflow:
    NaN after it has decayed to nothing counts as 0. Each new function compiles anew, while the
    parameters of an `equinox.Module` or a `jax.tree_util.Partial` can change for free. Steps and
    peaks are found by a scan of |z| from 1e-17 to 1e17 in steps of 0.02%.

    Args:
        density: a function of the jump size z.
        support: the interval outside which the density is 0.
        drift: the drift per unit time.

    >>> kou = CustomMeasure(lambda z: jnp.where(z > 0, 20 * jnp.exp(-10 * z), 5 * jnp.exp(5 * z)))
    >>> round(float(kou.tail(0.0)), 9)
    3.0
    """

    density: Callable[..., Any]
    support: tuple[float, float] = eqx.field(static=True)
    drift: Scalar

    def __init__(
        self,
        density: Callable[..., Any],
        *,
        support: tuple[float, float] = (-math.inf, math.inf),
        drift: ArrayLike = 0.0,
    ):
        self.density = scalar_function("density", density)
        if is_traced(support):
            raise TypeError("support shapes the quadrature, so it cannot be traced")
        ends = validation.in_range("support", support, ends="[]")
        if ends.shape != (2,) or not ends[0] < ends[1]:
            raise ValueError(f"support must be a pair (low, high) with low < high, got {support}")
        self.support = (float(ends[0]), float(ends[1]))
        self.drift = validation.scalar("drift", drift)

    def __check_init__(self) -> None:
        if not is_tracing():
            self._check()

    @double_precision
    def _check(self) -> None:
        z = SIDES[:, None] * np.exp(survey_points(self._density()).ravel())
        z = z[(z >= self.support[0]) & (z <= self.support[1])]
        negative = z[call_elementwise(self.density, z) < 0]
        if negative.size:
            where = negative[np.argmin(np.abs(np.log(np.abs(negative))))]
            raise ValueError(f"density must not be negative, but is at z = {where:.6g}")
        check_density(self._density())

    def log_density(self, z: Values) -> Values:
        return xp.log(call_elementwise(self.density, z))

    def _support(self) -> tuple[float, float]:
        return self.support

    def _convention(self) -> Convention:
        return Convention(self.drift, np.False_, False)
