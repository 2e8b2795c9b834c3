"""``simulate``: whole paths."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from hestonjax.autodiff.programs import Kernel
from hestonjax.autodiff.sealing import call_kernel
from hestonjax.dynamics.dividends import after_any_fall
from hestonjax.dynamics.leg import Dynamics, Move
from hestonjax.dynamics.position import Position
from hestonjax.dynamics.registry import dynamics_of
from hestonjax.execution.compiling import is_immediate
from hestonjax.models.heston import Heston
from hestonjax.models.timeline import Timeline, build_timeline
from hestonjax.products.fixings import Paths
from hestonjax.sampling.uniforms import Stream, fold_key
from hestonjax.schemes.step import Scheme
from hestonjax.simulation import held_tables
from hestonjax.simulation.blocks import Devices
from hestonjax.simulation.request import DEFAULT_SCHEME, Request, admit
from hestonjax.simulation.walk import walk
from hestonjax.simulation.windows import stored_by_the_host
from hestonjax.support.annotations import Numbers, Scalar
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
    times = as_floats("times", times)

    def schedule(checks: Checks, _: Dynamics) -> list[Schedule]:
        return [Schedule(checks.increasing("times", times))]

    request, _ = admit(
        key, model, schedule, n_paths, scheme, devices, first_path=first_path, stored=True
    )
    (dates,) = request.dates()
    check_output_size(int(request.last_path) + 1, len(dates), dates.dtype.itemsize)
    layout = request.layout
    if layout.on_cpu and layout.mesh is None and is_immediate(jax.tree.leaves(request)):
        return Paths(jax.device_put(times), *stored_by_the_host(request))
    return Paths(jnp.asarray(times), *call_kernel(_KERNEL, request, layout.size))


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
    dates: Array

    size = 1

    def with_dates(self, dates: Array) -> "Schedule":
        return Schedule(dates)


def stored_paths(request: Request[Schedule]) -> tuple[Array, ...]:
    """Spot, variance and integral. The spot, v0 and ``first_path`` may vary by path."""
    layout, (times,) = request.layout, request.dates()
    blocks, dynamics = layout.blocks_per_device(request.last_path), dynamics_of(request.model)

    def run(device: Array, request: Request[Schedule], timeline: Timeline) -> tuple[Array, ...]:
        model, (positions,) = request.model, timeline.positions
        by_block = [_by_block(x, layout.size) for x in (model.spot, model.v0, request.first_path)]

        tables = held_tables.for_a_traced_run(
            request.scheme, timeline.steps, layout, request.n_paths
        )

        def one_block(block: Array) -> tuple[Array, ...]:
            spot, v0, first = (part(block) for part in by_block)

            def record(position: Position, move: Move, _: Array) -> tuple[Position, Position]:
                leg = dynamics.next_leg(model, move, lambda: spot * jnp.exp(position.log_return))
                return (after_any_fall(position.after(leg), spot, move.fall),) * 2

            stream = Stream(fold_key(request.words), first + layout.paths_of(block), tables=tables)
            start = Position.at_start(jnp.zeros(layout.size, times.dtype))
            _, visited = walk(request.scheme, stream, timeline, v0, record, start)
            if len(positions) < len(timeline.steps.dt):
                visited = jax.tree.map(lambda field: field[positions], visited)
            log_return, *others = (field.T for field in visited)
            return nan_unless(request.valid, (spot.reshape(-1, 1) * jnp.exp(log_return), *others))

        return lax.map(one_block, device * blocks + jnp.arange(blocks, dtype=jnp.uint32))

    arrays = layout.map_devices(run, request, build_timeline(request.model, [times]))
    return tuple(x.reshape(-1, len(times))[: layout.n_paths] for x in arrays)


def _by_block(values: Array, size: int) -> Callable[[Array], Array]:
    """Gives a block its part of the values, unless there is one for all the paths."""
    if not values.ndim:
        return lambda _: values
    rows = jnp.pad(values, (0, -len(values) % size), mode="edge").reshape(-1, size)
    return lambda block: rows[block]


def _planned(request: Request, width: int, on_cpu: bool) -> Request:
    return replace(request, layout=request.layout.on(on_cpu, width))


_KERNEL = Kernel(stored_paths, drivers=Request.drivers, plan=_planned)
