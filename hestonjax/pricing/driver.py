"""Drives a run from the host, through programs that serve many requests.

A lone product's dates and strikes are padded to size classes, and the programs loop over the real
ones. The paths go in short tasks, which threads share and between which Ctrl-C is seen. The tasks
depend on the request alone and are added in order, so the number of cores changes nothing.
"""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hestonjax.autodiff.hoisting import hoisted
from hestonjax.estimators.estimator import Estimator
from hestonjax.execution import workers
from hestonjax.execution.compiling import Brief, lowered, programs_for
from hestonjax.models.basket import Basket, CheckedBasket
from hestonjax.models.basket_steps import steps_per_year_for
from hestonjax.models.bates import Bates
from hestonjax.models.parameters import breakpoints
from hestonjax.models.rate_curves import short_rate_of
from hestonjax.models.rough import hurst_of
from hestonjax.models.timeline import build_timeline
from hestonjax.pricing import recordings
from hestonjax.pricing.estimate import Estimate
from hestonjax.pricing.recordings import Recorder
from hestonjax.pricing.run import Run, book_of, prepared
from hestonjax.pricing.stacks import Holding, is_lone
from hestonjax.pricing.sums import Sums, merged, stream_of, sum_blocks
from hestonjax.sampling.surface import Tables
from hestonjax.schemes.joint_step import MOST_SUBSTEPS
from hestonjax.schemes.step import surfaces_of
from hestonjax.schemes.tilted_inversion import TiltedInversion
from hestonjax.simulation import held_tables
from hestonjax.simulation.blocks import (
    NARROW_BLOCK,
    accelerator_lanes,
    ceil_divide,
    driven_lanes,
)
from hestonjax.simulation.request import Request
from hestonjax.support.loops import entry, padded, scan_first

# Handing a recording over costs a price about 7% and Greeks 15%. So a run of more steps than these,
# which takes a core about a second, draws the variance in its own program.
MOST_RECORDED_STEPS = {"price": 2**24, "greeks": 2**22}
_COST_OF_AN_ASSET = 3  # In a substep of a basket, beside a plain step.
_STRIKE_CAPACITIES = (16, 256)
# In steps of a narrow block, of about 0.1 ms each. A task also has a fixed cost of a few.
_SHORTEST_TASK, _USUAL_TASK = 64, 512
_LANES_OF_A_UNIT = {True: NARROW_BLOCK, False: 2**20}  # On a CPU, and elsewhere.


class Driven(NamedTuple):
    """The results of each holding, with the quantities on a first axis."""

    estimates: list[Estimate]
    sums: Callable[[], list[Sums]]
    counts: Any


class _Job(NamedTuple):
    """If there are ``strikes``, the request's one estimator takes the first so many in turn."""

    request: Request
    tables: Tables
    strikes: Any = None
    n_strikes: Any = None

    def at(self, request: Request, number: Array) -> Request:
        if self.strikes is None:
            return request
        return replace(request, items=(request.items[0].with_strike(entry(self.strikes, number)),))

    def over_strikes(self, function: Callable[[Array], Any]) -> Any:
        """Stacks ``function(a strike's number)``."""
        if self.strikes is None:
            return function(jnp.int32(0))
        at = hoisted(lambda _, number: function(number), np.int32(0), np.int32(0), None)[0](0)
        numbers = np.arange(len(self.strikes), dtype=np.int32)
        return scan_first(self.n_strikes, lambda _, number: (None, at(number)), None, numbers)[1]

    def part(self, stacked: Any, number: Array) -> Any:
        return stacked if self.strikes is None else entry(stacked, number)


