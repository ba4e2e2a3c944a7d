"""A grid, a measure and a cutoff as NumPy functions, for building tables on the host."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from .._numerics.compilation import barely_compiled, compiled
from .._numerics.logspace import LOG_LIMIT, LOG_ZERO, Scaled
from .._numerics.piecewise import Piecewise
from .._numerics.timeaxis import Nodes
from ..cutoffs import AbstractCutoff
from ..functionals import NO_INTEGRAL, integral_exists
from ..grid import AbstractGrid, Grid
from ..measures.base import AbstractMeasure, primitives_of

# Every call has this shape, so each function compiles once.
_CALL_SIZE = 4096
# A finite measure has all its mass above this log size, for any that doubles can describe.
_LOG_SMALLEST_FINITE = -5000.0
# Tails are tabulated down to this share of a path's jumps, far below what 64 random bits reach.
LOG_TAIL_FLOOR = -92.0

_integral_exists = barely_compiled(integral_exists)


@compiled
def call_compiled(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


def in_calls(function: Callable[..., Any], points: Any) -> Any:
    """A pytree function of flat arrays, at any number of points."""
    count = len(jax.tree.leaves(points)[0])
    parts = []
    for start in range(0, max(count, 1), _CALL_SIZE):
        index = np.minimum(np.arange(start, start + _CALL_SIZE), count - 1)
        parts.append(call_compiled(function, jax.tree.map(lambda x, index=index: x[index], points)))
    return jax.tree.map(lambda *x: np.concatenate(x, axis=-1)[..., :count], *parts)


def _unit_kernel(nodes: Nodes) -> Scaled:
    return Scaled(1 + 0 * nodes.direction, 0 * nodes.direction)


def prepared(part: Any, method: Callable[[Any], Any]) -> Any:
    return call_compiled(Partial(method), part)


class Model:
    """Needs concrete arguments and x64 on. For a grid that has no kernel of its own, g is 1."""

    def __init__(
        self,
        grid: AbstractGrid,
        measure: AbstractMeasure,
        cutoff: AbstractCutoff,
        upper: AbstractCutoff | None = None,
    ):
        self.geometry = grid._geometry()
        self._primitives = primitives_of(measure)
        self._log_weight = log_weight = prepared(grid, type(grid)._log_weight)
        # A Volterra weight is a root mean square over at most this many times.
        self._times = 1 if isinstance(grid, Grid) else len(self.geometry.direction) + 1
        if not _integral_exists(self.geometry, self._primitives, log_weight):
            raise ValueError(NO_INTEGRAL)
        self._levels = [
            prepared(level, type(level)._log_level)
            for level in (cutoff, upper)
            if level is not None
        ]
        self._kernel = Partial(_unit_kernel)
        if isinstance(grid, Grid):
            self._kernel = prepared(grid.kernel, type(grid.kernel)._function)
        finite = self.log_tails(np.array([LOG_ZERO])).max() < LOG_LIMIT
        self._least_level = _LOG_SMALLEST_FINITE if finite else LOG_ZERO

    def log_tails(self, log_size: np.ndarray) -> np.ndarray:
        """The logarithm of each side's tail."""
        return in_calls(self._primitives.log_tails, log_size.ravel()).reshape(2, *log_size.shape)

    def log_levels(self, nodes: Nodes) -> list[np.ndarray]:
        """The logarithm of the cutoff, and of the band's upper edge if it has one."""
        return [np.maximum(in_calls(level, nodes), self._least_level) for level in self._levels]

    def kernel(self, nodes: Nodes) -> tuple[np.ndarray, np.ndarray]:
        """The sign of g, and log |g| with 0 where g vanishes."""
        sign, log_value = in_calls(self._kernel, nodes)
        return sign, np.where(sign == 0, 0.0, log_value)

    def log_largest_gain(self, nodes: Nodes) -> np.ndarray:
        """A bound on the logarithm of the factor between a jump's size and its effects."""
        return in_calls(self._log_weight, nodes) + np.log(self._times) / 2

    def tail_table(self, side: int, log_least: float, mean: float) -> Piecewise:
        """log N on one side, from `log_least` up. It levels off at a negligible floor."""
        floor = self.log_floor(mean)
        ladder = 2.0 ** np.arange(-1, 50)
        edges = np.concatenate([-ladder[::-1], [0.0], ladder])
        edges = np.append(log_least, edges[edges > log_least + 0.1])
        beyond = np.flatnonzero(self.log_tails(edges)[side] < floor)
        edges = edges[: max(beyond[0], 1) + 1] if beyond.size else edges
        return Piecewise.fit(
            lambda log_size: np.logaddexp(self.log_tails(log_size)[side], floor),
            edges[:-1],
            np.diff(edges),
            9,
            # Below 1e-17 of a path's jumps, a tail needs no relative accuracy.
            lambda _, y: (1e-10 + np.exp(np.minimum(floor + 30 - y.max(axis=1), 0)), 1e-15),
        )

    def log_floor(self, mean: float) -> float:
        return LOG_TAIL_FLOOR + np.log(np.clip(mean, 1e-200, 1.0) / float(self.geometry.length))
