"""From a column of cells to the checked values of one field."""

import math
from collections.abc import Mapping

import numpy as np

from hestonjax.io.cells.date_cells import looks_like_date
from hestonjax.io.cells.grid import Column
from hestonjax.io.cells.number_cells import parse_number, read_number
from hestonjax.io.chains.table_header import TENOR
from hestonjax.support.checks import FINITE, NON_NEGATIVE, Range

UNITS = ("fraction", "percent")

# Above these, a bare number is more likely to be in another unit than to be meant.
LARGEST_BARE_VOLATILITY = 3.0
LARGEST_BARE_RATE = 0.25

DAYS_PER_YEAR = 365
IN_YEARS = {
    "days": (1, DAYS_PER_YEAR),
    "weeks": (7, DAYS_PER_YEAR),
    "months": (1, 12),
    "years": (1, 1),
}
_IS_CALL = {
    **dict.fromkeys(("c", "call", "calls", "ce", "call option"), True),
    **dict.fromkeys(("p", "put", "puts", "pe", "put option"), False),
}


def amounts(column: Column, mark: str, allowed: Range) -> dict[str, float]:
    """The value of each distinct cell in a column of money, which cannot be a percentage."""
    _check_unit(column, (), "an amount of money")
    values = {}
    for cell in column.distinct():
        number = read_number(column, cell, mark)
        if number.percent:
            raise column.error(cell, "is a percentage; give an amount of money")
        values[cell] = _checked(column, cell, float(number.value), allowed)
    return values


def fractions(
    column: Column, mark: str, allowed: Range, unit: str | None = None
) -> dict[str, float]:
    """``unit``, or else the heading's, is that of the cells with no percent sign."""
    _check_unit(column, ("percent", "years"), "fractions or percent")
    values = {}
    for cell in column.distinct():
        number = read_number(column, cell, mark)
        percent = number.percent or (unit or column.unit) == "percent"
        value = float(number.value.scaleb(-2) if percent else number.value)
        values[cell] = _checked(column, cell, value, allowed)
    return values


def volatilities(column: Column, mark: str, unit: str | None, settle: bool) -> dict[str, float]:
    """With ``settle``, a column is in the unit that nearly all of its numbers suggest."""
    values = fractions(column, mark, NON_NEGATIVE, unit)
    bare = [value for cell, value in values.items() if value > 0 and "%" not in cell]
    if unit is None and column.unit is None and settle and bare:
        if np.quantile(bare, 0.25) > LARGEST_BARE_VOLATILITY:
            return fractions(column, mark, NON_NEGATIVE, "percent")
        if np.quantile(bare, 0.75) < LARGEST_BARE_VOLATILITY:
            return values
    if unit is None and values:
        _refuse_large(column, values, LARGEST_BARE_VOLATILITY, "volatility_unit")
        if column.unit == "percent" and max(values.values()) < 0.01:
            # The heading says percent, and every number looks like a fraction.
            _refuse_large(column._replace(unit=None), values, 0, "volatility_unit")
    return values


def rates(column: Column, mark: str, unit: str | None) -> dict[str, float]:
    values = fractions(column, mark, FINITE, unit)
    if unit is None:
        _refuse_large(column, values, LARGEST_BARE_RATE, "rate_unit")
    return values


def holds_dates(column: Column) -> bool:
    """The majority decides, so that the odd cell is the one reported."""
    dates = {cell for cell in column.distinct() if looks_like_date(cell)}
    return 2 * sum(cell in dates for cell in column.cells) > len(column.filled().cells)


def without_tenor_units(column: Column) -> Column:
    tenors = ((TENOR.fullmatch(cell), cell) for cell in column.cells)
    return column._replace(cells=[tenor[1] if tenor else cell for tenor, cell in tenors])


def maturities(column: Column, mark: str) -> dict[str, float]:
    """Years, from numbers in the heading's unit or from tenors such as 3M."""
    _check_unit(column, tuple(IN_YEARS), "years, calendar days or dates")
    values = {}
    for cell in column.distinct():
        if looks_like_date(cell):
            raise column.error(cell, "is a date among numbers; use one form in the whole column")
        tenor = TENOR.fullmatch(cell)
        number = parse_number(tenor[1], mark) if tenor else None
        unit = column.unit
        if tenor and number:
            unit = next(name for name in IN_YEARS if name[0] == tenor[2][0].lower())
        number = number or parse_number(cell, mark)
        if number is None or number.percent:
            raise column.error(
                cell, f"is not a maturity; write years (0{mark}25), a tenor (3M) or YYYY-MM-DD"
            )
        multiplier, divisor = IN_YEARS[unit or "years"]
        values[cell] = _checked(column, cell, float(number.value) * multiplier / divisor, FINITE)
    return values


def is_kind(cell: str) -> bool:
    return _kind_word(cell) in _IS_CALL


def _kind_word(cell: str) -> str:
    return cell.lower().removeprefix("american ").removeprefix("european ")


def names_kinds(column: Column) -> bool:
    return any(map(is_kind, column.distinct()))


def calls(column: Column) -> np.ndarray:
    if "-1" in column.cells and set(column.cells) <= {"1", "+1", "-1"}:  # The sign of the payoff.
        return np.array(column.cells) != "-1"
    for cell in column.distinct():
        if not is_kind(cell):
            raise column.error(cell, "is not a kind of option; write call, put, C or P")
    return np.array([_IS_CALL[_kind_word(cell)] for cell in column.cells])


def each_row(column: Column, values: Mapping[str, float]) -> np.ndarray:
    """NaN for a cell that has no value."""
    return np.array([values.get(cell, np.nan) for cell in column.cells], np.float64)


def _checked(column: Column, cell: str, value: float, allowed: Range) -> float:
    if not (math.isfinite(value) and allowed.contains(value)):
        raise column.error(cell, f"must be {allowed.description}; correct it or delete the row")
    return value


def _check_unit(column: Column, units: tuple[str, ...], wanted: str) -> None:
    if column.unit is not None and column.unit not in units:
        raise ValueError(
            f"{column.source}: column {column.heading!r} is in {column.unit}; "
            f"convert it to {wanted}"
        )


def _refuse_large(column: Column, values: Mapping[str, float], limit: float, option: str) -> None:
    for cell, value in values.items():
        if abs(value) > limit and "%" not in cell and column.unit != "percent":
            raise column.error(
                cell,
                f"may be a percentage or a fraction; write percent signs, or pass "
                f"{option}='percent' or {option}='fraction' for the whole column",
            )
