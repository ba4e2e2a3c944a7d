"""The host's plan for jumps in time order: one row of cells that all the noises of a path share.

On each cell, log |g|, log r and the running totals of drift and variance are cubics.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from numpy.polynomial import chebyshev

from .._numerics.piecewise import subdivide
from .._numerics.rules import POINTS, TO_CHEBYSHEV, WEIGHTS
from .._numerics.timeaxis import Geometry, Nodes, split_arms
from .._numerics.types import Data, Float, Vector
from ..cutoffs import ConstantCutoff, CutoffLike, KernelCutoff, as_cutoff
from ..grid import Grid
from ..kernels import PowerKernel
from ..measures.base import AbstractMeasure
from ..measures.matched import Matched
from ..model import model_of
from .cells import ceilings, sampled_model
from .resolution import StandIn
from .tangents import Tangents

# As shares of a path's total: the error of a drift or a variance at any time, the jumps that a bad
# fit may touch in a cell, and the candidates that a cell's ceiling may waste.
_TOLERANCE, _MISFIT, _WASTE = 1e-10, 1e-12, 1e-4
# Next to a singularity, cells double in depth from where `split_arms` ends to a lag of e^-1e13.
_LADDER = 4096 * (2.0 ** np.arange(32) - 1)

# From values at POINTS to their integral up to each, and to a cubic on [0, 1] through both ends.
_RUNNING = chebyshev.chebval(2 * POINTS - 1, chebyshev.chebint(TO_CHEBYSHEV, lbnd=-1, scl=0.5))
_KNOTS = np.array([0, 0.25, 0.75, 1])
_CUBIC = chebyshev.chebval(2 * _KNOTS - 1, TO_CHEBYSHEV) @ np.linalg.inv(
    np.vander(_KNOTS, increasing=True).T
)
_POWERS = np.vander(POINTS, 4, increasing=True).T

Values = Float[Data, "*kinds cells points"]


class SharedCells(NamedTuple):
    """In order of time. Across a cell the log lag goes from `log_lag` to `log_lag + change`.

    Noises that are all the same at all times need one cell only, of change 0: it covers the lags
    from 0 to exp(`log_lag`) evenly.
    """

    anchor: Vector
    direction: Vector
    log_lag: Vector
    change: Vector

    def points(self) -> tuple[Nodes, Vector]:
        """POINTS in each cell, and the logarithm of the time per unit of their variable."""
        anchor, direction, start, change = (column[:, None] for column in self)
        width = np.where(change == 0, 1.0, np.abs(change))
        # Just inside, since a cutoff may step at an observation time.
        margin = np.minimum(1e-14 * (1 + np.abs(start)) / width, 1e-3)
        log_lag = start + change * np.clip(POINTS, margin, 1 - margin)
        columns: Any = np.broadcast_arrays(anchor, direction, log_lag)
        return Nodes(*(x.ravel() for x in columns)), (log_lag + np.log(width)).ravel()


class Profile(NamedTuple):
    """A noise at the points of cells. Rates are per unit of a cell's variable.

    Attributes:
        jumps: the rates of each compound Poisson part, and then of the cut part's two sides.
        kept, log_levels, drifts, variances: one row for each of the noise's cutoffs.
        stand_ins: for each cutoff that has them, two rows of log tail masses and two of log sizes.
        drift_scale: the size of the terms that make up a drift, which may cancel.
    """

    jumps: Values
    kept: Values
    sign: Values
    log_kernel: Values
    log_levels: Values
    drifts: Values
    drift_scale: Values
    variances: Values
    stand_ins: Values


class Noise:
    """∫ g dZ under one or more cutoffs, each with its own stand-in for the small jumps.

    Under `grad` there is one cutoff, `tangents`, and the `arrivals` of the traced measure.
    """

    def __init__(
        self,
        grid: Grid,
        measure: AbstractMeasure,
        cutoffs: Sequence[CutoffLike | None],
        methods: Sequence[str],
        tangents: Tangents | None = None,
        arrivals: tuple[Any, ...] | None = None,
    ):
        self.grid, self.tangents = grid, tangents
        self.stand_ins = [StandIn.of(method, measure) for method in methods]
        self.parts = measure._parts()
        self.arrivals = self.parts.arrivals if arrivals is None else arrivals
        self.cutoffs = [
            as_cutoff(grid, ConstantCutoff(0.0) if cutoff is None else cutoff) for cutoff in cutoffs
        ]
        marks = tuple(time for cutoff in self.cutoffs[1:] for time in cutoff._breakpoints())
        self.model = model_of(grid._marked(marks), measure, self.cutoffs[0])
        self.models = [self.model.matched(order) for _, order in self.stand_ins]
        self.levels = [cutoff._log_level() for cutoff in self.cutoffs]
        self.sampled_levels = [sampled_model(grid, measure, c).log_level for c in self.cutoffs]

    def is_steady(self) -> bool:
        kernel = self.grid.kernel
        return (
            isinstance(kernel, PowerKernel)
            and kernel.sigma == 0
            and not (self.tangents is not None and self.tangents.grid.moves)
            and all(
                isinstance(cutoff, ConstantCutoff)
                or (isinstance(cutoff, KernelCutoff) and eqx.tree_equal(cutoff.grid, self.grid))
                for cutoff in self.cutoffs
            )
        )

    def profile(self, cells: SharedCells) -> Profile:
        nodes, log_time = cells.points()
        sign, log_kernel = self.model.kernel(nodes)
        log_kernel = np.where(sign == 0, 0.0, log_kernel)
        levels = np.stack([level(nodes) for level in self.levels])
        pairs = [
            (model.primitives, level) for model, level in zip(self.models, levels, strict=True)
        ]

        def rate(factor: Vector, log_rate: Vector) -> Vector:
            log_rate = log_rate.reshape(-1, len(log_time)) + log_time
            return factor * np.exp(np.minimum(log_rate, 600))

        factor, log_drift = map(
            np.array, zip(*(each.drift(level) for each, level in pairs), strict=True)
        )
        drift_scale = rate(sign * factor != 0, log_kernel + log_drift)
        variances = rate(sign**2 * (self.parts.sigma or 0.0) ** 2, 2 * log_kernel) + np.zeros_like(
            levels
        )
        for row, ((each, level), (gaussian, _)) in enumerate(
            zip(pairs, self.stand_ins, strict=True)
        ):
            if gaussian:
                variances[row] += rate(sign**2, 2 * log_kernel + each.log_variance(level))[0]
        log_tails = [each.log_tails(level) for each, level in pairs]
        tails = np.stack([rate(1.0, logs) for logs in log_tails], axis=1)
        stand_ins = [
            np.maximum(np.vstack([logs, each.stand_ins(level)[1]]), -1e15)
            for (each, level), logs in zip(pairs, log_tails, strict=True)
            if isinstance(each, Matched)
        ]
        arrivals = [part.rate * np.exp(log_time) for part in self.parts.arrivals]
        found = (
            np.vstack([*arrivals, tails.max(axis=1)]),
            sum(arrivals) + tails.sum(axis=0),
            sign,
            log_kernel,
            np.stack([level(nodes) for level in self.sampled_levels]),
            sign * factor * drift_scale,
            drift_scale,
            variances,
            np.vstack([np.empty((0, len(log_time))), *stand_ins]),
        )
        return Profile(*(x.reshape(*x.shape[:-1], len(cells.anchor), len(POINTS)) for x in found))

    def derivatives(self, cells: SharedCells) -> list[Float[Data, "parameters cells points"]]:
        """Of the profile's log |g|, drift and variance, and of any stand-ins' two log sizes."""
        assert self.tangents is not None
        nodes, log_time = cells.points()
        factor, log_rate = self.tangents.rates(self.models[0], nodes, self.stand_ins[0].gaussian)
        rates = factor * np.exp(np.minimum(log_rate + log_time, 600))
        found = self.tangents.log_kernel(nodes).T, *rates
        if isinstance(matched := self.models[0].primitives, Matched):
            found += tuple(
                self.tangents.log_stand_ins(matched, self.levels[0](nodes)).swapaxes(1, 2)
            )
        return [x.reshape(len(x), -1, len(POINTS)) for x in found]


def cubics(values: Values) -> Float[Data, "*kinds cells 4"]:
    first = values[..., :1]
    return (values - first) @ _CUBIC + first * np.eye(4)[0]


def running_cubics(rates: Values) -> Float[Data, "*kinds cells 4"]:
    """Cubics for the integral from the start of the first cell."""
    totals = rates @ WEIGHTS
    return cubics(rates @ _RUNNING + (np.cumsum(totals, axis=-1) - totals)[..., None])


def _misfit(values: Values) -> Float[Data, "*kinds cells"]:
    gap = np.abs(cubics(values) @ _POWERS - values) - 1e-14 * np.abs(values)
    return gap.max(axis=-1)


def _shared_geometry(noises: Sequence[Noise]) -> Geometry:
    """Arms that are graded towards every noise's singularities."""
    arms = [noise.model.geometry for noise in noises]
    anchors = np.unique(
        np.concatenate([np.where(a.direction > 0, a.edges[:-1], a.edges[1:]) for a in arms])
    )
    middles = (anchors[:-1] + anchors[1:]) / 2
    edges = np.unique(np.concatenate([anchors, middles, [a.edges[-1] for a in arms]]))
    return Geometry(edges, (-1.0) ** np.arange(len(edges) - 1), 0)


