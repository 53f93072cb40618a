import jax
import numpy as np
import pytest


@pytest.fixture(autouse=True, scope="module")
def release_compiled_code():
    yield
    jax.clear_caches()


@pytest.fixture(
    params=[np.float32, pytest.param(np.float64, marks=pytest.mark.thorough)],
    ids=["float32", "float64"],
)
def dtype(request):
    """Run a test in each precision."""
    with jax.enable_x64(request.param is np.float64):
        yield request.param


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def key():
    return jax.random.key(0)
