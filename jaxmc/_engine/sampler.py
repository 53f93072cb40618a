"""What draws: the target, any proposal, and the point set.

A draw is what the sampling distribution gives, and an argument is what f sees. They are the same
unless the proposal acts on normal scores.
"""

import functools
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.autodiff import refuse_derivative
from .._backend.pytrees import assemble, pytree
from .._backend.xla.reductions import sum_entries
from .._distributions.abilities.float_limits import rounded_coordinates
from .._distributions.abilities.jumps import choice_density, draws_jump, with_choices_held
from .._distributions.abilities.scores import score_density, score_direction
from .._distributions.base.distribution import Distribution, refuse_if_degenerate
from .._distributions.base.drawable import BatchFunction
from .._distributions.base.parameters import raise_if_invalid
from .._points.base import Points
from .._points.error_models import ErrorModel
from .._proposals.normal_scores import NormalScores, NormalScoreTarget
from .._tracing.traced import traced_in

NO_LIKELIHOOD_RATIO = (
    "This law has no normalised density for the score form. If its draws move smoothly with the "
    'parameter, try gradient="pathwise".'
)


class ChunkPosition(NamedTuple):
    """Where a chunk's draws come from."""

    stream: Array
    position: Array
    replicate: Array | int = 0


DrawFunction = Callable[[ChunkPosition, int], Array]
"""From a position and a number of pairs to a block of draws, of shape (*event_shape, 2, pairs)."""
ArgumentFunction = Callable[[Array], tuple[Array, Array | None]]
"""From a batch of draws to f's arguments, and any likelihood ratio that f's values must carry."""
DensityFunction = Callable[[Array], tuple[Array, Array]]
"""From a batch of draws to their log densities under the target and the sampling distribution."""


@pytree
class Sampler:
    """Draws from the target itself. The subclasses draw from a proposal, or replay stored draws."""

    target: Distribution
    points: Points
    proposal: Distribution | None = None

    @property
    def sampling_distribution(self) -> Distribution:
        return self.target if self.proposal is None else self.proposal

    @property
    def law_of_arguments(self) -> Distribution:
        """One whose `sample` gives what f sees in a run on independent points."""
        return self.sampling_distribution

    @property
    def nominal(self) -> Distribution:
        """The law that the draws would have without a proposal: the numerator of a weight."""
        return self.target

    @property
    def stages(self) -> tuple[Distribution, ...]:
        """The laws whose samplers run in turn, from a point to an argument of f."""
        return (self.sampling_distribution,)

    @property
    def point_dimension(self) -> int:
        return self.sampling_distribution._point_dimension

    @property
    def has_keys(self) -> bool:
        return self.target._key_dimension > 0

    @property
    def error_model(self) -> ErrorModel:
        return self.points._error_model

    @property
    def is_weighted(self) -> bool:
        return False

    @property
    def can_draw_target(self) -> bool:
        """False for an unnormalised target."""
        return self.target._is_normalised

    @property
    def can_draw_again(self) -> bool:
        """Whether the diagnostics can make further draws, to look for biases."""
        return True

    @property
    def weighed_laws(self) -> tuple[Distribution, ...]:
        """The laws that need a density, for the weights."""
        return ()

    @property
    def weighs_arguments(self) -> bool:
        """Whether the weights are densities at f's arguments, and so move with them."""
        return False

    @property
    def moves_arguments(self) -> bool:
        """Whether a derivative by the target moves f's arguments even while the draws are held."""
        return False

    @property
    def may_jump(self) -> bool:
        """Whether the arguments or the weights may be discontinuous in the points."""
        by_function = any(function.may_jump for function in traced_in(self))
        return by_function or any(draws_jump(law) for law in self.stages)

    @property
    def footprint(self) -> int:
        return max(self.sampling_distribution._footprint, self.nominal._footprint)

    @property
    def stores_draws(self) -> bool:
        """Whether several kernels read each draw, and would each compute it again."""
        return bool(self.sampling_distribution.event_shape) or self.is_weighted

    @property
    def failure(self) -> str:
        """Why an argument may be NaN although the parameters are valid; empty if it cannot."""
        return self.stages[-1]._failure

    @property
    def law_with_edges(self) -> Distribution | None:
        """The law whose last draws, beside an end of its support, may hide mass of f."""
        return self.target if self.can_draw_target else self.proposal

    @property
    def rounded_scores(self) -> np.ndarray:
        """The rows of a draw that are normal scores, and reach a user's function as a rounded u."""
        return np.zeros(0, int)

    def of_arguments(self) -> "Sampler":
        """A sampler whose draws are f's arguments themselves."""
        return self

    def is_valid(self) -> Array:
        is_valid = self.nominal._is_valid() & self.sampling_distribution._is_valid()
        for law in self.weighed_laws:
            is_valid &= ~law._is_degenerate()
        return is_valid & self.points._is_valid()

    def raise_if_invalid(self) -> None:
        raise_if_invalid(self.target)
        raise_if_invalid(self.sampling_distribution)
        for law in self.weighed_laws:
            refuse_if_degenerate(law)

    # Each of these does its set-up once, and returns the function that runs for each chunk.

    def draw_function(self, size: int, lanes: int = 1) -> DrawFunction:
        """`size` is the number of draws in one replicate."""
        to_draws = self._from_points(size * self.error_model.replicates)
        generate = self.points._generator(size, self.point_dimension, lanes)
        return lambda chunk, pairs: to_draws(generate(chunk.stream, chunk.position, pairs))

    def _from_points(self, count: int) -> BatchFunction:
        return self.points._sampler_of(self.sampling_distribution, count)

    def as_sampled(self, draws: Array) -> Array:
        """The part of some draws that the sampling distribution gave."""
        return draws

    def argument_function(self, holds_arguments: bool = False) -> ArgumentFunction:
        """With `holds_arguments`, a derivative reaches the target only by the likelihood ratio."""
        return lambda draws: (draws, None)

    def density_function(self, holds_bounds: bool = False) -> DensityFunction:
        """With `holds_bounds`, the bounds of the sampling distribution have no derivative."""
        law = self.sampling_distribution
        law = law._map_bounds(lax.stop_gradient) if holds_bounds else law
        log_target, log_sampling = self._nominal_density(holds_bounds), law._density()
        return lambda draws: (log_target(draws), log_sampling(self.as_sampled(draws)))

    def _nominal_density(self, holds_arguments: bool) -> BatchFunction:
        return self.nominal._density()

    def with_failures(self, values: Array, arguments: Array) -> Array:
        """NaN for the values at failed draws, which f might have turned into ordinary numbers."""
        if not self.failure:
            return values
        return jnp.where(jnp.isnan(sum_entries(0 * arguments)), jnp.nan, values)


