"""Other libraries' laws: converted where jaxmc has the family, and otherwise wrapped."""

from typing import Any

from ..._tracing.public import public
from ..base.conversion import converted, is_law, is_scipy_law
from ..base.distribution import Distribution
from .foreign import wrap_foreign
from .from_jax_libraries import from_jax_library
from .from_scipy import from_scipy


@public
def as_distribution(obj: Any) -> Distribution:
    """The jaxmc distribution for another library's. The estimators call this themselves.

    Any scalar `scipy.stats` law, and the common families of NumPyro and Distrax, become jaxmc's
    own. Any other object with `sample(key)` and `log_prob(x)`, such as a FlowJAX flow or an Equinox
    module, is wrapped. It is then drawn from by keys, so only `IID()` points work with it. An
    object with `sample(key)` alone is a simulator: it has no density, and works as a function of a
    `RandomKey` does. The result is the law as it is now: a later change to `obj` does not reach it.

    Args:
        obj: A frozen SciPy law, or an object with `sample(key)` and perhaps `log_prob(x)`.

    Returns:
        A `Distribution`. One of jaxmc's own is returned as it is.

    Example:
        >>> import jaxmc as mc, scipy.stats
        >>> mc.as_distribution(scipy.stats.gamma(2, scale=0.5))
        Gamma(concentration=2, rate=2)
    """
    return converted(obj, "obj")


@converted.register(object)
def _from_another_library(obj: Any, name: str) -> Distribution:
    if is_scipy_law(obj):
        return from_scipy(obj, name)
    if not is_law(obj):
        raise TypeError(
            f"`{name}` must be a jaxmc distribution, such as jaxmc.Normal(0, 1), a frozen SciPy "
            f"law, or an object with `sample(key)` and perhaps `log_prob(x)`; got {obj!r}."
        )
    return from_jax_library(obj) or wrap_foreign(obj)
