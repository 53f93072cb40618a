"""How `auto` shares out its evaluations."""

from typing import NamedTuple

from . import constants as c
from .candidates import CANDIDATES
from .cut_sets import CutSearch
from .explore import Search, mirror_rounds

# The index of a Sobol point is a 32-bit word.
_LARGEST_LOG_SIZE = 31


class TuningBudget(NamedTuple):
    search: Search
    gradients: int
    """How many gradients look for the important directions."""
    design_steps: int
    """Gradients in the search for the design point."""
    checks: int
    """Gradients that look for a lost region at the end."""
    trial_size: int
    """The points in each scramble of a trial."""
    evaluations: int
    """What all of tuning takes."""
    cuts: CutSearch | None = None


class FinalRun(NamedTuple):
    replicates: int
    replicate_size: int

    @property
    def draws(self) -> int:
        return self.replicates * self.replicate_size


class Budget(NamedTuple):
    tuning: TuningBudget
    final: FinalRun


def final_run(n: int) -> FinalRun:
    """The longest Sobol replicates that fit in `n` draws."""
    size = 2 ** min(max(n // c.FEWEST_REPLICATES, 1).bit_length() - 1, _LARGEST_LOG_SIZE)
    return FinalRun(n // size, size)


def make_budget(
    n: int,
    dimension: int,
    is_tail: bool,
    others: int = 0,
    has_noise: bool = False,
    bisections: int | None = None,
    may_split: bool = False,
) -> Budget:
    """Sobol replicates must have 2^k points, so they come first and tuning gets the rest.

    `others` evaluations go to other stages. Whole replicates pay for them, unless that would
    shorten the others and tuning can spare them. With `may_split`, there may be two final runs.
    """
    share = next(share for least, share in c.TUNING_SHARES if n >= least)
    share *= c.TAIL_TUNING_FACTOR if is_tail else 1
    share = min(share, c.SPLIT_TUNING_SHARE) if may_split else share
    wanted = min(int(share * n), c.MOST_TUNING)
    if final_run(n - wanted - others).replicate_size < final_run(n - wanted).replicate_size:
        wanted -= min(others, int(c.SPARE_TUNING * wanted))
    n -= others
    most = wanted if may_split else n - final_run(n - wanted).draws
    tuning = tuning_budget(min(most, c.MOST_TUNING), dimension, is_tail, has_noise, bisections)
    return Budget(tuning, final_run(n - tuning.evaluations))


def tuning_budget(
    most: int, dimension: int, is_tail: bool, has_noise: bool = False, bisections: int | None = None
) -> TuningBudget:
    """Share out up to `most` evaluations. The rounds get what the other stages leave.

    With a number of `bisections` for each, some go to cut sets.
    """
    cuts = (
        None if bisections is None else _cut_search(int(c.CUT_SHARE * most), dimension, bisections)
    )
    for_cuts = cuts.evaluations(dimension) if cuts else 0
    most -= for_cuts
    scrambles = (len(CANDIDATES) + bool(cuts)) * c.TRIAL_REPLICATES
    trial_size = 2 ** (int(most * c.TRIAL_SHARE / scrambles).bit_length() - 1)
    trial_size = max(trial_size, c.SMALLEST_TRIAL)
    rounds = min(most // c.SMALLEST_BATCH, c.MOST_ROUNDS)

    affordable = 0 if has_noise else most // (dimension + 1)
    gradients = min(affordable // c.GRADIENT_PARTS, c.MOST_GRADIENTS)
    design_steps = new_modes = early_rounds = 0
    if is_tail:
        design_steps = min(affordable // c.GRADIENT_PARTS, c.MOST_DESIGN_STEPS)
        for_new_modes = affordable // c.NEW_MODE_PARTS
        early_rounds = min(int(c.NEW_MODE_ROUNDS * rounds), for_new_modes)
        new_modes = min(for_new_modes // max(early_rounds, 1), c.MOST_NEW_MODES)
    checks = (1 + is_tail) * (affordable >= c.GRADIENT_PARTS)
    tangents = design_steps + new_modes * early_rounds + checks
    # A tail also takes one value at the origin.
    others = scrambles * trial_size + (gradients + tangents) * (dimension + 1) + is_tail
    # The last look in the mirror is the check for a lost region.
    others += (len(mirror_rounds(rounds)) + 1) * c.MIRRORED_DRAWS

    draws = min(most - others, c.MOST_HISTORY_NUMBERS // dimension)
    batch = max(draws // rounds // c.BATCH_UNIT, 1) * c.BATCH_UNIT
    search = Search(rounds, batch, _most_modes(dimension, batch, is_tail), new_modes, early_rounds)
    evaluations = others + rounds * batch + for_cuts
    return TuningBudget(search, gradients, design_steps, checks, trial_size, evaluations, cuts)


def _cut_search(most: int, dimension: int, bisections: int) -> CutSearch | None:
    """Five eighths go to pulling hits back. None if that is too little."""
    pulls = 5 * most // 8 // (dimension + bisections)
    if pulls < c.ROUNDS_TO_SETTLE:
        return None
    starts = min(-(-pulls // c.CUT_ROUNDS), c.BATCH_UNIT)
    rounds = min(pulls // starts, c.CUT_ROUNDS)
    weighed = max(most // 8 // c.BATCH_UNIT, 1) * c.BATCH_UNIT
    left = (most - weighed) // rounds - starts * (dimension + bisections)
    return CutSearch(
        rounds, starts, bisections, max(left // c.BATCH_UNIT, 1) * c.BATCH_UNIT, weighed
    )


def _most_modes(dimension: int, batch: int, is_tail: bool) -> int:
    fitting = (tail if is_tail else mean for most, mean, tail in c.MOST_MODES if dimension <= most)
    return max(min(next(fitting, 0), batch // c.DRAWS_FOR_A_MODE), c.FEWEST_MODES)
