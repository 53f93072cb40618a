"""The log of a gamma variable, behind the gamma, Dirichlet and Poisson families."""

import math

import jax.numpy as jnp
from jax import Array, lax

from ...._backend.precision import limits
from ...._numerics.elementary import exp_remainder, log, log1p, stirling_remainder
from ...._numerics.log_concave import LogConcave, Rule, exact_rule, rise


class LogGamma(LogConcave):
    """The law of t = log(X / E X), for a gamma variable X of concentration a."""

    def __init__(self, a: Array) -> None:
        self.a = a
        self.log_peak = 0.5 * log(a / (2 * math.pi)) - stirling_remainder(a)
        self.split = self.split_for(a)

    @staticmethod
    def split_for(a: Array) -> Array:
        """Just above the mean, but no lower than X = 0.3, where a small a changes character."""
        return lax.stop_gradient(log1p(0.075 / (0.25 + a) / a))

    def log_density(self, t: Array) -> Array:
        # Loader's (2000) form: the usual one subtracts numbers of size a log a.
        return self.log_peak - self.a * exp_remainder(t)

    def within_range(self, t: Array) -> Array:
        """t, lowered to where X and exp(t) are still floats."""
        return jnp.minimum(t, math.log(limits().max) - 8 - jnp.maximum(log(self.a), 0))

    def log_density_slope(self, t: Array) -> Array:
        return -self.a * jnp.expm1(t)

    def mills_ratio(self, t: Array, upper: Array, rule: Rule) -> Array:
        x, excess = self.a * jnp.exp(t), self.a * jnp.expm1(t)
        # Below, one integration by parts raises a by 1, so that the integrand decays quickly.
        rate = jnp.where(upper, excess, 1 - excess)
        drop = rule.drop
        reach = jnp.minimum(drop / abs(rate), rise(drop / x, upper))
        integral = rule.integrate(
            lambda s: -rate * s - x * exp_remainder(jnp.where(upper, s, -s)), reach
        )
        return jnp.where(upper, integral, (1 + x * integral) / self.a)

    def reach(self, drop: Array, upper: Array) -> Array:
        far = rise(drop / self.a + exp_remainder(self.split), upper)
        return jnp.where(upper, far - self.split, far + self.split)

    def asymptote(self, upper: Array) -> tuple[Array, Array]:
        straight_from = self.a * (exact_rule().drop + 2 + log1p(self.a))
        return jnp.where(upper, 0, 1 / self.a), jnp.where(upper, jnp.inf, straight_from)
