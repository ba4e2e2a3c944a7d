"""Time cut into cells, on each of which log r and log |g| are polynomials in the log lag."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax.tree_util import Partial

from .._numerics.logspace import LOG_LIMIT, LOG_ZERO
from .._numerics.piecewise import TooRough, evaluate, fit_polynomials, subdivide, trimmed
from .._numerics.rules import POINTS, WEIGHTS
from .._numerics.timeaxis import Nodes, Spans, split_arms
from .._numerics.types import Bool, Data, Float, Int, Values, Vector
from ..cutoffs import AbstractCutoff
from ..grid import AbstractGrid, LogFunction
from ..measures.base import AbstractMeasure
from ..model import Model, model_of
from .tangents import fit_derivatives

MAX_JUMPS = 1e9
# The cells that may be added to twice those that the times and the breakpoints need.
MAX_CELLS = 100_000
DEGREE = 7

_MOST_PROBES, _POINTS_AT_ONCE = 512, 2**16
_KERNEL_TOLERANCE, _CUTOFF_TOLERANCE, _TANGENT_TOLERANCE = 1e-10, 1e-9, 1e-7
# Shares of all jumps: a cell below the first is dropped; a fit's error may weigh the second.
_NEGLIGIBLE, _MISFIT = 1e-22, 1e-15
# A finite measure has all its mass above this log size, for any that doubles can describe.
_LOG_SMALLEST_FINITE = -5000.0
# Takes values at POINTS to their interpolant's values at evenly spaced points.
_EVENLY = np.linalg.solve(
    *(np.polynomial.chebyshev.chebvander(2 * x - 1, 16).T for x in (POINTS, np.linspace(0, 1, 11)))
)

Rows = Int[Data, " cells"]
Polynomials = Float[Data, "cells powers"]
Sides = Float[Data, "cells 2"]


class Cells(NamedTuple):
    """One row per cell. Its variable x runs over [-1/2, 1/2], at the log lag `middle - x width`.

    Attributes:
        interval: the index of the first observation time that does not precede the cell.
        mass: the expected number of jumps beyond r, for each side.
        log_ceiling: for each side, a bound on log(lag N(r)), the jumps per unit of log lag.
        kernel_tangent: the derivative of `log_kernel` in the parameters, if it has one.
    """

    anchor: Vector
    direction: Vector
    middle: Vector
    width: Vector
    interval: Rows
    kernel_sign: Vector
    log_kernel: Polynomials
    log_level: Polynomials
    mass: Sides
    log_ceiling: Sides
    kernel_tangent: Float[Data, "cells powers parameters"] | None

    def common_line(self, fit: Polynomials) -> Vector | None:
        """The intercept and slope in the log lag, if one line gives `fit` on every cell."""
        widest = self.width.argmax()
        slope = -fit[widest, 1] / self.width[widest]
        intercepts = fit[:, 0] - slope * self.middle
        intercept = intercepts[np.abs(self.middle).argmin()]
        gap = np.abs(intercepts - intercept) + np.abs(fit[:, 1] + slope * self.width)
        straight = (
            fit.shape[1] == 2 and (gap <= _KERNEL_TOLERANCE + 1e-14 * np.abs(fit[:, 0])).all()
        )
        return np.array([intercept, slope]) if straight else None

    def least_level(self) -> float:
        rows = np.arange(len(self.width))[:, None]
        return float(evaluate(self.log_level, rows, POINTS - 0.5).min())


def _at_least(least: float, log_level: LogFunction, nodes: Nodes) -> Values:
    return np.maximum(log_level(nodes), least)


def sampled_model(grid: AbstractGrid, measure: AbstractMeasure, cutoff: AbstractCutoff) -> Model:
    """The model of an integral that exists, with a finite logarithm for a harmless cutoff of 0."""
    model = model_of(grid, measure, cutoff)
    if not model.exists():
        raise ValueError(model.refusal())
    if model.primitives.log_tail(np.array([LOG_ZERO]))[0] < LOG_LIMIT:
        return model.with_level(Partial(_at_least, _LOG_SMALLEST_FINITE, model.log_level))
    return model


def ceilings(rates: Float[Data, "*rows points"]) -> Float[Data, " *rows"]:
    """Between two of POINTS a rate exceeds them by less than its second difference."""
    return rates.max(axis=-1) * (1 + 1e-8) + np.abs(np.diff(rates @ _EVENLY, 2)).max(axis=-1) / 2


def too_many(mean: float) -> ValueError:
    if np.isfinite(mean):
        return ValueError(f"a path would have {mean:.4g} jumps; the limit is {MAX_JUMPS:.0e}")
    return ValueError(
        "the cutoff has infinite cost: it keeps infinitely many jumps, because it is 0 on a "
        "stretch or falls too quickly towards a singularity"
    )


class _Examiner:
    """Decides which cells are fine enough, and keeps the total of those that were."""

    def __init__(
        self,
        model: Model,
        spans: Spans,
        waste: float,
        tangent: Callable[[Nodes], Values] | None,
        rate: float | None,
    ):
        self.model, self.spans, self.waste = model, spans, min(waste, 1e30)
        self.tangent, self.rate, self.settled = tangent, rate, 0.0

    def nodes(self, span: Rows, depth: Float[Data, "#cells points"]) -> Nodes:
        found = self.spans.take(span[:, None]).nodes(depth)
        return Nodes(found.anchor.ravel(), found.direction.ravel(), found.log_lag.ravel())

    def log_level(self, nodes: Nodes) -> Vector:
        log_level = self.model.log_level(nodes) if self.rate is None else 0 * nodes.log_lag
        if np.isnan(log_level).any():
            bad = nodes.times[np.isnan(log_level)][-1]
            raise ValueError(
                f"cutoff must be a number >= 0, but is negative or NaN at t = {bad:.6g}"
            )
        return log_level

    def log_kernel(self, nodes: Nodes) -> tuple[Vector, Vector]:
        """The sign of g, and log |g| with 0 where g vanishes."""
        sign, log_value = self.model.kernel(nodes)
        if np.isnan(log_value).any():
            raise ValueError("the kernel is NaN between two nodes of the grid")
        return sign, np.where(sign == 0, 0.0, log_value)

    def log_density(self, nodes: Nodes, log_level: Vector) -> Float[Data, "2 n"]:
        """Of each side's jumps, per unit of log lag."""
        if self.rate is not None:
            return np.log([[max(self.rate, 1e-300)], [0.0]]) + nodes.log_lag
        if log_level.min() == log_level.max():
            log_level = log_level[:1]
        return self.model.primitives.log_tails(log_level) + nodes.log_lag

    def first_cells(self) -> tuple[Rows, Vector, Vector]:
        """The spans, with each endless one doubling in depth until nothing is left below."""
        span = np.flatnonzero(np.isfinite(self.spans.depth))
        cells = [(span, np.zeros(len(span)), self.spans.depth[span])]
        span, depth = np.flatnonzero(np.isinf(self.spans.depth)), 0.0
        while len(span):
            nodes = self.nodes(span, np.array([depth]))
            span = span[self.log_density(nodes, self.log_level(nodes)).max(axis=0) > -500]
            if depth > 1e13 and len(span):
                raise too_many(np.inf)
            cells.append((span, np.full(len(span), depth), np.full(len(span), depth + 4096)))
            depth += depth + 4096
        span, left, width = map(np.concatenate, zip(*cells, strict=True))
        return span, left, width

    def measure(self, span: Rows, left: Vector, width: Vector) -> tuple[Data, ...]:
        """The kernel's sign and logarithm and the log level at POINTS; masses, ceilings, peaks."""
        shape = (len(span), len(POINTS))
        nodes = self.nodes(span, left[:, None] + width[:, None] * POINTS)
        # Just inside the cell, since a cutoff may step at an observation time.
        margin = np.minimum(1e-14 * (1 + np.abs(self.spans.log_length[span])) / width, 1e-3)
        inside = np.clip(POINTS, margin[:, None], 1 - margin[:, None])
        log_level = self.log_level(self.nodes(span, left[:, None] + width[:, None] * inside))
        log_density = self.log_density(nodes, log_level).reshape(2, *shape)
        if log_density.max() > 700:
            raise too_many(np.inf)
        density = np.exp(log_density)
        values = (np.reshape(x, shape) for x in (*self.log_kernel(nodes), log_level))
        peak = density.sum(axis=0).argmax(axis=1)
        return *values, (width * (density @ WEIGHTS)).T, ceilings(density).T, peak

    def hidden_jumps(
        self, span: Rows, left: Vector, width: Vector, sign: Vector, *fits: Polynomials
    ) -> Vector:
        """The jumps that meet a bump or a window which the fits missed between their points.

        The probes are denser than the functionals' first panels, so what those see is also sampled.
        """
        count = min(_MOST_PROBES, _POINTS_AT_ONCE // max(len(span), 1))
        if count < len(POINTS) or not len(span):
            return np.zeros(len(span))
        x, rows = (np.arange(count) + 0.5) / count - 0.5, np.arange(len(span))[:, None]
        nodes = self.nodes(span, left[:, None] + width[:, None] * (x + 0.5))
        (signs, log_kernel), log_level = self.log_kernel(nodes), self.log_level(nodes)
        misfit = (signs.reshape(-1, count) != sign[:, None]).astype(float)
        for fit, logs in zip(fits, (log_kernel, log_level), strict=True):
            values = logs.reshape(-1, count)
            gap = np.abs(evaluate(fit, rows, x) - values)
            misfit = np.maximum(misfit, np.where(gap < 1e-8 + 1e-13 * np.abs(values), 0, gap))
        if not misfit.any():
            return np.zeros(len(span))
        lowest = np.minimum(log_level, evaluate(fits[1], rows, x).ravel())
        density = np.exp(np.minimum(self.log_density(nodes, lowest), 600)).sum(axis=0)
        return width * (np.minimum(misfit, 1) * density.reshape(-1, count)).mean(axis=1)

    def tangent_fit(self, span: Rows, left: Vector, width: Vector) -> tuple[Data, Vector]:
        """The kernel's derivative may need finer cells than the kernel does."""
        if self.tangent is None:
            return np.zeros((len(span), DEGREE + 1, 0)), np.zeros(len(span))
        values = self.tangent(self.nodes(span, left[:, None] + width[:, None] * POINTS))
        fit, misfit = fit_derivatives(values, DEGREE)
        return fit, np.where(misfit > _TANGENT_TOLERANCE, misfit, 0)

    def __call__(
        self, span: Rows, left: Vector, width: Vector
    ) -> tuple[Bool[Data, " cells"], tuple[Data, ...]]:
        batches = np.array_split(np.arange(len(span)), len(span) * 17 // _POINTS_AT_ONCE + 1)
        parts = zip(*(self.measure(span[i], left[i], width[i]) for i in batches), strict=True)
        sign, log_kernel, log_level, mass, ceiling, peak = map(np.concatenate, parts)
        bound, total = width * ceiling.sum(axis=1), self.settled + mass.sum()
        densest, fits = (np.arange(len(span)), peak), []
        tangent, misfit = self.tangent_fit(span, left, width)
        misfit = np.maximum(misfit, (sign != sign[:, :1]).any(axis=1))
        for values, tolerance in ((log_kernel, _KERNEL_TOLERANCE), (log_level, _CUTOFF_TOLERANCE)):
            fit, residual = fit_polynomials(values, DEGREE, tolerance)
            # Where no fit is needed, a constant is safe, and a line does not slow the sampler.
            line, line_residual = fit_polynomials(values, DEGREE, np.inf)
            line[line_residual > 1] = 0
            line[line_residual > 1, 0] = values[densest][line_residual > 1]
            slight = np.minimum(line_residual, 1) * bound <= _MISFIT * total
            fits.append(np.where(slight[:, None], line, fit))
            misfit = np.maximum(misfit, np.where(slight | (residual <= tolerance), 0, residual))
        finished = np.minimum(misfit, 1) * bound <= _MISFIT * total
        finished &= ~(bound - mass.sum(axis=1) > self.waste * total)
        chosen = (column[finished] for column in (span, left, width, sign[densest], *fits))
        finished[finished] = ~(self.hidden_jumps(*chosen) > 10 * _MISFIT * total)
        finished |= width < 1e-14 * (1 + left)
        self.settled += mass[finished].sum()
        if self.settled > MAX_JUMPS * (1 + 1e-6):
            raise too_many(total)
        return finished, (sign[densest], *fits, mass, np.log(np.maximum(ceiling, 1e-300)), tangent)


def time_cells(
    model: Model,
    times: Vector,
    waste: float = np.inf,
    tangent: Callable[[Nodes], Values] | None = None,
    rate: float | None = None,
) -> Cells:
    """Cells up to the last of `times`, none of which straddles one.

    Args:
        waste: a cell is halved while its ceiling exceeds its jumps by this share of all jumps.
        tangent: the derivative of log |g|, with the parameters along the last axis.
        rate: a steady rate of jumps, in place of the model's measure and cutoff.
    """
    spans, interval = split_arms(model.geometry, times, times[-1])
    examine = _Examiner(model, spans, waste, tangent, rate)
    # A sawtooth cutoff takes about 60 cells on each arm.
    limit = MAX_CELLS + len(interval) + 100 * len(model.geometry.direction)
    try:
        columns = subdivide(*examine.first_cells(), examine, limit=limit)
    except TooRough:
        raise ValueError(
            f"the kernel or the cutoff varies too quickly to be tabulated in {MAX_CELLS:,} cells, "
            "which is enough for about 500 zeros or steps"
        ) from None
    jumps = columns[6].sum(axis=1)
    kept = (jumps > _NEGLIGIBLE * examine.settled) | (np.arange(len(jumps)) == jumps.argmax())
    span, left, width, sign, log_kernel, log_level, *rest = (column[kept] for column in columns)
    mass, log_ceiling, derivative = rest
    return Cells(
        spans.anchor[span],
        spans.direction[span],
        spans.log_length[span] - (left + width / 2),
        width,
        interval[span],
        sign,
        log_kernel if tangent else trimmed(log_kernel),
        trimmed(log_level),
        mass,
        log_ceiling,
        derivative if tangent else None,
    )
