"""The checks of `jaxcut verify`, for a symmetric stable driver and the kernel t^-sigma."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from ._numerics.compilation import compiled_for_host
from ._numerics.types import Scalar, Vector
from .cutoffs import GridCutoff, PowerCutoff, log_distance
from .grid import Grid, node_rule
from .kernels import PowerKernel
from .laws import Law
from .measures import Stable
from .montecarlo.simulation import simulate
from .optimization import Solution, closed_form_cutoff, fixed_cutoff, optimize_cutoff
from .optimization.problem import DEFAULT_EXTRA_JUMPS
from .processes.integral import LevyIntegral

MAX_PATHS = 100_000_000
MAX_BUDGET = 1e9
# Below this index draws overflow float64. The least budget is of the order of the horizon.
MIN_ALPHA, HORIZONS = 0.03, (1e-9, 1e9)
# The most that the chance can be that a correct sample fails one check.
FALSE_ALARM = 1e-6
# What the search may miss by, in logarithms, at the cap and below it.
SEARCH_ERROR = 1e-8
_ROUNDING = 1e-13
# What `Law.cdf` and the sampler's tables promise.
_LAW_ERROR = 2e-6
_DEFAULT_PATHS, _DEFAULT_JUMPS = 200_000, 4e8
_ADAM_STEPS, _PENALTY = 6000, 3.0


class Check(NamedTuple):
    name: str
    value: float
    limit: float

    @property
    def passed(self) -> bool:
        """False for NaN too."""
        return bool(self.value <= self.limit)


class Comparison(NamedTuple):
    """The search, the closed form and the fixed cutoff at one budget."""

    budget: float
    capped: bool
    fit: Solution
    exact: Solution
    fixed: Solution


class Sample(NamedTuple):
    """Draws of X_T, sorted, and the law that they should have."""

    values: np.ndarray
    law: Law


def _parameters(grid: Grid, measure: Stable) -> tuple[float, float, float, float]:
    """alpha, sigma, T and the least budget T N(1)."""
    kernel: Any = grid.kernel
    horizon = float(grid.horizon)
    return float(measure.alpha), float(kernel.sigma), horizon, 2 * float(measure.M) * horizon


def default_budgets(grid: Grid, measure: Stable) -> list[float]:
    """The solvers' default, then one that caps the optimum over the last 4/5 of the interval."""
    alpha, sigma, _, least = _parameters(grid, measure)
    small = least * (1 + alpha * sigma / (1 - alpha * sigma) / 5)
    # With next to no singularity the cap binds only at the very end of the feasible range.
    return [least + DEFAULT_EXTRA_JUMPS, *([small] if small >= 1.01 * least else [])]


def _noise(grid: Grid, seed: int) -> GridCutoff:
    return GridCutoff(grid, np.random.default_rng(seed).uniform(-8, 0, grid.size))


def compare(grid: Grid, measure: Stable, budget: float, seed: int) -> Comparison:
    """Solve one problem three ways. The search starts from noise."""
    alpha, sigma, _, least = _parameters(grid, measure)
    exact = closed_form_cutoff(grid, measure, budget=budget)
    fit = optimize_cutoff(grid, measure, budget=budget, init=_noise(grid, seed))
    capped = budget * (1 - alpha * sigma) <= least
    return Comparison(budget, capped, fit, exact, fixed_cutoff(grid, measure, budget=budget))


def _theorem(grid: Grid, measure: Stable, log_c: float) -> tuple[float, float]:
    """log cost and log variance of min(c t^sigma, 1), by hand: no quadrature, no solver."""
    alpha, sigma, horizon, least = _parameters(grid, measure)
    log_horizon, room = math.log(horizon), 1 - alpha * sigma
    log_rate = math.log(least / horizon)
    # The cutoff meets the cap at the time `kink`. At the least budget c is infinite.
    log_c = min(log_c, 1e12)
    log_kink = min(log_horizon, -log_c / sigma) if sigma else log_horizon
    log_below = room * log_kink - math.log(room) - alpha * log_c
    log_cost, log_variance = log_below, log_below + 2 * log_c
    span, power = log_horizon - log_kink, 1 - 2 * sigma
    if span > 0:
        log_cost = np.logaddexp(log_cost, log_horizon + math.log(-math.expm1(-span)))
        share = -math.expm1(-abs(power) * span) / abs(power) if power else span
        log_above = max(power * log_horizon, power * log_kink) + math.log(share)
        log_variance = np.logaddexp(log_variance, log_above)
    return log_rate + log_cost, log_rate + math.log(alpha / (2 - alpha)) + log_variance


