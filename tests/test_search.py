"""The free-form search against the theorem, over the whole range that the docs promise."""

import itertools
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas
import pytest
from compiling import compilations
from jax.tree_util import Partial
from scipy import integrate, optimize

import jaxcut as jc
from jaxcut._numerics.logspace import Scaled
from jaxcut.measures.stable import _PowerLaw
from jaxcut.model import Model

GRID, STABLE = jc.Grid(jc.PowerKernel(0.3)), jc.Stable(1.5)


def starts(grid):
    """Constant, random and decreasing, in turn."""
    random = np.random.default_rng(0)
    while True:
        yield jc.GridCutoff(grid, np.full(grid.size, -3.0))
        yield jc.GridCutoff(grid, random.uniform(-12, 0, grid.size))
        yield jc.GridCutoff(grid, np.linspace(0, -9, grid.size))


def error(grid, measure, options=None, **problem):
    """The worst error in log r or in log c, and the exact solution."""
    found = jc.optimize_cutoff(grid, measure, **problem, **(options or {}))
    exact = jc.closed_form_cutoff(grid, measure, **problem)
    assert found.converged
    assert exact.converged
    return max(
        jc.log_distance(grid, found.cutoff, exact.cutoff), abs(found.log_c - exact.log_c)
    ), exact


@pytest.mark.quick
@pytest.mark.parametrize("alpha", [0.1, 1.0, 1.95])
@pytest.mark.parametrize("product", [0.0, 0.4, 0.97])
def test_stable_driver_from_every_start(alpha, product):
    for horizon in (0.01, 50):
        grid = jc.Grid(jc.PowerKernel(product / alpha), horizon)
        budgets = np.repeat([2.02 * horizon, 20 * horizon, 1e6], 3)
        for budget, start in zip(budgets, starts(grid), strict=False):
            worst, _ = error(grid, jc.Stable(alpha), {"init": start}, budget=budget)
            assert worst < 1e-8


@pytest.mark.parametrize("rate", [1e-4, 3.0, 1e4])
def test_gamma_driver(rate):
    measure = jc.Gamma(2, rate)
    for sigma, horizon in itertools.product([0, 0.3, 3], [0.01, 50]):
        grid = jc.Grid(jc.PowerKernel(sigma), horizon)
        for budget in 1.01 * horizon * measure.tail(1) + np.array([1e-3, 20, 1e6]):
            worst, exact = error(grid, measure, budget=budget)
            assert worst < 1e-8 * max(1, abs(exact.log_c))


@pytest.mark.parametrize("log_level", [-1e200, -700, 1e5])
def test_extreme_starts(log_level):
    start = jc.GridCutoff(GRID, np.full(GRID.size, log_level))
    for cap in (1, np.inf):
        assert error(GRID, STABLE, {"init": start}, cap=cap)[0] < 1e-8


def test_adam():
    options = {"optimizer": optax.adam(0.1), "init": list(itertools.islice(starts(GRID), 2))[1]}
    for budget in (2.02, 1000):
        assert error(GRID, STABLE, options, budget=budget)[0] < 1e-8


@pytest.mark.parametrize(("sigma", "target"), [(0.3, 1e-6), (0.3, 14.9), (0.64, 1e3), (0.64, 1e9)])
def test_target_variance(sigma, target):
    grid = jc.Grid(jc.PowerKernel(sigma))
    worst, exact = error(grid, STABLE, target_variance=target)
    assert worst < 1e-8
    assert jc.variance(grid, STABLE, exact.cutoff) == pytest.approx(target, rel=1e-10)


@pytest.mark.parametrize("budget", [10.1, 1000])
def test_error_falls_under_refinement(budget):
    # A power kernel would not show it: its optimum is exact on any grid.
    kernel = jc.GammaKernel(0.4, 2)
    with pytest.warns(RuntimeWarning, match="32 nodes is too coarse"):
        coarse, _ = error(jc.Grid(kernel, 5, size=32), STABLE, budget=budget)
    fine, _ = error(jc.Grid(kernel, 5, size=512), STABLE, budget=budget)
    assert fine < min(coarse / 16**3, 1e-7)


