"""``simulate``: whole paths."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, overload

import jax
import jax.numpy as jnp
from jax import Array, lax

from hestonjax.autodiff.programs import Kernel
from hestonjax.autodiff.sealing import call_kernel
from hestonjax.dynamics.move import Move
from hestonjax.dynamics.path_state import PathState
from hestonjax.execution.compiling import is_immediate
from hestonjax.models.basket import Basket, CheckedBasket
from hestonjax.models.basket_timeline import timeline_of
from hestonjax.models.further_steps import STORED_PATHS
from hestonjax.models.heston import Heston
from hestonjax.models.parameters import assets_of
from hestonjax.models.rate_curves import curves_of, short_rate_of
from hestonjax.models.timeline import Timeline
from hestonjax.products.fixings import BasketPaths, BasketRatePaths, Paths, RatePaths
from hestonjax.sampling.uniforms import PATH_NUMBERS, Stream
from hestonjax.schemes.step import Scheme
from hestonjax.simulation import held_tables
from hestonjax.simulation.blocks import Devices
from hestonjax.simulation.guards import without_second_derivatives
from hestonjax.simulation.not_finite import check_finite
from hestonjax.simulation.request import DEFAULT_SCHEME, Request, admit
from hestonjax.simulation.samplings import SAMPLINGS
from hestonjax.simulation.walk import moves_of, paths_today, walk
from hestonjax.simulation.windows import stored_by_the_host
from hestonjax.support.annotations import Sampling, Scalar, Times
from hestonjax.support.checks import Checks, as_years, namespace, nan_unless, one_of, whole_number
from hestonjax.support.placement import follows_arguments
from hestonjax.support.records import STATIC, pytree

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
    *,
    sampling: Sampling = ...,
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
    *,
    sampling: Sampling = ...,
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
    *,
    sampling: Sampling = "pseudo",
) -> Paths | BasketPaths:
    """Draw exact paths, however far apart their times are.

    A path depends on the key, its number, the model, the times, the scheme, the sampling and the
    precision. It does not depend on ``n_paths`` or ``devices``. Any continuous function of the
    result can be differentiated once in the model and the times.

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
        sampling: ``"pseudo"`` for independent paths, or any other choice of ``price``. Under
            ``"bridge"`` and ``"sobol"``, paths whose numbers differ by a multiple of 32 form one
            *replicate*, and only the replicates are independent. Take an error from their means.

    Returns:
        ``Paths``, or ``BasketPaths`` for a basket. Under a ``short_rate`` they are ``RatePaths`` or
        ``BasketRatePaths``, which show it too.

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

    one_of("sampling", sampling, SAMPLINGS)
    request, _ = admit(
        key, model, schedule, n_paths, scheme, devices, sampling, first_path, stored=True
    )
    if request.sampling == "sobol":
        reach = whole_number("with sampling='sobol', first_path", first_path, 0, PATH_NUMBERS)
        request = request.with_sobol_points(reach + int(request.last_path) + 1)
    request = request.with_further_steps(STORED_PATHS)
    (dates,) = request.dates()
    layout, n_assets = request.layout, len(assets_of(request.model))
    check_output_size(int(request.last_path) + 1, len(dates), dates.dtype.itemsize * n_assets)
    record: Any = BasketPaths if isinstance(model, Basket) else Paths
    if short_rate_of(request.model) is not None:
        record = BasketRatePaths if isinstance(model, Basket) else RatePaths
    is_plain = layout.on_cpu and layout.mesh is None and is_immediate(jax.tree.leaves(request))
    if is_plain and isinstance(model, Heston) and request.sampling == "pseudo":
        paths = record(jax.device_put(times), *stored_by_the_host(request))
    else:
        fields = on_the_device(request)
        paths = record(jnp.asarray(times), *without_second_derivatives(model, fields))
    # A NaN stays on its path, so the last date shows it.
    check_finite("a spot", paths.spot, request.model, dates, scheme, jnp.s_[:, -1])
    return paths


