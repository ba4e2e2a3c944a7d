"""The derivatives of a Volterra sampler's tables, in its kernel, its volatility and its measure.

A jump's effect on its own time follows the parameters by automatic differentiation. The tables are
built again a little to each side of each parameter, with the same cells, series and cutoff.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._numerics.compilation import compiled_for_host
from .._numerics.differences import Movable
from .._numerics.logspace import Scaled
from .._numerics.timeaxis import Nodes
from .._numerics.types import Values, Vector
from ..sampling.tangents import Tangents
from .grid import VolterraGrid

# A nudge changes the kernel or the volatility by about this share.
_CHANGE = 1e-5
# Shares of a stretch of time, evenly spaced but for those that go down to its start.
_SHARES = np.append(np.exp(np.arange(-60, -6.5, 0.5)), (np.arange(256) + 0.382) / 256)
_SPREAD, _PAIRS = slice(len(_SHARES)), slice(len(_SHARES), None)
# Two log lags at which a function follows its power law: from 0, and relative to another anchor.
_DEEP_AT_ZERO, _DEEP = np.array([-60.0, -70.0]), np.array([-16.0, -19.0])


class NudgedModel(NamedTuple):
    """The model, a little to one side of a parameter.

    Attributes:
        shift: of all the parameters, if this one is the measure's.
    """

    grid: VolterraGrid
    moves_kernel: bool = False
    shift: Vector | None = None


def functions(grid: VolterraGrid) -> tuple[Any, Any]:
    return grid._response().kernel, grid._volatility()


def _probes(anchors: Vector, end: float) -> Nodes:
    """Nodes spread from the first anchor to the end, then a deep pair beside each anchor."""
    anchor, direction = np.repeat(anchors, 2), np.tile([-1.0, 1.0], len(anchors))
    inner = np.where(direction > 0, anchor < end, (anchor > anchors[0]) & (anchor <= end))
    anchor, direction = anchor[inner, None], direction[inner, None]
    pairs = anchor, direction, np.where(anchor == 0, _DEEP_AT_ZERO, _DEEP + np.log(np.abs(anchor)))
    spread = anchors[0], 1.0, np.log((end - anchors[0]) * _SHARES)
    return Nodes(*map(np.append, np.broadcast_arrays(*spread), np.broadcast_arrays(*pairs)))


def _values(grid: VolterraGrid, probes: tuple[Nodes, Nodes]) -> dict[str, Scaled]:
    named = zip(("the kernel", "the volatility"), functions(grid), probes, strict=True)
    return {name: function(nodes) for name, function, nodes in named if function is not None}


@compiled_for_host
def _derivatives(grid: Movable, probes: tuple[Nodes, Nodes]) -> tuple[list[Any], dict[str, Any]]:
    """Of the functions' own numbers, and of their logarithms at the probes."""

    def at(step: Vector) -> Any:
        moved = grid.at(step)
        logs = {name: values.log_scale for name, values in _values(moved, probes).items()}
        return jax.tree.leaves(eqx.filter(functions(moved), eqx.is_inexact_array)), logs

    return jax.jacfwd(at)(jnp.zeros(grid.size))


def _check_variance(name: str, log_lags: Vector, logs: Vector, slopes: Values) -> None:
    """At an anchor, a derivative has the function's power, or one less if the anchor moves."""
    run, logs = np.diff(log_lags[_PAIRS].reshape(-1, 2)), logs[_PAIRS].reshape(-1, 2)
    slopes = np.abs(slopes[_PAIRS]).reshape(len(run), 2, -1)
    moves = slopes[:, 1] > np.maximum(slopes[:, 0] * np.exp(-0.9 * run), 1.0)
    if ((np.diff(logs) / run - moves < -0.5 + 1e-4) & (logs[:, 1:] > -1e4)).any():
        raise TypeError(
            f"the gradient of a sample would have infinite variance: {name}, or its derivative in "
            "a parameter, is not square-integrable. A kernel like t^-sigma needs sigma < 1/2"
        )


