"""Look-up in a tabulated function of (size, uniform) and, for the tilted families, of b.

A table is a set of cells in the coordinates (s, t, beta) that docs/tables.md describes. A look-up
is one polynomial with gathered coefficients, and needs no set-up.
"""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hestonjax.autodiff.tangents import with_derivative, with_tangent
from hestonjax.sampling import tables
from hestonjax.sampling.cell_layout import LARGEST_SCORE, STEPS_PER_UNIT, Cells, terms, unpacked
from hestonjax.sampling.logarithm import log1p_ratio
from hestonjax.sampling.polynomials import (
    contract,
    contract_for,
    find_slab,
    index_of,
    polynomial_at,
)
from hestonjax.support.checks import namespace
from hestonjax.support.fusion import computed_apart, gather, materialize

# With this many terms, and this many lanes for each cell, it pays to sum over beta once a cell.
_TERMS_TO_CONTRACT = 50
_LANES_TO_CONTRACT = 2


class Held(NamedTuple):
    """What a run keeps of a table, where each step would otherwise have its own."""

    cells: tuple[Array, ...] = ()
    """The arrays of ``Cells``, so that a program need not carry them as constants."""
    betas: Array | None = None
    contracted: Any = None
    """For each of the ``betas`` in turn, every cell's polynomial in s and t."""


Tables = dict[str, Held]
_NOTHING = Held()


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
    return math.pi / namespace(b).sqrt(b * b + math.pi**2)


def is_same_beta(first: Any, second: Any) -> Any:
    """Steps of one length differ by the rounding of their dates."""
    return abs(first - second) <= 4 * float(np.finfo(first.dtype).eps) * second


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
        self,
        s: Array,
        t: Array,
        beta: Array | None = None,
        known: Array | None = None,
        tables: Tables | None = None,
    ) -> Array:
        """At 1-D ``s`` and ``t``. ``beta`` is a scalar, or has a value for each lane.

        A value that is ``known`` from an earlier call only gains its derivative.
        """
        if known is None:
            held = (tables or {}).get(self.name, _NOTHING)
            known = self._read(*lax.stop_gradient((s, t, beta)), None, held)
        return with_tangent(self._tangent, known, (s, t, beta), sparse=True)

    def contracted(self, held: Held, betas: Array) -> Held:
        """With the polynomials at each of these ``betas`` that is not NaN. Those come first."""
        cells = self._cells(held, betas.dtype)

        def add(slot: Array, every: Array) -> Array:
            return every.at[slot].set(contract(cells, self._height(betas[slot])))

        shape = (len(betas), len(cells.places), len(terms(cells.degrees[:1])))
        count = (betas == betas).sum(dtype=jnp.int32)
        every = lax.fori_loop(0 * count, count, add, jnp.zeros(shape, betas.dtype))
        return held._replace(betas=betas, contracted=every.reshape(-1, shape[-1]))

    def _tangent(self, _: Array, point: tuple, __: tuple, tangents: tuple) -> Array:
        """Each partial once, however many directions move."""
        # Apart, or XLA would store each of the gathers that they have in common.
        first, *others = (
            computed_apart(functools.partial(self._read, *point, at)) * tangent
            for at, tangent in enumerate(tangents)
            if tangent is not None
        )
        return sum(others, first)

    @functools.partial(jax.jit, static_argnums=(0, 4))
    def _read(
        self, s: Array, t: Array, beta: Array | None, slope: int | None, held: Held = _NOTHING
    ) -> Array:
        """The value, or its partial derivative in the coordinate numbered ``slope``."""
        cells = self._cells(held, s.dtype)
        cell, places = _find_cell(cells, s, t), cells.places

        def polynomial(rows: Array, row: Array, up: Array | None = None) -> Array:
            across, along = s - gather(places, 0, cell), t - gather(places, 1, cell)
            degrees = cells.degrees[:1] if up is None else cells.degrees
            return polynomial_at(rows, row, degrees, (across, along, up), slope)

        if beta is None:
            return materialize(polynomial(cells.rows, cell))

        def at_any_beta() -> Array:
            height, stretch = jax.jvp(self._height, (beta,), (jnp.ones_like(beta),))
            long_rows = cells.rows.shape[1] >= _TERMS_TO_CONTRACT
            if beta.ndim == 0 and long_rows and len(s) >= _LANES_TO_CONTRACT * len(places):
                total = polynomial(contract_for(cell, cells, height, slope == 2), cell)
            else:
                slab = find_slab(gather(places, 2, cell), gather(places, 3, cell), height)
                total = polynomial(cells.rows, *slab)
            return materialize(total * stretch * gather(places, 3, cell) if slope == 2 else total)

        if held.betas is None or beta.ndim:
            return at_any_beta()
        matches = is_same_beta(held.betas, beta)
        row = cell + len(places) * lax.argmax(matches, 0, jnp.int32)
        return lax.cond(matches.any(), lambda: polynomial(held.contracted, row), at_any_beta)

    def _cells(self, held: Held, dtype: Any) -> Cells:
        own = unpacked(self.name, dtype)
        # The barrier keeps XLA from storing each column apart, which would scatter a row in memory.
        return Cells._make([*lax.optimization_barrier(held.cells or own[:3]), own.degrees])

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
    # With the gather in its loop, this would not vectorise.
    place = computed_apart(
        lambda: index_of(step(s, down) * across + step(t + LARGEST_SCORE, across))
    )
    return materialize(gather(cells.guide.reshape(-1, 1), 0, place).astype(jnp.int32))
