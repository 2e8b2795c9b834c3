"""The models that the tests of rough Heston share."""

import pytest

import hestonjax as hj
from benchmarks.markets import markets, with_hurst

# QuantLib's test suite has this model, and these calls for a year.
ROUGH = hj.RoughHeston(
    spot=100.0, v0=0.04, kappa=0.3, theta=0.04, sigma=0.4, rho=-0.7, hurst=0.1, rate=0.03
)
STRIKES, CALLS = [75.0, 100.0, 130.0], [28.394103, 8.336634, 0.202295]
JUMPS = {"intensity": 0.4, "jump_mean": -0.1, "jump_std": 0.1}


def exhaustive(test):
    return pytest.mark.slow(pytest.mark.exhaustive(test))


def rough_markets(count, seed, **kind):
    return [with_hurst(x, number) for number, x in enumerate(markets(count, seed, **kind))]
