"""A tail probability on a logged simulator that is killed ten times.

python benchmarks/killed_simulator.py
"""

import math
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np

import jaxmc as mc

CALLS, KILLS, WORKERS = 200, 10, 2


def job(folder: Path) -> mc.Estimate:
    def simulator(z: np.ndarray) -> float:
        with open(folder / "started", "a") as file:
            file.write(f"{z.tolist()}\n")
        time.sleep(0.02)
        return z[0] + math.sin(z[1])

    with ThreadPoolExecutor(WORKERS) as pool:
        score = mc.on_host(simulator, batched=False, executor=pool, log=folder / "log")
        inputs = mc.Normal(np.zeros(2), 1)
        return mc.tail_probability(jax.random.key(0), score, inputs, CALLS, threshold=4)


def started(folder: Path) -> int:
    path = folder / "started"
    return len(path.read_text().splitlines()) if path.exists() else 0


def kills(broken: Path, whole: Path) -> None:
    for kill in range(1, KILLS + 1):
        with subprocess.Popen([sys.executable, __file__, broken]) as process:
            while started(broken) < kill * CALLS // (KILLS + 1):
                assert process.poll() is None, "the run ended before its last kill"
                time.sleep(0.002)
            process.kill()
    resumed, unbroken = job(broken), job(whole)
    assert (resumed.value, resumed.stderr) == (unbroken.value, unbroken.stderr)
    repeats = started(broken) - started(whole)
    assert repeats <= KILLS * WORKERS, repeats
    print(f"After {KILLS} kills: {resumed}, as if unbroken. {repeats} calls were repeated.")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        job(Path(sys.argv[1]))
    else:
        with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
            kills(Path(first), Path(second))
