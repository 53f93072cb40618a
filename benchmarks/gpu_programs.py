"""Compile jaxmc's programs for an H100, with no GPU present, and count what they would do.

    pip install -e ".[cuda]" && python benchmarks/gpu_programs.py [name ...]

The counts come from XLA's optimised program, and are not times. A wait is a branch on data, or a
loop of unknown length, for which the host must hear from the device. Such a loop counts as one
turn, and a branch as its shorter side. The script fails if one of the first five jobs is over its
limits.
"""

import os
import re
import sys
from collections.abc import Callable
from typing import NamedTuple
from unittest import mock

os.environ["JAX_PLATFORMS"] = "cpu"

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402
import speed_jobs as model  # noqa: E402
from jax.experimental import topologies  # noqa: E402

import jaxmc as mc  # noqa: E402

# An H100 SXM with 80 GB, in the fields of XLA's GpuDeviceInfoProto.
CARD = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 80_995 * 2**20,
    "memory_bandwidth": 3_352_320_000_000,
    "cuda_compute_capability": "{major: 9}",
}
TARGET = (
    f"gpu_device_info {{{' '.join(f'{name}: {value}' for name, value in CARD.items())}}} "
    'platform_name: "CUDA" device_description_str: "H100" '
    "runtime_version {major: 13} dnn_version_info {major: 9 minor: 7}"
)
# These start nothing on the device.
BOOKKEEPING = "parameter constant tuple get-tuple-element bitcast opt-barrier after-all copy-done"
MOST_KERNELS = {"heston100": 600}
USUAL_MOST_KERNELS = 120


class Counts(NamedTuple):
    kernels: float = 0
    waits: float = 0
    written: float = 0


def bytes_of(shapes: str) -> int:
    found = re.findall(r"[a-z]+(\d*)(\[[\d,]*\])", shapes)
    lengths = (np.prod(list(map(int, re.findall(r"\d+", x))), dtype=np.int64) for _, x in found)
    return sum(int(bits or 8) // 8 * size for (bits, _), size in zip(found, lengths, strict=True))


def counts_in(text: str) -> Counts:
    computations, entry = {}, None
    for line in text.splitlines():
        if start := re.match(r"(ENTRY )?(%\S+) \(", line):
            lines = computations[start[2]] = []
            entry = start[2] if start[1] else entry
        elif found := re.match(r" +(?:ROOT )?(%\S+) = (.*?) ([a-z-]+)\(.*?\)(.*)", line):
            lines.append(found.groups())

    def of_operation(name: str, shapes: str, kind: str, attributes: str) -> np.ndarray:
        called = re.findall(r"%[\w.-]+", attributes.partition("metadata")[0])
        if kind == "while":
            turns = re.search(r'known_trip_count":\{"n":"(\d+)', attributes)
            body = total(re.search(r"body=(%[\w.-]+)", attributes)[1])
            return body * int(turns[1]) if turns else body + Counts(waits=1)
        if kind == "conditional":
            sides = [total(side) for side in called if side in computations]
            return min(sides, key=tuple) + Counts(waits=1)
        if kind == "call":
            return total(called[0])
        if kind in BOOKKEEPING.split():
            return np.zeros(3)
        is_in_place = re.search("dynamic.update.slice", name)
        return np.array(Counts(1, 0, 0 if is_in_place else bytes_of(shapes)), float)

    def total(name: str) -> np.ndarray:
        return sum((of_operation(*line) for line in computations[name]), np.zeros(3))

    return Counts(*total(entry))


def compile_and_count(function: Callable) -> tuple[Counts, float]:
    """For a function of a key; and the MiB that it needs besides its results."""
    card = topologies.get_topology_desc(platform="cuda", target_config=TARGET, topology="1x1x1")
    key = jax.eval_shape(jax.random.key, 0)
    mesh = jax.sharding.Mesh(card.devices, ("card",))
    key = key.update(sharding=jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec()))
    with mock.patch("jax.default_backend", return_value="gpu"):
        program = jax.jit(function).lower(key).compile({"xla_gpu_autotune_level": 0})
    return counts_in(program.as_text()), program.memory_analysis().temp_size_in_bytes / 2**20


def asian(z, strike=model.STRIKE):
    prices = model.SPOT * jnp.exp(jnp.cumsum(model.DRIFT + model.STEP * z))
    return model.DISCOUNT * jnp.maximum(prices.mean() - strike, 0)


def heston(z, scale=1.0):
    return model.heston_payoff(jnp, scale * z)


