"""Running one function on every device of a mesh."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .arrays import stop_gradient, xp

_AXIS = "jaxmc"


def as_mesh(mesh: Any) -> Mesh | None:
    """The mesh's devices along one axis, unless `jax.set_mesh` has fixed the user's own axes."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh) or mesh.empty:
        raise TypeError(
            "`mesh` must be a jax.sharding.Mesh, such as "
            f'jax.make_mesh((jax.device_count(),), ("draws",)); got {mesh!r}.'
        )
    if mesh.abstract_mesh == jax.sharding.get_abstract_mesh():
        return mesh
    return Mesh(mesh.devices.ravel(), (_AXIS,))


def device_count(mesh: Mesh | None) -> int:
    return 1 if mesh is None else mesh.size


class DeviceAxis(NamedTuple):
    """The devices that each hold a part of a batch. Only reductions pass between them."""

    size: int = 1
    axes: tuple = ()

    @property
    def own_index(self) -> Array:
        return jnp.int32(0) if self.size == 1 else lax.axis_index(self.axes)

    def total(self, x: Any) -> Any:
        return x if self.size == 1 else lax.psum(x, self.axes)

    def sum(self, x: Array, **options: Any) -> Array:
        return self.total(xp.sum(x, **options))

    def mean(self, x: Array, **options: Any) -> Array:
        return self.total(xp.mean(x, **options)) / self.size

    def max(self, x: Array, **options: Any) -> Array:
        own = stop_gradient(xp.max(x, **options))
        return own if self.size == 1 else lax.pmax(own, self.axes)

    def shared(self, parameters: Any) -> Any:
        """The parameters, with a gradient that takes in every device's part of the batch."""
        return parameters if self.size == 1 else _with_mean_gradient(self.axes, parameters)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _with_mean_gradient(axes: tuple, parameters: Any) -> Any:
    return parameters


# The transpose of a total is a total, which has already multiplied each part by their number.
_with_mean_gradient.defvjp(
    lambda _, x: (x, None), lambda axes, _, gradients: (lax.pmean(gradients, axes),)
)


def with_device_axis(mesh: Mesh | None, function: Callable[..., Any], *inputs: Any) -> Any:
    """`function(devices, *inputs)` on every device. All must reach the same result."""
    if mesh is None:
        return function(DeviceAxis(), *inputs)
    local, everywhere = (
        functools.partial(function, DeviceAxis(mesh.size, mesh.axis_names)),
        PartitionSpec(),
    )
    return jax.shard_map(
        local, mesh=mesh, in_specs=everywhere, out_specs=everywhere, check_vma=False
    )(*inputs)


def on_each_device(mesh: Mesh | None, function: Callable[..., Any], *inputs: Any) -> Any:
    """`function(index of the device, *inputs)`, stacked along a first axis that all devices get."""

    def local(devices: DeviceAxis, *inputs: Any) -> Any:
        results = function(devices.own_index, *inputs)
        return jax.tree.map(
            lambda x: x[None] if devices.size == 1 else lax.all_gather(x, devices.axes), results
        )

    return with_device_axis(mesh, local, *inputs)


def from_each_process(mesh: Mesh | None, number: int) -> list[int]:
    """The number that each process of a mesh gives, so that all can take the same decision."""
    if mesh is None or not mesh.is_multi_process:
        return [int(number)]
    own = np.full(1, number, np.int32)
    spread = jax.make_array_from_callback(
        (mesh.size,), NamedSharding(mesh, PartitionSpec(mesh.axis_names)), lambda _: own
    )
    return np.asarray(_gatherer(mesh)(spread)).tolist()


@functools.cache
def _gatherer(mesh: Mesh) -> Callable:
    return jax.jit(lambda x: x, out_shardings=NamedSharding(mesh, PartitionSpec()))
