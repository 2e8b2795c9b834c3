"""``read_quotes``: from a table of option quotes to those that are worth fitting."""

import os
import re
import warnings
from collections.abc import Mapping
from datetime import date, timedelta
from typing import Any

import jax
import numpy as np

from hestonjax.calibration.american_quotes import as_european
from hestonjax.calibration.chain import Chain
from hestonjax.calibration.deltas import CONVENTIONS
from hestonjax.calibration.forwards import with_curves
from hestonjax.calibration.notes import Routine
from hestonjax.calibration.quotes import Quotes
from hestonjax.calibration.screening import Screen, checked_screen, screened
from hestonjax.io.cells.date_cells import DATE_ORDERS, date_argument
from hestonjax.io.cells.number_cells import DECIMAL_MARKS
from hestonjax.io.chains import accounts, quote_columns, quote_times, quote_units, underlyings
from hestonjax.io.chains.column_names import FIELDS
from hestonjax.io.chains.delta_tables import strikes_by_delta
from hestonjax.io.chains.exercise_styles import EXERCISES, with_exercise
from hestonjax.io.chains.layouts import QUOTES, one_quote_a_row
from hestonjax.io.chains.quote_columns import Reading
from hestonjax.io.chains.quote_fields import DAYS_PER_YEAR, IN_YEARS, UNITS
from hestonjax.io.chains.quote_sources import load
from hestonjax.io.chains.quote_table import Table
from hestonjax.io.chains.table_text import find_table
from hestonjax.support.checks import FINITE, POSITIVE, Checks, Range, one_of

_CHOICES = {
    "date_order": DATE_ORDERS,
    "volatility_unit": UNITS,
    "rate_unit": UNITS,
    "maturity_unit": tuple(IN_YEARS),
    "price_unit": quote_units.PRICE_UNITS,
    "decimal_mark": DECIMAL_MARKS,
    "use": tuple(QUOTES),
    "exercise": EXERCISES,
    "delta": CONVENTIONS,
}


