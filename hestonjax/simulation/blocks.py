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

# The smallest block of an estimate holds whole pairs, sets of replicates and CPU vectors.
SMALLEST_BLOCK = 64
# On a CPU a block should stay in cache. Few sizes mean few programs: (up to these paths, size).
_CPU_BLOCKS = ((512, SMALLEST_BLOCK), (3072, 1024), (16384, 4096), (np.inf, 16384))
_LARGEST_STORED_BLOCK = 8192
# An accelerator needs enough paths to fill it.
_LARGEST_ACCELERATOR_BLOCK = 2**20
_VALUES_PER_LANE = 256


class Layout(NamedTuple):
    """Each device takes an equal run of blocks of ``size`` paths. The last may be padding.

    ``n_paths`` is None where one program serves any number.
    """

    n_paths: int | None
    size: int
    mesh: Mesh | AbstractMesh | None
    watched: bool

    def narrowed(self, values_per_path: int) -> "Layout":
        """With smaller blocks, if each path holds so many values."""
        most = max(SMALLEST_BLOCK, _largest_block() * _VALUES_PER_LANE // values_per_path)
        return self if self.size <= most else self._replace(size=2 ** (most.bit_length() - 1))

    def blocks_per_device(self, last_path: Any) -> Any:
        """A Python integer if the number of paths is fixed, so that reverse mode can run."""
        last = last_path if self.n_paths is None else self.n_paths - 1
        return last // self.size // self.n_devices + 1

    def map_devices(self, run: Callable[..., Any], *arguments: Any) -> Any:
        """Stack ``run(the device's number, *arguments)`` along a new first axis."""

        def on_device(device: Array, *arguments: Any) -> Any:
            return jax.tree.map(lambda result: result[None], run(device[0], *arguments))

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

    def report_block(self, blocks_per_device: Any) -> None:
        if self.watched:
            progress.report(1 / (blocks_per_device * self.n_devices))

    def paths_of(self, block: Array) -> Array:
        return block * self.size + jnp.arange(self.size, dtype=jnp.uint32)

    def real_paths(self, block: Array, last_path: Array) -> Array:
        """How many lanes are not padding. Path numbers may wrap there, so they cannot tell."""
        last_block, rest = last_path // self.size, last_path % self.size + 1
        return jnp.where(block < last_block, self.size, jnp.where(block == last_block, rest, 0))


def plan_estimate(n_paths: int, devices: Devices) -> Layout:
    mesh = _mesh_for(devices)
    share = _ceil_divide(n_paths, 1 if mesh is None else mesh.size)
    if _on_cpu():
        size = next(size for most, size in _CPU_BLOCKS if share <= most)
    else:
        size = min(max(SMALLEST_BLOCK, 2 ** (share - 1).bit_length()), _LARGEST_ACCELERATOR_BLOCK)
    return Layout(n_paths, size, mesh, progress.is_watched())


def plan_stored(n_paths: int, devices: Devices) -> Layout:
    """Equal blocks, with no padding if a size near the best one allows, since that costs a copy."""
    mesh = _mesh_for(devices)
    share = _ceil_divide(n_paths, 1 if mesh is None else mesh.size)
    fewest = _ceil_divide(share, _LARGEST_STORED_BLOCK if _on_cpu() else _LARGEST_ACCELERATOR_BLOCK)
    blocks = next(
        (count for count in range(fewest, fewest * 5 // 4 + 1) if not share % count), fewest
    )
    return Layout(n_paths, _ceil_divide(share, blocks), mesh, progress.is_watched())


def _on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def _largest_block() -> int:
    return _CPU_BLOCKS[-1][1] if _on_cpu() else _LARGEST_ACCELERATOR_BLOCK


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
