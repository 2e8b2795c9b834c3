"""The polynomials of a table's cells: their values, and their sums over beta.

To *contract* a cell is to sum over the powers of beta once, which leaves a short polynomial in s
and t for every lane that reads it.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hestonjax.sampling.cell_layout import Cells, terms
from hestonjax.support.fusion import by_platform, gather, materialize

_CELLS_AT_ONCE = 64


def polynomial_at(
    rows: Array, row: Array, degrees: tuple[int, ...], point: tuple, slope: int | None
) -> Array:
    """Each lane's, or its partial derivative in the coordinate of ``point`` numbered ``slope``."""
    across, along, up = point
    columns = {powers: place for place, powers in enumerate(terms(degrees))}

    def in_plane(k: int) -> Array:
        def in_t(i: int) -> Array:
            def term(j: int) -> Array:
                return gather(rows, columns[i, j, k], row)

            return _horner(term, degrees[k] - i, along, slope == 1)

        return _horner(in_t, degrees[k], across, slope == 0)

    return _horner(in_plane, len(degrees) - 1, up, slope == 2 and up is not None)


def find_slab(first_row: Array, slabs: Array, height: Array) -> tuple[Array, Array]:
    """The row, and the place in its slab."""
    slab = jnp.minimum(jnp.floor(slabs * height), slabs - 1)
    return materialize(index_of(first_row + slab)), slabs * height - slab - 0.5


def index_of(whole: Array) -> Array:
    """A whole number below 2^23, from its bits. XLA's own conversion does not vectorise."""
    return lax.bitcast_convert_type(whole.astype(jnp.float32) + 2.0**23, jnp.int32) & (2**23 - 1)


def contract(cells: Cells, height: Array, slope: bool = False) -> Array:
    """Every cell, at one height of beta. With ``slope``, its derivative within the slab."""
    return _summed(cells, *find_slab(cells.places[:, 2], cells.places[:, 3], height), slope)


def contract_for(cell: Array, cells: Cells, height: Array, slope: bool) -> Array:
    """The same, but a CPU stops at the last ``cell`` that is read, which is often an early one."""

    def in_part() -> Array:
        slabs = find_slab(cells.places[:, 2], cells.places[:, 3], height)
        size = min(_CELLS_AT_ONCE, len(cells.places))

        def add_cells(chunk: Array, contracted: Array) -> Array:
            start, plainly = chunk * size, {"allow_negative_indices": False}
            row, up = (lax.dynamic_slice_in_dim(x, start, size, 0, **plainly) for x in slabs)
            sums = _summed(cells, row, up, slope)
            return lax.dynamic_update_slice_in_dim(contracted, sums, start, 0, **plainly)

        unread = jnp.zeros((len(cells.places), len(terms(cells.degrees[:1]))), cells.rows.dtype)
        # XLA's maximum of floats is several times as fast as that of integers.
        last = cell.astype(jnp.float32).max().astype(jnp.int32)
        return lax.fori_loop(jnp.int32(0), last // size + 1, add_cells, unread)

    return by_platform(in_part, lambda: contract(cells, height, slope))


def _summed(cells: Cells, row: Array, up: Array, slope: bool) -> Array:
    counts = [len(terms([degree])) for degree in cells.degrees]

    def power(k: int) -> Array:
        block: Any = cells.rows[:, sum(counts[k + 1 :]) :][:, : counts[0]]
        block = block.at[row].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return block * (np.arange(counts[0]) < counts[k]).astype(block.dtype)[None]

    up = jnp.broadcast_to(up[:, None], (len(row), counts[0]))
    return _horner(power, len(counts) - 1, up, slope)


def _horner(coefficient: Callable[[int], Array], degree: int, x: Any, slope: bool) -> Array:
    """The polynomial, or with ``slope`` its derivative."""
    if slope and not degree:
        return jnp.zeros_like(x)
    if slope:
        return _horner(lambda power: (power + 1.0) * coefficient(power + 1), degree - 1, x, False)
    total = coefficient(degree)
    for power in reversed(range(degree)):
        total = lax.add(lax.mul(total, x), coefficient(power))
    return total
