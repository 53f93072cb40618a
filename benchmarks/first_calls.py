"""The time of a first call, compilation included, each in a new process with no cache on disk.

    python benchmarks/first_calls.py [--x64] [--rounds 3] [name ...]

A multiple is over the first call of plain `jax.random` and a mean under `jit`, in the same run.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from accuracy_problems import STANDARD
from timing import describe_machine

import jaxmc as mc

N, BUDGET = 10**6, 2**18
PLAIN = "jax.random and a mean"


class Case(NamedTuple):
    timed: Callable[[jax.Array], object]
    before: Callable[[jax.Array], object] = lambda key: None
    """What the process has already done."""


@jax.jit
def plain(key):
    values = abs(jax.random.normal(key, (N,)))
    return values.mean(), values.std() / N**0.5


def mean_of(f, n=N, law=(mc.Normal, 0, 1)):
    return lambda key: mc.estimate(key, f, law[0](*law[1:]), n)


def solved(name):
    problem = STANDARD[name]
    method = mc.tail_probability if problem.is_probability else mc.auto
    return lambda key: method(key, lambda x: problem.f(jnp, x), problem.inputs(), BUDGET)


def long_path(key):
    def payoff(z):
        return jnp.maximum(jnp.mean(100 * jnp.exp(0.2 * jnp.cumsum(z) / 250**0.5)) - 100, 0)

    return mc.auto(key, payoff, mc.Normal(np.zeros(250), 1), BUDGET)


CASES = {
    PLAIN: Case(plain),
    "estimate": Case(mean_of(jnp.abs)),
    "estimate, another f": Case(mean_of(jnp.cos), mean_of(jnp.abs)),
    "estimate, another n": Case(mean_of(jnp.abs, 1_234_567), mean_of(jnp.abs)),
    "estimate, Gamma": Case(mean_of(jnp.sqrt, law=(mc.Gamma, 2, 3))),
    "sample, Gamma": Case(lambda key: mc.Gamma(2, 3).sample(key, N)),
    "simulate": Case(lambda key: mc.simulate(key, jnp.abs, mc.Normal(0, 1), N)),
    "tune": Case(lambda key: mc.tune(key, lambda z: z > 5, mc.Normal(0, 1))),
    "tune, by name": Case(
        lambda key: mc.tune(key, lambda z: z.sum() > 9, mc.Normal([0] * 4, 1), proposal="diagonal")
    ),
    "auto, peak4": Case(solved("peak4")),
    "auto, asian16": Case(solved("asian16")),
    "auto under jit, asian16": Case(jax.jit(solved("asian16"))),
    "tail_probability, four_branch": Case(solved("four_branch")),
    "tail_probability, short_sum": Case(solved("short_sum")),
    "auto, 250 dimensions": Case(long_path),
}


def measure_here(name: str) -> dict[str, float]:
    """`name` is that of a case, or of a standard problem."""
    compiled = []
    key, case = jax.random.key(0), CASES.get(name) or Case(solved(name))
    jax.block_until_ready((key, case.before(key)))
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, _, **__: compiled.append(event.endswith("backend_compile_duration"))
    )
    seconds = []
    for _ in range(2):
        started = time.perf_counter()
        jax.block_until_ready(case.timed(key))
        seconds.append(time.perf_counter() - started)
    return {"first": seconds[0], "again": seconds[1], "programs": sum(compiled)}


def measure_in_new_process(name: str, x64: bool) -> dict[str, float]:
    settings = {"JAX_ENABLE_X64": str(int(x64)), "JAX_ENABLE_COMPILATION_CACHE": "0"}
    command = [sys.executable, __file__, "--here", name]
    return json.loads(subprocess.check_output(command, env=os.environ | settings))


def main(names: list[str], rounds: int, x64: bool) -> None:
    runs = [{name: measure_in_new_process(name, x64) for name in names} for _ in range(rounds)]

    def median(name: str, figure: str) -> float:
        return statistics.median(run[name][figure] for run in runs)

    print("| Call | First (s) | Multiple | Programs | Again (s) |\n|---|---|---|---|---|")
    for name in names:
        first, programs, again = (median(name, x) for x in ("first", "programs", "again"))
        multiple = first / median(PLAIN, "first")
        print(f"| {name} | {first:.2f} | {multiple:.1f} | {programs:.0f} | {again:.2g} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="run the cases whose names start so")
    parser.add_argument("--x64", action="store_true")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--here", help="measure this one case in this process")
    options = parser.parse_args()
    if options.here:
        print(json.dumps(measure_here(options.here)))
    else:
        print(f"{'float64' if options.x64 else 'float32'}, {describe_machine()}\n")
        starts = (PLAIN, *options.names) if options.names else ""
        main([name for name in CASES if name.startswith(starts)], options.rounds, options.x64)
