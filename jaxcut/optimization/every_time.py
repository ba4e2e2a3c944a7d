"""The least cost at which the variance at every time of a Volterra process is within its bound.

With a multiplier m_i for each time, the best cutoff is min(1 / sqrt(sum of m_i g_i^2), cap), so
only the multipliers are unknown. Many bounds may be slack, which suits an interior-point method:
Newton steps on the multipliers and the slacks together, while their products shrink.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike

from .._numerics import validation
from .._numerics.backend import numpy_or_jit, stop_gradient, while_loop, xp
from .._numerics.compilation import compiled_for_host
from .._numerics.internals import is_traced
from .._numerics.logspace import LOG_ZERO, Scaled, cap_at, log_size, log_sum, safe_log
from .._numerics.nodal import Interpolant, NodeRule
from .._numerics.pytrees import InternalModule
from .._numerics.roots import decreasing_root, held_if, implicit
from .._numerics.timeaxis import Nodes
from .._numerics.types import Count, Data, Flag, Float, Scalar, Vector
from ..functionals import unless_inexact
from ..grid import LogFunction, node_rule
from ..model import Model, model_of
from .objectives import NodeGaps, RateIntegral, at_these_nodes, integrals, log_integrals
from .problem import Request, void_unless
from .solution import MAX_OUTER_STEPS, Found, Row, Solution, Trail

PerTime = Float[Data, " times"]

# Each of a few tables holds this many numbers.
MAX_TIMES_BY_NODES = 2**25
_NEWTON_STEPS = 100
_WANTED_ERROR = 1e-7


class _Bounds(InternalModule):
    model: Model
    rule: NodeRule
    cells: NodeGaps
    # Nodes -> log |g_i| for each time i.
    each_time: LogFunction
    # -log(bound), and LOG_ZERO for a time that has none.
    log_units: PerTime
    log_cap: Scalar


_log_marginals = compiled_for_host(RateIntegral.log_marginals)


@compiled_for_host
def _integrals(bounds: _Bounds, level: Interpolant) -> tuple[Vector, Vector]:
    def rates(nodes: Nodes, values: Vector) -> Float[Data, "times+1 n"]:
        kernel = at_these_nodes(Scaled(xp.ones(()), bounds.each_time(nodes)))
        model = dataclasses.replace(bounds.model, kernel=kernel, level=at_these_nodes(values))
        return xp.concatenate([model.cost(nodes).log_scale[None], model.variance(nodes).log_scale])

    return log_integrals(rates, level, bounds.cells)


def _true_totals(bounds: _Bounds, log_r: Vector) -> tuple[Vector, Vector]:
    """The logarithms of the cost and of each variance, between the nodes too, and their errors."""
    return _integrals(bounds, Interpolant(bounds.model.geometry, log_r, bounds.log_cap))


class _Dual(InternalModule):
    """g_i^2 / bound_i at the nodes, as `shares` of its largest value `exp(top)` at each."""

    bounds: _Bounds
    shares: Float[Data, "times n"]
    top: Vector
    # The variance under the weight exp(top).
    variance: RateIntegral

    def __init__(self, bounds: _Bounds):
        self.bounds, nodes = bounds, bounds.model.geometry.nodes()
        logs = 2 * bounds.each_time(nodes) + bounds.log_units[:, None]
        self.top = stop_gradient(xp.maximum(logs.max(axis=0), LOG_ZERO / 2))
        self.shares = xp.exp(logs - self.top)
        _, self.variance = integrals(bounds.model, nodes, Scaled(xp.ones(()), self.top / 2))

    def _log_mixture(self, log_m: PerTime) -> Vector:
        scale = stop_gradient(log_m.max())
        return scale + safe_log(xp.exp(log_m - scale) @ self.shares)

    def log_r(self, log_m: PerTime) -> Vector:
        return cap_at(-(self._log_mixture(log_m) + self.top) / 2, self.bounds.log_cap)

    def _summed(self, log_m: PerTime) -> tuple[Vector, Vector, Vector]:
        """log r, and the logarithms of the variance's rate and of the weights of the nodes."""
        log_r = self.log_r(log_m)
        logs = self.variance.logs(log_r)
        weights = self.bounds.rule.log_weights(logs + self._log_mixture(log_m), finite=True)
        return log_r, logs, weights

    def usage(self, log_m: PerTime) -> PerTime:
        """Each variance over its bound, as a sum over the nodes."""
        _, logs, weights = self._summed(log_m)
        return self.shares @ xp.exp(xp.minimum(logs + weights, 600.0))

    def response(self, log_m: PerTime) -> Float[Data, "times times"]:
        """-d usage_i / d log m_j."""
        log_r, _, weights = self._summed(log_m)
        logs = _log_marginals(self.variance, log_r) + weights
        logs += log_m.max() - self._log_mixture(log_m)
        rates = xp.where(log_r < self.bounds.log_cap, xp.exp(logs) / 2, 0.0)
        return (self.shares * rates) @ self.shares.T * xp.exp(log_m - log_m.max())

    def true_usage(self, log_variances: PerTime) -> PerTime:
        units = self.bounds.log_units
        return xp.exp(xp.where(units > LOG_ZERO, log_variances + units, LOG_ZERO))


