"""`Extremes` against exact laws of first passage, suprema and exit times."""

import numpy as np
import pytest
from montecarlo import assert_cdf, assert_mean
from scipy import integrate, stats
from test_sde import PATHS, assert_within_four, driver, reference, times

import jaxcut as jc


@reference("extremes", "first_passage")
def test_first_passage_in_kous_model(case):
    measure = driver(case["model"]) + jc.Brownian(0, drift=case["drift"])
    # The exit time by T, of a process that runs on, is also a test of its law.
    watched = jc.Extremes(jc.LevyProcess(measure, 1.37 * case["T"]), upper=case["barrier"])
    paths = jc.simulate(0, watched, PATHS)
    assert_within_four(paths.exit_time <= case["T"], case["probability"])
    left = np.isfinite(paths.exit_time)
    np.testing.assert_array_equal(left, paths.maximum >= case["barrier"])
    np.testing.assert_array_equal(paths.exit_value[~left], paths.value[~left])
    # It either creeps over the barrier, or overshoots it by an exponential.
    overshoot = paths.exit_value[left] - case["barrier"]
    assert overshoot.min() == 0
    mean = 1 / case["model"]["params"]["eta_up"]
    # One case has few overshoots, and still tells their mean from twice or half of it.
    assert_mean(overshoot[overshoot > 0], mean, scale=2 * mean)


@reference("extremes", "mean_supremum")
def test_the_mean_supremum(case):
    process = jc.LevyProcess(driver(case["model"]), case["T"], budget=100)
    paths = jc.simulate(1, jc.Extremes(process), PATHS)
    if case["model"]["name"] != "SymmetricStable":
        found = np.stack([paths.maximum, paths.value, paths.value - paths.minimum], axis=1)
        assert_within_four(found, [case[f"mean_{x}"] for x in ("supremum", "terminal", "supremum")])
        return
    # The supremum has no variance, but a huge jump up counts equally in max(Z, 0), and one down in
    # neither. By scaling, E sup = alpha E max(Z, 0).
    rest = paths.maximum - np.maximum(paths.value, 0)
    assert_within_four(rest, case["mean_supremum"] * (1 - 1 / case["model"]["params"]["alpha"]))


@reference("extremes", "mean_exit_time")
def test_the_mean_exit_time_of_a_stable_process(case):
    """It is under 2e-4 likely to be inside at the horizon, and then has about a mean left to go."""
    horizon = 8 * case["mean_exit_time"][0]
    alpha = case["model"]["params"]["alpha"]
    process = jc.LevyProcess(driver(case["model"]), horizon, budget=300 if alpha > 1 else 150)
    for x0, expected in zip(case["x0"], case["mean_exit_time"], strict=True):
        lower, upper = np.array(case["interval"]) - x0
        found = jc.simulate(2, jc.Extremes(process, lower=lower, upper=upper), PATHS).exit_time
        assert_within_four(np.minimum(found, horizon), expected)


def test_one_bridge_gives_the_joint_law_of_the_maximum_and_the_passage():
    """With a single step, nothing but the bridge's own formulas is at work."""
    sde = jc.SDE(jc.LevyProcess(jc.Brownian(1, drift=0.5), 1.0), 0.0, max_step=1)
    paths = jc.simulate(3, jc.Extremes(sde, upper=0.7), PATHS)

    def passage(level):
        return stats.invgauss(1 / (0.5 * level), scale=level**2)

    assert_cdf(paths.exit_time, [0.1, 0.3, 0.6, 1], passage(0.7).cdf([0.1, 0.3, 0.6, 1]))
    both, _ = integrate.quad(lambda t: passage(0.7).pdf(t) * passage(0.8).cdf(1 - t), 0, 0.4)
    assert_mean((paths.exit_time < 0.4) & (paths.maximum > 1.5), both)


def test_two_barriers_and_the_range_of_brownian_motion():
    process = jc.LevyProcess(jc.Brownian(), 1.0)
    paths = jc.simulate(4, jc.Extremes(process, lower=-0.1, upper=0.2), PATHS // 2)
    assert_mean(np.stack([paths.exit_time, paths.exit_value], axis=1), [0.02, 0])
    assert_mean((paths.maximum - paths.minimum) ** 2, 4 * np.log(2))


def test_a_singular_kernel_changes_only_the_clock():
    grid = jc.Grid(jc.PowerKernel(0.45))
    noise = jc.LevyIntegral(grid, jc.Brownian(), jc.ConstantCutoff(1))
    paths = jc.simulate(5, jc.Extremes(noise, lower=-2), 20_000)
    moments = np.array([1e-12, 1e-6, 0.01, 1])
    assert_cdf(paths.exit_time, moments, 2 * stats.norm.sf(2 / np.sqrt(moments**0.1 / 0.1)))


def test_a_barrier_for_geometric_brownian_motion():
    sde = jc.SDE(
        jc.LevyProcess(jc.Brownian(0), [0.5, 1]), 1.0, diffusion=times(0.3), max_step=1 / 32
    )
    paths = jc.simulate(6, jc.Extremes(sde, lower=0.8), PATHS // 2)
    level = -np.log(0.8)
    assert_mean(
        paths.exit_time <= 1, stats.invgauss(0.09 / (0.045 * level), scale=level**2 / 0.09).cdf(1)
    )
    assert (paths.minimum <= paths.value.min(axis=1)).all()


def test_a_start_outside_and_a_path_with_no_noise():
    line = jc.LevyProcess(jc.Brownian(0, drift=2), 1.0)
    np.testing.assert_allclose(
        jc.Extremes(line, lower=-1, upper=0.7).sample(0), [2, 0, 2, 0.35, 0.7]
    )
    np.testing.assert_allclose(jc.Extremes(line, lower=1, upper=3).sample(0), [2, 0, 2, 0, 0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lower": 1, "upper": 1}, "lower must be below upper"),
        ({"lower": -1e-5, "upper": 1e-5}, "watch a shorter time"),
        ({"upper": np.nan}, "upper must be in"),
        ({"lower": [0, 1]}, "must be a number or have the shape of X"),
    ],
)
def test_bad_barriers_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jc.Extremes(jc.LevyProcess(jc.Brownian(), 1.0), **options)


def test_only_paths_with_known_jumps_can_be_watched():
    with pytest.raises(TypeError, match="a LevyProcess, a LevyIntegral or an SDE"):
        jc.Extremes(jc.Brownian())
