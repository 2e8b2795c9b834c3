"""Cuts a fitted surface into the cells that ship, each a polynomial of low total degree.

Strips in s are cut into cells in t, each as large as its tolerance allows. Each cell is then cut
into equal slabs of beta. None straddles two patches, where the fit has a small jump.
 docs/tables.md gives the format.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from hestonjax.sampling.cell_layout import LARGEST_SCORE, STEPS_PER_UNIT, terms
from tablegen.patch_series import PatchSeries, Slope
from tablegen.surfaces import SURFACES, signed_tail

# Rounding coefficients to this share of a cell's tolerance makes them compress.
_ROUNDING = 1 / 48
_SPARE_NODES = 3
_SLABS = (*range(1, 12), 13, 15, 17, 20, 24, 28, 34, 40, 52, 68)
# The share of the tolerance for the degree in s and t: without beta, and with it.
_PLANE_SHARE = (0.9, 0.4)


class Recipe(NamedTuple):
    """``degrees`` has the total degree in (s, t) for each power of beta.

    A cell adds at most ``u_error`` in probability, and ``value_error`` in the tabulated value.
    ``warp`` makes slabs narrower towards beta = 1.
    """

    surface: str
    degrees: tuple[int, ...]
    u_error: float
    value_error: float
    warp: float = 0.0
    slope: Slope | None = None


class _Sampled(NamedTuple):
    """A cell's ends in steps of the guide, and its values and tolerances by (s, t, beta)."""

    s_ends: tuple[int, int]
    t_ends: tuple[int, int]
    values: np.ndarray
    allowed: np.ndarray
    excess: float


def build(recipe: Recipe) -> dict[str, np.ndarray]:
    fitter = _Fitter(recipe)
    cells = fitter.partition()
    coefficients, quanta = zip(*map(fitter.in_slabs, cells), strict=True)
    return {
        **_narrowed(np.concatenate(coefficients).T),
        "slabs": np.array([len(rows) for rows in coefficients], np.int16),
        "quanta": np.array(quanta),
        "s_ends": np.array([cell.s_ends for cell in cells], np.int16),
        "t_ends": np.array([cell.t_ends for cell in cells], np.int16),
        "degrees": np.array(recipe.degrees),
        "smallest_beta": np.array(fitter.series.smallest_beta),
        "pivot": np.array(SURFACES[recipe.surface].pivot),
        "warp": np.array(recipe.warp),
    }


def _narrowed(by_term: np.ndarray) -> dict[str, np.ndarray]:
    """Most terms fit in 8 or 16 bits, and then take less time to read."""
    bits = np.array([np.min_scalar_type(-np.abs(term).max() - 1).itemsize * 8 for term in by_term])
    parts = {f"int{size}": by_term[bits == size].astype(f"int{size}") for size in set(bits)}
    return {"bits": bits, **parts}


class _Nodes(NamedTuple):
    """Points on [0, 1] with both ends, where errors peak, and the maps to and from a series."""

    points: np.ndarray
    to_series: np.ndarray
    to_values: np.ndarray

    @classmethod
    def of(cls, count: int) -> "_Nodes":
        points = chebyshev.chebpts2(count) if count > 1 else np.zeros(1)
        to_values = chebyshev.chebvander(points, count - 1)
        return cls((points + 1) / 2, np.linalg.inv(to_values), to_values)


