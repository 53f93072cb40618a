"""The probability of a box under a normal law with one common factor, beside SciPy's `cdf`.

    python benchmarks/normal_box.py [--keys 8]

SciPy has its default tolerance. jaxmc runs under `jit` in float32, with the smallest power of two
for `n` that is at least as accurate, and within 1%. Errors are relative, and against a
quadrature over the factor.
"""

import argparse
import time

import jax
import numpy as np
from scipy import optimize, special, stats
from timing import describe_machine

import jaxmc as mc

DIMENSIONS, PROBABILITIES = (5, 20, 50, 200), (0.3, 1e-4, 1e-12)


def exact(loadings, high):
    factor = np.linspace(-40, 40, 8001)
    logs = special.log_ndtr((high - np.outer(factor, loadings)) / np.sqrt(1 - loadings**2))
    return np.trapezoid(np.exp(logs.sum(axis=1)) * stats.norm.pdf(factor), factor)


def measured(run, truth, keys):
    """The relative error, and the seconds of one run."""
    started = time.perf_counter()
    values = np.array([float(run(seed)) for seed in range(keys)])
    return np.sqrt(np.mean((values / truth - 1) ** 2)), (time.perf_counter() - started) / keys


def row(size, probability, keys):
    loadings = np.random.default_rng(size).uniform(0.3, 0.9, size)
    cov = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    high = np.full(
        size, optimize.brentq(lambda x: exact(loadings, x) - probability, -8, 8, xtol=1e-14)
    )
    law = mc.MultivariateNormal(0, cov)
    # SciPy's own limit would take many minutes in 200 dimensions.
    most = 10**6 if size > 50 else None
    theirs = measured(
        lambda seed: stats.multivariate_normal(cov=cov, seed=seed, maxpts=most).cdf(high),
        probability,
        min(keys, 3 if size > 20 else keys),
    )
    n, error = 2**8, np.inf
    while error > (goal := min(theirs[0], 0.01)) and n < 2**22:
        # The error falls at most as 1 / n, so smaller steps would be wasted.
        n *= 2 ** max(int(np.log2(min(error / goal, 64))), 1) if error < np.inf else 1
        run = jax.jit(lambda key, law, high, n=n: law.probability(key, -np.inf, high, n).value)
        run(jax.random.key(0), law, high).block_until_ready()
        keyed = [jax.random.key(seed) for seed in range(keys)]
        error, seconds = measured(
            lambda i, run=run, x=keyed: run(x[i], law, high), probability, keys
        )
    cells = f"{theirs[0]:.1e} | {1e3 * theirs[1]:.3g} | {n} | {error:.1e} | {1e3 * seconds:.3g}"
    return f"| {size} | {probability:g} | {cells} | {seconds / theirs[1]:.2g} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keys", type=int, default=8)
    parser.add_argument("dimensions", type=int, nargs="*", default=DIMENSIONS)
    options = parser.parse_args()
    print(describe_machine())
    print(
        "| Dimensions | Probability | SciPy | ms | n | jaxmc | ms | Time ratio |\n"
        + "|---" * 8
        + "|"
    )
    for size in options.dimensions:
        for probability in PROBABILITIES:
            print(row(size, probability, options.keys), flush=True)
