"""Running one function on every device of a mesh."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh, PartitionSpec

_AXIS = "jaxmc"


def as_mesh(mesh: Any) -> Mesh | None:
    """The same devices along one axis, whatever axes the user gave them."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh) or mesh.empty:
        raise TypeError(
            "`mesh` must be a jax.sharding.Mesh, such as "
            f'jax.make_mesh((jax.device_count(),), ("draws",)); got {mesh!r}.'
        )
    return Mesh(mesh.devices.ravel(), (_AXIS,))


def device_count(mesh: Mesh | None) -> int:
    return 1 if mesh is None else mesh.size


def on_each_device(mesh: Mesh | None, function: Callable[..., Any], *inputs: Any) -> Any:
    """`function(index of the device, *inputs)`, stacked along a first axis that all devices get."""
    if mesh is None:
        return jax.tree.map(lambda x: x[None], function(jnp.int32(0), *inputs))

    def local(*inputs: Any) -> Any:
        results = function(lax.axis_index(_AXIS), *inputs)
        return jax.tree.map(lambda x: lax.all_gather(x, _AXIS), results)

    everywhere = PartitionSpec()
    return jax.shard_map(
        local, mesh=mesh, in_specs=everywhere, out_specs=everywhere, check_vma=False
    )(*inputs)
