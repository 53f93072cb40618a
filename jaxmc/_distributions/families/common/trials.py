"""The beta law that gives the tails of a count of successes."""

from jax import Array

from ...._numerics.elementary import log_ratio
from .counts import at_least_tiny
from .logit_beta import LogitBeta
from .probabilities import FamilyWithProbs


def beta_at_probs(a: Array, b: Array, law: FamilyWithProbs, gap: Array) -> tuple[LogitBeta, Array]:
    """The beta law, and the place of `probs` in it. `gap` is probs b - (1 - probs) a."""
    return LogitBeta(a, b), log_ratio(
        at_least_tiny(law.probs) * b, at_least_tiny(law._complement) * a, gap
    )
