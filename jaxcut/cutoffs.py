"""Cutoffs: a simulation keeps the jumps with |z| > r(t)."""

import math
from collections.abc import Callable
from typing import Any, Protocol

import equinox as eqx
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike

from ._numerics import validation
from ._numerics.backend import double_precision, numpy_or_jit, when_concrete, xp
from ._numerics.internals import is_traced, primal
from ._numerics.logspace import LOG_NO_CAP, LOG_ZERO, Scaled, cap_at, log_size, safe_log
from ._numerics.nodal import Interpolant
from ._numerics.pytrees import freeze, thaw
from ._numerics.timeaxis import Nodes
from ._numerics.types import Data, Float, Scalar, Values, Vector
from ._user.breakpoints import breakpoints_of
from ._user.functions import call_elementwise, is_ours, refuse_overrides, scalar_function
from ._user.tabulation import on_times
from ._user.time_functions import Continued, TimeFunction
from .grid import AbstractGrid, Grid, LogFunction, check_grid


class AbstractCutoff(TimeFunction):
    """A level r(t) >= 0.

    A cutoff of your own is a frozen Equinox module whose fields are its parameters. It gives
    `value` or `log_value`.

    >>> class Line(AbstractCutoff):
    ...     slope: float
    ...
    ...     def value(self, t):
    ...         return self.slope * t
    >>> float(Line(slope=0.5)(1.0))
    0.5
    """

    def __check_init__(self) -> None:
        refuse_overrides(self, AbstractCutoff, ("value", "log_value"))

    def _log_level(self) -> LogFunction:
        """log r as a pytree function of nodes. Any tables are built here, once."""
        return Partial(_positive_part, self._on_nodes("the cutoff", np.zeros(1)))

    def _breakpoints(self) -> tuple[float, ...]:
        """Times towards which integrals must be graded, beside the grid's own."""
        return ()

    def _pieces(self) -> int:
        """How many smooth pieces the integrator should expect."""
        return 1

    @double_precision
    def __call__(self, t: ArrayLike) -> Values:
        """r(t)."""
        times = validation.in_range("t", t)
        level = _level_at(thaw(self), times)
        if not is_traced(level) and np.isnan(level).any():
            bad = np.atleast_1d(times)[np.isnan(np.atleast_1d(level))][0]
            raise ValueError(f"t = {bad:g} is outside the interval where this cutoff is defined")
        return level


class Solved(Protocol):
    @property
    def cutoff(self) -> AbstractCutoff: ...


CutoffLike = AbstractCutoff | Solved | Callable[..., Any]


@numpy_or_jit
def _level_at(cutoff: AbstractCutoff, times: Values) -> Values:
    return xp.exp(cutoff._log_level()(Nodes.at(times)))


def checked_cap(cap: ArrayLike) -> Values:
    return validation.scalar("cap", cap, 0, math.inf, "(]")


def _positive_part(function: Callable[[Nodes], Scaled], nodes: Nodes) -> Values:
    sign, log_value = function(nodes)
    return xp.where(sign < 0, np.nan, xp.clip(log_value, LOG_ZERO, LOG_NO_CAP))


class ConstantCutoff(AbstractCutoff):
    """r(t) = level. Give `log_level` in its place for a level that would underflow.

    >>> ConstantCutoff(0.01)
    ConstantCutoff(level=0.01)
    """

    log_level: Scalar

    def __init__(self, level: ArrayLike | None = None, *, log_level: ArrayLike | None = None):
        if (level is None) == (log_level is None):
            raise TypeError("give exactly one of level and log_level")
        if level is None:
            self.log_level = validation.scalar("log_level", log_level, ends="[]")
            return
        value = validation.scalar("level", level, 0, math.inf, "[]")
        with np.errstate(divide="ignore"):
            self.log_level = (xp if is_traced(value) else np).log(value)

    @property
    @double_precision
    def level(self) -> Values:
        return xp.exp(self.log_level)

    def _shown(self) -> dict[str, Any]:
        plain = not is_traced(self) and np.all(self.log_level > -700)
        return {"level": self.level} if plain else {"log_level": self.log_level}

    def log_value(self, log_t: Values) -> Values:
        return xp.broadcast_to(self.log_level, xp.shape(log_t))


