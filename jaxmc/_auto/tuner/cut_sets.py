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
from ..._backend.control_flow import loop, loop_where, map_stacked
from ..._backend.pytrees import choose
from ..._numerics.weights import normalised, resample
from ..._proposals.tilts import Tilts, chance_past, lies_past
from ..._proposals.warped_mixture import PARTS, Component, WarpedMixture, in_units
from ..._streams.stream import split_stream
from . import constants as c
from .candidates import Candidate
from .gaussians import widened_target
from .history import SampleHistory, draw_from, sobol_points
from .objective import Objective, rounded
from .warps import unwarped

CUT_SETS = "cut sets"
"""Its name among the gains."""


class CutSearch(NamedTuple):
    starts: int
    """The hits that one round pulls back."""
    batch: int
    """The draws in one round. As many again join the history at the end."""

    def evaluations(self, dimension: int) -> int:
        pulls = self.starts * (dimension + c.BISECTIONS)
        return c.CUT_ROUNDS * (pulls + self.batch) + self.batch


def find_cuts(
    objective: Objective, history: SampleHistory, stream: Array, search: CutSearch
) -> Array:
    """Rows of edges, with 0 for the inputs that are not in the cut. An unused row is all 0."""
    size = objective.dimension
    # In a coherent system, all inputs failing is a hit however rare the event.
    extremes = xp.ones((size, 1), history.z.dtype) * xp.asarray([-c.FARTHEST, c.FARTHEST])
    were_hits = (history.told.values != 0).any(axis=0)

    def one_round(index: Array, cuts: Array) -> Array:
        points = sobol_points(split_stream(stream, index), size, search.batch)
        fresh = draw_from(cut_proposal(cuts, c.SEEKING_PARTS), points)
        fresh = rounded(put(fresh, (slice(None), slice(2)), extremes))
        z = xp.concatenate([history.z, fresh], axis=1)
        is_open = xp.concatenate([were_hits, _is_hit(objective, fresh)]) & ~_is_in(cuts, z)
        chosen = resample(is_open.astype(float), search.starts)
        is_start = is_open[chosen] & (xp.diff(chosen, prepend=-1) != 0)
        used, orders = covering(is_start), points[:, : search.starts].argsort(axis=0)
        inner, outer = _pulled_back(objective, z[:, chosen[used]], orders[:, used])

        def add(start: Array, cuts: Array) -> Array:
            masses, cut = _log_masses(cuts), inner[:, start]
            is_new = is_start[used][start] & ~_is_in(cuts, outer[:, start, None])[0]
            is_kept = is_new & (_log_masses(cut) > masses.min())
            return choose(is_kept, put(cuts, masses.argmin(), cut), cuts)

        return loop(inner.shape[1], add, cuts)

    slots = min(c.CUT_ROUNDS * search.starts, c.MOST_CUTS)
    return loop(c.CUT_ROUNDS, one_round, xp.zeros((slots, size), history.z.dtype))


def _is_hit(objective: Objective, z: Array) -> Array:
    return (objective.evaluate(z).values != 0).any(axis=0)


def _is_in(cuts: Array, z: Array) -> Array:
    def visit(slot: Array, found: Array) -> Array:
        is_free = (cuts[slot] == 0)[:, None]
        return found | (lies_past(z, cuts[slot]) | is_free).all(axis=0) & ~is_free.all()

    return loop_where(cuts != 0, visit, xp.zeros(z.shape[1], bool))


def _log_masses(cuts: Array) -> Array:
    logs = xp.log(chance_past(cuts)).sum(axis=-1, where=cuts != 0)
    return xp.where(cuts.any(axis=-1), logs, -xp.inf)


def _pulled_back(objective: Objective, z: Array, orders: Array) -> tuple[Array, Array]:
    """Just inside and just outside the corner of each hit.

    Each score in turn goes to 0 if the hit stays one. Those that are left take turns at bisection.
    """

    def repair(turn: Array, z: Array) -> Array:
        trial = xp.where(orders == turn, 0, z)
        return xp.where(_is_hit(objective, trial), trial, z)

    z = loop(len(z), repair, z)
    places = xp.cumsum(z != 0, axis=0)

    def bisect(turn: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        inner, outer = bracket
        moves = places - 1 == turn % xp.maximum(places[-1], 1)
        trial = xp.where(moves, (inner + outer) / 2, outer)
        is_hit = _is_hit(objective, trial)
        return xp.where(moves & ~is_hit, trial, inner), xp.where(is_hit, trial, outer)

    return loop(c.BISECTIONS, bisect, (0 * z, z))


def _tilts(cuts: Array) -> Tilts:
    """An input takes its innermost edge in any cut. One that is in none borrows a typical edge."""
    is_member = cuts != 0
    innermost = xp.where(is_member, abs(cuts), xp.inf).argmin(axis=0)
    edges = cuts[innermost, xp.arange(cuts.shape[1])]
    typical = xp.sort(xp.where(edges != 0, edges, xp.inf))[(edges != 0).sum() // 2]
    edges = xp.where(edges != 0, edges, xp.where(cuts.any(), typical, 0))
    order = is_member.sum() / xp.maximum(is_member.any(axis=1).sum(), 1)
    chances = chance_past(edges)

    def biased(power: float, failures: Array) -> Array:
        """The log odds to that power, and raised until so many more inputs fail on average."""
        logits = xp.log(chances / (1 - chances))
        tried = xp.maximum(power * logits + xp.linspace(-5, 20, 251)[:, None], logits)
        more = (1 / (1 + xp.exp(-tried)) - chances).sum(axis=1)
        return tried[abs(more - xp.minimum(failures, len(edges) / 2)).argmin()] - logits

    rows = [biased(power, factor * order) for power, factor in c.FAILURE_BIASES]
    forced = xp.where(is_member, c.FORCING_LOG_ODDS - xp.log(chance_past(cuts)), 0)
    log_odds = xp.stack(xp.broadcast_arrays(forced, *rows), axis=1)
    return Tilts(xp.where(is_member, cuts, edges), log_odds)


def _components(cuts: Array) -> Component:
    nominal = unwarped(widened_target(cuts.shape[1], [1, 1]))
    return map_stacked(lambda tilts: nominal._replace(tilts=tilts), _tilts(cuts))


def _shares(cuts: Array, equal: float) -> Array:
    is_used = cuts.any(axis=1)
    evenly = is_used / xp.maximum(is_used.sum(), 1)
    return (1 - equal) * normalised(_log_masses(cuts)) + equal * evenly


def cut_proposal(cuts: Array, parts: tuple[float, ...]) -> WarpedMixture:
    """With no cuts, it is the target."""
    shares = xp.where(cuts.any(), _shares(cuts, c.EQUAL_SHARE_IN_ROUNDS), xp.eye(1, len(cuts))[0])
    return rounded(WarpedMixture(_components(cuts), in_units(shares[:, None] * xp.asarray(parts))))


def with_cuts(candidates: dict[str, Candidate], cuts: Array) -> dict[str, Candidate]:
    """Under a trace all candidates must have one shape, so each gets the others' slots too."""
    ours, shares = rounded(_components(cuts)), _shares(cuts, c.EQUAL_SHARE_IN_FITS)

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
