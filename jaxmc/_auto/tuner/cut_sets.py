"""A candidate for events that occur when a few inputs fail together, as in a network.

Such a cut set is a corner in normal scores. Normal laws follow the likeliest few corners and starve
the rest, whose rare and heavy draws a run's error bar then never sees. Here hits are pulled back to
their corners. Each corner has a part that forces its inputs to fail, and two that make all inputs
fail often, for the corners that were not found.
"""

from typing import NamedTuple

import jax
from jax import Array

from ..._backend.arrays import covering, put, uses_numpy, xp
from ..._backend.control_flow import entry, loop, loop_where, map_stacked
from ..._backend.pytrees import choose
from ..._engine.diagnostics.tails import FEWEST_CONTRIBUTORS
from ..._numerics.weights import log_sum_exp, normalised
from ..._proposals.tilts import Tilts, chance_past, lies_past
from ..._proposals.warped_mixture import PARTS, Component, WarpedMixture, in_units
from ..._streams.normals import standard_normal
from ..._streams.stream import split_stream
from . import constants as c
from .candidates import CUT_SETS, Candidate
from .gaussians import widened_target
from .history import SampleHistory, sobol_points
from .objective import Objective, rounded
from .warps import unwarped


class CutSearch(NamedTuple):
    rounds: int
    starts: int
    """The hits that one round pulls back."""
    bisections: int
    """The halvings that find the edges of each."""
    batch: int
    """The draws in which one round looks for hits."""
    weighed: int
    """The draws from the cuts that join the history, so that it shows what a candidate starves."""

    def evaluations(self, dimension: int) -> int:
        pulls = self.starts * (dimension + self.bisections)
        return self.rounds * (pulls + self.batch) + self.weighed


class Cuts(NamedTuple):
    """Rows of edges, with 0 for the inputs that are not in the cut. An unused row is all 0."""

    found: Array
    early: Array
    """The same, before the last quarter of the rounds, unless the search ran out of hits."""


