"""Assembles the patches of a surface into the arrays of its table file."""

import itertools

import numpy as np

from tablegen import patches
from tablegen.runner import Runner
from tablegen.surfaces import SURFACES

# The ends cover a tail probability of 2^-53, the smallest that a uniform takes.
T_EDGES = (-6.0, -4.0, -2.8, -2.0, -1.3, -0.65, 0.0, 0.65, 1.3, 2.0, 2.7, 3.5, 4.5, 6.0)


def all_patches(name: str) -> list[patches.Patch]:
    ranges = itertools.product(*map(itertools.pairwise, (SURFACES[name].s_edges, T_EDGES)))
    return [patches.Patch(name, s_range, t_range) for s_range, t_range in ranges]


def build(name: str, runner: Runner) -> dict[str, np.ndarray]:
    fitted = runner.map(patches.fit, all_patches(name), name)
    s_count, t_count, beta_count = np.max([series.shape for series in fitted], axis=0)
    coefficients = np.zeros((len(fitted), s_count, t_count, beta_count))
    for padded, series in zip(coefficients, fitted, strict=True):
        padded[tuple(map(slice, series.shape))] = series
    return {
        "coefficients": coefficients,
        "s_edges": np.array(SURFACES[name].s_edges),
        "t_edges": np.array(T_EDGES),
        "pivot": np.array(SURFACES[name].pivot),
        "smallest_beta": np.array(SURFACES[name].smallest_beta),
    }
