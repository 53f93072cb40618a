"""Mass beside an end of the support, where floats run out before f stops rising.

Draws of Uniform(0, 1) stop at 1 - 2^-24 in float32. The integral of 1 / sqrt(1 - x) beyond that is
5e-4, and no number of draws shows it.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._backend.precision import limits
from ..._distributions.base.distribution import Distribution
from ..._streams.stream import independent_points, pilot_stream, start
from ..._tracing.traced import traced_in
from ..problem import Problem

_LEVELS = 32
"""Tail probabilities from 1/4 to 2^-64, each a quarter of the last."""
_USUAL_TRIES, _MOST_NUMBERS, _ROUNDINGS = 16, 2**23, 2
# The steps of a logarithm stay as they are, and those of a power that matters grow.
_LEAST_GROWTH, _STEEPEST = 1.5, 0.99


def law_with_edges(problem: Problem) -> Distribution | None:
    """The law whose last draws may hide mass of f, if there is one."""
    if problem.is_ratio and problem.law is not problem.dist:
        return None
    law = problem.source if problem.is_ratio else problem.law
    is_bounded = problem.f.layout.mark("b").all() and not problem.is_ratio
    may_rise = law._users_maps() or any(fn.may_blow_up for fn in traced_in(problem))
    return law if may_rise and not is_bounded and law._has_hard_end else None


def unreached_mass(problem: Problem, law: Distribution) -> Array:
    """For each column, about how much of its mean lies beyond the last draws."""
    # Each end of each coordinate is tried with a few values of the others.
    repeats = max(_USUAL_TRIES // law._point_dimension, 1) if law._point_dimension > 1 else 1
    room = max(_MOST_NUMBERS // (2 * _LEVELS * problem.footprint), 1)
    sides = 2 * min(repeats * law._point_dimension, room)
    tails = jnp.asarray(4.0 ** -np.arange(1, _LEVELS + 1), float)
    ladders = tails * np.resize([1, -1], sides)[:, None]
    others = independent_points(pilot_stream(), start(), law._point_dimension, sides // 2)
    is_own = (
        np.arange(law._point_dimension)[:, None] == np.arange(sides) // 2 % law._point_dimension
    )
    points = jnp.where(is_own[..., None], ladders, others.reshape(law._point_dimension, sides, 1))
    draws = law._sampler(points[0].size)(points).reshape(-1, sides, _LEVELS)

    # The first level from which the draw moves by no more than its rounding.
    moves = abs(draws - draws[..., -1:]) > _ROUNDINGS * limits().eps * abs(draws[..., -1:])
    last = jnp.sum((moves & law._form.continuous_numbers.reshape(-1, 1, 1)).any(axis=0), axis=1)
    has_stalled = (last >= 4) & (last < _LEVELS - 1)
    levels = jnp.stack([jnp.full_like(last, _LEVELS - 1), last - 2, last - 4], axis=1)
    levels = jnp.where(has_stalled[:, None], levels, 0)
    x = jnp.take_along_axis(draws, levels[None], axis=2).reshape(*law.event_shape, -1)
    values = problem.term_function()(x).columns if problem.is_ratio else problem.columns_at(x)
    values = values[: problem.values].reshape(problem.values, sides, 3)
    near, far = abs(values[..., 0] - values[..., 1]), abs(values[..., 1] - values[..., 2])
    rises = has_stalled & (near > _LEAST_GROWTH * far)
    # The integral of t^-a from 0 to p is p^(1 - a) / (1 - a).
    power = jnp.minimum(jnp.log(near / far) / np.log(16), _STEEPEST)
    return jnp.sum(jnp.where(rises, tails[last] * near / (1 - power), 0), axis=1) / repeats
