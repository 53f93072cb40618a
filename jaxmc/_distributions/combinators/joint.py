"""Several named inputs as one law."""

import collections
import itertools
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._backend.arguments import as_real
from ..._backend.pytrees import PyTree, assemble, pytree, replace
from ..._backend.xla.fusion import fusion_barrier
from ..._backend.xla.reductions import sum_entries
from ..._numerics.covariance import covariance_root, is_singular
from ..._streams.normals import normal_point
from ..._tracing.form import Form
from ..base.constraints import COVARIANCE
from ..base.diagnosable import Underflow
from ..base.distribution import Distribution, check_distribution
from ..base.drawable import BatchFunction, Bound, Truth
from ..base.parameters import Parameter, Requirement
from ..base.univariate import Univariate
from ..families.common.elliptical import correlated_normals
from ..families.multivariate_normal import MultivariateNormal
from ..families.normal import normal_from_logs


def _is_part(node: Any) -> bool:
    return isinstance(node, Distribution)


def _as_written(tree: PyTree) -> Any:
    """The same tree, with dicts whose leaves keep the order in which they were written."""

    def visit(node: Any) -> Any:
        if type(node) is not dict:
            return node
        return collections.OrderedDict((key, _as_written(value)) for key, value in node.items())

    return jax.tree.map(visit, tree, is_leaf=lambda node: _is_part(node) or type(node) is dict)


def _paths(tree: PyTree) -> list[str]:
    return [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(tree, _is_part)]


