"""Gradients of means and samples, on processes with closed forms and loops of random length."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiling import compilations
from montecarlo import STANDARD_ERRORS
from scipy.stats import norm

import jaxcut as jc
from jaxcut._numerics.internals import is_traced
from jaxcut.processes.base import AbstractJumpProcess, Workload

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
PATHS = 40_000


def count_arrivals(key, rate, size):
    """The number of arrivals by time 1, and the sum of their sizes."""

    def arrive(state):
        time, count, total = state
        wait = jax.random.exponential(jax.random.fold_in(key, count + 1))
        return time + wait, count + 1, total + size

    start = jax.random.exponential(jax.random.fold_in(key, 0)), 0, jnp.zeros(())
    return jax.lax.while_loop(lambda state: state[0] < rate, arrive, start)[1:]


class _Path(eqx.Module):
    rate: jax.Array
    size: jax.Array

    def __call__(self, key):
        return count_arrivals(key, self.rate, self.size)[1]


class _Score(eqx.Module):
    rate: jax.Array

    def __call__(self, key):
        return count_arrivals(key, self.rate, 0.0)[0] * jnp.log(self.rate) - self.rate


class Arrivals(AbstractJumpProcess):
    """`size` times a Poisson count."""

    _tables: _Path
    dtype = np.dtype(float)

    def __init__(self, rate, size):
        self._tables = _Path(*(x if is_traced(x) else np.float64(x) for x in (rate, size)))

    def _score(self):
        return _Score(self._tables.rate) if is_traced(self._tables.rate) else None

    def _workload(self):
        return Workload(8, 50.0)


class Normal(jc.AbstractProcess):
    mean: float
    deviation: float

    def sample(self, key):
        return self.mean + self.deviation * jax.random.normal(key)


def assert_close(found, expected):
    def compare(mean, error, value):
        np.testing.assert_array_less(np.abs(mean - value), STANDARD_ERRORS * error + 1e-12)

    jax.tree.map(compare, found.mean, found.standard_error, expected)


def laplace(p):
    """E exp(-u size N) = exp(rate (exp(-u size) - 1)), through both combinations."""
    process = jc.Independent([Arrivals(p["rate"], p["size"]), Normal(0.0, 1.0)])
    return process.map(lambda x: x[0] * p["u"]), lambda x: 100 + jnp.exp(-x)


def exact_laplace(p):
    return 100 + jnp.exp(p["rate"] * (jnp.exp(-p["u"] * p["size"]) - 1))


POINT = {"rate": 2.0, "size": 0.5, "u": np.array([0.5, 2.0])}


def test_sensitivities_need_no_setting_and_have_the_parameters_structure():
    found = jc.sensitivities(0, laplace, POINT, PATHS)
    with jax.enable_x64(True):
        assert_close(found.value, exact_laplace(POINT))
        assert_close(found.gradient, jax.jacfwd(exact_laplace)(POINT))
    assert found.gradient.mean["u"].shape == (2, 2) and "'rate': [" in repr(found)
    # Without a baseline the offset of 100 would make this 0.35.
    assert found.gradient.standard_error["rate"].max() < 0.002


def test_grad_and_jacfwd_of_an_estimate_agree_and_compile_once(x64):
    def mean(p):
        return jc.estimate(0, *laplace(p), PATHS).mean

    expected = jc.sensitivities(0, laplace, POINT, PATHS, check=False).gradient.mean
    jax.tree.map(np.testing.assert_allclose, jax.jacfwd(mean)(POINT), expected)
    gradient = jax.grad(lambda p: mean(p)[1])
    np.testing.assert_allclose(gradient(POINT)["rate"], expected["rate"][1])
    with compilations() as compiled:
        gradient(POINT | {"rate": 2.1, "size": 0.4})
    assert compiled == []


def test_grad_of_samples_passes_through_a_loop_and_many_constants(x64):
    weights = np.linspace(0, 1, 50)

    def total(size, weights):
        return jc.simulate(0, Arrivals(2.0, size).map(lambda x: x**2 * weights), 1000).sum()

    def mean(size, weights):
        return jc.estimate(0, Arrivals(2.0, size), lambda x: x**2 * weights.sum(), 1000).mean

    squares = (jc.simulate(0, Arrivals(2.0, 1.0), 1000) ** 2).sum()
    for function, scale in ((total, squares), (mean, squares / 1000)):
        gradient = jax.grad(function, (0, 1))
        size, each = gradient(0.5, weights)
        np.testing.assert_allclose(size, 25 * scale)
        np.testing.assert_allclose(each, scale / 4)
        with compilations() as compiled:
            gradient(0.6, 2 * weights)
        assert compiled == []


def test_what_would_be_biased_is_refused(x64):
    def mean(size, **options):
        return jc.estimate(0, Arrivals(2.0, size), jnp.square, **options).mean

    class Wrapped(jc.AbstractProcess):
        inner: jc.AbstractProcess

        def sample(self, key):
            return self.inner.sample(key)

    for function, message in (
        (lambda rate: jc.simulate(0, Arrivals(rate, 1.0), 10).sum(), "rate of a compound"),
        (lambda rate: jc.estimate(0, Wrapped(Arrivals(rate, 1.0)), abs, 10).mean, "rate of a"),
        (jax.grad(lambda size: Arrivals(2.0, size).sample(0) ** 2), "first derivatives only"),
        (jax.grad(lambda size: mean(size, n_paths=10)), "first derivatives only"),
        (lambda size: mean(size, tolerance=0.1), "give n_paths"),
        (jax.jit(lambda size: mean(size, n_paths=10)), "cannot be traced by jit"),
    ):
        with pytest.raises(TypeError, match=message):
            jax.grad(function)(1.0)


@pytest.mark.parametrize("deviation", [1.0, 0.01])
def test_a_discontinuous_statistic_has_its_steps_in_its_gradient(deviation):
    def model(p):
        # A barrier's pathwise derivative is wrong without being 0. The kink's is right.
        return Normal(*p), lambda x: {
            "digital": x < 100,
            "barrier": jnp.where(x > 100, x - 100 + deviation, 0),
            "kink": jnp.maximum(x - 100, 0),
        }

    found = jc.sensitivities(0, model, (100, deviation), 200_000).gradient
    peak = norm.pdf(0)
    by_mean = {"digital": -peak / deviation, "barrier": 0.5 + peak, "kink": 0.5}
    assert_close(found, (by_mean, {"digital": 0, "barrier": peak, "kink": peak}))
    assert found.standard_error[0]["digital"] < 0.02 / deviation
    assert found.standard_error[0]["kink"] == pytest.approx(0.5 / 200_000**0.5, rel=0.01)


def test_grad_passes_kinks_and_steep_slopes():
    def statistic(x):
        return jnp.where(x > 0, x, 0) + jax.nn.sigmoid(100 * x)

    slope = jax.grad(lambda m: jc.estimate(0, Normal(m, 1.0), statistic, PATHS).mean)(0.0)
    assert abs(slope - 0.5 - norm.pdf(0)) < STANDARD_ERRORS * 2.7 / PATHS**0.5


def test_a_step_in_one_parameter_of_many():
    def smooth_but_for_one(p):
        process = jc.Independent([Normal(p[0], p[1]), Normal(-p[4], 1.0).map(lambda x: x > 0)])
        return process, lambda x: p[2] * x[0] ** 2 + p[3] * jnp.sin(x[0]) + x[1]

    found = jc.sensitivities(0, smooth_but_for_one, np.array([1, 1, 0.5, 1, 1]), PATHS).gradient
    assert abs(found.mean[4] + norm.pdf(1)) < STANDARD_ERRORS * found.standard_error[4]
    assert found.standard_error[4] < 0.05 * norm.pdf(1)


def test_a_count_in_a_users_process_is_refused():
    class Count(jc.AbstractProcess):
        rate: float

        def sample(self, key):
            return count_arrivals(key, self.rate, 1.0)[1]

    with pytest.raises(TypeError, match="while_loop"):
        jc.sensitivities(0, lambda p: (Count(p), abs), 2.0, PATHS)


@pytest.mark.parametrize(
    ("model", "parameters", "message"),
    [
        (lambda p: Normal(p, 1.0), 0.0, "must return the pair"),
        (lambda p: (abs, Normal(p, 1.0)), 0.0, "must be a process"),
        (lambda p: (Normal(0.0, 1.0), abs), 0.0, "depends on the parameters"),
        (laplace, {"rate": "2"}, "parameters must be a real number"),
        (laplace, {"rate": np.nan}, "parameters must be in"),
        (laplace, {}, "at least one number"),
        (None, 0.0, "model must be a function"),
    ],
)
def test_refusals(model, parameters, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jc.sensitivities(0, model, parameters, 10)
