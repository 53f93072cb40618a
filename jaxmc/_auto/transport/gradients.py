"""What the gradient of the log mass tells of a map.

If u has a normal law with deviation s, then u + s^2 * gradient is its mean, at every point. So a
regression on gradients has no noise, and learns from draws that are too far off to have any weight.
That carries a map down the neck of a funnel, where weighted draws would only creep.
"""

from typing import NamedTuple

import numpy as np

from ..._backend.arrays import HostArray
from ..._backend.control_flow import entry, stack
from ..._proposals.autoregression import LARGEST_LOG_SCALE, Autoregression, Conditional
from ..._proposals.warped_mixture import PARTS
from . import constants as c
from .conditionals import as_conditional, coordinates_of, telling_parents
from .sample import Sample
from .terms import Candidates, regress


class GradientSample(NamedTuple):
    """Draws of any weight, with their gradients. The last axis counts them."""

    z: HostArray
    gradients: HostArray
    weights: HostArray

    def picked(self, mask: HostArray) -> "GradientSample":
        index = np.flatnonzero(mask)[: c.MOST_PROBES]
        return GradientSample(*(x[..., index] for x in self))

    @property
    def are_enough(self) -> bool:
        return len(self.weights) >= c.FEWEST_PROBES and self.weights.any()


def dealt(probes: GradientSample, maps: list[Autoregression]) -> list[GradientSample]:
    """To each map, those that are nearest to it."""
    logs = [map_.log_parts(probes.z, np.ones(PARTS)).max(axis=0) for map_ in maps]
    owners = np.argmax(logs, axis=0)
    return [probes.picked(owners == number) for number in range(len(maps))]


def conditionals_from_gradients(
    map_: Autoregression, probes: GradientSample, leaders: list[int]
) -> tuple[Conditional, float]:
    """The map's conditionals, fitted again from the last to the first wherever they are normal.

    With them comes the share of the gradients that they do not explain, at draws of any weight.
    """
    u, pulls = _whitened(map_, probes.z, probes.gradients)
    weights = probes.weights / probes.weights.sum()
    coordinates = coordinates_of(Sample(u, weights, c.GRADIENT_SIZE))
    evened = (weights + 1 / len(weights)) / 2
    found, unexplained = [], 0.0
    for index in reversed(range(len(u))):
        old = entry(map_.conditionals, index)
        shift, log_scale = old(u)
        misfits = np.clip(_misfits(u[index] - shift, pulls[index], log_scale), -1, 1)
        parents = [x for x in leaders if x < index][: c.MOST_PARENTS]
        parents = list(dict.fromkeys(parents + telling_parents(coordinates, index, misfits)))
        new = old
        if parents:
            candidates = Candidates(coordinates.knots, parents[: c.MOST_PARENTS + 1], u[:index])
            new = _fit_to_gradients(candidates, u, index, pulls[index], old, evened)
            shift, log_scale = new(u)
            misfits = _misfits(u[index] - shift, pulls[index], log_scale)
        found.append(new if weights @ np.square(misfits) < c.LARGEST_MISFIT**2 else old)
        _pull_through(found[-1], index, u, pulls)
        unexplained += np.minimum(np.square(misfits), 1).mean() / len(u)
    return stack(found[::-1]), unexplained


def _fit_to_gradients(
    candidates: Candidates,
    u: HostArray,
    index: int,
    pulls: HostArray,
    old: Conditional,
    weights: HostArray,
) -> Conditional:
    linear = np.concatenate([np.ones_like(u[:1]), u[:index]])
    shift, log_scale = old(u)
    room = c.MOST_TERMS * 2 // 3
    for _ in range(c.PASSES):
        variances = np.exp(2 * log_scale)
        # Far from the fit, the scale is wrong too. So such draws count only as it comes near.
        distances = 1 + np.square(u[index] - shift) / variances + variances * pulls * pulls
        noise = variances * distances**c.CAUTION
        means = u[index] + variances * pulls
        of_shift = regress(linear, candidates.all, means, weights / noise, c.GRADIENT_SIZE, room)
        shift = of_shift.fitted

        # A step of Gauss and Newton. Where the shift is still far off, it says little.
        residuals, seen = (u[index] - shift) * np.exp(-log_scale), -pulls * np.exp(log_scale)
        trust = np.square(residuals) / (
            1 + np.square(residuals) + np.square(seen - residuals) / c.LARGEST_MISFIT**2
        )
        steps = np.clip((1 - seen / residuals) / 2, -c.LONGEST_SCALE_STEP, c.LONGEST_SCALE_STEP)
        of_scale = regress(
            linear[:1],
            candidates.simple,
            log_scale + steps,
            weights * trust,
            c.GRADIENT_SIZE,
            c.MOST_TERMS - room,
        )
        log_scale = np.clip(of_scale.fitted, -LARGEST_LOG_SCALE, LARGEST_LOG_SCALE)
    return as_conditional(of_shift, of_scale, len(u))


def _misfits(gaps: HostArray, pulls: HostArray, log_scale: HostArray) -> HostArray:
    """How far the gradients are from those of the normal law, relative to their size."""
    residuals = gaps * np.exp(-log_scale)
    return np.nan_to_num((residuals + pulls * np.exp(log_scale)) / np.hypot(1, residuals), nan=1e3)


def _whitened(
    map_: Autoregression, z: HostArray, gradients: HostArray
) -> tuple[HostArray, HostArray]:
    frame = map_.gaussian
    assert frame.axes is not None
    return frame.whiten(z), frame.stretch[:, None] * (
        frame.axes.T @ (frame.scale[:, None] * gradients)
    )


def _pull_through(conditional: Conditional, index: int, u: HostArray, pulls: HostArray) -> None:
    """Change the gradients in place, to those that hold with coordinate `index` as its residual."""
    count, pull = len(conditional.slopes), pulls[index].copy()
    shift, log_scale = conditional(u[:count])
    # The log scale moves the coordinate, and is the log of a volume too.
    by_sums = np.stack([pull, pull * (u[index] - shift) + 1])
    pulls[:count] += conditional.slopes[:, None] * pull
    for number in np.flatnonzero(conditional.coefficients.any(axis=1)):
        term = entry(conditional.terms, number)
        factors = term.factors(u)
        is_free = (factors > term.lows[:, None]) & (factors < term.highs[:, None])
        changes = is_free * factors[::-1] * (conditional.coefficients[number] @ by_sums)
        for parent, change in zip(term.parents, changes, strict=True):
            pulls[parent] += change
    pulls[index] = pull * np.exp(log_scale)
