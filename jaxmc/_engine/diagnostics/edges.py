"""Mass beside an end of the support, where floats run out before f stops changing.

Draws of Uniform(0, 1) stop at 1 - 2^-24 in float32. The integral of 1 / sqrt(1 - x) beyond that is
5e-4, and no number of draws shows it.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._backend.arguments import Count
from ..._backend.arrays import xp
from ..._backend.precision import limits
from ..._backend.pytrees import replace
from ..._backend.xla.batching import zeros_unless
from ..._distributions.abilities.float_limits import coarseness_of, has_hard_end, underflows_of
from ..._distributions.abilities.jumps import users_maps
from ..._distributions.base.distribution import Distribution
from ..._numerics.elementary import normal_log_sf
from ..._numerics.extremes import Tail
from ..._streams.stream import independent_points, pilot_stream, start
from ..._tracing.traced import traced_in
from ..problem import Problem
from ..step import evaluation_of, weigh

# A mass below this is less than a tenth of the rounding of a float64 mean.
_HARMLESS_UNDERFLOW = 1e-18
# Unweighted draws that come within this many floats of an edge show a rising f as a long tail,
# which is one with a Pareto shape above this.
_NEAR_AN_EDGE = 1000
_LONG_TAIL = 0.15
# Each end is tried at this many tail probabilities, from 1/4 to 2^-64, each a quarter of the last.
_LEVELS = 32
# In a few dimensions each end is tried with several values of the others, this many times in all.
_USUAL_TRIES = 16
# f is read at this many of those.
_READINGS = 3
# The probe holds at most this many numbers.
_MOST_NUMBERS = 2**23
# A draw has stalled once it moves by no more than this many roundings.
_ROUNDINGS = 2
# The steps of a logarithm stay as they are, and those of a power that matters grow by this much.
_LEAST_GROWTH = 1.5
# The integral of t^-a has no bound as a nears 1, so the power is capped.
_STEEPEST = 0.99
# This many draws show how far into a rounded tail the mass of f lies.
_TAIL_PROBES, _HOST_TAIL_PROBES = 128, 16
# Rounding moves a threshold by up to half a spacing. That is about a tenth of the mean of the
# spacing over the tail, taken over the event.
_LOST_SHARE_PER_BIAS = 10
# If a typical draw's tail is known to this share, no run can show the rounding.
_HARMLESS_LOST_SHARE = 1e-5


def edge_calls(problem: Problem) -> int:
    """The most calls that the probes here make to a function on the host."""
    sampler, law = problem.sampler, problem.sampler.law_with_edges
    drawn = sampler.of_arguments().sampling_distribution
    calls = 2 * len(jax.eval_shape(underflows_of, drawn))
    if problem.probes_edges and len(sampler.rounded_scores):
        calls += _HOST_TAIL_PROBES
    if law is not None and _tries_edges(problem, law):
        calls += _READINGS * _sides(problem, law)[0]
    return calls


def underflow_bias(problem: Problem) -> Array:
    """The change in each column's mean from the mass that a family says is drawn as one float."""
    problem = replace(problem, sampler=problem.sampler.of_arguments())
    columns = problem.integrand.columns
    underflows = underflows_of(problem.sampler.sampling_distribution)
    if not underflows:
        return jnp.zeros(columns)
    masses, drawn, nearby = (jnp.stack(part, axis=-1) for part in zip(*underflows, strict=True))

    def probe() -> Array:
        terms = evaluation_of(problem)(jnp.concatenate([drawn, nearby], axis=-1)).terms[:columns]
        change = abs(jnp.subtract(*jnp.split(terms, 2, axis=-1)))
        return jnp.sum(jnp.where(masses > _HARMLESS_UNDERFLOW, masses * change, 0), axis=-1)

    return zeros_unless(masses.max() > _HARMLESS_UNDERFLOW, probe, columns)


def rounded_tail_bias(problem: Problem) -> Array:
    """The change in each column's mean from a quantile function that sees 1 - p rounded.

    A proposal for normal scores can put most draws where p is only a few spacings of floats.
    """
    sampler, columns = problem.sampler, problem.integrand.columns
    if not (problem.probes_edges and len(sampler.rounded_scores)):
        return jnp.zeros(columns)
    count = _HOST_TAIL_PROBES if problem.calls_host else _TAIL_PROBES
    scores = sampler.sampling_distribution._pilot_draws(count)
    furthest = jnp.maximum(scores[sampler.rounded_scores].max(axis=0), 0)
    lost_share = jnp.minimum(limits().epsneg / jnp.exp(normal_log_sf(furthest)), 1)

    def probe() -> Array:
        batch = evaluation_of(problem)(scores)
        assert batch.root_weights is not None
        sizes = abs(weigh(batch.values, batch.root_weights))
        return jnp.mean(sizes * lost_share, axis=1) / _LOST_SHARE_PER_BIAS

    return zeros_unless(jnp.median(lost_share) > _HARMLESS_LOST_SHARE, probe, columns)


