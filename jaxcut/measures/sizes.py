"""Laws of one jump's size. Each is a measure of mass 1 that sums its jumps, and has a quantile."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jax.tree_util import Partial

from .._numerics import scaled
from .._numerics.backend import numpy_or_jit, to_numpy, xp
from .._numerics.internals import eval_context, is_traced
from .._numerics.logspace import (
    LOG_INFINITY,
    LOG_ZERO,
    Scaled,
    bounded_exp,
    log_weight,
    relative,
    safe_log,
)
from .._numerics.piecewise import subdivide
from .._numerics.pytrees import cached_by_value
from .._numerics.types import Data, Float, Scalar, Values, Vector
from .algebra import Tilted
from .base import AbstractMeasure, Cumulant, Exponent, Strip
from .density import SIDES, Convention, Tabulated
from .fourier import Transform
from .primitives import Primitives
from .running_integrals import Sides, running_sum

# Below this log(v |z|) an exponent is its first Taylor terms.
_LOG_TINY = -40.0
# A quantile's table covers these odds, in logarithms. It has the odds to the first relative error,
# or the size to the second.
_LOG_ODDS, _ODDS_ERROR, _SIZE_ERROR = 45.0, 1e-7, 1e-8


class AbstractSizes(AbstractMeasure):
    @abc.abstractmethod
    def _size(self, level: Values) -> Values:
        """The size for a uniform level in (0, 1), on the device."""

    def _adds_unseen_jumps(self, slope: Any) -> bool:
        return False

    def _ready(self) -> "AbstractSizes":
        """With any table that `_size` needs."""
        return self

    def _convention(self) -> Convention:
        return Convention(np.zeros(()), np.True_, True)


class _AbstractExplicitSizes(AbstractSizes):
    @abc.abstractmethod
    def _log_unit(self) -> Scalar:
        """The logarithm of a typical |z|."""

    @abc.abstractmethod
    def _at_frequency(self, v: Values) -> tuple[Values, Values]:
        """The real and the imaginary part of E e^(ivz) - 1, without cancellation."""

    @abc.abstractmethod
    def _at_tilt(self, u: Values) -> Scaled:
        """E e^(uz) - 1."""

    def _exponent(self, transform: Callable[[], Transform]) -> Exponent:
        return Partial(_exponent, self)

    def _cumulant(self, transform: Callable[[], Transform]) -> Cumulant:
        return Partial(_cumulant, self)


def _exponent(sizes: _AbstractExplicitSizes, log_v: Values) -> Scaled:
    log_x = log_v + sizes._log_unit()
    held = xp.clip(log_x, _LOG_TINY, 300.0)
    real, imaginary = sizes._at_frequency(xp.exp(held - sizes._log_unit()))
    small, log_scale = xp.exp(xp.minimum(held, 0.0)), xp.minimum(log_x, 0.0)
    return scaled.stack(
        Scaled(real / small**2, 2 * log_scale), Scaled(imaginary / small, log_scale)
    )


def _cumulant(sizes: _AbstractExplicitSizes, w: Scaled) -> Scaled:
    return sizes._at_tilt(w.factor * xp.exp(xp.minimum(w.log_scale, 200.0)))


def _expm1(x: Values) -> Scaled:
    """e^x - 1, with an infinite scale once that is beyond a double."""
    large = x.real > 1
    log_scale = xp.where(x.real > 1e4, LOG_INFINITY, xp.where(large, x.real, 0.0))
    turn = xp.where(large, -xp.exp(x - x.real), 1.0)
    return Scaled(turn * xp.expm1(xp.where(large, -x, x)), log_scale)


class _AtomPrimitives(Primitives):
    """The atoms in order of |z|, with each side's weights in a row."""

    log_sizes: Vector
    log_weights: Float[Data, "2 n"]

    def log_intensities(self, log_z: Values) -> Sides:
        return xp.full((2, *xp.shape(log_z)), LOG_ZERO)

    def log_moments(self, power: Scalar, log_rho: Values, *, beyond: bool) -> Sides:
        turn = -1 if beyond else 1
        terms = (self.log_weights + power * self.log_sizes)[:, ::turn]
        totals = running_sum(xp.concatenate([xp.full((2, 1), LOG_ZERO), terms], axis=1))
        # An atom that equals rho but for the rounding of a multiple is not beyond it.
        within = xp.searchsorted(self.log_sizes, log_rho + 1e-14, side="right")
        return totals[:, ::turn][:, within]

    def drift(self, log_rho: Values) -> Scaled:
        logs = self.log_moments(1.0, log_rho, beyond=False)
        up, down = relative(logs, logs.max(axis=0))
        return Scaled(up - down, logs.max(axis=0))


