"""The coupled levels, and the gradients, of the processes on the ordered stream."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from montecarlo import assert_mean
from scipy import stats
from test_sde import times

import jaxcut as jc

CGMY = jc.CGMY(C=0.1, G=4, M=6, Y=1.4)


def processes():
    noise = jc.LevyProcess(CGMY, 0.5)
    sde = jc.SDE(noise, 1.0, drift=times(-4.0), diffusion=times(0.5), jump=times(1.0))
    grid = jc.Grid(jc.PowerKernel(0.3))
    integral = jc.LevyIntegral(
        grid, CGMY, jc.ConstantCutoff(0.5), times=[0.5, 1], small_jumps="drop"
    )
    return {
        "integral": (integral, lambda x: x[:, 0]),
        "watched SDE": (jc.Extremes(sde), lambda path: path.minimum),
    }


@pytest.mark.parametrize("name", ["integral", "watched SDE"])
def test_coarse_has_the_law_of_the_level_before_and_stays_close_to_fine(name):
    process, number = processes()[name]
    levels = process._levels()
    pairs = [[*map(number, jc.simulate(level, levels(level), 8192))] for level in range(3)]
    for before, (_, coarse) in zip(pairs, pairs[1:], strict=False):
        assert stats.ks_2samp(before[0], coarse).pvalue > 1e-3
    first, second = (np.var(fine - coarse) for fine, coarse in pairs[1:])
    # Uncoupled, both would be twice the variance. In the limit their ratio is 4^(1 - 2 / Y) = 0.55.
    assert 0 < second < 0.8 * first < 0.5 * np.var(pairs[0][0])
    work = [levels(level)._workload().work for level in (2, 3)]
    assert 3 < work[1] / work[0] <= 4


def test_what_has_no_cutoff_and_no_step_says_so():
    kou = jc.LevyProcess(jc.Kou(0.2, 3, 0.5, 10, 10), 1.0)
    assert kou._levels() == jc.Extremes(kou)._levels() == "exact"
    assert callable(jc.SDE(kou, 0.0)._levels())


def test_gradients_against_differences_of_the_exact_second_moment(x64):
    """Of dX = mu X dt + c X t^-sigma dZ, where Z has cut jumps, a Brownian part and arrivals."""
    start = {"x0": 1.2, "mu": -0.3, "c": 0.5, "sigma": 0.2, "shape": 2, "decay": 6, "vol": 0.3}
    start = {name: float(value) for name, value in (start | {"rate": 2, "size": -0.2}).items()}

    def model(p):
        measure = jc.Gamma(p["shape"], p["decay"]) + jc.Brownian(p["vol"])
        measure += jc.CompoundPoisson(p["rate"], p["size"])
        grid = jc.Grid(jc.PowerKernel(p["sigma"]))
        noise = jc.LevyIntegral(grid, measure, jc.ConstantCutoff(0.05), small_jumps="gaussian")
        coefficients = {"drift": lambda t, x: p["mu"] * x, "jump": lambda t, x: p["c"] * x}
        return jc.SDE(noise, p["x0"], max_step=1 / 64, **coefficients), lambda x: x**2

    def exact(x0, mu, c, sigma, shape, decay, vol, rate, size):
        mean = c * (shape / decay + rate * size) / (1 - sigma)
        variance = c**2 * (shape / decay**2 + vol**2 + rate * size**2) / (1 - 2 * sigma)
        return x0**2 * np.exp(2 * mu + 2 * mean + variance)

    found = jc.sensitivities(0, model, start, 10_000).gradient
    for name, value in start.items():
        up, down = (exact(**start | {name: value + h}) for h in (1e-5, -1e-5))
        slope, error = (up - down) / 2e-5, found.standard_error[name]
        assert abs(found.mean[name] - slope) < 4 * error, name
        assert error < 0.3 * abs(slope), name


def test_the_gradient_of_a_mean_supremum(x64):
    def supremum(p):
        process = jc.LevyProcess(jc.Brownian(p[0], drift=p[1]), 1.0)
        return jc.simulate(1, jc.Extremes(process), 10_000).maximum

    # E sup is sigma sqrt(2 / pi) with no drift, and a drift adds the mean time of the supremum.
    assert_mean(jax.jacfwd(supremum)(jnp.array([0.7, 0.0])), [np.sqrt(2 / np.pi), 0.5])


def test_an_exit_has_no_gradient(x64):
    noise = jc.LevyProcess(jc.Brownian(), 1.0)

    def touches(x0, upper):
        return 1.0 * (jc.Extremes(jc.SDE(noise, x0), upper=upper).sample(0).exit_time < 1)

    for argument in range(2):
        with pytest.raises(TypeError, match="miss a barrier"):
            jax.grad(touches, argument)(0.0, 1.0)


def brownian(sigma):
    return jc.LevyProcess(jc.Brownian(sigma), 1.0)


def test_a_tolerance_sees_what_the_users_step_sees():
    def pulse(t, x):
        return jnp.where((t > 0.3) & (t < 0.31), 100.0, 0.0)

    sde = jc.SDE(brownian(0.01), 0.0, drift=pulse, max_step=1e-3)
    assert abs(jc.estimate(0, sde, lambda x: x, tolerance=0.05).mean - 1) < 3 * 0.05


def test_no_level_steps_across_both_barriers():
    watched = jc.Extremes(jc.SDE(brownian(1.0), 0.0), lower=-0.02, upper=0.04)
    # Levels of a few steps would all say about 0.
    found = jc.estimate(0, watched, lambda path: path.exit_value > 0, tolerance=0.02)
    assert abs(found.mean - 1 / 3) < 0.06


def test_a_jump_of_size_zero_has_a_derivative(x64):
    def paths(size):
        noise = jc.LevyProcess(jc.CompoundPoisson(3, size), 1.0)
        return jc.simulate(0, jc.SDE(noise, 0.0, max_step=0.25), 4000)

    assert_mean(jax.jacfwd(paths)(0.0), 3)


@pytest.mark.parametrize(
    "make", [lambda x: jc.Kou(0, 3, 1 - x, 9, 5), lambda x: jc.Merton(0, x, 0, 1)]
)
def test_jumps_that_never_come_have_no_gradient(x64, make):
    with pytest.raises(TypeError, match="exactly 0"):
        jax.grad(lambda x: jc.estimate(0, jc.LevyProcess(make(x), 1.0), jnp.sin, 100).mean)(0.0)
