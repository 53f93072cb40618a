"""The defensive mixture around a tuned proposal.

The variance that a finite batch shows does not see the far tails, so minimising it can make the
true one infinite. A share of the draws therefore comes from two wider laws.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from .._backend.devices import DeviceAxis
from .._backend.precision import limits
from .._backend.pytrees import assemble
from .._distributions.abilities.tuning import centre_of, spread_of, widened_law
from .._distributions.base.distribution import Distribution
from .._distributions.combinators.mixture import Mixture


def defend(
    fitted: Distribution, target: Distribution, reach: Array, share: float | Array
) -> Distribution:
    """Mix the fitted law with a wide copy of itself, and the target widened by `reach`.

    The copy covers the edges of the region that was found, where a rare event leaves the target
    no draws. The target bounds the weights, and covers the regions that were not found.
    """
    if isinstance(share, float) and not share:
        return fitted
    # In many dimensions, a slightly wider copy already lies well outside the original.
    factor = 1 + 1 / math.sqrt(math.prod(fitted.event_shape))
    wide = widened_law(lax.stop_gradient(fitted), factor, floor=target)
    weights = jnp.array([1 - share, share / 2, share / 2])
    return assemble(Mixture, components=(fitted, wide, widened_law(target, reach)), weights=weights)


def reach_of(draws: Array, weights: Array, target: Distribution, devices: DeviceAxis) -> Array:
    """How much wider the target must be for its typical draw to lie as far out as these."""
    distances = (draws - centre_of(target)[..., None]) / spread_of(target)[..., None]
    squares = jnp.mean(jnp.square(distances).reshape(-1, len(weights)), axis=0)
    log_squares = jnp.log(jnp.clip(squares, limits().tiny, limits().max))
    return jnp.maximum(
        jnp.exp(devices.sum(jnp.where(weights > 0, weights * log_squares, 0)) / 2), 1
    )
