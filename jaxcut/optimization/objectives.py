"""A cost or an error of a free-form cutoff: its marginals by autodiff, and its true integral."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from .._numerics.backend import scan, stop_gradient, xp
from .._numerics.compilation import compiled_for_host
from .._numerics.internals import is_traced
from .._numerics.logspace import LOG_LIMIT, LOG_ZERO, Scaled, cap_at, log_sum, relative, safe_log
from .._numerics.nodal import Interpolant, NodeRule, Rows, steering
from .._numerics.pytrees import InternalModule, cached_by_value
from .._numerics.roots import bisect
from .._numerics.timeaxis import NODE_DEPTH, Geometry, Nodes, Spans, log_rest
from .._numerics.types import Bool, Count, Data, Float, Int, Scalar, Values, Vector
from .._user.breakpoints import breakpoints_of
from .._user.functions import snapshot
from .._user.switches import ignored
from ..grid import AbstractGrid, node_rule, refined
from ..measures.primitives import LOG_FAINT, Primitives, log_change
from ..model import Model

T = TypeVar("T")

_NODES_PER_STEP = 256
# (nodes, log r there) -> the logarithms of some integrands.
Rates = Callable[[Nodes, Vector], Float[Data, "rows n"]]
PerRow = Float[Data, " rows"]

# Four Gauss points give the value, and its distance from that of three others bounds its error.
_FOUR, _THREE = ((np.array(np.polynomial.legendre.leggauss(n)) + [[1], [0]]) / 2 for n in (4, 3))
_POINTS = np.append(_FOUR[0], _THREE[0])
_VALUE, _ERROR = np.append(_FOUR[1], np.zeros(3)), np.append(_FOUR[1], -_THREE[1])
_BISECTIONS = 22
_CELLS_AT_ONCE = 640


class _Densities(InternalModule):
    """Stands in for a measure's primitives, with the size of each one's derivative in log rho.

    Where there are next to no jumps, the density is held at a level that cancels from a price.
    """

    primitives: Primitives

    def log_tail(self, log_rho: Values) -> Values:
        return jnp.maximum(self.primitives.log_intensity(log_rho), LOG_FAINT)

    def log_variance(self, log_rho: Values) -> Values:
        return 2 * log_rho + self.log_tail(log_rho)


def _first(values: T, _: Nodes) -> T:
    return values


def at_these_nodes(values: T) -> Callable[[Nodes], T]:
    """A function of the very nodes at which it has these values."""
    return Partial(_first, values)


class RateIntegral(InternalModule):
    """The integral of one of `Model`'s rates, seen from some nodes. It stays in logarithms."""

    rate: Callable[[Model, Nodes], Scaled] = eqx.field(static=True)
    # +1 if it rises with the cutoff, and -1 if it falls.
    sign: int = eqx.field(static=True)
    model: Model
    nodes: Nodes

    def logs(self, log_r: Vector) -> Vector:
        return self.rate(self.model.with_level(at_these_nodes(log_r)), self.nodes).log

    def log_total(self, log_r: Vector, rule: NodeRule) -> Scalar:
        return rule.log_total(self.logs(log_r))

    def log_marginals(self, log_r: Vector) -> Vector:
        """log |d rate / d log r| at each node, by differentiating the rate itself."""
        densities: Any = _Densities(self.model.primitives)
        model = dataclasses.replace(self.model, primitives=densities, arrival_rate=None)
        by_density = dataclasses.replace(self, model=model).logs(log_r)
        return log_change(self.logs, self.sign, log_r, densities.log_tail(log_r), by_density)


def integrals(model: Model, nodes: Nodes, kernel: Scaled) -> tuple[RateIntegral, RateIntegral]:
    """The cost and the variance, for a kernel given at the nodes."""
    model = dataclasses.replace(model, kernel=at_these_nodes(kernel))
    return RateIntegral(Model.cost, -1, model, nodes), RateIntegral(Model.variance, 1, model, nodes)


@compiled_for_host
def _log_value(
    function: Callable[[Vector, Vector], Scalar], times: Vector, log_r: Vector
) -> Scalar:
    return safe_log(function(times, jnp.exp(log_r)))


