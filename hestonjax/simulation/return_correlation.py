"""The correlation of a basket's simulated log returns, pooled over paths and time."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jax import Array

from hestonjax.models.basket import Basket
from hestonjax.models.parameters import with_each_asset
from hestonjax.simulation.whole_paths import simulate

_MOST_RETURNS = 365
_MOST_PATHS_AT_ONCE, _MOST_SPOTS_AT_ONCE = 4096, 2**23
_GROUPS = 64


class Measured(NamedTuple):
    """Each is a matrix."""

    value: np.ndarray
    stderr: np.ndarray


def return_correlation(
    key: Array, basket: Basket, interval: float, horizon: float, n_paths: int
) -> Measured:
    """``n_paths`` is a power of 2, from 4,096. Cash dividends are no part of a return."""
    basket = with_each_asset(basket, lambda asset: replace(asset, cash_dividends=None))
    (times, stride), count = _times(interval, horizon), len(basket.assets)
    room = _MOST_SPOTS_AT_ONCE // (len(times) * count)
    size = min(_MOST_PATHS_AT_ONCE, 2 ** (room.bit_length() - 1))
    means, products = np.zeros(count), np.zeros((_GROUPS, count, count))
    for first in range(0, n_paths, size):
        spots = np.asarray(simulate(key, basket, times, size, first_path=first).spot, float)
        if not spots.all():
            raise ValueError("a simulated spot is too small for a float: shorten the horizon")
        returns = np.diff(np.log(spots), axis=1)[:, ::stride].reshape(_GROUPS, -1, count)
        means += returns.mean(axis=(0, 1)) * size / n_paths
        products += returns.swapaxes(1, 2) @ returns / returns.shape[1] * size / n_paths
    return _correlation(products - np.outer(means, means))


def _times(interval: float, horizon: float) -> tuple[np.ndarray, int]:
    """The times, and the stride between the returns that count. Of very many, a sample does."""
    count = int(horizon / interval * (1 + 1e-6))
    if count <= _MOST_RETURNS:
        return interval * np.arange(count + 1), 1
    sample = _MOST_RETURNS // 2
    starts = np.floor((np.arange(sample) + 0.5) * count / sample)
    return interval * np.stack([starts, starts + 1], axis=1).ravel(), 2


def _correlation(covariances: np.ndarray) -> Measured:
    """From those of independent groups of paths. The error is by the delta method."""
    deviations = np.sqrt(np.maximum(np.diag(covariances.mean(axis=0)), 0))
    scaled = covariances / np.outer(deviations, deviations)
    value, own = scaled.mean(axis=0), np.diagonal(scaled, axis1=1, axis2=2)
    influences = scaled - value * (own[:, :, None] + own[:, None]) / 2
    return Measured(value, influences.std(axis=0, ddof=1) / np.sqrt(len(scaled)))
