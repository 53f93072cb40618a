"""Pooling independent estimates of one quantity."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.arguments import is_traced
from .._backend.precision import limits
from .._backend.pytrees import as_rows
from .._tracing.public import public
from .advice import ADVICE
from .builder import build_estimate
from .delta_method import keys_of
from .estimate import Estimate
from .intervals import t_quantile
from .reporting import report
from .status import Status, status_from

# Sound estimates are called in disagreement in about this share of merges.
_CHANCE_OF_ALARM = 1e-6
# Exact estimates may differ by this many roundings.
_ROUNDINGS = 8
_ADVICE = ADVICE | {
    Status.NOT_MIXED: (
        "The estimates differ by far more than their errors. Check that they are of one quantity."
    )
}


@public
def merge(estimates: Sequence[Estimate] | Estimate) -> Estimate:
    """One estimate from independent ones of the same quantity: a list, or the result of a `vmap`.

    Each counts by its `n`. Weights from the errors would be biased, since a run that misses a rare
    case has both a low value and a low error. The result keeps their flags, and gets `NOT_MIXED` if
    they disagree.

    Args:
        estimates: A list of estimates from different keys, or one estimate from a `vmap` over keys.

    Returns:
        An `Estimate`, whose `n` is the sum of theirs.

    Example:
        >>> import jax, jaxmc as mc
        >>> parts = [mc.estimate(jax.random.key(i), abs, mc.Normal(0, 1), 1e5) for i in range(4)]
        >>> print(mc.merge(parts).n)
        400000
    """
    parts = _as_list(estimates)
    n = sum(part.n for part in parts)
    shares = np.array([part.n / n for part in parts])

    def stacked(name: str) -> Any:
        fields = [getattr(part, name) for part in parts]
        return (
            None
            if any(x is None for x in fields)
            else jax.tree.map(lambda *x: jnp.stack(x), *fields)
        )

    def weighted(x: Array) -> Array:
        return x * jnp.asarray(shares, float).reshape(-1, *(1,) * (x.ndim - 1))

    def pooled_error(errors: Array) -> Array:
        size = jnp.maximum(errors.max(axis=0), limits().tiny)
        return size * jnp.linalg.norm(weighted(errors / size), axis=0)

    values, errors, statuses = stacked("value"), stacked("stderr"), stacked("status")
    value = jax.tree.map(lambda x: x[0] + weighted(x - x[0]).sum(axis=0), values)
    stderr = jax.tree.map(pooled_error, errors)
    if biases := [part.levels.bias for part in parts if part.levels is not None]:
        # More runs do not shrink a bias that they share.
        stderr = jax.tree.map(lambda x, *own: jnp.hypot(x, jnp.stack(own).max(0)), stderr, *biases)
    if not is_traced((values, errors)):
        _refuse_copies(values, errors)
        _refuse_shared_keys(parts)

    freedoms = np.array([part._degrees_of_freedom for part in parts], float)
    reach = t_quantile(1 - _CHANCE_OF_ALARM / len(parts), int(freedoms.min()))

    def disagrees(values: Array, errors: Array, value: Array, stderr: Array) -> Array:
        allowed = reach * jnp.hypot(errors, stderr) + _ROUNDINGS * limits().eps * abs(value)
        is_sound = (statuses == 0).reshape(-1, *(1,) * value.ndim)
        return jnp.any(is_sound & (abs(values - value) > allowed))

    flags: dict[Status, Any] = {flag: statuses & int(flag) != 0 for flag in Status}
    unseen = flags[Status.NOTHING_SEEN]
    flags[Status.NOTHING_SEEN] = unseen.all()
    flags[Status.FEW_DRAWS] |= unseen & ~unseen.all()
    apart = jax.tree.leaves(jax.tree.map(disagrees, values, errors, value, stderr))
    flags[Status.NOT_MIXED] |= jnp.any(jnp.array(apart))

    normalizer: dict[str, Any] = {}
    if (logs := stacked("log_normalizer")) is not None:
        log_normalizer = jax.nn.logsumexp(logs, b=jnp.asarray(shares, float))
        relative = stacked("log_normalizer_stderr") * jnp.exp(logs - log_normalizer)
        normalizer = {
            "log_normalizer": log_normalizer,
            "log_normalizer_stderr": pooled_error(relative),
        }
    ends = stacked("_limits")
    return report(
        build_estimate(
            value=value,
            stderr=stderr,
            n=n,
            status=status_from(flags),
            n_nonfinite=stacked("n_nonfinite").sum(),
            pareto_k=jax.tree.map(lambda k: k.max(axis=0), stacked("pareto_k")),
            ess=jax.tree.map(lambda ess: ess.sum(axis=0), stacked("ess")),
            covariance=jax.tree.map(
                lambda x: weighted(weighted(x)).sum(axis=0), stacked("covariance")
            ),
            _limits=ends
            and (
                jax.tree.map(lambda x: x.min(0), ends[0]),
                jax.tree.map(lambda x: x.max(0), ends[1]),
            ),
            _degrees_of_freedom=int(1 / np.sum(shares**2 / freedoms)),
            _keys=keys_of(parts),
            **normalizer,
        ),
        advice=_ADVICE,
    )


def _as_list(estimates: Any) -> list[Estimate]:
    if isinstance(estimates, Estimate) and np.ndim(estimates.status) == 1:
        return list(estimates)
    parts = list(estimates) if isinstance(estimates, Sequence) else []
    if not parts or not all(isinstance(p, Estimate) and not np.ndim(p.status) for p in parts):
        raise TypeError(
            "`estimates` must be a list of single estimates, or one from a single vmap."
        )
    shapes = [jax.tree.map(np.shape, part.value) for part in parts]
    if any(shape != shapes[0] for shape in shapes):
        raise ValueError(f"`estimates` must be of one quantity, but have the shapes {shapes}.")
    return parts


def _refuse_shared_keys(parts: list[Estimate]) -> None:
    own = [np.unique(part._keys, axis=0) for part in parts if part._keys is not None]
    if own and len(np.unique(np.concatenate(own), axis=0)) < sum(map(len, own)):
        raise ValueError(
            "Some of the `estimates` rest on the same key, and so are not independent. Give each "
            "run its own key."
        )


def _refuse_copies(values: Any, errors: Any) -> None:
    """Raise if all the estimates are equal. Two may agree by chance, as counts do."""
    rows = as_rows((values, errors))
    varies = any(np.any(np.asarray(x) > 0) for x in jax.tree.leaves(errors))
    if varies and len(rows) > 1 and (rows == rows[0]).all():
        raise ValueError(
            "`estimates` are all the same, and so not independent. Give each its own key."
        )