@pytree
class Joint(Distribution):
    """A pytree of distributions as one law, whose draws are pytrees of the same structure.

    Args:
        parts: A dict, list or other pytree of distributions.
        correlation: Without it, the parts are independent. With it, they are joined by a Gaussian
            copula: it is the correlation matrix of their normal scores, with a row for each
            number in a draw, in the order in which `parts` is written.

    Example:
        >>> import jax, jaxmc as mc
        >>> inputs = mc.Joint({"strength": mc.LogNormal(2, 0.1), "load": mc.Gumbel(3, 0.5)})
        >>> sorted(inputs.sample(jax.random.key(0)))
        ['load', 'strength']
    """

    parts: PyTree
    correlation: Array | None

    def __init__(self, parts: PyTree, correlation: Parameter | None = None) -> None:
        named = jax.tree.leaves_with_path(parts, _is_part)
        if _is_part(parts) or not named:
            raise TypeError(
                f"Joint: `parts` must be a dict or list of distributions; got {parts!r}."
            )
        for path, part in named:
            check_distribution(part, "parts" + jax.tree_util.keystr(path))
        # JAX sorts the keys of a dict. Both fields are stored in that order.
        vars(self).update(
            parts=jax.tree.map(lambda part: part, parts, is_leaf=_is_part), correlation=None
        )
        if correlation is not None:
            self._set(correlation=self._reordered(as_real(correlation, "correlation"), parts))

    def _reordered(self, matrix: Any, written: Any) -> Any:
        if matrix.shape != 2 * self.event_shape:
            raise ValueError(
                f"Joint: `correlation` must have shape {2 * self.event_shape}, with a row for each "
                f"number in a draw; got {matrix.shape}."
            )
        for path, part in zip(_paths(self.parts), self._parts(), strict=True):
            if not (isinstance(part, Univariate) and part._has_independent_entries):
                raise TypeError(
                    f"Joint: a copula needs parts with a CDF, and `parts{path}` has none."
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

    def _map_bounds(self, function: Any) -> "Joint":
        parts = jax.tree.map(lambda part: part._map_bounds(function), self.parts, is_leaf=_is_part)
        return replace(self, parts=parts)

    @property
    def _point_dimension(self) -> int:
        if self.correlation is not None:
            return self.event_shape[0]
        return sum(part._point_dimension for part in self._parts())

    @property
    def _footprint(self) -> int:
        return max(super()._footprint, self.event_shape[0])

    def _sampler(self, count: int) -> BatchFunction:
        parts: PyTree = self._parts()
        if self.correlation is None:
            samplers, spans, root = (
                [p._sampler(count) for p in parts],
                self._spans(lambda p: p._point_dimension),
                None,
            )
        else:
            samplers, spans = [p._inverse(count) for p in parts], self._spans()
            root = covariance_root(self.correlation)

        def sample(points: Array) -> Array:
            if root is not None:
                points = fusion_barrier(normal_point, correlated_normals(root, points))
            draws = (
                fusion_barrier(lambda s=s, span=span: s(points[span]))
                for s, span in zip(samplers, spans, strict=True)
            )
            return jnp.concatenate([x.reshape(-1, *points.shape[1:]) for x in draws])

        return sample

    def _from_normal_scores(self, count: int) -> BatchFunction:
        if self.correlation is not None:
            return super()._from_normal_scores(count)
        maps = [part._from_normal_scores(count) for part in self._parts()]
        pairs = list(zip(maps, self._spans(lambda part: part._point_dimension), strict=True))
        return lambda z: jnp.concatenate(
            [
                fusion_barrier(to_draws, z[span]).reshape(-1, *z.shape[1:])
                for to_draws, span in pairs
            ]
        )

    @property
    def _largest_normal_score(self) -> Any:  # type: ignore[override]
        if self.correlation is not None:
            return Distribution._largest_normal_score
        limits = (
            np.broadcast_to(p._largest_normal_score, p._point_dimension) for p in self._parts()
        )
        return np.concatenate(list(limits))

    def _density(self) -> BatchFunction:
        parts: PyTree = self._parts()
        densities = [part._density() for part in parts]
        if self.correlation is not None:
            if not all(part._form.has("continuous") for part in parts):
                return super()._density()
            zeros = jnp.zeros(self.event_shape)
            copula = assemble(MultivariateNormal, loc=zeros, cov=self.correlation)._density()

        def score(part: Univariate, x: Array) -> Array:
            tails = part._log_tails_anywhere(jnp.moveaxis(x, -1, 0))
            z = normal_from_logs(*(jnp.where(tail == -jnp.inf, -100, tail) for tail in tails))
            return z.reshape(len(z), -1).T

        def log_density(x: Array) -> Array:
            spans = zip(parts, self._spans(), strict=True)
            pieces = [x[span].reshape(*part.event_shape, x.shape[-1]) for part, span in spans]
            total: Any = sum(
                density(piece) for density, piece in zip(densities, pieces, strict=True)
            )
            if self.correlation is None:
                return total
            z = jnp.concatenate([score(*pair) for pair in zip(parts, pieces, strict=True)])
            return total + copula(z) + sum_entries(z * z + math.log(2 * math.pi)) / 2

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
        return super()._moves_singular_matrix(moves) | own

    def _rounded_coordinates(self) -> np.ndarray:
        if self.correlation is not None:
            return super()._rounded_coordinates()
        return np.concatenate([part._rounded_coordinates() for part in self._parts()])

    def _moving_entries(self, moves: "Joint") -> Any:
        if moves.correlation:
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
        return [
            Underflow(mass, *(self._ordinary().at[span].set(x.ravel()) for x in draws))
            for part, span in zip(self._parts(), self._spans(), strict=True)
            for mass, *draws in part._underflows()
        ]

    def _ordinary(self) -> Array:
        """A draw in the middle of the support."""
        return self._joined(
            jnp.round(part._centre()) if part._form.has("discrete") else part._centre()
            for part in self._parts()
        )

    def _centre(self) -> Array:
        return self._joined(part._centre() for part in self._parts())

    def _spread(self) -> Array:
        return self._joined(part._spread() for part in self._parts())

    def _widened(self, factor: Array | float, floor: Distribution | None = None) -> Distribution:
        floors = (
            floor._parts()
            if isinstance(floor, Joint) and _paths(floor.parts) == _paths(self.parts)
            else None
        )
        widened = [
            part._widened(factor, floors[i] if floors else None)
            for i, part in enumerate(self._parts())
        ]
        structure = jax.tree.structure(self.parts, is_leaf=_is_part)
        return replace(self, parts=jax.tree.unflatten(structure, widened))
