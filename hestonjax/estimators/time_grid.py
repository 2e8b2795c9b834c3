"""The dates that stand in for all times, for a contract that is watched all the time."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from hestonjax.estimators.estimator import Estimator, Terms
from hestonjax.support.elementary import safe_ratio

STRIDES = (1, 2, 4)
"""Every date, every second one and every fourth one each make a grid."""
_GRADING = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class OnTimeGrid(Estimator[Terms]):
    """The model's breakpoints are on all its grids, since a dividend may last only a day."""

    aged_dates: Array | None = None

    sees_breakpoints = True

    @property
    @abstractmethod
    def steps(self) -> int:
        """How many lead up to the contract's one date."""

    def _shares(self, even: np.ndarray) -> np.ndarray:
        """Steps lengthen by an irrational ratio, so that no date ties with a round one."""
        return even * (1 + _GRADING * even) / (1 + _GRADING)

    @property
    def dates(self) -> Array:
        if self.aged_dates is not None:
            return self.aged_dates
        last = self.contract.dates
        shares = self._shares(np.arange(1, self.steps + 1) / self.steps).astype(last.dtype)
        return last * shares.reshape([1] * (last.ndim - 1) + [self.steps])

    def with_dates(self, dates: Array) -> Self:
        return super().with_dates(dates[..., -1:])

    def aged(self, time: Array, first_change: Array) -> Self:
        """The steps before the first breakpoint share the loss. One short step would be noisy."""
        shares = safe_ratio(self.dates, jnp.minimum(first_change, self.contract.dates))
        return replace(self, aged_dates=self.dates - time * jnp.minimum(shares, 1))
