"""Markov moves that leave a population's law as it is.

A particle either jumps to an independent draw of the fitted mixture, or takes a Crank-Nicolson step
in the residuals of its own component, with a Langevin drift where there are gradients (Cotter,
Roberts, Stuart and White, 2013). Both would always be accepted if the mixture were exact.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from ..._backend.arrays import HostArray
from ..._backend.precision import float_dtype
from ..._numerics.weights import log_sum_exp
from . import constants as c
from .gradients import pulled_back
from .mixture import Mixture


class Particles(NamedTuple):
    """The last axis counts them."""

    z: HostArray
    heights: HostArray
    """What the ladder climbs: the log of the mass over the first law, or a tail's score."""
    slopes: HostArray
    """The gradients of the heights, or None."""

    def picked(self, index: HostArray) -> "Particles":
        return jax.tree.map(lambda x: x[..., index], self)


class Rung(NamedTuple):
    """One law on the ladder."""

    log_density: Callable[[Particles], HostArray]
    gradient: Callable[[Particles], HostArray] | None


class Tempo(NamedTuple):
    """What the moves have learnt of themselves."""

    step: float = 0.7
    """The noise of a local move, from 0 to 1."""
    jump_share: float = 0.5


def sweep(
    particles: Particles,
    rung: Rung,
    mixture: Mixture,
    tempo: Tempo,
    evaluate: Callable[[HostArray], Particles],
    random: np.random.Generator,
) -> tuple[Particles, Tempo]:
    """One move of each particle. Their law is the rung's, times `log_favour`'s exponential."""
    dimension, count = particles.z.shape
    logs, shares = mixture.log_densities(particles.z), mixture.shares(c.EQUAL_SHARE)
    jumps = random.random(count) < tempo.jump_share
    chances = np.log(shares)[:, None] + np.where(jumps, 0, logs)
    owners = np.argmax(chances + random.gumbel(size=chances.shape), axis=0)
    steps = np.minimum(tempo.step * c.STEP_SPREAD ** (0.5 - random.random(count)), 1)
    steps = np.where(jumps, 1, steps)
    kept, has_drift = np.sqrt(1 - steps * steps), ~jumps

    def centres(of: Particles) -> tuple[HostArray, HostArray]:
        """The residuals, and the means of the moves from there."""
        y, drift = np.zeros((2, dimension, count))
        gradient = None if rung.gradient is None else rung.gradient(of)
        for index in np.unique(owners[has_drift]):
            own, map_ = has_drift & (owners == index), mixture.maps[index]
            y[:, own] = map_.residuals(of.z[:, own])[0]
            if gradient is not None:
                drift[:, own] = pulled_back(map_, of.z[:, own], gradient[:, own]) + y[:, own]
        drift = np.nan_to_num((1 - kept) * drift, posinf=0, neginf=0)
        longest = c.LARGEST_DRIFT * steps * np.sqrt(dimension)
        return y, kept * y + drift / np.maximum(np.linalg.norm(drift, axis=0) / longest, 1)

    y, centre = centres(particles)
    noise = random.standard_normal((dimension, count))
    moved, z = centre + steps * noise, np.zeros((dimension, count))
    for index in np.unique(owners):
        own, map_ = owners == index, mixture.maps[index]
        z[:, own] = map_.gaussian.colour(map_.coordinates(moved[:, own]))
    z = z.astype(float_dtype())
    is_usable = np.isfinite(z).all(axis=0)
    proposed = evaluate(np.where(is_usable, z, particles.z).astype(float))

    def log_weights(of: Particles, logs: HostArray) -> HostArray:
        return rung.log_density(of) - log_sum_exp(logs.T + np.log(mixture.masses))

    back = (y - centres(proposed)[1]) / steps
    ratios = (y * y - moved * moved + noise * noise - back * back).sum(axis=0) / 2
    ratios += log_weights(proposed, mixture.log_densities(proposed.z)) - log_weights(
        particles, logs
    )
    accepts = is_usable & (np.log(random.random(count)) < ratios)

    moved_on = jax.tree.map(lambda new, old: np.where(accepts, new, old), proposed, particles)
    local, far = (accepts[kind].sum() / max(kind.sum(), 1) for kind in (~jumps, jumps))
    step = np.clip(tempo.step * np.exp(2 * (local - c.ACCEPTANCE)), 1e-3, 1)
    return moved_on, Tempo(float(step), float(np.clip(2 * far, *c.JUMP_SHARES)))


def log_favour(mixture: Mixture, z: HostArray) -> HostArray:
    """The log of the factor by which light modes have more particles than their mass would give."""
    logs = mixture.log_densities(z).T
    dealt, by_mass = (log_sum_exp(logs + np.log(mixture.shares(x))) for x in (c.EQUAL_SHARE, 0))
    return np.nan_to_num(dealt - by_mass)