def check_search(grid: Grid, measure: Stable, case: Comparison) -> list[Check]:
    """The search against the closed form, and the closed form against the paper's integrals."""
    fit, exact, log_budget = case.fit, case.exact, math.log(case.budget)
    limit = SEARCH_ERROR
    # Just above the least budget the cost hardly depends on c, so rounding alone moves c.
    excess = case.budget / _parameters(grid, measure)[-1] - 1
    c_limit = max(limit, _ROUNDING / excess) if excess > _ROUNDING else limit
    distance = log_distance(grid, fit.cutoff, exact.cutoff)
    by_hand = np.subtract(_theorem(grid, measure, exact.log_c), [log_budget, exact.log_variance])
    # At the least budget both are infinite.
    c_gap = 0.0 if fit.log_c == exact.log_c else abs(fit.log_c - exact.log_c)
    return [
        Check("search: residual", fit.residual, 1e-10),
        Check("search: worst error in log r", distance, c_limit),
        Check("search: error in log c", c_gap, c_limit),
        Check("search: relative error in cost", abs(fit.cost / case.budget - 1), limit),
        Check("search: error in log variance", abs(fit.log_variance - exact.log_variance), c_limit),
        Check("closed form: error against explicit integrals", np.abs(by_hand).max(), limit),
        Check(
            "variance over the fixed cutoff's",
            math.exp(min(fit.log_variance - case.fixed.log_variance, 700)),
            1 + limit,
        ),
    ]


def check_other_error(seed: int) -> list[Check]:
    """A search for the least ∫ g^4 V(r), whose optimum is c t^(2 sigma) and not the theorem's.

    At alpha = 1, sigma = 0.2 and 1000 jumps, c is 1/300 and the error 1/90. The theorem's is 1/80.
    """
    grid, measure = Grid(PowerKernel(0.2)), Stable(1.0)

    def error(t: Vector, r: Vector) -> Scalar:
        return grid.integrate(grid.kernel(t) ** 4 * measure.small_jump_variance(r))

    fit = optimize_cutoff(grid, measure, error=error, budget=1000, init=_noise(grid, seed))
    distance = log_distance(grid, fit.cutoff, PowerCutoff(1 / 300, 0.4))
    theorem = error(grid.times, closed_form_cutoff(grid, measure, budget=1000).cutoff(grid.times))
    return [
        Check("search: worst error in log r against t^0.4 / 300", distance, SEARCH_ERROR),
        Check("its error over that of the theorem's cutoff", fit.error / theorem, 0.89),
    ]


def _plain_adam(grid: Grid, measure: Stable, log_r: Vector, budget: Scalar) -> Vector:
    """Adam on the raw gradient of a textbook augmented Lagrangian, with none of the search."""
    times, weights = grid.times, jnp.exp(node_rule(grid, rounded=False).log_steps)

    def excess(log_r: Vector) -> Scalar:
        return jnp.log(weights @ measure.tail(jnp.exp(log_r)) / budget)

    def lagrangian(log_r: Vector, multiplier: Scalar) -> Scalar:
        variance = weights @ (grid.kernel(times) ** 2 * measure.small_jump_variance(jnp.exp(log_r)))
        return jnp.log(variance) + multiplier * excess(log_r) + _PENALTY / 2 * excess(log_r) ** 2

    # Nodes next to 0 have tiny gradients, so epsilon must be tinier.
    adam = optax.adam(optax.exponential_decay(0.1, _ADAM_STEPS, 1e-7), b2=0.9, eps=1e-100)

    def step(number: Any, state: Any) -> Any:
        log_r, memory, multiplier = state
        update, memory = adam.update(jax.grad(lagrangian)(log_r, multiplier), memory)
        log_r = jnp.minimum(log_r + update, 0)
        return log_r, memory, multiplier + (number % 200 == 199) * _PENALTY * excess(log_r)

    return jax.lax.fori_loop(0, _ADAM_STEPS, step, (log_r, adam.init(log_r), jnp.zeros(())))[0]


