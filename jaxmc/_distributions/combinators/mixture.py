"""Finite mixtures."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from ..._backend.pytrees import pytree, replace
from ..._numerics.elementary import log
from ..._tracing.form import Entry, Form
from ..base.constraints import WEIGHTS, shift_weights
from ..base.diagnosable import Underflow
from ..base.distribution import Distribution, check_distribution
from ..base.drawable import BatchFunction, Bound, Truth
from ..base.parameters import Parameter
from ..base.univariate import Univariate, both_log_tails, solve_quantile


@pytree
class Mixture(Univariate):
    """Each draw comes from `components[k]` with a probability proportional to `weights[k]`.

    The components may be of different families, with draws of one shape. `cdf`, `sf` and `icdf`
    are those of each entry, and need components that have them.

    Args:
        components: A list of distributions.
        weights: One for each component. They need not add up to 1.

    Example:
        >>> import jaxmc as mc
        >>> print(mc.Mixture([mc.Normal(0, 1), mc.Exponential(0.25)], [3, 1]).mean)
        1.0
    """

    components: tuple[Distribution, ...]
    weights: Array
    _constraints = {"weights": WEIGHTS}

    def __init__(self, components: Sequence[Distribution], weights: Parameter) -> None:
        if not isinstance(components, Sequence) or not components:
            raise TypeError(
                "Mixture: `components` must be a list of distributions, such as "
                f"[Normal(0, 1), Normal(3, 1)]; got {components!r}."
            )
        for index, component in enumerate(components):
            check_distribution(component, f"components[{index}]")
        vars(self).update(components=tuple(components))
        self._set(weights=weights)

    @property
    def event_shape(self) -> tuple[int, ...]:
        return self.components[0].event_shape

    def _check_shapes(self) -> None:
        forms = [component._form for component in self.components]
        shapes = [form.describe("shape") for form in forms]
        if not all(form.agrees(forms[0], "shape") for form in forms):
            raise ValueError(
                f"Mixture: all `components` must give draws of one shape; got {shapes}. Give "
                "their parameters the same shape."
            )
        if self.weights.shape != (len(shapes),):
            raise ValueError(
                f"Mixture: `weights` must have one entry for each of the {len(shapes)} "
                f"components; got shape {self.weights.shape}."
            )

    @property
    def _form(self) -> Form:
        forms = [component._form for component in self.components]

        def common(entries: tuple[Entry, ...]) -> Entry:
            measures, kinds = {e.measure for e in entries}, {e.kind for e in entries}
            if kinds == {"key"}:
                return entries[0]
            kind = "real" if "real" in kinds else "count" if "count" in kinds else "index"
            return Entry(entries[0].shape, measures.pop() if len(measures) == 1 else "mixed", kind)

        entries = zip(*(form.entries for form in forms), strict=True)
        return Form(tuple(map(common, entries)), forms[0].structure)

    @property
    def _jumps(self) -> bool:
        return True

    @property
    def _footprint(self) -> int:
        return max(super()._footprint, len(self.components) * self._point_dimension // 4)

    @property
    def _shares(self) -> Array:
        return self.weights / jnp.sum(self.weights)

    def _average(self, values: Sequence[Any]) -> Array:
        # An unused component may have no finite mean.
        pairs = zip(self._shares, values, strict=True)
        terms = (share * jnp.where((share > 0) | jnp.isfinite(v), v, 0) for share, v in pairs)
        return functools.reduce(jnp.add, terms)

    @property
    def _point_dimension(self) -> int:
        return 1 + max(component._point_dimension for component in self.components)

    def _sampler(self, count: int) -> BatchFunction:
        by_family = {
            family: iter(family._samplers([c for c in self.components if type(c) is family], count))
            for family in dict.fromkeys(type(component) for component in self.components)
        }
        samplers = [next(by_family[type(component)]) for component in self.components]
        # Sums from both ends keep a tiny first or last share exact, and never pick a zero one.
        before = jnp.cumsum(self._shares)[:-1]
        from_here = jnp.cumsum(self._shares[::-1])[::-1][1:]

        def sample(points: Array) -> Array:
            choice = points[-1]
            draws = [
                sampler(points[: component._point_dimension])
                for sampler, component in zip(samplers, self.components, strict=True)
            ]
            chosen = draws[0]
            for draw, below, above in zip(draws[1:], before, from_here, strict=True):
                reached = jnp.where(choice > 0, choice >= below, -choice < above)
                chosen = jnp.where(reached, draw, chosen)
            return chosen

        return sample

    def _density(self) -> BatchFunction:
        if self._form.has("mixed"):
            return Distribution._density(self)
        densities = [component._density() for component in self.components]
        return lambda x: self._log_average([density(x) for density in densities])

    def _log_average(self, logs: Sequence[Array]) -> Array:
        shares = list(self._shares)
        pairs = list(zip(shares, logs, strict=True))
        used = (jnp.where(share > 0, value, -jnp.inf) for share, value in pairs)
        top = lax.stop_gradient(functools.reduce(jnp.maximum, used))
        # A component of weight 0 still counts in the derivative by that weight.
        gaps = (
            jnp.where(jnp.isfinite(top), jnp.where(value - top > 60, 60, value - top), 0)
            for value in logs
        )
        terms = (share * jnp.exp(gap) for share, gap in zip(shares, gaps, strict=True))
        return top + log(functools.reduce(jnp.add, terms))

    def _support(self) -> tuple[Bound, Bound]:
        def extreme(side: int, pick: Callable, unused: float) -> Any:
            ends = [component._support()[side] for component in self.components]
            if all(isinstance(end, float) for end in ends) and len(set(ends)) == 1:
                return ends[0]
            pairs = zip(self.weights, ends, strict=True)
            return functools.reduce(pick, (jnp.where(w > 0, end, unused) for w, end in pairs))

        return extreme(0, jnp.minimum, math.inf), extreme(1, jnp.maximum, -math.inf)

    def _covers(self, low: Bound, high: Bound) -> Truth:
        covering = [component._covers(low, high) for component in self.components]
        if all(covers is True for covers in covering):
            return True
        return jnp.any(jnp.array(covering) & (self.weights > 0))

    def _normal_score_direction(self, direction: Array) -> Array:
        return jnp.append(
            self._average([c._normal_score_direction(direction) for c in self.components]), 0
        )

    def _underflows(self) -> list[Underflow]:
        return [
            underflow._replace(mass=share * underflow.mass)
            for share, component in zip(self._shares, self.components, strict=True)
            for underflow in component._underflows()
        ]

    def _univariate_components(self) -> Sequence[Univariate]:
        for component in self.components:
            if not isinstance(component, Univariate):
                raise TypeError(
                    f"This Mixture has no CDF, because {type(component).__name__} has none. "
                    "Estimate the probability with jaxmc.estimate instead."
                )
        return self.components  # type: ignore[return-value]

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        tails = zip(*(c._log_tails_anywhere(x) for c in self._univariate_components()), strict=True)
        log_cdf, log_sf = (self._log_average(side) for side in tails)
        return both_log_tails(jnp.minimum(log_cdf, log_sf), upper=log_sf < log_cdf)

    def _log_pdf(self, x: Array) -> Array:
        return self._log_average([c._log_pdf_anywhere(x) for c in self._univariate_components()])

    def _from_logs(self, log_cdf: Array, log_sf: Array) -> Array:
        return solve_quantile(self, log_cdf, log_sf)

    def _moments(self) -> tuple[Any, Any]:
        components: Any = self.components
        mean = self._average([c.mean for c in components])
        return mean, self._average([c.variance + jnp.square(c.mean - mean) for c in components])

    def _centre(self) -> Array:
        return self._average([component._centre() for component in self.components])

    def _spread(self) -> Array:
        return self._average([component._spread() for component in self.components])

    def _widened(self, factor: Array | float, floor: Distribution | None = None) -> Distribution:
        return replace(self, components=tuple(c._widened(factor, floor) for c in self.components))

    def _stepped(self, step: Self, frozen: Self) -> Self:
        return replace(
            super()._stepped(step, frozen), weights=shift_weights(self.weights, step.weights)
        )
