"""Every measure and kernel through the tails, the functionals and the solvers."""

import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import build, cases, each_case, grid_of
from jax.tree_util import Partial
from scipy import integrate, special

import jaxcut as jc
from jaxcut.functionals import interval_integrals
from jaxcut.model import model_of

GRID = jc.Grid(jc.PowerKernel(0.3))


def assert_tails(measure, case, rtol):
    # One length for every case, and so one compilation for each measure.
    rho, tail, variance = (np.resize(case[field], 16) for field in ("rho", "N", "V"))
    assert len(case["rho"]) <= 16
    np.testing.assert_allclose(measure.tail(rho), tail, rtol=rtol)
    np.testing.assert_allclose(measure.small_jump_variance(rho), variance, rtol=rtol)


@each_case("tails")
def test_tails(case):
    assert_tails(build(case["measure"]), case, 1e-10)


def power_density(weights, rates, index, z):
    side = (z < 0).astype(int)
    return weights[side] * jnp.exp(-rates[side] * jnp.abs(z)) * jnp.abs(z) ** (-1 - index)


def power_measure(weights, rates, index, drift=0.0):
    """Stable, tempered and finite measures as one function, which therefore compiles once."""
    numbers = (np.array(x, dtype=float) for x in (weights, rates, index))
    return jc.CustomMeasure(Partial(power_density, *numbers), drift=drift, compensated=True)


AS_CUSTOM = {
    "Stable": lambda alpha, M, beta: (alpha * M * (1 + beta * np.array([1, -1])), [0, 0], alpha),
    "CGMY": lambda C, G, M, Y: ([C, C], [M, G], Y),
    "Gamma": lambda shape, rate: ([shape, 0], [rate, rate], 0),
    "TemperedStableSubordinator": lambda alpha, C, rate: ([C, 0], [rate, rate], alpha),
}


def as_custom(name):
    for case in cases(name):
        if case["measure"]["name"] in AS_CUSTOM:
            yield (
                case,
                power_measure(*AS_CUSTOM[case["measure"]["name"]](**case["measure"]["params"])),
            )


def test_tails_through_custom_measure():
    for case, measure in as_custom("tails"):
        assert_tails(measure, case, 1e-10)


def assert_logs(found, expected):
    """A missing logarithm is that of an infinite variance."""
    assert found == pytest.approx(
        [np.inf if x is None else x for x in expected], rel=1e-9, abs=1e-9
    )


@each_case("optima")
def test_closed_form_and_fixed_cutoff(case):
    model, budget = (grid_of(case), build(case["measure"])), case["budget"]
    best, fixed = (
        solve(*model, budget=budget) for solve in (jc.closed_form_cutoff, jc.fixed_cutoff)
    )
    assert best.converged
    assert fixed.converged
    assert [best.cost, fixed.cost] == pytest.approx([budget, budget], rel=1e-10)
    assert_logs([best.log_c, best.log_variance], [case["log_c"], case["log_variance"]])
    assert_logs(
        [fixed.log_c, fixed.log_variance], [case["fixed_log_cutoff"], case["fixed_log_variance"]]
    )


def assert_search(case, measure):
    grid = grid_of(case)
    found = jc.optimize_cutoff(grid, measure, budget=case["budget"])
    tolerance = 1e-8 if case["kernel"]["name"] == "PowerKernel" else 1e-6
    tolerance *= max(1, abs(case["log_c"]))
    assert found.converged
    assert jc.log_distance(grid, found.cutoff, jc.KernelCutoff(grid, case["log_c"])) < tolerance
    assert found.log_c == pytest.approx(case["log_c"], abs=tolerance)
    assert found.log_variance == pytest.approx(case["log_variance"], abs=tolerance)


# Each pairing of a measure with a kernel takes seconds to compile.
@each_case("optima", lambda measure, kernel: kernel == "PowerKernel" or measure == "Stable")
def test_search(case):
    assert_search(case, build(case["measure"]))


def test_search_through_custom_measure():
    for case, measure in as_custom("optima"):
        if case["kernel"]["name"] == "PowerKernel":
            assert_search(case, measure)


def test_finite_measure():
    kou = power_measure([20, 5], [10, 5], -1)
    found = jc.optimize_cutoff(GRID, kou, budget=2.5, cap=np.inf)
    cost, _ = integrate.quad(lambda t: [2, 1] @ np.exp(-found.c * t**0.3 * np.array([10, 5])), 0, 1)
    assert cost == pytest.approx(2.5, rel=1e-8)
    with pytest.raises(ValueError, match="and 3, got 4: the measure has no more jumps"):
        jc.optimize_cutoff(GRID, kou, budget=4)
    with pytest.raises(ValueError, match="finite, with 3 jumps"):
        jc.optimize_cutoff(GRID, kou)


