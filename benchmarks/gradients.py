"""Derivatives across jumps: their errors, their cost and their error bars.

python benchmarks/gradients.py knock_out | tail | jumps [--keys 100]
"""

import argparse
import functools
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats
from timing import describe_machine, race

import jaxmc as mc

sys.path.insert(0, str(Path(__file__).parents[1]))
from fresh_jumps import CASES  # noqa: E402

from tests.jump_problems import exact_slope  # noqa: E402

KNOCK_OUT_SLOPES = {12: (0.667135, 31.9334, -0.067497), 52: (0.682214, 29.1122, -0.100870)}
"""By the spot, the volatility and the barrier, from quadrature."""


def errors(slope, exact, keys):
    found = np.array([slope(jax.random.key(seed)) for seed in range(keys)])
    return " | ".join(f"{x:.2%}" for x in np.sqrt(np.mean((found / exact - 1) ** 2, axis=0)))


def knock_out(keys):
    print("| Dates | Delta | Vega | By the barrier | Time over the price's | With 50 parameters |")
    for dates, exact in KNOCK_OUT_SLOPES.items():
        motion = mc.BrownianMotion(np.arange(1, dates + 1) / dates)

        def payoff(w, at, times=motion.times):
            # Any further parameters are the knots of a curve of dividends.
            knots = at[3:]
            paid = jnp.interp(times, jnp.linspace(0, 1, len(knots)), knots) if len(knots) else 0
            prices = at[0] * jnp.exp((0.05 - at[1] ** 2 / 2) * times + at[1] * w - paid)
            return jnp.exp(-0.05) * jnp.maximum(prices[-1] - 100, 0) * (prices.min() > at[2])

        def price(at, key, motion=motion, payoff=payoff):
            return mc.estimate(key, payoff, motion, 2**16, args=(at,), points=mc.Sobol(2)).value

        at, key, slope = jnp.array([100, 0.2, 85]), jax.random.key(0), jax.jit(jax.grad(price))
        runs = {
            "price": functools.partial(jax.jit(price), at, key),
            "slope": functools.partial(slope, at, key),
            "many": functools.partial(slope, jnp.append(at, jnp.zeros(47)), key),
        }
        plain, few, many = (timing.median for timing in race(runs, 31).values())
        found = errors(functools.partial(slope, at), exact, keys)
        print(f"| {dates} | {found} | {few / plain:.1f} | {many / plain:.1f} |", flush=True)


def tail(keys):
    def probability(at, key, n):
        law, options = mc.Normal(at[0] * np.ones(4), 1), {"threshold": at[2], "args": (at[1],)}
        return mc.tail_probability(key, lambda x, c: c * x.sum() / 2, law, n, **options).value

    level = stats.norm.isf(1e-5)
    exact = stats.norm.pdf(level) * np.array([2, level, -1])
    print("| n | By the law | By `args` | By the threshold |")
    for n in (8000, 300):
        slope = functools.partial(jax.grad(probability), jnp.array([0, 1, level]), n=n)
        print(f"| {n} | {errors(slope, exact, keys)} |", flush=True)


def jumps(keys):
    print("| Function | Error | Bias, in its errors | Covered | Flagged |")
    for name, (f, law, at, mean) in CASES.items():

        def run(key, a, f=f, law=law):
            return mc.estimate(key, f, law, 4096, args=(a,))

        slope = jax.jit(functools.partial(mc.sensitivity, run=run, at=at, method="autodiff"))
        found, exact = [slope(jax.random.key(seed)) for seed in range(keys)], exact_slope(mean, at)
        misses = np.array([x.value for x in found], float) - exact
        bias = misses.mean() / np.sqrt(np.mean([x.stderr**2 for x in found]) / keys)
        covered = np.mean([x.interval()[0] <= exact <= x.interval()[1] for x in found])
        error, flagged = np.sqrt(np.mean(misses**2)) / abs(exact), sum(not x.ok for x in found)
        print(f"| {name} | {error:.1e} | {bias:+.1f} | {covered:.0%} | {flagged} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["knock_out", "tail", "jumps"])
    parser.add_argument("--keys", type=int, default=100)
    options = parser.parse_args()
    warnings.simplefilter("ignore", mc.ReliabilityWarning)
    print(describe_machine())
    globals()[options.table](options.keys)
