"""Estimates from the draws of Markov chains."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.precision import limits, matmul
from .._backend.pytrees import replace
from .._controls.base import BaseControl
from .._distributions.base.distribution import coarseness
from .._engine.build_problem import build_problem
from .._engine.derivatives.continuity import judge_derivatives, with_verdict
from .._engine.diagnostics.flags import FEWEST_CONTRIBUTORS, is_heavy, is_too_coarse, unseen
from .._engine.finalise import shaped_coefficients
from .._engine.plan import usual_chunk
from .._engine.problem import Problem
from .._engine.solve import report
from .._engine.stored_draws import StoredDraws
from .._numerics.extremes import Extremes, Tail, describe_tail
from .._numerics.moments import moments_by_centring
from .._numerics.regression import CONSTANT, regress
from .._results.advice import ADVICE
from .._results.estimate import Estimate
from .._results.status import Status, status_from
from .._tracing.form import form_of
from .._tracing.public import public
from .._tracing.traced import has_fixed_noise
from ._mixing import distances_from_zero, effective_sample_size, r_hat
from ._sample import Chains

_HIGHEST_R_HAT, _LOWEST_ESS = 1.05, 100
_FEWEST_DRAWS, _MOST_RUNS, _WRONG_MEAN_ERRORS = 8, 2048, 6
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
    args: Any = (),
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
    """
    record, chains = _as_record(draws.draws if isinstance(draws, Chains) else draws)
    problem = build_problem(f, record, args, controls=controls)
    if record.draws.shape[1] < 2 * problem.regressors:
        raise ValueError(
            f"`draws` are too few to fit {problem.regressors} coefficients. Draw more."
        )
    result = _estimate(problem, chains)
    if isinstance(draws, Chains):
        result = replace(result, status=result.status | draws.status & _WRONG_LAW)
    return report(result, advice=_ADVICE)


def _as_record(draws: Any) -> tuple[StoredDraws, int]:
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


