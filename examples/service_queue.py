"""A queue with one server: how many customers a busy period serves, and how long it lasts."""

import jax
import jax.numpy as jnp

import jaxmc as mc


def busy_period(key, arrival_rate):
    """It starts with one customer and ends when none is left, after a random number of events."""

    def event(state):
        key, waiting, served, time = state
        key, for_gap, for_kind = jax.random.split(key, 3)
        rate = arrival_rate + 1  # Service has the rate 1.
        arrives = jax.random.bernoulli(for_kind, arrival_rate / rate)
        gap = jax.random.exponential(for_gap) / rate
        return key, waiting + jnp.where(arrives, 1, -1), served + ~arrives, time + gap

    _, _, served, time = jax.lax.while_loop(lambda state: state[1] > 0, event, (key, 1, 0, 0.0))
    return {"served": served, "time": time}


def run(key, arrival_rate):
    return mc.estimate(key, busy_period, mc.RandomKey(), 10_000, args=(arrival_rate,))


key = jax.random.key(0)
means = run(key, 0.5)
# The longest step keeps the queue stable. Past a rate of 1, a busy period need never end.
slopes = mc.sensitivity(key, run, 0.5, step=0.1, replicates=16)
print("means, exactly 2:", means)
print("by the arrival rate, exactly 4:", slopes)
