"""The host's plan for a path's jumps: time cut into cells, on each of which all is a polynomial.

Jumps are a Poisson measure that is uniform in (time, tail mass). A candidate takes a cell, a point
in it and a mass below the cell's ceiling; the mass gives its size, and it is a jump if that size is
beyond the cutoff. This thinning is exact, and a few candidates in a hundred are masked.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.polynomial import chebyshev

from .._numerics import validation
from .._numerics.piecewise import MAX_PIECES, TooRough, evaluate, fit_polynomials, subdivide
from .._numerics.quadrature import Integrand
from .._numerics.rules import POINTS, TO_CHEBYSHEV, WEIGHTS
from .._numerics.timeaxis import Geometry, Nodes, Spans, split_arms
from .._numerics.types import Bool, Data, Float, Int, Values, Vector
from ..grid import Grid
from ..measures.primitives import Matched
from .noise import DROPPED, Noise
from .tangents import fit_derivatives

MAX_JUMPS = 1e9
# The cells that may be added to twice those that the times and the breakpoints need.
MAX_CELLS = 100_000
_MOST_PROBES, _POINTS_AT_ONCE = 512, 2**16
# The errors allowed in log |g| and log r, in the kernel's derivative, and in a stand-in, which is
# small and less smooth than a kernel.
_TOLERANCES, _SLOPE_TOLERANCE, _STAND_IN_TOLERANCE = (1e-10, 1e-9), 1e-7, 1e-5
# As shares of a path's total: the error of a drift or a variance at any time, and the jumps that
# are beyond the reach of 64 random bits.
_RUNNING_TOLERANCE, _NEGLIGIBLE = 1e-10, 1e-22
# A run of a billion paths should expect an overflow of this probability.
_NOTABLE_RISK = 1e-9
# From values at POINTS to their interpolant at even points, to their integral up to each, and to a
# cubic on [0, 1] through both ends.
_EVENLY = chebyshev.chebval(np.linspace(-1, 1, 11), TO_CHEBYSHEV)
_RUNNING = chebyshev.chebval(2 * POINTS - 1, chebyshev.chebint(TO_CHEBYSHEV, lbnd=-1, scl=0.5))
_KNOTS = np.array([0, 0.25, 0.75, 1])
_CUBIC = chebyshev.chebval(2 * _KNOTS - 1, TO_CHEBYSHEV) @ np.linalg.inv(
    np.vander(_KNOTS, increasing=True).T
)
# Polynomials with their derivatives in the parameters, if they have any, in the later columns.
Polynomials = Float[Data, "cells powers columns"]


class Cells(NamedTuple):
    """A cell's variable x runs from -1/2 to 1/2 as time goes on, at the log lag middle + x change.

    Noises that are the same at all times may have one cell only, of change 0. It covers the lags
    from 0 to exp(middle) evenly.

    Attributes:
        interval: the index of the first observation time that does not precede the cell.
    """

    anchor: Vector
    direction: Vector
    middle: Vector
    change: Vector
    interval: Int[Data, " cells"]

    @property
    def width(self) -> Vector:
        return np.where(self.change == 0, 1.0, np.abs(self.change))

    def take(self, rows: Any) -> "Cells":
        return Cells(*(column[rows] for column in self))

    def at(self, x: Values) -> tuple[Nodes, Vector]:
        """Points of each cell in one vector, and the logarithm of the time per unit of x."""
        anchor, direction, middle, change, _ = self.take((slice(None), None))
        nodes = Nodes(*map(np.ravel, np.broadcast_arrays(anchor, direction, middle + x * change)))
        return nodes, nodes.log_lag + np.log(self.width).repeat(x.shape[-1])

    def points(self) -> tuple[Nodes, Vector]:
        """POINTS, but just inside the cell, since a cutoff may step at an observation time."""
        lag = np.minimum(np.abs(self.middle) + self.width / 2, 745)
        margin = np.minimum(1e-14 * (1 + lag) / self.width, 1e-3)[:, None]
        return self.at(np.clip(POINTS, margin, 1 - margin) - 0.5)

    def common_line(self, fit: Polynomials) -> Float[Data, "2 columns"] | None:
        """The intercept and slope in the log lag, if one line gives `fit` on every cell."""
        if not self.change.all():
            return None
        widest, middle, change = self.width.argmax(), self.middle[:, None], self.change[:, None]
        slope = fit[widest, 1] / change[widest]
        intercepts = fit[:, 0] - slope * middle
        intercept = intercepts[np.abs(middle).argmin()]
        gap = np.abs(intercepts - intercept) + np.abs(fit[:, 1] - slope * change)
        gap += np.abs(fit[:, 2:]).sum(axis=1)
        is_straight = (gap <= _TOLERANCES[0] + 1e-14 * np.abs(fit[:, 0])).all()
        return np.stack([intercept, slope]) if is_straight else None


class Plan(NamedTuple):
    """One noise on its cells. Its sources are its compound Poisson parts, and then the two sides.

    Attributes:
        mass, ceiling: each source's expected jumps, and its candidates.
        stand_ins: if there are any, each side's log tail with them, and then their log sizes.
        running: for a walk, cubics on [0, 1] for the drift and the variance since the cell began.
        activity: the integrals of the size of those two rates.
    """

    noise: Noise
    cells: Cells
    mass: Float[Data, "cells sources"]
    ceiling: Float[Data, "cells sources"]
    kernel_sign: Vector
    log_kernel: Polynomials
    log_level: Polynomials
    stand_ins: Float[Data, "cells kinds powers"]
    running: Float[Data, "cells kinds 4"]
    activity: Float[Data, "cells kinds"]

    @property
    def sides(self) -> Float[Data, "cells 2"]:
        return self.mass[:, -2:]

    def take(self, rows: Any) -> "Plan":
        return Plan(self.noise, self.cells.take(rows), *(column[rows] for column in self[2:]))

    def levels(self) -> Float[Data, "cells points"]:
        return (
            self.log_level[..., 0] @ (POINTS - 0.5) ** np.arange(self.log_level.shape[1])[:, None]
        )

    def least_level(self) -> float:
        return float(self.take(_within_reach(self.sides)).levels().min())

    def stand_in_fits(self) -> list[Polynomials]:
        """With the derivatives of their sizes. Their rates stand still."""
        fits, tangents = list(self.stand_ins.swapaxes(0, 1)[..., None]), self.noise.tangents
        if tangents is not None and fits:
            matched: Any = self.noise.model.primitives
            for side, slopes in enumerate(tangents.log_stand_ins(matched, self.levels().ravel())):
                slopes = fit_derivatives(slopes, self.stand_ins.shape[-1] - 1)[0]
                fits[2 + side] = np.concatenate([fits[2 + side], slopes], axis=-1)
        return fits

    def running_totals(self) -> Float[Data, "2 cells 4 columns"]:
        """The cubics for the drift and the variance since time 0."""
        cubics = self.running.swapaxes(0, 1)[..., None]
        if self.noise.tangents is not None:
            slopes = _per_cell(self.noise.slopes, self.cells)[0] @ _RUNNING @ _CUBIC
            cubics = np.concatenate([cubics, np.moveaxis(slopes, 1, -1)], axis=-1)
        totals = cubics.sum(axis=2, keepdims=True)
        return cubics + (np.cumsum(totals, axis=1) - totals) * (np.arange(4) == 0)[:, None]

    def warn_of_overflow(self, dtype: np.dtype) -> None:
        # An estimate will do, so a long table is sampled.
        stride, noise = len(self.mass) // 4096 + 1, self.noise
        some = self.take(slice(None, None, stride))
        nodes, log_time = some.cells.points()
        # A Volterra weight is a root mean square over at most this many times.
        gain = 1 if isinstance(noise.grid, Grid) else len(noise.model.geometry.edges) ** 0.5
        needed = np.log(float(np.finfo(dtype).max) / gain) - np.maximum(
            noise.log_weight(nodes), -1e5
        )
        log_tails = noise.model.unmatched().primitives.log_tails(
            np.maximum(needed, some.levels().ravel())
        )
        risk = stride * (np.exp(log_tails + log_time).reshape(-1, len(POINTS)) @ WEIGHTS).sum()
        if risk > _NOTABLE_RISK:
            advice = "; use dtype=float64" if dtype == np.float32 else ""
            validation.warn(
                f"a jump will overflow {np.dtype(dtype)} in about {-np.expm1(-risk):.1e} of the "
                f"paths, which will be infinite or NaN{advice}"
            )


def _within_reach(mass: Float[Data, "cells sources"]) -> Bool[Data, " cells"]:
    jumps = mass.sum(axis=1)
    return (jumps > _NEGLIGIBLE * jumps.sum()) | (np.arange(len(jumps)) == jumps.argmax())


def _per_cell(rates: Integrand, cells: Cells) -> tuple[Values, Values]:
    """Rates per unit of x at each cell's points, and the size of their terms, which may cancel."""
    nodes, log_time = cells.points()
    factor, log_scale = rates(nodes)
    size, shape = (
        np.exp(np.minimum(log_scale + log_time, 600)),
        (*factor.shape[:-1], -1, len(POINTS)),
    )
    return (factor * size).reshape(shape), ((factor != 0) * size).reshape(shape)


