"""Stored paths on a CPU, from one program that serves any number of paths and dates.

Each call of it fills a *window*: a fixed number of rows, with one step of one block in each.
"""

import functools
import itertools
import threading
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hestonjax.dynamics.move import Move
from hestonjax.dynamics.path_state import PathState
from hestonjax.execution import workers
from hestonjax.execution.compiling import lowered, programs_for
from hestonjax.models.rate_curves import packed_curves
from hestonjax.models.timeline import Timeline, build_timeline
from hestonjax.products.rates import Curves
from hestonjax.sampling.surface import Tables
from hestonjax.sampling.uniforms import Stream, fold_key
from hestonjax.schemes.step import Scheme, surfaces_of
from hestonjax.simulation import held_tables
from hestonjax.simulation.blocks import ceil_divide, stored_lanes
from hestonjax.simulation.request import Request
from hestonjax.simulation.walk import moves_of, paths_today, step_numbers, walk
from hestonjax.support.elementary import is_double
from hestonjax.support.loops import padded
from hestonjax.support.placement import default_device

# A window that holds all of a path is the fastest to transpose.
_VALUES_IN_A_WINDOW, _MOST_ROWS = 2**20, 256
_VALUES_IN_A_TASK = 2**17
# Rows that start a power of 2 apart would evict each other from a cache when they are transposed.
_SLACK = 8
# JAX takes over an array that is aligned like this, where it would copy any other.
_ALIGNMENT = 64


class _Window(NamedTuple):
    """``counts`` has the first path and the number of blocks."""

    words: Array
    tables: Tables
    timeline: Any
    counts: Any
    start: PathState
    """Where each block starts. An earlier window may have begun the only one."""
    curves: Array | None
    """Under random rates: the model's, packed."""
    times: Array | None
    """Likewise: that of each row's date."""


