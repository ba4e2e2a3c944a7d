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
from ._numerics.backend import (
    double_precision,
    numpy_or_jit,
    on_host_unless_traced,
    when_concrete,
    xp,
)
from ._numerics.internals import is_traced
from ._numerics.logspace import LOG_NO_CAP, Scaled
from ._numerics.nodal import NodeRule
from ._numerics.printing import Printable
from ._numerics.pytrees import cached_by_value
from ._numerics.timeaxis import Geometry, Nodes
from ._numerics.types import Scalar, Values
from ._user.time_functions import Continued
from .kernels import AbstractKernel

MAX_SIZE = 2_000_000
MIN_NODES_PER_ARM = 4
_NODES_PER_FEATURE = 128

# A pytree that maps nodes to the logarithm of a function of time.
LogFunction = Callable[[Nodes], Values]


# While a search traces a user's functional on more nodes than the user's grid has: the size of that
# grid, and the one that stands in for it.
refined = jax.make_user_context(None)


class AbstractGrid(Printable):
    """What the functionals and solvers need: a geometry, and the weight of a jump at each time.

    A grid never stores values of its kernel: they would have no gradient in its parameters.
    """

    size: eqx.AbstractVar[int]

    @abc.abstractmethod
    def _geometry(self) -> Geometry:
        """Holds NumPy arrays if the grid is concrete, even under `jit`."""

    @abc.abstractmethod
    def _kernel(self) -> Callable[[Nodes], Scaled]:
        """g as a pytree. Any tables are built here, once, and not at each evaluation."""

    def _marked(self, times: tuple[float, ...], nodes: int = 0) -> "AbstractGrid":
        """The grid, graded towards more times, with this many more nodes for each if it can."""
        return self

    def _known_times(self) -> tuple[float, ...]:
        """The breakpoints that have values even if the grid is traced."""
        return ()

    def _log_weight(self) -> LogFunction:
        """log |g|."""
        return jax.tree_util.Partial(_log_magnitude, self._kernel())

    @double_precision
    def integrate(self, values: ArrayLike) -> Values:
        """The integral over time of a function given at the nodes, along the last axis.

        The nodes are `Grid.times`, which a functional of `optimize_cutoff` receives as `t`. Past
        the nodes nearest to 0 or to a breakpoint, the function keeps its power law; so it may be
        singular there, and a divergent integral is `inf`. At the default size the relative error
        is about 1e-9 for a smooth function or a power, and 1e-5 with a kink.

        >>> import jaxcut as jc
        >>> grid = jc.Grid(jc.PowerKernel(0.3))
        >>> round(float(grid.integrate(grid.times**-0.99)), 6)
        100.0
        """
        grid = self if refined.value is None or refined.value[0] != self.size else refined.value[1]
        array, size = validation.real_array("values", values), grid._geometry().size
        if array.shape[-1:] != (size,):
            raise ValueError(
                f"values must have one entry for each of the grid's {size} nodes, "
                f"got shape {array.shape}"
            )
        return node_rule(grid, rounded=True).integrate(array)


def node_rule(grid: AbstractGrid, *, rounded: bool) -> NodeRule:
    return on_host_unless_traced(_node_rule, grid._geometry(), rounded)


@cached_by_value
def _node_rule(geometry: Geometry, rounded: bool) -> NodeRule:
    return NodeRule(geometry, rounded=rounded)


@numpy_or_jit
def grid_nodes(grid: AbstractGrid) -> Nodes:
    return grid._geometry().nodes()


def _log_magnitude(kernel: Callable[[Nodes], Scaled], nodes: Nodes) -> Values:
    return kernel(nodes).log_scale


@numpy_or_jit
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

    The nodes carry a free-form cutoff. They are graded towards 0, the horizon and both sides of
    each of the kernel's steps, kinks, singularities and listed breakpoints. Integrals adapt on
    their own, so their accuracy does not depend on `size`. The default is 512 nodes, and 512 more
    for each listed breakpoint.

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
        listed = kernel._breakpoints()
        if is_traced(self.horizon):
            self._ends_on_breakpoint = False
        else:
            listed = tuple(point for point in listed if point <= self.horizon)
            self._ends_on_breakpoint = float(self.horizon) in listed + found
        self._breakpoints = tuple(sorted(listed + found))
        # The size depends on the listed breakpoints alone, unless those found need more nodes.
        arms = 2 * len(listed) + 1 - (self._ends_on_breakpoint and self._breakpoints[-1] in listed)
        size = 512 * ((arms + 1) // 2) if size is None else size
        size = validation.integer("size", size, MIN_NODES_PER_ARM * arms, MAX_SIZE)
        self.size = max(size, _NODES_PER_FEATURE * (len(self._breakpoints) + 1) * bool(found))

    @when_concrete
    def __check_init__(self) -> None:
        check_function("the kernel", self._kernel(), self._geometry())

    def _geometry(self) -> Geometry:
        arrays: Any = xp if is_traced(self.horizon) else np
        anchors = [0.0, *self._breakpoints]
        if self._ends_on_breakpoint:
            anchors[-1] = self.horizon
        elif is_traced(self.horizon) and self._breakpoints:
            # The number of arms is static, so breakpoints past the horizon move in front of it.
            points = np.array(anchors)
            passed = points < self.horizon
            last = xp.where(passed, points, 0).max()
            spare = self.horizon - (self.horizon - last) * np.linspace(0.9, 0.1, len(points))
            anchors = [0.0, *xp.where(passed, points, spare)[1:]]
        edges: list[Any] = [0.0]
        for left, right in zip(anchors, anchors[1:], strict=False):
            edges += [(left + right) / 2, right]
        edges += [self.horizon] * (not self._ends_on_breakpoint)
        direction = (-1.0) ** np.arange(len(edges) - 1)
        return Geometry(arrays.array(edges), direction, self.size, not self._ends_on_breakpoint)

    def _known_times(self) -> tuple[float, ...]:
        return self._breakpoints

    def _marked(self, times: tuple[float, ...], nodes: int = 2 * MIN_NODES_PER_ARM) -> "Grid":
        if not is_traced(self.horizon):
            times = tuple(time for time in times if time < self.horizon)
        if not times:
            return self
        marked = copy.copy(self)
        points = tuple(sorted({*self._breakpoints, *times}))
        vars(marked).update(_breakpoints=points, size=self.size + nodes * len(times))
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
