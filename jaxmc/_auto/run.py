"""What `auto` and `tail_probability` share: tune, and then estimate on fresh points."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from .._backend.arrays import using_numpy, xp
from .._backend.control_flow import stack
from .._backend.precision import as_working_numpy
from .._backend.progress import Bar
from .._backend.pytrees import PyTree, assemble, replace
from .._backend.xla.compiling import CpuProgram
from .._controls.mixture_control import MixtureControl
from .._distributions.base.distribution import Distribution
from .._engine.build_problem import arrange, build_problem
from .._engine.eager import EagerRun, Watcher, runs_eagerly
from .._engine.plan import RunSettings
from .._engine.problem import Problem
from .._engine.solve import solve, solve_as_one_program
from .._points.sobol import Sobol
from .._proposals.normal_scores import NormalScores
from .._proposals.warped_mixture import PARTS, WarpedMixture
from .._results.advice import ADVICE
from .._results.builder import revised
from .._results.estimate import Estimate
from .._results.status import Status
from .._results.tuned import Tuned
from .._streams.stream import key_data_of, stream_of
from .evaluators import arguments_at, eager_objective, traced_objective, tuning_on_numpy
from .exceedance import Exceedance
from .tuner import constants as c
from .tuner.budget import Budget, make_budget
from .tuner.gaussians import widened_target
from .tuner.pipeline import Task, run_stages
from .tuner.warps import unwarped

# A call that ends sooner than this shows no bar.
_QUIET_SECONDS = 2.0
AUTO_ADVICE = ADVICE | {
    Status.NOTHING_SEEN: (
        "f was 0 on every draw, even in a wide search, or true on every draw. The event may be "
        "impossible or certain. If it is merely rare, give jaxmc.tail_probability a score that "
        "rises towards it, or raise n."
    ),
    Status.LOST_REGION: (
        "The search hit a region that the proposal hardly reaches, so its part of the value may be "
        "missing. Raise n, or estimate the regions in smaller groups and add them up. For a bool "
        "event, give jaxmc.tail_probability a score instead."
    ),
    Status.FEW_DRAWS: "Tuning did not find all the mass, so a few draws carry the result. Raise n.",
}


def build_auto_problem(
    f: Callable, name: str, dist: Distribution, args: PyTree, **options: Any
) -> Problem:
    problem = build_problem(f, dist, args, "shift", points=Sobol(), name=name, **options)
    if not problem.sampler.target._follows_points:
        raise TypeError(
            f"The draws of this {problem.sampler.target._name} cannot be steered. Give its density "
            "instead, as jaxmc.Unnormalized(dist.log_prob, shape=...), or jaxmc.FromDensity for "
            "one number."
        )
    return problem


def tune_and_estimate(
    key: Array, problem: Problem, dist: Distribution, n: int, progress: bool
) -> Estimate:
    if n < c.FEWEST_TO_TUNE:
        tuned = jax.device_put(nothing_tuned(problem))
        return replace(solve(key, problem, n), tuned=for_users(tuned, dist))

    key_data, is_tail = key_data_of(key), isinstance(problem.integrand.f, Exceedance)
    budget = make_budget(n, problem.sampler.nominal._point_dimension, is_tail)
    if runs_eagerly(problem, key_data):
        with Bar(progress, "evaluations", delay=_QUIET_SECONDS) as bar:
            result = _eagerly(problem, key_data, budget, bar)
    else:
        # The estimate is unbiased for any proposal, so its derivative does not pass through tuning.
        fixed = lax.stop_gradient(problem)
        if runs_eagerly(fixed, key_data):
            found = tune_eagerly(fixed, key_data, budget)
        else:
            found = _tune_in_program(fixed, key_data, budget=budget)
        result = _estimate_in_program(problem, key_data, found, budget=budget)
    return replace(result, tuned=for_users(result.tuned, dist))


class Found(NamedTuple):
    """What tuning leaves for the final run."""

    tuned: Tuned
    """Its proposal is the law of the normal scores."""
    failure_point: Array | None
    """The design point as `f` would see it, flat."""


def nothing_tuned(problem: Problem) -> Tuned:
    history, status = as_working_numpy((np.zeros(0), 0))
    return Tuned(problem.sampler.proposal, None, (), history, 0, status, Sobol())


def with_choice(problem: Problem, proposal: Distribution | None, controls: tuple) -> Problem:
    traced = tuple(control.as_traced() for control in controls)
    return problem.with_integrand(controls=traced).with_sampler(proposal=proposal)


def with_tuning(result: Estimate, tuned: Tuned, evaluations: int) -> Estimate:
    """The final run's result, with the tuner's flags and with its evaluations counted."""
    status = result.status | tuned.status & ~int(Status.NOTHING_SEEN)
    history = result.history and result.history._replace(n=result.history.n + evaluations)
    return revised(result, n=result.n + evaluations, status=status, tuned=tuned, history=history)


def for_users(tuned: Tuned, dist: Distribution) -> Tuned:
    """With a proposal that `estimate` takes."""
    proposal = assemble(NormalScores, dist=dist, scores=tuned.proposal, _family=None)
    return replace(tuned, proposal=proposal, fitted=proposal)


def tune_eagerly(
    problem: Problem, key_data: Array, budget: Budget, watcher: Watcher = lambda _: None
) -> Found:
    batch = budget.tuning.search.batch
    objective = eager_objective(problem, batch, watcher)
    with tuning_on_numpy(problem):
        task = Task(objective, budget, stream_of(np.asarray(key_data)))
        return as_working_numpy(_tune(task, lambda z: arguments_at(problem, z, batch)))


def _traced_tuning(problem: Problem, key_data: Array, budget: Budget) -> Found:
    task = Task(traced_objective(problem), budget, stream_of(key_data))
    return _tune(task, lambda z: problem.sampler.argument_function()(z)[0])


def _tune(task: Task, to_arguments: Callable[[Any], Any]) -> Found:
    state, point = run_stages(task), None
    if state.design_point is not None:
        is_missing = xp.isnan(state.design_point[0])
        x = to_arguments(xp.where(is_missing, 0, state.design_point)[:, None])[..., 0]
        point = xp.where(is_missing, xp.nan, x)
    tuned = Tuned(
        proposal=state.choice.proposal,
        fitted=None,
        controls=state.choice.controls,
        history=xp.zeros(0),
        n=task.budget.tuning.evaluations,
        status=state.status,
        points=Sobol(),
        gains=state.choice.gains,
        modes=state.modes_found,
    )
    return Found(tuned, point)


def _eagerly(problem: Problem, key_data: Array, budget: Budget, bar: Bar) -> Estimate:
    """The final run compiles while the tuner works, since any choice has the same shapes."""
    spent = budget.tuning.evaluations

    def show(done: float, note: str) -> None:
        bar.show(done, spent + budget.final_draws, note)

    example = _final_problem(problem, *_any_choice(problem, budget), budget)
    run = EagerRun(example, key_data, RunSettings(budget.final_draws))
    found = tune_eagerly(problem, key_data, budget, lambda done: show(done, "tuning"))
    final = _final_problem(problem, found.tuned.proposal, found.tuned.controls, budget)
    result = run(final, (lambda done: show(spent + done, "estimating")) if bar.is_shown else None)
    with using_numpy():
        result = as_working_numpy(_with_findings(result, problem, found))
    return jax.device_put(result)


def _any_choice(problem: Problem, budget: Budget) -> tuple[WarpedMixture, tuple]:
    """A proposal and its controls, with the shapes of those that the tuner will choose."""
    size, count = problem.sampler.nominal._point_dimension, budget.tuning.search.most_modes + 1
    with using_numpy():
        components = stack([unwarped(widened_target(size, c.SEARCH_WIDTHS))] * count)
        proposal = WarpedMixture(components, xp.zeros((count, PARTS)))
        control = MixtureControl(proposal, xp.ones(()), xp.zeros(problem.integrand.outputs))
    return as_working_numpy((proposal, (control,) * problem.sampler.can_draw_target))


def _final_problem(
    problem: Problem, proposal: Distribution | None, controls: tuple, budget: Budget
) -> Problem:
    final = with_choice(problem, proposal, controls).with_sampler(points=Sobol(budget.replicates))
    return arrange(final, budget.final_draws)[0]


def _estimate(problem: Problem, key_data: Array, found: Found, budget: Budget) -> Estimate:
    final = _final_problem(problem, found.tuned.proposal, found.tuned.controls, budget)
    result = solve_as_one_program(final, key_data, settings=RunSettings(budget.final_draws))
    return _with_findings(result, problem, found)


def _with_findings(result: Estimate, problem: Problem, found: Found) -> Estimate:
    tuned, point = found
    point = None if point is None else problem.sampler.target._form.present(point)
    return replace(with_tuning(result, tuned, tuned.n), failure_point=point)


_tune_in_program = CpuProgram(_traced_tuning, static_argnames=("budget",), runs_briefly=True)
_estimate_in_program = CpuProgram(_estimate, static_argnames=("budget",))
