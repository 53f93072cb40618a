"""Textbook cases beside their exact answers. A lower variance means fewer draws for one error."""

import math

import jax
import jax.numpy as jnp

import jaxmc as mc

U, Z, CAUCHY = mc.Uniform(0, 1), mc.Normal(0, 1), mc.Cauchy(0, 1)
PRECISION = mc.Gamma(2.5, 2.5)  # Given Y, X is normal with mean 3 and variance 0.25 / Y.


def method(f, dist, **options):
    return lambda key, n: mc.estimate(key, f, dist, n, **options)


def damped(u):
    return jnp.exp(-u) / (1 + u**2)


def beyond_two(x):
    return x > 2


def fourth(y):
    return y**4


def rare(z):
    return jnp.exp(z) * (z > 5)


def inverse(u):
    return 1 / (1 + u)


def ratio(z):
    return z / jnp.expm1(z * math.log(2))


def mean_given(y):
    return jnp.exp(-9 / (1 + 0.5 / y)) / jnp.sqrt(1 + 0.5 / y)


CASES = {
    ("E (cos U + sin U)^2", 1.70807341827): {
        "crude": method(lambda u: (jnp.cos(u) + jnp.sin(u)) ** 2, U)
    },
    ("E exp(-U) / (1 + U^2)", 0.52479714326): {
        "crude": method(damped, U),
        "truncated Cauchy proposal": method(damped, U, proposal=mc.Truncated(CAUCHY, 0, 1)),
    },
    ("P(X > 2), X Cauchy", 0.14758361765): {
        "crude": method(beyond_two, CAUCHY),
        "half of P(|X| > 2)": method(lambda x: (abs(x) > 2) / 2, CAUCHY),
        "antithetic": method(beyond_two, CAUCHY, points=mc.Antithetic()),
        "1/2 less an integral": method(
            lambda x: 0.5 - 2 / (math.pi * (1 + x**2)), mc.Uniform(0, 2)
        ),
        "Pareto proposal": method(beyond_two, CAUCHY, proposal=mc.Pareto(2, 1)),
        "as a mean of 10 draws": method(lambda x: x.mean() > 2, mc.Cauchy(jnp.zeros(10), 1)),
    },
    ("E Y^4, Y ~ Gamma(2, 3)", 120 / 81): {
        "crude": method(fourth, mc.Gamma(2, 3)),
        "Gamma(5, 2) proposal": method(fourth, mc.Gamma(2, 3), proposal=mc.Gamma(5, 2)),
        "Gamma(6, 3) proposal": method(fourth, mc.Gamma(2, 3), proposal=mc.Gamma(6, 3)),
        "Student t proposal": method(fourth, mc.Gamma(2, 3), proposal=mc.StudentT(5, 2, 1)),
    },
    ("E exp(Z) 1{Z > 5}", 5.22170500798e-5): {
        "Normal(5, 1) proposal": method(rare, Z, proposal=mc.Normal(5, 1)),
        "the best shift": method(rare, Z, proposal=mc.Normal(5.1197, 1)),
        "a defensive mixture": method(
            rare, Z, proposal=mc.Mixture([mc.Normal(5.164, 0.18), mc.Normal(5.164, 1)], [9, 1])
        ),
    },
    ("E 1 / (1 + U)", math.log(2)): {
        "crude": method(inverse, U),
        "control 1 + U": method(inverse, U, controls=mc.Control(lambda u: 1 + u, 1.5)),
        "hit or miss": lambda key, n: mc.hit_or_miss(key, inverse, 0, 1, n, bound=1),
    },
    ("E |Z|", 0.797884560803): {
        "crude": method(abs, Z),
        "control Z^2": method(abs, Z, controls=mc.Control(jnp.square, 1)),
    },
    ("E (U + U^2)", 5 / 6): {
        "crude": method(lambda u: u + u**2, U),
        "antithetic": method(lambda u: u + u**2, U, points=mc.Antithetic()),
    },
    ("E Z / (2^Z - 1)", 1.49914304083): {
        "crude": method(ratio, Z),
        "antithetic": method(ratio, Z, points=mc.Antithetic()),
    },
    ("E exp(-X^2), X Student t", 0.00772531518649): {
        "crude": method(lambda x: jnp.exp(-(x**2)), mc.StudentT(5, 3, 0.5)),
        "conditioned on Y": method(mean_given, PRECISION),
    },
}

results = []
for (quantity, exact), methods in CASES.items():
    print(f"{quantity} = {exact:.7g}")
    for name, run in methods.items():
        est = run(jax.random.key(len(results)), 1_000_000)
        results.append((est, exact))
        print(f"    {name:28} variance {est.variance:<10.3g} {est}")
