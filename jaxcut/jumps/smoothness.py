"""Refusing a gradient that following each jump would get wrong.

It sees no step that moves with a parameter, in a density or in a kernel, and no mass that has to
cross sizes at which jumps hardly occur.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax.tree_util import Partial

from .._numerics.logspace import Scaled
from .._numerics.quadrature import integrate
from .._numerics.timeaxis import Nodes, split_arms
from .._numerics.types import Values, Vector
from ..grid import AbstractGrid
from .resolution import LOG_SIZES
from .tangents import Movable, Tangents, measure_terms

# A parameter's relative nudge, and how far the effect of one may be from its derivative's.
_NUDGE, _RELATIVE, _ABSOLUTE = 1e-5, 0.02, 1e-8
# At most the second share of a derivative may come from sizes with the first share of the jumps.
_RARE, _HIDDEN = 1e-4, 0.01

_REMEDY = "Use Law, which is exact, or differences of estimates"


def _misses(movable: Movable, change: Callable[[Any], Values], slopes: Values) -> bool:
    """Whether `slopes` fail to predict the `change` that nudging a parameter makes."""
    for index, value in movable.parameters().items():
        nudge = _NUDGE * (abs(value) or 1e-3)
        steps = np.outer([1, -1], nudge * (np.arange(movable.size) == index))
        up, down = change(movable.at(steps[0])), -change(movable.at(steps[1]))
        # At an end of a parameter's range, one side is NaN.
        found = (np.where(np.isnan(up), down, up) + np.where(np.isnan(down), up, down)) / 2
        expected = nudge * slopes[..., index]
        if (np.abs(found - expected) > _RELATIVE * np.abs(expected) + _ABSOLUTE).any():
            return True
    return False


def _check_measure(tangents: Tangents, least_level: float, length: float) -> None:
    measure = tangents.measure.tree
    primitives = measure._parts().primitives()
    sizes = np.append(max(least_level, LOG_SIZES[0]), LOG_SIZES[least_level < LOG_SIZES])
    log_tail = primitives.log_tail(sizes)
    log_mass = min(log_tail[0], -np.log(length))
    if log_mass < -700:
        return
    typical, largest = (sizes[np.argmax(log_tail < log_mass + np.log(x))] for x in (0.5, 1e-6))
    log_size = np.linspace(max(sizes[0], typical - 20), largest, 512)
    before, slopes = measure_terms(measure, log_size), tangents.terms(log_size).factor
    # Tails that have died away have no relative accuracy, and no say.
    log_unit = before.log_scale.copy()
    log_unit[:2] = np.maximum(log_unit[:2], log_mass - 10)
    log_unit = np.maximum(log_unit, -700)

    def value(terms: Scaled) -> Values:
        return terms.factor * np.exp(terms.log_scale - log_unit)

    def change(moved: Any) -> Values:
        return (value(measure_terms(moved, log_size)) - value(before))[:4]

    slopes = slopes * np.exp(before.log_scale - log_unit)[..., None]
    if _misses(tangents.measure, change, slopes[:4]):
        raise TypeError(
            "the gradient of a sample would be biased: an end of the measure's support, or a step "
            f"of its density, moves with a parameter. {_REMEDY}"
        )
    log_weight = log_unit[:2] - log_mass + np.minimum(log_size - typical, 0)
    flow = np.abs(slopes[:2]) * np.exp(log_weight)[..., None]
    rare = primitives.log_intensities(log_size) < log_mass + np.log(_RARE)
    total = flow.sum(axis=(0, 1))
    scales = np.zeros(tangents.size)
    for index, parameter in tangents.measure.parameters().items():
        scales[index] = abs(parameter) or 1.0
    if ((flow[rare].sum(axis=0) > _HIDDEN * total) & (total * scales > 1e-6)).any():
        raise TypeError(
            "the gradient of a sample would be biased: a parameter changes the number of jumps "
            "beyond sizes at which the density is nearly 0, as for a narrow bump. Write such "
            f"jumps as a CompoundPoisson, whose rate has a gradient in estimate. {_REMEDY}"
        )


def _squashed(kernel: Callable[[Nodes], Scaled], log_unit: float, nodes: Nodes) -> Scaled:
    """g / (|g| + unit), whose integral always exists."""
    sign, log_value = kernel(nodes)
    return Scaled(sign / (1 + np.exp(log_unit - log_value)), 0 * nodes.log_lag)


def _check_kernel(tangents: Tangents, times: Vector) -> None:
    grid = tangents.grid.tree
    geometry, kernel = grid._geometry(), grid._kernel()
    spans, _ = split_arms(geometry, times[:: len(times) // 64 + 1], times[-1])
    logs = kernel(Nodes.at(np.linspace(geometry.edges[0], times[-1], 65)[1:])).log_scale
    log_unit = np.median(logs[logs > -700]) if (logs > -700).any() else 0.0

    def means(integrand: Callable[[Nodes], Scaled]) -> Values:
        return integrate(integrand, spans, panels=64).value.value / geometry.length

    def squashed(moved: AbstractGrid) -> Values:
        return means(Partial(_squashed, moved._kernel(), log_unit))

    def slope(nodes: Nodes) -> Scaled:
        value = _squashed(kernel, log_unit, nodes).factor
        factor = value * (1 - np.abs(value)) * tangents.log_kernel(nodes).T
        return Scaled(1e-4 * factor, np.full(len(value), np.log(1e4)))

    before = squashed(grid)
    if _misses(tangents.grid, lambda moved: squashed(moved) - before, means(slope).T):
        raise TypeError(
            "the gradient of a sample would be biased: a step of the kernel moves with a "
            f"parameter, or the kernel is 0 where it depends on one. {_REMEDY}"
        )


def check_smoothness(tangents: Tangents, least_level: float, times: Vector) -> None:
    """Raise if the gradient of samples with jumps from this log size up would be biased."""
    length = times[-1] - tangents.grid.tree._geometry().edges[0]
    if length > 0 and tangents.measure.moves:
        _check_measure(tangents, least_level, length)
    if length > 0 and tangents.grid.moves:
        _check_kernel(tangents, times)
