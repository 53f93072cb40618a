"""From the values on a pick-and-freeze design to the indices. It is written against `xp`.

Each replicate has two sets of points, A and B, and for each factor a copy of A with that factor's
coordinates from B. A short series of orthonormal polynomials is fitted to the other replicates, and
its indices are known exactly. Only what it leaves needs the noisier estimators of Saltelli (2010)
and Jansen (1999). So a poor series costs accuracy, and biases nothing.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from jax import Array

from ..._backend.arrays import solve_linear, stop_gradient, xp
from ..._backend.autodiff import safe_divide, safe_sqrt
from ..._backend.control_flow import entry, map_stacked
from ..._backend.precision import limits, matmul

_MOST_COORDINATES = 24  # The series has terms in this many of the most important coordinates.
_MOST_PAIRED = 6  # It has terms in the pairs among this many of them.
# The highest degree of a coordinate alone, and of each in a pair; and the most terms in pairs.
_HIGHEST_DEGREE, _HIGHEST_PAIRED_DEGREE, _MOST_PAIR_TERMS = 10, 6, 240
_FITTED_VALUES = 2048  # Each replicate gives the fit about this many values.
_VALUES_FOR_A_TERM = 10  # Each term of the series needs this many values.
# A coefficient within this many errors of 0 is dropped, since it would only add noise.
_NOISE = 4.0
# The terms are evaluated on about this many points at once.
_POINTS_AT_ONCE = 2**13
# A long tail holds more beyond the farthest point, and no replicate shows that. So the error
# includes a multiple of the largest effect of one point. The multiple lies between these, and its
# log grows at this rate with the shape of the tail, which is fitted to this many points.
_TAIL_FACTORS, _TAIL_GROWTH, _TAIL_POINTS = (1.5, 12.0), 3.0, 32
# The sums behind an index are good to this many roundings.
_ROUNDINGS = 16


class Design(NamedTuple):
    """The first axis counts the replicates, and the last their points."""

    uniforms: Array
    """Of shape (replicates, 2, coordinates, points): those of A and of B."""
    values: Array
    """Of shape (replicates, 2 + factors, values of f, points)."""


class Shares(NamedTuple):
    """Each has the shape (2, factors, values of f): first-order indices, and then total ones."""

    value: Array
    stderr: Array
    skewness: Array


class _Sums(NamedTuple):
    """Over a run of points. `parts` and `largest` are shaped like `Shares`."""

    parts: Array
    """The variance that belongs to each index."""
    mean: Array
    square: Array
    largest: Array
    """The most that one point adds to a part, beyond its share of what it adds to the whole."""


class _Series(NamedTuple):
    """Each term is a product of two Legendre polynomials, which may be constant."""

    coordinates: Array
    """The most important ones, in order."""
    places: np.ndarray
    """Of shape (2, terms): the place of each factor's coordinate among them."""
    degrees: np.ndarray

    def terms(self, uniforms: Array) -> Array:
        x = 2 * uniforms[self.coordinates] - 1
        rows = [xp.ones_like(x), x]
        for degree in range(1, self.degrees.max()):
            rows.append(((2 * degree + 1) * x * rows[-1] - degree * rows[-2]) / (degree + 1))
        table = xp.stack([math.sqrt(2 * degree + 1) * row for degree, row in enumerate(rows)])
        return table[self.degrees[0], self.places[0]] * table[self.degrees[1], self.places[1]]


