"""The figures hold the right numbers. The model is that of test_cli, to share its compilations."""

import jax
import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxcut as jc
from jaxcut import plot

pytestmark = pytest.mark.quick

MEASURE = jc.Stable(alpha=1.0)
# For sigma = 1/4 this budget gives r = t^(1/4) / 100.
BUDGET = 800 / 3


@pytest.fixture(scope="module")
def grid():
    return jc.Grid(jc.PowerKernel(0.25))


@pytest.fixture(scope="module")
def solutions(grid):
    start = jc.GridCutoff(grid, np.full(grid.size, -1.0))
    fit = jc.optimize_cutoff(grid, MEASURE, budget=BUDGET, init=start)
    return fit, jc.closed_form_cutoff(grid, MEASURE, budget=BUDGET)


@pytest.fixture
def ax():
    axes = Figure().add_subplot()
    yield axes
    axes.figure.draw_without_rendering()


def curves(ax):
    return {line.get_label(): line.get_xydata().T for line in ax.lines}


def test_cutoffs(grid, solutions, ax):
    labelled = {"optimal": solutions[1].cutoff, "function": lambda t: t / 50}
    assert plot.cutoffs(grid, labelled, ax=ax) is ax
    (t, r), (s, line) = curves(ax).values()
    assert t[0] < 1e-30 and 0 <= np.diff(t).min() <= np.diff(t).max() < 1e-3
    np.testing.assert_allclose(r, t**0.25 / 100, rtol=1e-9)
    np.testing.assert_allclose(line, s / 50, rtol=1e-9)


def test_search(grid, solutions, ax):
    assert plot.search(grid, *solutions, decades=3, ax=ax) is ax
    drawn = curves(ax)
    np.testing.assert_allclose(drawn["start"][1], -1 / np.log(10))
    for x, y in (drawn["search"], drawn["closed form"]):
        assert -3.01 < x[0] < -2.9
        np.testing.assert_allclose(y, x / 4 - 2, atol=1e-9)


def test_search_shows_a_cutoff_that_underflows(grid, solutions, ax):
    tiny = jc.closed_form_cutoff(grid, jc.Stable(alpha=0.01), budget=1e6)
    assert tiny.c == 0
    x, y = curves(plot.search(grid, solutions[0], tiny, ax=ax))["closed form"]
    np.testing.assert_allclose(y, x / 4 + 100 * np.log10(2e-6 / 0.9975))


def test_search_error_covers_every_node(grid, solutions, ax):
    doubled = jc.closed_form_cutoff(grid, MEASURE, budget=2 * BUDGET)
    x, y = curves(plot.search_error(grid, solutions[0], doubled, label="a", ax=ax))["a"]
    np.testing.assert_allclose(10**x, grid.times)
    np.testing.assert_allclose(y, np.log(2))


def test_search_history(solutions, ax):
    _, y = curves(plot.search_history(solutions[0], label="a", ax=ax))["a"]
    assert len(y) == len(solutions[0].history.cost) and y[0] > 1 and 0 < y[-1] < 1e-10


def test_error_against_budget(grid, ax):
    drawn = curves(plot.error_against_budget(grid, MEASURE, [1000, 100], ax=ax))
    np.testing.assert_allclose(drawn["fixed"], [[100, 1000], [0.08, 0.008]])
    np.testing.assert_allclose(drawn["optimal"][1], np.array([0.08, 0.008]) * 8 / 9)


def test_an_infinite_error_is_named(ax):
    plot.error_against_budget(jc.Grid(jc.PowerKernel(0.6)), MEASURE, [100, 1000], ax=ax)
    assert list(curves(ax)) == ["fixed (infinite error)", "optimal"]


def test_paths_on_new_axes():
    matplotlib.use("agg")
    from matplotlib import pyplot

    ax = plot.paths([0, 1, 2], [[0, 3, 1], [0, 5, 7]])
    pyplot.close(ax.figure)
    assert [line.get_ydata().tolist() for line in ax.lines] == [[0, 3, 1], [0, 5, 7]]


VECTORS = np.arange(24.0).reshape(4, 3, 2)


