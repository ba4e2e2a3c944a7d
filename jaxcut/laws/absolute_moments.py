"""Absolute moments from the characteristic function.

For p not an even integer, E|X|^p = (2 / pi) Gamma(p + 1) sin(pi p / 2) times the integral of
(T(u) - Re phi(u)) u^(-1-p) over u > 0, with T the Taylor terms of Re phi below the order p.
"""

import math

import numpy as np

from .._numerics.backend import special
from .._numerics.oscillatory import NODES, WEIGHTS
from .._numerics.types import Values, Vector
from . import inversion
from .integrals import Integrals
from .rates import IMAGINARY, REAL
from .spectrum import ExponentPanels, ExponentRows, Spectrum

MAX_POWER = 10
_TAYLOR_ORDER = 16


def fourier_constant(p: float) -> float:
    """The constant in front of the integral, twice the paper's c_p."""
    half_turns = round(p / 2)
    sine = (-1) ** half_turns * math.sin(math.pi * (p / 2 - half_turns))
    return 2 / math.pi * math.gamma(p + 1) * sine


def geometric_rest(terms: Vector) -> tuple[float, float]:
    """The sum of the terms before the first, if they shrink geometrically, and its error."""
    stride = max(min(len(terms) // 8, 40), 1)
    first, second, third = terms[[0, stride, 2 * stride]]
    if not 0 < first < second < third:
        return 0.0, 1e3 * abs(first)
    rest, other = first / np.expm1(np.log([second / first, third / second]) / stride)
    return rest, abs(rest - other)


def raw_moments(integrals: Integrals, order: int) -> list[float]:
    """E X^k from k = 0 up to `order`, or as far as they are finite."""
    cumulants, moments = [float(integrals.mean())], [1.0, float(integrals.mean())]
    for n in range(2, order + 1):
        if integrals.heavy_tails(n).any():
            break
        cumulants.append(float(integrals.jump_cumulant(n)))
        moments.append(
            sum(math.comb(n - 1, k) * cumulants[k] * moments[n - 1 - k] for k in range(n))
        )
    return moments


def _low_terms(
    spectrum: Spectrum, table: ExponentPanels, cuts: Vector, p: float
) -> tuple[Vector, Vector]:
    """∫ (1 - Re phi) s^(-1-p) between cuts in log s, less the atom's part, and its error.

    Each factor is divided by its share of s^p first, since s^2 itself can underflow.
    """
    log_s = cuts[:-1, None] + inversion.STEP * (NODES + 1) / 2
    sample = table(log_s)
    real, real_error = (part[REAL] for part in sample.values(p))
    phase, phase_error = (part[IMAGINARY] for part in sample.values(p / 2))
    real = real - np.exp(sample.log_smoothing - p * log_s)
    log_modulus, angle = sample.log_modulus()[0], sample.values()[0][IMAGINARY]
    values = np.exp(log_modulus) * (phase * np.sinc(angle / (2 * np.pi))) ** 2 / 2
    values -= real * special().exprel(log_modulus)
    drift = spectrum.drift * np.exp(spectrum.log_unit)
    turned = drift * np.exp((1 - p / 2) * log_s) * np.sinc(drift * np.exp(log_s) / (2 * np.pi))
    values -= spectrum.atom * turned**2 / 2
    weights = inversion.STEP * WEIGHTS / 2
    return values @ weights, (real_error + np.abs(phase) * phase_error) @ weights


def _limit(sums: Vector, noise: Vector) -> tuple[float, float]:
    """The limit at the front of a sequence that rounding spoils there, by Aitken's method."""
    best = (float(sums[-1]), math.inf)
    for _ in range(4):
        if len(sums) < 5:
            break
        steps = np.diff(sums)
        spread = np.lib.stride_tricks.sliding_window_view(np.abs(steps), 3).max(axis=1)
        ratio = np.divide(steps[:-1], steps[1:], out=np.zeros(len(steps) - 1), where=steps[1:] != 0)
        ratio = np.where(np.abs(ratio) < 0.99, ratio, 0.99)
        errors = spread / (1 - ratio[:-1].clip(0)) + noise[:-3]
        index = np.argmin(errors)
        if errors[index] < best[1]:
            best = float(sums[index]), float(errors[index])
        sums, noise = sums[:-2] - steps[:-1] * ratio / (1 - ratio), noise[:-2]
    return best


def absolute_moment(spectrum: Spectrum, p: float) -> tuple[float, float]:
    """E|X|^p and its relative error, given that it is finite and p is not an even integer."""

    def sensitivity(sample: ExponentRows) -> Values:
        logs = np.full_like(sample.factor, -np.inf)
        logs[REAL] = sample.log_modulus()[1] - (p if p < 2 else 1.0) * sample.log_s
        log_phase = np.log(np.abs(sample.factor[IMAGINARY]) + 1e-300) + sample.log_scale[IMAGINARY]
        logs[IMAGINARY] = logs[REAL] + np.minimum(log_phase, 0.0)
        return logs

    inverse = inversion.Inverse(spectrum, sensitivity)
    table = inverse.table
    unit, lattice = math.exp(spectrum.log_unit), table.lattice(inversion.STEP, high=190)
    # Up to the last cut nothing oscillates, and 1 - Re phi is taken without cancellation.
    rows = np.abs(table(lattice).values()[0])
    turns = rows[IMAGINARY] + abs(spectrum.drift) * unit * np.exp(lattice) > 2
    cuts = lattice[: np.argmax(turns | (lattice > 0))]
    cuts = cuts if p < 2 else cuts[-40:]
    if len(cuts) < 8:
        return math.nan, math.inf
    terms, errors = _low_terms(spectrum, table, cuts, p)
    # With a tiny shape or horizon, phi stays next to 1 far beyond them.
    detail = table.edges[:-1][np.diff(table.edges) < inversion.STEP].min(initial=lattice[-2])
    end = np.argmax(turns | (lattice > 0) & ((rows[REAL] > 0.1) | (lattice > detail)))
    onward = lattice[:end][lattice[:end] >= cuts[-1]]
    middle, middle_errors = _low_terms(spectrum, table, onward, p)
    found = inverse.waves_from(onward[-1])
    [high], [high_error] = inverse.integral(found, 1 + p, np.zeros(1))
    high = middle.sum() + (1 - spectrum.atom) * math.exp(-p * onward[-1]) / p - high.real
    high_error += middle_errors.sum()

    if p < 2:
        rest, error = geometric_rest(terms)
        low, error = rest + terms.sum(), error + errors.sum()
    else:
        sums, noise = (np.append(np.cumsum(x[::-1])[::-1], 0.0) for x in (terms, errors))
        for k, moment in list(enumerate(raw_moments(spectrum.integrals, _TAYLOR_ORDER)))[2::2]:
            taylor = (moment - spectrum.atom * spectrum.drift**k) * unit**k / math.factorial(k)
            term = (-1) ** (k // 2) * taylor * np.exp((k - p) * cuts) / (p - k)
            sums, noise = sums + term, noise + 1e-13 * np.abs(term)
        low, error = _limit(sums, noise)
    constant = fourier_constant(p) * math.exp(-p * spectrum.log_unit)
    value = constant * (low + high) + spectrum.atom * abs(spectrum.drift) ** p
    return value, abs(constant * (error + high_error) / value)
