"""A hunt for wrong answers without a flag, among random combinations of the library's parts.

    python benchmarks/combinations.py [--programs 300] [--first 0] [--cases 10]
    python benchmarks/combinations.py --kernels

A program is one combination, and runs on several sets of parameters. An answer is wrong if an
interval that should miss once in a million times misses. With --kernels it runs every pairing of
Markov kernels on a correlated normal instead.
"""

import argparse
import collections
import itertools
import sys
from pathlib import Path

import jax
import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests import random_problems  # noqa: E402
from tests.mcmc import pairings  # noqa: E402

BY_KEY = "grad, of a key's noise"
"""No boundary term follows such jumps, so they have a row of their own."""


def hunt(seeds: range, cases: int, only: str) -> None:
    counts: dict[str, collections.Counter] = collections.defaultdict(collections.Counter)
    for seed in seeds:
        case = random_problems.random_combination(seed)
        if not case.transformation.startswith(only):
            continue
        is_by_key = case.is_keyed and case.transformation.startswith("grad")
        transformation = BY_KEY if is_by_key else case.transformation
        for outcome in random_problems.outcomes(seed, cases):
            if outcome not in ("right", "flagged", "refused"):
                print(f"Seed {seed}: {outcome}", flush=True)
                outcome = "wrong"
            counts[transformation][outcome] += 1
        jax.clear_caches()
    print("| Transformation | Right | Flagged | Refused | Wrong |\n|---|---|---|---|---|")
    for name in (*random_problems.TRANSFORMATIONS, BY_KEY):
        cells = (counts[name][outcome] for outcome in ("right", "flagged", "refused", "wrong"))
        print(f"| {name} | {' | '.join(map(str, cells))} |")


def pair_kernels() -> None:
    kernels = {p: pairings.blocks(*p) for p in itertools.product(pairings.BLOCKS, repeat=2)}
    kernels |= {
        p: pairings.InTurn(*p)
        for p in itertools.product(pairings.KERNELS, repeat=2)
        if p not in kernels
    }
    errors, flagged = [], 0
    for seed, (names, kernel) in enumerate(kernels.items()):
        estimate = pairings.estimate(jax.random.key(seed), kernel, 50_000)
        errors.append((estimate.value - pairings.EXACT) / estimate.stderr)
        flagged += not estimate.ok
        print(names, np.round(errors[-1], 1), flush=True)
    print(f"\n{len(errors)} pairings, {flagged} flagged. In standard errors, their moments are off")
    print(
        f"by {np.sqrt(np.mean(np.square(errors))):.2f}, and at most {np.max(np.abs(errors)):.1f}."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--programs", type=int, default=300)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--cases", type=int, default=10)
    parser.add_argument("--only", default="", help="the start of a transformation's name")
    parser.add_argument("--kernels", action="store_true")
    options = parser.parse_args()
    if options.kernels:
        pair_kernels()
    else:
        hunt(range(options.first, options.first + options.programs), options.cases, options.only)