def find_cuts(
    objective: Objective, history: SampleHistory, stream: Array, search: CutSearch
) -> Cuts:
    size = objective.dimension
    were_hits = (history.observed.values != 0).any(axis=0) & history.is_search
    # The draws range from a few failures to nearly all, on both sides or on one.
    widths: Array = rounded(xp.geomspace(*c.SEEKING_WIDTHS, search.batch))
    sides = rounded(xp.arange(search.batch) % 3 - 1)

    def one_round(index: Array, state: Cuts) -> Cuts:
        cuts, points = state.found, sobol_points(split_stream(stream, index), size, search.batch)
        fresh = rounded(widths * (standard_normal(points) + sides))
        fresh = _outside(cuts, xp.clip(fresh, -c.FARTHEST, c.FARTHEST), xp.roll(points, 1, axis=1))
        z = xp.concatenate([history.z, fresh], axis=1)
        is_open = xp.concatenate([were_hits & ~_is_in(cuts, history.z), _is_hit(objective, fresh)])
        chosen = xp.where(is_open, (z * z).sum(axis=0), xp.inf).argsort()[: search.starts]
        used, orders = covering(is_open[chosen]), points[:, : search.starts].argsort(axis=0)
        inner, outer = _pulled_back(objective, z[:, chosen[used]], orders[:, used], search)

        def add(start: Array, cuts: Array) -> Array:
            masses, cut = _log_masses(cuts), inner[:, start]
            is_new = is_open[chosen[used]][start] & ~_is_in(cuts, outer[:, start, None])[0]
            is_kept = is_new & (_log_masses(cut) > masses.min())
            return choose(is_kept, put(cuts, masses.argmin(), cut), cuts)

        cuts = loop(inner.shape[1], add, cuts)
        is_early = (index < 3 * search.rounds // 4) | ~is_open.any()
        return Cuts(cuts, choose(is_early, cuts, state.early))

    none = xp.zeros((min(search.rounds * search.starts, c.MOST_CUTS), size), history.z.dtype)
    return loop(search.rounds, one_round, Cuts(none, none))


def misses_cuts(
    objective: Objective, history: SampleHistory, cuts: Cuts, variance: Array, draws: int
) -> Array:
    """Whether the last cuts matter, and would have been starved. More such may then be left.

    `variance` is the relative one of a draw.
    """
    is_late = (cuts.found != cuts.early).any(axis=1)
    log_masses = xp.where(is_late, _log_masses(cuts.found), -xp.inf)
    # An edge lies just inside its corner.
    corners = cuts.found.T + c.PAST_AN_EDGE * xp.sign(cuts.found.T)
    biased = entry(_tilts(objective, cuts.early), 0).log_ratios(corners)[1:]
    hits = float(draws) / 4 * xp.exp(log_masses + biased).sum()
    log_event = log_sum_exp(
        xp.where(history.observed.values.any(axis=0), history.log_weights, -xp.inf)
    )
    matters = xp.exp(log_masses - log_event).sum() > c.LATE_ERRORS * xp.sqrt(
        variance / float(draws)
    )
    return matters & (hits < FEWEST_CONTRIBUTORS)


def _is_hit(objective: Objective, z: Array) -> Array:
    return (objective.evaluate(z).values != 0).any(axis=0)


def _is_in_one(cut: Array, z: Array) -> Array:
    return (lies_past(z, cut) | (cut == 0)[:, None]).all(axis=0) & cut.any()


def _is_in(cuts: Array, z: Array) -> Array:
    nowhere = xp.zeros(z.shape[1], bool)
    return loop_where(cuts != 0, lambda slot, found: found | _is_in_one(cuts[slot], z), nowhere)


def _outside(cuts: Array, z: Array, ranks: Array) -> Array:
    """Each cut that a draw is in has its input of least rank moved just inside its edge."""

    def repair(slot: Array, z: Array) -> Array:
        own = xp.where(cuts[slot, :, None] != 0, ranks, xp.inf)
        is_least = xp.arange(len(z))[:, None] == own.argmin(axis=0)
        inside = c.EDGE_MARGIN * cuts[slot, :, None]
        return xp.where(is_least & _is_in_one(cuts[slot], z), inside, z)

    return loop_where(cuts != 0, repair, z)


def _log_masses(cuts: Array) -> Array:
    logs = xp.log(chance_past(cuts)).sum(axis=-1, where=cuts != 0)
    return xp.where(cuts.any(axis=-1), logs, -xp.inf)


def _pulled_back(
    objective: Objective, z: Array, orders: Array, search: CutSearch
) -> tuple[Array, Array]:
    """Just inside and just outside the corner of each hit.

    Each score in turn goes to 0 if the hit stays one. Those that are left take turns at bisection.
    """

    def repair(turn: Array, z: Array) -> Array:
        trial = xp.where(orders == turn, 0, z)
        return xp.where(_is_hit(objective, trial), trial, z)

    z = loop(len(z), repair, z)
    if objective.edges is not None:
        return xp.where(z != 0, rounded(c.EDGE_MARGIN * objective.edges[:, None]), 0), z
    places = xp.cumsum(z != 0, axis=0)

    def bisect(turn: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        inner, outer = bracket
        moves = places - 1 == turn % xp.maximum(places[-1], 1)
        trial = xp.where(moves, (inner + outer) / 2, outer)
        is_hit = _is_hit(objective, trial)
        return xp.where(moves & ~is_hit, trial, inner), xp.where(is_hit, trial, outer)

    return loop(search.bisections, bisect, (0 * z, z))


def _tilts(objective: Objective, cuts: Array) -> Tilts:
    """An input whose edge is not known takes its innermost in any cut, or else a typical one."""
    is_member = cuts != 0
    if objective.edges is not None:
        edges = c.EDGE_MARGIN * objective.edges
    else:
        # A large cut shares the bisections among many inputs, so its edges are vague.
        slack = c.FARTHEST * 0.5 ** (c.BISECTIONS / is_member.sum(axis=1, keepdims=True))
        innermost = xp.where(is_member, abs(cuts) + slack, xp.inf).argmin(axis=0)
        edges = cuts[innermost, xp.arange(cuts.shape[1])]
        typical = xp.sort(xp.where(edges != 0, edges, xp.inf))[(edges != 0).sum() // 2]
        edges = xp.where(edges != 0, edges, xp.where(cuts.any(), typical, 0))
    order = is_member.sum() / xp.maximum(is_member.any(axis=1).sum(), 1)
    chances = chance_past(edges)

    def biased(power: float, failures: Array) -> Array:
        """The log odds to that power, raised until `failures` more inputs fail on average."""
        logits = xp.log(chances / (1 - chances))
        tried = xp.maximum(power * logits + xp.linspace(-5, 20, 251)[:, None], logits)
        more = (1 / (1 + xp.exp(-tried)) - chances).sum(axis=1)
        return tried[abs(more - xp.minimum(failures, len(edges) / 2)).argmin()] - logits

    rows = [biased(power, factor * order) for power, factor in c.FAILURE_BIASES]
    forced = xp.where(is_member, c.FORCING_LOG_ODDS - xp.log(chance_past(cuts)), 0)
    log_odds = xp.stack(xp.broadcast_arrays(forced, *rows), axis=1)
    return Tilts(xp.where(is_member, cuts, edges), log_odds)


def _components(objective: Objective, cuts: Array) -> Component:
    nominal = unwarped(widened_target(cuts.shape[1], [1, 1]))
    return map_stacked(lambda tilts: nominal._replace(tilts=tilts), _tilts(objective, cuts))


def _shares(cuts: Array, equal: float) -> Array:
    is_used = cuts.any(axis=1)
    evenly = is_used / xp.maximum(is_used.sum(), 1)
    return (1 - equal) * normalised(_log_masses(cuts)) + equal * evenly


def cut_proposal(objective: Objective, cuts: Array) -> WarpedMixture:
    """With no cuts, it is the target."""
    shares = xp.where(cuts.any(), _shares(cuts, c.EQUAL_SHARE_IN_ROUNDS), xp.eye(1, len(cuts))[0])
    shares = in_units(shares[:, None] * xp.asarray(c.WEIGHING_PARTS))
    return rounded(WarpedMixture(_components(objective, cuts), shares))


def with_cuts(
    objective: Objective, candidates: dict[str, Candidate], cuts: Array
) -> dict[str, Candidate]:
    """Under a trace all candidates must have one shape, so each gets the others' slots too."""
    ours, shares = rounded(_components(objective, cuts)), _shares(cuts, c.EQUAL_SHARE_IN_FITS)

    def after_cuts(other: Component) -> Component:
        count, size = other.gaussian.loc.shape
        blank = Tilts(xp.zeros((count, size)), xp.zeros((count, PARTS, size)))
        other = rounded(other._replace(tilts=blank))
        return jax.tree.map(lambda *x: xp.concatenate(x), ours, other)

    plain = next(iter(candidates.values()))
    new = Candidate(after_cuts(plain.components), xp.concatenate([shares, plain.mode_shares]))
    if not uses_numpy():
        candidates = {
            name: Candidate(after_cuts(components), xp.concatenate([0 * shares, own]))
            for name, (components, own) in candidates.items()
        }
    return candidates | {CUT_SETS: new}