def on_the_device(request: Request) -> tuple[Array, ...]:
    """The result of ``stored_paths``, from one program."""
    return call_kernel(_KERNEL, request, request.layout.size)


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
    keeps_memory: bool = field(default=False, metadata=STATIC)
    reads_vix: bool = field(default=False, metadata=STATIC)

    size = 1

    @property
    def own_dates(self) -> Array:
        return self.dates

    @property
    def spans(self) -> Array:
        return namespace(self.dates).diff(self.dates, prepend=0 * self.dates[:1])

    def with_dates(self, dates: Array) -> "Schedule":
        return replace(self, dates=dates)


def stored_paths(request: Request[Schedule]) -> tuple[Array, ...]:
    """The fields of the paths after their times, and last any memory that it keeps."""

    def at_the_dates(request: Request, timeline: Timeline, stream: Stream, _: Any) -> tuple:
        def record(path: PathState, move: Move, _: Array) -> tuple[PathState, tuple]:
            path = path.stepped(move)
            memory = path.memory if request.items[0].keeps_memory else None
            return path, (path.log_return, path.variance, path.integral, path.rates, memory)

        model, (positions,) = request.model, timeline.positions
        today = paths_today(model, request.layout.size)
        draw = moves_of(model, request.scheme)
        _, visited = walk(draw, stream, timeline, today.driver, record, today)
        if len(positions) < len(timeline.steps.dt):
            visited = jax.tree.map(lambda x: x[positions], visited)
        log_return, *others, rates, memory = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), visited)
        if rates is not None:
            others += curves_of(model).shown(request.dates()[0][None], rates)
        others += [] if memory is None else [memory]
        spots = jnp.broadcast_to(today.start.squeeze(), log_return.shape) * jnp.exp(log_return)
        if not isinstance(model, CheckedBasket):
            return spots, *others
        return model.level(jnp.moveaxis(spots, -1, 0)), spots, *others

    return over_blocks(at_the_dates, request, None)


def over_blocks(
    function: Callable[[Request, Timeline, Stream, Any], Any], request: Request, by_path: Any
) -> Any:
    """Joins ``function(request, timeline, a block's stream, its part of by_path)`` over the blocks.

    ``by_path`` and the results have the paths on their first axis. So may ``request.first_path``.
    """
    layout, blocks = request.layout, request.layout.blocks_per_device(request.last_path)

    def run(device: Array, request: Request, timeline: Timeline, by_path: Any) -> Any:
        parts = jax.tree.map(lambda x: _by_block(x, layout.size), (request.first_path, by_path))
        tables = held_tables.for_a_traced_run(
            request.scheme, timeline.drawn_steps, layout, request.n_paths
        )

        def one_block(block: Array) -> Any:
            first, own = jax.tree.map(lambda part: part(block), parts)
            stream = replace(request.stream(first + layout.paths_of(block)), tables=tables)
            return nan_unless(request.valid, function(request, timeline, stream, own))

        return lax.map(one_block, device * blocks + jnp.arange(blocks, dtype=jnp.uint32))

    timeline = timeline_of(request.model, request.dates())
    arrays = layout.map_devices(run, request, timeline, by_path)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[3:])[: layout.n_paths], arrays)


def _by_block(values: Array, size: int) -> Callable[[Array], Array]:
    """Gives a block its part of the values, unless there is one for all the paths."""
    if not values.ndim:
        return lambda _: values
    room = [(0, -len(values) % size)] + [(0, 0)] * (values.ndim - 1)
    rows = jnp.pad(values, room, mode="edge").reshape(-1, size, *values.shape[1:])
    return lambda block: rows[block]


def _planned(request: Request, width: int, on_cpu: bool) -> Request:
    return replace(request, layout=request.layout.on(on_cpu, width))


_KERNEL = Kernel(stored_paths, drivers=Request.drivers, plan=_planned)
