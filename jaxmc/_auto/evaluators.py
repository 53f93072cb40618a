"""Answering the tuner's requests for values: within a trace, or by two small programs."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.arrays import using_numpy, xp
from .._backend.precision import as_float64, float_dtype
from .._backend.threads import one_blas_thread
from .._backend.xla.compiling import CpuProgram
from .._distributions.base.host_fits import Fits, fits_on_host, using_fits
from .._distributions.combinators.joint import Joint
from .._distributions.families.bernoulli import Bernoulli
from .._engine.eager import Watcher
from .._engine.problem import Problem
from .._proposals.normal_scores import NormalScoreTarget
from .._streams.normals import log_standard_normal, standard_normal
from .._streams.stream import SMALLEST_TAIL
from .._tracing.traced import traced_in
from .exceedance import Exceedance
from .tuner.constants import BATCH_UNIT, BISECTIONS
from .tuner.objective import Differentiator, Evaluations, Objective

Scorer = Callable[[Array], tuple[Array, Array]]
"""From normal scores to a tail's scores, and their gradients or zeros."""
# Ascents ask for a few gradients at a time, and a larger block would be mostly padding.
_GRADIENT_BLOCK = 128


def traced_objective(problem: Problem) -> Objective:
    to_arguments = problem.sampler.argument_function()

    def evaluate(z: Array) -> Evaluations:
        return _completed(_evaluations(problem, z, to_arguments(z)[0]), z)

    return _objective(problem, evaluate)


@dataclasses.dataclass
class Tally:
    count: int = 0
    """The evaluations so far."""
    watcher: Watcher = lambda _: None

    def add(self, count: int) -> None:
        self.count += count
        self.watcher(self.count)


def eager_objective(
    problem: Problem, batch: int, watcher: Watcher = lambda _: None
) -> tuple[Objective, Tally]:
    """The objective for a tuner on NumPy, whose usual request is for `batch` points.

    Each shape would compile again, so requests are cut and padded to that one. A tail takes many
    single gradients, and a search for cuts many small steps, which get a shape of their own. A
    function on the host is never shown padding: its program compiles quickly.
    """
    is_tail = isinstance(problem.integrand.f, Exceedance)
    gradient_size = problem.sampler.nominal._point_dimension + 1 if is_tail else 0
    has_cuts = bisections_for_cuts(problem) is not None
    small = max(gradient_size, has_cuts * BATCH_UNIT)
    calls_host, tally = problem.calls_host, Tally(watcher=watcher)

    def evaluate(z: Array) -> Evaluations:
        count, rounded = z.shape[1], np.asarray(z, float_dtype())
        size = count if calls_host else small if count <= small else batch
        arguments = arguments_at(problem, rounded, small if has_cuts and count <= small else batch)
        told = _in_blocks(
            functools.partial(_compiled_evaluations, problem), size, rounded, arguments
        )
        tally.add(count)
        return _completed(as_float64(told), z.astype(float))

    with using_numpy():
        return _objective(jax.device_get(problem), evaluate), tally


def eager_differentiator(problem: Problem, tally: Tally) -> Differentiator | None:
    """As `eager_objective`, with the gradient of the log mass or the score, if there is one."""
    f = problem.integrand.f
    is_flat = problem.sampler.can_draw_target and f.layout.mark("bi").all()
    if (is_flat and not isinstance(f, Exceedance)) or not _can_trace(_with_gradients, problem):
        return None
    program = functools.partial(_compiled_with_gradients, problem, fits_on_host(problem.sampler))

    def differentiate(z: Array) -> tuple[Evaluations, Array]:
        told, gradients = as_float64(
            _in_blocks(program, _GRADIENT_BLOCK, np.asarray(z, float_dtype()))
        )
        tally.add(z.shape[1])
        return _completed(told, z), np.nan_to_num(gradients, posinf=0, neginf=0)

    return differentiate


def _with_gradients(problem: Problem, fits: Fits, z: Array) -> tuple[Evaluations, Array]:
    def height(z: Array) -> tuple[Array, Evaluations]:
        with using_fits(problem.sampler, fits):
            told = _evaluations(problem, z, problem.sampler.nominal.to_draws()(z))  # type: ignore[attr-defined]
        if told.scores is not None:
            return told.scores.sum(), told
        if told.log_target is not None:
            return told.log_target.sum(), told
        return jnp.sum(jnp.log(abs(told.values).max(axis=0)) + log_standard_normal(z)), told

    gradients, told = jax.grad(height, has_aux=True)(z)
    return told, gradients


def traced_scorer(problem: Problem) -> Scorer:
    return functools.partial(_scores, problem, None, has_gradients=_has_gradients(problem))


def eager_scorer(problem: Problem, batch: int, tally: Tally) -> Scorer:
    """As `eager_objective`, for the score of a tail probability and its gradient."""
    fits = fits_on_host(problem.sampler)
    program = functools.partial(
        _compiled_scores, problem, fits, has_gradients=_has_gradients(problem)
    )

    def scorer(z: Array) -> tuple[Array, Array]:
        size = z.shape[1] if problem.calls_host else batch
        told = _in_blocks(program, size, np.asarray(z, float_dtype()))
        tally.add(z.shape[1])
        return as_float64(told)

    return scorer


def _has_gradients(problem: Problem) -> bool:
    return _can_trace(functools.partial(_scores, has_gradients=True), problem)


