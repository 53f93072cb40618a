"""Whether a derivative of an estimate can be right, and in which form.

Moving the draws, or a parameter of f, gives the right derivative only if the terms are continuous
in what moves. Where only the draws move across a jump, holding them fixed mends it.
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
from ..._distributions.base.distribution import Distribution
from ..._results.estimate import Estimate
from ..._results.status import Status, status_from
from ..._tracing.jumps import Jumps, Lines, Motion, find_jumps
from ..._tracing.traced import Traced
from ..problem import Problem
from .lines import lines_of

# With more values than this, each gets too few lines of its own, and one jump spoils them all.
_MOST_JUDGED_APART = 8
_FOR_EACH_VALUE = "value", "stderr", "variance"
_SHARED = "ess", "coefficients", "covariance", "log_normalizer", "log_normalizer_stderr"


class DerivativeCheck(NamedTuple):
    """All false, unless a derivative is being taken."""

    holds_draws: Array
    """Whether `gradient="auto"` must turn from the pathwise form to the score form."""
    columns: Array
    """Those of f's values whose derivative would be wrong."""
    leaves: Array
    """The leaves of the problem by which it would be."""


def judge_derivatives(problem: Problem, n: int) -> DerivativeCheck:
    return on_derivative(
        lambda problem, orders: _judge(problem, orders, n), _nothing_wrong(problem), problem
    )


def with_verdict(estimate: Estimate, problem: Problem, verdict: DerivativeCheck) -> Estimate:
    """The estimate with NaN for each derivative that would be wrong, and with the flag."""
    by_value = problem.f.layout.unflatten(verdict.columns, jnp.logical_or)
    anywhere = verdict.columns.any()
    numbers = {name: getattr(estimate, name) for name in _FOR_EACH_VALUE + _SHARED}
    wrong = {
        name: by_value if name in _FOR_EACH_VALUE else jax.tree.map(lambda _: anywhere, tree)
        for name, tree in numbers.items()
    }
    status = estimate.status | status_from({Status.JUMP: anywhere})
    return replace(estimate, status=status, **spoiled(numbers, problem, verdict, wrong))


def spoiled(values: Any, problem: Problem, verdict: DerivativeCheck, where: Any) -> Any:
    return spoil_derivative(values, jax.tree.leaves(problem), where, verdict.leaves)


def moves_a_bound(law_moves: Distribution) -> bool:
    """For a law with a bool in place of each leaf."""
    bounds: list[Any] = []
    law_moves._map_bounds(bounds.append)
    return any(jax.tree.leaves(bounds))


def _nothing_wrong(problem: Problem) -> DerivativeCheck:
    leaves = len(jax.tree.leaves(problem))
    return DerivativeCheck(np.array(False), np.zeros(problem.outputs, bool), np.zeros(leaves, bool))  # type: ignore[arg-type]


def _judge(problem: Problem, orders: Sequence[Sequence[bool]], n: int) -> DerivativeCheck:
    moves = [jax.tree.unflatten(jax.tree.structure(problem), order) for order in orders]
    verdict = _for_jumps(problem, moves, n)
    lacks = problem.maker._moves_singular_matrix(moves[-1].maker)
    if problem.uses_score and any(jax.tree.leaves(moves[-1].dist)):
        lacks = lacks | problem.law._is_degenerate()
    leaves = np.array(orders[-1]) & lacks
    return verdict._replace(columns=verdict.columns | lacks, leaves=verdict.leaves | leaves)


def _for_jumps(problem: Problem, moves: list[Problem], n: int) -> DerivativeCheck:
    verdict = _Checks(problem, moves, n, is_pathwise=not problem.uses_score).verdict()
    if verdict is None:
        return _nothing_wrong(problem)
    law_moves = [order.dist for order in moves]
    if not problem.may_hold_draws or not any(jax.tree.leaves(law_moves)):
        return verdict
    if any(map(moves_a_bound, law_moves)):
        return verdict
    holds = verdict.columns.any() & ~problem.dist._is_degenerate()
    held = _Checks(problem, moves, n, is_pathwise=False).verdict() or _nothing_wrong(problem)
    parts = (jnp.where(holds, *pair) for pair in zip(held[1:], verdict[1:], strict=True))
    return DerivativeCheck(holds, *parts)


