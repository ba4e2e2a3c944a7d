"""The distribution function and the density, by Fourier inversion with an error for each point.

Filon's rule takes each panel of frequencies exactly, so a point far in a tail costs no more than
one in the bulk. An atom is taken out first.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from .._numerics.backend import special
from .._numerics.logspace import safe_log
from .._numerics.oscillatory import NODES, TO_LEGENDRE, WEIGHTS, expansion, filon
from .._numerics.types import Bool, Data, Values, Vector
from .rates import IMAGINARY, REAL
from .spectrum import LIGHTEST_ATOM, ExponentPanels, ExponentRows, Sensitivity, Spectrum

STEP = 0.7
# A frequency, in units of a panel's half width, above any that its polynomial holds.
_FAST = 12.0
_MAX_PANELS = 3000
_TERMS_AT_ONCE = 2**13
# Panels cover this much of log s, and so suit any x down to e^-(_BAND + _STILL). Below s x =
# e^-_STILL, the factor e^(-isx) is 1.
_REACH, _BAND, _STILL = 256.0, 286 * STEP, 40.0
# Cuts in log s, for integrals that have no such factor.
_FAR_CUTS = np.append(np.arange(_BAND, 2000, _BAND / 50), np.geomspace(2002, 2**40, 400))


class Subtracted(NamedTuple):
    """What is not inverted: an atom at a drift, and maybe the paths of one jump."""

    atom: float
    drift: float
    one_jump: bool = False


class Waves(NamedTuple):
    """phi less what is `Subtracted`: `values` at a panel's nodes times e^(i slope (s - middle))."""

    middle: Vector
    half: Vector
    slope: Vector
    values: Values
    # The error of the values, and the part of it that is detail too fine for the table.
    error: Vector
    unresolved: Vector
    # The mean of ||phi| - atom|, which rounding in the phase does not touch.
    excess: Vector
    # Whether |phi| is so steep that a peak may lie between the nodes.
    steep: Bool[Data, " n"]


def _log_modulus(table: ExponentPanels, log_s: Values) -> Values:
    return table(np.asarray(log_s)).log_modulus()[0]


def _waves_on(
    table: ExponentPanels, subtracted: Subtracted, edges: Values, log_origin: float
) -> Waves:
    atom, drift, one_jump = subtracted
    middle, half = edges.mean(axis=1), np.diff(edges)[:, 0] / 2
    offset = half[:, None] * NODES
    s = middle[:, None] + offset
    sample = table(np.log(s) + log_origin)
    (rows, errors), (log_modulus, log_bound) = sample.values(), sample.log_modulus()
    if log_origin:
        log_modulus, log_bound = (log_modulus, log_bound) - _log_modulus(table, log_origin)
    phase, bound = rows[IMAGINARY], np.exp(log_bound)
    slope = (phase[:, -1] - phase[:, 0]) / (offset[:, -1] - offset[:, 0])
    turn = slope[:, None] * offset
    logs, excess = log_modulus + 1j * (phase - drift * s), np.abs(np.exp(log_modulus) - atom)
    gap = atom * np.expm1(logs - np.log(atom)) if atom > 0.5 else np.exp(logs) - atom
    if one_jump:
        jumps = logs - np.log(atom)
        bound = np.minimum(np.abs(gap) + 2 * bound * (errors[REAL] + errors[IMAGINARY]), 2.0)
        gap, excess = gap - atom * jumps, excess * np.minimum(np.abs(jumps.real), 1.0)
    values = gap * np.exp(1j * (drift * s - turn))
    error = bound * np.minimum(errors[REAL] + errors[IMAGINARY], 2.0)
    # Rounding in a large phase is no detail of the law, so only the modulus can tell.
    unresolved = np.where(sample.error[REAL] > 1e-8, bound * np.minimum(2 * errors[REAL], 2.0), 0.0)
    means = (x.mean(axis=1) for x in (error, unresolved, excess))
    stride = np.abs(np.diff(log_modulus)).max(axis=1)
    steep = (stride > 10) & (log_modulus.max(axis=1) + stride / 2 > -35) & (atom < 1e-16)
    return Waves._make([middle, half, slope, values, *means, steep])


