"""The dates that stand in for all times, for a contract that is watched all the time."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Self

from jax import Array

from hestonjax.estimators.estimator import Estimator, Terms

STRIDES = (1, 2, 4)
"""Every date, every second one and every fourth one each make a grid."""


@dataclass(frozen=True)
class OnTimeGrid(Estimator[Terms]):
    """The model's breakpoints are on all its grids, since a dividend may last only a day."""

    aged_dates: Array | None = None

    sees_breakpoints = True

    @property
    @abstractmethod
    def steps(self) -> int:
        """How many lead up to the contract's one date."""

    @abstractmethod
    def _shares(self) -> Any:
        """Each date as a share of the last.

        They are irrational, so that none ties with a round date.
        """

    @property
    def dates(self) -> Array:
        if self.aged_dates is not None:
            return self.aged_dates
        last = self.contract.dates
        shares = self._shares().astype(last.dtype)
        return last * shares.reshape([1] * (last.ndim - 1) + [self.steps])

    def with_dates(self, dates: Array) -> Self:
        return super().with_dates(dates[..., -1:])

    def aged(self, dates: Array) -> Self:
        return replace(self, aged_dates=dates)
