"""Laws that know where floats fail them. For any other, the answer is that of its parts."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._backend.precision import limits
from ..base.alike import of_each
from ..base.distribution import Distribution
from ..base.drawable import Truth, any_of
from .optional import optional

# Floats lie between eps / 2 and eps apart, relative to their size.
_USUAL_SPACING = 0.75


class Underflow(NamedTuple):
    """Mass that lies too near an end of the support for a float, and is drawn as the last one."""

    mass: Array
    drawn: Array
    """A draw of that kind."""
    nearby: Array
    """The same draw, some orders of magnitude further from that end."""


@optional("_underflows")
def underflows_of(law: Distribution) -> list[Underflow]:
    return []


@optional("_has_hard_end")
def has_hard_end(law: Distribution) -> bool:
    """Whether draws may stop at a last float while the points still go on into a tail."""
    return any(map(has_hard_end, law._parts()))


@optional("_rounded_coordinates")
def rounded_coordinates(law: Distribution) -> np.ndarray:
    """Which coordinates of a point reach a user's function as u, and so lose the upper tail."""
    found = any(rounded_coordinates(part).any() for part in law._parts())
    return np.full(law._score_dimension, found)


@optional("_skips_counts")
def skips_counts(law: Distribution) -> Truth:
    """Whether whole draws are often too large for a float to hold their last digit."""
    return any_of(map(skips_counts, law._parts()))


@optional("_coarseness")
def coarseness_of(law: Distribution) -> Array:
    """The spacing of floats among the draws, over their spread."""
    return jnp.max(jnp.array([0.0, *of_each(coarseness_of, law._parts())]))


def coarseness(places: Array) -> Array:
    """The usual spacing of floats over the spread, for centres `places` spreads from 0."""
    return _USUAL_SPACING * limits().eps * jnp.max(jnp.nan_to_num(places))
