"""Self-normalised estimates: sums of w (f - c) over the sum of w."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._backend.pytrees import replace
from .._numerics.moments import Moments
from .._points.iid import IID
from .._streams.stream import position_of
from .problem import ChunkPosition, Problem, Shifts

_PILOT_PAIRS = 128
_ENOUGH_WEIGHT = 8


def with_frame(problem: Problem, stream: Array, n: int) -> Problem:
    """Find the size of the weights, and a centre for the values, if the estimate is a ratio.

    A pilot reads the first draws until several share the weight, which for a fair proposal takes
    256. It keeps the heaviest of each lane, and only those are shown to f.
    """
    if not problem.is_ratio or problem.frame is not None:
        return problem
    pilot = replace(lax.stop_gradient(problem), points=IID(), symmetry=None)
    pairs = min(_PILOT_PAIRS, n // 2)
    draw, log_weights = pilot.draw_function(n), pilot.weight_function()

    def relative(logs: Array) -> Array:
        return jnp.where(logs > -jnp.inf, jnp.exp(logs - logs.max()), 0)

    def is_short(state: Any) -> Array:
        chunk, _, logs = state
        return (chunk < min(-(-n // (2 * pairs)), 2**30)) & (relative(logs).sum() < _ENOUGH_WEIGHT)

    def read_on(state: Any) -> Any:
        chunk, kept, kept_logs = state
        x = draw(ChunkPosition(stream, position_of(chunk, pairs)), pairs).reshape(kept.shape)
        logs = log_weights(x)[0]
        counted = 2 * (chunk * float(pairs) + jnp.arange(pairs)) + jnp.arange(2)[:, None] < n
        heavier = (logs > kept_logs) & (logs < jnp.inf) & counted.ravel()
        return chunk + 1, jnp.where(heavier, x, kept), jnp.where(heavier, logs, kept_logs)

    nothing = (
        jnp.zeros((*pilot.source.event_shape, 2 * pairs)),
        jnp.full(2 * pairs, -jnp.inf, float),
    )
    _, x, logs = lax.while_loop(is_short, read_on, (jnp.int32(0), *nothing))
    return replace(problem, frame=frame_of(pilot.evaluate(x), logs))


def frame_of(values: Array, log_weights: Array) -> Shifts:
    top = jnp.max(log_weights, where=jnp.isfinite(log_weights), initial=-jnp.inf)
    weights = jnp.exp(log_weights - top)
    usable = (weights > 0) & jnp.isfinite(values)
    # Starting from one of the values keeps a constant exact.
    heaviest = values[:, jnp.nanargmax(jnp.where(weights > 0, weights, 0))]
    gaps = jnp.sum((values - heaviest[:, None]) * weights, axis=1, where=usable)
    centre = heaviest + gaps / jnp.nansum(weights)
    return Shifts(*(jnp.where(jnp.isfinite(x), x, 0) for x in (top, centre)))


def linearised(moments: Moments, totals: Moments, frame: Shifts) -> Moments:
    """The moments that the delta method gives the ratios. The weights' column is dropped.

    `totals` are those of all draws, and `moments` those that show the error.
    """
    means = (totals.mean + totals.mean_error) / moments.scale
    ratios = means[:-1] / means[-1]
    products = moments.products + moments.products_error
    with_weight, weight_square = products[-1, :-1], products[-1, -1]
    partners = slice(len(ratios) - (len(products) - 2), None)

    def corrected(plain: Array, own: Any) -> Array:
        left, left_with = ratios[own], with_weight[own]
        if plain.ndim == 2:
            left, left_with = left[:, None], left_with[:, None]
        return plain - left * with_weight - ratios * (left_with - left * weight_square)

    squares = jnp.maximum(corrected(products[0, :-1], slice(None)), 0)
    products = jnp.concatenate([squares[None], corrected(products[1:-1, :-1], partners)])
    value = frame.columns + ratios * (moments.scale[:-1] / moments.scale[-1])
    scale = moments.scale[:-1] / (totals.mean + totals.mean_error)[-1]
    return Moments(value, jnp.zeros_like(value), scale, products, jnp.zeros_like(products))
