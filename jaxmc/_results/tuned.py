"""The result of tuning."""

from typing import Any

import jax
import numpy as np
from jax import Array

from .._backend.arguments import is_traced
from .._backend.pytrees import pytree, static
from .._controls.base import BaseControl
from .._distributions.base.distribution import Distribution
from .._points.base import Points
from .._points.iid import IID
from .printing import format_flags


@pytree
class Tuned:
    """What `tune` or `auto` found. It is a pytree, so it passes through `jit` and `vmap`.

    Give its `proposal`, `controls` and `points` to `estimate` or `converge`. After a `vmap`,
    `tuned[i]` is one member.

    Attributes:
        proposal: `fitted` with its defensive share. It is `None` if only controls were tuned.
        fitted: The given proposal's own family, with the tuned parameters. Alone, it may have
            an infinite variance.
        controls: The controls, with their tuned coefficients and parameters.
        history: The variance that each step of the descent saw, summed over f's values. It is
            empty for `auto`, and for a member of a family.
        n: The number of evaluations of `f` that tuning took.
        status: The `Status` flags, as the bits of an integer.
        points: `Sobol()` from `auto`, and `IID()` from `tune`.
        gains: From `auto`, for each candidate, the variance of crude sampling over its own, as a
            short trial predicts it, with a bonus for those that gain most from a long run. The
            highest was chosen. One that was not tried has 0.
        modes: From `auto`, the number of separate regions of mass that it found.

    Example:
        >>> import jax, jaxmc as mc
        >>> tuned = mc.tune(jax.random.key(0), lambda z: z > 5, mc.Normal(0, 1))
        >>> print(f"{tuned.fitted.loc:.0f}", tuned.history.shape, tuned.ok)
        5 (200,) True
    """

    proposal: Distribution | None
    fitted: Distribution | None
    controls: tuple[BaseControl, ...]
    history: Array
    n: int = static()
    status: Array
    points: Points = IID()
    gains: dict[str, Array] | None = None
    modes: Array | None = None

    @property
    def ok(self) -> Array:
        """Whether no flag is set."""
        return self.status == 0

    def __getitem__(self, index: Any) -> "Tuned":
        return member_of(self, index)

    def __repr__(self) -> str:
        facts = f"n = {self.n:,}"
        is_known = isinstance(self.history, Array | np.ndarray) and not is_traced(self)
        lines = [f"fitted: {self.fitted!r}"] * (self.fitted is not None)
        lines += [f"control: {control!r}" for control in self.controls]
        if is_known:
            facts += format_flags(self.status)
            lines = self._choice() if self.gains else [*lines, *self._variance()]
        return "\n  ".join([f"Tuned ({facts})", *lines])

    def _variance(self) -> list[str]:
        last = np.asarray(self.history)[..., -max(1, self.history.shape[-1] // 10) :]
        if last.size:
            return [f"variance: {_rounded(last.mean(-1), 3)}"]
        return [] if isinstance(self.points, IID) else ["nothing tuned: too few draws, or no need"]

    def _choice(self) -> list[str]:
        assert self.gains is not None
        names, gains = np.array(list(self.gains)), np.array(list(self.gains.values()))
        means = gains.reshape(len(names), -1).mean(axis=1)
        order = [index for index in np.argsort(-means, kind="stable") if means[index] != 0]
        return [
            f"chosen: {names[gains.argmax(axis=0)]}",
            f"modes found: {self.modes}",
            "predicted variance ratios, over crude sampling:",
            *(f"  {names[index]}: {_rounded(gains[index], 2)}" for index in order),
        ]


def member_of(batch: Any, index: Any) -> Any:
    """One of the results that `vmap` made."""
    if not np.ndim(batch.status):
        raise TypeError("Only a result that comes out of jax.vmap has members to index.")
    if not is_traced(index):  # JAX would take the last member for any that lies past it.
        np.broadcast_to(0, np.shape(batch.status))[index]
    return jax.tree.map(lambda leaf: leaf[index], batch)


def _rounded(numbers: Any, digits: int) -> str:
    style: Any = {"float_kind": f"{{:.{digits}g}}".format}
    return np.array2string(np.asarray(numbers), formatter=style, threshold=24)
