"""Tuning the shares of each candidate, and trying it on Sobol points."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jax import Array

from ..._backend.arrays import covering, put, store, xp
from ..._backend.control_flow import loop, map_records, map_stacked
from ..._backend.precision import limits, matmul
from ..._backend.pytrees import replace
from ..._numerics.elementary import log
from ..._numerics.weights import normalised
from ..._proposals.warped_mixture import PARTS, WarpedMixture, in_units, log_sum
from ..._streams.stream import split_stream
from . import constants as c
from .candidates import Candidate
from .history import SampleHistory, draw_from, sobol_points
from .objective import Evaluations, Objective, rounded


class Trial(NamedTuple):
    proposal: WarpedMixture
    coefficient: Array
    """That of the main parts' density as a control, in units of E|f|."""
    variances: Array
    """That of one draw for each value, over the square of E|f|. An unnormalised target has one more
    row, for the weights."""
    sobol_shares: Array
    """The shares that Sobol points left: all those of a scramble, and a quarter of them."""
    unseen: Array
    """More variance, which the history shows and the trial does not."""

    @property
    def variance(self) -> Array:
        return self.variances.mean()


def try_candidates(
    objective: Objective,
    history: SampleHistory,
    candidates: Mapping[str, Candidate],
    stream: Array,
    size: int,
) -> dict[str, Trial]:
    """All get the same scrambles of `size` points, so that their luck is alike."""

    def scramble(index: Array) -> Array:
        return sobol_points(split_stream(stream, index), objective.dimension, size)

    points = map_stacked(scramble, xp.arange(c.TRIAL_REPLICATES))
    points = xp.moveaxis(points, 0, 1).reshape(objective.dimension, -1)
    mass = normalised(history.log_masses(objective))

    def one(candidate: Candidate) -> Trial:
        proposal, expected = with_tuned_shares(candidate, history, mass, objective)
        terms, coefficient = _controlled_terms(objective, history, proposal, points)
        terms = terms.reshape(len(terms), c.TRIAL_REPLICATES, size)
        variances = (terms * terms).mean(axis=(1, 2))
        unseen = xp.maximum(expected - c.UNSEEN_MARGIN * variances.mean(), 0)
        return Trial(proposal, coefficient, variances, sobol_shares(terms, variances), unseen)

    return map_records(one, candidates)


def main_parts(proposal: WarpedMixture) -> WarpedMixture:
    """The mixture of the modes' main parts alone."""
    shares = put(xp.zeros_like(proposal.shares), (slice(-1), 0), proposal.shares[:-1, 0])
    return replace(proposal, shares=shares / xp.maximum(shares.sum(), limits().tiny))


def _controlled_terms(
    objective: Objective, history: SampleHistory, proposal: WarpedMixture, points: Array
) -> tuple[Array, Array]:
    """The centred terms of a trial, less the control; and the control's coefficients."""

    def add(logs: tuple[Array, Array], index: Array, parts: Array) -> tuple[Array, Array]:
        main = xp.where(index < len(proposal.shares) - 1, parts[0], -xp.inf)
        return log_sum([logs[0], *parts]), log_sum([logs[1], main])

    z = draw_from(proposal, points)
    nothing = xp.full(z.shape[1], -xp.inf, float)
    log_sampling, log_mains = proposal.fold(z, add, (nothing, nothing))
    terms = _relative_terms(objective, history, objective.evaluate(z), log_sampling)
    terms = terms - terms.mean(axis=1, keepdims=True)
    control = xp.exp(log_mains - log_sampling) / xp.maximum(proposal.shares[:-1, 0].sum(), 1e-3)
    control = control - control.mean()
    coefficient = matmul(terms, control) / ((control * control).sum() + 1)
    coefficient = coefficient * objective.is_normalised
    return terms - coefficient[:, None] * control, coefficient