def test_cost_and_variance_are_true_of_the_returned_function():
    grid = jc.Grid(jc.GammaKernel(0.4, 2), 5, size=32)
    with pytest.warns(RuntimeWarning, match="too coarse"):
        found = jc.optimize_cutoff(grid, STABLE, budget=20)
    log_t = np.linspace(-30, np.log(5), 400_001)
    t = np.exp(log_t)
    level = found.cutoff(t)
    rates = [2 * level**-1.5, t**0.8 * np.exp(-4 * t) * 6 * level**0.5]
    expected = integrate.simpson(t * np.array(rates), x=log_t)
    np.testing.assert_allclose([found.cost, found.variance], expected, rtol=1e-7)


def shapes(kind, t):
    """Four kernels in one function, which therefore compiles once."""
    stretch = (t > 0.3) & (t < 0.6)
    singular = t**-0.6 * (1 + t)
    sign_changing = t**-0.3 * (t - 0.3) * (t - 0.6) * 10
    step = jnp.where(t < 0.3, 1.0, jnp.where(stretch, -5.0, 0.01))
    return jnp.stack([singular, sign_changing, jnp.where(stretch, 0, 1 + t), step])[kind]


@pytest.mark.parametrize("kind", range(4), ids=["singular", "sign", "zero", "step"])
@pytest.mark.parametrize(("budget", "cap"), [(1000, 1), (2.02, 1), (100, np.inf)])
def test_custom_kernels(kind, budget, cap):
    function = Partial(shapes, np.int64(kind))
    grid = jc.Grid(jc.CustomKernel(function, breakpoints=[0.3, 0.6]))
    worst, exact = error(grid, STABLE, budget=budget, cap=cap)
    assert worst < 1e-6

    def rate(t):
        return 2 * max(abs(float(grid.kernel(t))) / exact.c, 1 / cap) ** 1.5

    if budget == 100:
        # The substitution t = s^10 removes the singularity.
        points = np.array([0.3, 0.6]) ** 0.1
        cost, _ = integrate.quad(lambda s: 10 * s**9 * rate(s**10), 0, 1, points=points)
        assert cost == pytest.approx(budget, rel=1e-7)


@pytest.mark.parametrize("solve", [jc.optimize_cutoff, jc.closed_form_cutoff, jc.fixed_cutoff])
def test_ends_of_the_feasible_range(solve):
    found = solve(GRID, STABLE, budget=2)
    assert found.converged
    assert jc.log_distance(GRID, found.cutoff, jc.ConstantCutoff(1)) == 0
    assert found.variance == pytest.approx(6 / 0.4, rel=1e-12)
    assert solve(GRID, STABLE).cost == pytest.approx(1002, rel=1e-10)
    refusals = [
        (0.3, {"budget": 1.999}, "between 2 and inf, got 1.999"),
        (0.5, {"budget": 2}, "variance is infinite"),
        (0.3, {"budget": 0, "cap": np.inf}, "variance is infinite"),
        (2 / 3, {}, r"alpha \* sigma < 1"),
        (0.3, {"target_variance": 16}, r"in \(0, 15\]"),
        (0.3, {"budget": 9, "target_variance": 1}, "not both"),
    ]
    for sigma, problem, cause in refusals:
        with pytest.raises(ValueError, match=cause):
            solve(jc.Grid(jc.PowerKernel(sigma)), STABLE, **problem)


@pytest.mark.parametrize("slack", [1e-9, 1e-6, 1e-3])
def test_budget_just_above_the_least(slack):
    found = jc.optimize_cutoff(GRID, STABLE, budget=2 * (1 + slack))
    # The cap is met at t = c^(-1 / sigma), and the slack is t alpha sigma / (1 - alpha sigma).
    assert found.log_c == pytest.approx(-0.3 * np.log(slack * 0.55 / 0.45), abs=1e-5)


