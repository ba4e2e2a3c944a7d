"""What the jumps below a cutoff do through an SDE's `effect(t, x, z)`.

Their mean and their variance are integrals of the effect against the measure. A rule in log z takes
each over three e-folds below the cutoff, and continues it as a power law. Both are scaled to the
jumps' exact variance, so an effect that is linear in z has no error.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.types import Data, Float, Scalar, Values
from ..measures.base import AbstractMeasure
from ..sampling.ordered import Track
from ..sampling.walk import Move, root

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
# In e-folds below the cutoff. The last two set the power law.
_DEPTHS = np.append(1.5 * (1 + _NODES), [3.0, 4.0])
_LEVELS = np.arange(-40, 12, 0.25)


def _integral(terms: list[Values], diverging: float) -> Values:
    *inner, near, far = terms
    falls = (near * far > 0) & (abs(near) > abs(far))
    decay = jnp.log(jnp.where(falls, near, 2) / jnp.where(falls, far, 1))
    rest = near * jnp.where(falls, 1 / decay, jnp.where(near * far > 0, diverging, 0))
    return sum(1.5 * float(w) * term for w, term in zip(_WEIGHTS, inner, strict=True)) + rest


class SmallJumps(eqx.Module):
    """For each level, the intensities at the rule's sizes, and then the Brownian part's share."""

    table: Float[Data, "levels 2*depths+1"]
    # Whether a Gaussian stands in for them, or their mean alone.
    gaussian: bool = eqx.field(static=True)

    def __init__(self, measure: AbstractMeasure, gaussian: bool, dtype: np.dtype):
        parts, self.gaussian = measure._parts(), gaussian
        primitives, brownian = parts.primitives(), (parts.sigma or 0.0) ** 2
        logs = primitives.log_intensities((_LEVELS[:, None] - _DEPTHS).ravel())
        logs = logs.reshape(2, len(_LEVELS), -1).swapaxes(0, 1).reshape(len(_LEVELS), -1)
        share = brownian / (brownian + np.exp(primitives.log_variance(_LEVELS)) + 1e-300)
        relative = np.exp(logs - logs.max(axis=1, keepdims=True))
        self.table = np.column_stack([relative, share]).astype(dtype)

    @staticmethod
    def slope(effect: Callable[[Scalar], Values], dtype: Any) -> Values:
        """The effect's derivative at 0, and 0 for a power of z that has none."""
        tiny, one = np.finfo(dtype).tiny, jnp.ones((), dtype)
        near, nearer = (jax.jvp(effect, (one * tiny**p,), (one,))[1] for p in (0.3, 0.6))
        return jnp.where(abs(near - nearer) <= 1e-5 * abs(near), nearer, 0)

    def terms(
        self, effect: Callable[[Scalar], Values], slope: Values, track: Track, move: Move
    ) -> tuple[Values, Values]:
        """Their mean over a step, beyond its linear part, and the factor of the step's Gaussian."""
        level = move.place.read(track.log_levels[move.cutoff])
        level = jnp.clip(level, float(_LEVELS[0]), float(_LEVELS[-2]))
        place = (level - float(_LEVELS[0])) / float(_LEVELS[1] - _LEVELS[0])
        row = place.astype(np.int32)
        *weights, brownian = self.table[row] + (place - row) * (
            self.table[row + 1] - self.table[row]
        )
        sign = jnp.where(move.place.read(track.sign_less_one) < -1, -1, 1)
        top = sign * jnp.exp(move.place.read(track.log_kernel) + level)

        means, squares, plain, leanings = [], [], [], []
        for index, depth in enumerate(_DEPTHS):
            share, (up, down) = float(np.exp(-depth)), weights[index :: len(_DEPTHS)]
            # A side with no jumps is not looked at, as the effect may not be defined there.
            above, below = (
                jnp.where(weight > 0, effect(side * share * top) / top, side * share * slope)
                for side, weight in ((1, up), (-1, down))
            )
            means.append(up * above + down * below - (up - down) * share * slope)
            squares.append(up * above**2 + down * below**2)
            plain.append((up + down) * share**2)
            leanings.append(up * above - down * below)
        [variance], unit = move.over.variance, _integral(plain, 0)
        felt = (variance > 0) & (unit > 0)
        mean = _integral(means, 0) / (unit * top) * variance * (1 - brownian)
        small = _integral(squares, np.nan) / unit * (1 - brownian) if self.gaussian else 0
        square = jnp.where(felt, small, 0) + brownian * slope**2
        factor = jnp.where(jnp.isnan(square), jnp.nan, root(square))
        return jnp.where(felt, mean, 0), jnp.where(leanings[0] < 0, -factor, factor)
