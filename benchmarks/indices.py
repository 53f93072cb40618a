"""The errors of Sobol indices at equal calls, beside SALib's and SciPy's.

    python benchmarks/indices.py [--keys 100]

Everything is in float64. An error is the root mean square over keys and inputs. Needs SALib.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from SALib.analyze import sobol as salib_analysis
from SALib.sample import sobol as salib_design
from scipy import stats
from timing import describe_machine

import jaxmc as mc

POINTS = 2**7, 2**10, 2**13


class Problem(NamedTuple):
    f: Callable
    """Of an array module and uniforms along the last axis."""
    exact: np.ndarray
    """The first-order indices, and then the total ones."""


def ishigami() -> Problem:
    def f(xp, u):
        x = np.pi * (2 * u - 1)
        return xp.sin(x[..., 0]) * (1 + 0.1 * x[..., 2] ** 4) + 7 * xp.sin(x[..., 1]) ** 2

    first, second, pair = (1 + np.pi**4 / 50) ** 2 / 2, 49 / 8, 8 * np.pi**8 / 22500
    parts = [[first, second, 0], [first + pair, second, pair]]
    return Problem(f, np.array(parts) / (first + second + pair))


def product(factors: Callable, variances: np.ndarray) -> Problem:
    """Of independent factors with the mean 1."""
    whole = np.prod(1 + variances)
    parts = np.array([variances, variances * whole / (1 + variances)])
    return Problem(lambda xp, u: factors(xp, u).prod(-1), parts / (whole - 1))


WEIGHTS, CUTS = np.array([0, 1, 4.5, 9, 99, 99, 99, 99]), np.array([0.3, 0.55, 0.7, 0.85, 0.9])
PROBLEMS = {
    "Ishigami": ishigami(),
    "Sobol's g": product(
        lambda xp, u: (abs(4 * u - 2) + WEIGHTS) / (1 + WEIGHTS), 1 / (3 * (1 + WEIGHTS) ** 2)
    ),
    "Steps": product(lambda xp, u: (u < CUTS) / CUTS, 1 / CUTS - 1),
}


def with_salib(problem: Problem, points: int, seed: int) -> list:
    size = problem.exact.shape[1]
    inputs = {"num_vars": size, "names": list(map(str, range(size))), "bounds": [[0, 1]] * size}
    values = problem.f(np, salib_design.sample(inputs, points, calc_second_order=False, seed=seed))
    found = salib_analysis.analyze(inputs, values, calc_second_order=False, num_resamples=2)
    return [found["S1"], found["ST"]]


def with_scipy(problem: Problem, points: int, seed: int) -> list:
    laws = [stats.uniform()] * problem.exact.shape[1]
    found = stats.sobol_indices(func=lambda u: problem.f(np, u.T), n=points, dists=laws, rng=seed)
    return [found.first_order, found.total_order]


def errors(values: list, problem: Problem) -> str:
    first, total = np.sqrt(np.square(np.array(values) - problem.exact).mean(axis=(0, 2)))
    return f"{first:.1e}, {total:.1e}"


def row(problem: Problem, points: int, keys: int) -> list[str]:
    size = problem.exact.shape[1]
    n, cube = points * (size + 2), mc.Uniform(np.zeros(size), 1)
    runs = [
        mc.sobol_indices(jax.random.key(seed), lambda u: problem.f(jnp, u), cube, n)
        for seed in range(keys)
    ]
    ends = np.array([[run.first.interval(), run.total.interval()] for run in runs])
    covered = (ends[:, :, 0] <= problem.exact) & (problem.exact <= ends[:, :, 1])
    peers = ([peer(problem, points, i) for i in range(keys)] for peer in (with_salib, with_scipy))
    return [
        f"{n:,}",
        errors([[run.first.value, run.total.value] for run in runs], problem),
        *(errors(values, problem) for values in peers),
        f"{covered.mean():.1%}",
        f"{np.mean([not run.ok for run in runs]):.0%}",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keys", type=int, default=100)
    keys = parser.parse_args().keys
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    print(f"{describe_machine()}\n")
    print(f"| Function | Calls | jaxmc | SALib | SciPy | Covered | Flagged |\n{'|---' * 7}|")
    for name, problem in PROBLEMS.items():
        for points in POINTS:
            print(f"| {' | '.join([name, *row(problem, points, keys)])} |", flush=True)
