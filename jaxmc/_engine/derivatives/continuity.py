"""Whether a derivative of an estimate can be right, and in which form.

Moving the draws, or a parameter of f, misses the mass that crosses a jump. The boundary term adds
that for the decisions that it can follow, and this looks for any other jump. Where only the draws
move across one, holding them fixed mends it.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._backend.autodiff import on_derivative, spoil_derivative
from ..._backend.pytrees import replace
from ..._distributions.abilities.jumps import (
    draws_jump_with,
    has_kinked_density,
    moves_singular_matrix,
    moving_entries,
    users_maps,
)
from ..._distributions.base.distribution import Distribution
from ..._results.estimate import Estimate
from ..._results.status import Status, status_by_value, status_from
from ..._tracing.jumps import Jumps, Lines, Motion, find_jumps
from ..._tracing.traced import Traced, traced_in
from ..problem import Problem
from ..sampler import Sampler
from .lines import lines_of, past_the_draws
from .moving import MovingDecisions

# With more values than this, each gets too few lines of its own, and one jump spoils them all.
_MOST_JUDGED_APART = 8
# A density of more entries is searched as a root of itself, which stays in range along a line.
_ENTRIES_IN_RANGE = 8
_FOR_EACH_VALUE = "value", "stderr", "variance"
_SHARED = "ess", "coefficients", "covariance", "log_normalizer", "log_normalizer_stderr"


class DerivativeCheck(NamedTuple):
    """What is wrong with the derivative that is being taken. Without one, all is false."""

    holds_draws: Array
    """Whether `gradient="auto"` must turn from the pathwise form to the score form."""
    columns: Array
    """For each of f's values, whether its derivative would be wrong."""
    leaves: Array
    """For each leaf of the problem, whether the derivative by it would be wrong."""
    has_jump: Array
    """Whether the boundary term found one."""


def check_derivatives(problem: Problem, n: int, has_boundary_term: bool = False) -> DerivativeCheck:
    def judge(problem: Problem, orders: Sequence[Sequence[bool]]) -> DerivativeCheck:
        return _judge(problem, orders, n, has_boundary_term)

    return on_derivative(judge, _nothing_wrong(problem), problem)


def with_checked_derivatives(
    estimate: Estimate, problem: Problem, check: DerivativeCheck
) -> Estimate:
    """The estimate with NaN for each derivative that would be wrong, and with the flag."""
    by_value = problem.integrand.layout.unflatten(check.columns, jnp.logical_or)
    anywhere = check.columns.any()
    numbers = {name: getattr(estimate, name) for name in _FOR_EACH_VALUE + _SHARED}
    wrong = {
        name: by_value if name in _FOR_EACH_VALUE else jax.tree.map(lambda _: anywhere, tree)
        for name, tree in numbers.items()
    }
    status = estimate.status | status_from({Status.JUMP: anywhere})
    own = estimate._own_flags
    if own is not None:
        own = jax.tree.map(
            lambda x, jumps: x | status_by_value({Status.JUMP: jumps}), own, by_value
        )
    numbers = spoiled(numbers, problem, check, wrong)
    return replace(estimate, status=status, _own_flags=own, **numbers)


def with_checked_error(stderr: Array, problem: Problem, check: DerivativeCheck) -> Array:
    """The error, with NaN as its derivative if that has a likelihood ratio or a boundary term.

    Neither shows how the dependence among evenly spread draws changes.
    """
    if problem.sampler.error_model.is_iid:
        return stderr
    holds = problem.uses_likelihood_ratio or problem.weighs_choices or check.holds_draws
    leaves = jax.tree.leaves(problem.sampler.sampling_distribution)
    stderr = spoil_derivative(stderr, leaves, holds, np.ones(len(leaves), bool))
    leaves = jax.tree.leaves((problem.integrand.f, problem.sampler.target))
    return spoil_derivative(stderr, leaves, check.has_jump, np.ones(len(leaves), bool))


def spoiled(values: Any, problem: Problem, check: DerivativeCheck, where: Any) -> Any:
    """The values, with NaN as their derivative `where` the check found it wrong."""
    return spoil_derivative(values, jax.tree.leaves(problem), where, check.leaves)


