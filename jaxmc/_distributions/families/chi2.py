"""The chi-square family."""

import jax.numpy as jnp
from jax import Array, lax

from ..._backend.pytrees import pytree
from ..base.constraints import POSITIVE
from ..base.parameters import Parameter
from .gamma import GammaLike


@pytree
class Chi2(GammaLike):
    """The chi-square law with `df` degrees of freedom: `Gamma(df / 2, 1 / 2)`.

    Args:
        df: The degrees of freedom, which need not be whole.

    Example:
        >>> import jaxmc as mc
        >>> print(mc.Chi2(3).variance)
        6.0
    """

    df: Array
    _constraints = {"df": POSITIVE}

    def __init__(self, df: Parameter) -> None:
        self._set(df=df)

    @property
    def concentration(self) -> Array:  # type: ignore[override]
        return self.df / 2

    @property
    def rate(self) -> Array:  # type: ignore[override]
        return jnp.asarray(0.5, self.df.dtype)

    def _units(self) -> dict[str, Array | float]:
        return {"df": lax.rsqrt(1 + self.df / 2)}
