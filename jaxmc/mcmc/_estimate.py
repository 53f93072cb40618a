"""Estimates from the draws of Markov chains."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.precision import limits, matmul
from .._backend.pytrees import PyTree, replace
from .._backend.xla.chunks import usual_chunk
from .._controls.base import BaseControl
from .._distributions.abilities.float_limits import coarseness
from .._engine.build_problem import build_stored_problem
from .._engine.derivatives.continuity import check_derivatives, with_checked_derivatives
from .._engine.diagnostics.flags import flags_by_output, is_off_its_mean, is_unseen
from .._engine.diagnostics.rounding import is_too_coarse
from .._engine.diagnostics.tails import (
    FEWEST_CONTRIBUTORS,
    RESIDUAL_LENIENCE,
    ROUNDING_NOISE,
    is_heavy,
)
from .._engine.integrand import Integrand
from .._engine.problem import Problem
from .._engine.step import evaluation_of
from .._engine.stored_draws import StoredDraws
from .._numerics.extremes import Extremes, Tail, describe_tail
from .._numerics.moments import Moments, moments_by_centring
from .._numerics.regression import Fit
from .._points.error_models import IndependentDraws
from .._results.advice import ADVICE
from .._results.builder import estimate_from_columns
from .._results.estimate import Estimate
from .._results.reporting import report
from .._results.status import Status, status_from
from .._tracing.form import form_of
from .._tracing.public import public
from .._tracing.traced import has_fixed_noise
from ._mixing import distances_from_zero, effective_sample_size, r_hat
from ._sample import Chains

# From this R-hat on, the chains differ by about a third of the target's standard deviation.
_HIGHEST_R_HAT = 1.05
# Below this, the effective sample size is itself too rough to give an error bar.
_LOWEST_ESS = 100
# Each half of a chain needs a few pairs of lags.
_FEWEST_DRAWS = 8
# The tail is fitted to the extremes of at most this many runs of draws, of at least this length.
_MOST_RUNS = 2048
_SHORTEST_RUN = 4
# However many coefficients are fitted, the error grows by no more than one over this.
_LEAST_SHARE_LEFT = 0.01
# These flags of `sample` mean that the chains follow another law, so an estimate keeps them.
_WRONG_LAW = int(
    Status.INVALID_PARAMETER | Status.WRONG_CHANGE | Status.COARSE_DRAWS | Status.FIXED_KEY
)
_ADVICE = ADVICE | {
    Status.LOW_ESS: (
        f"The effective sample size is below {_LOWEST_ESS}, so the error bar is unreliable. Run "
        "the chains longer, or use a kernel that mixes faster."
    ),
}


@public
def estimate(
    f: Callable[..., Any],
    draws: Any,
    *,
    args: PyTree = (),
    controls: BaseControl | Sequence[BaseControl] = (),
) -> Estimate:
    """Estimate E f(X, *args) from Markov chains, with an error that allows for autocorrelation.

    The result has an `ess` and an `r_hat` for each value of `f`: the effective sample size of its
    mean (ArviZ's `method="mean"`), and the rank-normalised split R-hat.

    Args:
        f: A function of one state, as for `jaxmc.estimate`.
        draws: An array of shape `(chains, n, ...)` from any library, a pytree of them, or the
            result of `sample`.
        args: A tuple of further arguments for `f`.
        controls: Control variates. A `Stein` control needs its `target`.

    Returns:
        An `Estimate`, with `ess` and `r_hat`.

    Example:
        >>> import jax, jaxmc as mc
        >>> draws = jax.random.normal(jax.random.key(0), (4, 10_000))
        >>> est = mc.mcmc.estimate(abs, draws)
        >>> print(f"{est.value:.1f} {est.r_hat:.2f}")
        0.8 1.00
    """
    stored, chains = _as_stored(draws.draws if isinstance(draws, Chains) else draws)
    problem = build_stored_problem(f, stored, args, controls)
    regressors = problem.integrand.regressors
    if stored.draws.shape[1] < 2 * regressors:
        raise ValueError(f"`draws` are too few to fit {regressors} coefficients. Draw more.")
    result = _estimate(problem, chains)
    if isinstance(draws, Chains):
        result = replace(result, status=result.status | draws.status & _WRONG_LAW)
    return report(result, advice=_ADVICE)


def _as_stored(draws: Any) -> tuple[StoredDraws, int]:
    leaves = jax.tree.leaves(draws)
    sizes = {np.shape(leaf)[:2] for leaf in leaves}
    (chains, length, *_) = (*next(iter(sizes), ()), 0, 0)
    if len(sizes) != 1 or not chains or length < _FEWEST_DRAWS:
        raise ValueError(
            f"`draws` must have shape (chains, n, ...) in every leaf, with n at least "
            f"{_FEWEST_DRAWS}; their first axes are {sorted(sizes)}. For one chain, use "
            "draws[None]."
        )
    draws = jax.tree.map(jnp.asarray, draws)
    form = form_of(jax.eval_shape(lambda: jax.tree.map(lambda x: x[0, 0], draws)))
    return StoredDraws(
        form.absorb(draws, "draws").reshape(chains * length, -1).T, None, form
    ), chains


class _Series(NamedTuple):
    """Each column along the chains, less what the fitted controls explain of it."""

    scaled: Array
    """Centred, and in units of the moments' scale."""
    squares: Array
    ess: Array
    errors: Array
    """The standard error of each column's mean."""


@functools.partial(jax.jit, static_argnums=1)
def _estimate(problem: Problem, chains: int) -> Estimate:
    stored: Any = problem.sampler.target
    integrand, n = problem.integrand, stored.draws.shape[1]
    outputs, layout = integrand.outputs, integrand.layout
    columns = _evaluate(problem, stored.draws)
    fixed = lax.stop_gradient(columns)
    ends = fixed.min(axis=1), fixed.max(axis=1)
    moments = moments_by_centring(
        columns[:, None], jnp.array(True), jnp.array(float(n)), *ends, integrand.regressors
    )
    offsets, fit = integrand.offsets(moments), integrand.fit_on_draws(moments, float(n))
    value = integrand.controlled_means(offsets, fit.coefficients)

    moments, fit = lax.stop_gradient((moments, fit))
    series = _series(integrand, fixed, moments, fit, chains)
    ess = series.ess[:outputs]
    # Each coefficient takes up about one independent draw.
    stderr = series.errors[:outputs] / jnp.maximum(1 - fit.rank / ess, _LEAST_SHARE_LEFT)
    r_hats = lax.map(r_hat, fixed[:outputs].reshape(outputs, chains, -1))

    tail = _tail(series.scaled[:outputs])
    n_nonfinite = jnp.sum(~jnp.isfinite(fixed).all(axis=0), dtype=jnp.int32)
    is_off = is_off_its_mean(offsets, series.errors, moments.mean, IndependentDraws())
    own = _flags_of_tail(integrand, tail, series, fit) | {
        Status.NONFINITE: ~jnp.isfinite(fixed[:outputs]).all(axis=1),
        Status.NOTHING_SEEN: is_unseen(layout, moments.mean, moments.products[0]),
        Status.LOW_ESS: (ess - 2 * fit.rank < _LOWEST_ESS) & ~fit.is_exact,
        Status.NOT_MIXED: r_hats > _HIGHEST_R_HAT,
    }
    flags = own | {
        Status.NONFINITE: n_nonfinite > 0,
        Status.CONTROL_MEAN: is_off[outputs:],
        Status.STUCK: _is_stuck(stored, chains),
        Status.COARSE_DRAWS: is_too_coarse(_coarseness(stored, chains), jnp.nanmax(series.ess)),
        Status.FIXED_KEY: has_fixed_noise(problem),
    }
    is_frequency = layout.mark("b") & (not integrand.controls)
    estimate = estimate_from_columns(
        layout,
        value,
        stderr,
        n,
        pareto_k=tail.shape,
        limits=(jnp.where(is_frequency, 0, -jnp.inf), jnp.where(is_frequency, 1, jnp.inf)),
        status=status_from(flags),
        own_flags=flags_by_output(layout, own),
        n_nonfinite=n_nonfinite,
        ess=layout.unflatten(ess, jnp.minimum),
        r_hat=layout.unflatten(r_hats, jnp.maximum),
        coefficients=integrand.shaped_coefficients(fit.coefficients),
    )
    return with_checked_derivatives(estimate, problem, check_derivatives(problem, n))


def _series(
    integrand: Integrand, columns: Array, moments: Moments, fit: Fit, chains: int
) -> _Series:
    outputs, n = integrand.outputs, columns.shape[1]
    centred = (columns - moments.mean[:, None]) - moments.mean_error[:, None]
    explained = matmul(fit.coefficients, centred[integrand.first_regressor :])
    scaled = centred.at[:outputs].add(-explained) / moments.scale[:, None]
    ess = lax.map(effective_sample_size, scaled.reshape(len(scaled), chains, -1))
    squares = jnp.sum(scaled * scaled, axis=1)
    squares = squares.at[:outputs].max(jnp.where(fit.is_exact, fit.residual_squares, 0))
    return _Series(scaled, squares, ess, moments.scale * jnp.sqrt(squares / (n - 1) / ess))


def _flags_of_tail(
    integrand: Integrand, tail: Tail, series: _Series, fit: Fit
) -> dict[Status, Any]:
    lenience = RESIDUAL_LENIENCE if integrand.controls else 1
    largest_share = jnp.square(tail.largest) / series.squares[: integrand.outputs] / lenience
    varies = (tail.largest > ROUNDING_NOISE * limits().eps) & ~fit.is_exact
    # Short chains are only asked for a tenth of their runs.
    runs = series.scaled.shape[1] / _SHORTEST_RUN
    fewest = min(FEWEST_CONTRIBUTORS, runs / FEWEST_CONTRIBUTORS)
    return {
        Status.FEW_DRAWS: varies & (tail.contributors < fewest),
        Status.HEAVY_TAIL: varies & is_heavy(tail, largest_share),
    }


def _is_stuck(stored: StoredDraws, chains: int) -> Array:
    """For each chain, whether it stood still in its whole second half."""
    paths = stored.draws.reshape(len(stored.draws), chains, -1)
    halves = paths[..., -(paths.shape[-1] // 2) :]
    return jnp.all(halves == halves[..., :1], axis=(0, 2))


def _coarseness(stored: StoredDraws, chains: int) -> Array:
    """The coarseness of the real numbers that vary, in each chain's own mode."""
    draws = lax.stop_gradient(stored.draws).reshape(len(stored.draws), chains, -1)
    is_real = stored.form.continuous_numbers.reshape(-1, 1)
    places = distances_from_zero(jnp.moveaxis(draws, -1, 0))
    return coarseness(jnp.where(is_real & (places < jnp.inf), places, 0))


def _evaluate(problem: Problem, draws: Array) -> Array:
    """The columns for all draws, a chunk at a time. A NaN draw gives NaN, whatever f says."""
    count = draws.shape[1]
    chunks = -(-count // usual_chunk(problem.footprint, problem.memory()))
    padded = jnp.pad(draws, ((0, 0), (0, -count % chunks)), mode="edge")
    pieces = jnp.moveaxis(padded.reshape(len(draws), chunks, -1), 1, 0)
    values = lax.map(lambda piece: evaluation_of(problem)(piece).values, pieces)
    return jnp.moveaxis(values, 0, 1).reshape(problem.columns, -1)[:, :count]


def _tail(series: Array) -> Tail:
    """Each lane is a run of consecutive draws, so that one excursion counts about once."""
    length = max(math.ceil(series.shape[1] / _MOST_RUNS), _SHORTEST_RUN)
    runs = series[:, : series.shape[1] // length * length].reshape(len(series), 1, -1, length)
    return describe_tail(
        Extremes(runs.min(axis=-1), runs.max(axis=-1)), jnp.zeros(len(series)), series.shape[1]
    )
