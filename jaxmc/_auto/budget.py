"""How `auto` shares out its evaluations."""

from typing import NamedTuple

from .candidates import CANDIDATES, TRIAL_REPLICATES
from .explore import birth_rounds
from .pool import BATCH_UNIT

FEWEST_TO_TUNE = 4096
_FEWEST_REPLICATES = 7
_MOST_TUNING, _MOST_POOL_NUMBERS = 2**17, 2**25
_MOST_ROUNDS, _MOST_SLOPES, _MOST_DESIGN_STEPS, _MOST_BIRTHS = 20, 256, 12, 3


class Budget(NamedTuple):
    rounds: int
    batch: int
    slopes: int
    """How many gradients are taken by finite differences."""
    design_steps: int
    """Gradients in the search for the most likely failure point."""
    births: int
    """Gradients in an early round that look for a new region of failure."""
    places: int
    """The most modes."""
    trial: int
    tuning: int
    """The evaluations that all those take."""
    replicates: int
    replicate_size: int


def make_budget(n: int, width: int, is_tail: bool) -> Budget:
    """Sobol replicates must have 2^k points, so they come first and tuning gets the rest."""
    share = (1 / 8 if n >= 2**17 else 1 / 4 if n >= 2**14 else 3 / 8) * (1.5 if is_tail else 1)
    left = n - min(int(share * n), _MOST_TUNING)
    size = 2 ** min((left // _FEWEST_REPLICATES).bit_length() - 1, 31)
    spare = min(n - left // size * size, _MOST_TUNING)

    trials = len(CANDIDATES) * TRIAL_REPLICATES
    trial = max(2 ** (int(spare / (2.6 * trials)).bit_length() - 1), 8)
    slopes = min(spare // (12 * (width + 1)), _MOST_SLOPES)
    design_steps = min(spare // (12 * (width + 1)), _MOST_DESIGN_STEPS) * is_tail
    rounds = min(spare // (4 * BATCH_UNIT), _MOST_ROUNDS)
    births = min(spare // (3 * birth_rounds(rounds) * (width + 1)), _MOST_BIRTHS) * is_tail
    others = (
        trials * trial
        + (slopes + design_steps + births * birth_rounds(rounds) + bool(births)) * (width + 1)
        + is_tail
    )
    pool = min(spare - others, _MOST_POOL_NUMBERS // width)
    batch = max(pool // rounds // BATCH_UNIT, 1) * BATCH_UNIT
    places = min(
        (24 if is_tail else 8) if width <= 40 else 8 if width <= 200 else 4, max(batch // 32, 4)
    )
    tuning = others + rounds * batch
    return Budget(
        rounds,
        batch,
        slopes,
        design_steps,
        births,
        places,
        trial,
        tuning,
        (n - tuning) // size,
        size,
    )
