"""The time axis of a Volterra process, graded towards every observation time."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from .._numerics import validation
from .._numerics.backend import hosted, xp
from .._numerics.continuation import Continued
from .._numerics.functions import scalar_function
from .._numerics.internals import is_traced, is_tracing
from .._numerics.logspace import LOG_NO_CAP, Scaled
from .._numerics.precision import double_precision
from .._numerics.timeaxis import Geometry, Nodes
from .._numerics.types import Values
from ..grid import MAX_SIZE, MIN_NODES_PER_ARM, AbstractGrid, LogFunction, check_function
from ..kernels import AbstractKernel
from .cells import Cells
from .weight import (
    Response,
    TabulatedSquares,
    Weight,
    continued_volatility,
    rounding,
    table_cells,
)

MAX_TIMES = 10_000
MAX_ARMS = 30_000
# Without a table, each node costs a term for every time.
MAX_ARMS_BY_TIMES = 4_000_000
# Up to this many times a plain sum over them beats any table.
FEW_TIMES = 12
_TABLE_ERROR = 1e-9

_Layout = tuple[Cells, Cells | None]


class VolterraGrid(AbstractGrid):
    """The time axis of Y_t = ∫ g(t - s) a(s) dZ_s over start < s < t, seen at `times`.

    The mean over the m times of the mean-square errors is `variance` with g(s)^2 replaced by
    w(s) = a(s)^2 / m * (the sum of g(t_i - s)^2 over t_i > s). So `cost`, `variance` and the
    solvers take this grid, and the optimal cutoff is the sawtooth min(c / sqrt(w), cap).

    Args:
        kernel: g.
        times: up to 10,000 increasing observation times, none before `start`.
        volatility: a(s), a function written with `jax.numpy`, or a number. The default is 1.
        start: when the driver starts. A negative one lets the process reach its stationary law.
        breakpoints: the times s of the volatility's steps, zeros and singularities. The grid is
            graded on both sides of each.
        size: the number of nodes, which carry a free-form cutoff. The default is 64 to 512 for
            each observation time and for each side of a breakpoint.

    >>> import jaxcut as jc
    >>> VolterraGrid(jc.GammaKernel(beta=-0.3, rate=1), [0.5, 1.0], start=-10)
    VolterraGrid(kernel=GammaKernel(beta=-0.3, rate=1), times=<2 values>, start=-10, size=1024)
    """

    kernel: AbstractKernel
    times: Values
    volatility: Callable[..., Any] | None
    start: Values
    size: int = eqx.field(static=True)
    _edges: Values
    _direction: Values
    _arm_interval: Values
    # The cells of the weight's table, or None if the weight is summed term by term.
    _cells: _Layout | None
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
        self.kernel = kernel
        self.start = validation.scalar("start", start)
        self.times = _checked_times(times, self.start)
        self._idle = int(self.times[0] == self.start)
        self.volatility = _checked_volatility(volatility)

        live = self._live
        marks = np.ravel(validation.in_range("breakpoints", breakpoints))
        if callable(volatility):
            # A volatility such as sqrt(s) is not smooth at the start.
            marks = np.append(marks, self.start)
        marks = np.append(marks, np.subtract.outer(live, kernel._breakpoints()))
        self._edges, self._direction = _arms(self.start, live, marks)
        self._arm_interval = np.searchsorted(live, self._edges[1:])
        arms = len(self._direction)
        if arms > MAX_ARMS:
            raise ValueError(
                f"these times and breakpoints cut the time axis into {arms:,} pieces, and the "
                f"limit is {MAX_ARMS:,}: each breakpoint of the kernel adds two for every time"
            )
        size = arms * min(max(16_384 // arms, 64), 512) if size is None else size
        self.size = validation.integer("size", size, MIN_NODES_PER_ARM * arms, MAX_SIZE)

        self._cells = _smooth_cells(kernel, self.start, live) if len(live) > FEW_TIMES else None
        if self._cells is None and arms * len(live) > MAX_ARMS_BY_TIMES:
            raise ValueError(
                f"this kernel is not known to be smooth, so each of the {arms:,} pieces of the "
                f"time axis needs a sum over {len(live):,} times; their product may be at most "
                f"{MAX_ARMS_BY_TIMES:,}: use fewer times"
            )

    def __check_init__(self) -> None:
        if not is_tracing():
            self._check_functions()

    @double_precision
    def _check_functions(self) -> None:
        from_zero = Geometry(np.array([0.0, self.times[-1] - self.start]), np.ones(1), 4096)
        check_function("the kernel", self.kernel._function(), from_zero)
        if self.volatility is not None:
            _refuse_infinite("volatility", "s", *_sample_volatility(self))

    def _shown(self) -> dict[str, Any]:
        return {name: value for name, value in super()._shown().items() if value is not None}

    def _geometry(self) -> Geometry:
        return Geometry(self._edges, self._direction, self.size)

    @property
    def _live(self) -> Values:
        """The times after the start."""
        return self.times[self._idle :]

    def _response(self) -> Response:
        return _response(self.kernel, self.start, self._live)

    def _volatility(self) -> Continued | None:
        if self.volatility is None:
            return None
        return continued_volatility(self.volatility, self._geometry())

    def _kernel(self) -> Callable[[Nodes], Scaled]:
        return Partial(_positive, self._log_weight())

    def _log_weight(self) -> Weight:
        response = self._response()
        squares = response if self._cells is None else TabulatedSquares(response, *self._cells)
        return Weight(
            self._geometry(), self._arm_interval, squares, self._volatility(), len(self.times)
        )

    def _log_weight_of_each_time(self) -> LogFunction:
        parts = self._geometry(), self._arm_interval, self._response(), self._volatility()
        return Partial(_each_time, *parts, np.arange(len(self.times)) - self._idle)


def _each_time(
    geometry: Geometry,
    arm_interval: Array,
    response: Response,
    volatility: Continued | None,
    targets: Array,
    nodes: Nodes,
) -> Array:
    interval = jnp.asarray(arm_interval)[geometry.arm_at(nodes.anchor, nodes.direction)]
    logs = response(targets[:, None], nodes, interval).log_scale
    return logs if volatility is None else logs + volatility(nodes).log_scale


def _positive(weight: Weight, nodes: Nodes) -> Scaled:
    return Scaled(xp.ones_like(nodes.log_lag), weight(nodes))


def is_built_in(kernel: AbstractKernel) -> bool:
    """Whether the kernel is t^beta exp(-rate t), and so known to be analytic after 0."""
    return kernel._power_and_rate() is not None


def _checked_times(times: ArrayLike, start: float) -> np.ndarray:
    array = validation.increasing_times(times, MAX_TIMES)
    if array[0] < start or array[-1] == start:
        raise ValueError(
            f"times must come after start = {start:g} (the first of several may equal it), "
            f"got {array[0]:g}"
        )
    return array


def _constant(level: Array, _time: Array) -> Array:
    return level


def _checked_volatility(volatility: Any) -> Callable[..., Any] | None:
    if volatility is None:
        return None
    if callable(volatility):
        return scalar_function("volatility", volatility)
    if np.ndim(volatility) != 0 or isinstance(volatility, str):
        raise TypeError(f"volatility must be a function of s or one number, got {volatility!r:.80}")
    return Partial(_constant, validation.scalar("volatility", volatility))


def _arms(start: float, times: np.ndarray, marks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Edges and directions of arms graded to the left of each time and to both sides of a mark."""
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
    return edges, np.where(np.isin(edges[1:], middle[halved]), 1.0, -1.0)


