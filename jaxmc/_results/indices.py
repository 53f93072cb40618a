"""The result of `sobol_indices`."""

from typing import Any

from jax import Array

from .._backend.pytrees import pytree
from .estimate import Estimate
from .printing import format_columns, format_flags, format_html
from .rows import cells_of


@pytree
class SobolIndices:
    """The inputs' shares in a variance. It prints as a table, and is a pytree.

    Attributes:
        first: An `Estimate` of each input's first-order index: its share alone.
        total: An `Estimate` of its total index: its share with all its interactions.

    Example:
        >>> import jax, jax.numpy as jnp, jaxmc as mc
        >>> found = mc.sobol_indices(jax.random.key(0), jnp.prod, mc.Uniform([-1, -1], 1), 2**14)
        >>> print(f"{abs(found.first.value[0]):.2f} {found.total.value[0]:.2f}", found.ok)
        0.00 1.00 True
    """

    first: Estimate
    total: Estimate

    @property
    def ok(self) -> Array:
        """Whether no flag is set."""
        return self.first.ok

    @property
    def n(self) -> int:
        """The number of evaluations of `f`."""
        return self.first.n

    def rows(self, level: float = 0.95) -> list[dict[str, Any]]:
        """One dict for each index, as `pandas.DataFrame` takes them.

        Args:
            level: That of the intervals.

        Returns:
            Those of `Estimate.rows`, each with its `order`: "first" or "total".
        """
        both = {"first": self.first, "total": self.total}
        return [{"order": order} | row for order, x in both.items() for row in x.rows(level)]

    def _columns(self) -> dict[str, list[str]]:
        first, total = cells_of(self.first), cells_of(self.total)
        columns: dict[str, Any] = {"input": first["name"], "first": first["value"]}
        return columns | {"total": total["value"]} | {x: first[x] for x in ("flags",) if x in first}

    @property
    def _facts(self) -> str:
        return f"n = {self.n:,}{format_flags(self.first.status)}"

    @property
    def _is_known(self) -> bool:
        return self.first._is_known

    def __repr__(self) -> str:
        if not self._is_known:
            return f"SobolIndices(first={self.first}, total={self.total})"
        return f"Sobol indices ({self._facts})\n{format_columns(self._columns())}"

    def _repr_html_(self) -> str | None:
        return format_html(self._columns(), self._facts) if self._is_known else None
