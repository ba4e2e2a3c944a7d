"""Cutting time into cells until they are fine enough for a `Plan`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.polynomial import chebyshev

from .._numerics.piecewise import MAX_PIECES, TooRough, evaluate, fit_polynomials, subdivide
from .._numerics.rules import POINTS, TO_CHEBYSHEV, WEIGHTS
from .._numerics.timeaxis import Geometry, Spans, split_arms
from .._numerics.types import Bool, Data, Float, Vector
from ..measures.primitives import Matched
from .noise import DROPPED, Noise
from .plan import CUBIC, RUNNING, TOLERANCES, Cells, Plan, per_cell, within_reach
from .tangents import fit_derivatives

MAX_JUMPS = 1e9
# The cells that may be added to twice those that the times and the breakpoints need.
MAX_CELLS = 100_000
_MOST_PROBES, _POINTS_AT_ONCE = 512, 2**16
# The errors allowed in the kernel's derivative, and in a stand-in, which is small and less smooth.
_SLOPE_TOLERANCE, _STAND_IN_TOLERANCE = 1e-7, 1e-5
# The error in a drift or a variance at any time, as a share of a path's total.
_RUNNING_TOLERANCE = 1e-10
# From values at POINTS to their interpolant at even points.
_EVENLY = chebyshev.chebval(np.linspace(-1, 1, 11), TO_CHEBYSHEV)


def _too_many(mean: float) -> ValueError:
    if np.isfinite(mean):
        return ValueError(f"a path would have {mean:.4g} jumps; the limit is {MAX_JUMPS:.0e}")
    return ValueError(
        "the cutoff has infinite cost: it keeps infinitely many jumps, because it is 0 on a "
        "stretch or falls too quickly towards a singularity"
    )


class _Draft(NamedTuple):
    """The columns of a `Plan`, and what judges them. Pairs are for the kernel and the level.

    Attributes:
        plain: lines or constants, which are safe and quick where no fit is needed.
        other_misfits: of the kernel's sign and derivative, and of the stand-ins.
        scales: for the jumps, the drift and the variance, what their errors are measured against.
    """

    columns: tuple[Data, ...]
    misfits: Float[Data, "cells 2"]
    plain: Float[Data, "cells 2 powers"]
    plain_misfits: Float[Data, "cells 2"]
    other_misfits: Float[Data, "cells 2"]
    running_misfits: Float[Data, "cells kinds"]
    scales: Float[Data, "cells kinds+1"]


def _draft(noise: Noise, cells: Cells, degree: int, in_order: bool) -> _Draft:
    (nodes, log_time), count = cells.points(), len(cells.anchor)
    sign, *logs = (x.reshape(count, -1) for x in noise.kernel_and_level(nodes))
    log_rates = noise.log_jump_rates(logs[1].ravel())
    if (log_rates + nodes.log_lag).max() > 700:
        raise _too_many(np.inf)
    rates = np.exp(log_rates + log_time).reshape(-1, *sign.shape)
    # Between two of POINTS a rate exceeds them by less than its second difference.
    ceiling = rates.max(axis=-1) * (1 + 1e-8) + np.abs(np.diff(rates @ _EVENLY, 2)).max(axis=-1) / 2
    mass, densest = (rates @ WEIGHTS).T, (np.arange(count), rates.sum(axis=0).argmax(axis=1))

    fitted = []
    for values, tolerance in zip(logs, TOLERANCES, strict=True):
        fit, misfit = fit_polynomials(values, degree, tolerance)
        line, off = fit_polynomials(values, degree, np.inf)
        line[off > 1], line[off > 1, 0] = 0.0, values[densest][off > 1]
        fitted.append((fit, misfit * (misfit > tolerance), line, off))
    fits, misfits, plain, plain_misfits = (np.stack(x, axis=1) for x in zip(*fitted, strict=True))

    kernel = fits[:, 0, :, None]
    other = np.column_stack([np.ptp(sign, axis=1) > 0, np.zeros(count)])
    if noise.tangents is not None and noise.kernel_moves:
        # The kernel's derivative may need finer cells than the kernel does.
        slopes, misfit = fit_derivatives(noise.tangents.log_kernel(nodes), degree)
        kernel = np.concatenate([kernel, slopes], axis=-1)
        other[:, 0] += misfit * (misfit > _SLOPE_TOLERANCE)
    stand_ins = np.zeros((count, 0, 1))
    if isinstance(matched := noise.model.primitives, Matched):
        values = np.vstack([log_rates[-2:], matched.stand_ins(logs[1].ravel())[1]]).clip(-1e15)
        fit, misfit = fit_polynomials(values.reshape(4 * count, -1), min(degree, 4), 1e-12)
        stand_ins, misfit = fit.reshape(4, count, -1).swapaxes(0, 1), misfit.reshape(4, -1).max(0)
        other[:, 1] = misfit * (misfit > _STAND_IN_TOLERANCE)

    changes = sizes = np.zeros((count, 0, len(POINTS)))
    if in_order:
        changes, sizes = (x[:DROPPED].swapaxes(0, 1) for x in per_cell(noise.rates, cells))
    totals = changes @ RUNNING
    running = totals @ CUBIC
    gaps = np.abs(running @ POINTS ** np.arange(4)[:, None] - totals) - 1e-14 * np.abs(totals)
    curves = kernel, fits[:, 1, :, None], stand_ins, running
    columns = mass, ceiling.T, sign[densest], *curves, np.abs(changes) @ WEIGHTS
    scales = np.column_stack([mass.sum(axis=1), sizes @ WEIGHTS])
    return _Draft(columns, misfits, plain, plain_misfits, other, gaps.max(axis=-1), scales)


def _hidden_jumps(plan: Plan) -> Vector:
    """The jumps that meet a bump or a window which the fits missed between their points.

    The probes are denser than the functionals' first panels, so what those see is also sampled.
    """
    rows, noise = np.arange(len(plan.mass))[:, None], plan.noise
    count = min(_MOST_PROBES, _POINTS_AT_ONCE // max(len(rows), 1))
    if count < len(POINTS) or not len(rows):
        return np.zeros(len(rows))
    x = (np.arange(count) + 0.5) / count - 0.5
    nodes, log_time = plan.cells.at(x)
    sign, *logs = noise.kernel_and_level(nodes)
    curves = plan.log_kernel, plan.log_level
    fits = np.stack([evaluate(curve[..., 0], rows, x).ravel() for curve in curves])
    gaps = np.abs(fits - logs)
    gaps = np.where(gaps < 1e-8 + 1e-13 * np.abs(logs), 0, np.minimum(gaps, 1))
    gaps[0] = np.maximum(gaps[0], sign != plan.kernel_sign.repeat(count))
    if not gaps.any():
        return np.zeros(len(rows))
    rates = np.exp(np.minimum(noise.log_jump_rates(np.minimum(logs[1], fits[1])) + log_time, 600))
    hidden = gaps[0] * rates[:-2].sum(axis=0) + gaps.max(axis=0) * rates[-2:].sum(axis=0)
    return hidden.reshape(-1, count).mean(axis=1)


class _Examiner:
    """Decides which cells are fine enough for every noise, and keeps the totals of those."""

    def __init__(self, noises: Sequence[Noise], waste: float, in_order: bool):
        self.noises, self.waste, self.in_order = noises, min(waste, 1e30), in_order
        # A walk reads its curves at every step, so they are short, and may be off at more jumps.
        self.degree, self.harmless = (3, 1e-12) if in_order else (7, 1e-15)
        self.settled = np.zeros((len(noises), 1 + 2 * in_order))

    def _draft(self, noise: Noise, cells: Cells) -> _Draft:
        count = len(cells.anchor)
        batches = np.array_split(np.arange(count), count * len(POINTS) // _POINTS_AT_ONCE + 1)
        parts = [_draft(noise, cells.take(i), self.degree, self.in_order) for i in batches]
        return jax.tree.map(lambda *each: np.concatenate(each), *parts)

    def __call__(self, cells: Cells, is_least: Any) -> tuple[Bool[Data, " cells"], list[Plan]]:
        """`is_least` says which cells cannot be cut."""
        drafts = [self._draft(noise, cells) for noise in self.noises]
        plans = [Plan(x, cells, *y.columns) for x, y in zip(self.noises, drafts, strict=True)]
        totals = self.settled + [draft.scales.sum(axis=0) for draft in drafts]
        units = np.maximum(totals[:, 0], 1e-300)
        # Cutoffs of one noise share its kernel, so that is fitted wherever any of them has jumps.
        busiest = np.max([x.ceiling.sum(axis=1) / y for x, y in zip(plans, units, strict=True)], 0)
        finished = np.ones(len(busiest), bool)
        for plan, draft, total, unit in zip(plans, drafts, totals, units, strict=True):
            shares = np.column_stack([busiest, plan.ceiling[:, -2:].sum(axis=1) / unit])
            slight = np.minimum(draft.plain_misfits, 1) * shares <= self.harmless
            for k, fit in enumerate((plan.log_kernel, plan.log_level)):
                fit[slight[:, k], :, 0] = draft.plain[slight[:, k], k]
            misfits = np.maximum(np.where(slight, 0, draft.misfits), draft.other_misfits)
            finished &= (np.minimum(misfits, 1) * shares <= self.harmless).all(axis=1)
            # Only a walk draws the compound Poisson parts by thinning.
            wasted = (plan.ceiling - plan.mass)[:, 0 if self.in_order else -2 :].sum(axis=1)
            finished &= ~(wasted > self.waste * total[0])
            finished &= ~(draft.running_misfits > _RUNNING_TOLERANCE * total[1:]).any(axis=1)
        for plan, total in zip(plans, totals, strict=True):
            hidden = _hidden_jumps(plan.take(finished & ~is_least))
            finished[finished & ~is_least] = ~(hidden > 10 * self.harmless * total[0])
        finished |= is_least
        self.settled += [draft.scales[finished].sum(axis=0) for draft in drafts]
        if self.settled[:, 0].max() > MAX_JUMPS * (1 + 1e-6):
            raise _too_many(totals[:, 0].max())
        return finished, plans

    def first_cells(self, spans: Spans) -> list[Vector]:
        """The spans, with each endless one doubling in depth until nothing is left below."""
        span = np.flatnonzero(np.isfinite(spans.depth))
        cells = [(span, np.zeros(len(span)), spans.depth[span])]
        span, depth = np.flatnonzero(np.isinf(spans.depth)), 0.0
        while len(span):
            nodes = spans.take(span).nodes(np.array(depth))
            logs = [x.log_jump_rates(x.kernel_and_level(nodes)[2]) for x in self.noises]
            if depth > 1e13 and (np.vstack(logs) + nodes.log_lag > -500).any():
                raise _too_many(np.inf)
            if self.in_order and depth < 1e13:
                logs += [noise.rates(nodes).log[:DROPPED] for noise in self.noises]
            span = span[np.vstack(logs).max(axis=0) + nodes.log_lag > -500]
            cells.append((span, np.full(len(span), depth), np.full(len(span), depth + 4096)))
            depth += depth + 4096
        return list(map(np.concatenate, zip(*cells, strict=True)))


def _shared_geometry(noises: Sequence[Noise]) -> Geometry:
    """Arms that are graded towards every noise's singularities."""
    each = [noise.model.geometry for noise in noises]
    if len(each) == 1:
        return each[0]
    anchors = np.unique(np.concatenate([geometry.arms.anchor for geometry in each]))
    middles = (anchors[:-1] + anchors[1:]) / 2
    edges = np.unique(np.concatenate([anchors, middles, [x.edges[-1] for x in each]]))
    return Geometry(edges, (-1.0) ** np.arange(len(edges) - 1), 0)


