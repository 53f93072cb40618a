"""Derivatives with error bars."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._distributions.base import Distribution
from .._numerics.arrays import as_count
from .._points.stream import key_words
from .estimate import report
from .result import Estimate
from .status import Status, combine

_CERTAIN = Status.INVALID_PARAMETER | Status.NONFINITE | Status.OUT_OF_BOUND | Status.BAD_SYMMETRY


def sensitivity(
    key: Array, run: Callable[[Array, Any], Estimate], at: Any, *, replicates: int = 32
) -> Estimate:
    """The derivative of `run(key, at).value` with respect to `at`, with its standard error.

    It is the mean of `jax.jacobian` over independent runs, so it works for every estimator and
    form of the gradient. `value` has the structure that `jax.jacobian` gives, and `n` is the total
    over the runs. A flag is set if a quarter of the runs have it.

    Args:
        key: A JAX PRNG key.
        run: A function of a key and the parameters, which returns an `Estimate`.
        at: The parameters: a number, an array, or a pytree of them.
        replicates: The number of runs.

    >>> import jax, jaxmc as mc
    >>> def run(key, loc):
    ...     return mc.estimate(key, lambda x: x > 1, mc.Normal(loc, 1), 1e5)
    >>> print(f"{mc.sensitivity(jax.random.key(0), run, 0.0).value:.2f}")
    0.24
    """
    key_words(key)
    count = as_count(replicates, "replicates", 2)
    at = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), at)

    def value(at: Any, key: Array) -> tuple[Any, Estimate]:
        estimate = run(key, at)
        if not isinstance(estimate, Estimate):
            raise TypeError(f"`run` must return a jaxmc Estimate; it returned {estimate!r}.")
        return estimate.value, estimate

    def derivative(key: Array) -> Any:
        sizes = (jax.eval_shape(value, at, key)[0], at)
        outputs, inputs = (sum(leaf.size for leaf in jax.tree.leaves(tree)) for tree in sizes)
        mode = jax.jacrev if outputs <= inputs else jax.jacfwd
        return mode(value, has_aux=True)(at, key)

    slopes, runs = lax.map(derivative, jax.random.split(key, count))
    # A distribution whose leaves are derivatives is no distribution, and would not print.
    slopes = jax.tree.map(_by_name, slopes, is_leaf=lambda node: isinstance(node, Distribution))
    stderr = jax.tree.map(_standard_error, slopes)
    shares = {flag: jnp.mean(runs.status & int(flag) != 0) for flag in Status}
    doubts = {flag: share > (0 if flag in _CERTAIN else 0.24) for flag, share in shares.items()}
    finite = jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(stderr)]).all()
    result = Estimate(
        value=jax.tree.map(lambda x: x.mean(axis=0), slopes),
        stderr=stderr,
        variance=jax.tree.map(lambda error: float(count * runs.n) * error * error, stderr),
        n=count * runs.n,
        status=combine(doubts | {Status.NONFINITE: doubts[Status.NONFINITE] | ~finite}),
        n_nonfinite=runs.n_nonfinite.sum(),
        pareto_k=jax.tree.map(lambda k: jnp.median(k, axis=0), runs.pareto_k),
        _degrees_of_freedom=count - 1,
    )
    return report(result)


def _by_name(node: Any) -> Any:
    if not isinstance(node, Distribution):
        return node
    leaves = jax.tree.leaves_with_path(node)
    return {jax.tree_util.keystr(path).lstrip("."): leaf for path, leaf in leaves}


def _standard_error(samples: Array) -> Array:
    size = abs(samples).max(axis=0)
    scaled = samples / jnp.where(size > 0, size, 1)
    return size * scaled.std(axis=0, ddof=1) / len(samples) ** 0.5
