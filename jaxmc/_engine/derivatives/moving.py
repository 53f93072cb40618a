"""The users' functions of a problem as one program, and how a derivative moves their argument."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend.autodiff import held_if
from ..._backend.jaxprs import value_and_change
from ..._backend.xla.rewrites import on_batch
from ..._distributions.abilities.jumps import with_choices_held
from ..._distributions.abilities.scores import score_sampler
from ..._distributions.base.distribution import Distribution
from ..._distributions.base.drawable import MANY_DRAWS, BatchFunction
from ..._tracing.decisions import Decisions, Look
from ..._tracing.dependence import DRAW, follow, moving_bit, union
from ..._tracing.traced import traced_in
from ..problem import Problem
from ..sampler import Sampler
from ..step import terms_from
from .weighted_lines import has_weighted_lines


class MarginGradients(NamedTuple):
    """The first axis counts the two decisions of `Decisions.margins`."""

    by_argument: Array
    by_leaves: list[Array]
    unheld: Array
    """`by_argument`, as if the user's function had no `stop_gradient`."""
    gaps: Array
    """How much each margin changes between the two arguments."""
    differs: Array


class MovingDecisions:
    """The decisions of f and of the controls that users wrote, for a derivative by some leaves."""

    def __init__(self, problem: Problem, moves: Sequence[bool]) -> None:
        leaves, structure = jax.tree.flatten(problem)
        indices = jax.tree.unflatten(structure, range(len(leaves)))
        self.own: list[int] = jax.tree.leaves(_functions(indices))
        """The leaves that the functions read. The program takes those, and then a draw."""
        self.of_draws = [i for i in leaves_behind_draws(problem, indices.sampler) if moves[i]]
        functions = jax.tree.structure(_functions(problem))

        def values(own: list, x: Array) -> Array:
            parts = jax.tree.unflatten(functions, own)
            return jnp.concatenate([jnp.zeros(0), *(function.as_written(x) for function in parts)])

        draw = jax.ShapeDtypeStruct(problem.sampler.target.event_shape, jnp.zeros(()).dtype)
        closed = jax.make_jaxpr(values)([leaves[index] for index in self.own], draw)
        marks = [moving_bit(index) * moves[index] for index in self.own]
        flow = follow(closed, [*marks, DRAW | union(map(moving_bit, self.of_draws))])
        self.decisions = Decisions(flow)
        self.of_functions = [i for i in self.own if self.decisions.moving & moving_bit(i)]
        """The leaves of the functions that move a boundary. Those in `of_draws` may too."""
        sampler = problem.sampler
        is_smooth = sampler.can_draw_again and all(map(_follows_scores, sampler.stages))
        self.can_follow = is_smooth and self.decisions.can_follow
        has_reals = bool(np.any(sampler.target._form.continuous_numbers))
        self.has_term = self.can_follow and has_reals and bool(self.decisions.moving)

    def look(self, leaves: list, x: Array) -> Look:
        """At a batch of arguments."""
        own = [leaves[index] for index in self.own]
        one = jax.ShapeDtypeStruct(x.shape[:-1], x.dtype)
        closed = jax.make_jaxpr(lambda x, *own: self.decisions.look([*own, x]))(one, *own)
        return Look(*on_batch(closed.jaxpr, closed.consts, x, own, {}))

    def slope(self, leaves: list, x: Array, change: Array) -> Array:
        program = jax.extend.core.jaxpr_as_fun(self.decisions.flow.jaxpr)
        own = [leaves[index] for index in self.own]
        return value_and_change(lambda x: program(*own, x)[0], x, change)[1]

    def margin_gradients(
        self, leaves: list, low: Array, high: Array, salt: Array
    ) -> MarginGradients:
        """Across a boundary that lies between two arguments."""

        def margins(shift: Array, moved: list, holds: bool) -> tuple[Array, tuple]:
            given = dict(zip(self.of_functions, moved, strict=True))
            shared = [(given.get(index, leaves[index]),) * 2 for index in self.own]
            inputs = [*shared, (low + shift, high + shift)]
            both, differs = self.decisions.margins(inputs, salt, holds)
            # On one side a margin may be flat, as that of maximum(x, 0) > 0 is.
            return both.mean(axis=1), (both[:, 1] - both[:, 0], differs)

        # A loop of unknown length has only the forward mode.
        jacobian: Any = jax.jacfwd if self.decisions.has_while else jax.jacrev
        inputs = jnp.zeros_like(low), [leaves[index] for index in self.of_functions]
        (by_argument, by_leaves), others = jacobian(margins, (0, 1), has_aux=True)(*inputs, True)
        unheld = by_argument
        if self.decisions.holds_draw:
            unheld = jacobian(margins, has_aux=True)(*inputs, False)[0]
        return MarginGradients(by_argument, by_leaves, unheld, *others)


def leaves_behind_draws(problem: Problem, indices: Sampler) -> list[int]:
    """Those that a derivative passes through on its way from a point to an argument of f."""
    if not problem.uses_likelihood_ratio:
        return jax.tree.leaves(indices.stages)
    return jax.tree.leaves(indices.target) if problem.sampler.moves_arguments else []


def _functions(problem: Problem) -> list:
    functions = [problem.integrand.f, *(control.fn for control in problem.integrand.controls)]
    return [function for function in functions if hasattr(function, "as_written")]


def _follows_scores(law: Distribution) -> bool:
    """Whether autodiff can tell how all its real numbers change with the normal scores."""
    hides_keys = law._key_dimension and not any(x.kind == "key" for x in law._form.entries)
    steps = (step for function in traced_in(law) for step in function.program.flow.all_steps())
    if hides_keys or any(step.makes_noise or step.is_one_way for step in steps):
        return False
    return law._follows_points and all(map(_follows_scores, law._parts()))


def from_scores(problem: Problem, holds_draws: Array) -> BatchFunction:
    """The map from a batch of normal scores, with any coordinates for keys, to draws."""
    if has_weighted_lines(problem):
        return lambda z: z
    law = problem.sampler.sampling_distribution
    if problem.uses_likelihood_ratio:
        law = lax.stop_gradient(law)
    elif problem.gradient == "auto":
        law = with_choices_held(held_if(holds_draws, law))
    to_draws, size = score_sampler(law, MANY_DRAWS), law._point_dimension

    def draws(z: Array) -> Array:
        own = to_draws(z[:size, None])[..., 0, :]
        return own if size == len(z) else jnp.concatenate([own, z[size:]])

    return draws


def terms_of_program(problem: Problem, draws: Array, values: Array) -> Array:
    """The terms that the loop would sum if the program gave those values at those draws."""
    ends = np.cumsum([function.layout.columns for function in _functions(problem)])
    return terms_from(problem, draws, jnp.split(values, ends[:-1]))
