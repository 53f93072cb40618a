"""Timing that the benchmarks share."""

import os
import platform
import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax


class Timing(NamedTuple):
    first: float
    """Seconds for the first call, compilation included."""
    median: float
    result: Any


def race(runs: dict[str, Callable[[], Any]], rounds: int) -> dict[str, Timing]:
    """Time the runs in turns, so that a busy moment of the machine slows them all."""

    def timed(run: Callable[[], Any]) -> tuple[float, Any]:
        start = time.perf_counter()
        result = jax.block_until_ready(run())
        return time.perf_counter() - start, result

    first = {name: timed(run) for name, run in runs.items()}
    seconds: dict[str, list[float]] = {name: [] for name in runs}
    for _ in range(rounds):
        for name, run in runs.items():
            # Idle worker threads of the last library spin for a while before they sleep.
            time.sleep(0.03)
            seconds[name].append(timed(run)[0])
    return {
        name: Timing(first[name][0], statistics.median(seconds[name]), first[name][1])
        for name in runs
    }


def describe_machine() -> str:
    device = jax.devices()[0].device_kind
    return f"{device}, {platform.machine()}, {os.cpu_count()} cores, jax {jax.__version__}"
