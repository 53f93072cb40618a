"""Random-walk steps a second with 256 chains, beside BlackJAX's on the same target.

    python benchmarks/chains.py [--x64]

Both keep every draw, take the same fixed steps, and are checked against the exact variance.
"""

import argparse

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from timing import describe_machine, race

from jaxmc import mcmc

CHAINS, STEPS = 256, 2000


def blackjax_run(log_density, start, scale):
    kernel = blackjax.additive_step_random_walk.normal_random_walk(log_density, scale)

    def step(states, key):
        states, _ = jax.vmap(kernel.step)(jax.random.split(key, CHAINS), states)
        return states, states.position

    @jax.jit
    def run(key):
        states = jax.vmap(kernel.init)(start)
        return jax.lax.scan(step, states, jax.random.split(key, STEPS))[1]

    return lambda: run(jax.random.key(0))


def row(size: int) -> str:
    cov = 0.5 ** abs(np.subtract.outer(range(size), range(size)))
    precision = jnp.asarray(np.linalg.inv(cov))
    start = jnp.asarray(np.random.default_rng(0).multivariate_normal(np.zeros(size), cov, CHAINS))
    scale = 1.7 / size**0.5

    def log_density(x):
        return -x @ precision @ x / 2

    def ours():
        kernel = mcmc.RandomWalk(log_density, scale)
        return mcmc.sample(jax.random.key(0), kernel, start, STEPS, warmup=0, per_chain=True).draws

    timings = race({"jaxmc": ours, "BlackJAX": blackjax_run(log_density, start, scale)}, 9)
    for timing in timings.values():
        assert abs(np.var(timing.result) - 1) < 0.05
    own, peer = (CHAINS * STEPS / timing.median / 1e6 for timing in timings.values())
    return f"| {size} | {own:.1f} | {peer:.1f} | {own / peer:.1f} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--x64", action="store_true", help="use float64")
    jax.config.update("jax_enable_x64", parser.parse_args().x64)
    print(f"{jnp.zeros(()).dtype}, {describe_machine()}, blackjax {blackjax.__version__}\n")
    print("| Dimensions | jaxmc (millions a second) | BlackJAX | Ratio |\n|---|---|---|---|")
    for dimensions in (2, 10, 50):
        print(row(dimensions), flush=True)
