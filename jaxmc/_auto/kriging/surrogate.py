"""From the evaluations so far to a fitted process, and to a problem that the tuner can search."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._backend.arrays import HostArray
from ..._streams.normals import log_standard_normal
from ..tuner.gradients import differences
from ..tuner.objective import Evaluations, Objective
from . import constants as c
from .features import (
    WARPS,
    Features,
    Inputs,
    TrainingSet,
    Warp,
    additive_fit,
    principal_directions,
    usable,
    warp_of,
)
from .process import Process, first_parameters, fit_parameters, revived


class WarmStart(NamedTuple):
    """What one fit leaves for the next."""

    parameters: HostArray
    """Those of the process, for each kind of warp."""
    warp: HostArray
    directions: HostArray


class Surrogate(NamedTuple):
    process: Process
    warp: Warp
    memory: WarmStart


def cold_start(dimension: int) -> WarmStart:
    directions = np.zeros((dimension, min(c.DIRECTIONS, dimension)))
    return WarmStart(
        np.tile(first_parameters(dimension), (WARPS, 1)), np.zeros((), int), directions
    )


def fit_surrogate(
    data: TrainingSet, inputs: Inputs, threshold: float, memory: WarmStart, tries_warps: bool
) -> Surrogate:
    z, scores, gradients = usable(data, threshold)
    latest = slice(-c.DIRECTION_POINTS, None)
    directions = (
        principal_directions(gradients[:, latest]) if gradients.any() else memory.directions
    )
    count = min(max(c.FIT_POINTS, c.FIT_POINTS_A_DIMENSION * len(z)), len(scores))
    some = np.linspace(0, len(scores) - 1, count).round().astype(int)

    parameters, fits = memory.parameters.copy(), {}
    for kind in range(WARPS) if tries_warps else [int(memory.warp)]:
        warp = warp_of(kind, scores, threshold)
        values, slopes = warp(scores), warp.slopes(scores)
        unit = float(np.sqrt(np.mean(values * values))) or 1.0
        features = Features(inputs, additive_fit(z, gradients * slopes / unit, inputs), directions)
        parameters[kind], log_density = fit_parameters(
            features(z[:, some]), values[some] / unit, revived(parameters[kind])
        )
        log_density += np.log(slopes[some] / unit).sum() + c.WARP_MARGIN * (kind == memory.warp)
        fits[kind] = log_density, warp, (features, z, values, unit, parameters[kind])

    kind = max(fits, key=lambda kind: fits[kind][0])
    process = Process(*fits[kind][2])
    slopes = differences(process.mean, z[:, latest], np.ones_like(z[:, latest]))[1]
    return Surrogate(
        process, fits[kind][1], WarmStart(parameters, np.array(kind), principal_directions(slopes))
    )


def as_objective(score: Callable[[HostArray], HostArray], dimension: int) -> Objective:
    """The event that a cheap score is positive."""

    def evaluate(z: HostArray) -> Evaluations:
        z = z.astype(float)
        scores = score(z)
        return Evaluations((scores > 0)[None] * 1.0, scores, log_standard_normal(z))

    return Objective(
        evaluate,
        dimension,
        threshold=0.0,
        has_whole_values=True,
        harmless_share=c.SURROGATE_ERROR / 2,
    )


def optimistic_score(process: Process) -> Callable[[HostArray], HostArray]:
    def score(z: HostArray) -> HostArray:
        mean, deviation = process.mean_and_deviation(z)
        return mean + c.OPTIMISM * deviation

    return score
