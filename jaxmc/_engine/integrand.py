"""What is evaluated: f and the control variates, as columns of numbers.

The columns come in this order:

1. the outputs: the values of f, less the controls whose coefficients are given;
2. the values of those controls;
3. the regressors: the values of the controls whose coefficients are to be fitted.
"""

from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.arguments import Count
from .._backend.arrays import xp
from .._backend.pytrees import pytree
from .._controls.base import TracedControl
from .._numerics.moments import Moments
from .._numerics.regression import Fit, regress
from .._tracing.layout import Layout
from .._tracing.traced import traced_in


class BatchedFunction(Protocol):
    """What the engine needs of `f`. It is a `Traced`, or the event of a tail probability."""

    @property
    def layout(self) -> Layout: ...

    @property
    def footprint(self) -> int: ...

    @property
    def may_jump(self) -> bool: ...

    @property
    def has_kinks(self) -> bool: ...

    def __call__(self, draws: Array) -> Array: ...


@pytree
class Integrand:
    f: BatchedFunction
    controls: tuple[TracedControl, ...] = ()

    @property
    def layout(self) -> Layout:
        return self.f.layout

    @property
    def given_controls(self) -> list[TracedControl]:
        return [control for control in self.controls if control.coefficient is not None]

    @property
    def fitted_controls(self) -> list[TracedControl]:
        return [control for control in self.controls if control.coefficient is None]

    @property
    def outputs(self) -> int:
        return self.layout.columns

    @property
    def regressors(self) -> int:
        return sum(control.mean.size for control in self.fitted_controls)

    @property
    def columns(self) -> int:
        return self.outputs + sum(control.mean.size for control in self.controls)

    @property
    def first_regressor(self) -> int:
        return self.columns - self.regressors

    @property
    def has_kinks(self) -> bool:
        return self.f.has_kinks or any(control.fn.has_kinks for control in self.controls)

    @property
    def may_jump(self) -> bool:
        return self.f.may_jump or any(function.may_jump for function in traced_in(self))

    @property
    def footprint(self) -> int:
        return max([self.f.footprint, *(control.fn.footprint for control in self.controls)])

    @property
    def has_tuned_control(self) -> bool:
        return any(control.weighs_itself for control in self.controls)

    @property
    def surrogate_columns(self) -> slice | None:
        """Those of a surrogate of f, if there is one."""
        first = self.outputs
        for control in self.given_controls:
            if control.is_surrogate:
                return slice(first, first + self.outputs)
            first += control.mean.size
        return None

    @property
    def sliver_term(self) -> Array:
        """For each output, the term of a draw between a cut set's edge and the event's; or 0."""
        tuned = (x for x in self.given_controls if x.weighs_itself and not x.is_surrogate)
        terms = (x.fn.has_edges * abs(x.times(x.mean[:, None]))[:, 0] for x in tuned)
        return sum(terms, xp.zeros(self.outputs))

    def __call__(self, x: Array, factor: Array | None = None) -> Array:
        """The columns for a batch of arguments, times any `factor` for each.

        A control from `auto` is 0 here, and `with_tuned_controls` fills it in.
        """

        def scaled(values: Array) -> Array:
            if factor is None:
                return values
            # An integral over nothing is 0, even if f is not defined there.
            values = jnp.where((factor == 0) & ~jnp.isfinite(values), 0, values)
            # So is that of 0, even far out in an infinite box, where the factor overflows.
            return values * jnp.where(jnp.isinf(factor) & (values == 0), 0, factor)

        def values_of(control: TracedControl) -> Array:
            if control.weighs_itself:
                return jnp.zeros((control.mean.size, x.shape[-1]))
            return scaled(control.fn(x))

        outputs = scaled(self.f(x))
        given = [values_of(control) for control in self.given_controls]
        for control, values in zip(self.given_controls, given, strict=True):
            # The known mean is added at the end, so that the variance does not depend on it.
            outputs = outputs - control.times(values)
        return jnp.concatenate([outputs, *given, *map(values_of, self.fitted_controls)])

    def with_tuned_controls(self, terms: Array, draws: Array, log_sampling: Array | None) -> Array:
        """Weighted columns, with the controls that weigh their own values filled in."""
        row = self.outputs
        for control in self.given_controls + self.fitted_controls:
            if control.weighs_itself:
                values = control.fn.weighted(draws, log_sampling)
                outputs = terms[: self.outputs]
                if control.coefficient is not None:
                    outputs = outputs - control.times(values)
                between, later = terms[self.outputs : row], terms[row + len(values) :]
                terms = jnp.concatenate([outputs, between, values, later])
            row += control.mean.size
        return terms

    def known_means(self) -> Array:
        """The exact mean of each control's columns, and 0 for the outputs."""
        means = (control.mean for control in self.given_controls + self.fitted_controls)
        return xp.concatenate([xp.zeros(self.outputs), *means])

    def offsets(self, moments: Moments) -> Array:
        """Each column's average less its known mean."""
        return (moments.mean - self.known_means()) + moments.mean_error

    def fit_on_draws(self, draws: Moments, n: Count) -> Fit:
        """The regression of the outputs on the regressors, over single draws."""
        known = self.known_means()[self.first_regressor :]
        return regress(draws.with_regressors(self.regressors), self.outputs, n, known)

    def controlled_means(self, offsets: Array, coefficients: Array) -> Array:
        """The estimate of each output, with what all the controls add to it."""
        fitted = xp.sum(coefficients * offsets[self.first_regressor :], axis=1)
        means = offsets[: self.outputs] - fitted
        for control in self.given_controls:
            means = means + control.times(control.mean[:, None])[:, 0]
        return means

    def shaped_coefficients(self, fitted: Array) -> tuple[Any, ...]:
        """Every control's coefficient in the form that users give, with `fitted` for the rest."""
        ends = np.cumsum([control.mean.size for control in self.fitted_controls])
        parts = iter(xp.split(fitted, ends[:-1], axis=1))
        return tuple(
            control.shaped(
                next(parts) if control.coefficient is None else control.coefficient, self.layout
            )
            for control in self.controls
        )
