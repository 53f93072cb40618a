"""The named sampling algorithms, written to be read: for teaching, and for checking old results.

Each takes a key and gives an array of the given `shape`, under `jit` and `vmap` too. The
distributions of `jaxmc` are faster and have better tails.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._backend.arguments import as_count, is_traced
from ._distributions.base.parameters import Parameter
from ._distributions.base.sampling import as_shape
from ._distributions.combinators.compound import Compound
from ._distributions.families.categorical import Categorical
from ._distributions.families.exponential import Exponential
from ._distributions.families.gamma import Gamma
from ._distributions.families.geometric import Geometric
from ._distributions.families.negative_binomial import NegativeBinomial
from ._distributions.families.normal import Normal
from ._distributions.families.poisson import Poisson
from ._distributions.families.uniform import Uniform
from ._streams.stream import key_data_of

__all__ = [
    "beta_from_gammas",
    "box_muller",
    "cauchy_ratio",
    "chi2_sum",
    "discrete_inversion",
    "exponential_refined",
    "f_from_chi2",
    "gamma_sum",
    "geometric_from_exponential",
    "lcg",
    "negative_binomial_mixture",
    "poisson_product",
    "polar",
    "t_from_chi2",
]

Shape = int | Sequence[int]


def _split(key: Array) -> Array:
    key_data_of(key)
    return jax.random.split(key)


def _until_done(key: Array, step: Callable, state: Any, shape: Shape) -> Any:
    """Repeat `state, done = step(key, state)` for each entry, until that entry is done."""

    def again(carry: Any) -> Any:
        key, state, done = carry
        key, subkey = _split(key)
        new, finished = step(subkey, state)
        return key, jax.tree.map(lambda a, b: jnp.where(done, a, b), state, new), done | finished

    key_data_of(key)
    state = jax.tree.map(lambda x: jnp.full(as_shape(shape), x, jnp.result_type(x)), state)
    start = key, state, jnp.zeros(as_shape(shape), bool)
    return lax.while_loop(lambda carry: ~carry[2].all(), again, start)[1]


def _one_number(dist: Any) -> Any:
    """The distribution, which has checked its parameters, if they are scalars."""
    if dist.event_shape:
        raise ValueError("The parameters must be single numbers here. For several, use jax.vmap.")
    return dist


def lcg(
    seed: Any, n: int, multiplier: int = 16807, increment: int = 0, modulus: int = 2**31 - 1
) -> Array:
    """The next `n` states of x -> (multiplier * x + increment) mod modulus, as uint32.

    It is exact for any modulus up to 2^32, without x64. The defaults are Park and Miller's
    minimal standard. Divide by the modulus for uniforms.

    Args:
        seed: The first state, which is not returned.
        n: The number of states.
        multiplier, increment, modulus: The whole numbers of the recurrence.

    Returns:
        An array of shape `(n,)`.

    Example:
        >>> from jaxmc import classic
        >>> classic.lcg(1, 3).tolist()
        [16807, 282475249, 1622650073]
    """
    modulus = as_count(modulus, "modulus", 2)
    if modulus > 2**32:
        raise ValueError(f"`modulus` must be at most 2**32; got {modulus}.")
    multiplier, increment = (
        as_count(multiplier, "multiplier", 0),
        as_count(increment, "increment", 0),
    )
    top = np.uint32(modulus - 1)
    if not is_traced(seed):
        seed = np.uint32(as_count(seed, "seed", 0) % modulus)
    elif modulus < 2**32:
        seed = seed.astype(jnp.uint32) % np.uint32(modulus)

    def add(x: Any, y: Any) -> Array:
        # x + y may not fit 32 bits, but the room above y does.
        return jnp.where(x > top - y, x - (top - y) - np.uint32(1), x + y)

    def step(x: Array, _: None) -> tuple[Array, Array]:
        product = jnp.zeros_like(x)
        for bit in f"{multiplier % modulus:b}":
            product = add(product, product)
            product = add(product, x) if bit == "1" else product
        return (add(product, np.uint32(increment % modulus)),) * 2

    return lax.scan(step, jnp.asarray(seed, jnp.uint32), length=as_count(n, "n", 0))[1]


def box_muller(key: Array, shape: Shape = ()) -> tuple[Array, Array]:
    """Box and Muller's method: normals from a random radius and a random angle.

    Args:
        key: A JAX PRNG key.
        shape: The shape of the result.

    Returns:
        Two independent arrays of standard normals.

    Example:
        >>> import jax
        >>> from jaxmc import classic
        >>> x = classic.box_muller(jax.random.key(0), 10_000)[0]
        >>> print(f"{x.std():.1f}")
        1.0
    """
    u, v = Uniform().sample(key, (2, *as_shape(shape)))
    radius, angle = jnp.sqrt(-2 * jnp.log(u)), 2 * math.pi * v
    return radius * jnp.cos(angle), radius * jnp.sin(angle)


def polar(key: Array, shape: Shape = ()) -> tuple[Array, Array, Array]:
    """Marsaglia's polar method: normals from points that are uniform in a disc.

    Args:
        key: A JAX PRNG key.
        shape: The shape of the result.

    Returns:
        Two independent arrays of standard normals, and the share of pairs that were accepted, which
        is about pi / 4.

    Example:
        >>> import jax
        >>> from jaxmc import classic
        >>> x = classic.polar(jax.random.key(0), 10_000)
        >>> print(f"{x[2]:.1f}")
        0.8
    """

    def step(key: Array, state: Any) -> Any:
        x, y = Uniform(-1, 1).sample(key, (2, *as_shape(shape)))
        return (x, y, state[2] + 1), x * x + y * y < 1

    x, y, tries = _until_done(key, step, (0.0, 0.0, 0), shape)
    square = x * x + y * y
    stretch = jnp.sqrt(-2 * jnp.log(square) / square)
    return x * stretch, y * stretch, 1 / tries.mean()


def exponential_refined(key: Array, shape: Shape = (), threshold: float = 2.0**-8) -> Array:
    """Standard exponentials as -log U, with the tail refined by memorylessness.

    A U below `threshold` has few digits left. Given that, the draw is -log(threshold) plus a fresh
    exponential, so it is drawn again, and the tail has no end.

    Args:
        key: A JAX PRNG key.
        shape: The shape of the result.
        threshold: A uniform below this is drawn again.

    Returns:
        Standard exponential draws.

    Example:
        >>> import jax
        >>> from jaxmc import classic
        >>> x = classic.exponential_refined(jax.random.key(0), 10_000)
        >>> print(f"{x.mean():.1f}")
        1.0
    """
    if not 0 < threshold < 1:
        raise ValueError(f"`threshold` must be between 0 and 1; got {threshold}.")

    def step(key: Array, total: Array) -> Any:
        u = Uniform().sample(key, shape)
        return total - jnp.log(jnp.maximum(u, threshold)), u > threshold

    return _until_done(key, step, 0.0, shape)


def discrete_inversion(u: Parameter, probs: Parameter, values: Parameter | None = None) -> Array:
    """The first index, or entry of `values`, at which the running sum of `probs` reaches `u`.

    Args:
        u: Numbers from 0 to 1.
        probs: A vector of weights, which need not add up to 1.
        values: One value for each weight.

    Returns:
        An index, or a value, for each entry of `u`.

    Example:
        >>> from jaxmc import classic
        >>> classic.discrete_inversion([0.43, 0.77], [1/8, 3/8, 3/8, 1/8], [1, 2, 3, 4]).tolist()
        [2, 3]
    """
    weights = Categorical(probs, values).probs
    sums = jnp.cumsum(weights)
    reached = (sums >= jnp.asarray(u)[..., None] * sums[-1]) & (weights > 0)
    index = jnp.argmax(reached, axis=-1)
    return index if values is None else jnp.asarray(values)[index]


def cauchy_ratio(key: Array, shape: Shape = ()) -> Array:
    """Standard Cauchy draws, as the ratio of two normals.

    Args:
        key: A JAX PRNG key.
        shape: The shape of the result.

    Returns:
        Standard Cauchy draws.

    Example:
        >>> import jax
        >>> from jaxmc import classic
        >>> x = classic.cauchy_ratio(jax.random.key(0), 10_000)
        >>> print(f"{(abs(x) > 1).mean():.1f}")
        0.5
    """
    top, bottom = Normal().sample(key, (2, *as_shape(shape)))
    return top / bottom


def gamma_sum(key: Array, concentration: int, rate: Parameter = 1.0, shape: Shape = ()) -> Array:
    """Gamma draws for a whole `concentration`, as sums of that many exponentials.

    Args:
        key: A JAX PRNG key.
        concentration: A whole number, 1 or more.
        rate: One over the scale.
        shape: The shape of the result.

    Returns:
        Gamma draws.

    Example:
        >>> import jax
        >>> from jaxmc import classic
        >>> x = classic.gamma_sum(jax.random.key(0), 3, 2.0, 10_000)
        >>> print(f"{x.mean():.1f}")
        1.5
    """
    terms = as_count(concentration, "concentration", 1)
    return _one_number(Exponential(rate)).sample(key, (terms, *as_shape(shape))).sum(axis=0)


def chi2_sum(key: Array, df: int, shape: Shape = ()) -> Array:
    """Chi-square draws for a whole `df`, as sums of that many squared normals.

    Args:
        key: A JAX PRNG key.
        df: The degrees of freedom, a whole number.
        shape: The shape of the result.

    Returns:
        Chi-square draws.

    Example:
        >>> import jax
        >>> from jaxmc import classic
        >>> x = classic.chi2_sum(jax.random.key(0), 2, 100_000)
        >>> print(f"{x.mean():.1f}")
        2.0
    """
    return jnp.square(Normal().sample(key, (as_count(df, "df", 1), *as_shape(shape)))).sum(axis=0)


def beta_from_gammas(
    key: Array, concentration1: Parameter, concentration0: Parameter, shape: Shape = ()
) -> Array:
    """Beta draws as X / (X + Y), for independent gammas.

    Args:
        key: A JAX PRNG key.
        concentration1, concentration0: The two shape parameters.
        shape: The shape of the result.

    Returns:
        Beta draws.

    Example:
        >>> import jax
        >>> from jaxmc import classic
        >>> x = classic.beta_from_gammas(jax.random.key(0), 2, 3, 10_000)
        >>> print(f"{x.mean():.1f}")
        0.4
    """
    pairs = zip(_split(key), (concentration1, concentration0), strict=True)
    x, y = (_one_number(Gamma(a)).sample(subkey, shape) for subkey, a in pairs)
    return x / (x + y)


def poisson_product(key: Array, rate: Parameter, shape: Shape = ()) -> Array:
    """Poisson draws: how many uniforms can be multiplied before the product falls to exp(-rate).

    The product is kept as its log, which does not underflow. It takes `rate + 1` uniforms a draw.

    Args:
        key: A JAX PRNG key.
        rate: The mean.
        shape: The shape of the result.

    Returns:
        Poisson draws, as integers.

    Example:
        >>> import jax
        >>> from jaxmc import classic
        >>> x = classic.poisson_product(jax.random.key(0), 1.5, 10_000)
        >>> print(f"{x.mean():.1f}")
        1.5
    """
    law = _one_number(Poisson(rate))

    def step(key: Array, state: Any) -> Any:
        log_product = state[1] + jnp.log(Uniform().sample(key, shape))
        return (state[0] + 1, log_product), ~(law._is_valid() & (log_product > -law.rate))

    return _until_done(key, step, (-1, 0.0), shape)[0]


def geometric_from_exponential(key: Array, probs: Parameter, shape: Shape = ()) -> Array:
    """The failures before a success: the floor of an exponential of rate -log(1 - probs).

    Args:
        key: A JAX PRNG key.
        probs: The probability of a success.
        shape: The shape of the result.

    Returns:
        Geometric draws from 0 on, as integers.

    Example:
        >>> import jax
        >>> from jaxmc import classic
        >>> x = classic.geometric_from_exponential(jax.random.key(0), 0.5, 100_000)
        >>> print(f"{x.mean():.1f}")
        1.0
    """
    rate = -jnp.log1p(-_one_number(Geometric(probs)).probs)
    return jnp.floor(Exponential().sample(key, shape) / rate).astype(int)


def negative_binomial_mixture(
    key: Array, total_count: Parameter, probs: Parameter, shape: Shape = ()
) -> Array:
    """Draws of `NegativeBinomial(total_count, probs)`: Poisson counts with a gamma rate.

    Args:
        key: A JAX PRNG key.
        total_count, probs: As for `NegativeBinomial`.
        shape: The shape of the result.

    Returns:
        Negative binomial draws, as integers.

    Example:
        >>> import jax
        >>> from jaxmc import classic
        >>> x = classic.negative_binomial_mixture(jax.random.key(0), 2, 0.2, 10_000)
        >>> print(f"{x.mean():.1f}")
        0.5
    """
    law = _one_number(NegativeBinomial(total_count, probs))
    odds = law.probs / (1 - law.probs)
    return Compound(Gamma(law.total_count), lambda y: Poisson(odds * y)).sample(key, shape)


def t_from_chi2(key: Array, df: int, shape: Shape = ()) -> Array:
    """Student's t for a whole `df`, as Z / sqrt(V / df).

    Args:
        key: A JAX PRNG key.
        df: The degrees of freedom, a whole number.
        shape: The shape of the result.

    Returns:
        Draws of Student's t.

    Example:
        >>> import jax
        >>> from jaxmc import classic
        >>> x = classic.t_from_chi2(jax.random.key(0), 12, 100_000)
        >>> print(f"{x.var():.1f}")
        1.2
    """
    first, second = _split(key)
    return Normal().sample(first, shape) / jnp.sqrt(chi2_sum(second, df, shape) / df)


def f_from_chi2(key: Array, df1: int, df2: int, shape: Shape = ()) -> Array:
    """Fisher's F for whole degrees of freedom, as (V1 / df1) / (V2 / df2).

    Args:
        key: A JAX PRNG key.
        df1, df2: The degrees of freedom of the numerator and the denominator, whole numbers.
        shape: The shape of the result.

    Returns:
        Draws of Fisher's F.

    Example:
        >>> import jax
        >>> from jaxmc import classic
        >>> x = classic.f_from_chi2(jax.random.key(0), 5, 12, 10_000)
        >>> print(f"{x.mean():.1f}")
        1.2
    """
    first, second = _split(key)
    return (chi2_sum(first, df1, shape) / df1) / (chi2_sum(second, df2, shape) / df2)
