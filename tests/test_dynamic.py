"""Dynamic Cutting against the paper's stable formulas, and against SciPy for a Gamma driver."""

import numpy as np
import pytest
from scipy import integrate, optimize, special

import jaxcut as jc
from jaxcut import dynamic_cutoff, stable

pytestmark = pytest.mark.quick

GRID = jc.Grid(jc.PowerKernel(0.3), horizon=2.0)


@pytest.mark.parametrize(
    ("alpha", "sigma", "epsilon"), [(1.5, 0.3, 0.0), (1.5, 0.3, 0.2), (0.1, 3.0, 0.97)]
)
def test_stable_driver_gives_the_power_family(alpha, sigma, epsilon):
    grid, measure = jc.Grid(jc.PowerKernel(sigma), 2.0), jc.Stable(alpha, M=0.5)
    model = {"alpha": alpha, "budget": 1000, "M": 0.5, "horizon": 2.0}
    c = stable.matched_constant(epsilon, **model)
    found = dynamic_cutoff(grid, measure, epsilon, budget=1000)
    assert found.converged
    np.testing.assert_allclose(
        [found.c, found.variance],
        [c, stable.matched_variance(epsilon, sigma=sigma, **model)],
        rtol=1e-10,
    )
    expected = stable.power_cutoff(epsilon, alpha=alpha, c=c)
    assert jc.log_distance(grid, found.cutoff, expected) < 1e-10


@pytest.mark.parametrize("budget", [4.0, 4.04, 5.0])
def test_best_epsilon_is_the_optimum_at_the_cap_too(budget):
    found = dynamic_cutoff(GRID, jc.Stable(1.5), 0.45, budget=budget)
    exact = jc.closed_form_cutoff(GRID, jc.Stable(1.5), budget=budget)
    assert found.variance == pytest.approx(exact.variance, rel=1e-10)
    assert jc.log_distance(GRID, found.cutoff, exact.cutoff) < 1e-9


def test_target_variance():
    found = dynamic_cutoff(GRID, jc.Stable(1.5), 0.2, target_variance=0.5)
    expected = stable.matched_cost(0.2, alpha=1.5, sigma=0.3, target_variance=0.5, horizon=2.0)
    assert found.cost == pytest.approx(expected, rel=1e-10)


def test_gamma_driver_against_scipy():
    shape, rate, epsilon, budget = 2.0, 3.0, 0.3, 12.0

    def level(t):
        jumps = budget * (1 - epsilon) / 2 * (t / 2) ** -epsilon
        return np.exp(
            optimize.brentq(lambda y: shape * special.exp1(rate * np.exp(y)) - jumps, -700, 3)
        )

    def lost(t):
        return t**-0.6 * shape / rate**2 * special.gammainc(2, rate * level(t))

    found = dynamic_cutoff(GRID, jc.Gamma(shape, rate), epsilon, budget=budget)
    assert found.c == pytest.approx(level(1.0), rel=1e-9)
    assert found.variance == pytest.approx(integrate.quad(lost, 1e-6, 2, epsabs=0)[0], rel=1e-8)


def test_levels_that_underflow():
    found = dynamic_cutoff(GRID, jc.Gamma(2, 3), 0.3, budget=1e4)
    # N(rho) = -shape (log(rate rho) + Euler's constant) for tiny rho.
    expected = -1e4 * 0.7 / 2**0.7 / 2 - np.log(3) - np.euler_gamma
    assert found.log_c == pytest.approx(expected, rel=1e-12)
    with pytest.warns(RuntimeWarning, match="levels below"):
        dynamic_cutoff(GRID, jc.Gamma(2, 3), 0.99, budget=20)


def test_infinite_variance_and_refusals():
    steep = jc.Grid(jc.PowerKernel(0.6))
    assert dynamic_cutoff(steep, jc.Stable(1.5), 0.1, budget=100).variance == np.inf
    with pytest.raises(ValueError, match="infinite variance"):
        dynamic_cutoff(steep, jc.Stable(1.5), 0.1, target_variance=1)
    with pytest.raises(ValueError, match=r"epsilon must be in \[0, 1\)"):
        dynamic_cutoff(GRID, jc.Stable(1.5), 1.0)
    with pytest.raises(ValueError, match="budget must be between 4 and inf"):
        dynamic_cutoff(GRID, jc.Stable(1.5), 0.3, budget=3)
