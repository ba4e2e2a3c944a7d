"""simulate and estimate, on built-in processes and on a user's own."""

import functools
import pickle
import subprocess
import sys
import textwrap

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiling import compilations
from jax.tree_util import Partial

import jaxcut as jc
from jaxcut.montecarlo import batches, simulation

KEY = jax.random.key(11)


class Normals(jc.AbstractProcess):
    def sample(self, key):
        draws = jax.random.normal(key, (3,))
        return {"draws": draws, "positive": draws[0] > 0}


@pytest.fixture(scope="module", params=[None, [0.0, 0.01, 0.3, 1.0]], ids=["horizon", "paths"])
def process(request):
    grid = jc.Grid(jc.PowerKernel(0.3))
    return jc.LevyIntegral(grid, jc.Stable(1.5), jc.ConstantCutoff(0.1), times=request.param)


def test_a_row_is_the_sample_of_its_folded_key(process):
    paths = jc.simulate(KEY, process, 300_001)
    assert paths.dtype == np.float64
    for row in (0, 1, 4097, 300_000):
        expected = process.sample(jax.random.fold_in(KEY, row))
        np.testing.assert_allclose(paths[row], expected, rtol=1e-11, atol=1e-12)
    for others in (jc.simulate(KEY, process, 100), jc.simulate(KEY, process, 100, batch_size=7)):
        np.testing.assert_allclose(others, paths[:100], rtol=1e-11, atol=1e-12)


def test_old_style_keys_and_the_flag_change_nothing(process):
    expected = jc.simulate(KEY, process, 100)
    np.testing.assert_array_equal(jc.simulate(jax.random.PRNGKey(11), process, 1e2), expected)
    with jax.enable_x64(True):
        paths = jc.simulate(KEY, process, 100)
    assert isinstance(paths, jax.Array)
    np.testing.assert_array_equal(paths, expected)


def test_a_pickled_process_draws_the_same_paths(process):
    copy = pickle.loads(pickle.dumps(process))
    np.testing.assert_array_equal(jc.simulate(KEY, copy, 100), jc.simulate(KEY, process, 100))


@pytest.mark.parametrize("generator", ["rbg", "unsafe_rbg"])
def test_rows_do_not_depend_on_the_batch_with_another_generator(generator):
    grid, key = jc.Grid(jc.PowerKernel(0.3)), jax.random.key(0, impl=generator)
    process = jc.LevyIntegral(grid, jc.Stable(1.5), jc.ConstantCutoff(0.1), small_jumps="gaussian")
    expected = process.sample(jax.random.fold_in(key, 3))
    assert jc.simulate(key, process, 5)[3] == pytest.approx(expected, rel=1e-11)
    expected = Normals().sample(jax.random.fold_in(key, 3))["draws"]
    np.testing.assert_allclose(jc.simulate(key, Normals(), 5)["draws"][3], expected, rtol=1e-6)


def test_a_key_of_32_bits_repeats_no_path():
    try:
        key = jax.random.key(0, impl="philox2x32")
    except ValueError:
        pytest.skip("this JAX has no Philox")
    # About ten pairs of these rows would share a key.
    assert len(np.unique(jc.simulate(key, Normals(), 300_000)["draws"], axis=0)) == 300_000


def test_split_gives_the_keys_of_the_rows():
    expected = jax.vmap(Normals().sample)(jax.random.split(KEY, 5))["draws"]
    np.testing.assert_allclose(
        jc.simulate(KEY, Normals(), 10_001)["draws"][:5], expected, rtol=1e-6
    )


def test_an_integer_seed_is_its_key():
    np.testing.assert_array_equal(*(jc.simulate(k, Normals(), 10_001)["draws"] for k in (11, KEY)))


def test_a_statistic_or_a_process_that_was_seen_compiles_nothing(process):
    def run(weights):
        jc.estimate(KEY, Normals(), lambda x: x["draws"] @ weights, 10_001)
        return jc.estimate(KEY, process, lambda x: jnp.tanh(jnp.sum(x) * weights), 10_001).mean

    first = run(np.ones(3))
    with compilations() as found:
        np.testing.assert_allclose(run(-np.ones(3)), -first)
    assert found == []


LEVEL = np.zeros(2)


