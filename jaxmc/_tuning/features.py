"""The arguments of a family: drawing them from `over`, and showing them to a network."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.pytrees import PyTree, pytree, static
from .._distributions.base.conversion import converted, is_law
from .._distributions.base.sampling import sample_stream
from .._distributions.combinators.joint import Joint
from .._streams.labels import Label
from .._streams.stream import derive, split_stream, stream_of

# This many draws of the arguments show their scales and their range.
_PILOT_DRAWS = 2**14


def member_stream(key_data: Array, index: Array | int = 0) -> Array:
    """The first is the pilot's, and each later one that of a member which is checked."""
    return derive(stream_of(key_data), Label.MEMBERS, index)


class Over:
    """`args` in which any entry may be a law."""

    def __init__(self, over: PyTree) -> None:
        # A Joint of a list stands for all the arguments. Any other law is one of them.
        self.is_spread = isinstance(over, Joint) and isinstance(over.parts, list | tuple)
        self.tree = jax.tree.map(
            lambda x: converted(x, "over") if is_law(x) else x,
            over if isinstance(over, tuple) else (over,),
            is_leaf=is_law,
        )
        laws = list(filter(is_law, jax.tree.leaves(self.tree, is_law)))
        if not laws or any(law._form.has("key") or not law._is_normalised for law in laws):
            raise TypeError(
                "`over` must be like `args`, with a law of numbers in place of at least one "
                f"entry, as in over=(jaxmc.Uniform(40, 90), 0.2); got {over!r}."
            )

    def _filled(self, of_law: Callable[[int, Any], Any]) -> tuple:
        leaves, structure = jax.tree.flatten(self.tree, is_law)
        filled = [of_law(index, x) if is_law(x) else x for index, x in enumerate(leaves)]
        args = jax.tree.unflatten(structure, filled)
        return tuple(args[0]) if self.is_spread else args

    def sample(self, stream: Array, shape: tuple[int, ...] = ()) -> tuple:
        return self._filled(lambda i, law: sample_stream(law, split_stream(stream, i), shape)[0])

    def pilot(self, stream: Array) -> tuple[tuple, "Features"]:
        """The arguments of one member, and the features that suit them all."""
        draws = self.sample(stream, (_PILOT_DRAWS,))
        marked = self._filled(
            lambda _, law: jax.tree.map(lambda _: law, law._form.describe("kind"))
        )
        varies = list(map(is_law, jax.tree.leaves(marked, is_law)))
        leaves, structure = jax.tree.flatten(draws)
        pairs = list(zip(leaves, varies, strict=True))
        example = jax.tree.unflatten(structure, [x[0] if flag else x for x, flag in pairs])
        summary = _summary([x for x, flag in pairs if flag])
        signature = tuple((*x, flag) for x, flag in zip(_shapes(example), varies, strict=True))
        return example, Features(*summary, signature=signature)  # type: ignore[misc]


@jax.jit
def _summary(draws: list[Array]) -> tuple[Array, ...]:
    numbers = jnp.concatenate([x.reshape(len(x), -1).astype(float) for x in draws], axis=1)
    low, lower, centre, upper, high = jnp.quantile(numbers, jnp.linspace(0, 1, 5), axis=0)
    spread = jnp.where(upper > lower, (upper - lower) / 2, high - low)
    return centre, jnp.where(spread > 0, spread, 1), low, high


@pytree
class Features:
    """The map from arguments to a vector of numbers of about unit size."""

    centre: Array
    spread: Array
    low: Array
    high: Array
    signature: tuple = static()
    """For each leaf of the arguments: its path, its shape, and whether it varies."""

    def __call__(self, args: tuple) -> tuple[Array, Array]:
        """And how many spreads the arguments lie outside the range that was trained."""
        wanted = [(path, shape) for path, shape, _ in self.signature]
        if _shapes(args) != wanted:
            raise ValueError(
                f"The family was tuned for arguments of the shapes {_listed(wanted)}; got "
                f"{_listed(_shapes(args))}. Give one value for each entry of `over`, also for "
                "the fixed ones. For several members, use jax.vmap."
            )
        pairs = zip(jax.tree.leaves(args), self.signature, strict=True)
        numbers = jnp.concatenate([jnp.ravel(jnp.asarray(x, float)) for x, own in pairs if own[2]])
        # A network knows nothing beyond its range, so there the nearest member stands in.
        nearest = jnp.clip(numbers, self.low, self.high)
        distance = jnp.max(abs(numbers - nearest) / self.spread)
        return jnp.arcsinh((nearest - self.centre) / self.spread), distance


def _shapes(args: tuple) -> list[tuple[str, tuple[int, ...]]]:
    return [(jax.tree_util.keystr(at), np.shape(x)) for at, x in jax.tree.leaves_with_path(args)]


def _listed(shapes: list) -> str:
    return ", ".join(f"args{path}: {shape}" for path, shape in shapes) or "none"
