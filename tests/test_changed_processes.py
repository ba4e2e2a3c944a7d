"""A process whose parameters are changed after it is built never draws the old paths."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcut as jc

pytestmark = pytest.mark.quick

KEY = jax.random.key(3)
GRID, CUTOFF = jc.Grid(jc.PowerKernel(0.3)), jc.ConstantCutoff(0.1)
CHANGED = "no longer matches the tables"


class Doubled(jc.AbstractProcess):
    inner: jc.AbstractProcess

    def sample(self, key):
        return 2 * self.inner.sample(key)


def integral(alpha=1.5):
    return jc.LevyIntegral(GRID, jc.Stable(alpha), CUTOFF)


def with_alpha(process, alpha):
    return eqx.tree_at(lambda process: process.measure.alpha, process, alpha)


@pytest.fixture(scope="module")
def process():
    return integral()


@pytest.mark.parametrize(
    "change",
    [
        lambda process: with_alpha(process, 0.7),
        lambda process: eqx.tree_at(lambda p: p.measure, process, jc.Gamma(1, 1)),
        lambda process: eqx.tree_at(lambda p: p.cutoff, process, jc.ConstantCutoff(0.2)),
        lambda process: jax.tree.map(lambda x: 2 * x if eqx.is_inexact_array(x) else x, process),
    ],
    ids=["parameter", "family", "cutoff", "every leaf"],
)
@pytest.mark.parametrize(
    "route",
    [
        lambda process: process.sample(KEY),
        lambda process: jc.simulate(KEY, process, 10),
        lambda process: jc.estimate(KEY, process, jnp.tanh, 10),
        lambda process: jc.simulate(KEY, Doubled(process), 10),
    ],
    ids=["sample", "simulate", "estimate", "nested"],
)
def test_a_changed_process_is_refused(process, change, route, x64):
    with pytest.raises(ValueError, match=CHANGED):
        route(change(process))


def test_tracing_a_parameter_is_refused(process, x64):
    def sample(alpha, process=process):
        return with_alpha(process, alpha).sample(KEY)

    for traced in (
        lambda: jax.vmap(sample)(jnp.array([0.7, 1.5])),
        lambda: jax.grad(sample)(1.5),
        lambda: eqx.filter_jit(jax.grad(sample))(jnp.array(1.5), process),
        lambda: eqx.filter_grad(lambda process: process.sample(KEY))(process),
    ):
        with pytest.raises(TypeError, match=CHANGED):
            traced()


def test_whole_processes_pass_through_jit_and_a_changed_one_is_nan(process, x64):
    sample, other = eqx.filter_jit(lambda process: process.sample(KEY)), integral(1.4)
    for each in (process, other, with_alpha(process, np.float64(1.5))):
        assert sample(each) == pytest.approx(float(each.sample(KEY)), rel=1e-11)
    assert np.isnan(sample(with_alpha(process, np.float64(1.4))))