def shares_of(design: Design, masks: Array) -> Shares:
    """`masks` say which coordinates belong to each factor."""
    replicates, sets, _, size = design.values.shape
    centred = design.values - design.values.mean(axis=(0, 1, 3))[:, None]
    units = stop_gradient(abs(centred).max(axis=(0, 1, 3)))[:, None]
    design = design._replace(values=safe_divide(centred, units))
    from_b = xp.concatenate([xp.zeros_like(masks[:1]), xp.ones_like(masks[:1]), masks])
    series = _series_for(design, masks)

    def terms_and_values(own: Design) -> tuple[Array, Array]:
        """With all the sets side by side."""
        uniforms = xp.where(from_b.T[..., None], *own.uniforms[::-1, :, None])
        values = xp.moveaxis(own.values, 0, 1).reshape(own.values.shape[1], -1)
        return series.terms(uniforms.reshape(len(uniforms), -1)), values

    def products(own: Design) -> Array:
        rows = xp.concatenate(terms_and_values(own))
        return matmul(rows, rows.T)

    fitted = _fitted_points(sets, size)
    own_products = stop_gradient(map_stacked(products, entry(design, (..., slice(fitted)))))
    others = (own_products.sum(axis=0) - own_products) / ((replicates - 1) * sets * fitted)
    is_in = masks[:, series.coordinates][:, series.places] & (series.degrees.any(axis=0))
    members = xp.stack([is_in.all(axis=1), is_in.any(axis=1)]).astype(float)

    def sums(inputs: tuple[Design, Array]) -> _Sums:
        own, products = inputs
        coefficients = _fit(products, series.places.shape[1], (replicates - 1) * sets * fitted)
        return map_stacked(
            lambda chunk: _sums(*terms_and_values(chunk), coefficients, members, rough),
            _in_chunks(own),
        )

    rough = stop_gradient(_rough_shares(design.values))
    found = map_stacked(sums, (design, others))
    parts, means, squares = (x.mean(axis=1) for x in (found.parts, found.mean, found.square))
    wholes = squares - means.mean(axis=0) * (2 * means - means.mean(axis=0))
    largest = found.largest.max(axis=(0, 1)) / (replicates * size)
    unseen = stop_gradient(_tail_factor(design.values) * largest)
    shares = _ratios(parts, wholes[:, None, None], unseen)
    return _with_idle_factors(shares, design.values, wholes.mean(axis=0))


