"""``schedule``: regular dates on an exchange's business days."""

import functools
import re
from typing import Any

import numpy as np

from hestonjax.io.dates.years import DAY, day_of

WEEKDAYS, EVERY_DAY = "weekdays", "always"
MOST_YEARS = 100
_NAMED = {"daily": "1 day", "weekly": "1 week", "monthly": "1 month", "quarterly": "3 months"}
_NAMED |= dict.fromkeys(("semiannual", "semiannually", "half-yearly"), "6 months")
_NAMED |= dict.fromkeys(("annual", "annually", "yearly"), "1 year")
_PERIOD = re.compile(r"(?:every )?([1-9]\d{0,2} )?(day|week|month|year)s?")
_TEXT = re.compile(r"(.+?),? (from|after) (.+?),? (?:to|until) (.+?)(?:,? on (.+))?", re.IGNORECASE)
_LONGEST_TEXT = 200
# A regular date this near the end is the end, which a holiday has moved.
_SAME_AS_THE_END = {"day": 0, "week": 1, "month": 5, "year": 5}


def schedule(frequency: str, start: Any, end: Any, calendar: str = WEEKDAYS) -> np.ndarray:
    """Regular dates from the start to the end, which are both included.

    A date on a holiday moves to the next business day, or back if that is in another month
    (*modified following*). Any short period comes last. If the start and the end are both the last
    day of a month, then so is each date before it moves.

    Args:
        frequency: ``"daily"``, which is each business day, ``"weekly"``, ``"monthly"``,
            ``"quarterly"``, ``"semiannual"`` or ``"annual"``. Or such as ``"every 2 months"``.
        start: The first date, in a form that ``years`` takes.
        end: The last date.
        calendar: An exchange's code in the ``holidays`` library, such as ``"XNYS"`` or ``"XLON"``.
            ``"XNYS+XLON"`` needs both to be open. ``"weekdays"`` has no holidays, and ``"always"``
            no weekends either.

    Returns:
        An array of ``datetime64`` days, which ``years`` turns into times.

    Raises:
        ValueError: For an unknown frequency or calendar, or for years that the calendar lacks.

    Examples:
        >>> print(hj.schedule("quarterly", "2027-04-05", "2027-10-05", "XNYS"))
        ['2027-04-05' '2027-07-06' '2027-10-05']
    """
    first, last = day_of("start", start), day_of("end", end)
    if not 0 * DAY <= last - first <= MOST_YEARS * 366 * DAY:
        raise ValueError(f"a schedule runs forwards for up to 100 years, got {first} to {last}")
    words = " ".join(str(frequency).lower().split())
    if not (period := _PERIOD.fullmatch(_NAMED.get(words, words))):
        raise ValueError(
            "frequency must be daily, weekly, monthly, quarterly, semiannual, annual, or such as "
            f"'every 2 months', got {frequency!r}"
        )
    count, unit, open_days = int(period[1] or 1), period[2], business_days(calendar, first, last)
    if unit == "day":
        regular = np.arange(first, last, DAY)
        regular = regular[np.is_busday(regular, busdaycal=open_days)][::count]
    elif unit == "week":
        regular = np.arange(first, last, 7 * count * DAY)
    else:
        regular = _by_months(first, last, count * (12 if unit == "year" else 1))
    regular = regular[(regular == first) | (last - regular > _SAME_AS_THE_END[unit] * DAY)]
    moved = np.busday_offset(np.append(regular, last), 0, "modifiedfollowing", busdaycal=open_days)
    return np.unique(moved)


def is_a_schedule(text: str) -> bool:
    return bool(re.search(r"(?i)\b(from|after|to|until)\b|^\W*(every|daily|\w+ly)\b", text[:200]))


@functools.lru_cache(1024)
def schedule_in(text: str, calendar: str) -> np.ndarray:
    """From such as "quarterly from 2027-01-15 to 2028-01-15 on XNYS"."""
    if len(text) > _LONGEST_TEXT or not (found := _TEXT.fullmatch(" ".join(text.split()))):
        raise ValueError(
            "a schedule must look like 'quarterly from 2027-01-15 to 2028-01-15 on XNYS', got "
            f"{text[:_LONGEST_TEXT]!r}"
        )
    frequency, word, start, end, own = found.groups()
    days = schedule(frequency, start, end, own or calendar)
    if word.lower() == "from":
        return days
    # No daily date falls on a start that is a holiday.
    is_daily = "day" in _NAMED.get(frequency.lower(), frequency.lower())
    return days[days > day_of("start", start)] if is_daily else days[1:]


def calendar_in(text: str) -> str | None:
    found = _TEXT.fullmatch(" ".join(text[:_LONGEST_TEXT].split()))
    return found[5] if found else None


def business_days(calendar: Any, first: np.datetime64, last: np.datetime64) -> np.busdaycalendar:
    """It serves from the first date to a year after the last."""
    if not isinstance(calendar, str):
        raise ValueError(f"calendar must be a name such as 'XNYS', got {calendar!r}")
    return _business_days(calendar, first.astype(object).year, last.astype(object).year)


@functools.lru_cache(256)
def _business_days(calendar: str, first: int, last: int) -> np.busdaycalendar:
    import holidays  # It takes a while.

    shut: list[Any] = []
    weekend, known = set[int](), holidays.list_supported_financial()
    for name in {x.strip().upper() for x in calendar.split("+")} - {EVERY_DAY.upper()}:
        if name == WEEKDAYS.upper():
            weekend |= {5, 6}
            continue
        if name not in known:
            raise ValueError(
                f"calendar must be {WEEKDAYS}, {EVERY_DAY} or an exchange's code, got {name[:40]!r}"
                f"; the codes are {', '.join(sorted(x for x in known if len(x) == 4))}"
            )
        own = holidays.financial_holidays(name, years=range(first, last + 2))
        if first < own.start_year or last > own.end_year:
            raise ValueError(
                f"the holidays of {name} are known from {own.start_year} to {own.end_year}, and "
                f"not for all of {first} to {last}: list the dates instead"
            )
        shut, weekend = [*shut, *own], weekend | own.weekend
    return np.busdaycalendar([x not in weekend for x in range(7)], np.array(shut, "M8[D]"))


def _by_months(first: np.datetime64, last: np.datetime64, count: int) -> np.ndarray:
    month = np.timedelta64(1, "M")
    months = np.arange(first.astype("M8[M]"), last.astype("M8[M]") + month, count * month)
    ends = (months + month).astype("M8[D]") - DAY
    if first == ends[0] and last + DAY == (last + DAY).astype("M8[M]"):
        return ends
    return np.minimum(months.astype("M8[D]") + (first - months[0].astype("M8[D]")), ends)
