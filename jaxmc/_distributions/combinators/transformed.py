"""The law of a user's function of a draw."""

import math
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._backend.precision import limits
from ..._backend.pytrees import pytree, replace
from ..._backend.xla.fusion import fusion_barrier
from ..._backend.xla.reductions import sum_entries
from ..._tracing.form import Entry, Form
from ..._tracing.traced import Traced, trace
from ..abilities.jumps import choice_density, users_maps, with_choices_held
from ..abilities.tuning import widened_law
from ..base.distribution import Distribution, check_distribution
from ..base.drawable import BatchFunction, Bound, Truth
from ..base.parameters import Requirement
from ..base.sampling import flat_batch


@pytree
class Transformed(Distribution):
    """The law of `forward(X)`, for X drawn from `dist`.

    Args:
        dist: The law of X.
        forward: A function of one draw, with a scalar or array value.
        inverse: The inverse of `forward`, for a continuous `dist`. With it, the law has a
            density, from the Jacobian that autodiff gives. It is checked on some draws.

    Example:
        >>> import jax.numpy as jnp, jaxmc as mc
        >>> print(f"{mc.Transformed(mc.Normal(0, 1), jnp.exp, jnp.log).log_prob(1.0):.4f}")
        -0.9189
    """

    dist: Distribution
    forward: Traced
    inverse: Traced | None

    def __init__(
        self, dist: Distribution, forward: Callable, inverse: Callable | None = None
    ) -> None:
        check_distribution(dist, "dist")
        traced = trace(forward, "forward", dist._form, (), stack=True)
        if len(traced.layout.slots) != 1 or traced.layout.mark("c").any():
            raise TypeError("Transformed: `forward` must return one real scalar or array.")
        vars(self).update(dist=dist, forward=traced, inverse=None)
        if inverse is not None:
            back = trace(inverse, "inverse", self._form, (), stack=True)
            sizes = {traced.layout.columns, back.layout.columns, math.prod(dist.event_shape)}
            if len(sizes) > 1 or any(entry.measure != "continuous" for entry in dist._form.entries):
                raise ValueError(
                    "Transformed: a density needs a continuous `dist`, and `forward` and `inverse` "
                    "that keep the size of a draw. Leave `inverse` out to draw without a density."
                )
            vars(self).update(inverse=back)
            self._raise_if_invalid()

    @property
    def event_shape(self) -> tuple[int, ...]:
        return self.forward.layout.slots[0].shape

    @property
    def _form(self) -> Form:
        if self.forward.layout.mark("bi").any():
            return Form((Entry(self.event_shape, "discrete", "count"),))
        return Form(
            (
                Entry(
                    self.event_shape,
                    "discrete" if self.dist._form.has("discrete") else "continuous",
                ),
            )
        )

    @property
    def _point_dimension(self) -> int:
        return self.dist._point_dimension

    @property
    def _key_dimension(self) -> int:
        return self.dist._key_dimension

    @property
    def _footprint(self) -> int:
        jacobian = math.prod(self.event_shape) ** (1 if self.inverse is None else 2)
        return max(self.dist._footprint, self.forward.footprint, jacobian)

    @property
    def _failure(self) -> str:
        return (
            self.dist._failure or "`forward` gave NaN. Check that it is defined wherever `dist` is."
        )

    def _requirements(self) -> Iterator[Requirement]:
        if self.inverse is not None:
            wording = "the inverse of `forward`, which must be one to one where `dist` has mass"
            yield Requirement("inverse", wording, _inverts(self))

    def _held(self) -> "Transformed":
        return replace(self, dist=with_choices_held(self.dist))

    def _log_choices(self, count: int) -> BatchFunction:
        return choice_density(self.dist, count)

    def _users_maps(self) -> list[tuple[Traced, Distribution]]:
        return [(self.forward, self.dist), *users_maps(self.dist)]

    @property
    def _has_hard_end(self) -> bool:
        return self.dist._follows_points

    def _there(self, x: Array) -> Array:
        return self.forward(x).reshape(*self.event_shape, x.shape[-1])

    def _back(self, y: Array) -> Array:
        assert self.inverse is not None
        return self.inverse(y).reshape(*self.dist.event_shape, y.shape[-1])

    def _sampler(self, count: int) -> BatchFunction:
        sampler = self.dist._sampler(count)

        def sample(points: Array) -> Array:
            x = flat_batch(fusion_barrier(sampler, points))
            y = jnp.where(jnp.isnan(sum_entries(x)), jnp.nan, self._there(x))
            return y.reshape(*self.event_shape, *points.shape[1:])

        return sample

    def _density(self) -> BatchFunction:
        if self.inverse is None:
            raise TypeError(
                "This Transformed has no density without its `inverse`. Give it one, or use a "
                'named proposal such as "shift".'
            )
        base, size = self.dist._density(), math.prod(self.event_shape)

        def log_volume(x: Array) -> Array:
            jacobian = jax.jacfwd(lambda x: self.forward(x[..., None]))(x).reshape(size, size)
            return jnp.log(abs(jacobian[0, 0])) if size == 1 else jnp.linalg.slogdet(jacobian)[1]

        def log_density(y: Array) -> Array:
            # Outside the range of `forward`, the inverse fails or does not lead back.
            x, stand_in = self._back(y), lax.stop_gradient(self._there(inner))
            miss = abs(self._there(x) - y) - math.sqrt(limits().eps) * (abs(y) + abs(stand_in))
            inside = (sum_entries(jnp.where(miss <= 0, 0.0, 1.0)) == 0) & jnp.isfinite(
                sum_entries(x)
            )
            x = self._back(jnp.where(inside, y, stand_in))
            return jnp.where(inside, base(x) - jax.vmap(log_volume, -1)(x), -jnp.inf)

        inner = lax.stop_gradient(self.dist)._sampler(1)(
            jnp.full((self._point_dimension, 1, 1), 0.4)
        )[..., 0]
        return log_density

    def _covers(self, low: Bound, high: Bound) -> Truth:
        return False

    def _widened(self, factor: Array | float, floor: Distribution | None = None) -> Distribution:
        return replace(self, dist=widened_law(self.dist, factor))


@jax.jit
def _inverts(transformed: Transformed) -> Array:
    transformed = lax.stop_gradient(transformed)
    x = transformed.dist._pilot_draws()
    inner = x.mean(axis=-1, keepdims=True)
    spread = abs(x - inner).mean(axis=-1, keepdims=True)
    y = transformed._there(x)
    back = transformed._back(y)
    # Where `forward` is flat, rounding loses x, but then the way between gives the same y.
    between = transformed._there(
        jnp.stack([(x + back) / 2, back], axis=-1).reshape(*x.shape[:-1], -1)
    )
    gaps = abs(between.reshape(*y.shape, 2) - y[..., None]).max(axis=-1)
    flat = (gaps <= 8 * limits().eps * abs(y)).reshape(x.shape)
    close = abs(back - x) <= 1e-2 * spread + 1e-5 * abs(x)
    # Or it rounds onto an end of its range, or just past one, where the inverse has no value.
    at_end = abs(transformed._there(x + (x - inner) / 16) - y) <= 8 * limits().eps * abs(y)
    return jnp.all(close | flat | jnp.isinf(back) | (jnp.isnan(back) & at_end.reshape(x.shape)))
