"""Reads option quotes from a text table."""

import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import date

import jax
import numpy as np

from hestonjax.calibration.quotes import Quotes
from hestonjax.io import quote_fields as fields
from hestonjax.io.column_names import interpret
from hestonjax.io.date_cells import DATE_ORDERS, date_argument, read_dates
from hestonjax.io.decoding import FilePath, read_text
from hestonjax.io.number_cells import DECIMAL_MARKS, find_decimal_mark
from hestonjax.io.quote_table import Column, Table, find_table
from hestonjax.pricing.implied_volatility import implied_volatility
from hestonjax.support.annotations import Checked
from hestonjax.support.checks import FINITE, NON_NEGATIVE, POSITIVE, Checks, Range, one_of

MAX_MEGABYTES = 10

# Parts of headings that suggest an optional field under a name that is not a synonym.
_HINTS = {
    "rate": re.compile(r"rate|interest|risk.?free|discount|forward|fwd", re.I),
    "dividend": re.compile(r"div|yield|forward|fwd", re.I),
    "weight": re.compile(r"weight", re.I),
}


def read_quotes(
    path: FilePath,
    *,
    spot: float | None = None,
    rate: float | None = None,
    dividend: float | None = None,
    valuation_date: date | str | None = None,
    date_order: str | None = None,
    volatility_unit: str | None = None,
    rate_unit: str | None = None,
    decimal_mark: str | None = None,
    encoding: str | None = None,
) -> Quotes:
    """Read European option quotes, one to a row, from a file of up to 10 MB and 100,000 lines.

    The columns are ``maturity`` (years or dates), ``strike``, and either ``implied_vol`` or
    ``price`` with ``kind``; optionally ``spot``, ``rate``, ``dividend``, ``valuation_date`` and
    ``weight``. An argument overrides the column of the same name. Rates are continuous, and 0
    if not given. Dates count as Actual/365. docs/files.md lists the synonyms and accepted forms.

    The other options are needed only when the file is ambiguous, and the error then names one:
    ``date_order`` is "dmy", "mdy" or "ymd"; ``volatility_unit`` and ``rate_unit`` are "fraction"
    or "percent", for cells with no percent sign; ``decimal_mark`` is "." or ",".

    A bad or ambiguous cell raises ``ValueError``. A price that is not strictly inside its
    no-arbitrage bounds gives a warning and a NaN volatility. Arrays are NumPy's, in float64.
    """
    for name, option, choices in (
        ("date_order", date_order, DATE_ORDERS),
        ("volatility_unit", volatility_unit, fields.UNITS),
        ("rate_unit", rate_unit, fields.UNITS),
        ("decimal_mark", decimal_mark, DECIMAL_MARKS),
    ):
        if option is not None:
            one_of(name, option, choices)
    given = {
        name: _number_argument(name, value, POSITIVE if name == "spot" else FINITE)
        for name, value in (("spot", spot), ("rate", rate), ("dividend", dividend))
        if value is not None
    }
    valuation = None
    if valuation_date is not None:
        valuation = date_argument("valuation_date", valuation_date, date_order)

    text = read_text(path, form="CSV", megabytes=MAX_MEGABYTES, encoding=encoding)
    table = find_table(str(path), text)
    columns = _numeric_columns(table, given)
    dated = fields.holds_dates(columns["maturity"])
    expiries = columns.pop("maturity") if dated else None
    mark = decimal_mark or find_decimal_mark(
        map(fields.without_tenor_units, columns.values()), table.separator
    )
    values = _numbers(columns, mark, volatility_unit, rate_unit)
    if expiries:
        values["maturity"] = _years_to_expiry(table, expiries, valuation, date_order)
    for name, default in (("rate", 0.0), ("dividend", 0.0), ("weight", 1.0)):
        values.setdefault(name, np.full(len(table.rows), given.get(name, default)))

    prices = values.pop("price", None)
    quotes: Checked = Quotes(
        implied_vol=values.pop("implied_vol", np.nan),
        spot=given.get("spot") or _spot(table, columns.get("spot"), mark),
        row=np.array([row.line for row in table.rows], np.int64),
        **values,
    )
    if prices is not None:
        quotes = replace(quotes, implied_vol=_implied_by_prices(table, quotes, prices))
    for doubt in _doubts(table, quotes, supplied={*columns, *given}):
        warnings.warn(f"{path}: {doubt}", stacklevel=2)
    return quotes


def _number_argument(name: str, value: float, allowed: Range) -> float:
    with jax.enable_x64(True):
        return float(Checks().number(name, value, allowed, ndim=0))


def _numeric_columns(table: Table, given: dict[str, float]) -> dict[str, Column]:
    """Only the columns that are used, so that a fault in another one does not matter."""
    volatility = table.column("implied_vol")
    if volatility and _may_be_volume(volatility) and table.column("price"):
        raise table.error(
            f"column {volatility.heading!r} may be the volatility or the traded volume; "
            "rename it 'implied_vol' or 'volume'"
        )
    quoted = "price"
    if volatility and (any(volatility.cells) or not table.column("price")):
        quoted = "implied_vol"
    names = ("maturity", "strike", quoted, "spot", "rate", "dividend", "weight")
    found = {name: table.column(name) for name in names if name not in given}
    return {name: column for name, column in found.items() if column}


