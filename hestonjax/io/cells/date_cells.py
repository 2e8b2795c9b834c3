"""Dates as people write them. The order of day and month is never guessed."""

import contextlib
import functools
import re
from collections.abc import Iterable
from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np

from hestonjax.io.cells.grid import Column, shown

DATE_ORDERS = ("dmy", "mdy", "ymd")

# Not from the calendar module, whose names follow the machine's locale.
_MONTHS = "january february march april may june july august september october november december"
_MONTH_OF_NAME = {
    spelling: number
    for number, name in enumerate(_MONTHS.split(), 1)
    for spelling in (name, name[:3], name[:4])
}
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_TIME = re.compile(
    r"(t|,? +(at |@ )?)\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([ap]m)?"
    r" ?(z|utc|gmt|[a-z]{1,3}t)?([-+][\d:]+)?$"
)
# Seconds, or milli-, micro- or nanoseconds, since 1970, from 2001 on.
_EPOCH = re.compile(r"([1-3]\d{9})((?:\d{3}){1,3}|\.\d+)?")
_ORDINAL = re.compile(r"(?<=\d)(st|nd|rd|th)\b")
_COMPACT = re.compile(r"((?:19|20|21)\d\d)(\d\d)(\d\d)(?:\.0)?")
_GAP = r"(?:[-/., ]+|(?<=\d)(?=[a-z])|(?<=[a-z])(?=\d))"
_NAME = "|".join(_MONTH_OF_NAME)
_PARTS = re.compile(rf"(\d{{1,4}}|{_NAME}){_GAP}(\d\d?|{_NAME}){_GAP}(\d{{1,4}})\.?")
_LONGEST = 100
_SERIAL = re.compile(r"(\d{5})([.,]\d*)?")
_EXCEL_EPOCH = date(1899, 12, 30)
_SERIALS = range((date(1990, 1, 1) - _EXCEL_EPOCH).days, (date(2100, 1, 1) - _EXCEL_EPOCH).days)


def looks_like_date(cell: str) -> bool:
    return _parts(cell) is not None


def day_part(cell: str) -> str:
    """The same for all the times of one day."""
    return " ".join(_parts(cell) or ())


def read_dates(columns: Iterable[Column], order: str | None) -> dict[str, date]:
    """The date for each cell. The columns share one order, so one clear date settles the rest."""
    orders = [order] if order else list(DATE_ORDERS)
    reason = f"date_order is {order!r}"
    found = []
    for column in columns:
        for cell in column.distinct():
            readings = _readings(cell, order)
            if not readings:
                raise column.error(cell, "is not a date; write it as YYYY-MM-DD")
            fitting = [each for each in orders if each in readings]
            if not fitting:
                raise column.error(
                    cell,
                    f"is a date only in the order {' or '.join(readings)}, but {reason}; "
                    "write all dates in one order",
                )
            if fitting != orders:
                orders = fitting
                reason = f"{shown(cell)} in {column.place(cell)} is {' or '.join(orders)}"
            found.append((column, cell, readings))
    for column, cell, readings in found:
        if len({readings[each] for each in orders}) > 1:
            choices = " or ".join(f"{readings[each]} (date_order={each!r})" for each in orders)
            raise column.error(cell, f"may be {choices}; pass date_order")
    return {cell: readings[orders[0]] for _, cell, readings in found}


def serial_dates(column: Column, notes: list[str]) -> dict[str, str]:
    """For a column of Excel's numbers for dates, each as YYYY-MM-DD. Empty for any other."""
    serials = {cell: _SERIAL.fullmatch(cell) for cell in column.filled().distinct()}
    days = {cell: int(x[1]) for cell, x in serials.items() if x and int(x[1]) in _SERIALS}
    is_a_time = re.search(r"(?i)\b(min|sec|hour)|time.?to", column.heading)
    if not days or column.unit or is_a_time or not all(map(looks_like_date, serials.keys() - days)):
        return {}
    dates = {cell: str(_EXCEL_EPOCH + timedelta(day)) for cell, day in days.items()}
    notes.append(
        f"column {column.heading!r} is read as Excel's numbers for dates, so that "
        "{} is {}".format(*next(iter(dates.items())))
    )
    return dates


def date_argument(name: str, value: Any, order: str | None) -> date:
    if isinstance(value, datetime):
        return value.date()
    if isinstance(value, date):
        return value
    text = str(value).strip() if isinstance(value, str | np.datetime64) else ""
    readings = _readings(text, order)
    dates = {day for each, day in readings.items() if order in (None, each)}
    if len(dates) != 1:
        raise ValueError(
            f"{name} must be a date, or text that can mean only one such as '2025-03-21', "
            f"got {value!r}"
        )
    return dates.pop()


@functools.lru_cache(maxsize=4096)
def _parts(cell: str) -> tuple[str, ...] | None:
    if len(cell) > _LONGEST:
        return None
    if epoch := _EPOCH.fullmatch(cell):
        cell = datetime.fromtimestamp(int(epoch[1]), UTC).date().isoformat()
    text = _ORDINAL.sub("", _TIME.sub("", _WEEKDAY.sub("", cell.lower())))
    match = _COMPACT.fullmatch(text) or _PARTS.fullmatch(text)
    return match.groups() if match else None


def _readings(cell: str, stated: str | None) -> dict[str, date]:
    """The date under each order that allows one. A form that shows its own order fits them all."""
    parts = _parts(cell)
    if parts is None:
        return {}
    if len(parts[0]) == 4 and parts[0].isdigit():
        evident = "ymd"
    elif parts[0].isalpha():
        evident = "mdy"
    elif parts[1].isalpha():
        evident = "ymd" if stated == "ymd" and len(parts[2]) <= 2 else "dmy"
    else:
        evident = None
    readings = {}
    for order in DATE_ORDERS:
        part = dict(zip(evident or order, parts, strict=True))
        with contextlib.suppress(ValueError):
            readings[order] = _date(part["y"], part["m"], part["d"])
    return readings


def _date(year: str, month: str, day: str) -> date:
    if len(year) not in (2, 4) or len(day) > 2:
        raise ValueError("the year is not in this place")
    century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000  # The POSIX rule.
    return date(century + int(year), _MONTH_OF_NAME.get(month) or int(month), int(day))
