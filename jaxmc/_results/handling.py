"""Parts, multiples and shifts of an estimate, with every field kept in step."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.arguments import as_real, is_traced
from .._backend.precision import limits
from .._backend.pytrees import PyTree, replace, same_structure
from .fields import Fields, Links
from .status import status_in

E = TypeVar("E", bound=Fields)
# These have the structure and the shapes of `value`, where a call gives them for each value.
_FOR_EACH_VALUE = "value", "stderr", "variance", "pareto_k", "r_hat", "ess", "_skewness"


def length_of(estimate: Fields) -> int:
    """That of the batch; or else of a list of values, or of the first axis of all of them."""
    if np.ndim(estimate.status) == 0 and isinstance(estimate.value, list | tuple):
        return len(estimate.value)
    lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(estimate.value)}
    if len(lengths) > 1 or () in lengths:
        raise TypeError(
            "This Estimate has no first axis to count or index along. Its values have the shapes "
            f"{jax.tree.map(np.shape, estimate.value)}."
        )
    return lengths.pop()[0]


def part_of(estimate: E, index: Any) -> E:
    """The axes that `vmap` added come first, and then those of the values."""
    value, batch = estimate.value, np.ndim(estimate.status)
    is_name = isinstance(value, dict) and isinstance(index, str if batch else str | int)
    if is_name and (isinstance(index, str) or index in value):
        return _with_values(estimate, lambda tree, _: tree[index])
    if not batch and isinstance(value, list | tuple):
        return _with_values(estimate, lambda tree, _: tree[index])

    length_of(estimate)
    steps = tuple(
        np.asarray(x) if isinstance(x, list) else x
        for x in (index if isinstance(index, tuple) else (index,))
    )
    if any(step is None or step is Ellipsis or isinstance(step, str) for step in steps):
        raise IndexError(f"Index this Estimate by numbers, slices or arrays; got {index!r}.")
    if not is_traced(steps):  # JAX would take the last entry for any that lies past it.
        for leaf in jax.tree.leaves(value):
            np.broadcast_to(0, np.shape(leaf))[steps]
    if batch and sum(np.ndim(step) > 0 for step in steps[:batch]) * sum(
        np.ndim(step) > 0 for step in steps[batch:]
    ):
        raise IndexError("Index the batch and the values by arrays in two steps.")
    if batch:
        estimate = jax.tree.map(lambda leaf: leaf[steps[:batch]], estimate)
    if len(steps) <= batch:
        return estimate

    def picked(tree: PyTree, more_axes: int) -> PyTree:
        before = (slice(None),) * (np.ndim(estimate.status) + more_axes)
        return jax.tree.map(lambda leaf: leaf[before + steps[batch:]], tree)

    return _with_values(estimate, picked)


def _with_values(estimate: E, pick: Callable[[PyTree, int], PyTree]) -> E:
    """`pick(tree, axes)` takes some of the values from a tree with `axes` more first axes."""
    changes = {
        name: pick(field, 0)
        for name in _FOR_EACH_VALUE
        if _is_like(field := getattr(estimate, name), estimate.value)
    }
    flags = pick(estimate.flags, 0)
    changes |= {"status": status_in(flags, np.ndim(estimate.status)), "_own_flags": flags}
    changes |= {"covariance": None, "coefficients": ()}
    if (links := links_of(estimate)) is not None:
        changes["_links"] = links._replace(loadings=pick(links.loadings, 0))
    if estimate._limits is not None:
        changes["_limits"] = tuple(pick(side, 0) for side in estimate._limits)
    if hasattr(estimate, "_curve"):
        changes["_curve"] = pick(estimate._curve, 0)
    if (history := estimate.history) is not None:
        changes["history"] = history._replace(
            value=pick(history.value, 1), stderr=pick(history.stderr, 1)
        )
    if (levels := estimate.levels) is not None:
        rows = {name: pick(getattr(levels, name), 1) for name in ("mean", "stderr", "variance")}
        changes["levels"] = levels._replace(**rows, bias=pick(levels.bias, 0))
    return replace(estimate, **changes)


def links_of(estimate: Fields) -> Links | None:
    """Those that it has, or else those of its own covariance."""
    values, structure = jax.tree.flatten(estimate.value)
    if (
        estimate._links is not None
        or estimate.covariance is None
        or any(map(np.iscomplexobj, values))
    ):
        return estimate._links
    batch = np.shape(estimate.status)
    source, errors = (
        jnp.concatenate([jnp.reshape(x, (*batch, -1)) for x in jax.tree.leaves(tree)], axis=-1)
        for tree in (estimate.value, estimate.stderr)
    )
    size, units = errors.shape[-1], jnp.where(errors > 0, errors, 1)
    correlation = (
        estimate.covariance.reshape(*batch, size, size) / units[..., None] / units[..., None, :]
    )
    # A covariance of tiny errors has underflowed.
    holds = ((errors == 0) | (errors * errors > limits().tiny / limits().eps)).all(
        -1, keepdims=True
    )
    ends = np.cumsum([math.prod(np.shape(x)[len(batch) :]) for x in values])
    rows = jnp.split(errors[..., None] * jnp.eye(size), ends[:-1], axis=-2)
    loadings = [x.reshape(*np.shape(value), size) for x, value in zip(rows, values, strict=True)]
    return Links(
        jnp.where(holds, source, jnp.nan),
        jnp.nan_to_num(correlation),
        jax.tree.unflatten(structure, loadings),
    )


def _is_like(field: PyTree, value: PyTree) -> bool:
    shapes = (list(map(np.shape, jax.tree.leaves(tree))) for tree in (field, value))
    return same_structure(field, value) and next(shapes) == next(shapes)


def multiple_of(estimate: E, factor: Any) -> E:
    """`factor` is one number, or an array that broadcasts to the values."""
    factor = _fitting(factor, "factor", estimate)

    def times(tree: PyTree, by: Array) -> PyTree:
        return jax.tree.map(lambda leaf: leaf * by, tree)

    size, square = abs(factor), factor * factor
    changes = {
        "value": times(estimate.value, factor),
        "stderr": times(estimate.stderr, size),
        "variance": times(estimate.variance, square),
        "_skewness": times(estimate._skewness, jnp.sign(factor)),
        "covariance": None if factor.ndim else times(estimate.covariance, square),
        "coefficients": () if factor.ndim else times(estimate.coefficients, factor),
    }

    def end(own: Array, opposite: Array, by: Array = factor) -> Array:
        """An end of a range after the scaling, which may swap the ends."""
        return jnp.where(by == 0, 0, jnp.where(by < 0, opposite, own) * by)

    if (links := links_of(estimate)) is not None:
        changes["_links"] = links._replace(loadings=times(links.loadings, factor[..., None]))
    if estimate._limits is not None:
        ends = estimate._limits, estimate._limits[::-1]
        changes["_limits"] = tuple(jax.tree.map(end, *pair) for pair in ends)
    if (curve := getattr(estimate, "_curve", None)) is not None:
        changes["_curve"] = end(curve, curve[..., ::-1], factor[..., None])
    if (history := estimate.history) is not None:
        changes["history"] = history._replace(
            value=times(history.value, factor), stderr=times(history.stderr, size)
        )
    if (levels := estimate.levels) is not None:
        factors = {"mean": factor, "stderr": size, "variance": square, "bias": size}
        changes["levels"] = levels._replace(
            **{name: times(getattr(levels, name), by) for name, by in factors.items()}
        )
    return replace(estimate, **changes)


def shifted(estimate: E, shift: Any) -> E:
    """`shift` is one number, or an array that broadcasts to the values."""
    shift = _fitting(shift, "shift", estimate)

    def moved(tree: PyTree, by: Array = shift) -> PyTree:
        return jax.tree.map(lambda leaf: leaf + by, tree)

    changes = {"value": moved(estimate.value), "_limits": moved(estimate._limits)}
    changes["_links"] = links_of(estimate)
    if (curve := getattr(estimate, "_curve", None)) is not None:
        changes["_curve"] = moved(curve, shift[..., None])
    if (history := estimate.history) is not None:
        changes["history"] = history._replace(value=moved(history.value))
    if (levels := estimate.levels) is not None:
        means = jax.tree.map(lambda x: jnp.asarray(x).at[0].add(shift), levels.mean)
        changes["levels"] = levels._replace(mean=means)
    return replace(estimate, **changes)


def _fitting(number: Any, name: str, estimate: Fields) -> Array:
    array, shapes = as_real(number, name), list(map(np.shape, jax.tree.leaves(estimate.value)))
    if any(np.broadcast_shapes(array.shape, shape) != shape for shape in shapes):
        raise ValueError(f"A {name} of shape {array.shape} does not fit values of shapes {shapes}.")
    return array
