"""The inputs whose indices are wanted, and which coordinates of a point make each."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._backend.arguments import is_traced
from ..._backend.pytrees import PyTree
from ..._distributions.base.distribution import Distribution
from ..._distributions.base.univariate import Univariate
from ..._distributions.combinators.joint import Joint
from ..._distributions.families.multivariate_normal import MultivariateNormal
from ..._numerics.covariance import is_singular


class Factors(NamedTuple):
    masks: np.ndarray
    """For each factor, which coordinates are its own."""
    numbers: PyTree
    """The row of each factor, laid out as the result is."""


class _Block(NamedTuple):
    """Numbers in a draw that depend on each other, and on nothing else."""

    numbers: tuple[int, ...]
    coordinates: tuple[int, ...]
    law: str


def factors_of(law: Distribution, groups: Any) -> Factors:
    """Without `groups`, each number in a draw is a factor."""
    shapes = [() if entry.kind == "key" else entry.shape for entry in law._form.entries]
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    pieces = np.split(np.arange(ends[-1]), ends[:-1])
    draw = jax.tree.unflatten(law._form.structure, map(np.reshape, pieces, shapes))
    if groups is None:
        members, numbers = [{number} for number in range(ends[-1])], draw
    elif isinstance(groups, Mapping) and groups:
        members = [_members(draw, name, group) for name, group in groups.items()]
        numbers = {name: np.array(row) for row, name in enumerate(groups)}
    else:
        raise TypeError(
            '`groups` must be a dict from names to lists of inputs, such as {"loads": ["snow", '
            f'"wind"]}} or {{"first two": [0, 1]}}; got {groups!r}.'
        )

    masks = np.zeros((len(members), law._point_dimension), bool)
    for block in _blocks(law, tuple(range(law._point_dimension)), 0):
        for mask, own in zip(masks, members, strict=True):
            shared = own.intersection(block.numbers)
            if shared and len(shared) < len(block.numbers):
                raise ValueError(
                    f"Sobol indices need independent inputs, and those of this {block.law} may "
                    "depend on each other. Keep them together in one of the `groups`, or draw "
                    "independent inputs and transform them inside `f`."
                )
            mask[list(block.coordinates)] = bool(shared)
    return Factors(masks, numbers)


def _members(draw: PyTree, name: Any, group: Any) -> set[int]:
    """An input is a key or an index of a draw, or a tuple of them that leads further in."""
    found: set[int] = set()
    for selector in (
        group
        if isinstance(group, Sequence | np.ndarray) and not isinstance(group, str)
        else [group]
    ):
        part = draw
        try:
            for step in selector if isinstance(selector, tuple) else (selector,):
                part = part[step]
        except (KeyError, IndexError, TypeError):
            raise ValueError(
                f"`groups[{name!r}]` names {selector!r}, which is no part of a draw. A draw has "
                f"the shapes {jax.tree.map(np.shape, draw)}."
            ) from None
        found.update(int(number) for leaf in jax.tree.leaves(part) for number in np.ravel(leaf))
    if not found:
        raise ValueError(f"`groups[{name!r}]` is empty. Name at least one input.")
    return found


def _blocks(law: Distribution, coordinates: tuple[int, ...], first: int) -> list[_Block]:
    """`first` is the place of the law's first number in the whole draw."""
    if isinstance(law, Joint) and law.correlation is None:
        blocks: list[_Block] = []
        for part, own in zip(law._parts(), law._coordinates_of_parts(), strict=True):
            start = first + sum(len(block.numbers) for block in blocks)
            blocks += _blocks(part, tuple(coordinates[index] for index in own), start)
        return blocks
    size = sum(1 if entry.kind == "key" else math.prod(entry.shape) for entry in law._form.entries)
    name = "Joint with a copula" if isinstance(law, Joint) else law._name
    labels = _independent_sets(law, size) if size == len(coordinates) else None
    if labels is None:
        return [_Block(tuple(range(first, first + size)), coordinates, name)]
    sets = (np.flatnonzero(labels == label).tolist() for label in np.unique(labels))
    return [
        _Block(tuple(first + i for i in own), tuple(coordinates[i] for i in own), name)
        for own in sets
    ]


def _independent_sets(law: Distribution, size: int) -> np.ndarray | None:
    """A label for each entry, if each set of entries is made from its own coordinates alone."""
    if isinstance(law, Univariate) and law._has_independent_entries:
        return np.arange(size)
    if not isinstance(law, MultivariateNormal | Joint) or getattr(law, "df", None) is not None:
        return None
    matrix: Any = law.cov if isinstance(law, MultivariateNormal) else law.correlation
    # Cholesky's factor keeps the blocks of a matrix, and other roots need not.
    if is_traced(matrix) or is_singular(matrix):
        return None
    from scipy.sparse import csgraph  # SciPy is slow to import.

    return csgraph.connected_components(np.asarray(matrix) != 0)[1]
