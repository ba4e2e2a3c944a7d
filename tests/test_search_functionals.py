"""The search with a user's own error and cost, against optima worked out by hand."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import integrate, optimize, special

import jaxcut as jc

ALPHA = 1.5
GRID, STABLE = jc.Grid(jc.PowerKernel(0.3)), jc.Stable(ALPHA)
NOISE = jc.GridCutoff(GRID, np.random.default_rng(0).uniform(-9, 0, GRID.size))


def moments(a, b, p, power, second, t, r):
    """A^power + B^power. Its numbers are leaves, so that the whole family compiles once."""
    moment = STABLE.small_jump_moment(r, p)
    first = GRID.integrate(t**-a * (1 - t) ** b * moment)
    return first**power + GRID.integrate(second * jnp.exp(3 * t) * moment + 1e-300) ** power


def error_of(a=0.6, b=0.0, p=2.0, power=1.0, second=0.0):
    return Partial(moments, a, b, p, power, second)


def weighted_jumps(w, t, r):
    return GRID.integrate(t**w * STABLE.tail(r))


def test_integrate_powers_smooth_functions_and_kinks():
    t = GRID.times
    values = [t**0, t**-0.6, t**-0.999, np.cos(7 * t) * t**-0.5, np.minimum(t, 0.3)]
    fresnel = np.sqrt(2 * np.pi / 7) * special.fresnel(np.sqrt(14 / np.pi))[1]
    errors = np.abs(GRID.integrate(values) / [1, 2.5, 1000, fresnel, 0.255] - 1)
    assert (errors < [1e-9, 1e-9, 1e-9, 1e-7, 1e-5]).all()
    assert GRID.integrate([1 / t, -(t**-1.2), 0 * t]).tolist() == [np.inf, -np.inf, 0]
    with pytest.raises(ValueError, match="each of the grid's 512 nodes"):
        GRID.integrate(np.ones(5))


def test_integrate_where_times_round_to_a_singularity():
    grid = jc.Grid(jc.CustomKernel(lambda t: jnp.abs(t - 0.5) ** -0.2, breakpoints=[0.5]))
    with np.errstate(divide="ignore"):
        mild, steep, divergent = np.abs(grid.times - 0.5) ** -np.array([[0.4], [0.9], [1.0]])
    assert grid.integrate(mild) == pytest.approx(2 * 0.5**0.6 / 0.6, rel=1e-8)
    assert grid.integrate(steep) == pytest.approx(2 * 0.5**0.1 / 0.1, rel=1e-6)
    assert grid.integrate(divergent) == np.inf


@pytest.mark.parametrize(
    ("a", "b", "p", "w", "accuracy"),
    [
        pytest.param(0.6, 0.0, 2.0, 0.0, 1e-8, id="variance"),
        pytest.param(0.9, 0.0, 3.0, 0.0, 1e-8, id="third moment"),
        pytest.param(1.2, 0.0, 2.0, 0.0, 1e-8, id="fourth power"),
        pytest.param(1.32, 0.0, 2.0, 0.0, 1e-8, id="most of the cost below the last node"),
        pytest.param(0.6, 1.0, 2.0, 0.0, 3e-5, id="average over time"),
        pytest.param(0.6, 0.0, 2.0, 0.5, 1e-8, id="weighted cost"),
    ],
)
def test_each_error_has_its_own_optimum(a, b, p, w, accuracy):
    options = {"error": error_of(a, b, p), "cost": Partial(weighted_jumps, w), "cap": np.inf}
    found = jc.optimize_cutoff(GRID, STABLE, budget=1000, init=NOISE, **options)
    # r^p is proportional to the cost's weight over the error's.
    t, share = GRID.times, ALPHA / p
    level = (2 * special.beta(1 + w - share * (a + w), 1 + share * b) / 1000) ** (1 / ALPHA)
    gap = found.cutoff.log_values - np.log(level * (t ** (a + w) / (1 - t) ** b) ** (1 / p))
    assert found.converged
    assert np.ptp(gap) < 1e-10
    assert abs(gap[0]) < accuracy
    assert found.cost == pytest.approx(1000, rel=1e-12)
    assert found.error == pytest.approx(1000 * level**p * ALPHA / (p - ALPHA), rel=accuracy)
    assert found.variance == pytest.approx(jc.variance(GRID, STABLE, found.cutoff), rel=1e-8)


def least_sum_of_powers(power, second):
    """The optimum is that of one integral, whose weight mixes the two in an unknown ratio."""

    def total(function):
        return integrate.quad(lambda s: 20 * s**19 * function(s**20), 0, 1, epsrel=1e-13)[0]

    def parts(log_ratio):
        def shape(t):
            return (t**-0.6 + np.exp(log_ratio) * second * np.exp(3 * t)) ** -0.5

        level = (2 * total(lambda t: shape(t) ** -ALPHA) / 1000) ** (1 / ALPHA)
        weights = (lambda t: t**-0.6, lambda t: second * np.exp(3 * t))
        sums = [total(lambda t, u=u: 6 * u(t) * (level * shape(t)) ** 0.5) for u in weights]
        return np.array(sums), level * shape(GRID.times)

    def mismatch(log_ratio):
        return log_ratio - (power - 1) * np.diff(np.log(parts(log_ratio)[0]))[0]

    sums, levels = parts(optimize.brentq(mismatch, -20, 20, xtol=1e-13))
    return np.sum(sums**power), levels


@pytest.mark.parametrize("power", [0.5, 2.0, 40.0])
def test_an_error_that_is_not_separable(power):
    least, levels = least_sum_of_powers(power, 0.3)
    options = {"error": error_of(power=power, second=0.3), "cost": Partial(weighted_jumps, 0.0)}
    found = jc.optimize_cutoff(GRID, STABLE, budget=1000, init=NOISE, **options)
    assert found.converged
    assert found.error ** (1 / power) == pytest.approx(least ** (1 / power), rel=1e-8)
    np.testing.assert_allclose(found.cutoff.log_values, np.log(levels), atol=1e-7)


@pytest.mark.parametrize("target", [0.5, 13.0])
def test_a_target_error_is_met_at_the_least_cost(target):
    found = jc.optimize_cutoff(GRID, STABLE, error=error_of(), target_error=target)
    exact = jc.closed_form_cutoff(GRID, STABLE, target_variance=target)
    assert found.converged
    assert found.error == pytest.approx(target, rel=1e-12)
    # The second has a kink at the cap, which a sum over the nodes feels.
    assert found.cost == pytest.approx(exact.cost, rel=1e-8 if target < 1 else 1e-5)
    with pytest.raises(ValueError, match=r"target_error must be in \(.*, 15\], got 16"):
        jc.optimize_cutoff(GRID, STABLE, error=error_of(), target_error=16)


def variance_of(grid, measure, t, r):
    return grid.integrate(t**-0.6 * measure.small_jump_variance(r))


@pytest.mark.parametrize(("rate", "budget"), [(3, 0.1), (3, 300), (1e4, 1e-3), (1e4, 20)])
def test_a_variance_that_saturates_or_is_tiny(rate, budget):
    measure = jc.Gamma(2, rate)
    error = Partial(variance_of, GRID, measure)
    found = jc.optimize_cutoff(GRID, measure, error=error, budget=budget, cap=np.inf)
    exact = jc.closed_form_cutoff(GRID, measure, budget=budget, cap=np.inf)
    assert found.converged
    assert jc.log_distance(GRID, found.cutoff, exact.cutoff) < 1e-8


def test_a_cutoff_whose_square_underflows():
    measure = jc.Gamma(1, 1)

    def error(t, r):
        return GRID.integrate(t**-0.3 * measure.small_jump_moment(r, 1))

    found = jc.optimize_cutoff(GRID, measure, error=error, budget=600)
    # The tail is -log r - 0.577..., and the optimum is proportional to t^0.3.
    exact = 0.3 * (np.log(GRID.times) + 1) - 600 - np.euler_gamma
    assert found.converged
    np.testing.assert_allclose(found.cutoff.log_values, exact, rtol=0, atol=1e-6)


def test_a_cutoff_that_underflows_is_refused():
    measure = jc.Gamma(2, 3)
    with pytest.raises(ValueError, match="positive and finite.*smaller budget"):
        jc.optimize_cutoff(GRID, measure, error=Partial(variance_of, GRID, measure), budget=1e4)


def test_a_singularity_that_the_times_cannot_resolve():
    kernel = jc.CustomKernel(lambda t: jnp.abs(t - 0.5) ** -0.55, breakpoints=[0.5])
    grid = jc.Grid(kernel)

    def error(t, r):
        return grid.integrate(jnp.abs(t - 0.5) ** -1.1 * 6 * r**0.5)

    found = jc.optimize_cutoff(grid, STABLE, error=error, budget=1000)
    exact = jc.closed_form_cutoff(grid, STABLE, budget=1000)
    assert found.converged
    assert found.error == pytest.approx(exact.variance, rel=1e-5)
    assert jc.log_distance(grid, found.cutoff, exact.cutoff) < 1e-4


def faulty(kind, t, r):
    """Many faults in one function, which therefore compiles once."""
    rates = [
        lambda r: 1 / r,
        lambda r: r**0.5 * (2 + jnp.sin(5 * jnp.log(r))),
        lambda r: r**0.5 * (t - 0.1),
        lambda r: 1 + 0 * r,
        lambda r: r * jnp.nan,
        lambda r: r - 2,
        lambda r: r**0.5 * t**-2,
        lambda r: jax.lax.stop_gradient(r),
        lambda r: r**0.25 * jax.lax.stop_gradient(r) ** 0.25,
        lambda r: r**0.5 * jnp.where(r > 0.015, 1.05, 1),
        lambda r: r**0.5 + jnp.floor(1000 * r) / 1000,
        lambda r: jnp.full_like(r, jnp.max(r * t**-0.3)),
        lambda r: t**0.2 * (1 - 1e-9 * r**-1.8),
    ]
    return GRID.integrate(t**-0.2 * jax.lax.switch(kind, rates, r))


FAULTS = ["monotone"] * 4 + ["finite"] * 3 + ["differentiable"] * 4


@pytest.mark.parametrize(("kind", "cause"), list(enumerate(FAULTS)))
def test_a_bad_error_is_refused_with_its_cause(kind, cause):
    with pytest.raises(ValueError, match=rf"error\(t, r\) must be [a-z ]*{cause}"):
        jc.optimize_cutoff(GRID, STABLE, error=Partial(faulty, np.int64(kind)), budget=1000)


@pytest.mark.parametrize("kind", [11, 12], ids=["a maximum", "a falling price"])
def test_no_false_success(kind):
    with pytest.warns(RuntimeWarning, match="did not converge"):
        found = jc.optimize_cutoff(GRID, STABLE, error=Partial(faulty, np.int64(kind)), budget=1000)
    assert not found.converged


@pytest.mark.parametrize(
    ("options", "kind", "cause"),
    [
        ({"error": lambda t, r: r}, TypeError, "one real number"),
        ({"error": lambda t, r: np.sum(np.sqrt(r))}, TypeError, "jax.numpy"),
        ({"error": 3}, TypeError, "must be a function"),
        ({"error": error_of(), "target_variance": 1}, ValueError, "target_error"),
        ({"target_error": 1, "budget": 9}, ValueError, "budget or target_error, not both"),
        ({"cost": Partial(weighted_jumps, 0.0)}, ValueError, "no default budget"),
        ({"cost": Partial(weighted_jumps, 1.0), "budget": 0.9}, ValueError, "between 1 and"),
    ],
)
def test_bad_arguments(options, kind, cause):
    with pytest.raises(kind, match=cause):
        jc.optimize_cutoff(GRID, STABLE, **options)


def test_an_error_means_what_it_means_at_each_call():
    weight = GRID.times**-0.4

    def error(t, r):
        return GRID.integrate(weight * r**0.5)

    for slope in (0.2, 0.4):
        weight[:] = GRID.times ** (-2 * slope)
        log_r = jc.optimize_cutoff(GRID, STABLE, error=error, budget=1000).cutoff.log_values
        assert np.polyfit(GRID.log_times, log_r, 1)[0] == pytest.approx(slope, rel=1e-10)


def test_transformations_through_an_error_that_is_not_separable(x64):
    grid = jc.Grid(jc.PowerKernel(0.3), size=64)

    def solve(p):
        measure = jc.Stable(p[0])

        def error(t, r):
            weights = jnp.stack([t ** -p[1], p[2] * jnp.exp(3 * t)])
            return jnp.sum(grid.integrate(weights * measure.small_jump_variance(r)) ** 3)

        found = jc.optimize_cutoff(grid, measure, error=error, budget=p[3])
        return jnp.log(found.error) + found.log_c + found.cutoff.log_values[30], found.converged

    point = np.array([1.5, 0.6, 0.3, 3.0])
    steps = 1e-6 * np.eye(4)
    points = np.vstack([point, point + steps, point - steps, [1.5, 0.6, -9.0, 3.0]])
    (values, converged), slopes = jax.jit(jax.vmap(jax.value_and_grad(solve, has_aux=True)))(points)
    assert converged.tolist() == [True] * 9 + [False]
    np.testing.assert_allclose(slopes[0], (values[1:5] - values[5:9]) / 2e-6, rtol=1e-5)
    assert np.isnan([values[-1], *slopes[-1]]).all()


@pytest.mark.parametrize("step", [0.2, 0.5, 0.9])
def test_a_step_in_the_weight_gets_nodes_unless_the_functional_is_tied_to_the_grid(step):
    cauchy = jc.Stable(1.0)

    def search(tied):
        grid = jc.Grid(jc.PowerKernel(0))

        def error(t, r):
            weight = jnp.where(t > step, 4, 1) * (np.ones(grid.size) if tied else 1)
            return grid.integrate(weight * cauchy.small_jump_variance(r))

        return jc.optimize_cutoff(grid, cauchy, budget=1000, error=error)

    # By Cauchy-Schwarz, with a tail of 2 / r and a variance of 2 r.
    least = 4 * (step + 2 * (1 - step)) ** 2 / 1000
    with pytest.warns(RuntimeWarning, match="changes abruptly") as warned:
        rough = search(tied=True)
    assert float(re.search(r"t = (\S+),", str(warned[0].message))[1]) == pytest.approx(step, 0.03)
    assert not rough.converged and 1e-4 < abs(rough.error / least - 1) < rough.residual
    assert search(tied=False).error == pytest.approx(least, rel=1e-7)


def test_a_weight_on_the_end_of_the_horizon(x64):
    """The error is right to 1e-3 or the search has not converged, under `jit` too."""
    grid, speeds = jc.Grid(jc.PowerKernel(0)), np.array([5, 250, 1000, 1e4, 1e5])

    def solve(speed):
        def error(t, r):
            return grid.integrate(jnp.exp(-2 * speed * (1 - t)) * STABLE.small_jump_variance(r))

        found = jc.optimize_cutoff(grid, STABLE, budget=1000, error=error)
        return found.error, found.converged

    errors, converged = jax.jit(lambda speeds: jax.lax.map(solve, speeds))(speeds)
    mirrored = [jc.Grid(jc.GammaKernel(0, speed)) for speed in speeds]
    exact = [jc.closed_form_cutoff(each, STABLE, budget=1000).variance for each in mirrored]
    assert converged.tolist() == [True, True, True, False, False]
    np.testing.assert_allclose(errors[:3], exact[:3], rtol=1e-5)


def test_the_search_leaves_a_saddle():
    grid, cauchy = jc.Grid(jc.CustomKernel(jnp.ones_like, breakpoints=[0.5])), jc.Stable(1.0)

    def error(t, r):
        halves = grid.integrate(jnp.stack([t > 0.5, t <= 0.5]) * cauchy.small_jump_variance(r))
        return jnp.sum(halves**-3) ** (-1 / 3)

    # Equal halves are stationary. It is better to leave one at the cap, where it costs 1 jump.
    found = jc.optimize_cutoff(grid, cauchy, budget=1000, error=error)
    assert found.converged
    assert found.error == pytest.approx((999**3 + 1) ** (-1 / 3), rel=1e-6)