class _Fitter:
    def __init__(self, recipe: Recipe) -> None:
        self.recipe, self.series = recipe, PatchSeries.of(recipe.surface, recipe.slope)
        self.in_t = PatchSeries.of(recipe.surface, "t")
        self.plane = _Nodes.of(recipe.degrees[0] + 1 + _SPARE_NODES)
        self.whole = _Nodes.of(self.series.coefficients.shape[-1])
        self.has_beta = len(recipe.degrees) > 1
        self.slab = _Nodes.of(len(recipe.degrees) + _SPARE_NODES * self.has_beta)

    def partition(self) -> list[_Sampled]:
        cells: list[_Sampled] = []
        start, width = 0, 8
        for end in _in_steps(self.series.s_edges):
            while start < end:
                strip = functools.cache(functools.partial(self._strip, start))
                width = _best_width(strip, min(max(width, 4), end - start), end - start)
                cells += strip(width)
                start += width
        return cells

    def in_slabs(self, cell: _Sampled) -> tuple[np.ndarray, float]:
        """In the fewest slabs: whole coefficients by (slab, term), and their unit."""
        i, j, k = np.transpose(terms(self.recipe.degrees))
        warp, quantum = self.recipe.warp, 2 ** np.floor(np.log2(cell.allowed.min() * _ROUNDING))
        for slabs in _SLABS if self.has_beta else (1,):
            points = (np.arange(slabs)[:, None] + self.slab.points) / slabs
            beta = points.ravel() * (1 + warp) / (1 + warp * points.ravel())
            spread = chebyshev.chebvander(2 * beta - 1, len(self.whole.points) - 1)
            values, allowed = (x @ (spread @ self.whole.to_series).T for x in cell[2:4])
            series = _transform(values, self.plane.to_series, self.slab.to_series)
            kept, rounded = np.zeros_like(series), np.round(series[i, j, :, k] / quantum)
            kept[i, j, :, k] = rounded * quantum
            found = _transform(kept, self.plane.to_values, self.slab.to_values)
            allowed = np.maximum(allowed, cell.allowed.min(axis=-1, keepdims=True))
            excess = np.abs((found.reshape(values.shape) - values) / allowed).max()
            if excess <= max(1, 1.1 * cell.excess):
                break
        return rounded.astype(np.int64).T, quantum

    def _strip(self, low: int, width: int) -> list[_Sampled]:
        """Each cell as long in t as it can be. Empty if the strip is too wide."""
        s = (low + width * self.plane.points) / STEPS_PER_UNIT
        strips = [series.strip(s, self.whole.points) for series in (self.series, self.in_t)]
        cells: list[_Sampled] = []
        start = 0
        for end in _in_steps(self.series.t_edges):
            while start < end:
                sample = functools.partial(self._sample, strips, s, (low, low + width), start)
                cell = _longest(functools.cache(sample), end - start)
                if cell.excess > 1 and width > 1:
                    return []
                cells.append(cell)
                start = cell.t_ends[1]
        return cells

    def _sample(
        self, strips: list, s: np.ndarray, s_ends: tuple[int, int], start: int, length: int
    ) -> _Sampled:
        t = (start + length * self.plane.points) / STEPS_PER_UNIT - LARGEST_SCORE
        values, in_t = self.series.at(strips[0], t), self.in_t.at(strips[1], t)
        allowed = self._allowed(s[:, None, None], t[:, None], values, in_t)
        series = _transform(values, self.plane.to_series, np.eye(1))
        series[np.add.outer(*[range(len(series))] * 2) <= self.recipe.degrees[0]] = 0
        errors = _transform(series, self.plane.to_values, np.eye(1))[..., 0]
        excess = np.abs(errors / allowed).max() / _PLANE_SHARE[self.has_beta]
        return _Sampled(s_ends, (start, start + length), values, allowed, excess)

    def _allowed(self, s: Any, t: Any, values: np.ndarray, in_t: np.ndarray) -> np.ndarray:
        """The error in the value at which either tolerance is reached."""
        recipe, s, t = self.recipe, np.maximum(s, 1e-9), np.where(t == 0, 1e-9, t)
        u_by_t = np.abs(t) * np.exp(-t * t) / (2 * np.sqrt(-np.expm1(-t * t)))
        size = SURFACES[recipe.surface].pivot / np.expm1(s * s)
        if recipe.surface == "gamma":  # The table leaves out log(u) / shape.
            in_t = in_t + u_by_t / (-signed_tail(t) % 1 * size * s)
        allowed = np.minimum(recipe.value_error, recipe.u_error * np.maximum(in_t, 1e-3) / u_by_t)
        if recipe.surface == "poisson":  # Any root below 1 gives the count 0.
            return np.where(size + values / s < 0.5, max(recipe.value_error, 1e-4), allowed)
        return allowed


def _in_steps(edges: np.ndarray) -> list[int]:
    return np.rint((edges - edges[0]) * STEPS_PER_UNIT).astype(int).tolist()


def _best_width(strip: Callable[[int], list], width: int, most: int) -> int:
    """Downhill in the number of cells for each step of s."""
    while not strip(width):
        width = max(1, width * 3 // 4)
    while True:
        change = 1 + width // 6
        widths = (width, max(width - change, 1), min(width + change, most))
        best = min(widths, key=lambda width: len(strip(width)) / width or np.inf)
        if best == width:
            return width
        width = best


def _longest(sample: Callable[[int], _Sampled], most: int) -> _Sampled:
    length = most
    while length > 1 and sample(length).excess > 1:
        length = max(1, int(length / sample(length).excess ** 0.1))
    while length < most and sample(longer := min(length + 1 + length // 12, most)).excess <= 1:
        length = longer
    return sample(length)


def _transform(array: np.ndarray, in_plane: np.ndarray, in_beta: np.ndarray) -> np.ndarray:
    """Apply these maps along s, t and beta. The result has an axis of slabs before the last."""
    count = len(in_plane)
    array = in_plane @ (in_plane @ array.reshape(count, -1)).reshape(count, count, -1)
    return (array.reshape(-1, len(in_beta)) @ in_beta.T).reshape(count, count, -1, len(in_beta))
