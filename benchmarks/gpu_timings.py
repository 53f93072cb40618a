"""The whole jobs and the book of strikes, beside plain JAX, CuPy, PyTorch and a CUDA kernel.

A peer is array code that takes blocks of 2^26 numbers. On a CPU, NumPy runs CuPy's code.
"""

import ctypes
import functools
import importlib.util
import shutil
import subprocess
import tempfile
import types
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import speed_jobs as model
from timing import race

import jaxmc as mc

BLOCK_NUMBERS = 2**26
NUMBERS_IN_A_DRAW = {"asian16": 16, "heston100": 200}
DRAWS = {"asian16": 2**24, "heston100": 2**22}
USUAL_DRAWS = 2**28
# A small run has this many times fewer draws, and strikes.
SMALLER, FEWER_STRIKES = 2**9, 50
ROUNDS = 5
# The peers move the mean of a normal proposal by this many rounds of the cross-entropy method.
SHIFT_ROUNDS, SHIFT_DRAWS, BOOK_DRAWS = 8, 2048, 2**14
MOST_ERRORS = 5.5


class Library(NamedTuple):
    xp: Any
    samplers: tuple
    """Of uniforms, normals and Gamma(2, 1), each by shape."""
    array: Any
    to_numpy: Any


def _real() -> np.dtype:
    return jnp.zeros(()).dtype


def _is_gpu() -> bool:
    return jax.default_backend() == "gpu"


def _like_numpy(xp) -> Library:
    rng, dtype = xp.random.default_rng(0), _real()
    samplers = (
        lambda shape: rng.random(shape, dtype),
        lambda shape: rng.standard_normal(shape, dtype),
        lambda shape: rng.standard_gamma(2.0, shape, dtype),
    )
    to_numpy = np.asarray if xp is np else xp.asnumpy
    return Library(xp, samplers, lambda x: xp.asarray(x, dtype), to_numpy)


def _pytorch() -> Library:
    import torch

    torch.manual_seed(0)
    place = {"dtype": getattr(torch, _real().name), "device": "cuda" if _is_gpu() else "cpu"}
    gamma = torch.distributions.Gamma(*torch.tensor([2.0, 1.0], **place))
    samplers = (
        functools.partial(torch.rand, **place),
        functools.partial(torch.randn, **place),
        lambda size: gamma.sample((size,)),
    )
    xp = types.SimpleNamespace(**vars(torch) | {"maximum": torch.clamp_min})
    return Library(
        xp, samplers, functools.partial(torch.tensor, **place), lambda x: x.cpu().numpy()
    )


@functools.cache
def _libraries() -> dict[str, Library]:
    found = {} if _is_gpu() else {"NumPy": _like_numpy(np)}
    if _is_gpu() and importlib.util.find_spec("cupy"):
        found["CuPy"] = _like_numpy(importlib.import_module("cupy"))
    if importlib.util.find_spec("torch"):
        has_device = not _is_gpu() or importlib.import_module("torch").cuda.is_available()
        found |= {"PyTorch": _pytorch()} if has_device else {}
    return found


@functools.cache
def _cuda_library():
    """`gpu.cu`, or None without a GPU and nvcc."""
    if not (_is_gpu() and shutil.which("nvcc")):
        return None
    real = "float" if _real() == np.float32 else "double"
    options = f"-O3 -arch=native --use_fast_math -shared -Xcompiler -fPIC -Dreal={real}".split()
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder, "gpu.so")
        subprocess.run(
            ["nvcc", *options, Path(__file__).with_name("gpu.cu"), "-o", library], check=True
        )
        return ctypes.CDLL(str(library))


