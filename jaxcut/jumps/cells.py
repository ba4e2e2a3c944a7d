"""Time cut into cells, on each of which log r and log |g| are polynomials in the log lag."""

from typing import Any, NamedTuple

import numpy as np

from .._numerics.piecewise import fit_polynomials, horner, subdivide, trimmed
from .._numerics.rules import POINTS, WEIGHTS
from .._numerics.timeaxis import Nodes, Spans, split_arms
from .model import Model

MAX_JUMPS = 1e9

_DEGREE = 7
_MOST_PROBES, _PROBES_AT_ONCE = 512, 2**16
_KERNEL_TOLERANCE, _CUTOFF_TOLERANCE = 1e-10, 1e-9
# Shares of all jumps: a cell below the first is dropped; a fit's error may weigh the second.
_NEGLIGIBLE, _MISFIT = 1e-22, 1e-15
# Takes values at POINTS to their interpolant's values at evenly spaced points.
_EVENLY = np.linalg.solve(
    *(np.polynomial.chebyshev.chebvander(2 * x - 1, 16).T for x in (POINTS, np.linspace(0, 1, 11)))
)


class Cells(NamedTuple):
    """One row per cell. Its variable x runs over [-1/2, 1/2], at the log lag `middle - x width`.

    Attributes:
        interval: the index of the first observation time that does not precede the cell.
        levels: polynomials for log r, and for the band's upper edge if it has one.
        mass: the expected number of jumps beyond r, for each side.
        log_ceiling: for each side, a bound on log(lag N(r)), the jumps per unit of log lag.
    """

    anchor: np.ndarray
    direction: np.ndarray
    middle: np.ndarray
    width: np.ndarray
    interval: np.ndarray
    kernel_sign: np.ndarray
    log_kernel: np.ndarray
    levels: list[np.ndarray]
    mass: np.ndarray
    log_ceiling: np.ndarray

    def common_line(self, fit: np.ndarray) -> np.ndarray | None:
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
        powers = (POINTS - 0.5) ** np.arange(self.levels[0].shape[1])[:, None]
        return float((self.levels[0] @ powers).min())


def _too_many(mean: float) -> ValueError:
    if np.isfinite(mean):
        return ValueError(
            f"the cutoff keeps {mean:.4g} jumps per path; the limit is {MAX_JUMPS:.0e}"
        )
    return ValueError(
        "the cutoff has infinite cost: it keeps infinitely many jumps, because it is 0 on a "
        "stretch or falls too quickly towards a singularity"
    )


def _nodes(spans: Spans, span: np.ndarray, depth: np.ndarray) -> Nodes:
    anchor, direction, log_length = (
        x[span, None] for x in (spans.anchor, spans.direction, spans.log_length)
    )
    columns: Any = np.broadcast_arrays(anchor, direction, log_length - depth)
    return Nodes(*(column.ravel() for column in columns))


def _log_density(model: Model, nodes: Nodes, log_level: np.ndarray) -> np.ndarray:
    if np.isnan(log_level).any():
        bad = np.asarray(nodes.times)[np.isnan(log_level)][-1]
        raise ValueError(f"cutoff must be a number >= 0, but is negative or NaN at t = {bad:.6g}")
    return model.log_tails(log_level) + np.asarray(nodes.log_lag)


