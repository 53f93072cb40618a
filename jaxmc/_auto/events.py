"""Unweighted events: draws that follow an integrand, as an event generator gives them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.arguments import as_count
from .._backend.pytrees import PyTree
from .._distributions.abilities.tuning import spread_of
from .._distributions.base.distribution import Distribution
from .._distributions.families.uniform import Uniform
from .._engine.build_problem import build_problem
from .._engine.eager import runs_eagerly
from .._engine.solve import report_on
from .._estimators.simulate import simulate_problem
from .._proposals.named_families import ShiftedNormal
from .._proposals.normal_scores import NormalScores
from .._results.estimate import Estimate
from .._streams.labels import Label
from .._streams.stream import derive, key_data_of, stream_of
from .._tracing.public import public
from .findings import for_users, with_tuning
from .method import try_plain_points
from .run import build_auto_problem, tune_on_host


@dataclasses.dataclass(frozen=True, repr=False)
class Events:
    """What `unweighted_events` kept.

    Attributes:
        draws: The events, along a first axis, with the structure of a draw.
        signs: The sign of `f` at each. They are all 1 unless `f` is negative somewhere.
        efficiency: The events for each evaluation: the mean weight over the largest.
        integral: An `Estimate` of the mean or the integral of `f`, from all the evaluations.

    Example:
        >>> import jax, jaxmc as mc
        >>> events = mc.unweighted_events(jax.random.key(0), lambda x: x, mc.Box(0, 1), 1e5)
        >>> print(f"{events.efficiency:.2f} {events.integral.value:.2f}")
        0.50 0.50
    """

    draws: PyTree
    signs: Array
    efficiency: float
    integral: Estimate

    def __len__(self) -> int:
        return len(self.signs)

    def __repr__(self) -> str:
        return f"{len(self):,} events, efficiency {self.efficiency:.3g}; integral {self.integral}"


@public
def unweighted_events(
    key: Array,
    f: Callable[..., Any],
    dist: Distribution,
    n: int | float,
    *,
    args: PyTree = (),
    proposal: Distribution | None = None,
) -> Events:
    """Draws with a density proportional to |f| times that of `dist`, or to |f| alone on a `Box`.

    Each of `n` weighted draws is kept with the probability of its weight over the largest. So the
    nearer the proposal is to that density, the more events there are. Their number is not known in
    advance, so this cannot run under `jit`.

    Args:
        key: A JAX PRNG key.
        f: The integrand: a function of one draw, with one real value.
        dist: A `Box`, or any law.
        n: The number of evaluations of `f`.
        args: A tuple of further arguments for `f`.
        proposal: The law to draw from, such as a `proposal` from `tune` or `auto`. If `auto` made
            it for a surrogate and not for `f`, part of `n` tunes another.

    Returns:
        `Events`, with the `draws`, the `efficiency` and the `integral`.

    Example:
        >>> import jax, jaxmc as mc
        >>> events = mc.unweighted_events(jax.random.key(0), lambda x: x * x, mc.Box(0, 4), 1e6)
        >>> print(f"{events.draws.mean():.1f} {events.efficiency:.2f}")
        3.0 0.33
    """
    problem, key_data = build_problem(f, dist, args, proposal), key_data_of(key)
    if problem.integrand.outputs != 1:
        raise TypeError("`f` must return one real number, whose size is the density of the events.")
    if not runs_eagerly(problem, key_data):
        raise TypeError(
            "`unweighted_events` cannot know the number of its events in advance, so it does not "
            "run under jit, vmap or grad, or on a mesh. Use the weighted draws of jaxmc.simulate."
        )
    n, tuned = as_count(n, "n", 2), None
    if isinstance(proposal, NormalScores) and _only_widens(proposal.scores):
        on_scores = build_auto_problem(f, "f", proposal.dist, args)
        found = tune_on_host(on_scores, key_data, n, without=try_plain_points)
        tuned = for_users(found.tuned, proposal.dist)
        problem = build_problem(f, dist, args, tuned.proposal)
    simulation = simulate_problem(key_data, problem, n - (tuned.n if tuned else 0))
    integral = simulation._mean(lambda value: jax.tree.leaves(value)[0].sum(), ())
    integral = report_on(problem, with_tuning(integral, tuned, tuned.n) if tuned else integral)
    values = np.asarray(simulation._stored.draws[0], float)
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log(abs(values)) + np.asarray(simulation.log_weights, float)
    if not np.isfinite(logs.max()):
        raise ValueError(
            "No events can be made, since `f` was 0 on every draw, or not finite on one. Check it, "
            "or give a `proposal` that reaches its mass."
        )

    chances = np.exp(logs - logs.max())
    uniforms = Uniform().sample(derive(stream_of(key_data), Label.ACCEPTANCE), simulation.n)
    kept = np.flatnonzero(np.asarray(uniforms) < chances)
    # The same key gives the same draws again, with no call of f.
    draws = problem.sampler.law_of_arguments.sample(key, simulation.n)
    events = jax.tree.map(lambda x: x[kept], draws)
    return Events(events, jnp.sign(values[kept]), float(chances.sum() / integral.n), integral)


def _only_widens(scores: Distribution) -> bool:
    """Whether it is the law that `auto` gives a surrogate, which does not follow `f` at all."""
    is_centred = isinstance(scores, ShiftedNormal) and not scores.loc.any()
    return is_centred and bool(spread_of(scores).min() > 1)
