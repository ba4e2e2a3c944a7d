"""What the package needs to know of a measure's jumps, as functions of the logarithm of a size."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from .._numerics import scaled
from .._numerics.backend import numpy_or_jit, xp
from .._numerics.internals import is_traced
from .._numerics.logspace import (
    LOG_LIMIT,
    LOG_ZERO,
    Scaled,
    log_size,
    log_sum,
    log_weight,
    safe_log,
)
from .._numerics.pytrees import InternalModule
from .._numerics.types import Scalar, Values
from .running_integrals import Sides

# Below this logarithm of the intensity, a tail has all but underflowed.
LOG_FAINT = -300.0
# A moment whose logarithm has a smaller slope has saturated: half its digits no longer change.
_LEAST_SLOPE = 1e-8


class Primitives(InternalModule):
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

    def log_intensity(self, log_z: Values) -> Values:
        return log_sum(self.log_intensities(log_z))

    def log_tail(self, log_rho: Values) -> Values:
        return log_sum(self.log_tails(log_rho))

    def log_variance(self, log_rho: Values) -> Values:
        return log_sum(self.log_second_moments(log_rho))

    def log_moment(self, log_rho: Values, power: Scalar) -> Values:
        return log_sum(self.log_moments(power, log_rho, beyond=False))


def log_change(
    log_moment: Callable[[Values], Values],
    sign: int,
    log_rho: Values,
    log_intensity: Values,
    by_density: Values,
) -> Values:
    """log |d moment / d log rho|, by differentiating a moment that rises or falls with `sign`.

    Where the moment has saturated in floating point, `by_density` takes its place.
    """
    value, slope = jax.jvp(log_moment, (log_rho,), (xp.ones_like(log_rho),))
    moves = (sign * slope > _LEAST_SLOPE) & (log_intensity > LOG_FAINT) & (abs(value) < LOG_LIMIT)
    return xp.where(moves, value + xp.log(xp.where(moves, sign * slope, 1.0)), by_density)


class Moment(InternalModule):
    """rho -> the integral of |z|^power whose logarithm a `method` of `Primitives` gives."""

    primitives: Primitives
    power: Scalar
    method: str = eqx.field(static=True)

    @numpy_or_jit
    def __call__(self, rho: Values) -> Values:
        return _moment(self, rho) if is_traced((self, rho)) else self.value(rho)

    def logarithm(self, log_rho: Values) -> Values:
        power = [self.power] * (self.method == "log_moment")
        return getattr(self.primitives, self.method)(log_rho, *power)

    def value(self, rho: Values) -> Values:
        return xp.exp(self.logarithm(log_size(rho)))

    def slope(self, rho: Values) -> Values:
        inside, sign = (rho > 0) & (rho < xp.inf), -1 if self.method == "log_tail" else 1
        log_rho = xp.log(xp.where(inside, rho, 1.0))
        intensity = self.primitives.log_intensity(log_rho)
        by_density = intensity + self.power * log_rho
        logs = log_change(self.logarithm, sign, log_rho, intensity, by_density)
        return xp.where(inside, sign * xp.exp(logs - log_rho), 0.0)


@eqx.filter_custom_jvp
def _moment(moment: Moment, rho: Values) -> Values:
    return moment.value(rho)


@_moment.def_jvp
def _moment_jvp(primals: Any, tangents: Any) -> tuple[Values, Values]:
    (moment, rho), (moved, step) = primals, tangents
    value, change = _moment(moment, rho), None
    if jax.tree.leaves(moved):
        _, change = eqx.filter_jvp(lambda each: each.value(rho), (moment,), (moved,))
    change = xp.zeros_like(value) if change is None else change
    return value, change if step is None else change + moment.slope(rho) * step


class Added(Primitives):
    """Those of a sum of any number of independent processes, and a linear drift."""

    terms: tuple[Primitives, ...]
    linear: Scalar | None

    def _total(self, logs: list[Sides], like: Values) -> Sides:
        if not logs:
            return xp.full((2, *xp.shape(like)), LOG_ZERO)
        return logs[0] if len(logs) == 1 else log_sum(xp.stack(logs))

    def log_intensities(self, log_z: Values) -> Sides:
        return self._total([term.log_intensities(log_z) for term in self.terms], log_z)

    def log_moments(self, power: Scalar, log_rho: Values, *, beyond: bool) -> Sides:
        logs = [term.log_moments(power, log_rho, beyond=beyond) for term in self.terms]
        return self._total(logs, log_rho)

    def log_tails(self, log_rho: Values) -> Sides:
        return self._total([term.log_tails(log_rho) for term in self.terms], log_rho)

    def log_second_moments(self, log_rho: Values) -> Sides:
        return self._total([term.log_second_moments(log_rho) for term in self.terms], log_rho)

    def drift(self, log_rho: Values) -> Scaled:
        drifts, zero = [term.drift(log_rho) for term in self.terms], xp.zeros(xp.shape(log_rho))
        if self.linear is not None:
            drifts.append(scaled.normalized(Scaled(self.linear + zero, zero)))
        return scaled.add(*drifts) if drifts else Scaled(zero, zero + LOG_ZERO)


class Rescaled(Primitives):
    """Those of a process whose jumps are `factor` times as large and `speed` times as frequent."""

    inner: Primitives
    factor: Scalar
    speed: Scalar

    @property
    def _log_factor(self) -> Scalar:
        return xp.maximum(safe_log(xp.abs(self.factor)), -1e4)

    def _outer(self, power: Scalar, logs: Sides) -> Sides:
        logs = xp.where(self.factor < 0, logs[::-1], logs) + power * self._log_factor
        absent = (self.factor == 0) | ((self.speed == 0) & (logs > LOG_LIMIT))
        return xp.where(absent, LOG_ZERO, logs + log_weight(self.speed))

    def log_intensities(self, log_z: Values) -> Sides:
        return self._outer(0.0, self.inner.log_intensities(log_z - self._log_factor))

    def log_moments(self, power: Scalar, log_rho: Values, *, beyond: bool) -> Sides:
        logs = self.inner.log_moments(power, log_rho - self._log_factor, beyond=beyond)
        return self._outer(power, logs)

    def log_tails(self, log_rho: Values) -> Sides:
        return self._outer(0.0, self.inner.log_tails(log_rho - self._log_factor))

    def log_second_moments(self, log_rho: Values) -> Sides:
        return self._outer(2.0, self.inner.log_second_moments(log_rho - self._log_factor))

    def drift(self, log_rho: Values) -> Scaled:
        factor, log_scale = self.inner.drift(log_rho - self._log_factor)
        log_scale += self._log_factor + log_weight(self.speed)
        return Scaled(xp.sign(self.factor) * factor, log_scale)


class Matched(Primitives):
    """Those of a process whose jumps below ρ are replaced by a few that match their moments.

    On each side, with m_k the k-th moment below ρ, jumps of size m_4 / m_3 at the rate that gives
    m_3 leave a variance of m_2 - m_3² / m_4 >= 0 for a Gaussian. A monotone process has the same
    one order lower, which leaves a drift.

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