def _relative_speeds(logs: Vector, slopes: Values) -> Vector:
    """For each parameter, the norm of a function's derivative over that of the function."""
    weights = np.exp(2 * (logs[_SPREAD] - logs[_SPREAD].max())) * np.gradient(_SHARES)
    squares = np.where(weights[:, None] > 0, slopes[_SPREAD], 0.0) ** 2
    return np.sqrt(weights @ squares / weights.sum())


def _check_zeros(before: dict[str, Scaled], after: dict[str, Scaled], probes: Any) -> None:
    for (name, values), nodes in zip(before.items(), probes, strict=False):
        # Nearer than this to an anchor, a zero may just have moved.
        if ((values.factor == 0) & (after[name].factor != 0) & (nodes.log_lag > -24)).any():
            raise TypeError(
                f"the gradient of a sample would be biased: {name} is exactly 0 where it depends "
                "on a parameter, so no path has jumps there. Move it away from 0"
            )


class Slopes:
    """For a grid and a measure under `grad`. Needs x64 on.

    Attributes:
        tangents: those of the measure alone.
        of_functions: the derivatives of the floating-point leaves of `functions`, if any move.
        sides: for each parameter, the models above and below it, and their distance.
    """

    def __init__(self, tangents: Tangents):
        movable, grid, size = tangents.grid, tangents.grid.tree, tangents.size
        grid._check_functions()
        still = Movable(grid, (), 0, size)
        self.tangents = dataclasses.replace(tangents, grid=still)
        self.sides: dict[int, tuple[NudgedModel, NudgedModel, float]] = {}
        for index, nudge in tangents.nudges().items():
            shift = max(nudge) * (np.arange(size) == index)
            above, below = NudgedModel(grid, shift=shift), NudgedModel(grid, shift=-shift)
            self.sides[index] = above, below, 2 * max(nudge)

        span, edges = grid._response().span, grid._edges
        probes = _probes(np.append(0.0, grid._lags), span), _probes(edges, edges[-1])
        self.of_functions: list[Values] | None = None
        slopes: dict[str, Values] = {}
        if movable.moves:
            self.of_functions, slopes = _derivatives(movable, probes)
        centre, speeds = _values(grid, probes), np.zeros(size)
        for (name, (_, logs)), nodes in zip(centre.items(), probes, strict=False):
            slope = slopes.get(name, np.zeros((len(logs), 1)))
            _check_variance(name, nodes.log_lag, logs, slope)
            speeds += _relative_speeds(logs, slope)
        for index, value in movable.parameters().items():
            scale = max(abs(value), 1.0)
            _check_zeros(centre, _values(movable.nudged(index, 1e-13 * scale), probes), probes)
            step = _CHANGE / max(speeds[index], 0.1 / scale)
            up, down = movable.nudged(index, step), movable.nudged(index, -step)
            moves = not eqx.tree_equal(up.kernel, down.kernel)
            self.sides[index] = NudgedModel(up, moves), NudgedModel(down, moves), 2 * step

    def kernels(self) -> list[VolterraGrid]:
        """A grid for each direction in which the kernel moves."""
        return [above.grid for above, _, _ in self.sides.values() if above.moves_kernel]

    def of(self, tables: Callable[[NudgedModel], list[Values]], only_kernel: bool = False) -> Any:
        """The derivatives of some arrays, along a new last axis, or None if they stand still."""
        found: list[Values] | None = None
        for index, (above, below, distance) in self.sides.items():
            if above.moves_kernel or not only_kernel:
                high, low = tables(above), tables(below)
                found = found or [np.zeros((*np.shape(x), self.tangents.size)) for x in high]
                for slope, up, down in zip(found, high, low, strict=True):
                    slope[..., index] = (up - down) / distance
        return found
