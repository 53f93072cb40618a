"""A user's subclass of `Distribution`, as the loop, the diagnostics and the tuners read it."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend.autodiff import clip_value, safe_divide
from ..._backend.pytrees import assemble, choose, replace
from ..._backend.user_classes import UserClass, adapts
from ..._backend.xla.fusion import fusion_barrier
from ..._backend.xla.reductions import sum_entries
from ..._numerics.elementary import step_towards
from ..._streams.stream import inside_unit
from ..._tracing.closure import Closure
from ..._tracing.form import Form
from ..._tracing.layout import Layout, Slot
from ..._tracing.traced import Traced
from ..abilities.float_limits import coarseness
from ..families.uniform import Uniform
from .distribution import Distribution
from .drawable import BatchFunction, Bound, Truth
from .parameters import Requirement
from .sampling import flat_batch
from .user_checks import checked_uniforms, is_sound, requirements_of
from .user_methods import UserMethods, signature_of, trace_methods

# A step is cut to this share of the longest valid one, which this many halvings find.
_SAFE_SHARE = 0.9
_HALVINGS = 10


@adapts(Distribution)
class UserDistribution(UserClass, Distribution):
    """The base class that a user's subclass gets in place of `Distribution`."""

    _traced_methods: UserMethods
    _has_kinked_density = True

    @classmethod
    def _adopt_subclass(cls) -> None:
        for own, instead in (("sample", "from_uniform"), ("log_prob", "log_density")):
            if own in vars(cls):
                raise TypeError(
                    f"{cls.__name__} defines `{own}`, which the estimators would not call. Define "
                    f"`{instead}` instead, as help(jaxmc.Distribution) shows. A plain class with "
                    "`sample(key)` and `log_prob(x)` works too, if it is no subclass."
                )
        super()._adopt_subclass()

    def _finish_construction(self) -> None:
        if not callable(getattr(self, "from_uniform", None)):
            raise TypeError(
                f"{self._name} must define `from_uniform(self, u)`. See help(jaxmc.Distribution)."
            )
        vars(self).update(_traced_methods=trace_methods(self, self._parameters))
        self._raise_if_invalid()

    @property
    def _methods(self) -> UserMethods:
        """They are traced again only if the precision or a parameter's shape has changed."""
        parameters = self._parameters
        # The leaves may also be placeholders, such as the bools that say which of them move.
        are_numbers = all(isinstance(x, Array | np.ndarray) for x in jax.tree.leaves(parameters))
        if are_numbers and self._traced_methods.signature != signature_of(parameters):
            return trace_methods(self, parameters)
        return self._traced_methods

    @property
    def _closures(self) -> list[Closure]:
        return self._methods.closures

    def _other_fields(self) -> dict[str, Any]:
        return {}

    def _map_bounds(self, function: Callable[[Array], Any]) -> Self:
        leaves, structure = jax.tree.flatten(self._parameters)
        pairs = zip(leaves, self._traced_methods.bounds, strict=True)
        mapped = [function(x) if is_bound or not _is_real(x) else x for x, is_bound in pairs]
        return replace(self, **jax.tree.unflatten(structure, mapped))

    def _requirements(self) -> Iterator[Requirement]:
        return requirements_of(self)

    def _retraced(self) -> Self:
        return replace(self, _traced_methods=trace_methods(self, self._parameters))

    # Draws and density.

    @property
    def _form(self) -> Form:
        return self._methods.form

    @property
    def _point_dimension(self) -> int:
        return math.prod(self._methods.uniform_shape)

    @property
    def _footprint(self) -> int:
        return max(self._point_dimension, self._draw_function().footprint)

    @property
    def _failure(self) -> str:
        return "`from_uniform` gave NaN. Check it near 0 and 1, and for these parameters."

    def _draw_function(self) -> Traced:
        closure, slot = self._methods.from_uniform.closure, Slot(self.event_shape, "f")
        layout = Layout(jax.tree.structure(0), (slot,))
        return Traced(closure.constants, jax.tree.leaves(self._parameters), closure.program, layout)

    def _draws_at(self, u: Array) -> Array:
        """The draws for uniforms of shape (dim, batch), as the user's method gives them."""
        return self._draw_function()(u.reshape(*self._methods.uniform_shape, -1))

    def _log_density_at(self, x: Array) -> Array:
        """The user's method for a batch of draws."""
        assert self._methods.log_density is not None
        return jax.vmap(self._methods.log_density, (-1, None))(x, self._parameters)

    def _sampler(self, count: int) -> BatchFunction:
        is_clipped = self._methods.support is not None and not self._form.has("discrete")
        low, high = (jnp.asarray(end)[..., None] for end in lax.stop_gradient(self._support()))

        def sample(points: Array) -> Array:
            x = self._draws_at(flat_batch(fusion_barrier(inside_unit, points)))
            if is_clipped:  # A density may be 0 or infinite at an end itself.
                x = clip_value(x, step_towards(low, high), step_towards(high, low))
            return x.reshape(*self.event_shape, *points.shape[1:])

        return sample

    def _density(self) -> BatchFunction:
        if self._methods.log_density is None:
            raise TypeError(
                f"{self._name} has no `log_density` method, so it has no log_prob, cannot be a "
                "proposal, and has no derivative in the score form. Define one, or as a target "
                'give it a named proposal such as "shift".'
            )
        fixed = lax.stop_gradient(self)
        low, high = (jnp.asarray(end)[..., None] for end in self._support())
        inner = fixed._draws_at(checked_uniforms(self._point_dimension)[:, :1])

        def log_density(x: Array) -> Array:
            is_outside = (x < low) | (x > high)
            if self._form.has("discrete"):
                is_outside |= x != jnp.floor(x)
            # Outside its support, a formula may give NaN or any number.
            is_inside = sum_entries(is_outside.astype(x.dtype)) == 0
            is_inside &= self._log_density_at(x) > -jnp.inf
            values = self._log_density_at(jnp.where(is_inside, x, inner))
            return jnp.where(is_inside, values, -jnp.inf)

        return log_density

    def _support(self) -> tuple[Bound, Bound]:
        if self._methods.support is None:
            return super()._support()
        return self._methods.support(jnp.zeros(self.event_shape), self._parameters)

    def _covers(self, low: Bound, high: Bound) -> Truth:
        return False  # The density may have gaps, which only a probe can find.

    # For the diagnostics.

    def _users_maps(self) -> list[tuple[Traced, Distribution]]:
        shape = self._methods.uniform_shape
        return [
            (self._draw_function(), assemble(Uniform, low=jnp.zeros(shape), high=jnp.ones(shape)))
        ]

    @property
    def _jumps(self) -> bool:
        return self._form.has("discrete")

    def _jumps_with(self, moves: Self) -> bool:
        return self._jumps and any(jax.tree.leaves(moves))

    @property
    def _has_hard_end(self) -> bool:
        return not self._form.has("discrete")

    def _rounded_coordinates(self) -> np.ndarray:
        return np.ones(self._point_dimension, bool)

    def _coarseness(self) -> Array:
        if self._form.has("discrete"):
            return jnp.zeros(())
        x = self._draws_at(checked_uniforms(self._point_dimension))
        middle = x[..., :1]
        # The mean distance from one draw needs no sort.
        return coarseness(safe_divide(abs(middle[..., 0]), abs(x - middle).mean(axis=-1)))

    # For the tuners.

    def _stepped(self, step: Self, frozen: Self) -> "UserDistribution":
        """Nothing says which parameters are valid, so a step stops short of any that are not."""
        leaves, structure = jax.tree.flatten(self)
        free = [index for index, is_frozen in enumerate(jax.tree.leaves(frozen)) if not is_frozen]
        if not free:
            return self

        def moved(changes: Sequence[Array], leaves: list[Array] = leaves) -> UserDistribution:
            by_index = dict(zip(free, changes, strict=True))
            new = [x + by_index[i] if i in by_index else x for i, x in enumerate(leaves)]
            return jax.tree.unflatten(structure, new)

        fixed = functools.partial(moved, leaves=lax.stop_gradient(leaves))
        steps = [jax.tree.leaves(step)[index] for index in free]
        units = _fisher_units(fixed, [jnp.zeros_like(x) for x in steps])
        held = lax.stop_gradient([unit * x for unit, x in zip(units, steps, strict=True)])
        share = _valid_share(lambda share: is_sound(fixed([share * x for x in held])))
        return moved([unit * x for unit, x in zip(units, _shortened(steps, share), strict=True)])


