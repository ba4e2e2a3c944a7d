"""The time axis of a Volterra process, graded towards every observation time."""

import copy
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike

from .._numerics import validation
from .._numerics.backend import to_numpy, when_concrete
from .._numerics.internals import eval_context, is_traced, primal
from .._numerics.pytrees import cached_by_value
from .._numerics.timeaxis import Geometry, Nodes
from .._numerics.types import Data, Float, Int, Scalar, Values, Vector
from .._user.breakpoints import breakpoints_of
from .._user.functions import call_elementwise
from ..grid import MAX_SIZE, MIN_NODES_PER_ARM, AbstractGrid, LogFunction, check_function
from ..kernels import AbstractKernel
from .past_cells import LagCells
from .volatility import Volatility, checked_volatility, on_nodes
from .weight import Response, TabulatedSquares, Weight, rounding, table_cells

MAX_TIMES = 100_000
MAX_ARMS = 300_000
# Without a table, each node costs a term for every time.
MAX_ARMS_BY_TIMES = 4_000_000
# Up to this many times a plain sum over them beats any table.
FEW_TIMES = 12
_TABLE_ERROR = 1e-9

# The grid, its cutoff and its process all need the same table.
_tabulated = cached_by_value(TabulatedSquares)


class VolterraGrid(AbstractGrid):
    """The time axis of Y_t = ∫ g(t - s) a(s) dZ_s over start < s < t, seen at `times`.

    The mean over the m times of the mean-square errors is `variance` with g(s)^2 replaced by
    w(s) = a(s)^2 / m * (the sum of g(t_i - s)^2 over t_i > s). So `cost`, `variance` and the
    solvers take this grid, and the optimal cutoff is the sawtooth min(c / sqrt(w), cap).

    Args:
        kernel: g.
        times: up to 100,000 observation times in any order, none before `start`. One that is
            repeated counts once in w.
        volatility: a(s): a function, a number, or an array with a value for each interval that
            ends at one of the times, which must then increase. The default is 1.
        start: when the driver starts. A negative one lets the process reach its stationary law.
        breakpoints: the times s of the volatility's steps, zeros and singularities. The grid is
            graded on both sides of each, and of the narrow windows and the singularities that a
            scan of the kernel and the volatility finds, in steps of 3e-5 of the interval.
        size: the number of nodes, which carry a free-form cutoff. The default is 64 to 512 for
            each observation time and for each side of a breakpoint, up to 2,000,000 in all.

    >>> import jaxcut as jc
    >>> VolterraGrid(jc.GammaKernel(beta=-0.3, rate=1), [0.5, 1.0], start=-10)
    VolterraGrid(kernel=GammaKernel(beta=-0.3, rate=1), times=<2 values>, start=-10, size=1024)
    """

    kernel: AbstractKernel
    times: Float[Data, " times"]
    volatility: Callable[[Scalar], Scalar] | Vector | None
    start: Scalar
    size: int = eqx.field(static=True)
    # The kernel's breakpoints, with those that its scan found.
    _lags: tuple[float, ...] = eqx.field(static=True)
    # The distinct times in order, and where each of `times` is among them unless that is plain.
    _ends: Vector
    _order: Int[Data, " times"] | None
    _edges: Vector
    _direction: Float[Data, " arms"]
    _arm_interval: Int[Data, " arms"]
    # The cells of the weight's table, or None if the weight is summed term by term.
    _cells: tuple[LagCells, ...] | None
    # 1 if the first time is `start`, where Y is 0 and no interval ends.
    _idle: int = eqx.field(static=True)

    def __init__(
        self,
        kernel: AbstractKernel,
        times: ArrayLike,
        *,
        volatility: Callable[..., Any] | ArrayLike | None = None,
        start: ArrayLike = 0.0,
        breakpoints: ArrayLike | tuple[float, ...] = (),
        size: int | None = None,
    ):
        validation.instance("kernel", kernel, AbstractKernel, "a kernel such as PowerKernel(0.3)")
        if is_traced((times, start, breakpoints)):
            raise TypeError("times, start and breakpoints shape the grid, so they cannot be traced")
        self.start = validation.scalar("start", start)
        self._ends, self._order = _checked_times(times, self.start, np.asarray(start).dtype)
        self.times = self._ends if self._order is None else self._ends[self._order]
        self._idle = int(self._ends[0] == self.start)
        live, end = self._live, self._ends[-1]
        self.kernel = kernel._on(end - self.start)
        self.volatility = checked_volatility(volatility, self.start, self.times)

        # Each costs two pieces of the axis for every time, so of many times only windows get one.
        found = self.kernel._features(end - self.start, FEW_TIMES // len(live))
        self._lags = tuple(sorted(kernel._breakpoints() + found))
        marks = np.ravel(validation.in_range("breakpoints", breakpoints))
        if callable(volatility):
            found += (more := self._volatility_features(tuple(marks)))
            # A volatility such as sqrt(s) is not smooth at the start.
            marks = np.concatenate([marks, more, [self.start]])
        marks = np.append(marks, np.subtract.outer(live, self._lags))
        self._edges, self._direction, self._arm_interval = _arms(self.start, live, marks)
        arms = len(self._direction)
        if arms > MAX_ARMS:
            raise ValueError(
                f"these times and breakpoints cut the time axis into {arms:,} pieces, and the "
                f"limit is {MAX_ARMS:,}: each breakpoint of the kernel, listed or found by its "
                "scan, adds two for every time"
            )
        size = arms * min(max(16_384 // arms, 64), 512, MAX_SIZE // arms) if size is None else size
        # A size that suits the listed breakpoints is raised to suit those that were found.
        least = MIN_NODES_PER_ARM * (len(live) if found else arms)
        self.size = max(validation.integer("size", size, least, MAX_SIZE), MIN_NODES_PER_ARM * arms)

        self._cells = self._smooth_cells() if len(live) > FEW_TIMES else None
        if self._cells is None and arms * len(live) > MAX_ARMS_BY_TIMES:
            raise ValueError(
                f"this kernel is not known to be smooth, so each of the {arms:,} pieces of the "
                f"time axis needs a sum over {len(live):,} times; their product may be at most "
                f"{MAX_ARMS_BY_TIMES:,}: use fewer times"
            )

    def __check_init__(self) -> None:
        self._check_functions()

    @when_concrete
    def _check_functions(self) -> None:
        response = self._response()
        from_zero = Geometry(np.array([0.0, response.span]), np.ones(1), 4096)
        check_function("the kernel", response.kernel, from_zero)
        if callable(self.volatility) and (volatility := self._volatility()) is not None:
            # As a plain function, since it need not be a power law at every observation time.
            check_function("volatility", volatility.__call__, self._geometry())

    def _volatility_features(self, known: tuple[float, ...]) -> tuple[float, ...]:
        function, (first, last) = Partial(call_elementwise, self.volatility), self._ends[[0, -1]]
        found = breakpoints_of(function, self.start, last, known)
        # A long past must not make the scan coarse among the times.
        if 0 < last - first < first - self.start:
            found += breakpoints_of(function, first, last, known + found)
        return found

    def _marked(self, times: tuple[float, ...], nodes: int = 0) -> "VolterraGrid":
        if not times or is_traced(self._edges):
            return self
        marks = np.append(self._edges[:-1][self._direction > 0], times)
        edges, direction, interval = _arms(self.start, self._live, marks)
        size = max(self.size + nodes * len(times), MIN_NODES_PER_ARM * len(direction))
        marked = copy.copy(self)
        vars(marked).update(_edges=edges, _direction=direction, _arm_interval=interval, size=size)
        return marked

    def _smooth_cells(self) -> tuple[LagCells, ...] | None:
        """The cells on which the weight can be tabulated, if it is smooth enough."""
        if any(point < self._ends[-1] - self.start for point in self._lags):
            return None
        cells, kernel = table_cells(self.start, self._live), primal(self.kernel)
        if is_traced(kernel):
            return None if kernel._power_and_rate() is None else cells
        with eval_context(), jax.enable_x64(True), np.errstate(all="ignore"):
            response = self._response(to_numpy(kernel))
            # Only a steep power can bring a complex zero of the sum close to a cell.
            mild = response.power_and_rate is not None and abs(response.power_and_rate[0]) <= 1
            is_smooth = mild or _tabulated(response, *cells).errors.max() < _TABLE_ERROR
        return cells if is_smooth else None

    def _shown(self) -> dict[str, Any]:
        return {name: value for name, value in super()._shown().items() if value is not None}

    def _geometry(self) -> Geometry:
        return Geometry(self._edges, self._direction, self.size)

    @property
    def _live(self) -> Vector:
        """The times after the start."""
        return self._ends[self._idle :]

    def _response(self, kernel: AbstractKernel | None = None) -> Response:
        kernel = self.kernel if kernel is None else kernel
        function, shape = kernel._function(self._lags), kernel._power_and_rate()
        return Response(function, shape, np.array(self._lags), self.start, self._live)

    def _volatility(self) -> Volatility | None:
        return (
            None if self.volatility is None else on_nodes(self.volatility, self._edges, self._live)
        )

    def _gain(self, s: Values, t: Values) -> Values:
        """g(t - s) a(s), for s before t."""
        volatility, gain = self._volatility(), self.kernel(t - s)
        return (
            gain
            if volatility is None
            else gain * volatility(Nodes(s, 1 + 0 * s, 0 * s - 1e3)).value
        )

    def _weight(self, squares: Response | TabulatedSquares) -> Weight:
        geometry, count = self._geometry(), len(self._ends)
        return Weight(geometry, self._arm_interval, squares, self._volatility(), count)

    def _kernel(self) -> Weight:
        response = self._response()
        return self._weight(response if self._cells is None else _tabulated(response, *self._cells))

    def _log_weight_of_each_time(self) -> LogFunction:
        return Partial(Weight.log_at_each_time, self._weight(self._response()))


def _checked_times(times: ArrayLike, start: float, start_type: np.dtype) -> tuple[Vector, Any]:
    array, order = validation.sorted_times(times, MAX_TIMES)
    # One number that was given once in float32 and once in float64 is still the same time.
    single = np.float32 in (np.ravel(times)[0].dtype, start_type)
    if single and len(array) > 1 and abs(array[0] - start) <= 2.0**-22 * abs(start):
        array[0] = start if start < array[1] else array[0]
    if array[0] < start or array[-1] == start:
        raise ValueError(
            f"times must come after start = {start:g} (the first of several may equal it), "
            f"got {array[0]:g}"
        )
    return array, order


def _arms(start: float, times: Vector, marks: Vector) -> tuple[Vector, Vector, Int[Data, " arms"]]:
    """Edges, directions and intervals of arms graded before each time and around each mark."""
    fixed = np.append(start, times)
    tolerance = rounding(start, times[-1])
    marks = np.sort(marks[(marks >= start - tolerance) & (marks < times[-1])])
    # On even times t_i - b often misses another time, or another mark, by rounding alone.
    nearest = fixed[np.searchsorted((fixed[1:] + fixed[:-1]) / 2, marks)]
    on_time = np.abs(marks - nearest) <= tolerance
    free = marks[~on_time]
    marks = np.append(nearest[on_time], free[np.diff(free, prepend=-np.inf) > tolerance])

    points = np.union1d(fixed, marks)
    middle = (points[:-1] + points[1:]) / 2
    halved = np.isin(points[:-1], marks) & (middle > points[:-1]) & (middle < points[1:])
    edges = np.union1d(points, middle[halved])
    direction = np.where(np.isin(edges[1:], middle[halved]), 1.0, -1.0)
    return edges, direction, np.searchsorted(times, edges[1:])
