"""How often 95% intervals hold the exact answer, and how often runs are flagged.

    python benchmarks/coverage.py [--x64] [method ...]

Each cell is 1,000 keys of 2^14 draws. One outside 93 to 97% is run again on 10,000 other keys, and
marked with a star. The last table needs arviz.
"""

import argparse
import math
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats
from timing import describe_machine

import jaxmc as mc

N, KEYS, LEVEL = 2**14, 1000, 0.99


class Problem(NamedTuple):
    f: Callable
    dist: mc.Distribution
    exact: float
    proposal: mc.Distribution
    control: mc.Control
    law_of_sum: Any
    """SciPy's law of the sum of a draw's entries."""
    bounds: tuple = ()


def problems() -> dict[str, Problem]:
    def normal(size, loc=0.0, scale=1.0):
        return mc.Normal(np.full(size, loc), scale)

    def wide(size, loc):
        return mc.Mixture([normal(size, loc), normal(size, 0, 1.2)], [0.7, 0.3])

    total = mc.Control(jnp.sum, 0)
    return {
        "smooth": Problem(
            lambda u: jnp.exp(-u) / (1 + u**2),
            mc.Uniform(),
            0.52479714326,
            mc.Truncated(mc.Cauchy(), 0, 1),
            mc.Control(lambda u: u, 0.5),
            stats.uniform(),
            (0, 1),
        ),
        "abs": Problem(
            abs,
            mc.Normal(),
            math.sqrt(2 / math.pi),
            mc.Normal(0, 1.5),
            mc.Control(jnp.square, 1),
            stats.norm(),
        ),
        "skewed": Problem(
            lambda y: y**1.5,
            mc.Exponential(),
            math.gamma(2.5),
            mc.Exponential(0.5),
            mc.Control(lambda y: y, 1),
            stats.expon(),
            (0,),
        ),
        "disc": Problem(
            lambda z: z @ z < 1.5,
            normal(2),
            stats.chi2(2).cdf(1.5),
            normal(2, 0.2, 1.1),
            mc.Control(lambda z: z @ z, 2),
            stats.norm(0, 2**0.5),
        ),
        "call": Problem(
            lambda z: jnp.maximum(jnp.exp(0.1 * z.sum() - 0.02) - 1, 0),
            normal(4),
            2 * stats.norm.cdf(0.1) - 1,
            wide(4, 0.3),
            total,
            stats.norm(0, 2),
        ),
        "tail": Problem(
            lambda z: z.sum() > 8,
            normal(16),
            stats.norm.sf(2),
            wide(16, 0.2),
            total,
            stats.norm(0, 4),
        ),
    }


def mean(points=mc.IID(), *parts: str) -> Callable:
    def method(p: Problem) -> tuple[Callable, float]:
        target = p.dist
        if "unnormalised" in parts:
            target = mc.Unnormalized(lambda x: p.dist.log_prob(x) - 100, *p.bounds)
        options = {
            "proposal": p.proposal if {"proposal", "unnormalised"} & set(parts) else None,
            "controls": [p.control] * ("control" in parts) + [mc.Stein(1)] * ("Stein" in parts),
        }
        return lambda key: mc.estimate(key, p.f, target, N, points=points, **options), p.exact

    return method


def of_the_sum(name: str, points=mc.IID(), weighted: bool = False) -> Callable:
    def method(p: Problem) -> tuple[Callable, float]:
        edge, options = p.law_of_sum.ppf(LEVEL), {"proposal": p.proposal if weighted else None}
        exact = edge if name == "quantile" else p.law_of_sum.expect(lb=edge, conditional=True)

        def run(key):
            sums = mc.simulate(key, jnp.sum, p.dist, N, points=points, **options)
            return getattr(sums, name)(LEVEL)

        return run, exact

    return method


def summed_out(p: Problem) -> tuple[Callable, float]:
    g = mc.sum_out(lambda x, k: k * p.f(x), mc.Binomial(4, 0.5))
    return lambda key: mc.estimate(key, g, p.dist, N), 2 * p.exact


def hit_or_miss(p: Problem) -> tuple[Callable, float]:
    low, high = p.law_of_sum.ppf([0.1, 0.8])
    law = mc.Normal(p.law_of_sum.mean(), p.law_of_sum.std())
    peak = 0.4 / p.law_of_sum.std()
    exact = np.diff(stats.norm(p.law_of_sum.mean(), p.law_of_sum.std()).cdf([low, high]))[0]

    def run(key):
        return mc.hit_or_miss(key, lambda x: jnp.exp(law.log_prob(x)), low, high, N, bound=peak)

    return run, exact


