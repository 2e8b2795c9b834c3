"""Finds the fixings that a trade needs in the files of prices."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hestonjax.io.books.times import Times
from hestonjax.io.dates.schedules import business_days
from hestonjax.io.dates.years import DAY, YEAR
from hestonjax.products.barrier import Barrier, DoubleNoTouch
from hestonjax.products.early_exercise import Bermudan
from hestonjax.products.settlement import SAME_TIME


class Seen(NamedTuple):
    """Other dates for a trade, in years, and the fixings of those that are past. For each,
    ``kept`` has the place of one of its own dates, whose lag it takes."""

    years: np.ndarray
    fixings: np.ndarray | None
    kept: np.ndarray


class Past(NamedTuple):
    today: np.datetime64
    prices: Sequence[Any]
    calendar: str

    def at(self, days: np.ndarray) -> np.ndarray | None:
        """The close on each day before today, or a row of them for a basket."""
        days = np.unique(days[days < self.today])
        if not len(days):
            return None
        if not self.prices:
            raise ValueError(f"it has a fixing on {days[0]}: give a file of prices")
        found = np.stack([x.closes[x.places(days)] for x in self.prices], axis=1)
        return found if len(self.prices) > 1 else found[:, 0]

    def of_what_matters(self, cls: type, terms: dict[str, Any], dates: Times) -> Seen | None:
        """None, unless the past that counts is not simply that of its dates."""
        days, years = dates.days, dates.since(self.today)
        if not days[0] <= self.today or (np.diff(years) <= 0).any():
            return None
        if cls is Bermudan:
            kept = np.union1d(np.flatnonzero(years >= 0), len(years) - 1)
            return Seen(years[kept], self.at(days[kept]), kept)
        if terms.get("monitoring") != "continuous" or len(days) < 2:
            return None
        end = days[-1] if days[-1] < self.today else self.today
        every = np.arange(days[0], end, DAY)
        every = every[np.is_busday(every, busdaycal=business_days(self.calendar, days[0], end))]
        if cls in (Barrier, DoubleNoTouch):
            return self._first_touch(terms, np.union1d(every, days[:1]), end, dates)
        # Each day's return stands in for the continuous variance of the past.
        every = np.union1d(every, days[days < self.today])
        years = np.append((every - self.today) / YEAR, years[years >= 0])
        return Seen(years, self.at(every), np.full(len(years), -1))

    def _first_touch(self, terms: dict, days: np.ndarray, end: np.datetime64, dates: Times) -> Seen:
        """The barrier is watched from the close of the first day. Today counts if it is known."""
        years, last = dates.since(self.today)[-1:], self.at(dates.days[-1:])
        days = days[days < self.today]
        self.at(days)
        if len(self.prices) > 1:
            raise ValueError("the past of a continuous barrier needs the prices of one asset")
        for own in self.prices:
            if end < self.today or end in own.days:
                days = np.append(days, end)
            lows, highs = _ranges(own, days, dates.days[0])
            below, above = lows <= (terms.get("lower") or 0), highs >= terms.get("upper", np.inf)
            for at in np.flatnonzero(below | above)[:1]:
                touch = (days[at] - self.today) / YEAR - SAME_TIME / 2
                fixings = [lows[at] if below[at] else highs[at], *([] if last is None else last)]
                nearest = min(np.searchsorted(dates.days, days[at]), len(dates.days) - 1)
                return Seen(np.append(touch, years), np.array(fixings), np.array([nearest, -1]))
        return Seen(years, last, np.array([-1]))


def _ranges(prices: Any, days: np.ndarray, start: np.datetime64) -> np.ndarray:
    places = prices.places(days)
    ranges = np.full((2, len(days)), np.nan) if prices.ranges is None else prices.ranges[:, places]
    ranges = np.where(days == start, prices.closes[places], ranges)
    for day in days[~(ranges > 0).all(axis=0)][:1]:
        raise ValueError(
            f"it is watched all the time, and {prices.source} has no low and high for {day}: add "
            "those, or give the trade its last date alone if it has not been touched"
        )
    return ranges