def drive(run: Run, request: Request) -> Driven:
    """The request's values must be known. The results are NumPy arrays."""
    job, shape, cost, recorder = _planned(run, request)
    (prepare, add_up, finish), leaves = programs_for(_build, (run, recorder and recorder.form), job)
    if recorder is not None:
        (record,), order = programs_for(recordings.build, *recorder)
    ready, lanes = prepare(leaves), job.request.layout.size
    blocks, n_strikes = int(request.last_path) // lanes + 1, math.prod(shape or ())
    size = ceil_divide(blocks, _count_tasks(blocks * cost))
    size = size if recorder is None else min(size, recorder.blocks_at_a_time)

    def task(first: int) -> tuple[list[Sums], Any]:
        span = np.array([first, min(size, blocks - first), 0], np.uint32)
        if recorder is None:
            found = add_up(leaves, ready, span, None)
            return found if size == blocks else jax.device_get(found)
        span[2] = recorder.rows_a_block
        with recorder.recording(record, order, span) as rows:
            found = add_up(leaves, ready, span, rows)
            return found if size == blocks else jax.tree.map(np.asarray, found)

    totals, counts = functools.reduce(merged, workers.in_order(task, range(0, blocks, size)))

    def unpadded(array: Array) -> np.ndarray:
        x = np.asarray(array)
        if shape is None:
            return x
        return x[:n_strikes].swapaxes(0, 1).reshape(x.shape[1], *shape, *x.shape[2:])

    estimates = jax.tree.map(unpadded, finish(leaves, ready, totals, counts))
    return Driven(estimates, lambda: jax.tree.map(unpadded, totals), counts)


def _count_tasks(work: int) -> int:
    """Small runs have a power of 2, which cores share evenly."""
    wanted = max(ceil_divide(work, _USUAL_TASK), 1 + (work > 2 * _SHORTEST_TASK))
    return wanted if wanted > 16 else 2 ** (wanted - 1).bit_length()


def _planned(run: Run, request: Request) -> tuple[_Job, Any, int, Recorder | None]:
    """The job, the shape of any strikes that were padded, about the cost of a block, and the
    recorder of the variance, unless the run draws that in its own program."""
    layout, scheme, n_paths = request.layout, request.scheme, int(request.last_path) + 1
    dates, betas, dtype = request.dates(), None, request.model.spot.dtype
    timeline, n_steps = None, len(np.unique(np.concatenate(dates, axis=None)))
    if request.step_bias is not None:
        last = max(x.max() for x in dates)
        n_steps += sum(int((x < last).sum()) for x in breakpoints(request.model))
    if isinstance(request.model, Basket):
        horizon: Any = np.array([max(float(x.max()) for x in dates)])
        substeps = horizon * steps_per_year_for(
            cast(CheckedBasket, request.model), horizon, n_paths, request.gain
        )
        n_steps += math.ceil(min(substeps[0], MOST_SUBSTEPS))
        n_steps *= _COST_OF_AN_ASSET * len(request.model.assets)
        if layout.on_cpu and layout.size >= NARROW_BLOCK:
            layout = layout._replace(size=driven_lanes(n_paths, 0.0))
    elif layout.on_cpu and surfaces_of(scheme, dtype == np.float64) and layout.size >= NARROW_BLOCK:
        timeline, betas, share = build_timeline(request.model, dates), held_tables.NO_BETAS, 1.0
        if n_paths * n_steps >= held_tables.FEWEST_READS:
            betas, share = held_tables.common_betas(timeline.drawn_steps, float(n_paths))
        layout = layout._replace(size=driven_lanes(n_paths, share))
    if run.keeps_columns and layout.on_cpu:
        layout, timeline = layout._replace(size=run.lanes), None
    if not layout.on_cpu and layout.size >= NARROW_BLOCK:
        layout = layout._replace(size=accelerator_lanes(n_paths))
    cost = (n_steps + 1) * len(run.orders) + run.values_per_path(request) // 4
    job, shape = _Job(request, held_tables.for_the_host(scheme, dtype, betas)), None
    has_jumps = isinstance(request.model, Bates)
    # On a GPU, loops of unknown length cost a tenth more, and each program takes 15 s to compile.
    is_padded = is_lone(request.items)
    if is_padded and not run.maps_its_function:
        job, shape = _with_strikes_padded(job, layout.size)
    request = job.request
    if is_padded:
        request = request.with_padded_items((request.items[0].padded(run.room or None),))
    layout = layout.narrowed(run.values_per_path(request if run.room else job.request))
    items = tuple(map(_without_reverse_mode, request.items)) if has_jumps else request.items
    request = replace(request, items=items, layout=layout._replace(n_paths=None))
    cost = ceil_divide(cost * layout.size, _LANES_OF_A_UNIT[layout.on_cpu])
    recorder, has_greeks = None, len(run.orders) > 1
    is_short = n_paths * n_steps <= MOST_RECORDED_STEPS["greeks" if has_greeks else "price"]
    # A recording has no memory, and its bridge lacks a rate.
    is_short &= short_rate_of(request.model) is None and hurst_of(request.model) is None
    if timeline and is_short and type(scheme) is TiltedInversion and not run.maps_its_function:
        recorder = Recorder.of(request, timeline, job.tables, has_greeks)
    # Beside a recording only jumps read the tables, and each array costs a call some time.
    tables = job.tables if recorder is None or has_jumps else {}
    return job._replace(request=request, tables=tables), shape, cost, recorder


