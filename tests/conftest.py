import jax
import pytest


@pytest.fixture
def x64():
    """Tests run with JAX's default settings unless they ask for this."""
    with jax.enable_x64(True):
        yield