class UserFunctional(InternalModule):
    """A user's `error(t, r)` or `cost(t, r)`, as it was when handed over."""

    exact: Callable[[Vector, Vector], Scalar]
    # The same, but `grid.integrate` stops a divergent integral at the last node.
    finite: Callable[[Vector, Vector], Scalar]
    rule: NodeRule
    sign: int = eqx.field(static=True)

    def __init__(self, name: str, function: Any, rule: NodeRule):
        self.rule, self.sign = rule, 1 if name == "error" else -1
        example = jax.ShapeDtypeStruct(rule.times.shape, float)
        self.exact = traced = snapshot(name, function, example, example)
        found = traced.result
        if getattr(found, "shape", None) != () or not jnp.issubdtype(found.dtype, jnp.floating):
            raise TypeError(
                f"{name}(t, r) must return one real number, such as grid.integrate(...), "
                f"got {found}"
            )
        with steering(True):
            self.finite = snapshot(name, function, example, example)

    @compiled_for_host
    def probe(self, cutoffs: Rows) -> tuple[Float[Data, " rows"], Rows]:
        """The logarithm of the exact value and its gradient, for each row of log r."""
        log_value = functools.partial(_log_value, self.exact, self.rule.times)
        return jax.lax.map(jax.value_and_grad(log_value), cutoffs)

    def log_total(self, log_r: Vector, rule: NodeRule) -> Scalar:
        return _log_value(self.finite, self.rule.times, log_r)

    def log_marginals(self, log_r: Vector) -> Vector:
        """log |d functional / d log r| at each node, for each unit of its time."""
        value, pull_back = jax.vjp(lambda x: self.finite(self.rule.times, jnp.exp(x)), log_r)
        # In units of the value, so that the marginals of the lightest nodes do not underflow.
        unit = stop_gradient(value)
        rule, [gradient] = self.rule, pull_back(self.sign / unit)
        logs = safe_log(jnp.where(rule.free, gradient, 1.0)) + jnp.log(unit) - rule.log_steps
        return jnp.where(rule.free, logs, 0.0)


class _AtOneTime(eqx.Module):
    """A functional with all its nodes at one time, and so a multiple of its weight there."""

    functional: Callable[[Vector, Vector], Scalar]
    size: int = eqx.field(static=True)

    def __call__(self, t: Scalar) -> Scalar:
        return self.functional(jnp.full(self.size, t), ignored(jnp.full(self.size, 0.01)))


def with_steps(
    grid: AbstractGrid, functions: dict[str, Any]
) -> tuple[AbstractGrid, dict[str, UserFunctional]]:
    """The grid, graded towards the steps and kinks of the functionals' weights, and those on it."""

    def on(grid: AbstractGrid) -> dict[str, UserFunctional]:
        rule = node_rule(grid, rounded=True)
        return {name: UserFunctional(name, function, rule) for name, function in functions.items()}

    own, edges = on(grid), grid._geometry().edges
    known = grid._known_times() if is_traced(edges) else tuple(edges.tolist())
    found: tuple[float, ...] = ()
    for functional in own.values():
        weight = _AtOneTime(functional.finite, grid.size)
        found += breakpoints_of(weight, edges[0], edges[-1], known + found, alike=grid.size)
    finer = grid._marked(found, _NODES_PER_STEP)
    # A functional that holds arrays of the grid's size is tied to its nodes.
    with contextlib.suppress(TypeError, ValueError), refined((grid.size, finer)):
        return (finer, on(finer)) if found else (grid, own)
    return grid, own


Objective = RateIntegral | UserFunctional


