"""Training a family's network. Each step takes a few draws for each of some fresh members.

A member that is too rare for its draws adds nothing to the gradient. But the network carries over
what it learns from easier ones nearby, so the members that it reaches spread outwards.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from .._backend.devices import DeviceAxis, with_device_axis
from .._backend.partitioned import Partitioned
from .._backend.pytrees import choose, replace
from .._backend.xla.compiling import CpuProgram
from .._backend.xla.reductions import all_finite
from .._engine.problem import Problem
from .._numerics.weights import normalised
from .._streams.stream import split_stream, start
from .coefficients import best_coefficients
from .descent import Assessment, Descent, default_optimizer, descend
from .family import SEARCHING_SHARE, Output, defended, split_output
from .parameters import take_step
from .settings import Settings, Training, descent_stream
from .variance import Batch, draw, variance_of, with_controls

# Each member of a step has this many pairs of draws.
PAIRS_FOR_A_MEMBER = 64
# In this first share of the steps, the proposals are fitted to their own weighted draws.
_WARM_UP_SHARE = 0.25
# Some members then search with laws that are up to this many times as wide as usual.
_WIDEST_SEARCH = 8.0
# No member's gradient is longer than this, so that one with a poor proposal cannot upset the rest.
_LONGEST_GRADIENT = 10.0
# Outputs are pulled this hard towards 0, or those that the loss hardly sees would wander off.
_PULL = 1e-3
# Adam's first rate. A third as much, or twice as much, served a book's rarest members worse.
_LEARNING_RATE = 0.01


@functools.partial(CpuProgram, static_argnames=("settings",))
def descend_on_family(*inputs: Any, settings: Settings) -> Descent:
    return with_device_axis(settings.mesh, functools.partial(_descend, settings=settings), *inputs)


def _descend(
    devices: DeviceAxis,
    training: Training,
    network: Partitioned,
    key_data: Array,
    settings: Settings,
) -> Descent:
    """`training.problem_at` takes a member's stream too, and also gives its features."""
    training, network = lax.stop_gradient((training, network))
    stream = descent_stream(key_data)
    count = -(-settings.pairs // PAIRS_FOR_A_MEMBER // devices.size)
    numbers = devices.own_index * count + jnp.arange(count)
    widenings = _WIDEST_SEARCH ** jnp.square(numbers / (count * devices.size))
    member = _Member(training, settings)

    def assess(index: Array, params: Any, _: None) -> Assessment:
        streams = jax.vmap(split_stream, (None, None, 0))(stream, index, numbers)
        features = jax.vmap(lambda own: training.problem_at(params[1], own)[1])(streams)
        is_warming = index < _WARM_UP_SHARE * settings.steps

        def vectors_of(floats: list[Array]) -> Array:
            return jax.vmap(network.with_floats(floats))(features)

        vectors, pull_back = jax.vjp(vectors_of, params[0])
        drawn = jax.vmap(member.draw, (0, 0, None, None, 0))(
            streams, vectors, params[1], is_warming, widenings
        )
        (by_vectors, by_trained), (losses, logs, n_nonfinite) = jax.vmap(
            member.gradient, (0, 0, None, 0, None)
        )(streams, vectors, params[1], drawn, is_warming)
        is_seen = jnp.isfinite(losses)
        seen = devices.sum(is_seen)

        def mean(values: Array) -> Array:
            return jnp.where(seen > 0, devices.sum(values, where=is_seen) / seen, -jnp.inf)

        def objective(params: Any) -> Array:
            inputs = streams, vectors_of(params[0]), params[1], drawn, is_warming
            return mean(jax.vmap(member.objective, (0, 0, None, 0, None))(*inputs)[0])

        def loss_at(others: Any) -> Array:
            return mean(losses) + objective(others) - objective(params)

        sums = *pull_back(by_vectors), jax.tree.map(lambda x: x.sum(axis=0), by_trained)
        gradient = jax.tree.map(lambda x: devices.total(x) / seen, sums)
        # A wide search may leave the range in which f is a float.
        n_nonfinite = jnp.where(is_warming & (seen > 0), 0, devices.sum(n_nonfinite))
        return Assessment(mean(losses), gradient, loss_at, mean(logs), n_nonfinite)

    params = network.floats, training.start
    optimizer = settings.optimizer or default_optimizer(_LEARNING_RATE, settings.steps)
    found = descend(assess, params, None, optimizer, settings.steps, settings.on_step)
    return found._replace(params=choose(found.diverged, params, found.params))


class _Member:
    """The work on one member, which its stream and the network's output `vector` describe."""

    def __init__(self, training: Training, settings: Settings) -> None:
        self.problem_at, self.settings = training.problem_at, settings
        self.is_training = any(training.start)

    def _parts(self, stream: Array, vector: Array, trained: Any) -> tuple[Problem, Output, Any]:
        problem, frozen = self.problem_at(trained, stream)[0], self.settings.frozen
        output = split_output(vector, problem.sampler.proposal, frozen)
        return problem, output, take_step(problem.sampler.proposal, output.step, frozen)

    def draw(
        self, stream: Array, vector: Array, trained: Any, is_warming: Array, widening: Array
    ) -> tuple[Any, Batch]:
        """And the proposal that it drew from."""
        problem, _, fitted = self._parts(stream, vector, trained)
        share = jnp.where(is_warming, SEARCHING_SHARE, self.settings.defensive)
        proposal = defended(problem.sampler, fitted, share, jnp.where(is_warming, widening, 1))
        problem = problem.with_sampler(proposal=proposal)
        if self.is_training:
            problem = problem.with_integrand(controls=())
        return proposal, draw(problem, stream, start(), PAIRS_FOR_A_MEMBER, DeviceAxis())

    def objective(
        self, stream: Array, vector: Array, trained: Any, drawn: tuple, is_warming: Array
    ) -> tuple[Array, tuple]:
        """The loss with the gradient to follow; and the loss and the log variance to report."""
        (proposal, batch), alone = drawn, DeviceAxis()
        problem, output, fitted = self._parts(stream, vector, trained)
        problem, sizes = problem.with_sampler(proposal=proposal), abs(batch.outputs).max(axis=0)
        loss, moved = _PULL * jnp.log1p(vector**2).sum(), None
        if self.is_training:
            # The network's coefficients lag behind a control that changes, and would hold it back.
            moving = with_controls(problem, batch, alone)
            batch = lax.stop_gradient(moving)
            loss += variance_of(problem, moving, None, best_coefficients(batch, alone), alone).loss
        loss += _misfit_of_units(output, batch)
        if not all(self.settings.frozen):
            # The variance hardly changes with a proposal that is far from the mass.
            x, weights = problem.sampler.as_sampled(batch.draws), normalised(jnp.log(sizes))
            x = jnp.where(weights > 0, x, x[..., jnp.argmax(weights), None])
            loss -= is_warming * jnp.sum(weights * self._for_warm_up(fitted)._density()(x))
            moved = choose(is_warming, proposal.components[0], fitted)
        coefficients = output.coefficients.reshape(len(batch.outputs), -1)
        found = variance_of(problem, batch, moved, coefficients, alone)
        log_square = 2 * jnp.log(sizes.mean())
        reported = found.loss - log_square, found.log - log_square, batch.n_nonfinite
        return loss + reported[0], reported

    def _for_warm_up(self, fitted: Any) -> Any:
        """Components that could stretch would each span all the regions, and never part."""
        if self.settings.family != "mixture":
            return fitted
        held = (replace(x, cov=lax.stop_gradient(x.cov)) for x in fitted.components)
        return replace(fitted, components=tuple(held))

    def gradient(self, *inputs: Any) -> tuple[Any, tuple]:
        """By the vector and by the controls' parameters. It is 0 if the member saw nothing."""
        gradient, reported = jax.grad(self.objective, (1, 2), has_aux=True)(*inputs)
        shrinking = jnp.minimum(1, _LONGEST_GRADIENT / jnp.linalg.norm(gradient[0]))
        is_sound = all_finite((gradient, reported[0]))
        return jax.tree.map(lambda x: jnp.where(is_sound, x * shrinking, 0), gradient), reported


def _misfit_of_units(output: Output, batch: Batch) -> Array:
    def log_spreads(rows: Array) -> Array:
        return jnp.log(abs(rows - rows.mean(axis=1, keepdims=True)).mean(axis=1))

    seen = (log_spreads(batch.outputs)[:, None] - log_spreads(batch.regressors)).ravel()
    gaps = jnp.where(jnp.isfinite(seen), output.log_units - seen, 0)
    return optax.huber_loss(gaps).sum()