@pytree
class ChoiceSampler(Sampler):
    """For a derivative. Each draw is a flat column, and then the log probability of its choices."""

    @property
    def stores_draws(self) -> bool:
        return True

    def _from_points(self, count: int) -> BatchFunction:
        sampler, logs = (
            with_choices_held(self.target)._sampler(count),
            choice_density(self.target, count),
        )

        def rows(points: Array) -> Array:
            draws = sampler(points).reshape(-1, *points.shape[1:])
            return jnp.concatenate([draws, logs(points)[None]])

        direction = functools.partial(score_direction, self.target)
        law: Any = SimpleNamespace(_sampler=lambda _: rows, _normal_score_direction=direction)
        return self.points._sampler_of(law, count)


@pytree
class ImportanceSampler(Sampler):
    """Draws from a proposal, with weights."""

    @property
    def is_weighted(self) -> bool:
        return True

    @property
    def weighed_laws(self) -> tuple[Distribution, ...]:
        return self.target, self.sampling_distribution

    @property
    def weighs_arguments(self) -> bool:
        return True

    @property
    def may_jump(self) -> bool:
        # The weight drops to 0 where the proposal leaves the target's support.
        support = self.sampling_distribution._support
        is_cut_off = self.can_draw_target and self.nominal._covers(*support()) is not True
        return super().may_jump or is_cut_off


@pytree
class NormalScoreSampler(ImportanceSampler):
    """Draws normal scores from a proposal, and turns them into arguments as the target would.

    If the target has keys, a draw is the scores and then the coordinates of the point for those.
    """

    @property
    def point_dimension(self) -> int:
        return super().point_dimension + self.target._key_dimension

    def _from_points(self, count: int) -> BatchFunction:
        to_scores, size = super()._from_points(count), super().point_dimension
        if not self.target._key_dimension:
            return to_scores
        return lambda points: jnp.concatenate([to_scores(points[:size]), points[size:]])

    def as_sampled(self, draws: Array) -> Array:
        return draws[: self.target._score_dimension]

    @property
    def law_of_arguments(self) -> Distribution:
        return assemble(NormalScores, dist=self.target, scores=self.proposal, _family=None)

    @property
    def nominal(self) -> NormalScoreTarget:
        return NormalScoreTarget(self.target)

    @property
    def stages(self) -> tuple[Distribution, ...]:
        return self.sampling_distribution, self.target

    @property
    def weighed_laws(self) -> tuple[Distribution, ...]:
        return (self.sampling_distribution,)

    @property
    def weighs_arguments(self) -> bool:
        return False

    @property
    def moves_arguments(self) -> bool:
        """No likelihood ratio serves a law without a density, or the bounds of a support."""
        bounds: list[Array] = []
        self.target._map_bounds(bounds.append)
        has_ratio = not bounds and self.target._has_density
        return self.can_draw_target and not (has_ratio or draws_jump(self.target))

    @property
    def law_with_edges(self) -> Distribution | None:
        return self.target if self.can_draw_target else None

    @property
    def rounded_scores(self) -> np.ndarray:
        return np.flatnonzero(rounded_coordinates(self.target))

    def of_arguments(self) -> Sampler:
        return Sampler(self.target, self.points)

    def _nominal_density(self, holds_arguments: bool) -> BatchFunction:
        return score_density(self.target, holds_arguments)

    def argument_function(self, holds_arguments: bool = False) -> ArgumentFunction:
        target, holds_arguments = self.target, holds_arguments and not self.moves_arguments
        to_arguments = (lax.stop_gradient(self) if holds_arguments else self).nominal.to_draws()

        def arguments(scores: Array) -> tuple[Array, Array | None]:
            x = to_arguments(scores)
            # An unnormalised target's density is in the weight already.
            if not holds_arguments or not self.can_draw_target:
                return x, None
            if not target._has_density:
                return refuse_derivative(x, target, NO_LIKELIHOOD_RATIO), None
            log_density = target._density()(x)
            change = log_density - lax.stop_gradient(log_density)
            return x, jnp.exp(jnp.where(jnp.isfinite(log_density), change, 0))

        return arguments