class NodeGaps(InternalModule):
    """The cells of an `Interpolant`, in blocks. Each side of a cell is cut into `pieces`.

    A cutoff is smooth from one node to the next, except where it meets the cap. So a fixed rule on
    each side of that point is exact to rounding, in a fraction of the time of an adaptive one.
    """

    index: Int[Data, "blocks cells"]
    arms: Spans
    start: Float[Data, "blocks cells"]
    width: Float[Data, "blocks cells"]
    endless: Bool[Data, "blocks cells"]
    pieces: int = eqx.field(static=True)

    @staticmethod
    @cached_by_value
    def of(geometry: Geometry, pieces: int) -> "NodeGaps":
        arm, rank = geometry.ranks()
        arms = np.arange(len(geometry.direction))
        count = geometry.size + len(arms)
        blocks = -(-count * pieces // _CELLS_AT_ONCE)
        padded = np.arange(blocks * -(-count // blocks)).reshape(blocks, -1)
        index = np.minimum(padded, count - 1)
        arm, rank = xp.append(arm, arms)[index], xp.append(rank, np.full_like(arms, -1))[index]
        start, endless = xp.maximum(geometry.depth(arm, rank), 0), rank + 1 == geometry.count(arm)
        width = xp.where(endless, NODE_DEPTH, geometry.depth(arm, rank + 1) - start)
        return NodeGaps(
            index, geometry.arms.take(arm), start, width * (padded < count), endless, pieces
        )


def _kinks(level: Interpolant, cells: NodeGaps) -> Vector:
    """How far into each cell the cutoff meets the cap, and its middle if it does not."""

    def capped(share: Vector | float) -> Bool[Data, " n"]:
        return level.uncapped(cells.index, cells.start + share * cells.width) >= level.log_cap

    at_start = capped(1e-7)
    crosses = at_start != capped(1 - 1e-7)

    ends = xp.zeros_like(cells.width), xp.ones_like(cells.width)
    low, high = bisect(lambda share: capped(share) != at_start, *ends, _BISECTIONS * crosses.any())
    return xp.where(crosses, (low + high) / 2, 0.5) * cells.width


def _block(rates: Rates, level: Interpolant, cells: NodeGaps) -> tuple[PerRow, PerRow]:
    """The logarithms of the integral over one block of cells, and of its error."""
    endless, width, pieces = cells.endless, cells.width, cells.pieces
    kink = _kinks(*stop_gradient((level, cells)))
    step = xp.repeat(xp.stack([kink, width - kink]) / pieces, pieces, axis=0)
    left = np.tile(np.arange(pieces), 2)[:, None] * step + np.repeat([0, 1], pieces)[:, None] * kink
    depth = left + step * _POINTS[:, None, None]
    nodes = jax.tree.map(xp.ravel, cells.arms.nodes(cells.start + depth))
    log_r = cap_at(level.uncapped(cells.index, cells.start + depth), level.log_cap)
    logs = (rates(nodes, log_r.ravel()) + nodes.log_lag).reshape(-1, *depth.shape)

    run = xp.where(endless, depth[3, -1] - depth[0, 0], 1.0)
    rest = xp.where(endless, log_rest(logs[:, 0, 0], logs[:, 3, -1], run, -depth[3, -1]), LOG_ZERO)

    logs = xp.where(endless | (width == 0), LOG_ZERO, logs)
    top = stop_gradient(logs).max(axis=(1, 2, 3))
    terms = step * relative(logs, top[:, None, None, None])
    value = (terms * _VALUE[:, None, None]).sum(axis=(1, 2, 3))
    error = xp.abs((terms * _ERROR[:, None, None]).sum(axis=1)).sum(axis=(1, 2))
    # Large logarithms carry rounding noise that no splitting removes.
    error = stop_gradient(xp.maximum(error - 1e-15 * xp.abs(top) * value, 0.0))
    parts = xp.concatenate([(top + safe_log(value))[:, None], rest], axis=1)
    return log_sum(parts, axis=1), top + safe_log(error)


def log_integrals(rates: Rates, level: Interpolant, cells: NodeGaps) -> tuple[PerRow, PerRow]:
    """The logarithm of each row's integral, and its relative error."""

    def block(number: Count) -> tuple[PerRow, PerRow]:
        return _block(rates, level, jax.tree.map(lambda x: xp.asarray(x)[number], cells))

    if len(cells.index) == 1:
        log_value, log_error = block(0)
    else:
        numbers = np.arange(len(cells.index))
        _, parts = scan(lambda _, number: (None, block(number)), None, numbers, checkpoint=True)
        log_value, log_error = map(log_sum, parts)
    error = xp.where(xp.abs(log_value) > LOG_LIMIT, 0.0, xp.exp(log_error - log_value))
    return log_value, stop_gradient(error)
