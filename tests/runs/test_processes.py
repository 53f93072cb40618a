"""Kills, devices and hosts. Processes talk over loopback only."""

import contextlib
import json
import os
import random
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import jaxmc as mc

ROOT = Path(__file__).parents[2]
ENDLESS = 1e12
pytestmark = pytest.mark.thorough
# The CPU collectives listen on the address of the machine's own name.
on_loopback = pytest.mark.skipif(
    not socket.gethostbyname(socket.gethostname()).startswith("127."),
    reason="the host's name is not a loopback address",
)


@pytest.fixture
def start(tmp_path):
    with contextlib.ExitStack() as stack:

        def start(*arguments):
            environment = os.environ | {
                "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache"),
                "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
            }
            command = [sys.executable, "-m", "tests.runs.worker", *map(str, arguments)]
            process = stack.enter_context(
                subprocess.Popen(command, cwd=ROOT, env=environment, stdout=subprocess.PIPE)
            )
            stack.callback(process.kill)
            return process

        yield start


def result_of(process):
    output = process.communicate(timeout=600)[0]
    assert process.returncode == 0
    return json.loads(output.splitlines()[-1])


def pair(start, job, path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    return [start(job, path, 1, port, rank) for rank in range(2)]


def wait_for_progress(process, path, beyond):
    while not path.exists() or mc.load(path).n <= beyond:
        assert process.poll() is None
        time.sleep(0.002)
    return mc.load(path).n


def test_kills_lose_nothing_that_was_saved(start, tmp_path):
    """benchmarks/long_runs.py does the same twenty times."""
    path, saved, clock = tmp_path / "run", 0, random.Random(0)
    for _ in range(3):
        process = start(ENDLESS, path, 1)
        seen = wait_for_progress(process, path, saved)
        time.sleep(clock.uniform(0, 0.02))
        process.kill()
        process.wait()
        assert (saved := mc.load(path).n) >= seen
    resumed = result_of(start(2 * saved, path, 1))
    assert resumed == result_of(start(2 * saved, tmp_path / "unbroken", 1)) and saved < resumed[0]


@on_loopback
def test_devices_and_processes_agree_to_rounding(start):
    alone, *others = map(result_of, [start("everything", "-", count) for count in (1, 2, 8)])
    for other in (*others, *map(result_of, pair(start, "everything", "-"))):
        np.testing.assert_allclose(other, alone, rtol=1e-9)


@on_loopback
def test_the_death_of_a_process_ends_the_other_and_other_devices_resume(start, tmp_path):
    path = tmp_path / "run"
    first, second = pair(start, ENDLESS, path)
    wait_for_progress(first, path, 10_000)
    second.kill()
    assert first.wait(timeout=120) != 0
    (copy := tmp_path / "copy").write_bytes(path.read_bytes())
    n = 4 * mc.load(path).n
    unbroken = result_of(start(n, tmp_path / "unbroken", 1))
    assert mc.load(path).n < unbroken[0]
    for process in (*pair(start, n, path), start(n, copy, 8)):
        np.testing.assert_allclose(result_of(process), unbroken, rtol=1e-6)
