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

from .._backend.arguments import is_traced
from .._backend.autodiff import safe_divide, safe_sqrt
from .._backend.precision import limits, matmul
from .._backend.pytrees import PyTree
from .._tracing.layout import Layout, flatten_values
from .._tracing.traced import explaining_trace_errors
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
    unlinked: Array
    """The part of each error that the links do not explain, such as a floor."""
    n: int
    flags: Array
    links: Links | None
    keys: Array | None
    present: Callable[[Array], PyTree]


def propagated(fn: Callable[..., PyTree], estimates: Sequence[Fields]) -> dict[str, Any]:
    """The fields of the estimate `fn(*values)`. Of two operands, neither may be a batch."""
    operands = list(map(_operand, estimates))
    values = [operand.values for operand in operands]

    def outputs(values: list[Array]) -> tuple[Array, Layout]:
        with explaining_trace_errors("fn"):
            found = fn(*(x.present(y) for x, y in zip(operands, values, strict=True)))
        return flatten_values(found, "fn")

    centre, layout = outputs(values)
    is_wide = sum(x.size for x in values) > max(_MOST_FORWARD, len(centre))
    slopes = (jax.jacrev if is_wide else jax.jacfwd)(lambda x: outputs(x)[0])(values)
    loadings = list(map(_loadings, slopes, operands))
    links, is_joint = _joined([operand.links for operand in operands], loadings)
    bounds, unlinked = (
        [_bounds(slope, getattr(x, name)) for slope, x in zip(slopes, operands, strict=True)]
        for name in ("errors", "unlinked")
    )
    errors = map(_member_errors, operands, loadings, bounds, unlinked)
    stderr = _total_error(jnp.concatenate(list(errors), axis=1), _all_keys(operands))
    if links is not None and len(operands) > 1:
        joint = operands[0]._replace(links=links)
        together = _member_errors(joint, links.loadings, jnp.add(*bounds), jnp.add(*unlinked))
        stderr = jnp.where(is_joint, together[:, 0], stderr)
    # A difference of large values keeps their rounding.
    sizes = _change([abs(x) for x in slopes], [abs(x) for x in values])
    stderr = jnp.maximum(stderr, limits().eps / 2 * sizes)

    def misfit(sign: Array, *steps: Array) -> Array:
        moved = outputs([x + sign * step for x, step in zip(values, steps, strict=True)])[0]
        return abs(moved - centre - sign * _change(slopes, steps))

    steps = [_probes(x, is_joint, place) for place, x in enumerate(operands)]
    misfits = jax.vmap(lambda sign: jax.vmap(misfit, (None, *[0] * len(steps)))(sign, *steps))(
        jnp.array([-2.0, 2.0])
    )
    rounding = _ROUNDINGS * limits().eps * (abs(centre) + sizes)
    is_linear = (misfits <= 2 * _LARGEST_MISFIT * stderr + rounding).all((0, 1))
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
        "_keys": keys_of(estimates),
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
    errors = unlinked = columns(stderr)
    if links is not None:
        links = Links(flat(links.source), flat(links.correlation), columns(links.loadings, 1))
        linked = _deviation(jnp.moveaxis(links.loadings, 0, 1), links.correlation, errors.T).T
        unlinked = errors * safe_sqrt(jnp.maximum(1 - safe_divide(linked, errors) ** 2, 0))
    values = jax.vmap(lambda x: flatten_values(x, "value")[0])(flat(estimate.value))
    flags, keys = columns(estimate.flags), flat(estimate._keys)
    return _Operand(values, errors, unlinked, estimate.n, flags, links, keys, present)


def _change(slopes: Sequence[Array], steps: Sequence[Array]) -> Array:
    """A value that an output does not depend on may be NaN."""
    terms = (jnp.where(x == 0, 0, x * y).sum((1, 2)) for x, y in zip(slopes, steps, strict=True))
    return sum(terms, jnp.zeros(()))


def _bounds(slopes: Array, errors: Array) -> Array:
    """What each member would add to each output's error, if its errors all pulled one way."""
    return jnp.where(slopes == 0, 0, abs(slopes) * errors).sum(axis=2)


def _loadings(slopes: Array, operand: _Operand) -> Array | None:
    if operand.links is None:
        return None
    return matmul(slopes[:, :, None], jnp.nan_to_num(operand.links.loadings))[:, :, 0]


def _member_errors(operand: _Operand, loadings: Any, bounds: Array, unlinked: Array) -> Array:
    """What each member adds to each output's error."""
    if (links := operand.links) is None:
        return bounds
    linked = jnp.hypot(_deviation(loadings, links.correlation, bounds), unlinked)
    # Values that agree on every draw may part on the next, so one draw's effect is a floor.
    one_draw = abs(loadings).sum(axis=2) / math.sqrt(max(operand.n, 1))
    is_known = jnp.isfinite(links.source).all(axis=1)
    return jnp.where(is_known, jnp.minimum(jnp.maximum(linked, one_draw), bounds), bounds)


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


def keys_of(estimates: Sequence[Fields]) -> Array | None:
    """All that they rest on. Outside a trace, a long sum of estimates meets only a few shapes."""
    if any(estimate._keys is None for estimate in estimates):
        return None
    keys: Any = [estimate._keys for estimate in estimates]
    if is_traced(keys):
        return jnp.concatenate([x.reshape(-1, 2) for x in keys])
    keys = np.unique(np.concatenate([np.reshape(np.asarray(x), (-1, 2)) for x in keys]), axis=0)
    return jnp.asarray(np.resize(keys, (4 ** math.ceil(math.log2(len(keys)) / 2), 2)))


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
