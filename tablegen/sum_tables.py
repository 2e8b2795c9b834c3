"""Builds and checks hestonjax/sampling/tables/sums.npz, the quantile tables of S^P.

docs/tables.md describes the arrays.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from mpmath import mp
from numpy.polynomial.chebyshev import chebval

from tablegen import archive, sum_regimes, sum_roots
from tablegen.runner import Runner
from tablegen.sum_regimes import SMALLEST_TAIL, Regime, Segment

SHAPES = tuple(float(f"{digit}e{exponent}") for exponent in range(-5, 8) for digit in range(1, 10))
ABSOLUTE_BOUND = 1e-12
U_BOUND = 1e-10
_CHECK_POINTS = 12

Arrays = Mapping[str, np.ndarray]


def build(runner: Runner, shapes: Sequence[float] = SHAPES) -> dict[str, np.ndarray]:
    """The arrays of the table file, with one table for each shape."""
    tables = runner.map(_measured_table, list(shapes), "sums")
    arrays = _pack(shapes, [segments for segments, _ in tables])
    arrays["absolute_error"], arrays["u_error"] = np.transpose([errors for _, errors in tables])
    return arrays


def check(runner: Runner) -> dict[str, tuple[float, float]]:
    """The shipped tables' largest errors at points that the build never used, with their bounds."""
    # Results cached from an earlier file would say nothing about this one.
    errors = Runner(runner.workers).map(_check_table, list(range(len(SHAPES))), "checking sums")
    absolute_error, u_error = np.max(errors, axis=0)
    return {
        "sums, absolute error": (float(absolute_error), ABSOLUTE_BOUND),
        "sums, u-error": (float(u_error), U_BOUND),
    }


def log_quantile(arrays: Arrays, index: int, uniform: float) -> float:
    """log(quantile / scale) at a signed tail probability, as the table gives it in float64."""
    tail = np.abs(uniform)
    cell = np.count_nonzero(sum_regimes.cell_edges()[1:-1] >= tail)
    segment = arrays["guide"][index, int(uniform > 0), cell]
    regime = Regime(arrays["regime"][segment])
    variable = sum_regimes.scaled_variable(regime, tail, arrays["shift"][segment])
    position = (variable - arrays["centre"][segment]) * arrays["stretch"][segment]
    return float(chebval(position, arrays["coefficients"][segment]))


def measure(arrays: Arrays, index: int, uniforms: np.ndarray) -> tuple[float, float]:
    """One table's largest absolute error (standardised for large P) and largest u-error.

    The last exponential is taken at 50 digits: at P = 9e7, rounding the quantile itself to float64
    already moves it by up to 1e-12 standard deviations.
    """
    shape, scale = float(arrays["shape"][index]), float(arrays["scale"][index])
    errors = []
    with mp.workdps(sum_roots.WORKING_DIGITS):
        for uniform in uniforms.tolist():
            y = scale * mp.exp(log_quantile(arrays, index, uniform))
            errors.append([float(error) for error in sum_roots.residuals(shape, y, uniform)])
    absolute_error, u_error = np.abs(errors).max(axis=0)
    return absolute_error / sum_regimes.error_unit(shape), u_error


def random_uniforms(count: int, seed: int | Sequence[int]) -> np.ndarray:
    """Signed tail probabilities of alternating sign, stratified in log(-log p)."""
    low, high = np.log(-np.log([0.5, SMALLEST_TAIL]))
    fractions = (np.arange(count) + np.random.default_rng(seed).random(count)) / count
    return (-1) ** np.arange(count) * np.exp(-np.exp(low + (high - low) * fractions))


def _measured_table(shape: float) -> tuple[list[Segment], tuple[float, float]]:
    """Measured where each segment strays most from the patches, at the ends, and at random."""
    segments = sum_regimes.fit(shape)
    worst = [segment.worst_uniform for segment in segments]
    ends = [-0.5, 0.5, -SMALLEST_TAIL, SMALLEST_TAIL]
    uniforms = np.concatenate([worst, ends, random_uniforms(_CHECK_POINTS, seed=0)])
    return segments, measure(_pack([shape], [segments]), 0, uniforms)


def _check_table(index: int) -> tuple[float, float]:
    arrays = archive.read(archive.SHIPPED / "sums.npz")
    return measure(arrays, index, random_uniforms(_CHECK_POINTS, seed=(1, index)))


def _pack(shapes: Sequence[float], tables: list[list[Segment]]) -> dict[str, np.ndarray]:
    segments = [segment for table in tables for segment in table]
    width = max(segment.coefficients.size for segment in segments)
    coefficients = np.zeros((len(segments), width))
    for row, segment in zip(coefficients, segments, strict=True):
        row[: segment.coefficients.size] = segment.coefficients
    numbers = np.arange(len(segments), dtype=np.int16)
    guide = np.repeat(numbers, [segment.cells for segment in segments])
    return {
        "shape": np.array(shapes),
        "scale": np.array([sum_regimes.scale(shape) for shape in shapes]),
        "degree": np.array([table[0].coefficients.size - 1 for table in tables], np.int8),
        "domain": np.tile([SMALLEST_TAIL, 1 - SMALLEST_TAIL], (len(shapes), 1)),
        "guide": guide.reshape(len(shapes), 2, -1),
        "regime": np.array([segment.regime for segment in segments], np.int8),
        "shift": np.array([segment.shift for segment in segments]),
        "centre": np.array([segment.centre for segment in segments]),
        "stretch": np.array([segment.stretch for segment in segments]),
        "coefficients": coefficients,
    }
