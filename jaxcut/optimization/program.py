"""One run of the search: its start, its steps, its checks and its gradients."""

import dataclasses
from typing import NamedTuple

import optax
from jax.tree_util import Partial

from .._numerics.backend import numpy_or_jit, stop_gradient, xp
from .._numerics.internals import is_tracing
from .._numerics.interpolation import Interpolant
from .._numerics.logspace import LOG_ZERO, cap_at
from .._numerics.roots import decreasing_root, implicit
from .._numerics.types import Count, Flag, Scalar, Vector
from ..cutoffs import AbstractCutoff
from .audit import audit
from .derivatives import root_of
from .lagrangian import minimize
from .marginals import Marginals, Totals, price_of
from .objectives import UserFunctional, integrals
from .solution import Found


class Diagnosis(NamedTuple):
    admitted: Flag
    # For each of the user's functionals, its `Fault`.
    faults: dict[str, Count]
    # Whether the price of every node below the cap rises with its cutoff.
    convex: Flag
    defect: Scalar
    quadrature_error: Scalar


def _start(marginals: Marginals, init: AbstractCutoff | None) -> Vector:
    problem, nodes = marginals.problem, marginals.variance.nodes
    start = (
        xp.zeros_like(nodes.log_lag) if init is None else stop_gradient(init)._log_level()(nodes)
    )
    if init is None and not marginals.separable:
        # Far from the constant that meets the constraint, a user's floats may see nothing.
        def excess(level: Scalar) -> tuple[Scalar, None]:
            return marginals.nodal_excess(marginals.project(start + level)), None

        start += decreasing_root(excess, xp.zeros(()), 1e-3).x
    # A start at 0 is infinitely far from any solution.
    start = xp.where(start < -1e13, -1e3, start)
    return marginals.project(xp.where(problem.range.at_cap, problem.log_cap, start))


def _stationary(
    marginals: Marginals, log_r: Vector, slope: Vector, multiplier: Scalar
) -> tuple[Scalar, tuple[Vector, Totals]]:
    """The optimality conditions next to a solution, from which its gradients come."""

    def step(x: Vector) -> Vector:
        price = price_of(marginals.cost, marginals.error, x)
        return x - marginals.project(x - (price - multiplier) / slope)

    log_r = root_of(step, log_r, separable=marginals.separable)
    totals, _ = marginals.true_totals(log_r)
    return marginals.problem.excess(totals), (log_r, totals)


@numpy_or_jit
def search(
    marginals: Marginals,
    init: AbstractCutoff | None,
    optimizer: optax.GradientTransformation,
    tolerance: Scalar,
    max_steps: Count,
) -> tuple[Found, Diagnosis]:
    problem, (fixed, tolerance) = marginals.problem, stop_gradient((marginals, tolerance))
    state = minimize(fixed, optimizer, _start(fixed, init), tolerance, max_steps)
    last, point, log_cap = state.trail.last, state.point, fixed.problem.log_cap
    faults = {
        name: audit(functional, last.log_r, log_cap)
        for name, functional in (("cost", fixed.cost), ("error", fixed.error))
        if isinstance(functional, UserFunctional)
    }
    # A stationary point where a price falls is no minimum.
    convex = xp.all(point.prices.rises | (point.landing >= log_cap))
    residual = xp.where(convex, last.residual, xp.maximum(last.residual, 1.0))

    conditions = Partial(_stationary, marginals, last.log_r, point.prices.slope)
    multiplier, (log_r, totals) = implicit(conditions, point.multiplier, last[:2])
    log_c = multiplier / 2
    if is_tracing() or problem.range.at_cap:
        top_price = xp.where(fixed.rule.free, point.prices.value, LOG_ZERO).max()
        least = problem.log_c_at_cap() if fixed.separable else top_price / 2
        log_c = xp.where(problem.range.at_cap, least, log_c)
    error = xp.exp(totals[1]) if "error" in faults else None
    found = Found(log_r, totals, log_c, residual, error, state.steps, state.trail)
    defect = xp.where(problem.range.at_cap, 0.0, xp.abs(state.defect))
    # An unfinished search is reported as such, not integrated again.
    rough = xp.where(residual <= tolerance, state.quadrature_error, 0.0)
    return found, Diagnosis(problem.admits(totals), faults, convex, defect, rough)


def gap_between_nodes(marginals: Marginals, log_r: Vector, log_c: Scalar) -> Scalar:
    """The violation halfway between nodes, at the times that add to cost or variance."""
    model, log_cap = marginals.problem.model, marginals.problem.log_cap
    between = model.geometry.nodes(shift=0.5)
    cost, error = integrals(model, between, model.kernel(between))
    values = Interpolant(model.geometry, log_r, log_cap)(between)
    prices = dataclasses.replace(marginals, cost=cost, error=error).prices(values)
    gap = xp.abs(values - cap_at(values - (prices.value - 2 * log_c) / prices.slope, log_cap))
    # A smooth zero of the kernel next to a breakpoint is lost in rounding, and does not matter.
    return xp.where(prices.value > 2 * log_c - 60, gap, 0.0).max()
