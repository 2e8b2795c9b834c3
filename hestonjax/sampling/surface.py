"""Look-up in a tabulated function of (size, uniform) and, for the tilted families, of b.

A table ships as a few high-degree Chebyshev patches in the coordinates (s, t, beta) that
docs/tables.md describes. ``cut`` contracts the beta axis and cuts the patches into small cells of
low total degree, so that a look-up is one short polynomial with gathered coefficients.
"""

import functools
import itertools
import math
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

from hestonjax.sampling import tables
from hestonjax.sampling.logarithm import log1p_ratio
from hestonjax.support.fusion import materialize

# The score of a tail probability of 2^-53 is just below this.
LARGEST_SCORE = 6.0


@jax.jit
def score(uniform: Array) -> Array:
    """The coordinate t = +-sqrt(-log(4 u (1 - u))) of a signed tail probability."""
    tail = jnp.abs(uniform)
    square = log1p_ratio((1 - 2 * tail) ** 2, 4 * tail * (1 - tail))
    return materialize(jnp.sqrt(square) * jnp.where(uniform < 0, -1, 1).astype(uniform.dtype))


def beta_of(b: Array) -> Array:
    return math.pi / jnp.hypot(b, math.pi)


class Surface(NamedTuple):
    """One way to read a table: ``cuts`` cells along each side of a patch, of total ``degree``.

    ``terms`` keeps only the leading coefficients along (s, t, beta), for coarse readings.
    With ``slope`` the reading is a derivative: of the value in beta, or of s times the value in
    log size, divided by s.
    """

    name: str
    cuts: int
    degree: int
    terms: tuple[int | None, int | None, int | None] = (None, None, None)
    slope: Literal["size", "beta"] | None = None

    @property
    def table(self) -> Mapping[str, np.ndarray]:
        return tables.load(self.name)

    @property
    def pivot(self) -> float:
        return float(self.table["pivot"])

    @property
    def smallest_size(self) -> float:
        return self.pivot / math.expm1(self.table["s_edges"][-1] ** 2)

    def coordinate(self, size: Array) -> Array:
        """The coordinate s. Sizes below the table's smallest read its edge."""
        size = jnp.maximum(size, self.smallest_size)
        return jnp.sqrt(log1p_ratio(jnp.full_like(size, self.pivot), size))

    def cells(self, beta: Array | None = None) -> Array:
        """Chebyshev coefficients, indexed by (term, cell)."""
        dtype = jnp.result_type(float)
        if beta is None:
            return jnp.asarray(_fixed_cells(self, dtype))
        patches = _patches(self, dtype)
        lowest = float(self.table["smallest_beta"])
        angle = jnp.arccos(jnp.clip(2 * (beta - lowest) / (1 - lowest) - 1, -1, 1))
        basis = jnp.cos(np.arange(len(patches), dtype=dtype) * angle)
        # Accelerators multiply matrices in reduced precision unless asked.
        einsum = functools.partial(jnp.einsum, precision=lax.Precision.HIGHEST)
        return self._cut(einsum("m,mpnq->pnq", basis, patches), einsum, jnp)

    @functools.partial(jax.jit, static_argnums=0)
    def evaluate(self, cells: Array, s: Array, t: Array) -> Array:
        s_place, t_place = materialize((self._place("s_edges", s), self._place("t_edges", t)))
        rows, columns = (self.cuts * (len(self.table[axis]) - 1) for axis in ("s_edges", "t_edges"))
        row, across = _whole_and_local(s_place, rows)
        column, along = _whole_and_local(t_place, columns)
        cell = row * columns + column
        # One scalar gather a term fuses into the polynomial. A gather of whole rows does not.
        terms = iter(
            cells[term].at[cell].get(mode="promise_in_bounds", wrap_negative_indices=False)
            for term in range(len(cells))
        )
        in_s, in_t = _basis(across, self.degree), _basis(along, self.degree)
        sums = [_dot(in_t[: self.degree - i], terms) for i in range(self.degree + 1)]
        return materialize(_dot(in_s, iter(sums)))

    def _place(self, axis: str, x: Array) -> Array:
        """The position along one axis, in cells. NaN goes to 0, to keep gathers in bounds."""
        edges = self.table[axis]
        slopes, origin = self.cuts / np.diff(edges), int(np.searchsorted(edges, 0))
        place = x * float(slopes[origin])
        # Each bend acts away from 0, so that small values keep their digits.
        for patch, bend in enumerate(np.diff(slopes).tolist(), start=1):
            edge = float(edges[patch])
            beyond = jnp.maximum(x - edge, 0) if patch > origin else jnp.maximum(edge - x, 0)
            place += bend * beyond
        place += origin * self.cuts
        return jnp.where(place > 0, jnp.minimum(place, self.cuts * len(slopes)), 0)

    def _cut(self, patches: Any, einsum: Any, xp: Any) -> Any:
        """From (degree in s, patch, degree in t) to (term, cell)."""
        size, rows = self.degree + 1, len(self.table["s_edges"]) - 1
        in_s, in_t = (
            _restriction(count, self.cuts, size).astype(patches.dtype)
            for count in patches.shape[::2]
        )
        square = einsum("ianq,jcq->ianjc", einsum("iap,pnq->ianq", in_s, patches), in_t)
        places: Any = np.arange(square.size, dtype=np.int32)
        places = places.reshape(size, self.cuts, rows, -1, size, self.cuts)
        places = places.transpose(0, 4, 2, 1, 3, 5).reshape(size, size, -1)
        terms = np.concatenate([places[i, : size - i, :1] for i in range(size)])
        return xp.take(square.ravel(), xp.add(terms, places[0, :1]), mode="clip")


