"""The distribution function and the density, by Fourier inversion with an error for each point.

Filon's rule takes each panel of frequencies exactly, so a point far in a tail costs no more than
one in the bulk. An atom is taken out first.
"""

from typing import NamedTuple

import numpy as np

from .._numerics.backend import special
from .._numerics.oscillatory import NODES, TO_LEGENDRE, WEIGHTS, expansion, filon
from .._numerics.types import Values, Vector
from .rates import IMAGINARY, REAL
from .spectrum import Sample, Spectrum, Table

STEP = 0.7
# A frequency, in units of a panel's half width, above any that its polynomial holds.
_FAST = 12.0
_MAX_PANELS = 3000
_TERMS_AT_ONCE = 2**15


class Waves(NamedTuple):
    """phi less its atom, as `values` at each panel's nodes times e^(i slope (s - middle))."""

    middle: Vector
    half: Vector
    slope: Vector
    values: Values
    # The error of the values, and the part of it that is detail too fine for the table.
    error: Vector
    unresolved: Vector
    # The mean of ||phi| - atom|, which rounding in the phase does not touch.
    excess: Vector


def _waves_on(table: Table, atom: float, drift: float, edges: Values) -> Waves:
    middle, half = edges.mean(axis=1), np.diff(edges)[:, 0] / 2
    offset = half[:, None] * NODES
    s = middle[:, None] + offset
    sample = table(np.log(s))
    (rows, errors), (log_modulus, log_bound) = sample.values(), sample.log_modulus()
    phase, bound = rows[IMAGINARY], np.exp(log_bound)
    slope = (phase[:, -1] - phase[:, 0]) / (offset[:, -1] - offset[:, 0])
    turn = slope[:, None] * offset
    values = np.exp(log_modulus + 1j * (phase - turn)) - atom * np.exp(1j * (drift * s - turn))
    error = bound * np.minimum(errors[REAL] + errors[IMAGINARY], 2.0)
    # Rounding in a large phase is no detail of the law, so only the modulus can tell.
    unresolved = np.where(sample.error[REAL] > 1e-8, bound * np.minimum(2 * errors[REAL], 2.0), 0.0)
    means = (x.mean(axis=1) for x in (error, unresolved, np.abs(np.exp(log_modulus) - atom)))
    return Waves(middle, half, slope, values, *means)


def waves(spectrum: Spectrum, table: Table, log_start: float) -> Waves:
    """Panels from s = exp(log_start) up, on each of which the values are a polynomial."""
    cuts = np.union1d(np.append(table.lattice(STEP), log_start), table.edges[-1])
    cuts = np.exp(cuts[cuts >= log_start])
    edges = np.stack([cuts[:-1], cuts[1:]], axis=1)
    drift = spectrum.drift * np.exp(spectrum.log_unit)
    while True:
        found = _waves_on(table, spectrum.atom, drift, edges)
        misfit = np.abs(found.values @ TO_LEGENDRE[:, -2:]).sum(axis=1)
        rough = (
            misfit > found.error + 1e-11 * np.abs(found.values).max(axis=1) + 1e-15 * spectrum.atom
        )
        rough &= (misfit * (1 + found.middle) > 1e-14) & (found.half > 1e-5 * found.middle)
        if not rough.any() or len(edges) + rough.sum() > _MAX_PANELS:
            break
        cuts = np.union1d(cuts, found.middle[rough])
        edges = np.stack([cuts[:-1], cuts[1:]], axis=1)
    # Keep one panel in which nothing is left, to end on.
    alive = (np.abs(found.values).max(axis=1) + found.error) * (1 + found.middle) > 1e-17
    found = found._replace(error=found.error + misfit, unresolved=found.unresolved + rough * misfit)
    return Waves(*(part[: np.flatnonzero(alive).max(initial=0) + 2] for part in found))


