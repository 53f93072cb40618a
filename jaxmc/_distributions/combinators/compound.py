"""A law whose parameters are themselves drawn."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from ..._backend.pytrees import pytree, replace, static
from ..._backend.xla.fusion import fusion_barrier
from ..._backend.xla.reductions import sum_entries
from ..._tracing.form import Form
from ..._tracing.traced import Traced, trace
from ..abilities.jumps import (
    choice_density,
    draws_jump,
    draws_jump_with,
    users_maps,
    with_choices_held,
)
from ..base.distribution import Distribution, check_distribution
from ..base.drawable import BatchFunction
from ..base.sampling import flat_batch


@pytree
class Compound(Distribution):
    """The law of X, where Y is drawn from `prior` and then X from `conditional(Y)`.

    It is a continuous mixture, and has no density in closed form.

    Args:
        prior: The law of Y.
        conditional: A function from one draw of Y to a distribution.

    Example:
        >>> import jax, jaxmc as mc
        >>> counts = mc.Compound(mc.Gamma(2, 0.5), lambda rate: mc.Poisson(rate))
        >>> counts.sample(jax.random.key(0), 5).shape
        (5,)
    """

    prior: Distribution
    conditional: Traced
    _example: Any = static()
    """What the loop must know of the conditional law: its form, width, footprint and jumps."""

    def __init__(self, prior: Distribution, conditional: Callable[[Any], Distribution]) -> None:
        check_distribution(prior, "prior")
        examples = []

        def law(y: Any) -> Distribution:
            found = conditional(y)
            check_distribution(found, "conditional(y)")
            examples.append(
                (found._form, found._point_dimension, found._footprint, draws_jump(found))
            )
            return found

        if not callable(conditional):
            raise TypeError(
                f"Compound: `conditional` must be a function of one draw; got {conditional!r}."
            )
        law.__name__ = getattr(conditional, "__name__", "")
        traced = trace(law, "conditional", prior._form, ())
        vars(self).update(prior=prior, conditional=traced, _example=examples[-1])

    @property
    def _form(self) -> Form:
        return self._example[0]

    @property
    def _point_dimension(self) -> int:
        return self.prior._point_dimension + self._example[1]

    @property
    def _footprint(self) -> int:
        return max(
            self.prior._footprint,
            self.conditional.footprint,
            4 * self._example[2],
            self._point_dimension,
        )

    @property
    def _jumps(self) -> bool:
        return draws_jump(self.prior) or self._example[3]

    def _jumps_with(self, moves: Self) -> bool:
        return draws_jump_with(self.prior, moves.prior) or (
            self._example[3] and any(jax.tree.leaves(moves))
        )

    def _held(self) -> Self:
        return replace(self, prior=with_choices_held(self.prior))

    def _log_choices(self, count: int) -> BatchFunction:
        of_prior, size = choice_density(self.prior, count), self.prior._point_dimension
        if not self._example[3]:
            return lambda points: of_prior(points[:size])
        of_rest = self._held()._given(lambda law: choice_density(law, 1), count)
        return lambda points: of_prior(points[:size]) + of_rest(points)

    def _users_maps(self) -> list[tuple[Traced, Distribution]]:
        return [(self.conditional, self.prior), *users_maps(self.prior)]

    @property
    def _failure(self) -> str:
        return (
            self.prior._failure
            or "`conditional` gave parameters out of range for a draw of `prior`."
        )

    def _sampler(self, count: int) -> BatchFunction:
        return self._given(lambda law: with_choices_held(law)._sampler(1), count)

    def _given(self, make: Callable[[Distribution], BatchFunction], count: int) -> BatchFunction:
        """The map from points that draws Y, and passes the rest to `make(conditional(Y))`."""
        first = self.prior._sampler(count)

        def given(parameters: Array, point: Array) -> Array:
            law = self.conditional.layout.unflatten(parameters)
            return jnp.where(law._is_valid(), make(law)(point[:, None, None])[..., 0, 0], jnp.nan)

        def sample(points: Array) -> Array:
            y = flat_batch(fusion_barrier(first, points[: self.prior._point_dimension]))
            x = jax.vmap(given, -1, -1)(
                self.conditional(y), flat_batch(points[self.prior._point_dimension :])
            )
            x = jnp.where(jnp.isnan(sum_entries(y)), jnp.nan, x)
            return x.reshape(*x.shape[:-1], *points.shape[1:])

        return sample
