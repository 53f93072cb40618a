"""The proposals that `auto` chooses among. All have one form, so one program runs any."""

import functools
from typing import Any, NamedTuple

import jax
from jax import Array

from ..._backend.arrays import eigh, put, xp
from ..._backend.control_flow import entry, map_stacked, stack, update_if
from ..._backend.precision import matmul
from ..._backend.pytrees import choose, replace
from ..._numerics.elementary import log
from ..._numerics.weights import normalised, resample, tempered_weights
from ..._proposals.gaussian import Gaussian
from ..._proposals.warped_mixture import Component, WarpedMixture
from . import constants as c
from .gaussians import defended, widened_target
from .gradients import Directions
from .history import SampleHistory
from .modes import Modes
from .objective import Objective, rounded
from .shapes import SHAPES, by_importance, fit_shapes
from .warps import ModeDraws, unwarped

PLAIN, SINGLE = "plain Sobol", "one Gaussian"
"""The second spans all the modes; or, for the one mode of a mean, is the target gently shifted."""
CANDIDATES = (PLAIN, *SHAPES, SINGLE)
CUT_SETS, TRANSPORT_MAPS, SURROGATE = "cut sets", "transport maps", "surrogate"
METHODS = (*CANDIDATES, CUT_SETS, TRANSPORT_MAPS, SURROGATE)
"""All the names in `Tuned.gains`."""


class Candidate(NamedTuple):
    components: Any
    """One for each slot of a mode, and last the target with its wider copies."""
    mode_shares: Array
    """All 0 if it draws from the target alone."""


def fit_candidates(
    objective: Objective, history: SampleHistory, modes: Modes, directions: Directions
) -> dict[str, Candidate]:
    by_mode, together = _fit_modes(objective, history, modes, directions)
    shares, slots = modes.shares(c.EQUAL_SHARE_IN_TRIALS), len(modes.is_active)
    heaviest, target = xp.argmax(shares), _nominal_component(modes)

    def candidate(components: Component, shares: Array, nominal: Gaussian) -> Candidate:
        last = stack([target._replace(gaussian=nominal)])
        return Candidate(
            rounded(jax.tree.map(lambda *x: xp.concatenate(x), components, last)), shares
        )

    def turned_like(component: Component) -> Gaussian:
        """The target, along axes such that the same coordinates matter most in it."""
        return target.gaussian._replace(axes=component.gaussian.axes)

    tightest = _tightest(list(together.values()))
    copies = stack([tightest] * slots)
    ranked = by_importance(target.gaussian, directions.gradients)
    candidates = {PLAIN: candidate(copies, 0 * shares, ranked)}
    for shape in SHAPES:
        components = by_mode[shape]
        nominal = turned_like(entry(components, heaviest))
        candidates[shape] = candidate(components, shares, nominal)
    candidates[SINGLE] = candidate(copies, xp.eye(1, slots)[0], turned_like(tightest))
    if objective.is_normalised and not objective.is_tail and ranked.axes is not None:
        gentle = _gently_shifted(ranked, entry(modes.gaussian, heaviest), directions.gradients)
        is_one = (modes.is_active.sum() == 1) & directions.gradients.any()
        candidates[SINGLE] = choose(
            is_one, candidate(copies, 0 * shares, gentle), candidates[SINGLE]
        )
    return candidates


def _gently_shifted(target: Gaussian, mode: Gaussian, gradients: Array) -> Gaussian:
    """The target, turned to the gradients, and moved and widened a little along the first of them.

    Its weights are bounded and smooth, so it needs no defensive parts, whose few Sobol points would
    set the error. Past the gradients, its axes stay as near the target's as they can.
    """
    assert target.axes is not None
    size, count = gradients.shape
    leading = eigh(-matmul(gradients, gradients.T))[1][:, :count]
    axes = xp.linalg.qr(xp.concatenate([leading, target.axes[:, count:]], axis=1))[0]
    shift = xp.clip(matmul(mode.loc, axes[:, 0]), -c.GENTLE_SHIFT, c.GENTLE_SHIFT)
    stretch = put(xp.ones(size), 0, c.GENTLE_WIDTH)
    return Gaussian(shift * axes[:, 0], xp.ones(size), axes, stretch)