def stored_by_the_host(request: Request) -> tuple[Array, ...]:
    """Spot, variance and integral, and then any short rate and discount."""
    (times,), n_paths, model = request.dates(), int(request.last_path) + 1, request.model
    timeline, scheme = build_timeline(model, [times]), request.scheme
    betas, share = held_tables.common_betas(timeline.drawn_steps, float(n_paths))
    lanes = stored_lanes(n_paths, len(times), share if surfaces_of(scheme, is_double(times)) else 0)
    rows = min(_VALUES_IN_A_WINDOW // lanes, _MOST_ROWS)
    parts = list(_cut(timeline, times, rows))
    start = paths_today(model, lanes)
    tables = held_tables.for_the_host(scheme, times.dtype, np.asarray(betas))
    curves = packed_curves(model) if timeline.has_random_rates else None
    terms: Any = parts[0].timeline, np.zeros(2, np.uint32), start, curves, parts[0].times
    first, n_fields = _Window(request.words, tables, *terms), _count_fields(timeline)
    (program,), _ = programs_for(_build, scheme, first)
    outputs = [_aligned_empty((n_paths, len(times)), times.dtype) for _ in range(n_fields)]
    blocks_a_task = max(min(rows, _VALUES_IN_A_TASK // lanes) // parts[0].size, 1)
    spares = _spare_windows(n_fields, rows, lanes, times.dtype, default_device())
    paths_a_task, ended = lanes * blocks_a_task, threading.Event()

    def write(values: np.ndarray, part: _Part, begin: int, end: int) -> None:
        for block, at in enumerate(range(begin, end, lanes)):
            own = values[:, block * part.size :, : min(lanes, end - at)][:, part.rows]
            for output, field in zip(outputs, own, strict=True):
                output[at : at + lanes, part.columns] = field.T

    def fill(begin: int) -> None:
        end, state = min(begin + paths_a_task, n_paths), start
        try:
            values: Any = spares.pop()
        except IndexError:
            values = np.zeros(_shape(timeline, rows, lanes), times.dtype)
        for part in itertools.takewhile(lambda _: not ended.is_set(), parts):
            counts = [int(request.first_path) + begin, ceil_divide(end - begin, lanes)]
            terms: Any = part.timeline, np.array(counts, np.uint32), state, curves, part.times
            window = _Window(*first[:2], *terms)
            values, state = program(jax.tree.leaves(window), values)
            write(np.asarray(values), part, begin, end)
        spares.append(values)

    try:
        for _ in workers.in_order(fill, range(0, n_paths, paths_a_task)):
            pass
    finally:
        ended.set()
    return jax.device_put(tuple(outputs), may_alias=True)


class _Part(NamedTuple):
    """So many steps. Those at ``rows`` end at dates."""

    timeline: Timeline
    size: int
    rows: Any
    columns: slice
    times: Any


def _cut(timeline: Timeline, times: Array, most: int) -> Iterator[_Part]:
    (positions,), numbers = timeline.positions, step_numbers(timeline.steps.dt)
    by_step: Any = timeline._replace(positions=(), changes=None, numbers=numbers)  # type: ignore[arg-type]
    if (readings := timeline.readings) is not None:
        # To skip them in the program would copy the window.
        kept = np.flatnonzero(~np.asarray(readings.is_idle))
        by_step = jax.tree.map(
            lambda x: x[kept], by_step._replace(readings=readings._replace(is_idle=None))
        )
        positions = np.searchsorted(kept, positions)  # type: ignore[assignment]
    for begin in range(0, total := int(positions[-1]) + 1, most):
        end = min(begin + most, total)
        steps = jax.tree.map(lambda x, at=slice(begin, end): padded(x[at], most), by_step)
        columns = slice(*np.searchsorted(positions, (begin, end)))
        rows = positions[columns] - begin
        by_row = times[np.searchsorted(positions, np.arange(begin, end))]
        yield _Part(
            steps._replace(n_real=np.int32(end - begin)),
            end - begin,
            slice(len(rows)) if len(rows) == end - begin else rows,
            columns,
            padded(by_row, most) if timeline.has_random_rates else None,
        )


def _build(scheme: Scheme, types: _Window) -> Iterator[jax.stages.Lowered]:
    each, timeline = types.start.variance, types.timeline
    like = jax.ShapeDtypeStruct(_shape(timeline, len(timeline.steps.dt), each.size), each.dtype)
    yield lowered(functools.partial(_fill, scheme), types, like, donate_argnums=1)


def _fill(scheme: Scheme, window: _Window, old: Array) -> tuple[Array, PathState]:
    """The rows, which overwrite the ``old`` ones, and the state of the last block."""
    words, tables, timeline, (first_path, blocks), start, curves, times = window
    lanes, draw = len(start.variance), moves_of(None, scheme)
    if curves is not None and times is not None:
        forwards, discounts = Curves(*curves).forward(times), Curves(*curves).discount(times)

    def add_block(block: Array, both: tuple[Array, Any]) -> tuple[Array, Any]:
        def record(both: tuple, move: Move, index: Array) -> tuple[tuple, None]:
            values, path = both[0], both[1].stepped(move)
            row = timeline.n_real * block.astype(index.dtype) + index
            fields = [path.spots, path.variance, path.integral]
            if curves is not None and times is not None:
                own = path.factors["short_rate"]
                fields += [
                    forwards[index] + own.departure,
                    discounts[index] * jnp.exp(own.log_ratio),
                ]
            for at, x in enumerate(fields):
                corner = (jnp.int32(at), row, jnp.int32(0))
                values = lax.dynamic_update_slice(values, x[None, None], corner)
            # The next window goes on from Euler's own variance, which may be negative.
            return (values, replace(path, variance=move.variance)), None

        paths = first_path + block * lanes + jnp.arange(lanes, dtype=jnp.uint32)
        stream = Stream(fold_key(words), paths, tables=tables)
        return walk(draw, stream, timeline, start.driver, record, (both[0], start))[0]

    return lax.fori_loop(0 * blocks, blocks, add_block, (old, start))


def _count_fields(timeline: Timeline) -> int:
    return 5 if timeline.has_random_rates else 3


def _shape(timeline: Timeline, rows: int, lanes: int) -> tuple[int, int, int]:
    return _count_fields(timeline), rows, lanes + _SLACK


@functools.lru_cache(2)
def _spare_windows(*_: Any) -> list[Array]:
    """The windows of one kind that no thread is using. A new one would have to be cleared first."""
    return []


def _aligned_empty(shape: tuple[int, int], dtype: Any) -> np.ndarray:
    size = shape[0] * shape[1] * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    offset = -memory.ctypes.data % _ALIGNMENT
    return memory[offset : offset + size].view(dtype).reshape(shape)
