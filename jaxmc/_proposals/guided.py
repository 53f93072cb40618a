"""A target whose normal scores are those of a user's proposal, for `auto(start=...)`."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.pytrees import assemble, pytree, replace
from .._distributions.abilities.scores import draws_from_scores, score_sampler
from .._distributions.abilities.targets import (
    as_target,
    integral_of,
    integration_factor,
    is_empty_region,
    is_region,
)
from .._distributions.base.distribution import Distribution
from .._distributions.base.drawable import BatchFunction, Bound
from .._distributions.targets.box import Box
from .._streams.normals import log_standard_normal
from .._tracing.form import Form

# This share of the draws covers the whole target, in case the user's proposal leaves some mass out.
_DEFENSIVE_SHARE = 1 / 4


@pytree
class Guided(Distribution):
    """It is the law `target`. But standard normal scores give draws of `start`, with weights.

    Plain points then try the user's proposal as it is, and any fit to the scores refines it. The
    last score chooses between `start` and a defensive law.
    """

    target: Distribution
    start: Distribution
    _jumps = True

    @property
    def _form(self) -> Form:
        return self.target._form

    @property
    def _is_normalised(self) -> bool:  # type: ignore[override]
        return self.target._is_normalised

    @property
    def _is_region(self) -> bool:
        return is_region(self.target)

    @property
    def _point_dimension(self) -> int:
        return 1 + max(self.start._point_dimension, self._defence._point_dimension)

    @property
    def _defence(self) -> Distribution:
        """A law that can be drawn from, and has the target's support."""
        law = self.target if self._is_normalised else getattr(self.target, "prior", self.target)
        if law._is_normalised:
            return law
        low, high = (jnp.broadcast_to(bound, self.event_shape) for bound in law._support())
        return assemble(Box, lower=low, upper=high, finite=False)

    def _as_target(self, form: Form | None) -> Distribution:
        return replace(self, target=as_target(self.target, form))

    def _support(self) -> tuple[Bound, Bound]:
        return self.target._support()

    def _map_bounds(self, function: Callable[[Array], Any]) -> "Guided":
        return replace(self, target=self.target._map_bounds(function))

    def _sampler(self, count: int) -> BatchFunction:
        sample = self.target._sampler(count)
        return lambda points: sample(points[: self.target._point_dimension])

    def _density(self) -> BatchFunction:
        return self.target._density()

    def _integration_factor(self, draws: Array) -> Array | None:
        return integration_factor(self.target, draws)

    def _integral_of(self, constant: float) -> Array | float:
        return integral_of(self.target, constant)

    def _is_empty(self) -> Any:
        return is_empty_region(self.target)

    def _from_normal_scores(self, count: int) -> BatchFunction:
        from scipy import special  # SciPy is slow to import.

        laws = lax.stop_gradient((self._defence, self.start))
        first, second = (score_sampler(law, count) for law in laws)
        sizes, edge = [law._point_dimension for law in laws], float(special.ndtri(_DEFENSIVE_SHARE))
        return lambda z: jnp.where(z[-1] < edge, first(z[: sizes[0]]), second(z[: sizes[1]]))

    def log_weights(self, draws: Array) -> Array:
        defence, start = (law._density()(draws) for law in (self._defence, self.start))
        shares = np.log([_DEFENSIVE_SHARE, 1 - _DEFENSIVE_SHARE]).tolist()
        log_sampling = lax.stop_gradient(jnp.logaddexp(shares[0] + defence, shares[1] + start))
        logs = self._density()(draws)
        # For a normalised target, the engine adds the likelihood ratio itself.
        logs = lax.stop_gradient(logs) if self._is_normalised else logs
        return jnp.where(logs == -jnp.inf, logs, logs - log_sampling)

    def _normal_score_density(self, holds_draws: bool = False) -> BatchFunction:
        to_draws = draws_from_scores(self)
        return lambda z: self._normal_score_density_at(z, to_draws(z))

    def _normal_score_density_at(self, z: Array, draws: Array) -> Array:
        return log_standard_normal(z) + self.log_weights(draws)


def guided(dist: Distribution, start: Distribution) -> Guided:
    target, ours = as_target(dist, start._form), start._form
    if not (ours.agrees(target._form, "shape") and ours.agrees(target._form, "measure")):
        raise ValueError(
            f"`start` must give draws like those of `dist`, which are "
            f"{target._form.describe('measure')} and of shape {target._form.describe('shape')}; "
            f"got {start!r}."
        )
    if not (start._is_normalised and start._has_density and target._has_density):
        raise TypeError(
            "`start` and `dist` must both have a density, for the weights. To go on with what "
            "`auto` tuned earlier, give the parts of its `tuned` to jaxmc.estimate."
        )
    return Guided(dist, start)
