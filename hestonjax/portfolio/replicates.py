"""Estimates that keep each replicate's value, so that their sums have the right errors.

Runs on one key share their random numbers. Each *replicate* is an independent share of those, so
the spread of any sum over the replicates shows its noise, whatever the terms have in common.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hestonjax.pricing.estimate import Estimate


class Replicated(NamedTuple):
    """``values`` ends in an axis with the estimate, and then each replicate's. ``allowance`` is the
    part of the standard error that they cannot show: for rare paths, rounding and bias."""

    values: np.ndarray
    allowance: np.ndarray

    @classmethod
    def of(cls, found: Estimate) -> "Replicated":
        """From a run that keeps its columns."""
        values, stderr = (np.asarray(x, np.float64) for x in found)
        return cls(values, np.sqrt(np.maximum(stderr[..., 0] ** 2 - _noise(values) ** 2, 0)))

    def estimate(self) -> Estimate:
        return Estimate(self.values[..., 0], np.hypot(_noise(self.values), self.allowance))  # type: ignore[arg-type]

    def times(self, factor: float) -> "Replicated":
        return Replicated(factor * self.values, abs(factor) * self.allowance)

    def plus(self, amount: float) -> "Replicated":
        return self._replace(values=self.values + amount)

    def minus(self, other: "Replicated") -> "Replicated":
        """For one product under two models, whose allowances are for much the same paths."""
        return Replicated(self.values - other.values, np.maximum(self.allowance, other.allowance))


def summed(parts: Sequence[Replicated], quantities: Sequence[float]) -> Replicated:
    """Longs may all lack the same rare path, and so may shorts. One need not offset the other."""
    pairs = list(zip(parts, quantities, strict=True))
    longs, shorts = (sum(max(sign * n, 0) * x.allowance for x, n in pairs) for sign in (1, -1))
    return Replicated(sum(n * x.values for x, n in pairs), np.hypot(longs, shorts))  # type: ignore[arg-type]


def stacked(parts: Sequence[Replicated], axis: int) -> Replicated:
    """Along a new axis, which counts from the first."""
    return Replicated(*(np.stack(x, axis) for x in zip(*parts, strict=True)))


def jackknife(function: Callable[..., np.ndarray], *arguments: Replicated) -> Estimate:
    """A smooth function of some estimates. Its error is from leaving out each replicate in turn."""
    count = arguments[0].values.shape[-1] - 1

    def without(x: Replicated, number: int) -> np.ndarray:
        replicates = x.values[..., 1:]
        return (replicates.sum(axis=-1) - replicates[..., number]) / (count - 1)

    others = [function(*(without(x, number) for x in arguments)) for number in range(count)]
    value = function(*(x.values[..., 0] for x in arguments))
    return Estimate(value, np.sqrt((count - 1) * np.var(others, axis=0)))  # type: ignore[arg-type]


def _noise(values: np.ndarray) -> np.ndarray:
    replicates = values[..., 1:]
    return replicates.std(axis=-1, ddof=1) / np.sqrt(replicates.shape[-1])
