"""Where an array lives says where the work runs, and changes the result only by rounding."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest

from jaxmc._backend.xla.platforms import on_cpu


@pytest.mark.thorough
@pytest.mark.parametrize(
    "names",
    [
        ("estimate", "closure", "law", "converge"),
        ("auto", "few calls"),
        ("quantile", "scalar", "events"),
    ],
    ids=", ".join,
)
@pytest.mark.sweep
def test_on_three_devices(names):
    command = [sys.executable, "-W", "error", "-m", "tests.backend.placed", *names]
    settings = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    subprocess.run(command, cwd=Path(__file__).parents[2], env=settings, check=True)


def test_the_default_device_decides_over_the_default_backend(as_accelerator):
    assert not on_cpu()
    for device in (jax.devices("cpu")[0], "cpu"):
        with jax.default_device(device):
            assert on_cpu()
