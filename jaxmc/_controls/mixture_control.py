"""The control variate that takes away the noise of a proposal's defensive parts.

The density of the proposal's cores over the target's has mean 1 (Owen and Zhou, 2000). If the cores
match f times the target, it equals f up to a factor, wherever the draws fall.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from .._backend.arguments import on_host_if_known
from .._backend.precision import in_working_precision
from .._backend.pytrees import pytree
from .._distributions.base.distribution import Distribution
from .._tracing.layout import Layout
from .base import BaseControl, TracedControl, check_tuned_control


@pytree
class MixtureControl(BaseControl):
    cores: Distribution
    size: Array
    """A factor near the answer, which gives the control the scale of f's terms."""
    coefficient: Array
    """One for each column of f."""

    has_kinks = False

    def __repr__(self) -> str:
        return "the density of the proposal's cores"

    @property
    def footprint(self) -> int:
        return self.cores._footprint

    @property
    def has_edges(self) -> Array | bool:
        """Whether its density jumps, as that of cut sets does."""
        return getattr(self.cores, "is_tilted", False)

    def weighted(self, scores: Array, log_sampling: Array) -> Array:
        """The control times the weight, in which the target's density cancels.

        Apart, the two leave the range of a float wherever a core lies far out in many dimensions.
        """
        return jnp.exp(self.cores._density()(scores) - log_sampling + jnp.log(self.size))[None]

    def _traced(
        self,
        name: str,
        f: Callable,
        args: tuple,
        outputs: Layout,
        dist: Distribution,
        sampling_distribution: Distribution,
    ) -> TracedControl:
        sizes = self.cores._point_dimension, self.coefficient.size
        check_tuned_control(name, sizes, outputs, dist, sampling_distribution)
        return self.as_traced()

    def as_traced(self) -> TracedControl:
        fixed = in_working_precision(self)
        size, coefficient = map(on_host_if_known, (fixed.size, fixed.coefficient))
        return TracedControl(fixed, size[None], coefficient[:, None], (), True)
