"""``simulate``: whole paths."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from hestonjax.autodiff.programs import Kernel
from hestonjax.autodiff.sealing import call_kernel
from hestonjax.models.heston import Heston
from hestonjax.models.timeline import Timeline, build_timeline
from hestonjax.sampling.uniforms import Stream, fold_key
from hestonjax.schemes.step import Scheme
from hestonjax.simulation.blocks import Devices
from hestonjax.simulation.paths import Paths, Position
from hestonjax.simulation.request import DEFAULT_SCHEME, Request, admit
from hestonjax.simulation.walk import Leg, walk
from hestonjax.support.annotations import Checked, Numbers, Scalar
from hestonjax.support.checks import Checks, as_floats, nan_unless
from hestonjax.support.placement import follows_arguments
from hestonjax.support.records import pytree

LARGEST_OUTPUT_BYTES = 8 * 2**30


@follows_arguments
def simulate(
    key: Array,
    model: Heston,
    times: Numbers,
    n_paths: float,
    scheme: Scheme = DEFAULT_SCHEME,
    first_path: Scalar = 0,
    devices: Devices = None,
) -> Paths:
    """Paths ``first_path`` to ``first_path + n_paths - 1`` at the increasing ``times``.

    A path depends on the key, its number, the model, the times, the scheme and the precision,
    and not on ``n_paths`` or ``devices``. Any continuous function of the result can be
    differentiated once in the model and the times. The result may take at most 8 GiB.
    """
    schedule = Schedule(as_floats("times", times))
    request = admit(
        key, model, [schedule], n_paths, scheme, devices, first_path=first_path, stored=True
    )
    check_output_size(
        int(request.last_path) + 1, len(schedule.times), schedule.times.dtype.itemsize
    )
    return Paths(jnp.asarray(schedule.times), *call_kernel(_KERNEL, request, request.layout.size))


def check_output_size(n_paths: int, n_times: int, itemsize: int) -> None:
    size = 3 * n_paths * n_times * itemsize
    if size > LARGEST_OUTPUT_BYTES:
        raise ValueError(
            f"n_paths = {n_paths} at {n_times} times needs {size / 2**30:.3g} GiB, and the limit "
            f"is {LARGEST_OUTPUT_BYTES // 2**30} GiB: simulate in parts with first_path"
        )


@pytree
@dataclass(frozen=True)
class Schedule:
    times: Array

    _size = 1

    def _checked(self, checks: Checks) -> "Schedule":
        return Schedule(checks.increasing("times", self.times))

    @property
    def _dates(self) -> Array:
        return self.times

    def _with_dates(self, dates: Array) -> "Schedule":
        return Schedule(dates)


def stored_paths(request: Request[Schedule]) -> tuple[Array, ...]:
    """Spot, variance and integral. Both v0 and ``first_path`` may have a value for each path."""
    request = request.defused()
    layout, times = request.layout, request.contracts[0].times
    blocks = layout.blocks_per_device(request.last_path)

    def run(device: Array, request: Request[Schedule], timeline: Timeline) -> tuple[Array, ...]:
        model: Checked = request.model
        starts, firsts = (_by_block(x, layout.size) for x in (model.v0, request.first_path))
        (positions,) = timeline.positions

        def record(position: Position, leg: Leg, _: Array) -> tuple[Position, Position]:
            return (position.after(leg),) * 2

        def one_block(block: Array) -> tuple[Array, ...]:
            layout.report_block(blocks)
            stream = Stream(fold_key(request.words), firsts(block) + layout.paths_of(block))
            start = Position.at_start(jnp.zeros(layout.size, times.dtype))
            _, visited = walk(request.scheme, stream, timeline, starts(block), record, start)
            if len(positions) < len(timeline.steps.dt):
                visited = jax.tree.map(lambda field: field[positions], visited)
            return nan_unless(request.valid, visited.as_paths(times, model.spot)[1:])

        return lax.map(one_block, device * blocks + jnp.arange(blocks, dtype=jnp.uint32))

    arrays = layout.map_devices(run, request, build_timeline(request.model, [times]))
    return tuple(x.reshape(-1, len(times))[: layout.n_paths] for x in arrays)


def _by_block(values: Array, size: int) -> Callable[[Array], Array]:
    """Gives a block its part of the values, unless there is one for all the paths."""
    if not values.ndim:
        return lambda _: values
    rows = jnp.pad(values, (0, -len(values) % size)).reshape(-1, size)
    return lambda block: rows[block]


_KERNEL = Kernel(stored_paths, drivers=Request.drivers)
