"""The result of an estimator."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from .._distributions.student_t import StudentT
from .._numerics.arrays import as_real, is_traced
from .._numerics.pytrees import pytree, static
from .printing import format_flags, format_values
from .status import Status


@pytree
class Estimate:
    """An estimate with its error. It is a pytree, so it passes through `jit` and `vmap`.

    Attributes:
        value: The estimate, with the structure and shapes of f's values.
        stderr: Its standard error. For a complex value, that of its distance from the truth.
        variance: `n * stderr**2`, so that two methods compare at equal cost by a plain ratio.
        n: The number of evaluations of `f`.
        status: The `Status` flags, as the bits of an integer.
        n_nonfinite: How many draws gave NaN or an infinity (counted up to 2^31 - 1).
        pareto_k: The shape of the tail of the terms, for each value. The variance exists below
            0.5. It is -1 where the terms are bounded or too few to tell.
        ess: With a proposal, the effective sample size of its weights, (sum w)^2 / sum w^2. It
            ignores `f`, so a good proposal for a rare event has a small one.
        coefficients: The coefficient of each control, given or fitted.
    """

    value: Any
    stderr: Any
    variance: Any
    n: int = static()
    status: Array
    n_nonfinite: Array
    pareto_k: Any
    ess: Array | None
    coefficients: tuple[Any, ...]
    _degrees_of_freedom: int = static()
    _is_frequency: tuple[bool, ...] = static()

    @property
    def ok(self) -> Array:
        """Whether no flag is set."""
        return self.status == 0

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The confidence interval `(lower, upper)`, each shaped like `value`.

        It is Student's t interval, widened by the rounding error of `value`. The plain frequency
        of a bool `f` gets Wilson's interval instead, which also holds for small counts. Any other
        `f` that was 0 on every draw gets the interval that terms of size 1 could have missed.
        """
        quantile = _t_quantile(level, self._degrees_of_freedom)
        values, structure = jax.tree.flatten(self.value)
        leaves = zip(values, jax.tree.leaves(self.stderr), self._is_frequency, strict=True)
        ends = [
            _wilson(value, quantile, float(self.n))
            if is_frequency
            else _symmetric(value, stderr, quantile, float(self.n), self.status)
            for value, stderr, is_frequency in leaves
        ]
        lower, upper = (jax.tree.unflatten(structure, side) for side in zip(*ends, strict=True))
        return lower, upper

    def __str__(self) -> str:
        if not isinstance(self.status, Array | np.ndarray | np.generic) or is_traced(self):
            return f"value={self.value}, stderr={self.stderr}, n={self.n}"
        facts = f"n = {self.n:,}{format_flags(self.status)}"
        return f"{format_values(self.value, self.stderr)} ({facts})"

    def __repr__(self) -> str:
        return "Estimate " + str(self).replace("\n", "\n" + " " * len("Estimate "))


def _t_quantile(level: Any, degrees_of_freedom: int) -> Any:
    if is_traced(level):
        return -StudentT(float(degrees_of_freedom)).icdf((1 - level) / 2)
    if as_real(level, "level").shape or not 0 < level < 1:
        raise ValueError(f"`level` must be one number between 0 and 1, such as 0.95; got {level}.")
    return -float(special.stdtrit(float(degrees_of_freedom), (1 - float(level)) / 2))


@jax.jit
def _wilson(frequency: Array, quantile: Array, n: Array) -> tuple[Array, Array]:
    def lower_end(p: Array) -> Array:
        # The roots' product gives the lower one without cancellation.
        return p * p / ((1 + pull) * upper_end(p))

    def upper_end(p: Array) -> Array:
        return (p + pull / 2 + jnp.sqrt(pull * (p * (1 - p) + pull / 4))) / (1 + pull)

    pull = quantile**2 / n
    return lower_end(frequency), jnp.clip(upper_end(frequency), frequency, 1)


@jax.jit
def _symmetric(
    value: Array, stderr: Array, quantile: Array, n: Array, status: Array
) -> tuple[Array, Array]:
    rounding = jnp.where(stderr > 0, 4 * jnp.finfo(stderr.dtype).eps * abs(value), 0)
    half = jnp.hypot(quantile * stderr, rounding)
    flagged = (status & int(Status.NOTHING_SEEN) != 0).reshape(
        status.shape + (1,) * (value.ndim - status.ndim)
    )
    half = jnp.where(flagged & (value == 0) & (stderr == 0), quantile**2 / (n + quantile**2), half)
    half = half * (1 + 1j) if jnp.iscomplexobj(value) else half
    return value - half, value + half
