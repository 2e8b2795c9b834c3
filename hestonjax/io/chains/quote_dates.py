"""Puts a table's dates on the clock of its market, and keeps the quotes of one time."""

import contextlib
from dataclasses import replace
from datetime import time
from typing import Any

import numpy as np
import pandas as pd

from hestonjax.calibration.market_hours import Market, days_of, has_a_time
from hestonjax.io.cells.column import Column, shown
from hestonjax.io.cells.dates import Moments, holds_dates, looks_like_date, read_moments
from hestonjax.io.chains.column_names import FROM_A_SYMBOL, FROM_A_TITLE, Heading
from hestonjax.io.chains.quote_table import Table
from hestonjax.io.chains.titles import date_in_title


def with_dates(table: Table, order: str | None, is_given: bool, notes: list[str]) -> Table:
    """With its columns of dates typed. One that cannot be read is an error only if it is needed.

    The date of the quotes is not needed if it ``is_given``, unless the file has several.
    """
    if title := date_in_title(table):
        table = table.with_column(title[0], Heading("valuation_date", FROM_A_TITLE), title[1])
    times = [at for at in table.places("maturity") if table.column_at(at).sample]
    if table.has("bid"):  # In a chain, "Time" is that of the last trade.
        times = [at for at in times if table.header.cells[at].lower() != "time"]
    expiries = [at for at in times if _holds_expiries(table.column_at(at))]
    stamps = [at for at in table.places("valuation_date") if holds_dates(table.column_at(at))]
    for at in table.places("last_trade")[:1] * bool(expiries and not stamps and not is_given):
        if holds_dates(trades := table.column_at(at)):
            table = table.with_cells(at, trades.cells.where(trades.each(looks_like_date)))
            stamps = [at]
    known = [table.frame[x].to_numpy("M8[D]") for x in times if table.rank(x) == FROM_A_SYMBOL]

    def as_in_the_symbols(orders: dict[str, Moments]) -> list[str]:
        fits = [x for x in orders for y in known if ((orders[x].days == y) | np.isnat(y)).all()]
        return fits or [x for x in orders if x == table.vendor.date_order]

    def read(places: list[int]) -> dict[int, Moments]:
        found = read_moments([*map(table.column_at, places)], order, notes, as_in_the_symbols)
        return dict(zip(places, found, strict=True))

    needed = expiries[:1] * (expiries[:1] == times[:1])
    needed += [x for x in stamps[:1] if (needed and not is_given) or table.frame[x].nunique() > 1]
    found = {}
    with contextlib.suppress(ValueError):
        found = read([*expiries, *stamps])
    found = found or read(needed)
    if table.market is None and any(found[at].has_a_zone for at in expiries if at in found):
        table = replace(table, market=Market("UTC", None, time(0, 0)))
    for at in {*table.places("maturity"), *table.places("valuation_date")} - found.keys():
        table = table if at in times and at not in expiries else table.with_meaning(at, None)
    for at, moments in found.items():
        table = table.with_cells(at, moments.on_the_clock_of(table.hours.zone))
    return table


def _holds_expiries(column: Column) -> bool:
    counts = column.unit or any(x in column.heading.lower() for x in ("min", "sec", "hour", "time"))
    return holds_dates(column, is_named=not counts)


def best_clock(table: Table, name: str) -> np.ndarray | None:
    """The days of a field's best column of dates, with the times that it or another gives."""
    clocks = [x.cells.to_numpy("M8[us]") for x in table.columns(name, True) if x.is_dated]
    for other in clocks[1:]:
        clocks[0] = np.where(days_of(other) == clocks[0], other, clocks[0])
    return clocks[0] if clocks else None


def at_one_time(table: Table, wanted: Any) -> Table:
    """Of several days, the one that is wanted. Of several snapshots in it, the last until then."""
    if (stamps := best_clock(table, "valuation_date")) is None:
        return table
    # A date that is written once holds for the rows below it.
    stamps = pd.Series(stamps).ffill().bfill().to_numpy()
    if len(days := np.sort(pd.unique(days_of(stamps))).astype("M8[D]")) > 1:
        first, times = next(table.columns("valuation_date", True)), table.column("maturity")
        if times and not times.is_dated and days_a_unit(times, stamps) > 0:
            return table  # Beside times to expiry, a column "date" may hold the expiries.
        if wanted is None or days_of(wanted) not in days:
            listed = ", ".join(map(str, days[:5])) + ", ..." * (len(days) > 5)
            raise table.error(
                f"column {shown(first.heading)} has {len(days)} quote dates ({listed}), and a fit "
                "takes one; pass valuation_date with one of them"
            )
        keep = days_of(stamps) == days_of(wanted)
        table, stamps = table.keeping(keep, "another quote date"), stamps[keep]
    if not np.ptp(stamps):
        return table
    terms = ("maturity", "strike", "moneyness", "delta", "kind", "ticker", "root")
    until = wanted if wanted is not None and has_a_time(wanted) else stamps.max()
    past = table.frame.assign(stamp=pd.Series(stamps).where(stamps <= until).array)
    latest = past.groupby([x for name in terms for x in table.places(name)], dropna=False).stamp
    return table.keeping(latest.transform("max").to_numpy() == stamps, "another time of the day")


def days_a_unit(times: Column, clock: np.ndarray) -> float:
    """The slope of the days against the times, if they lie on one line, and otherwise NaN."""
    x, y = np.unique([times.rough, days_of(clock).astype(float)], axis=1)
    if not min(np.ptp(x), np.ptp(y)) > 0:
        return np.nan
    line = np.polynomial.Polynomial.fit(x, y, 1)
    return line.convert().coef[1] if np.abs(line(x) - y).max() <= 5 + 0.01 * np.ptp(y) else np.nan
