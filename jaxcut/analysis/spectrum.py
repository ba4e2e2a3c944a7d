"""The exponent of a concrete law as a table in log u, refined where a given integral needs it.

Frequencies are s = u / u0, with u0 the one at which the characteristic function starts to fall.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from .._numerics.rules import POINTS
from .model import Model
from .rates import IMAGINARY, REAL
from .totals import EFFORTS

_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(2 * POINTS - 1, len(POINTS) - 1))
_PROBES = np.array([2.0, 5, 10, 20, 45, 100, 250, 600])
_DOWNWARD = -(2.0 ** np.arange(1, 10))
_UPWARD = np.array([1.0, 2, 4, 8, 12, 16, 24, 32, 64, 128, 256])
# Jumps of nearly one size make a characteristic function revive, so look at least this far.
_LEAST_REACH = 12.0
_LOG_TOLERANCE, _LOG_NEGLIGIBLE = np.log(1e-8), np.log(1e-13)
# How much refinement a table may have. A split costs 1.
_BUDGET, _COST_OF_EFFORT = 24, 4
_LOG_NOTHING = -1e4


class Sample(NamedTuple):
    """The rows of the exponent at log s, as factors of exp(log_scale)."""

    log_s: np.ndarray
    factor: np.ndarray
    error: np.ndarray
    log_scale: np.ndarray
    log_smoothing: np.ndarray

    def values(self, tilt: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """The rows and their errors, over s^tilt."""
        scale = np.exp(np.minimum(self.log_scale - tilt * self.log_s, 600.0))
        return self.factor * scale, self.error * scale

    def log_modulus(self) -> tuple[np.ndarray, np.ndarray]:
        """log |phi| with the Gaussian part, and a bound above it."""
        values, errors = self.values()
        smoothing = np.exp(np.minimum(self.log_smoothing, 600.0))
        bound = np.minimum(values[REAL] + 2 * errors[REAL], 0.0)
        return np.minimum(values[REAL], 0.0) - smoothing, bound - smoothing


# A sample -> for each row, the log of the derivative of an integrand per unit of log s.
Sensitivity = Callable[[Sample], np.ndarray]


class _Panel(NamedTuple):
    """Each row is a Chebyshev series times the exponential of a line."""

    left: float
    right: float
    effort: int
    coefficients: np.ndarray
    log_ends: np.ndarray
    roughness: np.ndarray
    noise: np.ndarray

    def at(self, log_s: np.ndarray, log_half_variance: float) -> Sample:
        share = (log_s - self.left) / (self.right - self.left)
        factor = chebyshev.chebval(2 * share - 1, self.coefficients.T)
        error = np.broadcast_to((self.roughness + self.noise)[:, None], factor.shape)
        line = self.log_ends @ np.stack([1 - share, share])
        return Sample(log_s, factor, error, line, log_half_variance + 2 * log_s)


class Table:
    """Panels that cover an interval of log s."""

    def __init__(self, panels: list[_Panel], log_half_variance: float):
        self._panels = sorted(panels, key=lambda panel: panel.left)
        self._log_half_variance = log_half_variance
        self.edges = np.array([panel.left for panel in self._panels] + [self._panels[-1].right])

    def __call__(self, log_s: np.ndarray) -> Sample:
        flat = log_s.ravel()
        index = np.searchsorted(self.edges[1:-1], flat)
        parts = np.empty((3, len(self._panels[0].noise), flat.size))
        for k in np.unique(index):
            parts[..., index == k] = self._panels[k].at(flat[index == k], 0.0)[1:4]
        factor, error, log_scale = parts.reshape(3, -1, *log_s.shape)
        return Sample(log_s, factor, error, log_scale, self._log_half_variance + 2 * log_s)

    def lattice(self, step: float) -> np.ndarray:
        """The multiples of `step` within the table."""
        return step * np.arange(np.ceil(self.edges[0] / step), np.floor(self.edges[-1] / step) + 1)


class Spectrum:
    """Remembers every panel, so that a second table of the same law is nearly free."""

    def __init__(self, model: Model):
        self.model = model
        self.atom, self.drift = model.atom()
        variance = float(model.gaussian_variance)
        self._log_half_variance = np.log(variance / 2) if variance > 0 else -np.inf
        self.log_unit = self._first_fall()
        self._log_half_variance += 2 * self.log_unit
        self._panel = functools.cache(self._new_panel)

    def _first_fall(self) -> float:
        """log u0."""

        def log_decay(log_u: np.ndarray) -> np.ndarray:
            factor, _, log_scale = self.model.exponent(log_u).row(REAL)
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

    def _new_panel(self, left: float, right: float, effort: int) -> _Panel:
        factor, error, log_scale = self.model.exponent(
            self.log_unit + left + (right - left) * POINTS, effort
        )
        # A row that is 0 or infinite throughout has nothing to interpolate.
        present = (np.abs(log_scale) < -_LOG_NOTHING).all(axis=1, keepdims=True)
        factor, error = np.where(present, factor, 0.0), np.where(present, error, 0.0)
        log_scale = np.where(present, log_scale, _LOG_NOTHING)
        # The phase can vanish by symmetry, so its scale says nothing of its size.
        log_phase = np.log(np.maximum(np.abs(factor[IMAGINARY]), 1e-300)) + log_scale[IMAGINARY]
        log_sizes = log_scale.copy()
        log_sizes[IMAGINARY] = np.logaddexp(log_phase, log_scale[REAL])
        log_ends = log_sizes[:, [0, -1]]
        scale = np.exp(np.minimum(log_scale - log_ends @ np.stack([1 - POINTS, POINTS]), 600.0))
        coefficients = (factor * scale) @ _TO_CHEBYSHEV.T
        roughness = np.abs(coefficients[:, -3:]).sum(axis=1)
        noise = np.max((error + 1e-15 * np.abs(factor)) * scale, axis=1)
        return _Panel(left, right, effort, coefficients, log_ends, roughness, noise)

    def _sample(self, panel: _Panel) -> Sample:
        return panel.at(panel.left + (panel.right - panel.left) * POINTS, self._log_half_variance)

    def has_settled(self, sample: Sample) -> bool:
        """Whether |phi| has reached the mass of the atom, or 0, even for a density's integral."""
        log_modulus, log_s = sample.log_modulus()[0][-4:], sample.log_s[-1]
        gap = np.abs(np.exp(log_modulus) - self.atom).max()
        return bool(gap < max(np.exp(_LOG_NEGLIGIBLE - log_s), min(1e-8, 1e-3 * self.atom)))

    def table(self, sensitivity: Sensitivity, settled: Callable[[Sample], bool] | None) -> Table:
        """A table for one integral. It ends where `settled` holds, or nothing is left to add."""

        def log_effects(panel: _Panel) -> np.ndarray:
            sample = self._sample(panel)
            return sensitivity(sample) + sample.log_scale

        panels = [self._panel(_DOWNWARD[0], 0.0, 1)]
        log_size = np.delete(log_effects(panels[0]), IMAGINARY, axis=0).max()
        for right, left in zip(_DOWNWARD, _DOWNWARD[1:], strict=False):
            panels.append(self._panel(left, right, 1))
            if log_effects(panels[-1])[:, 0].max() < log_size + _LOG_NEGLIGIBLE:
                break
        for left, right in zip([0.0, *_UPWARD], _UPWARD, strict=False):
            panels.append(self._panel(left, right, 1))
            sample = self._sample(panels[-1])
            spent = log_effects(panels[-1])[:, -4:].max() < log_size + _LOG_NEGLIGIBLE
            done = spent if settled is None else settled(sample)
            if sample.log_smoothing[-1] > 5 or (done and right >= _LEAST_REACH):
                break

        def log_harm(panel: _Panel) -> np.ndarray:
            """What the interpolation and the time integral add to the error, if they can gain."""
            effect = log_effects(panel).max(axis=1) + np.log(panel.right - panel.left) - log_size
            rough = np.where(panel.roughness > 1e-11 + panel.noise / 3, panel.roughness, 0.0)
            noisy = np.where((panel.noise > 1e-9) & (panel.effort == 1), panel.noise / 30, 0.0)
            return (np.log(np.maximum([rough, noisy], 1e-300)) + effect).max(axis=1)

        harms, budget = [log_harm(panel) for panel in panels], _BUDGET
        while budget > 0 and np.max(harms) > _LOG_TOLERANCE:
            worst, noisy = np.unravel_index(np.argmax(harms), (len(harms), 2))
            left, right, effort = panels.pop(worst)[:3]
            harms.pop(worst)
            middle = (left + right) / 2
            plan = [(left, right, EFFORTS[1])] if noisy else [(left, middle, 1), (middle, right, 1)]
            budget -= _COST_OF_EFFORT if noisy else 1
            panels += [self._panel(*each) for each in plan]
            harms += [log_harm(panel) for panel in panels[len(harms) :]]
        return Table(panels, self._log_half_variance)
