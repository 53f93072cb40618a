"""Relative root-mean-square error for a budget of evaluations, beside vegas, SciPy and OpenTURNS.

    python benchmarks/accuracy.py [--power 18] [--further] [--keys 40] [--slow-keys 12] [name ...]
    python benchmarks/accuracy.py --alone ...    # without the peers

Everything is in float64, with default settings. A method sees only the function and the input law,
and tuning counts against the budget. Needs vegas and openturns.
"""

import argparse
import statistics
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from accuracy_problems import FURTHER, STANDARD, UNCERTAINTY, Problem
from timing import describe_machine

import jaxmc as mc

PEER_FAILURES = (RuntimeError, TypeError, ValueError, ZeroDivisionError)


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


def peer_errors(problem: Problem, n: int, keys: int, slow_keys: int) -> dict[str, float]:
    """A run that raises is left out, which favours the peer."""
    import accuracy_peers as peers

    errors, slow = {}, peers.FOR_PROBABILITIES if problem.is_probability and slow_keys else {}
    for name, method in (peers.FOR_ALL | slow).items():
        values = []
        for seed in range(slow_keys if name in slow else keys):
            try:
                values.append(method(problem, n, seed))
            except PEER_FAILURES:
                if seed == 1 and not values:
                    break
        errors[name] = error_of(values, problem.exact) if values else np.inf
    return errors


def main(problems: dict[str, Problem], n: int, keys: int, slow_keys: int, alone: bool) -> None:
    names = []
    if not alone:
        import accuracy_peers as peers

        names = [*peers.FOR_ALL, *peers.FOR_PROBABILITIES]
    headings = [
        "Problem",
        "jaxmc",
        *names,
        "Ratio",
        "Covered",
        "Flagged",
        "First call (s)",
        "Later (s)",
    ]
    print(f"| {' | '.join(headings)} |\n{'|---' * len(headings)}|")
    ratios, covered, far_out = [], [], []
    for name, problem in problems.items():
        estimates, seconds = ours(problem, n, keys)
        error = error_of([estimate.value for estimate in estimates], problem.exact)
        others = {} if alone else peer_errors(problem, n, keys, slow_keys)
        ratios.append(min(others.values(), default=np.nan) / error)
        doubt = UNCERTAINTY.get(name, 0)
        for estimate in estimates:
            lower, upper = estimate.interval(0.95)
            covered.append(lower <= problem.exact <= upper)
            far_out.append(
                estimate.ok
                and abs(estimate.value - problem.exact) > 5 * np.hypot(estimate.stderr, doubt)
            )
        cells = [
            name,
            *(
                f"{x:.1e}" if x < np.inf else ""
                for x in (error, *(others.get(peer, np.inf) for peer in names))
            ),
            f"{float(f'{ratios[-1]:.2g}'):,g}",
            f"{np.mean(covered[-keys:]):.0%}",
            f"{np.mean([not estimate.ok for estimate in estimates]):.0%}",
            f"{seconds[0]:.0f}",
            f"{statistics.median(seconds[1:]):.1f}",
        ]
        print(f"| {' | '.join(cells)} |", flush=True)
        jax.clear_caches()
    if not alone:
        mean = statistics.geometric_mean(ratios)
        print(f"\nGeometric mean of the ratios: {mean:.1f}; lowest: {min(ratios):.2f}")
    print(f"Of {len(covered)} runs, {np.mean(covered):.1%} cover.")
    print(f"{sum(far_out)} are more than five standard errors out with no flag.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*")
    parser.add_argument("--power", type=int, default=18, help="the budget is 2 to this power")
    parser.add_argument("--further", action="store_true", help="the second dozen problems")
    parser.add_argument("--keys", type=int, default=40)
    parser.add_argument("--slow-keys", type=int, default=12, help="the runs of OpenTURNS")
    parser.add_argument("--alone", action="store_true", help="leave the peers out")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    chosen = {name: (STANDARD | FURTHER)[name] for name in options.problems}
    print(f"2^{options.power} evaluations, {describe_machine()}\n")
    main(
        chosen or (FURTHER if options.further else STANDARD),
        2**options.power,
        options.keys,
        options.slow_keys,
        options.alone,
    )
