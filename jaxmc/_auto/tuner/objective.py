"""All that the tuner knows of a problem."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from ..._backend.arrays import xp
from ..._backend.precision import float_dtype
from .constants import HARMLESS_SHARE, LARGEST_ROTATED

T = TypeVar("T")


class Evaluations(NamedTuple):
    """What the tuner learns from a batch of points. The batch axis is last."""

    values: Array
    """One row for each of f's values. Bad ones are 0 here, and the final run flags them."""
    scores: Array | None
    """For a tail probability, the score, with -inf for NaN."""
    log_target: Array
    """The target's log density of normal scores."""


Differentiator = Callable[[Array], tuple[Evaluations, Array]]
"""As `Objective.evaluate`, and with the gradients of the log mass or of a tail's score."""


class Objective(NamedTuple):
    evaluate: Callable[[Array], Evaluations]
    """It takes normal scores of shape (dimension, batch)."""
    dimension: int
    outputs: int = 1
    threshold: Any = None
    """For a tail probability, the level that the score must pass. Otherwise None."""
    is_normalised: bool = True
    """If so, the normal scores are standard normal. Otherwise the mass is the target's own."""
    has_whole_values: bool = False
    """Whether f gives only bools or integers, and so has no slope."""
    largest_score: Any = float("inf")
    """The target's draws follow a normal score only so far. It may have a row for each score."""
    harmless_share: float = HARMLESS_SHARE
    """So small a share of the mass may be out of reach, or in a lost region, without a flag."""
    has_scale: Any = True
    """Whether a standard normal law spans all that a normal score can mean, as a prior does. It
    may have an entry for each score."""
    has_noise: bool = False
    """Whether each evaluation has a key of its own, so that differences mean nothing."""
    is_smooth: bool = True
    """Whether f is known to have no kink or jump."""
    edges: Array | None = None
    """If all inputs are binary, the normal score at which each takes its rarer value."""

    @property
    def is_tail(self) -> bool:
        return self.threshold is not None

    @property
    def is_large(self) -> bool:
        """Whether it is normalised, with enough dimensions that a round shows only their means."""
        return self.is_normalised and self.dimension > LARGEST_ROTATED


def rounded(tree: T) -> T:
    """In the working precision, as `f` and the final run will see it.

    On NumPy the small fits are in float64. Draws and proposals are rounded, which also makes the
    work on many draws faster in float32.
    """

    def cast(leaf: Any) -> Array:
        return leaf if getattr(leaf, "dtype", None) == np.int32 else xp.asarray(leaf, float_dtype())

    return jax.tree.map(cast, tree)