class Atoms(_AbstractExplicitSizes):
    values: Vector
    weights: Vector

    def log_density(self, z: Values) -> Values:
        return xp.full(xp.shape(z), -np.inf)

    def _primitives(self) -> Primitives:
        order = xp.argsort(xp.abs(self.values))
        values, weights = xp.asarray(self.values)[order], xp.asarray(self.weights)[order]
        log_weights = xp.where(SIDES[:, None] * values > 0, safe_log(weights), LOG_ZERO)
        return _AtomPrimitives(xp.maximum(safe_log(xp.abs(values)), -1e3), log_weights)

    def _size(self, level: Values) -> Values:
        steps = jnp.cumsum(self.weights)[:-1]
        index = jnp.searchsorted(steps, level) if len(steps) else jnp.zeros(level.shape, int)
        return jnp.asarray(self.values)[index].astype(level.dtype)

    def _tilted(self, theta: Scalar) -> "Atoms":
        weights = self.weights * xp.exp(theta * self.values - (theta * self.values).max())
        return Atoms(self.values, weights / weights.sum())

    def _log_unit(self) -> Scalar:
        return xp.log(xp.abs(self.values).max() + 1e-300)

    def _at_frequency(self, v: Values) -> tuple[Values, Values]:
        angle = v[..., None] * self.values
        return -2 * xp.sin(angle / 2) ** 2 @ self.weights, xp.sin(angle) @ self.weights

    def _at_tilt(self, u: Values) -> Scaled:
        return scaled.times(self.weights, _expm1(u[..., None] * self.values)).sum()


class NormalSizes(_AbstractExplicitSizes):
    mean: Scalar
    sd: Scalar

    def log_density(self, z: Values) -> Values:
        return -(((z - self.mean) / self.sd) ** 2) / 2 - xp.log(self.sd * np.sqrt(2 * np.pi))

    def _primitives(self) -> Primitives:
        # Panels one deviation wide around the peak, and graded ones next to 0.
        graded = self.sd * np.exp(np.arange(-45.0, 1.0, 1.5))
        around = SIDES[:, None] * self.mean + self.sd * np.arange(-40.0, 41.0)
        sizes = xp.concatenate([xp.stack([graded, graded]), xp.maximum(around, self.sd)], axis=1)
        return Tabulated(self._density(), xp.sort(xp.log(sizes), axis=1), self._convention())

    def _size(self, level: Values) -> Values:
        level = jnp.minimum(level, 1 - jnp.finfo(level.dtype).epsneg)
        return (self.mean + self.sd * ndtri(level)).astype(level.dtype)

    def log_characteristic(self, u: Values) -> Values:
        return xp.expm1(1j * self.mean * u - (self.sd * u) ** 2 / 2)

    def _strip(self) -> Strip:
        return np.full(2, np.inf)

    def _tilted(self, theta: Scalar) -> "NormalSizes":
        return NormalSizes(self.mean + theta * self.sd**2, self.sd)

    def _log_unit(self) -> Scalar:
        return xp.log(xp.hypot(self.mean, self.sd))

    def _at_frequency(self, v: Values) -> tuple[Values, Values]:
        decay, angle = -((self.sd * v) ** 2) / 2, self.mean * v
        real = xp.expm1(decay) - 2 * xp.exp(decay) * xp.sin(angle / 2) ** 2
        return real, xp.exp(decay) * xp.sin(angle)

    def _at_tilt(self, u: Values) -> Scaled:
        return _expm1(self.mean * u + (self.sd * u) ** 2 / 2)


class ExponentialSizes(_AbstractExplicitSizes):
    """Upwards with probability `p` and the first of `rates`, else downwards with the second."""

    p: Scalar
    rates: Float[Data, " 2"]

    def log_density(self, z: Values) -> Values:
        rate, chance = xp.where(z > 0, *self.rates), xp.where(z > 0, self.p, 1 - self.p)
        return log_weight(chance) + xp.log(rate) - rate * xp.abs(z)

    def decay_rates(self) -> tuple[Scalar, Scalar]:
        return self.rates[0], self.rates[1]

    def unit_mean(self) -> Scalar:
        return self.p / self.rates[0] - (1 - self.p) / self.rates[1]

    def log_characteristic(self, u: Values) -> Values:
        w, (up, down) = 1j * u, self.rates
        return self.p * w / (up - w * (self.p > 0)) - (1 - self.p) * w / (down + w * (self.p < 1))

    def _strip(self) -> Strip:
        return xp.where(xp.stack([self.p > 0, self.p < 1]), self.rates, np.inf)

    def _tilted(self, theta: Scalar) -> "ExponentialSizes":
        chances = xp.stack([self.p, 1 - self.p])
        rates = xp.where(chances > 0, self.rates - theta * SIDES, self.rates)
        weights = chances * self.rates / rates
        return ExponentialSizes(weights[0] / weights.sum(), rates)

    def _adds_unseen_jumps(self, slope: Any) -> bool:
        return self.p in (0, 1) and bool(np.any(slope.p))

    def _size(self, level: Values) -> Values:
        # This is the quantile function, which is continuous in p.
        level = jnp.minimum(level, 1 - jnp.finfo(level.dtype).epsneg)
        down = level < 1 - self.p
        share = jnp.where(down, level, 1 - level) / jnp.where(down, 1 - self.p, self.p)
        return (jnp.log(share) / jnp.where(down, self.rates[1], -self.rates[0])).astype(level.dtype)

    def _log_unit(self) -> Scalar:
        return -xp.log(self.rates.min())

    def _at_frequency(self, v: Values) -> tuple[Values, Values]:
        x, chances = v[..., None] / self.rates, xp.stack([self.p, 1 - self.p])
        return -(x * x / (1 + x * x)) @ chances, (x / (1 + x * x)) @ (SIDES * chances)

    def _at_tilt(self, u: Values) -> Scaled:
        tilt, chances = u[..., None] * SIDES, xp.stack([self.p, 1 - self.p])
        outside = tilt.real >= self.rates
        diverges = (outside & (chances > 0)).any(axis=-1)
        value = (tilt / xp.where(outside, 1.0, self.rates - tilt)) @ chances
        return Scaled(xp.where(diverges, 1.0, value), xp.where(diverges, LOG_INFINITY, 0.0))


