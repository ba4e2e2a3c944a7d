"""The table in docs/transformations.md, and the rest of the boundary with JAX."""

import logging
import re
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcut as jc
from jaxcut._numerics.compilation import supported

GRID, LEVY, STABLE = jc.Grid(jc.PowerKernel(0.3)), jc.Grid(jc.PowerKernel(0)), jc.Stable(1.5)
# These are differences inside, so differences cannot check them. E (Z - x)^+ = e^(-x^2) / x.
EXACT_SLOPES = {"Law.expect": -3 / np.e}
# These are compiled as a user's `jit` would compile them.
FULLY_OPTIMISED = {"CGMY", "variance", "closed_form_cutoff", "SDE", "simulate"}


# As many sizes as in test_measures.py, whose compilations the direct calls then share.
SIZES = np.geomspace(0.01, 0.9, 16)


def default_options():
    """What a user's own `jit` compiles with, whatever flags the tests have set."""
    return supported((("xla_cpu_use_fusion_emitters", True), ("xla_backend_optimization_level", 3)))


def functional(function):
    def probe(x):
        grid = jc.Grid(jc.PowerKernel(0.3 * x), 2 * x)
        return function(grid, jc.Stable(1.5 * x, x), jc.PowerCutoff(0.9 * x, 0.2 * x, cap=x))

    return probe


def solver(solve):
    def probe(x):
        # A budget at which the cap binds.
        grid = jc.Grid(jc.PowerKernel(0.3 * x), x)
        found = solve(grid, jc.Stable(1.5 * x, M=1 / x), budget=2.5 * x, cap=x)
        return found.cost + found.variance + found.log_c + found.cutoff(0.01)

    return probe


def law(x):
    return jc.Law(jc.Grid(jc.PowerKernel(0.3 * x)), jc.Gamma(x, 2 * x))


def noise(sigma=1.0):
    return jc.LevyProcess(jc.Brownian(sigma), 1.0)


def jumps(x):
    return jc.Merton(x, 5, -x, x / 2)


def scaled(x):
    return noise().map(lambda z: jnp.tanh(x * z))


def started(x):
    return jc.SDE(noise(), x, drift=lambda t, y: -x * y, max_step=0.5)


def key_of(x):
    return jax.random.key(jnp.asarray(1e4 * x + 0.5).astype(int))