def _without_reverse_mode(holding: Holding) -> Holding:
    """Padding of no length says so to a transform, whose derivatives then compile sooner."""
    if isinstance(holding, Estimator) and holding.inverts_a_transform and holding.n_real is None:
        return holding.padded(len(holding.dates))
    return holding


def _with_strikes_padded(job: _Job, lanes: int) -> tuple[_Job, tuple[int, ...] | None]:
    estimator: Estimator = job.request.items[0]
    if estimator.strike_name is None:
        return job, None
    strikes = getattr(estimator.contract, estimator.strike_name)
    # Many strikes on few lanes are sooner done all at once.
    capacity = next((x for x in _STRIKE_CAPACITIES if 0 < strikes.size <= x <= lanes // 4), None)
    if capacity is None:
        return job, None
    request = replace(job.request, items=(estimator.with_strike(strikes.ravel()[0]),))
    room = padded(strikes.ravel(), capacity)
    return _Job(request, job.tables, room, np.int32(strikes.size)), strikes.shape


def _build(setting: tuple[Run, Any], types: _Job) -> Iterator[jax.stages.Lowered | Brief]:
    (run, form), structures = setting, list[Any]()

    def prepare(job: _Job) -> list[Array]:
        request = prepared(job.request)

        def known(number: Array) -> list:
            own = job.at(request, number)
            return run.known(book_of(own), own)

        # Only what is new need be passed on.
        given = {id(x): at for at, x in enumerate(jax.tree.leaves(job))}
        items, of_items = jax.tree.flatten(request.items)
        places = [given.get(id(x)) for x in items]
        news = [x if at is None else None for x, at in zip(items, places, strict=True)]
        leaves, of_leaves = jax.tree.flatten((news, job.over_strikes(known)))
        structures.extend([of_leaves, of_items, places])
        return leaves

    def opened(job: _Job, ready: list[Array], number: Array) -> tuple:
        of_leaves, of_items, places = structures
        (news, known), given = of_leaves.unflatten(ready), jax.tree.leaves(job)
        pairs = zip(news, places, strict=True)
        items = of_items.unflatten(x if at is None else given[at] for x, at in pairs)
        request = job.at(replace(job.request, items=items), number)
        return book_of(request), request, job.part(known, number)

    def add_up(job: _Job, ready: list[Array], span: Array, rows: Any) -> tuple[list[Sums], Array]:
        """``span`` has the first block, the number of blocks, and the rows that each takes."""

        def samples(block: Array, number: Array) -> list[tuple[Array, ...]]:
            recording = rows and (((block - span[0]) * span[2]).astype(jnp.int32), rows)
            stream = replace(stream_of(job.request, block), tables=job.tables, recording=recording)
            book, request, known = opened(job, ready, number)
            return run.samples(book, request, known, stream)

        staged, like = hoisted(samples, np.uint32(0), np.int32(0), job.request.layout.size)
        strikes = None if job.strikes is None else (job.n_strikes, len(job.strikes))
        return sum_blocks(staged, like, job.request, span[0], span[1], strikes)

    def finish(job: _Job, ready: list[Array], totals: list[Sums], counts: Array) -> list[Estimate]:
        def estimates(number: Array) -> list[Estimate]:
            (book, request, known), own = opened(job, ready, number), job.part(totals, number)
            return run.estimates(book, request, known, own, counts.astype(float))

        return job.over_strikes(estimates)

    yield Brief(first := lowered(prepare, types))
    rows = form and form.types(types.request.model.v0.dtype)
    yield (second := lowered(add_up, types, first.out_info, np.zeros(3, np.uint32), rows))
    yield Brief(lowered(finish, types, first.out_info, *second.out_info))
