"""From the arguments of `tune` to a descent, and from its end to a result for users."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.control_flow import entry, stack
from .._backend.devices import device_count
from .._backend.partitioned import Partitioned
from .._backend.pytrees import PyTree, replace
from .._controls.base import BaseControl
from .._distributions.interop.as_distribution import converted
from .._distributions.interop.foreign import Foreign
from .._engine.build_problem import arrange, build_problem, build_sampler
from .._engine.eager import runs_eagerly
from .._engine.plan import RunSettings
from .._engine.problem import Problem
from .._engine.sampler import Sampler
from .._engine.solve import solve_arranged
from .._proposals.normal_scores import NormalScores
from .._results.estimate import Estimate
from .._results.status import Status, status_from
from .._results.tuned import Tuned
from .._streams.labels import Label
from .._streams.stream import derive, stream_of
from .._tracing.closure import close
from . import cold_start
from .family import Members, TunedFamily
from .family_descent import PAIRS_FOR_A_MEMBER, descend_on_family
from .features import Features, Over
from .parameters import Freezing, no_step
from .perceptron import new_perceptron
from .settings import Settings, Training, status_of
from .single import tune_single

# The means of trained controls are checked on this share of as many draws as the descent took,
_CHECKING_SHARE = 1 / 8
# but on at least this many.
_FEWEST_TO_CHECK = 2**16
# This many members of a family share those draws, and are each explored for a lost region.
_CHECKED_MEMBERS = 8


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
        check = _checked(problem_at(trained, proposal), key_data, settings)
        coefficients, controls = check.coefficients, task.controls_at(trained)
        is_wrong = check.status & int(Status.CONTROL_MEAN) != 0
        tuned = _with_check(tuned, Status.CONTROL_MEAN, is_wrong, check.n)
    fitted = fitted.original if isinstance(fitted, Foreign) else fitted
    results = zip(controls, coefficients, task.freezing.coefficients, strict=True)
    controls = tuple(c if fixed else c._tuned(new) for c, new, fixed in results)
    proposal = proposal if settings.defensive else fitted
    return replace(tuned, proposal=proposal, fitted=fitted, controls=controls), n_nonfinite


def tuned_family(
    task: Task,
    dist: Any,
    over: Over,
    features: Features,
    network: Callable | None,
    key_data: Array,
    settings: Settings,
) -> tuple[TunedFamily, Array]:
    """The same for a family, whose `dist` is the user's law or function."""
    problem = task.freed(task.problem)
    shape = problem.integrand.outputs, problem.integrand.regressors
    places = problem.integrand.shaped_coefficients(jnp.arange(np.prod(shape) * 1.0).reshape(shape))
    pairs = zip(places, task.freezing.coefficients, strict=True)
    members = Members(
        converted(dist, "dist") if dist is task.dist else Partitioned(dist),
        None if task.proposal is task.dist else _parted(problem.sampler.proposal, settings.family),
        task.controls,
        tuple(None if fixed else own for own, fixed in pairs),
        features,
        isinstance(task.proposal, NormalScores),
        settings.frozen,
        settings.defensive,
    )
    size = sum(x.size for x in no_step(problem.sampler.proposal, settings.frozen))
    untrained = _checked_network(network, len(features.centre), size + 2 * shape[0] * shape[1])

    def problem_at(trained: list, stream: Array) -> tuple[Problem, Array]:
        args = over.sample(stream)
        dist, proposal = members.laws_at(args)
        problem = build_problem(task.f, dist, args, proposal, task.controls_at(trained))
        return task.freed(problem), features(args)[0]

    training = Training(close(problem_at, "f", task.start, stream_of(key_data)), task.start)
    descent = descend_on_family(training, untrained, key_data, settings=settings)
    floats, trained = descent.params
    share = PAIRS_FOR_A_MEMBER * device_count(settings.mesh)
    tuned = TunedFamily(
        jnp.exp(descent.log_variances),
        2 * share * -(-settings.pairs // share) * settings.steps,
        status_of(problem, descent),
        replace(members, controls=task.controls_at(trained)),
        untrained.with_floats(floats),
    )

    def stream_for(index: Array) -> Array:
        return derive(stream_of(key_data), Label.MEMBERS, 1 + index)

    def member(index: Array) -> tuple[Any, tuple, Tuned]:
        args = over.sample(stream_for(index))
        return members.laws_at(args)[0], args, tuned.at(*args)

    def on_scores(index: Array) -> tuple[Problem, Sampler]:
        dist, args, own = member(index)
        return build_problem(task.f, dist, args, "diagonal"), build_sampler(dist, own.proposal)

    def check(index: Array) -> Estimate:
        dist, args, own = member(index)
        problem = build_problem(task.f, dist, args, own.proposal, own.controls)
        return _checked(problem, key_data, settings, index, _CHECKED_MEMBERS)

    indices = jnp.arange(_CHECKED_MEMBERS)
    if not all(settings.frozen) and problem.sampler.target._follows_points:
        problems, samplers = lax.stop_gradient(jax.jit(jax.vmap(on_scores))(indices))
        is_lost, n = _lose_a_region(problems, samplers, jax.vmap(stream_for)(indices), settings)
        tuned = _with_check(tuned, Status.LOST_REGION, is_lost, n)
    if any(trained):
        checks = jax.jit(jax.vmap(check))(indices)
        is_wrong = checks.status & int(Status.CONTROL_MEAN) != 0
        tuned = _with_check(tuned, Status.CONTROL_MEAN, is_wrong, len(indices) * checks.n)
    return tuned, descent.n_nonfinite


def _parted(start: Any, family: str | None) -> Any:
    """The components of the named mixture start alike, and would stay so."""
    if family != "mixture":
        return start
    size = start.event_shape[0]
    steps = np.random.default_rng(0).normal(0, size**-0.5, (len(start.components), size))
    pairs = zip(start.components, steps - steps.mean(axis=0), strict=True)
    return replace(start, components=tuple(replace(x, loc=x.loc + step) for x, step in pairs))


def _lose_a_region(
    problems: Problem, samplers: Sampler, streams: Array, settings: Settings
) -> tuple[Array, int]:
    """For a batch of members, whether an exploration finds starved mass; and its evaluations."""
    search = cold_start.search_for(entry(problems, 0), "diagonal", settings.pairs)

    def explored(inputs: tuple[Problem, Array]) -> cold_start.Exploration:
        return cold_start.explored(*inputs, search)

    if runs_eagerly(problems, streams):
        inputs = jax.device_get((problems, streams))
        found = stack([explored(entry(inputs, index)) for index in range(len(streams))])
    else:
        found = lax.map(explored, (problems, streams))
    is_lost = jax.jit(jax.vmap(cold_start.starves_a_region))(found, samplers)
    return is_lost, len(streams) * search.rounds * search.batch


def _checked_network(network: Callable | None, inputs: int, outputs: int) -> Partitioned:
    own = Partitioned(new_perceptron(inputs, outputs) if network is None else network)
    needs = f"`network` must map a vector of {inputs} numbers to one of {outputs}"
    if not (callable(own.tree) and own.floats):
        raise TypeError(f"{needs}, and be a pytree with floats to train; got {network!r}.")
    try:
        output = jax.eval_shape(lambda own: own(jnp.zeros(inputs)), own)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{needs}, but it fails on such a vector: {error}") from error
    if getattr(output, "shape", None) != (outputs,):
        raise ValueError(f"{needs}; it gives the shape {jax.tree.map(np.shape, output)}.")
    return own


def _checked(
    problem: Problem, key_data: Array, settings: Settings, index: Array | int = 0, runs: int = 1
) -> Estimate:
    """One of some runs on fresh draws. Training may move a control to where its mean is wrong."""
    n = max(int(_CHECKING_SHARE * 2 * settings.pairs * settings.steps), _FEWEST_TO_CHECK)
    problem, count = arrange(lax.stop_gradient(problem), n // runs)
    own = derive(stream_of(key_data), Label.CONTROL_CHECK, index)
    return solve_arranged(problem, own, RunSettings(count, mesh=settings.mesh))


def _with_check(tuned: Any, flag: Status, has_failed: Array, n: int) -> Any:
    return replace(tuned, status=tuned.status | status_from({flag: has_failed}), n=tuned.n + n)
