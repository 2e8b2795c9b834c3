"""The steps of ``read_quotes``, in their order."""

import functools
import math
import re
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from hestonjax.calibration import deltas, units
from hestonjax.calibration.american.conversion import as_european
from hestonjax.calibration.chain import Chain
from hestonjax.calibration.forwards import with_cash_as_yield, with_curves
from hestonjax.calibration.market_hours import has_a_time
from hestonjax.calibration.notes import Routine, listed, warn_of
from hestonjax.calibration.quotes import Quotes
from hestonjax.calibration.screening import checked_screen, screened
from hestonjax.io.cells.dates import DATE_ORDERS, moment_argument
from hestonjax.io.cells.numbers import DECIMAL_MARKS
from hestonjax.io.chains import accounts, levels, quote_columns, quote_times, underlyings
from hestonjax.io.chains.column_names import FIELDS
from hestonjax.io.chains.delta_tables import BUTTERFLIES, by_delta
from hestonjax.io.chains.exercise_styles import EXERCISES, with_exercise
from hestonjax.io.chains.layouts import QUOTES, one_quote_a_row
from hestonjax.io.chains.quote_dates import at_one_time, with_dates
from hestonjax.io.chains.quote_fields import IN_YEARS, UNITS
from hestonjax.io.chains.quote_table import Table
from hestonjax.io.chains.table_header import find_body, table_of
from hestonjax.io.sheets.sheet import Reader
from hestonjax.io.sheets.sources import load
from hestonjax.models.dividends import checked_dividends
from hestonjax.support.checks import FINITE, NON_NEGATIVE, POSITIVE, Checks, one_of

# Ten times a day of all options on the S&P 500, as JSON.
MAX_MEGABYTES, MAX_LINES = 250, 500_000
CHOICES = {
    "date_order": DATE_ORDERS,
    "volatility_unit": UNITS,
    "rate_unit": UNITS,
    "maturity_unit": tuple(IN_YEARS),
    "price_unit": units.PRICE_UNITS,
    "decimal_mark": DECIMAL_MARKS,
    "use": tuple(QUOTES),
    "exercise": EXERCISES,
    "delta": deltas.CONVENTIONS,
    "butterfly": BUTTERFLIES,
}


def read(path: Any, arguments: dict[str, Any]) -> Quotes:
    options, notes = _checked(arguments), list[str]()
    finder = functools.partial(find_body, options["columns"])
    reader = Reader(finder, MAX_MEGABYTES, MAX_LINES, options["decimal_mark"], options["encoding"])
    original = table_of(load(path, reader, notes), options["columns"], notes)
    table = one_quote_a_row(original, options["use"], options["delta"] is not None, notes)
    if options["maturity"] is not None:
        table = quote_times.with_maturity(table, options["maturity"])
    table = with_dates(table, options["date_order"], options["valuation_date"] is not None, notes)
    given = options["valuation_date"]
    start = given and given.on_the_clock_of(table.hours.zone)[0]
    table = at_one_time(table, start)
    table = levels.with_own_row_as_spot(underlyings.of_one_underlying(table))
    options["use"] = quote_columns.chosen_quotes(table, options["use"], notes)
    table = quote_columns.with_quotes(table, options["use"])
    try:
        table, chain, spot, account = _priced(table, start, options, notes)
    except ValueError as error:  # The steps that work on numbers do not know the file.
        is_named = str(error).startswith(table.source)
        raise (error if is_named else ValueError(f"{table.source}: {error}")) from None
    if options["maturity"] is not None:
        del account["columns"]["maturity"]
    notes += accounts.doubts(original, table, chain, spot)
    notes = list(dict.fromkeys(notes))
    account |= {
        "exercise": "european" if chain.is_american is None else "american",
        "ignored_columns": accounts.columns_ignored(original, account["columns"].values(), notes),
        "assumptions": tuple(map(str, notes)),
    }

    chain, rejected = screened(chain.with_zero_rates(), spot, options["screen"])
    left_out = {**table.left_out, **rejected}
    counts = ", ".join(f"{why}: {len(rows)}" for why, rows in left_out.items())
    if not len(chain.row):
        raise ValueError(
            f"{table.source}: the screen leaves no quotes ({counts}); pass screen=False"
        )
    if len(unpriced := chain.row[np.isnan(chain.quoted_vol)]):
        notes.append(
            f"the price in {listed(unpriced)} is on or outside its no-arbitrage bounds, "
            "so its implied volatility is NaN; check the price, the kind, the spot and the rates"
        )
    if left_out:
        notes.append(f"left out {sum(map(len, left_out.values()))} quotes ({counts})")
    warn_of(notes, table.source)
    names = ("maturity", "strike", "implied_vol", "rate", "dividend", "weight", "row")
    fields = {name: getattr(chain, name) for name in (*names, "bid_vol", "ask_vol")}
    return Quotes(spot=spot, left_out=left_out or None, **fields, **account)


