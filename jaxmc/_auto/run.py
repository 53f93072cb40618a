"""What `auto` and `tail_probability` share: tune, and then estimate on fresh points."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax

from .._backend.arguments import is_traced
from .._backend.autodiff import jvp_of_moving, no_change
from .._backend.modes import with_usual_modes
from .._backend.progress import Bar
from .._backend.pytrees import PyTree, replace
from .._backend.xla.compiling import CpuProgram
from .._distributions.base.distribution import Distribution
from .._engine.build_problem import build_problem
from .._engine.eager import runs_eagerly
from .._engine.host_calls import with_room_for_probes
from .._engine.plan import RunSettings
from .._engine.problem import Problem
from .._engine.solve import solve_as_one_program
from .._points.sobol import Sobol
from .._results.advice import ADVICE
from .._results.estimate import Estimate
from .._results.status import Status
from .._streams.stream import key_data_of, stream_of
from .eager import budget_for, choose_eagerly, estimate_eagerly
from .evaluators import traced_objective
from .exceedance import Exceedance
from .findings import Found, final_problem, for_users, found_by_tuner, nothing_tuned, with_findings
from .kriging.run import learn_and_correct
from .tuner.budget import Budget, FinalRun, final_run
from .tuner.constants import FEWEST_TO_TUNE
from .tuner.pipeline import Task, run_stages

# A call that ends sooner than this shows no bar.
QUIET_SECONDS = 2.0
AUTO_ADVICE = ADVICE | {
    Status.NOTHING_SEEN: (
        "f was 0 on every draw, even in a wide search, or true on every draw. The event may be "
        "impossible or certain. If it is merely rare, give jaxmc.tail_probability a score that "
        "rises towards it, or raise n."
    ),
    Status.LOST_REGION: (
        "The search hit a region that the proposal hardly reaches, or found a peak only once, so a "
        "part of the value may be missing. Raise n, or estimate the regions in smaller groups and "
        "add them up. For a bool event, give jaxmc.tail_probability a score instead."
    ),
    Status.FEW_DRAWS: "Tuning did not find all the mass, so a few draws carry the result. Raise n.",
}
TAIL_ADVICE = AUTO_ADVICE | {
    Status.NOTHING_SEEN: (
        "The score never passed the threshold, even in a wide search, or always did. The event may "
        "be impossible or certain. Check that the score rises towards failure, or raise n."
    ),
    Status.LOST_REGION: (
        "The search hit a region of failure that the proposal hardly reaches, so a part of the "
        "probability may be missing. Raise n, or estimate each way to fail apart."
    ),
    Status.HEAVY_TAIL: (
        "A few failures with large weights carry the result, so the error bar is too small. Raise "
        "n, or estimate each way to fail apart."
    ),
}
FEW_CALLS_ADVICE = TAIL_ADVICE | {
    Status.LOST_REGION: (
        "The score is not simple, and so few calls cannot rule out another region of failure among "
        "this many inputs. Raise n, or estimate each way to fail apart."
    ),
    Status.FEW_DRAWS: "The surrogate of the score is too poor for a useful error bar. Raise n.",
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


def learns_a_surrogate(problem: Problem, n: int) -> bool:
    """Whether it is a tail probability from few calls, of a score that has no noise."""
    is_tail = isinstance(problem.integrand.f, Exceedance)
    return is_tail and n < FEWEST_TO_TUNE and not problem.sampler.has_keys


def tune_and_estimate(
    key: Array, problem: Problem, dist: Distribution, n: int, progress: bool
) -> Estimate:
    key_data = key_data_of(key)
    if learns_a_surrogate(problem, n):
        with Bar(progress and runs_eagerly(problem, key_data), "evaluations", QUIET_SECONDS) as bar:
            result = learn_and_correct(_held(problem), key_data, n, bar)
        if is_traced(problem):
            result = _with_derivative(result, problem, key_data)
        return replace(result, tuned=for_users(result.tuned, dist))

    problem, n = with_room_for_probes(problem, n)
    if runs_eagerly(problem, key_data):
        with Bar(progress, "evaluations", delay=QUIET_SECONDS) as bar:
            result = estimate_eagerly(problem, key_data, n, bar)
    else:
        # The estimate is unbiased for any proposal, so its derivative does not pass through tuning.
        found, final = _choose(lax.stop_gradient(problem), key_data, n)
        result = _estimate_in_program(problem, key_data, found, final=final)
    return replace(result, tuned=for_users(result.tuned, dist))


def _held(problem: Problem) -> Problem:
    return lax.stop_gradient(problem) if is_traced(problem) else problem


@jax.custom_jvp
def _with_derivative(result: Estimate, problem: Problem, key_data: Array) -> Estimate:
    """A surrogate's result. Its derivative is that of a short run on the proposal that it found."""
    return result


@functools.partial(_with_derivative.defjvp, symbolic_zeros=True)
@with_usual_modes
def _with_derivative_jvp(primals: tuple, tangents: tuple) -> tuple[Estimate, Estimate]:
    (result, problem, key_data), final = primals, final_run(FEWEST_TO_TUNE)

    def run(problem: Problem) -> tuple[Array, Array]:
        found = _estimate_in_program(problem, key_data, Found(result.tuned), final=final)
        return found.value, found.status

    _, change, status = jvp_of_moving(run, problem, tangents[1])
    result = replace(result, status=result.status | status & int(Status.JUMP))
    return _with_derivative(result, problem, key_data), replace(no_change(result), value=change)


def _choose(problem: Problem, key_data: Array, n: int) -> tuple[Found, FinalRun]:
    # Under a bare jax.grad, every number is known once its derivative is dropped.
    if runs_eagerly(problem, key_data):
        return choose_eagerly(problem, key_data, n)
    if n < FEWEST_TO_TUNE:
        return Found(nothing_tuned(problem)), final_run(n)
    budget = budget_for(problem, n)
    return _tune_in_program(problem, key_data, budget=budget), budget.final


def _tune(problem: Problem, key_data: Array, budget: Budget) -> Found:
    state = run_stages(Task(traced_objective(problem), budget, stream_of(key_data)))
    to_arguments = problem.sampler.argument_function()
    return found_by_tuner(state, budget.tuning.evaluations, lambda z: to_arguments(z)[0])


def _estimate(problem: Problem, key_data: Array, found: Found, final: FinalRun) -> Estimate:
    chosen = final_problem(problem, found.tuned.proposal, found.tuned.controls, final)
    result = solve_as_one_program(chosen, key_data, settings=RunSettings(final.draws))
    return with_findings(result, problem, found)


_tune_in_program = CpuProgram(_tune, static_argnames=("budget",), runs_briefly=True)
_estimate_in_program = CpuProgram(_estimate, static_argnames=("final",))
