"""The result of an estimator."""

import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from .._backend.arguments import as_real, is_traced
from .._backend.modes import with_usual_modes_in_methods
from .._backend.pytrees import PyTree, pytree, same_structure
from .delta_method import propagated
from .fields import Fields
from .handling import length_of, multiple_of, part_of, shifted
from .intervals import interval_ends, t_quantile
from .printing import format_flags, format_html, format_number, format_values
from .reporting import report
from .rows import cells_of, flagged_places, rows_of
from .status import Status


@pytree
@with_usual_modes_in_methods
class Estimate(Fields):
    """An estimate with its error. It is a pytree, so it passes through `jit` and `vmap`.

    With several values, or from a `vmap`, it can be indexed and iterated over, as in `est[2]` or
    `est["payoff"]`. Arithmetic works on it, as in `100 * est` or `est[0] / est[1]`.

    Attributes:
        value: The estimate, with the structure and shapes of f's values.
        stderr: Its standard error. For a complex value, it is the root-mean-square distance
            from the truth.
        variance: `n * stderr**2`, so that two methods compare at equal cost by a plain ratio.
        n: The number of evaluations of `f`.
        status: The `Status` flags, as the bits of an integer.
        n_nonfinite: How many draws gave NaN or an infinity (counted up to 2^31 - 1).
        pareto_k: The shape of the tail of the terms, for each value. The variance exists below
            0.5. It is -1 where the terms are bounded or too few to tell.
        ess: With a proposal, the effective sample size of its weights, (sum w)^2 / sum w^2. It
            ignores `f`, so a good proposal for a rare event has a small one. For Markov chains,
            it is the effective sample size of the mean of each value.
        r_hat: For Markov chains, the rank-normalised split R-hat of each value.
        coefficients: The coefficient of each control, given or fitted.
        covariance: If asked for, the covariance of the errors in `value`. It has the shape of
            `value`, twice; for a pytree, it is a matrix over the flattened leaves.
        log_normalizer: For an unnormalised target, the log of its integral: a posterior's evidence.
        log_normalizer_stderr: The standard error of `log_normalizer`.
        tuned: From `auto` and `tail_probability`, what they chose. It can be used again.
        stopped: From `converge` and `multilevel`, why it ended.
        history: From `converge`, the arrays `n`, `value` and `stderr` along the way.
        failure_point: From `tail_probability`, the most likely point of the event.
        reliability_index: From `tail_probability`, that point's distance from 0 in normal scores:
            Hasofer and Lind's beta.
        importance_factors: From `tail_probability`, each input's share in the variance of the
            linearised score at that point. They are shaped like a draw, and add up to 1.
        levels: From `multilevel`, the arrays `n`, `mean`, `stderr`, `variance` and `cost` of each
            level, the `bias` that is left, and the `total_cost`.

    Example:
        >>> import jax, jaxmc as mc
        >>> est = mc.estimate(jax.random.key(0), abs, mc.Normal(0, 1), 1e6)
        >>> lower, upper = est.interval(0.95)
        >>> print(f"{lower:.2f} {upper:.2f}", est.n, est.ok)
        0.80 0.80 1000000 True
    """

    # NumPy then leaves its products with an estimate to `__rmul__`.
    __array_ufunc__ = None

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The confidence interval `(lower, upper)`, each shaped like `value`.

        It is Student's t interval, widened by the rounding error of `value`. Where `f` is bool, or
        often 0 and otherwise of one sign, it leans away from those limits as Wilson's does, and so
        also holds for small counts. An `f` that was 0 on every draw gets the interval that terms
        of size 1 could have missed. Where a few replicates are skewed, it reaches further that way.

        Args:
            level: The probability that the interval holds the true value.

        Returns:
            The pair `(lower, upper)`, each shaped like `value`.
        """
        quantile = t_quantile(level, self._degrees_of_freedom)
        values, structure = jax.tree.flatten(self.value)
        limits = self._limits or ([-np.inf] * len(values), [np.inf] * len(values))
        count = float(self.n) if self.log_normalizer is None else self.ess
        skewness = [0.0] * len(values) if self._skewness is None else self._skewness
        errors = self.stderr if self.levels is None else self.levels._reach(self.stderr, quantile)
        leaves = zip(values, *map(jax.tree.leaves, (errors, *limits, skewness)), strict=True)
        ends = [interval_ends(*leaf, quantile, count, self.status) for leaf in leaves]
        lower, upper = (jax.tree.unflatten(structure, side) for side in zip(*ends, strict=True))
        return lower, upper

    def apply(self, fn: Callable[[PyTree], PyTree]) -> "Estimate":
        """A function of the values, with its error by the delta method.

        If `fn` combines several values of one run, estimate them with `covariance=True`. Without
        it their errors are added up, which may be far too much. So are the errors of members of a
        `vmap` that share a key. The flag `NONLINEAR` is set if `fn` bends within the error.

        Args:
            fn: A differentiable JAX function of `value`. It may return any pytree of arrays.

        Returns:
            An `Estimate` of `fn(value)`.

        Example:
            >>> import jax, jaxmc as mc
            >>> est = mc.estimate(jax.random.key(0), lambda z: z * z, mc.Normal(0, 3), 1e6)
            >>> print(f"{est.apply(jax.numpy.sqrt).value:.1f}")
            3.0
        """
        if not callable(fn):
            raise TypeError(f"`fn` must be a function of the estimate's value; got {fn!r}.")
        return _with_new_warning(Estimate(**propagated(fn, [self])))

    def rows(self, level: float = 0.95) -> list[dict[str, Any]]:
        """One dict for each value, as `pandas.DataFrame` or `csv.DictWriter` takes them.

        Args:
            level: That of the intervals.

        Returns:
            Dicts of `value`, `stderr`, `lower`, `upper`, `n`, `ok` and `flags`. A value in a dict
            also has its `name`, and one in an array or a batch its `index`.
        """
        if is_traced(self):
            raise TypeError("`rows` needs numbers, so call it outside jit, vmap or grad.")
        return rows_of(self, *self.interval(level))

    def __len__(self) -> int:
        return length_of(self)

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> "Estimate":
        return part_of(self, index)

    def __iter__(self) -> Iterator["Estimate"]:
        return map(self.__getitem__, range(len(self)))

    def __mul__(self, factor: Any) -> "Estimate":
        if isinstance(factor, Estimate):
            return _combined(operator.mul, self, factor)
        return multiple_of(self, factor)

    def __add__(self, shift: Any) -> "Estimate":
        if isinstance(shift, Estimate):
            return _combined(operator.add, self, shift)
        return shifted(self, shift)

    __rmul__, __radd__ = __mul__, __add__

    def __truediv__(self, divisor: Any) -> "Estimate":
        if isinstance(divisor, Estimate):
            return _combined(operator.truediv, self, divisor)
        if not is_traced(divisor := as_real(divisor, "divisor")) and not np.all(divisor):
            raise ZeroDivisionError("An estimate cannot be divided by 0.")
        return self * (1 / divisor)

    def __rtruediv__(self, number: Any) -> "Estimate":
        return _combined(lambda x: as_real(number, "number") / x, self)

    def __sub__(self, shift: Any) -> "Estimate":
        return self + -(shift if isinstance(shift, Estimate) else as_real(shift, "shift"))

    def __rsub__(self, number: Any) -> "Estimate":
        return -self + number

    def __pow__(self, power: Any) -> "Estimate":
        return _combined(lambda x: x**power, self)

    def __abs__(self) -> "Estimate":
        return _combined(abs, self)

    def __neg__(self) -> "Estimate":
        return self * -1

    @property
    def _is_known(self) -> bool:
        return isinstance(self.status, Array | np.ndarray | np.generic) and not is_traced(self)

    @property
    def _facts(self) -> str:
        facts = f"n = {self.n:,}"
        if self.log_normalizer is not None and not np.ndim(self.status):
            log_normalizer = np.asarray(self.log_normalizer)[()]
            error = float(np.asarray(self.log_normalizer_stderr))
            facts += f"; log normalizer {format_number(log_normalizer, error)}"
        if self.stopped:
            facts += f"; stopped: {self.stopped}"
        places = flagged_places(self) if np.any(np.asarray(self.status)) else {}
        return facts + format_flags(self.status, places)

    def __str__(self) -> str:
        if not self._is_known:
            return f"value={self.value}, stderr={self.stderr}, n={self.n}"
        line = f"{format_values(self.value, self.stderr)} ({self._facts})"
        return line if self.levels is None else f"{line}\n{self.levels}"

    def __repr__(self) -> str:
        return "Estimate " + str(self).replace("\n", "\n" + " " * len("Estimate "))

    def _repr_html_(self) -> str | None:
        if not self._is_known:
            return None
        columns = {name: cells for name, cells in cells_of(self).items() if any(cells)}
        table = format_html(columns, self._facts)
        return table if self.levels is None else table + format_html(*self.levels._table())


def _combined(operation: Callable[..., Array], *operands: Estimate) -> Estimate:
    """Entry by entry. The members of a `vmap` stay apart."""
    if not same_structure(operands[0].value, operands[-1].value):
        shown = " and ".join(str(jax.tree.map(np.shape, x.value)) for x in operands)
        raise ValueError(f"Estimates of {shown} cannot be combined. Pick like parts of each.")

    def unbatched(*operands: Estimate) -> Estimate:
        axes = [0 if np.ndim(operand.status) else None for operand in operands]
        if 0 in axes:
            return jax.vmap(unbatched, tuple(axes))(*operands)
        return Estimate(**propagated(lambda *values: jax.tree.map(operation, *values), operands))

    return _with_new_warning(unbatched(*operands))


def _with_new_warning(result: Estimate) -> Estimate:
    """The operands have warned of their own flags."""
    if not is_traced(result) and np.any(result.status & int(Status.NONLINEAR)):
        report(result)
    return result
