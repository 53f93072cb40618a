"""The Dirichlet family."""

import math
from collections.abc import Iterator
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend.arguments import on_host_if_known
from ..._backend.autodiff import clip_value
from ..._backend.precision import limits
from ..._backend.pytrees import assemble, pytree, replace
from ..._backend.xla.fusion import fusion_barrier, keep_rounded
from ..._backend.xla.reductions import reduce_entries, sum_entries, sum_first
from ..._numerics.elementary import log
from ..abilities.float_limits import Underflow
from ..base.constraints import SCALE
from ..base.distribution import Distribution
from ..base.drawable import BatchFunction, Bound, Truth
from ..base.parameters import Parameter, Requirement
from ..base.scalar import underflow_at_zero
from .common.concentrations import lowered_concentrations, stepped_concentrations
from .common.log_gamma import LogGamma
from .gamma import Gamma


@pytree
class Dirichlet(Distribution):
    """The Dirichlet law of vectors that add up to 1.

    Args:
        concentration: A vector of at least two numbers, in proportion to the means. An entry
            of 0 is always drawn as 0, and the law then has no density.

    Example:
        >>> import jaxmc as mc
        >>> print(mc.Dirichlet([1, 3]).mean)
        [0.25 0.75]
    """

    concentration: Array
    _constraints = {"concentration": SCALE}
    _entry = ("simplex",)

    def __init__(self, concentration: Parameter) -> None:
        self._set(concentration=concentration)

    @property
    def event_shape(self) -> tuple[int, ...]:
        return self.concentration.shape

    @property
    def mean(self) -> Array:
        """The mean of each entry."""
        return self.concentration / self.concentration.sum()

    @property
    def variance(self) -> Array:
        """The variance of each entry."""
        return self.mean * (1 - self.mean) / (self.concentration.sum() + 1)

    def _check_shapes(self) -> None:
        if self.concentration.ndim != 1 or self.concentration.size < 2:
            raise ValueError(
                "Dirichlet: `concentration` must be a vector of at least two entries; got shape "
                f"{self.concentration.shape}. For a batch of distributions, use jax.vmap."
            )

    def _requirements(self) -> Iterator[Requirement]:
        yield from super()._requirements()
        yield Requirement("concentration", "positive in some entry", self.concentration.max() > 0)

    def _is_degenerate(self) -> Truth:
        return (on_host_if_known(self.concentration) == 0).any()

    def _moves_singular_matrix(self, moves: Self) -> Truth:
        return self._is_degenerate() if moves.concentration else np.False_

    def _support(self) -> tuple[Bound, Bound]:
        return 0.0, 1.0

    def _sampler(self, count: int) -> BatchFunction:
        is_used = self.concentration > 0
        shapes = jnp.where(is_used, self.concentration, 1)
        gammas = assemble(Gamma, concentration=shapes, rate=jnp.ones(()))
        log_means = jnp.where(is_used, log(shapes / self.concentration.sum()), -jnp.inf)
        coordinates = gammas._coordinate_sampler(count)

        def sample(points: Array) -> Array:
            # In logs, since with small concentrations all the gammas may underflow at once.
            logs = fusion_barrier(lambda: coordinates(points) + log_means[:, None, None])
            # On a GPU, XLA would compile the quantiles into its softmax kernel, for up to a minute.
            logs = keep_rounded(logs)
            top = reduce_entries(lax.max, jnp.max, lax.stop_gradient(logs), (0,))
            sizes = fusion_barrier(lambda: jnp.exp(logs - top))
            shares = clip_value(sizes / sum_first(sizes), limits().tiny, 1)
            return jnp.where(is_used[:, None, None], shares, 0)

        return sample

    def _density(self) -> BatchFunction:
        # Independent gammas with the same means, given that they add up to 1.
        total = self.concentration.sum()
        parts = assemble(Gamma, concentration=self.concentration, rate=total)._density()
        log_at_one = LogGamma(total).log_peak
        tolerance = math.sqrt(limits().eps)

        def log_density(x: Array) -> Array:
            sums = sum_entries(x)
            on_simplex = abs(sums - 1) <= tolerance
            log_pdf = parts(x / jnp.where(on_simplex, sums, 1)) - log_at_one
            return jnp.where(on_simplex, log_pdf, -jnp.inf)

        return log_density

    def _underflows(self) -> list[Underflow]:
        masses = jnp.where(self.concentration > 0, limits().tiny ** self.concentration, 0)
        found = underflow_at_zero(masses, self.mean)
        largest = jnp.argmax(self.concentration)
        drawn, nearby = (x.at[largest].add(1 - x.sum()) for x in (found.drawn, found.nearby))
        return [Underflow(found.mass, drawn, nearby)]

    def _centre(self) -> Array:
        return self.mean

    def _spread(self) -> Array:
        return jnp.sqrt(self.variance)

    def _widened(self, factor: Array | float, floor: Distribution | None = None) -> Distribution:
        return replace(self, concentration=lowered_concentrations(self.concentration, factor))

    def _stepped(self, step: Self, frozen: Self) -> Self:
        return replace(
            self, concentration=stepped_concentrations(self.concentration, step.concentration)
        )
