"""Controls of mean 0 from the score of the target (the zero-variance principle)."""

import collections
import functools
import itertools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.arguments import as_count
from .._backend.precision import in_working_precision
from .._backend.pytrees import pytree, static
from .._backend.xla.fusion import fusion_barrier
from .._distributions.abilities.targets import as_target, is_region
from .._distributions.abilities.tuning import centre_of, spread_of
from .._distributions.base.distribution import Distribution, check_distribution
from .._distributions.targets.box import Box
from .._tracing.layout import Layout
from .base import BaseControl, TracedControl

# The fit sums the product of every two controls on each draw, so its cost grows as the square.
_MOST_TERMS = 1000


@pytree
class Stein(BaseControl):
    """Polynomial controls that need no known mean, only the gradient of the log density.

    For each monomial P up to `degree`, div(b grad P) + b grad P . grad log p has mean 0. The factor
    b is 1 on an unbounded coordinate, and vanishes at each bound of the support. Coefficients are
    fitted by regression. Under a normal target, a polynomial `f` of that degree has no variance
    left. The density must be continuous inside its bounds.

    Args:
        degree: The highest degree. In d dimensions, 1 gives d controls and 2 gives d (d + 3) / 2.
        target: The law of the draws, for `mcmc.estimate`. By default it is the call's own `dist`.

    Example:
        >>> import jax, jax.numpy as jnp, jaxmc as mc
        >>> law = mc.Gamma(3, 1)
        >>> est = mc.estimate(jax.random.key(0), jnp.sqrt, law, 1e5, controls=mc.Stein(2))
        >>> print(f"{est.value:.2f}", est.variance < 0.01)
        1.66 True
    """

    degree: int = static()
    target: Distribution | None

    def __init__(self, degree: int = 2, target: Distribution | None = None) -> None:
        if target is not None:
            check_distribution(target, "target")
        vars(self).update(degree=as_count(degree, "degree", 1), target=target)

    def __repr__(self) -> str:
        return f"Stein(degree={self.degree})"

    def _traced(
        self,
        name: str,
        f: Callable,
        args: tuple,
        outputs: Layout,
        dist: Distribution,
        sampling_distribution: Distribution,
    ) -> TracedControl:
        target = in_working_precision(as_target(self.target, dist._form)) if self.target else dist
        if not target._has_density:
            raise TypeError(
                f"`{name}` needs the density of the draws. Give it one, as in "
                "Stein(2, target=Unnormalized(log_density))."
            )
        if any(entry.measure != "continuous" for entry in target._form.entries) or (
            is_region(target) and not (isinstance(target, Box) and target.finite)
        ):
            raise TypeError(
                f"`{name}` needs a continuous law, or an integral with fixed, finite bounds. Use a "
                "Control with a known mean."
            )
        size = math.prod(target.event_shape)
        count = math.comb(size + self.degree, size) - 1
        if count > _MOST_TERMS:
            raise ValueError(
                f"`{name}` would make {count:,} controls in {size} dimensions, and a fit takes at "
                f"most {_MOST_TERMS:,}. Lower its degree."
            )
        origin = lax.stop_gradient(
            (centre_of(sampling_distribution), spread_of(sampling_distribution))
        )
        centre, spread = (x.reshape(size, 1) for x in origin)
        terms = SteinTerms(target, centre, spread, self.degree, count)
        return TracedControl(terms, jnp.zeros(count), None, (count,))


@pytree
class SteinTerms:
    target: Distribution
    centre: Array
    spread: Array
    degree: int = static()
    count: int = static()

    @property
    def has_kinks(self) -> bool:
        return False

    @property
    def footprint(self) -> int:
        return max(self.count * self.degree, self.target._footprint)

    def __call__(self, draws: Array) -> Array:
        density, event = self.target._density(), self.target.event_shape
        x = draws.reshape(len(self.centre), -1)
        score = jax.grad(lambda x: density(x.reshape(draws.shape)).sum())(x) * self.spread
        y = (x - self.centre) / self.spread
        # The factor that vanishes at the bounds, and its slope.
        factor, slope = jnp.ones_like(y), jnp.zeros_like(y)
        for sign, end in zip((1, -1), self.target._support(), strict=True):
            end = jnp.broadcast_to(end, event).reshape(-1, 1)
            bounded = jnp.isfinite(end)
            gap = jnp.where(bounded, sign * (x - jnp.where(bounded, end, 0)) / self.spread, 1)
            factor, slope = factor * gap, slope * gap + factor * sign * bounded
        drift = fusion_barrier(lambda: slope + factor * score)

        powers = [y**k for k in range(self.degree + 1)]
        operated = [jnp.zeros_like(y), drift] + [
            k * (drift * powers[k - 1] + (k - 1) * factor * powers[k - 2])
            for k in range(2, self.degree + 1)
        ]
        exponents, coordinates = _monomials(len(y), self.degree)
        plain, acted = (jnp.stack(table)[exponents, coordinates] for table in (powers, operated))
        # The operator acts on one factor of a monomial at a time.
        slots = range(len(plain))
        terms = ([acted[i], *(plain[j] for j in slots if j != i)] for i in slots)
        return functools.reduce(jnp.add, (functools.reduce(jnp.multiply, t) for t in terms))


def _monomials(size: int, degree: int) -> np.ndarray:
    """The exponent and the coordinate of each factor of each monomial, padded with exponent 0."""
    slots = min(size, degree)
    rows = [
        [(power, axis) for axis, power in collections.Counter(axes).items()] + [(0, 0)] * slots
        for total in range(1, degree + 1)
        for axes in itertools.combinations_with_replacement(range(size), total)
    ]
    return np.array([row[:slots] for row in rows]).T