def shared_cells(noises: Sequence[Noise], times: Vector) -> SharedCells:
    """Cells up to the last of `times`, fine enough for every noise."""
    end = times[-1] or min(noise.grid.horizon for noise in noises)
    if all(noise.is_steady() for noise in noises):
        return SharedCells(*np.array([[0.0], [1.0], [np.log(end)], [0.0]]))
    spans, _ = split_arms(_shared_geometry(noises), times, end)
    anchor, direction, log_length, depth = (
        np.asarray(x) for x in (spans.anchor, spans.direction, spans.log_length, spans.depth)
    )
    settled: dict[tuple[int, str], Data] = {}

    def cells_of(span: Data, left: Vector, width: Vector) -> SharedCells:
        start = log_length[span] - left - width * (direction[span] > 0)
        return SharedCells(anchor[span], direction[span], start, direction[span] * width)

    def examine(span: Data, left: Vector, width: Vector) -> tuple[Data, tuple[()]]:
        cells, rough, masses = cells_of(span, left, width), np.zeros(len(span), bool), {}

        def total(name: tuple[int, str], rates: Values) -> Data:
            masses[name] = rates @ WEIGHTS
            return (settled.get(name, 0.0) + masses[name].sum(axis=-1))[..., None]

        for number, noise in enumerate(noises):
            found = noise.profile(cells)
            jumps, bound = total((number, "jumps"), found.jumps), ceilings(found.jumps)
            misfit = _misfit(np.concatenate([found.log_kernel[None], found.log_levels])).max(axis=0)
            # A stand-in is small, and its tables are less smooth than a kernel.
            misfit += 1e-4 * _misfit(found.stand_ins).max(axis=0, initial=0)
            misfit = np.where(np.ptp(found.sign, axis=-1) > 0, 1.0, np.minimum(misfit, 1))
            rough |= misfit * bound.sum(axis=0) > _MISFIT * jumps.sum()
            rough |= (bound - found.jumps @ WEIGHTS).sum(axis=0) > _WASTE * jumps.sum()
            for name, rates, scale in (
                ("drift", found.drifts, found.drift_scale),
                ("variance", found.variances, found.variances),
            ):
                allowed = _TOLERANCE * total((number, name), scale)
                rough |= (_misfit(rates @ _RUNNING) > allowed).any(axis=0)
        finished = ~rough | (width < 1e-13 * (1 + left))
        for label, mass in masses.items():
            settled[label] = settled.get(label, 0.0) + mass @ finished
        return finished, ()

    finite, endless = np.flatnonzero(np.isfinite(depth)), np.flatnonzero(np.isinf(depth))
    first = (
        np.append(finite, np.repeat(endless, len(_LADDER))),
        np.append(np.zeros(len(finite)), np.tile(_LADDER, len(endless))),
        np.append(depth[finite], np.tile(_LADDER + 4096, len(endless))),
    )
    cells = cells_of(*subdivide(*first, examine))
    along = cells.direction * (cells.log_lag + cells.change / 2)
    order = np.lexsort((along, cells.direction, cells.anchor))
    return SharedCells(*(column[order] for column in cells))
