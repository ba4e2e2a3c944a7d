"""Refusing a gradient that following each jump would get wrong.

It sees no step of a kernel that moves with a parameter, and no mass that has to cross sizes at
which jumps hardly occur.
"""

from collections.abc import Callable

import numpy as np
from jax.tree_util import Partial

from .._numerics.logspace import Scaled
from .._numerics.quadrature import integrate
from .._numerics.timeaxis import Nodes, split_arms
from .._numerics.types import Values, Vector
from ..grid import AbstractGrid
from .resolution import LOG_SIZES
from .tangents import Tangents

# A parameter's relative nudge, and how far the effect of one may be from its derivative's.
_NUDGE, _RELATIVE, _ABSOLUTE = 1e-5, 0.02, 1e-10
# At most the second share of a derivative may come from sizes with the first share of the jumps.
_RARE, _HIDDEN = 1e-4, 0.01

_REMEDY = "Use Law, which is exact, or differences of estimates"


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
    slopes, log_scale = (x[:2] for x in tangents.terms(log_size))
    log_weight = np.minimum(log_size - typical, 0)[:, None] - log_mass
    flow = np.abs(slopes) * np.exp(log_scale + log_weight)
    rare = primitives.log_intensities(log_size) < log_mass + np.log(_RARE)
    hidden, total = flow[rare].sum(axis=0), flow.sum(axis=(0, 1))
    if any(
        hidden[index] > _HIDDEN * total[index] + 1e-4 / (abs(value) or 1.0)
        for index, value in tangents.measure.parameters().items()
    ):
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

    slopes = means(slope)
    for index, value in tangents.grid.parameters().items():
        nudge = _NUDGE * (abs(value) or 1e-3)
        up, down = (squashed(tangents.grid.nudged(index, x)) for x in (nudge, -nudge))
        expected = 2 * nudge * slopes[index]
        if (np.abs(up - down - expected) > _RELATIVE * np.abs(expected) + _ABSOLUTE).any():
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
