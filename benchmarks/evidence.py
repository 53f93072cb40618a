"""The table of `accuracy.py --evidence`: errors in the log evidence, beside nested samplers."""

import statistics
import time

import jax
import numpy as np
from evidence_problems import Evidence
from scipy import stats

import jaxmc as mc


def ours(problem: Evidence, n: int, keys: int) -> tuple[np.ndarray, list[float]]:
    """For each key: the miss, its standard error, half of its interval, and whether it is ok."""
    rows, seconds = [], []
    for seed in range(keys):
        started = time.perf_counter()
        key = jax.random.key(1000 + seed)
        estimate = mc.auto(key, lambda x: jax.tree.leaves(x)[0].ravel()[0], problem.target(), n)
        seconds.append(time.perf_counter() - started)
        assert estimate.n <= n
        error = float(estimate.log_normalizer_stderr)
        reach = error * stats.t(estimate._degrees_of_freedom).ppf(0.975)
        rows.append([estimate.log_normalizer - problem.log_evidence, error, reach, estimate.ok])
    return np.array(rows, float).T, seconds


def peer_cell(method, problem: Evidence, n: int) -> str:
    if problem.log_likelihood is None:
        return ""
    started = time.perf_counter()
    found, calls = method(problem, n, 0)
    seconds = time.perf_counter() - started
    return f"{abs(found - problem.log_evidence):.2g} ({calls / 1000:.0f}k, {seconds:.0f} s)"


def main(problems: dict[str, Evidence], n: int, keys: int, is_alone: bool) -> None:
    from evidence_peers import PEERS

    peers = {} if is_alone else PEERS
    headings = [
        "Problem",
        "jaxmc",
        "Covered",
        "Flagged",
        "Far out",
        "First (s)",
        "Later (s)",
        *peers,
    ]
    print(f"| {' | '.join(headings)} |\n{'|---' * len(headings)}|")
    for name, problem in problems.items():
        (misses, errors, reaches, are_ok), seconds = ours(problem, n, keys)
        cells = [
            name,
            f"{np.sqrt(np.mean(misses**2)):.1e}",
            f"{np.mean(abs(misses) <= reaches):.0%}",
            f"{1 - are_ok.mean():.0%}",
            f"{(are_ok * (abs(misses) > 5 * errors)).sum():.0f}",
            f"{seconds[0]:.0f}",
            f"{statistics.median(seconds[1:]):.1f}",
            *(peer_cell(method, problem, n) for method in peers.values()),
        ]
        print(f"| {' | '.join(cells)} |", flush=True)
        jax.clear_caches()
