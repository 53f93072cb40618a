"""Independent points."""

from .._backend.pytrees import pytree
from .._streams.stream import independent_points
from .base import Generator, Points


@pytree
class IID(Points):
    """Independent uniform points: plain Monte Carlo."""

    _is_independent = True

    def _generator(self, size: int, width: int, lanes: int) -> Generator:
        return lambda stream, position, pairs: independent_points(stream, position, width, pairs)
