"""Summing a finite variable out of a function."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .._backend.modes import with_usual_modes
from .._distributions.abilities.outcomes import outcomes_of
from .._distributions.base.distribution import Distribution, check_distribution


def sum_out(f: Callable[..., Any], given: Distribution | Callable[[Any], Distribution]) -> Callable:
    """The function g(x, *args) = E f(x, K, *args), summed exactly over a finite variable K.

    Estimating g instead of drawing K has the same mean and never more variance
    (Rao-Blackwellisation). One evaluation of g takes one of `f` for each value of K. It is also
    differentiable in the probabilities, with no noise from K.

    Args:
        f: A function of a draw and of one value of K.
        given: The law of K, or a function from the draw to it: a `Categorical`, a `Binomial`, or a
            `Bernoulli` with up to 16 entries.

    Returns:
        The function g, to give to an estimator in place of `f`.

    Example:
        >>> import jax, jaxmc as mc
        >>> g = mc.sum_out(lambda z, crash: z - 20 * crash < -10, mc.Bernoulli(1e-9))
        >>> print(f"{mc.estimate(jax.random.key(0), g, mc.Normal(0, 1), 1000).value:.1e}")
        1.0e-09
    """
    if not callable(f):
        raise TypeError(f"`f` must be a function of a draw and a value of `given`; got {f!r}.")
    if not callable(given):
        check_distribution(given, "given")

    @with_usual_modes
    def conditional_mean(x: Any, *args: Any) -> Any:
        law = given(x) if callable(given) else given
        check_distribution(law, "given(x)")
        outcomes, chances = outcomes_of(law)
        values = jax.vmap(lambda k: f(x, law._form.present(k), *args))(outcomes)

        def average(value: jax.Array) -> jax.Array:
            weights = chances.reshape(-1, *(1,) * (value.ndim - 1))
            possible = jnp.where((weights > 0) | jnp.isfinite(value), value, 0)
            return jnp.where(law._is_valid(), jnp.sum(weights * possible, axis=0), jnp.nan)

        return jax.tree.map(average, values)

    return conditional_mean
