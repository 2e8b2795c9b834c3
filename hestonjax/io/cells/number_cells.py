"""Numbers as people write them: either decimal mark, grouped digits, percent and currency."""

import math
import re
from collections.abc import Iterable
from decimal import Decimal
from typing import NamedTuple

from hestonjax.io.cells.grid import Column, shown

DECIMAL_MARKS = (".", ",")

_CURRENCY = r"[$€£¥₹]|US\$|USD|EUR|GBP|CHF|JPY|CAD|AUD"
_NUMBER = re.compile(
    rf"(?P<sign>[-+]?)(?:(?:{_CURRENCY}) ?)?(?P<digits>[\d.,' ]*[\d.,])"
    rf"(?P<exponent>[eE][-+]?\d{{1,3}})? ?(?:(?P<percent>%)|{_CURRENCY})?"
)
_LONGEST = 100


def _digits_pattern(mark: str, other: str) -> re.Pattern[str]:
    thousands = rf"[1-9]\d{{0,2}}(?P<gap>[{other}' ])\d{{3}}(?:(?P=gap)\d{{3}})*"
    lakhs = rf"[1-9]\d?(?:[{other}]\d\d)+[{other}]\d{{3}}"
    return re.compile(rf"(?:\d+|{thousands}|{lakhs})(?:[{mark}]\d*)?|[{mark}]\d+")


_DIGITS = {".": _digits_pattern(".", ","), ",": _digits_pattern(",", ".")}
_PLAIN = {mark: re.compile(rf"\d{{1,30}}(?:[{mark}]\d{{1,30}})?") for mark in DECIMAL_MARKS}


class Number(NamedTuple):
    """A ``Decimal``, so that 20.5% becomes exactly the float that 0.205 does."""

    value: Decimal
    percent: bool


def parse_number(cell: str, mark: str) -> Number | None:
    """The cell's number if ``mark`` is the decimal mark, or None if it then is not one."""
    if _PLAIN[mark].fullmatch(cell):  # The commonest case, several times sooner.
        return Number(Decimal(cell.replace(mark, ".")), False)
    # Accounting formats write -5 as (5) or 5-.
    if cell.startswith("(") and cell.endswith(")"):
        cell = "-" + cell[1:-1]
    elif cell.endswith("-"):
        cell = "-" + cell[:-1]
    match = _NUMBER.fullmatch(cell) if len(cell) <= _LONGEST else None
    if not match or not _DIGITS[mark].fullmatch(match["digits"]):
        return None
    digits = re.sub(rf"[^\d{mark}]", "", match["digits"])
    if digits != match["digits"] and (match["percent"] or match["exponent"]):
        return None
    text = match["sign"] + digits.replace(mark, ".") + (match["exponent"] or "")
    return Number(Decimal(text), bool(match["percent"]))


def rough_number(cell: str) -> float:
    """For a look at the data before the decimal mark is known. NaN if it is no number."""
    number = parse_number(cell, ".") or parse_number(cell, ",")
    return float(number.value) if number else math.nan


def read_number(column: Column, cell: str, mark: str) -> Number:
    number = parse_number(cell, mark)
    if number is not None:
        return number
    if any(parse_number(cell, other) for other in DECIMAL_MARKS):
        raise column.error(
            cell, f"is not a number with the decimal mark {mark!r}; correct it or decimal_mark"
        )
    raise column.error(cell, "is not a number; correct it or delete the row")


def find_decimal_mark(columns: Iterable[Column], separator: str) -> str:
    """The one mark that fits every cell. 0,25 shows it, and so settles what 4.400 means."""
    shown_by: dict[str, str] = {}
    doubt = None
    for column in columns:
        for cell in column.distinct():
            point, comma = (parse_number(cell, mark) for mark in DECIMAL_MARKS)
            if point == comma:
                continue
            if point and comma:
                # Where commas separate the cells, a point alone is a decimal point.
                if doubt is None and (separator != "," or "," in cell):
                    doubt = column.error(
                        cell,
                        f"may be {point.value} or {comma.value}; "
                        "pass decimal_mark='.' or decimal_mark=','",
                    )
                continue
            mark, other = ".," if point else ",."
            if other in shown_by:
                raise column.error(
                    cell,
                    f"has the decimal mark {mark!r}, but {shown_by[other]} has {other!r}; "
                    "use one mark throughout",
                )
            if mark not in shown_by:
                shown_by[mark] = f"{shown(cell)} in {column.place(cell)}"
    if doubt and not shown_by:
        raise doubt
    return next(iter(shown_by), ".")
