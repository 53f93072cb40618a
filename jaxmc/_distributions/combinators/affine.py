"""A scalar law that is shifted and stretched, as SciPy's are by `loc` and `scale`."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend.autodiff import clip_value
from ..._backend.precision import limits
from ..._backend.pytrees import pytree, replace, static
from ..._numerics.elementary import log, step_towards
from ..._tracing.form import Form
from ..abilities.float_limits import (
    Underflow,
    coarseness,
    coarseness_of,
    skips_counts,
    underflows_of,
)
from ..abilities.tuning import centre_of, spread_of, widened_law
from ..base.constraints import BOUND, POSITIVE_BOUND
from ..base.distribution import Distribution
from ..base.drawable import BatchFunction, Bound, Truth
from ..base.parameters import Parameter
from ..base.univariate import Univariate


@pytree
class Affine(Univariate):
    """The law of loc + scale * X. Both have the shape of X, or none. Counts are only shifted."""

    dist: Univariate
    loc: Array
    scale: Array
    _keeps_whole: bool = static()
    _constraints = {"loc": BOUND, "scale": POSITIVE_BOUND}

    def __init__(self, dist: Univariate, loc: Parameter, scale: Parameter) -> None:
        vars(self).update(dist=dist, _keeps_whole=bool(np.all(np.mod(loc, 1) == 0)))
        self._set(loc=loc, scale=scale)

    @property
    def event_shape(self) -> tuple[int, ...]:
        return self.dist.event_shape

    @property
    def _form(self) -> Form:
        entry = self.dist._form.entries[0]
        kind = "count" if self._keeps_whole and entry.kind != "real" else "real"
        return Form((entry._replace(kind=kind),))

    @property
    def _has_independent_entries(self) -> bool:
        return True

    @property
    def _point_dimension(self) -> int:
        return self.dist._point_dimension

    def _support(self) -> tuple[Bound, Bound]:
        def moved(end: Any) -> Any:
            is_open = isinstance(end, float) and math.isinf(end)
            return end if is_open else self.loc + self.scale * end

        low, high = self.dist._support()
        return moved(low), moved(high)

    def _covers(self, low: Bound, high: Bound) -> Truth:
        return super()._covers(low, high) & self.dist._covers(*self.dist._support())

    def _moved_draws(self, x: Array) -> Array:
        """With the batch axes first. No draw lands on an end, where a density may blow up."""
        if self._is_discrete:
            return self.loc + x
        low, high = (jnp.asarray(end, float) for end in lax.stop_gradient(self._support()))
        return clip_value(
            self.loc + self.scale * x, step_towards(low, high), step_towards(high, low)
        )

    def _standardised(self, x: Array) -> Array:
        y = (x - self.loc) / self.scale
        if self._is_discrete:
            return jnp.where(self.loc + jnp.round(y) == x, jnp.round(y), y)
        low, high = (jnp.asarray(end, float) for end in lax.stop_gradient(self.dist._support()))
        return clip_value(y, step_towards(low, high), step_towards(high, low))

    def _through(self, sampler: BatchFunction) -> BatchFunction:
        def sample(points: Array) -> Array:
            draws = self._moved_draws(jnp.moveaxis(sampler(points), (-2, -1), (0, 1)))
            return jnp.moveaxis(draws, (0, 1), (-2, -1))

        return sample

    def _sampler(self, count: int) -> BatchFunction:
        return self._through(self.dist._sampler(count))

    def _inverse(self, count: int) -> BatchFunction:
        return self._through(self.dist._inverse(count))

    def _quantile(self, point: Array) -> Array:
        return self._moved_draws(self.dist._quantile(point))

    def _from_logs(self, log_cdf: Array, log_sf: Array) -> Array:
        return self._moved_draws(self.dist._from_logs(log_cdf, log_sf))

    def _log_pdf(self, x: Array) -> Array:
        return self.dist._log_pdf_anywhere(self._standardised(x)) - log(self.scale)

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        return self.dist._log_tails_anywhere(self._standardised(x))

    def _moments(self) -> tuple[Any, Any]:
        mean, variance = self.dist._moments()
        return self.loc + self.scale * mean, jnp.square(self.scale) * variance

    def _centre(self) -> Array:
        return self.loc + self.scale * centre_of(self.dist)

    def _spread(self) -> Array:
        return self.scale * spread_of(self.dist)

    def _skips_counts(self) -> Truth:
        is_large = jnp.any(abs(self.loc) > 1 / limits().eps)
        return skips_counts(self.dist) | (self._is_discrete & is_large)

    def _coarseness(self) -> Array:
        own = coarseness(abs(self._centre()) / self._spread())
        is_rounded = self._skips_counts() if self._is_discrete else True
        return jnp.maximum(coarseness_of(self.dist), jnp.where(is_rounded, own, 0))

    def _underflows(self) -> list[Underflow]:
        """Floats are sparse beside an end that is no longer 0, so more mass is lost there."""
        found = []
        for _, drawn, _ in underflows_of(self.dist):
            last, middle = self._moved_draws(drawn), self._centre()
            nearby = last + 16 * (step_towards(last, middle) - last)
            nearby = jnp.where(abs(nearby - last) < abs(middle - last), nearby, last)
            beyond = jnp.minimum(*self._tails_anywhere(last))
            mass = jnp.sum(beyond, where=drawn != centre_of(self.dist))
            found.append(Underflow(jnp.minimum(mass, 1), last, nearby))
        return found

    def _widened(self, factor: Array | float, floor: Distribution | None = None) -> Distribution:
        return replace(self, dist=widened_law(self.dist, factor))
