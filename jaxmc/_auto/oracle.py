"""Answering the stages' requests for values of `f`: within a trace, or by small programs."""

import contextlib
import functools
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.arrays import HostArray, using_numpy, xp
from .._backend.precision import as_float64, float_dtype
from .._backend.threads import one_blas_thread
from .._backend.xla.compiling import CpuProgram
from .._distributions.abilities.jumps import draws_jump
from .._distributions.abilities.scores import largest_score_of, score_density_at, scores_have_scale
from .._distributions.abilities.targets import integration_factor
from .._distributions.base.host_fits import Fits, fits_on_host, using_fits
from .._distributions.combinators.joint import Joint
from .._distributions.families.bernoulli import Bernoulli
from .._engine.eager import Watcher
from .._engine.problem import Problem
from .._engine.step import root_weights, weigh
from .._proposals.guided import Guided
from .._proposals.normal_scores import NormalScoreTarget
from .._streams.normals import log_standard_normal, standard_normal
from .._streams.stream import SMALLEST_TAIL
from .._tracing.traced import traced_in
from .exceedance import Exceedance
from .tuner.budget import Budget, make_budget
from .tuner.constants import BATCH_UNIT, BISECTIONS
from .tuner.objective import Evaluations, Objective

# Ascents ask for a few gradients at a time, and a larger block would be mostly padding.
_GRADIENT_BLOCK = 128


class Oracle:
    """`f` outside a trace. It alone counts the evaluations, and keeps the budget and the clock.

    Each shape would compile again, so requests are cut and padded to `batch` points. A function on
    the host is never shown padding, since its program compiles quickly.
    """

    def __init__(
        self,
        problem: Problem,
        n: int,
        batch: int,
        watcher: Watcher = lambda _: None,
        deadline: float = math.inf,
    ) -> None:
        self.problem, self.n, self.batch = problem, n, batch
        self.spent, self._watcher, self.deadline = 0, watcher, deadline
        self._started, self._calls_host = time.monotonic(), problem.calls_host
        # A tail takes many single gradients, and a search for cuts many small steps.
        dimension = problem.sampler.nominal._point_dimension
        self._has_cuts = bisections_for_cuts(problem) is not None
        self._small = max(is_tail(problem) * (dimension + 1), self._has_cuts * BATCH_UNIT)
        self._fits = fits_on_host(problem.sampler.nominal)
        with using_numpy():
            self.objective = _objective(jax.device_get(problem), self.evaluate)

    @property
    def left(self) -> int:
        return self.n - self.spent

    @property
    def is_late(self) -> bool:
        """Whether half of the time is gone. The final run needs the rest."""
        return time.monotonic() > (self._started + self.deadline) / 2

    @functools.cached_property
    def has_gradients(self) -> bool:
        return has_gradients(self.problem)

    @contextlib.contextmanager
    def on_numpy(self) -> Iterator[None]:
        """The setting in which the stages run. A user's function on the host keeps its threads."""
        with using_numpy(), contextlib.nullcontext() if self._calls_host else one_blas_thread():
            yield

    def evaluate(self, z: HostArray) -> Evaluations:
        return _completed(self._values(z), z.astype(float))

    def differentiate(self, z: HostArray) -> tuple[Evaluations, HostArray]:
        """And the gradients of the log mass, or of a tail's score."""
        observed, gradients = self._with_gradients(z)
        return _completed(observed, z), np.nan_to_num(gradients, posinf=0, neginf=0)

    def scores(self, z: HostArray) -> tuple[HostArray, HostArray]:
        """A tail's scores with any NaN kept, and their gradients or zeros."""
        if not self.has_gradients:
            return self._values(z).scores, np.zeros(z.shape)
        observed, gradients = self._with_gradients(z)
        return observed.scores, gradients

    def arguments(self, z: Any, size: int | None = None) -> np.ndarray:
        """What `f` sees for some normal scores. This program depends on the law alone."""
        program = functools.partial(_compiled_arguments, self.problem.sampler.nominal, self._fits)
        return _in_blocks(program, size or self.batch, np.asarray(z, float_dtype()))

    def _values(self, z: HostArray) -> Any:
        count, z = z.shape[1], np.asarray(z, float_dtype())
        size = self._small if count <= self._small else self.batch
        arguments = self.arguments(z, size if self._has_cuts else None)
        program = functools.partial(_compiled_evaluations, self.problem)
        return self._counted(program, count if self._calls_host else size, z, arguments)

    def _with_gradients(self, z: HostArray) -> tuple[Any, Array]:
        program = functools.partial(_compiled_with_gradients, self.problem, self._fits)
        return self._counted(
            program, min(_GRADIENT_BLOCK, self.batch), np.asarray(z, float_dtype())
        )

    def _counted(self, program: Callable[..., Any], size: int, *inputs: np.ndarray) -> Any:
        results = as_float64(_in_blocks(program, size, *inputs))
        self.spent += inputs[0].shape[1]
        self._watcher(self.spent)
        return results


