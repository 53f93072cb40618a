"""Laws with few enough values to be summed over."""

from jax import Array

from ..base.distribution import Distribution
from .optional import optional


@optional("_outcomes")
def outcomes_of(law: Distribution) -> tuple[Array, Array]:
    """All the values that a draw can take, along a first axis, and their probabilities."""
    raise TypeError(
        f"Only a law with finitely many values can be summed out, and {law._name} is not one. "
        "Use a Categorical, a Bernoulli of up to 16 entries, or a Binomial of one fixed count."
    )
