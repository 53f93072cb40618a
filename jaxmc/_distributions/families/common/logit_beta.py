"""The logit of a beta variable, behind the beta, F and binomial families."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...._backend.precision import limits
from ...._numerics.elementary import exp_remainder, log, log1p, stirling_remainder
from ...._numerics.log_concave import LogConcave, Rule, exact_rule, rise
from .log_gamma import LogGamma


def _bend(s: Array, p: Array, q: Array) -> Array:
    """log(q exp(-p s) + p exp(q s)) for p + q = 1, which is about p q s^2 / 2 near 0."""
    exponent = jnp.where(s > 0, q * s, -p * s)
    far = exponent > math.log(limits().max) - 8
    near = jnp.where(far, 0, s)
    bend = log1p(q * exp_remainder(-p * near) + p * exp_remainder(q * near))
    return jnp.where(far, exponent + log(jnp.where(far, jnp.where(s > 0, p, q), 1)), bend)


def _bend_reach(height: Array, p: Array, q: Array) -> Array:
    """A bound on the s > 0 at which `_bend` reaches a height."""
    grown = jnp.expm1(height)
    either_term = jnp.minimum(rise(grown / p, True) / q, rise(grown / q, False) / p)
    return jnp.fmin(either_term, (height - log(p)) / q)


def _newton_from_above(function: Any, start: Array) -> Array:
    """A step towards the root of a convex increasing function, which never passes it."""
    value, slope = jax.jvp(function, (start,), (jnp.ones_like(start),))
    return lax.stop_gradient(jnp.where((value > 0) & (slope > 0), start - value / slope, start))


class LogitBeta(LogConcave):
    """The law of t = log(b X / (a (1 - X))), for a beta variable X of concentrations a and b."""

    def __init__(self, a: Array, b: Array) -> None:
        self.a, self.b = a, b = jnp.broadcast_arrays(a, b)
        self.total = a + b
        self.p, self.q = a / self.total, b / self.total
        remainders = stirling_remainder(jnp.stack([self.total, a, b]))
        self.log_peak = 0.5 * log(self.p * b / (2 * math.pi)) + (
            remainders[0] - remainders[1] - remainders[2]
        )
        self.split = LogGamma.split_for(a) - LogGamma.split_for(b)

    def shares(self, t: Array) -> tuple[Array, Array]:
        """X and 1 - X."""
        shrunk = jnp.exp(jnp.where(t > 0, -t, t))
        left, right = self.p * jnp.where(t > 0, 1, shrunk), self.q * jnp.where(t > 0, shrunk, 1)
        return left / (left + right), right / (left + right)

    def log_density(self, t: Array) -> Array:
        return self.log_peak - self.total * _bend(t, self.p, self.q)

    def log_density_slope(self, t: Array) -> Array:
        x, y = self.shares(t)
        return jnp.where(t > 0, self.b * x, -self.a * y) * jnp.expm1(jnp.where(t > 0, -t, t))

    def split_point(self) -> Array:
        sides = jnp.array([False, True]).reshape(2, *(1,) * self.split.ndim)
        lower, upper = self.mass(sides)
        return jnp.where(lower < upper, lower, -upper)

    def mills_ratio(self, t: Array, upper: Array, rule: Rule) -> Array:
        # The upper tail is the lower one of 1 - X. One integration by parts raises a by 1.
        x, y = self.shares(t)
        x, y, a = jnp.where(upper, y, x), jnp.where(upper, x, y), jnp.where(upper, self.b, self.a)
        rate = jnp.where(upper, -1, 1) * self.log_density_slope(t) + y
        power, drop = self.total + 1, rule.drop

        def fall(s: Array) -> Array:
            return rate * s + power * _bend(s, y, x)

        reach = jnp.fmin(drop / abs(rate), _bend_reach(drop / power, y, x))
        reach = _newton_from_above(lambda s: fall(s) - drop, lax.stop_gradient(reach))
        return (1 + self.total * x * rule.integrate(lambda s: -fall(s), reach)) / a

    def reach(self, drop: Array, upper: Array) -> Array:
        p, q = jnp.where(upper, self.p, self.q), jnp.where(upper, self.q, self.p)
        height = drop / self.total + _bend(self.split, self.p, self.q)
        far = _newton_from_above(lambda s: _bend(s, p, q) - height, _bend_reach(height, p, q))
        return jnp.where(upper, far - self.split, far + self.split)

    def asymptote(self, upper: Array) -> tuple[Array, Array]:
        a = jnp.where(upper, self.b, self.a)
        return 1 / a, a * (exact_rule().drop + 2 + log1p(a))
