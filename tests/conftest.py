import jax
import pytest


def pytest_configure(config):
    # Most of the suite's time is compilation, which the workers share through this cache.
    jax.config.update("jax_compilation_cache_dir", str(config.rootpath / ".pytest_cache" / "jax"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@pytest.fixture
def x64():
    """Tests run with JAX's default settings unless they ask for this."""
    with jax.enable_x64(True):
        yield
