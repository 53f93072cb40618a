"""A control variate with a known mean."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.arguments import as_real, is_traced
from .._backend.partitioned import Partitioned
from .._backend.pytrees import PyTree, pytree, replace, static
from .._distributions.base.distribution import Distribution
from .._distributions.base.parameters import Parameter
from .._tracing.form import Form
from .._tracing.layout import Layout, Slot
from .._tracing.traced import trace
from .base import BaseControl, TracedControl


@pytree
class Control(BaseControl):
    """A function with a known mean: the estimate subtracts `coefficient * (fn(x) - mean)`.

    Args:
        fn: A function of one draw, with a real scalar or array value. If it requires more
            arguments, or names one as `f` does, it gets the call's `args`.
        mean: The exact mean of `fn` under the target; for `integrate`, its integral. It may be a
            function of what `fn` gets besides the draw.
        coefficient: `None` fits the best one by regression on the same draws. A given one has
            the shape `f's shape + fn's shape`, and is summed over the latter. If the two shapes
            are equal, one of that shape pairs their entries. A scalar stands for any of these.
            For an `f` with a pytree of values, give a pytree of coefficients.
        parameters: Any pytree, such as an Equinox module. `fn` is then called as
            `fn(parameters, x)`, and `tune` trains the floats in it.

    Example:
        >>> import jax, jaxmc as mc
        >>> square = mc.Control(lambda z: z**2, mean=1.0)
        >>> est = mc.estimate(jax.random.key(0), abs, mc.Normal(), 1e6, controls=square)
        >>> print(f"{est.coefficients[0]:.2f}")
        0.40
    """

    fn: Callable = static()
    mean: Any
    coefficient: Any
    _parameters: Partitioned | None = None

    def __init__(
        self,
        fn: Callable,
        mean: Parameter | Callable,
        coefficient: Any = None,
        *,
        parameters: PyTree = None,
    ) -> None:
        if not callable(fn):
            raise TypeError(f"Control: `fn` must be a function of one draw; got {fn!r}.")
        if coefficient is not None:
            coefficient = jax.tree.map(_as_coefficient, coefficient, is_leaf=_is_number_list)
        known = Partitioned(mean) if callable(mean) else _as_mean(mean)
        own = None if parameters is None else Partitioned(parameters)
        if own is not None and not own.floats:
            raise TypeError(
                f"Control: `parameters` must hold floats for `tune` to train; got {parameters!r}."
            )
        vars(self).update(fn=fn, mean=known, coefficient=coefficient, _parameters=own)

    @property
    def parameters(self) -> PyTree:
        """Those that were given, or that `tune` has trained."""
        return self._parameters and self._parameters.tree

    def __repr__(self) -> str:
        mean = self.mean.tree if callable(self.mean) else self.mean
        name, mean = (getattr(x, "__name__", x) for x in (self.fn, mean))
        return f"Control({name}, mean={mean}, coefficient={self.coefficient})"

    def _traced(
        self,
        name: str,
        f: Callable,
        args: tuple,
        outputs: Layout,
        dist: Distribution,
        sampling_distribution: Distribution,
    ) -> "TracedControl":
        first = () if self._parameters is None else (self.parameters,)
        mean = self.mean
        if callable(mean):
            mean = _as_mean(mean(*first, *args * _takes_args(mean.tree, len(first), f)))
        own_args = args * _takes_args(self.fn, len(first) + 1, f)
        fn = functools.partial(self.fn, *first) if first else self.fn
        return _trace_control(replace(self, fn=fn, mean=mean), name, dist._form, own_args, outputs)

    def _tuned(self, coefficient: Any) -> "Control":
        return replace(self, coefficient=coefficient)


def _as_mean(mean: Any) -> Array:
    known = as_real(mean, "mean")
    if not is_traced(known) and not np.isfinite(known).all():
        raise ValueError(f"Control: `mean` must be the finite mean of `fn`; got {mean!r}.")
    return jnp.asarray(known)


def _is_number_list(value: Any) -> bool:
    return isinstance(value, list) and not any(isinstance(x, Array) for x in jax.tree.leaves(value))


def _as_coefficient(value: Any) -> Array:
    if any(np.iscomplexobj(leaf) for leaf in jax.tree.leaves(value)):
        return jnp.asarray(value, complex)
    array = as_real(value, "coefficient")
    if not is_traced(array) and not np.isfinite(array).all():
        raise ValueError(f"Control: `coefficient` must be finite, or None to fit it; got {value}.")
    return jnp.asarray(array)


def _trace_control(
    control: Control, name: str, form: Form, args: tuple, outputs: Layout
) -> TracedControl:
    fn = trace(control.fn, f"{name}.fn", form, args, stack=True)
    if not jax.tree_util.treedef_is_leaf(fn.layout.structure) or fn.layout.slots[0].kind == "c":
        raise TypeError(
            f"`{name}.fn` must return one real scalar or array. Make a Control of each part."
        )
    shape = fn.layout.slots[0].shape
    mean = _broadcast(jnp.asarray(control.mean, float), shape)
    if mean is None:
        raise ValueError(
            f"`{name}.mean` has shape {jnp.shape(control.mean)}, but `fn` returns shape {shape}. "
            "Give one mean for each entry."
        )
    given = control.coefficient
    coefficient = None if given is None else _lay_out(given, name, shape, outputs)
    return TracedControl(fn, mean.ravel(), coefficient, shape)


def _takes_args(fn: Callable, leading: int, f: Callable) -> bool:
    """Whether `fn` asks for `args` after its leading arguments.

    A default that f does not name is no such request.
    """

    def further(function: Callable, first: int) -> list[inspect.Parameter]:
        try:
            parameters = list(inspect.signature(function).parameters.values())
        except (TypeError, ValueError):
            return []
        return [p for p in parameters[first:] if p.kind not in (p.KEYWORD_ONLY, p.VAR_KEYWORD)]

    names = {parameter.name for parameter in further(f, 1)}
    return any(p.default is p.empty or p.name in names for p in further(fn, leading))


def _broadcast(array: Array, shape: tuple[int, ...]) -> Array | None:
    try:
        return jnp.broadcast_to(array, shape)
    except ValueError:
        return None


def _lay_out(given: Any, name: str, shape: tuple[int, ...], outputs: Layout) -> Array:
    """A user's coefficient as `TracedControl.coefficient`."""
    if isinstance(given, tuple | list) and jax.tree.structure(given) != outputs.structure:
        given = jnp.asarray(given)
    values = jax.tree.unflatten(outputs.structure, outputs.slots)
    if isinstance(values, list) and isinstance(given, Array) and given.shape[:1] == (len(values),):
        given = list(given)
    leaves, structure = jax.tree.flatten(given)
    if jax.tree_util.treedef_is_leaf(structure):
        leaves = leaves * len(outputs.slots)
    elif structure != outputs.structure:
        raise ValueError(
            f"`{name}.coefficient` must be one array, or have the structure of f's values, "
            f"{outputs.structure}; got {structure}."
        )

    def rows(leaf: Array, slot: Slot, may_stay_paired: bool) -> Array:
        size = int(np.prod(shape))
        paired = shape == slot.shape != () and leaf.ndim <= len(shape)
        full = _broadcast(leaf, shape if paired else slot.shape + shape)
        if full is None or (jnp.iscomplexobj(leaf) and slot.kind != "c"):
            raise ValueError(
                f"`{name}.coefficient` is {leaf.dtype} with shape {leaf.shape}. It must be real "
                f"where f is, and broadcast to f's shape and then fn's, {slot.shape + shape}."
            )
        if paired and may_stay_paired:
            return slot.flatten(full)
        return slot.flatten(jnp.diag(full.ravel()) if paired else full, (size,))

    alone = len(leaves) == 1 and outputs.slots[0].kind != "c"
    pairs = zip(leaves, outputs.slots, strict=True)
    return jnp.concatenate([rows(jnp.asarray(leaf), slot, alone) for leaf, slot in pairs])