# For each name in the table, a number that depends on x, near 1, through that name.
PROBES = {
    "Stable": lambda x: jc.Stable(x, 2 * x, x / 2).tail(SIZES).sum(),
    "Stable.from_scale": lambda x: jc.Stable.from_scale(x, 2 * x).tail(SIZES).sum(),
    "TruncatedStable": lambda x: jc.TruncatedStable(x, 2 * x).tail(SIZES).sum(),
    "CGMY": lambda x: jc.CGMY(x, 2 * x, 3 * x, x).tail(SIZES).sum(),
    "VarianceGamma": lambda x: jc.VarianceGamma(0.3 * x, 0.5 * x, x - 1).tail(SIZES).sum(),
    "NIG": lambda x: jc.NIG(3 * x, -x, x).tail(SIZES).sum(),
    "Gamma": lambda x: jc.Gamma(x, 2 * x).tail(SIZES).sum(),
    "TemperedStableSubordinator": lambda x: (
        jc.TemperedStableSubordinator(x / 2, x, x).tail(SIZES).sum()
    ),
    "CustomMeasure": lambda x: (
        jc.CustomMeasure(lambda z: jnp.exp(z) / (z * jnp.sinh(3 * x * z))).tail(SIZES).sum()
    ),
    "TemperedStable": lambda x: jc.TemperedStable(x, x, x / 2, x, 2 * x, 1.5 * x).tail(SIZES).sum(),
    "Meixner": lambda x: jc.Meixner(x, -x, x).tail(SIZES).sum(),
    "Brownian": lambda x: jc.Brownian(x, x - 1).cumulant(2.0),
    "CompoundPoisson": lambda x: jc.CompoundPoisson(x, x * np.array([1, -2])).cumulant(0.5),
    "Merton": lambda x: jc.Merton(x, x, -x, x).tail(SIZES).sum(),
    "Kou": lambda x: jc.Kou(x, x, x / 2, x, 2 * x).tail(SIZES).sum(),
    "a + b": lambda x: (jc.Stable(x) + jc.Stable(x / 2)).tail(SIZES).sum(),
    "c * a": lambda x: (-x * STABLE).tail(SIZES).sum(),
    "measure.small_jump_moment": lambda x: jc.Stable(x).small_jump_moment(x / 2, 3 * x),
    "grid.integrate": lambda x: jc.Grid(GRID.kernel, x).integrate(GRID.times ** (-x / 2)),
    "measure.tail": lambda x: STABLE.tail(x),
    "measure.small_jump_variance": lambda x: jc.Stable(x).small_jump_variance(x / 2),
    "PowerKernel": lambda x: jc.PowerKernel(x)(x / 2),
    "GammaKernel": lambda x: jc.GammaKernel(-x, x)(x / 2),
    "CustomKernel": lambda x: jc.CustomKernel(lambda t: t**-x)(x / 2),
    "Grid": lambda x: jc.Grid(GRID.kernel, x).times.sum(),
    "ConstantCutoff": lambda x: jc.ConstantCutoff(x)(0.5),
    "PowerCutoff": lambda x: jc.PowerCutoff(x, x)(x / 2),
    "KernelCutoff": lambda x: jc.KernelCutoff(jc.Grid(jc.PowerKernel(x)), -x)(0.5),
    "GridCutoff": lambda x: jc.GridCutoff(GRID, x * np.linspace(-5, 0, GRID.size))(0.5),
    "cost": functional(jc.cost),
    "variance": functional(jc.variance),
    "log_distance": lambda x: jc.log_distance(GRID, jc.PowerCutoff(1, x), jc.ConstantCutoff(x)),
    "optimize_cutoff": solver(jc.optimize_cutoff),
    "closed_form_cutoff": solver(jc.closed_form_cutoff),
    "fixed_cutoff": solver(jc.fixed_cutoff),
    "dynamic_cutoff": solver(
        lambda *model, cap, **goal: jc.dynamic_cutoff(*model, cap / 2, cap=cap, **goal)
    ),
    "jaxcut.stable": lambda x: jc.stable.matched_variance(
        x / 2, alpha=x, sigma=x / 4, budget=9 * x
    ),
    "VolterraGrid": lambda x: jc.KernelCutoff(
        jc.VolterraGrid(jc.PowerKernel(x / 4), [0.5, 1], volatility=lambda s: 1 + x * s), -2.0
    )(0.3),
    "measure.cumulant": lambda x: jc.Gamma(x, 2 * x).cumulant(x / 2),
    "Law.characteristic_function": lambda x: law(x).characteristic_function(x).real,
    "Law.cumulant": lambda x: law(x).cumulant(-x),
    "Law.mean": lambda x: law(x).mean,
    "Law.variance": lambda x: law(x).variance,
    "weak_error_bound": lambda x: jc.weak_error_bound(x, x / 2),
    "measure.law": lambda x: jc.Gamma(x, 2 * x).law(x).logpdf(x),
    "measure.risk_neutral": lambda x: jc.Gamma(x, 3 * x).risk_neutral(x).cumulant(0.5),
    "measure.esscher": lambda x: jc.Gamma(x, 3 * x).esscher(x).cumulant(0.5),
    "european": lambda x: jc.european(jc.Brownian(x), x, 1.2, x, rate=x / 9),
    "implied_volatility": lambda x: jc.implied_volatility(x / 5, x, 1.2, x),
    "fit": lambda x: jc.fit(jc.Brownian, x * np.sin(np.arange(20) ** 2)).log_likelihood,
    "Law.logpdf": lambda x: law(x).logpdf(x),
    "Law.sf": lambda x: law(x).sf(x),
    "Law.cdf": lambda x: law(x).cdf(x),
    "Law.pdf": lambda x: law(x).pdf(x),
    "Law.absolute_moment": lambda x: law(x).absolute_moment(x),
    "weak_error": lambda x: jc.weak_error(GRID, STABLE, jc.ConstantCutoff(x), 1.0),
    "Law.quantile": lambda x: law(x).quantile(x / 2),
    "Law.expect": lambda x: jc.Gamma(1, x).law().expect(lambda z: jnp.maximum(z - x, 0)),
    "LevyProcess": lambda x: jc.LevyProcess(jumps(x), 1.0).sample(0),
    "LevyIntegral": lambda x: jc.LevyIntegral(jc.Grid(jc.PowerKernel(0.3 * x)), jumps(x)).sample(0),
    "Volterra": lambda x: jc.Volterra(jc.VolterraGrid(GRID.kernel, [1]), jc.Brownian(x)).sample(0)[
        0
    ],
    "SDE": lambda x: started(x).sample(0),
    "noise.fold": lambda x: noise().fold(lambda y, step: x * y + step.gaussian, x).sample(0),
    "Extremes": lambda x: jc.Extremes(started(x)).sample(0).maximum,
    "Independent": lambda x: sum(jc.Independent([scaled(x), noise()]).sample(0)),
    "process.map": lambda x: scaled(x).map(lambda y: x * y).sample(0),
    "process.sample": lambda x: scaled(x).sample(0),
    "simulate": lambda x: jc.simulate(0, scaled(x), 2).sum(),
    "estimate": lambda x: jc.estimate(0, noise(), lambda z: jnp.tanh(x * z), 2).mean,
    "estimate(tolerance=)": lambda x: jc.estimate(0, noise(), lambda z: x * z, tolerance=0.1).mean,
    "sensitivities": lambda x: jc.sensitivities(0, lambda p: (noise(p), jnp.sin), x, 100),
    "process.jumps": lambda x: jc.LevyProcess(jc.CompoundPoisson(1, 1), [1.0]).jumps(key_of(x)),
    "max_step": lambda x: jc.SDE(noise(), 0.0, max_step=x),
    "upper": lambda x: jc.Extremes(noise(), upper=x).upper,
    "size": lambda x: jc.Grid(GRID.kernel, size=64 * x).horizon,
    "breakpoints": lambda x: jc.CustomKernel(jnp.cos, breakpoints=[x])(0.5),
    "support": lambda x: jc.CustomMeasure(jnp.exp, support=(0, x)).drift,
    "max_steps": lambda x: jc.optimize_cutoff(GRID, STABLE, max_steps=64 * x).cost,
}