def _checked(arguments: dict[str, Any]) -> dict[str, Any]:
    """``given`` holds those of the spot and the two rates that the caller has passed."""
    options, checks = dict(arguments), Checks()
    for name in (name for name in CHOICES if options[name] is not None):
        one_of(name, options[name], CHOICES[name])
    with jax.enable_x64(True):
        options["given"] = {
            name: float(checks.number(name, options[name], allowed, ndim=0))
            for name, allowed in (("spot", POSITIVE), ("rate", FINITE), ("dividend", FINITE))
            if options[name] is not None
        }
        if (until := options["spot_deltas_until"]) != math.inf:
            until = checks.years("spot_deltas_until", until, NON_NEGATIVE, ndim=0)
        options["spot_deltas_until"] = float(until)
        cash = checked_dividends(options["cash_dividends"], checks)
        options["cash_dividends"] = jax.tree.map(np.asarray, cash)
    if (day := options["valuation_date"]) is not None:
        options["valuation_date"] = moment_argument("valuation_date", day, options["date_order"])
    columns = {} if options["columns"] is None else options["columns"]
    for field, heading in columns.items() if isinstance(columns, Mapping) else [(None, None)]:
        if re.sub("^(call|put)_", "", str(field)) not in FIELDS or not isinstance(heading, str):
            raise ValueError(
                f"columns must map fields to headings, got {columns!r}. The fields are "
                f"{', '.join(FIELDS)}, each of which may start with call_ or put_"
            )
    return options | {"columns": columns, "screen": checked_screen(options["screen"])}


def _priced(
    whole: Table, start: Any, options: dict[str, Any], notes: list[str]
) -> tuple[Table, Chain, float, dict[str, Any]]:
    """The live quotes with their volatilities, in years and money. Then the spot, and some fields
    of ``Quotes`` that tell what was read."""
    said, use, given, cash = len(notes), *(options[x] for x in ("use", "given", "cash_dividends"))
    timing = quote_times.timing(whole, start, options["maturity_unit"], notes)
    table, years = whole.keeping(timing.years > 0, "expired"), timing.years[timing.years > 0]
    spot, used = given.get("spot"), timing.columns
    if spot is None:
        table, spot, heading = levels.find_spot(table, years, notes)
        used |= {"spot": heading} if heading else {}
    chain = quote_columns.read_chain(table, use, years, spot, options["volatility_unit"], notes)
    if levels.strike_column(table)[0] == "delta":
        chain = by_delta(table, chain, options["butterfly"], notes)
    elif unused := next((name for name in ("delta", "butterfly") if options[name]), None):
        raise table.error(f"these quotes have strikes, so {unused} does not apply; leave it out")
    underlyings.check_unnamed(table, chain, notes)
    chain = units.with_whole_strikes(chain, spot, notes)
    chain = quote_columns.with_rates(table, chain, given, options["rate_unit"], notes)
    stated: Any = chain.implied_vol
    if timing.trial and any(x is None for x in (chain.forward, chain.price, stated)):
        raise _no_valuation_date(table)
    used |= accounts.columns_used(table, chain, use, given)
    chain, spot = units.in_money(chain, spot, options["price_unit"], notes)
    chain = with_exercise(table, chain, spot, options["exercise"], use, notes)
    if chain.is_american is not None and chain.price is not None:
        chain, spot, cash = as_european(chain, spot, cash, notes)
    else:
        chain, spot = with_curves(with_cash_as_yield(chain, spot, cash), spot, False, notes, cash)
    if spot is None:
        raise table.error("no column gives the spot; add a column 'spot', or pass spot")

    chain = levels.over_the_forward(table, chain)
    if chain.delta is not None:
        convention = options["delta"], options["spot_deltas_until"]
        chain = deltas.with_strikes(chain, spot, *convention, notes)
    if use in ("bid-ask", "price"):
        chain = chain._replace(implied_vol=chain.volatilities(chain.price, spot))
    if use == "bid-ask":
        bid, ask = (chain.volatilities(price, spot) for price in (chain.bid, chain.ask))
        chain = chain._replace(bid_vol=np.nan_to_num(bid), ask_vol=ask)
    if timing.trial:
        if (days := units.days_before(chain, spot, stated)) is None:
            raise _no_valuation_date(table)
        hours = round(24 * days) if table.hours.opens is None else 24 * round(days)
        start = timing.trial - np.timedelta64(hours, "h")
        notes[said:] = [quote_times.taken_as(start, "when its prices have its volatilities")]
        start += np.timedelta64(int(not has_a_time(start)), "s")  # Midnight would mean no time.
        return _priced(whole, start, options, notes)
    if timing.is_bare:
        units.check_years(chain, spot)
        notes.append(Routine("the maturities are in years"))
    return table, chain, spot, {"columns": used, "cash_dividends": cash}


def _no_valuation_date(table: Table) -> ValueError:
    fix = "add a column 'valuation_date', or pass valuation_date"
    return next(table.columns("maturity")).error(
        0, f"is a date, so that of the quotes is needed; {fix}"
    )
