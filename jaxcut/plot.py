"""Figures. Each function draws on the Matplotlib axes `ax`, or on new ones, and returns them.

>>> import jaxcut as jc
>>> from matplotlib.figure import Figure
>>> grid, ax = jc.Grid(jc.PowerKernel(0.3)), Figure().add_subplot()
>>> cutoffs(grid, {"fixed": jc.ConstantCutoff(0.01)}, ax=ax) is ax
True
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike
from matplotlib import colormaps, ticker
from matplotlib.axes import Axes

from ._numerics import validation
from .cutoffs import ConstantCutoff, CutoffLike, as_cutoff, at_nodes, refuse_invalid
from .grid import AbstractGrid, Grid, check_grid
from .laws import Fit, Law
from .measures import AbstractMeasure
from .optimization import Solution, closed_form_cutoff, fixed_cutoff
from .processes.driven import AbstractDrivenProcess
from .sampling.randomness import typed_key
from .sampling.resolution import is_finite
from .volterra.process import Volterra

__all__ = [
    "cutoffs",
    "density",
    "error_against_budget",
    "fit",
    "jumps",
    "paths",
    "search",
    "search_error",
    "search_history",
]

_CURVE_POINTS = 2000
# A logarithmic axis cannot show an error of exactly 0, so it is drawn at rounding level.
_ROUNDING = 1e-16


def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        # Only here: a caller with axes of its own needs no backend.
        from matplotlib import pyplot

        return pyplot.subplots(figsize=(6.4, 4), layout="constrained")[1]
    validation.instance("ax", ax, Axes, "one Matplotlib Axes")
    return ax


def _finish(ax: Axes, xlabel: str, ylabel: str, **legend: Any) -> Axes:
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.grid(alpha=0.25)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(**{"fontsize": "small", "loc": "best", "framealpha": 0.9} | legend)
    return ax


def _at_nodes(grid: AbstractGrid, cutoff: CutoffLike) -> tuple[np.ndarray, np.ndarray]:
    """The grid's times and log r at them, which is right even where r underflows."""
    check_grid(grid)
    with jax.enable_x64(True):
        level = as_cutoff(grid, cutoff)
        refuse_invalid(grid, level)
        return jax.device_get(at_nodes(grid, level))


def _node_axis(grid: AbstractGrid, times: np.ndarray) -> tuple[np.ndarray, str]:
    """Nodes that crowd towards 0 alone are spread out by log t; any others are shown against t."""
    if isinstance(grid, Grid) and len(grid._geometry().edges) == 2:
        return grid.log_times / np.log(10), r"$\log_{10}\, t$"
    return times, "time"


def _history(fit: Solution) -> Any:
    validation.instance("fit", fit, Solution, "the Solution of optimize_cutoff")
    if fit.history is None or np.ndim(fit.cost):
        raise ValueError("fit must be one Solution of optimize_cutoff: no other has a history")
    return fit.history


def _curve(grid: AbstractGrid, cutoff: CutoffLike) -> tuple[np.ndarray, np.ndarray]:
    """Times and levels that show a cutoff's teeth and kinks, whatever the size of the grid."""
    nodes, log_level = _at_nodes(grid, cutoff)
    edges = grid._geometry().edges
    even = np.linspace(edges[0], edges[-1], _CURVE_POINTS)[1:-1]
    # A tooth starts at its full height right after an observation, where there is no node.
    even = np.append(even, edges[1:-1] + 1e-6 * np.diff(edges)[1:])
    even = even[~np.isin(even, edges)]
    with jax.enable_x64(True):
        between = np.asarray(as_cutoff(grid, cutoff)(even))
    times = np.append(nodes, even)
    with np.errstate(over="ignore"):
        levels = np.append(np.exp(log_level), between)
    order = np.argsort(times, kind="stable")
    return times[order], levels[order]


