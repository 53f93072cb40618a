"""Derivatives with error bars."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend.arguments import as_count, is_traced
from .._backend.pytrees import PyTree
from .._distributions.base.distribution import Distribution
from .._results.advice import ADVICE
from .._results.builder import build_estimate
from .._results.estimate import Estimate
from .._results.reporting import report
from .._results.status import Status, status_from
from .._streams.stream import key_data_of
from .._tracing.public import public

# A flag that chance can set in a sound run counts once a quarter of the runs have it.
_TOLERATED_SHARE = 0.24
# These count if any run has them.
_CERTAIN = (
    Status.INVALID_PARAMETER
    | Status.NONFINITE
    | Status.OUT_OF_BOUND
    | Status.BAD_SYMMETRY
    | Status.JUMP
)
_ADVICE_FOR_DERIVATIVES = ADVICE | {
    Status.NONFINITE: (
        "Every value of f was finite, but a derivative was NaN or infinite, as that of "
        "sqrt(maximum(x, 0)) is where x < 0. Keep the argument of such a function inside its "
        'domain, as in where(x > 0, sqrt(where(x > 0, x, 1)), 0), or use gradient="score".'
    )
}


@public
def sensitivity(
    key: Array, run: Callable[[Array, Any], Estimate], at: PyTree, *, replicates: int = 32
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

    Returns:
        An `Estimate` of the derivative.

    Example:
        >>> import jax, jaxmc as mc
        >>> def run(key, loc):
        ...     return mc.estimate(key, lambda x: x > 1, mc.Normal(loc, 1), 1e5)
        >>> print(f"{mc.sensitivity(jax.random.key(0), run, 0.0).value:.2f}")
        0.24
    """
    key_data_of(key)
    count = as_count(replicates, "replicates", 2)
    at = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), at)

    def value(at: PyTree, key: Array) -> tuple[Any, Estimate]:
        estimate = run(key, at)
        if not isinstance(estimate, Estimate):
            raise TypeError(f"`run` must return a jaxmc Estimate; it returned {estimate!r}.")
        return estimate.value, estimate

    def derivative(key: Array) -> Any:
        sizes = (jax.eval_shape(value, at, key)[0], at)
        outputs, inputs = (sum(leaf.size for leaf in jax.tree.leaves(tree)) for tree in sizes)
        if outputs > inputs:
            try:
                return jax.jacfwd(value, has_aux=True)(at, key)
            except TypeError as error:
                if "custom_vjp" not in str(error):  # Such a rule has only the reverse mode.
                    raise
        return jax.jacrev(value, has_aux=True)(at, key)

    derivatives, runs = lax.map(derivative, jax.random.split(key, count))
    # A distribution whose leaves are derivatives is no distribution, and would not print.
    derivatives = jax.tree.map(
        _by_name, derivatives, is_leaf=lambda node: isinstance(node, Distribution)
    )
    stderr = jax.tree.map(_standard_error, derivatives)
    shares = {flag: jnp.mean(runs.status & int(flag) != 0) for flag in Status}
    flags = {
        flag: share > (0 if flag in _CERTAIN else _TOLERATED_SHARE)
        for flag, share in shares.items()
    }
    finite = jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(stderr)]).all()
    # A jump's NaN has its own flag.
    flags[Status.NONFINITE] |= ~finite & ~flags[Status.JUMP]
    result = build_estimate(
        value=jax.tree.map(lambda x: x.mean(axis=0), derivatives),
        stderr=stderr,
        n=count * runs.n,
        status=status_from(flags),
        n_nonfinite=runs.n_nonfinite.sum(),
        pareto_k=jax.tree.map(lambda k: jnp.median(k, axis=0), runs.pareto_k),
        _degrees_of_freedom=count - 1,
    )
    values_are_finite = not is_traced(result) and not result.n_nonfinite
    return report(result, advice=_ADVICE_FOR_DERIVATIVES if values_are_finite else ADVICE)


def _by_name(node: Any) -> Any:
    if not isinstance(node, Distribution):
        return node
    leaves = jax.tree.leaves_with_path(node)
    named = {jax.tree_util.keystr(path).lstrip("."): leaf for path, leaf in leaves}
    return {name: leaf for name, leaf in named.items() if not name.endswith("_excess")}


def _standard_error(samples: Array) -> Array:
    size = abs(samples).max(axis=0)
    scaled = samples / jnp.where(size > 0, size, 1)
    return size * scaled.std(axis=0, ddof=1) / len(samples) ** 0.5