def whole_shares(bounds: Vector) -> tuple[Int[Data, " n"], float]:
    """Round each bound up to a whole number of units, with a power of two of them in all.

    Any ceiling is exact under thinning, and this one lets a single lookup choose the cell.
    """
    count = max(2**14, 1 << (8 * len(bounds) - 1).bit_length())
    total = max(bounds.sum(), 1e-290)
    # Rounding up adds between nothing and one unit to each bound.
    units = total / np.linspace(count, count - len(bounds) - 1, 17)
    unit = next(unit for unit in units if (bounds // unit + 1).sum() <= count)
    shares = (bounds // unit + 1).astype(int)
    shares[bounds.argmax()] += count - shares.sum()
    return shares, unit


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
    if (log_rates + nodes.log_lag).max() > 650:
        raise _too_many(np.inf)
    rates = np.exp(log_rates + log_time).reshape(-1, *sign.shape)
    # Between two of POINTS a rate exceeds them by less than its second difference.
    ceiling = rates.max(axis=-1) * (1 + 1e-8) + np.abs(np.diff(rates @ _EVENLY, 2)).max(axis=-1) / 2
    mass, densest = (rates @ WEIGHTS).T, (np.arange(count), rates.sum(axis=0).argmax(axis=1))

    fitted = []
    for values, tolerance in zip(logs, _TOLERANCES, strict=True):
        (fit, misfit), (line, off) = (
            fit_polynomials(values, degree, x) for x in (tolerance, np.inf)
        )
        line[off > 1], line[off > 1, 0] = 0.0, values[densest][off > 1]
        fitted.append((fit, misfit * (misfit > tolerance), line, off))
    fits, misfits, plain, plain_misfits = (np.stack(x, axis=1) for x in zip(*fitted, strict=True))

    kernel, other = (
        fits[:, 0, :, None],
        np.column_stack([np.ptp(sign, axis=1) > 0, np.zeros(count)]),
    )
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
        changes, sizes = (x[:DROPPED].swapaxes(0, 1) for x in _per_cell(noise.rates, cells))
    totals = changes @ _RUNNING
    running = totals @ _CUBIC
    gaps = np.abs(running @ POINTS ** np.arange(4)[:, None] - totals) - 1e-14 * np.abs(totals)
    columns = mass, ceiling.T, sign[densest], kernel, fits[:, 1, :, None], stand_ins, running
    scales = np.column_stack([mass.sum(axis=1), sizes @ WEIGHTS])
    return _Draft(
        (*columns, np.abs(changes) @ WEIGHTS),
        misfits,
        plain,
        plain_misfits,
        other,
        gaps.max(axis=-1),
        scales,
    )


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
    fits = np.stack(
        [evaluate(f[..., 0], rows, x).ravel() for f in (plan.log_kernel, plan.log_level)]
    )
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
    times = (
        times
        if times[-1] > geometry.edges[0]
        else np.array([min(x.model.geometry.edges[-1] for x in noises)])
    )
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
        order = order[_within_reach(plans[0].mass)[order]]
    return [plan.take(order) for plan in plans]