@pytest.mark.parametrize(
    ("values", "labels", "count"),
    [
        (VECTORS, ["X[0]", "X[1]"], 4),
        (VECTORS[0], ["X[0]", "X[1]"], 1),
        ({"spot": VECTORS[..., 0], "variance": VECTORS[..., 1]}, ["spot", "variance"], 4),
        ((VECTORS[..., 0], VECTORS[..., 1]), ["process 0", "process 1"], 4),
    ],
)
def test_each_component_of_a_process_has_a_colour_and_a_label(values, labels, count, ax):
    plot.paths([0, 1, 2], values, ax=ax)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == labels
    for index in range(2):
        drawn = [line.get_ydata() for line in ax.lines if line.get_color() == f"C{index}"]
        np.testing.assert_array_equal(drawn, VECTORS[:count, :, index])


def test_jumps_lie_above_the_cutoff_and_add_up_to_the_path(grid, solutions, ax):
    process = jc.LevyIntegral(grid, MEASURE, solutions[1].cutoff, times=[1.0], small_jumps="drop")
    key = jax.random.key(0)
    drawn = curves(plot.jumps(key, process, ax=ax))
    total = 0.0
    for sign, (t, size) in ((1, drawn["upward jumps"]), (-1, drawn["downward jumps"])):
        assert (size > np.interp(t, *drawn["cutoff"])).all()
        assert ax.get_ylim()[0] < size.min() < size.max() < ax.get_ylim()[1]
        total += sign * (size * t**-0.25).sum()
    assert total == pytest.approx(process.sample(key)[0], rel=1e-6)


@pytest.mark.parametrize(
    ("measure", "labels"),
    [
        (jc.Brownian() + jc.CompoundPoisson(20, 0.5), ["upward jumps"]),
        (jc.Brownian(), []),
        (
            jc.Gamma(2, 4) - jc.CompoundPoisson(20, 0.5),
            ["upward jumps", "downward jumps", "cutoff"],
        ),
    ],
)
def test_jumps_of_a_levy_process_show_a_cutoff_only_if_there_is_one(measure, labels, ax):
    drawn = curves(plot.jumps(0, jc.LevyProcess(measure, [1.0, 2.0], budget=60), ax=ax))
    assert list(drawn) == labels and ax.get_xlim() == pytest.approx((-0.1, 2.1), abs=0.01)
    for label in labels[:2][-1:]:
        np.testing.assert_allclose(drawn[label][1], 0.5)


def test_a_driver_with_nothing_to_cut_has_no_error(grid, ax):
    plot.error_against_budget(grid, jc.Merton(0.1, 2, 0, 0.1), [10, 100], ax=ax)
    assert list(curves(ax)) == ["fixed (no error)", "optimal (no error)"]


def test_density_counts_the_draws_outside_its_range(grid, solutions, ax):
    # X_T is Cauchy with scale pi / (1 - sigma), and the Gaussian part restores it closely.
    scale = np.pi / 0.75
    sample = scale * np.tan(np.pi * (np.arange(0.5, 100_000) / 100_000 - 0.5))
    law = jc.Law(grid, MEASURE, solutions[1].cutoff, small_jumps="gaussian")
    _, exact = curves(plot.density(sample, law, ax=ax))["exact"]
    heights, edges, _ = ax.patches[0].get_data()
    wanted = np.diff(np.arctan(edges / scale)) / np.pi / np.diff(edges)
    assert 3 * scale < edges[-1] < 10 * scale
    np.testing.assert_allclose(exact, wanted, atol=1e-6)
    np.testing.assert_allclose(heights, wanted, atol=2e-5)


def test_bad_arguments_are_named(grid, solutions):
    fit, exact = solutions
    with pytest.raises(ValueError, match="history"):
        plot.search(grid, exact, fit)
    with pytest.raises(TypeError, match="dict"):
        plot.cutoffs(grid, fit.cutoff)
    with pytest.raises(TypeError, match="a Solution or a function of t"):
        plot.cutoffs(grid, {"fit": 0.1})
    with pytest.raises(ValueError, match="one column for each time"):
        plot.paths([0, 1], np.zeros((2, 3)))
    with pytest.raises(TypeError, match="one Matplotlib Axes"):
        plot.paths([0, 1], [0, 1], ax=Figure())
    with pytest.raises(ValueError, match="NaN"):
        plot.density([0.0, np.nan], None)
    with pytest.raises(TypeError, match="LevyIntegral or a Volterra"):
        plot.jumps(jax.random.key(0), fit)
