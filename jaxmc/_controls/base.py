"""Control variates as the engine reads them, and the base class of those that users give."""

import abc
from collections.abc import Callable, Sequence
from typing import Any

from jax import Array

from .._backend.precision import matmul
from .._backend.pytrees import pytree, static
from .._distributions.base.distribution import Distribution
from .._tracing.layout import Layout


class BaseControl(abc.ABC):
    """What `controls=` takes."""

    @abc.abstractmethod
    def _traced(
        self,
        name: str,
        f: Callable,
        args: tuple,
        outputs: Layout,
        dist: Distribution,
        sampling_distribution: Distribution,
    ) -> "TracedControl":
        """The control for the loop. `sampling_distribution` is the law drawn from."""

    def _tuned(self, coefficient: Any) -> "BaseControl":
        return self


@pytree
class TracedControl:
    fn: Any
    """A `Traced`, or another map from a batch of draws to (columns, batch)."""
    mean: Array
    """One entry for each column of `fn`."""
    coefficient: Array | None
    """A matrix (columns of f, columns of fn), a vector that pairs them, or None to fit it."""
    shape: tuple[int, ...] = static()
    weighs_itself: bool = static(default=False)
    """Whether `fn` is a `MixtureControl`, which takes normal scores and weighs its own values."""

    def times(self, values: Array) -> Array:
        """What is subtracted from f's columns for (columns of fn, batch) values."""
        assert self.coefficient is not None
        if self.coefficient.ndim == 1:
            return self.coefficient[:, None] * values
        return matmul(self.coefficient, values)

    def shaped(self, coefficient: Array, outputs: Layout) -> Any:
        """A coefficient of this control in the form that `Control` takes."""
        paired = coefficient.ndim == 1
        return outputs.unflatten(coefficient if paired else coefficient.reshape(-1, *self.shape))


def as_controls(controls: Any) -> tuple[BaseControl, ...]:
    if isinstance(controls, BaseControl):
        return (controls,)
    if controls is None:
        return ()
    if isinstance(controls, Sequence) and all(isinstance(c, BaseControl) for c in controls):
        return tuple(controls)
    raise TypeError(
        f"`controls` must be a Control(fn, mean), a Stein(), or a list of them; got {controls!r}."
    )
