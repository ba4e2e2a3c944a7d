"""Maximum likelihood, on real and on simulated returns."""

import functools

import numpy as np
import pandas as pd
import pytest
from arch.data import sp500
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import jaxcut as jc


@functools.cache
def prices():
    return sp500.load()["Adj Close"]


def returns():
    return np.log(prices()).diff()


def nig_draws(rng, dt, n, alpha=50.0, beta=-8.0, delta=2.0, drift=0.3):
    clock = rng.wald(delta * dt / np.sqrt(alpha**2 - beta**2), (delta * dt) ** 2, n)
    return drift * dt + beta * clock + np.sqrt(clock) * rng.standard_normal(n)


@pytest.mark.quick
def test_nig_on_the_sp500():
    found = jc.fit(jc.NIG, returns(), dt=1 / 252)
    assert found.converged and abs(found.log_likelihood - 15747.5316) < 1e-4
    alpha, beta, delta, drift = found.parameters.values()
    exact = stats.norminvgauss(alpha * delta / 252, beta * delta / 252, drift / 252, delta / 252)
    assert_allclose(exact.logpdf(returns()[1:]).sum(), found.log_likelihood, atol=1e-5, rtol=0)
    assert "standard error" in found._repr_html_() and "NIG(" in repr(found)
    curve = jc.plot.fit(found, ax=Figure().add_subplot()).lines[1]
    assert_allclose(curve.get_ydata(), exact.pdf(curve.get_xdata()), 1e-6)


@pytest.mark.parametrize("unit, dt", [(1e4, 1.0), (1e-6, 86400.0)])
def test_units_change_nothing(unit, dt):
    found = jc.fit(jc.NIG, (unit * returns()).tolist(), dt=dt)
    assert abs(found.log_likelihood + 5030 * np.log(unit) - 15747.5316) < 1e-4


@pytest.mark.parametrize("dt", [1.0, 1 / 252])
def test_stable_on_the_sp500(dt):
    found = jc.fit(jc.Stable, returns(), dt=dt)
    assert found.converged and 15679.4 < found.log_likelihood < 15680


@pytest.mark.parametrize("family", [jc.CGMY, jc.Meixner, jc.Merton, jc.Kou])
def test_other_families_come_near_nig(family):
    found = jc.fit(family, returns(), dt=1 / 252)
    assert found.converged and abs(found.log_likelihood - 15747) < 75
    assert all(0 < error < np.inf for error in found.standard_error.values())


@pytest.mark.quick
def test_uneven_steps_against_weighted_least_squares():
    days = returns().index.to_series().diff().dt.days[:400]
    x, dt = returns()[1:400].to_numpy(), days[1:].to_numpy()
    drift = x.sum() / dt.sum()
    sigma = np.sqrt(np.mean((x - drift * dt) ** 2 / dt))
    errors = np.array([sigma / np.sqrt(2 * len(x)), sigma / np.sqrt(dt.sum())])
    family = jc.fit(jc.Brownian, returns()[:400].to_frame(), dt=days)
    own = jc.fit(lambda p: jc.Brownian(*p), x, dt=dt, init=np.array([1.0, 0.0]))
    for values, doubts in (
        (list(family.parameters.values()), list(family.standard_error.values())),
        (own.parameters, own.standard_error),
    ):
        assert_allclose((np.array(values) - [sigma, drift]) / errors, 0, atol=2e-3)
        assert_allclose(doubts, errors, 1e-3)


def test_standard_errors_cover_the_truth():
    rng, truth, scores = np.random.default_rng(0), np.array([50, -8, 2, 0.3]), []
    for _ in range(200):
        found = jc.fit(jc.NIG, nig_draws(rng, 1 / 252, 2500), dt=1 / 252)
        values, errors = (list(d.values()) for d in (found.parameters, found.standard_error))
        scores.append((values - truth) / errors)
    covered = (np.abs(scores) < 1.96).mean(axis=0)
    assert_allclose(covered, 0.95, atol=3 * np.sqrt(0.95 * 0.05 / 200), rtol=0)
    assert_allclose(np.std(scores, axis=0), 1, atol=3 / np.sqrt(400), rtol=0)


@pytest.mark.parametrize(
    "model, init, name",
    [
        (jc.Stable, None, "alpha"),
        (jc.NIG, None, "alpha"),
        (lambda p: jc.Merton(p["sigma"], p["rate"], 0, 5), {"sigma": 1.0, "rate": 0.1}, "rate"),
    ],
)
def test_a_maximum_on_the_boundary(model, init, name):
    x = np.random.default_rng(1).uniform(-1, 1, 400)
    x = np.append(x, -x)
    with pytest.warns(RuntimeWarning, match="boundary"):
        found = jc.fit(model, x, init=init)
    assert not found.converged and name in found.on_boundary
    assert np.isnan(found.standard_error[name])
    assert abs(found.log_likelihood - stats.norm.logpdf(x, 0, x.std()).sum()) < 0.05


@pytest.mark.quick
@pytest.mark.parametrize(
    "data, dt, message",
    [
        (prices, 1, "prices"),
        (lambda: np.log(prices())[:60], 1, "prices"),
        (lambda: returns().mask(returns() > 0.05), 1, "missing"),
        (lambda: returns().astype("Float64").mask(returns() > 0.05), 1, "missing"),
        (lambda: returns()[:8], 1, "too few"),
        (lambda: np.zeros(100), 1, "constant"),
        (lambda: np.ones((100, 2)), 1, "one series"),
        (returns, np.ones(7), "one for each"),
        (returns, 0, "dt"),
        (returns, pd.Timedelta(days=1), "Timedelta"),
    ],
)
def test_bad_data(data, dt, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jc.fit(jc.NIG, data(), dt=dt)


@pytest.mark.quick
@pytest.mark.parametrize("model", [jc.NIG(15, -5, 0.5), jc.CustomMeasure, "NIG", lambda p: p])
def test_bad_models(model):
    with pytest.raises(TypeError, match="model must be"):
        jc.fit(model, returns())


def test_a_start_that_is_nearly_zero():
    x = np.random.default_rng(2).normal(0.5, 1, 300)
    found = jc.fit(lambda p: jc.Brownian(*p), x, init=[2.0, 1e-9])
    assert found.converged
    assert_allclose(found.parameters, [x.std(), x.mean()], atol=1e-3)
