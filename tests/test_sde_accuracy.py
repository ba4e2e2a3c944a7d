"""An SDE with default options is right: its steps, its domain, its effects and its clocks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import REFERENCE, build
from montecarlo import assert_estimate, assert_mean
from scipy import special

import jaxcut as jc

PATHS = 400_000
CASES = {case["type"]: case for case in REFERENCE["sde"]}


def brownian(horizon=1.0, sigma=1.0, **options):
    return jc.LevyProcess(jc.Brownian(sigma), horizon, **options)


def assert_reference(process, statistic, expected):
    found = jc.estimate(0, process, statistic, PATHS)
    np.testing.assert_array_less(np.abs(found.mean - np.array(expected)), 4 * found.standard_error)


def complex_of(pair):
    return np.array(pair["re"]) + 1j * np.array(pair["im"])


def test_a_skewed_noise():
    case = CASES["skewed"]
    noise = jc.LevyProcess(jc.Stable.from_scale(case["alpha"], beta=case["beta"]), case["T"])
    sde = jc.SDE(
        noise, case["x0"], drift=lambda t, x: jnp.sin(x), jump=lambda t, x: 1 + jnp.cos(x) / 2
    )
    assert_reference(sde, lambda x: jnp.exp(1j * x), complex_of(case["cf"]))


def test_a_stable_like_process():
    case = CASES["stable_like"]

    def effect(t, x, z):
        return jnp.sign(z) * jnp.abs(z) ** (1.7 / (case["middle"] + case["swing"] * jnp.sin(x)))

    sde = jc.SDE(jc.LevyProcess(jc.Stable(1.7), case["T"]), case["x0"], effect=effect)
    assert_reference(sde, lambda x: jnp.exp(1j * x), complex_of(case["cf"]))


def test_a_marcus_equation():
    case = CASES["marcus"]
    noise = jc.LevyProcess(build(case["model"]), case["T"])
    sde = jc.SDE(noise, case["x0"], effect=lambda t, x, z: jnp.sinh(jnp.arcsinh(x) + z) - x)
    assert_reference(sde, lambda x: x <= np.array(case["levels"]), case["cdf"])


def test_the_small_jumps_of_an_effect_keep_their_mean():
    """With most of the variance below the cutoff, E exp(Z) rests on the supplied compensator."""
    measure = jc.CGMY(0.05, 8, 8, 1.7) + jc.Brownian(0.3)
    noise = jc.LevyProcess(measure, 1.0, budget=30)
    sde = jc.SDE(noise, 1.0, effect=lambda t, x, z: x * jnp.expm1(z))
    # The Brownian part acts through the slope, in Itô's sense.
    assert_estimate(jc.estimate(0, sde, lambda x: x, 100_000), np.exp(measure.cumulant(1) - 0.045))


def hawkes(case, **options):
    return jc.SDE(
        jc.LevyProcess(jc.CompoundPoisson(1, 1.0), case["T"]),
        [case["base"], 0],
        drift=lambda t, x: jnp.array([case["decay"] * (case["base"] - x[0]), 0]),
        jump=lambda t, x: jnp.array([case["kick"], 1]),
        intensity=lambda t, x: x[0],
        **options,
    )


def test_a_hawkes_process():
    case = CASES["hawkes"]
    expected = case["mean_count"], case["laplace"]
    assert_reference(hawkes(case), lambda x: [x[1], jnp.exp(-case["u"] * x[1])], expected)


def test_a_hawkes_process_to_a_tolerance_and_watched():
    case = CASES["hawkes"]
    watched = jc.Extremes(hawkes(case))
    found = jc.estimate(0, watched, lambda path: path.maximum[1], tolerance=0.1)
    assert abs(found.mean - case["mean_count"]) < 0.3


def test_a_levy_process_on_a_cir_clock():
    case = CASES["clock"]
    sde = jc.SDE(
        jc.LevyProcess(build(case["model"]), case["T"]),
        [0, case["y0"]],
        drift=lambda t, x: jnp.array([0, case["speed"] * (case["level"] - x[1])]),
        diffusion=lambda t, x: jnp.array([0, case["volatility"] * jnp.sqrt(x[1])]),
        jump=lambda t, x: jnp.array([1.0, 0]),
        intensity=lambda t, x: x[1],
    )
    assert_reference(
        sde, lambda x: jnp.exp(1j * np.array(case["u"]) * x[0]), complex_of(case["cf"])
    )


@pytest.mark.parametrize("max_step", [None, 0.1])
@pytest.mark.parametrize("intensity", [lambda t, x: 1 - 2 * t, lambda t, x: (1 + x) ** 3])
def test_a_negative_or_exploding_intensity_is_refused(intensity, max_step):
    noise = jc.LevyProcess(jc.CompoundPoisson(1, 1.0), 1.0)
    with pytest.raises(ValueError, match="intensity is negative or NaN, or it explodes"):
        jc.SDE(noise, 0.0, intensity=intensity, max_step=max_step)


def test_gradients_through_an_effect_and_none_through_an_intensity():
    measure = jc.NIG(8, -2, 0.5)

    def model(scale):
        sde = jc.SDE(
            jc.LevyProcess(measure, 1.0, budget=50),
            1.0,
            effect=lambda t, x, z: x * jnp.expm1(scale * z),
        )
        return sde, lambda x: x

    exact = np.diff(np.exp(measure.cumulant([0.999, 1.001])))[0] / 0.002
    assert_estimate(jc.sensitivities(0, model, 1.0, 50_000).gradient, exact)
    with pytest.raises(TypeError, match="intensity has no gradient"):
        case = CASES["hawkes"]
        jc.sensitivities(
            0, lambda kick: (hawkes(case | {"kick": kick}, max_step=0.1), sum), 1.0, 10
        )


def test_a_noisy_spring_keeps_its_energy():
    def drift(t, x):
        return jnp.array([x[1], -4 * np.pi**2 * x[0]])

    spring = jc.SDE(
        brownian(10.0, 0.1), [1.0, 0], drift=drift, jump=lambda t, x: jnp.array([0, 1.0])
    )
    assert_estimate(jc.estimate(0, spring, lambda x: x, 500), [1, 0])
    assert abs(jc.estimate(0, spring, lambda x: x[0], tolerance=0.05).mean - 1) < 0.15


@pytest.mark.quick
def test_a_stiff_well_away_from_the_start():
    well = jc.SDE(brownian(sigma=10.0), 0.0, drift=lambda t, x: -100 * x**3)
    expected = 2**0.5 * special.gamma(0.75) / special.gamma(0.25)
    assert_estimate(jc.estimate(0, well, jnp.square, 20_000), expected)


def test_fast_forcing_and_a_pole_in_time():
    forced = jc.SDE(brownian(sigma=0.1), 0.0, drift=lambda t, x: jnp.cos(2 * np.pi * 512 * t))
    assert_estimate(jc.estimate(0, forced, lambda x: x, 10_000), 0, scale=0.1)
    pole = jc.SDE(brownian(), 0.0, jump=lambda t, x: t**-0.3)
    assert_estimate(jc.estimate(0, pole, jnp.square, PATHS), 2.5)


@pytest.mark.parametrize("options", [{}, {"max_step": 0.5}, {"scheme": "euler"}], ids=str)
def test_steps_end_at_a_window_of_one_minute(options):
    def volatility(t, x):
        return jnp.where((t > 0.3) & (t <= 0.3 + 2e-6), 1000.0, 1.0)

    sde = jc.SDE(brownian(), 0.0, jump=volatility, **options)
    assert_estimate(jc.estimate(0, sde, jnp.square, 50_000), 3)
    assert abs(jc.estimate(0, sde, jnp.square, tolerance=0.03).mean - 3) < 0.1


def test_what_no_step_can_follow_is_refused():
    with pytest.raises(ValueError, match="Give max_step"):
        jc.SDE(brownian(1e3), [1.0, 0], drift=lambda t, x: 1e3 * jnp.array([x[1], -x[0]]))


@pytest.mark.parametrize("with_two_gaussians", [False, True])
def test_the_weak_order_is_two(with_two_gaussians):
    """For dX = X dt + X dW, the error of E X against a finer path of the same draws."""

    def scheme(steps):
        share = 0.6 if with_two_gaussians else 1.0
        other = {"diffusion": lambda t, x: 0.4 * x} if with_two_gaussians else {}
        return jc.SDE(
            brownian(),
            1.0,
            drift=lambda t, x: x,
            jump=lambda t, x: share * x / 2,
            max_step=1 / steps,
            **other,
        )

    def errors(steps):
        pair = jc.Coupled(scheme(64), scheme(steps))
        return jc.estimate(0, pair, lambda x: [x[0] - x[1], x[0] ** 2 - x[1] ** 2], PATHS).mean

    np.testing.assert_allclose(np.log2(errors(4) / errors(8)), 1.85, atol=0.2)
    limit = jc.estimate(0, scheme(64), lambda x: [x, x * x], PATHS)
    assert_estimate(limit, np.exp([1, 2.25]))


def cir(rate, level, sigma, start, horizon):
    return jc.SDE(
        brownian(horizon),
        jnp.array([start, 0.0]),
        drift=lambda t, x: jnp.array([rate * (level - x[0]), x[0]]),
        jump=lambda t, x: jnp.array([sigma * jnp.sqrt(x[0]), 0]),
    )


def bond(rate, level, sigma, start, horizon):
    """Its price, and its duration in the short rate."""
    root = np.sqrt(rate**2 + 2 * sigma**2)
    below = (root + rate) * np.expm1(root * horizon) + 2 * root
    duration = 2 * np.expm1(root * horizon) / below
    factor = 2 * root * np.exp((rate + root) * horizon / 2) / below
    return factor ** (2 * rate * level / sigma**2) * np.exp(-duration * start), duration


FELLER_HOLDS, FELLER_FAILS = (2, 0.04, 0.4, 0.04, 1.0), (0.1, 0.1, 0.5, 0.05, 5.0)


@pytest.mark.parametrize("case", [FELLER_HOLDS, FELLER_FAILS])
def test_cir_with_a_plain_root(case):
    found = jc.estimate(0, cir(*case), lambda x: [jnp.exp(-x[1]), x[0] >= 0], 100_000)
    assert found.mean[1] == 1
    assert abs(found.mean[0] - bond(*case)[0]) < 4 * found.standard_error[0]


def test_the_gradient_of_cir_is_right_or_refused():
    def slope(case):
        def model(start):
            return cir(*case[:3], start, case[4]), lambda x: jnp.exp(-x[1])

        return jc.sensitivities(0, model, case[3], 50_000).gradient

    assert_estimate(slope(FELLER_HOLDS), -np.prod(bond(*FELLER_HOLDS)))
    with pytest.raises(TypeError, match="Feller"):
        slope(FELLER_FAILS)


def test_cir_under_vmap_stays_in_its_domain(x64):
    def paths(sigma):
        sde = jc.SDE(
            brownian(), 0.01, drift=lambda t, x: 0.01 - x, jump=lambda t, x: sigma * jnp.sqrt(x)
        )
        return jc.simulate(0, sde, 200)

    assert (jax.vmap(paths)(np.array([0.5, 1.0])) >= 0).all()


def test_geometric_brownian_motion_stays_positive():
    wild = jc.SDE(brownian(), 1.0, jump=lambda t, x: 4 * x)
    assert_estimate(jc.estimate(0, wild, jnp.log, 100_000), -8)


def test_small_steps_are_not_rounded_away_in_float32():
    sde = jc.SDE(brownian(sigma=0.0, dtype=np.float32), 1e4, drift=lambda t, x: 0.1, max_step=1e-3)
    assert float(sde.sample(0)) == pytest.approx(1e4 + 0.1, abs=2e-3)


def test_a_fold_has_levels():
    noise = jc.LevyProcess(jc.Stable.from_scale(1.5), 1.0, budget=4, small_jumps="drop")
    for step in (
        lambda x, e: x + e.drift + e.gaussian + e.jump,
        lambda x, e: x + e.between(e.start, e.end)[0] + e.gaussian + e.jump,
    ):
        found = jc.estimate(0, noise.fold(step, 0.0), jnp.cos, tolerance=0.005)
        assert abs(found.mean - np.exp(-1)) < 0.015


def test_coupled_cutoffs_that_cross_share_their_jumps():
    grid, measure = jc.Grid(jc.PowerKernel(0.25)), jc.Stable(1.0)
    cutoffs = jc.ConstantCutoff(0.01), lambda t: 0.02 * t**0.5
    a, b = (jc.LevyIntegral(grid, measure, cutoff, small_jumps="drop") for cutoff in cutoffs)
    found = jc.estimate(0, jc.Coupled(a, b), lambda x: (x[0] - x[1]) ** 2, 100_000)
    # The integral of t^(-1/2) 2 |0.01 - 0.02 √t|.
    assert_estimate(found, 0.02)
    with pytest.raises(ValueError, match="same measure"):
        jc.Coupled(a, jc.LevyIntegral(grid, jc.Stable(1.1)))


def test_dynamic_cutting_at_the_authors_h():
    found = jc.dynamic_cutoff(jc.Grid(jc.PowerKernel(0.25)), jc.Stable(1.0), 0.5, h=1e-4)
    # Jumps come at the rate 2 (t h)^-ε.
    assert found.cost == pytest.approx(400) and found.c == pytest.approx(0.01)
    assert found.variance == pytest.approx(0.02)


def test_times_may_be_unsorted_or_repeated():
    def paths(times):
        sde = jc.SDE(brownian(times), 1.0, drift=lambda t, x: -x, max_step=0.125)
        return jc.simulate(0, jc.Extremes(sde), 5)

    tidy, quoted = paths([0.25, 0.5, 1]), paths([1, 0.25, 1, 0.5])
    np.testing.assert_array_equal(quoted.value, tidy.value[:, [2, 0, 2, 1]])
    np.testing.assert_array_equal(quoted.exit_value, tidy.value[:, 2])


def test_a_proportional_jump_at_the_edge_and_a_far_edge():
    noise = jc.LevyProcess(jc.CompoundPoisson(2, -0.3), 1.0)
    options = {"diffusion": lambda t, x: 0.6 * jnp.sqrt(x), "jump": lambda t, x: x}
    falling = jc.SDE(noise, 0.04, drift=lambda t, x: 1.5 * (0.04 - x), **options)
    mean = 0.06 / 2.1 + (0.04 - 0.06 / 2.1) * np.exp(-2.1)
    assert_estimate(jc.estimate(0, falling, lambda x: x, 40_000), mean)
    share = jc.SDE(
        brownian(), 20.0, drift=lambda t, x: 50 - x, jump=lambda t, x: 1.2 * jnp.sqrt(x * (100 - x))
    )
    assert_estimate(jc.estimate(0, share, lambda x: x, 40_000), 50 - 30 / np.e)


def test_a_bessel_process_never_crosses_its_pole():
    bessel = jc.SDE(brownian(), 0.1, drift=lambda t, x: 1 / x)
    assert jc.simulate(0, bessel, 10_000).min() > 0
    assert_estimate(jc.estimate(0, bessel, jnp.square, 200_000), 3.01)


def test_an_intensity_on_a_noise_whose_cutoff_changes_with_its_steps():
    measure = jc.CGMY(1, 5, 8, 1.2)
    noise = jc.LevyProcess(measure, [1e-3, 0.5])
    assert noise.cutoff(5e-4) < noise.cutoff(0.25)
    doubled = jc.SDE(noise, 0.0, intensity=lambda t, x: 2 + 0 * x, max_step=0.1)
    ends = jc.simulate(0, jc.Extremes(doubled), 4000).value[:, -1]
    assert_mean(np.exp(ends), np.exp(measure.cumulant(1.0)))
