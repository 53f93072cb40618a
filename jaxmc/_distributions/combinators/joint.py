"""Several named inputs as one law."""

import collections
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._backend.arguments import as_real
from ..._backend.pytrees import PyTree, pytree, replace
from ..._backend.xla.fusion import fusion_barrier
from ..._backend.xla.reductions import sum_first
from ..._numerics.covariance import is_singular
from ..._tracing.form import Form
from ..abilities.float_limits import Underflow, rounded_coordinates, underflows_of
from ..abilities.jumps import choice_density, draws_jump, moves_singular_matrix, with_choices_held
from ..abilities.scores import largest_score_of, score_sampler
from ..abilities.tuning import centre_of, spread_of, widened_law
from ..base.alike import Alike, grouped, of_each
from ..base.constraints import COVARIANCE, POSITIVE
from ..base.conversion import converted, is_law
from ..base.distribution import Distribution
from ..base.drawable import BatchFunction, Bound, Truth
from ..base.parameters import Parameter, Requirement
from ..base.univariate import Univariate
from ..custom.from_cdf import with_cdf
from .copulas import copula_density, copula_points


def _as_part(path: Any, part: Any) -> Distribution:
    return part if _is_part(part) else converted(part, "parts" + jax.tree_util.keystr(path))


def _is_part(node: Any) -> bool:
    return isinstance(node, Distribution)


def _as_written(tree: PyTree) -> Any:
    """The same tree, with dicts whose leaves keep the order in which they were written."""

    def visit(node: Any) -> Any:
        if type(node) is not dict:
            return node
        return collections.OrderedDict((key, _as_written(value)) for key, value in node.items())

    return jax.tree.map(visit, tree, is_leaf=lambda node: is_law(node) or type(node) is dict)


def _by_labels(matrix: Any, parts: PyTree) -> Any:
    """A data frame whose columns are the names of the parts, in their order."""
    labels = list(getattr(matrix, "columns", ()))
    if not (isinstance(parts, dict) and len(labels) == len(parts) and set(labels) == set(parts)):
        return matrix
    order = [labels.index(name) for name in parts]
    return np.asarray(matrix)[np.ix_(order, order)] if len(matrix) == len(order) else matrix


def _rows_of(x: Array, rows: np.ndarray) -> Array:
    """`x[rows]`; by a slice if that can be, which is no copy."""
    if (np.diff(rows.ravel()) != 1).any():
        return x[rows]
    return x[rows.min() : rows.max() + 1].reshape(*rows.shape, *x.shape[1:])


def _paths(tree: PyTree) -> list[str]:
    return [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(tree, is_law)]


