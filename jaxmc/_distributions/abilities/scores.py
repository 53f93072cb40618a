"""Laws with a map of their own from normal scores to draws. Others go through the unit cube."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._backend.xla.fusion import fusion_barrier
from ..._streams.normals import log_standard_normal, normal_point
from ..base.distribution import Distribution
from ..base.drawable import MANY_DRAWS, BatchFunction
from .optional import optional


@optional("_from_normal_scores")
def score_sampler(law: Distribution, count: int) -> BatchFunction:
    """`_sampler`, for the points' normal scores. Coordinates for keys stay as they are."""
    sampler, size = law._sampler(count), law._point_dimension - law._key_dimension
    if not law._key_dimension:
        return lambda z: sampler(fusion_barrier(normal_point, z))
    return lambda z: sampler(jnp.concatenate([fusion_barrier(normal_point, z[:size]), z[size:]]))


@optional("_normal_score_density")
def score_density(law: Distribution, holds_draws: bool = False) -> BatchFunction:
    """The log density of the normal scores. They are standard normal for most laws.

    With `holds_draws`, a derivative by the parameters is at a fixed draw, not a fixed score.
    """
    if not law._key_dimension:
        return log_standard_normal
    return lambda z: log_standard_normal(z[: law._score_dimension])


@optional("_normal_score_density_at")
def score_density_at(law: Distribution, z: Array, draws: Array) -> Array:
    """`score_density`, for a batch of scores whose draws are at hand."""
    return score_density(law)(z)


@optional("_largest_normal_score")
def largest_score_of(law: Distribution) -> Any:
    """How far `score_sampler` follows each score, or all. By default, to the last point."""
    return 9.08


@optional("_has_scale")
def scores_have_scale(law: Distribution) -> Any:
    """Whether a standard normal score spans the law's whole range: for each score, or all."""
    return True


@optional("_normal_score_direction")
def score_direction(law: Distribution, direction: Array) -> Array:
    """The direction among the points' normal scores along which `direction @ x` grows."""
    raise TypeError(
        f"Stratified: `direction` needs draws from a Normal, a MultivariateNormal or a Mixture "
        f"of them, not from {law._name}. Draw normals, and transform them inside `f`."
    )


def draws_from_scores(law: Distribution, count: int = MANY_DRAWS) -> BatchFunction:
    """The map from a batch of normal scores to draws. Any coordinates for keys may follow them.

    A run brings those, since the last digits of a score are no basis for a key. A tuner or a probe
    need not, and its keys are then made from the scores.
    """
    to_draws, keys = score_sampler(law, count), law._key_dimension

    def draws(z: Array) -> Array:
        if keys:
            scores, for_keys = jnp.split(z, [law._score_dimension])
            if not len(for_keys):
                for_keys = z[np.arange(keys) % len(z)] + jnp.arange(keys)[:, None] * z[-1]
            z = jnp.concatenate([scores[: law._point_dimension - keys], for_keys])
        return fusion_barrier(to_draws, z[:, None])[..., 0, :]

    return draws
