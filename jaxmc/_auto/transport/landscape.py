"""The heights that the search climbs, and their gradients."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._backend.arrays import HostArray
from ..._backend.precision import float_dtype
from ..._streams.normals import log_standard_normal
from ..tuner.constants import ON_THE_BOUNDARY
from ..tuner.gradients import design_step, differences
from ..tuner.history import SampleHistory
from ..tuner.objective import Differentiator, Evaluations, Objective
from . import constants as c


class Slopes(NamedTuple):
    measure: Callable[[HostArray], tuple[HostArray, HostArray]]
    """From normal scores to heights, and their gradients."""
    cost: int
    """The evaluations that one point takes."""


def heights_of(objective: Objective, history: SampleHistory, observed: Evaluations) -> HostArray:
    """The log mass; or a tail's score."""
    if objective.is_tail:
        return observed.scores
    return history.log_sizes(objective, observed.values) + observed.log_target


def slopes_of(
    objective: Objective, history: SampleHistory, differentiate: Differentiator | None
) -> Slopes:
    """By finite differences, if there is no gradient."""

    def heights(z: HostArray) -> HostArray:
        return heights_of(objective, history, objective.evaluate(z))

    def measure(z: HostArray) -> tuple[HostArray, HostArray]:
        z = z.astype(float_dtype()).astype(float)
        if differentiate is None:
            return differences(heights, z, c.DIFFERENCE_UNIT * np.maximum(abs(z), 1))
        observed, gradients = differentiate(z)
        return heights_of(objective, history, observed), gradients

    return Slopes(measure, objective.dimension + 1 if differentiate is None else 1)


def find_design_points(
    slopes: Slopes, threshold: float, index: float, starts: HostArray, steps: int, most: int
) -> tuple[HostArray, HostArray, HostArray]:
    """A tail's `Climb`, which ends at the peaks of `along_boundary`."""
    z, own, spent = starts.copy(), np.arange(starts.shape[1]), 0
    has_settled = np.zeros(len(own), bool)
    for _ in range(min(steps, c.DESIGN_STEPS)):
        if not len(own) or spent + len(own) > most:
            break
        scores, gradients = slopes.measure(z[:, own])
        steepness, spent = np.linalg.norm(gradients, axis=0), spent + len(own)
        move: HostArray = design_step(
            z[:, own], gradients / steepness, (threshold - scores) / steepness
        )
        z[:, own] += move
        lengths = np.linalg.norm(move, axis=0)
        has_settled[own], own = lengths < ON_THE_BOUNDARY, own[lengths >= ON_THE_BOUNDARY]
    z = z[:, has_settled]
    radii = np.linalg.norm(z, axis=0)
    z *= 1 + c.BOUNDARY_WIDTH**2 * (index + c.INDEX_MARGIN - radii) / radii
    return z.T, -radii, np.full_like(z.T, c.BOUNDARY_WIDTH)


def along_boundary(slopes: Slopes, threshold: float, index: float) -> Slopes:
    """For a tail: the target's log density, less a penalty for the distance from the boundary.

    The distance is that to the tangent plane. The target pulls inwards, so the penalty aims further
    out, by what suits that reliability `index`. Each peak then lies just past a design point.
    """
    outwards = c.BOUNDARY_WIDTH * (index + c.INDEX_MARGIN)

    def measure(z: HostArray) -> tuple[HostArray, HostArray]:
        scores, gradients = slopes.measure(z)
        unit = c.BOUNDARY_WIDTH * np.linalg.norm(gradients, axis=0)
        gaps = (threshold - scores) / unit + outwards
        heights = np.nan_to_num(
            log_standard_normal(z) - gaps * gaps / 2, nan=-np.inf, neginf=-np.inf
        )
        return heights, np.nan_to_num(gaps * gradients / unit - z)

    return slopes._replace(measure=measure)