def has_long_tail(tail: Tail | None) -> Array | None:
    return None if tail is None else (tail.shape > _LONG_TAIL).any()


def mass_beyond_edges(problem: Problem, n: Count, is_long: Array | None) -> Array:
    """For each column, about how much of its mean lies beyond the last draws of any law."""
    law, columns = problem.sampler.law_with_edges, problem.integrand.columns
    if law is None or is_long is None or not _tries_edges(problem, law):
        return jnp.zeros(columns)
    in_last_float = n * jnp.maximum(coarseness_of(law), limits().epsneg)
    seems_to_rise = (in_last_float * _NEAR_AN_EDGE > 1) & is_long
    is_needed = problem.sampler.is_weighted | seems_to_rise | (in_last_float > 0.5)
    return zeros_unless(is_needed, lambda: _unreached_mass(problem, law), columns)


def extrapolated_edge_mass(problem: Problem, tail: Tail, n: Count, coarseness: Array) -> Array:
    """`mass_beyond_edges` for plain draws of a function on the host, from their tail alone."""
    law, columns = problem.sampler.law_with_edges, problem.integrand.columns
    is_plain = problem.calls_host and not problem.sampler.is_weighted
    if law is None or not (is_plain and _may_rise_at_an_edge(problem, law)):
        return xp.zeros(columns)
    in_last_float = n * xp.maximum(coarseness, limits().epsneg)
    rest = 1 - xp.clip(tail.shape, 0, _STEEPEST)
    mass = tail.largest / n * in_last_float**rest / rest
    return xp.where((in_last_float * _NEAR_AN_EDGE > 1) & (tail.shape > _LONG_TAIL), mass, 0)


def _tries_edges(problem: Problem, law: Distribution) -> bool:
    is_extrapolated = problem.calls_host and not problem.sampler.is_weighted
    return problem.probes_edges and not is_extrapolated and _may_rise_at_an_edge(problem, law)


def _sides(problem: Problem, law: Distribution) -> tuple[int, int]:
    """How many ends are tried in all, and how often each."""
    dim = law._point_dimension
    if problem.calls_host:
        return 2 * min(dim, _USUAL_TRIES), 1
    repeats = max(_USUAL_TRIES // dim, 1) if dim > 1 else 1
    room = max(_MOST_NUMBERS // (2 * _LEVELS * problem.footprint), 1)
    return 2 * min(repeats * dim, room), repeats


def _may_rise_at_an_edge(problem: Problem, law: Distribution) -> bool:
    is_bounded = problem.integrand.layout.mark("b").all() and problem.sampler.can_draw_target
    may_blow_up = users_maps(law) or any(fn.may_blow_up for fn in traced_in(problem))
    return bool(may_blow_up and not is_bounded and has_hard_end(law))


def _unreached_mass(problem: Problem, law: Distribution) -> Array:
    dim, columns = law._point_dimension, problem.integrand.columns
    sides, repeats = _sides(problem, law)
    tails = jnp.asarray(4.0 ** -np.arange(1, _LEVELS + 1), float)
    ladders = tails * np.resize([1, -1], sides)[:, None]
    others = independent_points(pilot_stream(), start(), dim, sides // 2)
    is_own = np.arange(dim)[:, None] == np.arange(sides) // 2 % dim
    points = jnp.where(is_own[..., None], ladders, others.reshape(dim, sides, 1))
    draws = law._sampler(points[0].size)(points).reshape(-1, sides, _LEVELS)

    # The first level from which the draw moves by no more than its rounding.
    moves = abs(draws - draws[..., -1:]) > _ROUNDINGS * limits().eps * abs(draws[..., -1:])
    last = jnp.sum((moves & law._form.continuous_numbers.reshape(-1, 1, 1)).any(axis=0), axis=1)
    has_stalled = (last >= 4) & (last < _LEVELS - 1)
    # f is read at the end, and two and four levels before it, where the tail is 16 and 256 times.
    levels = jnp.stack([jnp.full_like(last, _LEVELS - 1), last - 2, last - 4], axis=1)
    levels = jnp.where(has_stalled[:, None], levels, 0)
    x = jnp.take_along_axis(draws, levels[None], axis=2).reshape(*law.event_shape, -1)
    # If the law is a proposal, its draws need their weights.
    is_target = problem.sampler.can_draw_target
    values = problem.columns_at(x) if is_target else evaluation_of(problem)(x).terms
    values = values[:columns].reshape(columns, sides, _READINGS)
    near, far = abs(values[..., 0] - values[..., 1]), abs(values[..., 1] - values[..., 2])
    rises = has_stalled & (near > _LEAST_GROWTH * far)
    # The integral of t^-a from 0 to p is p^(1 - a) / (1 - a).
    power = jnp.minimum(jnp.log(near / far) / np.log(16), _STEEPEST)
    return jnp.sum(jnp.where(rises, tails[last] * near / (1 - power), 0), axis=1) / repeats
