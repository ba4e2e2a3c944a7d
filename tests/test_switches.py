"""Steps, kinks and windows of users' functions come from their traces, at any width."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiling import compilations
from scipy import stats

import jaxcut as jc
from jaxcut._numerics import compilation

SECOND, START = 1 / 31_536_000, 0.3141
EDGES = np.array([START, START + SECOND])


def in_a_loop(t):
    return jax.lax.scan(lambda inside, edge: (inside ^ (t > edge), None), False, EDGES)[0]


WINDOWS = {
    "comparisons": lambda t: (t > START) & (t < START + SECOND),
    "abs": lambda t: jnp.abs(t - EDGES.mean()) < SECOND / 2,
    "square": lambda t: (t - EDGES.mean()) ** 2 < (SECOND / 2) ** 2,
    "sign": lambda t: (jnp.sign(t - EDGES[0]) - jnp.sign(t - EDGES[1])) / 2,
    "remainder": lambda t: (t - START) % 1.0 < SECOND,
    "searchsorted": lambda t: jnp.searchsorted(EDGES, t) == 1,
    "jit": jax.jit(lambda t: jnp.heaviside(t - EDGES[0], 0) * jnp.heaviside(EDGES[1] - t, 0)),
    "cond": lambda t: jax.lax.cond(t > START, lambda: t < START + SECOND, lambda: False),
    "scan": in_a_loop,
}


@pytest.mark.parametrize("window", WINDOWS.values(), ids=WINDOWS)
def test_a_window_of_one_second_in_a_year(window):
    kernel = jc.CustomKernel(lambda t: 1 + 9999.0 * window(t))
    found = jc.Law(jc.Grid(kernel), jc.Brownian()).variance
    assert found == pytest.approx(1 + (1e8 - 1) * SECOND, rel=1e-6)


@pytest.mark.quick
def test_a_tent_a_cutoff_a_density_and_a_payoff():
    def tent(t):
        return jnp.maximum(1 - jnp.abs(t - START) / SECOND, 0) / SECOND

    law = jc.Law(jc.Grid(jc.CustomKernel(tent)), jc.Brownian(0, 1))
    assert law.mean == pytest.approx(1, rel=1e-6)
    grid, window = jc.Grid(jc.PowerKernel(0)), WINDOWS["comparisons"]
    cost = jc.cost(grid, jc.Stable(1.0), lambda t: jnp.where(window(t), 1e-9, 1.0))
    assert cost == pytest.approx(2 + 2e9 * SECOND, rel=1e-6)
    spike = jc.CustomMeasure(lambda z: jnp.exp(-jnp.abs(z)) + window(z) / SECOND)
    assert spike.tail(0.0) == pytest.approx(3, rel=1e-6)
    found = jc.Brownian().law().expect(lambda x: window(x) / SECOND)
    assert found == pytest.approx(stats.norm.pdf(START), rel=1e-5)


def test_a_weight_on_the_last_day_of_a_search():
    grid, measure = jc.Grid(jc.PowerKernel(0)), jc.Stable(1.0)

    def error(t, r):
        return grid.integrate((1 + 999.0 * (t > 251 / 252)) * measure.small_jump_variance(r))

    fit = jc.optimize_cutoff(grid, measure, budget=1000, error=error)
    # With N = 2 / r and V = 2 r, the best r is a multiple of weight^(-1/2).
    assert fit.converged
    assert fit.error == pytest.approx(4 * ((251 + 1000**0.5) / 252) ** 2 / 1000, rel=1e-7)


def day(t, first=100.0, height=2.0):
    return jnp.where((t > first / 365) & (t < (first + 1) / 365), height, 0.2)


def variance(function, horizon=1.0):
    return jc.Law(jc.Grid(jc.CustomKernel(function), horizon), jc.Brownian()).variance


def test_a_traced_horizon_may_lie_on_either_side_of_a_window(x64):
    horizons = np.array([0.1, 0.5, 2.0])
    found = jax.vmap(lambda horizon: variance(day, horizon))(horizons)
    np.testing.assert_allclose(found, 0.04 * horizons + 3.96 / 365 * (horizons > 0.3), 1e-8)


def test_a_traced_step_is_right_and_a_traced_window_is_refused(x64):
    lone = jax.jit(lambda at: variance(lambda t: jnp.where(t < at, 2.0, 1.0)))(0.25)
    assert lone == pytest.approx(1.75, rel=1e-6)
    with pytest.raises(Exception, match="narrow window"):
        jax.block_until_ready(jax.jit(lambda first: variance(lambda t: day(t, first)))(100.0))


def test_a_gradient_in_the_place_of_a_step_is_refused_and_one_in_its_height_is_right(x64):
    slope = jax.grad(lambda height: variance(lambda t: day(t, height=height)))(2.0)
    assert slope == pytest.approx(4 / 365, rel=1e-7)
    with pytest.raises(TypeError, match="place of a step"):
        jax.grad(lambda first: variance(lambda t: day(t, first)))(100.0)


def test_hooks_are_read_when_their_object_is_made(monkeypatch):
    class Decay(jc.AbstractKernel):
        def value(self, t):
            return jnp.exp(-RATE * t)

    class Jumps(jc.AbstractMeasure):
        def log_density(self, z):
            return -RATE * jnp.abs(z)

        def unit_mean(self):
            return RATE

    made = []
    for rate in 1.0, 5.0:
        monkeypatch.setitem(globals(), "RATE", rate)
        made.append((rate, Decay(), Jumps()))
    for rate, kernel, measure in made:
        found = jc.Law(jc.Grid(kernel), jc.Brownian()).variance
        assert found == pytest.approx(-np.expm1(-2 * rate) / (2 * rate))
        assert measure.tail(0.0) == pytest.approx(2 / rate)
        assert measure.law().mean == pytest.approx(rate)


RATE = None


@pytest.mark.quick
def test_a_function_may_call_the_library():
    grid, measure = jc.Grid(jc.PowerKernel(0.3)), jc.Stable(1.5)
    fit = jc.closed_form_cutoff(grid, measure, budget=100)
    assert jc.cost(grid, measure, lambda t: 2 * fit.cutoff(t)) == pytest.approx(100 * 2**-1.5)
    law, process = jc.Brownian().law(), jc.LevyProcess(jc.Brownian(), 1.0, dtype=np.float32)
    below = jc.estimate(0, process, lambda x: x < law.quantile(0.3), 10_000)
    assert abs(below.mean - 0.3) < 4 * below.standard_error


@pytest.mark.quick
def test_new_numbers_compile_nothing():
    noise = jc.LevyProcess(jc.Brownian(), 1.0)

    def put(strike, rate):
        sde = jc.SDE(noise, 0.0, drift=lambda t, x: -rate * x, max_step=0.1)
        value = jc.estimate(0, sde, lambda x: jnp.maximum(strike - x, 0), 100).mean
        return value, variance(lambda t: jnp.exp(-rate * t))

    first = put(0.3, 0.7)
    with compilations() as compiled:
        second = put(0.4, 0.9)
    assert compiled == [] and second[0] > first[0]
    assert second[1] == pytest.approx(-np.expm1(-1.8) / 1.8)


def test_old_programs_are_dropped(monkeypatch):
    monkeypatch.setattr(compilation, "_KEPT_PROGRAMS", 2)
    function = compilation.compiled(lambda tree: jax.tree.map(jnp.sin, tree))
    for name in "abc":
        function({name: np.ones(3)})
    with compilations() as recent:
        function({"c": np.ones(3)})
    with compilations() as oldest:
        function({"a": np.ones(3)})
    assert recent == [] and oldest != []
