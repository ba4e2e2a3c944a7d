"""Cost and variance of each kind of cutoff, their properties, and bad input."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.tree_util import Partial

import jaxcut as jc

pytestmark = pytest.mark.quick

GRID, STABLE = jc.Grid(jc.PowerKernel(0.3)), jc.Stable(1.5)


@pytest.mark.parametrize(("sigma", "expected"), [(0, 6), (0.499, 3000), (0.5, np.inf), (2, np.inf)])
def test_constant_cutoff_next_to_one_half(sigma, expected):
    variance = jc.variance(jc.Grid(jc.PowerKernel(sigma)), STABLE, jc.ConstantCutoff(1))
    assert variance == pytest.approx(expected, rel=1e-11)


def test_cutoffs_of_zero_and_of_infinite_cost():
    assert jc.cost(GRID, STABLE, jc.ConstantCutoff(0)) == np.inf
    assert jc.variance(jc.Grid(jc.PowerKernel(0.6)), STABLE, jc.ConstantCutoff(0)) == 0
    assert jc.cost(GRID, STABLE, jc.PowerCutoff(1, 2 / 3)) == np.inf


def plain(power, step, end, t):
    return t**power * jnp.where(t < 0.37, 1, step) * (1 - t) ** end


@pytest.mark.parametrize(
    ("alpha", "numbers", "expected"),
    [
        pytest.param(0.1, (9.7, 1.0, 0.0), 2 / 0.03, id="underflows"),
        pytest.param(1.5, (0.0, 0.01, 0.0), 2 * (0.37 + 630), id="unlisted step"),
        pytest.param(1.0, (0.0, 1.0, 0.2), 2 / 0.8, id="zero at the horizon"),
        pytest.param(1.5, (1.0, 1.0, 0.0), np.inf, id="diverges"),
        pytest.param(1.5, (0.0, 0.0, 0.0), np.inf, id="zero on a stretch"),
    ],
)
def test_plain_function_as_cutoff(alpha, numbers, expected):
    cost = jc.cost(GRID, jc.Stable(alpha), Partial(plain, *numbers))
    assert cost == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("step", [-1.0, np.nan])
def test_cutoff_that_is_negative_or_nan_somewhere(step):
    with pytest.raises(ValueError, match="negative, NaN or undefined at t = 0.99"):
        jc.cost(GRID, STABLE, Partial(plain, 0.0, step, 0.0))


def test_functions_that_cannot_be_integrated_warn():
    with pytest.warns(RuntimeWarning, match="too rough"):
        jc.cost(GRID, jc.Stable(1.0), Partial(plain, 0.0, 1.0, 0.99))
    with pytest.warns(RuntimeWarning, match="does not settle to a power law"):
        jc.Grid(jc.CustomKernel(jnp.log))


def test_grid_cutoff_is_exact_for_a_power_and_has_one_leaf():
    grid = jc.Grid(jc.PowerKernel(0.3), 2.0)
    cutoff = jc.GridCutoff(grid, 0.64 * grid.log_times)
    assert len(jax.tree.leaves(cutoff)) == 1
    assert jc.cost(grid, STABLE, cutoff) == pytest.approx(2 * 2**0.04 / 0.04, rel=1e-10)
    with pytest.raises(ValueError, match="outside the interval"):
        cutoff(2.5)


def test_ordinary_input():
    measure = jc.Stable(np.float32(1.5), 10**30, jnp.zeros(()))
    assert measure.tail([1, 4]).tolist() == pytest.approx([2e30, 2.5e29])
    assert measure.tail(jnp.array([1, 4], dtype=jnp.float32)).dtype == np.float64
    assert jc.Grid(jc.PowerKernel(0), np.int8(2), size=1e3).size == 1000


CONSTRUCTORS = {
    jc.Stable: {"alpha": (1.5, 2), "M": (1, 0), "beta": (0, 1.1)},
    jc.Stable.from_scale: {"alpha": (1.5, 0), "scale": (1, -1)},
    jc.TruncatedStable: {"alpha": (1.5, 0), "M": (1, -1)},
    jc.CGMY: {"C": (1, 0), "G": (1, 0), "M": (1, -1), "Y": (0, 2)},
    jc.VarianceGamma: {"sigma": (1, 0), "nu": (1, -1), "theta": (0, -np.inf)},
    jc.NIG: {"alpha": (2, 0), "beta": (1, -2), "delta": (1, 0)},
    jc.Gamma: {"shape": (1, 0), "rate": (1, -1)},
    jc.TemperedStableSubordinator: {"alpha": (0.5, 1), "C": (1, 0), "rate": (1, 0)},
    jc.PowerKernel: {"sigma": (-0.1, np.inf)},
    jc.GammaKernel: {"beta": (-1, -np.inf), "rate": (0, -1)},
    jc.PowerCutoff: {"c": (1, 0), "exponent": (0, -np.inf)},
}


@pytest.mark.parametrize("make", CONSTRUCTORS, ids=lambda make: make.__name__)
def test_bad_parameter_is_named(make):
    valid = {name: good for name, (good, _) in CONSTRUCTORS[make].items()}
    make(**valid)
    for name, (_, outside) in CONSTRUCTORS[make].items():
        for bad in (outside, np.nan, np.inf, "1", None, 1j, [1.0, 1.0]):
            with pytest.raises(
                ValueError if isinstance(bad, int | float) else TypeError, match=f"^{name} must"
            ):
                make(**valid | {name: bad})


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: jc.Grid(0.3), "kernel must be a kernel"),
        (lambda: jc.Grid(GRID.kernel, horizon=0), "horizon must be in"),
        (lambda: jc.Grid(GRID.kernel, size=10**7), "from 4 to 2,000,000"),
        (lambda: jc.Grid(jc.CustomKernel(lambda t: jnp.sqrt(t - 0.5))), "must be finite"),
        (lambda: jc.CustomKernel(jnp.cos, breakpoints=[-1]), "breakpoints must be in"),
        (lambda: jc.CustomMeasure(lambda z: np.exp(1j * z)), "must return a real number"),
        (lambda: jc.CustomMeasure(lambda z: None), "must return a real number"),
        (lambda: jc.CustomMeasure(jnp.exp, support=(1, 0)), "low < high"),
        (lambda: jc.ConstantCutoff(-1), "level must be in"),
        (lambda: jc.GridCutoff(GRID, np.zeros(3)), "512 nodes"),
        (lambda: STABLE.tail([1, -1]), "rho must be in"),
        (lambda: jc.cost(STABLE, GRID, 0.1), "grid must be a Grid"),
        (lambda: jc.cost(GRID, jc.Stable, 0.1), "measure must be a measure"),
        (lambda: jc.cost(GRID, STABLE, 0.1), "ConstantCutoff"),
        (lambda: jc.cost(GRID, STABLE, jc.ConstantCutoff), "must be a function"),
        (lambda: jc.optimize_cutoff(GRID, STABLE, budget="many"), "budget must be a real"),
        (lambda: jc.optimize_cutoff(GRID, STABLE, budget=np.inf), "budget must be in"),
        (lambda: jc.optimize_cutoff(GRID, STABLE, target_variance=0), "target_variance must"),
        (lambda: jc.optimize_cutoff(GRID, STABLE, cap=np.nan), "cap must be in"),
        (lambda: jc.optimize_cutoff(GRID, STABLE, optimizer=optax.adam), "optimizer must be"),
        (
            lambda: jc.optimize_cutoff(GRID, STABLE, init=Partial(plain, 0.0, -1.0, 0.0)),
            "init must",
        ),
    ],
)
def test_bad_argument_is_named(call, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        call()


def test_everything_prints_as_one_short_line():
    found = jc.optimize_cutoff(GRID, STABLE)
    custom = jc.CustomKernel(jnp.cos, breakpoints=np.linspace(0.1, 0.9, 100))
    things = [found, found.cutoff, found.history, GRID, custom, jc.ConstantCutoff(0)]
    things += [
        jc.closed_form_cutoff(GRID, STABLE).cutoff,
        jc.CustomMeasure(jnp.exp, support=(0, 1), compensated=True),
    ]
    things += [
        make(**{name: good for name, (good, _) in given.items()})
        for make, given in CONSTRUCTORS.items()
    ]
    for text in map(repr, things):
        assert "\n" not in text
        assert len(text) <= 110, text


def decades(low, high):
    return st.floats(low, high).map(lambda exponent: 10**exponent)


@st.composite
def problems(draw):
    """A grid, a measure, and a feasible budget."""
    index, size = draw(st.floats(0.1, 1.95)), draw(decades(-4, 4))
    measure = draw(
        st.builds(jc.Stable, st.just(index), decades(-2, 2), st.floats(-1, 1))
        | st.builds(
            jc.CGMY, decades(-2, 2), st.just(size), decades(-4, 4), st.sampled_from([0, index])
        )
    )
    grid = jc.Grid(jc.PowerKernel(draw(st.floats(0, 0.97)) / index), draw(decades(-2, 1.7)))
    return grid, measure, 1.01 * grid.horizon * measure.tail(np.ones(16))[0] + draw(decades(-1, 6))


quick = settings(max_examples=40, deadline=None, derandomize=True, database=None)


@quick
@given(problems(), decades(-6, 0), st.floats(0, 0.5), decades(0, 2))
def test_cost_falls_and_variance_rises_with_the_cutoff(problem, c, exponent, factor):
    grid, measure, _ = problem
    low, high = (jc.PowerCutoff(level, exponent) for level in (c, c * factor))
    assert jc.cost(grid, measure, high) <= jc.cost(grid, measure, low) * (1 + 1e-9)
    assert jc.variance(grid, measure, low) <= jc.variance(grid, measure, high) * (1 + 1e-9)


@quick
@given(problems(), st.sampled_from([1, np.inf]))
def test_no_valid_input_yields_nan(problem, cap):
    grid, measure, budget = problem
    for solve in (jc.optimize_cutoff, jc.closed_form_cutoff, jc.fixed_cutoff):
        found = solve(grid, measure, budget=budget, cap=cap)
        assert found.converged
        assert found.cost == pytest.approx(budget, rel=1e-9)
        assert not np.isnan([found.log_variance, found.log_c]).any()
