"""The paper's explicit formulas against the general functionals."""

import jax
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import jaxcut as jc
from jaxcut import stable

pytestmark = pytest.mark.quick

M, HORIZON, BUDGET = 0.7, 2.5, 900.0
MILD = [(1.5, 0.3, 0.2), (0.5, 0.45, 0.9), (1.0, 0.0, 0.0), (1.95, 0.05, 0.6)]


def measured(alpha, sigma, epsilon, budget=BUDGET):
    """The cost and variance of the matched cutoff, by quadrature."""
    c = stable.matched_constant(epsilon, alpha=alpha, budget=budget, M=M, horizon=HORIZON)
    model = jc.Grid(jc.PowerKernel(sigma), HORIZON), jc.Stable(alpha, M)
    cutoff = stable.power_cutoff(epsilon, alpha=alpha, c=c)
    return jc.cost(*model, cutoff), jc.variance(*model, cutoff)


@pytest.mark.parametrize(("alpha", "sigma", "epsilon"), [*MILD, (0.8, 1.1, 0.85)])
def test_matched_constant_variance_and_cost(alpha, sigma, epsilon):
    cost, variance = measured(alpha, sigma, epsilon)
    model = {"alpha": alpha, "sigma": sigma, "M": M, "horizon": HORIZON}
    found = [
        cost,
        stable.matched_variance(epsilon, budget=BUDGET, **model),
        stable.matched_cost(epsilon, target_variance=variance, **model),
    ]
    np.testing.assert_allclose(found, [BUDGET, variance, BUDGET], rtol=1e-10)


@pytest.mark.parametrize(("alpha", "sigma", "epsilon"), MILD)
def test_ratios(alpha, sigma, epsilon):
    variance, fixed = (measured(alpha, sigma, power)[1] for power in (epsilon, 0))
    grid = jc.Grid(jc.PowerKernel(sigma), HORIZON)
    fixed_cost = jc.fixed_cutoff(grid, jc.Stable(alpha, M), target_variance=variance).cost
    found = [
        stable.variance_ratio(epsilon, alpha=alpha, sigma=sigma),
        stable.cost_ratio(epsilon, alpha=alpha, sigma=sigma),
        stable.weak_error_ratio(epsilon, alpha=alpha, sigma=sigma, p=0.4),
    ]
    expected = [variance / fixed, BUDGET / fixed_cost, (variance / fixed) ** 0.2]
    np.testing.assert_allclose(found, expected, rtol=1e-10)


def test_admissible_range_ends_where_the_cutoff_reaches_one():
    model = {"budget": 20, "M": M, "horizon": HORIZON}
    low, high = stable.admissible_range(**model)
    c = stable.matched_constant(high, alpha=1.2, **model)
    assert low == 0
    assert stable.power_cutoff(high, alpha=1.2, c=c)(HORIZON) == pytest.approx(1, rel=1e-12)


@pytest.mark.parametrize(("alpha", "sigma"), [(1.5, 0.3), (0.5, 0.45), (1.0, 0.05)])
def test_optimal_epsilon_is_found_numerically(alpha, sigma):
    best = minimize_scalar(
        lambda epsilon: np.log(measured(alpha, sigma, epsilon)[1]),
        bounds=(0, 0.99),
        options={"xatol": 1e-9},
    )
    epsilon = stable.optimal_epsilon(alpha=alpha, sigma=sigma, budget=BUDGET)
    assert epsilon == pytest.approx(best.x, abs=1e-6)


def test_jumps_saved_by_the_optimum():
    sigma = np.array([0.25, 0.45])
    best = stable.optimal_epsilon(alpha=1.5, sigma=sigma)
    saved = 1 / stable.cost_ratio(best, alpha=1.5, sigma=sigma)
    assert [float(f"{factor:.2g}") for factor in saved] == [1.2, 11]


@pytest.mark.parametrize(
    ("formula", "arguments", "hypothesis"),
    [
        ("admissible_range", {"budget": 1.9}, "budget >= 2 M horizon"),
        ("power_cutoff", {"epsilon": 1, "alpha": 1, "c": 1}, r"epsilon must be in \[0, 1\)"),
        ("matched_constant", {"epsilon": [0.1, 0.6], "alpha": 1, "budget": 4}, "below 1.*= 0.6"),
        ("matched_constant", {"epsilon": [0, 0], "alpha": [1, 1, 1], "budget": 4}, "broadcast"),
        ("matched_variance", {"epsilon": 0.1, "alpha": 1, "sigma": 0.6, "budget": 9}, "infinite"),
        ("matched_variance", {"epsilon": 0.9, "alpha": 1, "sigma": 0.2, "budget": 9}, "below 1"),
        ("matched_cost", {"epsilon": 0, "alpha": 1, "sigma": 0, "target_variance": 3}, "below 1"),
        ("variance_ratio", {"epsilon": 0.1, "alpha": 1, "sigma": 0.5}, "sigma < 1/2"),
        ("cost_ratio", {"epsilon": 0.1, "alpha": 2, "sigma": 0.2}, r"alpha must be in \(0, 2\)"),
        ("weak_error_ratio", {"epsilon": 0.1, "alpha": 1, "sigma": 0.2, "p": 1}, "p < alpha"),
        ("optimal_epsilon", {"alpha": 1, "sigma": 0.5}, "sigma < 1/2"),
        ("optimal_epsilon", {"alpha": 1.5, "sigma": 0.4, "budget": 4.9}, "below 1"),
    ],
)
def test_refusal_names_the_hypothesis(formula, arguments, hypothesis):
    with pytest.raises(ValueError, match=hypothesis):
        getattr(stable, formula)(**arguments)


def test_traced_violation_is_nan(x64):
    ratio = jax.jit(lambda sigma: stable.variance_ratio(0.2, alpha=1.0, sigma=sigma))
    assert np.isnan(ratio(np.array([0.2, 0.7]))).tolist() == [False, True]
