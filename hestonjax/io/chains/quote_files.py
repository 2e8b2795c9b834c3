"""``read_quotes``: from a table of option quotes to those that are worth fitting."""

import os
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from datetime import date, timedelta
from typing import Any

import jax
import numpy as np

from hestonjax.calibration.chain import Chain
from hestonjax.calibration.forwards import with_curves
from hestonjax.calibration.quotes import Quotes
from hestonjax.calibration.screening import Screen, checked_screen, screened
from hestonjax.io.cells.date_cells import DATE_ORDERS, date_argument
from hestonjax.io.cells.number_cells import DECIMAL_MARKS
from hestonjax.io.chains import quote_columns, quote_times, quote_units
from hestonjax.io.chains.column_names import FIELDS
from hestonjax.io.chains.layouts import QUOTES, one_quote_a_row
from hestonjax.io.chains.quote_columns import Reading
from hestonjax.io.chains.quote_fields import DAYS_PER_YEAR, IN_YEARS, UNITS
from hestonjax.io.chains.quote_sources import load
from hestonjax.io.chains.quote_table import Table
from hestonjax.io.chains.table_text import SHEET, find_table
from hestonjax.io.chains.titles import expiry_in, kind_in
from hestonjax.support.checks import FINITE, POSITIVE, Checks, Range, one_of