class _Checks:
    """The functions of a problem that must not jump, for one form of the derivative."""

    def __init__(self, problem: Problem, moves: list[Problem], n: int, is_pathwise: bool) -> None:
        self.problem, self.moves, self.n, self.is_pathwise = problem, moves, n, is_pathwise
        self.leaves, self.structure = jax.tree.flatten(problem)
        self.indices = jax.tree.unflatten(self.structure, range(len(self.leaves)))

    def verdict(self) -> DerivativeCheck | None:
        """None if the programs show that nothing can be wrong."""
        found = [jumps for jumps in self._all_jumps() if jumps is not None]
        if not found:
            return None
        outputs, verdict = self.problem.outputs, _nothing_wrong(self.problem)
        for columns, culprits in found:
            if len(columns) != outputs or outputs > _MOST_JUDGED_APART:
                columns = columns.any()
            leaves = np.isin(np.arange(len(self.leaves)), list(culprits)) & columns.any()
            verdict = verdict._replace(
                columns=verdict.columns | columns, leaves=verdict.leaves | leaves
            )
        return verdict

    def _all_jumps(self) -> Iterator[Jumps | None]:
        problem = self.problem
        drawing = self._motions(lambda p: (p.source, p.maker, p.symmetry), self.is_pathwise)
        yield self._find(lambda p, x, _: _one_draw(p.f, x), drawing, self._lines)
        for index, control in enumerate(problem.controls):
            if not control.reads_scores:
                values = self._find(
                    lambda p, x, _, i=index: _one_draw(p.controls[i].fn, x), drawing, self._lines
                )
                yield _in_every_column(values)

        are_moved = self.is_pathwise and problem.is_weighted and problem.law is problem.dist
        if are_moved:
            yield self._in_density(lambda p: p.source, drawing)
        is_weighed = problem.law._has_density and (problem.is_weighted or not self.is_pathwise)
        if are_moved or (is_weighed and not problem.law._has_smooth_density):
            yield self._in_density(lambda p: p.law, drawing)
        if self.is_pathwise:
            for index in range(len(problem.maker._users_maps())):
                yield self._in_users_map(index)

    def _motions(self, drawn_by: Callable[[Problem], Any], moves_draw: bool) -> list[Motion]:
        leaves = jax.tree.leaves(drawn_by(self.indices)) if moves_draw else []
        indices = frozenset(leaf for leaf in leaves if isinstance(leaf, int))
        moving = (
            frozenset(np.flatnonzero(jax.tree.leaves(order)).tolist()) for order in self.moves
        )
        return [Motion(own, own & indices) for own in moving]

    def _find(
        self, function: Callable, motions: list[Motion], lines: Callable, law: Any = None
    ) -> Jumps | None:
        def of_leaves(leaves: list, x: Array, offset: Array) -> Array:
            return function(jax.tree.unflatten(self.structure, leaves), x, offset)

        shape = (law or self.problem.law).event_shape
        return find_jumps(of_leaves, self.leaves, motions, lines, shape)

    def _lines(self) -> Lines:
        """Between draws as f sees them. If only the law moves, along the entries that it moves."""
        problem, moves = self.problem, self.moves[-1]
        others = replace(moves, dist=None) if not problem.is_weighted else moves
        entries = True if any(jax.tree.leaves(others)) else problem.dist._moving_entries(moves.dist)
        lift = None if problem.law is problem.dist else problem.dist.lift()  # type: ignore[attr-defined]
        return lines_of(problem.source, self.n, problem.law._form, lift, entries)

    def _in_density(self, law_of: Callable, motions: list[Motion]) -> Jumps | None:
        # A root keeps a density of many entries in range along a line.
        power = min(1, 8 / math.prod(self.problem.law.event_shape))

        def density(problem: Problem, x: Array, offset: Array) -> Array:
            return jnp.exp(power * (law_of(problem)._density()(x[..., None]) - offset))

        def lines() -> Lines:
            found = self._lines()
            ends = (law_of(self.problem)._density()(jnp.moveaxis(x, 0, -1)) for x in found[:2])
            top = jnp.maximum(*ends)
            return found._replace(offset=jnp.where(jnp.isfinite(top), top, 0))

        return _in_every_column(self._find(density, motions, lines))

    def _in_users_map(self, index: int) -> Jumps | None:
        law = self.problem.maker._users_maps()[index][1]
        motions = self._motions(lambda p: (p.maker._users_maps()[index][1], p.proposal), True)

        def function(problem: Problem, x: Array, _: Array) -> Array:
            return problem.maker._users_maps()[index][0].as_written(x)

        jumps = self._find(function, motions, lambda: lines_of(law, self.n, law._form), law)
        return _in_every_column(jumps)


def _one_draw(function: Any, x: Array) -> Array:
    if isinstance(function, Traced):
        return function.as_written(x)
    return function(x[..., None])[:, 0]


def _in_every_column(jumps: Jumps | None) -> Jumps | None:
    return jumps and jumps._replace(columns=jumps.columns.any(keepdims=True))
