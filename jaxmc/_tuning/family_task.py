"""From the arguments of `tune` with `over` to a family, and the checks on some of its members."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.control_flow import entry, stack
from .._backend.devices import device_count
from .._backend.partitioned import Partitioned
from .._backend.pytrees import replace
from .._distributions.base.conversion import converted
from .._engine.build_problem import build_problem, build_sampler
from .._engine.eager import runs_eagerly
from .._engine.problem import Problem
from .._engine.sampler import Sampler
from .._proposals.normal_scores import NormalScores
from .._results.estimate import Estimate
from .._results.status import Status
from .._results.tuned import Tuned
from .._streams.labels import Label
from .._streams.stream import derive, stream_of
from .._tracing.closure import close
from . import cold_start
from .family import Members, TunedFamily
from .family_descent import PAIRS_FOR_A_MEMBER, descend_on_family
from .features import Features, Over, member_stream
from .parameters import no_step
from .perceptron import new_perceptron
from .settings import Settings, Training, status_of
from .task import Task, checking_run, with_check

# This many members are explored for a lost region, and share the check of a control's mean.
_CHECKED_MEMBERS = 8
# Those that are explored are the most suspect of this many.
_SCREENED_MEMBERS = 2048


def tuned_family(
    task: Task,
    dist: Any,
    over: Over,
    features: Features,
    network: Callable | None,
    key_data: Array,
    settings: Settings,
) -> tuple[TunedFamily, Array]:
    """And the number of draws that were not finite. `dist` is the user's law or function."""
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
        return member_stream(key_data, 1 + index)

    def member(index: Array) -> tuple[Any, tuple, Tuned]:
        args = over.sample(stream_for(index))
        return members.laws_at(args)[0], args, tuned.at(*args)

    def on_scores(index: Array) -> tuple[Problem, Sampler]:
        dist, args, own = member(index)
        return build_problem(task.f, dist, args, "diagonal"), build_sampler(dist, own.proposal)

    def suspicion(index: Array) -> Array:
        dist, args, own = member(index)
        problem = build_problem(task.f, dist, args, "diagonal")
        stream = derive(stream_for(index), Label.MEMBER_SCREENING)
        return cold_start.suspicion(problem, build_sampler(dist, own.fitted), stream)

    @jax.jit
    def suspects() -> tuple[Problem, Sampler, Array]:
        ranks = lax.map(suspicion, jnp.arange(_SCREENED_MEMBERS), batch_size=_CHECKED_MEMBERS)
        indices = lax.top_k(ranks, _CHECKED_MEMBERS)[1]
        return *jax.vmap(on_scores)(indices), jax.vmap(stream_for)(indices)

    def check(index: Array) -> Estimate:
        dist, args, own = member(index)
        problem = build_problem(task.f, dist, args, own.proposal, own.controls)
        return checking_run(problem, key_data, settings, index, _CHECKED_MEMBERS)

    if not all(settings.frozen) and problem.sampler.target._follows_points:
        problems, samplers, streams = lax.stop_gradient(suspects())
        is_lost, n = _lose_a_region(problems, samplers, streams, settings)
        n += _SCREENED_MEMBERS * cold_start.SCREENING_DRAWS
        tuned = with_check(tuned, Status.LOST_REGION, is_lost, n)
    if any(trained):
        checks = jax.jit(jax.vmap(check))(jnp.arange(_CHECKED_MEMBERS))
        is_wrong = checks.status & int(Status.CONTROL_MEAN) != 0
        tuned = with_check(tuned, Status.CONTROL_MEAN, is_wrong, _CHECKED_MEMBERS * checks.n)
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
