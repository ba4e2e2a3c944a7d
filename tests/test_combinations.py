"""Independent and map."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import cases
from montecarlo import STANDARD_ERRORS, assert_mean

import jaxcut as jc

pytestmark = pytest.mark.quick

KEY = jax.random.key(2)


class Normal(jc.AbstractProcess):
    def sample(self, key):
        return jax.random.normal(key)


@pytest.fixture(scope="module")
def integral():
    return jc.LevyIntegral(jc.Grid(jc.PowerKernel(0.3)), jc.Stable(1.5), jc.ConstantCutoff(0.1))


def test_nested_parts_are_independent_and_keep_their_structure():
    pair = jc.Independent([Normal(), Normal()])
    process = jc.Independent({"a": (pair, pair.map(lambda x: -x[0])), "b": Normal()})
    paths = jc.simulate(KEY, process, 20_000)
    assert jax.tree.structure(paths) == jax.tree.structure({"a": ([0, 0], 0), "b": 0})
    draws = np.transpose(jax.tree.leaves(paths))
    assert_mean(draws[:, :, None] * draws[:, None, :], np.eye(4))
    assert_mean(draws[1:, :, None] * draws[:-1, None, :], 0, scale=1)
    row = process.sample(jax.random.fold_in(KEY, 7))
    np.testing.assert_allclose(jax.tree.leaves(row), draws[7], rtol=1e-5)


def test_map_applies_its_function_in_the_precision_of_the_process(integral):
    process = integral.map(lambda x: 1e10 + x).map(lambda x: {"back": x - 1e10})
    assert process.sample(KEY)["back"] == pytest.approx(integral.sample(KEY), abs=1e-5)
    with pytest.raises(RuntimeError, match="jax_enable_x64"):
        jax.jit(process.sample)(KEY)


def test_batches_are_sized_from_the_parts(integral):
    width, work, sharing = integral._workload()
    assert jc.Independent([integral, integral.map(abs)])._workload() == (width, 2 * work, sharing)


def test_combinations_pickle_print_and_notice_a_changed_part(integral):
    process = jc.Independent([integral]).map(sum)
    assert pickle.loads(pickle.dumps(process)).sample(KEY) == process.sample(KEY)
    assert repr(process).startswith("Independent(") and repr(process).endswith(".map(sum)")
    changed = eqx.tree_at(lambda p: p.process.processes[0].measure.alpha, process, 0.7)
    with pytest.raises(ValueError, match="no longer matches"):
        changed.sample(KEY)


@pytest.mark.parametrize("processes", [[], Normal(), [Normal(), None], [jc.Stable(1.5)], 3])
def test_independent_takes_only_processes(processes):
    with pytest.raises(TypeError, match="tuple, list or dict of processes"):
        jc.Independent(processes)


def test_map_takes_only_a_function_in_jax():
    with pytest.raises(TypeError, match="function must be written with jax.numpy"):
        Normal().map(np.exp)


@pytest.mark.parametrize("case", cases("beyond")["two_assets"], ids=lambda case: case["Z"]["name"])
def test_two_assets_with_a_common_factor(case):
    drivers = [
        getattr(jc, case[name]["name"])(**case[name]["params"]) for name in ("Y1", "Y2", "Z")
    ]
    loading, horizon, u = np.array(case["a"]), case["T"], np.array(case["u"])
    factors = jc.Independent([jc.LevyProcess(driver, horizon) for driver in drivers])
    returns = factors.map(lambda z: jnp.stack(z[:2]) + loading * z[2])
    growth = [drivers[i].cumulant(1) + drivers[2].cumulant(loading[i]) for i in range(2)]
    forward = case["S0"] * np.exp((case["r"] - np.array(case["q"]) - growth) * horizon)
    strikes, discount = np.array([0, *case["strikes"]]), np.exp([-case["r"] * horizon])

    def statistic(x):
        first, second = forward * jnp.exp(x)
        return discount * jnp.maximum(first - second - strikes, 0), jnp.exp(1j * (u @ x))

    found = jc.estimate(KEY, returns, statistic, 200_000)
    expected = (
        [case["exchange"], *case["spread_call"]],
        case["cf"]["re"] + 1j * np.array(case["cf"]["im"]),
    )
    for mean, error, value in zip(found.mean, found.standard_error, expected, strict=True):
        np.testing.assert_array_less(np.abs(mean - value), STANDARD_ERRORS * error)
