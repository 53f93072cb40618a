"""One sweep of a tensor-train cross approximation (Oseledets and Tyrtyshnikov, 2010).

For each coordinate in turn it evaluates a block: a few prefixes of earlier coordinates, times Gauss
nodes, times a few suffixes of later ones. The block's leading singular vectors are the core, and
the rows that span them best are the next prefixes.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._numerics.polynomials import gauss_rule
from .constants import MOST_RANK

Function = Callable[[np.ndarray], np.ndarray]
"""From points of shape (dimension, batch) to values of shape (outputs, batch)."""


class Sizes(NamedTuple):
    degrees: np.ndarray
    """The Gauss nodes of each coordinate."""
    ranks: np.ndarray
    """The most that each core but the last may keep."""

    @property
    def suffixes(self) -> np.ndarray:
        """More than the rank, so that the singular values show whether that is enough."""
        return self.ranks + 1 + self.ranks // 8

    @property
    def evaluations(self) -> int:
        """The most that a sweep takes."""
        return int((np.r_[1, self.ranks] * self.degrees * np.r_[self.suffixes, 1]).sum())


class Train(NamedTuple):
    cores: list[np.ndarray]
    """Orthonormal, with the axes (previous rank, degree, next rank)."""
    last: np.ndarray
    """With the axes (outputs, last rank)."""
    prefixes: list[np.ndarray]
    """Those after each core but the last, with the axes (coordinate, rank)."""
    degree_tails: list[np.ndarray]
    """For each coordinate, the share of its block's norm from each degree on."""
    rank_tails: list[np.ndarray]
    """For each core but the last, the share from each singular vector on."""

    @property
    def dropped(self) -> np.ndarray:
        """For each core but the last, the share of its block that it left out."""
        pairs = zip(self.rank_tails, self.cores, strict=False)
        return np.array([np.r_[tails, 0][core.shape[2]] for tails, core in pairs])


def sweep(
    function: Function,
    is_legendre: np.ndarray,
    sizes: Sizes,
    suffixes: Sequence[np.ndarray],
    tolerance: float,
) -> Train:
    """`suffixes` has the later coordinates for each core but the last, with one point a column."""
    from scipy import linalg  # SciPy is slow to import.

    train = Train([], np.zeros(0), [], [], [])
    prefixes, prefix_weights = np.zeros((0, 1)), np.ones(1)
    # The values at the prefixes of the functions that the earlier cores define.
    interface = np.ones((1, 1))
    for k, later in enumerate([*suffixes, np.zeros((0, 1))]):
        rule = gauss_rule(int(sizes.degrees[k]), bool(is_legendre[k]))
        rows = _all_pairs(prefixes, rule.nodes[None])
        values = function(_all_pairs(rows, later))
        block = values.reshape(len(values), rows.shape[1], -1).transpose(1, 0, 2)
        block = np.linalg.solve(interface, block.reshape(len(interface), -1))
        block = rule.to_coefficients @ block.reshape(len(interface), len(rule.nodes), -1)
        columns = unit_columns(block.reshape(rows.shape[1], -1))
        vectors, singular_values, _ = np.linalg.svd(columns, full_matrices=False)
        tails = tail_shares(singular_values)
        most = sizes.ranks[k] if k < len(suffixes) else MOST_RANK
        rank = int(np.clip((tails > tolerance).sum(), 1, most))
        core = vectors[:, :rank].reshape(len(interface), -1, rank)
        train.cores.append(core)
        by_degree = np.linalg.norm(columns.reshape(block.shape), axis=(0, 2))
        train.degree_tails.append(tail_shares(by_degree))
        if k == len(suffixes):
            break

        at_rows = np.tensordot(interface, rule.polynomials @ core, 1).reshape(-1, rank)
        weights = np.outer(prefix_weights, np.sqrt(rule.weights)).ravel()
        best = linalg.qr(at_rows.T * weights, mode="r", pivoting=True)[1][:rank]
        prefixes, interface = rows[:, best], at_rows[best]
        prefix_weights = weights[best] / weights[best].max()
        train.prefixes.append(prefixes)
        train.rank_tails.append(tails)
    return train._replace(last=block.reshape(len(vectors), -1).T @ vectors[:, :rank])


def _all_pairs(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Each column of `first` above each column of `second`, which changes fastest."""
    return np.concatenate([first.repeat(second.shape[1], axis=1), np.tile(second, first.shape[1])])


def unit_columns(matrix: np.ndarray) -> np.ndarray:
    """Each column counts alike, so the faint flank of a second peak is enough to show it."""
    largest = abs(matrix).max(axis=0)
    matrix = matrix / np.where(largest > 0, largest, 1)
    return matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1)


def tail_shares(sizes: np.ndarray) -> np.ndarray:
    """The norm from each entry on, over that of them all."""
    tails = np.sqrt(np.cumsum(np.square(sizes[::-1]))[::-1])
    return tails / tails[0] if tails[0] > 0 else tails
