"""What `auto` and `tail_probability` share: tune, and then estimate on fresh points."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from .._backend.arguments import is_traced
from .._backend.arrays import using_numpy
from .._backend.autodiff import jvp_of_moving, no_change
from .._backend.modes import with_usual_modes
from .._backend.precision import as_working_numpy
from .._backend.progress import Bar
from .._backend.pytrees import PyTree, replace
from .._backend.xla.compiling import CpuProgram
from .._distributions.base.distribution import Distribution
from .._engine.build_problem import build_problem
from .._engine.eager import runs_eagerly
from .._engine.host_calls import with_room_for_probes
from .._engine.problem import Problem
from .._engine.solve import solve_as_one_program
from .._points.sobol import Sobol
from .._results.builder import with_key
from .._results.estimate import Estimate
from .._results.status import Status
from .._streams.stream import key_data_of, stream_of
from .final_run import HostRunner, estimate_with
from .findings import Findings, for_users, found_in, nothing_tuned, with_findings
from .kriging.run import learn_after_tuning, learn_and_correct
from .method import STAGES, share_out_budget
from .oracle import Oracle, budget_for, is_tail, traced_objective
from .state import Stage, State, Task, run_stages
from .time_limit import affordable_evaluations, longest_run
from .tuner.budget import Budget
from .tuner.constants import FEWEST_TO_TUNE
from .tuner.stages import TUNER

# A call that ends sooner than this shows no bar.
QUIET_SECONDS = 2.0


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
    return is_tail(problem) and n < FEWEST_TO_TUNE and not problem.sampler.has_keys


def tune_and_estimate(
    key: Array,
    problem: Problem,
    dist: Distribution,
    n: int,
    progress: bool,
    deadline: float = math.inf,
) -> Estimate:
    key_data = key_data_of(key)
    is_direct = runs_eagerly(problem, key_data)
    if deadline < math.inf and not is_direct:
        raise TypeError(
            "`max_seconds` needs a direct call, since a program under jit, vmap or grad has no "
            "clock. Limit `n` there."
        )
    with Bar(progress and is_direct, "evaluations", delay=QUIET_SECONDS) as bar:
        if learns_a_surrogate(problem, n):
            result = learn_and_correct(_held(problem), key_data, n, bar)
            result = _with_derivative(result, problem, key_data) if is_traced(problem) else result
        elif is_direct:
            result = _direct(*with_room_for_probes(problem, n), key_data, deadline, bar)
        else:
            result = _traced(*with_room_for_probes(problem, n), key_data)
    return with_key(replace(result, tuned=for_users(result.tuned, dist)), key_data)


def tune_on_host(problem: Problem, key_data: Array, n: int, without: Stage | None) -> Findings:
    """What a direct call with `n` evaluations would choose, if it lacked one of its stages."""
    stages = [stage for stage in STAGES if stage is not without]
    return _on_host(stages, _oracle(problem, n), key_data)[0]


def _oracle(problem: Problem, n: int, *others: Any) -> Oracle:
    batch = budget_for(problem, max(n, FEWEST_TO_TUNE)).tuning.search.batch
    return Oracle(problem, n, batch, *others)


def _on_host(stages: Sequence[Stage], oracle: Oracle, key_data: Array) -> tuple[Findings, State]:
    with oracle.on_numpy():
        task = Task(oracle.objective, stream_of(np.asarray(key_data)), oracle)
        state = run_stages(stages, task, State())
        found = found_in(state, oracle.problem, oracle.spent, oracle.arguments)
        return as_working_numpy(found), state


def _direct(problem: Problem, n: int, key_data: Array, deadline: float, bar: Bar) -> Estimate:
    affordable, timing = affordable_evaluations(problem, n, deadline)
    planned = int(min(n - timing, affordable))
    oracle = _oracle(problem, planned, lambda done: bar.show(done, n, "tuning"), deadline)

    def show(done: float) -> None:
        bar.show(oracle.spent + done, n, "estimating")

    def start_compiling(_: Task, state: State) -> State:
        runner.start_compiling(problem, key_data, state.budget)
        return state

    runner, place = HostRunner(show if bar.is_shown else None), STAGES.index(share_out_budget) + 1
    found, state = _on_host((*STAGES[:place], start_compiling, *STAGES[place:]), oracle, key_data)
    if state.estimate is not None:
        return jax.device_put(as_working_numpy(state.estimate))
    run = functools.partial(estimate_with, found, problem, key_data, runner=runner)
    result, shorter = longest_run(run, n - timing - oracle.spent, affordable, deadline)
    found = found._replace(tuned=replace(found.tuned, n=timing + oracle.spent + shorter))
    with using_numpy():
        result = as_working_numpy(with_findings(result, problem, found))
    return jax.device_put(result)


def _held(problem: Problem) -> Problem:
    return lax.stop_gradient(problem) if is_traced(problem) else problem


def _traced(problem: Problem, n: int, key_data: Array) -> Estimate:
    # The estimate is unbiased for any proposal, so its derivative does not pass through tuning.
    held = lax.stop_gradient(problem)
    # Under a bare jax.grad, every number is known once its derivative is dropped.
    if runs_eagerly(held, key_data):
        found = tune_on_host(held, key_data, n, without=learn_after_tuning)
    elif n < FEWEST_TO_TUNE:
        found = Findings(nothing_tuned(held))
    else:
        found = _tune_in_program(held, key_data, budget=budget_for(held, n))
    return _estimate_in_program(problem, key_data, found, left=n - found.tuned.n)


@jax.custom_jvp
def _with_derivative(result: Estimate, problem: Problem, key_data: Array) -> Estimate:
    """A surrogate's result. Its derivative is that of a short run on the proposal that it found."""
    return result


@functools.partial(_with_derivative.defjvp, symbolic_zeros=True)
@with_usual_modes
def _with_derivative_jvp(primals: tuple, tangents: tuple) -> tuple[Estimate, Estimate]:
    result, problem, key_data = primals

    def run(problem: Problem) -> tuple[Array, Array]:
        found = _estimate_in_program(problem, key_data, Findings(result.tuned), left=FEWEST_TO_TUNE)
        return found.value, found.status

    _, change, status = jvp_of_moving(run, problem, tangents[1])
    result = replace(result, status=result.status | status & int(Status.JUMP))
    return _with_derivative(result, problem, key_data), replace(no_change(result), value=change)


def _tune(problem: Problem, key_data: Array, budget: Budget) -> Findings:
    state = run_stages(TUNER, Task(traced_objective(problem), stream_of(key_data)), State(budget))
    to_arguments = problem.sampler.argument_function()
    return found_in(state, problem, budget.tuning.evaluations, lambda z: to_arguments(z)[0])


def _estimate(problem: Problem, key_data: Array, found: Findings, left: int) -> Estimate:
    def runner(chosen: Problem, key_data: Array, settings: Any) -> Estimate:
        return solve_as_one_program(chosen, key_data, settings=settings)

    return with_findings(estimate_with(found, problem, key_data, left, runner), problem, found)


_tune_in_program = CpuProgram(_tune, static_argnames=("budget",), runs_briefly=True)
_estimate_in_program = CpuProgram(_estimate, static_argnames=("left",))
