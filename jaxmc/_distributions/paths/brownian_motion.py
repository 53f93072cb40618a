"""Brownian motion on a grid of times."""

import math
from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend.arguments import is_traced
from ..._backend.autodiff import safe_sqrt
from ..._backend.precision import contract, matmul
from ..._backend.pytrees import assemble, pytree, replace, static
from ..._backend.xla.fusion import fusion_barrier
from ..._backend.xla.reductions import sum_entries
from ..._numerics.covariance import covariance_root, is_covariance, is_singular
from ..._streams.normals import standard_normal
from ..base.constraints import COVARIANCE, Constraint
from ..base.distribution import Distribution
from ..base.drawable import BatchFunction, Truth
from ..base.parameters import Parameter, Requirement
from ..families.multivariate_normal import MultivariateNormal
from . import constructions
from .constructions import Rotation, principal_rotation, steps_between

_CONSTRUCTIONS = "pca", "bridge", "steps"
# This many squarings of a covariance leave little but its first principal direction.
_SQUARINGS = 4


def _is_grid(times: Any) -> Any:
    return (times.min() >= 0) & (times.max() > 0) & (times.max() < np.inf)


_GRID = Constraint("finite, never negative, and not all 0", _is_grid)


@pytree
class BrownianMotion(Distribution):
    """Brownian motion from W(0) = 0. A draw is its values at the `times`, along the first axis.

    Args:
        times: Any times from 0 on, in any order. Equal times have equal values.
        cov: The covariance of W(1). A matrix of shape (k, k) makes k correlated components, and
            draws of shape (times, k). By default there is one, with variance 1.
        construction: How the path is made from a point. "pca" starts with its principal
            components, "bridge" with its end and then the middle of each gap, and "steps" goes in
            order. The law is the same, but Sobol points usually gain most from "pca".

    Example:
        >>> import jax, jax.numpy as jnp, jaxmc as mc
        >>> motion = mc.BrownianMotion(jnp.arange(1, 101) / 100)
        >>> est = mc.estimate(jax.random.key(0), jnp.max, motion, 2**14, points=mc.Sobol())
        >>> print(f"{est.value:.2f}")
        0.74
    """

    times: Array
    cov: Array
    _rotation: Rotation | None
    construction: str = static()
    _is_in_order: bool = static()
    _constraints = {"times": _GRID, "cov": COVARIANCE}
    _largest_normal_score = math.inf
    _usual_family = "shift"

    def __init__(
        self, times: Parameter, *, cov: Parameter | None = None, construction: str = "pca"
    ) -> None:
        if construction not in _CONSTRUCTIONS:
            raise ValueError(
                f"BrownianMotion: `construction` must be one of {_CONSTRUCTIONS}; got "
                f"{construction!r}."
            )
        vars(self).update(construction=construction, _rotation=None, _is_in_order=False)
        self._set(times=times, cov=1.0 if cov is None else cov)
        is_in_order = not is_traced(self.times) and np.all(np.diff(np.asarray(self.times)) > 0)
        vars(self).update(_is_in_order=bool(is_in_order))
        if construction == "pca":
            with jax.ensure_compile_time_eval():
                vars(self).update(_rotation=principal_rotation(self._grid))

    @property
    def event_shape(self) -> tuple[int, ...]:
        return self.times.shape + self.cov.shape[:1]

    @property
    def dt(self) -> Array:
        """The length of each step: from 0 to the earliest time, and from each to the next."""
        return jnp.diff(self._grid, prepend=0)

    @property
    def mean(self) -> Array:
        """The mean of each entry."""
        return jnp.zeros(self.event_shape)

    @property
    def variance(self) -> Array:
        """The variance of each entry."""
        return jnp.outer(self.times, self._matrix.diagonal()).reshape(self.event_shape)

    def increments(self, path: Parameter) -> Array:
        """The change of W over each step of `dt`, as a `scan` over time takes it.

        Args:
            path: One draw, or a batch of them along the first axes.

        Returns:
            An array of the same shape.
        """
        axis = -len(self.event_shape)
        return jnp.diff(self._by_time(self._form.absorb(path, "path"), axis), axis=axis, prepend=0)

    def _by_time(self, values: Array, axis: int = 0) -> Array:
        return values if self._is_in_order else jnp.take(values, jnp.argsort(self.times), axis)

    @property
    def _grid(self) -> Array:
        return self._by_time(self.times)

    @property
    def _matrix(self) -> Any:
        return self.cov.reshape(2 * (self.cov.shape[:1] or (1,)))

    def _check_shapes(self) -> None:
        if self.times.ndim != 1 or not self.times.size:
            raise ValueError(
                "BrownianMotion: `times` must be a list of times, such as jnp.arange(1, 13) / 12; "
                f"got shape {self.times.shape}."
            )
        if self.cov.shape != 2 * self.cov.shape[:1] or not self.cov.size:
            raise ValueError(
                "BrownianMotion: `cov` must be one number or a square matrix; got shape "
                f"{self.cov.shape}. For k independent components, give jnp.eye(k)."
            )

    def _requirements(self) -> Iterator[Requirement]:
        yield Requirement("times", _GRID.wording, _GRID.holds(self.times))
        yield Requirement("cov", COVARIANCE.wording, is_covariance(self._matrix))

    def _sampler(self, count: int) -> BatchFunction:
        from_scores = self._from_normal_scores(count)
        return lambda points: from_scores(fusion_barrier(standard_normal, points))

    def _from_normal_scores(self, count: int) -> BatchFunction:
        if self._rotation is not None:
            construct = constructions.by_principal_components(self._grid, self._rotation)
        elif self.construction == "bridge":
            construct = constructions.by_bridge(self._grid)
        else:
            construct = constructions.by_steps(self._grid)
        root = self._root()

        def path(z: Array) -> Array:
            # Each time's components lie side by side, so the first coordinates are the first's.
            standard = construct(z.reshape(len(self.times), -1))
            if not self._is_in_order:
                # Equal times read one value, so that rounding cannot part them.
                standard = standard[jnp.searchsorted(self._grid, self.times)]
            if len(root) == 1:
                return (root[0, 0] * standard).reshape(*self.event_shape, *z.shape[1:])
            by_component = standard.reshape(len(self.times), len(root), -1).swapaxes(0, 1)
            mixed = contract(root, by_component).swapaxes(0, 1)
            return mixed.reshape(*self.event_shape, *z.shape[1:])

        return path

    def _root(self) -> Array:
        """An L with L L^T = cov. For "pca", its first column is near the longest axis."""
        if self.cov.size == 1:
            return safe_sqrt(self._matrix)
        root = covariance_root(self.cov)
        if self._rotation is None:
            return root
        # Unlike eigenvectors, powers change smoothly with `cov`, also where two variances meet.
        power = lax.stop_gradient(matmul(root.T, root))
        for _ in range(_SQUARINGS):
            power = power / jnp.maximum(jnp.trace(power), jnp.finfo(root.dtype).tiny)
            power = matmul(power, power)
        axis = power[:, 0] + 1e-3 * power.sum(axis=1)
        mirror = axis + jnp.linalg.norm(axis) * np.eye(1, len(root))[0]
        square = matmul(mirror, mirror)
        return jnp.outer(matmul(root, mirror), 2 * mirror / jnp.where(square > 0, square, 1)) - root

    def _density(self) -> BatchFunction:
        size, dt = len(self._matrix), jnp.asarray(steps_between(self._grid))[:, None]
        of_step = assemble(MultivariateNormal, loc=jnp.zeros(size), cov=self._matrix)._density()
        lengths = jnp.where(dt > 0, dt, 1)

        def log_density(x: Array) -> Array:
            x = self._by_time(x.reshape(len(dt), size, -1))
            steps = jnp.diff(x, axis=0, prepend=0).swapaxes(0, 1)
            logs = of_step((steps * lax.rsqrt(lengths)).reshape(size, -1)).reshape(len(dt), -1)
            # A step of no length must be 0, and the density is that of the other steps.
            at_start = jnp.where((steps == 0).all(axis=0), 0, -jnp.inf)
            return sum_entries(jnp.where(dt > 0, logs - size / 2 * jnp.log(lengths), at_start))

        return log_density

    def _normal_score_direction(self, direction: Array) -> Array:
        path = self._from_normal_scores(1)
        along = jax.grad(lambda z: jnp.sum(direction * path(z[:, None, None])[..., 0, 0]))
        return along(jnp.zeros(self._point_dimension))

    def _is_degenerate(self) -> Truth:
        return is_singular(self._matrix if is_traced(self.cov) else np.atleast_2d(self.cov))

    def _moves_singular_matrix(self, moves: Self) -> Truth:
        return self._is_degenerate() if moves.cov else np.False_

    def _centre(self) -> Array:
        return self.mean

    def _spread(self) -> Array:
        return jnp.where(self.variance > 0, jnp.sqrt(self.variance), 1)

    def _widened(self, factor: Array | float, floor: Distribution | None = None) -> Distribution:
        return replace(self, cov=self.cov * factor**2)