def _whole_and_local(place: Array, cells: int) -> tuple[Array, Array]:
    """The cell, and the position in it on [-1, 1]."""
    whole = jnp.minimum(jnp.floor(place), cells - 1)
    return whole.astype(jnp.int32), 2 * (place - whole) - 1


def _basis(x: Array, degree: int) -> list[Array]:
    """T_1(x) to T_degree(x)."""
    twice = x + x
    values = [x, twice * x - 1]
    while len(values) < degree:
        values.append(twice * values[-1] - values[-2])
    return values


def _dot(basis: list[Array], coefficients: Any) -> Array:
    total = next(coefficients)
    for value in basis:
        total = total + next(coefficients) * value
    return total


def _restriction(count: int, cuts: int, size: int) -> np.ndarray:
    """Maps ``count`` coefficients on [-1, 1] to the first ``size`` on each of its equal parts."""
    points = max(count, size)
    local = chebyshev.chebpts1(points)
    fit = np.linalg.inv(chebyshev.chebvander(local, points - 1))[:size]
    parts = (local + 1 + 2 * np.arange(cuts)[:, None]) / cuts - 1
    return np.einsum("ik,akp->iap", fit, chebyshev.chebvander(parts, count - 1))


def _size_slope(count: int, low: float, high: float) -> np.ndarray:
    """Maps the coefficients of V on [low, high] to those of (1 / s) d(s V) / d(log size)."""
    local = chebyshev.chebpts1(count)
    s = ((low + high) / 2 + (high - low) / 2 * local)[:, None]
    values = chebyshev.chebvander(local, count - 1)
    slopes = chebyshev.chebval(local, chebyshev.chebder(np.eye(count))).T * 2 / (high - low)
    return np.linalg.solve(values, (values + s * slopes) * np.expm1(-s * s) / (2 * s * s))


@functools.cache
def _patches(surface: Surface, dtype: Any) -> np.ndarray:
    """Coefficients indexed by (degree in beta, degree in s, patch, degree in t)."""
    table = surface.table
    series = table["coefficients"]
    if surface.slope == "size":
        rows = [
            _size_slope(series.shape[1], *ends) for ends in itertools.pairwise(table["s_edges"])
        ]
        operators = np.repeat(rows, len(table["t_edges"]) - 1, axis=0)
        series = (operators @ series.reshape(*series.shape[:2], -1)).reshape(series.shape)
    elif surface.slope == "beta":
        series = chebyshev.chebder(series, axis=3) * 2 / (1 - table["smallest_beta"])
    series = series[(slice(None), *map(slice, surface.terms))]
    return np.ascontiguousarray(series.transpose(3, 1, 0, 2), dtype)


@functools.cache
def _fixed_cells(surface: Surface, dtype: Any) -> np.ndarray:
    einsum = functools.partial(np.einsum, optimize=True)
    return surface._cut(_patches(surface, np.float64)[0], einsum, np).astype(dtype)
