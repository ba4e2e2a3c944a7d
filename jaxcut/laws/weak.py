"""The weak error W_p = |E|X_T|^p - E|approximation|^p|, and its bounds."""

import math

import numpy as np
from jax.typing import ArrayLike

from .._numerics import validation
from .._numerics.backend import double_precision, special, xp
from .._numerics.logspace import log_exprel
from .._numerics.oscillatory import NODES, WEIGHTS
from .._numerics.types import Values
from ..cutoffs import CutoffLike
from ..grid import Grid, check_plain_grid
from ..measures.base import AbstractMeasure, primitives_of
from ..measures.primitives import Primitives
from . import rates
from .absolute_moments import fourier_constant, geometric_rest
from .law import Law, refuse_transformations, spectrum_of, usable
from .spectrum import ExponentRows, Spectrum

_STEP = 0.25


def _is_symmetric(primitives: Primitives) -> bool:
    tails = primitives.log_tails(np.linspace(-100.0, 100.0, 2001))
    return ((np.abs(tails[0] - tails[1]) < 1e-9) | (tails.max(axis=0) < -200)).all()


def _has_drift(primitives: Primitives) -> bool:
    """At size 1, beside the speed of the jumps around it."""
    one = np.zeros(())
    log_speed = np.logaddexp(primitives.log_tail(one), primitives.log_variance(one))
    return primitives.drift(one).log > max(log_speed - 20, -1e4)


def _integrand(sample: ExponentRows, p: float, gaussian: bool) -> tuple[Values, Values]:
    """|phi of the approximation - phi of X| / s^p, and the log of its sensitivity to each row.

    That is the larger of the two functions times 1 - e^-gap, with a gap that is a row of its own.
    """
    row = rates.NON_GAUSSIAN if gaussian else rates.DROPPED
    values, errors = sample.values()
    larger = [rates.REAL, rates.DROPPED] if gaussian else [rates.REAL]
    log_larger, gap = np.minimum(values[larger].sum(axis=0), 0.0), np.abs(values[row])
    log_gap = np.log(np.abs(sample.factor[row]) + 1e-300) + np.minimum(sample.log_scale[row], 600.0)
    log_share = log_gap + log_exprel(-gap) - p * sample.log_s
    log_bound = np.minimum(log_larger + 2 * errors[larger].sum(axis=0), 0.0)
    logs = np.full_like(values, -np.inf)
    logs[larger] = log_bound + log_share
    logs[row] = log_bound - gap - p * sample.log_s
    return np.exp(log_larger + log_share), logs


def _weak_error(spectrum: Spectrum, p: float, gaussian: bool) -> tuple[float, float]:
    table = spectrum.table(lambda sample: _integrand(sample, p, gaussian)[1], None)
    lattice = table.lattice(_STEP)
    cuts = np.union1d(lattice, table.edges[table.edges > 0])
    half = np.diff(cuts)[:, None] / 2
    sample = table(cuts[:-1, None] + half * (NODES + 1))
    values, logs = _integrand(sample, p, gaussian)
    errors = (sample.error * np.exp(np.minimum(logs + sample.log_scale, 600.0))).sum(axis=0)
    terms = (half * values) @ WEIGHTS
    # Both ends are power laws: s^(2 - p) or steeper below, and the atom times s^-p above.
    (below, below_error), (above, above_error) = (
        geometric_rest(terms[: np.count_nonzero(lattice < 0)]),
        geometric_rest(terms[:-25:-1]),
    )
    total = below + terms.sum() + above
    error = below_error + np.sum((half * errors) @ WEIGHTS) + above_error
    value = fourier_constant(p) * math.exp(-p * spectrum.log_unit) * total
    return value, error / max(total, 1e-300)


@double_precision
def weak_error(
    grid: Grid,
    measure: AbstractMeasure,
    cutoff: CutoffLike,
    p: ArrayLike,
    *,
    small_jumps: str = "drop",
) -> Values:
    """W_p = |E|X_T|^p - E|approximation|^p|, for a symmetric measure and 0 < p < 2.

    It is one integral of the difference of the two characteristic functions, not a difference of
    moments, so it keeps its relative accuracy when it is tiny. E|X_T|^p must be finite. It runs on
    the host, and warns if its relative error may exceed 1e-6.

    >>> import jaxcut as jc
    >>> grid = jc.Grid(jc.PowerKernel(0.3))
    >>> cutoff = jc.KernelCutoff(grid, log_c=-1.7473592)
    >>> round(float(weak_error(grid, jc.Stable(1.5), cutoff, p=1.0)), 6)
    0.314858
    """
    refuse_transformations("weak_error")
    check_plain_grid(grid, "weak_error")
    powers = validation.in_range("p", p, 0, 2)
    if cutoff is None:
        raise TypeError("cutoff must be a cutoff such as ConstantCutoff(0.01), got None")
    validation.choice("small_jumps", small_jumps, ("drop", "gaussian"))
    law = Law(grid, measure, cutoff, small_jumps=small_jumps)
    integrals = law._integrals()
    symmetric = all(_is_symmetric(term.model.primitives) for term in integrals.terms)
    if not symmetric or _has_drift(primitives_of(measure)):
        raise ValueError(f"weak_error needs a symmetric measure with no drift, got {measure}")
    exact = Law(grid, measure)

    def one(power: float) -> float:
        if exact._integrals().heavy_tails(power).any():
            raise ValueError(f"p must leave E|X_T|^p finite, but it is infinite for p = {power:g}")
        if integrals.terms[0].model.level is None:
            return 0.0
        atom, _ = integrals.atom()
        if atom == 1:
            return float(exact.absolute_moment(power))
        value, error = _weak_error(spectrum_of(law), power, integrals.gaussian)
        return usable(value, error, f"weak error of order {power:g}", atom)

    return np.vectorize(one, otypes=[float])(powers)


@double_precision
def weak_error_bound(variance: ArrayLike, p: ArrayLike, *, sharp: bool = False) -> Values:
    """C_p variance^(p/2), which bounds W_p for a symmetric measure and 0 < p < 2.

    The paper's C_p is c_p 2^(2-p) (1/(2-p) + 1/p), with c_p = Gamma(p+1) sin(pi p/2) / pi. With
    `sharp` it is the smaller E|N(0, 1)|^p, which cannot be improved.

    >>> round(float(weak_error_bound(4.0, 1.0, sharp=True)), 6)
    1.595769
    """
    spread = validation.in_range("variance", variance, 0, math.inf, "[]")
    power = validation.in_range("p", p, 0, 2)
    validation.instance("sharp", sharp, bool, "True or False")
    if sharp:
        constant = 2 ** (power / 2) * special().gamma((power + 1) / 2) / math.sqrt(math.pi)
    else:
        c_p = special().gamma(power + 1) * xp.sin(np.pi / 2 * xp.minimum(power, 2 - power)) / np.pi
        constant = c_p * 2 ** (2 - power) * (1 / (2 - power) + 1 / power)
    return constant * spread ** (power / 2)
