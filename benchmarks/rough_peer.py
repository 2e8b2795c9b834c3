"""The peers of ``benchmarks.rough``: Gatheral's hybrid QE scheme and Euler's, in C++.

They have the variance reduction that needs no transform:

- Sobol points set the large moves of the variance's Brownian motion.
- The option on the geometric average is taken off each path, and its Black price given that path's
  variance is put back.
- Five control variates have means that follow from the forwards and the forward variances.

They are charged only for their C++ loop, and not for their Sobol points or their regression.
"""

import ctypes
import functools
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy import special, stats

SET = 2**12
"""The paths in one scrambling of the Sobol points."""
_MOST_SPANS, _PADDING, _BATCH = 12, 8, 128
_FLAGS = "-O3 -march=native -mprefer-vector-width=512 -ffast-math -fopenmp-simd -std=c++17"


class Found(NamedTuple):
    """The first two have an entry for each strike. The time is at the fastest set's pace."""

    value: np.ndarray
    stderr: np.ndarray
    n_paths: int
    seconds: float


class _Job(ctypes.Structure):
    _fields_ = (
        ("counts", ctypes.c_int64 * 6),
        ("numbers", ctypes.c_double * 4),
        ("arrays", ctypes.c_void_p * 5),
    )


@functools.cache
def _library() -> ctypes.CDLL:
    source = Path(__file__).with_suffix(".cpp")
    with tempfile.TemporaryDirectory() as folder:
        # Linked apart, or -ffast-math would switch off subnormal numbers in this whole process.
        for command in (
            ["g++", *_FLAGS.split(), "-fPIC", "-c", source, "-o", "peer.o"],
            ["g++", "-shared", "peer.o", "-o", "peer.so", "-lmvec"],
        ):
            subprocess.run(command, cwd=folder, check=True)
        return ctypes.CDLL(f"{folder}/peer.so")


def _curves(model: Any, times: np.ndarray) -> list[np.ndarray]:
    """The forward variance, and the integrals from 0 of that, of the kernel and of its square.

    They are Mittag-Leffler functions, whose series keep their digits while ``x`` is small.
    """
    a, orders = model.hurst + 0.5, np.arange(120)
    x = -model.kappa * times**a
    assert abs(x[-1]) ** (1 / a) < 8, "kappa is too large for the series"
    decay, mean_decay, kernel, mean_kernel = (
        special.rgamma(a * orders + b) for b in (1, 2, a, a + 1)
    )
    mean_square = np.convolve(kernel, kernel)[: len(orders)] / (a * orders + 2 * a - 1)
    return [
        model.theta + (model.v0 - model.theta) * polyval(x, decay),
        times * (model.theta + (model.v0 - model.theta) * polyval(x, mean_decay)),
        model.sigma * times**a * polyval(x, mean_kernel),
        model.sigma**2 * times ** (2 * a - 1) * polyval(x, mean_square),
    ]


def _principal_moves(n_spans: int) -> np.ndarray:
    """The rotation from a Brownian motion's principal components to its scaled increments."""
    middles = np.arange(n_spans) + 0.5
    return np.cos(np.outer(middles, middles) * np.pi / (n_spans + 0.5)) / np.sqrt(
        n_spans / 2 + 0.25
    )


def puts(
    model: Any, strikes: Any, fixings: np.ndarray, n_steps: int, n_sets: int, is_hybrid: bool = True
) -> Found:
    """Asian puts on evenly spaced ``fixings``, whose count divides ``n_steps``."""
    count, dt = len(fixings), fixings[-1] / n_steps
    variances, integrals, kernel, square = _curves(model, dt * np.arange(n_steps + 1))
    weights = np.sqrt(np.diff(square) / dt) if is_hybrid else np.diff(kernel) / dt
    forwards = model.spot * np.exp((model.rate - model.dividend) * fixings)
    n_spans = max(x for x in range(1, _MOST_SPANS + 1) if n_steps % x == 0)
    rotation, scores, paths = (
        _principal_moves(n_spans),
        np.empty((n_spans, SET)),
        np.empty((5, SET)),
    )
    arrays = variances, np.pad(weights, (0, _PADDING)), forwards / count, scores, paths
    shares, legs = 1 - np.arange(count) / count, np.diff(integrals[:: n_steps // count])
    simulate, times, batches = _library().simulate, [], []
    for seed in n_steps * n_sets + np.arange(n_sets):
        source = stats.qmc.Sobol(n_spans, seed=seed)
        job = _Job(
            (is_hybrid, n_steps, count, n_spans, SET, seed),
            (dt, model.hurst, model.rho, kernel[1] / dt),
            tuple(x.ctypes.data for x in arrays),
        )
        scores[:] = rotation @ special.ndtri(source.random(SET).T + 2.0**-31)
        start = time.perf_counter()
        simulate(ctypes.byref(job))
        times.append(time.perf_counter() - start)
        samples = _samples(paths, np.reshape(strikes, (-1, 1)), forwards, shares, legs)
        batches.append(samples.reshape(len(samples), -1, _BATCH).mean(axis=2))
    # A fit to the means of batches aims the controls at the noise that Sobol points leave.
    controls, payoffs = (x.T for x in np.split(np.hstack(batches), [5]))
    slopes = np.linalg.lstsq(controls - controls.mean(axis=0), payoffs - payoffs.mean(axis=0))[0]
    by_set = (payoffs - controls @ slopes).reshape(n_sets, SET // _BATCH, -1).mean(axis=1)
    by_set *= np.exp(-model.rate * fixings[-1])
    return Found(by_set.mean(axis=0), stats.sem(by_set), n_sets * SET, n_sets * min(times))


def _samples(
    paths: np.ndarray,
    strikes: np.ndarray,
    forwards: np.ndarray,
    shares: np.ndarray,
    legs: np.ndarray,
) -> np.ndarray:
    """Five controls, and then a payoff for each strike.

    ``paths`` has the arithmetic average, the log return of the geometric one, its mean and variance
    given the variance's path, and the martingale that drives that mean. Each fixing's leg has
    ``shares`` of that log return, and ``legs`` of integrated variance on average.
    """
    average, log_return, mean, variance, driver = paths
    level, deviation = stats.gmean(forwards), np.sqrt(variance + 1e-30)
    geometric, expected = level * np.exp(log_return), level * np.exp(mean + variance / 2)
    score = np.log(strikes / expected) / deviation + deviation / 2
    black = strikes * special.ndtr(score) - expected * special.ndtr(score - deviation)
    excess = np.maximum(strikes - average, 0) - np.maximum(strikes - geometric, 0)
    controls = (
        average - forwards.mean() - (geometric - expected) * (len(forwards) == 1),
        (geometric - expected) * (len(forwards) > 1),
        driver,
        driver**2 - shares**2 @ legs,
        mean + shares @ legs / 2,
    )
    return np.vstack([*controls, black + excess])
