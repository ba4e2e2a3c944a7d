"""Cost, variance and drift: integrals over time of a measure's tails at the cutoff."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from ._numerics import validation
from ._numerics.compilation import compiled
from ._numerics.internals import is_traced
from ._numerics.logspace import LOG_ZERO, Scaled, log_sum
from ._numerics.precision import double_precision
from ._numerics.quadrature import Integral, Integrand, integrate
from ._numerics.timeaxis import Geometry, Nodes, Spans, split_arms
from ._numerics.types import Values
from .cutoffs import AbstractCutoff, CutoffLike, as_cutoff, level_of_effect, refuse_invalid
from .grid import AbstractGrid, Grid, LogFunction, check_grid
from .measures.base import AbstractMeasure, Primitives, check_measure

# A direct call refines until it meets the first error, and warns past the second. A traced call
# cannot do either, so it gives NaN past the third.
_WANTED_ERROR, _WARNING_ERROR, WORST_ERROR = 1e-10, 1e-7, 1e-5
_MAX_PANELS = 2**16

NO_INTEGRAL = (
    "the integral of this kernel against this measure does not exist, so no cutoff has finite "
    "cost and variance: a kernel like t^-sigma and jumps of index alpha need alpha * sigma < 1"
)


class Rates(eqx.Module):
    """The integrands of the functionals, for one measure, weight and cutoff."""

    primitives: Primitives
    log_weight: LogFunction
    log_level: LogFunction

    def cost(self, nodes: Nodes) -> Scaled:
        return Scaled(jnp.ones(()), self.primitives.log_tail(self.log_level(nodes)))

    def variance(self, nodes: Nodes) -> Scaled:
        log_variance = self.primitives.log_variance(self.log_level(nodes))
        return Scaled(jnp.ones(()), 2 * self.log_weight(nodes) + log_variance)

    def both(self, nodes: Nodes) -> Scaled:
        logs = [self.cost(nodes).log_scale, self.variance(nodes).log_scale]
        return Scaled(jnp.ones(()), jnp.stack(logs))


def panels_per_arm(geometry: Geometry, pieces: int = 1, effort: int = 1) -> int:
    """Enough panels to follow a few kinks on each arm, or a cutoff with many pieces."""
    arms = len(geometry.direction)
    usual = max(min(256 // arms, 64), 16)
    wanted = max(usual, min(4 * pieces, _MAX_PANELS // 4) // arms) * effort
    return max(min(wanted, _MAX_PANELS), usual) // 4 * 4


def log_total(integrand: Integrand, geometry: Geometry, panels: int) -> tuple[Array, Array]:
    """The logarithm of a positive integral over all arms, and its relative error."""
    integral = integrate(integrand, geometry.arms, panels=panels)
    return integral.value.sum().log, integral.relative_error()


def integral_exists(geometry: Geometry, primitives: Primitives, log_weight: LogFunction) -> Array:
    """Whether min(1, |g z|^2) is integrable, from its end exponent at every anchor.

    That is the exponent of the intensity at |z| = min(1 / |g|, 1), which needs no tables.
    """
    nodes = geometry.arms.nodes(np.array([[5e3], [1e4]]))
    log_level = level_of_effect(log_weight, jnp.zeros(()), jnp.zeros(()), nodes)
    logs = log_sum(primitives.log_intensities(log_level)) + nodes.log_lag
    return ~jnp.any((logs[1] > LOG_ZERO / 2) & (logs[0] - logs[1] < 1e-6))


def refined(
    attempt: Callable[[int], tuple[Any, Array]], what: str, wanted: float = _WANTED_ERROR
) -> Any:
    """Call `attempt(effort)`, which returns a result and its error, until it is accurate."""
    for effort in (1, 16, 256):
        result, error = attempt(effort)
        if is_traced(error):
            return validation.nan_if(error > WORST_ERROR, result)
        if not error > wanted:
            break
    if error > _WARNING_ERROR:
        validation.warn(
            f"the {what} may be off by a relative {error:.0e}: the kernel or the cutoff is too "
            "rough to integrate; list a kernel's steps and zeros as breakpoints"
        )
    return result


@compiled
def _total(
    rate: Callable[[Rates, Nodes], Scaled],
    grid: AbstractGrid,
    measure: AbstractMeasure,
    cutoff: AbstractCutoff,
    effort: int,
) -> tuple[Array, Array]:
    geometry = grid._geometry()
    rates = Rates(measure._primitives(), grid._log_weight(), cutoff._log_level())
    panels = panels_per_arm(geometry, cutoff._pieces(), effort)
    log_value, error = log_total(Partial(rate, rates), geometry, panels)
    return validation.nan_if(validation.has_nan((grid, measure, cutoff)), jnp.exp(log_value)), error


def refuse_nan(value: Any, grid: AbstractGrid, cutoff: AbstractCutoff) -> None:
    """Name the cause if a concrete integral is NaN."""
    if not is_traced(value) and np.isnan(value).any():
        refuse_invalid(grid, cutoff)
        raise ValueError("the cutoff is negative or NaN, or the kernel is NaN, between two nodes")


def _functional(
    rate: Callable[[Rates, Nodes], Scaled],
    grid: AbstractGrid,
    measure: AbstractMeasure,
    cutoff: CutoffLike,
) -> Array:
    check_grid(grid)
    check_measure(measure)
    level = as_cutoff(grid, cutoff)
    value = refined(lambda effort: _total(rate, grid, measure, level, effort), rate.__name__)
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
    return _functional(Rates.cost, grid, measure, cutoff)


@double_precision
def variance(grid: AbstractGrid, measure: AbstractMeasure, cutoff: CutoffLike) -> Values:
    """E(r) = ∫ g(t)^2 V(r(t)) dt: the mean-square error from dropping the small jumps, or `inf`.

    >>> import jaxcut as jc
    >>> grid = jc.Grid(jc.PowerKernel(sigma=0.25))
    >>> round(float(variance(grid, jc.Stable(alpha=1.0), jc.ConstantCutoff(0.01))), 9)
    0.04
    """
    return _functional(Rates.variance, grid, measure, cutoff)


def _drift_and_variance(kernel: Integrand, rates: Rates, nodes: Nodes) -> Scaled:
    sign, log_kernel = kernel(nodes)
    factor, log_drift = rates.primitives.drift(rates.log_level(nodes))
    factors = jnp.stack([sign * factor, jnp.ones_like(sign)])
    return Scaled(factors, jnp.stack([log_kernel + log_drift, rates.variance(nodes).log_scale]))


@compiled
def _span_integrals(
    grid: Grid, measure: AbstractMeasure, cutoff: AbstractCutoff, spans: Spans, panels: int
) -> tuple[Array, Array]:
    rates = Rates(measure._primitives(), grid._log_weight(), cutoff._log_level())
    integrand = Partial(_drift_and_variance, grid.kernel._function(), rates)
    integral: Integral = integrate(integrand, spans, panels=panels)
    return integral.value.value, integral.relative_error().max()


def interval_drift_and_variance(
    grid: Grid, measure: AbstractMeasure, cutoff: AbstractCutoff, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What the truncated process gains beside its jumps, and the variance of the dropped jumps.

    Entry i covers the interval that ends at `times[i]`; the first starts at 0. Everything must be
    concrete, and x64 on.
    """
    spans, interval = split_arms(grid._geometry(), times, times[-1])
    count = len(interval)
    if count == 0:
        return np.zeros(len(times)), np.zeros(len(times))
    # Few distinct shapes mean few compilations.
    padded = max(2 ** (count - 1).bit_length(), 64) if count < 1024 else -(-count // 1024) * 1024
    spans = spans.take(np.minimum(np.arange(padded), count - 1))

    def attempt(effort: int) -> tuple[Array, Array]:
        panels = max(min(8 * effort, 16 * _MAX_PANELS // padded // 4 * 4), 8)
        return _span_integrals(grid, measure, cutoff, spans, panels)

    values = np.asarray(refined(attempt, "drift or variance"))[:, :count]
    refuse_nan(values, grid, cutoff)
    drift, variance = (np.bincount(interval, row, len(times)) for row in values)
    return drift, variance
