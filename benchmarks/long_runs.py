"""`converge`: its speed beside `estimate`, its coverage at the stopping time, and twenty kills.

python benchmarks/long_runs.py
"""

import math
import random
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import jax.numpy as jnp
from scipy import stats
from timing import describe_machine, race

import jaxmc as mc

NORMAL, EXACT, RUNS, KILLS = mc.Normal(), math.sqrt(2 / math.pi), 500, 20
CASES = {
    "E abs(Z)": (abs, EXACT, {"rtol": 2e-3}),
    "P(Z > 3.5), to 20%": (lambda z: z > 3.5, stats.norm.sf(3.5), {"rtol": 0.2}),
    "E exp(1.5 Z), to 2%": (lambda z: jnp.exp(1.5 * z), math.exp(1.125), {"rtol": 0.02}),
    "E abs(Z), Sobol": (abs, EXACT, {"rtol": 1e-5, "points": mc.Sobol()}),
    "E abs(Z), Latin hypercube": (abs, EXACT, {"rtol": 1e-4, "points": mc.LatinHypercube()}),
}


def speed_and_memory() -> None:
    key = jax.random.key(0)

    def peak() -> int:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss

    mc.converge(key, abs, NORMAL, rtol=0, max_n=1e8)
    before, long = peak(), mc.converge(key, abs, NORMAL, rtol=0, max_n=1e10)
    errors = (float(long.value) - EXACT) / long.stderr
    print(f"{long}: {errors:.1f} errors from the truth")
    print(f"Peak memory over that at 1e8 draws: {peak() / before:.2f}")
    runs = {
        "estimate": lambda: mc.estimate(key, abs, NORMAL, 2**30).value,
        "converge": lambda: mc.converge(key, abs, NORMAL, rtol=0, max_n=2**30).value,
    }
    plain, own = (timing.median for timing in race(runs, 7).values())
    print(f"2^30 draws: estimate {plain:.2f} s, converge {own:.2f} s; speed {plain / own:.0%}\n")


def coverage() -> None:
    print("| Case | Covered |\n|---|---|")
    for name, (f, exact, options) in CASES.items():
        runs = (mc.converge(jax.random.key(seed), f, NORMAL, **options) for seed in range(RUNS))
        intervals = (estimate.interval(0.95) for estimate in runs)
        covered = sum(float(low) <= exact <= float(high) for low, high in intervals)
        print(f"| {name} | {covered / RUNS:.1%} |", flush=True)


def job(path: Path | None, max_n: float = 1e12) -> mc.Estimate:
    options = {"rtol": 0, "max_n": max_n, "checkpoint": path, "save_seconds": 0}
    return mc.converge(jax.random.key(0), abs, NORMAL, **options)


def kills(folder: Path) -> None:
    path, saved, clock = folder / "run.jaxmc", 0, random.Random(0)
    for _ in range(KILLS):
        with subprocess.Popen([sys.executable, __file__, path]) as process:
            while not path.exists() or (seen := mc.load(path).n) <= saved:
                assert process.poll() is None, "the run ended before its last kill"
                time.sleep(0.002)
            time.sleep(clock.uniform(0, 0.1))
            process.kill()
        assert (saved := mc.load(path).n) >= seen
    resumed, unbroken = job(path, 2 * saved), job(None, 2 * saved)
    assert (resumed.n, resumed.value, resumed.stderr) == (
        unbroken.n,
        unbroken.value,
        unbroken.stderr,
    )
    print(f"\nAfter {KILLS} kills, the last at n = {saved:,}: {resumed}, as if unbroken")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        checkpoint = Path(sys.argv[1])
        jax.config.update("jax_compilation_cache_dir", str(checkpoint.parent))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        job(checkpoint)
    else:
        print(f"float32, {describe_machine()}\n")
        speed_and_memory()
        coverage()
        with tempfile.TemporaryDirectory() as name:
            kills(Path(name))