def _first_cells(model: Model, spans: Spans) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The spans, with each endless one doubling in depth until nothing is left below."""
    span = np.flatnonzero(np.isfinite(spans.depth))
    cells = [(span, np.zeros(len(span)), np.asarray(spans.depth)[span])]
    span, depth = np.flatnonzero(np.isinf(spans.depth)), 0.0
    while len(span):
        nodes = _nodes(spans, span, np.array([depth]))
        span = span[_log_density(model, nodes, model.log_levels(nodes)[0]).max(axis=0) > -500]
        if depth > 1e13 and len(span):
            raise _too_many(np.inf)
        cells.append((span, np.full(len(span), depth), np.full(len(span), depth + 4096)))
        depth += depth + 4096
    span, left, width = (np.concatenate(column) for column in zip(*cells, strict=True))
    return span, left, width


def _hides_a_feature(
    model: Model,
    spans: Spans,
    span: np.ndarray,
    left: np.ndarray,
    width: np.ndarray,
    sign: np.ndarray,
    fits: list[np.ndarray],
    allowed: float,
) -> np.ndarray:
    """Whether fits miss a bump or a window between their points, at the cost of `allowed` jumps.

    The probes are denser than the functionals' first panels, so what those see is also sampled.
    """
    count = min(_MOST_PROBES, _PROBES_AT_ONCE // max(len(span), 1))
    if count < len(POINTS) or not len(span):
        return np.zeros(len(span), dtype=bool)
    x, rows = (np.arange(count) + 0.5) / count - 0.5, np.arange(len(span))[:, None]
    nodes = _nodes(spans, span, left[:, None] + width[:, None] * (x + 0.5))
    (signs, log_kernel), levels = model.kernel(nodes), model.log_levels(nodes)
    misfit = (signs.reshape(-1, count) != sign[:, None]).astype(float)
    for fit, logs in zip(fits, (log_kernel, *levels), strict=True):
        values = logs.reshape(-1, count)
        gap = np.abs(horner(fit, rows, x) - values)
        misfit = np.maximum(misfit, np.where(gap < 1e-8 + 1e-13 * np.abs(values), 0, gap))
    if not misfit.any():
        return np.zeros(len(span), dtype=bool)
    lowest = np.minimum(levels[0], horner(fits[1], rows, x).ravel())
    density = np.exp(np.minimum(_log_density(model, nodes, lowest), 600)).sum(axis=0)
    return width * (np.minimum(misfit, 1) * density.reshape(-1, count)).mean(axis=1) > 10 * allowed


def time_cells(model: Model, times: np.ndarray, waste: float = np.inf) -> Cells:
    """Cells up to the last of `times`, none of which straddles one.

    A cell is also halved while its ceiling exceeds its jumps by the share `waste` of all jumps.
    """
    spans, interval = split_arms(model.geometry, times, times[-1])
    settled = 0.0

    def examine(
        span: np.ndarray, left: np.ndarray, width: np.ndarray
    ) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
        nonlocal settled
        shape = (len(span), len(POINTS))
        nodes = _nodes(spans, span, left[:, None] + width[:, None] * POINTS)
        levels = model.log_levels(nodes)
        sign, log_kernel = (np.reshape(x, shape) for x in model.kernel(nodes))
        if np.isnan(log_kernel).any():
            raise ValueError("the kernel is NaN between two nodes of the grid")
        log_density = _log_density(model, nodes, levels[0]).reshape(2, *shape)
        if log_density.max() > 600:
            raise _too_many(np.inf)
        density = np.exp(log_density)
        mass = width * (density @ WEIGHTS)
        # Between two points the density exceeds them by less than its second difference.
        top = density.max(axis=-1)
        ceiling = top * (1 + 1e-8) + np.abs(np.diff(density @ _EVENLY, 2)).max(axis=-1) / 2
        bound, total = width * ceiling.sum(axis=0), settled + mass.sum()

        densest = np.arange(len(span)), density.sum(axis=0).argmax(axis=1)
        misfit = (sign != sign[:, :1]).any(axis=1).astype(float)
        fits = []
        tolerances = (_KERNEL_TOLERANCE, _CUTOFF_TOLERANCE, _CUTOFF_TOLERANCE)
        for logs, tolerance in zip((log_kernel, *levels), tolerances, strict=False):
            values = logs.reshape(shape)
            fit, residual = fit_polynomials(values, _DEGREE, tolerance)
            # Where no fit is needed, a constant is safe, and a line does not slow the sampler.
            line, line_residual = fit_polynomials(values, _DEGREE, np.inf)
            line[line_residual > 1] = 0
            line[line_residual > 1, 0] = values[densest][line_residual > 1]
            slight = np.minimum(line_residual, 1) * bound <= _MISFIT * total
            fits.append(np.where(slight[:, None], line, fit))
            misfit = np.maximum(misfit, np.where(slight | (residual <= tolerance), 0, residual))
        finished = np.minimum(misfit, 1) * bound <= _MISFIT * total
        finished &= ~(bound - mass.sum(axis=0) > min(waste, 1e30) * total)
        finished[finished] = ~_hides_a_feature(
            model,
            spans,
            span[finished],
            left[finished],
            width[finished],
            sign[densest][finished],
            [fit[finished] for fit in fits],
            _MISFIT * total,
        )
        finished |= width < 1e-14 * (1 + left)
        settled += mass[:, finished].sum()
        if settled > MAX_JUMPS * (1 + 1e-6):
            raise _too_many(total)
        return finished, (sign[densest], mass.T, np.log(np.maximum(ceiling.T, 1e-300)), *fits)

    span, left, width, sign, mass, log_ceiling, log_kernel, *levels = subdivide(
        *_first_cells(model, spans), examine
    )
    kept = mass.sum(axis=1) > _NEGLIGIBLE * settled
    kept[mass.sum(axis=1).argmax()] = True
    span = span[kept]
    return Cells(
        np.asarray(spans.anchor)[span],
        np.asarray(spans.direction)[span],
        np.asarray(spans.log_length)[span] - (left + width / 2)[kept],
        width[kept],
        interval[span],
        sign[kept],
        trimmed(log_kernel[kept]),
        [trimmed(level[kept]) for level in levels],
        mass[kept],
        log_ceiling[kept],
    )
