"""Run by test_devices in a new interpreter: saves paths and an estimate.

Arguments: the output file, then for several hosts the coordinator's port and this host's number.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcut as jc


def compute():
    grid, key = jc.Grid(jc.PowerKernel(0.3)), jax.random.key(5)
    process = jc.LevyIntegral(grid, jc.Stable(1.5), jc.ConstantCutoff(0.1), times=[0.5, 1])
    # Several calls, the last of which does not fill its devices.
    n_paths = 300_007
    found = jc.estimate(key, process, jnp.tanh, n_paths)
    alone = jc.LevyIntegral(grid, process.measure, process.cutoff)
    volterra = jc.Volterra(jc.VolterraGrid(grid.kernel, [0.5, 1]), process.measure, process.cutoff)
    watched = jc.Extremes(jc.SDE(process, 0.0, drift=lambda t, x: -x, max_step=0.25), upper=1)
    slopes = jc.sensitivities(key, lambda p: (Shifted(p), jnp.tanh), 1.0, 1001, batch_size=8)
    exits = watched.map(lambda path: jnp.append(path.value, jnp.minimum(path.exit_time, 9)))
    return {
        "exits": jc.simulate(key, exits, 1001),
        "paths": jc.simulate(key, process, n_paths),
        "mean": found.mean,
        "slope": slopes.gradient.mean,
        "alone": jc.simulate(key, alone, 1001),
        "volterra": jc.simulate(key, volterra, 1001),
    }


class Shifted(jc.AbstractProcess):
    mean: float

    def sample(self, key):
        return self.mean + jax.random.normal(key)


def check_that_hosts_must_agree(host):
    ones = np.ones(2)
    for key, process, statistic, n_paths in (
        (0, Shifted(100.0 * host), abs, 100),
        (0, Shifted(0.0), lambda x: x + host, 100),
        (0, Shifted(0.0), lambda x: x + host * ones, 100),
        (host, Shifted(0.0), abs, 100),
        (0, Shifted(0.0), abs, 100 + host),
    ):
        with pytest.raises(ValueError, match=r"jax\.local_devices"):
            jc.estimate(key, process, statistic, n_paths)
    own = jc.estimate(0, Shifted(100.0 * host), lambda x: x, 100, devices=jax.local_devices())
    assert abs(own.mean - 100 * host) < 0.5


def check_the_callers_choice_of_devices():
    grid, last = jc.Grid(jc.PowerKernel(0.3)), jax.devices()[-1]
    with jax.default_device(last):
        expected = jc.simulate(0, Shifted(1.0), 8)
    assert expected.devices() == {last}
    expected = np.asarray(expected)
    with jax.set_mesh(jax.make_mesh((2,), ("x",), (jax.sharding.AxisType.Explicit,))):
        np.testing.assert_allclose(jnp.negative(jc.simulate(0, Shifted(1.0), 8)), -expected)
        weights = jnp.ones(2)
        found = jc.estimate(jax.random.key(0), Shifted(1.0), lambda x: x * weights, 8)
        np.testing.assert_allclose(found.mean, expected.mean(), rtol=1e-6)
        process = jc.LevyIntegral(grid, jc.Stable(1.5), jc.ConstantCutoff(0.1))
        paths = jc.simulate(0, process.map(jnp.tanh), 8)
        assert paths.shape == (8,) and (abs(paths) <= 1).all()


if __name__ == "__main__":
    output, *cluster = sys.argv[1:]
    if cluster:
        address = f"127.0.0.1:{cluster[0]}"
        jax.distributed.initialize(
            address,
            num_processes=2,
            process_id=int(cluster[1]),
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
        check_that_hosts_must_agree(int(cluster[1]))
    else:
        check_the_callers_choice_of_devices()
    np.savez(output, devices=jax.device_count(), **compute())
