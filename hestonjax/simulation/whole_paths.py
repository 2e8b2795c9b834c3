"""``simulate``: whole paths."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, overload

import jax
import jax.numpy as jnp
from jax import Array, lax

from hestonjax.autodiff.programs import Kernel
from hestonjax.autodiff.sealing import call_kernel
from hestonjax.dynamics.leg import Move
from hestonjax.dynamics.position import Position
from hestonjax.execution.compiling import is_immediate
from hestonjax.models.basket import Basket
from hestonjax.models.heston import Heston
from hestonjax.models.parameters import assets_of
from hestonjax.models.timeline import Timeline, build_timeline
from hestonjax.products.fixings import BasketPaths, Paths
from hestonjax.sampling.uniforms import Stream, fold_key
from hestonjax.schemes.step import Scheme
from hestonjax.simulation import held_tables
from hestonjax.simulation.basket_walk import stored_basket_paths
from hestonjax.simulation.blocks import Devices
from hestonjax.simulation.guards import without_second_derivatives
from hestonjax.simulation.not_finite import check_finite
from hestonjax.simulation.request import DEFAULT_SCHEME, Request, admit
from hestonjax.simulation.walk import walk
from hestonjax.simulation.windows import stored_by_the_host
from hestonjax.support.annotations import Scalar, Times
from hestonjax.support.checks import Checks, as_years, nan_unless
from hestonjax.support.placement import follows_arguments
from hestonjax.support.records import pytree

LARGEST_OUTPUT_BYTES = 8 * 2**30


@overload
def simulate(
    key: Array,
    model: Heston,
    times: Times,
    n_paths: float,
    scheme: Scheme = ...,
    first_path: Scalar = ...,
    devices: Devices = ...,
) -> Paths: ...
@overload
def simulate(
    key: Array,
    model: Basket,
    times: Times,
    n_paths: float,
    scheme: Scheme = ...,
    first_path: Scalar = ...,
    devices: Devices = ...,
) -> BasketPaths: ...
@follows_arguments
def simulate(
    key: Array,
    model: Heston | Basket,
    times: Times,
    n_paths: float,
    scheme: Scheme = DEFAULT_SCHEME,
    first_path: Scalar = 0,
    devices: Devices = None,
) -> Paths | BasketPaths:
    """Draw exact paths, however far apart their times are.

    A path depends on the key, its number, the model, the times, the scheme and the precision. It
    does not depend on ``n_paths`` or ``devices``. Any continuous function of the result can be
    differentiated once in the model and the times.

    Args:
        key: A JAX key, such as ``jax.random.key(0)``. The same key gives the same result.
        model: A ``Heston``, ``Bates`` or ``Basket``.
        times: In years, increasing. They may start at 0.
        n_paths: How many to draw.
        scheme: How the variance is drawn. The default is exact.
        first_path: The number of the first path. Jobs with one key and different ranges of numbers
            give parts of one run.
        devices: A list of JAX devices, or a count of them, to share the paths among. It changes
            nothing beyond rounding. On one CPU you need none.

    Returns:
        ``Paths``, or ``BasketPaths`` for a basket.

    Raises:
        ValueError: If an argument is out of range. A traced one gives NaN instead. Also if the
            result would take more than 8 GiB.

    Examples:
        >>> model = hj.Heston(spot=100.0, v0=0.04, kappa=2.0, theta=0.04, sigma=0.3, rho=-0.7)
        >>> hj.simulate(jax.random.key(0), model, [0.5, 1.0], 1000).spot.shape
        (1000, 2)
    """
    times = as_years("times", times)

    def schedule(checks: Checks, _: Any) -> list[Schedule]:
        return [Schedule(checks.increasing("times", times))]

    request, _ = admit(
        key, model, schedule, n_paths, scheme, devices, first_path=first_path, stored=True
    )
    (dates,) = request.dates()
    layout, n_assets = request.layout, len(assets_of(request.model))
    check_output_size(int(request.last_path) + 1, len(dates), dates.dtype.itemsize * n_assets)
    paths: Paths | BasketPaths
    if isinstance(model, Basket):
        fields = call_kernel(_OF_A_BASKET, request, layout.size)
        paths = BasketPaths(jnp.asarray(times), *without_second_derivatives(model, fields))
    elif layout.on_cpu and layout.mesh is None and is_immediate(jax.tree.leaves(request)):
        paths = Paths(jax.device_put(times), *stored_by_the_host(request))
    else:
        fields = call_kernel(_KERNEL, request, layout.size)
        paths = Paths(jnp.asarray(times), *without_second_derivatives(model, fields))
    # A NaN stays on its path, so the last date shows it.
    check_finite("a spot", paths.spot, request.model, dates, scheme, jnp.s_[:, -1])
    return paths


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


def stored_paths(request: Request[Schedule], held: Array | None = None) -> tuple[Array, ...]:
    """Spot, variance and integral. The spot, v0 and ``first_path`` may vary by path.

    For a step, the paths may have ``held`` a leverage. The one that they hold after it comes last.
    """
    layout, (times,) = request.layout, request.dates()
    blocks = layout.blocks_per_device(request.last_path)

    def run(device: Array, request: Request[Schedule], timeline: Timeline) -> tuple[Array, ...]:
        model, (positions,) = request.model, timeline.positions
        by_block = [_by_block(x, layout.size) for x in (model.spot, model.v0, request.first_path)]

        tables = held_tables.for_a_traced_run(
            request.scheme, timeline.steps, layout, request.n_paths
        )

        def one_block(block: Array) -> tuple[Array, ...]:
            spot, v0, first = (part(block) for part in by_block)

            def record(position: Position, move: Move, _: Array) -> tuple[Position, Position]:
                position = position.stepped(model, move, spot)
                return position, position._replace(leverage=None)

            stream = Stream(fold_key(request.words), first + layout.paths_of(block), tables=tables)
            start = Position.at_start(jnp.zeros(layout.size, times.dtype))
            if timeline.readings is not None:
                ones = jnp.ones_like(start.variance)
                start = start._replace(
                    leverage=ones if held is None else _by_block(held, layout.size)(block)
                )
            end, visited = walk(request.scheme, stream, timeline, v0, record, start)
            if held is not None:
                visited = jax.tree.map(lambda field: field[None], end)
            elif len(positions) < len(timeline.steps.dt):
                visited = jax.tree.map(lambda field: field[positions], visited)
            log_return, *others = (field.T for field in jax.tree.leaves(visited))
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
_OF_A_BASKET = replace(_KERNEL, function=stored_basket_paths)