def read_quotes(
    path: str | os.PathLike[str] | Any,
    *,
    spot: float | None = None,
    rate: float | None = None,
    dividend: float | None = None,
    valuation_date: date | str | None = None,
    maturity: float | date | str | None = None,
    columns: Mapping[str, str] | None = None,
    use: str | None = None,
    screen: Screen | bool | None = None,
    exercise: str | None = None,
    delta: str | None = None,
    date_order: str | None = None,
    volatility_unit: str | None = None,
    rate_unit: str | None = None,
    maturity_unit: str | None = None,
    price_unit: str | None = None,
    decimal_mark: str | None = None,
    encoding: str | None = None,
) -> Quotes:
    """Read an option chain or a volatility surface, and keep the quotes that are worth fitting.

    A warning says what was left out or guessed. The arguments from ``date_order`` on are needed
    only if the file is ambiguous, and the error then names one.

    Args:
        path: A text table or JSON, which may be gzipped; an .xlsx or Parquet file; or a data frame,
            a dict of columns or a list of records.
        spot: Today's price. This and the next two override the file, and put-call parity supplies
            what neither gives.
        rate: The continuous interest rate, as a fraction.
        dividend: The dividend yield, likewise.
        valuation_date: The day of the quotes, such as ``"2025-01-02"``. It also picks one of
            several days in a file.
        maturity: That of a file with one expiry: years, a tenor such as ``"45D"``, or a date.
        columns: Maps fields to headings that are not understood, as ``{"strike": "Basis"}``.
        use: ``"bid-ask"``, ``"volatility"`` or ``"price"``. By default it is the first that the
            file has.
        screen: A ``Screen``, or True or False for all of its rules or none.
        exercise: ``"american"`` or ``"european"``. By default a label in the file decides, or else
            its prices do. American prices become European volatilities, and should come with a
            ``rate``.
        delta: The convention of a surface that is quoted by delta: ``"forward"`` (the default) or
            ``"spot"``. Add ``"-adjusted"`` if the premium is paid in the underlying.
        date_order: ``"dmy"``, ``"mdy"`` or ``"ymd"``, if the dates fit more than one order.
        decimal_mark: ``"."`` or ``","``, if no cell shows which it is.
        encoding: A Python codec's name, if the text is not in a usual one.
        volatility_unit: ``"fraction"`` or ``"percent"``.
        rate_unit: Likewise.
        maturity_unit: ``"days"``, ``"weeks"``, ``"months"`` or ``"years"``.
        price_unit: ``"money"``, or ``"underlying"`` for prices in coins.

    Returns:
        ``Quotes``, which list every assumption. Their arrays are NumPy's, in float64.

    Raises:
        ValueError: For a bad or ambiguous cell, with its row, its column and the fix.

    Examples:
        >>> table = {"expiry": ["6M", "1Y"], "strike": [95, 105], "iv": ["22%", "19%"]}
        >>> hj.read_quotes(table, spot=100.0, rate=0.03).maturity.tolist()
        [0.5, 1.0]
    """
    options = {name: value for name, value in locals().items() if name in _CHOICES}
    for name, option in options.items():
        if option is not None:
            one_of(name, option, _CHOICES[name])
    given = {
        name: _number_argument(name, value, POSITIVE if name == "spot" else FINITE)
        for name, value in (("spot", spot), ("rate", rate), ("dividend", dividend))
        if value is not None
    }
    day = (
        None
        if valuation_date is None
        else date_argument("valuation_date", valuation_date, date_order)
    )
    notes: list[str] = []
    rules, source = checked_screen(screen), load(path, encoding, notes)

    original = find_table(source.name, source.text, _chosen(columns))
    table = one_quote_a_row(original, use, source.typed, delta is not None, notes)
    if maturity is not None:
        table = quote_times.with_maturity(table, maturity)
    table = quote_times.on_one_day(table, day, date_order)
    underlyings.check_tickers(table)
    use = quote_columns.chosen_quotes(table, use, notes)
    reading = Reading(use, decimal_mark or quote_columns.decimal_mark_of(table, use, given))
    table = quote_columns.with_quotes(table, reading)
    table, chain, spot, used = _priced(table, reading, day, given, options, notes)
    if maturity is not None:
        del used["maturity"]
    notes += accounts.doubts(table, chain, spot)
    account: dict[str, Any] = {
        "exercise": "european" if chain.is_american is None else "american",
        "columns": used,
        "ignored_columns": accounts.columns_ignored(original, used.values(), notes),
        "assumptions": tuple(map(str, notes)),
    }

    chain, rejected = screened(chain.with_zero_rates(), spot, rules)
    left_out = {why: np.array(rows, np.int64) for why, rows in table.left_out.items()} | rejected
    counts = ", ".join(f"{why}: {len(rows)}" for why, rows in left_out.items())
    if not len(chain.row):
        raise ValueError(
            f"{table.source}: the screen leaves no quotes ({counts}); pass screen=False"
        )
    if len(unpriced := chain.row[np.isnan(chain.quoted_vol)]):
        notes.append(
            f"the price in {accounts.listed(unpriced.tolist())} is on or outside its no-arbitrage "
            "bounds, so its implied volatility is NaN; check the price, the kind, the spot and the "
            "rates"
        )
    if left_out:
        notes.append(f"left out {sum(map(len, left_out.values()))} quotes ({counts})")
    for note in (note for note in notes if not isinstance(note, Routine)):
        warnings.warn(f"{table.source}: {note}", stacklevel=2)
    names = ("maturity", "strike", "implied_vol", "rate", "dividend", "weight", "row")
    fields = {name: getattr(chain, name) for name in (*names, "bid_vol", "ask_vol")}
    return Quotes(spot=spot, left_out=left_out or None, **fields, **account)


