"""Lines between draws of a law, along which to look for the jumps of a function."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._distributions.abilities.jumps import tail_draws
from ..._distributions.base.distribution import Distribution
from ..._distributions.base.drawable import BatchFunction
from ..._streams.normals import normal_point, standard_normal
from ..._streams.stream import independent_points, pilot_stream, start
from ..._tracing.form import Form
from ..._tracing.jumps import Lines

# A line takes some dozens of evaluations, so one for this many draws adds a small share to a run.
_DRAWS_FOR_A_LINE = 256
# Fewer lines would miss jumps, and more find few others.
_FEWEST_LINES = 128
_MOST_LINES = 512
_WIDTHS = (1, 1, 2, 3)
"""The far ends are this many times as spread out as the law, so that they pass rare jumps."""
# Every other run of this many lines is made this many times as long, to leave the support.
_LINES_IN_A_RUN = 8
_STRETCH = 3
_BEYOND_THE_RUN = 1.5
"""The lines reach this many standard deviations past the most extreme of a run's draws."""


def lines_of(
    law: Distribution,
    n: int,
    form: Form,
    to_arguments: BatchFunction | None = None,
    entries: Array | bool = True,
) -> Lines:
    """Lines for a run of `n` draws, which `to_arguments` turns into ones of that form.

    Only the continuous numbers among `entries` vary along a line.
    """
    count = min(max(2 ** (n // _DRAWS_FOR_A_LINE).bit_length(), _FEWEST_LINES), _MOST_LINES)
    scores = standard_normal(
        independent_points(pilot_stream(), start(), law._point_dimension, count)
    )
    # Each width is kept for a run of lines, since neighbouring lines have different tasks.
    widths = np.stack([np.ones(count), np.repeat(_WIDTHS, count // len(_WIDTHS))])
    reach = math.sqrt(2 * math.log(n)) + _BEYOND_THE_RUN
    points = normal_point(jnp.clip(scores * widths, -reach, reach))
    draws = tail_draws(law, points).reshape(*law.event_shape, 2 * count)
    draws = jnp.moveaxis(
        lax.stop_gradient(draws if to_arguments is None else to_arguments(draws)), -1, 0
    )
    varies = form.continuous_numbers & entries
    return Lines(draws[:count], jnp.where(varies, draws[count:], draws[:count]), jnp.zeros(count))


def past_the_draws(lines: Lines) -> Lines:
    """The lines with some made longer, so that they cross an edge of the support."""
    is_longer = np.arange(len(lines.start)) // _LINES_IN_A_RUN % 2 == 1
    is_longer = is_longer.reshape(-1, *(1,) * (lines.start.ndim - 1))
    further = lines.start + _STRETCH * (lines.end - lines.start)
    return lines._replace(end=jnp.where(is_longer, further, lines.end))
