"""The forward and backward recursions of the hidden variance (Baum et al. 1970).

Every loop has the length that the plan needs, so one program serves all models. None has a reverse
mode. The backward recursion gives the gradient instead, and forward mode through it the Hessian.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from hestonjax.history import transition
from hestonjax.history.lattice import CHUNK, COLUMNS, Capacity, Plan, capacity_for
from hestonjax.history.parameters import Parameters
from hestonjax.history.steps import Steps
from hestonjax.history.transition import Table
from hestonjax.support.loops import entry, with_entry

_SMALLEST_TOTAL, _SHIFT, _LARGEST_SHIFT = 1e-80, 200.0, 2e4
# A path is in doubt once it has been this close to being skipped.
_MARGIN = 1e6
_NEGLIGIBLE = 1e-7  # A chance, given all the returns.


class Trail(NamedTuple):
    """For each step of a block: the chances before it, their total after it, and its shift."""

    chances: Array
    totals: Array
    shifts: Array


class Filtered(NamedTuple):
    """``doubt`` is the chance, given all the returns, that the variance met an edge of the plan.

    ``starts`` has the chances before each block of steps, and ``trail`` is that of the last block.
    The backward recursion redoes the others.
    """

    log_likelihood: Array
    doubt: Array
    last: Array
    starts: Array
    trail: Trail


class _Pool(NamedTuple):
    """Has a table for each tile. Each table is made when it is first needed."""

    tables: Table
    is_made: Array

    @classmethod
    def empty(cls, length: int) -> "_Pool":
        return cls(room_for_tables(length), jnp.zeros(length, bool))


def room_for_tables(length: int) -> Table:
    return [jnp.zeros((length, CHUNK, COLUMNS))] * transition.ROWS


class Filter(NamedTuple):
    model: Parameters
    plan: Plan
    steps: Steps
    is_stationary: Array

    @property
    def capacity(self) -> Capacity:
        return capacity_for(len(self.steps.returns))

    def start(self) -> tuple[Array, Array]:
        """The chances before the first return, over a factor, and its log."""
        chances, log = self.plan.lattice.stationary(self.model, self.capacity.nodes)
        chances = jnp.where(self.is_stationary, chances, jnp.arange(len(chances)) == 0)
        # The last tile may overhang.
        return jnp.pad(chances, (0, COLUMNS)), jnp.where(self.is_stationary, log, 0)

    def forward(self, spare: Trail | None = None) -> Filtered:
        """Overwriting a ``spare`` trail saves clearing a new one."""
        chances, log = self.start()
        # It may begin at an edge.
        lattice, indices = self.plan.lattice, jnp.arange(len(chances))
        at_edge = (indices == CHUNK + lattice.n_nodes - 1) | (
            (indices == CHUNK) & ~lattice.is_lumped
        )

        def run_block(block: Array, state: tuple) -> tuple:
            both, log, starts, trail, pool = state
            starts = with_entry(starts, block, both[0])
            both, gain, trail, pool = self._forward_over(block, both, trail, pool)
            return both, log + gain, starts, trail, pool

        length, room = min(len(self.steps.returns), self.capacity.block), len(chances)
        trail = spare or Trail(jnp.zeros((length, room)), jnp.ones(length), jnp.zeros(length))
        starts = jnp.zeros((-(-len(self.steps.returns) // length), room))
        state = (
            jnp.stack([chances, chances * at_edge]),
            log,
            starts,
            trail,
            _Pool.empty(self.capacity.tiles),
        )
        both, log, starts, trail, _ = lax.fori_loop(jnp.int32(0), self._blocks, run_block, state)
        return Filtered(log, both[1].sum(), both[0], starts, trail)

    def backward(
        self, filtered: Filtered, state: Any, at_date: Callable, visit: Any = None
    ) -> tuple:
        """The *backward factors* at the start, and the last ``state``. The chances given all the
        returns are the filtered ones times those factors.

        Each step calls any ``state = visit(state, step, number, table, chances of the moves)`` for
        the tiles that matter given all the returns. It then calls
        ``state = at_date(state, step, chances, factors)`` for its start.
        """

        def run_block(turn: Array, carry: tuple) -> tuple:
            factors, state, trail, pool = carry
            block = self._blocks - 1 - turn
            if len(filtered.starts) > 1:

                def again(_: Array, both: tuple) -> tuple:
                    start = jnp.stack([filtered.starts[block]] * 2)
                    return self._forward_over(block, start, *both)[2:]

                trail, pool = lax.fori_loop(0 * turn, jnp.minimum(turn, 1), again, (trail, pool))

            def retreat(back: Array, carry: tuple) -> tuple:
                factors, state, pool = carry
                place = self._length_of(block) - 1 - back
                step, (chances, total, shift) = (
                    block * self.capacity.block + place,
                    entry(trail, place),
                )
                first, last = self._active(step, chances)
                pool = self._ready(pool, step, first, last)

                def add_tile(number: Array, both: tuple) -> tuple:
                    (earlier, state), tiles = both, self.plan.tiles
                    source, table = tiles.sources[number], entry(pool.tables, number)
                    later = lax.dynamic_slice(factors, [tiles.targets[number]], [COLUMNS])[None]
                    density = transition.density(self.model, table, self.steps.returns[step], shift)
                    own, moves = (
                        lax.dynamic_slice(chances, [source], [CHUNK]) / total,
                        density * later,
                    )
                    sums = moves.sum(axis=1)
                    if visit is None:
                        return _added(earlier, sums, source), state

                    def visited(_: Array, state: Any) -> Any:
                        return visit(
                            state, step, number, entry(pool.tables, number), own[:, None] * moves
                        )

                    # A loop of one turn or none, since a branch would copy the state.
                    turns = ((own * sums).sum() > _NEGLIGIBLE).astype(jnp.int32)
                    return _added(earlier, sums, source), lax.fori_loop(
                        0 * turns, turns, visited, state
                    )

                earlier, state = lax.fori_loop(
                    first, last, add_tile, (jnp.zeros_like(factors), state)
                )
                earlier = jnp.where(chances > self.plan.faintest / _MARGIN**3, earlier / total, 0)
                return earlier, at_date(state, step, chances, earlier), pool

            carry = lax.fori_loop(0 * turn, self._length_of(block), retreat, (factors, state, pool))
            return *carry[:2], trail, carry[2]

        carry = (
            jnp.ones_like(filtered.last),
            state,
            filtered.trail,
            _Pool.empty(self.capacity.tiles),
        )
        return lax.fori_loop(jnp.int32(0), self._blocks, run_block, carry)[:2]

    def table(self, number: Array, dt: Array) -> Table:
        tiles, lattice = self.plan.tiles, self.plan.lattice
        columns = tiles.targets[number] + jnp.arange(COLUMNS)
        start = lattice.nodes(self.model, tiles.sources[number] + jnp.arange(CHUNK))[0]
        end, log_weight = lattice.nodes(self.model, columns)
        log_weight = jnp.where(columns < CHUNK + lattice.n_nodes, log_weight, -1e300)
        kind = tiles.jumps[number], tiles.parts[number]
        return transition.tabulate(self.model, start, end, log_weight, dt, *kind)

    @property
    def is_shared(self) -> Array:
        """For each tile, whether its table outlasts a step."""
        return self.plan.tiles.slots < self.steps.n_shared

    def over_tables(self, function: Callable, state: Any, step: Array, chosen: Array) -> Any:
        """Folds ``function(state, tile's number, step that its table is made for)`` over the
        ``chosen`` tiles."""

        def turn(both: tuple[Any, Array]) -> tuple[Any, Array]:
            state, left = both
            number = left.argmax().astype(jnp.int32)
            slot = self.plan.tiles.slots[number]
            at = jnp.where(slot < self.steps.n_shared, self.steps.examples[slot], step)
            return function(state, number, at), with_entry(left, number, jnp.bool_(False))

        return lax.while_loop(lambda both: both[1].any(), turn, (state, chosen))[0]

    @property
    def _blocks(self) -> Array:
        return -(-self.steps.n_real // self.capacity.block)

    def _length_of(self, block: Array) -> Array:
        return jnp.minimum(self.steps.n_real - block * self.capacity.block, self.capacity.block)

    def _active(self, step: Array, chances: Array) -> tuple[Array, Array]:
        """The range of this step's tiles whose sources matter."""
        matters = chances[:-COLUMNS].reshape(-1, CHUNK).sum(axis=1) > self.plan.faintest
        first, last = matters.argmax(), len(matters) - matters[::-1].argmax()
        starts, offset = self.plan.tiles.starts, self.steps.slots[step] * len(matters)
        return starts[offset + first], starts[offset + jnp.where(matters.any(), last, first)]

    def _ready(self, pool: _Pool, step: Array, first: Array, last: Array) -> _Pool:
        """The pool, with the tables of these tiles for this step."""

        def make(tables: Table, number: Array, at: Array) -> Table:
            return with_entry(tables, number, self.table(number, self.steps.dts[at]))

        numbers = jnp.arange(self.capacity.tiles)
        is_needed = (first <= numbers) & (numbers < last)
        tables = self.over_tables(make, pool.tables, step, is_needed & ~pool.is_made)
        return _Pool(tables, (pool.is_made | is_needed) & self.is_shared)

    def _forward_over(self, block: Array, both: Array, trail: Trail, pool: _Pool) -> tuple:
        """``both`` has the chances, and the part of them that is in doubt."""
        tiles = self.plan.tiles

        def advance(place: Array, state: tuple) -> tuple:
            both, log, trail, pool = state
            step = block * self.capacity.block + place
            first, last = self._active(step, both[0])
            pool = self._ready(pool, step, first, last)
            is_faint = both[0] < _MARGIN * self.plan.faintest
            both = jnp.stack([both[0], jnp.where(is_faint, both[0], both[1])])

            def shifted(state: tuple) -> tuple:
                shift = state[2] + _SHIFT

                def add_tile(number: Array, later: Array) -> Array:
                    table, log_return = (entry(pool.tables, number), self.steps.returns[step])
                    density = transition.density(self.model, table, log_return, shift)
                    source = lax.dynamic_slice_in_dim(both, tiles.sources[number], CHUNK, axis=1)
                    whole, doubted = (source[:, :, None] * density[None]).sum(axis=1)
                    doubted += tiles.doubts[number] * (whole - doubted)
                    return _added(later, jnp.stack([whole, doubted]), tiles.targets[number])

                later = lax.fori_loop(first, last, add_tile, jnp.zeros_like(both))
                return later, later[0].sum(), shift

            later, total, shift = lax.while_loop(
                lambda state: (state[1] < _SMALLEST_TOTAL) & (state[2] < _LARGEST_SHIFT),
                shifted,
                (both, jnp.zeros(()), jnp.full((), -_SHIFT)),
            )
            trail = with_entry(trail, place, Trail(both[0], total, shift))
            return later * (1 / total), log + (jnp.log(total) - shift), trail, pool

        state = both, jnp.zeros(()), trail, pool
        return lax.fori_loop(0 * block, self._length_of(block), advance, state)


def _added(array: Array, values: Array, at: Array) -> Array:
    """Along the last axis."""
    old = lax.dynamic_slice_in_dim(array, at, values.shape[-1], axis=-1)
    return lax.dynamic_update_slice_in_dim(array, old + values, at, axis=-1)
