"""The layout of a table of cells, which tablegen writes and the look-ups read."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from hestonjax.sampling import tables

# The score of a tail probability of 2^-53 is just below this.
LARGEST_SCORE = 6.0
# Cells end on a grid this fine in s and in t, so a guide finds them with no search.
STEPS_PER_UNIT = 60


class Cells(NamedTuple):
    """A row holds the coefficients of ``terms(degrees)`` for one slab of one cell.

    They are of powers of s and t less the cell's centre, and of the place in the slab, from -1/2
    to 1/2.
    """

    rows: Any
    places: Any
    """For each cell: its centre in s and in t, its first row, and its number of slabs."""
    guide: Any
    """The cell, by step of s and step of t."""
    degrees: tuple[int, ...]


def terms(degrees: Sequence[int]) -> list[tuple[int, int, int]]:
    """Powers of (s, t, beta), given the total degree in s and t for each power of beta.

    The powers of beta run downwards, and within each the terms come in one order.
    """
    return [
        (i, total - i, k)
        for k in reversed(range(len(degrees)))
        for total in range(degrees[k] + 1)
        for i in range(total + 1)
    ]


@functools.cache
def unpacked(name: str, dtype: Any) -> Cells:
    """A file holds Chebyshev coefficients as whole numbers, which compress."""
    table = tables.load(name)
    degrees, slabs, bits = tuple(table["degrees"].tolist()), table["slabs"], table["bits"]
    s_ends, t_ends = table["s_ends"].astype(np.int32), table["t_ends"].astype(np.int32)
    ends = np.stack([s_ends / STEPS_PER_UNIT, t_ends / STEPS_PER_UNIT - LARGEST_SCORE])
    (s_half, t_half), (i, j, k) = np.diff(ends) / 2, np.transpose(terms(degrees))

    to_powers = np.zeros((max(degrees[0] + 1, len(degrees)),) * 2)
    for degree, polynomial in enumerate(np.eye(len(to_powers))):
        to_powers[degree, : degree + 1] = chebyshev.cheb2poly(polynomial)
    change = to_powers[np.ix_(i, i)] * to_powers[np.ix_(j, j)] * to_powers[np.ix_(k, k)] * 2.0**k
    series = np.concatenate([table[f"int{size}"] for size in np.unique(bits)], dtype=float)
    rows = series.T @ change[np.argsort(bits, kind="stable")]
    rows *= np.repeat(table["quanta"][:, None] / s_half**i / t_half**j, slabs, axis=0)

    places = np.column_stack([*ends.mean(axis=-1), np.cumsum(slabs) - slabs, slabs])
    by_strip = np.repeat(np.arange(len(slabs), dtype=np.int16), np.diff(t_ends)[:, 0])
    widths = np.diff(s_ends[t_ends[:, 0] == 0])[:, 0]
    guide = np.repeat(by_strip.reshape(len(widths), -1), widths, axis=0)
    return Cells(rows.astype(dtype, copy=False), places.astype(dtype), guide, degrees)
