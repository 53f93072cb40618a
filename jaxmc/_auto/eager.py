"""Choosing a method outside a trace, where each stage may spend what the last one left."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from .._backend.arrays import using_numpy
from .._backend.precision import as_working_numpy
from .._backend.progress import Bar
from .._backend.pytrees import replace
from .._controls.mixture_control import MixtureControl
from .._engine.eager import EagerRun, Watcher
from .._engine.plan import RunSettings
from .._engine.problem import Problem
from .._proposals.warped_mixture import WarpedMixture
from .._results.estimate import Estimate
from .._results.status import Status
from .._results.tuned import Tuned
from .._streams.labels import Label
from .._streams.stream import derive, stream_of
from .evaluators import (
    Tally,
    arguments_at,
    bisections_for_cuts,
    eager_differentiator,
    eager_objective,
    tuning_on_numpy,
)
from .exceedance import Exceedance
from .findings import (
    SURROGATE,
    Found,
    example_proposal,
    final_problem,
    found_by_tuner,
    nothing_tuned,
    with_findings,
    with_untried,
)
from .kriging.from_history import is_worth_learning
from .kriging.run import correct_after_tuning
from .population.decision import affordable_evaluations, is_needed
from .population.search import Allowance, with_population
from .surrogate import constants as s
from .surrogate.screening import (
    Screening,
    Surrogate,
    around_the_mode,
    frame_evaluations,
    is_worth_screening,
    screen,
)
from .tuner import constants as c
from .tuner.budget import Budget, FinalRun, final_run, make_budget
from .tuner.candidates import PLAIN
from .tuner.choice import crude_variance
from .tuner.objective import Objective
from .tuner.pipeline import State, Task, run_stages


def estimate_eagerly(problem: Problem, key_data: Array, n: int, bar: Bar) -> Estimate:
    """The tuner's final run compiles while it works, since all its choices have one shape."""
    started: list[tuple[Problem, EagerRun]] = []

    def start_compiling() -> None:
        if not started and n >= c.FEWEST_TO_TUNE:
            budget = budget_for(problem, n)
            example = final_problem(problem, *_any_choice(problem, budget), budget.final)
            started.append((example, EagerRun(example, key_data, RunSettings(budget.final.draws))))

    # A smooth f will often get a surrogate, and no tuning.
    if not problem.is_smooth:
        start_compiling()
    found, final = choose_eagerly(
        problem,
        key_data,
        n,
        lambda done: bar.show(done, n, "tuning"),
        start_compiling,
        may_finish=True,
    )
    if found.estimate is not None:
        return jax.device_put(found.estimate)
    chosen = final_problem(problem, found.tuned.proposal, found.tuned.controls, final)
    settings, spent = RunSettings(final.draws), found.tuned.n
    if started and _form_of(chosen) == _form_of(started[0][0]):
        run = started[0][1].resized(chosen, settings)
    else:
        run = EagerRun(chosen, key_data, settings)

    def show(done: float) -> None:
        bar.show(spent + done, spent + final.draws, "estimating")

    result = run(chosen, show if bar.is_shown else None)
    with using_numpy():
        result = as_working_numpy(with_findings(result, problem, found))
    return jax.device_put(result)


def choose_eagerly(
    problem: Problem,
    key_data: Array,
    n: int,
    watcher: Watcher = lambda _: None,
    before_tuning: Callable[[], None] = lambda: None,
    may_finish: bool = False,
) -> tuple[Found, FinalRun]:
    """With `may_finish`, a tail probability may be estimated on the way, with no derivative."""
    batch = budget_for(problem, max(n, c.FEWEST_TO_TUNE)).tuning.search.batch
    objective, tally = eager_objective(problem, batch, watcher)
    with tuning_on_numpy(problem):
        stream, screening = stream_of(np.asarray(key_data)), None
        if is_worth_screening(objective, n):
            own = derive(stream, Label.SCREENING)
            screening = screen(objective, own, n, _is_bounded(problem, batch))

        is_settled = screening is not None and (screening.is_easy or screening.pays(s.DECISIVE))
        if is_settled or n < c.FEWEST_TO_TUNE or tally.count > n // 2:
            found = Found(_without_tuning(problem, screening))
        else:
            with using_numpy(False):
                before_tuning()
            found = _with_tuner(problem, objective, stream, n, screening, tally, may_finish)
        found = found._replace(tuned=replace(found.tuned, n=tally.count))
        return as_working_numpy(found), final_run(n - tally.count)


def tune_eagerly(problem: Problem, key_data: Array, budget: Budget, further: int) -> Found:
    """The tuner alone. If that is not enough, a population gets so many `further` evaluations."""
    batch = budget.tuning.search.batch
    objective, tally = eager_objective(problem, batch)
    with tuning_on_numpy(problem):
        task = Task(objective, budget, stream_of(np.asarray(key_data)))
        state = _searched_further(problem, task, run_stages(task), further, tally)
        to_arguments = functools.partial(arguments_at, problem, batch=batch)
        return as_working_numpy(found_by_tuner(state, tally.count, to_arguments))


