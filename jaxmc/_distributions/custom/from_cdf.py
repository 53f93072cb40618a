"""A scalar law from its CDF."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend.arguments import is_traced
from ..._backend.autodiff import clip_value
from ..._backend.precision import limits
from ..._backend.pytrees import pytree
from ..._numerics.elementary import log
from ..._numerics.roots import solve_increasing
from ..._streams.stream import unfold
from ..._tracing.form import SCALAR
from ..._tracing.traced import Traced, trace_scalar
from ..base.constraints import OPEN_BOUND
from ..base.distribution import Distribution
from ..base.drawable import Bound
from ..base.parameters import Parameter, Requirement
from ..base.user_checks import checked_uniforms
from ..base.user_defined import UserDistribution
from .function_law import FunctionLaw, as_interval, derivative_at
from .piecewise import search_grid

# A user's CDF is checked on this many draws.
_CHECKS = 4096
# Kolmogorov's statistic passes this once in 1e7 samples.
_LARGEST_GAP = 3.0


@pytree
class FromCDF(FunctionLaw):
    """The scalar law with the CDF `cdf`, which is only asked about x from `low` to `high`.

    Each draw is found by bisection, to the last bit: 32 evaluations in float32, and 64 in float64.
    The upper tail ends where the CDF rounds to 1. The density comes from autodiff.

    Args:
        cdf: An increasing function of one number, from 0 at `low` to 1 at `high`.
        low: The lower end of the support.
        high: The upper end of the support.

    Example:
        >>> import jaxmc as mc
        >>> print(f"{mc.FromCDF(lambda x: x**2, 0, 1).icdf(0.25):.2f}")
        0.50
    """

    _cdf: Traced
    low: Array
    high: Array
    _constraints = {"low": OPEN_BOUND, "high": OPEN_BOUND}

    def __init__(
        self, cdf: Callable, low: Parameter = -math.inf, high: Parameter = math.inf
    ) -> None:
        first, last = as_interval(low, high, "FromCDF")
        vars(self).update(_cdf=trace_scalar(cdf, "cdf", SCALAR), low=first, high=last)
        self._raise_if_invalid()

    def _requirements(self) -> Iterator[Requirement]:
        wording = (
            "increasing from 0 to 1 between `low` and `high`; set those if it holds only there"
        )
        yield Requirement("cdf", wording, _is_cdf(self))

    def _support(self) -> tuple[Bound, Bound]:
        return self.low, self.high

    def _users_maps(self) -> list[tuple[Traced, Distribution]]:
        return [(self._cdf, self)]

    def _rounded_coordinates(self) -> np.ndarray:
        return np.array([True])

    def _at(self, x: Array) -> Array:
        value = self._cdf.entrywise(clip_value(x, *lax.stop_gradient((self.low, self.high))))
        # Far out, formulas such as exp(x) / (1 + exp(x)) overflow.
        return jnp.where(jnp.isnan(value) & (abs(x) > 80), x > 0, value)

    def _quantile(self, point: Array) -> Array:
        def excess(inputs: Any, x: Array) -> Array:
            law, u = inputs
            return jnp.where(
                x >= law.high, jnp.inf, jnp.where(x < law.low, -jnp.inf, law._at(x) - u)
            )

        # A CDF may round to just below 1 and stay there.
        top = lax.stop_gradient(
            self._at(search_grid(*lax.stop_gradient((self.low, self.high)))[-1])
        )
        x = solve_increasing(
            excess, (self, clip_value(unfold(point), 0, top - limits().epsneg)), point.shape
        )
        return jnp.where(abs(x) < limits().tiny, 0, x)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        cdf = clip_value(self._at(x), 0, 1)
        return cdf, 1 - cdf

    def _log_pdf(self, x: Array) -> Array:
        slope = derivative_at(self._at, x)
        return self._unless_atoms(
            jnp.where(slope <= 0, -jnp.inf, log(jnp.where(slope <= 0, 1, slope)))
        )


@jax.jit
def _is_cdf(law: FromCDF) -> Array:
    law = lax.stop_gradient(law)
    values = law._at(jnp.append(search_grid(law.low, law.high), jnp.minimum(law.high, 1e30)))
    starts = (values[0] >= -1e-5) & ((values[0] <= 1e-5) | (law.low > -jnp.inf))
    return starts & (abs(values[-1] - 1) <= 1e-5) & jnp.all(jnp.diff(values) >= -1e-5)


def with_cdf(law: Any) -> Any:
    """A user's scalar law with a `cdf` method, as one that `Truncated` and a copula take."""
    if not (isinstance(law, UserDistribution) and callable(cdf := getattr(law, "cdf", None))):
        return law
    if law.event_shape or not law._form.has("continuous"):
        raise TypeError(
            f"The `cdf` of {law._name} serves only if a draw is one real number. For an array, put "
            "a law for each entry in a jaxmc.Joint, and for counts use jaxmc.Categorical."
        )
    scalar, u = FromCDF(cdf, *law._support()), checked_uniforms(law._point_dimension, _CHECKS)
    gaps = jnp.sort(scalar._at(law._draws_at(u))) - jnp.sort(u[0])
    # One uniform gives even levels, and several give those of a random sample.
    allowed = _LARGEST_GAP / (_CHECKS if len(u) == 1 else math.sqrt(_CHECKS))
    if not (is_traced(gaps) or abs(gaps).max() < allowed):
        raise ValueError(f"{law._name}: `cdf` must be the CDF of the draws of `from_uniform`.")
    return scalar