def _can_trace(with_gradients: Callable[..., Any], problem: Problem) -> bool:
    if problem.calls_host:
        return False
    z = jax.ShapeDtypeStruct((problem.sampler.nominal._point_dimension, 1), float_dtype())
    try:
        with using_numpy(False):
            jax.eval_shape(with_gradients, problem, (), z)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True


def _scores(
    problem: Problem, fits: Fits | None, z: Array, has_gradients: bool
) -> tuple[Array, Array]:
    event = problem.integrand.f
    assert isinstance(event, Exceedance)

    def score(z: Array) -> Array:
        with contextlib.nullcontext() if fits is None else using_fits(problem.sampler, fits):
            arguments = NormalScoreTarget(problem.sampler.target).to_draws()(z)
        return problem.sampler.with_failures(event.score(arguments), arguments)[0]

    if not has_gradients:
        return score(z), jnp.zeros_like(z)
    scores, pull_back = jax.vjp(score, z)
    return scores, pull_back(jnp.ones_like(scores))[0]


@contextlib.contextmanager
def tuning_on_numpy(problem: Problem) -> Iterator[None]:
    """A user's function on the host keeps all its threads."""
    with using_numpy(), contextlib.nullcontext() if problem.calls_host else one_blas_thread():
        yield


def arguments_at(problem: Problem, z: Any, batch: int) -> np.ndarray:
    """What `f` sees for some normal scores. This program depends on the law alone."""
    law = problem.sampler.nominal
    program = functools.partial(_compiled_arguments, law, fits_on_host(law))
    return _in_blocks(program, batch, np.asarray(z, float_dtype()))


def _objective(problem: Problem, evaluate: Callable[[Array], Evaluations]) -> Objective:
    f, sampler = problem.integrand.f, problem.sampler
    return Objective(
        evaluate,
        sampler.nominal._point_dimension,
        problem.integrand.outputs,
        f.threshold if isinstance(f, Exceedance) else None,
        sampler.can_draw_target,
        bool(f.layout.mark("bi").all()),
        np.reshape(sampler.target._largest_normal_score, (-1, 1)),
        has_scale=sampler.target._has_scale(),
        has_noise=sampler.has_keys,
        edges=_edges(links) if (links := _bernoulli_parts(sampler.target)) else None,
    )


def bisections_for_cuts(problem: Problem) -> int | None:
    """None unless the event may be made of thresholds on single inputs."""
    sampler = problem.sampler
    if sampler.has_keys or not sampler.can_draw_target or sampler.nominal._point_dimension < 2:
        return None
    if _bernoulli_parts(sampler.target):
        return 0
    has_corners = all(function.may_have_corners for function in traced_in(problem.integrand.f))
    return BISECTIONS if has_corners or sampler.target._form.has("discrete") else None


def _bernoulli_parts(law: Any) -> list[Bernoulli]:
    """The parts of a law of independent Bernoulli inputs. Any other law has none."""
    if not isinstance(law, Joint) or law.correlation is not None:
        return [law] * isinstance(law, Bernoulli)
    parts = list(map(_bernoulli_parts, law._parts()))
    return sum(parts, []) if all(parts) else []


def _edges(links: list[Bernoulli]) -> Array:
    probs = xp.concatenate([xp.ravel(link.probs) for link in links]).astype(float)
    rarer = xp.clip(xp.minimum(probs, 1 - probs), SMALLEST_TAIL, 0.499)
    return standard_normal(xp.where(probs < 0.5, -rarer, rarer))


def _evaluations(problem: Problem, z: Array, arguments: Array) -> Evaluations:
    """All but a standard normal log density, which `_completed` adds."""
    f, sampler, scores = problem.integrand.f, problem.sampler, None
    if isinstance(f, Exceedance):
        scores = f.score(arguments)[0]
        scores = jnp.where(jnp.isnan(scores), -jnp.inf, scores)
        factor = sampler.target._integration_factor(arguments)
        values = jnp.where(scores > f.threshold, 1.0 if factor is None else factor, 0.0)
        values = values.reshape(1, -1)
    else:
        values = problem.with_integrand(controls=()).columns_at(arguments)
    log_target: Any = None
    if not sampler.can_draw_target:
        log_target = sampler.target._normal_score_density_at(z, arguments)
    return Evaluations(values, scores, log_target)


def _completed(told: Evaluations, z: Array) -> Evaluations:
    logs = log_standard_normal(z) if told.log_target is None else told.log_target
    values = xp.where(xp.isfinite(told.values), told.values, 0)
    return Evaluations(values, told.scores, xp.where(logs < xp.inf, logs, -xp.inf))


def _in_blocks(program: Callable[..., Any], size: int, *inputs: np.ndarray) -> Any:
    """Run a program on `size` columns at a time. The last column fills up the last block."""
    count, blocks = inputs[0].shape[-1], []
    for first in range(0, count, size):
        columns = np.minimum(np.arange(first, first + size), count - 1)
        with using_numpy(False):
            blocks.append(program(*(x.take(columns, axis=-1) for x in inputs)))
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1)[..., :count], *blocks)


def _arguments(law: NormalScoreTarget, fits: Fits, z: Array) -> Array:
    with using_fits(law, fits):
        return law.to_draws()(z)


_compiled_arguments = CpuProgram(_arguments, runs_briefly=True)
_compiled_evaluations = CpuProgram(_evaluations, runs_briefly=True)
_compiled_with_gradients = CpuProgram(_with_gradients, runs_briefly=True)
_compiled_scores = CpuProgram(_scores, static_argnames=("has_gradients",), runs_briefly=True)