@pytest.mark.parametrize("sigma", [0.5, 0.64])
def test_no_fixed_cutoff_has_finite_variance_from_one_half(sigma):
    grid = jc.Grid(jc.PowerKernel(sigma))
    assert jc.fixed_cutoff(grid, STABLE).variance == np.inf
    with pytest.raises(ValueError, match="every fixed cutoff has infinite variance"):
        jc.fixed_cutoff(grid, STABLE, target_variance=1)


def test_unfinished_search_warns():
    with pytest.warns(RuntimeWarning, match="did not converge"):
        assert not jc.optimize_cutoff(GRID, STABLE, budget=2.02, max_steps=1).converged


def test_history_runs_from_the_start_to_the_solution():
    start = jc.GridCutoff(GRID, np.linspace(0, -9, GRID.size))
    found = jc.optimize_cutoff(GRID, STABLE, init=start)
    history = found.history
    np.testing.assert_allclose(history.cutoff_at(0).log_values, start.log_values, atol=1e-12)
    np.testing.assert_array_equal(history.cutoff_at(-1).log_values, found.cutoff.log_values)
    assert history.residual[0] > 1 > 1e-10 > history.residual[-1]
    assert (history.cost[-1], history.variance[-1]) == pytest.approx((found.cost, found.variance))


def test_the_search_follows_a_change_of_the_integrand(monkeypatch):
    plain = Model.variance

    def fourth_power(model, nodes):
        factor, log_scale = plain(model, nodes)
        return Scaled(factor, log_scale + 2 * model.log_weight(nodes))

    monkeypatch.setattr(Model, "variance", fourth_power)
    # A size of its own, since a compiled step does not notice a patched method.
    grid, measure = jc.Grid(jc.PowerKernel(0.2), size=509), jc.Stable(1.0)
    found = jc.optimize_cutoff(grid, measure, budget=1000)
    assert found.converged
    assert jc.log_distance(grid, found.cutoff, jc.PowerCutoff(1 / 300, 0.4)) < 1e-10
    assert jc.variance(grid, measure, found.cutoff) == pytest.approx(1 / 90, rel=1e-10)


class ThirdMoment(_PowerLaw):
    def log_variance(self, log_rho):
        return self.log_moment(log_rho, 3.0)


class StableWithAnotherV(jc.Stable):
    def _primitives(self):
        return ThirdMoment(self.alpha, self.M, self.beta, False)


@pytest.mark.quick
@pytest.mark.parametrize("own", [False, True], ids=["the variance", "a user's error"])
def test_the_search_differentiates_v_itself(own):
    """Its density would give r^2, and so the theorem's slope of 0.3, whatever V is."""
    measure = StableWithAnotherV(1.5)

    def error(t, r):
        return GRID.integrate(t**-0.6 * measure.small_jump_variance(r))

    found = jc.optimize_cutoff(GRID, measure, budget=1000, error=error if own else None)
    assert found.converged
    np.testing.assert_allclose(
        np.diff(found.cutoff.log_values[::64]), 0.2 * np.diff(GRID.log_times[::64])
    )


def test_a_second_family_compiles_nothing():
    jc.optimize_cutoff(GRID, jc.Gamma(2, 3), budget=10)
    with compilations() as compiled:
        for measure in jc.NIG(15, -5, 0.5), jc.CGMY(1, 5, 8, 0.5), jc.Meixner(0.4, -1.5, 0.35):
            assert error(GRID, measure, budget=1000)[0] < 1e-8
    assert compiled == []


