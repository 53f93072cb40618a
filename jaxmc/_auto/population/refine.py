"""From the population to a proposal: rounds of importance sampling, each followed by a new fit.

The particles only roughly have their law. These draws have exact weights, so they mend the modes'
masses and reach further into the tails.
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from ..._backend.arrays import HostArray
from ..._backend.control_flow import stack
from ..._numerics.weights import normalised
from ..._proposals.autoregression import Autoregression
from ..._proposals.gaussian import Gaussian
from ..._proposals.warped_mixture import PARTS, WarpedMixture, in_units
from ..._streams.stream import split_stream
from ..tuner.constants import BATCH_UNIT
from ..tuner.history import SampleHistory, draw_from, empty_history, sobol_points
from ..tuner.objective import Differentiator, Objective, rounded
from . import constants as c
from .gradients import Probes
from .maps import normal_map
from .mixture import Mixture, fit_mixture, further_sharpened
from .sample import Sample, joined, sample_of


class Refined(NamedTuple):
    mixture: Mixture
    history: SampleHistory


def components_of(mixture: Mixture, scale: HostArray) -> Autoregression:
    """Stacked as a proposal's are, and last the ladder's first law."""
    zeros, ones = np.zeros_like(scale), np.ones_like(scale)
    broad = normal_map(Gaussian(zeros, scale, np.eye(len(scale)), ones))
    return rounded(stack([*mixture.maps, broad]))


def _exploring(mixture: Mixture, scale: HostArray) -> WarpedMixture:
    shares = mixture.shares(c.EQUAL_SHARE / 2)[:, None] * np.array(c.REFINING_PARTS)
    shares = in_units(np.concatenate([shares, [[c.BROAD_SHARE, 0, 0]]]))
    return WarpedMixture(components_of(mixture, scale), rounded(shares))


class _Rounds:
    """The draws so far. Each is weighed against all the proposals, as in the tuner's history."""

    def __init__(
        self, objective: Objective, differentiate: Differentiator | None, stream: HostArray
    ) -> None:
        self.objective, self.differentiate, self.stream = objective, differentiate, stream
        self.proposals: list[tuple[WarpedMixture, int]] = []
        self.history: SampleHistory = empty_history(objective, 0)

    def add(self, proposal: WarpedMixture, most: float) -> Probes | None:
        """Make up to so many draws. It gives those of them that have gradients and some mass."""
        objective, count = self.objective, max(int(most) // BATCH_UNIT, 1) * BATCH_UNIT
        points = sobol_points(
            split_stream(self.stream, len(self.proposals)), objective.dimension, count
        )
        z = rounded(draw_from(proposal, points))
        z = np.where(np.isfinite(z).all(axis=0), z, 0)
        told, gradients = (
            self.differentiate(z) if self.differentiate else (objective.evaluate(z), None)
        )

        self.proposals.append((proposal, count))
        logs = [law._density()(z) + math.log(size) for law, size in self.proposals]
        zeros, old = np.zeros(count), self.history
        new = SampleHistory(z, told, np.logaddexp.reduce(logs), zeros, zeros, zeros > 0)
        if len(old.labels):
            latest = proposal._density()(old.z) + math.log(count)
            old = old._replace(log_sampled=np.logaddexp(old.log_sampled, latest))
        self.history = jax.tree.map(lambda *x: np.concatenate(x, axis=-1), old, new)
        if gradients is None:
            return None
        # The broad law's draws lie nowhere near a map.
        is_own = proposal.choose(points[0])[0] < PARTS * (len(proposal.shares) - 1)
        kept = np.flatnonzero(is_own & gradients.any(axis=0))
        return Probes(z.astype(float)[:, kept], gradients[:, kept], self.weights[-count:][kept])

    @property
    def weights(self) -> HostArray:
        """Truncation (Ionides, 2008) keeps one lucky draw from making a whole fit."""
        weights = normalised(self.history.log_masses(self.objective))
        return np.minimum(weights, 1 / math.sqrt(len(weights)))


def refine(
    objective: Objective,
    differentiate: Differentiator | None,
    population: Sample,
    laws: tuple[HostArray, WarpedMixture],
    evaluations: int,
    stream: HostArray,
) -> Refined:
    """`laws` are the deviations of the ladder's first law, and the tuner's proposal."""
    (scale, tuned), rounds = laws, _Rounds(objective, differentiate, stream)
    rounds.add(tuned, c.TUNER_SHARE * evaluations)
    mixture = fit_mixture(population, has_quantiles=True, may_split=True)
    size = (evaluations - len(rounds.history.labels)) / c.REFINING_ROUNDS
    for index in range(c.REFINING_ROUNDS):
        steps = int(np.clip(size // c.STEP_DRAWS, 1, c.MOST_STEPS)) if any(mixture.is_sharp) else 1
        probes = rounds.add(_exploring(mixture, scale), size / steps)
        for _ in range(steps - 1):
            assert probes is not None
            mixture = further_sharpened(mixture, probes)
            probes = rounds.add(_exploring(mixture, scale), size / steps)
        if (weights := rounds.weights).any():
            population = population._replace(size=population.size / 2)
            sample = joined(sample_of(rounds.history.z, weights), population)
            # Halves take twice as long to fit, so they are seldom tried unless they paid last time.
            mixture = fit_mixture(
                sample, True, mixture.is_split or index % 3 == 2, probes, mixture.sharp_maps)
        if DEBUG:
            print(
                f"refine ess {1 / (weights @ weights):.0f} of {len(weights)} modes {mixture.modes.max() + 1} maps {len(mixture.maps)} terms {sum(np.count_nonzero(m.conditionals.coefficients) for m in mixture.maps)}"
            )
    return Refined(mixture, rounds.history)


import os

DEBUG = os.environ.get("DBG")
