"""A law of keys, for functions that draw their own random numbers."""

import jax.numpy as jnp

from ..._backend.pytrees import pytree
from ..._streams.stream import POINTS_IN_A_KEY, key_words
from ..._tracing.form import KEY, Form, key_as_floats
from ..base.distribution import Distribution
from ..base.drawable import BatchFunction


@pytree
class RandomKey(Distribution):
    """A law whose draw is a fresh JAX key, so that `f` can be any simulator.

    In a `Joint`, the other parts still get the best coordinates of Sobol points, and tuned
    proposals. So put the inputs that matter most there, and leave the rest to the key.

    Example:
        >>> import jax, jaxmc as mc
        >>> def highest_roll(key):
        ...     return jax.random.randint(key, 3, 1, 7).max()
        >>> print(f"{mc.estimate(jax.random.key(0), highest_roll, mc.RandomKey(), 1e6).value:.2f}")
        4.96
    """

    _key_dimension = _point_dimension = POINTS_IN_A_KEY

    @property
    def event_shape(self) -> tuple[int, ...]:
        """That of the numbers in which the library holds a key."""
        return KEY.shape

    @property
    def _form(self) -> Form:
        return Form((KEY,))

    def _sampler(self, count: int) -> BatchFunction:
        return lambda points: key_as_floats(key_words(points), axis=0)

    def _density(self) -> BatchFunction:
        """Against the uniform law on keys."""
        return lambda x: jnp.zeros_like(x[0])
