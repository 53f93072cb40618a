"""Finite mixtures."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from ..._backend.pytrees import pytree, replace
from ..._backend.xla.reductions import reduce_entries, sum_first
from ..._numerics.elementary import log
from ..._tracing.form import Entry, Form
from ..abilities.float_limits import Underflow, underflows_of
from ..abilities.jumps import choice_density, with_choices_held
from ..abilities.scores import score_direction
from ..abilities.tuning import centre_of, spread_of, stepped_law, widened_law
from ..base.alike import Alike, grouped, of_each
from ..base.constraints import WEIGHTS, shift_weights
from ..base.distribution import Distribution, check_distribution
from ..base.drawable import BatchFunction, Bound, Truth
from ..base.parameters import Parameter
from ..base.sampling import flat_batch
from ..base.univariate import Univariate, both_log_tails, solve_quantile


def _first(vector: Any, stack: Array) -> Array:
    """A vector along the first axis of a stack."""
    return vector.reshape(-1, *(1,) * (stack.ndim - 1))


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

    def _held(self) -> Self:
        components = tuple(with_choices_held(component) for component in self.components)
        return replace(self, components=components, weights=lax.stop_gradient(self.weights))

    def _log_choices(self, count: int) -> BatchFunction:
        """The whole density is less noisy than the chosen weight, and sees a weight of 0."""
        if not self._has_density:
            return choice_density.default(self, count)
        held = self._held()
        sampler, own, others = held._sampler(count), self._density(), held._density()

        def logs(points: Array) -> Array:
            x = flat_batch(sampler(points))
            return (own(x) - others(x)).reshape(points.shape[1:])

        return logs

    @property
    def _footprint(self) -> int:
        return max(super()._footprint, len(self.components) * self._point_dimension // 4)

    @property
    def _shares(self) -> Array:
        return self.weights / jnp.sum(self.weights)

    def _average(self, of_component: Callable[[Any], Any]) -> Array:
        def total(group: Alike) -> Array:
            values = group.map(of_component)
            shares = _first(self._shares[group.places], values)
            # An unused component may have no finite mean.
            return jnp.sum(shares * jnp.where((shares > 0) | jnp.isfinite(values), values, 0), 0)

        return functools.reduce(jnp.add, map(total, grouped(self.components)))

    @property
    def _point_dimension(self) -> int:
        return 1 + max(component._point_dimension for component in self.components)

    def _sampler(self, count: int) -> BatchFunction:
        groups = grouped(self.components)
        samplers = [x.batch_function(lambda law: law._sampler(count), count) for x in groups]
        # Sums from both ends keep a tiny first or last share exact, and never pick a zero one.
        before = jnp.cumsum(self._shares)[:-1, None, None]
        from_here = jnp.cumsum(self._shares[::-1])[::-1][1:, None, None]

        def sample(points: Array) -> Array:
            choice, chosen = points[-1], []
            reached = jnp.where(choice > 0, choice >= before, -choice < from_here)
            index = sum_first(reached.astype(jnp.int32))
            for sampler, group in zip(samplers, groups, strict=True):
                own = points[: group.laws[0]._point_dimension]
                draws = sampler(jnp.broadcast_to(own, (len(group.laws), *own.shape)))
                chosen.append(sum_first(jnp.where(index == _first(group.places, draws), draws, 0)))
            return functools.reduce(jnp.add, chosen)

        return sample

    def _density(self) -> BatchFunction:
        if self._form.has("mixed"):
            return Distribution._density(self)
        groups = grouped(self.components)
        densities = [group.batch_function(lambda law: law._density()) for group in groups]

        def log_density(x: Array) -> Array:
            copies = (jnp.broadcast_to(x, (len(group.laws), *x.shape)) for group in groups)
            return self._log_average(groups, list(map(operator.call, densities, copies)))

        return log_density

    def _log_average(self, groups: list[Alike], logs: Sequence[Array]) -> Array:
        """`logs` has a stack for each group."""
        pairs = [(_first(self._shares[g.places], x), x) for g, x in zip(groups, logs, strict=True)]
        used = (lax.stop_gradient(jnp.where(share > 0, x, -jnp.inf)) for share, x in pairs)
        top = functools.reduce(
            jnp.maximum, (reduce_entries(lax.max, jnp.max, x, (0,)) for x in used)
        )

        def total(share: Array, logs: Array) -> Array:
            # A component of weight 0 still counts in the derivative by that weight.
            gaps = jnp.where(jnp.isfinite(top), jnp.where(logs - top > 60, 60, logs - top), 0)
            return sum_first(share * jnp.exp(gaps))

        return top + log(functools.reduce(jnp.add, itertools.starmap(total, pairs)))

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
        return jnp.append(self._average(lambda law: score_direction(law, direction)), 0)

    def _underflows(self) -> list[Underflow]:
        found = of_each(underflows_of, self.components)
        pairs = zip(jnp.unstack(self._shares), found, strict=True)
        return [x._replace(mass=share * x.mass) for share, own in pairs for x in own]

    def _univariate_components(self) -> Sequence[Univariate]:
        for component in self.components:
            if not isinstance(component, Univariate):
                raise TypeError(
                    f"This Mixture has no CDF, because {type(component).__name__} has none. "
                    "Estimate the probability with jaxmc.estimate instead."
                )
        return self.components  # type: ignore[return-value]

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        groups = grouped(self._univariate_components())
        tails = zip(
            *(group.map(lambda law: law._log_tails_anywhere(x)) for group in groups), strict=True
        )
        log_cdf, log_sf = (self._log_average(groups, side) for side in tails)
        return both_log_tails(jnp.minimum(log_cdf, log_sf), upper=log_sf < log_cdf)

    def _log_pdf(self, x: Array) -> Array:
        groups = grouped(self._univariate_components())
        logs = [group.map(lambda law: law._log_pdf_anywhere(x)) for group in groups]
        return self._log_average(groups, logs)

    def _from_logs(self, log_cdf: Array, log_sf: Array) -> Array:
        return solve_quantile(self, log_cdf, log_sf)

    def _moments(self) -> tuple[Any, Any]:
        mean = self._average(lambda law: law.mean)
        return mean, self._average(lambda law: law.variance + jnp.square(law.mean - mean))

    def _centre(self) -> Array:
        return self._average(centre_of)

    def _spread(self) -> Array:
        return self._average(spread_of)

    def _widened(self, factor: Array | float, floor: Distribution | None = None) -> Distribution:
        return replace(
            self, components=tuple(widened_law(c, factor, floor) for c in self.components)
        )

    def _stepped(self, step: Self, frozen: Self) -> Self:
        return replace(
            stepped_law.default(self, step, frozen),
            weights=shift_weights(self.weights, step.weights),
        )
