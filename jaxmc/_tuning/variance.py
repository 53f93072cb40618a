"""A batch of draws, and the variance that it predicts for a nearby proposal and controls."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend.devices import DeviceAxis
from .._backend.precision import limits, matmul
from .._backend.pytrees import replace
from .._engine.problem import Problem
from .._engine.sampler import ChunkPosition
from .._engine.step import evaluation_of, root_weights, step_function, terms_from, weigh
from .._numerics.weights import normalised

# A perfect proposal has variance 0, where the log's gradient blows up. Adding the square of
# this share of the mean leaves the minimum where it is.
_SMOOTHING = 0.2
# So does a control that is trained to be exact. It adds the square of this share of f's spread.
_SMOOTHING_FOR_CONTROLS = 0.05


class Batch(NamedTuple):
    draws: Array
    outputs: Array
    """The outputs and the regressors are both weighted."""
    regressors: Array
    log_sampling: Any
    n_nonfinite: Array
    spread: Array | float = 0.0
    """That of f's own terms, if controls are in training."""


class Variance(NamedTuple):
    """Both parts are in units of the square of `scale`, which is 0 if the batch saw only zeros."""

    scaled: Array
    floor: Array
    scale: Array

    @property
    def log(self) -> Array:
        return jnp.log(self.scaled) + 2 * jnp.log(self.scale)

    @property
    def loss(self) -> Array:
        return jnp.log(self.scaled + self.floor) + 2 * jnp.log(self.scale)


def draw(
    problem: Problem, stream: Array, position: Array, pairs: int, devices: DeviceAxis
) -> Batch:
    step = step_function(problem, evaluation_of(problem, keeps_logs=True), 2 * pairs)
    batch = step(ChunkPosition(stream, position), pairs).flattened()
    columns = batch.terms
    if not problem.sampler.can_draw_target and (logs := batch.log_weights) is not None:
        # For an unnormalised target, the variance of the weights themselves is minimised.
        ones = jnp.where(logs < jnp.inf, jnp.ones_like(batch.values), jnp.nan)
        weights = normalised(logs, devices) * (2 * pairs * devices.size)
        columns = weigh(ones, root_weights(jnp.log(weights)))
    outputs, regressors, n_nonfinite = _finite_parts(problem, columns, devices)
    return Batch(batch.draws, outputs, regressors, batch.log_sampling, n_nonfinite)


def with_controls(problem: Problem, batch: Batch, devices: DeviceAxis) -> Batch:
    """A batch that was drawn with no controls, with the problem's. It does not evaluate f again."""
    columns = terms_from(problem, batch.draws, [jnp.zeros_like(batch.outputs)])
    outputs, regressors, n_nonfinite = _finite_parts(problem, columns, devices)
    gaps = batch.outputs - devices.mean(batch.outputs, axis=1, keepdims=True)
    return batch._replace(
        spread=devices.mean(abs(gaps)),
        outputs=batch.outputs + outputs,
        regressors=regressors,
        n_nonfinite=batch.n_nonfinite + n_nonfinite,
    )


def _finite_parts(problem: Problem, columns: Array, devices: DeviceAxis) -> tuple[Array, ...]:
    """Draws that are not finite are left out of the gradient, and counted for a flag."""
    finite, integrand = jnp.isfinite(columns).all(axis=0), problem.integrand
    columns = jnp.where(finite, columns, 0)
    return columns[: integrand.outputs], columns[integrand.first_regressor :], devices.sum(~finite)


def variance_of(
    problem: Problem, batch: Batch, fitted: Any, coefficients: Array, devices: DeviceAxis
) -> Variance:
    """Summed over f's values, if `fitted` took the place of that part of the problem's proposal.

    It is None if the proposal stays as it is.
    """
    terms = batch.outputs
    if len(batch.regressors):
        terms = terms - matmul(coefficients, batch.regressors)
    # The outputs count too, so that a control which cancels them is not taken for a miss.
    scale = devices.max(jnp.maximum(abs(terms), abs(batch.outputs)))
    unit = jnp.where(scale > 0, scale, 1)
    means = devices.mean(lax.stop_gradient(terms), axis=1, keepdims=True)
    means = jnp.clip(means / unit, -1, 1)
    share, floor = jnp.ones(()), jnp.square(_SMOOTHING_FOR_CONTROLS * batch.spread / unit)
    if fitted is not None:
        density = _swap_fitted(problem.sampler.proposal, fitted)._density()
        share = jnp.exp(density(problem.sampler.as_sampled(batch.draws)) - batch.log_sampling)
        floor += jnp.square(_SMOOTHING * jnp.max(abs(means)))
    squares = devices.sum(share * jnp.square(terms / unit / share - means))
    return Variance(squares / (terms.shape[1] * devices.size - 1) + limits().eps ** 2, floor, scale)


def _swap_fitted(proposal: Any, fitted: Any) -> Any:
    """The proposal with another fitted part. Its defensive parts stay where they are."""
    if len(jax.tree.leaves(proposal)) == len(jax.tree.leaves(fitted)):
        return fitted
    return replace(proposal, components=(fitted, *proposal.components[1:]))
