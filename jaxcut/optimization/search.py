"""The free-form search, which knows its functionals only by their values and derivatives."""

from collections.abc import Callable

import equinox as eqx
import numpy as np
import optax
from jax.typing import ArrayLike

from .._numerics import validation
from .._numerics.backend import double_precision, numpy_or_jit, stop_gradient, xp
from .._numerics.internals import is_traced, is_tracing
from .._numerics.nodal import NodeRule
from .._numerics.roots import decreasing_root
from .._numerics.types import Scalar, Vector
from ..cutoffs import CutoffLike, as_cutoff, refuse_invalid
from ..functionals import vouched
from ..grid import AbstractGrid, node_rule
from ..measures import AbstractMeasure
from .audit import PROBES, Fault, explain, step_in_time
from .every_time import bound_every_time
from .marginals import LOWEST_LOG_R, Marginals
from .objectives import UserFunctional
from .problem import DEFAULT_CAP, Problem, Request, refuse, void_unless, warn_of_defaults
from .program import Diagnosis, gap_between_nodes, search
from .solution import Found, Solution

Functional = Callable[[Vector, Vector], Scalar]

# The direction is already a Newton step. One object, so that calls share a compilation.
_FULL_STEP = optax.sgd(1.0)
# A grid is too coarse if log r is off by the first between nodes, or its sums by the second.
_COARSE_GAP, _COARSE_DEFECT = 1e-4, 1e-3
# A step of a user's weight is reported if it may move its sum by this share.
_NOTABLE_STEP = 2e-4
# The estimate of the quadrature's error is that of a cruder rule.
_WANTED_ERROR = 5e-8


def _ends(functional: UserFunctional, cap: Scalar) -> Vector:
    """The logarithm of a functional at the cap, and at the lowest cutoff."""
    fixed, cap = stop_gradient((functional, cap))
    # As many rows as the audit has, so that the two share a compilation.
    levels = xp.linspace(xp.log(cap), LOWEST_LOG_R, PROBES)[:, None] + 0 * fixed.rule.times
    logs = fixed.probe(levels)[0][:: PROBES - 1]
    # An overflow says nothing of the range, and the audit names a functional that runs backwards.
    unknown = xp.isnan(logs) | (fixed.sign * (logs[0] - logs[1]) <= 0)
    return xp.where(unknown, fixed.sign * np.array([np.inf, -np.inf]), logs)


@numpy_or_jit
def _visible_cap(request: Request) -> Scalar:
    """A cap below which r^4 and the density fit in a float, and past which no jump ever falls."""
    primitives = stop_gradient(request.measure._parts().primitives())
    edge = decreasing_root(lambda y: (primitives.log_tail(y) + 200, None), xp.zeros(())).x
    return xp.minimum(request.cap, xp.exp(xp.minimum(edge - 1e-12, 172.0)))


@numpy_or_jit
def _prepare(
    request: Request, rule: NodeRule, own: dict[str, UserFunctional], pieces: int
) -> Marginals:
    bounded = own.get("cost" if request.target is None else "error")
    problem = Problem(request, None if bounded is None else _ends(bounded, request.cap))
    return Marginals.of(problem, rule, own, pieces)


