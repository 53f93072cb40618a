"""A surrogate of f with an exactly known mean, as a control variate.

It is a tensor train of orthonormal polynomials (Bigoni, Engsig-Karup and Marzouk, 2016), in the
whitened coordinates y of a normal law for the normal scores. It stands for f times the target's
density over that law's.
"""

import math
from collections.abc import Callable

from jax import Array

from .._backend.arrays import put, stop_gradient, xp
from .._backend.control_flow import loop, loop_where
from .._backend.on_numpy import on_numpy_if_eager
from .._backend.precision import in_working_precision, matmul
from .._backend.pytrees import pytree
from .._distributions.base.distribution import Distribution
from .._numerics.polynomials import argument, recurrence
from .._proposals.gaussian import Gaussian
from .._tracing.layout import Layout
from .base import BaseControl, TracedControl, check_tuned_control


@pytree
class SurrogateControl(BaseControl):
    frame: Gaussian
    is_legendre: Array
    """For each coordinate of y. The others have Hermite's polynomials."""
    degrees: Array
    """How many polynomials each coordinate has. The rest of its core is padding."""
    cores: Array
    """With the axes (coordinate, degree, next rank, previous rank). The first rank is 1."""
    last: Array
    """From the last rank to f's columns."""

    has_kinks = False

    def __repr__(self) -> str:
        return "a tensor-train surrogate"

    @property
    def footprint(self) -> int:
        return max(len(self.cores), 2 * self.cores.shape[-1])

    def weighted(self, scores: Array, log_sampling: Array) -> Array:
        """The control times the weight, in which the target's density cancels."""
        fixed = stop_gradient(self)
        y, (size, most_degrees, rank, _) = fixed.frame.whiten(scores), fixed.cores.shape
        # Hermite's polynomials carry the root of the density, and so never overflow.
        log_carried = xp.where(fixed.is_legendre[:, None], 0, -y * y / 4)

        def through_core(k: Array, state: Array) -> Array:
            t = argument(y[k], fixed.is_legendre[k])
            b = recurrence(most_degrees, fixed.is_legendre[k]).astype(y.dtype)

            def add(degree: Array, sums: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
                total, before, now = sums
                total = total + now * matmul(fixed.cores[k, degree], state)
                return total, now, (t * now - b[degree] * before) / b[degree + 1]

            first = xp.zeros_like(state), xp.zeros_like(t), xp.exp(log_carried[k])
            return loop_where(xp.arange(most_degrees) < fixed.degrees[k], add, first)[0]

        state = loop(size, through_core, put(xp.zeros((rank, y.shape[1]), y.dtype), 0, 1))
        log_rest = matmul(xp.ones(size, y.dtype), -y * y / 2 - log_carried)
        log_rest = log_rest - size / 2 * math.log(2 * math.pi) - fixed.frame.log_volume()
        return matmul(fixed.last, state) * xp.exp(log_rest - log_sampling)

    def _traced(
        self,
        name: str,
        f: Callable,
        args: tuple,
        outputs: Layout,
        dist: Distribution,
        sampling_distribution: Distribution,
    ) -> TracedControl:
        sizes = len(self.cores), len(self.last)
        check_tuned_control(name, sizes, outputs, dist, sampling_distribution)
        return self.as_traced()

    def as_traced(self) -> TracedControl:
        fixed = in_working_precision(self)
        mean, ones = _mean_and_coefficient(fixed.cores, fixed.last)
        return TracedControl(fixed, mean, ones, (), weighs_itself=True, is_surrogate=True)


@on_numpy_if_eager
def _mean_and_coefficient(cores: Array, last: Array) -> tuple[Array, Array]:
    """Only the constant polynomials have a mean. It is that of the cores as they were rounded."""
    cores, last = stop_gradient((cores, last))
    first = xp.eye(cores.shape[-1], dtype=cores.dtype)[0]
    state = loop(len(cores), lambda k, state: matmul(cores[k, 0], state), first)
    return matmul(last, state), xp.ones(len(last), last.dtype)
