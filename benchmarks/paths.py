"""Options on Brownian paths, against QuantLib's closed forms and beside QMCPy.

    python benchmarks/paths.py asian | greeks | multilevel | race [--keys 40] [--x64]

Needs the extra `benchmark`.
"""

import argparse
import functools
import resource
import subprocess
import sys
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from barriers import Market, knock_out_call
from long_path import EXACT as ASIAN_PRICE
from multilevel_problems import BARRIER, CASES, DISCOUNT, RATE, SPOT, STRIKE, VOLATILITY
from timing import describe_machine
from timing import race as race_of

import jaxmc as mc

DRIFT = RATE - VOLATILITY**2 / 2
# QMCPy holds all the draws of a level at once, which can exhaust a machine.
PEER_BYTES, PEER_SECONDS = 14 * 2**30, 120


def print_row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def print_headings(*headings):
    print_row(*headings)
    print("|---" * len(headings) + "|")


def rms(values, exact):
    return float(np.sqrt(np.mean(np.square(np.array(values, float) - exact))))


def shares(estimates, exact):
    """Those that cover, and those that are flagged."""
    covered = [lower <= exact <= upper for lower, upper in (x.interval() for x in estimates)]
    return f"{np.mean(covered):.0%}", f"{np.mean([not x.ok for x in estimates]):.0%}"


def closed_form(kind):
    """QuantLib's option of that kind, under continuous time."""
    import QuantLib as ql

    today = ql.Settings.instance().evaluationDate = ql.Date(1, 1, 2025)
    days, expiry = ql.Actual365Fixed(), ql.EuropeanExercise(today + 365)
    process = ql.BlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(SPOT)),
        ql.YieldTermStructureHandle(ql.FlatForward(today, RATE, days)),
        ql.BlackVolTermStructureHandle(
            ql.BlackConstantVol(today, ql.NullCalendar(), VOLATILITY, days)
        ),
    )
    call, digital = (
        ql.PlainVanillaPayoff(ql.Option.Call, STRIKE),
        ql.CashOrNothingPayoff(ql.Option.Call, STRIKE, 100),
    )
    option, engine = {
        "european": (ql.VanillaOption(call, expiry), ql.AnalyticEuropeanEngine),
        "digital": (ql.VanillaOption(digital, expiry), ql.AnalyticEuropeanEngine),
        "down_and_out": (
            ql.BarrierOption(ql.Barrier.DownOut, BARRIER, 0, call, expiry),
            ql.AnalyticBarrierEngine,
        ),
        "lookback": (
            ql.ContinuousFloatingLookbackOption(
                SPOT, ql.FloatingTypePayoff(ql.Option.Call), expiry
            ),
            ql.AnalyticContinuousFloatingLookbackEngine,
        ),
        "geometric_asian": (
            ql.ContinuousAveragingAsianOption(ql.Average.Geometric, call, expiry),
            ql.AnalyticContinuousGeometricAveragePriceAsianEngine,
        ),
    }[kind]
    option.setPricingEngine(engine(process))
    return option