def _tail_factor(values: Array) -> Array:
    """From Hill's estimate of the Pareto shape of the squares on A and B."""
    sizes = xp.sort(abs(xp.moveaxis(values[:, :2], 2, 0)).reshape(values.shape[2], -1), axis=1)
    tail = xp.log(sizes[:, -1 - min(_TAIL_POINTS, sizes.shape[1] // 8) :] + limits().eps)
    shape = 2 * (tail[:, 1:] - tail[:, :1]).mean(axis=1)
    return xp.minimum(_TAIL_FACTORS[0] * xp.exp(_TAIL_GROWTH * shape), _TAIL_FACTORS[1])


def _rough_shares(values: Array) -> Array:
    """Jansen's total indices."""
    changes = xp.square(values[:, 2:] - values[:, :1]).mean(axis=(0, 3)) / 2
    return xp.minimum(safe_divide(changes, xp.square(values).mean(axis=(0, 1, 3))), 1)


def _sums(terms: Array, values: Array, coefficients: Array, members: Array, rough: Array) -> _Sums:
    """`members` say which terms belong to each index. The sets lie side by side in each row."""
    sets = members.shape[1] + 2

    def by_set(x: Array) -> Array:
        return x.reshape(*x.shape[:-1], sets, -1)

    fitted = matmul(coefficients.T, terms)
    residuals, energies = by_set(values - fitted), xp.square(coefficients)
    own_series = by_set(matmul(members[:, :, None] * coefficients.T, terms))
    a, b, mixed = xp.split(xp.moveaxis(residuals, 1, 0), [1, 2])
    # These are what each point adds to the series' own variances.
    parts = 2 * (own_series * residuals).mean(axis=-2)
    parts += xp.stack([b * (mixed - a), xp.square(mixed - a) / 2])
    square = (residuals * (2 * by_set(fitted) + residuals)).mean(axis=-2)
    return _Sums(
        matmul(members, energies) + parts.mean(axis=-1),
        coefficients[0] + residuals.mean(axis=(1, 2)),
        energies.sum(axis=0) + square.mean(axis=-1),
        abs(parts - rough[..., None] * square).max(axis=-1),
    )


def _with_idle_factors(shares: Shares, values: Array, variance: Array) -> Shares:
    """One that never changed f gets 0, with the error that one typical change would add."""
    changes = xp.square(values[:, 2:] - values[:, :1])
    typical = safe_divide(changes.mean(axis=(0, 1, 3)), (changes > 0).mean(axis=(0, 1, 3)))
    error = safe_divide(typical, 2 * len(values) * values.shape[-1] * variance)
    is_idle = (changes == 0).all(axis=(0, 3))
    return Shares(*(xp.where(is_idle, x, y) for x, y in zip((0, error, 0), shares, strict=True)))


def _fitted_points(sets: int, size: int) -> int:
    return min(size, max(_FITTED_VALUES // sets, _VALUES_FOR_A_TERM))


def _series_for(design: Design, masks: Array) -> _Series:
    """As many terms as the values afford, in the coordinates of the largest total indices."""
    replicates, sets, _, size = design.values.shape
    totals = stop_gradient(_rough_shares(design.values)).sum(axis=1)
    importance = (masks * (totals / masks.sum(axis=1))[:, None]).max(axis=0)

    points = (replicates - 1) * _fitted_points(sets, size)
    room = points * sets // (2 * _VALUES_FOR_A_TERM)
    count = max(min(masks.shape[1], _MOST_COORDINATES, room), 1)
    # The sets share their coordinates, so each has only two values for each point.
    highest = max(min(room // count, 2 * points // _VALUES_FOR_A_TERM, _HIGHEST_DEGREE), 1)
    pairs = list(itertools.combinations(range(min(count, _MOST_PAIRED)), 2))
    paired = math.isqrt(min(room, _MOST_PAIR_TERMS) // max(len(pairs), 1))
    degrees = range(1, min(paired, _HIGHEST_PAIRED_DEGREE, highest) + 1)

    terms: list[tuple[int, ...]] = [(0, 0, 0, 0)]
    terms += [(i, i, degree, 0) for i in range(count) for degree in range(1, highest + 1)]
    terms += [(*pair, *both) for pair in pairs for both in itertools.product(degrees, repeat=2)]
    return _Series(xp.argsort(-importance)[:count], *np.split(np.array(terms).T, 2))


def _fit(products: Array, terms: int, count: int) -> Array:
    """Least squares, from the mean products of the terms and the values."""
    gram, crossed = products[:terms, :terms], products[:terms, terms:]
    coefficients = solve_linear(gram + limits().eps ** 0.5 / 8 * xp.eye(terms), crossed)
    left = products.diagonal()[terms:] - (coefficients * crossed).sum(axis=0)
    noise = xp.maximum(left, _ROUNDINGS * limits().eps * products.diagonal()[terms:]) / count
    return xp.where(xp.square(coefficients) > _NOISE**2 * noise, coefficients, 0)


def _in_chunks(design: Design) -> Design:
    """One replicate, with a first axis for runs of its points. Their number is a power of two."""
    sets, _, size = design.values.shape
    length = min(size, 2 ** max((_POINTS_AT_ONCE // sets).bit_length() - 1, 0))
    return Design(*(xp.moveaxis(x.reshape(*x.shape[:-1], -1, length), -2, 0) for x in design))


def _ratios(parts: Array, wholes: Array, unseen: Array) -> Shares:
    """By the delta method, over the replicates along the first axis."""
    count, whole = len(parts), wholes.mean(axis=0)
    value = parts.mean(axis=0) / whole
    gaps = (parts - value * wholes) / whole
    squares = xp.square(gaps).sum(axis=0)
    floor = _ROUNDINGS * limits().eps * abs(value) + unseen / whole
    skewness = safe_divide((gaps**3).sum(axis=0), squares**1.5)
    return Shares(
        value, safe_sqrt(squares / (count * (count - 1)) + floor**2), stop_gradient(skewness)
    )