def _tightest(components: list[Component]) -> Component:
    stacked = stack(components)
    return entry(stacked, xp.argmin(stacked.gaussian.log_volume()))


def _nominal_component(modes: Modes) -> Component:
    """The target, with copies that reach as far out as the modes lie."""
    size = modes.gaussian.loc.shape[1]
    squares = xp.square(modes.gaussian.loc).mean(axis=1)
    reach = xp.sqrt(1 + squares.max(where=modes.is_active, initial=0))
    return unwarped(widened_target(size, [reach, reach * (1 + size**-0.5)]))


def _fit_modes(
    objective: Objective, history: SampleHistory, modes: Modes, directions: Directions
) -> tuple[dict[str, Component], dict[str, Component]]:
    """Each shape for every mode, stacked; and each shape for all the modes together."""
    slots, shares = len(modes.is_active), modes.shares(c.EQUAL_SHARE_IN_FITS)
    found = WarpedMixture(
        defended(modes.gaussian, objective.is_normalised), shares[:, None] * xp.asarray(c.FIT_PARTS)
    )
    found = rounded(found)
    log_total, log_masses = found._density()(history.z), history.log_masses(objective)
    heaviest, is_many = xp.argmax(shares), modes.is_active.sum() > 1

    def fitted(slot: Array, mode: Modes, unfitted: dict[str, Component]) -> dict[str, Component]:
        is_all = slot == slots
        own_shares = found.shares * (is_all | (xp.arange(slots) == slot))[:, None]
        log_own = replace(found, shares=own_shares)._density()(history.z)
        logs = xp.where(is_all | (history.log_sizes(objective) > mode.level), log_masses, -xp.inf)
        if history.observed.scores is not None:
            logs = xp.where(history.observed.scores > mode.level, history.log_weights, -xp.inf)
        logs = logs + (log_own - log_total)
        gradients = directions.gradients * (is_all | (directions.labels == slot))
        draws = _mode_draws(history, logs, log_own)
        shapes = fit_shapes(objective, draws, mode.gaussian, gradients, own_shares.sum())
        is_sound = xp.asarray([xp.isfinite(x).all() for x in jax.tree.leaves(shapes)]).all()
        return choose(is_sound & (logs > -xp.inf).any(), shapes, unfitted)

    def in_slot(slot: Array) -> dict[str, Component]:
        """One more slot is for all the modes together. It starts from the heaviest."""
        source = xp.where(slot == slots, heaviest, slot)
        mode, unfitted = entry(modes, source), unwarped(entry(found.components, source))
        is_needed = xp.where(slot == slots, is_many, mode.is_active)
        fit = functools.partial(fitted, slot, mode)
        return update_if(is_needed, fit, dict.fromkeys(SHAPES, unfitted))

    shapes = map_stacked(in_slot, xp.arange(slots + 1))
    return entry(shapes, slice(slots)), entry(shapes, xp.where(is_many, slots, heaviest))


def _mode_draws(history: SampleHistory, log_masses: Array, log_density: Array) -> ModeDraws:
    """Resample the history for a mode, given its share of each draw's mass and its own density."""
    count, hits = min(c.MOST_FIT_DRAWS, len(log_masses)), (log_masses > -xp.inf).sum()
    weights = tempered_weights(log_masses, xp.minimum(c.FEWEST_FIT_DRAWS, c.MOST_OF_HITS * hits))
    # The splines must also see the tails, and where there is no mass.
    chances = weights + normalised(log(weights) / 2) + normalised(log_density + history.log_cells)
    index = resample(chances / 3, count)
    copies = count * chances[index] / 3
    kept = normalised(log(weights[index] / copies))
    ess = 1 / (kept * kept * xp.maximum(copies, 1)).sum()
    z = xp.take(history.z, index, axis=1)
    return ModeDraws(z, kept, history.log_cells[index] - log(copies), ess)
