"""Fits one Chebyshev patch of a surface, with the fewest nodes that meet its tolerance."""

from typing import NamedTuple

import numpy as np

from tablegen import chebyshev
from tablegen.surfaces import SURFACES, Sample, Surface

# Rounding coefficients to this share of the tolerance makes them compress fivefold.
_ROUNDING = 1 / 64


class Patch(NamedTuple):
    surface: str
    s_range: tuple[float, float]
    t_range: tuple[float, float]


def fit(patch: Patch) -> np.ndarray:
    """Coefficients indexed by degree in (s, t, beta)."""
    surface = SURFACES[patch.surface]
    counts, tolerance = _choose_counts(patch, surface)
    series = _sample(patch, surface, counts, precise=True).value
    for axis in range(3):
        series = chebyshev.coefficients(series, axis)
    quantum = 2 ** np.floor(np.log2(tolerance * _ROUNDING))
    return np.round(series / quantum) * quantum + 0.0  # Adding 0 turns -0 into 0.


def _choose_counts(patch: Patch, surface: Surface) -> tuple[list[int], float]:
    """Read the degree along each axis from a few lines in that direction."""
    decays, weight = [], 0.0
    for axis, most in enumerate(surface.most_nodes):
        probes = list(map(min, surface.probes, surface.most_nodes))
        probes[axis] = most
        lines = _sample(patch, surface, probes, precise=False)
        series = np.moveaxis(chebyshev.coefficients(lines.value, axis), axis, 0)
        decays.append(np.abs(series).reshape(most, -1).max(axis=1))
        weight = max(weight, lines.weight.max())
    tolerance = surface.u_error / max(weight, surface.u_error / surface.largest_error)
    # One spare node covers what lies between the lines.
    counts = [
        min(len(decay), int(np.flatnonzero(decay > tolerance / 2).max(initial=0)) + 2)
        for decay in decays
    ]
    return counts, tolerance


def _sample(patch: Patch, surface: Surface, counts: list[int], precise: bool) -> Sample:
    s = chebyshev.nodes(counts[0], *patch.s_range)[:, None]
    t = chebyshev.nodes(counts[1], *patch.t_range)[None, :]
    betas = chebyshev.nodes(counts[2], surface.smallest_beta, 1.0)
    layers = [surface.sample(s, t, beta, precise) for beta in betas]
    return Sample(*(np.stack(part, axis=-1) for part in zip(*layers, strict=True)))
