"""The integrals over time that define one law, each with its error."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from .._numerics import scaled, validation
from .._numerics.backend import stop_gradient, xp
from .._numerics.internals import is_traced
from .._numerics.logspace import LOG_LIMIT, Scaled, log_sum
from .._numerics.quadrature import integrate
from .._numerics.timeaxis import Nodes, Spans
from .._numerics.types import Bool, Data, Flag, Float, Scalar, Values, Vector
from ..cutoffs import AbstractCutoff, refuse_invalid
from ..functionals import panels_per_arm, refuse_nan, unless_inexact
from ..grid import Grid
from ..measures.base import AbstractMeasure
from ..model import model_of
from ..sampling.resolution import StandIn
from . import rates
from .rates import Rate
from .terms import terms_of

# On the host this many arguments share their panels, and this many values are computed at once.
_GROUP, _BLOCK = 17, 2500
# The integrator aims at 1e-12 of the scale, which is the noise of a tabulated exponent.
_SLACK = 100.0
# Error estimates are bounds, and mostly far above the true error.
WARNING_ERROR = 1e-6
_unless_inexact = functools.partial(unless_inexact, notable=WARNING_ERROR)
# The panels that the host may add to an arm for a few frequencies. Beyond a cutoff the exponent
# oscillates in time without end, so it gets the smaller number unless its error matters.
_ALLOWANCE, FIRST_ALLOWANCE = 10_000, 128

_REFUSALS = (
    "the integral of this kernel against this measure does not exist: Z has a drift beside its "
    "jumps, and the kernel is not integrable",
    "the approximation does not exist: dropping the small jumps at this cutoff leaves a drift "
    "that is not integrable",
    "a Gaussian for the small jumps needs them to have a finite variance, and with this cutoff "
    "they do not",
)


class Totals(NamedTuple):
    """Rows of integrals. Value and error are in units of the integral of the integrand's scale."""

    factor: Values
    error: Values
    log_scale: Values

    def row(self, index: int) -> "Totals":
        return Totals(*(part[index] for part in self))

    @property
    def value(self) -> Values:
        return Scaled(self.factor, self.log_scale).value

    @property
    def absolute_error(self) -> Values:
        return xp.where(self.log_scale > 700, 0.0, Scaled(self.error, self.log_scale).value)


def _joined(parts: list[Totals] | list[Scaled]) -> list[Values]:
    return [np.concatenate(part, axis=-1) for part in zip(*parts, strict=True)]


