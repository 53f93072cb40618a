"""Any law as a function of independent standard normals, and proposals that act on those."""

import math

import jax.numpy as jnp
from jax import Array

from .._backend.pytrees import assemble, pytree, static
from .._backend.xla.fusion import fusion_barrier
from .._distributions.abilities.jumps import draws_jump
from .._distributions.abilities.scores import draws_from_scores, score_density
from .._distributions.abilities.targets import as_target
from .._distributions.base.conversion import converted
from .._distributions.base.distribution import Distribution
from .._distributions.base.drawable import BatchFunction, Bound
from .._distributions.base.sampling import flat_batch
from .._distributions.base.univariate import Univariate
from .._distributions.families.normal import Normal, normal_from_logs
from .._streams.normals import log_standard_normal, standard_normal
from .._tracing.form import Entry, Form
from .named_families import named_family


@pytree
class NormalScoreTarget(Distribution):
    """The law of the normal scores behind the draws of `law`.

    It is standard normal, unless `law` is unnormalised and so has no quantiles.
    """

    law: Distribution

    @property
    def event_shape(self) -> tuple[int, ...]:
        return (self.law._score_dimension,)

    @property
    def _is_normalised(self) -> bool:  # type: ignore[override]
        return self.law._is_normalised

    def _sampler(self, count: int) -> BatchFunction:
        return standard_normal

    def _density(self) -> BatchFunction:
        return score_density(self.law)

    def to_draws(self) -> BatchFunction:
        """The map from a batch of scores to draws, after any set-up."""
        return draws_from_scores(self.law)

    def _centre(self) -> Array:
        return jnp.zeros(self.event_shape)

    def _spread(self) -> Array:
        return jnp.ones(self.event_shape)

    def _widened(self, factor: Array | float, floor: Distribution | None = None) -> Distribution:
        return assemble(Normal, loc=self._centre(), scale=jnp.asarray(factor, float))


@pytree
class NormalScores(Distribution):
    """A proposal that fits any law, by changing the standard normals that its draws are made from.

    Each law turns uniforms u into a draw, and their normal scores z are standard normal. Here z
    follows another law, and the weight is the ratio of the two densities of z. So `dist` needs no
    density, and no draw leaves its support. In `estimate`, the call's own `dist` takes the place
    of this one, so the proposal follows a change in its parameters.

    Args:
        dist: The target.
        scores: The law of z: a distribution of vectors, or the name of a family that starts as the
            standard normal, for `tune`. The names are "shift", "diagonal", "low_rank", "full",
            "mixture", "spline" and "flow".
        size: The rank of "low_rank" (2), the components of "mixture" (4), the bins of "spline"
            (16), or the layers of "flow" (4).

    Example:
        >>> import jax, jaxmc as mc
        >>> loads = mc.Gumbel([0, 0], 1)
        >>> proposal = mc.NormalScores(loads, mc.Normal([2, 2], 1))
        >>> key = jax.random.key(0)
        >>> est = mc.estimate(key, lambda x: x.min() > 4, loads, 1e6, proposal=proposal)
        >>> print(f"{est.value:.1e}")
        3.3e-04
    """

    dist: Distribution
    scores: Distribution
    _family: str | None = static()
    """The family's name, until it is tuned."""

    def __init__(
        self, dist: Distribution, scores: Distribution | str = "diagonal", size: int | None = None
    ) -> None:
        dist = converted(dist, "dist")
        vars(self).update(dist=dist, scores=scores, _family=None)
        width = self._law._score_dimension
        if isinstance(scores, str):
            vars(self).update(scores=named_family(scores, width, size), _family=scores)
            return
        scores = converted(scores, "scores")
        vars(self).update(scores=scores)
        if size is not None or scores._form != Form((Entry((width,)),)):
            raise ValueError(
                f"NormalScores: `scores` must be a continuous law of vectors of shape ({width},), "
                f"one entry for each uniform in a draw of `dist`, with no `size`; got {scores!r}."
            )

    @property
    def _law(self) -> Distribution:
        return as_target(self.dist, self.dist._form)

    @property
    def _form(self) -> Form:
        return self.dist._form

    @property
    def _point_dimension(self) -> int:
        return self.scores._point_dimension + self._key_dimension

    @property
    def _key_dimension(self) -> int:
        return self._law._key_dimension

    @property
    def _jumps(self) -> bool:
        return draws_jump(self.dist) or draws_jump(self.scores)

    def _support(self) -> tuple[Bound, Bound]:
        return self.dist._support()

    def _sampler(self, count: int) -> BatchFunction:
        scores, to_draws = self.scores._sampler(count), draws_from_scores(self._law, count)

        def sample(points: Array) -> Array:
            own, for_keys = jnp.split(points, [self.scores._point_dimension])
            z = jnp.concatenate([fusion_barrier(scores, own), for_keys])
            return to_draws(flat_batch(z)).reshape(*self.event_shape, *points.shape[1:])

        return sample

    def _density(self) -> BatchFunction:
        law, scores = self._law, self.scores._density()
        is_inverted = law._point_dimension == math.prod(law.event_shape) and law._form.has(
            "continuous"
        )
        if not (isinstance(law, Univariate) and is_inverted):
            return super()._density()
        density = law._density()

        def log_density(x: Array) -> Array:
            tails = law._log_tails_anywhere(jnp.moveaxis(x, -1, 0))
            z = normal_from_logs(*(jnp.where(tail == -jnp.inf, -100, tail) for tail in tails))
            z = z.reshape(len(z), -1).T
            return density(x) + scores(z) - log_standard_normal(z)

        return log_density