def _without_tuning(problem: Problem, screening: Screening | None) -> Tuned:
    tuned = nothing_tuned(problem)
    if screening is None or not 0 < screening.plain_variance < np.inf:
        return tuned
    gains = with_untried({PLAIN: s.PAYS * screening.crude_variance / screening.plain_variance})
    tuned = replace(tuned, gains=gains, modes=1)
    return _with_surrogate(tuned, screening.surrogate, screening.crude_variance)


def _with_tuner(
    problem: Problem,
    objective: Objective,
    stream: Any,
    n: int,
    screening: Screening | None,
    tally: Tally,
    may_finish: bool,
) -> Found:
    reserve = (
        frame_evaluations(screening, objective.dimension, n, problem.is_smooth) if screening else 0
    )
    usual, budget = (
        budget_for(problem, n).tuning.search,
        budget_for(problem, n, tally.count + reserve),
    )
    # The final run is compiled for the usual number of modes.
    search = budget.tuning.search._replace(most_modes=usual.most_modes)
    budget = budget._replace(tuning=budget.tuning._replace(search=search))
    task, batch = Task(objective, budget, stream), usual.batch
    state = run_stages(task)
    if (
        may_finish
        and not (state.status or objective.has_noise)
        and is_worth_learning(objective, state.trials[state.choice.name], n - tally.count)
    ):
        result = correct_after_tuning(problem, objective, state.history, stream, (n, batch, tally))
        if result is not None:
            return Found(result.tuned, estimate=result)
    state = _searched_further(problem, task, state, affordable_evaluations(n, tally.count), tally)
    found = found_by_tuner(state, 0, functools.partial(arguments_at, problem, batch=batch))
    if screening is None:
        return found

    crude = float(crude_variance(state.trials))
    tuned = _with_surrogate(found.tuned, screening.surrogate, crude)
    if reserve and state.population_modes is None:
        most = int(min(s.LARGEST_SHARE * n - tally.count, s.MOST_EVALUATIONS))
        own = derive(stream, Label.SURROGATE_AT_A_MODE)
        tuned = _with_surrogate(tuned, around_the_mode(objective, own, state, n, most), crude)
    return found._replace(tuned=tuned)


def _searched_further(problem: Problem, task: Task, state: State, most: int, tally: Tally) -> State:
    if not most or not is_needed(task.objective, state):
        return state
    differentiate = eager_differentiator(problem, tally)
    try:
        return with_population(task, state, differentiate, Allowance(most, lambda: tally.count))
    except np.linalg.LinAlgError:
        # A fit met numbers beyond a float's range. The tuner's choice is all that is left.
        return state._replace(status=state.status | int(Status.LOST_REGION))


def _with_surrogate(tuned: Tuned, surrogate: Surrogate | None, crude_variance: float) -> Tuned:
    """With its gain, and with the surrogate itself if that is the highest."""
    gains: Any = tuned.gains
    if surrogate is None:
        return tuned
    gain = min(crude_variance / surrogate.variance, s.LARGEST_GAIN)
    if gain > max(gains.values()):
        tuned = replace(tuned, proposal=surrogate.proposal, controls=(surrogate.control,))
    return replace(tuned, gains=gains | {SURROGATE: max(gain, gains[SURROGATE])})


def budget_for(problem: Problem, n: int, others: int = 0) -> Budget:
    is_tail, sampler = isinstance(problem.integrand.f, Exceedance), problem.sampler
    size, noise = sampler.nominal._point_dimension, sampler.has_keys
    return make_budget(n, size, is_tail, others, noise, bisections_for_cuts(problem))


def _is_bounded(problem: Problem, batch: int) -> bool:
    """Whether the draws have all but stopped moving, far out in every normal score."""
    z = np.ones((problem.sampler.nominal._point_dimension, 1)) * np.array([-8, -5, -1, 1, 5, 8])
    steps = abs(np.diff(arguments_at(problem, z, batch)))
    return bool((steps[..., 0] + steps[..., 4] <= steps[..., 2] / 100).all())


def _form_of(problem: Problem) -> Any:
    leaves, structure = jax.tree.flatten((problem.sampler.proposal, problem.integrand.controls))
    return structure, list(map(np.shape, leaves))


def _any_choice(problem: Problem, budget: Budget) -> tuple[WarpedMixture, tuple]:
    """A proposal and its controls, with the shapes of those that the tuner will choose."""
    proposal = example_proposal(problem.sampler.nominal._point_dimension, budget)
    ones_and_zeros: Any = np.ones(()), np.zeros(problem.integrand.outputs)
    control = MixtureControl(proposal, *ones_and_zeros)
    return as_working_numpy((proposal, (control,) * problem.sampler.can_draw_target))
