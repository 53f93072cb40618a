"""A proposal that changes only a few directions among many normal scores."""

from jax import Array

from .._backend.arrays import stop_gradient
from .._backend.precision import matmul
from .._backend.pytrees import pytree
from .._backend.xla.fusion import fusion_barrier
from .._distributions.base.distribution import Distribution
from .._distributions.base.drawable import BatchFunction
from .._streams.normals import log_standard_normal, standard_normal


@pytree
class InSubspace(Distribution):
    """The law `inner` along the orthonormal columns of `basis`, and standard normal across them."""

    inner: Distribution
    basis: Array

    @property
    def event_shape(self) -> tuple[int, ...]:
        return self.basis.shape[:1]

    @property
    def _point_dimension(self) -> int:
        """The first coordinates, where Sobol points are best, go to `inner`."""
        return sum(self.basis.shape)

    def _sampler(self, count: int) -> BatchFunction:
        inner, basis = self.inner._sampler(count), stop_gradient(self.basis)
        size, rank = basis.shape

        def sample(points: Array) -> Array:
            along = fusion_barrier(inner, points[:rank]).reshape(rank, -1)
            z = fusion_barrier(standard_normal, points[rank:]).reshape(size, -1)
            return (z + matmul(basis, along - matmul(basis.T, z))).reshape(size, *points.shape[1:])

        return sample

    def _density(self) -> BatchFunction:
        inner, basis = self.inner._density(), stop_gradient(self.basis)

        def log_density(z: Array) -> Array:
            along = matmul(basis.T, z)
            return inner(along) - log_standard_normal(along) + log_standard_normal(z)

        return log_density