def fourier_integral(found: Waves, power: float, x: Vector) -> tuple[Vector, Vector]:
    """∫ e^(-isx) (phi(s) - atom) s^-power ds from the first panel on, and its error.

    Far out the integrand only oscillates, and its rounding error can outgrow it. So each x stops at
    the panel that makes its error least, and takes the rest from the derivatives there.
    """
    log_s = np.log(found.middle[:, None] + found.half[:, None] * NODES)
    weight = np.exp(np.log(found.half)[:, None] - power * log_s)
    expanded = expansion(found.values * weight)
    mass, length = np.abs(found.values * weight) @ WEIGHTS, weight @ WEIGHTS
    spent = np.cumsum(found.error * length)
    # What lies beyond the table, if the mass per unit of log s keeps its rate of decay.
    density = np.log(np.maximum(found.excess * length * found.middle / found.half, 1e-300))
    back = max(int(np.searchsorted(found.middle, found.middle[-1] / 100)) - 1, 0)
    decay = (density[back] - density[-1]) / max(log_s[-1, 0] - log_s[back, 0], STEP)
    mass[-1] += np.exp(density[-1]) / max(decay, 1e-3)

    def integral(points: Vector) -> tuple[Vector, Vector]:
        omega = (found.slope - points[:, None]) * found.half
        felt = mass * (_FAST / np.maximum(np.abs(omega), _FAST)) ** 4
        errors = spent + np.cumsum(felt[:, ::-1], axis=1)[:, ::-1]
        last = np.argmin(errors, axis=1)[:, None]
        panel = np.arange(last.max() + 1)
        endless = (panel == last) & (np.abs(omega[:, panel]) > _FAST)
        terms = filon(expanded[panel], omega[:, panel], endless)
        terms *= np.exp(-1j * points[:, None] * found.middle[panel])
        return np.where(panel <= last, terms, 0.0).sum(axis=1), errors.min(axis=1)

    count = max(1, x.size * len(mass) // _TERMS_AT_ONCE)
    parts = [integral(points) for points in np.array_split(x, min(count, x.size))]
    values, errors = (np.concatenate(part) for part in zip(*parts, strict=True))
    return values, errors + found.unresolved @ length


def sensitivity(spectrum: Spectrum, sample: Sample) -> Vector:
    """How much each row matters to the distribution function and the density."""
    bound = np.exp(sample.log_modulus()[1])
    weights = np.zeros_like(sample.factor)
    weights[[REAL, IMAGINARY]] = bound + np.abs(bound - spectrum.atom) * np.exp(sample.log_s)
    return np.where(weights > 0, np.log(np.maximum(weights, 1e-320)), -np.inf)


def invert(spectrum: Spectrum, x: Vector, *, density: bool) -> tuple[Vector, Vector]:
    """The cdf or the density at finite x, and its error, for a density beside the law's height."""
    table = spectrum.table(lambda sample: sensitivity(spectrum, sample), spectrum.has_settled)
    unit, continuous = np.exp(spectrum.log_unit), 1 - spectrum.atom
    # Below the start phi is 1, and the integrals are elementary.
    lattice = table.lattice(STEP)
    sizes = np.abs(table(lattice).values()[0][[REAL, IMAGINARY]]).sum(axis=0)
    first = max(int(np.argmax(sizes > 1e-13)) - 1, 0)
    found, start = waves(spectrum, table, lattice[first]), np.exp(lattice[first])
    # Held where the product with the largest frequency still fits a double.
    limit = 1e300 / max(found.middle[-1], 1.0)
    points = np.clip(x * unit, -limit, limit)
    integral, error = fourier_integral(found, 0.0 if density else 1.0, points)
    if density:
        height = (integral.real + continuous * start * np.sinc(start * points / np.pi)) / np.pi
        return unit * np.maximum(height, 0.0), error / np.pi / np.clip(height, 1.0, None)
    value = (
        continuous / 2 + (continuous * special().sici(start * points)[0] - integral.imag) / np.pi
    )
    value += spectrum.atom * (x >= spectrum.drift - 1e-12 * abs(spectrum.drift))
    return np.clip(value, 0.0, 1.0), error / np.pi + sizes[first]
