"""Nanoseconds a draw for six whole jobs: draw, evaluate, and reduce to a mean and its error.

    python benchmarks/speed.py [--x64]

A ratio is the fastest peer's time over jaxmc's. Needs numba.
Every library's answer is checked against the exact one.
"""

import argparse
import functools
import math
import statistics

import jax
import jax.numpy as jnp
import numpy as np
import speed_peers as peers
from scipy import integrate, special
from timing import describe_machine, race

import jaxmc as mc


def asian_payoff(z):
    prices = peers.SPOT * jnp.exp(jnp.cumsum(peers.DRIFT + peers.STEP * z))
    return peers.DISCOUNT * jnp.maximum(prices.mean() - peers.STRIKE, 0)


def heston_price() -> float:
    """By Lewis's (2000) Fourier integral. The bias of 100 steps is far below a run's error."""
    kappa, theta, sigma = peers.REVERSION, peers.VARIANCE, peers.VOL_OF_VOL

    def integrand(u):
        b = kappa - peers.CORRELATION * sigma * (1j * u + 0.5)
        d = np.sqrt(b * b + sigma**2 * (u * u + 0.25))
        g, decay = (b - d) / (b + d), np.exp(-d)
        exponent = kappa * (b - d - 2 * np.log((1 - g * decay) / (1 - g)))
        exponent += (b - d) * (1 - decay) / (1 - g * decay)
        return np.exp(1j * u * peers.RATE + theta / sigma**2 * exponent).real / (u * u + 0.25)

    integral = integrate.quad(integrand, 0, 200, limit=200)[0]
    return peers.HESTON_SPOT * (1 - math.exp(-peers.RATE / 2) / math.pi * integral)


