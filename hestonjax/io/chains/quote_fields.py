"""From a column of cells to the checked values of one field. An empty cell gives NaN."""

import re
from dataclasses import replace

import numpy as np

from hestonjax.io.cells.column import Column, shown
from hestonjax.io.cells.dates import looks_like_date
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
# Overnight, tomorrow-next, spot-next and a week from spot.
_NAMED_TENORS = {"on": "1D", "tn": "2D", "sn": "3D", "sw": "1W"}
TENOR = re.compile(
    r"(?i)([\d.,]+) ?(d|days?|w|wks?|weeks?|m|mos?|months?|y|yrs?|years?)|[ots]/?n|sw"
)
TRUTHS = dict.fromkeys(("true", "t", "yes", "y", "1", "1.0"), True)
TRUTHS |= dict.fromkeys(("false", "f", "no", "n", "0", "0.0", "-1"), False)
_IS_CALL = {
    **dict.fromkeys(("c", "call", "calls", "ce", "call option"), True),
    **dict.fromkeys(("p", "put", "puts", "pe", "put option"), False),
}


def amounts(column: Column, allowed: Range) -> np.ndarray:
    """A column of money, which cannot be a percentage."""
    _check_unit(column, (), "an amount of money")
    values = column.numbers()
    column.refuse(column.has_percent_sign, "is a percentage; give an amount of money")
    return _checked(column, values, allowed)


def fractions(column: Column, allowed: Range, unit: str | None = None) -> np.ndarray:
    """``unit``, or else the heading's, is that of the cells with no percent sign."""
    _check_unit(column, ("percent", "years"), "fractions or percent")
    values = _checked(column, column.numbers(), allowed)
    in_percent = column.has_percent_sign | ((unit or column.unit) == "percent")
    # The rounding makes 18.7% exactly the float that 0.187 is.
    return np.where(in_percent, np.round(np.clip(values, -1e9, 1e9) / 100, 15), values)


def volatilities(column: Column, unit: str | None, settle: bool) -> np.ndarray:
    """With ``settle``, a column is in the unit that nearly all of its numbers suggest."""
    values = fractions(column, NON_NEGATIVE, unit)
    bare = np.unique(values[(values > 0) & ~column.has_percent_sign])
    if unit is None and column.unit is None and settle and len(bare):
        if np.quantile(bare, 0.25) > LARGEST_BARE_VOLATILITY:
            return fractions(column, NON_NEGATIVE, "percent")
        if np.quantile(bare, 0.75) < LARGEST_BARE_VOLATILITY:
            return values
    if unit is None:
        _refuse_large(column, values, LARGEST_BARE_VOLATILITY, "volatility_unit")
        if column.unit == "percent" and np.nanmax(values, initial=0) < 0.01:
            # The heading says percent, and every number looks like a fraction.
            _refuse_large(replace(column, unit=None), values, 0, "volatility_unit")
    return values


def rates(column: Column, unit: str | None) -> np.ndarray:
    values = complete(column, fractions(column, FINITE, unit))
    if unit is None:
        _refuse_large(column, values, LARGEST_BARE_RATE, "rate_unit")
    return values


def complete(column: Column, values: np.ndarray) -> np.ndarray:
    """The values, if no cell is empty."""
    column.refuse(np.isnan(values), "")
    return values


def maturities(column: Column) -> tuple[np.ndarray, np.ndarray]:
    """Years, from tenors such as 3M or from numbers in the heading's unit. Also which are bare."""
    _check_unit(column, tuple(IN_YEARS), "years, calendar days or dates")
    counts, ratios = column, np.broadcast_to(IN_YEARS[column.unit or "years"], (1, 2))
    if not column.is_numeric:
        is_date = column.each(looks_like_date)
        column.refuse(is_date, "is a date among numbers; use one form in the whole column")
        counts = column.with_cells(column.each(lambda x: _tenor(x, column.unit)[0], object))
        ratios = column.each(lambda x: IN_YEARS[_tenor(x, column.unit)[1]])
    column.refuse(
        np.isnan(counts.rough) | counts.has_percent_sign,
        f"is not a maturity; write years (0{column.mark or '.'}25), a tenor (3M) or YYYY-MM-DD",
    )
    years = _checked(column, counts.numbers() * ratios[:, 0] / ratios[:, 1], FINITE)
    return years, ~np.isnan(column.rough) & (column.unit is None)


def _tenor(cell: str, unit: str | None) -> tuple[str, str]:
    """Its count, and its unit."""
    if found := TENOR.fullmatch(_NAMED_TENORS.get(cell.lower().replace("/", ""), cell)):
        return found[1], next(name for name in IN_YEARS if name[0] == found[2][0].lower())
    return cell, unit or "years"


def is_kind(cell: str) -> bool:
    return _kind_word(cell) in _IS_CALL


def _kind_word(cell: str) -> str:
    return cell.lower().removeprefix("american ").removeprefix("european ")


def calls(column: Column) -> np.ndarray:
    if (np.abs(column.rough) == 1).all() and (column.rough < 0).any():  # The sign of the payoff.
        return column.rough > 0
    column.refuse(~column.each(is_kind), "is not a kind of option; write call, put, C or P")
    return column.each(lambda cell: _IS_CALL.get(_kind_word(cell), False))


def _checked(column: Column, values: np.ndarray, allowed: Range) -> np.ndarray:
    is_bad = ~np.isnan(values) & ~(np.isfinite(values) & allowed.contains(values))
    column.refuse(is_bad, f"must be {allowed.description}; correct it or delete the row")
    return values


def _check_unit(column: Column, units: tuple[str, ...], wanted: str) -> None:
    if column.unit is not None and column.unit not in units:
        raise ValueError(
            f"{column.source}: column {shown(column.heading)} is in {column.unit}; "
            f"convert it to {wanted}"
        )


def _refuse_large(column: Column, values: np.ndarray, limit: float, option: str) -> None:
    column.refuse(
        (np.abs(values) > limit) & ~column.has_percent_sign & (column.unit != "percent"),
        f"may be a percentage or a fraction; write percent signs, or pass {option}='percent' or "
        f"{option}='fraction' for the whole column",
    )
