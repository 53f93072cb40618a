"""The arguments of `from_moments`, with their checks."""

from typing import Any

import numpy as np

from ...._backend.arguments import as_real, is_traced
from ...base.parameters import Parameter


def checked_moments(
    family: type, mean: Parameter, sd: Parameter, low: float = -np.inf, high: float = np.inf
) -> tuple[Any, Any]:
    """For a law between `low` and `high`. Traced values give a law with invalid parameters."""
    mean, sd = as_real(mean, "mean"), as_real(sd, "sd")
    if is_traced((mean, sd)):
        return mean, sd * (sd > 0) / (sd > 0)
    name = f"{family.__name__}.from_moments"
    if not np.all((low < mean) & (mean < high)):
        raise ValueError(f"{name}: `mean` must lie between {low} and {high}; got {mean}.")
    largest = np.sqrt((mean - low) * (high - mean))
    if not np.all((sd > 0) & (sd < largest)):
        limit = f"below {largest} for this mean" if high < np.inf else "finite"
        raise ValueError(f"{name}: `sd` must be positive and {limit}; got {sd}.")
    return mean, sd