def test_statistics_and_samples_read_their_globals_afresh_by_every_route(monkeypatch):
    class Level(jc.AbstractProcess):
        def sample(self, key):
            return jnp.asarray(LEVEL)

    def through_helper(_):
        return helper()

    partial, mapped = Partial(lambda scale, _: scale * LEVEL, 1.0), []
    for level in (1.0, 2.0):
        monkeypatch.setitem(globals(), "LEVEL", np.full(2, level))
        helper = jax.jit(lambda: jnp.sqrt(LEVEL**2))
        for statistic in (partial, through_helper):
            np.testing.assert_allclose(jc.estimate(KEY, Normals(), statistic, 10_001).mean, level)
        np.testing.assert_allclose(jc.simulate(KEY, Level(), 2), level)
        mapped.append(Normals().map(partial))
    # A process keeps the meaning that its function had when it was handed over.
    assert [process.sample(KEY)[0] for process in mapped] == [1, 2]


def test_a_function_sees_the_current_values_of_its_variables():
    level = 0.0

    def function(_):
        return level

    grid, measure = jc.Grid(jc.PowerKernel(0.3)), jc.Stable(1.0)
    for level in (0.1, 0.2, 0.1):
        assert jc.estimate(KEY, Normals(), function, 10_001).mean == pytest.approx(level)
        assert jc.cost(grid, measure, function) == pytest.approx(2 / level)


def test_a_users_process_may_return_a_pytree():
    paths = jc.simulate(KEY, Normals(), 10_001)
    traced = jax.jit(lambda key: jc.simulate(key, Normals(), 10_001))(KEY)
    expected = Normals().sample(jax.random.fold_in(KEY, 10_000))
    for found in (paths, traced):
        np.testing.assert_allclose(found["draws"][-1], expected["draws"], rtol=1e-6)
        np.testing.assert_array_equal(found["positive"], found["draws"][:, 0] > 0)


@pytest.mark.parametrize(
    "statistic",
    [lambda x: x["positive"], lambda x: jnp.exp(1j * x["draws"]), lambda x: 1e5 + x["draws"][0]],
    ids=["boolean", "complex array", "large offset"],
)
def test_estimate_is_the_mean_over_the_simulated_paths(statistic):
    found = jc.estimate(KEY, Normals(), statistic, 10_001)
    values = np.asarray(jax.vmap(statistic)(jc.simulate(KEY, Normals(), 10_001))) + np.float64(0)
    np.testing.assert_allclose(found.mean, values.mean(axis=0), rtol=0, atol=1e-6)
    np.testing.assert_allclose(found.standard_error, values.std(axis=0, ddof=1) / 10_001**0.5, 1e-5)
    assert found.non_finite == 0


def test_a_statistic_may_return_a_pytree_and_its_few_values_print():
    def statistic(x):
        return {"wave": jnp.exp(1j * x["draws"][0]), "rest": (x["draws"], jnp.full(2, 1.5), 7)}

    found, draws = (
        jc.estimate(KEY, Normals(), statistic, 10_001),
        jc.simulate(KEY, Normals(), 10_001),
    )
    values = jax.tree.map(lambda x: np.asarray(x) + np.float64(0), jax.vmap(statistic)(draws))
    mean = jax.tree.map(lambda x: x.mean(axis=0), values)
    error = jax.tree.map(lambda x: x.std(axis=0, ddof=1) / 10_001**0.5, values)
    error = jax.tree.map(lambda x: np.where(x == 0, np.inf, x)[()], error)
    close = functools.partial(np.testing.assert_allclose, atol=1e-6, strict=True)
    jax.tree.map(close, (found.mean, found.standard_error), (mean, error))
    assert "[1.5, 1.5], 7)" in repr(found) and f"{mean['rest'][0][0]:.6g}"[:6] in repr(found)
    assert "<100 values>" in repr(jc.Estimate(np.ones(100), np.ones(100), 2, 0))


@pytest.mark.parametrize("scales", [[1e-25, 1e25], [1e-300, 1e-200, 1e200, 1e307]])
def test_standard_error_at_any_scale(scales):
    # Enough paths for several calls, whose moments are merged.
    with jax.enable_x64(len(scales) > 2):
        found = jc.estimate(KEY, Normals(), lambda x: np.array(scales) * x["positive"], 10_000)
    np.testing.assert_allclose(found.standard_error / scales, 0.005, rtol=0.01)
    np.testing.assert_allclose(found.mean / scales, 0.5, atol=0.02)


def test_paths_with_a_nan_are_counted_though_the_statistic_hides_them():
    count = (jc.simulate(KEY, Normals(), 10_001)["draws"][:, 0] > 3).sum()
    process = Normals().map(lambda x: jnp.where(x["draws"][0] > 3, jnp.nan, x["draws"]))
    with pytest.warns(RuntimeWarning, match=f"{count} of 10,001 paths are not finite"):
        jc.simulate(KEY, process, 10_001)
    with pytest.warns(RuntimeWarning, match=f"{count} of 10,001 paths are not finite"):
        assert jc.estimate(KEY, process, lambda x: x < 0, 10_001).non_finite == count


