"""How `fit` sees each built-in family: free coordinates that are 0 at a likely start.

A family maps its coordinates `v` to its parameters. `size` is the spread of an increment over a
step `dt`, and `activity` about the number of large jumps in it, of which `fit` tries a few.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy import exp, sqrt, tanh

from .._numerics.backend import special
from .._numerics.types import Vector
from ..measures import (
    CGMY,
    NIG,
    Brownian,
    Gamma,
    Kou,
    Meixner,
    Merton,
    Stable,
    TemperedStable,
    TemperedStableSubordinator,
    VarianceGamma,
)
from ..measures.base import AbstractMeasure

Parameters = dict[str, float]
ACTIVITIES = (0.02, 0.15, 1.0, 8.0)


def _share(v: float) -> float:
    return (1 + tanh(v / 2)) / 2


def _constant(variance: float, index: float, *rates: float) -> float:
    """The C of tempered stable jumps with this variance in unit time."""
    return variance / special().gamma(2 - index) / sum(rate ** (index - 2) for rate in rates)


def _brownian(v: Vector, size: float, dt: float, activity: float) -> Parameters:
    return {"sigma": exp(v[0]) * size / sqrt(dt)}


def _nig(v: Vector, size: float, dt: float, activity: float) -> Parameters:
    alpha, delta = exp(v[0]) * sqrt(activity) / size, exp(v[2]) * sqrt(activity) * size / dt
    return {"alpha": alpha, "beta": alpha * tanh(v[1]), "delta": delta}


def _variance_gamma(v: Vector, size: float, dt: float, activity: float) -> Parameters:
    sigma, nu = exp(v[0]) * size / sqrt(dt), exp(v[1]) * dt / activity
    return {"sigma": sigma, "nu": nu, "theta": v[2] * size / dt}


def _meixner(v: Vector, size: float, dt: float, activity: float) -> Parameters:
    a, d = exp(v[0]) * 2 * size / sqrt(activity), exp(v[2]) * activity / 2 / dt
    return {"a": a, "b": np.pi * tanh(v[1]), "d": d}


def _cgmy(v: Vector, size: float, dt: float, activity: float) -> Parameters:
    (g, m), y = exp(v[1:3]) * sqrt(activity) / size, 2 * _share(v[3] - 0.5)
    return {"C": _constant(exp(v[0]) * size**2 / dt, y, g, m), "G": g, "M": m, "Y": y}


def _subordinator(v: Vector, size: float, dt: float, activity: float) -> Parameters:
    alpha, rate = _share(v[0]), exp(v[2]) * sqrt(activity) / size
    return {"alpha": alpha, "C": _constant(exp(v[1]) * size**2 / dt, alpha, rate), "rate": rate}


def _tempered_stable(v: Vector, size: float, dt: float, activity: float) -> Parameters:
    found = {}
    for side, (c, r, a) in (("up", v[:3]), ("down", v[3:6])):
        rate, alpha = exp(r) * sqrt(activity) / size, 2 * _share(a - 0.5)
        found[f"C_{side}"] = _constant(exp(c) * size**2 / 2 / dt, alpha, rate)
        found |= {f"rate_{side}": rate, f"alpha_{side}": alpha}
    return found


def _gamma(v: Vector, size: float, dt: float, activity: float) -> Parameters:
    return {"shape": exp(v[0]) * activity / dt, "rate": exp(v[1]) * sqrt(activity) / size}


def _diffusion(v: Vector, size: float, dt: float, activity: float) -> tuple[Parameters, float]:
    """What Merton and Kou share, and the size of a jump."""
    count = activity / (1 + activity) / 2
    sigma = exp(v[0]) * size / sqrt(dt) * count**0.25
    return {"sigma": sigma, "rate": exp(v[1]) * count / dt}, 0.8 * size / sqrt(count)


def _merton(v: Vector, size: float, dt: float, activity: float) -> Parameters:
    shared, jump = _diffusion(v, size, dt, activity)
    return shared | {"mean": v[2] * jump, "sd": exp(v[3]) * jump}


def _kou(v: Vector, size: float, dt: float, activity: float) -> Parameters:
    shared, jump = _diffusion(v, size, dt, activity)
    up, down = exp(v[3:5]) * sqrt(2) / jump
    return shared | {"p": _share(v[2]), "eta_up": up, "eta_down": down}


def _stable(v: Vector, size: float, dt: float, activity: float) -> Parameters:
    alpha = 2 * _share(v[0] + np.log(activity) / 2 + 1)
    return {"alpha": alpha, "scale": exp(v[1]) * size / dt ** (1 / alpha), "beta": tanh(v[2])}


def _stable_centre(measure: AbstractMeasure, p: Parameters, dt: float) -> float:
    """The S0 location of an increment, over dt."""
    gap = p["alpha"] - 1
    stretch = special().exprel(-gap / p["alpha"] * np.log(dt)) * np.log(dt) / p["alpha"]
    return p["beta"] * p["scale"] * stretch * 2 / np.pi * np.cos(np.pi * gap / 2) / np.sinc(gap / 2)


def _mean(measure: Any, parameters: Parameters, dt: float) -> float:
    return measure.unit_mean()


class Family(NamedTuple):
    """A family with `size` parameters.

    Attributes:
        centre: what the drift must make up for, so that the bulk stays put as the others move.
        increases: whether the drift is the least slope that a path can have.
    """

    size: int
    parameters: Callable[[Vector, float, float, float], Parameters]
    centre: Callable[[AbstractMeasure, Parameters, float], float] = lambda *_: 0.0
    increases: bool = False


FAMILIES: dict[Any, Family] = {
    Brownian: Family(1, _brownian),
    NIG: Family(3, _nig, _mean),
    VarianceGamma: Family(3, _variance_gamma),
    Meixner: Family(3, _meixner, _mean),
    CGMY: Family(4, _cgmy, _mean),
    TemperedStable: Family(6, _tempered_stable, _mean),
    Merton: Family(4, _merton),
    Kou: Family(5, _kou),
    Stable: Family(3, _stable, _stable_centre),
    Gamma: Family(2, _gamma, increases=True),
    TemperedStableSubordinator: Family(3, _subordinator, increases=True),
}


class Coordinates:
    """A family plus a drift, in the units of some increments."""

    def __init__(self, kind: type, x: Vector, dt: Vector, activity: float):
        self.kind, self.family, self.activity = kind, FAMILIES[kind], activity
        self.dt, slopes = float(np.mean(dt)), x / dt
        self.slope = slopes.min() if self.family.increases else np.median(slopes)
        steps = (x - np.median(slopes) * dt) * sqrt(self.dt / dt)
        self.size = np.median(np.abs(steps)) if kind is Stable else steps.std()
        self.start = np.zeros(self.family.size + 1)

    def _jumps(self, parameters: Parameters) -> AbstractMeasure:
        if self.kind is Stable:
            return Stable.from_scale(**parameters, parameterization="S0")  # type: ignore[arg-type]
        return self.kind(**parameters)

    def parameters(self, v: Vector) -> Parameters:
        found = self.family.parameters(v, self.size, self.dt, self.activity)
        move = -exp(v[-1]) * self.activity / 10 if self.family.increases else v[-1]
        centre = self.family.centre(self._jumps(found), found, self.dt)
        found["drift"] = self.slope + move * self.size / self.dt - centre
        return {name: float(value) for name, value in found.items()}

    def measure(self, parameters: Parameters) -> AbstractMeasure:
        if self.kind is Brownian:
            return Brownian(**parameters)
        jumps = self._jumps({name: x for name, x in parameters.items() if name != "drift"})
        return jumps + Brownian(0.0, parameters["drift"])
