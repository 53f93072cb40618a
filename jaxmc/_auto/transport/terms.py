"""The terms that a shift or a log scale may have, and least squares that chooses among them."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from ..._backend.arrays import HostArray
from ..._proposals.autoregression import Terms
from . import constants as c

Factor = tuple[int, float, float, float]
"""A parent, a knot, and the two bounds."""
Term = tuple[Factor, Factor]
ONE: Factor = 0, 0.0, 1.0, 1.0
# A term that the others leave so little of adds only rounding.
_COLLINEAR = 1e-11


class Offer(NamedTuple):
    terms: list[Term]
    values: HostArray
    """A row for each term, at the sample's points."""


class Candidates:
    """Curves of some parents; and the first one's line and hinges times each earlier coordinate."""

    def __init__(self, knots: HostArray, parents: list[int], earlier: HostArray) -> None:
        lines: list[Factor] = [(row, 0.0, -math.inf, math.inf) for row in range(len(earlier))]

        def hinges(parent: int, knots: HostArray) -> list[Factor]:
            sides = (0.0, math.inf), (-math.inf, 0.0)
            return [(parent, float(knot), *side) for knot in knots for side in sides]

        factors = lines + [hinge for parent in parents for hinge in hinges(parent, knots[parent])]
        terms = [(factor, ONE) for factor in factors] + [(factor, factor) for factor in factors]
        terms += itertools.product([lines[parent] for parent in parents], lines)
        terms += itertools.product(hinges(parents[0], knots[parents[0], 1:-1]), lines)
        terms = list(dict.fromkeys(terms))

        rows = {x: np.clip(earlier[x[0]] - x[1], *x[2:]) for x in (ONE, *factors)}
        values = np.empty((len(terms), earlier.shape[1]))
        for row, (first, second) in zip(values, terms, strict=True):
            np.multiply(rows[first], rows[second], out=row)
        self.all = Offer(terms, values)
        # A log scale must grow no faster than a line, or far draws would leave every bound.
        self.simple = Offer(terms[: len(factors)], values[: len(factors)])


class Regression(NamedTuple):
    terms: list[Term]
    features: HostArray
    """The fixed rows, and then the terms' values."""
    coefficients: HostArray

    @property
    def fitted(self) -> HostArray:
        return self.coefficients @ self.features


def as_terms(terms: list[Term]) -> Terms:
    """With constants after them, up to `MOST_TERMS`."""
    padded = terms + [(ONE, ONE)] * (c.MOST_TERMS - len(terms))
    parents, *others = np.moveaxis(np.array(padded), -1, 0)
    return Terms(parents.astype(np.int32), *others)


def regress(
    fixed: HostArray, offer: Offer | None, y: HostArray, weights: HostArray, size: float, most: int
) -> Regression:
    """On the `fixed` rows, and on up to `most` terms that pay in a sample of that `size`."""
    roots = np.nan_to_num(np.sqrt(weights / weights.max()))
    terms, features, y = [], fixed, np.where(roots > 0, y * roots, 0)
    if offer is not None:
        chosen = _forward_selection(fixed * roots, offer.values * roots, y, size, most)
        terms, features = (
            [offer.terms[i] for i in chosen],
            np.concatenate([fixed, offer.values[chosen]]),
        )
    return Regression(terms, features, np.linalg.lstsq((features * roots).T, y, rcond=1e-12)[0])


def _forward_selection(
    fixed: HostArray, candidates: HostArray, y: HostArray, size: float, most: int
) -> list[int]:
    """Orthogonal least squares (Chen, Billings and Luo, 1989)."""
    basis = np.linalg.qr(fixed.T)[0].T
    norms = np.einsum("ij,ij->i", candidates, candidates)
    left = norms - np.square(candidates @ basis.T).sum(axis=1)
    y = y - (basis @ y) @ basis
    products, chosen = candidates @ y, []
    for _ in range(most):
        gains = np.where(left > _COLLINEAR * norms, products * products / left, 0)
        best = int(np.argmax(gains))
        new = candidates[best] - (basis @ candidates[best]) @ basis
        new /= np.linalg.norm(new)
        along = new @ y
        # White's standard error keeps a term from paying by a few outliers.
        gain = min(size * gains[best] / (y @ y), along * along / np.square(new * y).sum()) / 2
        if not gain > c.TERM_PENALTY:
            break
        overlaps = candidates @ new
        basis, y = np.concatenate([basis, new[None]]), y - along * new
        left, products = left - overlaps * overlaps, products - along * overlaps
        chosen.append(best)
    return chosen
