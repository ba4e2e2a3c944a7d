import os
import socket
import subprocess
import sys
from pathlib import Path

import launch_paths
import numpy as np
import pytest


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


def test_the_benchmark_for_a_card_runs_small_without_one():
    script = Path(__file__).parent.parent / "benchmarks" / "gpu.py"
    output = subprocess.check_output([sys.executable, script], text=True)
    assert output.count("| float32 |") == output.count("| float64 |") == 2 * 4