def waves(
    table: ExponentPanels, subtracted: Subtracted, log_start: float, log_origin: float = 0.0
) -> Waves:
    """Panels from s = exp(log_start) up, on each of which the values are a polynomial.

    With a `log_origin`, s and |phi| are in units of their values there.
    """
    log_end = min(table.edges[-1], log_origin + _REACH)
    cuts = np.union1d(table.lattice(STEP, log_start + STEP / 2, log_end), [log_start, log_end])
    cuts = np.union1d(cuts, table.edges[1:][np.diff(table.edges) < STEP].clip(log_start, log_end))
    cuts = np.unique(np.exp(cuts - log_origin))
    edges = np.stack([cuts[:-1], cuts[1:]], axis=1)
    while True:
        found = _waves_on(table, subtracted, edges, log_origin)
        misfit = np.abs(found.values @ TO_LEGENDRE[:, -2:]).sum(axis=1)
        rounding = 1e-11 * np.abs(found.values).max(axis=1) + 1e-15 * subtracted.atom * (
            subtracted.atom < 1
        )
        rough = (misfit > found.error + rounding) & (misfit * (1 + found.middle) > 1e-14)
        rough |= found.steep
        rough &= found.half > 1e-5 * found.middle
        if not rough.any() or len(edges) + rough.sum() > _MAX_PANELS:
            break
        cuts = np.union1d(cuts, found.middle[rough])
        edges = np.stack([cuts[:-1], cuts[1:]], axis=1)
    # Keep one panel in which nothing is left, to end on.
    alive = (np.abs(found.values).max(axis=1) + found.error) * (1 + found.middle) > 1e-17
    found = found._replace(error=found.error + misfit, unresolved=found.unresolved + rough * misfit)
    return Waves(*(part[: np.flatnonzero(alive).max(initial=0) + 2] for part in found))


def _weights(found: Waves, power: float) -> tuple[Values, Values]:
    """log s and the weight s^-power ds at each panel's nodes."""
    log_s = np.log(found.middle[:, None] + found.half[:, None] * NODES)
    return log_s, np.exp(np.log(found.half)[:, None] - power * log_s)


def _wave_integral(found: Waves, power: float, x: Vector) -> tuple[Vector, Vector]:
    """∫ e^(-isx) (phi(s) - atom) s^-power ds from the first panel on, and its error.

    Far out the integrand only oscillates, and its rounding error can outgrow it. So each x stops at
    the panel that makes its error least, and takes the rest from the derivatives there.
    """
    log_s, weight = _weights(found, power)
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


def _still_integrals(table: ExponentPanels, power: float, log_gain: float) -> tuple[Values, Vector]:
    """∫ phi(s) s^-power ds from the first of _FAR_CUTS to each, and the error of the part used."""
    cuts = np.minimum(_FAR_CUTS, table.edges[-1])
    half = np.diff(cuts)[:, None] / 2
    sample = table(cuts[:-1, None] + half * (NODES + 1))
    rows, errors = sample.values()
    size = half * np.exp(sample.log_modulus()[0] + (1 - power) * sample.log_s + log_gain)
    # The cdf takes the imaginary part, which is tiny for a small shape, and the others the real.
    share = np.abs(np.sin(rows[IMAGINARY])) if power == 1 else 1.0
    error = size * np.minimum(share * errors[REAL] + errors[IMAGINARY], 2.0)
    error[-1] += 20 * size[-1]
    terms = (size * np.exp(1j * rows[IMAGINARY])) @ WEIGHTS, error @ WEIGHTS
    return np.append(0, np.cumsum(terms[0])), np.append(0, np.cumsum(terms[1]))


