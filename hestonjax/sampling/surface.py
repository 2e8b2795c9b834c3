"""Look-up in a tabulated function of (size, uniform) and, for the tilted families, of b.

A table is a set of cells in the coordinates (s, t, beta) that docs/tables.md describes. A look-up
is one polynomial with gathered coefficients, and needs no set-up.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hestonjax.autodiff.tangents import with_derivative, with_tangent
from hestonjax.sampling import tables
from hestonjax.sampling.cell_layout import LARGEST_SCORE, STEPS_PER_UNIT, Cells, terms, unpacked
from hestonjax.sampling.logarithm import log1p_ratio
from hestonjax.support.fusion import computed_apart, gather, materialize

# With this many terms, and this many lanes for each cell, it pays to sum over beta once a cell.
_TERMS_TO_CONTRACT = 50
_LANES_TO_CONTRACT = 2
_CELLS_AT_ONCE = 64


def _score_tangent(t: Array, uniform: tuple[Array], tangent: tuple[Array]) -> Array:
    tail, central = jnp.abs(uniform[0]), jnp.abs(t) < 1e-3
    ratio = jnp.where(central, 1 - t * t / 4, (1 - 2 * tail) / jnp.where(central, 1, jnp.abs(t)))
    return -ratio / (2 * (1 - tail)) * (tangent[0] / tail)


@with_derivative(_score_tangent)
def score(uniform: Array) -> Array:
    """The coordinate t = +-sqrt(-log(4 u (1 - u))) of a signed tail probability."""
    tail = jnp.abs(uniform)
    square = log1p_ratio((1 - 2 * tail) ** 2, 4 * tail * (1 - tail))
    return materialize(jnp.sqrt(square) * jnp.where(uniform < 0, -1, 1).astype(uniform.dtype))


def beta_of(b: Array) -> Array:
    return math.pi / jnp.sqrt(b * b + math.pi**2)


class Surface(NamedTuple):
    name: str

    @property
    def table(self) -> Mapping[str, np.ndarray]:
        return tables.load(self.name)

    @property
    def pivot(self) -> float:
        return float(self.table["pivot"])

    @property
    def smallest_size(self) -> float:
        return self.pivot / math.expm1((self.table["s_ends"][-1, 1] / STEPS_PER_UNIT) ** 2)

    def coordinate(self, size: Array) -> Array:
        """The coordinate s. Sizes below the table's smallest read its edge."""
        return _coordinate(jnp.maximum(size, self.smallest_size), self.pivot)

    def evaluate(
        self, s: Array, t: Array, beta: Array | None = None, known: Array | None = None
    ) -> Array:
        """At 1-D ``s`` and ``t``. ``beta`` is a scalar, or has a value for each lane.

        A value that is ``known`` from an earlier call only gains its derivative.
        """
        value = self._read(*lax.stop_gradient((s, t, beta))) if known is None else known
        return with_tangent(self._tangent, value, (s, t, beta))

    def _tangent(self, _: Array, point: tuple, __: tuple, tangents: tuple) -> Array:
        """Each partial once, however many directions move. With a beta, t must not move."""
        other = 1 if point[2] is None else 2
        # Apart, or XLA would store each of the gathers that the two have in common.
        slopes = [computed_apart(functools.partial(self._read, *point, at)) for at in (0, other)]
        return slopes[0] * tangents[0] + slopes[1] * tangents[other]

    @functools.partial(jax.jit, static_argnums=(0, 4))
    def _read(self, s: Array, t: Array, beta: Array | None, slope: int | None = None) -> Array:
        """The value, or its partial derivative in the coordinate numbered ``slope``."""
        cells = unpacked(self.name, s.dtype)
        # The barrier keeps XLA from storing each column apart, which would scatter a row in memory.
        rows, places = lax.optimization_barrier((cells.rows, cells.places))
        cell, degrees = _find_cell(cells, s, t), cells.degrees
        across, along = s - gather(places, 0, cell), t - gather(places, 1, cell)
        row, up, stretch = cell, None, 1.0
        if beta is not None:
            height, stretch = jax.jvp(self._height, (beta,), (jnp.ones_like(beta),))
            stretch = stretch * gather(places, 3, cell)
            long_rows = rows.shape[1] >= _TERMS_TO_CONTRACT
            if beta.ndim == 0 and long_rows and len(s) >= _LANES_TO_CONTRACT * len(places):
                rows = _contract(rows, places, degrees, height, cell, slope == 2)
                degrees = degrees[:1]
            else:
                row, up = _find_slab(gather(places, 2, cell), gather(places, 3, cell), height)
        columns = {powers: place for place, powers in enumerate(terms(degrees))}

        def in_plane(k: int) -> Array:
            def in_t(i: int) -> Array:
                def term(j: int) -> Array:
                    return gather(rows, columns[i, j, k], row)

                return _horner(term, degrees[k] - i, along, slope == 1)

            return _horner(in_t, degrees[k], across, slope == 0)

        total = _horner(in_plane, len(degrees) - 1, up, slope == 2 and up is not None)
        return materialize(total * stretch if slope == 2 else total)

    def _height(self, beta: Array) -> Array:
        """From 0 to 1, in the coordinate in which slabs are equal. NaN goes to 0."""
        lowest, warp = float(self.table["smallest_beta"]), float(self.table["warp"])
        scaled = (beta - lowest) / (1 - lowest)
        return jnp.where(scaled > 0, scaled / (1 + warp - warp * scaled), 0)


