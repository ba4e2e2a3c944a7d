"""Derivatives of samples in the parameters of the measure and the kernel."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import cases
from jax.tree_util import Partial
from montecarlo import assert_mean

import jaxcut as jc

pytestmark = pytest.mark.usefixtures("x64")

GREEKS = cases("beyond")["greeks"]


def paths_and_slopes(process_of, parameters, n_paths=200_000):
    def paths(parameters):
        return (jc.simulate(0, process_of(parameters), n_paths),) * 2

    slopes, values = jax.jacfwd(paths, has_aux=True)(jnp.array(parameters, float))
    return np.asarray(values), np.asarray(slopes)


def put_slopes(case, n_paths=200_000, **options):
    """Each path's derivatives of the discounted put."""
    family, given = getattr(jc, case["model"]["name"]), case["model"]["params"]
    parameters = np.array(list(given.values()))
    z, slopes = paths_and_slopes(
        lambda x: jc.LevyProcess(family(*x), case["T"], **options), parameters, n_paths
    )
    nudges = 1e-6 * np.eye(len(parameters))
    ahead, behind = ([family(*x).cumulant(1) for x in parameters + s * nudges] for s in (1, -1))
    correction = case["T"] * np.subtract(ahead, behind) / 2e-6
    growth = case["r"] - case["q"] - float(family(*parameters).cumulant(1))
    spot = case["S0"] * np.exp(growth * case["T"] + z)[:, None]
    found = -np.exp(-case["r"] * case["T"]) * (spot < case["K"]) * spot * (slopes - correction)
    return found, [case["put"]["derivatives"][name] for name in given]


@pytest.mark.parametrize("case", GREEKS[:3], ids=lambda case: case["model"]["name"])
def test_derivatives_of_a_put_from_the_table(case):
    assert_mean(*put_slopes(case))


def test_derivatives_of_a_put_from_the_jumps_at_any_budget():
    few, many = (put_slopes(GREEKS[1], 30_000, budget=budget) for budget in (30, 100))
    assert_mean(*few)
    assert_mean(*many)
    np.testing.assert_array_less(many[0].std(axis=0), 1.2 * few[0].std(axis=0))


def test_a_scale_moves_each_path_exactly():
    """The cutoff, the drift and the Gaussian part all have to follow for this."""
    grid = jc.Grid(jc.PowerKernel(0.3))
    base = jc.Stable(1.5, beta=0.7) + jc.Brownian(0.5, 2) + jc.CompoundPoisson(3, [1.0, -0.5])

    def process(x):
        def cutoff(t):
            return 0.05 * x[0] ** 2 * t**0.3

        return jc.LevyIntegral(grid, x[0] * base, cutoff, times=[0.1, 1], small_jumps="gaussian")

    paths, slopes = paths_and_slopes(process, [-2.0], 100)
    np.testing.assert_allclose(slopes[..., 0], paths / -2, rtol=1e-6, atol=1e-6)


def wavy(height, t):
    return t**-0.2 * (1 + height * jnp.sin(30 * t))


def test_a_kernel_whose_derivative_varies_more_than_itself():
    measure = jc.Gamma(2, 3) + jc.Brownian(0.5) + jc.CompoundPoisson(3, 1.0)

    def process(x):
        grid = jc.Grid(jc.CustomKernel(Partial(wavy, x[0])))
        return jc.LevyIntegral(grid, measure, jc.ConstantCutoff(0.1), small_jumps="gaussian")

    x, slopes = paths_and_slopes(process, [0.0], 100_000)
    t = ((np.arange(100_000) + 0.5) / 100_000) ** 5
    change = 5 * t**0.8 * t**-0.2 * np.sin(30 * t)
    mean, variance = 2 / 3 + 3, 2 / 9 + 0.25 + 3
    assert_mean(slopes[:, 0], mean * change.mean())
    assert_mean((x - mean / 0.8) * slopes[:, 0], variance * (change * t**-0.2).mean())


def test_a_rate_has_a_score_and_no_pathwise_derivative():
    keys = jax.vmap(lambda row: jax.random.fold_in(jax.random.key(0), row))(np.arange(50))

    def process(rate):
        return jc.LevyProcess(jc.CompoundPoisson(rate, 1.0), 2.0)

    counts = jc.simulate(0, process(3.0), 50)
    scores = jax.jacfwd(lambda rate: jax.jit(jax.vmap(process(rate)._score()))(keys))(3.0)
    np.testing.assert_allclose(scores, counts / 3 - 2, atol=1e-12)
    with pytest.raises(TypeError, match="rate of a compound Poisson"):
        jax.grad(lambda rate: process(rate).sample(0))(3.0)


def test_reverse_mode_compiles_nothing_at_a_new_parameter(caplog):
    def value(shape):
        return jc.LevyProcess(jc.Gamma(shape, 3), 1.0).sample(0)

    jax.grad(value)(2.0)
    with jax.log_compiles():
        slope = jax.grad(value)(2.1)
    assert "Compiling" not in caplog.text
    assert slope > 0


def uniform_up_to(end, z):
    return jnp.where((z > 0) & (z < end), 2.0, 0.0)


def test_an_end_of_the_support_may_move():
    def process(x):
        return jc.LevyProcess(jc.CustomMeasure(Partial(uniform_up_to, x[0]), compensated=False), 1)

    # E Z = x^2, and its variance is 2 x^3 / 3.
    z, slopes = paths_and_slopes(process, [0.7])
    assert_mean(slopes[:, 0], 2 * 0.7)
    assert_mean(2 * (z - 0.7**2) * slopes[:, 0], 2 * 0.7**2)


def bump(rate, z):
    return rate * jnp.exp(-(((z - 0.3) / 0.01) ** 2))


def step_at(when, t):
    return jnp.where(t < when, 1.0, 2.0)


def stable_integral(grid, cutoff=0.5):
    return jc.LevyIntegral(grid, jc.Stable(1.0), jc.ConstantCutoff(cutoff), small_jumps="drop")


@pytest.mark.parametrize(
    ("process", "message"),
    [
        (
            lambda x: jc.LevyProcess(jc.CustomMeasure(Partial(bump, x), compensated=False), 1),
            "narrow bump",
        ),
        (
            lambda x: stable_integral(jc.Grid(jc.CustomKernel(Partial(step_at, x)))),
            "place of a step",
        ),
        (lambda x: stable_integral(jc.Grid(jc.PowerKernel(0), x)), "horizon"),
        (lambda x: stable_integral(jc.Grid(jc.PowerKernel(0)), x), "in its cutoff"),
        (lambda x: jc.LevyProcess(jc.Stable(-x), 1), "outside its range"),
    ],
)
def test_a_biased_gradient_is_refused(process, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jax.grad(lambda x: process(x).sample(0))(0.7)


def test_second_derivatives_and_traced_values_are_refused():
    def value(sigma):
        return jc.LevyProcess(jc.Brownian(sigma), 1.0).sample(0)

    with pytest.raises(TypeError, match="first derivatives only"):
        jax.hessian(value)(1.0)
    with pytest.raises(TypeError, match="concrete"):
        jax.jit(value)(1.0)