class Inverse:
    """Integrals of phi, on a table that is accurate where `sensitivity` says that it must be."""

    def __init__(self, spectrum: Spectrum, sensitivity: Sensitivity, **subtracted: Any):
        self.spectrum, self._sensitivity = spectrum, sensitivity
        self.table = spectrum.table(sensitivity, spectrum.has_settled)
        drift = spectrum.drift * np.exp(spectrum.log_unit)
        self._subtracted = Subtracted(spectrum.atom, drift)._replace(**subtracted)
        self.decays_slowly = spectrum.atom == 0 and self.table.edges[-1] >= _REACH

    @functools.cached_property
    def far(self) -> ExponentPanels:
        return self.spectrum.table(self._sensitivity, self.spectrum.has_settled, far=True)

    def waves_from(self, log_start: float) -> Waves:
        return waves(self.table, self._subtracted, log_start)

    def integral(
        self, found: Waves, power: float, x: Vector, log_gain: float = 0.0
    ) -> tuple[Values, Vector]:
        """e^log_gain ∫ e^(-iux) (phi - atom) s^-power ds from the first panel on, and its error."""
        log_x = np.log(np.abs(x)) + self.spectrum.log_unit
        # Held where the product with the largest frequency still fits a double.
        limit = 1e300 / max(found.middle[-1], 1.0)
        points = np.clip(x * np.exp(self.spectrum.log_unit), -limit, limit)
        value, error = (part * np.exp(log_gain) for part in _wave_integral(found, power, points))
        bands = np.floor((-_STILL - log_x) / _BAND)
        if not (self.decays_slowly and (bands > 0).any()):
            return value, error

        # A tiny x needs frequencies beyond a double, and 0 needs them all.
        near = Waves(*(part[found.middle < np.exp(_BAND)] for part in found))
        weight = _weights(near, power)[1] * np.exp(log_gain)
        first = filon(expansion(near.values * weight), near.slope * near.half).sum()
        first_error = (near.error + near.unresolved) @ (weight @ WEIGHTS)
        stills, still_errors = _still_integrals(self.far, power, log_gain)
        for band in np.unique(bands[bands > 0]):
            own, log_origin = bands == band, band * _BAND
            cut = np.argmin(np.abs(_FAR_CUTS - min(log_origin, _FAR_CUTS[-1])))
            value[own], error[own] = first + stills[cut], first_error + still_errors[cut]
            if log_origin + STEP < self.far.edges[-1]:
                last = waves(self.far, self._subtracted, log_origin, log_origin)
                points = np.sign(x[own]) * np.exp(log_x[own] + log_origin)
                rest, rest_error = _wave_integral(last, power, points)
                log_size = _log_modulus(self.far, log_origin) + (1 - power) * log_origin
                value[own] += np.exp(log_size + log_gain) * rest
                error[own] += np.exp(log_size + log_gain) * rest_error
        return value, error


