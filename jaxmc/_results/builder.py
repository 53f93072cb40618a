"""The one builder of an `Estimate`, so that its fields always agree with each other."""

from typing import Any

import jax
from jax import Array

from .._backend.arguments import Count, is_traced
from .._backend.arrays import xp
from .._backend.pytrees import PyTree, replace
from .._streams.stream import stream_of
from .._tracing.layout import Layout
from .estimate import Estimate
from .quantiles import QuantileEstimate


def build_estimate(value: PyTree, stderr: PyTree, n: int | Count, **fields: Any) -> Estimate:
    """An estimate from pytrees of values and errors. The other `fields` are those of `Estimate`.

    The result's own `n` is a Python int. If `n` is given as a float, the caller sets that later.
    """
    size = n if is_traced(n) else float(n)
    kind = QuantileEstimate if "_curve" in fields else Estimate
    return kind(
        value=value,
        stderr=stderr,
        variance=jax.tree.map(lambda error: size * error * error, stderr),
        n=n if isinstance(n, int) else 0,
        **fields,
    )


def estimate_from_columns(
    layout: Layout,
    value: Array,
    stderr: Array,
    n: int | Count,
    *,
    pareto_k: Array | None,
    limits: tuple[Array, Array],
    skewness: Array | None = None,
    own_flags: Array | None = None,
    **fields: Any,
) -> Estimate:
    """An estimate from arrays with one entry for each real column of f's values."""

    def real_part(columns: Array) -> Any:
        return layout.unflatten(columns, lambda real, _: real)

    return build_estimate(
        layout.unflatten(value),
        layout.unflatten(stderr, xp.hypot),
        n,
        pareto_k=None if pareto_k is None else layout.unflatten(pareto_k, xp.maximum),
        _own_flags=None if own_flags is None else layout.unflatten(own_flags, xp.bitwise_or),
        _limits=tuple(map(real_part, limits)),
        _skewness=None if skewness is None else real_part(skewness),
        **fields,
    )


def with_key(estimate: Estimate, key_data: Array) -> Estimate:
    """Arithmetic on estimates must know which of them share their draws."""
    return replace(estimate, _keys=_stream_row(key_data))


@jax.jit
def _stream_row(key_data: Array) -> Array:
    return stream_of(key_data)[None]


def revised(estimate: Estimate, **changes: Any) -> Estimate:
    """The estimate with some fields changed, and a variance that follows its error and its `n`."""
    fields = vars(estimate) | changes
    del fields["variance"]
    return build_estimate(**fields)