def table():
    """(name, {transformation: whether it works}). A cell starts with "yes" or "no"."""
    page = (Path(__file__).parents[1] / "docs" / "transformations.md").read_text()
    section = page.split("## What works where")[1].split("\n## ")[0]
    rows = [line.split("|")[1:-1] for line in section.splitlines() if line.startswith("|")]
    columns = [cell.strip(" `") for cell in rows[0][1:]]
    for names, *cells in rows[2:]:
        works = [re.match(r" (yes|no)\b", cell)[1] == "yes" for cell in cells]
        for name in re.findall("`(.+?)`", names):
            yield name, dict(zip(columns, works, strict=True))


TABLE = dict(table())


def test_every_probe_is_in_the_table():
    assert PROBES.keys() == TABLE.keys()


@pytest.mark.parametrize("name", TABLE)
def test_table(x64, name):
    probe, works = PROBES[name], TABLE[name]
    step = 1e-4
    points = 1 + step * np.array([0.0, -1.0, 1.0])
    for transformation in (which for which in works if not works[which]):
        with pytest.raises(TypeError, match="trace|differentiat|gradient|under jit") as refusal:
            getattr(jax, transformation)(probe)(points if transformation == "vmap" else 1.0)
        # JAX's own complaints about a tracer are of other classes, and come from its files.
        assert refusal.type is TypeError
        assert Path(jc.__file__).parent in Path(refusal.traceback[-1].path).parents
    if not any(works.values()):
        return
    # The transformations that work are nested, so that they cost one compilation.
    function = jax.value_and_grad(probe) if works["grad"] else lambda x: (probe(x), 0.0)
    function = jax.vmap(function) if works["vmap"] else function
    options = default_options() if name in FULLY_OPTIMISED else None
    function = jax.jit(function, compiler_options=options) if works["jit"] else function
    values, slopes = function(points) if works["vmap"] else zip(*map(function, points), strict=True)
    assert np.isfinite(np.array(values)).all()
    values, slopes = np.array(values), np.array(slopes)
    np.testing.assert_allclose(values[0], probe(1.0), rtol=1e-9)
    if works["grad"]:
        expected = EXACT_SLOPES.get(name, (values[2] - values[1]) / (2 * step))
        assert slopes[0] == pytest.approx(expected, rel=1e-5)


def assert_gradient(function, point):
    both = jax.jit(jax.value_and_grad(function))
    point = np.array(point)
    steps = 1e-5 * np.eye(len(point))
    differences = [(both(point + step)[0] - both(point - step)[0]) / 2e-5 for step in steps]
    np.testing.assert_allclose(both(point)[1], differences, rtol=1e-6, atol=1e-8)


