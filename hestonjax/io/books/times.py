"""The times in a trade's terms, as they are typed: years, dates, schedules and lags."""

import re
from datetime import date
from typing import Any, NamedTuple

import numpy as np

from hestonjax.io.dates.schedules import MOST_YEARS, business_days, is_a_schedule, schedule_in
from hestonjax.io.dates.years import DAY, YEAR, day_of
from hestonjax.io.files.json_files import as_typed, is_a_number

_LAG = re.compile(r"(?i)(\d{1,4}) (business |calendar )?days?(?: on (.{1,100}))?")
_NO_DAY = np.datetime64("NaT", "D")


class Times(NamedTuple):
    """Each is one of the ``days``, or else NaT there and one of the ``years``."""

    days: np.ndarray
    years: np.ndarray

    @classmethod
    def of_days(cls, days: np.ndarray) -> "Times":
        return cls(days, np.zeros(days.shape))

    @classmethod
    def typed(cls, name: str, value: Any, calendar: str) -> "Times":
        """From one time, one schedule, or a list of those."""
        if isinstance(value, np.ndarray) and value.dtype.kind == "f":
            return cls(np.full(value.shape, _NO_DAY), value)
        if not isinstance(value, list | tuple | np.ndarray):
            return _one(name, value, calendar)
        if not len(value):
            raise ValueError(f"{name} must have at least one date")
        parts = zip(*(_one(name, x, calendar) for x in value), strict=True)
        return cls(*(np.concatenate([np.ravel(x) for x in own]) for own in parts))

    def since(self, today: np.datetime64 | None) -> np.ndarray:
        is_dated = ~np.isnat(self.days)
        if not is_dated.any():
            return self.years
        return np.where(is_dated, (self.days - known(today)) / YEAR, self.years)

    def on_the_calendar(self, today: np.datetime64 | None) -> np.ndarray:
        return known(today) + np.round(365 * self.since(today)).astype(int) * DAY


class Lag(NamedTuple):
    """So many ``days``, which are business days if there is a ``calendar``. Or else ``times``:
    years from each date, or the dates of the payments."""

    days: int = 0
    calendar: str | None = None
    times: Times | None = None

    @classmethod
    def typed(cls, value: Any, calendar: str) -> "Lag":
        if isinstance(value, str) and (found := _LAG.fullmatch(" ".join(value.split()))):
            is_business = (found[2] or "").lower().startswith("b") or found[3]
            return cls(int(found[1]), (found[3] or calendar) if is_business else None)
        try:
            times = Times.typed("payment_lag", value, calendar)
        except ValueError:
            times = None
        if times is None or ((times.years >= 1) & (times.years % 1 == 0)).any():
            raise ValueError(
                "payment_lag must be such as '2 business days' or '30 days', the dates of the "
                f"payments, or a fraction in years, got {as_typed(value)}"
            )
        return cls(times=times)

    def after(self, dates: Times, today: np.datetime64 | None, only_the_last: bool) -> Any:
        """In years from each date. ``only_the_last`` is true if no other date pays."""
        if self.times is not None:
            return _until(self.times, dates, today, only_the_last)
        if self.calendar is None or not self.days:
            return self.days / 365
        days = np.ravel(dates.on_the_calendar(today))
        open_days = business_days(self.calendar, days.min(), days.max() + 2 * self.days * DAY)
        return (np.busday_offset(days, self.days, "backward", busdaycal=open_days) - days) / YEAR


def known(today: np.datetime64 | None) -> np.datetime64:
    if today is None:
        raise ValueError("a date needs the day to count from: give --valuation-date")
    return today


def _until(paid: Times, dates: Times, today: np.datetime64 | None, only_the_last: bool) -> Any:
    if np.isnat(paid.days).all():
        return paid.years
    fixed = np.ravel(dates.since(today))
    if only_the_last and paid.days.size == 1:
        fixed = fixed[-1:]
    if np.isnat(paid.days).any() or paid.days.size != fixed.size:
        raise ValueError(f"payment_lag must have a date of payment for each of {fixed.size} dates")
    lags = np.ravel(paid.since(today)) - fixed
    if (lags < 0).any():
        raise ValueError(f"the payment on {np.ravel(paid.days)[lags < 0][0]} is before its fixing")
    return lags if len(lags) > 1 else lags[0]


def _one(name: str, value: Any, calendar: str) -> Times:
    if isinstance(value, str) and is_a_schedule(value):
        return Times.of_days(schedule_in(value, calendar))
    if isinstance(value, str | date | np.datetime64):
        return Times.of_days(np.asarray(day_of(name, value)))
    if not is_a_number(value) or abs(value) > 10 * MOST_YEARS:
        raise ValueError(
            f'{name} must be years, a date such as "2027-06-18", or a schedule, got '
            f"{as_typed(value)}"
        )
    return Times(np.asarray(_NO_DAY), np.asarray(float(value)))