def moves_a_bound(law_moves: Distribution) -> bool:
    """Whether a bound of the support moves, for a law with a bool in place of each leaf."""
    bounds: list[Any] = []
    law_moves._map_bounds(bounds.append)
    return any(jax.tree.leaves(bounds))


def _nothing_wrong(problem: Problem) -> DerivativeCheck:
    shapes = (), problem.integrand.outputs, len(jax.tree.leaves(problem)), ()
    falses: list[Any] = [np.zeros(shape, bool) for shape in shapes]
    return DerivativeCheck(*falses)


def _judge(
    problem: Problem, orders: Sequence[Sequence[bool]], n: int, has_boundary_term: bool
) -> DerivativeCheck:
    moves = [jax.tree.unflatten(jax.tree.structure(problem), order) for order in orders]
    follows = has_boundary_term and MovingDecisions(problem, orders[-1]).can_follow
    check = _for_jumps(problem, moves, n, follows)
    is_singular = moves_singular_matrix(problem.sampler.stages[-1], moves[-1].sampler.stages[-1])
    target, law_moves = problem.sampler.target, moves[-1].sampler.target
    is_held = problem.uses_likelihood_ratio and not problem.sampler.moves_arguments
    if (
        is_held
        and any(jax.tree.leaves(law_moves))
        or problem.weighs_choices
        and draws_jump_with(target, law_moves)
    ):
        is_singular = is_singular | target._is_degenerate()
    leaves = np.array(orders[-1]) & is_singular
    return check._replace(columns=check.columns | is_singular, leaves=check.leaves | leaves)


def _for_jumps(problem: Problem, moves: list[Problem], n: int, follows: bool) -> DerivativeCheck:
    check = _JumpSearch(problem, moves, n, not problem.uses_likelihood_ratio, follows).check()
    if check is None:
        return _nothing_wrong(problem)
    law_moves = [order.sampler.target for order in moves]
    if not problem.may_hold_draws or not any(jax.tree.leaves(law_moves)):
        return check
    if any(map(moves_a_bound, law_moves)):
        return check
    holds = check.columns.any() & ~problem.sampler.target._is_degenerate()
    held = _JumpSearch(problem, moves, n, False, follows).check() or _nothing_wrong(problem)
    parts = (jnp.where(holds, *pair) for pair in zip(held[1:], check[1:], strict=True))
    return DerivativeCheck(holds, *parts)


