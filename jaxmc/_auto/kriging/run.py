"""The rounds of evaluations. The stages between them run on NumPy, by callback under a trace."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._backend.arrays import HostArray, store_columns, xp
from ..._backend.control_flow import loop
from ..._backend.precision import as_working_numpy
from ..._backend.progress import Bar
from ..._backend.pytrees import replace
from ..._backend.xla.compiling import CpuProgram
from ..._engine.eager import runs_eagerly
from ..._engine.problem import Problem
from ..._points.sobol import Sobol
from ..._results.builder import build_estimate
from ..._results.estimate import Estimate
from ..._results.status import Status, status_from
from ..._results.tuned import Tuned
from ..._streams.labels import Label
from ..._streams.stream import derive, split_stream, stream_of
from ..._tracing.numpy_stage import numpy_stage
from ..._tracing.traced import has_fixed_noise
from ..design_point import describe_design_point
from ..evaluators import Scorer, Tally, arguments_at, eager_scorer, traced_scorer, tuning_on_numpy
from ..findings import Found, example_proposal, with_findings, with_untried
from ..tuner.candidates import CANDIDATES
from ..tuner.history import SampleHistory
from ..tuner.objective import Objective
from . import constants as c
from .correction import Checks, Outcome, corrected, plan_checks, surrogate_budget
from .features import Data, Warp, standard_inputs, table_nodes
from .from_history import checks_from_history, training_size
from .learning import blind_share, first_points, next_points
from .surrogate import Memory, Surrogate, first_memory, fit_surrogate


class Schedule(NamedTuple):
    batch: int
    checks: int


class Setting(NamedTuple):
    """What every stage is told."""

    stream: Array
    threshold: Array
    arguments: Array
    """The draws at `table_nodes`."""


def make_schedule(n: int, dimension: int) -> Schedule:
    batch = int(min(c.LEARNING_SHARE * n, training_size(dimension)) // c.ROUNDS)
    return Schedule(batch, n - c.ROUNDS * batch)


def learn_and_correct(problem: Problem, key_data: Array, n: int, bar: Bar) -> Estimate:
    schedule = make_schedule(n, problem.sampler.nominal._point_dimension)
    if not runs_eagerly(problem, key_data):
        return _in_program(problem, key_data, schedule=schedule)

    problem.sampler.raise_if_invalid()
    scorer = eager_scorer(
        problem, schedule.batch, Tally(watcher=lambda done: bar.show(done, n, "learning"))
    )
    to_arguments = functools.partial(arguments_at, problem, batch=c.TABLE_NODES)
    with tuning_on_numpy(problem):
        result = _run(problem, scorer, to_arguments, np.asarray(key_data), schedule, True)
    return jax.device_put(as_working_numpy(result))


def _traced_run(problem: Problem, key_data: Array, schedule: Schedule) -> Estimate:
    to_arguments, is_valid = problem.sampler.argument_function(), problem.sampler.is_valid()
    result = _run(
        problem, traced_scorer(problem), lambda z: to_arguments(z)[0], key_data, schedule, is_valid
    )
    status = jnp.where(is_valid, result.status, int(Status.INVALID_PARAMETER))
    return replace(result, status=status)


def _run(
    problem: Problem,
    scorer: Scorer,
    to_arguments: Callable[[Any], Any],
    key_data: Any,
    schedule: Schedule,
    is_valid: Any,
) -> Estimate:
    dimension, (batch, checks) = problem.sampler.nominal._point_dimension, schedule
    setting = Setting(
        derive(stream_of(key_data), Label.ACTIVE_LEARNING),
        xp.asarray(problem.integrand.f.threshold),  # type: ignore[attr-defined]
        to_arguments(xp.ones((dimension, 1)) * xp.asarray(table_nodes(), float)),
    )

    def one_round(index: Array, state: tuple[Data, Memory]) -> tuple[Data, Memory]:
        data, memory = state
        example: Any = np.zeros((dimension, batch)), first_memory(dimension)
        z, memory = numpy_stage(_next_batch, example, setting, data, memory, index)
        pairs = zip(data, (z, *scorer(z)), strict=True)
        return Data(*(store_columns(old, index * batch, new) for old, new in pairs)), memory

    shape = dimension, c.ROUNDS * batch
    data = Data(xp.zeros(shape), xp.zeros(shape[1]), xp.zeros(shape))
    memory = jax.tree.map(xp.asarray, as_working_numpy(first_memory(dimension)))
    data, memory = loop(c.ROUNDS, one_round, (data, memory))
    plan = functools.partial(_plan_checks, count=checks)
    outcome = numpy_stage(plan, _example_outcome(dimension, checks), setting, data, memory)
    scores = scorer(outcome.checks.z)[0]

    result = _checked(problem, outcome, scores, is_valid)
    fails = xp.concatenate([data.scores, scores]) > setting.threshold
    # A second region as likely as the event would lie about so far out.
    is_blind = blind_share(data.z, xp.sqrt(-2 * xp.log(10 * result.value))) > c.BLIND_SHARE
    flags = {
        Status.LOST_REGION: is_blind & (result.stderr > c.ROUGH_ERROR * result.value),
        Status.NOTHING_SEEN: ~fails.any() | fails.all(),
    }
    result = replace(result, status=result.status | status_from(flags))
    return with_findings(result, problem, _found(outcome, shape[1], to_arguments))


def correct_after_tuning(
    problem: Problem,
    objective: Objective,
    history: SampleHistory,
    stream: HostArray,
    budget: tuple[int, int, Tally],
) -> Estimate | None:
    """The estimate from a surrogate of the tuner's draws; None if that is too poor.

    It runs on NumPy. The `budget` is `n`, the tuner's batch, and the tally of its evaluations.
    """
    n, batch, tally = budget
    to_arguments = functools.partial(arguments_at, problem, batch=batch)
    inputs = standard_inputs(
        to_arguments(np.ones((objective.dimension, 1)) * table_nodes()), objective.dimension
    )

    def gradients_at(z: HostArray) -> HostArray:
        return np.zeros_like(z) if problem.calls_host else eager_scorer(problem, batch, tally)(z)[1]

    own = derive(stream, Label.LEARNING_FROM_HISTORY)
    outcome = checks_from_history(objective, history, (inputs, gradients_at), n - tally.count, own)
    if outcome is None:
        return None
    found = _found(outcome, tally.count, to_arguments)
    scores = eager_scorer(problem, batch, tally)(outcome.checks.z)[0]
    return with_findings(_checked(problem, outcome, scores, True), problem, found)


def _checked(problem: Problem, outcome: Outcome, scores: Array, is_valid: Any) -> Estimate:
    """The estimate, given the real scores of the checks."""
    value, stderr = corrected(outcome.checks, scores)
    n_nonfinite = xp.isnan(scores).sum(dtype=xp.int32)
    flags = {
        Status.NONFINITE: n_nonfinite > 0,
        Status.FEW_DRAWS: stderr > c.LARGEST_ERROR * value,
        Status.FIXED_KEY: has_fixed_noise(problem),
    }
    is_sound = is_valid & (n_nonfinite == 0)
    value, stderr = (xp.where(is_sound, x, xp.nan) for x in (xp.clip(value, 0, 1), stderr))
    return build_estimate(
        value,
        stderr,
        len(scores),
        status=status_from(flags),
        n_nonfinite=n_nonfinite,
        pareto_k=-xp.ones(()),
        _limits=(xp.zeros(()), xp.ones(())),
        _degrees_of_freedom=c.DEGREES_OF_FREEDOM,
    )


def _found(outcome: Outcome, evaluations: int, to_arguments: Callable[[Any], Any]) -> Found:
    gains, status = with_untried(outcome.gains), outcome.status
    tuned = Tuned(
        outcome.proposal, None, (), xp.zeros(0), evaluations, status, Sobol(), gains, outcome.modes
    )
    return Found(tuned, describe_design_point(outcome.design_point, to_arguments))


def _fitted(setting: Setting, data: Data, memory: Memory, tries_warps: bool) -> Surrogate:
    inputs = standard_inputs(np.asarray(setting.arguments), len(data.z))
    return fit_surrogate(data, inputs, float(setting.threshold), memory, tries_warps)


def _next_batch(
    setting: Setting, data: Data, memory: Memory, index: int
) -> tuple[HostArray, Memory]:
    dimension, batch = len(data.z), len(data.scores) // c.ROUNDS
    if index < c.FIRST_ROUNDS:
        z = first_points(split_stream(setting.stream, 0), dimension, c.FIRST_ROUNDS * batch)
        return z[:, index * batch : (index + 1) * batch], memory
    known = Data(*(x[..., : index * batch] for x in data))
    surrogate = _fitted(setting, known, memory, index in c.WARP_ROUNDS)
    fails, stream = known.scores > setting.threshold, split_stream(setting.stream, index)
    z = next_points(surrogate.process, known.z, fails, stream, batch)
    return z, surrogate.memory


def _plan_checks(setting: Setting, data: Data, memory: Memory, count: int) -> Outcome:
    surrogate = _fitted(setting, data, memory, False)
    return plan_checks(surrogate, split_stream(setting.stream, c.ROUNDS), len(data.z), count)


def _example_outcome(dimension: int, count: int) -> Outcome:
    """Zeros, with the shapes that `_plan_checks` gives."""
    number, each, whole = np.zeros(()), np.zeros(count), np.zeros((), int)
    checks = Checks(
        np.zeros((dimension, count)), each, each, each, Warp(number, number, number), number, number
    )
    proposal = example_proposal(dimension, surrogate_budget(dimension))
    return Outcome(
        checks, proposal, dict.fromkeys(CANDIDATES, number), whole, np.zeros(dimension), whole
    )


_in_program = CpuProgram(_traced_run, static_argnames=("schedule",), runs_briefly=True)
