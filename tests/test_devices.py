import os
import socket
import subprocess
import sys

import jax
import launch_paths
import numpy as np
import pytest

import jaxcut as jc


@pytest.fixture(scope="module")
def on_one_device():
    return launch_paths.compute()


def launch(devices, *arguments, **settings):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    environment |= settings
    command = [sys.executable, launch_paths.__file__, *map(str, arguments)]
    return subprocess.Popen(command, env=environment)


def assert_same(children, outputs, devices, expected):
    try:
        assert [child.wait(timeout=300) for child in children] == [0] * len(children)
    finally:
        for child in children:
            child.kill()
    for output in outputs:
        found = np.load(output)
        assert found["devices"] == devices
        for name, values in expected.items():
            np.testing.assert_allclose(found[name], values, rtol=1e-11, atol=1e-12)


def test_four_devices_draw_the_same_paths_and_heed_the_callers_choice(tmp_path, on_one_device):
    output = tmp_path / "paths.npz"
    assert_same([launch(4, output)], [output], 4, on_one_device)


def test_two_hosts_draw_the_same_paths_and_must_agree(tmp_path, on_one_device):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    outputs = [tmp_path / f"host{host}.npz" for host in range(2)]
    # The first host soon loads what it has written to its cache, while the other compiles.
    cache = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    hosts = [launch(1, output, port, host, **cache) for host, output in enumerate(outputs)]
    assert_same(hosts, outputs, 2, on_one_device)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("times", [None, [0.5, 1.0]])
def test_samplers_export_for_cuda(dtype, times):
    grid, measure = jc.Grid(jc.PowerKernel(0.3)), jc.CGMY(1, 5, 10, 0.5)
    options = {"times": times, "dtype": dtype, "small_jumps": "gaussian"}
    process = jc.LevyIntegral(grid, measure, jc.ConstantCutoff(0.1), **options)
    with jax.enable_x64(dtype == np.float64):
        keys = jax.random.split(jax.random.key(0), 8)
        exported = jax.export.export(jax.jit(jax.vmap(process.sample)), platforms=["cuda"])(keys)
    assert exported.out_avals[0].dtype == dtype
    assert "callback" not in exported.mlir_module()
