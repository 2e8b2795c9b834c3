"""The part of a value's type that comes from the caller's mesh or ``shard_map``."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec


def mesh_of(*values: Any) -> AbstractMesh:
    """The mesh that is set, or else one that a value lies on. It may be empty."""
    meshes = [jax.sharding.get_abstract_mesh(), *(sharding_of(x).mesh for x in values)]
    return next((mesh for mesh in meshes if not mesh.empty), meshes[0])


def without_mesh() -> Any:
    return jax.sharding.use_abstract_mesh(AbstractMesh((), ()))


def plain_type(typed: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(typed.shape, typed.dtype)


def varying_together(values: Sequence[Any]) -> list[Any]:
    """Inside ``shard_map``, mark each value as varying over every axis that any does."""
    varying = [jax.typeof(x).manual_axis_type.varying for x in values]
    every = frozenset().union(*varying)
    return [
        x if own == every else lax.pcast(x, tuple(every - own), to="varying")
        for x, own in zip(values, varying, strict=True)
    ]


def gathered(array: Any) -> Any:
    """Whole on each device. An axis that ``vmap`` hides stays sharded."""
    sharding = sharding_of(array)
    if not any(sharding.spec):
        return array
    return jax.sharding.reshard(array, NamedSharding(sharding.mesh, PartitionSpec()))


def laid_out_alike(arrays: list[Any]) -> list[Any]:
    """Arrays of one shape, each sharded as the first that is, and varying as any does."""
    placed = [x for x in arrays if isinstance(x, jax.Array) and not sharding_of(x).mesh.empty]
    if not placed:
        return arrays
    if (first := next((x for x in placed if any(sharding_of(x).spec)), None)) is not None:
        arrays = [
            x if sharding_of(x) == sharding_of(first) else jnp.zeros_like(first) + gathered(x)
            for x in arrays
        ]
    return varying_together(arrays)


def sharding_of(array: Any) -> Any:
    """As its type has it, so along explicit axes only."""
    return jax.typeof(array).sharding


def left_to_the_compiler(mesh: AbstractMesh) -> AbstractMesh:
    return mesh.update_axis_types(dict.fromkeys(mesh.axis_names, AxisType.Auto))