def _relative_terms(
    objective: Objective, history: SampleHistory, observed: Evaluations, log_sampling: Array
) -> Array:
    """The weighted values in units of E|f|; or, to be self-normalised, centred and with weights."""
    log_weights = observed.log_target - log_sampling
    if objective.is_normalised:
        logs = log(abs(observed.values)) + log_weights - history.log_units()[:, None]
        return xp.sign(observed.values) * xp.exp(logs)
    shares = normalised(history.log_weights)
    centre = matmul(history.observed.values, shares)[:, None]
    spread = matmul(abs(history.observed.values - centre), shares)[:, None]
    standard = xp.where(spread > 0, (observed.values - centre) / spread, 0)
    weights = normalised(log_weights) * len(log_weights)
    return xp.concatenate([standard, xp.ones_like(standard[:1])]) * weights


def sobol_shares(terms: Array, variances: Array) -> Array:
    """`terms` has the axes (values, scrambles, points), with the points laid out as a block."""
    size = terms.shape[-1]
    quarters = terms.reshape(*terms.shape[:2], 2, 4, -1).mean(axis=(2, 4))
    whole = size * quarters.mean(axis=2).var(axis=1, ddof=1)
    shares = xp.stack([whole, size / 4 * quarters.var(axis=1, ddof=1).mean(axis=1)]) / variances
    return xp.where(variances > 0, xp.minimum(shares, 1), 1)


def sobol_share_in_final_run(shares: Array, trial_size: int, final_size: int) -> Array:
    """From the rows of `sobol_shares`, and the points in a scramble of a trial and of that run."""
    lengths = np.log(final_size) / np.log([trial_size, max(trial_size / 4, 4)])[:, None]
    powers = xp.asarray(1 - c.GAIN_GROWTH + c.GAIN_GROWTH * lengths, float)
    return (shares ** (powers / 2)).prod(axis=0)


def with_tuned_shares(
    candidate: Candidate, history: SampleHistory, mass: Array, objective: Objective
) -> tuple[WarpedMixture, Array]:
    """The mixture whose shares give the least variance on the history, and that variance."""
    is_plain = ~candidate.mode_shares.any()
    by_mode = WarpedMixture(candidate.components, xp.append(candidate.mode_shares, 0)[:, None])
    is_wide = objective.has_noise | by_mode.is_tilted
    of_parts = xp.where(is_wide, xp.asarray(c.NOISY_FLOORS), xp.asarray(c.MODE_FLOORS))
    floors = candidate.mode_shares[:, None] * of_parts
    floors = xp.concatenate([floors, xp.asarray([c.NOMINAL_FLOORS])])
    floors = xp.where(is_plain, put(xp.zeros_like(floors), (-1, 0), 1), floors)

    def keep(parts: Array, index: Array, logs: Array) -> Array:
        return store(parts, index, xp.exp(xp.minimum(logs + history.log_cells, 0)))

    # The probability that each part gives to the cell of each draw.
    unweighted = WarpedMixture(candidate.components, rounded(floors > 0))
    parts = unweighted.fold(history.z, keep, xp.zeros((*floors.shape, len(mass))))
    used = covering(floors[:, 0] > 0)
    parts = parts[used].reshape(-1, len(mass))

    def whole(shares: Array) -> Array:
        return matmul(shares[used].ravel(), parts) + 1e-15 * mass + limits().tiny

    def improve(_: Array, shares: Array) -> Array:
        pulls = matmul(parts, xp.square(mass / whole(shares))).reshape(-1, PARTS)
        pulls = put(xp.zeros_like(shares), used, pulls)
        moved = shares * xp.sqrt(pulls / (shares * pulls).sum())
        moved = xp.fmax(moved / moved.sum(), floors)
        return moved / moved.sum()

    first = put(floors, (slice(-1), 0), floors[:-1, 0] / of_parts[0])
    shares = in_units(loop(c.SHARE_STEPS, improve, first / first.sum()))
    proposal, total = WarpedMixture(candidate.components, rounded(shares)), whole(shares)
    control = matmul(main_parts(proposal).shares[used].ravel(), parts)
    control = xp.where(is_plain | (not objective.is_normalised), total, control)
    ratio = control / total
    coefficient = (mass * ratio).sum() / xp.maximum((control * ratio).sum(), limits().tiny)
    residuals = mass - coefficient * control
    return proposal, (residuals * (residuals / total)).sum()
