"""Numbers as people write them: either decimal mark, grouped digits, percent and currency."""

import math
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

DECIMAL_MARKS = (".", ",")

_CURRENCY = r"[$€£¥₹]|US\$|R\$|USD|EUR|GBP|CHF|JPY|CAD|AUD"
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


@dataclass(frozen=True)
class Percent:
    """A number that is shown with a percent sign: 20.5 for 20.5%."""

    shown: float

    def __float__(self) -> float:
        return self.shown

    def __str__(self) -> str:
        return f"{self.shown:.15g}%"


def parse_number(cell: str, mark: str) -> float | Percent | None:
    """The cell's number if ``mark`` is the decimal mark, or None if it then is not one."""
    if _PLAIN[mark].fullmatch(cell):  # The commonest case, several times sooner.
        return float(cell.replace(mark, "."))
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
    value = float(match["sign"] + digits.replace(mark, ".") + (match["exponent"] or ""))
    return Percent(value) if match["percent"] else value


def rough_number(cell: str) -> float:
    """A cell's number under either decimal mark, or NaN, for a first look at the data."""
    readings = (parse_number(cell, mark) for mark in DECIMAL_MARKS)
    return next((float(x) for x in readings if x is not None), math.nan)


def is_number(cell: str) -> bool:
    return not math.isnan(rough_number(cell))


def decimal_mark_of(cells: Iterable[str], point_is_usual: bool) -> str | None:
    """The mark that most cells show: 0,25 shows a comma, and so settles what 4.400 means.

    If none shows it, it is a point where that is usual and no cell such as 4,400 leaves a doubt.
    """
    votes: Counter[str] = Counter()
    for cell in cells:
        fitting = [mark for mark in DECIMAL_MARKS if parse_number(cell, mark) is not None]
        if len(fitting) == 1:
            votes[fitting[0]] += 1
        elif fitting and "," in cell:
            point_is_usual = False
    if votes:
        return max(DECIMAL_MARKS, key=votes.__getitem__)
    return "." if point_is_usual else None
