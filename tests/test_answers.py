"""Tolerances and gradients on the built-in processes, against reference values."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from catalogue import build, cases
from compiling import compilations
from montecarlo import STANDARD_ERRORS

import jaxcut as jc

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
BEYOND = cases("beyond")
GREEKS = BEYOND["greeks"]
PATHS = 40_000


def assert_close(found, expected):
    def compare(mean, error, value):
        assert abs(mean - value) < 4 * error

    jax.tree.map(compare, found.mean, found.standard_error, expected)


def option(case, payoff=lambda gain: jnp.maximum(gain, 0), **options):
    """The model of a put, and its parameters."""
    strike, discount = np.array([[case["K"]], [np.exp(-case["r"] * case["T"])]])

    def model(p):
        measure = getattr(jc, case["model"]["name"])(*(p[name] for name in case["model"]["params"]))
        forward = p["S0"] * jnp.exp((case["r"] - case["q"] - measure.cumulant(1)) * case["T"])
        process = jc.LevyProcess(measure, case["T"], **options)
        return process, lambda z: (discount * payoff(strike - forward * jnp.exp(z)))[0]

    return model, {"S0": case["S0"], **case["model"]["params"]}


def coarse(case):
    return jc.LevyProcess(build(case["model"]), case["T"], budget=3, small_jumps="drop")


def put_to_a_tolerance():
    model, parameters = option(GREEKS[1])
    return coarse(GREEKS[1]), model(parameters)[1], GREEKS[1]["put"]["price"], 0.15


def supremum_to_a_tolerance():
    case = [case for case in BEYOND["extremes"] if case["type"] == "mean_supremum"][2]
    return jc.Extremes(coarse(case)), lambda path: path.maximum, case["mean_supremum"], 2e-3


def sde_to_a_tolerance():
    case = [case for case in BEYOND["sde"] if case["type"] == "linear"][1]
    process = jc.SDE(
        coarse(case),
        case["x0"],
        drift=lambda t, x: case["mu"] * x,
        diffusion=lambda t, x: case["b"] * x,
        jump=lambda t, x: case["c"] * x,
        max_step=1.0,
    )
    return process, jnp.square, case["second_moment"], 0.04


def test_a_tolerance_is_met_from_a_budget_far_too_coarse():
    errors = []
    for problem in (put_to_a_tolerance, supremum_to_a_tolerance, sde_to_a_tolerance):
        process, statistic, exact, tolerance = problem()
        found = [jc.estimate(key, process, statistic, tolerance=tolerance) for key in range(3)]
        errors += [(each.mean - exact) / tolerance for each in found]
    assert np.sqrt(np.mean(np.square(errors))) < 1.25


@pytest.mark.parametrize("case", GREEKS, ids=lambda case: case["model"]["name"])
def test_every_derivative_of_a_put(case):
    found = jc.sensitivities(0, *option(case), PATHS)
    assert_close(found.value, case["put"]["price"])
    assert_close(found.gradient, case["put"]["derivatives"])


def test_the_greeks_of_a_digital():
    found = jc.sensitivities(0, *option(GREEKS[0], lambda gain: gain > 0), PATHS)
    assert_close(found.gradient, GREEKS[0]["digital_put"]["derivatives"])


def test_the_variance_of_a_gradient_does_not_grow_with_the_budget():
    few, many = (
        jc.sensitivities(0, *option(GREEKS[1], budget=budget), 4000, check=False).gradient
        for budget in (30, 3000)
    )
    for name, error in few.standard_error.items():
        assert many.standard_error[name] < 1.25 * error


def test_an_optax_loop_calibrates_and_compiles_once(x64):
    def loss(log_c):
        process = jc.LevyProcess(jc.CGMY(jnp.exp(log_c), 5, 5, 0.5), 1.0)
        # At C = 1 the variance is 2 Γ(3/2) / 5^(3/2).
        variance = jc.estimate(0, process, jnp.square, 10_000).mean
        return jnp.log(variance / np.sqrt(np.pi / 125)) ** 2

    optimizer, log_c = optax.sgd(0.5), jnp.log(jnp.float64(0.5))
    state = optimizer.init(log_c)
    for step in range(3):
        with compilations() as compiled:
            update, state = optimizer.update(jax.grad(loss)(log_c), state)
            log_c = optax.apply_updates(log_c, update)
        assert step == 0 or compiled == []
    # The variance goes as C, and has a relative standard error of 1.7%.
    assert abs(log_c) < STANDARD_ERRORS * 0.017


def central(function, point):
    def slope(name, step=1e-4):
        upper, lower = (function(point | {name: point[name] + h}) for h in (step, -step))
        return (upper - lower) / (2 * step)

    return {name: slope(name) for name in point}


def test_an_asian_put_against_differences_of_its_exact_price():
    times, u = np.arange(1, 5) / 4, np.arange(0.025, 100, 0.05)

    def model(p):
        return jc.LevyProcess(jc.NIG(**p), times), lambda z: jnp.maximum(1 - jnp.exp(z.mean()), 0)

    def exact(p):
        """The mean of the logarithms weighs the four increments by 1, 3/4, 1/2 and 1/4."""
        v = np.outer(0.5 + 1j * u, times)
        roots = np.sqrt(p["alpha"] ** 2 - p["beta"] ** 2) - np.sqrt(
            p["alpha"] ** 2 - (p["beta"] + v) ** 2
        )
        transform = np.exp(p["delta"] * roots.sum(axis=1) / 4)
        # Lewis's formula.
        return 1 - 0.05 * (transform.real / (u**2 + 0.25)).sum() / np.pi

    point = {"alpha": 15.0, "beta": -5.0, "delta": 0.5}
    found = jc.sensitivities(0, model, point, PATHS)
    assert_close(found.value, exact(point))
    assert_close(found.gradient, central(exact, point))


def test_an_sde_against_differences_of_its_exact_moment():
    def model(p):
        noise = jc.LevyProcess(jc.Gamma(p["shape"], 4), 1.0, budget=30)
        coefficients = {
            "drift": lambda t, x: p["mu"] * x,
            "diffusion": lambda t, x: p["b"] * x,
            "jump": lambda t, x: p["c"] * x,
        }
        return jc.SDE(noise, p["x0"], **coefficients), jnp.square

    def exact(p):
        jumps = p["shape"] * (2 * p["c"] / 4 + (p["c"] / 4) ** 2)
        return p["x0"] ** 2 * np.exp(2 * p["mu"] + p["b"] ** 2 + jumps)

    point = {"x0": 1.0, "mu": -0.2, "b": 0.2, "c": 0.5, "shape": 2.0}
    assert_close(jc.sensitivities(0, model, point, 10_000).gradient, central(exact, point))


def test_the_kernels_exponent_against_the_law():
    measure = jc.CGMY(1, 5, 8, 0.5)
    cutoff = jc.closed_form_cutoff(jc.Grid(jc.PowerKernel(0.3)), measure, budget=100).cutoff

    def model(p):
        grid = jc.Grid(jc.PowerKernel(p["sigma"]))
        return jc.LevyIntegral(grid, measure, cutoff, small_jumps="gaussian"), lambda x: jnp.cos(
            2 * x
        )

    def exact(p):
        return (
            jc.Law(jc.Grid(jc.PowerKernel(p["sigma"])), measure).characteristic_function(2.0).real
        )

    point = {"sigma": 0.3}
    assert_close(jc.sensitivities(0, model, point, PATHS).gradient, central(exact, point))
