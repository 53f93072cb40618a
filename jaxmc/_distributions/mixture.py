"""Finite mixtures."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._numerics.elementary import log
from .._numerics.pytrees import pytree, replace
from .._numerics.roots import bisect_floats
from .base import BatchFunction, Distribution, Parameter, Underflow, check_distribution
from .constraints import WEIGHTS
from .scalar import Univariate


@pytree
class Mixture(Univariate):
    """Each draw comes from `components[k]` with a probability proportional to `weights[k]`.

    The components may be of different families, with draws of one shape. `cdf`, `sf` and `icdf`
    are those of each entry, and need components that have them.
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
        shapes = [component.event_shape for component in self.components]
        if len(set(shapes)) > 1:
            raise ValueError(
                f"Mixture: all `components` must give draws of one shape; got {shapes}. Give "
                "their parameters the same shape."
            )
        if self.weights.shape != (len(shapes),):
            raise ValueError(
                f"Mixture: `weights` must have one entry for each of the {len(shapes)} "
                f"components; got shape {self.weights.shape}."
            )

    def _parts(self) -> Sequence[Distribution]:
        return self.components

    @property
    def _shares(self) -> Array:
        return self.weights / jnp.sum(self.weights)

    def _average(self, values: Sequence[Any]) -> Array:
        # An unused component may have no finite mean.
        pairs = zip(self._shares, values, strict=True)
        terms = (share * jnp.where((share > 0) | jnp.isfinite(v), v, 0) for share, v in pairs)
        return functools.reduce(jnp.add, terms)

    @property
    def _width(self) -> int:
        return 1 + max(component._width for component in self.components)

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
                sampler(points[: component._width])
                for sampler, component in zip(samplers, self.components, strict=True)
            ]
            chosen = draws[0]
            for draw, below, above in zip(draws[1:], before, from_here, strict=True):
                reached = jnp.where(choice > 0, choice >= below, -choice < above)
                chosen = jnp.where(reached, draw, chosen)
            return chosen

        return sample

    def _density(self) -> BatchFunction:
        densities = [component._density() for component in self.components]
        shares = self._shares

        def log_density(x: Array) -> Array:
            logs = [
                jnp.where(share > 0, density(x), -jnp.inf)
                for share, density in zip(shares, densities, strict=True)
            ]
            top = lax.stop_gradient(functools.reduce(jnp.maximum, logs))
            finite = jnp.isfinite(top)
            total = sum(
                share * jnp.exp(jnp.where(finite, value - top, 0))
                for share, value in zip(shares, logs, strict=True)
            )
            return top + log(total)

        return log_density

    def _support(self) -> tuple[Any, Any]:
        def extreme(side: int, pick: Callable, unused: float) -> Any:
            ends = [component._support()[side] for component in self.components]
            if all(isinstance(end, float) for end in ends) and len(set(ends)) == 1:
                return ends[0]
            pairs = zip(self.weights, ends, strict=True)
            return functools.reduce(pick, (jnp.where(w > 0, end, unused) for w, end in pairs))

        return extreme(0, jnp.minimum, math.inf), extreme(1, jnp.maximum, -math.inf)

    def _covers(self, low: Any, high: Any) -> Any:
        covering = [component._covers(low, high) for component in self.components]
        if all(covers is True for covers in covering):
            return True
        return jnp.any(jnp.array(covering) & (self.weights > 0))

    def _underflows(self) -> list[Underflow]:
        return [
            underflow._replace(mass=share * underflow.mass)
            for share, component in zip(self._shares, self.components, strict=True)
            for underflow in component._underflows()
        ]

    def _map_bounds(self, function: Callable[[Array], Array]) -> Self:
        return replace(self, components=tuple(c._map_bounds(function) for c in self.components))

    def _univariate_components(self) -> Sequence[Univariate]:
        for component in self.components:
            if not isinstance(component, Univariate):
                raise TypeError(
                    f"This Mixture has no CDF, because {type(component).__name__} has none. "
                    "Estimate the probability with jaxmc.estimate instead."
                )
        return self.components  # type: ignore[return-value]

    def _tails(self, x: Array) -> tuple[Array, Array]:
        cdfs, sfs = zip(*(c._tails_anywhere(x) for c in self._univariate_components()), strict=True)
        return self._average(cdfs), self._average(sfs)

    def _quantile(self, point: Array) -> Array:
        def excess(mixture: Mixture, point: Array, x: Array) -> Array:
            cdf, sf = mixture._tails_anywhere(x)
            return jnp.where(point > 0, cdf, -sf) - point

        fixed = lax.stop_gradient((self, point))
        shape = np.broadcast_shapes(point.shape, self.event_shape)
        x = bisect_floats(lambda x: excess(*fixed, x) >= 0, shape)
        # The implicit function theorem gives the derivative that bisection lacks.
        slope = jax.jvp(functools.partial(excess, *fixed), (x,), (jnp.ones_like(x),))[1]
        residual = excess(self, point, x)
        return x - (residual - lax.stop_gradient(residual)) / jnp.where(slope > 0, slope, jnp.inf)

    def _moments(self) -> tuple[Any, Any]:
        components: Any = self.components
        mean = self._average([c.mean for c in components])
        return mean, self._average([c.variance + jnp.square(c.mean - mean) for c in components])

    def _centre(self) -> Array:
        return self._average([component._centre() for component in self.components])

    def _spread(self) -> Array:
        return self._average([component._spread() for component in self.components])

    def _widened(self, factor: Any, floor: Distribution | None = None) -> Distribution:
        return replace(self, components=tuple(c._widened(factor, floor) for c in self.components))

    def _moved(self, step: Self, frozen: Self) -> Self:
        parts = zip(self.components, step.components, frozen.components, strict=True)
        weights = self.weights * jnp.exp(step.weights - lax.stop_gradient(step.weights.max()))
        return replace(
            self,
            components=tuple(component._moved(*rest) for component, *rest in parts),
            weights=weights / jnp.sum(weights),
        )