@functools.partial(jax.jit, static_argnums=1)
def _estimate(problem: Problem, chains: int) -> Estimate:
    record: Any = problem.dist
    outputs, layout, n = problem.outputs, problem.f.layout, record.draws.shape[1]
    columns = _evaluate(problem, record.draws)
    fixed = lax.stop_gradient(columns)
    block, ends = columns[:, None], (fixed.min(axis=1), fixed.max(axis=1))
    moments = moments_by_centring(
        block, jnp.array(True), jnp.array(float(n)), *ends, problem.regressors
    )
    known = jnp.concatenate([jnp.zeros(outputs), *(c.mean for c in problem.given + problem.fitted)])
    offsets = (moments.mean - known) + moments.mean_error
    first_fitted = len(known) - problem.regressors
    fit = regress(moments, outputs, float(n), known[first_fitted:])
    value = offsets[:outputs] - jnp.sum(fit.slopes * offsets[first_fitted:], axis=1)
    for control in problem.given:
        value = value + control.times(control.mean[:, None])[:, 0]

    moments, fit = lax.stop_gradient((moments, fit))
    centred = (fixed - moments.mean[:, None]) - moments.mean_error[:, None]
    left = centred.at[:outputs].add(-matmul(fit.slopes, centred[first_fitted:]))
    scaled = left / moments.scale[:, None]
    ess = lax.map(effective_sample_size, scaled.reshape(len(left), chains, -1))
    squares = jnp.sum(scaled * scaled, axis=1)
    squares = squares.at[:outputs].max(jnp.where(fit.is_exact, fit.residual_squares, 0))
    errors = moments.scale * jnp.sqrt(squares / (n - 1) / ess)
    # Each coefficient takes up about one independent draw.
    used_up = fit.rank / ess[:outputs]
    stderr = errors[:outputs] / jnp.maximum(1 - used_up, 0.01)
    r_hats = lax.map(r_hat, fixed[:outputs].reshape(outputs, chains, -1))

    tail = _tail(scaled[:outputs])
    share = jnp.square(tail.largest) / squares[:outputs] / (6 if problem.controls else 1)
    varies = (tail.largest > 256 * limits().eps) & ~fit.is_exact
    halves = record.draws.reshape(len(record.draws), chains, -1)[..., -(n // chains // 2) :]
    n_nonfinite = jnp.sum(~jnp.isfinite(fixed).all(axis=0), dtype=jnp.int32)
    allowed = _WRONG_MEAN_ERRORS * errors + CONSTANT * limits().eps * abs(moments.mean)
    flags = {
        Status.NONFINITE: n_nonfinite > 0,
        Status.NOTHING_SEEN: unseen(problem, moments.mean[:outputs], moments.products[0, :outputs]),
        Status.FEW_DRAWS: varies & (tail.contributors < min(FEWEST_CONTRIBUTORS, n / 40)),
        Status.HEAVY_TAIL: varies & is_heavy(tail.shape, tail.size, share),
        Status.CONTROL_MEAN: (abs(offsets) > allowed)[outputs:],
        Status.LOW_ESS: (ess[:outputs] - 2 * fit.rank < _LOWEST_ESS) & ~fit.is_exact,
        Status.STUCK: jnp.all(halves == halves[..., :1], axis=(0, 2)),
        Status.NOT_MIXED: r_hats > _HIGHEST_R_HAT,
        Status.COARSE_DRAWS: is_too_coarse(_coarseness(record, chains), jnp.nanmax(ess)),
        Status.FIXED_KEY: has_fixed_noise(problem),
    }
    is_frequency = layout.mark("b") & (not problem.controls)
    bounds = jnp.where(is_frequency, 0, -jnp.inf), jnp.where(is_frequency, 1, jnp.inf)
    estimate = Estimate(
        value=layout.unflatten(value),
        stderr=layout.unflatten(stderr, jnp.hypot),
        variance=layout.unflatten(n * stderr * stderr, jnp.add),
        n=n,
        status=status_from(flags),
        n_nonfinite=n_nonfinite,
        pareto_k=layout.unflatten(tail.shape, jnp.maximum),
        ess=layout.unflatten(ess[:outputs], jnp.minimum),
        r_hat=layout.unflatten(r_hats, jnp.maximum),
        coefficients=shaped_coefficients(problem, fit.slopes),
        _limits=tuple(layout.unflatten(x, lambda real, _: real) for x in bounds),
    )
    return with_verdict(
        estimate, problem, judge_derivatives(replace(problem, gradient="pathwise"), n)
    )


def _coarseness(record: StoredDraws, chains: int) -> Array:
    """Of the real numbers that vary. Each chain may lie in a narrow mode of its own."""
    draws = lax.stop_gradient(record.draws).reshape(len(record.draws), chains, -1)
    is_real = record.form.continuous_numbers.reshape(-1, 1)
    places = distances_from_zero(jnp.moveaxis(draws, -1, 0))
    return coarseness(jnp.where(is_real & (places < jnp.inf), places, 0))


def _evaluate(problem: Problem, draws: Array) -> Array:
    """The columns for all draws, a chunk at a time. A NaN draw gives NaN, whatever f says."""
    count = draws.shape[1]
    chunks = -(-count // usual_chunk(problem.footprint))
    padded = jnp.pad(draws, ((0, 0), (0, -count % chunks)), mode="edge")
    pieces = jnp.moveaxis(padded.reshape(*problem.dist.event_shape, chunks, -1), -2, 0)
    columns = jnp.moveaxis(lax.map(problem.evaluate, pieces), 0, 1).reshape(problem.values, -1)
    return jnp.where(jnp.isnan(draws).any(axis=0), jnp.nan, columns[:, :count])


def _tail(series: Array) -> Tail:
    """Each lane is a run of consecutive draws, so that one excursion counts about once."""
    length = max(math.ceil(series.shape[1] / _MOST_RUNS), 4)
    runs = series[:, : series.shape[1] // length * length].reshape(len(series), 1, -1, length)
    return describe_tail(
        Extremes(runs.min(axis=-1), runs.max(axis=-1)), jnp.zeros(len(series)), series.shape[1]
    )
