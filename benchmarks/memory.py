"""Peak memory of a whole process as n grows, for a value and for a gradient.

python benchmarks/memory.py
"""

import resource
import subprocess
import sys

import jax
import jax.numpy as jnp
from timing import describe_machine

import jaxmc as mc


def variance(loc: float, n: int) -> jax.Array:
    key, proposal = jax.random.key(0), mc.Normal(loc, 1)
    return mc.estimate(
        key, lambda z: jnp.exp(z) * (z > 5), mc.Normal(), n, proposal=proposal
    ).variance


def peak_megabytes(task: str, n: int) -> float:
    command = [sys.executable, __file__, task, str(n)]
    return float(subprocess.run(command, capture_output=True, text=True, check=True).stdout)


if __name__ == "__main__":
    if len(sys.argv) == 3:
        run = variance if sys.argv[1] == "estimate" else jax.grad(variance)
        run(5.0, int(sys.argv[2])).block_until_ready()
        unit = 1 if sys.platform == "darwin" else 1024
        print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6)
    else:
        print(
            describe_machine(),
            "\n\n| Task | n = 1e7 (MB) | n = 1e9 (MB) | Ratio |\n|---|---|---|---|",
        )
        for task in ("estimate", "gradient"):
            small, large = peak_megabytes(task, 10**7), peak_megabytes(task, 10**9)
            print(f"| {task} | {small:.0f} | {large:.0f} | {large / small:.2f} |")