def test_naive_meixner_density():
    def meixner(z):
        return 0.7 * jnp.exp(2.5 * z / 0.3) / (z * jnp.sinh(jnp.pi * z / 0.3))

    assert np.isnan(meixner(1000.0))
    variance = 0.3**2 * 0.7 / (2 * np.cos(2.5 / 2) ** 2)
    assert jc.CustomMeasure(meixner).small_jump_variance(np.inf) == pytest.approx(
        variance, rel=1e-10
    )


@pytest.mark.parametrize("solve", [jc.closed_form_cutoff, jc.optimize_cutoff])
@pytest.mark.parametrize("unit", [1e-4, 1e4])
@pytest.mark.parametrize("cap", [0.3, np.inf])
def test_units_do_not_matter(solve, unit, cap):
    plain = solve(GRID, jc.CGMY(1, 2, 5, 0.8), budget=3, cap=cap)
    scaled = solve(GRID, jc.CGMY(unit**0.8, 2 / unit, 5 / unit, 0.8), budget=3, cap=cap * unit)
    assert scaled.c == pytest.approx(plain.c * unit, rel=1e-9)
    assert scaled.variance == pytest.approx(plain.variance * unit**2, rel=1e-9)


def test_cap_is_clipped_to_the_support():
    found = jc.closed_form_cutoff(GRID, jc.TruncatedStable(1.5), budget=0.01, cap=np.inf)
    assert found.cutoff(1.0) == 1
    assert found.cost == pytest.approx(0.01, rel=1e-10)


def between(rate, index, low, high):
    """The integral of z e^(-rate z) z^(-1-index) from low to high."""
    return integrate.quad(lambda z: np.exp(-rate * z) * z**-index, low, high, epsrel=1e-12)[0]


@pytest.mark.parametrize("rho", [0.05, 3.0])
def test_drift(x64, rho):
    """b(rho) from each process's definition. With g = t^-0.3 the drift is b(rho) / 0.7."""
    gamma_mean = 2 * between(3, 0, 0, 1)
    expected = [
        (jc.Stable(0.5, 2, 0.5), 2 * rho**0.5),
        (jc.Stable(1.5, 2, -1), 12 * rho**-0.5),
        (jc.Stable(1, 2, 1), 4 * (np.log(rho) + np.euler_gamma - 1)),
        (
            jc.CGMY(2, 3, 5, 1.5),
            2 * special.gamma(-0.5) * (5**0.5 - 3**0.5)
            - 2 * (between(5, 1.5, rho, np.inf) - between(3, 1.5, rho, np.inf)),
        ),
        (
            power_measure([2, 1], [5, 3], 1.5, drift=0.4),
            0.4 + 2 * between(5, 1.5, 1, rho) - between(3, 1.5, 1, rho),
        ),
        (power_measure([2, 0], [3, 3], 0, drift=gamma_mean), 2 * between(3, 0, 0, rho)),
    ]
    for measure, rate in expected:
        model = model_of(GRID, measure, jc.ConstantCutoff(rho))
        drift = interval_integrals(model.drift, model.geometry, np.ones(1))
        assert drift[0] == pytest.approx(rate / 0.7, rel=1e-9), measure


def peaked(width, z):
    return jnp.exp(-jnp.abs(z)) + jnp.exp(-(((z - 1.3) / width) ** 2)) / width


@pytest.mark.parametrize("width", [0.03, 0.005, 1e-4])
def test_narrow_peak_is_found(width):
    found = jc.CustomMeasure(Partial(peaked, width))
    assert found.tail(0.0) == pytest.approx(2 + np.sqrt(np.pi), rel=1e-10)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: power_measure([1, -1], [1, 1], 0.5), "must not be negative"),
        (lambda: power_measure([1, 1], [1, 1], 2), r"grows like \|z\|\^-3 at 0"),
        (lambda: power_measure([1, 1], [0, 0], 0), "must decay faster"),
        (lambda: power_measure([1, 1], [1, -1], 0), "must be finite"),
        (lambda: power_measure([1, np.nan], [1, 1], 0), "must be finite"),
        (lambda: power_measure([0, 0], [1, 1], 0), "density is 0"),
        (lambda: jc.CustomMeasure(lambda z: jnp.exp(-z * z) / abs(z - 2.3)), "next to z = 2.3"),
    ],
)
def test_not_a_levy_density(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()