def pair(f: Callable, shape: tuple, n: int, **options) -> tuple[Callable, Callable]:
    """jaxmc's mean with its error and flags, and plain JAX's, which makes all its draws at once."""

    def ours(key, *args):
        estimate = mc.estimate(key, f, mc.Normal(jnp.zeros(shape), 1), n, args=args, **options)
        return estimate.value, estimate.stderr, estimate.status

    def plain(key, *args):
        values = jax.vmap(lambda z: f(z, *args))(jax.random.normal(key, (n, *shape)))
        return values.mean(), jnp.square(values).mean()

    return ours, plain


def for_each_strike(run: Callable) -> Callable:
    return lambda key: jax.vmap(run)(jax.random.split(key, 1000), jnp.linspace(40, 70, 1000))


def slope(run: Callable) -> Callable:
    return lambda key, x=1.0: jax.grad(lambda x: run(key, x)[0])(x)


def keys_of_sensitivity(key):
    def run(key, strike):
        paths = mc.Normal(jnp.zeros(16), 1)
        return mc.estimate(key, asian, paths, 2**16, args=strike, points=mc.Sobol())

    return mc.sensitivity(key, run, model.STRIKE, method="autodiff")


def tuning(**options) -> Callable:
    law = mc.Normal(jnp.zeros(4), jnp.ones(4))
    return lambda steps: (
        lambda key: mc.tune(key, lambda z: z.sum() > 9, law, steps=steps, **options)
    )


def family(steps: int) -> Callable:
    law, options = mc.Normal(jnp.zeros(4), 1), {"over": mc.Uniform(0, 9), "proposal": "shift"}
    return lambda key: mc.tune(key, lambda z, level: z.sum() > level, law, steps=steps, **options)


def walk(steps: int) -> Callable:
    kernel = mc.mcmc.RandomWalk(lambda x: -jnp.sum(x * x) / 2)
    return lambda key: mc.mcmc.sample(key, kernel, jnp.zeros(4), steps, chains=1024, warmup=0)


BOOK = pair(asian, (16,), 2**14)
JOBS = {
    "abs_normal": (2**28, *pair(abs, (), 2**28)),
    "asian16": (2**24, *pair(asian, (16,), 2**24)),
    "asian16 on Sobol points": (2**20, *pair(asian, (16,), 2**20, points=mc.Sobol())),
    "heston100": (2**22, *pair(heston, (100, 2), 2**22)),
    "1,000 strikes": (1000 * 2**14, *map(for_each_strike, BOOK)),
}
DERIVATIVES = {
    "Gradient of asian16": (2**24, *map(slope, pair(asian, (16,), 2**24))),
    "Gradient of heston100": (2**22, *map(slope, pair(heston, (100, 2), 2**22))),
    "Gradients of 1,000 strikes": (1000 * 2**14, *(for_each_strike(slope(x)) for x in BOOK)),
    "sensitivity of asian16": (2**21, keys_of_sensitivity),
}
STEPS = {
    "tune": tuning(),
    'tune, "shift"': tuning(proposal="shift"),
    'tune, "diagonal"': tuning(proposal="diagonal"),
    'tune, "full"': tuning(proposal="full"),
    "tune, over": family,
    "RandomWalk": walk,
}


def cell(ours: float, *plain: float) -> str:
    shown = [f"{x:,.0f}" if x >= 100 else f"{x:.3g}" for x in (ours, *plain)]
    return shown[0] + "".join(f" ({x})" for x in shown[1:])


def main(starts: tuple[str, ...]) -> bool:
    print(f"H100, jax {jax.__version__}. Plain JAX's counts are in brackets.\n")
    print("| Job | Draws | Kernels | Waits | Bytes written a draw | MiB |\n" + "|---" * 6 + "|")
    is_lean = True
    for name, (draws, *runs) in (JOBS | DERIVATIVES).items():
        if not name.startswith(starts):
            continue
        results = [compile_and_count(run) for run in runs]
        rows = [(*found[:2], found.written / draws, memory) for found, memory in results]
        cells = (cell(*column) for column in zip(*rows, strict=True))
        print(f"| {name} | {draws:,} | {' | '.join(cells)} |", flush=True)
        if name in JOBS:
            ours, plain = (found for found, _ in results)
            is_lean &= ours.kernels <= MOST_KERNELS.get(name, USUAL_MOST_KERNELS)
            is_lean &= ours.waits == 0 and ours.written <= plain.written

    print(
        "\n| One step of | Kernels | Waits | Kernels in all, for 200 steps |\n" + "|---" * 4 + "|"
    )
    for name, program in STEPS.items():
        if name.startswith(starts):
            short, long = (compile_and_count(program(steps))[0] for steps in (100, 200))
            kernels, waits, _ = (np.array(long) - short) / 100
            print(f"| {name} | {kernels:.3g} | {waits:.3g} | {long.kernels:,.0f} |", flush=True)
    return is_lean


if __name__ == "__main__":
    sys.exit(not main(tuple(sys.argv[1:]) or ("",)))