class PowerCutoff(AbstractCutoff):
    """r(t) = min(c t^exponent, cap).

    >>> PowerCutoff(c=2, exponent=0.5, cap=1)([0.01, 0.81]).round(12).tolist()
    [0.2, 1.0]
    """

    c: Scalar
    exponent: Scalar
    cap: Scalar

    def __init__(self, c: ArrayLike, exponent: ArrayLike, cap: ArrayLike = math.inf):
        self.c = validation.positive("c", c)
        self.exponent = validation.scalar("exponent", exponent)
        self.cap = checked_cap(cap)

    def log_value(self, log_t: Values) -> Values:
        return cap_at(safe_log(self.c) + self.exponent * log_t, log_size(self.cap))


def level_of_effect(
    log_weight: LogFunction, log_c: Values, log_cap: Values, nodes: Nodes
) -> Values:
    """The logarithm of the size, at most the cap, at which a jump's effect |g z| is c."""
    return cap_at(log_c - log_weight(nodes), log_cap)


class KernelCutoff(AbstractCutoff):
    """r(t) = min(c / |g(t)|, cap): keep a jump when its effect |g z| exceeds c.

    This is the optimal cutoff. It takes log c, since c itself can underflow.

    >>> import jaxcut as jc
    >>> KernelCutoff(jc.Grid(jc.PowerKernel(0.5)), log_c=0)([0.25, 4]).round(12).tolist()
    [0.5, 1.0]
    """

    grid: AbstractGrid
    log_c: Scalar
    cap: Scalar

    def __init__(self, grid: AbstractGrid, log_c: ArrayLike, cap: ArrayLike = 1.0):
        check_grid(grid)
        self.grid = grid
        self.log_c = validation.scalar("log_c", log_c, ends="(]")
        self.cap = checked_cap(cap)

    def _log_level(self) -> LogFunction:
        return Partial(level_of_effect, self.grid._log_weight(), self.log_c, log_size(self.cap))


class GridCutoff(AbstractCutoff):
    """A free-form cutoff: `log_values` is log r at the grid's nodes, and the only trainable leaf.

    Between nodes log r is a local cubic in the logarithm of the lag, and below the first node it
    keeps its end slope. With a `cap`, r never exceeds it and meets it in a sharp kink.

    >>> import jaxcut as jc
    >>> grid = jc.Grid(jc.PowerKernel(0.3))
    >>> round(float(GridCutoff(grid, 0.5 * grid.log_times)(0.25)), 9)
    0.5
    """

    log_values: Float[Data, " size"]
    _layout: Any

    def __init__(self, grid: AbstractGrid, log_values: ArrayLike, cap: ArrayLike = math.inf):
        check_grid(grid)
        geometry = grid._geometry()
        self.log_values = validation.in_range("log_values", log_values)
        if self.log_values.shape != (geometry.size,):
            raise ValueError(
                f"log_values must have one value for each of the grid's {geometry.size} nodes, "
                f"got shape {self.log_values.shape}"
            )
        self._layout = freeze((geometry, checked_cap(cap)))

    def _pieces(self) -> int:
        return self.log_values.shape[-1]

    def _log_level(self) -> LogFunction:
        geometry, cap = thaw(self._layout)
        log_cap = log_size(cap)
        return Interpolant(geometry, cap_at(xp.asarray(self.log_values), log_cap), log_cap)


class _FunctionCutoff(AbstractCutoff):
    """A user's function of t, continued next to the anchors of a grid."""

    fn: Callable[..., Any]
    _edges: Vector
    features: tuple[float, ...] = eqx.field(static=True)

    def value(self, t: Values) -> Values:
        return call_elementwise(self.fn, t)

    def _breakpoints(self) -> tuple[float, ...]:
        return self.features

    def _continued(self) -> Continued:
        return Continued("the cutoff", self.value, xp.asarray(self._edges))

    @when_concrete
    def _warn_if_unsettled(self) -> None:
        self._continued().warn_if_unsettled(self._edges[0], self._edges[-1])

    def _log_level(self) -> LogFunction:
        return Partial(_positive_part, self._continued())