def plan_cells(noises: Sequence[Noise], times: Vector, waste: float, in_order: bool) -> list[Plan]:
    """Cells in order of time up to the last of `times`, none of which straddles one.

    Args:
        waste: a cell is halved while its ceiling exceeds its jumps by this share of all jumps.
        in_order: for a walk, which reads the drift and the variance between any two jumps.
    """
    geometry, examiner = _shared_geometry(noises), _Examiner(noises, waste, in_order)
    # A path that is seen only at its start still needs tables.
    if times[-1] <= geometry.edges[0]:
        times = np.array([min(noise.model.geometry.edges[-1] for noise in noises)])
    if in_order and all(noise.is_steady() for noise in noises):
        zero = np.zeros(1)
        whole = Cells(zero, zero + 1, np.log(times[-1:]), zero, np.zeros(1, int))
        return examiner(whole, np.ones(1, bool))[1]
    spans, interval = split_arms(geometry, times, times[-1])

    def cells_of(span: Data, left: Vector, width: Vector) -> Cells:
        anchor, direction, log_length, _ = spans.take(span)
        middle = log_length - (left + width / 2)
        return Cells(anchor, direction, middle, direction * width, interval[span])

    def examine(span: Data, left: Vector, width: Vector) -> tuple[Data, tuple[Data, ...]]:
        finished, plans = examiner(cells_of(span, left, width), width < 1e-14 * (1 + left))
        return finished, tuple(column for plan in plans for column in plan[2:])

    # A sawtooth cutoff takes about 60 cells on each arm. A walk's cubics take many more.
    limit = MAX_PIECES if in_order else MAX_CELLS + len(interval) + 100 * len(geometry.direction)
    span, left, width = examiner.first_cells(spans)
    try:
        span, left, width, *columns = subdivide(span, left, width, examine, limit=limit)
    except TooRough:
        raise ValueError(
            f"the kernel or the cutoff varies too quickly to be tabulated in {MAX_CELLS:,} cells, "
            "which is enough for about 500 zeros or steps"
        ) from None
    cells, size = cells_of(span, left, width), len(Plan._fields) - 2
    plans = [Plan(x, cells, *columns[k * size : (k + 1) * size]) for k, x in enumerate(noises)]
    order = np.lexsort((cells.direction * cells.middle, cells.direction, cells.anchor))
    if not in_order:
        order = order[within_reach(plans[0].mass)[order]]
    return [plan.take(order) for plan in plans]