def jobs() -> dict:
    """For each name: f, the law, the proposal, n, and the exact answer."""
    normal, n = mc.Normal(0, 1), 2**25
    return {
        "smooth": (lambda u: jnp.exp(-u) / (1 + u**2), mc.Uniform(0, 1), None, n, 0.52479714326),
        "abs_normal": (jnp.abs, normal, None, n, math.sqrt(2 / math.pi)),
        "gamma_moment": (lambda y: y**4, mc.Gamma(2, 3), None, n, 120 / 81),
        "rare_shifted": (lambda z: jnp.exp(z) * (z > 5), normal, mc.Normal(5, 1), n, 5.221705e-5),
        "asian16": (asian_payoff, mc.Normal(np.zeros(16), 1), None, n // 16, 2.211740),
        "heston100": (
            functools.partial(peers.heston_payoff, jnp),
            mc.Normal(np.zeros((peers.STEPS, 2)), 1),
            None,
            n // 128,
            heston_price(),
        ),
    }


def against_peers(rounds: int, dtype: type) -> None:
    names = ("jaxmc", "NumPy", "Numba", "jax.random", "Numba + Generators")
    print(f"| Job | {' | '.join(names)} | Ratio to first three | Ratio to all | First call (s) |")
    print("|---" * (len(names) + 4) + "|")
    ratios = []
    for job, (f, dist, proposal, n, exact) in jobs().items():

        def ours(f=f, dist=dist, proposal=proposal, n=n):
            estimate = mc.estimate(jax.random.key(0), f, dist, n, proposal=proposal)
            return estimate.value, estimate.stderr

        # jax.random's gamma is so slow that a shorter run must do.
        short = n // 64 if job == "gamma_moment" else n // 2
        runs = (
            ours,
            peers.with_numpy(job, n, dtype),
            peers.with_numba(job, n),
            peers.with_jax_random(job, short),
            peers.with_numba_generators(job, n),
        )
        timings = race(dict(zip(names, runs, strict=True)), rounds)
        for name, timing in timings.items():
            value, stderr = timing.result
            assert abs(value - exact) < 5 * stderr, (job, name, timing.result)
        costs = [t.median / (short if k == "jax.random" else n) * 1e9 for k, t in timings.items()]
        ratios.append((min(costs[1:4]) / costs[0], min(costs[1:]) / costs[0]))
        summary = " | ".join(f"{x:.1f}" for x in (*ratios[-1], timings["jaxmc"].first))
        cells = " | ".join(f"{cost:.3g}" for cost in costs)
        print(
            f"| {job} | {cells} | {summary} |",
            flush=True,
        )
    usual, overall = (statistics.geometric_mean(column) for column in zip(*ratios, strict=True))
    print(f"| Geometric mean {'| ' * len(names)}| {usual:.1f} | {overall:.1f} | |\n")


def against_c(rounds: int, dtype: type) -> None:
    f, dist, _, n, exact = jobs()["heston100"]
    if (in_c := peers.heston_in_c(n, dtype)) is None:
        print("There is no C compiler with OpenMP, so the limit is left out.\n")
        return
    ours = functools.partial(mc.estimate, jax.random.key(0), f, dist, n)
    timings = race({"jaxmc": ours, "C": in_c}, rounds)
    value, stderr = timings["C"].result
    assert abs(value - exact) < 5 * stderr, (value, stderr)
    costs = (f"{name} {timing.median / n * 1e9:.3g}" for name, timing in timings.items())
    print(f"heston100: {', '.join(costs)}\n", flush=True)


def tuned_strikes(rounds: int, count: int = 1000, draws: int = 2**14) -> None:
    """A proposal tuned for each of many strikes, and an estimate with it, in one vmap."""

    def call(z, strike):
        log_price = peers.RATE - peers.VOLATILITY**2 / 2 + peers.VOLATILITY * z
        return peers.DISCOUNT * jnp.maximum(peers.SPOT * jnp.exp(log_price) - strike, 0)

    def price(key, strike):
        first, second = jax.random.split(key)
        options = {"args": (strike,), "steps": 50, "batch_size": 512}
        tuned = mc.tune(first, call, mc.Normal(0, 1), **options)
        return mc.estimate(
            second, call, mc.Normal(), draws, args=(strike,), proposal=tuned.proposal
        )

    keys, strikes = jax.random.split(jax.random.key(0), count), np.linspace(40, 150, count)
    batched, single = jax.jit(jax.vmap(price)), jax.jit(price)
    runs = {
        "vmap": lambda: batched(keys, strikes),
        "one at a time": lambda: [single(*each) for each in zip(keys, strikes, strict=True)],
    }
    timings = race(runs, min(rounds, 2))
    d = (np.log(peers.SPOT / strikes) + peers.RATE) / peers.VOLATILITY + peers.VOLATILITY / 2
    exact = peers.SPOT * special.ndtr(d) - peers.DISCOUNT * strikes * special.ndtr(
        d - peers.VOLATILITY
    )
    estimates = timings["vmap"].result
    assert np.all(abs(estimates.value - exact) < 5 * estimates.stderr)
    worst = np.max(estimates.stderr / exact)
    print(f"\n{count:,} tuned strikes, with relative errors up to {worst:.1e}:")
    for name, timing in timings.items():
        print(f"{name}: {timing.median:.2g} s, and {timing.first:.2g} s for the first call")


def cost_of_diagnostics(rounds: int) -> None:
    print("| Job | Diagnostics on | Off | Share of the speed |\n|---|---|---|---|")
    for job, (f, dist, proposal, n, _) in jobs().items():
        run = functools.partial(mc.estimate, jax.random.key(0), f, dist, n, proposal=proposal)
        runs = {"on": run, "off": functools.partial(run, diagnostics=False)}
        on, off = (timing.median / n * 1e9 for timing in race(runs, 2 * rounds).values())
        print(f"| {job} | {on:.3g} | {off:.3g} | {1 - off / on:.0%} |", flush=True)
    print()


def batched_against_long(rounds: int, sets: int = 1000, draws: int = 10_000) -> None:
    print(f"| Job | One run of {sets * draws:,} | vmap, {sets:,} x {draws:,} | Ratio |")
    print("|---" * 4 + "|")
    keys = jax.random.split(jax.random.key(0), sets)
    for job, (f, dist, proposal, _, _) in jobs().items():
        if job == "heston100":  # Ten million paths would take minutes.
            continue

        def run(key, laws, n=draws, f=f):
            return mc.estimate(key, f, laws[0], n, proposal=laws[1])

        # Every member has its own key and its own copy of every parameter.
        laws = (dist, proposal)
        stacked = jax.tree.map(lambda leaf: jnp.stack([leaf] * sets), laws)
        batched = jax.jit(jax.vmap(run))
        runs = {
            "long": lambda run=run, laws=laws: run(keys[0], laws, sets * draws),
            "batched": lambda batched=batched, stacked=stacked: batched(keys, stacked),
        }
        long, many = (t.median / (sets * draws) * 1e9 for t in race(runs, rounds).values())
        print(f"| {job} | {long:.3g} | {many:.3g} | {many / long:.2f} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--x64", action="store_true", help="use float64")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--peers-only", action="store_true", help="leave out the other tables")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", options.x64)
    precision = np.float64 if options.x64 else np.float32
    print(f"{precision.__name__}, {describe_machine()}, numba {peers.numba.__version__}\n")
    against_peers(options.rounds, precision)
    against_c(options.rounds, precision)
    if not options.peers_only:
        cost_of_diagnostics(options.rounds)
        batched_against_long(options.rounds)
        tuned_strikes(options.rounds)