def is_steady(grid: AbstractGrid, cutoff: AbstractCutoff | None) -> bool:
    """Whether X is known to be a Lévy process, so that one instant stands for all."""
    shape = grid.kernel._power_and_rate() if isinstance(grid, Grid) else None
    flat = shape is not None and not is_traced(shape) and not np.any(shape)
    if isinstance(cutoff, KernelCutoff):
        return flat and is_steady(cutoff.grid, None)
    return flat and (cutoff is None or isinstance(cutoff, ConstantCutoff))


def as_cutoff(grid: AbstractGrid, cutoff: Any, name: str = "cutoff") -> AbstractCutoff:
    """Any accepted form of cutoff, ready to pass to a compiled function. Needs x64 on."""
    # A solver's `Solution` stands for its cutoff.
    cutoff = cutoff.cutoff if hasattr(cutoff, "converged") else cutoff
    edges = grid._geometry().edges
    start, end = primal((edges[0], edges[-1]))
    known = grid._known_times() if is_traced(edges) else tuple(edges.tolist())
    if isinstance(cutoff, AbstractCutoff):
        if is_ours(cutoff.value) and is_ours(cutoff.log_value):
            return thaw(cutoff)
        if cutoff._in_logs() and not breakpoints_of(cutoff._on_times(), start, end, known):
            return cutoff
        cutoff = cutoff._on_times()
    if not callable(cutoff):
        raise TypeError(
            f"{name} must be a cutoff such as ConstantCutoff(0.01), a Solution or a function of t, "
            f"got {cutoff!r:.80}"
        )
    function = scalar_function(name, cutoff, lambda it: on_times(it, float(start), float(end)))
    features = breakpoints_of(Partial(call_elementwise, function), start, end, known)
    wrapped = _FunctionCutoff(function, edges, features)
    wrapped._warn_if_unsettled()
    return wrapped


@numpy_or_jit
def at_nodes(grid: AbstractGrid, cutoff: AbstractCutoff) -> tuple[Values, Values]:
    """The grid's times, and log r at them."""
    nodes = grid._geometry().nodes()
    return nodes.times, cutoff._log_level()(nodes)


@when_concrete
def refuse_invalid(grid: AbstractGrid, cutoff: AbstractCutoff, name: str = "cutoff") -> None:
    """Raise if a concrete cutoff is negative or NaN at a node."""
    times, log_level = at_nodes(grid, cutoff)
    if np.isnan(log_level).any():
        raise ValueError(
            f"{name} must be a number >= 0 at every time of the grid, but is negative, NaN or "
            f"undefined at t = {times[np.isnan(log_level)][-1]:.6g}"
        )


@double_precision
def log_distance(grid: AbstractGrid, a: CutoffLike, b: CutoffLike) -> Values:
    """The worst |log a - log b| over the grid's nodes.

    >>> import jaxcut as jc
    >>> grid = jc.Grid(jc.PowerKernel(0.3))
    >>> round(float(log_distance(grid, ConstantCutoff(1), ConstantCutoff(2))), 6)
    0.693147
    """
    check_grid(grid)
    cutoffs = {name: as_cutoff(grid, cutoff, name) for name, cutoff in (("a", a), ("b", b))}
    first, second = (at_nodes(grid, cutoff)[1] for cutoff in cutoffs.values())
    gap = xp.abs(first - second)
    for name, cutoff in cutoffs.items():
        refuse_invalid(grid, cutoff, name)
    # One cutoff is 0 or infinite where the other is not.
    unbounded = ((first >= LOG_NO_CAP) != (second >= LOG_NO_CAP)) | (gap > -LOG_ZERO / 2)
    return validation.nan_if(xp.isnan(gap).any(), xp.where(unbounded, xp.inf, gap).max())
