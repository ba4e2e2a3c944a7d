"""Measures made from others: sums, multiples and exponential tilts."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax.tree_util import Partial

from .._numerics import scaled
from .._numerics.backend import xp
from .._numerics.internals import is_traced
from .._numerics.logspace import LOG_ZERO, Scaled, log_sum, safe_log
from .._numerics.printing import short
from .._numerics.types import Scalar, Values
from .base import AbstractMeasure, Cumulant, Exponent, Parts, Strip, is_zero
from .density import Convention
from .fourier import Resolution, Transform
from .primitives import Added, Primitives, Rescaled


def _total(terms: tuple[Callable[[Any], Scaled], ...], argument: Any) -> Scaled:
    return scaled.add(*(term(argument) for term in terms))


class Sum(AbstractMeasure):
    """What `a + b` gives."""

    terms: tuple[AbstractMeasure, ...]

    def __init__(self, *terms: AbstractMeasure):
        self.terms = tuple(
            each for term in terms for each in (term.terms if isinstance(term, Sum) else [term])
        )

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))

    def log_density(self, z: Values) -> Values:
        logs = [xp.maximum(term.log_density(z), LOG_ZERO) for term in self.terms]
        total = log_sum(xp.stack(logs))
        return xp.where(total > LOG_ZERO / 2, total, -np.inf)

    def _parts(self) -> Parts:
        parts = [term._parts() for term in self.terms]
        cuts = [part.cut for part in parts if part.cut is not None]
        sigmas = [part.sigma for part in parts if part.sigma is not None]
        return Parts(
            Sum(*cuts) if len(cuts) > 1 else next(iter(cuts), None),
            functools.reduce(xp.hypot, sigmas) if sigmas else None,
            sum(part.drift for part in parts),
            tuple(arrival for part in parts for arrival in part.arrivals),
        )

    def log_characteristic(self, u: Values) -> Values:
        return sum(term.log_characteristic(u) for term in self.terms)

    def _strip(self) -> Strip:
        strips: Any = [term._strip() for term in self.terms]
        return None if any(each is None for each in strips) else xp.stack(strips).min(axis=0)

    def _tilted(self, theta: Scalar) -> "Sum":
        return Sum(*(term._tilted(theta) for term in self.terms))

    def _largest_jump(self) -> float:
        return max(term._largest_jump() for term in self.terms)

    def _primitives(self) -> Primitives:
        return Added(tuple(term._primitives() for term in self.terms), None)

    def _resolution(self) -> Resolution:
        return Resolution(*map(max, zip(*(term._resolution() for term in self.terms), strict=True)))

    def _exponent(self, transform: Callable[[], Transform]) -> Exponent:
        return Partial(_total, tuple(term._exponent(term._transform) for term in self.terms))

    def _cumulant(self, transform: Callable[[], Transform]) -> Cumulant:
        return Partial(_total, tuple(term._cumulant(term._transform) for term in self.terms))


def _exponent_of_multiple(exponent: Exponent, factor: Scalar, log_v: Values) -> Scaled:
    rows = exponent(log_v + xp.maximum(safe_log(xp.abs(factor)), -1e4))
    return scaled.stack(scaled.row(rows, 0), scaled.times(xp.sign(factor), scaled.row(rows, 1)))


def _cumulant_of_multiple(cumulant: Cumulant, factor: Scalar, w: Scaled) -> Scaled:
    return cumulant(scaled.times(factor, w))


class Multiple(AbstractMeasure):
    """What `c * a` gives."""

    factor: Scalar
    measure: AbstractMeasure

    def __repr__(self) -> str:
        term = f"({self.measure!r})" if isinstance(self.measure, Sum) else repr(self.measure)
        return f"{short(self.factor)} * {term}"

    def log_density(self, z: Values) -> Values:
        return self.measure.log_density(z / self.factor) - xp.log(xp.abs(self.factor))

    def _parts(self) -> Parts:
        if is_zero(self.factor):
            return Parts(None, None, np.zeros(()), ())
        cut, sigma, drift, arrivals = self.measure._parts()
        return Parts(
            None if cut is None else Multiple(self.factor, cut),
            None if sigma is None else xp.abs(self.factor) * sigma,
            drift if is_zero(drift) else self.factor * drift,
            tuple(arrival._times(self.factor) for arrival in arrivals),
        )

    def log_characteristic(self, u: Values) -> Values:
        return self.measure.log_characteristic(self.factor * u)

    def _strip(self) -> Strip:
        strip = None if is_zero(self.factor) else self.measure._strip()
        if strip is None:
            return None
        return xp.where(self.factor < 0, strip[::-1], strip) / xp.abs(self.factor)

    def _tilted(self, theta: Scalar) -> "Multiple":
        return type(self)(self.factor, self.measure._tilted(self.factor * theta))

    def _largest_jump(self) -> float:
        known = not is_traced(self.factor) and not is_zero(self.factor)
        return abs(self.factor) * self.measure._largest_jump() if known else math.inf

    def _primitives(self) -> Primitives:
        return Rescaled(self.measure._primitives(), self.factor, np.ones(()))

    def _resolution(self) -> Resolution:
        # A step at the end of the support no longer falls on an edge of the panels.
        splits, window = self.measure._resolution()
        return Resolution(max(splits, 2 * (self.measure._largest_jump() < np.inf)), window)

    def _exponent(self, transform: Callable[[], Transform]) -> Exponent:
        exponent = self.measure._exponent(self.measure._transform)
        return Partial(_exponent_of_multiple, exponent, self.factor)

    def _cumulant(self, transform: Callable[[], Transform]) -> Cumulant:
        cumulant = self.measure._cumulant(self.measure._transform)
        return Partial(_cumulant_of_multiple, cumulant, self.factor)


class Tilted(AbstractMeasure):
    """A density times e^(theta z), for a measure whose family has no such member."""

    measure: AbstractMeasure
    theta: Scalar
    # What fixes the drift, in the measure's own convention.
    drift: Scalar
    log_factor: Scalar = 0.0

    @staticmethod
    def of(measure: AbstractMeasure, theta: Scalar) -> "Tilted":
        convention = measure._convention()
        plain = Tilted(measure, theta, convention.value * convention.summed)
        # Halfway back both cumulants are finite, and they differ by the missing drift.
        back = xp.where(theta == 0, 1j, -theta / 2)
        wanted = measure.cumulant(theta + back) - measure.cumulant(theta)
        missing = ((wanted - plain.cumulant(back)) / back).real
        return Tilted(measure, theta, xp.where(convention.summed, plain.drift, missing))

    def __repr__(self) -> str:
        return f"{self.measure!r}.esscher({short(self.theta)})"

    def log_density(self, z: Values) -> Values:
        return self.measure._density().log_density(z) + self.theta * z + self.log_factor

    def _support(self) -> tuple[float, float]:
        return self.measure._support()

    def _convention(self) -> Convention:
        return Convention(self.drift, self.measure._convention().summed, False)
