import os
import subprocess
import sys

import jax
import pytest

# Direct calls and the driver name their own options, so they compile as they do for users. These
# halve the compilation of everything else.
QUICK_OPTIONS = (
    ("xla_cpu_parallel_codegen_split_count", 1),
    ("xla_cpu_use_fusion_emitters", False),
    ("xla_backend_optimization_level", 0),
)


def quick_flags():
    """An unknown flag aborts the process, so another process finds out which ones XLA has."""
    program = (
        "from jaxcut._numerics.compilation import supported;"
        f"print(*(f'--{{k}}={{v}}'.lower() for k, v in supported({QUICK_OPTIONS}).items()))"
    )
    return subprocess.check_output([sys.executable, "-c", program], text=True).strip()


def pytest_configure(config):
    if "XLA_FLAGS" not in os.environ:
        os.environ["XLA_FLAGS"] = quick_flags()
    # Most of the suite's time is compilation, which workers and subprocesses share in this cache.
    folder = str(config.rootpath / ".pytest_cache" / "jax")
    cache = {
        "jax_compilation_cache_dir": os.environ.get("JAX_COMPILATION_CACHE_DIR", folder),
        "jax_persistent_cache_min_compile_time_secs": 0.1,
    }
    for name, value in cache.items():
        jax.config.update(name, value)
        os.environ[name.upper()] = str(value)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    # Every public name has an example, so with these the quick tests cover them all.
    for item in items:
        if isinstance(item, pytest.DoctestItem):
            item.add_marker("quick")
    # The slowest files go first, so that the workers finish together.
    slowest = ["transformations", "search_functionals", "docs", "fit", "every_time", "devices"]
    rank = {f"test_{name}": position for position, name in enumerate(slowest)}
    items.sort(key=lambda item: rank.get(item.path.stem, len(rank)))


@pytest.fixture
def x64():
    """Tests run with JAX's default settings unless they ask for this."""
    with jax.enable_x64(True):
        yield