def test_gradient_in_every_parameter_of_a_tempered_measure_and_kernel(x64):
    def loss(p):
        grid = jc.Grid(jc.GammaKernel(p[0], p[1]))
        found = jc.closed_form_cutoff(grid, jc.CGMY(*p[2:6]), budget=p[6])
        return found.log_variance + found.log_c

    # G = M and Y = 1 are where a formula would be tempted to branch.
    assert_gradient(loss, [-0.3, 1.0, 1.0, 5.0, 5.0, 1.0, 20.0])


class Decay(eqx.Module):
    sigma: float

    def __call__(self, t):
        return t**-self.sigma


def test_gradient_in_a_users_functions(x64):
    def loss(p):
        grid = jc.Grid(jc.CustomKernel(Decay(p[0])))
        return jnp.log(jc.variance(grid, STABLE, lambda t: p[1] * t ** p[2]))

    # t^1 has a value at negative t, but no derivative in its exponent.
    assert_gradient(loss, [0.7, 0.1, 1.0])


def test_marginal_variance_of_the_budget_is_minus_c_squared(x64):
    slope = jax.grad(lambda budget: jc.closed_form_cutoff(GRID, STABLE, budget=budget).variance)
    for budget in (2.1, 1000.0):
        c = jc.closed_form_cutoff(GRID, STABLE, budget=budget).c
        np.testing.assert_allclose(slope(budget), -(c**2), rtol=1e-9)
    assert np.isnan([slope(1.0), slope(-1.0)]).all()


@pytest.mark.parametrize("solve", [jc.closed_form_cutoff, jc.optimize_cutoff])
def test_a_thousand_parameter_sets_in_one_call(x64, solve):
    def one(alpha, sigma, budget):
        found = solve(jc.Grid(jc.PowerKernel(sigma), size=32), jc.Stable(alpha), budget=budget)
        return found.log_c, found.converged

    alpha, product, budget = (
        np.random.default_rng(0).uniform([0.1, 0, 70], [1.95, 0.97, 1e6], (1000, 3)).T
    )
    alpha[0], product[1], budget[2] = 2.5, 1.0, 1.9
    # With XLA's defaults, under which a fused multiply-add can upset the huge logarithm of 0.
    batch = jax.jit(jax.vmap(one), compiler_options=default_options())
    log_c, converged = batch(alpha, product / alpha, budget)
    assert np.isnan(log_c[:3]).all()
    assert np.flatnonzero(~converged).tolist() == [0, 1, 2]
    expected = np.log(2 / (1 - product[3:]) / budget[3:]) / alpha[3:]
    np.testing.assert_allclose(log_c[3:], expected, rtol=0, atol=1e-9)


def results():
    found = jc.optimize_cutoff(GRID, jc.Stable.from_scale(1.1), budget=123.456)
    cost = jc.cost(GRID, jc.Stable(1.1), jc.ConstantCutoff(0.1))
    return [found.variance, found.c, found.cutoff(0.1), cost, STABLE.tail(0.1), GRID.times[7]]


def test_same_numbers_with_x64_off_and_on():
    off = results()
    assert all(type(value) is np.float64 for value in off)
    assert not jax.enable_x64.value
    with jax.enable_x64(True):
        assert [float(value) for value in results()] == off


@pytest.mark.parametrize("transformation", [jax.jit, jax.grad, jax.vmap])
def test_float32_transformation_names_the_line_to_add(transformation):
    # The traced value reaches jaxcut only through a closure.
    function = transformation(lambda x: jc.cost(GRID, STABLE, lambda t: x.sum()))
    with pytest.raises(RuntimeError, match='"jax_enable_x64", True'):
        function(jnp.ones(2))


def test_new_values_do_not_recompile(caplog):
    def run(alpha, sigma, horizon, cap, **goal):
        grid, measure = jc.Grid(jc.PowerKernel(sigma), horizon), jc.Stable(alpha)
        for solve in (jc.optimize_cutoff, jc.closed_form_cutoff, jc.fixed_cutoff):
            jc.cost(grid, measure, solve(grid, measure, cap=cap, **goal).cutoff)

    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        jax.jit(lambda x: x + 1)(1)
        assert "Compiling" in caplog.text
        run(1.5, 0.3, 1.0, 1.0, budget=1000.0)
        caplog.clear()
        run(1, np.float32(0.1), 3, np.inf, budget=7)
        run(0.4, 0, 2.0, 2.0)
    assert "Compiling" not in caplog.text
