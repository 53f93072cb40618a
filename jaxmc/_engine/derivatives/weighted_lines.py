"""Lines in the target's normal scores, through the draws of a proposal on those scores.

A tuned proposal's own map from points is too rough to follow, with its parts and its steps. So only
a line's place comes from it, and the line has a weight: the ratio of the two laws' masses on it.
"""

import jax.numpy as jnp
from jax import Array, lax

from ..._backend.autodiff import safe_divide
from ..._distributions.base.drawable import BatchFunction
from ..._streams.normals import log_standard_normal
from ..problem import Problem
from ..sampler import NormalScoreSampler

REACH = 9.5
"""Such a line passes the furthest normal score that a point can have."""
# The proposal's density along a line is sketched from this many nodes.
_NODES = 129
# A node's log density is taken to lie no further than this below the highest.
_DEPTH = 30


def has_weighted_lines(problem: Problem) -> bool:
    sampler = problem.sampler
    is_on_scores = isinstance(sampler, NormalScoreSampler) and sampler.can_draw_target
    return is_on_scores and problem.uses_likelihood_ratio


def line_weights(log_proposal: BatchFunction, base: Array, u: Array, drawn: Array) -> Array:
    """For the lines `base + t u` through draws at `t = drawn`.

    The proposal's mass on a line is its density at the draw, over that along the line. Any sketch
    of the latter keeps the weight unbiased, if it integrates to 1. This one interpolates the
    reciprocal, which does not overshoot at a step.
    """
    places = jnp.broadcast_to(jnp.linspace(-REACH, REACH, _NODES)[:, None], (_NODES, len(drawn)))
    logs = lax.map(lambda t: log_proposal(base + t * u), jnp.concatenate([places, drawn[None]]))
    top, step = jnp.nanmax(logs, axis=0), 2 * REACH / (_NODES - 1)
    nodes = jnp.fmax(logs[:-1] - top, -_DEPTH)
    gaps = abs(jnp.diff(nodes, axis=0)) + 1e-6
    total = step * jnp.sum(
        jnp.exp(jnp.minimum(nodes[1:], nodes[:-1])) * gaps / -jnp.expm1(-gaps), 0
    )
    nearness = jnp.maximum(1 - abs(places - drawn) / step, 0)
    sketch = safe_divide(1 / total, jnp.sum(nearness * jnp.exp(-nodes), axis=0))
    across = log_standard_normal(base) - log_standard_normal(jnp.zeros_like(base[:1]))
    return jnp.where(abs(drawn) < REACH, jnp.exp(across - logs[-1] + jnp.log(sketch)), 0)
