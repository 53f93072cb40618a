"""Nanoseconds a number for scrambled Sobol points, beside scipy.stats.qmc.Sobol.

    python benchmarks/sobol.py [--x64]

Each call scrambles anew and returns about 2^23 numbers. SciPy's are always float64.
"""

import argparse

import jax
import jax.numpy as jnp
from scipy.stats import qmc
from timing import describe_machine, race

import jaxmc as mc


def row(dim: int) -> str:
    n = 2**23 // dim
    runs = {
        "jaxmc": lambda: mc.Sobol().sample(jax.random.key(0), n, dim),
        "SciPy": lambda: qmc.Sobol(dim, seed=0).random(n),
    }
    own, peer = (timing.median / (n * dim) * 1e9 for timing in race(runs, 9).values())
    return f"| {dim} | {own:.2f} | {peer:.2f} | {peer / own:.1f} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--x64", action="store_true", help="use float64")
    jax.config.update("jax_enable_x64", parser.parse_args().x64)
    print(f"{jnp.zeros(()).dtype}, {describe_machine()}\n")
    print("| Dimensions | jaxmc | SciPy | Ratio |\n|---|---|---|---|")
    for dimensions in (2, 16, 128, 1024):
        print(row(dimensions), flush=True)
