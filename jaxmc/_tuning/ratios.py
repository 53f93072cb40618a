"""How much a tuned family gains over crude sampling, on a grid of its arguments."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._estimators.estimate import estimate
from .family import TunedFamily

# A run of this many draws usually knows a variance to a few percent.
_DRAWS = 2**13


def variance_ratios(
    key: Array, f: Callable, tuned: TunedFamily, args: Any
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The name and the values of each argument that has a vector of them, and the ratios."""
    args = args if isinstance(args, tuple) else (args,)
    signature = tuned._members.features.signature
    paths = [path for path, *_ in signature]
    args = tuple(
        np.asarray(x) if type(x) is list and f"[{i}]" in paths else x for i, x in enumerate(args)
    )
    leaves, structure = jax.tree.flatten(args)
    pairs = enumerate(zip(leaves, signature, strict=False))
    places = [index for index, (x, own) in pairs if np.ndim(x) == 1 and own[1] == ()]
    if len(leaves) != len(signature) or len(places) not in (1, 2):
        raise ValueError(
            "`args` must be those of a member, with an array of values in place of one or two "
            f"numbers; got the shapes {jax.tree.map(np.shape, args)}."
        )
    grids = np.meshgrid(*(leaves[index] for index in places), indexing="ij")

    def values(x: Any, *args: Any) -> Array:
        return jnp.concatenate([jnp.ravel(1.0 * leaf) for leaf in jax.tree.leaves(f(x, *args))])

    def run(numbers: list[Array]) -> tuple:
        given = dict(zip(places, numbers, strict=True))
        own = jax.tree.unflatten(structure, [given.get(*pair) for pair in enumerate(leaves)])
        member, dist = tuned.at(*own), tuned._members.laws_at(own)[0]
        options: Any = {"dist": dist, "n": _DRAWS, "args": own, "proposal": member.proposal}
        # Crude draws would miss a rare member, so its second moment comes from the proposal too.
        squares = estimate(key, lambda *x: jnp.sum(abs(values(*x)) ** 2), **options).value
        found = estimate(key, f, controls=member.controls, **options)
        return squares, jax.tree.leaves(found.value), jax.tree.leaves(found.stderr), found.ok

    squares, means, errors, is_ok = lax.map(run, [grid.ravel() for grid in grids])
    if not is_ok.any():
        raise ValueError("Every run was flagged. Give arguments in the range that was tuned.")
    crude = np.asarray(squares, float) - _sum_of_squares(means)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.where(is_ok, crude / (_DRAWS * _sum_of_squares(errors)), np.nan)
    axes = {_name(f, signature[index][0]): np.asarray(leaves[index]) for index in places}
    return axes, ratios.reshape(grids[0].shape)


def _sum_of_squares(leaves: list[Array]) -> Any:
    """For each member, and in float64, since a rare member's may be too small for float32."""
    return sum((abs(np.asarray(x, complex)) ** 2).reshape(len(x), -1).sum(axis=1) for x in leaves)


def _name(f: Callable, path: str) -> str:
    """That of f's parameter, and then the rest of a path such as [1]['rate']."""
    place, _, rest = path[1:].partition("]")
    parameters = list(inspect.signature(f).parameters.values())[1:]
    names = [x.name for x in parameters if x.kind != x.VAR_POSITIONAL]
    return names[int(place)] + rest if int(place) < len(names) else f"args{path}"