def score_gradient(p: Problem) -> tuple[Callable, float]:
    centre, scale = p.law_of_sum.mean(), p.law_of_sum.std()
    edge = p.law_of_sum.ppf(0.9)

    def run(key, loc):
        return mc.estimate(key, lambda x: x > edge, mc.Normal(loc, scale), N // 32)

    return lambda key: mc.sensitivity(key, run, centre), stats.norm(centre, scale).pdf(edge)


METHODS = {
    "IID": mean(),
    "Antithetic": mean(mc.Antithetic()),
    "Stratified": mean(mc.Stratified()),
    "LatinHypercube": mean(mc.LatinHypercube()),
    "Sobol": mean(mc.Sobol()),
    "proposal": mean(mc.IID(), "proposal"),
    "control": mean(mc.IID(), "control"),
    "Stein": mean(mc.IID(), "Stein"),
    "Antithetic, proposal, control": mean(mc.Antithetic(), "proposal", "control"),
    "Stratified, proposal, control": mean(mc.Stratified(), "proposal", "control"),
    "LatinHypercube, control": mean(mc.LatinHypercube(), "control"),
    "Sobol, proposal, control": mean(mc.Sobol(), "proposal", "control"),
    "Sobol, control": mean(mc.Sobol(), "control"),
    "Unnormalized": mean(mc.IID(), "unnormalised"),
    "Unnormalized, Sobol": mean(mc.Sobol(), "unnormalised"),
    "sum_out": summed_out,
    "hit_or_miss": hit_or_miss,
    "quantile": of_the_sum("quantile"),
    "expected_shortfall, proposal": of_the_sum("expected_shortfall", weighted=True),
    "sensitivity": score_gradient,
}


def over_keys(run: Callable) -> Callable:
    batched = jax.jit(jax.vmap(run))
    return lambda seed: batched(jax.random.split(jax.random.key(seed), KEYS))


def coverage_table(chosen: list[str]) -> None:
    cases = problems()
    print(f"| Method | {' | '.join(cases)} | Most flagged |\n{'|---' * (len(cases) + 2)}|")
    for name in chosen or METHODS:
        cells, flagged = [], []
        for problem in cases.values():
            run, exact = METHODS[name](problem)
            runs = over_keys(run)

            def shares(seed, runs=runs, exact=exact):
                estimates = runs(seed)
                lower, upper = (np.asarray(end, float) for end in estimates.interval(0.95))
                return np.mean((lower <= exact) & (exact <= upper)), 1 - np.mean(estimates.ok)

            (covered, flags), star = shares(0), ""
            if not 0.93 <= covered <= 0.97:
                (covered, flags), star = np.mean([shares(seed) for seed in range(1, 11)], 0), "*"
            cells.append(f"{100 * covered:.1f}{star}")
            flagged.append(flags)
        print(f"| {name} | {' | '.join(cells)} | {max(flagged):.1%} |", flush=True)
        jax.clear_caches()


def tail_table() -> None:
    # ArviZ imports Numba, which would take this file for the package of the same name.
    sys.modules["coverage"] = None
    import arviz

    points = mc.IID(), mc.Antithetic(), mc.Stratified(), mc.LatinHypercube(), mc.Sobol()
    names = " | ".join(type(p).__name__ for p in points)
    print(f"\n| Tail index | {names} | pareto_k | ArviZ's |\n{'|---' * (len(points) + 3)}|")
    keys = jax.random.split(jax.random.key(0), KEYS)
    runs = [
        jax.jit(jax.vmap(lambda key, law, p=p: mc.estimate(key, abs, law, N, points=p), (0, None)))
        for p in points
    ]
    for index in (0.8, 1.0, 1.25, 1.5, 2.0, 3.0, 5.0):
        law = mc.Pareto(1, index)
        estimates = [run(keys, law) for run in runs]
        ours = np.asarray(estimates[0].pareto_k[:200])
        theirs = [
            arviz.psislw(np.log(np.asarray(law.sample(key, N), float)))[1] for key in keys[:200]
        ]
        cells = [f"{1 - np.mean(estimate.ok):.1%}" for estimate in estimates]
        cells += [f"{np.mean(k):.2f} ± {np.std(k):.2f}" for k in (ours, theirs)]
        print(f"| {index} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="*", help="by default all, and the table of tails")
    parser.add_argument("--x64", action="store_true", help="use float64")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", options.x64)
    print(f"{'float64' if options.x64 else 'float32'}, {describe_machine()}\n")
    coverage_table(options.methods)
    if not options.methods:
        tail_table()
