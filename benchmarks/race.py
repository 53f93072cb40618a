"""The error for a time: each peer gets the seconds that our first call takes.

    python benchmarks/race.py [--keys 12] [--peer-keys 8] [name ...]

Ours has 2^18 evaluations, and compiles in a new process with no cache on disk. Everything is in
float64. Needs vegas and openturns.
"""

import argparse
import math
import statistics
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import accuracy_peers as peers
import jax
from accuracy import FLOOR, error_of, ours
from accuracy_problems import STANDARD, Problem
from first_calls import BUDGET, measure_in_new_process
from tallies import PEER_FAILURES
from timing import describe_machine

# A peer that is this far behind the best after its first runs gets no more.
FIRST_RUNS, FAR_BEHIND = 2, 5


class Entrant(NamedTuple):
    method: Callable
    n: int


def evaluations_in(seconds: float, method: Callable, problem: Problem) -> int:
    """Scaled up from a run that takes about a quarter of the time."""
    n = 2**16
    for share in (0.25, 1):
        if method in peers.FOR_PROBABILITIES.values():
            method(problem, n, 0)  # Its pilot is free.
        if method is peers.with_sobol:
            n = 2 ** round(math.log2(n))
        started = time.perf_counter()
        method(problem, n, 0)
        n = round(n * share * seconds / (time.perf_counter() - started))
    # Sobol points need a power of two, and get the nearest.
    return 2 ** round(math.log2(n)) if method is peers.with_sobol else n


def entrants(problem: Problem, seconds: float) -> dict[str, Entrant]:
    found = {}
    methods = peers.FOR_ALL | (peers.FOR_PROBABILITIES if problem.is_probability else {})
    for name, method in methods.items():
        try:
            found[name] = Entrant(method, evaluations_in(seconds, method, problem))
        except PEER_FAILURES:
            continue
    return found


def best_peer(problem: Problem, field: dict[str, Entrant], keys: int) -> tuple[str, float]:
    """A run that raises is left out, which favours the peer."""
    values: dict[str, list[float]] = {name: [] for name in field}
    for seed in range(keys):
        for name in values:
            try:
                values[name].append(field[name].method(problem, field[name].n, seed))
            except PEER_FAILURES:
                continue
        errors = {name: error_of(runs, problem.exact) for name, runs in values.items() if runs}
        if seed + 1 >= FIRST_RUNS:
            limit = FAR_BEHIND * min(errors.values())
            values = {name: values[name] for name, error in errors.items() if error <= limit}
    return min(errors.items(), key=lambda item: item[1])


def main(names: list[str], keys: int, peer_keys: int) -> None:
    # All timing comes first, so that the machine need be quiet for only a few minutes.
    seconds = {name: measure_in_new_process(name, x64=True)["first"] for name in names}
    fields = {name: entrants(STANDARD[name], seconds[name]) for name in names}
    print("| Problem | Seconds | jaxmc | Best peer | Its evaluations | Ratio |")
    print("|---" * 6 + "|", flush=True)
    ratios = []
    for name in names:
        problem = STANDARD[name]
        error = error_of([run.value for run in ours(problem, BUDGET, keys)[0]], problem.exact)
        peer, theirs = best_peer(problem, fields[name], peer_keys)
        ratios.append(theirs / max(error, FLOOR))
        ratio = float(f"{ratios[-1]:.2g}")
        cells = f"{error:.1e} | {theirs:.1e} {peer} | {fields[name][peer].n:.0e}"
        print(f"| {name} | {seconds[name]:.1f} | {cells} | {ratio:,.10g} |", flush=True)
        jax.clear_caches()
    print(f"| Geometric mean | | | | | {statistics.geometric_mean(ratios):.2g} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*")
    parser.add_argument("--keys", type=int, default=12)
    parser.add_argument("--peer-keys", type=int, default=8)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    print(f"{describe_machine()}\n")
    main(options.problems or list(STANDARD), options.keys, options.peer_keys)
