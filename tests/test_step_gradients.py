"""The gradient of a mean includes the steps of its statistic, or is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from montecarlo import assert_close, assert_estimate
from scipy import integrate
from scipy.stats import norm

import jaxcut as jc

PATHS = 400_000
LOG_RETURN = jc.LevyProcess(jc.Brownian(0.2, -0.02), 1.0)


def d(level):
    return (np.log(100 / level) + 0.02) / 0.2


PAYOFFS = {
    "digital": (lambda s: s > 100, norm.pdf(d(100) - 0.2) / 20),
    "remote": (lambda s: jnp.where(s > 180, s, 0), norm.cdf(d(180)) + norm.pdf(d(180)) / 0.2),
    "lost": (lambda s: s * (s > 55), norm.cdf(d(55)) + norm.pdf(d(55)) / 0.2),
    "call": (lambda s: jnp.where(s > 100, s - 100, 0), norm.cdf(d(100))),
    "thrice": (lambda s: (s > 100) & (s > 100) & (s > 100), norm.pdf(d(100) - 0.2) / 20),
    "clipped": (lambda s: 0.9 * jnp.maximum(s - 100, 0) > 0, norm.pdf(d(100) - 0.2) / 20),
    "worthless": (lambda s: jnp.maximum(s - 100, 0) == 0, -norm.pdf(d(100) - 0.2) / 20),
    "chosen": (lambda s: jnp.where(s > 100, s - 100, 0) > 0, norm.pdf(d(100) - 0.2) / 20),
    "argmax": (lambda s: jnp.argmax(jnp.array([100, s])), norm.pdf(d(100) - 0.2) / 20),
    "floor": (lambda s: jnp.floor(s), 1.0),
    "remainder": (lambda s: s - s % 7.0, 1.0),
    "quotient": (lambda s: s // 7 * 7, 1.0),
    "digitize": (
        lambda s: jnp.digitize(s, np.array([90.0, 120.0])),
        (norm.pdf(d(90) - 0.2) + norm.pdf(d(120) - 0.2)) / 20,
    ),
    "cond": (
        lambda s: jax.lax.cond(s > 100, lambda: 1.0, lambda: 0.0),
        norm.pdf(d(100) - 0.2) / 20,
    ),
}


@pytest.mark.parametrize(("payoff", "delta"), PAYOFFS.values(), ids=PAYOFFS)
def test_deltas_against_black_and_scholes(payoff, delta):
    def model(spot):
        return LOG_RETURN, lambda z: payoff(spot * jnp.exp(z))

    found = jc.sensitivities(0, model, 100.0, 4 * PATHS).gradient
    assert_estimate(found, delta)


def test_errors_cover_the_truth_over_many_keys():
    def model(spot):
        return LOG_RETURN, lambda z: spot * jnp.exp(z) > 100

    found = [jc.sensitivities(key, model, 100.0, 20_000).gradient for key in range(60)]
    scores = np.array([(x.mean - PAYOFFS["digital"][1]) / x.standard_error for x in found])
    assert abs(scores.mean()) < 0.5 and 0.7 < scores.std() < 1.35


@pytest.mark.quick
def test_grad_through_a_step_in_a_map_with_many_parameters(x64):
    def chance(shifts):
        pair = jc.Independent([LOG_RETURN.map(lambda z: z + shifts.sum() > 0), LOG_RETURN])
        return jc.estimate(0, pair, lambda x: x[0] + x[1], PATHS).mean

    np.testing.assert_allclose(jax.grad(chance)(np.zeros(30)), norm.pdf(0.1) / 0.2, rtol=0.03)


def test_a_barrier_at_many_dates_in_a_loop_or_not():
    process = jc.LevyProcess(jc.Brownian(), np.arange(1.0, 21))

    def model(level):
        def in_a_loop(path):
            return jax.lax.scan(lambda safe, x: (safe & (x < level), None), True, path)[0]

        ways = lambda x: [(x < level).all(), (jax.lax.cummax(x) < level).all(), in_a_loop(x)]  # noqa: E731
        return process, ways

    # The density of the walk that has survived, by convolution.
    def survival(level, step=0.01):
        x = level - step * (np.arange(4000) + 0.5)
        density = norm.pdf(x)
        for _ in range(19):
            density = np.convolve(density, norm.pdf(step * np.arange(-800, 801)), "same") * step
        return density.sum() * step

    found = jc.sensitivities(0, model, 3.0, PATHS).gradient
    assert_estimate(found, (survival(3.01) - survival(2.99)) / 0.02)


def up_and_out(spot):
    barrier = np.log(130 / spot)

    def alive(x):
        return norm.pdf(x, -0.02, 0.2) * -np.expm1(-2 * barrier * (barrier - x) / 0.04)

    call = integrate.quad(
        lambda x: (spot * np.exp(x) - 100) * alive(x), np.log(100 / spot), barrier
    )
    return call[0]


@pytest.mark.parametrize("by_exit", [False, True])
def test_the_delta_of_a_barrier_option(by_exit):
    def model(spot):
        def payoff(path):
            alive = jnp.isinf(path.exit_time) if by_exit else spot * jnp.exp(path.maximum) < 130
            return jnp.maximum(spot * jnp.exp(path.value) - 100, 0) * alive

        return jc.Extremes(LOG_RETURN, upper=jnp.log(130 / spot) if by_exit else np.inf), payoff

    found = jc.sensitivities(0, model, 100.0, PATHS).gradient
    assert_estimate(found, (up_and_out(100.01) - up_and_out(99.99)) / 0.02, scale=0.2)


def test_survival_has_a_gradient_and_the_time_of_exit_has_none():
    def model(statistic):
        def build(sigma):
            return jc.Extremes(jc.LevyProcess(jc.Brownian(sigma), 1.0), upper=1.0), statistic

        return build

    found = jc.sensitivities(0, model(lambda path: path.exit_time > 1), 1.0, PATHS).gradient
    assert_estimate(found, -2 * norm.pdf(1))
    with pytest.raises(TypeError, match="time and the place of an exit"):
        jc.sensitivities(0, model(lambda path: path.exit_time > 0.7), 1.0, 1000)


def test_an_atom_next_to_a_step_is_told_from_one_on_it():
    process = jc.LevyProcess(jc.CompoundPoisson(1.0, norm()), 1.0)

    def model(level):
        return process, lambda x: x > level

    counts = np.arange(1, 20)
    density = np.exp(-1) / np.cumprod(counts * 1.0) @ norm.pdf(0.05, 0, counts**0.5)
    found = jc.sensitivities(0, model, 0.05, PATHS).gradient
    assert_close(found.mean, found.standard_error, -density, scale=0.4)
    with pytest.raises(ValueError, match="exactly on a step"):
        jc.sensitivities(0, model, 0.0, 10_000)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (
            lambda p: (jc.SDE(LOG_RETURN, p, drift=lambda t, x: -jnp.sign(x), max_step=0.1), abs),
            "step",
        ),
        (
            lambda p: (LOG_RETURN.fold(lambda x, e: x + (x > e.gaussian), p, max_step=0.1), abs),
            "step",
        ),
        (lambda p: (LOG_RETURN, lambda z: jnp.argsort(jnp.array([z, p]))[0]), "argsort"),
        (
            lambda p: (
                jc.LevyProcess(
                    jc.CustomMeasure(lambda z: p * norm_pdf(z, 1) + norm_pdf(z, 3)), 1.0, budget=9
                ),
                abs,
            ),
            "nearly 0",
        ),
    ],
    ids=["drift", "fold", "argsort", "valley"],
)
def test_what_cannot_be_done_is_refused(model, message):
    with pytest.raises(TypeError, match=message):
        jc.sensitivities(0, model, 0.5, 100)


@pytest.mark.parametrize("gate", [lambda t, x: t > 0.8, lambda t, x: x[1] > 0.2])
def test_a_step_behind_another_condition_is_refused(gate):
    def model(start):
        def drift(t, x):
            return jnp.array([0, 0, 1.0 * ((x[0] > 0.5) & gate(t, x))])

        return jc.SDE(LOG_RETURN, jnp.array([start, 0, 0]), drift=drift, max_step=0.1), sum

    with pytest.raises(TypeError, match="step in its state"):
        jc.sensitivities(0, model, 0.0, 100)


def norm_pdf(z, mean):
    return jax.scipy.stats.norm.pdf(z, mean, 0.1)


def test_a_kink_in_a_coefficient_is_no_step():
    def model(x0):
        drift = lambda t, x: jnp.where(x > 0, -x, 0) + jnp.minimum(x, 0) * -1.0  # noqa: E731
        return jc.SDE(LOG_RETURN, x0, drift=drift), lambda x: x

    assert jc.sensitivities(0, model, 0.1, 100).gradient.mean == pytest.approx(np.exp(-1), 1e-3)
