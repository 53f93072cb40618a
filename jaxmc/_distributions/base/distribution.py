"""The public base class of distributions.

Its fields are in `parameters.py`, and what the loop needs of every law is in `drawable.py`. The
rest is optional, and in `abilities/`. A user's subclass gets its hooks from `user_defined.py`.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._backend.arguments import is_traced
from ..._backend.autodiff import with_hidden_jump
from ..._backend.modes import with_usual_modes_in_methods
from ..._backend.precision import in_working_precision
from ..._backend.user_classes import adopt, is_users_class, refuse_overrides, retraced
from ..._streams.stream import key_data_of
from ..abilities.jumps import traced_causes_of_jumps
from .drawable import Drawable
from .sampling import as_shape, sample_stream


@with_usual_modes_in_methods
class Distribution(Drawable):
    """A probability law. Subclass it for a law of your own.

    A distribution is an immutable pytree whose leaves are its parameters. Array parameters make
    one array-valued draw; for a batch of distributions, use `jax.vmap`.

    1. Declare the parameters as annotated fields, as in a dataclass. Numbers become arrays that
       can be traced, differentiated and tuned. Annotate a size as `int` to keep it fixed.
    2. Write `from_uniform(self, u)`, which turns uniform numbers between 0 and 1 into one draw, as
       a quantile function does. That is enough for a target, with any point set. A draw is a
       number or an array, and the law is discrete if it is an integer or a bool.
    3. Write `log_density(self, x)`, the normalised log density of one draw, to use the law as a
       proposal or to tune it. It is -inf where the law has no draws. If it gives an array, its
       entries are added up.
    4. If the draws are bounded, write `support(self)`, which returns `(low, high)`. The density
       is not asked about draws outside, and `tune` leaves the parameters that this method reads.
    5. For a law of one real number, write `cdf(self, x)` to use it in `Truncated` or in a copula.

    The methods use `jax.numpy`. They are checked against each other when an instance is made.

    Attributes:
        event_shape: The shape of one draw.
        uniform_shape: A subclass may set the shape of the `u` that `from_uniform` takes. By default
            it is that of a draw.

    Example:
        >>> import jax, jax.numpy as jnp, jaxmc as mc
        >>> class Rayleigh(mc.Distribution):
        ...     scale: float
        ...     def from_uniform(self, u):
        ...         return self.scale * jnp.sqrt(-2 * jnp.log1p(-u))
        ...     def log_density(self, x):
        ...         return jnp.log(x / self.scale**2) - (x / self.scale) ** 2 / 2
        ...     def support(self):
        ...         return 0, jnp.inf
        >>> est = mc.estimate(jax.random.key(0), jnp.square, Rayleigh(2), 1e5, points=mc.Sobol())
        >>> print(f"{est.value:.1f}")
        8.0
    """

    def __init_subclass__(cls) -> None:
        if is_users_class(cls):
            adopt(cls)
        else:
            with_usual_modes_in_methods(cls)

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Any:
        """Independent draws. They are the ones that `estimate` makes from the same key.

        Args:
            key: A JAX PRNG key.
            shape: How many draws to make: a number, or the shape of a batch.

        Returns:
            An array of shape `(*shape, *event_shape)`, or for a `Joint` a pytree of arrays.
        """
        law, key_data = retraced(self), key_data_of(key)
        draws, failed = sample_stream(law, key_data, shape=as_shape(shape))
        if self._failure and not is_traced(failed) and failed:
            raise ValueError(f"{self._name}: a draw failed: {self._failure}")
        return with_hidden_jump(draws, key_data, traced_causes_of_jumps(law))

    def log_prob(self, x: Any) -> Array:
        """The log of the density, or of the probability for a discrete law.

        Args:
            x: One draw, or a batch of them along the first axes.

        Returns:
            One number for each draw, and -inf outside the support.
        """
        refuse_if_degenerate(self)
        return _log_prob(retraced(self), self._form.absorb(x, "x"))

    @classmethod
    def _adopt_subclass(cls) -> None:
        """Prepare a user's subclass. A family never calls `from_uniform`, so it refuses one."""
        refuse_overrides(cls, Distribution, "from_uniform")


def check_distribution(value: object, name: str) -> None:
    if not isinstance(value, Distribution):
        raise TypeError(
            f"`{name}` must be a jaxmc distribution, such as jaxmc.Normal(0, 1); got {value!r}. "
            "jaxmc.as_distribution converts other libraries'."
        )


def refuse_if_degenerate(distribution: Distribution) -> None:
    if not is_traced(is_degenerate := distribution._is_degenerate()) and is_degenerate:
        raise ValueError(
            f"{distribution!r} has a constant entry or a singular covariance, and so no density. "
            "It can be drawn from, and works with jaxmc.auto and with a named proposal such as "
            '"shift". For a density, keep only the entries that vary freely.'
        )


@jax.jit
def _log_prob(distribution: Distribution, x: Array) -> Array:
    distribution = in_working_precision(distribution)
    event = distribution.event_shape
    batch = x.shape[: x.ndim - len(event)]
    draws = jnp.moveaxis(x.reshape(math.prod(batch), *event), 0, -1)
    within_draw = tuple(range(len(event)))
    log_prob = distribution._density()(jnp.where(jnp.isfinite(draws), draws, 1))
    log_prob = jnp.where(jnp.isinf(draws).any(within_draw), -jnp.inf, log_prob)
    exists = distribution._is_valid() & ~distribution._is_degenerate()
    defined = exists & ~jnp.isnan(draws).any(within_draw)
    return jnp.where(defined, log_prob, jnp.nan).reshape(batch)
