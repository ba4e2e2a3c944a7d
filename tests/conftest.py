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
    # Most of the suite's time is compilation, which the workers share through this cache.
    jax.config.update("jax_compilation_cache_dir", str(config.rootpath / ".pytest_cache" / "jax"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@pytest.fixture
def x64():
    """Tests run with JAX's default settings unless they ask for this."""
    with jax.enable_x64(True):
        yield