@double_precision
def optimize_cutoff(
    grid: AbstractGrid,
    measure: AbstractMeasure,
    *,
    budget: ArrayLike | None = None,
    target_variance: ArrayLike | None = None,
    cap: ArrayLike = DEFAULT_CAP,
    error: Functional | None = None,
    cost: Functional | None = None,
    target_error: ArrayLike | None = None,
    init: CutoffLike | None = None,
    optimizer: optax.GradientTransformation | None = None,
    tolerance: float = 1e-10,
    max_steps: int = 200_000,
) -> Solution:
    """Search for the cutoff of least error at a cost, or of least cost at an error.

    It has one free value for each node of the grid. An augmented Lagrangian moves each by its own
    marginal cost and error, which come from automatic differentiation. The number of jumps and the
    variance are those of the returned function, between the nodes too.

    Args:
        grid, measure, budget, cap: as for `closed_form_cutoff`. The budget bounds `cost`.
        target_variance: a bound on the variance, in place of a budget. For a `VolterraGrid` one
            number bounds the mean over its times, and an array bounds each time.
        error: your own `error(t, r)` in place of the variance: a JAX function from the times of the
            nodes and the cutoff's values there to one positive number. It must be differentiable
            in r and rise with it. `grid.integrate` sums over the nodes.
        cost: likewise `cost(t, r)`, in place of the expected jumps. It must fall as r rises.
        target_error: a bound on `error`, in place of a budget.
        init: the cutoff to start from. The default is a constant.
        optimizer: an optax transformation, which receives the scaled direction in units of its
            largest entry. The default, `optax.sgd(1.0)`, takes it in full. Reuse one object to
            avoid recompiling.
        tolerance: the largest residual that counts as converged.
        max_steps: the most optimiser steps to take.

    >>> import jaxcut as jc
    >>> grid, measure = jc.Grid(jc.PowerKernel(0.25)), jc.Stable(alpha=1.0)
    >>> optimize_cutoff(grid, measure, budget=800 / 3)
    Solution(cost=266.667, variance=0.0266667, c=0.01, converged=True)
    >>> def fourth_power(t, r):
    ...     return grid.integrate(grid.kernel(t) ** 4 * measure.small_jump_variance(r))
    >>> fit = optimize_cutoff(grid, measure, error=fourth_power, budget=400)
    >>> fit.cutoff([0.25, 1.0]).round(9).tolist()
    [0.005, 0.01]
    """
    if target_variance is not None and (error is not None or target_error is not None):
        raise ValueError("target_variance bounds the variance; bound `error` by target_error alone")
    name = "target_variance" if target_error is None else "target_error"
    target = target_variance if target_error is None else target_error
    goal = validation.positive("tolerance", tolerance)
    limit = np.int64(validation.integer("max_steps", max_steps, 1, 10**9))
    if target is not None and validation.real_array(name, target).ndim:
        options = {"error": error, "cost": cost, "init": init, "optimizer": optimizer}
        if given := [option for option, value in options.items() if value is not None]:
            raise TypeError(f"a bound at each time is met through its dual, with no {given[0]}=")
        # The bounds take the place of the request's one target.
        return bound_every_time(Request(grid, measure, budget, 1.0, cap), target, goal, limit)
    if cost is not None and budget is None and target is None:
        raise ValueError("your own cost has no default budget: give budget or target_error")

    request = Request(grid, measure, budget, target, cap, name)
    start = None if init is None else as_cutoff(grid, init, "init")
    if start is not None and not is_tracing():
        refuse_invalid(grid, start, "init")
    stepper = _FULL_STEP if optimizer is None else optimizer
    validation.instance("optimizer", stepper, optax.GradientTransformation, "like optax.adam(0.1)")

    functions = {key: f for key, f in (("cost", cost), ("error", error)) if f is not None}
    if functions and request.is_exact:
        raise ValueError("this driver has no jumps to cut, so it is exact under any cutoff")
    rule = node_rule(grid, rounded=bool(functions))
    own = {key: UserFunctional(key, function, rule) for key, function in functions.items()}
    if own:
        request = eqx.tree_at(lambda old: old.cap, request, _visible_cap(request))
    for pieces in (1, 16):
        marginals = _prepare(request, rule, own, pieces)
        limits = marginals.problem.range
        refuse(request, limits, limits.feasible, own=cost is not None)
        found, diagnosis = search(marginals, start, stepper, goal, limit)
        if is_traced(diagnosis) or not diagnosis.quadrature_error > _WANTED_ERROR:
            break
    refuse(request, limits, diagnosis.admitted)
    warn_of_defaults(request, limits)
    if not is_tracing():
        _report(marginals, found, diagnosis, goal)
    sound = diagnosis.admitted & (sum(diagnosis.faults.values()) == int(Fault.NONE))
    found = void_unless(sound, (request, own), found)
    return vouched(found, diagnosis.quadrature_error, "solution").solution(grid, request.cap, goal)


def _report(marginals: Marginals, found: Found, diagnosis: Diagnosis, tolerance: Scalar) -> None:
    for name, fault in diagnosis.faults.items():
        if fault != Fault.NONE:
            raise ValueError(explain(Fault(int(fault)), name, found.log_r))
    gap, defect = 0.0, diagnosis.defect
    if marginals.separable and not marginals.problem.range.at_cap:
        gap = gap_between_nodes(marginals, found.log_r, found.log_c)
    if not found.residual <= tolerance:
        advice = "try a larger grid, more max_steps or the default optimizer"
        if diagnosis.faults:
            advice += (
                ". Error and cost must be smooth, one of them must feel r at every time, and no "
                "power of r in them may underflow"
            )
        if not diagnosis.convex:
            advice += ". The marginal error over the marginal cost must rise with r, and does not"
        validation.warn(
            f"the search did not converge: its residual is {found.residual:.1e} after "
            f"{found.steps} steps; {advice}"
        )
    elif gap > _COARSE_GAP * max(1.0, abs(found.log_c) / 100) or defect > _COARSE_DEFECT:
        between = f"log r is off by up to {gap:.1e} between them, and " * (not diagnosis.faults)
        validation.warn(
            f"a grid of {found.log_r.size} nodes is too coarse for this problem: {between}sums "
            f"over them are off by {defect:.1e}; raise its size, or list steps and zeros as "
            "breakpoints of the kernel"
        )
    else:
        for name in diagnosis.faults:
            _warn_of_a_step(marginals, name, found.log_r)


def _warn_of_a_step(marginals: Marginals, name: str, log_r: Vector) -> None:
    arm, _ = marginals.problem.model.geometry.ranks()
    doubt, times = step_in_time(getattr(marginals, name), arm, log_r)
    if doubt > _NOTABLE_STEP:
        validation.warn(
            f"{name}(t, r) changes abruptly between t = {times[0]:.4g} and {times[1]:.4g}, "
            f"so its sum over the nodes may be off by about {doubt:.0e}; list steps and "
            "zeros of its weight as breakpoints of the kernel"
        )
