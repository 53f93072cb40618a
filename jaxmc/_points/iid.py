"""Independent points."""

from .._backend.pytrees import pytree
from .._distributions.base.distribution import Distribution
from .._distributions.base.drawable import BatchFunction
from .._streams.stream import independent_points
from .base import Generator, Points
from .error_models import ErrorModel, IndependentDraws


@pytree
class IID(Points):
    """Independent uniform points: plain Monte Carlo. It is the default, and takes no arguments.

    Example:
        >>> import jax, jaxmc as mc
        >>> mc.IID().sample(jax.random.key(0), 100, 3).shape
        (100, 3)
    """

    @property
    def _error_model(self) -> ErrorModel:
        return IndependentDraws()

    def _for_law(self, law: Distribution) -> Points:
        return self

    def _generator(self, size: int, dim: int, lanes: int) -> Generator:
        return lambda stream, position, pairs: independent_points(stream, position, dim, pairs)

    def _sampler_of(self, law: Distribution, count: int) -> BatchFunction:
        return law._sampler(count)