def _may_be_volume(column: Column) -> bool:
    whole = re.compile(r"\d*([,.' ]\d{3})*")
    counts = all(whole.fullmatch(cell) and not cell.startswith("0.") for cell in column.cells)
    return column.heading.lower().strip(".") == "vol" and counts


def _numbers(
    columns: dict[str, Column], mark: str, volatility_unit: str | None, rate_unit: str | None
) -> dict[str, np.ndarray]:
    readers = {
        "maturity": lambda column: fields.maturities(column, mark),
        "strike": lambda column: fields.amounts(column, mark, POSITIVE),
        "implied_vol": lambda column: fields.volatilities(column, mark, volatility_unit),
        "price": lambda column: fields.amounts(column, mark, FINITE),
        "rate": lambda column: fields.rates(column, mark, rate_unit),
        "dividend": lambda column: fields.rates(column, mark, rate_unit),
        "weight": lambda column: fields.fractions(column, mark, NON_NEGATIVE),
    }
    return {
        name: fields.each_row(columns[name], read(columns[name]))
        for name, read in readers.items()
        if name in columns
    }


def _spot(table: Table, column: Column | None, mark: str) -> float:
    if column is None or not any(column.cells):
        raise table.error("no column gives the spot; add a column 'spot', or pass spot")
    column = column.filled()
    if not re.search(r"\d", column.cells[0]):
        raise column.error(column.cells[0], "is not the spot price; correct it, or pass spot")
    return fields.only_value(column, fields.amounts(column, mark, POSITIVE), "spot")


def _years_to_expiry(
    table: Table, expiries: Column, valuation: date | None, order: str | None
) -> np.ndarray:
    if valuation is not None:
        dates = read_dates([expiries], order)
    else:
        column = table.column("valuation_date")
        if column is None or not any(column.cells):
            raise expiries.error(
                expiries.filled().cells[0],
                "is a date, so a valuation date is needed; add a column 'valuation_date', "
                "or pass valuation_date",
            )
        column = column.filled()
        dates = read_dates([expiries, column], order)
        valuation = fields.only_value(column, dates, "valuation_date")
    return fields.each_row(expiries, fields.years_until(expiries, dates, valuation))


def _implied_by_prices(table: Table, quotes: Quotes, prices: np.ndarray) -> np.ndarray:
    kinds = table.column("kind")
    if kinds is None:
        raise table.error("prices need a column 'kind' that says call or put; add one")
    is_call = fields.calls(kinds)
    # All rows go through both kinds, since a subset would be one more shape to compile for.
    with jax.enable_x64(True):
        as_calls, as_puts = (
            np.asarray(
                implied_volatility(
                    prices,
                    spot=quotes.spot,
                    strike=quotes.strike,
                    maturity=quotes.maturity,
                    rate=quotes.rate,
                    dividend=quotes.dividend,
                    kind=kind,
                )
            )
            for kind in ("call", "put")
        )
    volatility = np.where(is_call, as_calls, as_puts)
    # A price rounded to its bound, such as 0.00, says nothing about the volatility.
    return np.where(np.isfinite(volatility) & (volatility > 0), volatility, np.nan)


def _doubts(table: Table, quotes: Checked, supplied: set[str]) -> Iterator[str]:
    """What the caller should know about a file that could be read."""
    if table.remarks:
        yield f"skipped {_listed(table.remarks)}: text or a comment, and not a quote"
    unusable = np.isnan(quotes.implied_vol)
    if unusable.any():
        yield (
            f"the price in {_listed(quotes.row[unusable].tolist())} is on or outside its "
            "no-arbitrage bounds, so its implied volatility is NaN; check the price, the kind, "
            "the spot and the rates"
        )
    distance = np.abs(np.log10(quotes.strike) - np.log10(quotes.spot))
    remote = distance > (1 if distance.min() > 1 else 2)
    if remote.any():
        yield (
            f"the strike in {_listed(quotes.row[remote].tolist())} is very far from the spot "
            f"{quotes.spot:g}; check that both are amounts in the same unit"
        )
    extra = [heading for heading in table.header.cells if not interpret(heading)]
    for name, hint in _HINTS.items():
        if name in supplied:
            continue
        if heading := next(filter(hint.search, extra), None):
            yield (
                f"column {heading!r} is not read, and the {name} is taken as "
                f"{getattr(quotes, name)[0]:g}; a column named {name!r} would be read"
            )
        elif name == "rate" and "price" in supplied:
            yield "prices were converted with a rate of 0; add a column 'rate', or pass rate"


def _listed(lines: Sequence[int], most: int = 20) -> str:
    more = f" and {len(lines) - most} more" if len(lines) > most else ""
    return f"row{'s' * (len(lines) > 1)} {', '.join(map(str, lines[:most]))}{more}"
