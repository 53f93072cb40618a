"""Means and centred products of several columns, in a form that merges without loss.

Products are kept in units of a power of two near each column's size, so they neither overflow
nor underflow, and every running sum carries its own rounding error along.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.arrays import uses_numpy, xp
from .._backend.precision import float_dtype, limits
from .._backend.xla.fusion import fusion_barrier

# A raw sum of squares is used while centring it cancels at most four bits.
_LARGEST_MEAN_SHARE = 15 / 16
# Up to this many pairs of columns, plain sums are faster than a matrix product.
_MOST_PRODUCTS_WITHOUT_MATMUL = 12


class Moments(NamedTuple):
    mean: Array
    mean_error: Array
    scale: Array
    products: Array
    """Centred sums in units of `scale`. Row 0 has each column's square. The other rows pair
    each of the last columns, the regressors, with every column."""
    products_error: Array

    def with_regressors(self, count: int) -> "Moments":
        """The moments with only the last `count` columns as regressors."""
        if count == len(self.products) - 1:
            return self
        rows = np.r_[0, len(self.products) - count : len(self.products)]
        return self._replace(products=self.products[rows], products_error=self.products_error[rows])


def empty_moments(columns: int, regressors: int = 0) -> Moments:
    zeros, products = xp.zeros(columns), xp.zeros((1 + regressors, columns))
    return Moments(zeros, zeros, zeros + limits().tiny, products, products)


def power_of_two(size: Array) -> Array:
    """The power of two at or below `size`, kept where its reciprocal is a normal float."""
    integer = np.dtype(f"int{limits().bits}")
    bits = lax.bitcast_convert_type(jnp.clip(size, limits().tiny, 0.5 / limits().tiny), integer)
    return lax.bitcast_convert_type(bits >> limits().nmant << limits().nmant, float_dtype())


def _pair_up(values: Array, regressors: int) -> Array:
    """The products of one value for each column, laid out as `Moments.products` is."""
    row = values[..., None, :]
    crossed = values[..., values.shape[-1] - regressors :, None]
    return xp.concatenate([row * row, crossed * row], axis=-2)


def sum_products(left: Array, right: Array, regressors: int) -> Array:
    """The sums over draws of products of two (columns, 2, pairs) blocks, as `Moments.products`."""
    squares = xp.sum(left * right, axis=(1, 2))[None]
    if not regressors:
        return squares
    crossed = left[len(left) - regressors :]
    if uses_numpy():
        return xp.vstack([squares, xp.tensordot(crossed, right, ((1, 2), (1, 2)))])
    if regressors * len(left) <= _MOST_PRODUCTS_WITHOUT_MATMUL:
        return xp.concatenate([squares, xp.sum(crossed[:, None] * right, axis=(2, 3))])
    # A matrix product adds its terms one by one, which is accurate only for short runs.
    pairs = left.shape[-1]
    run = max(length for length in range(1, 513) if pairs % length == 0)
    crossed, right = (block.reshape(len(block), -1, run) for block in (crossed, right))
    runs = xp.einsum("ibr,jbr->bij", crossed, right, precision="highest")
    return xp.concatenate([squares, runs.sum(axis=0)])


def moments_from_raw_sums(block: Array) -> tuple[Moments, Array]:
    """The moments of a (columns, 2, pairs) block in one pass, and where that is safe."""
    count = block[0].size
    total, square = jnp.sum(block, axis=(1, 2)), jnp.sum(block * block, axis=(1, 2))
    mean = total / count
    in_range = (square > limits().tiny / limits().eps ** 2) & (square < limits().max / 4)
    safe = in_range & (total * mean <= _LARGEST_MEAN_SHARE * square)
    scale = power_of_two(jnp.sqrt(square / count))
    products = jnp.where(in_range, (square - total * mean) / (scale * scale), 0)[None]
    return Moments(mean, jnp.zeros_like(mean), scale, products, jnp.zeros_like(products)), safe


def moments_by_centring(
    block: Array, used: Array, count: Array, low: Array, high: Array, regressors: int = 0
) -> Moments:
    """The moments of the `count` draws that are `used`, in two passes, given their range."""
    scale = power_of_two(jnp.maximum(abs(low), abs(high)))
    # Any centre within a few standard deviations will do. Clipping makes a constant exact.
    rough = jnp.sum(jnp.where(used, block, 0), axis=(1, 2)) / count
    centre = jnp.clip(jnp.where(jnp.isfinite(rough), rough, low / 2 + high / 2), low, high)
    shrink, shift = (x[:, None, None] for x in (1 / scale, centre / scale))
    centred = fusion_barrier(lambda: jnp.where(used, block * shrink - shift, 0))
    offset = jnp.sum(centred, axis=(1, 2)) / count
    products = sum_products(centred, centred, regressors) - count * _pair_up(offset, regressors)
    return Moments(centre, offset * scale, scale, products, jnp.zeros_like(products))


def _add(total: Array, error: Array, term: Array) -> tuple[Array, Array]:
    """Add to a sum, and add what rounding lost to its error (Knuth's two-sum)."""
    result = total + term
    kept = result - total
    return result, error + ((total - (result - kept)) + (term - kept))


def merge(old: Moments, old_count: Array, new: Moments, new_count: Array) -> Moments:
    """The moments of two sets of draws together (Chan, Golub and LeVeque, 1979)."""
    regressors = len(old.products) - 1
    share = new_count / xp.maximum(old_count + new_count, 1)
    gap, gap_error = new.mean - old.mean, new.mean_error - old.mean_error
    mean = _add(old.mean, old.mean_error + share * gap_error, share * gap)

    scale = xp.maximum(old.scale, new.scale)
    old_units, new_units = (_pair_up(part.scale / scale, regressors) for part in (old, new))
    between = _pair_up((gap + gap_error) / scale, regressors) * (old_count * share)
    error = old.products_error * old_units + new.products_error * new_units
    products = _add(old.products * old_units, error, new.products * new_units + between)
    return Moments(*mean, scale, *products)


def pool(parts: Moments, counts: Any) -> Moments:
    """The moments of many sets of draws together. Their arrays and `counts` share a first axis."""
    regressors, counts = parts.products.shape[1] - 1, counts[:, None]
    shares, means = counts / counts.sum(), parts.mean + parts.mean_error
    # Clipping makes a constant exact.
    centre = xp.clip(xp.sum(shares * means, axis=0), means.min(axis=0), means.max(axis=0))
    scale = parts.scale.max(axis=0)
    gaps = (parts.mean / scale - centre / scale) + parts.mean_error / scale
    offset = xp.sum(shares * gaps, axis=0)
    within = (parts.products + parts.products_error) * _pair_up(parts.scale / scale, regressors)
    about_centre = xp.sum(within + counts[..., None] * _pair_up(gaps, regressors), axis=0)
    products = about_centre - counts.sum() * _pair_up(offset, regressors)
    return Moments(centre, offset * scale, scale, products, xp.zeros_like(products))
