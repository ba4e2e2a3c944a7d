import os

import jax
import pytest

# Direct calls and the driver name their own code generator and level, so they compile as they do
# for users. These flags halve the compilation of everything else.
QUICK_FLAGS = (
    "--xla_cpu_parallel_codegen_split_count=1 --xla_cpu_use_fusion_emitters=false "
    "--xla_backend_optimization_level=0"
)


def pytest_configure(config):
    os.environ.setdefault("XLA_FLAGS", QUICK_FLAGS)
    # Most of the suite's time is compilation, which workers and subprocesses share in this cache.
    cache = {
        "jax_compilation_cache_dir": str(config.rootpath / ".pytest_cache" / "jax"),
        "jax_persistent_cache_min_compile_time_secs": 0.1,
    }
    for name, value in cache.items():
        jax.config.update(name, value)
        os.environ[name.upper()] = str(value)


def pytest_collection_modifyitems(items):
    # The slowest files go first, so that the workers finish together.
    slowest = ["transformations", "simulation", "measures", "law", "volterra", "weak_error", "docs"]
    rank = {f"test_{name}": position for position, name in enumerate(slowest)}
    items.sort(key=lambda item: rank.get(item.path.stem, len(rank)))


@pytest.fixture
def x64():
    """Tests run with JAX's default settings unless they ask for this."""
    with jax.enable_x64(True):
        yield
