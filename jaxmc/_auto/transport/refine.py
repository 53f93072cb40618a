"""Adaptive importance sampling: rounds of draws with exact weights, each followed by a new fit."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._backend.arrays import HostArray
from ..._backend.control_flow import stack
from ..._numerics.weights import effective_size, normalised, tempered_weights
from ..._proposals.autoregression import Autoregression
from ..._proposals.gaussian import Gaussian
from ..._proposals.warped_mixture import PARTS, WarpedMixture, in_units
from ..._streams.stream import split_stream
from ..tuner.constants import BATCH_UNIT
from ..tuner.history import SampleHistory, draw_from, empty_history, sobol_points, with_more_draws
from ..tuner.objective import Differentiator, Objective, rounded
from . import constants as c
from .gradients import GradientSample, dealt
from .maps import is_unfollowed_funnel, normal_map
from .mixture import MapMixture, fit_mixture, with_new_gradients
from .peaks import Peak
from .sample import joined, sample_of


class Refined(NamedTuple):
    mixture: MapMixture
    history: SampleHistory
    misses_a_neck: bool


class Starts(NamedTuple):
    """What is known of the mass before the first round."""

    broad: Gaussian
    """A law that spans all of it, as a prior does."""
    tuned: Any = None
    """The tuner's proposal; None in a subspace."""
    peaks: Sequence[Peak] = ()
    patches: Sequence[Peak] = ()
    """The normal laws that were laid along ridges."""


def components_of(maps: list[Autoregression], broad: Gaussian) -> Autoregression:
    """Stacked as a proposal's are, and last the broad law."""
    return rounded(stack([*maps, normal_map(broad)]))


def _exploring(maps: list[Autoregression], shares: HostArray, broad: Gaussian) -> WarpedMixture:
    shares = np.concatenate([shares[:, None] * np.array(c.REFINING_PARTS), [[c.BROAD_SHARE, 0, 0]]])
    return WarpedMixture(components_of(maps, broad), rounded(in_units(shares)))


class _Rounds:
    """The draws so far. Each is weighed against all the proposals, as in the tuner's history."""

    def __init__(
        self, objective: Objective, differentiate: Differentiator | None, stream: HostArray
    ) -> None:
        self.objective, self.differentiate, self.stream = objective, differentiate, stream
        self.proposals: list[tuple[WarpedMixture, int]] = []
        self.history: SampleHistory = empty_history(objective, 0)

    def add(self, proposal: WarpedMixture, most: float) -> GradientSample | None:
        """Make up to `most` draws. It gives those of them that have gradients and some mass."""
        objective, count = self.objective, max(int(most) // BATCH_UNIT, 1) * BATCH_UNIT
        points = sobol_points(
            split_stream(self.stream, len(self.proposals)), objective.dimension, count
        )
        z: HostArray = rounded(draw_from(proposal, points))
        z = np.where(np.isfinite(z).all(axis=0), z, 0)
        observed, gradients = (
            self.differentiate(z) if self.differentiate else (objective.evaluate(z), None)
        )

        logs = [law._density()(z) + math.log(size) for law, size in self.proposals]
        earlier = np.logaddexp.reduce([np.full(count, -np.inf), *logs])
        self.history = with_more_draws(self.history, proposal, z, observed, earlier)
        self.proposals.append((proposal, count))
        if gradients is None:
            return None
        # The broad law's draws lie nowhere near a map.
        is_own = proposal.choose(points[0])[0] < PARTS * (len(proposal.shares) - 1)
        kept = np.flatnonzero(is_own & gradients.any(axis=0))
        return GradientSample(
            z.astype(float)[:, kept], gradients[:, kept], self.weights[-count:][kept]
        )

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
    starts: Starts,
    explored: tuple[HostArray, HostArray],
    evaluations: int,
    stream: HostArray,
    is_late: Callable[[], bool],
) -> Refined | None:
    """None if no draw has mass. `explored` has the tuner's draws and their tempered weights."""
    (broad, tuned, peaks, patches), rounds = starts, _Rounds(objective, differentiate, stream)
    if tuned is not None:
        rounds.add(tuned, c.TUNER_SHARE * evaluations)
    if peaks:
        maps, shares = [normal_map(x.gaussian) for x in peaks], np.full(len(peaks), 1 / len(peaks))
        share = min(c.TUNER_SHARE * len(peaks), c.PEAK_SHARE)
        rounds.add(_exploring(maps, shares, broad), share * evaluations)
    if patches:
        maps, masses = [normal_map(x.gaussian) for x in patches], [x.log_mass for x in patches]
        evened = normalised(c.PATCH_POWER * np.array(masses))
        rounds.add(_exploring(maps, evened, broad), c.PATCH_SHARE * evaluations)
    # The tuner's draws would only blur what the ascents have found.
    has_found = bool(peaks or patches) and rounds.weights.any()
    if not (has_found or explored[1].any()):
        return None
    sample = prior = sample_of(*((rounds.history.z, rounds.weights) if has_found else explored))
    mixture, probes = fit_mixture(sample, peaks), None
    size = (evaluations - len(rounds.history.labels)) / c.REFINING_ROUNDS

    def draw(mixture: MapMixture, count: float) -> GradientSample | None:
        return rounds.add(_exploring(mixture.maps, mixture.shares(c.EQUAL_SHARE), broad), count)

    for _ in range(c.REFINING_ROUNDS):
        if is_late() and len(rounds.history.labels):
            break
        steps = int(np.clip(size // c.STEP_DRAWS, 1, c.MOST_STEPS))
        steps = steps if any(mixture.uses_gradients) else 1
        probes = draw(mixture, size / steps)
        for _ in range(steps - 1):
            assert probes is not None
            mixture = with_new_gradients(mixture, probes)
            probes = draw(mixture, size / steps)
        if (weights := rounds.weights).any():
            prior = prior._replace(size=prior.size / 2)
            sample = joined(sample_of(rounds.history.z, weights), prior)
            mixture = fit_mixture(sample, peaks, probes, mixture)
    heaviest = int(np.argmax(mixture.masses))
    misses_a_neck = probes is not None and is_unfollowed_funnel(
        mixture.maps[heaviest], dealt(probes, mixture.maps)[heaviest]
    )
    return Refined(mixture, rounds.history, misses_a_neck)