def _integrand(rate: Rate, arguments: Vector, nodes: Nodes) -> Scaled:
    if is_traced(nodes):
        factor, log_scale = rate(arguments[:, None], nodes)
    else:
        count = -(-arguments.size * nodes.log_lag.size // _BLOCK)
        blocks = zip(*(np.array_split(part, count) for part in nodes), strict=True)
        factor, log_scale = _joined([rate(arguments[:, None], Nodes(*block)) for block in blocks])
    return Scaled(factor / _SLACK, log_scale + math.log(_SLACK))


def totals(rate: Rate, arms: Spans, arguments: Vector, *, panels: int, allowance: int) -> Totals:
    """The integral for each argument, along the last axis. The host may add `allowance` panels."""

    def together(some: Vector) -> Totals:
        integrand = Partial(_integrand, rate, some)
        integral = integrate(integrand, arms, panels=panels, allowance=allowance)
        factor, log_scale = integral.value.sum()
        top = stop_gradient(log_sum(integral.log_magnitude, axis=-1))
        top = xp.where(xp.abs(log_scale) > LOG_LIMIT, log_scale, top) - math.log(_SLACK)
        error = stop_gradient(integral.relative_error()) * _SLACK
        return Totals(factor * xp.exp(xp.minimum(log_scale - top, 700.0)), error, top)

    if is_traced(arms):
        return Totals(*(part[..., 0].T for part in jax.lax.map(together, arguments[:, None])))
    groups = np.array_split(arguments, -(-len(arguments) // _GROUP))
    return Totals(*_joined([together(group) for group in groups]))


def steady_totals(rate: Rate, arms: Spans, arguments: Vector) -> Totals:
    """`totals` of a rate that does not depend on time."""
    node = arms.take(slice(1)).nodes(xp.ones(1))

    def together(some: Vector) -> Totals:
        factor, log_scale = (part[..., 0] for part in rate(some[:, None], node))
        return Totals(factor, xp.zeros(factor.shape), log_scale + log_sum(arms.log_length))

    if is_traced(arms):
        return together(arguments)
    groups = np.array_split(arguments, -(-len(arguments) // _BLOCK))
    return Totals(*_joined([together(group) for group in groups]))


def _plain(integrand: Callable[[Nodes], Scaled], _: Values, nodes: Nodes) -> Scaled:
    return Scaled(*(part[:, None] for part in xp.broadcast_arrays(*integrand(nodes))))


class Integrals:
    """Builds each table when it is first needed. Needs x64 on; its arguments may be traced."""

    def __init__(
        self,
        grid: Grid,
        measure: AbstractMeasure,
        cutoff: AbstractCutoff | None,
        stand_in: StandIn,
        steady: bool,
    ):
        self.grid, self.measure, self.cutoff = grid, measure, cutoff
        self.stand_in, self.gaussian, self.steady = stand_in, stand_in.gaussian, steady
        self.model = model_of(grid, measure, cutoff)
        # Under a transformation it is built inside `jit`, which traces every leaf.
        self._is_traced = is_traced(grid)
        self.terms = terms_of(measure, self.model, steady, stand_in.order)

    @functools.cached_property
    def invalid(self) -> Flag:
        """Raise if the law does not exist. If that cannot be known yet, return it as a flag."""
        holds = rates.existence(stop_gradient(self.model))
        if self.cutoff is not None:
            refuse_invalid(self.grid, self.cutoff)
        if self.gaussian is not False:
            is_finite = self.summary.log_scale[rates.RESIDUAL] < 700
            holds = xp.append(holds, xp.where(self.gaussian, is_finite, True))
        if self._is_traced:
            return ~holds.all() | validation.has_nan((self.grid, self.measure, self.cutoff))
        if not holds.all():
            raise ValueError((self.model.refusal(), *_REFUSALS)[np.argmin(holds)])
        return np.False_

    @functools.cached_property
    def _doubt(self) -> float:
        """The factor on estimates of errors, which miss what lies within rounding of a pole."""
        if self._is_traced:
            return 1.0
        kernel = integrate(
            self.model.kernel, self.model.geometry.arms, panels=32, allowance=_ALLOWANCE
        )
        return 1e3 if kernel.relative_error() > 1e-11 else 1.0

    def _totals(
        self,
        parts: Sequence[Rate],
        arguments: Vector,
        allowance: int = _ALLOWANCE,
        panels: int = 0,
    ) -> Totals:
        rate, arms = Partial(rates.added, tuple(parts)), self.model.geometry.arms
        if self.steady:
            found = steady_totals(rate, arms, arguments)
        else:
            rate = rate if self._is_traced else Partial(rates.once_each, self.model, rate)
            panels = panels or (16 if self.cutoff is None and not self._is_traced else 32)
            found = totals(
                rate, arms, arguments, panels=panels, allowance=allowance * len(arms.anchor)
            )
            found = found._replace(error=found.error * self._doubt)
        if self.cutoff is not None:
            refuse_nan(found.factor + found.log_scale, self.grid, self.cutoff)
        return found

    def _total(self, rate: Callable[..., Scaled], *arguments: Data) -> Totals:
        """The rows of a rate that has no frequency, on the panels of `cost` and `variance`."""
        pieces = 1 if self.cutoff is None else self.cutoff._pieces()
        panels = panels_per_arm(self.model.geometry, pieces)
        parts = [Partial(_plain, Partial(rate, *arguments, term.model)) for term in self.terms]
        return Totals(*(part[:, 0] for part in self._totals(parts, xp.zeros(1), panels=panels)))

    @functools.cached_property
    def summary(self) -> Totals:
        return self._total(rates.summary)

    def _summed(self, row: int, what: str) -> Scalar:
        found = self.summary.row(row)
        return _unless_inexact(found.value, found.error, what)

    @functools.cached_property
    def gaussian_variance(self) -> Scalar:
        """That of the variable that stands for the dropped jumps."""
        if self.gaussian is False:
            return 0.0
        return xp.where(self.gaussian, self._summed(rates.RESIDUAL, "dropped jumps' variance"), 0.0)

    @property
    def _normal_variance(self) -> Scalar:
        if self.model.sigma is None:
            return self.gaussian_variance
        return self.gaussian_variance + self._summed(rates.DIFFUSION, "Brownian variance")

    def exponent(
        self, log_u: Vector, allowance: int = FIRST_ALLOWANCE, blurred: bool = True
    ) -> Totals:
        """The rows of `rates.exponent`, which leave out the Gaussian part."""
        return self._totals([term.exponent(blurred) for term in self.terms], log_u, allowance)

    def _characteristic(self, u: Vector, allowance: int) -> tuple[Values, Vector]:
        # At 0 the logarithm has no gradient, so take the one from just beside it.
        size = xp.where(u < 0, -u, u) + xp.where(u == 0, 1e-100, 0.0)
        found = self.exponent(xp.log(size), allowance, blurred=False)
        rows = Totals(found.factor[:2], found.error[:2], xp.minimum(found.log_scale[:2], 690.0))
        real, phase = scaled.held_constant(u == 0, 0.0, rows.value)
        real = xp.minimum(real, 0.0) - self.gaussian_variance * u * u / 2
        errors = rows.absolute_error + 1e-15 * xp.abs(rows.value)
        error = xp.exp(xp.minimum(real + errors[0], 0.0)) * xp.minimum(errors.sum(axis=0), 2.0)
        return xp.exp(real) * xp.exp(1j * xp.where(u < 0, -phase, phase)), error

    def characteristic_function(self, u: Vector) -> Values:
        value, error = self._characteristic(u, FIRST_ALLOWANCE)
        for index in () if self._is_traced else np.flatnonzero(error > 1e-8)[:, None]:
            value[index], error[index] = self._characteristic(u[index], _ALLOWANCE)
        return _unless_inexact(value, error, "characteristic function")

    def cumulant(self, u: Vector) -> Vector:
        found = self._totals([term.cumulant for term in self.terms], u).row(0)
        infinite = xp.stack([term.cumulant_diverges(u) for term in self.terms]).any(axis=0)
        value = found.value + self.gaussian_variance * u * u / 2
        value = _unless_inexact(value, xp.where(infinite | (u == 0), 0.0, found.error), "cumulant")
        return scaled.held_constant(u == 0, 0.0, xp.where(infinite, np.inf, value))

    def _complex_cumulant(self, w: Values) -> tuple[Values, Vector]:
        found = self._totals([term.cumulant for term in self.terms], w).row(0)
        return found.value + self.gaussian_variance * w * w / 2, found.absolute_error

    def tilted_characteristic_function(self, u: Values) -> Values:
        """At complex u, whose imaginary part must leave an exponential moment finite."""
        if self._is_traced:
            bound, missed = stop_gradient(self.cumulant(-u.imag)), 0.0
        else:
            tilts, index = np.unique(-u.imag, return_inverse=True)
            bound = self.cumulant(tilts)[index]
            if (bound == np.inf).any():
                raise ValueError(
                    "u must lie in the strip where E exp(-Im(u) X) is finite, which "
                    f"{u[bound.argmax()]} does not; a singular kernel leaves no strip on the side "
                    "of any jump"
                )
            # The same route along the real axis shows what it misses next to the strip's edge.
            missed = np.abs(self._complex_cumulant(tilts + 0j)[0][index] - bound)
        logs, error = self._complex_cumulant(xp.where(bound == np.inf, 0.0, 1j * u))
        error = stop_gradient(error * xp.exp(logs.real - bound)) + missed
        value = _unless_inexact(xp.exp(logs), error, "characteristic function")
        return validation.nan_if(bound == np.inf, value)

    def jump_tails(self, log_x: Vector) -> Float[Data, "2 n"]:
        """The expected number of jumps that raise X by more than x, and that lower it by more."""
        return self._totals([Partial(rates.tails, term.model) for term in self.terms], log_x).value

    def heavy_tails(self, power: float) -> Bool[Data, " 2"]:
        """Whether the upper and the lower tail have an infinite moment of this order."""
        return xp.stack([term.heavy_tails(power) for term in self.terms]).any(axis=0)

    def jump_cumulant(self, order: int) -> Scalar:
        """The cumulant of X of an order from 2 up, given that it is finite."""
        found = self._total(rates.powers, xp.array(float(order)))
        up, down = found.value
        value = up + (-1) ** order * down + (self._normal_variance if order == 2 else 0.0)
        error = found.absolute_error.sum() / stop_gradient(up + down + 1e-300)
        return _unless_inexact(value, error, f"cumulant of order {order}")

    def mean(self) -> Scalar:
        up, down = self.heavy_tails(1)
        mean = self.summary.row(rates.MEAN)
        value = _unless_inexact(mean.value, xp.where(up | down, 0.0, mean.error), "mean")
        return xp.where(up & down, np.nan, xp.where(up, np.inf, xp.where(down, -np.inf, value)))

    def variance(self) -> Scalar:
        return xp.where(self.heavy_tails(2).any(), np.inf, self.jump_cumulant(2))

    def atom(self) -> tuple[float, float]:
        """The probability that no jump is kept and nothing smooths the law, and X in that case."""
        count = self.summary.value[[rates.RISES, rates.FALLS]].sum()
        if self._normal_variance > 0 or count > 700:
            return 0.0, 0.0
        return float(np.exp(-count)), float(self.summary.value[rates.DRIFT])

    def support(self) -> tuple[float, float]:
        """Bounds on X, which is at least its drift if no jump can lower it."""
        rises, falls, drift = self.summary.value[[rates.RISES, rates.FALLS, rates.DRIFT]]
        # With infinite variation the drift is infinite too.
        if self._normal_variance > 0 or not abs(drift) < LOG_LIMIT:
            return -np.inf, np.inf
        return drift if falls == 0 else -np.inf, drift if rises == 0 else np.inf

    @functools.cached_property
    def dropping(self) -> "Integrals":
        return Integrals(self.grid, self.measure, self.cutoff, StandIn(False, 0), self.steady)

    def lone_stand_ins(self) -> tuple[float, float]:
        """The chance that only stand-ins move X, with no Gaussian beside them, and their number."""
        if not self.stand_in.order or self._normal_variance > 0:
            return 0.0, 0.0
        own, every = (
            x.summary.value[[rates.RISES, rates.FALLS]].sum() for x in (self.dropping, self)
        )
        return float(np.exp(-own)), float(every - own)

    def with_measure(self, measure: AbstractMeasure) -> "Integrals":
        return Integrals(self.grid, measure, self.cutoff, self.stand_in, self.steady)