def traced_objective(problem: Problem) -> Objective:
    to_arguments = problem.sampler.argument_function()

    def evaluate(z: Array) -> Evaluations:
        return _completed(_evaluations(problem, z, to_arguments(z)[0]), z)

    return _objective(problem, evaluate)


def traced_scores(problem: Problem, z: Array) -> tuple[Any, Array]:
    """`Oracle.scores`, within a trace."""
    if has_gradients(problem):
        observed, gradients = _with_gradients(problem, None, z)
        return observed.scores, gradients
    return _evaluations(problem, z, problem.sampler.argument_function()(z)[0]).scores, 0 * z


def is_tail(problem: Problem) -> bool:
    return isinstance(problem.integrand.f, Exceedance)


def has_gradients(problem: Problem) -> bool:
    is_flat = problem.sampler.can_draw_target and problem.integrand.layout.mark("bi").all()
    if problem.calls_host or (is_flat and not is_tail(problem)):
        return False
    z = jax.ShapeDtypeStruct((problem.sampler.nominal._point_dimension, 1), float_dtype())
    try:
        with using_numpy(False):
            jax.eval_shape(_with_gradients, problem, (), z)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True


def budget_for(problem: Problem, n: int, others: int = 0) -> Budget:
    """`others` of the `n` evaluations have gone to earlier stages."""
    sampler, cuts = problem.sampler, bisections_for_cuts(problem)
    size, may_split = sampler.nominal._point_dimension, may_split_values(problem)
    return make_budget(n, size, is_tail(problem), others, sampler.has_keys, cuts, may_split)


def may_split_values(problem: Problem) -> bool:
    """Whether some of f's values may be estimated on plain points, and others with a proposal."""
    return problem.integrand.outputs > 1 and problem.sampler.can_draw_target


def bisections_for_cuts(problem: Problem) -> int | None:
    """None unless the event may be made of thresholds on single inputs."""
    sampler = problem.sampler
    if sampler.has_keys or not sampler.can_draw_target or sampler.nominal._point_dimension < 2:
        return None
    if _bernoulli_parts(sampler.target):
        return 0
    has_corners = all(function.may_have_corners for function in traced_in(problem.integrand.f))
    is_mostly_discrete = sampler.target._form.continuous_numbers.mean() <= 1 / 2
    return BISECTIONS if has_corners or is_mostly_discrete else None


def _objective(problem: Problem, evaluate: Callable[[Array], Evaluations]) -> Objective:
    f, sampler = problem.integrand.f, problem.sampler
    return Objective(
        evaluate,
        sampler.nominal._point_dimension,
        problem.integrand.outputs,
        f.threshold if isinstance(f, Exceedance) else None,
        sampler.can_draw_target,
        bool(f.layout.mark("bi").all()),
        np.reshape(largest_score_of(sampler.target), (-1, 1)),
        has_scale=scores_have_scale(sampler.target),
        has_noise=sampler.has_keys,
        is_smooth=problem.is_smooth and not draws_jump(sampler.target),
        edges=_edges(links) if (links := _bernoulli_parts(sampler.target)) else None,
    )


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
        scores = sampler.with_failures(f.score(arguments), arguments)[0]
        factor = integration_factor(sampler.target, arguments)
        values = jnp.where(scores > f.threshold, 1.0 if factor is None else factor, 0.0)
        values = values.reshape(1, -1)
    else:
        values = problem.with_integrand(controls=()).columns_at(arguments)
    log_target: Any = None
    if not sampler.can_draw_target:
        log_target = score_density_at(sampler.target, z, arguments)
    elif isinstance(sampler.target, Guided):
        values = weigh(values, root_weights(sampler.target.log_weights(arguments)))
    return Evaluations(values, scores, log_target)


def _with_gradients(problem: Problem, fits: Fits | None, z: Array) -> tuple[Evaluations, Array]:
    def height(z: Array) -> tuple[Array, Evaluations]:
        with (
            contextlib.nullcontext() if fits is None else using_fits(problem.sampler.nominal, fits)
        ):
            arguments = NormalScoreTarget(problem.sampler.target).to_draws()(z)
            observed = _evaluations(problem, z, arguments)
        if observed.scores is not None:
            return observed.scores.sum(), observed
        if observed.log_target is not None:
            return observed.log_target.sum(), observed
        return jnp.sum(jnp.log(abs(observed.values).max(axis=0)) + log_standard_normal(z)), observed

    gradients, observed = jax.grad(height, has_aux=True)(z)
    return observed, gradients


def _completed(observed: Evaluations, z: Array) -> Evaluations:
    values, scores, logs = observed
    logs = log_standard_normal(z) if logs is None else logs
    return Evaluations(
        xp.where(xp.isfinite(values), values, 0),
        None if scores is None else xp.where(xp.isnan(scores), -xp.inf, scores),
        xp.where(logs < xp.inf, logs, -xp.inf),
    )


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