def test_a_batch_for_an_accelerator_counts_its_temporaries():
    class Wasteful(jc.AbstractProcess):
        def sample(self, key):
            return jnp.sort(jax.random.uniform(key, (2**18,)))[7]

    sampler = Wasteful()._checked_sampler()
    plan = batches.Schedule(batches.Options.checked(None, None, None).mesh, 4096, 1)
    fitted = batches._within_memory(plan, sampler, KEY, 2**31)
    # A path holds at least the megabyte that it sorts.
    assert 16 <= fitted.batch_size <= 256
    with compilations() as compiled:
        batches._call(fitted, sampler, KEY, np.uint32(0), np.int32(0))
    assert compiled == []


def test_rows_past_two_billion_are_kept_with_x64_off():
    result = jnp.zeros(2**31 + 4, np.uint8)
    with jax.enable_x64(True):
        result = simulation._insert(result, jnp.ones(8, np.uint8), np.int64(2**31))
    assert np.asarray(result)[-5:].tolist() == [0, 1, 1, 1, 1]


def test_a_users_product_is_traced_at_the_highest_precision():
    process = jc.LevyProcess(jc.Brownian(), [1, 2], dtype=np.float32).map(lambda z: jnp.eye(2) @ z)
    assert "HIGHEST" in jax.jit(process.sample).lower(KEY).as_text()


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_estimate_reports_non_finite_values(bad):
    count = (jc.simulate(KEY, Normals(), 10_001)["draws"][:, 0] > 3).sum()
    with pytest.warns(RuntimeWarning, match=f"on {count} of 10,001 paths"):
        found = jc.estimate(KEY, Normals(), lambda x: jnp.where(x["draws"][0] > 3, bad, 1), 10_001)
    assert found.non_finite == count
    np.testing.assert_equal(found.mean, bad)
    assert not np.isfinite(found.standard_error)


def test_progress_is_silent_in_a_pipe_unless_asked_for(capsys, monkeypatch):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    jc.simulate(KEY, Normals(), 10_001)
    assert capsys.readouterr().err == ""
    jc.simulate(KEY, Normals(), 10_001, progress=True)
    assert "100%" in capsys.readouterr().err


def test_a_long_run_shows_a_bar_in_a_terminal(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr("jaxcut._numerics.printing._DELAY", 0)
    jc.simulate(KEY, Normals(), 10_001)
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"key": 0.5}, "one JAX key"),
        ({"key": jax.random.split(KEY)}, "one JAX key"),
        ({"process": jc.Stable(1.5)}, "process must be"),
        ({"n_paths": 0}, "n_paths must be a whole number"),
        ({"n_paths": 2.5}, "n_paths must be a whole number"),
        ({"n_paths": 10**10}, "4,000,000,000"),
        ({"batch_size": -1}, "batch_size must be"),
        ({"devices": []}, "devices must be"),
        ({"progress": "yes"}, "progress must be"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jc.simulate(**{"key": KEY, "process": Normals(), "n_paths": 10} | arguments)


def test_a_result_beyond_memory_points_to_estimate():
    class Long(jc.AbstractProcess):
        def sample(self, key):
            return jax.random.normal(key, (100_000,))

    with pytest.raises(ValueError, match="use estimate"):
        jc.simulate(KEY, Long(), 10**9)


@pytest.mark.parametrize(
    ("statistic", "message"),
    [
        (lambda x: np.exp(x["draws"]), "jax.numpy"),
        (lambda x: None, "statistic must return"),
        (lambda x: "mean", "statistic must return"),
        (3.0, "statistic must be a function"),
    ],
)
def test_a_bad_statistic_is_refused(statistic, message):
    with pytest.raises(TypeError, match=message):
        jc.estimate(KEY, Normals(), statistic, 10)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_stops_a_run():
    """Uninterrupted, this run would take days."""
    program = """
        import os, signal, threading, jax, jaxcut as jc

        class Slow(jc.AbstractProcess):
            def sample(self, key):
                return jax.random.normal(key, (2000,)).sum()

        def total(x):
            return x

        signal.signal(signal.SIGINT, signal.default_int_handler)
        jc.estimate(jax.random.key(0), Slow(), total, 10_000)
        threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT)).start()
        try:
            jc.estimate(jax.random.key(0), Slow(), total, 4_000_000_000)
        except KeyboardInterrupt:
            print("stopped")
    """
    command = [sys.executable, "-c", textwrap.dedent(program)]
    assert (
        subprocess.run(command, capture_output=True, text=True, timeout=120).stdout == "stopped\n"
    )
