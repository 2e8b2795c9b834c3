"""When quotes stood and when options settle, on the clock of their market.

Times are NumPy's, with no zone. Midnight stands for a date whose time is not known.
"""

from dataclasses import dataclass
from datetime import time
from typing import Any

import holidays
import numpy as np

# Standard options in the United States were dated on the Saturday after their last day until 2015,
# and a few that were listed by then for longer.
_END_OF_SATURDAYS = np.datetime64("2017-01-01")
_MINUTE, _DAY = np.timedelta64(1, "m"), np.timedelta64(1, "D")


def days_of(clock: Any) -> Any:
    return clock.astype("M8[D]")


def has_a_time(clock: Any) -> Any:
    return clock > days_of(clock)


@dataclass(frozen=True)
class Market:
    """One with no opening trades round the clock. ``holidays`` names an exchange's calendar.

    The defaults are for a market that is not known. Most exchanges keep about those hours.
    """

    zone: str | None = None
    opens: time | None = time(9, 30)
    closes: time = time(16, 0)
    holidays: str | None = None
    exercise: str | None = None

    def when_quoted(self, stamp: np.datetime64, is_literal: bool) -> np.datetime64:
        """Quotes that are saved while a market is shut are those of its last close.

        A date that ``is_literal`` stays, even if the market was shut.
        """
        day, closes = days_of(stamp), _since_midnight(self.closes)
        if self.opens is None:
            return stamp if has_a_time(stamp) else day + closes
        if self.holidays and not is_literal:
            is_early = day < stamp < day + _since_midnight(self.opens)
            last = np.busday_offset(
                day - int(is_early) * _DAY, 0, "backward", holidays=self._shut(day)
            )
            if last != day:
                return last + closes
        return min(stamp, day + closes) if has_a_time(stamp) else day + closes

    def when_settled(self, stamps: np.ndarray, at_open: Any, monthlies_at_open: Any) -> np.ndarray:
        """The two flags may differ by row. A stated time counts if the market may be open then."""
        days, closes = days_of(stamps), _since_midnight(self.closes)
        if self.opens is None:
            return np.where(has_a_time(stamps), stamps, days + closes)
        shut, opens, stated = self._shut(days), _since_midnight(self.opens), stamps - days
        # The third Friday, or the day before if that is a holiday, and the Saturday after it.
        friday = np.busday_offset(days.astype("M8[M]"), 2, "forward", "Fri")
        monthly = np.busday_offset(friday, 0, "backward", holidays=shut)
        days = np.where((days - friday == _DAY) & (days < _END_OF_SATURDAYS), monthly, days)
        slack = (15 if self.zone else 210) * _MINUTE
        usual = np.where((opens - slack <= stated) & (stated <= closes + slack), stated, closes)
        return days + np.where(at_open | (monthlies_at_open & (days == monthly)), opens, usual)

    def _shut(self, days: Any) -> np.ndarray:
        if self.holidays is None:
            return np.array([], "M8[D]")
        years = np.unique(np.append(days, days - 7 * _DAY).astype("M8[Y]").astype(int) + 1970)
        return np.array(
            [*holidays.financial_holidays(self.holidays, years=years.tolist())], "M8[D]"
        )


def _since_midnight(moment: time) -> np.timedelta64:
    return (60 * moment.hour + moment.minute) * _MINUTE
