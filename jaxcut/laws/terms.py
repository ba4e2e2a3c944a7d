"""A driver as the jumps that lose their small ones to a cutoff, and the rest."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from .._numerics.backend import stop_gradient
from .._numerics.internals import is_traced
from .._numerics.logspace import Scaled
from .._numerics.piecewise import Piecewise, chord, evaluate, interpolate
from .._numerics.rules import POINTS, roughness
from .._numerics.types import Bool, Data, Int, Values, Vector
from ..measures.algebra import Sum
from ..measures.base import AbstractMeasure, Cumulant, Exponent, Parts, is_zero
from ..measures.brownian import Brownian
from ..measures.fourier import Transform
from ..measures.laplace import Laplace
from ..model import Model
from . import rates
from .rates import Rate

# Far from the sizes of the jumps an exponent is a power, and the panels can grow.
_OUTWARD = np.append(np.arange(0.5, 20, 0.5), 20 * 1.05 ** np.arange(150))
_EDGES = np.concatenate([-_OUTWARD[::-1], [0.0], _OUTWARD])
# The noise of an exponent that comes from tables, where rounding has blurred their phases.
_TOLERANCE = 3e-9


class Interpolated:
    """A costly exponent as polynomials in log v, for the many values in an integral over time.

    It fits each panel when it is first needed. Where no polynomial fits, nothing is saved.
    """

    def __init__(self, exponent: Exponent):
        self._exponent = exponent
        count = len(_EDGES) - 1
        self._known, self._smooth = np.zeros((2, count), bool)
        self._factor = Piecewise(_EDGES[:-1], np.diff(_EDGES), np.zeros((count, 2, len(POINTS))))
        self._lines = np.zeros((count, 2, 2))

    def _fit(self, panels: Int[Data, " n"]) -> None:
        left, width, powers = self._factor
        found = self._exponent(left[panels, None] + width[panels, None] * POINTS)
        factor, log_scale = (part.swapaxes(0, 1) for part in found)
        self._lines[panels], scale = chord(log_scale, log_scale[..., [0, -1]])
        powers[panels], size = interpolate(factor * scale)[0], np.abs(factor * scale).max(axis=-1)
        fits = (roughness(factor * scale) <= _TOLERANCE * size) & (size < 1e3)
        self._known[panels], self._smooth[panels] = True, fits.all(axis=1)

    def __call__(self, log_v: Values) -> Scaled:
        panel, x = self._factor.locate(log_v)
        new = np.unique(panel[~self._known[panel]])
        if new.size:
            self._fit(new)
        factor, log_scale = (
            evaluate(c, panel, x) for c in (self._factor.coefficients, self._lines)
        )
        direct = ~self._smooth[panel] | (np.abs(log_v) > _EDGES[-1])
        if direct.any():
            factor[:, direct], log_scale[:, direct] = self._exponent(log_v[direct])
        return Scaled(factor, log_scale)


def assembled(parts: Parts) -> AbstractMeasure:
    """The measure that has these parts."""
    cut, sigma, drift, arrivals = parts
    terms = list(arrivals) if cut is None else [cut, *arrivals]
    if not terms or sigma is not None or not is_zero(drift):
        terms.append(Brownian(0.0 if sigma is None else sigma, drift))
    return terms[0] if len(terms) == 1 else Sum(*terms)


def _parts_of(tree: Any, kind: Any) -> list[Any]:
    found = jax.tree.leaves(tree, lambda part: isinstance(part, kind))
    return [part for part in found if isinstance(part, kind)]


class DriverTerm:
    """One term of a driver, and its own `Model`. Builds each table when it is first needed."""

    def __init__(self, measure: AbstractMeasure, model: Model, steady: bool, order: Any = 0):
        self.measure, self._steady = measure, steady
        self._plain = dataclasses.replace(
            model, primitives=measure._primitives(), arrival_rate=None
        )
        self.model = self._plain.matched(order)

    def _with_stand_ins(self, rate: Rate, theirs: Any) -> Rate:
        if self.model is self._plain:
            return rate
        return Partial(rates.added, (rate, Partial(theirs, self.model)))

    @functools.cached_property
    def _transform(self) -> Transform:
        return self.measure._transform()

    @functools.cached_property
    def _laplace(self) -> Laplace:
        return Laplace(self._transform)

    @functools.cached_property
    def _kappa(self) -> Cumulant:
        return self.measure._cumulant(lambda: self._transform)

    def exponent(self, blurred: bool = False) -> Rate:
        return self._with_stand_ins(self._kept_exponent, Partial(rates.stand_ins_exponent, blurred))

    @functools.cached_property
    def _kept_exponent(self) -> Rate:
        psi = self.measure._exponent(lambda: self._transform)
        if not (is_traced(self.model) or self._steady) and _parts_of(psi, Transform):
            psi = Interpolated(psi)
        tables = None if self.model.level is None else self._transform
        return Partial(rates.exponent, self._plain, psi, tables)

    @property
    def uses_tables(self) -> bool:
        return bool(_parts_of(self._kept_exponent, Transform | Interpolated))

    @property
    def cumulant(self) -> Rate:
        tables = None if self.model.level is None else self._laplace
        kept = Partial(rates.cumulant, self._plain, self._kappa, tables)
        return self._with_stand_ins(kept, rates.stand_ins_cumulant)

    def cumulant_diverges(self, u: Vector) -> Bool[Data, " n"]:
        return rates.cumulant_diverges(*stop_gradient((self.model, self._kappa)), u)

    def heavy_tails(self, power: float) -> Bool[Data, " 2"]:
        heavy = rates.heavy_tails(stop_gradient(self.model), power)
        if power > 2:
            # A user's steep power law underflows before the tables can see its slope.
            for fit in _parts_of(self._kappa, Laplace):
                heavy |= (~fit.bounded & (fit.rate == 0) & (fit.power < power + 1e-6)).any()
        return heavy


def terms_of(measure: AbstractMeasure, model: Model, steady: bool, order: Any) -> list[DriverTerm]:
    """The term that is cut, if there is one, comes first."""
    parts = measure._parts()
    whole = dataclasses.replace(model, level=None)
    if model.level is None or parts.cut is None:
        return [DriverTerm(measure, whole, steady)]
    terms = [DriverTerm(parts.cut, dataclasses.replace(model, sigma=None), steady, order)]
    if parts.sigma is not None or parts.arrivals or not is_zero(parts.drift):
        terms.append(DriverTerm(assembled(parts._replace(cut=None)), whole, steady))
    return terms
