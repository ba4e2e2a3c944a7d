"""What every sampler starts from: ∫ g dZ under a cutoff, and what it gains beside its jumps."""

import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax.tree_util import Partial

from .._numerics import scaled
from .._numerics.logspace import LOG_LIMIT, LOG_ZERO, Scaled, safe_log
from .._numerics.quadrature import Integrand
from .._numerics.timeaxis import Geometry, Nodes
from .._numerics.types import Data, Float, Values, Vector
from ..cutoffs import ConstantCutoff, CutoffLike, as_cutoff, is_steady
from ..grid import AbstractGrid, Grid, LogFunction
from ..measures.base import AbstractMeasure
from ..measures.primitives import Added
from ..model import model_of
from .resolution import StandIn
from .tangents import Tangents

# A finite measure has all its mass above this log size, for any that doubles can describe.
_LOG_SMALLEST_FINITE = -5000.0
# The rows of `Noise.rates`.
DRIFT, GAUSSIAN, DROPPED = range(3)
# An integrand -> its integral over each interval, along the last axis.
Integrator = Callable[[Integrand], Values]


def _at_least(least: float, log_level: LogFunction, nodes: Nodes) -> Values:
    return np.maximum(log_level(nodes), least)


def _no_level(nodes: Nodes) -> Values:
    return np.zeros_like(nodes.log_lag)


def _unit_kernel(nodes: Nodes) -> Scaled:
    return Scaled(np.ones_like(nodes.log_lag), np.zeros_like(nodes.log_lag))


def _in_units(log_units: Vector, rates: Integrand, nodes: Nodes) -> Scaled:
    factor, log_scale = rates(nodes)
    return Scaled(factor, (log_scale.T - log_units).T)


class Gains(NamedTuple):
    """Over each interval. `drift` and `deviation` have their derivatives in the later columns.

    Attributes:
        totals: the drift and the dropped jumps' variance, each in a unit in which it is infinite
            only if it diverges.
    """

    drift: Float[Data, "times columns"]
    deviation: Float[Data, "times columns"]
    residual_variance: Vector
    totals: Float[Data, "2 times"]


class Noise:
    """Built on the host, from concrete arguments and with x64 on. Refuses what does not exist.

    Attributes:
        model: with the jumps that stand in for the small ones. A Volterra grid's kernel is a mean
            over its times, so there the model's is 1, and a jump's effect is its size.
        log_weight: that of the grid's own kernel.
        gaussian, order: as in `StandIn`.
        tangents: under `grad`, the derivatives in the parameters.
    """

    def __init__(
        self,
        grid: AbstractGrid,
        measure: AbstractMeasure,
        cutoff: CutoffLike | None,
        method: str,
        tangents: Tangents | None = None,
    ):
        self.grid, self.parts, self.tangents = grid, measure._parts(), tangents
        self.cutoff = as_cutoff(grid, ConstantCutoff(0.0) if cutoff is None else cutoff)
        self.gaussian, self.order = StandIn.of(method if self.parts.cut else "drop", measure)
        model = model_of(grid, measure, self.cutoff)
        if not model.exists():
            raise ValueError(model.refusal())
        if model.primitives.log_tail(np.array([LOG_ZERO]))[0] < LOG_LIMIT:
            # A cutoff of 0 is harmless then, but no polynomial fits its logarithm.
            model = model.with_level(Partial(_at_least, _LOG_SMALLEST_FINITE, model.log_level))
        self.log_weight = model.log_weight
        if not isinstance(grid, Grid):
            model = dataclasses.replace(model, kernel=Partial(_unit_kernel))
        self.model = model.matched(self.order)

    def arrivals_alone(self) -> "Noise":
        """For a sampler that draws the other jumps without their times."""
        alone = copy.copy(self)
        alone.model = dataclasses.replace(
            self.model, primitives=Added((), None), level=Partial(_no_level)
        )
        alone.order = 0
        return alone

    @property
    def kernel_moves(self) -> bool:
        return self.tangents is not None and self.tangents.grid.moves

    def is_steady(self) -> bool:
        """Whether it is the same at all times."""
        return not self.kernel_moves and is_steady(self.grid, self.cutoff)

    def kernel_and_level(self, nodes: Nodes) -> tuple[Vector, Vector, Vector]:
        """The sign of g, log |g| with 0 where g vanishes, and log r."""
        (sign, log_kernel), log_level = self.model.kernel(nodes), self.model.log_level(nodes)
        if np.isnan(log_level).any():
            bad = nodes.times[np.isnan(log_level)][-1]
            raise ValueError(
                f"cutoff must be a number >= 0, but is negative or NaN at t = {bad:.6g}"
            )
        if np.isnan(log_kernel).any():
            raise ValueError("the kernel is NaN between two nodes of the grid")
        return sign, np.where(sign == 0, 0.0, log_kernel), log_level

    def log_jump_rates(self, log_level: Vector) -> Float[Data, "sources n"]:
        """Of each compound Poisson part, and then of the two sides of the part that is cut."""
        levels = log_level[:1] if log_level.min() == log_level.max() else log_level
        arrivals = [np.full(len(levels), safe_log(part.rate)) for part in self.parts.arrivals]
        logs = np.vstack([*arrivals, self.model.primitives.log_tails(levels)])
        return np.broadcast_to(logs, (len(logs), len(log_level)))

    def rates(self, nodes: Nodes) -> Scaled:
        """Of the drift, of the Gaussian part's variance and of the dropped jumps' variance."""
        model = self.model
        dropped = model.variance(nodes)
        log_variance = 2 * (safe_log(model.sigma or 0.0) + model.log_weight(nodes))
        if self.gaussian:
            log_variance = np.logaddexp(log_variance, dropped.log_scale)
        if self.order:
            dropped = model.unmatched().variance(nodes)
        return scaled.stack(model.drift(nodes), Scaled(np.ones(()), log_variance), dropped)

    def slopes(self, nodes: Nodes) -> Scaled:
        """The derivatives of the first two rates, as (2, parameters, n)."""
        assert self.tangents is not None
        return self.tangents.rates(self.model, nodes, self.gaussian)

    def gains(self, integrals: Integrator, with_slopes: bool) -> Gains:
        # A variance may be beyond a double when its root is not.
        geometry = self.model.geometry
        coarse = Geometry(geometry.edges, geometry.direction, 16 * len(geometry.edges))
        log_units = (self.rates(coarse.nodes()).log_scale + coarse.log_weights()).max(axis=1)
        log_units = np.where((np.abs(log_units) > 300) & (np.abs(log_units) < 1400), log_units, 0.0)
        found = integrals(functools.partial(_in_units, log_units, self.rates))
        drift, deviation = found[:1], np.sqrt(found[1:2])
        if with_slopes:
            slopes = integrals(functools.partial(_in_units, log_units[:2], self.slopes))
            if np.isfinite(found[:2]).all() and not np.isfinite(slopes).all():
                raise ValueError(
                    "the drift or the variance has no derivative in these parameters; a cutoff "
                    "that falls towards the kernel's singularity, such as closed_form_cutoff's, "
                    "may help"
                )
            drift = np.vstack([drift, slopes[0]])
            deviation = np.vstack(
                [deviation, np.where(deviation > 0, slopes[1] / (2 * deviation), 0)]
            )
        roots = np.exp(log_units / 2)
        residual = np.cumsum(found[2]) * roots[2] * roots[2]
        return Gains(drift.T * roots[0] * roots[0], deviation.T * roots[1], residual, found[::2])
