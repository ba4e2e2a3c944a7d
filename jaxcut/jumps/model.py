"""A grid, a measure and a cutoff as NumPy functions, for building tables on the host."""

import numpy as np

from .._numerics.logspace import LOG_LIMIT, LOG_ZERO
from .._numerics.piecewise import Piecewise
from .._numerics.timeaxis import Nodes
from ..cutoffs import AbstractCutoff
from ..grid import AbstractGrid, Grid
from ..measures.base import AbstractMeasure
from ..model import NO_INTEGRAL, model_of

# A finite measure has all its mass above this log size, for any that doubles can describe.
_LOG_SMALLEST_FINITE = -5000.0
# Tails are tabulated down to this share of a path's jumps, far below what 64 random bits reach.
LOG_TAIL_FLOOR = -92.0


class Model:
    """Needs concrete arguments and x64 on. For a grid that has no kernel of its own, g is 1."""

    def __init__(
        self,
        grid: AbstractGrid,
        measure: AbstractMeasure,
        cutoff: AbstractCutoff,
        upper: AbstractCutoff | None = None,
    ):
        self.core = model_of(grid, measure, cutoff)
        self.geometry = self.core.geometry
        # A Volterra weight is a root mean square over at most this many times.
        self._times = 1 if isinstance(grid, Grid) else len(self.geometry.direction) + 1
        if not self.core.exists():
            raise ValueError(NO_INTEGRAL)
        self._levels = [self.core.log_level] + ([] if upper is None else [upper._log_level()])
        finite = self.log_tails(np.array([LOG_ZERO])).max() < LOG_LIMIT
        self._least_level = _LOG_SMALLEST_FINITE if finite else LOG_ZERO

    def log_tails(self, log_size: np.ndarray) -> np.ndarray:
        """The logarithm of each side's tail."""
        return self.core.primitives.log_tails(log_size)

    def log_levels(self, nodes: Nodes) -> list[np.ndarray]:
        """The logarithm of the cutoff, and of the band's upper edge if it has one."""
        return [np.maximum(level(nodes), self._least_level) for level in self._levels]

    def kernel(self, nodes: Nodes) -> tuple[np.ndarray, np.ndarray]:
        """The sign of g, and log |g| with 0 where g vanishes."""
        if self._times > 1:
            return np.ones_like(nodes.log_lag), np.zeros_like(nodes.log_lag)
        sign, log_value = self.core.kernel(nodes)
        return sign, np.where(sign == 0, 0.0, log_value)

    def log_largest_gain(self, nodes: Nodes) -> np.ndarray:
        """A bound on the logarithm of the factor between a jump's size and its effects."""
        return self.core.log_weight(nodes) + np.log(self._times) / 2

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