class _Quantile(eqx.Module):
    """For each side, a broken line from the log odds of |z| within that side to log |z|."""

    upward: Scalar
    keys: Float[Data, "2 n"]
    log_sizes: Float[Data, "2 n"]

    def __call__(self, level: Values) -> Values:
        up = level < self.upward
        beyond = jnp.where(up, level, 1 - level)
        within = jnp.abs(level - self.upward)
        odds = jnp.clip(jnp.log(within / beyond), -_LOG_ODDS, _LOG_ODDS)
        sides = [jnp.interp(odds, self.keys[side], self.log_sizes[side]) for side in (0, 1)]
        return (jnp.where(up, 1, -1) * jnp.exp(jnp.where(up, sides[0], sides[1]))).astype(
            level.dtype
        )


@cached_by_value
@numpy_or_jit
def _quantile(law: AbstractMeasure) -> _Quantile:
    primitives = law._primitives()

    def examine(side: Data, left: Vector, width: Vector) -> tuple[Data, tuple[Data, ...]]:
        log_z = left + width * np.array([[0.0], [0.25], [0.5], [1.0]])
        odds = primitives.log_moments(0.0, log_z, beyond=False) - primitives.log_tails(log_z)
        odds = np.clip(np.where(side == 0, odds[0], odds[1]), -_LOG_ODDS, _LOG_ODDS)
        line = odds[0] + (odds[3] - odds[0]) * np.array([[0.25], [0.5]])
        # Odds beyond 1e-10 need no relative accuracy.
        allowed = _ODDS_ERROR + 1e-17 * np.exp(np.abs(odds).min(axis=0))
        allowed += _SIZE_ERROR * (odds[3] - odds[0]) / width
        straight = np.abs(odds[1:3] - line).max(axis=0) <= allowed
        return straight | (width < 1e-13), (odds[0], odds[3])

    mesh = np.arange(-300.0, 300.0, 2.0)
    first = np.repeat([0, 1], len(mesh)), np.tile(mesh, 2), np.full(2 * len(mesh), 2.0)
    side, left, width, low, high = subdivide(*first, examine, 4)
    rows = []
    for own in (side == 0, side == 1):
        # A stretch with no mass must not be interpolated across, so pieces keep both their ends.
        own &= (high > low) | (own.cumsum() == 1)
        keys = np.maximum.accumulate(np.column_stack([low, high])[own].ravel())
        rows.append(np.stack([keys, np.column_stack([left, left + width])[own].ravel()]))
    size = 1 << max(row.shape[1] for row in rows).bit_length()
    table = np.stack([np.pad(row, [(0, 0), (0, size - row.shape[1])], "edge") for row in rows], 1)
    masses = bounded_exp(primitives.log_tails(np.array(LOG_ZERO)))
    return _Quantile(masses[0] / masses.sum(), *table)


class DensitySizes(AbstractSizes):
    density: AbstractMeasure
    table: _Quantile | None = None

    def log_density(self, z: Values) -> Values:
        return self.density.log_density(z)

    def _primitives(self) -> Primitives:
        return self.density._primitives()

    def _tilted(self, theta: Scalar) -> "DensitySizes":
        log_mass = xp.log1p(self.cumulant(theta))
        return DensitySizes(Tilted(self.density, theta, np.zeros(()), -log_mass))

    def _ready(self) -> "DensitySizes":
        if is_traced(self.density):
            return DensitySizes(self.density)
        with eval_context(), jax.enable_x64(True):
            return DensitySizes(self.density, _quantile(to_numpy(self.density)))

    def _size(self, level: Values) -> Values:
        if self.table is None:
            raise TypeError(
                "sizes that are given by a density are drawn from a table, so a sample has no "
                "gradient in the density's parameters; use Law, or Merton or Kou"
            )
        return self.table(level)