def _in_cuda(job: str, n: int):
    sums = (ctypes.c_double * 2)()
    if error := _cuda_library().run(int(job == "heston100"), ctypes.c_uint32(n // 2), sums):
        raise RuntimeError(f"The kernel ended with CUDA's error {error}.")
    return model.finish(*sums, n)


def _block_size(job: str, n: int) -> int:
    return min(n, 2 ** (BLOCK_NUMBERS // NUMBERS_IN_A_DRAW.get(job, 1)).bit_length() // 2)


def _in_library(library: Library, job: str, n: int):
    size, sums = _block_size(job, n), 0
    for _ in range(n // size):
        terms = model.array_job(job, library.xp, *library.samplers, size)
        sums = sums + library.xp.stack([terms.sum(), terms @ terms])
    return model.finish(*library.to_numpy(sums).astype(float), n)


def _in_plain_jax(job: str, n: int, key):
    def block(key):
        samplers = (
            functools.partial(jax.random.uniform, key),
            functools.partial(jax.random.normal, key),
            functools.partial(jax.random.gamma, key, 2.0),
        )
        terms = model.array_job(job, jnp, *samplers, _block_size(job, n))
        return jnp.stack([terms.sum(), jnp.sum(terms * terms)])

    sums = jax.lax.map(block, jax.random.split(key, n // _block_size(job, n)))
    return model.finish(*sums.sum(axis=0), float(n))


def whole_job(job: str, is_small: bool) -> dict:
    """Nanoseconds a draw, and the fastest peer's time over jaxmc's under `jit`."""
    f, dist, proposal, _, exact = model.jobs()[job]
    key, n = jax.random.key(0), DRAWS.get(job, USUAL_DRAWS) // (SMALLER if is_small else 1)

    def ours(key):
        estimate = mc.estimate(key, f, dist, n, proposal=proposal)
        return estimate.value, estimate.stderr

    # jax.random's gamma is so slow that a shorter run must do.
    draws = {"plain JAX": n // 16 if job == "gamma_moment" else n}
    plain = jax.jit(functools.partial(_in_plain_jax, job, draws["plain JAX"]))
    runs = {"jaxmc": jax.jit(ours), "jaxmc, direct": ours, "plain JAX": plain}
    runs = {name: functools.partial(run, key) for name, run in runs.items()}
    runs |= {name: functools.partial(_in_library, x, job, n) for name, x in _libraries().items()}
    if job in ("abs_normal", "heston100") and _cuda_library():
        runs["CUDA kernel"] = functools.partial(_in_cuda, job, n)
    timings = race(runs, ROUNDS)
    costs = {name: t.median / draws.get(name, n) * 1e9 for name, t in timings.items()}
    errors = {name: abs(t.result[0] - exact) / t.result[1] for name, t in timings.items()}
    fastest = min(costs[name] for name in ("plain JAX", *_libraries()))
    return {
        "passed": bool(np.max(list(errors.values())) < MOST_ERRORS),
        "ratio to the fastest peer": fastest / costs["jaxmc"],
        "share of the kernel's speed": costs.get("CUDA kernel", 0) / costs["jaxmc"] or None,
        "nanoseconds a draw": costs,
        "seconds for the first call": {name: t.first for name, t in timings.items()},
        "errors from the exact answer": {name: float(x) for name, x in errors.items()},
    }


def _book_by_hand(xp, normal, strikes, has_greeks: bool):
    """Rows of prices, and of pathwise deltas and vegas, with a shift for each strike."""
    strikes = strikes[:, None]

    def weighted(shift, draws):
        z = normal((len(strikes), draws)) + shift
        prices = model.SPOT * xp.exp(model.RATE - model.VOLATILITY**2 / 2 + model.VOLATILITY * z)
        return z, prices, model.DISCOUNT * xp.exp(shift * (shift / 2 - z)) * (prices > strikes)

    shift = xp.maximum(xp.log(strikes / model.SPOT) / model.VOLATILITY, 0)
    for _ in range(SHIFT_ROUNDS):
        z, prices, weights = weighted(shift, SHIFT_DRAWS)
        terms = weights * (prices - strikes)
        shift = ((terms * z).sum(1) / terms.sum(1))[:, None]
    z, prices, weights = weighted(shift, BOOK_DRAWS)
    rows = [(weights * (prices - strikes)).mean(1)]
    if has_greeks:
        paid = weights * prices
        rows += [paid.mean(1) / model.SPOT, (paid * (z - model.VOLATILITY)).mean(1)]
    return xp.stack(rows)


def book(has_greeks: bool, tunes_once: bool, is_small: bool) -> dict:
    """The methods differ, so the ratio is of seconds times the squared relative error."""
    count = 1000 // (FEWER_STRIKES if is_small else 1)
    key, strikes = jax.random.key(0), np.linspace(40, 150, count)

    def member(key, strike, family):
        def price(market):
            return (model.tuned_call(key, strike, *market, BOOK_DRAWS, family).value[None],) * 2

        market = jnp.array([model.SPOT, model.VOLATILITY])
        if not has_greeks:
            return price(market)[0]
        greeks, value = jax.jacfwd(price, has_aux=True)(market)
        return jnp.concatenate([value, greeks[0]])

    def plain(key, strikes):
        keys = iter(jax.random.split(key, SHIFT_ROUNDS + 1))
        return _book_by_hand(jnp, lambda x: jax.random.normal(next(keys), x), strikes, has_greeks)

    def by_hand(library):
        inputs = library.xp, library.samplers[1], library.array(strikes), has_greeks
        return lambda: library.to_numpy(_book_by_hand(*inputs))

    @jax.jit
    def ours(key, strikes):
        family = model.tuned_calls(key, strikes.min(), strikes.max()) if tunes_once else None
        return jax.vmap(member, (0, 0, None), 1)(jax.random.split(key, count), strikes, family)

    on_device = jnp.asarray(strikes)
    runs = {
        "jaxmc": functools.partial(ours, key, on_device),
        "plain JAX": functools.partial(jax.jit(plain), key, on_device),
        **{name: by_hand(library) for name, library in _libraries().items()},
    }
    timings, exact = race(runs, ROUNDS), np.array(model.black_scholes(strikes))
    errors = {
        name: float(np.sqrt(np.mean((np.asarray(t.result) / exact[: len(t.result)] - 1) ** 2)))
        for name, t in timings.items()
    }
    work = {name: t.median * errors[name] ** 2 for name, t in timings.items()}
    return {
        "passed": bool(np.max(list(errors.values())) < 0.05),
        "ratio to the fastest peer": min(list(work.values())[1:]) / work["jaxmc"],
        "seconds": {name: t.median for name, t in timings.items()},
        "seconds for the first call": {name: t.first for name, t in timings.items()},
        "root-mean-square relative error": errors,
    }


JOBS = "smooth", "abs_normal", "gamma_moment", "rare_shifted", "asian16", "heston100"
TIMINGS = {
    **{job: functools.partial(whole_job, job) for job in JOBS},
    "tuned strikes": functools.partial(book, False, False),
    "their Greeks": functools.partial(book, True, False),
    "strikes tuned once": functools.partial(book, False, True),
}