class Inversion:
    """The cdf and the density of a law less its atom, at finite x."""

    def __init__(self, spectrum: Spectrum):
        # Paths of one jump make the steps in a density, and their law needs no inversion.
        atom, self._one_jump = spectrum.atom, spectrum.atom > LIGHTEST_ATOM
        sensitivity = functools.partial(_sensitivity, atom)
        self._inverse = Inverse(spectrum, sensitivity, one_jump=self._one_jump)
        self.mass = 1 - atom + (atom * np.log(atom) if self._one_jump else 0.0)
        self.unit = np.exp(spectrum.log_unit)
        # Below the start phi is 1, and the integrals are elementary.
        table = self._inverse.table
        lattice = table.lattice(STEP, high=STEP)
        sizes = np.abs(table(lattice).values()[0][[REAL, IMAGINARY]]).sum(axis=0)
        first = max(int(np.argmax(sizes > 1e-15)) - 1, 0)
        self._start, self._neglected = np.exp(lattice[first]) * self.unit, sizes[first]
        self._log_start = lattice[first]
        self._waves = self._inverse.waves_from(self._log_start)

    @functools.cached_property
    def _for_density(self) -> tuple[Inverse, Waves, float]:
        """Also the level of phi below the start. A tiny shape leaves the density in phi - 1."""
        inverse = self._inverse
        if not (inverse.decays_slowly and _log_modulus(inverse.table, _REACH) > -0.5):
            return inverse, self._waves, self.mass
        inverse = Inverse(inverse.spectrum, functools.partial(_sensitivity, 0.0), atom=1.0)
        return inverse, inverse.waves_from(self._log_start), 0.0

    def cdf(self, x: Vector) -> tuple[Vector, Vector]:
        """The values and their errors."""
        integral, error = self._inverse.integral(self._waves, 1.0, x)
        slow = self.mass * (np.pi / 2 + special().sici(self._start * x)[0])
        value = np.clip((slow - integral.imag) / np.pi, 0.0, self.mass)
        if self._one_jump:
            spectrum = self._inverse.spectrum
            effect = x - spectrum.drift
            rises, falls = spectrum.integrals.jump_tails(safe_log(np.abs(effect)))
            value += spectrum.atom * np.where(effect > 0, -np.log(spectrum.atom) - rises, falls)
        return value, error / np.pi + self._neglected

    def pdf(self, x: Vector, *, bounded_at_zero: bool) -> tuple[Vector, Vector]:
        """The values, and their errors beside the height of the law."""
        inverse, found, level = self._for_density
        integral, error = inverse.integral(found, 0.0, x, np.log(self.unit))
        slow = level * self._start * np.sinc(np.clip(self._start * x, -1e300, 1e300) / np.pi)
        value, error = (integral.real + slow) / np.pi, error / np.pi
        if self._one_jump:
            single, doubt = self._one_jump_density(x)
            value, error = value + single, error + doubt
        value = np.maximum(value, 0.0)
        error = error / np.maximum(value, self.unit)
        if self._inverse.decays_slowly and (x == 0).any():
            peak = self._peak(bounded_at_zero)
            if peak is not None:
                value[x == 0], error[x == 0] = peak, 0.0
        return value, error

    def _one_jump_density(self, x: Vector) -> tuple[Vector, Vector]:
        """The slope of the jumps' tails, and how much it changes with the step."""
        spectrum, step = self._inverse.spectrum, 1e-5
        effect = x - spectrum.drift
        size = np.maximum(np.abs(effect), 1e-4 / self.unit * (effect == 0))
        log_x = np.log(size) + step * np.array([-2, -1, 1, 2])[:, None]
        tails = spectrum.integrals.jump_tails(log_x.ravel()).reshape(2, *log_x.shape)
        tail = spectrum.atom * np.where(effect >= 0, *tails)
        near, wide = (
            (tail[1] - tail[2]) / (2 * step * size),
            (tail[0] - tail[3]) / (4 * step * size),
        )
        return near, np.abs(near - wide) + 1e-3 * near * (effect == 0)

    def _peak(self, bounded: bool) -> float | None:
        """The density at 0 if the power of phi decides it. At an end it is the limit of u |phi|."""
        table, log_s = self._inverse.far, np.array([1024.0, 2048.0])
        levels = _log_modulus(table, log_s) + log_s
        growth = levels[1] - levels[0] if table.edges[-1] > 2**20 else -np.inf
        if growth < -1e-6:
            return 0.0 if bounded else None
        # A phase that turns without end puts the singular point elsewhere.
        if np.abs(table(np.array(_REACH)).values()[0][IMAGINARY]) > np.pi:
            return None
        return self.unit * np.exp(levels[0]) if bounded and growth < 1e-6 else np.inf


def _sensitivity(atom: float, sample: ExponentRows) -> Values:
    """How much each row matters to the distribution function, and to a density if there is one."""
    log_bound = sample.log_modulus()[1]
    log_gap = np.log(np.abs(np.exp(log_bound) - atom))
    if atom > LIGHTEST_ATOM:
        # What is left oscillates, and so do its errors.
        log_gap -= 3
    else:
        log_gap = np.logaddexp(log_bound, log_gap + np.minimum(sample.log_s, _REACH))
    logs = np.full_like(sample.factor, -np.inf)
    logs[[REAL, IMAGINARY]] = log_gap
    return logs
