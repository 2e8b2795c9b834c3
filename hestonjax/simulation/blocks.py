"""Cuts a run into blocks of paths, and shares the blocks among devices."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AbstractMesh, Mesh, PartitionSpec

from hestonjax.autodiff.programs import VALUES_IN_A_STEP
from hestonjax.support.checks import whole_number
from hestonjax.support.meshes import left_to_the_compiler
from hestonjax.support.placement import default_device

Devices: TypeAlias = int | Sequence[jax.Device] | None

# The smallest block of an estimate holds whole pairs, sets of replicates and CPU vectors.
SMALLEST_BLOCK = 64
# On a CPU a block should stay in cache. Few sizes mean few programs: (up to these paths, size).
NARROW_BLOCK = 1024
_CPU_BLOCKS = ((512, SMALLEST_BLOCK), (3072, NARROW_BLOCK), (16384, 4096), (np.inf, 16384))
# Where the host drives a run and holds its tables, one size serves all but the smallest.
_DRIVEN_BLOCK, _SMALL_STORE, _LANES_OF_A_SMALL_STORE = 2048, 768, 128
# A store of a quarter of a second or more has a program of its own, which is 6% faster.
_LARGE_STORE, _LANES_OF_A_LARGE_STORE = 2**21, 4096
# A step that sums its own tables needs a wide block to spread that over.
WIDE_BLOCK, _FEWEST_PATHS_FOR_IT, _SHARE_OF_HELD_STEPS = 8192, 6144, 0.75
# An accelerator needs enough paths to fill it.
_LARGEST_ACCELERATOR_BLOCK = 2**20
# Below the first size, a GPU's step takes as long as it takes to launch its kernels.
_DRIVEN_ACCELERATOR_BLOCKS = ((2**17, 2**16), (2**19, 2**18), (np.inf, _LARGEST_ACCELERATOR_BLOCK))
# In one array of a block, on a CPU and elsewhere. The second is 1 GiB in float64.
_MOST_VALUES = {True: 2**22, False: 2**27}


class Layout(NamedTuple):
    """Each device takes an equal run of blocks of ``size`` paths. The last may be padding.

    ``n_paths`` is None where one program serves any number.
    """

    n_paths: int | None
    size: int
    mesh: Mesh | AbstractMesh | None
    on_cpu: bool
    is_stored: bool
    reverses: bool = False
    """True if reverse mode may differentiate the run."""
    holds_tables: bool = False

    def for_paths(self, n_paths: int, most_lanes: float = np.inf) -> "Layout":
        share = ceil_divide(n_paths, self.n_devices)
        size = (_stored_size if self.is_stored else _size)(share, self.on_cpu)
        return self._replace(n_paths=n_paths, size=int(min(size, most_lanes)))

    def on(self, on_cpu: bool, width: int) -> "Layout":
        """For the platform that it is lowered for, in a batch of so many times the values."""
        # In a batch of models, a step would read both the held tables and its own.
        layout = self._replace(on_cpu=on_cpu, holds_tables=on_cpu and width < VALUES_IN_A_STEP)
        is_planned = on_cpu == self.on_cpu or self.n_paths is None
        return layout if is_planned else layout.for_paths(self.n_paths or 1)

    def narrowed(self, values_per_path: int) -> "Layout":
        """The layout with smaller blocks, if each path holds so many values."""
        most = max(SMALLEST_BLOCK, _MOST_VALUES[self.on_cpu] // values_per_path)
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

    def paths_of(self, block: Array) -> Array:
        return block * self.size + jnp.arange(self.size, dtype=jnp.uint32)

    def real_paths(self, block: Array, last_path: Array) -> Array:
        """How many lanes are not padding. Path numbers may wrap there, so they cannot tell."""
        last_block, rest = last_path // self.size, last_path % self.size + 1
        return jnp.where(block < last_block, self.size, jnp.where(block == last_block, rest, 0))


def plan(n_paths: int, devices: Devices, is_stored: bool) -> Layout:
    """For the default device, until a program is lowered for another."""
    on_cpu = default_device().platform == "cpu"
    return Layout(None, 0, _mesh_for(devices), on_cpu, is_stored).for_paths(n_paths)


def driven_lanes(n_paths: int, held_share: Any) -> int:
    """The lanes of a block in an estimate that the host drives.

    That share of its steps read tables that are summed in advance.
    """
    is_wide = held_share < _SHARE_OF_HELD_STEPS and n_paths > _FEWEST_PATHS_FOR_IT
    return WIDE_BLOCK if is_wide else _DRIVEN_BLOCK


def accelerator_lanes(n_paths: int) -> int:
    """The same, off a CPU."""
    return next(size for most, size in _DRIVEN_ACCELERATOR_BLOCKS if n_paths <= most)


def stored_lanes(n_paths: int, n_times: int, held_share: Any) -> int:
    """The lanes of a block of stored paths."""
    if driven_lanes(n_paths, held_share) == WIDE_BLOCK:
        return WIDE_BLOCK
    if n_paths > _FEWEST_PATHS_FOR_IT and n_paths * n_times >= _LARGE_STORE:
        return _LANES_OF_A_LARGE_STORE
    return _LANES_OF_A_SMALL_STORE if n_paths <= _SMALL_STORE else _DRIVEN_BLOCK


def _size(n_paths: int, on_cpu: bool) -> int:
    if on_cpu:
        return next(size for most, size in _CPU_BLOCKS if n_paths <= most)
    return min(max(SMALLEST_BLOCK, 2 ** (n_paths - 1).bit_length()), _LARGEST_ACCELERATOR_BLOCK)


def _stored_size(n_paths: int, on_cpu: bool) -> int:
    """Equal blocks, with no padding if a size near the best one allows, since that costs a copy."""
    fewest = ceil_divide(n_paths, WIDE_BLOCK if on_cpu else _LARGEST_ACCELERATOR_BLOCK)
    blocks = next((x for x in range(fewest, fewest * 5 // 4 + 1) if not n_paths % x), fewest)
    return ceil_divide(n_paths, blocks)


def ceil_divide(top: int, bottom: int) -> int:
    return -(-top // bottom)


def _mesh_for(devices: Devices) -> Mesh | AbstractMesh | None:
    """One program runs on one set of devices, so a mesh that the caller has set takes over."""
    if devices is None:
        return None
    chosen, around = _resolve(devices), jax.sharding.get_abstract_mesh()
    if around.empty:
        return None if chosen == (default_device(),) else Mesh(np.array(chosen), ("paths",))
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
