"""A Brownian vector on a clock."""

import jax.numpy as jnp
import numpy as np
import pytest
from montecarlo import assert_close, assert_estimate, assert_mean

import jaxcut as jc
from jaxcut.processes.subordinated import _root

COVARIANCE, DRIFT, U = np.array([[1, 0.6], [0.6, 2]]), np.array([0.3, -0.2]), np.array([0.7, -0.4])


def wave(shape, covariance, t):
    return (1 - (1j * U @ DRIFT - U @ covariance @ U / 2) / 2) ** (-shape * t)


@pytest.mark.parametrize("covariance", [COVARIANCE, np.array([[1, -2], [-2, 4]])])
def test_variance_gamma(covariance):
    process = jc.Subordinated(jc.LevyProcess(jc.Gamma(2, 2), [0.01, 1.0]), covariance, drift=DRIFT)
    exact = wave(2, covariance, np.array([0.01, 1.0]))
    assert_mean(np.exp(1j * jc.simulate(0, process, 100_000) @ U), exact)
    for options in ({"n_paths": 2**16, "points": "sobol"}, {"tolerance": 3e-3}):
        assert_estimate(jc.estimate(0, process, lambda x: jnp.exp(1j * x @ U), **options), exact)


def test_gradients():
    def model(p):
        covariance = jnp.array([[1, p[1]], [p[1], 2]])
        process = jc.Subordinated(
            jc.LevyProcess(jc.Gamma(p[0], 2), [0.5, 1.0]), covariance, drift=DRIFT
        )
        return process, lambda x: jnp.cos(x[-1] @ U)

    found = jc.sensitivities(0, model, np.array([2.0, 0.6]), 200_000).gradient
    moves = wave(2 + 1e-6, COVARIANCE, 1), wave(2, COVARIANCE + 1e-6 * (1 - np.eye(2)), 1)
    assert_close(found.mean, found.standard_error, (moves - wave(2, COVARIANCE, 1)).real / 1e-6)


def test_an_sde_as_a_clock():
    clock = jc.SDE(jc.LevyProcess(jc.Brownian(0), [1.0]), 0.0, drift=lambda t, x: 3 + 0 * x)
    assert_mean(jc.simulate(0, jc.Subordinated(clock, [[2.0]]), 20_000) ** 2, 6)


@pytest.mark.quick
def test_refusals():
    clock = jc.LevyProcess(jc.Gamma(2, 2), [0.5, 1.0])
    for covariance, message in (
        ([[1, 2], [2, 1]], "eigenvalue -1"),
        ([[1, 0.5], [0, 1]], "symmetric"),
        ([1, 2], "square"),
    ):
        with pytest.raises(ValueError, match=message):
            jc.Subordinated(clock, covariance)
    for falling in (jc.LevyProcess(jc.Brownian(0.1, 5), 1.0), clock.map(jnp.sin)):
        with pytest.raises(ValueError, match="never fall"):
            jc.Subordinated(falling, COVARIANCE)


def test_covariances_that_are_singular_to_rounding():
    x, rng = np.linspace(0, 1, 20), np.random.default_rng(0)
    samples = [rng.standard_normal((10, 20)).astype(np.float32) for _ in range(50)]
    for covariance in [np.exp(-((x - x[:, None]) ** 2) / 2), *(each.T @ each for each in samples)]:
        root = _root(covariance.astype(float))
        assert np.abs(root.T @ root - covariance).max() < 2e-5 * covariance.max()
    with np.errstate(all="ignore"):
        assert np.isnan(_root(np.array([[1, 1.001], [1.001, 1]]))).all()


def test_a_flight_has_no_standard_error():
    flight = jc.Subordinated(jc.LevyProcess(jc.Stable(0.4, beta=1), 1.0), np.eye(2))
    found = jc.estimate(0, flight, lambda x: [abs(x[0]), jnp.cos(x[1])], 20_000)
    assert np.isinf(found.standard_error).tolist() == [True, False]
