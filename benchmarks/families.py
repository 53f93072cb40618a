"""Tuning once for a family, beside tuning each member alone; and a trained hedge.

python benchmarks/families.py book | posterior_tail | hedge [--proposal shift] [--members 1000]
"""

import argparse
import functools
import time

import family_problems as problems
import jax
import numpy as np
from timing import describe_machine, race

import jaxmc as mc

DRAWS = 2**15
# On a CPU, a larger batch of tunings only leaves the cache.
MEMBERS_AT_ONCE = 10


def timed(function, *args):
    """The result, and the seconds to compile and to run."""
    started = time.perf_counter()
    program = jax.jit(function).lower(*args).compile()
    compiled = time.perf_counter()
    return jax.block_until_ready(program(*args)), compiled - started, time.perf_counter() - compiled


def family(name, proposal, count):
    f, dist, over, exact = problems.FAMILIES[name]
    first, second, third, *others = jax.random.split(jax.random.key(1), 3 + len(over))
    args = tuple(law.sample(key, count) for law, key in zip(over, others, strict=True))
    exact = exact(*np.asarray(args, float))

    def alone(member):
        key, args = member
        return mc.tune(key, f, dist(*args), args=args, proposal=proposal)

    def run(member):
        key, args, tuned = member
        return mc.estimate(key, f, dist(*args), DRAWS, args=args, proposal=tuned.proposal)

    once, *seconds = timed(lambda key: mc.tune(key, f, dist, over=over, proposal=proposal), first)
    each, *theirs = timed(
        functools.partial(jax.lax.map, alone, batch_size=MEMBERS_AT_ONCE),
        (jax.random.split(second, count), args),
    )
    found, peers = (
        jax.lax.map(run, (jax.random.split(third, count), args, tuned))
        for tuned in (jax.vmap(once.at)(*args), each)
    )
    # A value below float32's range is flagged, and has no variance to compare.
    ratios = (np.asarray(found.stderr / peers.stderr)[exact > 1e-35]) ** 2
    low, high = found.interval()
    print(
        "| Problem | Proposal | Members | Median | Worst | Covered | Flagged (alone) "
        "| Fewer evaluations | Seconds | Alone | Pays from |"
    )
    print(
        f"| {name} | {proposal} | {count:,} | {np.median(ratios):.2f} | {ratios.max():.2f} "
        f"| {np.mean((low <= exact) & (exact <= high)):.1%} "
        f"| {np.sum(~found.ok)} ({np.sum(~peers.ok)}) | {count * each.n / once.n:.0f} "
        f"| {seconds[0]:.1f} + {seconds[1]:.1f} | {theirs[0]:.0f} + {theirs[1]:.0f} "
        f"| {count * seconds[1] / theirs[1]:.0f} |"
    )


def hedge():
    first, second, third = jax.random.split(jax.random.key(1), 3)
    task = {"f": problems.call, "dist": problems.SHOCKS}
    tune = functools.partial(mc.tune, **task, controls=problems.hedge(first), batch_size=512)
    tuned, compiling, training = timed(tune, second)
    runs = {
        name: functools.partial(
            jax.jit(functools.partial(mc.estimate, n=2**20, **task, **x)), third
        )
        for name, x in {"crude": {}, "hedged": {"controls": tuned.controls}}.items()
    }
    crude, hedged = race(runs, 7).values()
    gain, cost = crude.result.variance / hedged.result.variance, hedged.median / crude.median
    print(f"{hedged.result} for {problems.HEDGED_PRICE}. The variance falls {gain:.0f} times.")
    print(f"A draw takes {cost:.1f} times as long, so at equal time the gain is {gain / cost:.0f}.")
    print(f"Training takes {compiling:.1f} + {training:.1f} s. With those, and 2^20 hedged draws,")
    print(f"the gain is {gain * crude.median / (hedged.median + compiling + training):.1f}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=[*problems.FAMILIES, "hedge"])
    parser.add_argument("--proposal", default="shift")
    parser.add_argument("--members", type=int, default=1000)
    options = parser.parse_args()
    print(describe_machine())
    if options.name == "hedge":
        hedge()
    else:
        family(options.name, options.proposal, options.members)
