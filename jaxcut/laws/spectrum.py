"""The exponent of a concrete law as a table in log u, refined where a given integral needs it.

Frequencies are s = u / u0, with u0 the one at which the characteristic function starts to fall.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._numerics.logspace import safe_log
from .._numerics.piecewise import Piecewise, chord, evaluate, interpolate
from .._numerics.rules import POINTS, roughness
from .._numerics.types import Data, Float, Scalar, Values, Vector
from .integrals import FIRST_ALLOWANCE, Integrals
from .rates import IMAGINARY, REAL

_PROBES = np.array([2.0, 5, 10, 20, 45, 100, 250, 600])
_DOWNWARD = -(2.0 ** np.arange(1, 10))
_UPWARD = np.array([1.0, 2, 4, 8, 12, 16, 24, 32, 64, 128, 256])
# A power of s may fall so slowly that a table must go on from there.
_ONWARD = 2.0 ** np.arange(9, 41)
# Jumps of nearly one size make a characteristic function revive, so look at least this far.
_LEAST_REACH = 12.0
_LOG_NEGLIGIBLE = np.log(1e-13)
# An atom lighter than this is below the accuracy of a density.
LIGHTEST_ATOM = 1e-9
# How much refinement a table may have, if its panels need integrals over time and if not. A split
# costs 1, and a panel with ten times the allowance of those integrals costs 4.
_BUDGET, _STEADY_BUDGET = 24, 400
_LOG_NOTHING = -1e4
# The end of a sample, by which a table is judged to be complete.
_LAST = slice(-20, None)


class ExponentRows(NamedTuple):
    """The rows of the exponent at log s, as factors of exp(log_scale)."""

    log_s: Values
    factor: Float[Data, "rows ..."]
    error: Float[Data, "rows ..."]
    log_scale: Float[Data, "rows ..."]
    log_smoothing: Values

    def values(self, tilt: float = 0.0) -> tuple[Values, Values]:
        """The rows and their errors, over s^tilt."""
        scale = np.exp(np.minimum(self.log_scale - tilt * self.log_s, 600.0))
        return self.factor * scale, self.error * scale

    def log_modulus(self) -> tuple[Values, Values]:
        """log |phi| with the Gaussian part, and a bound above it."""
        values, errors = self.values()
        smoothing = np.exp(np.minimum(self.log_smoothing, 600.0))
        bound = np.minimum(values[REAL] + 2 * errors[REAL], 0.0)
        return np.minimum(values[REAL], 0.0) - smoothing, bound - smoothing


# A sample -> for each row, the log of the derivative of an integrand per unit of log s.
Sensitivity = Callable[[ExponentRows], Values]


class _Panel(NamedTuple):
    """Each row is a polynomial times the exponential of a line."""

    left: Scalar
    right: Scalar
    allowance: int
    coefficients: Float[Data, "rows 17"]
    lines: Float[Data, "rows 2"]
    roughness: Float[Data, " rows"]
    noise: Float[Data, " rows"]


class ExponentPanels:
    """Panels that cover an interval of log s."""

    def __init__(self, panels: list[_Panel], log_half_variance: float):
        ordered = sorted(panels, key=lambda panel: panel.left)
        left, right, _, powers, self._lines, *errors = map(np.array, zip(*ordered, strict=True))
        self._factor, self._errors = Piecewise(left, right - left, powers), np.add(*errors).T
        self._log_half_variance, self.edges = log_half_variance, np.append(left, right[-1])

    def __call__(self, log_s: Values) -> ExponentRows:
        panel, x = self._factor.locate(log_s)
        factor, line = (evaluate(c, panel, x) for c in (self._factor.coefficients, self._lines))
        log_smoothing = self._log_half_variance + 2 * log_s
        return ExponentRows(log_s, factor, self._errors[:, panel], line, log_smoothing)

    def lattice(self, step: float, low: float = -np.inf, high: float = np.inf) -> Vector:
        """The multiples of `step` within the table, and between `low` and `high`."""
        low, high = max(low, self.edges[0]), min(high, self.edges[-1])
        return step * np.arange(np.ceil(low / step), np.floor(high / step) + 1)


class Spectrum:
    """Remembers every panel, so that a second table of the same law is nearly free."""

    def __init__(self, integrals: Integrals):
        self.integrals = integrals
        self.atom, self.drift = integrals.atom()
        variance = float(integrals.gaussian_variance)
        self._log_half_variance = np.log(variance / 2) if variance > 0 else -np.inf
        self.log_unit = self._first_fall()
        self._log_half_variance += 2 * self.log_unit
        # The error that a table aims at, and the roughness that is only its noise.
        tabulated = any(term.uses_tables for term in integrals.terms)
        self._tolerance, self._floor = (1e-8, 1e-11) if tabulated else (1e-12, 1e-13)
        self._panel = functools.cache(self._new_panel)

    def _first_fall(self) -> float:
        """log u0."""

        def log_decay(log_u: Values) -> Values:
            factor, _, log_scale = self.integrals.exponent(log_u).row(REAL)
            jumps = np.log(np.maximum(-factor, 1e-300)) + log_scale
            return np.logaddexp(jumps, self._log_half_variance + 2 * log_u)

        log_u = np.concatenate([-_PROBES[::-1], [0.0], _PROBES])
        logs = log_decay(log_u)
        if logs[0] >= 0:
            raise ValueError("the law is spread over more than the range of a double")
        # The decay, held at 1, has a knee where it loses most of its first slope.
        slope = np.clip((logs[1] - logs[0]) / (log_u[1] - log_u[0]), 1e-3, 2.0)
        while True:
            knee = np.clip(np.argmax(np.minimum(logs, 0.0) - slope / 4 * log_u), 1, len(logs) - 2)
            if log_u[knee + 1] - log_u[knee - 1] < 2:
                return float(log_u[knee])
            log_u = np.linspace(log_u[knee - 1], log_u[knee + 1], 9)
            logs = log_decay(log_u)

    def _new_panel(self, left: float, right: float, allowance: int = FIRST_ALLOWANCE) -> _Panel:
        log_u = self.log_unit + left + (right - left) * POINTS
        factor, error, log_scale = self.integrals.exponent(log_u, allowance)
        # A row that is 0 or infinite throughout has nothing to interpolate.
        present = (np.abs(log_scale) < -_LOG_NOTHING).all(axis=1, keepdims=True)
        factor, error = np.where(present, factor, 0.0), np.where(present, error, 0.0)
        log_scale = np.where(present, log_scale, _LOG_NOTHING)
        # The phase can vanish by symmetry, so its scale says nothing of its size.
        log_phase = np.log(np.maximum(np.abs(factor[IMAGINARY]), 1e-300)) + log_scale[IMAGINARY]
        log_sizes = log_scale.copy()
        log_sizes[IMAGINARY] = np.logaddexp(log_phase, log_scale[REAL])
        lines, scale = chord(log_scale, log_sizes[:, [0, -1]])
        values, noise = factor * scale, np.max((error + 1e-15 * np.abs(factor)) * scale, axis=1)
        return _Panel(
            left, right, allowance, interpolate(values)[0], lines, roughness(values), noise
        )

    def _sample(self, panel: _Panel) -> ExponentRows:
        # Finely, since phi can revive in a narrow peak where its logarithm is smooth.
        log_s = np.linspace(panel.left, panel.right, 200)
        return ExponentPanels([panel], self._log_half_variance)(log_s)

    def has_settled(self, sample: ExponentRows) -> bool:
        """Whether |phi| has reached the mass of the atom, or 0, even for a density's integral."""
        log_modulus, log_s = sample.log_modulus()[0][_LAST], sample.log_s[-1]
        if self.atom == 0:
            return bool(log_modulus.max() + log_s < _LOG_NEGLIGIBLE)
        gap = np.abs(np.exp(log_modulus) - self.atom).max()
        noise = min(1e-12 if self.integrals.steady else 1e-8, 1e-3 * self.atom)
        return bool(gap < max(np.exp(_LOG_NEGLIGIBLE - log_s), noise))

    def table(
        self,
        sensitivity: Sensitivity,
        settled: Callable[[ExponentRows], bool] | None,
        far: bool = False,
    ) -> ExponentPanels:
        """A table for one integral. It ends where `settled` holds, or nothing is left to add."""

        def log_effects(panel: _Panel) -> Values:
            sample = self._sample(panel)
            return sensitivity(sample) + sample.log_scale

        panels = [self._panel(_DOWNWARD[0], 0.0)]
        log_size = np.delete(log_effects(panels[0]), IMAGINARY, axis=0).max()
        for right, left in itertools.pairwise(_DOWNWARD):
            panels.append(self._panel(left, right))
            if log_effects(panels[-1])[:, 0].max() < log_size + _LOG_NEGLIGIBLE:
                break
        for left, right in itertools.pairwise(np.r_[0.0, _UPWARD, _ONWARD if far else []]):
            panels.append(self._panel(left, right))
            sample = self._sample(panels[-1])
            if (
                settled
                and left >= 4
                and self.atom > LIGHTEST_ATOM
                and panels[-1].noise[REAL] > 1e-3
            ):
                # From here the time integrals cannot follow how phi oscillates about its atom.
                panels.pop()
                break
            spent = log_effects(panels[-1])[:, _LAST].max() < log_size + _LOG_NEGLIGIBLE
            done = spent if settled is None else settled(sample)
            if sample.log_smoothing[-1] > 5 or (done and right >= _LEAST_REACH):
                break

        def log_harm(panel: _Panel) -> Vector:
            """What the interpolation and the time integral add to the error, if they can gain."""
            effect = log_effects(panel).max(axis=1) + np.log(panel.right - panel.left) - log_size
            rough = panel.roughness * (panel.roughness > self._floor + panel.noise / 3)
            noisy = panel.noise / 30 * (panel.noise > 1e-9) * (panel.allowance == FIRST_ALLOWANCE)
            return (safe_log(np.array([rough, noisy])) + effect).max(axis=1)

        harms = [log_harm(panel) for panel in panels]
        budget = _STEADY_BUDGET if self.integrals.steady else _BUDGET
        while budget > 0 and np.max(harms) > np.log(self._tolerance):
            worst, noisy = np.unravel_index(np.argmax(harms), (len(harms), 2))
            left, right, allowance = panels.pop(worst)[:3]
            harms.pop(worst)
            middle = (left + right) / 2
            plan = [(left, right, 10 * allowance)] if noisy else [(left, middle), (middle, right)]
            budget -= 4 if noisy else 1
            panels += [self._panel(*each) for each in plan]
            harms += [log_harm(panel) for panel in panels[len(harms) :]]
        return ExponentPanels(panels, self._log_half_variance)
