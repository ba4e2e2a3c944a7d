"""The time axis: a kernel, and nodes graded towards its singularities."""

import abc
import copy
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.typing import ArrayLike

from ._numerics import validation
from ._numerics.backend import hosted, xp
from ._numerics.continuation import Continued
from ._numerics.internals import is_traced, is_tracing
from ._numerics.logspace import LOG_NO_CAP, Scaled
from ._numerics.precision import double_precision
from ._numerics.pytrees import Printable
from ._numerics.timeaxis import Geometry, Nodes
from ._numerics.types import Scalar, Values
from .kernels import AbstractKernel

MAX_SIZE = 2_000_000
MIN_NODES_PER_ARM = 4

# A pytree that maps nodes to the logarithm of a function of time.
LogFunction = Callable[[Nodes], Values]


class AbstractGrid(Printable):
    """What the functionals and solvers need: a geometry, and the weight of a jump at each time.

    A grid never stores values of its kernel: they would have no gradient in its parameters.
    """

    @abc.abstractmethod
    def _geometry(self) -> Geometry:
        """Holds NumPy arrays if the grid is concrete, even under `jit`."""

    @abc.abstractmethod
    def _kernel(self) -> Callable[[Nodes], Scaled]:
        """g as a pytree. Any tables are built here, once, and not at each evaluation."""

    def _marked(self, times: tuple[float, ...]) -> "AbstractGrid":
        """The grid, if it can be graded towards more times, for integrals of a cutoff."""
        return self

    def _log_weight(self) -> LogFunction:
        """log |g|."""
        return jax.tree_util.Partial(_log_magnitude, self._kernel())


@hosted
def grid_nodes(grid: AbstractGrid) -> Nodes:
    return grid._geometry().nodes()


def _log_magnitude(kernel: Callable[[Nodes], Scaled], nodes: Nodes) -> Values:
    return kernel(nodes).log_scale


@hosted
def check_function(name: str, function: Callable[[Nodes], Scaled], geometry: Geometry) -> None:
    """Raise if a concrete function of time is not finite, and warn if its ends are in doubt."""
    nodes = geometry.nodes()
    logs = function(nodes).log_scale
    bad = np.isnan(logs) | (logs == LOG_NO_CAP)
    if bad.any():
        raise ValueError(
            f"{name} must be finite, but is not at t = {nodes.times[bad][-1]:.6g}; list a "
            "singularity as a breakpoint, or rewrite a formula that cancels there"
        )
    if isinstance(function, Continued):
        function.warn_if_unsettled(geometry.edges[0], geometry.edges[-1])


class Grid(AbstractGrid):
    """The interval [0, horizon] for the integral of `kernel`, with `size` nodes.

    The nodes carry a free-form cutoff. They are graded towards 0 and towards both sides of each of
    the kernel's breakpoints, which include the narrow windows and the singularities that a scan of
    the kernel finds. Integrals adapt on their own, so their accuracy does not depend on `size`. The
    default is 512 nodes, and 512 more for each breakpoint.

    >>> from jaxcut import PowerKernel
    >>> Grid(PowerKernel(sigma=0.3))
    Grid(kernel=PowerKernel(sigma=0.3), horizon=1, size=512)
    """

    kernel: AbstractKernel
    horizon: Scalar
    size: int = eqx.field(static=True)
    _breakpoints: tuple[float, ...] = eqx.field(static=True)
    _ends_on_breakpoint: bool = eqx.field(static=True)

    def __init__(self, kernel: AbstractKernel, horizon: ArrayLike = 1.0, size: int | None = None):
        validation.instance("kernel", kernel, AbstractKernel, "a kernel such as PowerKernel(0.3)")
        self.horizon = validation.positive("horizon", horizon)
        self.kernel = kernel._on(self.horizon)
        found = self.kernel._features(self.horizon)
        points = tuple(sorted(kernel._breakpoints() + found))
        if is_traced(self.horizon):
            # The number of arms is static, so a traced horizon must lie past every breakpoint.
            self._breakpoints, self._ends_on_breakpoint = points, False
            self.horizon = xp.where(self.horizon > max(points, default=0), self.horizon, xp.nan)
        else:
            self._breakpoints = tuple(point for point in points if point <= self.horizon)
            self._ends_on_breakpoint = float(self.horizon) in points
        arms = 2 * len(self._breakpoints) + 1 - self._ends_on_breakpoint
        size = 512 * ((arms + 1) // 2) if size is None else size
        # A size that suits the listed breakpoints is raised to suit those that were found.
        size = validation.integer(
            "size", size, MIN_NODES_PER_ARM * max(arms - 2 * len(found), 1), MAX_SIZE
        )
        self.size = max(size, MIN_NODES_PER_ARM * arms)

    def __check_init__(self) -> None:
        if not is_tracing():
            self._check_kernel()

    @double_precision
    def _check_kernel(self) -> None:
        check_function("the kernel", self._kernel(), self._geometry())

    def _geometry(self) -> Geometry:
        arrays: Any = xp if is_traced(self.horizon) else np
        anchors = [0.0, *self._breakpoints]
        edges: list[Any] = [0.0]
        for left, right in zip(anchors, anchors[1:], strict=False):
            edges += [(left + right) / 2, right]
        edges += [self.horizon] * (not self._ends_on_breakpoint)
        return Geometry(arrays.array(edges), (-1.0) ** np.arange(len(edges) - 1), self.size)

    def _marked(self, times: tuple[float, ...]) -> "Grid":
        if not times or is_traced(self.horizon):
            return self
        marked = copy.copy(self)
        points = tuple(sorted({*self._breakpoints, *(t for t in times if t < self.horizon)}))
        vars(marked).update(
            _breakpoints=points, size=self.size + 2 * MIN_NODES_PER_ARM * len(times)
        )
        return marked

    def _kernel(self) -> Callable[[Nodes], Scaled]:
        return self.kernel._function(self._breakpoints)

    @property
    @double_precision
    def times(self) -> Values:
        """The nodes, in order. Next to a breakpoint several round to the same time."""
        return grid_nodes(self).times

    @property
    @double_precision
    def log_times(self) -> Values:
        """The logarithms of the nodes."""
        return grid_nodes(self).log_times


def check_grid(grid: Any) -> None:
    validation.instance("grid", grid, AbstractGrid, "a Grid or a VolterraGrid")


def check_plain_grid(grid: Any, user: str) -> None:
    """Refuse anything but a `Grid`."""
    if isinstance(grid, AbstractGrid) and not isinstance(grid, Grid):
        raise TypeError(
            f"{user} needs a Grid, got a {type(grid).__name__}, whose weight is a mean over "
            "observation times and not a kernel; simulate it with Volterra"
        )
    validation.instance("grid", grid, Grid, "a Grid")
