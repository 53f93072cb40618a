"""Compiling with the options that suit a CPU."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from ..arguments import is_traced

T = TypeVar("T")
# Without this, XLA uses half of each vector on a CPU with AVX-512.
_WIDE: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
# These compile faster, for programs that run too briefly to gain from more.
_QUICK = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}


def jit_for_cpu(
    function: Callable[..., T], static_argnames: tuple[str, ...] = ()
) -> Callable[..., T]:
    """jax.jit, with 512-bit vectors where JAX allows the option: outermost, and on the CPU."""
    nested = jax.jit(function, static_argnames=static_argnames)

    @functools.cache
    def outermost() -> Callable[..., T]:
        return jax.jit(function, static_argnames=static_argnames, compiler_options=cpu_options())

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> T:
        return (outermost() if is_outermost_on_cpu((args, kwargs)) else nested)(*args, **kwargs)

    return call


def is_outermost_on_cpu(arguments: Any) -> bool:
    # Under an outer jit every argument may be a constant, so ask a fresh operation too.
    return not (is_traced(arguments) or is_traced(_probe())) and jax.default_backend() == "cpu"


def cpu_options(compiles_quickly: bool = False) -> dict[str, Any]:
    wanted = _WIDE | _QUICK if compiles_quickly else _WIDE
    return {name: value for name, value in wanted.items() if _accepts(name, value)}


@functools.cache
def _accepts(option: str, value: Any) -> bool:
    """XLA's options come and go between releases."""
    try:
        jax.jit(lambda: 0, compiler_options={option: value})()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@jax.jit
def _probe() -> Array:
    return jnp.zeros(())