def cutoffs(
    grid: AbstractGrid, labelled: Mapping[str, CutoffLike], *, ax: Axes | None = None
) -> Axes:
    """Cutoffs r(t) over the grid's interval, on linear axes. `labelled` maps labels to cutoffs."""
    validation.instance("labelled", labelled, Mapping, "a dict such as {'optimal': fit.cutoff}")
    curves = {label: _curve(grid, cutoff) for label, cutoff in labelled.items()}
    ax = _axes(ax)
    for label, curve in curves.items():
        ax.plot(*curve, label=label)
    ax.update_datalim([(0, 0)], updatex=False)
    ax.autoscale_view()
    return _finish(ax, "time", "cutoff $r$")


def search(
    grid: AbstractGrid,
    fit: Solution,
    exact: Solution,
    *,
    decades: float = 6.0,
    ax: Axes | None = None,
) -> Axes:
    """The start, the steps and the result of `optimize_cutoff`, over the closed form `exact`.

    It draws log10 r, since r can underflow. Against log10 t it shows the last `decades` of time;
    `search_error` shows every node.
    """
    rows = np.asarray(_history(fit).cutoff.log_values) / np.log(10)
    validation.instance("exact", exact, Solution, "the Solution of closed_form_cutoff")
    span = validation.scalar("decades", decades, 0, ends="(]")
    times, log_exact = _at_nodes(grid, exact.cutoff)
    if rows.shape[1] != times.size:
        raise ValueError(f"fit has {rows.shape[1]} nodes and grid {times.size}: pass its own grid")
    x, xlabel = _node_axis(grid, times)
    shown = slice(None) if x is times else x >= x[-1] - span
    x, rows = x[shown], rows[:, shown]
    ax = _axes(ax)
    ax.plot(x, rows[0], ".", color="0.6", markersize=3, label="start")
    steps = rows[1:-1]
    for index, shade in enumerate(np.linspace(0.35, 0.8, len(steps))):
        label = None if index else "outer steps"
        ax.plot(x, steps[index], color=colormaps["Greens"](shade), linewidth=0.9, label=label)
    ax.plot(x, rows[-1], color="C1", linewidth=3.5, label="search")
    ax.plot(x, log_exact[shown] / np.log(10), "k--", linewidth=1.2, label="closed form")
    # A random start leaves no corner free, so the legend gets a strip of its own.
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + (high - low) / 5)
    return _finish(
        ax,
        xlabel,
        r"$\log_{10}\, r$",
        loc="upper center",
        ncols=3,
        columnspacing=0.8,
        handlelength=1.5,
        handletextpad=0.5,
    )