def _overuse(usage: PerTime) -> PerTime:
    """Like usage - 1 next to 1, and like a logarithm far above it, where Newton would crawl."""
    return 2 * xp.log1p((usage - 1) / 2)


class _Point(NamedTuple):
    log_m: PerTime
    slack: PerTime
    usage: PerTime
    steps: Count


def _residual(log_m: PerTime, usage: PerTime, log_cost: Scalar) -> Scalar:
    """The worst overuse, or the share by which the cost may exceed the least, by weak duality."""
    gap = xp.exp(log_sum(log_m + safe_log(xp.abs(1 - usage))) - log_cost)
    return xp.maximum(usage.max() - 1, gap)


def _newton(
    dual: _Dual, point: _Point, defect: PerTime, log_cost: Scalar, goal: Scalar, limit: Count
) -> _Point:
    """Steps until the residual is within `goal`."""

    def step(old: _Point) -> _Point:
        log_m, usage = old.log_m, defect * old.usage
        overuse = _overuse(usage)
        # A bound that is far from binding takes the slack that it really has.
        slack = xp.where(-overuse > old.slack / 2, -overuse, old.slack)
        # The products shrink no faster than the bounds are met, or steps would jam at a wall.
        spare = xp.maximum(slack, xp.minimum(overuse, 1.0) / 10)
        log_total = xp.maximum(log_sum(log_m + xp.log(spare / 10)), xp.log(goal / 4) + log_cost)
        wanted = xp.exp(log_total - np.log(len(slack)) - log_m)
        matrix = (2 * defect / (1 + usage))[:, None] * dual.response(log_m) + xp.diag(slack)
        growth = xp.linalg.solve(matrix, overuse + wanted)
        length = 1 / xp.maximum(1, xp.maximum(-growth / 0.99, growth / 100).max())
        log_m = log_m + xp.log1p(length * growth)
        slack = xp.maximum(slack + length * (wanted - slack - slack * growth), slack / 100)
        return _Point(log_m, slack, dual.usage(log_m), old.steps + 1)

    def unfinished(new: _Point) -> Flag:
        return (_residual(new.log_m, defect * new.usage, log_cost) > goal) & (new.steps < limit)

    return while_loop(unfinished, step, point)


def _start(dual: _Dual) -> _Point:
    """Equal multipliers, under which the tightest bound is half used."""
    zero = xp.zeros_like(dual.bounds.log_units)

    def equation(log_m: Scalar) -> tuple[Scalar, PerTime]:
        usage = dual.usage(log_m + zero)
        return safe_log(2 * usage.max()), usage

    root = decreasing_root(equation, xp.zeros(()), 1e-2)
    log_m = xp.where(root.x < -1e14, -dual.top.max() - 2 * dual.bounds.log_cap, root.x)
    return _Point(log_m + zero, -_overuse(root.outputs), root.outputs, xp.array(0))


class _DualState(NamedTuple):
    point: _Point
    trail: Trail
    log_totals: Vector
    error: Scalar
    # The true usage over its sum over the nodes.
    defect: PerTime


def _with_mean(log_totals: Vector) -> Vector:
    mean = log_sum(log_totals[1:]) - np.log(len(log_totals) - 1)
    return xp.stack([log_totals[0], mean, mean])


def _minimize(dual: _Dual, sound: Flag, tolerance: Scalar, max_steps: Count) -> _DualState:
    """The first outer step tries the cap itself. Each later one gains three digits."""
    cost, _ = integrals(dual.bounds.model, dual.variance.nodes, Scaled(xp.ones(()), dual.top))
    capped = xp.full_like(dual.top, dual.bounds.log_cap)

    def outer_step(state: _DualState) -> _DualState:
        point, is_first = state.point, state.trail.length < 0
        goal = xp.maximum(1e-3 ** (state.trail.length + 1.0), tolerance / 4)
        limit = xp.where(is_first, 0, xp.minimum(point.steps + _NEWTON_STEPS, max_steps))
        log_cost = cost.log_total(dual.log_r(point.log_m), dual.bounds.rule)
        point = _newton(dual, point, state.defect, log_cost, goal, limit)
        log_r = xp.where(is_first, capped, dual.log_r(point.log_m))
        log_totals, errors = _true_totals(dual.bounds, log_r)
        usage = dual.true_usage(log_totals[1:])
        defect = usage / point.usage
        defect = xp.where(~is_first & (xp.abs(xp.log(defect)) < 10), defect, 1.0)
        residual = _residual(point.log_m, usage, log_totals[0])
        residual = xp.where(is_first, xp.where(usage.max() <= 1 + 1e-13, 0.0, 1.0), residual)
        trail = state.trail.after(Row(log_r, _with_mean(log_totals), residual))
        return _DualState(point, trail, log_totals, errors.max(), defect)

    def unfinished(state: _DualState) -> Flag:
        rows, last, length = state.trail
        gaining = (length < 6) | (last.residual < 0.9 * rows.residual[length - 2])
        allowed = sound & gaining & (length < MAX_OUTER_STEPS) & (state.point.steps < max_steps)
        return allowed & (last.residual > tolerance)

    ones = xp.ones_like(dual.bounds.log_units)
    trail = Trail.empty(capped)
    start = _DualState(_start(dual), trail, xp.append(ones, 1.0), xp.zeros(()), ones)
    return while_loop(unfinished, outer_step, start)


