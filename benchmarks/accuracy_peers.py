"""vegas, SciPy's Sobol points, Cuhre and OpenTURNS. Each takes a problem, a budget and a seed."""

import gvar
import numpy as np
import openturns as ot
import vegas
from accuracy_problems import Problem
from scipy import special
from scipy.stats import qmc

QUANTILES = {
    "uniform": lambda u: u,
    "normal": special.ndtri,
    "exponential": lambda u: -np.log1p(-u),
}
ITERATIONS, MOST_LEVELS, CUHRE_HALVINGS = 5, 40, 8


def on_the_cube(problem: Problem, u: np.ndarray) -> np.ndarray:
    values = problem.f(np, QUANTILES[problem.law](np.clip(u, 1e-16, 1 - 1e-16)))
    return (values > 0 if problem.is_probability else values).astype(float)


def with_sobol(problem: Problem, n: int, seed: int) -> float:
    """Eight scrambles, as an error bar needs."""
    random = np.random.default_rng(seed)
    sets = (qmc.Sobol(problem.size, seed=random).random(n // 8) for _ in range(8))
    return float(np.mean([on_the_cube(problem, u).mean() for u in sets]))


def with_vegas(problem: Problem, n: int, seed: int) -> float:
    """Half the budget adapts, and half estimates with the map frozen."""
    gvar.ranseed(seed + 1)
    integrator = vegas.Integrator([[0, 1]] * problem.size)
    integrand = vegas.lbatchintegrand(lambda u: on_the_cube(problem, u))
    integrator(integrand, nitn=ITERATIONS, neval=n // (2 * ITERATIONS))
    return integrator(integrand, nitn=ITERATIONS, neval=n // (2 * ITERATIONS), adapt=False).mean


def with_cuhre(problem: Problem, n: int, seed: int) -> float:
    """At the tightest tolerance that it meets within the budget. The search for that is free."""
    function = ot.PythonFunction(
        problem.size, 1, func_sample=lambda u: on_the_cube(problem, np.asarray(u))[:, None]
    )
    algorithm, value, tight, loose = ot.CubaIntegration("cuhre"), np.inf, -15.0, 2.0
    algorithm.setMaximumCallsNumber(n)
    algorithm.setMaximumAbsoluteError(1e-300)
    for _ in range(CUHRE_HALVINGS):
        algorithm.setMaximumRelativeError(10 ** (middle := (tight + loose) / 2))
        try:
            value, loose = algorithm.integrate(function, ot.Interval(problem.size))[0], middle
        except RuntimeError:
            tight = middle
    return value


def openturns_method(build):
    """The number of levels is not known in advance, so a free pilot run sets the level's size."""
    levels = {}

    def run(problem: Problem, size: int, seed: int) -> tuple[float, int]:
        counts = []

        def score(x):
            counts.append(len(x))
            if sum(counts) > MOST_LEVELS * size:
                raise RuntimeError("Its thresholds have stopped falling.")
            return -problem.f(np, np.asarray(x))[:, None]

        ot.RandomGenerator.SetSeed(seed)
        one = {"uniform": ot.Uniform(0, 1), "normal": ot.Normal(), "exponential": ot.Exponential()}[
            problem.law
        ]
        inputs = ot.RandomVector(ot.JointDistribution([one] * problem.size))
        output = ot.CompositeRandomVector(
            ot.PythonFunction(problem.size, 1, func_sample=score), inputs
        )
        algorithm = build(ot.ThresholdEvent(output, ot.Less(), 0.0))
        algorithm.setBlockSize(size // 10)
        algorithm.setMaximumOuterSampling(10)
        algorithm.setMaximumCoefficientOfVariation(-1.0)
        algorithm.run()
        return algorithm.getResult().getProbabilityEstimate(), sum(counts)

    def method(problem: Problem, n: int, seed: int) -> float:
        if (problem, n) not in levels:
            pilot = n // 800 * 100
            levels[problem, n] = run(problem, pilot, 10**6)[1] / pilot
        return run(problem, max(round(n / levels[problem, n] / 100), 1) * 100, seed)[0]

    return method


ot.Log.Show(ot.Log.NONE)
FOR_ALL = {"vegas": with_vegas, "Sobol": with_sobol}
FOR_SMOOTH = {"Cuhre": with_cuhre, "Sobol": with_sobol}
FOR_PROBABILITIES = {
    "OpenTURNS cross-entropy": openturns_method(
        lambda event: ot.StandardSpaceCrossEntropyImportanceSampling(event, 0.1)
    ),
    "OpenTURNS subset": openturns_method(ot.SubsetSampling),
}