def _priced(
    table: Table,
    reading: Reading,
    day: date | None,
    given: Mapping[str, float],
    options: Mapping[str, Any],
    notes: list[str],
) -> tuple[Table, Chain, float, dict[str, str]]:
    """The live quotes with their volatilities, in years and money. Then the spot, and the heading
    of each field that was read."""
    whole, said, mark = table, len(notes), reading.mark
    timing = quote_times.timing(table, day, options["date_order"], mark, options["maturity_unit"])
    table, years = table.keeping(timing.years > 0, "expired"), timing.years[timing.years > 0]
    spot, used = given.get("spot"), dict(timing.columns)
    if spot is None:
        table, spot, heading = quote_columns.find_spot(table, years, mark, notes)
        used |= {"spot": heading} if heading else {}
    chain = quote_columns.read_chain(table, reading, years, spot, options["volatility_unit"], notes)
    if options["delta"] is not None and chain.delta is None:
        raise table.error("these quotes have strikes, so delta does not apply; leave it out")
    underlyings.check_unnamed(table, chain, notes)
    chain = quote_units.with_whole_strikes(chain, spot, notes)
    chain = quote_columns.with_rates(table, chain, given, mark, options["rate_unit"], notes)
    if timing.basis == "none" and any(
        x is None for x in (chain.forward, chain.price, chain.implied_vol)
    ):
        raise quote_times.no_valuation_date(table)
    used |= accounts.columns_used(table, chain, reading.use, given)
    chain, spot = quote_units.in_money(table, chain, spot, options["price_unit"], notes)
    chain = with_exercise(table, chain, spot, options["exercise"], reading.use, notes)
    if chain.is_american is None or chain.price is None:
        chain, spot = with_curves(chain, spot, False, notes)
    else:
        chain, spot = as_european(chain, spot, notes)
    if spot is None:
        raise table.error("no column gives the spot; add a column 'spot', or pass spot")

    vendor = chain.implied_vol
    if chain.delta is not None:
        strike = strikes_by_delta(table, chain.with_zero_rates(), spot, options["delta"], notes)
        chain = chain._replace(strike=strike)
    if reading.use in ("bid-ask", "price"):
        chain = chain._replace(implied_vol=chain.volatilities(chain.price, spot))
    if reading.use == "bid-ask":
        bid, ask = (chain.volatilities(price, spot) for price in (chain.bid, chain.ask))
        chain = chain._replace(bid_vol=np.nan_to_num(bid), ask_vol=ask)
    if timing.basis == "none":
        day = _day_of_the_vendor(table, timing, chain, spot, vendor)
        del notes[said:]
        notes.append(_taken_as(day, "the day on which its prices have its volatilities"))
        return _priced(whole, reading, day, given, options, notes)
    if timing.basis == "years":
        quote_units.check_years(table, chain, spot)
        notes.append(Routine("the maturities are in years"))
    elif timing.basis:
        notes.append(_taken_as(timing.day, timing.basis))
    elif timing.day:
        notes.append(Routine(f"times are whole days from {timing.day}, over {DAYS_PER_YEAR}"))
    return table, chain, spot, used


def _day_of_the_vendor(table: Table, timing: Any, chain: Chain, spot: float, vendor: Any) -> date:
    """A price fixes the volatility times the root of the maturity, if the forward is known."""
    ours = chain.volatilities(chain.price, spot)
    distance = np.abs(np.log(chain.strike / chain.forward)) / (ours * np.sqrt(chain.maturity))
    near = (distance < 0.5) & (vendor > 0) & (chain.maturity < chain.maturity.min() + 0.1)
    shifts = (DAYS_PER_YEAR * chain.maturity * ((ours / vendor) ** 2 - 1))[near]
    if len(shifts) < 4 or np.ptp(np.quantile(shifts, [0.25, 0.75])) > 2:
        raise quote_times.no_valuation_date(table)
    return timing.day - timedelta(round(np.median(shifts)))


def _taken_as(day: date | None, basis: str) -> str:
    return f"the quote date is taken as {day}, {basis}; pass valuation_date to be sure"


def _chosen(columns: Any) -> Mapping[str, str]:
    columns = {} if columns is None else columns
    pairs = columns.items() if isinstance(columns, Mapping) else [(None, None)]
    for name, heading in pairs:
        if re.sub("^(call|put)_", "", str(name)) not in FIELDS or not isinstance(heading, str):
            raise ValueError(
                f"columns must map fields to headings, got {columns!r}. The fields are "
                f"{', '.join(FIELDS)}, each of which may start with call_ or put_"
            )
    return columns


def _number_argument(name: str, value: float, allowed: Range) -> float:
    with jax.enable_x64(True):
        return float(Checks().number(name, value, allowed, ndim=0))
