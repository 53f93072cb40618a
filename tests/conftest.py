import collections
import contextlib
from unittest import mock

import jax
import numpy as np
import pytest


def pytest_addoption(parser):
    parser.addoption("--as-accelerator", action="store_true", help="use that fixture in every test")


@contextlib.contextmanager
def accelerator_forms():
    jax.clear_caches()
    with (
        mock.patch("jax.default_backend", return_value="gpu"),
        mock.patch("jax.lax.platform_dependent", lambda *x, cpu, default: default(*x)),
    ):
        yield
    jax.clear_caches()


@pytest.fixture
def as_accelerator():
    """The CPU runs the programs that jaxmc would give a GPU."""
    with accelerator_forms():
        yield


@pytest.fixture(autouse=True, scope="session")
def as_accelerator_if_asked(request):
    is_asked = request.config.getoption("--as-accelerator")
    with accelerator_forms() if is_asked else contextlib.nullcontext():
        yield


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """CI leaves out the float64 twin of a thorough test, and two in three cases of a sweep."""
    cases = collections.Counter()
    for item in items:
        parameters = item.callspec.params if hasattr(item, "callspec") else {}
        if parameters.get("dtype") is np.float64 and len(list(item.iter_markers("thorough"))) > 1:
            item.add_marker(pytest.mark.release)
        elif item.get_closest_marker("sweep") and item.get_closest_marker("thorough"):
            if cases[item.function] % 3:
                item.add_marker(pytest.mark.release)
            cases[item.function] += 1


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


@pytest.fixture
def compilations():
    """A function that counts the programs with a name that any thread has compiled in this test."""
    names = []

    def listen(event, _, fun_name="", **__):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield lambda part="": sum(part in name for name in names)
    jax.monitoring.unregister_event_duration_listener(listen)
