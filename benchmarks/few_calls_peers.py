"""OpenTURNS's methods for few calls. Each takes a problem, a budget and a seed.

They see the score as a black box, and take finite differences where they need a gradient.
"""

import contextlib
import time

import numpy as np
import openturns as ot
from failure_problems import Failure
from openturns import experimental

ot.Log.Show(ot.Log.NONE)
# Active learning adds one point at a time, and stops with what it has after so long.
MOST_SECONDS, POINTS_BETWEEN_LOOKS = 30, 5


class Model:
    """The event, with a count of the score's calls."""

    def __init__(self, problem: Failure, seed: int) -> None:
        ot.RandomGenerator.SetSeed(seed)
        self.calls = 0
        family = getattr(ot, problem.law)
        self.law = ot.JointDistribution(
            [family(*map(float, own)) for own in zip(*problem.parameters, strict=True)]
        )

        def limit_state(x):
            self.calls += len(x)
            return -problem.score(np, np.asarray(x))[:, None]

        self.function = ot.PythonFunction(problem.size, 1, func_sample=limit_state)
        steps = self.law.getStandardDeviation() * 1e-6
        self.function.setGradient(
            ot.NonCenteredFiniteDifferenceGradient(steps, self.function.getEvaluation())
        )
        self.function.setHessian(
            ot.CenteredFiniteDifferenceHessian(steps * 1e3, self.function.getEvaluation())
        )
        output = ot.CompositeRandomVector(self.function, ot.RandomVector(self.law))
        self.event = ot.ThresholdEvent(output, ot.Less(), 0.0)

    def analysed(self, method, n: int):
        """FORM or SORM, by the first solver that finds a design point within the budget."""
        start = self.law.getMean() + self.law.getStandardDeviation() * 0.1
        for solver in (ot.AbdoRackwitz(), ot.Cobyla()):
            self.calls = 0
            solver.setStartingPoint(start)
            solver.setMaximumCallsNumber(n)
            algorithm = method(solver, self.event)
            with contextlib.suppress(RuntimeError, TypeError):
                algorithm.run()
                if self.calls <= n:
                    return algorithm.getResult()
        raise RuntimeError("No design point within the budget.")


def with_form(problem: Failure, n: int, seed: int) -> float:
    return Model(problem, seed).analysed(ot.FORM, n).getEventProbability()


def with_sorm(problem: Failure, n: int, seed: int) -> float:
    return Model(problem, seed).analysed(ot.SORM, n).getEventProbabilityTvedt()


def with_line_sampling(problem: Failure, n: int, seed: int) -> float:
    model = Model(problem, seed)
    direction = model.analysed(ot.FORM, n).getStandardSpaceDesignPoint()
    roots = ot.SafeAndSlow(ot.Brent(1e-3, 1e-3), 8, 2)
    algorithm = ot.LineSampling(model.event, direction / direction.norm(), roots)
    # With so few lines, adapting the direction makes it much worse.
    algorithm.setAdaptiveImportantDirection(False)
    algorithm.setMaximumOuterSampling(n)
    algorithm.setMaximumCoefficientOfVariation(-1.0)
    algorithm.setStopCallback(lambda: model.calls >= n)
    algorithm.run()
    return algorithm.getResult().getProbabilityEstimate()


def with_active_learning(problem: Failure, n: int, seed: int) -> float:
    """Kriging with the U criterion, under subset sampling, from a design three times as wide."""
    model, size, started = Model(problem, seed), problem.size, time.perf_counter()
    wide = ot.Normal([0.0] * size, [3.0] * size)
    count = min(max(2 * size + 2, 20), n // 2)
    x = model.law.getInverseIsoProbabilisticTransformation()(
        ot.LHSExperiment(wide, count).generate()
    )
    kernel = ot.MaternModel(x.computeStandardDeviation(), 2.5)
    y, basis = model.function(x), ot.ConstantBasisFactory(size).build()
    simulation = ot.SubsetSampling(model.event)
    simulation.setBlockSize(1000)
    simulation.setMaximumOuterSampling(10)
    simulation.setMinimumProbability(1e-10)
    while True:
        fitter = ot.GaussianProcessFitter(x, y, kernel, basis)
        criterion = experimental.ActiveLearningUFunction(0.0, 2.0)
        algorithm = experimental.ActiveLearningReliabilityAlgorithm(fitter, simulation, criterion)
        algorithm.setMaximumIterations(min(POINTS_BETWEEN_LOOKS, n - len(x)))
        algorithm.run()
        x, y, kernel = (
            algorithm.getInputDoE(),
            algorithm.getOutputDoE(),
            algorithm.getCovarianceModel(),
        )
        is_late = time.perf_counter() > started + MOST_SECONDS
        if algorithm.getHasConverged() or len(x) >= n or is_late:
            return algorithm.getResult().getProbabilityEstimate()


# Each with its number of runs. The first two are not random, and the last is slow.
PEERS = {
    "FORM": (with_form, 1),
    "SORM": (with_sorm, 1),
    "Line sampling": (with_line_sampling, 12),
    "Active learning": (with_active_learning, 1),
}
