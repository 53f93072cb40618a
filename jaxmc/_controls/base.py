"""Control variates as the engine reads them, and the base class of those that users give."""

import abc
from collections.abc import Callable, Sequence
from typing import Any

from jax import Array

from .._backend.partitioned import Partitioned
from .._backend.precision import matmul
from .._backend.pytrees import pytree, static
from .._distributions.base.distribution import Distribution
from .._proposals.normal_scores import NormalScores
from .._tracing.layout import Layout


class BaseControl(abc.ABC):
    """What `controls=` takes."""

    _parameters: Partitioned | None = None
    """Those that `tune` can train."""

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
    """Whether `fn` is a control from `auto`, which takes normal scores and weighs its values."""
    is_surrogate: bool = static(default=False)
    """Whether it has a column for each of f's, and may leave nothing of that but rounding."""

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


def check_tuned_control(
    name: str,
    sizes: tuple[int, int],
    outputs: Layout,
    dist: Distribution,
    sampling_distribution: Distribution,
) -> None:
    """`sizes` are the numbers of normal scores and of f's columns that it was tuned for."""
    fits = dist._is_normalised and isinstance(sampling_distribution, NormalScores)
    if not fits or (dist._score_dimension, outputs.columns) != sizes:
        raise ValueError(
            f"`{name}` comes from `auto`, and goes only with the proposal tuned with it and an `f` "
            "with values of the same shape. Give `proposal=tuned.proposal`, or leave it out."
        )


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