def check_plain_adam(seed: int) -> list[Check]:
    """The theorem once more at alpha = 1.5 and sigma = 0.3, with the cap binding and not."""
    grid, measure = Grid(PowerKernel(0.3), size=128), Stable(1.5)
    checks, search = [], compiled_for_host(_plain_adam)
    for name, budget in zip(("below", "at"), default_budgets(grid, measure), strict=True):
        with jax.enable_x64(True):
            found = np.asarray(
                search(grid, measure, _noise(grid, seed).log_values, np.float64(budget))
            )
        log_c = np.median((found - 0.3 * np.asarray(grid.log_times))[:64])
        shape = np.abs(found - np.minimum(log_c + 0.3 * np.asarray(grid.log_times), 0)).max()
        level = abs(_theorem(grid, measure, log_c)[0] - math.log(budget))
        checks += [
            Check(f"{name} the cap: worst error in log r, up to its c", shape, 1e-6),
            # A sum over the nodes feels the kink.
            Check(f"{name} the cap: relative error in that cutoff's cost", level, 1e-4),
        ]
    return checks


def draw(grid: Grid, measure: Stable, case: Comparison, paths: int | None, seed: int) -> Sample:
    """Simulate with the search's cutoff. The law is that of the theorem's."""
    if paths is None:
        paths = int(np.clip(_DEFAULT_JUMPS / case.budget, 10, _DEFAULT_PATHS))
    process = LevyIntegral(grid, measure, case.fit.cutoff, small_jumps="gaussian")
    values = simulate(jax.random.key(np.uint32(seed)), process, paths)
    return Sample(np.sort(values), Law(grid, measure, case.exact.cutoff, small_jumps="gaussian"))


def _chernoff(found: np.ndarray, exact: np.ndarray, paths: int) -> np.ndarray:
    """How far each of several frequencies is from its probability, as a share of what may be.

    1 is about 6 standard errors, but the bound holds for any number of paths and far into a tail.
    """
    from scipy.special import rel_entr

    nearest = np.clip(found, exact - _LAW_ERROR, exact + _LAW_ERROR)
    entropy = np.maximum(rel_entr(found, nearest) + rel_entr(1 - found, 1 - nearest), 0)
    return np.sqrt(paths * entropy / math.log(2 * found.size / FALSE_ALARM))


def _bernstein(variance: np.ndarray, bound: float, paths: int) -> np.ndarray:
    """How far each of several means may stray, when a term strays by at most `bound`."""
    rate = math.log(2 * variance.size / FALSE_ALARM) / paths
    return bound * rate / 3 + np.sqrt((bound * rate / 3) ** 2 + 2 * variance * rate)


def check_sample(grid: Grid, measure: Stable, case: Comparison, sample: Sample) -> list[Check]:
    """The sample against its own exact law, and against the stable law of X_T itself.

    Each value is the worst deviation as a share of what chance allows.
    """
    alpha, sigma, horizon, _ = _parameters(grid, measure)
    values, room = sample.values, 1 - alpha * sigma
    log_scale = (room * math.log(horizon) - math.log(room)) / alpha

    # Points chosen before seeing the sample, out to where each tail holds about 1e-4.
    log_points = log_scale + np.linspace(-2, 8, 21) / min(alpha, 1.0)
    points = np.exp(log_points[np.abs(log_points) < 600])
    points = np.concatenate([-points[::-1], [0.0], points])
    exact = np.clip(np.asarray(sample.law.cdf(points)), 0, 1)
    found = np.searchsorted(values, points, side="right") / values.size
    cdf = _chernoff(found, exact, values.size)

    # X_T is stable: its characteristic function is exp(-|scale u|^alpha).
    exponents = np.geomspace(0.01, 4, 12)
    log_u = np.log(exponents) / alpha - log_scale
    stable = np.exp(-exponents)
    # No dropped jump has an effect beyond c, so a Gaussian in their place lowers the logarithm of
    # the characteristic function by something between 0 and u^4 c^2 variance / 24.
    log_bias = 4 * log_u + 2 * case.exact.log_c + case.exact.log_variance - math.log(24)
    least = stable * np.exp(-np.exp(np.minimum(log_bias, 7)))
    spread = (1 + stable ** (2**alpha)) / 2 - least**2
    with np.errstate(over="ignore", invalid="ignore"):
        # A phase too large for a float is uniform, with mean cosine 0.
        mean = np.array([np.nansum(np.cos(u * values)) for u in np.exp(log_u)]) / values.size
    outside = np.abs(mean - np.clip(mean, least, stable))
    transform = outside / (_bernstein(spread, 2, values.size) + _LAW_ERROR)
    return [
        Check("draws that are NaN", int(np.isnan(values).sum()), 0),
        Check("cdf against its exact law (1 is about 6 s.e.)", cdf.max(), 1),
        Check("characteristic function against the stable law", transform.max(), 1),
    ]