def search_error(
    grid: AbstractGrid,
    fit: Solution,
    exact: Solution,
    *,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """|log r of `fit` - log r of `exact`| at every node. An error below 1e-16 is drawn there."""
    for name, solution in (("fit", fit), ("exact", exact)):
        validation.instance(name, solution, Solution, "a solver's Solution")
    (times, found), (_, wanted) = (_at_nodes(grid, each.cutoff) for each in (fit, exact))
    x, xlabel = _node_axis(grid, times)
    ax = _axes(ax)
    ax.semilogy(x, np.maximum(np.abs(found - wanted), _ROUNDING), ".", markersize=3, label=label)
    return _finish(ax, xlabel, r"error in $\log r$", markerscale=3)


def search_history(fit: Solution, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """The residual of `optimize_cutoff` after each outer step. One below 1e-16 is drawn there."""
    residual = np.maximum(np.asarray(_history(fit).residual), _ROUNDING)
    ax = _axes(ax)
    ax.semilogy(residual, "o-", markersize=4, label=label)
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    return _finish(ax, "outer step", "optimality residual")


def error_against_budget(
    grid: AbstractGrid,
    measure: AbstractMeasure,
    budgets: ArrayLike,
    solvers: Mapping[str, Callable[..., Solution]] | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """The mean-square error of each solver's cutoff against the expected jumps per path.

    `solvers` maps labels to functions called as `solver(grid, measure, budget=...)`, such as
    `functools.partial(dynamic_cutoff, epsilon=0.2)`. The default is the fixed and the optimal
    cutoff. The legend says so where an error is infinite, 0, or too small for a float.
    """
    costs = np.sort(np.ravel(validation.in_range("budgets", budgets, 0)))
    if solvers is None:
        solvers = {"fixed": fixed_cutoff, "optimal": closed_form_cutoff}
    validation.instance("solvers", solvers, Mapping, "a dict such as {'fixed': fixed_cutoff}")
    errors = {
        label: np.array([solver(grid, measure, budget=cost).variance for cost in costs])
        for label, solver in solvers.items()
    }
    nil = "no error" if is_finite(measure) else "underflows"
    ax = _axes(ax)
    for label, error in errors.items():
        infinite, zero = np.isinf(error), error == 0
        note = " (infinite error)" * bool(infinite.any()) + f" ({nil})" * bool(zero.any())
        ax.plot(costs, np.where(infinite | zero, np.nan, error), "o-", ms=4, label=label + note)
    if any((np.isfinite(error) & (error > 0)).any() for error in errors.values()):
        ax.set(xscale="log", yscale="log")
    return _finish(ax, "expected jumps per path", "mean-square error")


def _components(values: Any, times: int, label: str = "") -> dict[str, np.ndarray]:
    """For each component, by its label, a row for each path."""
    if isinstance(values, tuple | list) and values and np.ndim(values[0]) > 1:
        values = {f"process {index}": part for index, part in enumerate(values)}
    if isinstance(values, Mapping):
        parts = [_components(part, times, f"{label} {name}") for name, part in values.items()]
        return {name: rows for part in parts for name, rows in part.items()}
    array = np.atleast_2d(validation.real_array("values", values))
    if array.ndim == 2 and array.shape[1] < times == len(array):
        array = array[None]
    if array.ndim > 3 or array.shape[1] != times:
        raise ValueError(
            f"values must have one column for each time, got shape {array.shape} for {times} times"
        )
    if array.ndim == 2:
        return {label: array}
    return {f"{label or 'X'}[{index}]": array[..., index] for index in range(array.shape[2])}


def paths(times: ArrayLike, values: Any, *, ax: Axes | None = None) -> Axes:
    """One path, or one for each row of `values`, as `simulate` returns them.

    Each component of a vector process, or each part of a dict or tuple from `Independent`, has a
    colour and a label. A value is held until the next time, so that a jump is not drawn as a slope.
    """
    x = validation.in_range("times", times)
    if x.ndim != 1:
        raise ValueError(f"times must be a list of numbers, got shape {x.shape}")
    components = _components(values, x.size)
    ax = _axes(ax)
    for index, (label, rows) in enumerate(components.items()):
        style = {"color": f"C{index}", "alpha": max(len(rows) ** -0.3, 0.2)} if label else {}
        for line in ax.plot(x, rows.T, drawstyle="steps-post", linewidth=1, **style)[:1]:
            line.set_label(label.strip())
    return _finish(ax, "time", "value")


def jumps(
    key: jax.Array | int, process: AbstractDrivenProcess | Volterra, *, ax: Axes | None = None
) -> Axes:
    """The sizes |z| of the jumps of `process.jumps(key)`, and the cutoff that kept them.

    A `LevyIntegral` must have a list of `times`, and a `LevyProcess` may need a `budget`.
    The jumps of a compound Poisson part are never cut, and may lie below the cutoff.
    """
    if not isinstance(process, AbstractDrivenProcess | Volterra):
        raise TypeError(
            f"process must be a LevyProcess, a LevyIntegral or a Volterra, got {process!r:.80}"
        )
    times, sizes = process.jumps(typed_key(key))
    is_cut = process.cutoff is not None and np.any(process.residual_variance)
    x, level = _curve(
        process.grid, ConstantCutoff(0.0) if process.cutoff is None else process.cutoff
    )
    ax = _axes(ax)
    for label, chosen in (("upward jumps", sizes > 0), ("downward jumps", sizes < 0)):
        if chosen.any():
            ax.plot(times[chosen], np.abs(sizes[chosen]), ".", markersize=4, label=label)
    ax.update_datalim([(x[0], 1), (x[-1], 1)], updatey=False)
    ax.autoscale_view()
    if is_cut:
        ax.plot(x, level, "k", linewidth=1.2, label="cutoff")
        ax.fill_between(x, 0, level, color="0.88", linewidth=0, label="dropped")
    # The cutoff falls to 0 at a singularity, so the jumps and its median set the range.
    seen = np.append(np.abs(sizes), np.median(level[x >= x[0] + (x[-1] - x[0]) / 100]))
    seen = seen[np.isfinite(seen) & (seen > 0)]
    if seen.size:
        # The room at the top is for the legend, which must not hide the largest jumps.
        low, high = seen.min() / 3, seen.max() * 1.5
        ax.set(yscale="log", ylim=(low, high * (high**0.22 / low**0.22)))
    return _finish(ax, "time", "jump size $|z|$", ncols=2, loc="upper right")


def density(
    sample: ArrayLike,
    law: Law,
    *,
    bins: int = 80,
    limits: tuple[float, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A histogram of `sample` against the exact density of `law`.

    The exact curve is the density's mean over each bin, which is what a histogram estimates, so a
    sharp peak or an atom is compared fairly. Draws outside `limits` still count in the total. The
    default limits leave out the far tails.
    """
    values = validation.real_array("sample", sample)
    if values.ndim != 1 or values.size == 0 or np.isnan(values).any():
        raise ValueError(f"sample must be a list of numbers with no NaN, got shape {values.shape}")
    validation.instance("law", law, Law, "a Law")
    count = validation.integer("bins", bins, 1, 10_000)
    ends = _bulk(values) if limits is None else validation.in_range("limits", limits)
    if ends.shape != (2,) or not ends[0] < ends[1]:
        raise ValueError(f"limits must be two increasing numbers, got {limits}")
    edges, width = np.linspace(ends[0], ends[1], count + 1, retstep=True)
    # Bins are closed on the right, as differences of a cdf are.
    found = np.diff(np.searchsorted(np.sort(values), edges, side="right")) / values.size
    exact = np.diff(np.asarray(law.cdf(edges)))
    ax = _axes(ax)
    ax.stairs(found / width, edges, fill=True, alpha=0.45, label=f"{values.size:,} draws")
    ax.plot(edges[:-1] + width / 2, exact / width, "k", linewidth=1.3, label="exact")
    return _finish(ax, "$x$", "density")


def fit(found: Fit, *, bins: int = 80, ax: Axes | None = None) -> Axes:
    """The fitted density over a histogram of all the increments, on a logarithmic scale.

    With uneven steps the curve is the mixture over their lengths.
    """
    validation.instance("found", found, Fit, "what jaxcut.fit returns")
    tally, edges = np.histogram(found.increments, validation.integer("bins", bins, 1, 10_000))
    heights = tally / np.diff(edges) / len(found.increments)
    levels = (np.arange(100) + 0.5) / 100
    steps, counts = np.unique(np.quantile(found.dt, levels, method="nearest"), return_counts=True)
    x = np.linspace(edges[0], edges[-1], 500)
    curve = counts / len(levels) @ np.array([found.measure.law(dt).pdf(x) for dt in steps])
    ax, seen = _axes(ax), heights > 0
    middles = (edges[1:] + edges[:-1]) / 2
    ax.plot(middles[seen], heights[seen], "o", markersize=3.5, label="data")
    ax.plot(x, curve, "k", linewidth=1.3, label="fit")
    ax.set(yscale="log", ylim=(heights[seen].min() / 100, heights.max() * 3))
    return _finish(ax, "increment", "density")


def _bulk(values: np.ndarray) -> np.ndarray:
    """A range that holds all but the far tails, however heavy they are."""
    low, first, third, high = np.quantile(values, [0.001, 0.25, 0.75, 0.999], method="nearest")
    if third > first:
        low, high = max(low, first - 3 * (third - first)), min(high, third + 3 * (third - first))
    margin = (high - low) / 50 or max(abs(low), 1.0)
    return np.array([low - margin, high + margin])
