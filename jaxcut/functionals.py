"""Cost, variance and drift: integrals over time of a measure's tails at the cutoff."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from jax.tree_util import Partial

from ._numerics import validation
from ._numerics.backend import double_precision, numpy_or_jit, xp
from ._numerics.internals import is_traced
from ._numerics.logspace import Scaled
from ._numerics.quadrature import Integrand, integrate
from ._numerics.timeaxis import Geometry, Nodes, split_arms
from ._numerics.types import Data, Float, Scalar, Values, Vector
from .cutoffs import AbstractCutoff, CutoffLike, as_cutoff, refuse_invalid
from .grid import AbstractGrid, check_grid
from .measures.base import AbstractMeasure, check_measure
from .model import Model, model_of

T = TypeVar("T")

# A direct call warns past the first error. A traced call cannot, so it gives NaN past the second.
_WARNING_ERROR, _WORST_ERROR = 1e-7, 1e-5
_MAX_PANELS = 2**16


def panels_per_arm(geometry: Geometry, pieces: int = 1, effort: int = 1) -> int:
    """Enough panels to follow a few kinks on each arm, or a cutoff with many pieces."""
    arms = len(geometry.direction)
    usual = max(min(256 // arms, 64), 16)
    wanted = max(usual, min(4 * pieces, _MAX_PANELS // 4) // arms) * effort
    return max(min(wanted, _MAX_PANELS), usual) // 4 * 4


def log_total(integrand: Integrand, geometry: Geometry, panels: int) -> tuple[Values, Values]:
    """The logarithm of a positive integral over all arms, and its relative error."""
    integral = integrate(integrand, geometry.arms, panels=panels)
    return integral.value.sum().log, integral.relative_error()


def unless_inexact(result: T, error: Values, what: str, notable: float = _WARNING_ERROR) -> T:
    """`result`, with a warning or as NaN if the error of its integrals over time is large."""
    if is_traced(error):
        return validation.nan_if(error > _WORST_ERROR, result)
    if np.any(error > notable):
        validation.warn(
            f"the {what} may be off by {np.max(error):.0e}: its integrand over time oscillates or "
            "is too rough; list steps, zeros and singularities as breakpoints of the kernel"
        )
    return result


@numpy_or_jit
def _total(
    rate: Callable[[Model, Nodes], Scaled],
    grid: AbstractGrid,
    measure: AbstractMeasure,
    cutoff: AbstractCutoff,
) -> tuple[Scalar, Scalar]:
    model = model_of(grid, measure, cutoff)
    panels = panels_per_arm(model.geometry, cutoff._pieces())
    log_value, error = log_total(Partial(rate, model), model.geometry, panels)
    return validation.nan_if(validation.has_nan((grid, measure, cutoff)), xp.exp(log_value)), error


def refuse_nan(value: Values, grid: AbstractGrid, cutoff: AbstractCutoff) -> None:
    """Name the cause if a concrete integral is NaN."""
    if not is_traced(value) and np.isnan(value).any():
        refuse_invalid(grid, cutoff)
        raise ValueError("the cutoff is negative or NaN, or the kernel is NaN, between two nodes")


def _functional(
    rate: Callable[[Model, Nodes], Scaled],
    grid: AbstractGrid,
    measure: AbstractMeasure,
    cutoff: CutoffLike,
) -> Scalar:
    check_grid(grid)
    check_measure(measure)
    level = as_cutoff(grid, cutoff)
    value = unless_inexact(*_total(rate, grid, measure, level), rate.__name__)
    refuse_nan(value, grid, level)
    return value


@double_precision
def cost(grid: AbstractGrid, measure: AbstractMeasure, cutoff: CutoffLike) -> Values:
    """J(r) = ∫ N(r(t)) dt: the expected number of jumps kept per path, or `inf`.

    >>> import jaxcut as jc
    >>> grid = jc.Grid(jc.PowerKernel(sigma=0.25))
    >>> round(float(cost(grid, jc.Stable(alpha=1.0), jc.ConstantCutoff(0.01))), 9)
    200.0
    """
    return _functional(Model.cost, grid, measure, cutoff)


@double_precision
def variance(grid: AbstractGrid, measure: AbstractMeasure, cutoff: CutoffLike) -> Values:
    """E(r) = ∫ g(t)^2 V(r(t)) dt: the mean-square error from dropping the small jumps, or `inf`.

    >>> import jaxcut as jc
    >>> grid = jc.Grid(jc.PowerKernel(sigma=0.25))
    >>> round(float(variance(grid, jc.Stable(alpha=1.0), jc.ConstantCutoff(0.01))), 9)
    0.04
    """
    return _functional(Model.variance, grid, measure, cutoff)


@numpy_or_jit
def interval_integrals(
    integrand: Integrand, geometry: Geometry, times: Vector
) -> Float[Data, "*rows times"]:
    """The integral over each interval that ends at one of `times`, on the host."""
    # A first time at the start of the geometry has an empty interval.
    end = times[-1] if times[-1] > geometry.edges[0] else geometry.edges[-1]
    spans, interval = split_arms(geometry, times, end)
    integral = integrate(integrand, spans, panels=32)
    values = unless_inexact(
        integral.value.value, integral.relative_error().max(), "drift or variance"
    )
    sums = [np.bincount(interval, row, len(times)) for row in values.reshape(-1, len(interval))]
    return np.array(sums)[:, : len(times)].reshape(*values.shape[:-1], len(times))
