"""The speed jobs in NumPy, Numba, jax.random and C. Each run gives (mean, standard error)."""

import ctypes
import math
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

# Numba would take this folder's coverage.py for the package of that name.
sys.modules["coverage"] = None
import numba  # noqa: E402

BLOCK = 2**16
DATES, SPOT, STRIKE, RATE, VOLATILITY = 16, 50.0, 55.0, 0.05, 0.3
DRIFT, STEP = (RATE - VOLATILITY**2 / 2) / DATES, VOLATILITY / math.sqrt(DATES)
DISCOUNT = math.exp(-RATE)
# Heston's model, from the variance that it reverts to, for a call at the money.
STEPS, HESTON_SPOT, REVERSION, VARIANCE, VOL_OF_VOL, CORRELATION = 100, 100.0, 5.0, 0.04, 0.25, -0.5
DT, ORTHOGONAL = 1 / STEPS, math.sqrt(1 - CORRELATION**2)

Run = Callable[[], tuple[float, float]]


def _finish(total: float, squares: float, n: int) -> tuple[float, float]:
    mean = total / n
    return mean, ((squares / n - mean * mean) / (n - 1)) ** 0.5


def heston_step(xp, log_price, variance, first, second):
    """An Euler step for two independent normals. A negative variance counts as 0."""
    positive = xp.maximum(variance, 0)
    deviation = xp.sqrt(positive * DT)
    shock = CORRELATION * first + ORTHOGONAL * second
    return (
        log_price + (RATE - positive / 2) * DT + deviation * first,
        variance + REVERSION * (VARIANCE - positive) * DT + VOL_OF_VOL * deviation * shock,
    )


def heston_payoff(xp, noise):
    """`noise` has the shape (STEPS, 2, ...)."""
    state = xp.zeros_like(noise[0, 0]), xp.full_like(noise[0, 0], VARIANCE)
    if xp is jnp:
        state = jax.lax.scan(lambda state, z: (heston_step(xp, *state, *z), None), state, noise)[0]
    else:
        for z in noise:
            state = heston_step(xp, *state, *z)
    return DISCOUNT * HESTON_SPOT * xp.maximum(xp.exp(state[0]) - 1, 0)


def _array_job(job: str, xp, uniform, normal, gamma, size: int):
    """A job's terms for one block, in NumPy or jax.numpy."""
    if job == "smooth":
        u = uniform(size)
        return xp.exp(-u) / (1 + u * u)
    if job == "abs_normal":
        return xp.abs(normal(size))
    if job == "gamma_moment":
        return xp.square(xp.square(gamma(size) * (1 / 3)))
    if job == "rare_shifted":
        x = normal(size) + 5
        return xp.exp(12.5 - 4 * x) * (x > 5)  # exp(x) times the weight exp(12.5 - 5 x)
    if job == "heston100":
        return heston_payoff(xp, normal((STEPS, 2, size)))
    steps = DRIFT + STEP * normal((DATES, size))
    log_price = total = 0
    for step in steps:  # faster than cumsum in both libraries
        log_price = log_price + step
        total = total + xp.exp(log_price)
    return DISCOUNT * xp.maximum(total * (SPOT / DATES) - STRIKE, 0)


def _block_size(job: str) -> int:
    return BLOCK // DATES if job in ("asian16", "heston100") else BLOCK


