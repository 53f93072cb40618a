"""Jobs for tests that need a process of their own. The last line printed is JSON.

A job is "everything", or the number of draws in a run with a checkpoint.
"""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc as mc


def rare(z):
    return jnp.exp(z) * (z > 2)


def rare_at(z, level):
    return jnp.exp(z) * (z > level)


def mesh_of(count):
    return jax.make_mesh((count,), ("draws",), devices=jax.devices()[:count])


def long_run(path, max_n, mesh):
    options = {"checkpoint": path, "save_seconds": 0, "mesh": mesh, "chunk_size": 2**16}
    estimate = mc.converge(
        jax.random.key(0), rare, mc.Normal(), rtol=0, max_n=max_n, proposal=mc.Normal(3), **options
    )
    return [estimate.n, float(estimate.value), float(estimate.stderr)]


def everything(mesh):
    key, control = jax.random.key(0), mc.Control(jnp.tanh, 0)

    def loss(loc, points):
        options = {"proposal": mc.Normal(loc, 1), "controls": control, "points": points}
        estimate = mc.estimate(
            key, rare, mc.Normal(), 100_001, mesh=mesh, chunk_size=4096, **options
        )
        return estimate.variance, estimate.value

    (variance, value), slope = jax.value_and_grad(loss, has_aux=True)(2.0, mc.IID())
    tuned = mc.tune(key, rare, mc.Normal(), proposal=mc.Normal(), steps=20, mesh=mesh)
    numbers = variance, value, slope, loss(2.0, mc.Sobol())[1], tuned.fitted.loc, tuned.fitted.scale
    family = mc.tune(key, rare_at, mc.Normal(), over=mc.Uniform(1, 2), steps=20, mesh=mesh)
    return [float(np.asarray(x)) for x in (*numbers, *np.asarray(family.history)[[0, -1]])]


if __name__ == "__main__":
    job, path, devices, *cluster = sys.argv[1:]
    jax.config.update("jax_enable_x64", job == "everything")
    jax.config.update("jax_num_cpu_devices", int(devices))
    if cluster:
        address, rank = f"127.0.0.1:{cluster[0]}", int(cluster[1])
        jax.distributed.initialize(
            address, 2, rank, coordinator_bind_address=address, heartbeat_timeout_seconds=10
        )

    mesh = mesh_of(jax.device_count()) if jax.device_count() > 1 else None
    print(json.dumps(everything(mesh) if job == "everything" else long_run(path, float(job), mesh)))