# Parts of headings that suggest an optional field under a name that is not read.
_HINTS = {
    "rate": re.compile(r"rate|(?<!open)(?<!open.)interest|risk.?free|discount|forward|fwd", re.I),
    "dividend": re.compile(r"div|yield|forward|fwd", re.I),
    "weight": re.compile(r"weight", re.I),
}
_CHOICES = {
    "date_order": DATE_ORDERS,
    "volatility_unit": UNITS,
    "rate_unit": UNITS,
    "maturity_unit": tuple(IN_YEARS),
    "price_unit": quote_units.PRICE_UNITS,
    "decimal_mark": DECIMAL_MARKS,
    "use": tuple(QUOTES),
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
    date_order: str | None = None,
    volatility_unit: str | None = None,
    rate_unit: str | None = None,
    maturity_unit: str | None = None,
    price_unit: str | None = None,
    decimal_mark: str | None = None,
    encoding: str | None = None,
) -> Quotes:
    """Read an option chain or a volatility surface, and keep the quotes that are worth fitting.

    ``path`` is a text table, which may be gzipped, an .xlsx workbook, a data frame or a dict of
    columns. docs/files.md lists the layouts and headings. ``columns`` maps fields to headings
    that are not understood. ``spot``, ``rate``, ``dividend`` and ``maturity`` override the file;
    put-call parity supplies what neither gives. ``valuation_date`` also picks among quote dates.

    ``use`` is "bid-ask", "volatility" or "price", by default the first that the file has.
    ``screen`` is a ``Screen``, or True or False for all of its rules or none. The other options
    are needed only when the file is ambiguous, and the error then names one.

    A bad or ambiguous cell raises ``ValueError``. Whatever was left out or assumed is in a
    warning. Arrays are NumPy's, in float64.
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
    rules, source = checked_screen(screen), load(path, encoding)

    table = one_quote_a_row(
        find_table(source.name, source.text, _chosen(columns)), use, source.typed
    )
    if maturity is not None:
        table = quote_times.with_maturity(table, maturity)
    table = quote_times.on_one_day(table, day, date_order)
    quote_columns.check_one_underlying(table)
    notes: list[str] = []
    use = quote_columns.chosen_quotes(table, use, notes)
    reading = Reading(use, decimal_mark or quote_columns.decimal_mark_of(table, use, given))
    table = quote_columns.with_quotes(table, reading)
    table, chain, spot = _priced(table, reading, day, given, options, notes)
    notes += _doubts(table, chain, spot)

    chain = _with_zero_rates(chain)
    chain, rejected = screened(chain, spot, rules)
    left_out = {why: np.array(rows, np.int64) for why, rows in table.left_out.items()} | rejected
    counts = ", ".join(f"{why}: {len(rows)}" for why, rows in left_out.items())
    if not len(chain.row):
        raise ValueError(
            f"{table.source}: the screen leaves no quotes ({counts}); pass screen=False"
        )
    if np.isnan(chain.quoted_vol).any():
        notes.append(
            f"the price in {_listed(chain.row[np.isnan(chain.quoted_vol)].tolist())} is on or "
            "outside its no-arbitrage bounds, so its implied volatility is NaN; check the price, "
            "the kind, the spot and the rates"
        )
    if left_out:
        notes.append(f"left out {sum(map(len, left_out.values()))} quotes ({counts})")
    for note in notes:
        warnings.warn(f"{table.source}: {note}", stacklevel=2)
    names = ("maturity", "strike", "implied_vol", "rate", "dividend", "weight", "row")
    fields = {name: getattr(chain, name) for name in (*names, "bid_vol", "ask_vol")}
    return Quotes(spot=spot, left_out=left_out or None, **fields)


def _priced(
    table: Table,
    reading: Reading,
    day: date | None,
    given: Mapping[str, float],
    options: Mapping[str, Any],
    notes: list[str],
) -> tuple[Table, Chain, float]:
    """The live quotes with their volatilities, in years and money, and the spot."""
    whole, said, mark = table, len(notes), reading.mark
    timing = quote_times.timing(table, day, options["date_order"], mark, options["maturity_unit"])
    table, years = table.keeping(timing.years > 0, "expired"), timing.years[timing.years > 0]
    spot = given.get("spot")
    if spot is None:
        table, spot = quote_columns.find_spot(table, years, mark, notes)
    chain = quote_columns.read_chain(table, reading, years, spot, options["volatility_unit"])
    chain = quote_units.with_whole_strikes(chain, spot, notes)
    chain = quote_columns.with_rates(table, chain, given, mark, options["rate_unit"], notes)
    if timing.basis == "none" and any(
        x is None for x in (chain.forward, chain.price, chain.implied_vol)
    ):
        raise quote_times.no_valuation_date(table)
    chain, spot = quote_units.in_money(table, chain, spot, options["price_unit"], notes)
    american = quote_columns.is_american(table)
    chain, spot = with_curves(chain, spot, american, notes)
    if spot is None:
        raise table.error("no column gives the spot; add a column 'spot', or pass spot")
    if american:
        notes.append(
            "these options are American, and are treated as European, so the value of early "
            "exercise counts as volatility. Quotes out of the money have least of it"
        )

    vendor = chain.implied_vol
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
    elif timing.basis:
        notes.append(_taken_as(timing.day, timing.basis))
    return table, chain, spot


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


def _with_zero_rates(chain: Chain) -> Chain:
    missing = (name for name in ("rate", "dividend") if getattr(chain, name) is None)
    return chain._replace(**{name: np.zeros(len(chain.row)) for name in missing})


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


def _doubts(table: Table, chain: Chain, spot: float) -> Iterator[str]:
    """What the caller should know about a file that could be read."""
    texts = {row.line: " ".join(row.cells) for row in table.remarks if row.line > table.header.line}
    skipped = [
        at for at, x in texts.items() if not (x.startswith(SHEET) or kind_in(x) or expiry_in(x))
    ]
    if skipped:
        yield f"skipped {_listed(skipped)}: text or a comment, and not a quote"
    distance = np.abs(np.log10(chain.strike) - np.log10(spot))
    remote = distance > (1 if distance.min() > 1 else 2)
    if remote.any():
        yield (
            f"the strike in {_listed(chain.row[remote].tolist())} is very far from the spot "
            f"{spot:g}; check that both are amounts in the same unit"
        )
    unread = [name for name in ("forward", "discount") if getattr(chain, name) is None]
    pairs = zip(table.header.cells, table.meanings, strict=True)
    extra = [heading for heading, meaning in pairs if not meaning or meaning.field in unread]
    from_prices = chain.bid is not None or (
        chain.price is not None and not table.has("implied_vol")
    )
    for name, hint in _HINTS.items():
        if table.has("weight") if name == "weight" else getattr(chain, name) is not None:
            continue
        if heading := next(filter(hint.search, extra), None):
            yield (
                f"column {heading!r} is not read, and the {name} is taken as "
                f"{int(name == 'weight')}; a column named {name!r} would be read"
            )
        elif name == "rate" and from_prices:
            yield (
                "no strike has both a call and a put to give the forward, so prices were converted "
                "with a rate of 0; pass rate, and also pass dividend if there is one"
            )


def _listed(lines: Sequence[int], most: int = 20) -> str:
    more = f" and {len(lines) - most} more" if len(lines) > most else ""
    return f"row{'s' * (len(lines) > 1)} {', '.join(map(str, lines[:most]))}{more}"
