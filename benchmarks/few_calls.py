"""The table of `accuracy.py --calls`: median relative errors of failure probabilities."""

import statistics
import time

import jax
import jax.numpy as jnp
import numpy as np
from failure_problems import Failure
from tallies import PEER_FAILURES, Tally

import jaxmc as mc


def median_error(values: list, exact: float) -> float:
    return float(np.median(abs(np.array(values, float) / exact - 1))) if values else np.inf


def ours(problem: Failure, n: int, keys: int) -> tuple[list, list[float]]:
    """Even keys see the score in JAX, with its gradient. Odd ones see a black box on the host."""
    scores = (lambda x: problem.score(jnp, x)), mc.on_host(lambda x: problem.score(np, x))
    estimates, seconds = [], []
    for seed in range(keys):
        started, key = time.perf_counter(), jax.random.key(1000 + seed)
        estimates.append(mc.tail_probability(key, scores[seed % 2], problem.inputs(), n))
        seconds.append(time.perf_counter() - started)
    return estimates, seconds


def peer_errors(problem: Failure, n: int) -> list[float]:
    """A run that raises is left out, which favours the peer."""
    from few_calls_peers import PEERS

    errors = []
    for method, runs in PEERS.values():
        values = []
        for seed in range(runs):
            try:
                values.append(method(problem, n, seed))
            except PEER_FAILURES:
                continue
        errors.append(median_error(values, problem.exact))
    return errors


def main(problems: dict[str, Failure], n: int, keys: int, alone: bool) -> None:
    peers = []
    if not alone:
        from few_calls_peers import PEERS

        peers = list(PEERS)
    headings = [
        "Problem",
        "Inputs",
        "jaxmc",
        "On the host",
        "Its error bar",
        *peers,
        "Covered",
        "Flagged",
        "Longest (s)",
    ]
    print(f"| {' | '.join(headings)} |\n{'|---' * len(headings)}|")
    tally, medians = Tally(), []
    for name, problem in problems.items():
        estimates, seconds = ours(problem, n, keys)
        values = [estimate.value for estimate in estimates]
        medians.append(median_error(values, problem.exact))
        bar = np.median([estimate.stderr for estimate in estimates]) / problem.exact
        errors = [*(median_error(values[side::2], problem.exact) for side in (0, 1)), bar]
        errors += [] if alone else peer_errors(problem, n)
        cells = [f"{float(f'{100 * x:.2g}'):g}%" if x < np.inf else "" for x in errors]
        # The published answers have four digits or more.
        cells += tally.add(estimates, problem.exact, 5e-5 * problem.exact)
        print(f"| {name} | {problem.size} | {' | '.join(cells)} | {max(seconds):.0f} |", flush=True)
        jax.clear_caches()
    middle, worst = statistics.median(medians), max(medians)
    print(f"\nThe median problem has {middle:.2%}, and the worst {worst:.2%}.")
    print(tally)