@pytree
class Joint(Distribution):
    """A pytree of distributions as one law, whose draws are pytrees of the same structure.

    Args:
        parts: A dict, list or other pytree of distributions, or of what `as_distribution` takes.
        correlation: Without it, the parts are independent. With it, they are joined by a Gaussian
            copula: it is the correlation matrix of their normal scores, with a row for each
            number in a draw, in the order in which `parts` is written. A data frame whose columns
            are the keys of `parts` is read by those.
        df: With it, the copula is Student's t with `df` degrees of freedom, under which extremes
            come together. `correlation` is then that of the t scores, and by default the identity.

    Example:
        >>> import jax, jaxmc as mc
        >>> inputs = mc.Joint({"strength": mc.LogNormal(2, 0.1), "load": mc.Gumbel(3, 0.5)})
        >>> sorted(inputs.sample(jax.random.key(0)))
        ['load', 'strength']
    """

    parts: PyTree
    correlation: Array | None
    df: Array | None

    def __init__(
        self, parts: PyTree, correlation: Parameter | None = None, *, df: Parameter | None = None
    ) -> None:
        if is_law(parts) or not jax.tree.leaves(parts, is_law):
            raise TypeError(
                f"Joint: `parts` must be a dict or list of distributions; got {parts!r}."
            )

        # JAX sorts the keys of a dict. The parts and the correlation are stored in that order.
        laws = jax.tree.map_with_path(_as_part, parts, is_leaf=is_law)
        vars(self).update(parts=laws, correlation=None, df=None)
        if correlation is None and df is None:
            return
        vars(self).update(parts=jax.tree.map(with_cdf, laws, is_leaf=_is_part))
        if df is not None and as_real(df, "df").ndim:
            raise ValueError(f"Joint: `df` must be one number; got {df}.")
        matrix = np.eye(self.event_shape[0]) if correlation is None else correlation
        matrix = _by_labels(matrix, parts)
        others = {} if df is None else {"df": df}
        self._set(correlation=self._reordered(as_real(matrix, "correlation"), parts), **others)

    def _reordered(self, matrix: Any, written: Any) -> Any:
        for path, part in zip(_paths(self.parts), self._parts(), strict=True):
            if not (isinstance(part, Univariate) and part._has_independent_entries):
                raise TypeError(
                    f"Joint: a copula needs parts with a CDF, and `parts{path}` has none. Give it "
                    "a `cdf` method, or join the others in a Joint of their own, and make that a "
                    "part beside this one."
                )
        if matrix.shape != 2 * self.event_shape:
            raise ValueError(
                f"Joint: `correlation` must have shape {2 * self.event_shape}, with a row for each "
                f"number in a draw; got {matrix.shape}."
            )
        rows = dict(zip(_paths(self.parts), self._spans(), strict=True))
        order = np.argsort(
            [row for path in _paths(_as_written(written)) for row in np.r_[rows[path]]]
        )
        return matrix[np.ix_(order, order)]

    @property
    def event_shape(self) -> tuple[int, ...]:
        """The count of numbers in one draw."""
        return (self._spans()[-1].stop,)

    def _spans(self, size: Any = lambda part: math.prod(part.event_shape)) -> list[slice]:
        ends = [0, *itertools.accumulate(map(size, self._parts()))]
        return [slice(*pair) for pair in itertools.pairwise(ends)]

    @property
    def _form(self) -> Form:
        forms = [part._form for part in self._parts()]
        outer = jax.tree.structure(self.parts, is_leaf=_is_part)
        example = jax.tree.unflatten(outer, [form.describe("kind") for form in forms])
        return Form(
            tuple(entry for form in forms for entry in form.entries), jax.tree.structure(example)
        )

    def _requirements(self) -> Iterator[Requirement]:
        if self.correlation is not None:
            yield Requirement("correlation", COVARIANCE.wording, COVARIANCE.holds(self.correlation))
            ones = abs(self.correlation.diagonal() - 1) < 1e-5
            yield Requirement("correlation", "1 on its diagonal, unlike a covariance", ones)
        if self.df is not None:
            wording = f"{POSITIVE.wording}, or None for a Gaussian copula"
            yield Requirement("df", wording, POSITIVE.holds(self.df))

    def _map_bounds(self, function: Any) -> "Joint":
        parts = jax.tree.map(lambda part: part._map_bounds(function), self.parts, is_leaf=_is_part)
        return replace(self, parts=parts)

    @property
    def _point_dimension(self) -> int:
        if self.correlation is not None:
            return self.event_shape[0] + (self.df is not None)
        return sum(part._point_dimension for part in self._parts())

    @property
    def _key_dimension(self) -> int:
        return sum(part._key_dimension for part in self._parts())

    @property
    def _footprint(self) -> int:
        return max(super()._footprint, self.event_shape[0])

    def _coordinates_of_parts(self) -> list[np.ndarray]:
        """Which coordinates of a point each part takes. Those for keys come last."""
        if self.correlation is not None:
            return [np.r_[span] for span in self._spans()]
        spans = self._spans(lambda part: part._point_dimension - part._key_dimension)
        pairs = zip(spans, self._spans(lambda part: part._key_dimension), strict=True)
        return [np.r_[span, spans[-1].stop + np.r_[for_keys]] for span, for_keys in pairs]

    def _side_by_side(self, make: Callable[[Any], BatchFunction], count: int) -> BatchFunction:
        groups, coordinates = grouped(self._parts()), self._coordinates_of_parts()
        maps = [group.batch_function(make, count) for group in groups]
        spans = self._spans()
        order = np.argsort(np.r_[tuple(spans[place] for group in groups for place in group.places)])

        def draws(points: Array) -> Array:
            def own(to_draws: BatchFunction, group: Alike) -> Array:
                rows = np.stack([coordinates[place] for place in group.places])
                found = fusion_barrier(lambda: to_draws(_rows_of(points, rows)))
                return found.reshape(-1, *points.shape[1:])

            return _rows_of(jnp.concatenate(list(map(own, maps, groups))), order)

        return draws

    def _sampler(self, count: int) -> BatchFunction:
        if self.correlation is None:
            return self._side_by_side(lambda part: part._sampler(count), count)
        dependent = copula_points(self.correlation, self.df, count)
        invert = self._side_by_side(lambda part: part._inverse(count), count)
        return lambda points: invert(dependent(points))

    def _from_normal_scores(self, count: int) -> BatchFunction:
        if self.correlation is not None:
            return score_sampler.default(self, count)
        return self._side_by_side(lambda part: score_sampler(part, count), count)

    def _by_score(self, of_part: Callable[[Distribution], Any]) -> np.ndarray:
        """What each part says of its normal scores: of all alike, or of each."""
        parts = [p for p in self._parts() if p._point_dimension > p._key_dimension]
        rows = [np.broadcast_to(of_part(part), part._score_dimension) for part in parts]
        return np.concatenate(rows) if rows else np.reshape(of_part(self._parts()[0]), 1)

    @property
    def _largest_normal_score(self) -> Any:
        if self.correlation is not None:
            return largest_score_of.default(self)
        return self._by_score(largest_score_of)

    def _density(self) -> BatchFunction:
        parts: PyTree = self._parts()
        groups, spans = grouped(parts), self._spans()
        densities = [group.batch_function(lambda part: part._density()) for group in groups]
        if self.correlation is not None:
            if not all(part._form.has("continuous") for part in parts):
                return super()._density()
            copula = copula_density(self.correlation, self.df)

        def log_tails(part: Univariate, x: Array) -> Array:
            tails = jnp.stack(part._log_tails_anywhere(jnp.moveaxis(x, -1, 0)))
            return tails.reshape(2, x.shape[-1], -1).mT

        def log_density(x: Array) -> Array:
            total: Any = 0
            for density, group in zip(densities, groups, strict=True):
                rows = [
                    np.r_[spans[place]].reshape(parts[place].event_shape) for place in group.places
                ]
                total += sum_first(density(_rows_of(x, np.stack(rows))))
            if self.correlation is None:
                return total
            pairs = zip(parts, spans, strict=True)
            pieces = [x[span].reshape(*part.event_shape, x.shape[-1]) for part, span in pairs]
            return total + copula(*jnp.concatenate(list(map(log_tails, parts, pieces)), axis=1))

        return log_density

    def _joined(self, values: Any) -> Array:
        pairs = zip(values, self._parts(), strict=True)
        return jnp.concatenate([jnp.broadcast_to(v, part.event_shape).ravel() for v, part in pairs])

    def _is_degenerate(self) -> Truth:
        return super()._is_degenerate() | (
            self.correlation is not None and is_singular(self.correlation)
        )

    def _moves_singular_matrix(self, moves: "Joint") -> Truth:
        own = is_singular(self.correlation) if moves.correlation else np.False_
        return moves_singular_matrix.default(self, moves) | own

    def _rounded_coordinates(self) -> np.ndarray:
        if self.correlation is not None:
            return rounded_coordinates.default(self)
        return self._by_score(rounded_coordinates)

    def _held(self) -> "Joint":
        if self.correlation is not None:
            return with_choices_held.default(self)
        parts = jax.tree.map(with_choices_held, self.parts, is_leaf=_is_part)
        return replace(self, parts=parts)

    def _log_choices(self, count: int) -> BatchFunction:
        if self.correlation is not None or not draws_jump(self):
            return choice_density.default(self, count)
        coordinates = self._coordinates_of_parts()
        groups = [group for group in grouped(self._parts()) if draws_jump(group.laws[0])]
        maps = [x.batch_function(lambda part: choice_density(part, count), count) for x in groups]
        rows = [np.stack([coordinates[place] for place in group.places]) for group in groups]

        def total(points: Array) -> Array:
            pairs = zip(maps, rows, strict=True)
            return sum_first(jnp.concatenate([logs(_rows_of(points, own)) for logs, own in pairs]))

        return total

    def _moving_entries(self, moves: "Joint") -> Any:
        if moves.correlation or moves.df:
            return True
        return self._joined(any(jax.tree.leaves(part)) for part in moves._parts())

    def _support(self) -> tuple[Bound, Bound]:
        lows, highs = zip(*(part._support() for part in self._parts()), strict=True)
        return self._joined(lows), self._joined(highs)

    def _covers(self, low: Bound, high: Bound) -> Truth:
        def piece(bound: Any, part: Distribution, span: slice) -> Any:
            return bound if isinstance(bound, float) else bound[span].reshape(part.event_shape)

        pairs = zip(self._parts(), self._spans(), strict=True)
        covering = [pair[0]._covers(piece(low, *pair), piece(high, *pair)) for pair in pairs]
        return all(c is True for c in covering) or jnp.all(jnp.array(covering))

    def _underflows(self) -> list[Underflow]:
        found = of_each(underflows_of, self._parts())
        spanned = [(x, span) for own, span in zip(found, self._spans(), strict=True) for x in own]
        if not spanned:
            return []
        rows = np.concatenate(
            [np.full(span.stop - span.start, i) for i, (_, span) in enumerate(spanned)]
        )
        columns = np.r_[tuple(span for _, span in spanned)]
        ordinary = jnp.tile(self._ordinary(), (len(spanned), 1))
        masses, *draws = zip(*(underflow for underflow, _ in spanned), strict=True)
        flat = (jnp.concatenate([x.ravel() for x in own]) for own in draws)
        whole = (jnp.unstack(ordinary.at[rows, columns].set(x)) for x in flat)
        return list(map(Underflow, masses, *whole))

    def _ordinary(self) -> Array:
        """A draw in the middle of the support."""
        is_whole = self._joined(part._form.has("discrete") for part in self._parts())
        return jnp.where(is_whole, jnp.round(centre := self._centre()), centre)

    def _centre(self) -> Array:
        return self._joined(of_each(centre_of, self._parts()))

    def _spread(self) -> Array:
        return self._joined(of_each(spread_of, self._parts()))

    def _widened(self, factor: Array | float, floor: Distribution | None = None) -> Distribution:
        floors = (
            floor._parts()
            if isinstance(floor, Joint) and _paths(floor.parts) == _paths(self.parts)
            else None
        )
        widened = [
            widened_law(part, factor, floors[i] if floors else None)
            for i, part in enumerate(self._parts())
        ]
        structure = jax.tree.structure(self.parts, is_leaf=_is_part)
        return replace(self, parts=jax.tree.unflatten(structure, widened))