def _stationary(
    bounds: _Bounds, state: _DualState, log_m: PerTime
) -> tuple[PerTime, tuple[Vector, Vector]]:
    """The optimality conditions next to a solution, from which its gradients come."""
    dual, (found, slack, *_) = _Dual(bounds), state.point
    matrix = state.defect[:, None] * stop_gradient(dual).response(found) + xp.diag(slack)
    log_r = xp.where(state.trail.length == 0, bounds.log_cap, dual.log_r(log_m))
    log_totals, _ = _true_totals(bounds, log_r)
    residual = _overuse(dual.true_usage(log_totals[1:])) + slack * xp.exp(found - log_m)
    residual = held_if(state.trail.length == 0, log_m, xp.linalg.inv(matrix) @ residual)
    return residual, (log_r, log_totals)


@numpy_or_jit
def _solve(
    bounds: _Bounds, sound: Flag, tolerance: Scalar, max_steps: Count
) -> tuple[Found, Scalar]:
    fixed, tolerance = stop_gradient((bounds, tolerance))
    state = _minimize(_Dual(fixed), sound, tolerance, max_steps)
    trail, last, point = state.trail, state.trail.last, state.point
    conditions, outputs = Partial(_stationary, bounds, state), (last.log_r, state.log_totals)
    log_m, (log_r, log_totals) = implicit(conditions, point.log_m, outputs, coupled=True)
    log_c = xp.where(trail.length == 0, xp.inf, -log_sum(log_m + bounds.log_units) / 2)
    variances = xp.exp(log_totals[1:])
    found = Found(
        log_r, _with_mean(log_totals), log_c, last.residual, variances, point.steps, trail
    )
    return found, state.error


@numpy_or_jit
def _prepare(
    request: Request, rule: NodeRule, targets: PerTime, pieces: int
) -> tuple[_Bounds, Flag]:
    model = model_of(request.grid, request.measure)
    each_time = request.grid._log_weight_of_each_time()  # type: ignore[attr-defined]
    unbounded = targets == np.inf
    log_units = xp.where(unbounded, LOG_ZERO, -xp.log(xp.where(unbounded, 1.0, targets)))
    cells, log_cap = NodeGaps.of(model.geometry, pieces), log_size(request.cap)
    sound = model.exists() & ~validation.has_nan((request, targets))
    return _Bounds(model, rule, cells, each_time, log_units, log_cap), sound


def _checked_targets(request: Request, targets: ArrayLike) -> PerTime:
    grid: Any = request.grid
    if not hasattr(grid, "_log_weight_of_each_time"):
        raise TypeError(
            "target_variance must be one number, or an array for the times of a VolterraGrid; use "
            "jax.vmap for several problems"
        )
    if grid._order is not None:
        raise ValueError("for a bound at every time, the times of the grid must increase")
    array, count = validation.real_array("target_variance", targets), len(grid.times)
    if array.shape != (count,):
        raise ValueError(
            f"target_variance must have one bound for each of the grid's {count} times, "
            f"got shape {array.shape}"
        )
    if count * grid.size > MAX_TIMES_BY_NODES:
        raise ValueError(
            f"a bound at every time needs times * size <= {MAX_TIMES_BY_NODES:,}, got {count:,} * "
            f"{grid.size:,}: use fewer times or a smaller size, or bound the mean by one number"
        )
    # The variance at the start is 0, so a bound of 0 is none.
    idle = grid.times == grid.start
    arrays = xp if is_traced((array, idle)) else np
    array = arrays.where(idle & (array == 0), np.inf, array)
    return validation.in_range("target_variance", array, 0, np.inf, "(]")


def bound_every_time(
    request: Request, targets: ArrayLike, tolerance: Scalar, max_steps: Count
) -> Solution:
    """The cheapest cutoff whose variance at each of the grid's times is within its target."""
    targets = _checked_targets(request, targets)
    rule = node_rule(request.grid, rounded=False)
    for pieces in (1, 8):
        bounds, sound = _prepare(request, rule, targets, pieces)
        if not is_traced(sound) and not sound:
            raise ValueError(bounds.model.refusal())
        found, error = _solve(bounds, sound, tolerance, max_steps)
        if is_traced(error) or not (error > _WANTED_ERROR and found.residual <= tolerance):
            break
    if not (is_traced(found) or found.residual <= tolerance):
        validation.warn(
            f"the search did not converge: its residual is {found.residual:.1e} after "
            f"{found.steps} steps, so a bound may be broken; try a larger grid"
        )
    found = unless_inexact(void_unless(sound, (request, targets), found), error, "solution")
    return found.solution(request.grid, request.cap, tolerance)
