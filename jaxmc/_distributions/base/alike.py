"""Laws that differ only in their numbers. A long list of them is traced and compiled once."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._backend.control_flow import stack
from .host_fits import DRAWS_WORTH_A_FIT, fitted_laws, offered_fit, using_fits

# Fewer run faster one by one, and compile soon enough unless each has a quantile to fit.
_FEWEST_STACKED = 8


class Alike:
    """Some laws of a list. What goes in and comes out has a first axis that counts them."""

    def __init__(self, laws: Sequence[Any], places: list[int]) -> None:
        self.laws, self.places = [laws[place] for place in places], np.array(places)

    def map(self, function: Callable[[Any], Any]) -> Any:
        if len(self.laws) == 1:
            return jax.tree.map(lambda x: jnp.asarray(x)[None], function(self.laws[0]))
        return jax.vmap(function, axis_size=len(self.laws))(stack(self.laws))

    def batch_function(
        self, make: Callable[[Any], Callable[[Array], Array]], count: int = 0
    ) -> Callable[[Array], Array]:
        """`make(law)` for all. The quantiles for `count` draws are fitted once, not by chunk."""
        if len(self.laws) == 1:
            function = make(self.laws[0])
            return lambda x: function(x[0])[None]
        if not count:
            make(self.laws[0])  # A law without a density must say so now.
        stacked, fits = stack(self.laws), self._fits(count)

        def one(law: Any, fits: Any, x: Array) -> Array:
            with using_fits(law, fits):
                return make(law)(x)

        return lambda x: jax.vmap(one)(stacked, fits, x)

    def _fits(self, count: int) -> Any:
        offered = [[offered_fit(part) for part in fitted_laws(law)] for law in self.laws]
        if all(fit is not None for fits in offered for fit in fits):
            return stack(offered)
        if count < DRAWS_WORTH_A_FIT:
            return []
        return self.map(lambda law: [part._coordinate_sampler(count) for part in fitted_laws(law)])


def grouped(laws: Sequence[Any]) -> list[Alike]:
    kinds: dict[Any, list[int]] = {}
    for place, law in enumerate(laws):
        leaves, structure = jax.tree.flatten(law)
        kinds.setdefault((structure, *map(jax.typeof, leaves)), []).append(place)
    groups: list[list[int]] = []
    for places in kinds.values():
        is_stacked = len(places) >= _FEWEST_STACKED or fitted_laws(laws[places[0]])
        groups += [places] if is_stacked else [[place] for place in places]
    return [Alike(laws, places) for places in sorted(groups)]


def of_each(function: Callable[[Any], Any], laws: Sequence[Any]) -> list[Any]:
    """A function's arrays for each law."""
    found = {}
    for group in grouped(laws):
        stacks, structure = jax.tree.flatten(group.map(function))
        rows = list(map(jnp.unstack, stacks))
        for index, place in enumerate(group.places):
            found[place] = jax.tree.unflatten(structure, [row[index] for row in rows])
    return [found[place] for place in range(len(laws))]
