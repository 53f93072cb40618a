"""Relative errors for a budget of evaluations, beside vegas, SciPy, Cuhre and OpenTURNS.

    python benchmarks/accuracy.py [--power 18] [--further | --fresh] [--keys 40] [name ...]
    python benchmarks/accuracy.py --power 14 --genz     # or --smooth: beside Cuhre and Sobol points
    python benchmarks/accuracy.py --calls 200 [--further] [name ...]    # failure probabilities
    python benchmarks/accuracy.py --power 17 --evidence [--further]     # beside nested samplers
    python benchmarks/accuracy.py --alone ...           # without the peers

Everything is in float64, with default settings. A method sees only the function and the input law,
and tuning counts against the budget. Needs the extra `benchmark`.
"""

import argparse
import statistics
import time
import warnings

import evidence
import few_calls
import jax
import jax.numpy as jnp
import numpy as np
from accuracy_problems import FURTHER, LARGE, LOSSES, STANDARD, UNCERTAINTY, Problem
from evidence_problems import EVIDENCES, FURTHER_EVIDENCES, UNSEEN_EVIDENCES
from failure_problems import FURTHER_FAILURES, TWELVE
from fresh_problems import FRESH
from smooth_problems import GENZ, smooth
from tallies import PEER_FAILURES, Tally
from timing import describe_machine

import jaxmc as mc

# In a ratio, no error counts as less than this.
FLOOR = 1e-10


def ours(problem: Problem, n: int, keys: int) -> tuple[list, list[float]]:
    dist = problem.inputs()
    method = mc.tail_probability if problem.is_probability else mc.auto
    estimates, seconds = [], []
    for seed in range(keys):
        started = time.perf_counter()
        estimates.append(method(jax.random.key(1000 + seed), lambda x: problem.f(jnp, x), dist, n))
        seconds.append(time.perf_counter() - started)
        assert estimates[-1].n <= n
    return estimates, seconds


def error_of(values: list, exact: float) -> float:
    return float(np.sqrt(np.mean(np.square(np.array(values, float) / exact - 1))))


def peers_for(is_smooth: bool) -> dict:
    import accuracy_peers as peers

    return peers.FOR_SMOOTH if is_smooth else peers.FOR_ALL | peers.FOR_PROBABILITIES


def peer_errors(problem: Problem, n: int, runs: dict[str, int], methods: dict) -> dict[str, float]:
    """A run that raises is left out, which favours the peer."""
    errors = {}
    for name, method in methods.items():
        values = []
        for seed in range(runs[name]):
            try:
                values.append(method(problem, n, seed))
            except PEER_FAILURES:
                if seed == 1 and not values:
                    break
        errors[name] = error_of(values, problem.exact) if values else np.inf
    return errors


def main(problems: dict[str, Problem], n: int, keys: int, slow_keys: int, peers: dict) -> None:
    headings = ["Problem", "jaxmc", *peers, "Ratio", "Covered", "Flagged", "First (s)", "Later (s)"]
    print(f"| {' | '.join(headings)} |\n{'|---' * len(headings)}|")
    ratios, tally = [], Tally()
    for name, problem in problems.items():
        estimates, seconds = ours(problem, n, keys)
        error = error_of([estimate.value for estimate in estimates], problem.exact)
        slow = slow_keys * problem.is_probability
        runs = {peer: slow if "OpenTURNS" in peer else keys for peer in peers} | {"Cuhre": 1}
        others = peer_errors(problem, n, runs, peers)
        ratios.append(max(min(others.values(), default=np.nan), FLOOR) / max(error, FLOOR))
        cells = [
            name,
            *(f"{x:.1e}" if x < np.inf else "" for x in (error, *others.values())),
            f"{float(f'{ratios[-1]:.2g}'):,.10g}",
            *tally.add(estimates, problem.exact, UNCERTAINTY.get(name, 0)),
            f"{seconds[0]:.0f}",
            f"{statistics.median(seconds[1:]):.1f}",
        ]
        print(f"| {' | '.join(cells)} |", flush=True)
        jax.clear_caches()
    if peers:
        mean = statistics.geometric_mean(ratios)
        median = statistics.median(ratios)
        print(f"\nRatios: geometric mean {mean:.1f}, median {median:.1f}, lowest {min(ratios):.2f}")
    print(tally)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*")
    parser.add_argument("--power", type=int, default=18, help="the budget is 2 to this power")
    parser.add_argument("--further", action="store_true", help="the second dozen problems")
    parser.add_argument("--fresh", action="store_true", help="a dozen that shaped nothing")
    parser.add_argument("--keys", type=int, default=40)
    parser.add_argument("--slow-keys", type=int, default=12, help="the runs of OpenTURNS")
    parser.add_argument("--alone", action="store_true", help="leave the peers out")
    parser.add_argument("--genz", action="store_true", help="Genz's six families")
    parser.add_argument("--smooth", action="store_true", help="smooth integrands of full rank")
    parser.add_argument("--evidence", action="store_true", help="the evidence of posteriors")
    parser.add_argument("--calls", type=int, help="failure probabilities from this many calls")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    budget, is_smooth = options.calls or 2**options.power, options.genz or options.smooth
    if options.calls:
        usual, others = TWELVE, FURTHER_FAILURES
    elif options.evidence:
        usual, others = EVIDENCES, FURTHER_EVIDENCES | UNSEEN_EVIDENCES
    elif is_smooth:
        usual = others = GENZ if options.genz else smooth()
    else:
        usual, others = FRESH if options.fresh else STANDARD, FURTHER
    chosen = {name: (usual | others | LARGE | LOSSES)[name] for name in options.problems}
    chosen = chosen or (others if options.further else usual)
    print(f"{budget:,} evaluations, {describe_machine()}\n")
    if options.calls:
        few_calls.main(chosen, budget, options.keys, options.alone)
    elif options.evidence:
        evidence.main(chosen, budget, options.keys, options.alone)
    else:
        peers = {} if options.alone else peers_for(is_smooth)
        main(chosen, budget, options.keys, options.slow_keys, peers)
