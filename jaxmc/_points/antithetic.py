"""Antithetic pairs."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend.pytrees import assemble, pytree, replace, static
from .._backend.xla.fusion import fusion_barrier
from .._distributions.base.distribution import Distribution
from .._distributions.base.drawable import BatchFunction
from .._streams.stream import independent_points
from .._tracing.form import Form
from .._tracing.traced import Traced, trace
from .base import Generator, Points, normal_scores_error
from .error_models import AntitheticPairs, ErrorModel

# A symmetry is checked on this many draws, and fails if it changes the density at a tenth of them.
_CHECKED_DRAWS = 32
_MOST_CHANGED_SHARE = 0.1
# The log densities of a draw and its partner may differ by this much through rounding.
_ABSOLUTE_SLACK = 1e-3
_RELATIVE_SLACK = 1e-5
# A larger Jacobian would take longer than most runs.
_LARGEST_JACOBIAN = 512


@pytree
class Antithetic(Points):
    """Pairs of draws from u and 1 - u. The error comes from the means of the pairs.

    It helps where `f` is monotone, and doubles the variance where `f` is even. A pair costs two
    evaluations.

    Args:
        symmetry: A function of one draw that gives its partner instead. It must keep the law
            that is drawn from, which is the proposal if there is one. Where that law has a
            density, a map that changes it sets the flag `BAD_SYMMETRY`.

    Example:
        >>> import jax, jaxmc as mc
        >>> f, points = lambda u: u + u**2, mc.Antithetic()
        >>> est = mc.estimate(jax.random.key(0), f, mc.Uniform(), 1e6, points=points)
        >>> print(f"{est.variance:.3f}")
        0.011
    """

    symmetry: Callable | None = static()

    def __init__(self, symmetry: Callable | None = None) -> None:
        if symmetry is not None and not callable(symmetry):
            raise TypeError(
                f"Antithetic: `symmetry` must be a function of one draw; got {symmetry!r}."
            )
        vars(self).update(symmetry=symmetry)

    @property
    def _error_model(self) -> ErrorModel:
        return AntitheticPairs()

    def _for_law(self, law: Distribution) -> Points:
        if self.symmetry is None:
            return super()._for_law(law)
        return assemble(SymmetricPairs, symmetry=None, partner=_traced(self.symmetry, law._form))

    def _for_normal_scores(self) -> Points:
        if self.symmetry is not None:
            raise normal_scores_error(self)
        return self

    def _arranged(self, n: int, dim: int) -> tuple[Points, int]:
        return replace(self, symmetry=None), n - n % 2

    def _generator(self, size: int, dim: int, lanes: int) -> Generator:
        def generate(stream: Array, position: Array, pairs: int) -> Array:
            first = independent_points(stream, position, dim, pairs)[:, :1]
            place = lax.broadcasted_iota(jnp.int32, (dim, 2, pairs), 1)
            return jnp.where(place == 0, first, -first)

        return generate


@pytree
class SymmetricPairs(Antithetic):
    """`Antithetic(symmetry)`, once the symmetry is traced for the draws of a law."""

    partner: Traced

    def __repr__(self) -> str:
        return "Antithetic(symmetry)"

    def _sampler_of(self, law: Distribution, count: int) -> BatchFunction:
        sampler = law._sampler(count)

        def sample(points: Array) -> Array:
            points = fusion_barrier(lambda: points)
            first = fusion_barrier(sampler, points[:, :1])[..., 0, :]
            return jnp.stack([first, self.partner(first).reshape(first.shape)], axis=-2)

        return sample

    def _changes_law(self, law: Distribution) -> Array:
        """A one-to-one map keeps a law if the density changes only by the map's Jacobian."""
        if not law._has_density:
            return jnp.array(False)
        x = law._pilot_draws(_CHECKED_DRAWS)
        before = law._density()(x)
        after = law._density()(self.partner(x).reshape(x.shape))
        if all(entry.measure == "continuous" for entry in law._form.entries):
            size = math.prod(law.event_shape)
            if size > _LARGEST_JACOBIAN:
                return jnp.any(after == -jnp.inf)
            jacobians = jax.vmap(jax.jacfwd(lambda x: self.partner(x[..., None])), -1)(x)
            after += jnp.linalg.slogdet(jacobians.reshape(-1, size, size))[1]
        is_kept = abs(after - before) <= _ABSOLUTE_SLACK + _RELATIVE_SLACK * abs(before)
        return jnp.mean(~is_kept) > _MOST_CHANGED_SHARE


def _traced(symmetry: Callable, form: Form) -> Traced:
    def as_one_array(x: Any) -> Array:
        partner = symmetry(x)
        if jax.tree.map(jnp.shape, partner) != jax.tree.map(jnp.shape, x):
            raise ValueError(
                f"`symmetry` must return a draw, of shape {form.describe('shape')}; it returned "
                f"shape {jax.tree.map(jnp.shape, partner)}."
            )
        return form.absorb(partner, "symmetry(x)")

    return trace(as_one_array, "symmetry", form, ())
