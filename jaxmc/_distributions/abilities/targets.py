"""Targets that are not plain laws: regions to integrate over, and densities without draws."""

import numpy as np
from jax import Array

from ..._tracing.form import Form
from ..base.distribution import Distribution
from .optional import optional


@optional("_as_target")
def as_target(law: Distribution, form: Form | None) -> Distribution:
    """The law as the loop reads it, for a proposal with draws of this form or for none."""
    return law


@optional("_default_proposal")
def default_proposal(law: Distribution) -> Distribution | str | None:
    """For a target that has no draws of its own: a law, or the name of a family."""
    return None


@optional("_is_region")
def is_region(law: Distribution) -> bool:
    """Whether it turns an expectation into an integral."""
    return False


@optional("_integration_factor")
def integration_factor(law: Distribution, draws: Array) -> Array | None:
    """What f is multiplied by at each draw in a batch."""
    return None


@optional("_integral_of")
def integral_of(law: Distribution, constant: float) -> Array | float:
    """The exact answer for a constant f."""
    return constant


@optional("_is_empty")
def is_empty_region(law: Distribution) -> Array | np.bool_:
    return np.False_


@optional("_why_mass_is_missed")
def why_mass_is_missed(law: Distribution) -> str:
    """A likely cause, if the draws see little of f, for the warning. It may be empty."""
    return ""