def with_numpy(job: str, n: int, dtype: type) -> Run:
    def run() -> tuple[float, float]:
        rng = np.random.default_rng(0)
        samplers = (
            lambda shape: rng.random(shape, dtype),
            lambda shape: rng.standard_normal(shape, dtype),
            lambda shape: rng.standard_gamma(2.0, shape, dtype),
        )
        total = squares = 0.0
        for _ in range(n // _block_size(job)):
            terms = _array_job(job, np, *samplers, _block_size(job))
            total += float(terms.sum())
            squares += float(np.einsum("i,i", terms, terms))  # a threaded BLAS dot is slower
        return _finish(total, squares, n)

    return run


def with_jax_random(job: str, n: int) -> Run:
    def block(key: jax.Array) -> jax.Array:
        samplers = (
            lambda shape: jax.random.uniform(key, shape),
            lambda shape: jax.random.normal(key, shape),
            lambda shape: jax.random.gamma(key, 2.0, shape),
        )
        terms = _array_job(job, jnp, *samplers, _block_size(job))
        return jnp.stack([terms.sum(), jnp.sum(terms * terms)])

    @jax.jit
    def run(key: jax.Array) -> tuple[float, float]:
        sums = jax.lax.map(block, jax.random.split(key, n // _block_size(job)))
        return _finish(*sums.sum(axis=0), float(n))

    return lambda: run(jax.random.key(0))


def _scalar_job(job: str, uniform, normal, gamma):
    """A job's term for one draw, from samplers that take a generator."""

    def smooth(rng):
        u = uniform(rng)
        return math.exp(-u) / (1 + u * u)

    def abs_normal(rng):
        return abs(normal(rng))

    def gamma_moment(rng):
        return (gamma(rng) / 3) ** 4

    def rare_shifted(rng):
        x = normal(rng) + 5
        return math.exp(12.5 - 4 * x) * (x > 5)

    def asian16(rng):
        log_price = total = 0.0
        for _ in range(DATES):
            log_price += DRIFT + STEP * normal(rng)
            total += math.exp(log_price)
        return DISCOUNT * max(total * (SPOT / DATES) - STRIKE, 0.0)

    def heston100(rng):
        log_price, variance = 0.0, VARIANCE
        for _ in range(STEPS):
            first, second, positive = normal(rng), normal(rng), max(variance, 0.0)
            deviation = math.sqrt(positive * DT)
            log_price += (RATE - positive / 2) * DT + deviation * first
            shock = CORRELATION * first + ORTHOGONAL * second
            variance += REVERSION * (VARIANCE - positive) * DT + VOL_OF_VOL * deviation * shock
        return DISCOUNT * HESTON_SPOT * max(math.exp(log_price) - 1, 0.0)

    jobs = (smooth, abs_normal, gamma_moment, rare_shifted, asian16, heston100)
    return _inline(next(term for term in jobs if term.__name__ == job))


_inline = numba.njit(fastmath=True, inline="always")


def with_numba(job: str, n: int) -> Run:
    """The usual parallel loop, on Numba's own np.random functions."""
    samplers = (
        lambda _: np.random.random(),
        lambda _: np.random.standard_normal(),
        lambda _: np.random.standard_gamma(2.0),
    )
    term = _scalar_job(job, *map(_inline, samplers))

    @numba.njit(parallel=True, fastmath=True)
    def sums(n):
        total = squares = 0.0
        for _ in numba.prange(n):
            y = term(None)
            total += y
            squares += y * y
        return total, squares

    return lambda: _finish(*sums(n), n)


def with_numba_generators(job: str, n: int) -> Run:
    """Numba with a NumPy Generator for each thread, which brings the ziggurat method."""
    samplers = (
        lambda rng: rng.random(),
        lambda rng: rng.standard_normal(),
        lambda rng: rng.standard_gamma(2.0),
    )
    term = _scalar_job(job, *map(_inline, samplers))

    @numba.njit(parallel=True, fastmath=True)
    def sums(rngs, each):
        total = squares = 0.0
        for thread in numba.prange(len(rngs)):
            rng = rngs[np.int64(thread)]
            for _ in range(each):
                y = term(rng)
                total += y
                squares += y * y
        return total, squares

    threads = numba.get_num_threads()
    # The spare generators keep the used ones off each other's cache lines.
    spaced = np.random.default_rng(0).spawn(8 * threads)
    rngs = numba.typed.List(spaced[::8])
    return lambda: _finish(*sums(rngs, n // threads), n // threads * threads)


def heston_in_c(n: int, dtype: type) -> Run | None:
    """`heston.c`, for this CPU and on all its cores; None without a C compiler and OpenMP."""
    real = "float" if dtype is np.float32 else "double"
    options = f"-O3 -march=native -ffast-math -fopenmp -shared -fPIC -Dreal={real}".split()
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_name("heston.c"), Path(folder, "heston.so")
        try:
            subprocess.run(["cc", *options, source, "-o", library, "-lm"], check=True)
        except (OSError, subprocess.CalledProcessError):
            return None
        heston = ctypes.CDLL(str(library)).heston

    def run() -> tuple[float, float]:
        sums = (ctypes.c_double * 2)()
        heston(ctypes.c_int(n), sums)
        return _finish(*sums, n)

    return run
