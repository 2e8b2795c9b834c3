"""The record of past prices, and how a likelihood reads prices in any form."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hestonjax.support.records import ASIDE, YEARS, pytree

DAILY = 1 / 252
"""The default dt. It is told by its identity from a dt that the caller gives."""


@pytree
@dataclass(frozen=True, kw_only=True)
class PriceHistory:
    """What ``read_prices`` gives. NumPy reads it as its ``prices``.

    Attributes:
        prices: Oldest first.
        dt: The years between two: one number, or one for each return if there are gaps. The
            likelihood uses it unless it is given another.
        dates: Those of the prices, or None if the file has none.
        column: The heading that was read.
        assumptions: All that the reader assumed.

    Examples:
        >>> weekly = hj.PriceHistory(prices=np.array([100.0, 101.0, 99.0]), dt=1 / 52)
    """

    prices: np.ndarray
    dt: float | np.ndarray = field(default=DAILY, metadata=YEARS)
    dates: np.ndarray | None = field(default=None, compare=False, metadata=ASIDE)
    column: str = field(default="", compare=False, metadata=ASIDE)
    assumptions: tuple[str, ...] = field(default=(), compare=False, metadata=ASIDE)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.prices, dtype, copy=copy)

    def __len__(self) -> int:
        return np.shape(self.prices)[0]


def prices_and_steps(prices: Any, dt: Any) -> tuple[Any, Any]:
    """From a ``PriceHistory``, a pandas Series or an array."""
    if isinstance(prices, PriceHistory):
        return prices.prices, prices.dt if dt is DAILY else dt
    dates: Any = getattr(prices, "index", None)
    if getattr(getattr(dates, "dtype", None), "kind", "") == "M" and len(dates) > 1:
        if not dates.is_monotonic_increasing:
            raise ValueError("the prices' dates must rise: sort them, or use read_prices")
        days = (dates[-1] - dates[0]).total_seconds() / 86400 / (len(dates) - 1)
        if dt is DAILY and len(dates) > 20 and not 1.2 < days < 1.8:
            raise ValueError(
                f"the prices are {days:.3g} days apart on average, which are not trading days: "
                "pass dt, or use read_prices"
            )
    return prices, dt
