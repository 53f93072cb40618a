"""Sweeps to and fro with growing sizes, for as long as the surrogate gets better fast enough."""

from typing import NamedTuple

import numpy as np

from ..._backend.arrays import HostArray, xp
from ..._backend.precision import float_dtype, limits
from ..._controls.surrogate_control import SurrogateControl
from ..._numerics.polynomials import gauss_rule, polynomials_at
from ..._proposals.gaussian import Gaussian
from ..tuner.gaussians import standard_gaussian
from ..tuner.objective import Objective
from . import constants as c
from .cross import Function, Sizes, Train, sweep, tail_shares, unit_columns
from .sizes import Decay, affordable_sizes, decay_after
from .trial import Draws


class SweepBudget(NamedTuple):
    """The first three count evaluations."""

    first: float
    """For the first sweep."""
    cheap: float
    """In all, without a sign of fast convergence."""
    most: float
    """In all, with one."""
    reach: float
    """From a larger error, higher ranks are unlikely to beat plain Sobol points."""


class TrainFit(NamedTuple):
    control: SurrogateControl
    error: float
    """The deviation of the residuals on the known draws, over that of the terms, at the worst."""
    unseen_variances: HostArray
    """The relative variances that the last coefficients suggest, which a few draws may miss."""


def probe_evaluations(dimension: int) -> int:
    return 2 * c.PROBE_NODES * dimension


def fit_surrogate(
    objective: Objective, known: Draws, units: HostArray, budget: SweepBudget
) -> TrainFit | None:
    """The best of the sweeps, if one was affordable. `known` draws check them, and give pivots."""
    spent, least_error = 0, c.ROUNDINGS * float(limits().eps)
    # Each sweep reverses the order of the frame's coordinates.
    frame = standard_gaussian(objective.dimension)

    def function_in(frame: Gaussian) -> Function:
        def function(y: HostArray) -> HostArray:
            nonlocal spent
            spent += y.shape[1]
            return objective.evaluate(frame.colour(y)).values

        return function

    # Draws come in this order as new suffixes: the worst explained first.
    order = _largest_first(known.terms, units)
    decay = _probe(function_in(frame), frame.whiten(known.z[:, order[:1]]))
    converges_fast = decay.degree_error < c.SMOOTH_TAIL
    pivots, wanted = [np.zeros((0, 0))] * (objective.dimension - 1), budget.first
    best: TrainFit | None = None
    last_error = np.inf
    for _ in range(c.MOST_SWEEPS):
        most = _next_cost(budget, spent, wanted, converges_fast, is_first=best is None)
        sizes, tolerance = affordable_sizes(decay, most, least_error)
        if sizes.evaluations > most or tolerance > last_error / c.SLOW_PROGRESS:
            break
        before, suffixes = spent, _suffixes(pivots, frame.whiten(known.z[:, order]), sizes)
        tolerance = max(tolerance / c.DEGREE_SLACK, least_error)
        train = sweep(function_in(frame), decay.is_legendre, sizes, suffixes, tolerance)
        wanted = c.COST_GROWTH * max(spent - before, wanted / c.GROWTH)

        control = _as_control(train, frame, decay.is_legendre)
        residuals = known.residuals(control)
        left_out = max([*(tails[-2] for tails in train.degree_tails), *train.dropped])
        fit = _judged(control, left_out, residuals, known, units)
        goes_on, converges_fast = _outlook(
            train, fit.error, last_error, converges_fast, budget.reach
        )
        last_error = fit.error
        best = fit if best is None or fit.error < best.error else best
        if not goes_on or fit.error < c.DEGREE_SLACK * least_error:
            break
        decay = decay_after(train, decay.is_legendre, fit.error, least_error)
        order = _largest_first(residuals, units)
        frame = frame.reordered(xp.arange(objective.dimension)[::-1])
        pivots = [prefixes[::-1] for prefixes in train.prefixes[::-1]]
    return best


def _next_cost(
    budget: SweepBudget, spent: int, wanted: float, converges_fast: bool, is_first: bool
) -> float:
    """The most that the next sweep may take."""
    cheap, left = budget.cheap - spent, budget.most - spent
    # To go just past the cheap share would halve the final replicates for little.
    if not converges_fast or wanted / c.GROWTH < cheap < wanted:
        left = cheap
    # One large sweep gains more than two smaller ones.
    return left if left < c.GROWTH * wanted and not is_first else min(wanted, left)


