"""The time from the quotes to each expiry."""

import contextlib
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hestonjax.calibration.market_hours import days_of
from hestonjax.calibration.notes import Routine
from hestonjax.io.cells.column import Column
from hestonjax.io.cells.dates import looks_like_date
from hestonjax.io.chains import quote_fields as fields
from hestonjax.io.chains.column_names import CHOSEN, Heading
from hestonjax.io.chains.quote_dates import best_clock, days_a_unit
from hestonjax.io.chains.quote_table import Table
from hestonjax.io.chains.titles import UNLABELLED
from hestonjax.io.dates.years import DAY
from hestonjax.io.vendors import ROOTS_AT_THE_OPEN
from hestonjax.support.durations import in_years

_LONGEST_BARE_YEARS = 50.0


class Timing(NamedTuple):
    """``columns`` has the heading of each field that was read, and ``is_bare`` says that plain
    numbers were taken as years. If nothing dates the quotes, they are put at a ``trial`` time."""

    years: np.ndarray
    columns: dict[str, str]
    is_bare: bool = False
    trial: Any = None


def with_maturity(table: Table, maturity: Any) -> Table:
    """One maturity for all rows, in place of any column."""
    cell: Any = str(in_years("maturity", maturity)).strip()
    if not looks_like_date(cell):
        text, cell = cell, np.nan
        with contextlib.suppress(ValueError):
            cell = fields.maturities(Column("", "", pd.Series([text])))[0][0]
        if not 0 < cell <= _LONGEST_BARE_YEARS:
            raise ValueError(
                "maturity must be in years, a tenor such as '45D', or a date that can mean only "
                f"one such as '2025-03-21', got {maturity!r}"
            )
    for at in table.places("maturity"):
        table = table.with_meaning(at, None)
    return table.with_column("maturity", Heading("maturity", CHOSEN, "years"), cell)


def timing(table: Table, given: Any, unit: str | None, notes: list[str]) -> Timing:
    """``given`` is any time of the quotes that the caller has passed, on the market's clock."""
    columns, ends = list(table.columns("maturity")), best_clock(table, "maturity")
    times = next((x for x in columns if not x.is_dated), None)
    if times and not (columns[0].is_dated and (given or table.has("valuation_date"))):
        slope = np.nan if ends is None else days_a_unit(times, ends) / fields.DAYS_PER_YEAR
        fitting = (name for name, (x, y) in fields.IN_YEARS.items() if abs(slope * y / x - 1) < 0.1)
        if (unit := unit or times.unit or next(fitting, None)) or times is columns[0]:
            years, is_bare = fields.maturities(replace(times, unit=unit))
            times.refuse(
                is_bare & (years > _LONGEST_BARE_YEARS),
                "is too long to be in years; if it counts days pass maturity_unit='days', and if "
                "it is a date, write it as YYYY-MM-DD",
            )
            return Timing(years, {"maturity": times.heading}, bool(is_bare.any()))
    flags, roots = table.column("settles_at_open"), table.column("root")
    at_open = flags.each(lambda x: fields.TRUTHS.get(x.lower(), False)) if flags else False
    monthlies = roots.each(ROOTS_AT_THE_OPEN.__contains__) if roots and not flags else False
    ends = table.hours.when_settled(np.asarray(ends), at_open, monthlies)
    used = {"maturity": columns[0].heading}
    start = known = _start(table, given, used, notes)
    if known is None:
        start = table.hours.when_quoted(days_of(ends.min()) - 30 * DAY, True)
    notes.append(Routine(f"times count from {start.astype('M8[m]')} to settlement, over 365 days"))
    years = (ends - start) / (fields.DAYS_PER_YEAR * DAY)
    return Timing(years, used, trial=None if known else start)


def _start(table: Table, given: Any, used: dict[str, str], notes: list[str]) -> Any:
    """When the quotes stood. The file may add the time of day to a date that is given."""
    name = "valuation_date" if table.has("valuation_date") else "last_trade"
    if (stamps := best_clock(table, name)) is None or np.isnat(stamp := np.nanmax(stamps)):
        return given and table.hours.when_quoted(given, True)
    start, heading = table.hours.when_quoted(stamp, False), next(table.columns(name, True)).heading
    if given and given != days_of(stamp if "another quote date" in table.left_out else start):
        return table.hours.when_quoted(given, True)
    used["valuation_date"] = heading
    if not given and (name == "last_trade" or heading == UNLABELLED):
        basis = "the latest trade" if name == "last_trade" else "a date in its title"
        notes.append(taken_as(start, basis))
    elif not (given or table.market or np.is_busday(days_of(start))):
        notes.append(
            f"the quotes are dated {days_of(start)}, on a weekend; if their market was shut, pass "
            "valuation_date with its last trading day"
        )
    return start


def taken_as(start: Any, basis: str) -> str:
    return f"the quote date is taken as {days_of(start)}, {basis}; pass valuation_date to be sure"
