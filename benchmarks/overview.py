"""The README's picture: error against evaluations and against seconds, beside the peers.

    python benchmarks/overview.py docs/overview.png [--keys 6] [--keep measured.json]

Everything is in float64. Each of our budgets runs in a new process, so its first call compiles. A
peer's budget grows until a run takes some seconds. Needs matplotlib, vegas and openturns.
"""

import argparse
import json
import statistics
import subprocess
import sys
import time
import warnings
from pathlib import Path

import jax
import numpy as np
from accuracy import error_of, ours
from accuracy_problems import STANDARD, Problem
from matplotlib.figure import Figure
from tallies import PEER_FAILURES

TITLES = {"asian64": "Asian call on 64 dates", "hyperbola": "Failure probability of 8e-7"}
# Past 2^18, our error on the call is below that of its reference answer.
OUR_POWERS = {"asian64": (12, 14, 16, 18), "hyperbola": (8, 10, 14, 17, 20)}
LONGEST_SECONDS = 2.5
COLOURS = {"NumPy": "0.55", "SciPy Sobol": "C2", "vegas": "C1", "OpenTURNS": "C4", "jaxmc": "C0"}


def with_numpy(problem: Problem, n: int, seed: int) -> float:
    random, size = np.random.default_rng(seed), min(n, 2**14)
    blocks = (problem.f(np, random.normal(size=(size, problem.size))) for _ in range(n // size))
    return float(np.mean([np.mean(x > 0 if problem.is_probability else x) for x in blocks]))


def our_point(name: str, n: int, keys: int) -> dict[str, float]:
    estimates, seconds = ours(STANDARD[name], n, keys)
    error = error_of([estimate.value for estimate in estimates], STANDARD[name].exact)
    return {"n": n, "error": error, "first": seconds[0], "seconds": statistics.median(seconds[1:])}


def peer_curve(method, problem: Problem, keys: int) -> list[dict[str, float]]:
    """A run that raises is left out, which favours the peer."""
    points = []
    for power in range(10, 30, 2):
        values, seconds = [], []
        for seed in range(keys):
            started = time.perf_counter()
            try:
                values.append(method(problem, 2**power, seed))
            except PEER_FAILURES:
                continue
            seconds.append(time.perf_counter() - started)
        if values:
            error, usual = error_of(values, problem.exact), statistics.median(seconds)
            points.append({"n": 2**power, "error": error, "seconds": usual})
            if usual > LONGEST_SECONDS:
                break
    return points


def measure(name: str, keys: int) -> dict[str, list[dict[str, float]]]:
    import accuracy_peers as peers

    methods = {"NumPy": with_numpy, "SciPy Sobol": peers.with_sobol, "vegas": peers.with_vegas}
    if STANDARD[name].is_probability:
        methods["OpenTURNS"] = peers.FOR_PROBABILITIES["OpenTURNS cross-entropy"]
    curves = {peer: peer_curve(method, STANDARD[name], keys) for peer, method in methods.items()}
    command = [sys.executable, __file__, "", "--keys", str(keys), "--here", name]
    runs = (subprocess.check_output([*command, str(2**power)]) for power in OUR_POWERS[name])
    return curves | {"jaxmc": list(map(json.loads, runs))}


def draw(measured: dict) -> Figure:
    figure = Figure(figsize=(10, 7), layout="constrained")
    for (left, right), name in zip(figure.subplots(2, 2, sharey="row"), TITLES, strict=True):
        for label, points in measured[name].items():
            column = {key: [point[key] for point in points] for key in points[0]}
            style = {"color": COLOURS[label], "marker": "o", "markersize": 4}
            style["linewidth"] = 2.5 if label == "jaxmc" else 1.2
            left.loglog(column["n"], column["error"], label=label, **style)
            if label == "jaxmc":
                # A small budget can take longer than a large one, so no line joins these.
                style |= {"linestyle": "", "markersize": 7}
                first = {"label": "jaxmc, the first call", "fillstyle": "none"}
                right.loglog(column["first"], column["error"], **style, **first)
            right.loglog(column["seconds"], column["error"], **style)
        left.set(title=f"{TITLES[name]}: for a budget", xlabel="evaluations of f")
        right.set(title=f"{TITLES[name]}: for a time", xlabel="seconds on two CPU cores")
        left.set_ylabel("relative error (root mean square)")
        for ax in (left, right):
            ax.grid(alpha=0.3)
    named = [line for ax in (left, right) for line in ax.get_legend_handles_labels()[0]]
    figure.legend(handles=named, loc="outside upper center", ncols=len(named), frameon=False)
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture")
    parser.add_argument("--keys", type=int, default=6)
    parser.add_argument("--keep", type=Path, help="a file of the measurements, read if it exists")
    parser.add_argument("--here", nargs=2, help="measure this problem and budget in this process")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    if options.here:
        print(json.dumps(our_point(options.here[0], int(options.here[1]), options.keys)))
        sys.exit()
    if options.keep and options.keep.exists():
        measured = json.loads(options.keep.read_text())
    else:
        measured = {name: measure(name, options.keys) for name in TITLES}
    if options.keep:
        options.keep.write_text(json.dumps(measured))
    draw(measured).savefig(options.picture, dpi=90)