def _outlook(
    train: Train, error: float, last_error: float, was_fast: bool, reach: float
) -> tuple[bool, bool]:
    """Whether another sweep is worth a try, and whether it is worth more than the cheap share."""
    degree_error = max(tails[-2] for tails in train.degree_tails)
    has_low_rank = all(tails[-1] < c.LOW_RANK for tails in train.rank_tails)
    if last_error == np.inf:
        is_smooth = was_fast or min(degree_error, error) < c.SMOOTH_TAIL
        is_promising = error < c.FIRST_PROMISE or (error < reach and degree_error < c.LOW_RANK)
        return is_promising or has_low_rank, is_promising and is_smooth
    has_exact_rank = all(tails[-1] < c.FIRST_TOLERANCE for tails in train.rank_tails)
    is_near = last_error < c.LOW_RANK or has_exact_rank
    if was_fast and is_near and train.dropped.max(initial=0) > c.LOW_RANK:
        # A new suffix has found more of f than the ranks had room for.
        return True, True
    is_fast = last_error / error > (c.ANY_PROGRESS if was_fast else c.FAST_PROGRESS)
    is_fast &= error < min(reach, c.FIRST_PROMISE) or has_exact_rank
    # A narrow peak shows no progress until there are enough nodes for it.
    is_unresolved = has_low_rank and degree_error > c.RESOLVED_TAIL / c.DEGREE_SLACK
    return is_fast or last_error / error > c.SLOW_PROGRESS or is_unresolved, is_fast


def _judged(
    control: SurrogateControl, left_out: float, residuals: HostArray, known: Draws, units: HostArray
) -> TrainFit:
    # A constant has no deviation, and is judged by its size.
    left, whole = ((x / units[:, None]).std(axis=1) for x in (residuals, known.terms))
    error = (left / np.maximum(whole, c.SMOOTH_TAIL)).max() + limits().tiny
    norm = np.square(control.last / units[:, None]).sum(axis=1)
    unseen = norm * (c.UNSEEN_ERROR * left_out) ** 2
    return TrainFit(control, np.nan_to_num(error, nan=float(limits().max)), unseen)


def _largest_first(terms: HostArray, units: HostArray) -> HostArray:
    return np.argsort(-(abs(terms) / units[:, None]).sum(axis=0), kind="stable")


def _probe(function: Function, centre: HostArray) -> Decay:
    """Choose each coordinate's polynomials, by how fast they converge on a line through a point."""
    size = len(centre)

    def on_lines(is_legendre: bool) -> HostArray:
        """With the axes (coordinate, node, value)."""
        nodes = gauss_rule(c.PROBE_NODES, is_legendre).nodes
        y = np.where(np.eye(size, dtype=bool)[..., None], nodes, centre[..., None])
        return function(y.reshape(size, -1)).T.reshape(size, c.PROBE_NODES, -1)

    def tails_of(lines: HostArray) -> HostArray:
        return np.array([tail_shares(np.linalg.norm(unit_columns(x), axis=1)) for x in lines])

    rule, values = gauss_rule(c.PROBE_NODES, True), on_lines(True)
    legendre = rule.to_coefficients @ values
    if tails_of(legendre)[:, -2].max() < c.FIRST_TOLERANCE:
        return Decay(np.ones(size, bool), list(tails_of(legendre)))
    hermite = gauss_rule(c.PROBE_NODES, False).to_coefficients @ on_lines(False)
    # Hermite's nodes lie far apart, and may miss a peak that Legendre's have seen.
    gaps = polynomials_at(rule.nodes, c.PROBE_NODES, False) @ hermite - values
    agrees = abs(gaps).max(axis=1) <= c.RESOLVED_TAIL * abs(values).max(axis=1)
    is_hermite = agrees.all(axis=1) & (tails_of(hermite)[:, -2] < tails_of(legendre)[:, -2])
    return Decay(
        ~is_hermite, list(tails_of(np.where(is_hermite[:, None, None], hermite, legendre)))
    )


def _suffixes(pivots: list[HostArray], fresh: HostArray, sizes: Sizes) -> list[HostArray]:
    """The last sweep's best points, and at least one new one.

    Without those, two inputs that interact only across a third would never be seen to.
    """
    suffixes = []
    for k, (old, count) in enumerate(zip(pivots, sizes.suffixes, strict=True)):
        later = fresh[k + 1 :]
        old = old[:, : count - 1].reshape(len(later), -1)
        suffixes.append(np.concatenate([old, later], axis=1)[:, :count])
    return suffixes


def _as_control(train: Train, frame: Gaussian, is_legendre: HostArray) -> SurrogateControl:
    """Its numbers are rounded to the working precision, as the final run will see them."""
    shapes: HostArray = np.array([core.shape for core in train.cores])
    degrees, rank = (
        max(2 ** int(size - 1).bit_length(), least)
        for size, least in zip(shapes[:, 1:].max(axis=0), c.SMALLEST_PADDING, strict=True)
    )
    cores: HostArray = np.zeros((len(shapes), degrees, rank, rank), float_dtype())
    for padded, core, (before, count, after) in zip(cores, train.cores, shapes, strict=True):
        padded[:count, :after, :before] = core.transpose(1, 2, 0)
    last: HostArray = np.pad(train.last, [(0, 0), (0, rank - train.last.shape[1])])
    return SurrogateControl(frame, is_legendre, shapes[:, 1], cores, last)
