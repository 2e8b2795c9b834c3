"""Draws the variance in a program of its own, which every product of a plain call shares.

Most of a product's program would be the same step again. So one program writes a *recording*: a
row for each step of some blocks of paths, with its Jacobian if Greeks need that. The product's own
small program then reads the rows.
"""

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hestonjax.dynamics.variance import drawn_for, noise_of_the_spot
from hestonjax.execution.compiling import lowered
from hestonjax.models.timeline import Step, Timeline
from hestonjax.pricing.probes import PROBES, with_probes
from hestonjax.pricing.sums import stream_of
from hestonjax.sampling.brownian_bridge import Bridge
from hestonjax.sampling.surface import Tables
from hestonjax.schemes.derivative_rule import N_INPUTS, Recorded, recorded_step
from hestonjax.schemes.exact_step import Outcome
from hestonjax.simulation.request import Request
from hestonjax.simulation.walk import bridged_lengths
from hestonjax.support.loops import padded, with_entry

# A year of trading days fits, with its breakpoints. Wider blocks have fewer rows.
_MOST_ROWS, _VALUES_IN_AN_ARRAY = 320, 320 * 2048
# Of these a recording fills only so many at a time, if it can, and so stays in a CPU's cache.
_VALUES_AT_A_TIME = 2**18


class Form(NamedTuple):
    """What the program depends on, beside the sampling and the precision."""

    n_rows: int
    lanes: int
    has_probes: bool
    has_jacobian: bool

    def types(self, dtype: Any) -> tuple:
        """The types of a recording: the spot's uniforms and normals, and the variance's steps."""
        lanes = self.lanes + 2 * PROBES * self.has_probes
        rows: Any = jax.ShapeDtypeStruct((self.n_rows, lanes), dtype)
        slopes: Any = jax.ShapeDtypeStruct((self.n_rows, N_INPUTS, lanes), dtype)
        jacobian = Outcome(slopes, slopes, slopes) if self.has_jacobian else None
        return (rows, rows), Recorded(Outcome(rows, rows, rows), jacobian)


class Order(NamedTuple):
    """What to record. ``request`` has no model or products.

    ``steps`` has a column for each ``Step`` of any length, padded, and ``positions`` has their
    places in the timeline. ``counts`` has their number, and the number of rows that a block takes.
    """

    request: Request
    tables: Tables
    v0: Array
    steps: Any
    positions: Any
    counts: Any
    lengths: Any
    """Those of ``bridged_lengths``, by place in the timeline."""


class Recorder(NamedTuple):
    form: Form
    order: Order

    @classmethod
    def of(
        cls, request: Request, timeline: Timeline, tables: Tables, has_jacobian: bool
    ) -> "Recorder | None":
        """None if the timeline has more steps than a recording has rows, or none of any length."""
        lanes, positions = request.layout.size, np.flatnonzero(timeline.steps.dt > 0)
        n_rows = min(_MOST_ROWS, _VALUES_IN_AN_ARRAY // lanes)
        if not len(positions) or positions[-1] >= n_rows:
            return None
        counts = np.array([len(positions), positions[-1] + 1], np.int32)
        positions, directions = padded(positions.astype(np.int32), n_rows), request.sobol_directions
        directions = None if directions is None else padded(directions, n_rows)
        bare = replace(request, model=None, items=(), sobol_directions=directions)
        steps = np.array(timeline.steps)[:, positions]
        form = Form(n_rows, lanes, timeline.jumps is not None, has_jacobian)
        lengths = np.zeros(n_rows, steps.dtype)
        lengths[positions] = bridged_lengths(timeline)[positions]
        return cls(form, Order(bare, tables, request.model.v0, steps, positions, counts, lengths))

    @property
    def rows_a_block(self) -> int:
        return int(self.order.counts[1])

    @property
    def blocks_at_a_time(self) -> int:
        arrays = 5 + 3 * N_INPUTS * self.form.has_jacobian
        rows = min(_VALUES_AT_A_TIME * 5 // arrays // self.form.lanes, self.form.n_rows)
        return max(rows // self.rows_a_block, 1)

    @contextlib.contextmanager
    def recording(self, program: Any, leaves: list, span: np.ndarray) -> Iterator[tuple]:
        """The rows of the blocks in ``span``. The next recording overwrites them."""
        spares = _spare_recordings(self.form, self.order.v0.dtype)
        try:
            old = spares.pop()
        except IndexError:
            # Steps of length 0 read rows that nothing wrote, and need a valid uniform there.
            types = self.form.types(self.order.v0.dtype)
            old = jax.tree.map(lambda x: np.full(x.shape, 0.25, x.dtype), types)
        yield (rows := program(leaves, span, old))
        spares.append(rows)


def build(form: Form, types: Order) -> Iterator[jax.stages.Lowered]:
    others = np.zeros(3, np.uint32), form.types(types.v0.dtype)
    yield lowered(functools.partial(_record, form), types, *others, donate_argnums=2)


def _record(form: Form, order: Order, span: Array, old: tuple) -> tuple:
    """``span`` starts with the first block and the number of blocks."""
    scheme: Any = order.request.scheme
    n_steps, rows_a_block = order.counts

    def add_block(block: Array, rows: tuple) -> tuple:
        stream = replace(stream_of(order.request, span[0] + block), tables=order.tables)
        stream = with_probes(stream) if form.has_probes else stream

        bridge = Bridge.of(stream, order.lengths, 2)

        def add_step(number: Array, carry: tuple) -> tuple:
            (variance, rest, rows), step = carry, Step(*order.steps[:, number])
            here, position = stream.at_step(number), order.positions[number]
            if bridge is not None:
                here, rest = bridge.at(here, position, rest)
            here = drawn_for(scheme, here, step, variance)
            found = recorded_step(scheme, here, step, variance, form.has_jacobian)
            row = rows_a_block * block.astype(jnp.int32) + position
            return found.end.variance, rest, with_entry(rows, row, (noise_of_the_spot(here), found))

        start = jnp.full(stream.paths.shape, order.v0), bridge and bridge.start(), rows
        return lax.fori_loop(0 * n_steps, n_steps, add_step, start)[2]

    return lax.fori_loop(0 * span[1], span[1], add_block, old)


@functools.lru_cache(2)
def _spare_recordings(*_: Any) -> list[tuple]:
    """The recordings of one form that no thread is using."""
    return []
