"""Maximum likelihood from increments, on SciPy's BFGS.

It runs in NumPy on differences of the log-density, and so compiles nothing. The coordinates are
whitened by the outer product of the points' scores, which makes every step and tolerance a
fraction of a standard error, whatever the units.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.typing import ArrayLike

from .._numerics import validation
from .._numerics.printing import Printable, html_table
from .._numerics.types import Data, Float, Values, Vector
from ..measures.base import AbstractMeasure, check_measure
from .families import ACTIVITIES, FAMILIES, Coordinates
from .law import refuse_transformations
from .marginal import MANY_POINTS, logarithm
from .saddles import DENSITY, Analytic

MAX_PARAMETERS = 30
_POINTS_PER_PARAMETER = 5
# In standard errors: the steps of a gradient and of the Hessian, and how near the top is found.
_SLOPE_STEP, _BEND_STEP, _NEARNESS = 1e-3, 0.05, 0.05
# The likelihood is flat along a free coordinate whose standard error is as large as this.
_FLAT = 10.0
_ROUNDS, _STEPS = 12, 12

Matrix = Float[Data, "rows columns"]
# Coordinates -> the log-density of each increment, with -inf where the model is not valid.
Terms = Callable[[Vector], Vector]


class Fit(Printable):
    """What `fit` returns.

    Attributes:
        measure: the fitted process, with its drift.
        parameters: a family's as a dictionary, or a pytree like `init`.
        standard_error: the same for their errors, from the Hessian. It is NaN for a parameter on
            the boundary, and for all if no maximum was found.
        log_likelihood: at those parameters.
        converged: whether they are a local maximum inside their range.
        on_boundary: the parameters that ran to an end of their range, or that the data leave free.
        increments, dt: the data that were used.

    >>> import jaxcut as jc
    >>> found = fit(jc.Brownian, [1, 3, 2, 0, 4, 2, 1, 3, 0, 4])
    >>> found.converged, round(found.standard_error["drift"], 3)
    (True, 0.447)
    """

    measure: AbstractMeasure
    parameters: Any
    standard_error: Any
    log_likelihood: float
    converged: bool
    on_boundary: tuple[str, ...] = eqx.field(static=True)
    increments: Vector
    dt: Vector

    def _shown(self) -> dict[str, Any]:
        names = "measure", "log_likelihood", "converged", *["on_boundary"] * bool(self.on_boundary)
        return {name: getattr(self, name) for name in names}

    def _repr_html_(self) -> str:
        columns = _names(self.parameters), _flat(self.parameters), _flat(self.standard_error)
        title = f"Fit: log-likelihood {self.log_likelihood:.4f}, converged={self.converged}"
        rows = [list(row) for row in zip(*columns, strict=True)]
        return html_table(title, rows, ("", "estimate", "standard error"))


def _flat(tree: Any) -> Vector:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def _shaped(like: Any, values: Vector) -> Any:
    leaves, structure = jax.tree.flatten(like)
    parts = np.split(values, np.cumsum([np.size(leaf) for leaf in leaves])[:-1])
    shaped = (part.reshape(np.shape(leaf))[()] for part, leaf in zip(parts, leaves, strict=True))
    return jax.tree.unflatten(structure, shaped)


def _names(tree: Any) -> list[str]:
    return [
        jax.tree_util.keystr(path, simple=True, separator=".") + (str(list(at)) if at else "")
        for path, leaf in jax.tree.leaves_with_path(tree)
        for at in np.ndindex(np.shape(leaf))
    ]


def _column(name: str, values: Any) -> Values:
    array = validation.real_array(
        name, np.ma.filled(values, np.nan) if np.ma.isMA(values) else values
    )
    if array.ndim == 2 and 1 in array.shape:
        return array.ravel()
    if array.ndim > 1:
        raise ValueError(f"{name} must be one series, got shape {array.shape}")
    return array


def _series(increments: Any, steps: Any, least: int) -> tuple[Vector, Vector]:
    if getattr(np.asarray(steps).dtype, "kind", "") in "mM" or hasattr(steps, "total_seconds"):
        raise TypeError("dt must be numbers in your unit of time: divide it by that Timedelta")
    x, dt = np.atleast_1d(_column("increments", increments)), _column("dt", steps)
    # `diff()` leaves a NaN first, in the increments and in their steps.
    if len(x) and np.isnan(x[0]):
        x, dt = x[1:], dt[1:] if dt.shape == x.shape else dt
    elif dt.shape == (len(x) + 1,) and np.isnan(dt[0]):
        dt = dt[1:]
    if dt.ndim and dt.shape != x.shape:
        raise ValueError(
            f"dt must be one number or one for each of {len(x)} increments, got {len(dt)}"
        )
    if (gaps := np.flatnonzero(~np.isfinite(x))).size:
        raise ValueError(
            f"{gaps.size} of the increments are missing or infinite, the first at position "
            f"{gaps[0]}; drop the missing prices before taking differences, and give the longer "
            "steps in dt"
        )
    if len(x) < least:
        raise ValueError(f"too few increments: this model needs at least {least}, got {len(x)}")
    dt = np.broadcast_to(validation.in_range("dt", dt, 0), x.shape)
    slopes = x / dt
    if np.ptp(slopes) <= 1e-12 * np.abs(slopes).max():
        raise ValueError("the increments are constant, so no law with a density fits them")
    # Ranks, so that no outlier decides. Independent points pass this once in millions of samples.
    ranks = np.searchsorted(np.sort(slopes if np.ptp(x) == 0 else x), x)
    memory = np.corrcoef(ranks[1:], ranks[:-1])[0, 1] if np.ptp(ranks[1:-1]) else 0.0
    if memory > min(max(0.7, 5 / np.sqrt(len(x))), 0.97):
        raise ValueError(
            f"these look like prices or levels, or are sorted: neighbours have a correlation of "
            f"{memory:.2f}, and increments have none; pass returns, such as np.diff(np.log(prices))"
        )
    return x, dt


def log_densities(measure: AbstractMeasure, x: Vector, dt: Vector) -> Vector:
    """Of each increment over its step. One that cannot be trusted is NaN."""
    law, logs = Analytic.of(measure), np.empty(x.shape)
    steps, which, counts = np.unique(dt, return_inverse=True, return_counts=True)
    shared = counts >= (0 if law is None else MANY_POINTS)
    groups = [(steps[k], which == k) for k in np.flatnonzero(shared)]
    for step, some in [*groups, (dt[~shared[which]], ~shared[which])]:
        if some.any() and law is None:
            logs[some] = measure.law(step).logpdf(x[some])
        elif some.any() and law is not None:
            found, errors = logarithm(law, DENSITY, step, x[some])
            logs[some] = np.where(errors < 1e-5, found, np.nan)
    return logs


def _scores(terms: Terms, v: Vector, steps: Matrix) -> Matrix:
    """The change of each term along each column, from one side at the edge of the model."""
    here = functools.cache(lambda: terms(v))
    columns = []
    for step in steps.T:
        up, down = terms(v + step), terms(v - step)
        sides = ((up - down) / 2,) if np.isfinite(up - down).all() else (up - here(), here() - down)
        columns.append(next((side for side in sides if np.isfinite(side).all()), np.zeros(len(up))))
    return np.stack(columns, axis=1)


def _whitened(terms: Terms, v: Vector, basis: Matrix, longest: Vector) -> Matrix:
    """Directions of one standard error each, or of about `longest` where that is shorter."""
    scores = _scores(terms, v, _SLOPE_STEP * basis) / _SLOPE_STEP
    _, sizes, axes = np.linalg.svd(np.vstack([scores, basis / longest[:, None]]), False)
    return basis @ axes.T / sizes


def _curvature(total: Callable[[Vector], float], basis: Matrix) -> tuple[Vector, Matrix]:
    """The gradient and minus the Hessian at 0, along the columns."""
    steps, top = _BEND_STEP * basis.T, total(0 * basis[:, 0])
    up, down = (np.array([total(sign * step) for step in steps]) for sign in (1, -1))
    bends = np.diag(2 * top - up - down)
    for i, j in itertools.combinations(range(len(steps)), 2):
        both = 2 * top - total(steps[i] + steps[j]) - total(-steps[i] - steps[j])
        bends[i, j] = bends[j, i] = (both - bends[i, i] - bends[j, j]) / 2
    return (up - down) / (2 * _BEND_STEP), bends / _BEND_STEP**2


def _climb(terms: Terms, v: Vector, scales: Vector, longest: Vector) -> tuple[Vector, Matrix]:
    """The top, and whitened directions there."""
    from scipy.optimize import minimize

    def loss(z: Vector) -> float:
        return -terms(v + basis @ z).sum()

    def slope(z: Vector) -> Vector:
        return -_scores(terms, v + basis @ z, _SLOPE_STEP * basis).sum(axis=0) / _SLOPE_STEP

    basis, zero = _whitened(terms, v, np.diag(scales) / 100, longest), np.zeros(len(v))
    # The first steps may have been too short to rise above rounding.
    basis, simplices = _whitened(terms, v, basis, longest), 0
    for _ in range(_ROUNDS):
        options = {"gtol": 5e-4, "maxiter": _STEPS}
        found = minimize(lambda z: min(loss(z), 1e100), zero, jac=slope, options=options)
        if found.status == 2 and np.abs(found.jac).max() > _NEARNESS:
            # A wall or a cusp stops a line search, and not a simplex.
            simplices += 1
            simplex = found.x + np.vstack([zero, np.eye(len(v))]) / 2
            options = {
                "initial_simplex": simplex,
                "xatol": 1e-2,
                "fatol": 1e-4,
                "maxfev": 60 * len(v),
            }
            found = minimize(loss, found.x, method="Nelder-Mead", options=options)
        gain, v = loss(zero) - found.fun, v + basis @ found.x
        basis = _whitened(terms, v, basis, longest)
        if gain < 1e-3 or simplices == 2 or np.abs(slope(zero)).max() < 1e-3:
            break
    return v, basis


def _judged(
    terms: Terms, parameters: Callable[[Vector], Any], v: Vector, basis: Matrix, longest: Vector
) -> tuple[Vector, Vector, bool]:
    """The standard errors, which parameters are on the boundary, and whether this is the top."""

    def total(step: Vector) -> float:
        return terms(v + step).sum()

    spreads = np.diag(np.linalg.norm(basis, axis=1))
    probes = 2 * _BEND_STEP * spreads
    walled = np.array([total(step) + total(-step) == -np.inf for step in probes])
    if walled.all():
        return np.full(len(v), np.nan), walled, False
    if walled.any():
        basis = _whitened(terms, v, spreads[:, ~walled], longest)
    slope, bends = _curvature(total, basis)
    if not np.isfinite(bends).all():
        return np.full(len(v), np.nan), walled, False
    sizes, axes = np.linalg.eigh(bends)
    directions, slope = basis @ axes, slope @ axes
    flat = np.abs(directions / longest[:, None]).max(axis=0) > _FLAT * np.sqrt(np.abs(sizes))
    is_top = (sizes[~flat] > 0).all() and (slope**2 / sizes)[~flat].sum() < _NEARNESS**2
    # Along a flat direction, the coordinates that lead it have lost their meaning.
    leads = np.abs(directions[:, flat] / longest[:, None])
    free = walled | (leads > 0.3 * leads.max(axis=0, initial=0)).any(axis=1)
    moves = _scores(lambda v: _flat(parameters(v)), v, _SLOPE_STEP * directions) / _SLOPE_STEP
    errors = np.sqrt((moves**2 / sizes)[:, ~flat].sum(axis=1))
    return (errors if is_top else np.nan * errors), free, bool(is_top)


def fit(model: Any, increments: ArrayLike, *, dt: ArrayLike = 1.0, init: Any = None) -> Fit:
    """Fit a Lévy process to its increments, such as log returns, by maximum likelihood.

    Args:
        model: a built-in family's class, which gets a `drift` and a start of its own, or a
            function from a pytree like `init` to a measure. `Stable` is fitted in S0, with the
            parameters of `Stable.from_scale`.
        increments: an array, a list or a pandas Series. A NaN in first place is dropped.
        dt: the time that each increment took, or one time for all.
        init: where a function starts, with at most 30 numbers.

    >>> import jaxcut as jc
    >>> found = fit(jc.Brownian, [1, 3, 2, 0, 4, 2, 1, 3, 0, 4], dt=0.5)
    >>> {name: round(value, 3) for name, value in found.parameters.items()}
    {'sigma': 2.0, 'drift': 4.0}
    """
    refuse_transformations("fit", "write the likelihood with measure.law(dt).logpdf, which can")
    is_family = isinstance(model, type) and model in FAMILIES
    if is_family != (init is None) or isinstance(model, AbstractMeasure) or not callable(model):
        raise TypeError(
            f"model must be one of {', '.join(kind.__name__ for kind in FAMILIES)}, with no init, "
            f"or a function from the parameters in init to a measure, got {model!r:.80}"
        )
    with jax.enable_x64(True), np.errstate(all="ignore"):
        return _fit(model, increments, dt, init)


def _fit(model: Any, increments: Any, dt: Any, init: Any) -> Fit:
    if is_family := init is None:
        x, steps = _series(increments, dt, _POINTS_PER_PARAMETER * (FAMILIES[model].size + 1))
        tries = [Coordinates(model, x, steps, activity) for activity in ACTIVITIES]
        likelihoods = [log_densities(c.measure(c.parameters(c.start)), x, steps) for c in tries]
        chosen = tries[np.argmax(np.nan_to_num(np.sum(likelihoods, axis=1), nan=-np.inf))]
        parameters, model, v = chosen.parameters, chosen.measure, chosen.start
        scales = longest = np.ones(len(v))
    else:
        init = jax.tree.map(lambda leaf: validation.in_range("init", leaf), init)
        v, parameters = _flat(init), functools.partial(_shaped, init)
        validation.integer("the count of numbers in init", len(v), 1, MAX_PARAMETERS)
        x, steps = _series(increments, dt, _POINTS_PER_PARAMETER * len(v))
        scales = np.where(v == 0, min(1.0, np.median(np.abs(x / steps)) or 1.0), np.abs(v))
        longest = 100 * np.maximum(np.abs(v), max(1.0, np.abs(x / steps).mean()))
    _check_start(model(parameters(v)), x, steps)

    def terms(v: Vector) -> Vector:
        with contextlib.suppress(ValueError):
            logs = log_densities(model(parameters(v)), x, steps)
            if np.isfinite(logs).all():
                return logs
        return np.full(len(x), -np.inf)

    v, basis = _climb(terms, v, scales, longest)
    errors, free, is_top = _judged(terms, parameters, v, basis, longest)
    found = parameters(v)
    names, order = _names(found), list(found) if is_family else _names(found)
    edge = tuple(name for name, is_free in zip(order, free, strict=True) if is_free)
    if edge:
        validation.warn(
            f"the likelihood is greatest on the boundary of the model, or is flat, in "
            f"{', '.join(edge)}: a simpler model fits as well, or there is no maximum"
        )
    elif not is_top:
        validation.warn(
            "fit found no smooth maximum of the likelihood, so it has no standard errors"
        )
    errors = _shaped(found, np.where([name in edge for name in names], np.nan, errors))
    if is_family:
        errors = {name: float(errors[name]) for name in found}
    converged = is_top and not edge
    return Fit(model(found), found, errors, float(terms(v).sum()), converged, edge, x, steps)


def _check_start(measure: AbstractMeasure, x: Vector, dt: Vector) -> None:
    check_measure(measure)
    parts = measure._parts()
    if parts.cut is None and parts.sigma is None and (x == parts.drift * dt).any():
        raise ValueError("some increments lie on an atom of the model, where it has no density")
    if (bad := np.flatnonzero(~np.isfinite(log_densities(measure, x, dt)))).size:
        raise ValueError(
            f"at the start, {measure!r} has no finite density above 0 at the increment "
            f"{x[bad[0]]:g}; give a function and an init that has"
        )
