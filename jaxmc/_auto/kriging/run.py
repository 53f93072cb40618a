"""The rounds of evaluations. The stages between them run on NumPy, by callback under a trace."""

import functools
import math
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
from ..._numerics.weights import normalised, resample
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
from ..findings import Findings, example_proposal, with_findings, with_untried
from ..oracle import Oracle, traced_scores
from ..state import State, Task
from ..tuner.candidates import CANDIDATES
from ..tuner.constants import FEWEST_TO_TUNE
from ..tuner.trials import Trial
from . import constants as c
from .correction import Checks, LearntEvent, corrected, plan_checks, surrogate_budget
from .features import TrainingSet, Warp, standard_inputs, table_nodes
from .learning import blind_share, first_points, next_points
from .surrogate import Surrogate, WarmStart, cold_start, fit_surrogate

Scorer = Callable[[Array], tuple[Array, Array]]
"""From normal scores to a tail's scores, and their gradients or zeros."""


class Schedule(NamedTuple):
    batch: int
    checks: int


class Setting(NamedTuple):
    """The inputs that all the rounds share."""

    stream: Array
    threshold: Array
    arguments: Array
    """The draws at `table_nodes`."""


def make_schedule(n: int, dimension: int) -> Schedule:
    training = np.clip(c.TRAINING_A_DIMENSION * dimension, c.MOST_TRAINING, c.LARGEST_TRAINING)
    batch = int(min(c.LEARNING_SHARE * n, training) // c.ROUNDS)
    return Schedule(batch, n - c.ROUNDS * batch)


def learn_and_correct(problem: Problem, key_data: Array, n: int, bar: Bar) -> Estimate:
    schedule = make_schedule(n, problem.sampler.nominal._point_dimension)
    if not runs_eagerly(problem, key_data):
        return _in_program(problem, key_data, schedule=schedule)

    problem.sampler.raise_if_invalid()
    oracle = Oracle(problem, n, schedule.batch, lambda done: bar.show(done, n, "learning"))
    to_arguments = functools.partial(oracle.arguments, size=c.TABLE_NODES)
    with oracle.on_numpy():
        result = _run(problem, oracle.scores, to_arguments, np.asarray(key_data), schedule, True)
    return jax.device_put(as_working_numpy(result))


def _traced_run(problem: Problem, key_data: Array, schedule: Schedule) -> Estimate:
    to_arguments, is_valid = problem.sampler.argument_function(), problem.sampler.is_valid()
    scorer = functools.partial(traced_scores, problem)
    result = _run(problem, scorer, lambda z: to_arguments(z)[0], key_data, schedule, is_valid)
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
    setting = _setting(problem, to_arguments, derive(stream_of(key_data), Label.ACTIVE_LEARNING))
    data = _no_data(problem.sampler.nominal._point_dimension, schedule)
    data, outcome = _learn(setting, scorer, data, schedule)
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
    return with_findings(result, problem, _found(outcome, len(data.scores), to_arguments))


def learn_after_tuning(task: Task, state: State) -> State:
    """The stage that learns the score, if the tuner's proposal would leave a large error.

    The tuner's draws stand in for the first rounds, and then show whether a region was lost.
    """
    (objective, stream, oracle), history = task, state.history
    if not objective.is_tail or objective.has_noise or objective.dimension > c.MOST_LEARNT_INPUTS:
        return state
    trial, masses = state.trials[state.choice.name], normalised(history.log_masses(objective))
    has_too_many = state.modes_found > c.SEARCH_MODES and state.status & Status.LOST_REGION
    is_rough = _relative_error(trial, oracle) > c.ERROR_WORTH_LEARNING
    if has_too_many or not (masses.any() and is_rough):
        return state
    schedule = make_schedule(min(oracle.left // 2, FEWEST_TO_TUNE), objective.dimension)
    # Half are spread over all the rounds, and half are the failures that matter.
    chances = normalised(xp.log(masses) / 2) + 1 / len(masses)
    chances = chances * (abs(history.z).max(axis=0) < c.FARTHEST)
    known = history.z[:, np.unique(resample(chances, c.HISTORY_ROUNDS * schedule.batch))]
    setting = _setting(
        oracle.problem, oracle.arguments, derive(stream, Label.LEARNING_FROM_HISTORY)
    )
    data = _with_points(_no_data(objective.dimension, schedule), oracle.scores, 0, known)
    process = _fitted(setting, data, cold_start(objective.dimension), True).process
    fails, weights = history.observed.values[0] != 0, normalised(history.log_weights)
    if not weights @ ((process.mean(history.z) > 0) != fails) < c.MOST_WRONG * (weights @ fails):
        return state
    outcome = _learn(setting, oracle.scores, data, schedule, c.HISTORY_ROUNDS)[1]
    cells = np.exp(outcome.proposal._density()(history.z) + history.log_cells)
    if outcome.status or not np.sum(masses * masses / cells, where=masses > 0) < c.LARGEST_VARIANCE:
        return state

    # Past the tables of the inputs the process knows nothing, and its residuals there mean nothing.
    checks, found = outcome.checks, _found(outcome, oracle.spent, oracle.arguments)
    deviation = np.where(abs(checks.z).max(axis=0) > c.FARTHEST, np.inf, checks.deviation)
    outcome = outcome._replace(checks=checks._replace(deviation=deviation))
    result = _checked(oracle.problem, outcome, oracle.scores(checks.z)[0], True)
    if result.status or not result.stderr < _relative_error(trial, oracle) * result.value:
        return state
    return state._replace(estimate=with_findings(result, oracle.problem, found), is_settled=True)


def _relative_error(trial: Trial, oracle: Oracle) -> float:
    """That of a final run with the proposal of this trial, on all the evaluations that are left."""
    # So short a trial flatters Sobol points in many dimensions.
    least = oracle.objective.dimension / (oracle.objective.dimension + c.SOBOL_DIMENSIONS)
    variance = trial.variance * max(float(trial.sobol_shares[0, 0]), least) + trial.unseen
    return math.sqrt(variance / oracle.left)


def _setting(problem: Problem, to_arguments: Callable[[Any], Any], stream: Array) -> Setting:
    nodes = xp.ones((problem.sampler.nominal._point_dimension, 1)) * xp.asarray(
        table_nodes(), float
    )
    threshold = xp.asarray(problem.integrand.f.threshold)  # type: ignore[attr-defined]
    return Setting(stream, threshold, to_arguments(nodes))


def _no_data(dimension: int, schedule: Schedule) -> TrainingSet:
    """A NaN score marks a place that has no point."""
    shape = dimension, c.ROUNDS * schedule.batch
    return TrainingSet(xp.zeros(shape), xp.full(shape[1], xp.nan, float), xp.zeros(shape))


def _with_points(data: TrainingSet, scorer: Scorer, first: Any, z: Array) -> TrainingSet:
    pairs = zip(data, (z, *scorer(z)), strict=True)
    return TrainingSet(*(store_columns(old, first, new) for old, new in pairs))


def _learn(
    setting: Setting, scorer: Scorer, data: TrainingSet, schedule: Schedule, first_round: int = 0
) -> tuple[TrainingSet, LearntEvent]:
    """The rounds of training, and the plan of the checks."""
    dimension, (batch, checks) = len(data.z), schedule

    def one_round(
        index: Array, state: tuple[TrainingSet, WarmStart]
    ) -> tuple[TrainingSet, WarmStart]:
        (data, memory), index = state, first_round + index
        example: Any = np.zeros((dimension, batch)), cold_start(dimension)
        z, memory = numpy_stage(_next_batch, example, setting, data, memory, index)
        return _with_points(data, scorer, index * batch, z), memory

    memory = jax.tree.map(xp.asarray, as_working_numpy(cold_start(dimension)))
    data, memory = loop(c.ROUNDS - first_round, one_round, (data, memory))
    plan = functools.partial(_plan_checks, count=checks)
    return data, numpy_stage(plan, _example_outcome(dimension, checks), setting, data, memory)


def _checked(problem: Problem, outcome: LearntEvent, scores: Array, is_valid: Any) -> Estimate:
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


def _found(outcome: LearntEvent, evaluations: int, to_arguments: Callable[[Any], Any]) -> Findings:
    gains, status = with_untried(outcome.gains), outcome.status
    tuned = Tuned(
        outcome.proposal, None, (), xp.zeros(0), evaluations, status, Sobol(), gains, outcome.modes
    )
    return Findings(tuned, describe_design_point(outcome.design_point, to_arguments))


def _fitted(setting: Setting, data: TrainingSet, memory: WarmStart, tries_warps: bool) -> Surrogate:
    inputs = standard_inputs(np.asarray(setting.arguments), len(data.z))
    return fit_surrogate(data, inputs, float(setting.threshold), memory, tries_warps)


def _next_batch(
    setting: Setting, data: TrainingSet, memory: WarmStart, index: int
) -> tuple[HostArray, WarmStart]:
    dimension, batch = len(data.z), len(data.scores) // c.ROUNDS
    if index < c.FIRST_ROUNDS:
        z = first_points(split_stream(setting.stream, 0), dimension, c.FIRST_ROUNDS * batch)
        return z[:, index * batch : (index + 1) * batch], memory
    known = TrainingSet(*(x[..., : index * batch] for x in data))
    surrogate = _fitted(setting, known, memory, index in c.WARP_ROUNDS)
    fails, stream = known.scores > setting.threshold, split_stream(setting.stream, index)
    z = next_points(surrogate.process, known.z, fails, stream, batch)
    return z, surrogate.memory


def _plan_checks(setting: Setting, data: TrainingSet, memory: WarmStart, count: int) -> LearntEvent:
    surrogate = _fitted(setting, data, memory, False)
    return plan_checks(surrogate, split_stream(setting.stream, c.ROUNDS), len(data.z), count)


def _example_outcome(dimension: int, count: int) -> LearntEvent:
    """Zeros, with the shapes that `_plan_checks` gives."""
    number, each, whole = np.zeros(()), np.zeros(count), np.zeros((), int)
    checks = Checks(
        np.zeros((dimension, count)), each, each, each, Warp(number, number, number), number, number
    )
    proposal = example_proposal(dimension, surrogate_budget(dimension))
    return LearntEvent(
        checks, proposal, dict.fromkeys(CANDIDATES, number), whole, np.zeros(dimension), whole
    )


_in_program = CpuProgram(_traced_run, static_argnames=("schedule",), runs_briefly=True)
