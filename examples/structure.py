"""The failure probability of a steel beam with named, non-normal and dependent inputs."""

import jax
import jax.numpy as jnp

import jaxmc as mc

SPAN, SECTION_MODULUS, INERTIA = 6.0, 1.5e-3, 3.4e-4  # m, m^3, m^4

inputs = mc.Joint(
    {
        "snow": mc.Gumbel(8, 2),  # kN/m
        "people": mc.Gamma(4, 0.5),  # kN/m
        "yield_stress": mc.LogNormal(jnp.log(280e3), 0.07),  # kN/m^2
        "stiffness": mc.Truncated(mc.Normal(2.1e8, 1.5e7), low=1e8),  # kN/m^2
    },
    correlation=[[1, 0.3, 0, 0], [0.3, 1, 0, 0], [0, 0, 1, 0.2], [0, 0, 0.2, 1]],
)


def utilisation(x):
    """Above 1, the beam yields or sags by more than a 300th of its span."""
    load = 12 + x["snow"] + x["people"]
    stress = load * SPAN**2 / 8 / SECTION_MODULUS
    sag = 5 * load * SPAN**4 / (384 * x["stiffness"] * INERTIA)
    return jnp.maximum(stress / x["yield_stress"], sag / (SPAN / 300))


est = mc.tail_probability(jax.random.key(0), utilisation, inputs, 100_000, threshold=1)
print("P(failure) =", est)
print("most likely failure:", {name: f"{x:.3g}" for name, x in est.failure_point.items()})
print(f"reliability index: {est.reliability_index:.2f}")
print("importance:", {name: f"{x:.0%}" for name, x in est.importance_factors.items()})
print(est.tuned)
