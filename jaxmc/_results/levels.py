"""What a multilevel run knows of each level."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._backend.arguments import is_traced
from .._backend.autodiff import safe_divide, safe_sqrt
from .._backend.pytrees import PyTree, as_rows
from .printing import format_columns, format_number


class Levels(NamedTuple):
    """All but `bias` have a first axis for the levels."""

    n: Any
    mean: PyTree
    stderr: PyTree
    variance: PyTree
    """That of a single draw."""
    cost: Any
    """That of one draw."""
    bias: PyTree
    """The estimated size of all the finer levels together."""

    @property
    def total_cost(self) -> float:
        return float(np.asarray(self.n, float) @ np.asarray(self.cost))

    def _reach(self, stderr: PyTree, quantile: Any) -> PyTree:
        """The errors behind an interval that has the whole bias beyond the sampling error's."""

        def widened(error: Any, bias: Any) -> Any:
            share = safe_divide(jnp.asarray(bias), error)
            return error * jnp.maximum(safe_sqrt(1 - share * share) + share / quantile, 1)

        return jax.tree.map(widened, stderr, self.bias)

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.n) != 1:
            return "Levels(...)"
        columns, summary = self._table()
        return f"{format_columns(columns)}\n{summary}"

    def _table(self) -> tuple[dict[str, list[str]], str]:
        means, errors, variances = map(as_rows, (self.mean, self.stderr, self.variance))
        biases = as_rows(jax.tree.map(lambda x: np.asarray(x)[None], self.bias))[0]
        columns = {
            "level": [str(number) for number in range(len(self.n))],
            "draws": [f"{int(n):,}" for n in self.n],
            "mean": list(map(format_number, means[:, 0], errors[:, 0].tolist())),
            "variance": [f"{variance:.3g}" for variance in variances[:, 0]],
            "cost of one": [f"{cost:,.6g}" for cost in self.cost],
        }
        which = f" (the first of {len(biases)} values)" * (len(biases) > 1)
        return columns, f"bias about {biases[0]:.2g}; total cost {self.total_cost:.3g}{which}"
