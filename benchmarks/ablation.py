"""What each mechanism of `auto` is worth: the errors with it switched off, over those with it on.

    python benchmarks/ablation.py means | evidence | real [--keys 4] [--only text] [problem ...]

Calls are direct and in float64. A problem counts for a mechanism only if some run reaches it. A few
keys say little of an error, so a run counts as the root mean square of its miss and its error bar.
"""

import argparse
import collections
import contextlib
import pkgutil
import time
import warnings
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from accuracy_problems import FURTHER, LARGE, STANDARD
from evidence_problems import EVIDENCES, FURTHER_EVIDENCES, UNSEEN_EVIDENCES
from real_problems import REAL, Case
from timing import describe_machine

import jaxmc as mc
from jaxmc._auto.transport.peaks import Ascents
from jaxmc._auto.tuner.candidates import CANDIDATES, PLAIN

# No error counts as less than this.
FLOOR = 1e-10


def returning(value):
    return lambda _, *args, **kwargs: value


def passing_on(place):
    return lambda _, *args, **kwargs: args[place]


def never_choosing(name):
    def choice(usual, objective, history, trials, *others):
        failed = trials[name]._replace(variances=np.full_like(trials[name].variances, np.inf))
        return usual(objective, history, trials | {name: failed}, *others)

    return choice


def no_split(usual, *args):
    return usual(*args)[0], np.False_


def no_bend(_, gaussian, draws):
    return gaussian, np.zeros((2, len(gaussian.loc)))


def no_gradients(usual, objective, _, *others):
    return usual(objective, None, *others)


# The function that stands for each mechanism, and what takes its place. That gets the usual one.
SWITCHES = {
    "Tensor train": ("surrogate.screening:fit_surrogate", returning(None)),
    "Laplace fits in rounds": ("tuner.refit:_with_laplace_fit", passing_on(2)),
    "Splitting modes": ("tuner.refit:best_split", no_split),
    "Modes from tangent planes": ("tuner.explore:_with_new_modes", passing_on(2)),
    "Modes from mirror images": ("tuner.explore:with_mirrored_mode", passing_on(2)),
    "Bend": ("tuner.shapes:fit_bend", no_bend),
    "Splines": ("tuner.shapes:with_splines", passing_on(0)),
    **{
        f"Candidate: {name}": ("tuner.stages:choose_best", never_choosing(name))
        for name in CANDIDATES
        if name != PLAIN
    },
    "Cut sets": ("tuner.budget:_cut_search", returning(None)),
    "Kriging after tuning": ("kriging.run:_relative_error", returning(0)),
    "Transport maps": ("method:with_transport_maps", passing_on(1)),
    "Ascents": ("transport.search:ascend_to_peaks", returning(Ascents([], []))),
    "Ridges": ("transport.starts:trace_ridges", returning([])),
    "Active subspace": ("transport.search:active_subspace", returning(None)),
    "Maps fitted to gradients": ("transport.search:refine", no_gradients),
    "Hubs first": ("transport.maps:with_hubs_early", passing_on(1)),
}


def mean_case(problem):
    method = mc.tail_probability if problem.is_probability else mc.auto
    return Case(
        lambda key, n: method(key, lambda x: problem.f(jnp, x), problem.inputs(), n), problem.exact
    )


def evidence_case(problem):
    def run(key, n):
        return mc.auto(key, lambda x: jax.tree.leaves(x)[0].ravel()[0], problem.target(), n)

    return Case(run, problem.log_evidence, True)


POSTERIORS = EVIDENCES | FURTHER_EVIDENCES | UNSEEN_EVIDENCES
SETS = {
    "means": (2**16, {name: mean_case(x) for name, x in (STANDARD | FURTHER | LARGE).items()}),
    "evidence": (2**17, {name: evidence_case(x) for name, x in POSTERIORS.items()}),
    "real": (2**16, REAL),
}


@contextlib.contextmanager
def switched(place, replacement):
    module, name = f"jaxmc._auto.{place}".split(":")
    usual = pkgutil.resolve_name(f"{module}:{name}")
    with mock.patch(
        f"{module}.{name}", lambda *args, **kwargs: replacement(usual, *args, **kwargs)
    ):
        yield


def measured(case, n, keys):
    """The error of the worst value, the number of flagged runs, and the seconds of the last run."""
    squares, flagged = [], 0
    for seed in range(keys):
        started = time.perf_counter()
        found = case.run(jax.random.key(1000 + seed), n)
        errors = np.array([found.value - case.exact, found.stderr]) / case.exact
        if case.is_evidence:
            errors = np.array([found.log_normalizer - case.exact, found.log_normalizer_stderr])
        squares.append(np.nan_to_num(errors**2, nan=1).mean(axis=0))
        flagged += not found.ok
    return max(np.mean(squares, axis=0).max() ** 0.5, FLOOR), flagged, time.perf_counter() - started


def with_all(case, n, keys):
    """`measured`, and the places that the runs reached."""
    reached = set()
    with contextlib.ExitStack() as stack:
        for place in {place for place, _ in SWITCHES.values()}:

            def spy(usual, *args, place=place, **kwargs):
                reached.add(place)
                return usual(*args, **kwargs)

            stack.enter_context(switched(place, spy))
        return measured(case, n, keys), reached


def main(n, cases, keys, only):
    changes = collections.defaultdict(dict)
    for problem, case in cases.items():
        (error, flagged, seconds), reached = with_all(case, n, keys)
        print(f"{problem}: {error:.1e}, {flagged} flagged, {seconds:.1f} s", flush=True)
        for name, (place, replacement) in SWITCHES.items():
            if place in reached and any(text in name for text in only):
                with switched(place, replacement):
                    without, flags, took = measured(case, n, keys)
                changes[name][problem] = without / error, flags - flagged
                print(f"  {name}: {without / error:.3g}, {flags} flagged, {took:.1f} s", flush=True)
        jax.clear_caches()
    print("\n| Without | Problems | Geometric mean | Worst | More flagged |\n" + "|---" * 5 + "|")
    for name in filter(changes.__contains__, SWITCHES):
        ratios, flags = np.array(list(changes[name].values())).T
        worst = f"{ratios.max():.3g} ({list(changes[name])[ratios.argmax()]})"
        mean = np.exp(np.log(ratios).mean())
        print(f"| {name} | {len(ratios)} | {mean:.2f} | {worst} | {flags.sum():+.0f} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("set", choices=SETS)
    parser.add_argument("problems", nargs="*")
    parser.add_argument("--keys", type=int, default=4)
    parser.add_argument("--only", nargs="*", default=[""], help="parts of the mechanisms' names")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    budget, cases = SETS[options.set]
    print(f"{budget:,} evaluations, {describe_machine()}\n")
    main(budget, {x: cases[x] for x in options.problems or cases}, options.keys, options.only)
