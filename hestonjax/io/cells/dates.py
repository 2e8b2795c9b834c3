"""Dates and times as people write them. The order of day and month is never guessed."""

import contextlib
import functools
import re
from collections.abc import Callable, Sequence
from datetime import date, timedelta
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from dateutil import parser

from hestonjax.io.cells.column import Column, label, shown

DATE_ORDERS = ("dmy", "mdy", "ymd")

# With a space between the parts. The first forms show their own order, and so fit all three.
_EVIDENT = ("%Y %m %d", "%Y%m%d", "%Y %b %d", "%b %d %Y", "%b %d %y", "%d %b %Y")
_FORMS = {
    "dmy": ("%d %m %Y", "%d %m %y", "%d%m%y", "%d %b %y"),
    "mdy": ("%m %d %Y", "%m %d %y", "%m%d%y", "%d %b %y"),
    "ymd": ("%y %m %d", "%y%m%d"),
}
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_PART = re.compile(rf"\d+|(?<![a-z]){_MONTH}")
_WORDS = re.compile(rf"{_MONTH}[a-z]*|^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b")
_SHAPE = re.compile(rf"(\d{{1,4}}|{_MONTH}) (\d\d?|{_MONTH}) \d{{1,4}}|(19|20|21)\d{{6}}")
_GROUPED_NUMBER = re.compile(r"\d{1,3}[.,' ]\d{3}[.,' ]\d+")
_TIME = r"(?:T|,? +(?:at |@ )?)(?:\d\d?:\d\d.*|\d{6})$"
_COMPACT_TIME = r"((?:19|20)\d\d(?:0\d|1[012])[0-3]\d)([012]\d[0-5]\d)([0-5]\d)?"
_PLAIN_ISO = re.compile(r"\d{4}[-./]\d\d[-./]\d\d([T ][\d:.]+)?")
_UNIX = re.compile(r"-?\d{9,19}(\.\d+)?")
_HOURS_EAST = {"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "IST": 5.5}
_HOURS_EAST |= {"PST": -8, "PDT": -7, "CET": 1, "CEST": 2, "BST": 1, "JST": 9, "HKT": 8}
_EXCEL_EPOCH, _SERIALS = np.datetime64("1899-12-30", "us"), (32874, 73051)  # 1990 to 2100.


class Moments(NamedTuple):
    """Times on the file's own clock, and how far that is ahead of UTC. NaT is not known."""

    clock: np.ndarray
    offset: np.ndarray

    @property
    def days(self) -> np.ndarray:
        return self.clock.astype("datetime64[D]")

    @property
    def has_a_zone(self) -> bool:
        """Midnight stands for a date with no time, whatever its zone."""
        return bool((~np.isnat(self.offset) & (self.clock != self.days)).any())

    def on_the_clock_of(self, zone: str | None) -> np.ndarray:
        """A time with no offset is local. With no ``zone``, one in UTC gives only its date."""
        clock, is_zoned = self.clock.copy(), ~np.isnat(self.offset) & (self.clock != self.days)
        if zone is None:
            return np.where(is_zoned & (self.offset == np.timedelta64(0, "s")), self.days, clock)
        universal = pd.DatetimeIndex((clock - self.offset)[is_zoned], tz="UTC")
        clock[is_zoned] = universal.tz_convert(zone).tz_localize(None)
        return clock


def looks_like_date(cell: str) -> bool:
    day = _day_parts(re.sub(_TIME, "", cell[:100]))
    return bool(_SHAPE.fullmatch(day) or _UNIX.fullmatch(cell))


def holds_dates(column: Column, is_named: bool = True) -> bool:
    """Most cells decide, so that the odd one is reported.

    Numbers of five or six digits are dates only in a column that ``is_named`` as holding them.
    """
    short = re.compile(r"\d{6}|[3-7]\d{4}([.,]\d*)?")
    dated = [x for x in column.sample if looks_like_date(x) or (is_named and short.fullmatch(x))]
    return 2 * len(dated) > len(column.sample)


def read_moments(
    columns: Sequence[Column],
    order: str | None,
    notes: list[str],
    settle: Callable[[dict[str, Moments]], list[str]] = list,
) -> list[Moments]:
    """Those of each column. The columns share one order, so one clear date settles the rest.

    Of several orders that fit, ``settle`` keeps those in which the first column makes sense.
    """
    orders, reason = [order] if order else list(DATE_ORDERS), f"date_order is {order!r}"
    found = [_readings(column, order, notes) for column in columns]
    for column, readings in zip(columns, found, strict=True):
        unread = {each: np.isnat(x.clock) for each, x in readings.items()}
        rows = np.flatnonzero(np.any([*unread.values()], axis=0))
        is_never = np.all([x[rows] for x in unread.values()], axis=0)
        rows = np.delete(rows, np.flatnonzero(is_never)[~column.at(rows[is_never]).is_filled])
        while len(rows := rows[np.any([unread[each][rows] for each in orders], axis=0)]):
            possible = [each for each in DATE_ORDERS if not unread[each][rows[0]]]
            if not possible:
                raise column.error(rows[0], "is not a date; write it as YYYY-MM-DD")
            if not (orders := [each for each in orders if each in possible]):
                problem = f"is a date only in the order {' or '.join(possible)}, but {reason}"
                raise column.error(rows[0], f"{problem}; write all dates in one order")
            cell, line = shown(column.label_at(rows[0])), column.cells.index[rows[0]]
            reason = f"{cell} in row {line} is {' or '.join(orders)}"
    if found and any(found[0][each] is not found[0][orders[0]] for each in orders):
        orders = settle({each: found[0][each] for each in orders}) or orders
    for column, readings in zip(columns, found, strict=True):
        first = readings[orders[0]]
        for other in (readings[each] for each in orders if readings[each] is not first):
            for at in np.flatnonzero((other.clock != first.clock) & ~np.isnat(first.clock)):
                choices = (f"{readings[x].days[at]} (date_order={x!r})" for x in orders)
                raise column.error(at, f"may be {' or '.join(choices)}; pass date_order")
    return [readings[orders[0]] for readings in found]


def moment_argument(name: str, value: Any, order: str | None) -> Moments:
    if isinstance(value, str | date | np.datetime64):
        with contextlib.suppress(ValueError):
            found = read_moments([Column("", "", pd.Series([str(value)]))], order, [])[0]
            if not np.isnat(found.clock[0]):
                return found
    raise ValueError(
        f"{name} must be a date, or text that can mean only one such as '2025-03-21', got {value!r}"
    )


def times_of_day(column: Column) -> tuple[np.ndarray, np.ndarray]:
    """The time since midnight and the offset from UTC, in cells such as 9:30 PM EST or 093000."""
    digits = (6 if np.nanmax(column.rough, initial=0) > 2400 else 4) if column.is_numeric else 0
    both = column.each(lambda cell: _time_of_day(cell and cell.zfill(digits)), "m8[us]")
    return both[:, 0], both[:, 1]


@functools.lru_cache(maxsize=4096)
def _time_of_day(text: str) -> tuple[timedelta | None, timedelta | None]:
    # dateutil would read GMT+3 as POSIX does, west of Greenwich. ET is the exchanges' own clock.
    text = re.sub(r"(GMT|UTC)(?=[-+])|\b[ECMP]T\b", "", text.upper())
    zones = {name: int(3600 * hours) for name, hours in _HOURS_EAST.items()}
    try:
        found = parser.parse(f"2000-01-01 {text}", tzinfos=lambda name, x: zones.get(name, x))
    except (ValueError, OverflowError):
        return None, None
    return found.replace(tzinfo=None) - pd.Timestamp("2000-01-01"), found.utcoffset()


def _readings(column: Column, stated: str | None, notes: list[str]) -> dict[str, Moments]:
    """Under each order, with NaT for a cell that it does not allow."""
    cells, no_offset = column.cells, np.broadcast_to(np.timedelta64("NaT", "us"), len(column.cells))
    if column.sample and all(map(_PLAIN_ISO.fullmatch, column.sample)):
        with contextlib.suppress(ValueError):  # The slower way below names any odd cell.
            is_repeated = cells.iloc[:1000].nunique() < 500
            codes, distinct = (
                pd.factorize(cells, use_na_sentinel=False) if is_repeated else (..., cells)
            )
            cells = pd.Series(pd.to_datetime(distinct, format="ISO8601", cache=False).array[codes])
    if cells.dtype.kind == "M":
        clock = cells.dt.tz_localize(None).to_numpy("M8[us]")
        offset = clock - cells.dt.tz_convert(None).to_numpy("M8[us]") if cells.dt.tz else no_offset
        return dict.fromkeys(DATE_ORDERS, Moments(clock, offset))
    if counted := _counted(column, notes):
        return dict.fromkeys(DATE_ORDERS, counted)
    if column.is_numeric:
        cells = pd.Series(column.each(_from_digits, object))
    text = cells.astype(str).str.strip(" '")
    days = text.str.replace(_TIME, "", regex=True)
    times = text.str.replace("^[^:]*[ T]", "", regex=True).where(days != text)
    time, offset = times_of_day(column.with_cells(times.array))
    codes, distinct = pd.factorize(days.fillna(""))
    parts = np.array([_day_parts(label(day)) for day in distinct], object)

    def parsed(forms: Sequence[str]) -> np.ndarray:
        found = np.full(len(parts), np.datetime64("NaT", "us"))
        for form in forms:
            # Without this, the six digits 220103 would pass as 2201-0-3.
            fits = [" " in form or len(x) == len(form) + 2 * ("Y" in form) for x in parts]
            if (left := np.isnat(found) & fits).any():
                found[left] = pd.to_datetime(parts[left], format=form, errors="coerce")
        return found

    if not np.isnat(evident := parsed(_EVIDENT))[parts != ""].any():
        return dict.fromkeys(DATE_ORDERS, Moments(evident[codes] + time, offset))
    named = {"ymd": ("%y %b %d" if stated == "ymd" else "%d %b %y",)}
    own = {x: parsed(_FORMS[x] + named.get(x, ())) for x in DATE_ORDERS}
    own = {x: np.where(np.isnat(evident), days, evident) for x, days in own.items()}
    return {each: Moments(days[codes] + time, offset) for each, days in own.items()}


def _counted(column: Column, notes: list[str]) -> Moments | None:
    """If the cells count seconds or their fractions from 1970, or days as Excel does."""
    if not (column.sample and all(re.fullmatch(r"-?\d+([.,]\d*)?", x) for x in column.sample)):
        return None
    values, zero = column.rough, np.zeros(len(column.cells), "m8[us]")
    lowest, largest = np.nanmin(values, initial=np.inf), np.nanmax(np.abs(values), initial=0)
    if _SERIALS[0] <= lowest <= largest < _SERIALS[1] and column.sample[0][0] != "0":
        clock = _EXCEL_EPOCH + np.round(86400 * values).astype("m8[s]")
        at = np.nanargmin(values)
        notes.append(
            f"column {shown(column.heading)} is read as Excel's numbers for dates, so that "
            f"{label(values[at])} is {clock[at].astype('M8[D]')}"
        )
        return Moments(clock, np.full_like(zero, "NaT"))
    if largest < 1e8 or all(re.fullmatch(_COMPACT_TIME, x) for x in column.sample):
        return None
    # Binance went from milliseconds to microseconds, so a large value has its own unit.
    sizes = np.where(np.abs(values) < 1e11, min(largest, 1e17), np.abs(values))
    microseconds = values * 1e6 / 1e3 ** np.digitize(sizes, [1e10, 1e13, 1e16])
    return Moments(np.datetime64(0, "us") + microseconds.astype("m8[us]"), zero)


def _from_digits(cell: str) -> str:
    """A date that was read as a number has lost any leading zero, and may run on into its time."""
    timed = re.fullmatch(_COMPACT_TIME, cell)
    return f"{timed[1]} {timed[2]}{timed[3] or '00'}" if timed else cell and cell.zfill(6)


def _day_parts(day: str) -> str:
    """The numbers and the month's name, with spaces between. "?" if there are other words."""
    text = day.lower()
    if re.search("[a-z%:$]", _WORDS.sub("", text)) or _GROUPED_NUMBER.fullmatch(text):
        return "?"
    return " ".join(_PART.findall(text))
