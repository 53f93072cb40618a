"""How often the intervals of `auto` cover, for events that are made of many small regions.

python benchmarks/many_regions.py [--keys 100] [name ...]
"""

import argparse
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
from scipy import stats

import jaxmc as mc

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.auto.test_cut_sets import chance_of_a_cut, is_cut  # noqa: E402

N = 2**16


def network(key):
    return mc.auto(key, is_cut, mc.Bernoulli(np.full(17, 1e-3)), N)


def rivals(key):
    laws = mc.Normal(np.zeros(16), 1)
    return mc.tail_probability(key, lambda z: z[1:].max() - z[0], laws, N, threshold=7)


def chance_of_a_rival() -> float:
    z, weights = np.polynomial.hermite_e.hermegauss(200)
    return -np.expm1(15 * stats.norm.logcdf(z + 7)) @ weights / weights.sum()


PROBLEMS = {
    "network": (network, chance_of_a_cut(1e-3)),
    "rivals": (rivals, chance_of_a_rival()),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--keys", type=int, default=100)
    options = parser.parse_args()
    warnings.simplefilter("ignore", mc.ReliabilityWarning)
    print("| Problem | Exact | Relative error | Covered | Flagged |\n" + "|---" * 5 + "|")
    for name in options.names:
        run, exact = PROBLEMS[name]
        found = [run(jax.random.key(seed)) for seed in range(options.keys)]
        error = np.sqrt(np.mean([(x.value / exact - 1) ** 2 for x in found]))
        covered = sum(bool(low <= exact <= high) for low, high in (x.interval() for x in found))
        flagged = sum(not x.ok for x in found)
        print(f"| {name} | {exact:.6e} | {error:.2%} | {covered} | {flagged} |", flush=True)
