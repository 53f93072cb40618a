"""From the arguments of `tune` to a descent, and from its end to a result for users."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array, lax

from .._backend.partitioned import Partitioned
from .._backend.pytrees import PyTree, replace
from .._controls.base import BaseControl
from .._distributions.interop.foreign import Foreign
from .._engine.build_problem import arrange, build_problem
from .._engine.plan import RunSettings
from .._engine.problem import Problem
from .._engine.solve import solve_arranged
from .._proposals.normal_scores import NormalScores
from .._results.estimate import Estimate
from .._results.status import Status, status_from
from .._results.tuned import Tuned
from .._streams.labels import Label
from .._streams.stream import derive, stream_of
from .._tracing.closure import close
from .parameters import Freezing
from .settings import Settings, Training
from .single import tune_single

# The means of trained controls are checked on this share of as many draws as the descent took,
_CHECKING_SHARE = 1 / 8
# but on at least this many.
_FEWEST_TO_CHECK = 2**16


class Task(NamedTuple):
    """The arguments of `tune`. For a family, they are those of one member."""

    f: Callable
    dist: Any
    args: PyTree
    proposal: Any
    controls: tuple[BaseControl, ...]
    freezing: Freezing
    problem: Problem

    def check(self) -> None:
        if not self.problem.sampler.can_draw_target and self.controls:
            raise ValueError(
                "`tune` fits no `controls` for an unnormalised target. Give them to `estimate` "
                "alone, which fits their coefficients."
            )
        if all(map(all, self.freezing)):
            raise ValueError(
                "There is nothing to tune: every parameter is frozen, or is a bound of a support. "
                'Give a `proposal` such as jaxmc.Normal(0.5, 0.3) or "spline", or `controls`.'
            )
        for index, control in enumerate(self.controls):
            fn = getattr(control, "fn", None)
            if not isinstance(fn, jax.tree_util.Partial) and Partitioned(fn).floats:
                raise TypeError(
                    f"`controls[{index}].fn` holds arrays, which `tune` would leave as they are. "
                    "To train them, write Control(lambda module, x: module(x), mean, "
                    "parameters=module). To keep them, write Control(lambda x: module(x), mean)."
                )

    @property
    def start(self) -> list[list[Array]]:
        pairs = zip(self.controls, self.freezing.parameters, strict=True)
        return [[] if fixed else c._parameters.floats for c, fixed in pairs]  # type: ignore[union-attr]

    def controls_at(self, trained: list[list[Array]]) -> tuple[BaseControl, ...]:
        return tuple(
            replace(c, _parameters=c._parameters.with_floats(own)) if own else c  # type: ignore[union-attr]
            for c, own in zip(self.controls, trained, strict=True)
        )

    def freed(self, problem: Problem) -> Problem:
        """Without the coefficients that are to be tuned."""
        pairs = zip(problem.integrand.controls, self.freezing.coefficients, strict=True)
        free = tuple(c if fixed else replace(c, coefficient=None) for c, fixed in pairs)
        return problem.with_integrand(controls=free)


def tuned_single(task: Task, key_data: Array, settings: Settings) -> tuple[Tuned, Array]:
    """And the number of draws that were not finite."""

    def problem_at(trained: list, proposal: Any = task.proposal) -> Problem:
        controls = task.controls_at(trained)
        return task.freed(build_problem(task.f, task.dist, task.args, proposal, controls))

    start = task.start
    training = Training(close(problem_at, "f", start), start) if any(start) else None
    tuned, coefficients, trained, n_nonfinite = tune_single(
        task.freed(task.problem), training, key_data, settings
    )
    proposal, fitted, controls = tuned.proposal, tuned.fitted, task.controls
    if isinstance(task.proposal, NormalScores):
        proposal, fitted = (
            replace(task.proposal, scores=x, _family=None) for x in (proposal, fitted)
        )
    if training:
        check = checking_run(problem_at(trained, proposal), key_data, settings)
        coefficients, controls = check.coefficients, task.controls_at(trained)
        is_wrong = check.status & int(Status.CONTROL_MEAN) != 0
        tuned = with_check(tuned, Status.CONTROL_MEAN, is_wrong, check.n)
    fitted = fitted.original if isinstance(fitted, Foreign) else fitted
    results = zip(controls, coefficients, task.freezing.coefficients, strict=True)
    controls = tuple(c if fixed else c._tuned(new) for c, new, fixed in results)
    proposal = proposal if settings.defensive else fitted
    return replace(tuned, proposal=proposal, fitted=fitted, controls=controls), n_nonfinite


def checking_run(
    problem: Problem, key_data: Array, settings: Settings, index: Array | int = 0, runs: int = 1
) -> Estimate:
    """One of some runs on fresh draws. Training may move a control to where its mean is wrong."""
    n = max(int(_CHECKING_SHARE * 2 * settings.pairs * settings.steps), _FEWEST_TO_CHECK)
    problem, count = arrange(lax.stop_gradient(problem), n // runs)
    own = derive(stream_of(key_data), Label.CONTROL_CHECK, index)
    return solve_arranged(problem, own, RunSettings(count, mesh=settings.mesh))


def with_check(tuned: Any, flag: Status, has_failed: Array, n: int) -> Any:
    return replace(tuned, status=tuned.status | status_from({flag: has_failed}), n=tuned.n + n)