@jax.custom_vjp
def _shortened(steps: list[Array], share: Array) -> list[Array]:
    return [share * step for step in steps]


def _projected_gradient(inputs: tuple, gradients: list[Array]) -> tuple:
    """A descent must not push a step that was cut still further out, and must be able to return."""
    steps, share = inputs
    along, square = (jnp.asarray(sum(map(jnp.vdot, x, steps))) for x in (gradients, steps))
    factor = safe_divide(jnp.minimum(along, 0), square) * (share < 1)
    return [x - factor * step for x, step in zip(gradients, steps, strict=True)], None


_shortened.defvjp(lambda *inputs: (_shortened(*inputs), inputs), _projected_gradient)


def _is_real(leaf: Any) -> bool:
    return not hasattr(leaf, "dtype") or jnp.issubdtype(leaf.dtype, jnp.floating)


def _fisher_units(
    moved: Callable[[list[Array]], UserDistribution], zeros: list[Array]
) -> list[Array]:
    """For each parameter, one over the root of its Fisher information; 0 if it has none."""
    law = moved(zeros)
    draws = law._draws_at(checked_uniforms(law._point_dimension))

    def gradient_at(x: Array) -> list[Array]:
        return jax.grad(lambda changes: moved(changes)._log_density_at(x[..., None])[0])(zeros)

    gradients = jax.vmap(gradient_at, -1)(draws)
    sizes = (jnp.sqrt(jnp.mean(jnp.square(jnp.nan_to_num(g)), axis=0)) for g in gradients)
    return [safe_divide(jnp.ones_like(size), size) for size in sizes]


def _valid_share(is_valid: Callable[[Array], Array]) -> Array:
    """How much of a step to take: all of it, or most of the part that stays valid."""

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = low / 2 + high / 2
        return choose(is_valid(middle), (middle, high), (low, middle))

    longest, _ = lax.fori_loop(0, _HALVINGS, halve, (jnp.zeros(()), jnp.full((), 2.0, float)))
    return jnp.minimum(_SAFE_SHARE * longest, 1)
