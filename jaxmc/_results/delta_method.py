"""A function of estimates, with its error by the delta method.

Values of one run are correlated, and so are runs that share a key. Where the correlation is not
known, the errors add up as if it were perfect, so the result's error is never too small.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.autodiff import safe_divide, safe_sqrt
from .._backend.precision import limits, matmul
from .._backend.pytrees import PyTree
from .._tracing.layout import Layout, flatten_values
from .fields import Fields, Links
from .handling import links_of
from .intervals import t_quantile
from .status import Status, status_in

# Linearity is checked at this many pairs of points, two standard errors from the values.
_PROBES = 8
# A larger misfit there, as a share of two errors, is flagged. 1 / x has it from an error of 13% on.
_LARGEST_MISFIT = 0.35
# The function's own rounding may be this many times that of its result.
_ROUNDINGS = 16
# Up to this many values, derivatives are taken forwards, which also works through a while_loop.
_MOST_FORWARD = 1024


class _Operand(NamedTuple):
    """An estimate as arrays with the axes (members of a vmap, real columns)."""

    values: Array
    errors: Array
    flags: Array
    links: Links | None
    keys: Array | None
    present: Callable[[Array], PyTree]


def propagated(fn: Callable[..., PyTree], estimates: Sequence[Fields]) -> dict[str, Any]:
    """The fields of the estimate `fn(*values)`. Of two operands, neither may be a batch."""
    operands = list(map(_operand, estimates))
    values = [operand.values for operand in operands]

    def outputs(values: list[Array]) -> tuple[Array, Layout]:
        return flatten_values(
            fn(*(x.present(y) for x, y in zip(operands, values, strict=True))), "fn"
        )

    centre, layout = outputs(values)
    is_wide = sum(x.size for x in values) > max(_MOST_FORWARD, len(centre))
    slopes = (jax.jacrev if is_wide else jax.jacfwd)(lambda x: outputs(x)[0])(values)
    errors, loadings = zip(*map(_member_errors, slopes, operands), strict=True)
    links, is_joint = _joined([operand.links for operand in operands], loadings)
    keys = _all_keys(operands)
    stderr = _total_error(jnp.concatenate(errors, axis=1), keys)
    if links is not None and len(operands) > 1:
        stderr = jnp.where(
            is_joint, _deviation(links.loadings, links.correlation, stderr[:, None])[:, 0], stderr
        )

    def misfit(sign: Array, *steps: Array) -> Array:
        moved = outputs([x + sign * step for x, step in zip(values, steps, strict=True)])[0]
        return abs(moved - centre - sign * _change(slopes, steps))

    steps = [_probes(x, is_joint, place) for place, x in enumerate(operands)]
    misfits = jax.vmap(lambda sign: jax.vmap(misfit, (None, *[0] * len(steps)))(sign, *steps))(
        jnp.array([-2.0, 2.0])
    )
    sizes = abs(centre) + _change([abs(x) for x in slopes], [abs(x) for x in values])
    is_linear = (misfits <= 2 * _LARGEST_MISFIT * stderr + _ROUNDINGS * limits().eps * sizes).all(
        (0, 1)
    )
    flags = jnp.where(is_linear, 0, int(Status.NONLINEAR)).astype(jnp.int32)
    for slope, operand in zip(slopes, operands, strict=True):
        # A flat result may be flat only because a value is wrong, so it takes all the flags.
        is_used = (slope != 0) | ~slope.any((1, 2), keepdims=True)
        flags |= lax.reduce_or(jnp.where(is_used, operand.flags, 0), (1, 2))

    n = max(x.n * math.prod(np.shape(x.status)) for x in estimates)
    errors_by_value = layout.unflatten(stderr, jnp.hypot)
    is_linked = links is not None and len(values[0]) == 1 and not layout.mark("c").any()
    return {
        "value": layout.unflatten(centre),
        "stderr": errors_by_value,
        "variance": jax.tree.map(lambda error: float(n) * error * error, errors_by_value),
        "n": n,
        "status": status_in(flags, 0),
        "n_nonfinite": sum(jnp.sum(x.n_nonfinite, dtype=jnp.int32) for x in estimates),
        "_own_flags": layout.unflatten(flags, jnp.bitwise_or),
        "_degrees_of_freedom": min(x._degrees_of_freedom for x in estimates),
        "_keys": None if keys is None else keys.reshape(-1, 2),
        "_links": _for_result(links, layout) if links and is_linked else None,
    }


def _operand(estimate: Fields) -> _Operand:
    batch = np.shape(estimate.status)

    def flat(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda x: jnp.reshape(x, (-1, *np.shape(x)[len(batch) :])), tree)

    layout = flatten_values(jax.tree.map(lambda x: x[0], flat(estimate.value)), "value")[1]

    def columns(tree: PyTree, trailing: int = 0) -> Array:
        """Both parts of a complex value have its error and its flags."""
        pairs = zip(jax.tree.leaves(flat(tree)), layout.slots, strict=True)
        rows = [
            [x.reshape(len(x), -1, *x.shape[x.ndim - trailing :])] * (1 + (slot.kind == "c"))
            for x, slot in pairs
        ]
        return jnp.concatenate(sum(rows, []), axis=1)

    def present(values: Array) -> PyTree:
        trees = jax.vmap(layout.unflatten)(values)
        return jax.tree.map(lambda x: x.reshape(*batch, *x.shape[1:]), trees)

    stderr, links = estimate.stderr, links_of(estimate)
    if estimate.levels is not None:
        stderr = estimate.levels._reach(stderr, t_quantile(0.95, estimate._degrees_of_freedom))
    if links is not None:
        links = Links(flat(links.source), flat(links.correlation), columns(links.loadings, 1))
    values = jax.vmap(lambda x: flatten_values(x, "value")[0])(flat(estimate.value))
    return _Operand(
        values, columns(stderr), columns(estimate.flags), links, flat(estimate._keys), present
    )


def _change(slopes: Sequence[Array], steps: Sequence[Array]) -> Array:
    """A value that an output does not depend on may be NaN."""
    terms = (jnp.where(x == 0, 0, x * y).sum((1, 2)) for x, y in zip(slopes, steps, strict=True))
    return sum(terms, jnp.zeros(()))


def _member_errors(slopes: Array, operand: _Operand) -> tuple[Array, Array | None]:
    """What each member adds to each output's error; and the outputs' loadings, if it has links."""
    bounds = jnp.where(slopes == 0, 0, abs(slopes) * operand.errors).sum(axis=2)
    if (links := operand.links) is None:
        return bounds, None
    loadings = matmul(slopes[:, :, None], jnp.nan_to_num(links.loadings))[:, :, 0]
    is_known = jnp.isfinite(links.source).all(axis=1)
    return jnp.where(is_known, _deviation(loadings, links.correlation, bounds), bounds), loadings


def _deviation(loadings: Array, correlation: Array, bounds: Array) -> Array:
    """In units of the bounds, no square underflows. The correlations are rounded, hence a floor."""
    scaled = safe_divide(loadings, bounds[..., None])
    squares = (matmul(scaled[:, :, None], correlation)[:, :, 0] * scaled).sum(axis=2)
    return bounds * safe_sqrt(jnp.maximum(squares, limits().eps))


def _joined(links: list[Links | None], loadings: Sequence[Any]) -> tuple[Links | None, Array]:
    """The links of the outputs, and whether all the operands are parts of one run."""
    first, last = links[0], links[-1]
    if first is None or last is None or first.source.shape != last.source.shape:
        return None, jnp.array(False)
    is_joint = (first.source == last.source).all() & (first.correlation == last.correlation).all()
    source = jnp.where(is_joint, first.source, jnp.nan)
    return Links(source, first.correlation, sum(loadings)), is_joint


def _for_result(links: Links, layout: Layout) -> Links:
    return Links(links.source[0], links.correlation[0], layout.unflatten(links.loadings[:, 0]))


def _all_keys(operands: list[_Operand]) -> Array | None:
    """With the axes (members, their keys, words). The shorter lists repeat their last key."""
    known = [operand.keys for operand in operands if operand.keys is not None]
    if len(known) < len(operands):
        return None
    count = max(keys.shape[1] for keys in known)
    return jnp.concatenate([x[:, np.minimum(np.arange(count), x.shape[1] - 1)] for x in known])


def _total_error(errors: Array, keys: Array | None) -> Array:
    """The errors of members that share a key add up, and the others add in squares."""
    bounds = errors.sum(axis=1)
    if keys is None or len(keys) == 1:
        return bounds
    size = keys.shape[0] * keys.shape[1]
    groups = jnp.unique(keys.reshape(-1, 2), axis=0, size=size, return_inverse=True)[1]
    groups = jnp.sort(groups.reshape(keys.shape[:2]))
    shares = safe_divide(errors, bounds[:, None]).T
    entries = (shares[:, None] * (jnp.diff(groups, prepend=-1) > 0)[..., None]).reshape(size, -1)
    totals = jax.ops.segment_sum(entries, groups.ravel(), size)
    squares = sum(
        sign * jnp.square(x).sum(0) for sign, x in ((1, shares), (1, totals), (-1, entries))
    )
    return bounds * safe_sqrt(jnp.minimum(squares, 1))


def _probes(operand: _Operand, is_joint: Array, place: int) -> Array:
    """Steps of one standard error in each value, which follow the correlations that are known."""

    def signs(seed: int, shape: tuple[int, ...]) -> Array:
        return jnp.asarray(np.random.default_rng(seed).choice([-1, 1], (_PROBES, *shape)), float)

    errors, links = lax.stop_gradient((operand.errors, operand.links))
    apart = signs(place, errors.shape) * errors
    if links is None:
        return apart
    variances, axes = jnp.linalg.eigh(links.correlation)
    along = signs(0, variances.shape) * safe_sqrt(variances)
    together = matmul(matmul(links.loadings, axes), along[..., None])[..., 0]
    return jnp.where(is_joint, together, apart)