def test_a_long_search_shows_progress_and_a_stalled_one_stops(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr("jaxcut._numerics.printing._DELAY", 0)
    with pytest.warns(RuntimeWarning, match="did not converge"):
        found = jc.optimize_cutoff(GRID, STABLE, optimizer=optax.sgd(1e-7))
    assert not found.converged and found.iterations < 1000
    assert "residual" in capsys.readouterr().err


@pytest.mark.parametrize(
    "optimizer",
    [optax.noisy_sgd(0.5, eta=1e-12, key=0), optax.lbfgs(), optax.rmsprop(0.05)],
    ids=["with a key", "with a line search", "rmsprop"],
)
def test_any_optimizer(optimizer):
    assert error(GRID, STABLE, {"optimizer": optimizer}, budget=2.5)[0] < 1e-8


def test_results_show_as_tables_in_a_notebook():
    table = jc.fixed_cutoff(GRID, STABLE, budget=100)._repr_html_()
    assert "<tr><th>cost</th><td>100</td></tr>" in table
    mean = {"<b>": np.array([1.5, 2.5])}
    table = jc.Estimate(mean, {"<b>": np.array([0.25, 0.5])}, 1000, 0)._repr_html_()
    assert "&lt;b&gt;&#x27;][1]</th><td>2.5</td><td>0.5</td>" in table and "<b>" not in table


@pytest.mark.parametrize("solve", [jc.optimize_cutoff, jc.closed_form_cutoff])
@pytest.mark.parametrize(("measure", "budget"), [(STABLE, 2.5), (jc.Gamma(2, 3), 10)])
def test_every_perturbation_of_equal_cost_is_worse(solve, measure, budget):
    best = solve(GRID, measure, budget=budget).cutoff
    t, log_r = GRID.times, np.log(best(GRID.times))

    def moved(bump, shift):
        return jc.GridCutoff(GRID, log_r + bump + shift * (log_r < 0), cap=1)

    def variance(bump):
        def excess(shift):
            return np.log(jc.cost(GRID, measure, moved(bump, shift)) / budget)

        return jc.variance(GRID, measure, moved(bump, optimize.newton(excess, 0, tol=1e-11)))

    least = variance(0 * t)
    # Small enough that a wrong slope of 0.01 would gain more than the curvature loses.
    for bump in (0.005 * np.log(t), 0.01 * np.cos(3 * np.log(t)), 0.01 * np.exp(-10 * t)):
        assert min(variance(bump), variance(-bump)) > least * (1 + 1e-8)


@pytest.mark.parametrize("solve", [jc.optimize_cutoff, jc.closed_form_cutoff])
def test_a_solution_that_is_nan_has_a_nan_gradient(x64, solve):
    def variance(p):
        grid = jc.Grid(jc.PowerKernel(p[1]), size=32)
        return solve(grid, jc.Stable(p[0], p[2]), budget=p[3], cap=np.inf).variance

    value, gradient = jax.jit(jax.value_and_grad(variance))(np.array([1.5, 0.7, 1.0, 1000.0]))
    assert np.isnan([value, *gradient]).all()


@pytest.mark.parametrize("solve", [jc.optimize_cutoff, jc.closed_form_cutoff, jc.fixed_cutoff])
def test_a_huge_default_budget_warns_unless_the_user_chose(solve):
    measure = jc.Stable.from_scale(1.5, scale=1e6)
    with pytest.warns(RuntimeWarning, match=r"3.99e\+08 jumps.*cap=float"):
        least = solve(GRID, measure).cost - 1000
    assert least == pytest.approx(measure.tail(1), rel=1e-9)
    assert solve(GRID, measure, cap=np.inf).cost == pytest.approx(1000)
    assert solve(GRID, measure, cap=1.0).converged
    assert solve(GRID, measure, budget=1e9).converged


def test_solutions_make_a_table():
    solvers = jc.optimize_cutoff, jc.closed_form_cutoff, jc.fixed_cutoff
    rows = [solve(GRID, STABLE, budget=100).to_dict() for solve in solvers]
    assert {type(value) for row in rows for value in row.values()} == {float, bool, int}
    table = pandas.DataFrame(rows)
    np.testing.assert_allclose(table["cost"], 100)
    assert table["error"].equals(table["variance"]) and table["variance"].idxmax() == 2
