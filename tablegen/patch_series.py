"""Reads the fitted patches of a surface, or of one of its slopes, on a grid of points."""

import itertools
from typing import Literal, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from tablegen import archive

Slope = Literal["size", "t", "beta"]


class PatchSeries(NamedTuple):
    """``coefficients`` is indexed by (patch and degree in s, the same in t, degree in beta)."""

    coefficients: np.ndarray
    s_edges: np.ndarray
    t_edges: np.ndarray
    smallest_beta: float

    @classmethod
    def of(cls, name: str, slope: Slope | None = None) -> "PatchSeries":
        """The slope in size is (1 / s) d(s V) / d(log size), where V is the tabulated value."""
        table = archive.read(archive.FITTED / f"{name}.npz")
        s_edges, t_edges, lowest = table["s_edges"], table["t_edges"], float(table["smallest_beta"])
        shape = table["coefficients"].shape[1:]
        series = table["coefficients"].reshape(len(s_edges) - 1, len(t_edges) - 1, *shape)
        if slope == "size":
            rows = [_size_slope(shape[0], *ends) for ends in itertools.pairwise(s_edges)]
            series = np.einsum("aip,abpjk->abijk", rows, series, optimize=True)
        elif slope == "t":
            series = chebyshev.chebder(series, axis=3) * (2 / np.diff(t_edges))[:, None, None, None]
        elif slope == "beta":
            series = chebyshev.chebder(series, axis=4) * 2 / (1 - lowest)
        series = series.transpose(0, 2, 1, 3, 4)
        return cls(
            series.reshape(np.prod(series.shape[:2]), -1, series.shape[-1]),
            s_edges,
            t_edges,
            lowest,
        )

    def strip(self, s: np.ndarray, beta: np.ndarray) -> np.ndarray:
        """The series in t at these points, indexed by (patch and degree in t, s, beta).

        Here beta is scaled to run from 0 to 1.
        """
        in_s, used = _basis(s, self.s_edges, len(self.coefficients))
        in_beta = chebyshev.chebvander(2 * beta - 1, self.coefficients.shape[-1] - 1)
        along_s = np.tensordot(in_s, self.coefficients[used], 1)
        return np.ascontiguousarray((along_s @ in_beta.T).swapaxes(0, 1))

    def at(self, strip: np.ndarray, t: np.ndarray) -> np.ndarray:
        """Values indexed by (s, t, beta)."""
        in_t, used = _basis(t, self.t_edges, len(strip))
        return np.tensordot(in_t, strip[used], 1).swapaxes(0, 1)


def _basis(x: np.ndarray, edges: np.ndarray, rows: int) -> tuple[np.ndarray, slice]:
    """The Chebyshev polynomials at points of one patch, and that patch's rows."""
    count, patch = rows // (len(edges) - 1), np.searchsorted(edges, x.mean()) - 1
    local = np.clip(2 * (x - edges[patch]) / (edges[patch + 1] - edges[patch]) - 1, -1, 1)
    return np.cos(np.outer(np.arccos(local), range(count))), slice(
        patch * count, (patch + 1) * count
    )


def _size_slope(count: int, low: float, high: float) -> np.ndarray:
    """Maps the coefficients of V on [low, high] to those of its slope in size."""
    local = chebyshev.chebpts1(count)
    s = ((low + high) / 2 + (high - low) / 2 * local)[:, None]
    values = chebyshev.chebvander(local, count - 1)
    slopes = chebyshev.chebval(local, chebyshev.chebder(np.eye(count))).T * 2 / (high - low)
    return np.linalg.solve(values, (values + s * slopes) * np.expm1(-s * s) / (2 * s * s))
