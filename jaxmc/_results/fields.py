"""The numbers that an `Estimate` holds. Its docstring describes them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.modes import with_usual_modes_in_methods
from .._backend.pytrees import PyTree, pytree, static
from .levels import Levels
from .status import status_in

NORMAL_DEGREES = 10**9
"""Degrees of freedom that make a t interval a normal one."""


class History(NamedTuple):
    n: Any
    value: PyTree
    stderr: PyTree


class Links(NamedTuple):
    """How the errors of some values follow from those of one run, whose covariance is known."""

    source: Array
    """The values of that run, which tell it from others. They are NaN if the links do not hold."""
    correlation: Array
    loadings: PyTree
    """Like the values, with a last axis for the standardised errors of that run."""


@pytree
@with_usual_modes_in_methods
class Fields:
    value: PyTree
    stderr: PyTree
    variance: PyTree
    n: int = static()
    status: Array
    n_nonfinite: Array
    pareto_k: PyTree = None
    ess: Any = None
    r_hat: PyTree = None
    coefficients: tuple[Any, ...] = ()
    covariance: Array | None = None
    log_normalizer: Array | None = None
    log_normalizer_stderr: Array | None = None
    tuned: Any = None
    failure_point: PyTree = None
    stopped: str | None = static(default=None)
    history: History | None = None
    reliability_index: Array | None = None
    importance_factors: PyTree = None
    levels: Levels | None = None
    _limits: tuple[Any, Any] | None = None
    """Where the variance would vanish, below and above each value."""
    _skewness: PyTree = None
    """The skewness of each value's estimate, where it rests on a few replicates."""
    _own_flags: PyTree = None
    """With several values, those flags of each that may be about it alone."""
    _degrees_of_freedom: int = static(default=NORMAL_DEGREES)
    _keys: Array | None = None
    """A row for the stream of each run that it rests on. None if those are not known."""
    _links: Links | None = None

    @property
    def ok(self) -> Array:
        """Whether no flag is set."""
        return self.status == 0

    @property
    def flags(self) -> PyTree:
        """The status of each value, shaped like `value`. A flag of the whole run is set for all."""
        own = self._own_flags
        shared = self.status if own is None else self.status & ~status_in(own, np.ndim(self.status))

        def of_leaf(value: Array, own: Any = 0) -> Array:
            index = (..., *(None,) * (np.ndim(value) - np.ndim(self.status)))
            return jnp.broadcast_to(own & self.status[index] | shared[index], np.shape(value))

        return jax.tree.map(of_leaf, self.value, *[own] * (own is not None))
