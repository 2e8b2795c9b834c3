"""Cuts a run into blocks of paths, and shares the blocks among devices."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AbstractMesh, Mesh, PartitionSpec

from hestonjax.support import progress
from hestonjax.support.checks import whole_number
from hestonjax.support.meshes import left_to_the_compiler

Devices: TypeAlias = int | Sequence[jax.Device] | None

# A block of a multiple of this size holds whole pairs, sets of replicates and CPU vectors.
ALIGNMENT = 64
# On a CPU a block should stay in cache. An accelerator needs enough paths to fill it.
_LARGEST_BLOCK = {"cpu": 2**15}
_LARGEST_ACCELERATOR_BLOCK = 2**20
_VALUES_PER_LANE = 256


class Layout(NamedTuple):
    """Each device takes ``blocks`` consecutive blocks of ``size`` paths. Some may be padding."""

    n_paths: int
    size: int
    blocks: int
    mesh: Mesh | AbstractMesh | None
    watched: bool

    def map_devices(self, run: Callable[..., Any], *arguments: Any) -> Any:
        """Stack ``run(numbers of the device's blocks, *arguments)`` along a new first axis."""

        def on_device(device: Array, *arguments: Any) -> Any:
            numbers = device[0] * self.blocks + jnp.arange(self.blocks, dtype=jnp.uint32)
            return jax.tree.map(lambda result: result[None], run(numbers, *arguments))

        if self.mesh is None:
            return on_device(jnp.zeros(1, jnp.uint32), *arguments)
        spread = PartitionSpec(self.mesh.axis_names)
        sharded = jax.shard_map(
            on_device,
            mesh=self.mesh,
            in_specs=(spread, *[PartitionSpec()] * len(arguments)),
            out_specs=spread,
            check_vma=False,
        )
        return sharded(jnp.arange(self.n_devices, dtype=jnp.uint32), *arguments)

    @property
    def n_devices(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    def report_block(self) -> None:
        if self.watched:
            progress.report(1 / (self.blocks * self.n_devices))

    def paths_of(self, block: Array) -> Array:
        return block * self.size + jnp.arange(self.size, dtype=jnp.uint32)

    def is_real(self, block: Array) -> Array:
        """Which lanes are not padding. Path numbers may wrap there, so they cannot tell."""
        full, rest = divmod(self.n_paths, self.size)
        return (block < full) | ((block == full) & (jnp.arange(self.size, dtype=jnp.int32) < rest))


def plan(
    n_paths: int, devices: Devices, values_per_path: int = 1, alignment: int = ALIGNMENT
) -> Layout:
    """Equal blocks, smaller when each path holds many values."""
    mesh = _mesh_for(devices)
    largest = _LARGEST_BLOCK.get(jax.default_backend(), _LARGEST_ACCELERATOR_BLOCK)
    largest = max(ALIGNMENT, min(largest, largest * _VALUES_PER_LANE // values_per_path))
    share = _ceil_divide(n_paths, 1 if mesh is None else mesh.size)
    blocks = _ceil_divide(share, largest)
    size = _ceil_divide(share, blocks * alignment) * alignment
    return Layout(n_paths, size, blocks, mesh, progress.is_watched())


def _ceil_divide(top: int, bottom: int) -> int:
    return -(-top // bottom)


def _mesh_for(devices: Devices) -> Mesh | AbstractMesh | None:
    """One program runs on one set of devices, so a mesh that the caller has set takes over."""
    if devices is None:
        return None
    chosen, around = _resolve(devices), jax.sharding.get_abstract_mesh()
    if around.empty:
        return Mesh(np.array(chosen), ("paths",))
    return None if around.manual_axes else left_to_the_compiler(around)


def _resolve(devices: int | Sequence[Any]) -> tuple[Any, ...]:
    if isinstance(devices, int | np.integer):
        return tuple(jax.devices()[: whole_number("devices", devices, 1, jax.device_count())])
    chosen = tuple(devices) if isinstance(devices, Sequence | np.ndarray) else ()
    all_devices = all(isinstance(device, jax.Device) for device in chosen)
    if not chosen or not all_devices or len(set(chosen)) < len(chosen):
        raise ValueError(
            "devices must be None, a count, or a list of distinct devices such as jax.devices(), "
            f"got {devices!r}"
        )
    return chosen
