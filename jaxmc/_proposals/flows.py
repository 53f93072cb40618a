"""Normal vectors bent by splines: one for each coordinate, and coupling layers."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from .._backend.precision import matmul
from .._backend.pytrees import pytree, replace
from .._backend.xla.fusion import fusion_barrier
from .._backend.xla.reductions import sum_entries
from .._distributions.abilities.tuning import centre_of, spread_of, stepped_law, widened_law
from .._distributions.base.distribution import Distribution
from .._distributions.base.drawable import BatchFunction
from .._distributions.families.multivariate_normal import MultivariateNormal
from .._numerics.splines import inverse_spline, spline, spline_size
from .._streams.normals import log_standard_normal, standard_normal

# The hidden layer of each coupling network is small, since tuning sees few draws.
_HIDDEN = 24
# Steps that change the law about as much as a unit step of a mean does.
_KNOT_UNIT = 3.0
_NETWORK_UNIT = 2.0


@pytree
class SplineFlow(Distribution):
    """A normal law, whose whitened coordinates go through splines to become standard normal.

    In each coupling layer, a small network reads half of the coordinates, and gives each of the
    others a shift, a scale and a spline. A last spline acts on each coordinate alone.
    """

    base: Any
    """A Normal or a MultivariateNormal."""
    knots: Array
    couplings: dict[str, Array] | None
    """The networks' weights, with the layers along the first axis."""
    _takes_long_steps = False

    @property
    def event_shape(self) -> tuple[int, ...]:
        return self.base.event_shape

    @property
    def _footprint(self) -> int:
        return self._point_dimension * (2 if self.couplings is None else len(self.knots) // 2)

    def _root(self) -> Array:
        if isinstance(self.base, MultivariateNormal):
            return jnp.linalg.cholesky(self.base.cov)
        return self.base.scale

    def _layers(self) -> Any:
        """Each layer's weights, and the order that puts the coordinates it reads first."""
        assert self.couplings is not None
        width, index = self._point_dimension, np.arange(self._point_dimension)
        bits = max((width - 1).bit_length(), 1)
        count = len(self.couplings["hidden"])
        halves = [(index >> (layer // 2 % bits) ^ layer) & 1 for layer in range(count)]
        return self.couplings, jnp.asarray(np.argsort(halves, axis=1, kind="stable"))

    def _sampler(self, count: int) -> BatchFunction:
        root = self._root()

        def undo(y: Array, layer: Any) -> tuple[Array, None]:
            read, changed, shift, log_scale, raw = _conditioned(y, *layer)
            changed = inverse_spline(raw, changed) * jnp.exp(log_scale) + shift
            return jnp.concatenate([read, changed])[jnp.argsort(layer[1])], None

        def sample(points: Array) -> Array:
            y = fusion_barrier(standard_normal, points).reshape(len(points), -1)
            y = fusion_barrier(inverse_spline, self.knots[..., None], y)
            if self.couplings is not None:
                y = lax.scan(undo, y, self._layers(), reverse=True)[0]
            z = matmul(root, y) if root.ndim == 2 else root[:, None] * y
            return (self.base.loc[:, None] + z).reshape(points.shape)

        return sample

    def _density(self) -> BatchFunction:
        root = self._root()
        log_volume = jnp.log(root.diagonal() if root.ndim == 2 else root).sum()
        whiten = solve_triangular(root, jnp.eye(len(root)), lower=True) if root.ndim == 2 else None

        def apply(y: Array, layer: Any) -> tuple[Array, Array]:
            read, changed, shift, log_scale, raw = _conditioned(y, *layer)
            changed, log_slope = spline(raw, (changed - shift) * jnp.exp(-log_scale))
            y = jnp.concatenate([read, changed])[jnp.argsort(layer[1])]
            return y, sum_entries(log_slope - log_scale)

        def log_density(z: Array) -> Array:
            gaps, total = z - self.base.loc[:, None], -log_volume
            y = gaps / root[:, None] if whiten is None else matmul(whiten, gaps)
            if self.couplings is not None:
                y, logs = lax.scan(apply, y, self._layers())
                total = total + sum_entries(logs)
            y, log_slope = spline(self.knots[..., None], y)
            return total + sum_entries(log_slope) + log_standard_normal(y)

        return log_density

    def _centre(self) -> Array:
        return centre_of(self.base)

    def _spread(self) -> Array:
        return spread_of(self.base)

    def _widened(self, factor: Array | float, floor: Distribution | None = None) -> Distribution:
        return widened_law(self.base, factor, floor)

    def _map_bounds(self, function: Any) -> Self:
        return self

    def _stepped(self, step: Self, frozen: Self) -> Self:
        return replace(
            self,
            base=stepped_law(self.base, step.base, frozen.base),
            knots=self.knots + _KNOT_UNIT * step.knots,
            couplings=jax.tree.map(
                lambda x, dx: x + _NETWORK_UNIT * dx, self.couplings, step.couplings
            ),
        )


def identity_flow(base: Distribution, bins: int, layers: int) -> SplineFlow:
    width, size = base._point_dimension, spline_size(bins)
    read, random = width // 2, np.random.default_rng(0)
    couplings = {
        "hidden": random.standard_normal((layers, _HIDDEN, read + 1)) / np.sqrt(max(read, 1)),
        "output": np.zeros((layers, (size + 2) * (width - read), _HIDDEN + 1)),
    }
    weights = {name: jnp.asarray(x, float) for name, x in couplings.items()} if layers else None
    return SplineFlow(base, jnp.zeros((size, width)), weights)


def _conditioned(y: Array, weights: dict[str, Array], order: Array) -> tuple[Array, ...]:
    """The coordinates that a layer reads and those it changes; then the latter's parameters."""

    def dense(matrix: Array, x: Array) -> Array:
        return matmul(matrix[:, :-1], x) + matrix[:, -1:]

    read, changed = jnp.split(y[order], [len(y) // 2])
    outputs = dense(weights["output"], jnp.tanh(dense(weights["hidden"], read)))
    outputs = outputs.reshape(-1, *changed.shape)
    return read, changed, outputs[0], 3 * jnp.tanh(outputs[1] / 3), outputs[2:] / 2
