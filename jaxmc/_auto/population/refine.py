"""From the population to a proposal: rounds of importance sampling, each followed by a new fit.

The particles only roughly have their law. These draws have exact weights, so they mend the modes'
masses and reach further into the tails.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._backend.arrays import HostArray
from ..._backend.control_flow import stack
from ..._numerics.weights import effective_size, normalised, tempered_weights
from ..._proposals.autoregression import Autoregression
from ..._proposals.gaussian import Gaussian
from ..._proposals.warped_mixture import PARTS, WarpedMixture, in_units
from ..._streams.stream import split_stream
from ..tuner.constants import BATCH_UNIT
from ..tuner.history import SampleHistory, draw_from, empty_history, sobol_points
from ..tuner.objective import Differentiator, Objective, rounded
from . import constants as c
from .gradients import Probes, dealt
from .maps import is_unfollowed_funnel, normal_map
from .mixture import Effort, Mixture, fit_mixture, further_sharpened
from .peaks import Peak
from .sample import Sample, joined, sample_of


class Refined(NamedTuple):
    mixture: Mixture
    history: SampleHistory
    misses_a_neck: bool


class Leads(NamedTuple):
    """What is known of the mass, besides the population."""

    first: Gaussian
    """The ladder's first law."""
    tuned: Any
    """The tuner's proposal; None in a subspace."""
    peaks: list[Peak]
    patches: Sequence[Peak] = ()
    """The normal laws that were laid along ridges."""


def components_of(maps: list[Autoregression], first: Gaussian) -> Autoregression:
    """Stacked as a proposal's are, and last the ladder's first law."""
    return rounded(stack([*maps, normal_map(first)]))


def _exploring(maps: list[Autoregression], shares: HostArray, first: Gaussian) -> WarpedMixture:
    shares = np.concatenate([shares[:, None] * np.array(c.REFINING_PARTS), [[c.BROAD_SHARE, 0, 0]]])
    return WarpedMixture(components_of(maps, first), rounded(in_units(shares)))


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
        z: HostArray = rounded(draw_from(proposal, points))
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
        """Tempered and truncated (Ionides, 2008), so that a few lucky draws do not make a fit."""
        logs: HostArray = self.history.log_masses(self.objective)
        fewest = min(c.DRAWS_TO_REFIT * self.objective.dimension, (logs > -np.inf).sum() / 2)
        weights = np.minimum(normalised(logs), 1 / math.sqrt(len(logs)))
        return (
            weights
            if effective_size(weights / weights.sum()) > fewest
            else tempered_weights(logs, fewest)
        )


def refine(
    objective: Objective,
    differentiate: Differentiator | None,
    population: Sample,
    leads: Leads,
    evaluations: int,
    stream: HostArray,
) -> Refined:
    (first, tuned, peaks, patches), rounds = leads, _Rounds(objective, differentiate, stream)
    if tuned is not None:
        rounds.add(tuned, c.TUNER_SHARE * evaluations)
    if peaks:
        maps, shares = [normal_map(x.gaussian) for x in peaks], np.full(len(peaks), 1 / len(peaks))
        share = min(c.TUNER_SHARE * len(peaks), c.PEAK_SHARE)
        rounds.add(_exploring(maps, shares, first), share * evaluations)
    if patches:
        maps, masses = [normal_map(x.gaussian) for x in patches], [x.log_mass for x in patches]
        evened = normalised(c.PATCH_POWER * np.array(masses))
        rounds.add(_exploring(maps, evened, first), c.PATCH_SHARE * evaluations)
        population = joined(sample_of(rounds.history.z, rounds.weights), population)
    mixture = fit_mixture(population, peaks, Effort(has_quantiles=True, may_split=True))
    size = (evaluations - len(rounds.history.labels)) / c.REFINING_ROUNDS

    def draw(mixture: Mixture, count: float) -> Probes | None:
        return rounds.add(_exploring(mixture.maps, mixture.shares(c.EQUAL_SHARE / 2), first), count)

    for index in range(c.REFINING_ROUNDS):
        steps = int(np.clip(size // c.STEP_DRAWS, 1, c.MOST_STEPS)) if any(mixture.is_sharp) else 1
        probes = draw(mixture, size / steps)
        for _ in range(steps - 1):
            assert probes is not None
            mixture = further_sharpened(mixture, probes)
            probes = draw(mixture, size / steps)
        if (weights := rounds.weights).any():
            population = population._replace(size=population.size / 2)
            sample = joined(sample_of(rounds.history.z, weights), population)
            # Halves take twice as long to fit, so they are seldom tried unless they paid last time.
            effort = Effort(True, mixture.is_split or index % 3 == 2, probes, mixture.sharp_maps)
            mixture = fit_mixture(sample, peaks, effort)
    heaviest = int(np.argmax(mixture.masses))
    misses_a_neck = probes is not None and is_unfollowed_funnel(
        mixture.maps[heaviest], dealt(probes, mixture.maps)[heaviest]
    )
    return Refined(mixture, rounds.history, misses_a_neck)