def _response(kernel: AbstractKernel, start: Values, times: Values) -> Response:
    return Response(kernel._function(), xp.array(kernel._breakpoints()), start, times)


def _smooth_cells(kernel: AbstractKernel, start: float, times: np.ndarray) -> _Layout | None:
    """The cells on which the weight can be tabulated, if it is smooth enough."""
    if any(point < times[-1] - start for point in kernel._breakpoints()):
        return None
    cells = table_cells(start, times)
    if is_tracing():
        return cells if is_built_in(kernel) else None
    # Only a steep power can bring a complex zero of the sum close to a cell.
    mild = is_built_in(kernel) and abs(power_and_rate(kernel)[0]) <= 1
    smooth = mild or np.all(_table_error(kernel, start, times, cells) < _TABLE_ERROR)
    return cells if smooth else None


def power_and_rate(kernel: AbstractKernel) -> Any:
    return kernel._power_and_rate()


@double_precision
@hosted
def _table_error(kernel: AbstractKernel, start: Values, times: Values, cells: _Layout) -> Array:
    return TabulatedSquares(_response(kernel, start, times), *cells).errors


@hosted
def _sample_volatility(grid: VolterraGrid) -> tuple[Array, Array]:
    nodes, volatility = grid._geometry().nodes(), grid._volatility()
    return nodes.times, volatility(nodes).log_scale if volatility else xp.zeros(grid.size)


def _refuse_infinite(name: str, variable: str, times: Array, logs: Array) -> None:
    at, values = jax.device_get((times, logs))
    bad = np.isnan(values) | (values == LOG_NO_CAP)
    if bad.any():
        raise ValueError(f"{name} must be finite, but is not at {variable} = {at[bad][-1]:.6g}")