def _coordinate_tangent(s: Array, arguments: tuple, tangents: tuple) -> Array:
    size, pivot = arguments
    return -(pivot / (size + pivot)) / (2 * s) * (tangents[0] / size)


@with_derivative(_coordinate_tangent)
def _coordinate(size: Array, pivot: float) -> Array:
    return jnp.sqrt(log1p_ratio(jnp.full_like(size, pivot), size))


def _find_cell(cells: Cells, s: Array, t: Array) -> Array:
    def step(x: Array, count: int) -> Array:
        """NaN goes to 0, to keep gathers in bounds."""
        return jnp.floor(jnp.where(x > 0, jnp.minimum(x * STEPS_PER_UNIT, count - 1), 0))

    down, across = cells.guide.shape
    place = _index(step(s, down) * across + step(t + LARGEST_SCORE, across))
    return materialize(gather(cells.guide.reshape(-1, 1), 0, place).astype(jnp.int32))


def _find_slab(first_row: Array, slabs: Array, height: Array) -> tuple[Array, Array]:
    """The row, and the place in its slab."""
    slab = jnp.minimum(jnp.floor(slabs * height), slabs - 1)
    return materialize(_index(first_row + slab)), slabs * height - slab - 0.5


def _index(whole: Array) -> Array:
    """A whole number below 2^23, from its bits. XLA's own conversion does not vectorise."""
    return lax.bitcast_convert_type(whole.astype(jnp.float32) + 2.0**23, jnp.int32) & (2**23 - 1)


def _contract(
    rows: Array, places: Array, degrees: tuple, height: Array, cell: Array, slope: bool
) -> Array:
    """Each cell's polynomial in s and t at one beta, up to the last cell that is read.

    Short steps keep all lanes in the first strips, so most cells are often skipped.
    """
    counts = [len(terms([degree])) for degree in degrees]
    every_row, every_up = _find_slab(places[:, 2], places[:, 3], height)
    size = min(_CELLS_AT_ONCE, len(places))

    def add_cells(chunk: Array, contracted: Array) -> Array:
        row, up = (
            lax.dynamic_slice_in_dim(x, chunk * size, size, allow_negative_indices=False)
            for x in (every_row, every_up)
        )

        def power(k: int) -> Array:
            block = rows[:, sum(counts[k + 1 :]) :][:, : counts[0]]
            block = block.at[row].get(mode="promise_in_bounds", wrap_negative_indices=False)
            return block * (np.arange(counts[0]) < counts[k]).astype(rows.dtype)[None]

        up = jnp.broadcast_to(up[:, None], (size, counts[0]))
        sums = _horner(power, len(degrees) - 1, up, slope)
        return lax.dynamic_update_slice_in_dim(
            contracted, sums, chunk * size, 0, allow_negative_indices=False
        )

    unread = jnp.zeros((len(places), counts[0]), rows.dtype)
    # XLA's maximum of floats is several times as fast as that of integers.
    last = cell.astype(jnp.float32).max().astype(jnp.int32)
    return lax.fori_loop(jnp.int32(0), last // size + 1, add_cells, unread)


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
