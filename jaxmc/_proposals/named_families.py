"""The families of laws for normal scores that have a name. Each starts as the standard normal."""

import jax.numpy as jnp
import numpy as np

from .._backend.arguments import as_count
from .._backend.pytrees import pytree
from .._distributions.base.constraints import POSITIVE_BOUND, REAL
from .._distributions.base.distribution import Distribution
from .._distributions.combinators.mixture import Mixture
from .._distributions.families.multivariate_normal import MultivariateNormal
from .._distributions.families.normal import Normal
from .flows import identity_flow
from .low_rank import LowRankNormal

_SIZES = {"low_rank": 2, "mixture": 4, "spline": 16, "flow": 4}
_NAMES = ("shift", "diagonal", "low_rank", "full", "mixture", "spline", "flow")


def named_family(name: str, width: int, size: int | None) -> Distribution:
    if name not in _NAMES:
        raise ValueError(f"A proposal's name must be one of {_NAMES}; got {name!r}.")
    if size is not None and name not in _SIZES:
        raise ValueError(f"NormalScores: the family {name!r} has no `size`. Leave it out.")
    size = as_count(_SIZES.get(name, 1) if size is None else size, "size", 1 + (name == "spline"))
    zeros, ones = np.zeros(width), np.ones(width)
    if name == "shift":
        return ShiftedNormal(zeros, 1)
    if name == "diagonal":
        return Normal(zeros, ones)
    if name == "low_rank":
        rank = min(size, width)
        return LowRankNormal(
            *(jnp.asarray(x, float) for x in (zeros, ones, np.eye(width, rank), ones[:rank]))
        )
    if name == "spline" or (name == "flow" and width == 1):
        return identity_flow(Normal(zeros, ones), size if name == "spline" else _SIZES["spline"], 0)
    full = MultivariateNormal(zeros, np.eye(width))
    if name == "mixture":
        return Mixture([full] * size, np.ones(size) / size)
    return full if name == "full" else identity_flow(full, _SIZES["spline"] // 2, size)


@pytree
class ShiftedNormal(Normal):
    """A normal law whose scale is never tuned."""

    _constraints = {"loc": REAL, "scale": POSITIVE_BOUND}
    __init__ = Normal.__init__