class _JumpSearch:
    """The functions of a problem that must not jump, for one form of the derivative."""

    def __init__(
        self, problem: Problem, moves: list[Problem], n: int, is_pathwise: bool, follows: bool
    ) -> None:
        """`follows` says whether a boundary term takes care of f's and the controls' decisions."""
        self.follows = follows
        self.problem, self.moves, self.n, self.is_pathwise = problem, moves, n, is_pathwise
        self.leaves, self.structure = jax.tree.flatten(problem)
        self.indices = jax.tree.unflatten(self.structure, range(len(self.leaves)))

    def check(self) -> DerivativeCheck | None:
        """None if the programs show that nothing can be wrong."""
        found = [jumps for jumps in self._all_jumps() if jumps is not None]
        if not found:
            return None
        outputs, check = self.problem.integrand.outputs, _nothing_wrong(self.problem)
        for columns, culprits in found:
            if len(columns) != outputs or outputs > _MOST_JUDGED_APART:
                columns = columns.any()
            leaves = np.isin(np.arange(len(self.leaves)), list(culprits)) & columns.any()
            check = check._replace(columns=check.columns | columns, leaves=check.leaves | leaves)
        return check

    def _all_jumps(self) -> Iterator[Jumps | None]:
        sampler, target = self.problem.sampler, self.problem.sampler.target
        moves_draws = self.is_pathwise or sampler.moves_arguments
        drawing = self._motions(
            lambda s: (s.stages, traced_in(s.points)) if self.is_pathwise else s.target, moves_draws
        )
        yield self._in_function(lambda problem: problem.integrand.f, drawing)
        for index, control in enumerate(self.problem.integrand.controls):
            if not control.weighs_itself:
                yield self._in_control(index, drawing)

        weights_move = self.is_pathwise and sampler.weighs_arguments
        if weights_move:
            yield self._in_density(lambda s: s.sampling_distribution, drawing)
        has_ratio = sampler.is_weighted or not self.is_pathwise or self.problem.weighs_choices
        uses_density = has_ratio and target._has_density and not sampler.moves_arguments
        if weights_move or (uses_density and has_kinked_density(target)):
            yield self._in_density(lambda s: s.target, drawing)
        if moves_draws:
            for index in range(len(users_maps(sampler.stages[-1]))):
                yield self._in_users_map(index)

    def _motions(self, drawn_by: Callable[[Sampler], Any], moves_draw: bool) -> list[Motion]:
        """For each order of derivative, the leaves that move, and those that move the draw."""
        leaves = jax.tree.leaves(drawn_by(self.indices.sampler)) if moves_draw else []
        indices = frozenset(leaf for leaf in leaves if isinstance(leaf, int))
        moving = (
            frozenset(np.flatnonzero(jax.tree.leaves(order)).tolist()) for order in self.moves
        )
        return [Motion(own, own & indices) for own in moving]

    def _find(
        self,
        function: Callable,
        motions: list[Motion],
        lines: Callable,
        law: Distribution | None = None,
        follows: bool = False,
    ) -> Jumps | None:
        def of_leaves(leaves: list, x: Array, offset: Array) -> Array:
            return function(jax.tree.unflatten(self.structure, leaves), x, offset)

        shape = (law or self.problem.sampler.target).event_shape
        return find_jumps(of_leaves, self.leaves, motions, lines, shape, follows)

    def _lines(self) -> Lines:
        """Lines between arguments of f, along the entries that the moving parameters reach."""
        sampler, moves = self.problem.sampler, self.moves[-1]
        others = moves if sampler.is_weighted else moves.with_sampler(target=None)
        only_target_moves = not any(jax.tree.leaves(others))
        entries = (
            moving_entries(sampler.nominal, moves.sampler.nominal) if only_target_moves else True
        )
        return lines_of(
            sampler.sampling_distribution,
            self.n,
            sampler.target._form,
            lambda draws: sampler.argument_function()(draws)[0],
            entries,
        )

    def _in_function(self, of: Callable[[Problem], Any], motions: list[Motion]) -> Jumps | None:
        if not hasattr(of(self.problem), "as_written"):
            return self._find(lambda p, x, _: of(p)(x[..., None])[:, 0], motions, self._lines)
        return self._find(
            lambda p, x, _: of(p).as_written(x), motions, self._lines, follows=self.follows
        )

    def _in_control(self, index: int, motions: list[Motion]) -> Jumps | None:
        return _in_every_column(
            self._in_function(lambda p: p.integrand.controls[index].fn, motions)
        )

    def _in_density(
        self, law_of: Callable[[Sampler], Distribution], motions: list[Motion]
    ) -> Jumps | None:
        power = min(1, _ENTRIES_IN_RANGE / math.prod(self.problem.sampler.target.event_shape))

        def density(problem: Problem, x: Array, offset: Array) -> Array:
            return jnp.exp(power * (law_of(problem.sampler)._density()(x[..., None]) - offset))

        def lines() -> Lines:
            is_inside = self.is_pathwise and not self.problem.weighs_choices
            found = self._lines() if is_inside else past_the_draws(self._lines())
            ends = (
                law_of(self.problem.sampler)._density()(jnp.moveaxis(x, 0, -1)) for x in found[:2]
            )
            top = jnp.maximum(*ends)
            return found._replace(offset=jnp.where(jnp.isfinite(top), top, 0))

        return _in_every_column(self._find(density, motions, lines))

    def _in_users_map(self, index: int) -> Jumps | None:
        def map_in(sampler: Sampler) -> tuple[Traced, Distribution]:
            return users_maps(sampler.stages[-1])[index]

        law = map_in(self.problem.sampler)[1]
        motions = self._motions(lambda sampler: (map_in(sampler)[1], sampler.proposal), True)

        def function(problem: Problem, x: Array, _: Array) -> Array:
            return map_in(problem.sampler)[0].as_written(x)

        jumps = self._find(function, motions, lambda: lines_of(law, self.n, law._form), law)
        return _in_every_column(jumps)


def _in_every_column(jumps: Jumps | None) -> Jumps | None:
    return jumps and jumps._replace(columns=jumps.columns.any()[None])
