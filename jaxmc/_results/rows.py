"""An estimate's numbers one by one, each with its name: for data frames, tables and warnings."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from .._backend.pytrees import PyTree
from .fields import Fields
from .printing import format_number
from .status import Status, flag_names

_MOST_CELLS = 60  # A printed table has at most this many rows.
_MOST_NAMED = 4  # A message names at most this many values.


class Place(NamedTuple):
    name: str
    """The keys that lead to its array, joined by dots."""
    position: tuple[int, ...]

    def __str__(self) -> str:
        return self.name + (str(list(self.position)) if self.position else "")


def numbers_in(*trees: PyTree) -> Iterator[tuple[Any, ...]]:
    """The `Place` of each number in the first pytree, and the number there in every one."""
    named = jax.tree.leaves_with_path(trees[0])
    for (path, _), *arrays in zip(named, *map(jax.tree.leaves, trees), strict=True):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        arrays = list(map(np.asarray, arrays))
        for position in np.ndindex(arrays[0].shape):
            yield Place(name, position), *(array[position] for array in arrays)


def rows_of(estimate: Fields, lower: PyTree, upper: PyTree) -> list[dict[str, Any]]:
    trees = estimate.value, estimate.stderr, lower, upper, estimate.flags
    rows = []
    for place, *numbers, status in numbers_in(*trees):
        row: dict[str, Any] = {"name": place.name} if place.name else {}
        if place.position:
            row["index"] = place.position if len(place.position) > 1 else place.position[0]
        row |= {
            key: x.item()
            for key, x in zip(("value", "stderr", "lower", "upper"), numbers, strict=True)
        }
        rows.append(row | {"n": estimate.n, "ok": not status, "flags": flag_names(int(status))})
    return rows


def cells_of(estimate: Fields) -> dict[str, list[str]]:
    """The columns of a table. Of a long one, the middle is left out."""
    found: list[Any] = list(numbers_in(estimate.value, estimate.stderr, estimate.flags))
    if len(found) > _MOST_CELLS:
        found[_MOST_CELLS // 2 : -_MOST_CELLS // 2] = [None]
    rows = [
        (str(x[0]), format_number(x[1], float(x[2])), flag_names(int(x[3])))
        if x
        else ("...", "", "")
        for x in found
    ]
    names, values, flags = map(list, zip(*rows, strict=True))
    return {"name": names, "value": values} | ({"flags": flags} if any(flags) else {})


def flagged_places(estimate: Fields) -> dict[Status, str]:
    """For each flag that is about only some of the values, a phrase that names them."""
    if estimate._own_flags is None:
        return {}
    axes, leaves = tuple(range(np.ndim(estimate.status))), estimate.flags
    flags = jax.tree.map(lambda x: np.bitwise_or.reduce(np.asarray(x), axes), leaves)
    found, phrases = list(numbers_in(flags)), {}
    for flag in Status(int(np.bitwise_or.reduce(np.asarray(estimate.status), None))):
        names = [str(place) for place, status in found if status & flag]
        if len(names) < len(found):
            more = f" and {len(names) - _MOST_NAMED:,} more" * (len(names) > _MOST_NAMED)
            phrases[flag] = f" for {', '.join(names[:_MOST_NAMED])}{more}"
    return phrases