def asian(keys):
    import qmcpy

    n, times = 2**16, np.arange(1, 253) / 252

    def payoff(w):
        return np.exp(-0.03) * jnp.maximum(jnp.mean(100 * jnp.exp(0.01 * times + 0.2 * w)) - 100, 0)

    def peer(seed, replicates):
        points = qmcpy.DigitalNetB2(len(times), replications=replicates, seed=seed)
        paths = qmcpy.BrownianMotion(points, decomp_type="PCA")(n // replicates)
        means = np.mean(100 * np.exp(0.01 * times + 0.2 * paths), axis=-1)
        return np.exp(-0.03) * np.maximum(means - 100, 0).mean()

    def ours(construction, method=mc.estimate, **options):
        motion = mc.BrownianMotion(times, construction=construction)
        return lambda seed: method(jax.random.key(seed), payoff, motion, n, **options)

    methods = {
        "QMCPy, principal components": functools.partial(peer, replicates=16),
        **{
            f'`estimate`, "{name}"': ours(name, points=mc.Sobol())
            for name in ("steps", "bridge", "pca")
        },
        '`estimate`, "pca", `Sobol(8)`': ours("pca", points=mc.Sobol(8)),
        '`auto`, "pca"': ours("pca", mc.auto),
    }
    print_headings("Method", "Error", "Covered", "Flagged", "Later (s)")
    for name, method in methods.items():
        results, started = [method(0)], time.perf_counter()
        # The quick methods get more keys, since an error from few is itself rough.
        results += map(method, range(1, keys * (5 if "estimate" in name else 1)))
        seconds = (time.perf_counter() - started) / (len(results) - 1)
        error = rms([getattr(x, "value", x) for x in results], ASIAN_PRICE)
        judged = shares(results, ASIAN_PRICE) if isinstance(results[0], mc.Estimate) else ("", "")
        print_row(name, f"{error:.1e}", *judged, f"{seconds:.2g}")


def greeks(keys):
    n, points = 2**13, mc.Sobol(2)

    def digital_in_args(key, spot, **options):
        def payoff(z, spot):
            return 100 * DISCOUNT * (spot * jnp.exp(DRIFT + VOLATILITY * z) > STRIKE)

        return mc.estimate(key, payoff, mc.Normal(), n, args=(spot,), points=points, **options)

    def digital_in_law(key, spot, **options):
        law = mc.LogNormal(jnp.log(spot) + DRIFT, VOLATILITY)
        return mc.estimate(
            key, lambda s: 100 * DISCOUNT * (s > STRIKE), law, n, points=points, **options
        )

    def knock_out(low, high, dates, is_in_law=False):
        motion = mc.BrownianMotion(np.arange(1, dates + 1) / dates)
        cov = VOLATILITY**2 * np.minimum.outer(motion.times, motion.times)

        def paid(logs):
            is_alive = (logs.min() > np.log(low)) & (logs.max() < np.log(high))
            return DISCOUNT * jnp.maximum(jnp.exp(logs[-1]) - STRIKE, 0) * is_alive

        def on_motion(w, spot):
            return paid(jnp.log(spot) + DRIFT * motion.times + VOLATILITY * w)

        def run(key, spot, **options):
            if not is_in_law:
                return mc.estimate(key, on_motion, motion, n, args=(spot,), points=points)
            law = mc.MultivariateNormal(jnp.log(spot) + DRIFT * motion.times, cov)
            return mc.estimate(key, paid, law, n, points=points, **options)

        return run, knock_out_call(Market(), STRIKE, low, high, dates)[1:]

    option = closed_form("digital")
    cases = {
        "Digital, spot in `args`": (digital_in_args, (option.delta(), option.gamma())),
        "Digital, spot in the law": (digital_in_law, (option.delta(), option.gamma())),
        "Down-and-out at 85, 12 dates, in `args`": knock_out(BARRIER, np.inf, 12),
        "The same, in the law": knock_out(BARRIER, np.inf, 12, is_in_law=True),
        "Down-and-out at 85, 52 dates, in `args`": knock_out(BARRIER, np.inf, 52),
        "Up-and-out at 120, 12 dates, in `args`": knock_out(1, 120, 12),
    }
    print_headings("Option", "Delta's error", "Covered", "Over the peer's", "Gamma's error")
    for name, (run, (delta, gamma)) in cases.items():
        greek = functools.partial(mc.sensitivity, run=run, at=SPOT)
        ours = jax.jit(functools.partial(greek, method="autodiff"))
        by_ratio = {"run": functools.partial(run, gradient="score"), "method": "autodiff"}
        peer = jax.jit(
            functools.partial(greek, **(by_ratio if "law" in name else {"method": "differences"}))
        )
        runs = {x: functools.partial(x, jax.random.key(0)) for x in (ours, peer)}
        seconds = [timing.median for timing in race_of(runs, 5).values()]
        found, others = ([x(jax.random.key(seed)) for seed in range(keys)] for x in (ours, peer))
        error, theirs = (rms([x.value for x in own], delta) for own in (found, others))
        second = jax.jit(functools.partial(greek, order=2))
        gammas = [second(jax.random.key(seed)) for seed in range(keys // 5)]
        assert all(x.ok for x in found + gammas)
        at_equal_time = error / theirs * (seconds[0] / seconds[1]) ** 0.5
        figures = f"{error / abs(delta):.3%}", shares(found, delta)[0], f"{at_equal_time:.2g}"
        print_row(name, *figures, f"{rms([x.value for x in gammas], gamma) / abs(gamma):.2%}")


def multilevel(keys):
    print_headings("Option", "Points", "Cost", "Over Giles's", "Error", "Covered", "Flagged")
    for name, case in CASES.items():
        exact = closed_form(name).NPV()
        for points in (mc.IID(), mc.Sobol()):
            options = {"atol": 0.01, "points": points, "cost": lambda number: 2**number}
            found = [mc.multilevel(jax.random.key(i), case.level, **options) for i in range(keys)]
            cost = np.mean([x.levels.total_cost for x in found])
            figures = f"{cost:.2g}", f"{cost / case.giles_cost:.2f}"
            error = f"{rms([x.value for x in found], exact):.4f}"
            print_row(name, type(points).__name__, *figures, error, *shares(found, exact))


def geometric_asian_level(number):
    """As QMCPy has it: exact steps and the trapezoidal rule, from two dates on."""
    times = np.arange(1, 2 ** (number + 1) + 1) / 2 ** (number + 1)

    def paid(logs):
        average = jnp.exp((logs.sum() - logs[-1] / 2) / len(logs))
        return DISCOUNT * jnp.maximum(SPOT * average - STRIKE, 0)

    def correction(w):
        logs = DRIFT * times + VOLATILITY * w
        return paid(logs) - (paid(logs[1::2]) if number else 0)

    return correction, mc.BrownianMotion(times)


def runner(name):
    """A function from a seed to a value."""
    if name in ("IID", "Sobol"):
        options = {"atol": 1e-3, "points": getattr(mc, name)()}
        return lambda seed: (
            mc.multilevel(jax.random.key(seed), geometric_asian_level, **options).value
        )

    import qmcpy

    resource.setrlimit(resource.RLIMIT_AS, (PEER_BYTES, PEER_BYTES))

    def run(seed):
        is_quasi = "QMC" in name
        points = (
            qmcpy.DigitalNetB2(seed=seed, replications=16)
            if is_quasi
            else qmcpy.IIDStdUniform(seed=seed)
        )
        market = {
            "volatility": VOLATILITY,
            "start_price": SPOT,
            "strike_price": STRIKE,
            "interest_rate": RATE,
        }
        option = qmcpy.FinancialOption(points, asian_mean="GEOMETRIC", **market)
        return getattr(qmcpy, name)(option, rmse_tol=1e-3).integrate()[0]

    return run


def race(keys):
    """Each method in a new process, so that our first call pays for all its compilation."""
    print_headings("Method", "First (s)", "Again (s)", "Error")
    for name in ("IID", "CubMLMC", "CubMLMCCont", "Sobol", "CubMLQMC", "CubMLQMCCont"):
        command = [sys.executable, __file__, "race", "--keys", str(keys), "--here", name]
        try:
            subprocess.run(command, timeout=PEER_SECONDS, check=True)
        except subprocess.TimeoutExpired:
            print_row(name, f"over {PEER_SECONDS}", "", "")


def race_here(name, keys):
    run, seconds, values = runner(name), [], []
    for seed in range(keys):
        started = time.perf_counter()
        try:
            values.append(float(run(seed)))
        except MemoryError:
            return print_row(name, f"out of memory at {time.perf_counter() - started:.0f}", "", "")
        seconds.append(time.perf_counter() - started)
        if sum(seconds) > 30:
            break
    again = f"{np.median(seconds[1:]):.2g}" if seconds[1:] else ""
    return print_row(
        name, f"{seconds[0]:.3g}", again, f"{rms(values, closed_form('geometric_asian').NPV()):.1e}"
    )


if __name__ == "__main__":
    tables = {table.__name__: table for table in (asian, greeks, multilevel, race)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    parser.add_argument("--keys", type=int, default=40)
    parser.add_argument("--x64", action="store_true")
    parser.add_argument("--here", help="race this one method in this process")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", options.x64)
    warnings.simplefilter("ignore")
    if options.here:
        race_here(options.here, options.keys)
    else:
        print(f"{'float64' if options.x64 else 'float32'}, {describe_machine()}\n")
        tables[options.table](options.keys)
