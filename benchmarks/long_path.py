"""Whether `auto` is unbiased in many dimensions: an Asian call with 252 dates, on many keys.

python benchmarks/long_path.py [--keys 100] [--x64]
"""

import argparse
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc as mc

DATES, N = 252, 2**16
EXACT = 5.29992  # Known to 2e-5, which is a fifth of a run's error.


def payoff(z: jax.Array) -> jax.Array:
    times, path = jnp.arange(1, DATES + 1) / DATES, jnp.cumsum(z) / DATES**0.5
    return np.exp(-0.03) * jnp.maximum(jnp.mean(100 * jnp.exp(0.01 * times + 0.2 * path)) - 100, 0)


def main(keys: int) -> None:
    steps = mc.Normal(np.zeros(DATES), 1)
    runs = [mc.auto(jax.random.key(seed), payoff, steps, N) for seed in range(keys)]
    misses = np.array([float(run.value) - EXACT for run in runs])
    errors = abs(misses) / np.array([run.stderr for run in runs])
    is_ok = np.array([run.ok for run in runs])
    covered = [lower <= EXACT <= upper for lower, upper in (run.interval() for run in runs)]
    print(f"Mean miss: {misses.mean():.1e} ± {misses.std(ddof=1) / keys**0.5:.1e}")
    print(f"Of {keys} runs, {sum(covered)} cover and {sum(~is_ok)} are flagged.")
    print(f"The furthest with no flag is {errors[is_ok].max():.1f} standard errors out.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keys", type=int, default=100)
    parser.add_argument("--x64", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", options.x64)
    warnings.simplefilter("ignore", mc.ReliabilityWarning)
    main(options.keys)
