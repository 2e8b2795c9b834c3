"""The forward and backward recursions of the hidden variance (Baum et al. 1970).

Every loop has the length that the plan needs, so one program serves all models. None has a reverse
mode. The backward recursion gives the gradient instead, and forward mode through it the Hessian.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from hestonjax.history import transition
from hestonjax.history.lattice import CHUNK, COLUMNS, NODES, TILES, Plan
from hestonjax.history.parameters import Parameters
from hestonjax.history.transition import Table
from hestonjax.support.loops import entry, with_entry

# The forward recursion keeps the chances of so many steps, and the backward one redoes any others.
BLOCK = 8192
_MOST_LENGTHS = 8
_SMALLEST_TOTAL, _SHIFT, _LARGEST_SHIFT = 1e-80, 200.0, 2e4
# A path is in doubt once it has been this close to being skipped.
_MARGIN = 1e6
_NEGLIGIBLE = 1e-7  # A chance, given all the returns.
_ROOM = NODES + COLUMNS  # The last tile may overhang.


class Steps(NamedTuple):
    """Only the first ``n_real`` are real.

    The commonest lengths each have a *slot* in a pool of tables, which are made once, for the step
    in ``examples``. Any other step has the slot ``n_shared``, and makes its own tables there.
    """

    returns: Array
    dts: Array
    n_real: Array
    slots: Array
    examples: Array
    n_shared: Array

    @classmethod
    def of(cls, returns: Array, dt: Array, count: Array, plan: Plan) -> "Steps":
        dts, numbers = (
            jnp.broadcast_to(dt, returns.shape),
            jnp.arange(_MOST_LENGTHS, dtype=jnp.int32),
        )
        if not dt.ndim:
            return cls(
                returns, dts, count, jnp.zeros(len(dts), jnp.int32), 0 * numbers, jnp.int32(1)
            )
        # Lengths that differ only by rounding count as one.
        keys, is_real = jnp.round(1e6 * jnp.log(dts / dts[0])), jnp.arange(len(dts)) < count
        order = jnp.argsort(keys)

        def take_the_median(slots: Array, slot: Array) -> tuple[Array, Array]:
            is_left = is_real & (slots == _MOST_LENGTHS)
            middle = order[(2 * jnp.cumsum(is_left[order]) >= is_left.sum()).argmax()]
            return jnp.where(is_left & (keys == keys[middle]), slot, slots), middle.astype(
                jnp.int32
            )

        slots, examples = lax.scan(
            take_the_median, jnp.full(len(dts), _MOST_LENGTHS, jnp.int32), numbers
        )
        wanted, room = slots.max(where=is_real, initial=0) + 1, TILES // plan.tiles.starts[-1]
        n_shared = jnp.minimum(jnp.where(wanted <= room, wanted, room - 1), _MOST_LENGTHS)
        return cls(returns, dts, count, jnp.minimum(slots, n_shared), examples, n_shared)

    def apart(self) -> "Steps":
        return self._replace(slots=0 * self.slots, n_shared=0 * self.n_shared)


class Trail(NamedTuple):
    """For each step of a block: the chances before it, their total after it, and its shift."""

    chances: Array
    totals: Array
    shifts: Array


class Filtered(NamedTuple):
    """``doubt`` is the chance, given all the returns, that the variance met an edge of the plan.

    ``starts`` has the chances before each block, and ``trail`` is that of the last.
    """

    log_likelihood: Array
    doubt: Array
    last: Array
    starts: Array
    trail: Trail


class _Pool(NamedTuple):
    """Has a table for each slot and tile. Each is made when it is first needed."""

    tables: Table
    is_made: Array

    @classmethod
    def empty(cls) -> "_Pool":
        return cls(room_for_tables(), jnp.zeros(TILES, bool))


def room_for_tables() -> Table:
    return [jnp.zeros((TILES, CHUNK, COLUMNS))] * transition.ROWS


class Filter(NamedTuple):
    model: Parameters
    plan: Plan
    steps: Steps
    is_stationary: Array

    def start(self) -> tuple[Array, Array]:
        """The chances before the first return, over a factor, and its log."""
        chances, log = self.plan.lattice.stationary(self.model)
        chances = jnp.where(self.is_stationary, chances, jnp.arange(NODES) == 0)
        return jnp.pad(chances, (0, COLUMNS)), jnp.where(self.is_stationary, log, 0)

    def forward(self, spare: Trail | None = None) -> Filtered:
        """Overwriting a ``spare`` trail saves clearing a new one."""
        chances, log = self.start()
        # It may begin at an edge.
        lattice, indices = self.plan.lattice, jnp.arange(_ROOM)
        at_edge = (indices == CHUNK + lattice.n_nodes - 1) | (
            (indices == CHUNK) & ~lattice.is_lumped
        )

        def run_block(block: Array, state: tuple) -> tuple:
            both, log, starts, trail, pool = state
            starts = with_entry(starts, block, both[0])
            both, gain, trail, pool = self._forward_over(block, both, trail, pool)
            return both, log + gain, starts, trail, pool

        length = min(len(self.steps.returns), BLOCK)
        trail = spare or Trail(jnp.zeros((length, _ROOM)), jnp.ones(length), jnp.zeros(length))
        starts = jnp.zeros((-(-len(self.steps.returns) // BLOCK), _ROOM))
        state = jnp.stack([chances, chances * at_edge]), log, starts, trail, _Pool.empty()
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
                step, (chances, total, shift) = block * BLOCK + place, entry(trail, place)
                first, last = self._active(chances)
                pool, offset = self._ready(pool, step, first, last)

                def add_tile(number: Array, both: tuple) -> tuple:
                    (earlier, state), tiles = both, self.plan.tiles
                    source, table = tiles.sources[number], entry(pool.tables, offset + number)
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
                            state,
                            step,
                            number,
                            entry(pool.tables, offset + number),
                            own[:, None] * moves,
                        )

                    # A loop of one turn or none, since a branch would copy the state.
                    turns = ((own * sums).sum() > _NEGLIGIBLE).astype(jnp.int32)
                    return _added(earlier, sums, source), lax.fori_loop(
                        0 * turns, turns, visited, state
                    )

                earlier, state = lax.fori_loop(first, last, add_tile, (jnp.zeros(_ROOM), state))
                earlier = jnp.where(chances > self.plan.faintest / _MARGIN**3, earlier / total, 0)
                return earlier, at_date(state, step, chances, earlier), pool

            carry = lax.fori_loop(0 * turn, self._length_of(block), retreat, (factors, state, pool))
            return *carry[:2], trail, carry[2]

        carry = jnp.ones(_ROOM), state, filtered.trail, _Pool.empty()
        return lax.fori_loop(jnp.int32(0), self._blocks, run_block, carry)[:2]

    def table(self, number: Array, dt: Array) -> Table:
        tiles, lattice = self.plan.tiles, self.plan.lattice
        columns = tiles.targets[number] + jnp.arange(COLUMNS)
        start = lattice.nodes(self.model, tiles.sources[number] + jnp.arange(CHUNK))[0]
        end, log_weight = lattice.nodes(self.model, columns)
        log_weight = jnp.where(columns < CHUNK + lattice.n_nodes, log_weight, -1e300)
        kind = tiles.jumps[number], tiles.parts[number]
        return transition.tabulate(self.model, start, end, log_weight, dt, *kind)

    def offset(self, step: Array) -> Array:
        """In a pool of tables, of those for this step."""
        return self.steps.slots[step] * self.plan.tiles.starts[-1]

    @property
    def is_shared(self) -> Array:
        """For each place in the pool, whether its table outlasts a step."""
        return jnp.arange(TILES) < self.steps.n_shared * self.plan.tiles.starts[-1]

    def over_tables(self, function: Callable, state: Any, step: Array, chosen: Array) -> Any:
        """Folds ``function(state, place, tile's number, step that it is made for)`` over the
        ``chosen`` places in the pool."""

        def turn(both: tuple[Any, Array]) -> tuple[Any, Array]:
            state, left = both
            place = left.argmax().astype(jnp.int32)
            slot, number = jnp.divmod(place, self.plan.tiles.starts[-1])
            at = jnp.where(slot < self.steps.n_shared, self.steps.examples[slot], step)
            return function(state, place, number, at), with_entry(left, place, jnp.bool_(False))

        return lax.while_loop(lambda both: both[1].any(), turn, (state, chosen))[0]

    @property
    def _blocks(self) -> Array:
        return -(-self.steps.n_real // BLOCK)

    def _length_of(self, block: Array) -> Array:
        return jnp.minimum(self.steps.n_real - block * BLOCK, BLOCK)

    def _active(self, chances: Array) -> tuple[Array, Array]:
        """The range of the tiles whose sources matter."""
        matters = chances[:NODES].reshape(-1, CHUNK).sum(axis=1) > self.plan.faintest
        first, last = matters.argmax(), len(matters) - matters[::-1].argmax()
        starts = self.plan.tiles.starts
        return starts[first], jnp.where(matters.any(), starts[last], starts[first])

    def _ready(self, pool: _Pool, step: Array, first: Array, last: Array) -> tuple[_Pool, Array]:
        """With the tables of these tiles for this step. Also their offset."""

        def make(tables: Table, place: Array, number: Array, at: Array) -> Table:
            return with_entry(tables, place, self.table(number, self.steps.dts[at]))

        offset, places = self.offset(step), jnp.arange(TILES)
        is_needed = (offset + first <= places) & (places < offset + last)
        tables = self.over_tables(make, pool.tables, step, is_needed & ~pool.is_made)
        return _Pool(tables, (pool.is_made | is_needed) & self.is_shared), offset

    def _forward_over(self, block: Array, both: Array, trail: Trail, pool: _Pool) -> tuple:
        """``both`` has the chances, and the part of them that is in doubt."""
        tiles = self.plan.tiles

        def advance(place: Array, state: tuple) -> tuple:
            both, log, trail, pool = state
            step, (first, last) = block * BLOCK + place, self._active(both[0])
            pool, offset = self._ready(pool, step, first, last)
            is_faint = both[0] < _MARGIN * self.plan.faintest
            both = jnp.stack([both[0], jnp.where(is_faint, both[0], both[1])])

            def shifted(state: tuple) -> tuple:
                shift = state[2] + _SHIFT

                def add_tile(number: Array, later: Array) -> Array:
                    table, log_return = (
                        entry(pool.tables, offset + number),
                        self.steps.returns[step],
                    )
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
