"""Sequential Monte Carlo: a population climbs from a broad law to the mass, step by step.

For a mean or an evidence the steps are temperatures (Del Moral, Doucet and Jasra, 2006). For a tail
they are thresholds, which makes it subset simulation (Au and Beck, 2001). Each step reweights the
particles, fits a mixture to them, resamples so that every mode keeps its share, and moves them.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import numpy as np

from ..._backend.arrays import HostArray
from ..._backend.precision import float_dtype
from ..._numerics.weights import normalised, resample
from ..._proposals.gaussian import Gaussian
from ..._streams.normals import log_standard_normal
from . import constants as c
from .maps import widened
from .mixture import Effort, Mixture, fit_mixture
from .moves import Particles, Rung, Tempo, log_favour, sweep
from .peaks import Peak
from .sample import Sample, sample_of

# Successive states of a particle are worth about this share of independent ones.
_WORTH = 0.6


class Ladder(Protocol):
    """Laws that lead from a normal one, at the level -inf, to the mass."""

    @property
    def first(self) -> Gaussian:
        """Its axes are those of the scores."""

    @property
    def top(self) -> float:
        """The last level."""

    @property
    def is_tail(self) -> bool: ...

    def rung(self, level: float) -> Rung: ...

    def peaks_at(self, level: float) -> list[Peak]: ...

    def next_level(
        self, level: float, heights: HostArray, weights: HostArray, kept: float
    ) -> float:
        """One at which about that share of the effective sample is left."""


class Temperatures(NamedTuple):
    """The first law, times the height's exponential to a power. A level is the log of the power."""

    first: Gaussian
    peaks: list[Peak]
    top: float = 0.0
    is_tail: bool = False

    def peaks_at(self, level: float) -> list[Peak]:
        """A power below 1 widens them, and evens out their heights."""
        power, peaks = math.exp(level), []
        for gaussian, log_mass in self.peaks:
            wider = gaussian._replace(stretch=gaussian.stretch / math.sqrt(power))
            peaks.append(
                Peak(wider, power * (log_mass - gaussian.log_volume()) + wider.log_volume())
            )
        return peaks

    def rung(self, level: float) -> Rung:
        power, first = math.exp(level), self.first._replace(axes=None)

        def log_density(of: Particles) -> HostArray:
            return log_standard_normal(first.whiten(of.z)) + (power * of.heights if power else 0)

        def gradient(of: Particles) -> HostArray:
            return power * of.slopes - first.whiten(of.z) / first.scale[:, None]

        return Rung(log_density, gradient)

    def next_level(
        self, level: float, heights: HostArray, weights: HostArray, kept: float
    ) -> float:
        is_hit = (heights > -np.inf) & (weights > 0)
        gaps = heights[is_hit] - heights[is_hit].max()
        weights = weights[is_hit] / weights[is_hit].sum()

        def is_kept(log_step: float) -> bool:
            changes = np.exp(math.exp(log_step) * gaps)
            return (weights @ changes) ** 2 >= kept * (weights @ changes**2)

        low, high = -200.0, math.log1p(-math.exp(level))
        if is_kept(high):
            return self.top
        for _ in range(16):
            middle = (low + high) / 2
            low, high = (middle, high) if is_kept(middle) else (low, middle)
        return float(np.logaddexp(level, low))


class Thresholds(NamedTuple):
    """The standard normal law, given that the height passes a level."""

    first: Gaussian
    peaks: list[Peak]
    top: float
    is_tail: bool = True

    def peaks_at(self, level: float) -> list[Peak]:
        """Below the top, the regions reach in towards the origin."""
        if level == self.top:
            return self.peaks
        unit = {"scale": self.first.scale, "stretch": self.first.stretch}
        return [Peak(gaussian._replace(**unit), log_mass) for gaussian, log_mass in self.peaks]

    def rung(self, level: float) -> Rung:
        def log_density(of: Particles) -> HostArray:
            return np.where(
                (of.heights > level) | (level == -np.inf), log_standard_normal(of.z), -np.inf
            )

        return Rung(log_density, None)

    def next_level(
        self, level: float, heights: HostArray, weights: HostArray, kept: float
    ) -> float:
        # A cut keeps half that share, since the moves soon recover from one.
        order = np.argsort(heights)
        found = heights[order][np.searchsorted(np.cumsum(weights[order]), 1 - kept / 2)]
        highest = heights.max(where=weights > 0, initial=-np.inf)
        if found == highest:
            found = heights.max(where=heights < highest, initial=level)
        return float(np.clip(found, level, self.top))


def climb(
    ladder: Ladder,
    evaluate: Callable[[HostArray], Particles],
    sizes: tuple[int, int],
    random: np.random.Generator,
) -> Sample | None:
    """The particles at the top; None if they do not get there.

    `sizes` are the number of particles, and the most evaluations.
    """
    count, evaluations = sizes
    first = ladder.first.colour(
        random.standard_normal((len(ladder.first.loc), c.FIRST_SWEEPS * count))
    )
    particles = evaluate(first.astype(float_dtype()).astype(float))
    if (particles.heights > -np.inf).sum() < c.FEWEST_HITS:
        return None
    log_weights, tempo = np.zeros(len(particles.heights)), Tempo()
    mixture: Mixture | None = None
    levels, sweeps = [-math.inf], evaluations // count - c.FIRST_SWEEPS
    while sweeps > 0 and levels[-1] < ladder.top:
        is_short = _steps_left(levels, ladder.top) > sweeps / 2
        weights, old = normalised(log_weights), ladder.rung(levels[-1])
        levels.append(
            ladder.next_level(levels[-1], particles.heights, weights, c.KEPT_SHARES[is_short])
        )
        rung = ladder.rung(levels[-1])
        rung = rung._replace(gradient=None) if particles.slopes is None else rung
        weights = normalised(log_weights + rung.log_density(particles) - old.log_density(particles))

        # Halves are tried only if jumps often fail, or if they paid last time.
        may_split = tempo.jump_share < c.JUMP_SHARES[1] or bool(mixture and mixture.is_split)
        sample, effort = sample_of(particles.z, weights, _WORTH), Effort(False, may_split)
        mixture = fit_mixture(sample, ladder.peaks_at(levels[-1]), effort)
        mixture = mixture._replace(maps=[widened(map_, ladder.is_tail) for map_ in mixture.maps])
        chances = normalised(np.log(weights) + log_favour(mixture, particles.z))
        states = [particles.picked(resample(chances, count))]
        # The top takes as many moves as two steps.
        wanted = sweeps / (_steps_left(levels, ladder.top) + 3)
        wanted *= 2 if levels[-1] == ladder.top else 1
        for _ in range(int(np.clip(round(wanted), 1, min(c.MOST_SWEEPS, sweeps)))):
            moved, tempo = sweep(states[-1], rung, mixture, tempo, evaluate, random)
            states.append(moved)
        sweeps -= len(states) - 1
        particles = jax.tree.map(lambda *x: np.concatenate(x, axis=-1), *states[1:])
        log_weights = -log_favour(mixture, particles.z)
    if levels[-1] < ladder.top:
        return None
    return sample_of(particles.z, normalised(log_weights), _WORTH)


def _steps_left(levels: list[float], top: float) -> float:
    """A forecast, at the pace of the last two."""
    recent = [level for level in levels[-3:] if level > -math.inf]
    if levels[-1] == top:
        return 0.0
    if len(recent) < 2 or recent[-1] == recent[0]:
        return 10.0
    return (top - recent[-1]) * (len(recent) - 1) / (recent[-1] - recent[0])
