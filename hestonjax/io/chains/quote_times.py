"""The day of the quotes, and the time from it to each expiry."""

import contextlib
import itertools
import math
from datetime import date
from typing import Any, NamedTuple

import numpy as np

from hestonjax.io.cells.date_cells import DATE_ORDERS, day_part, looks_like_date, read_dates
from hestonjax.io.cells.grid import Column
from hestonjax.io.cells.number_cells import rough_number
from hestonjax.io.chains import quote_fields as fields
from hestonjax.io.chains.column_names import LAST_RANK, Heading
from hestonjax.io.chains.quote_fields import DAYS_PER_YEAR
from hestonjax.io.chains.quote_table import Table
from hestonjax.io.chains.titles import UNLABELLED, date_in_title
from hestonjax.support.durations import in_years

_LONGEST_BARE_YEARS = 50.0
_MOST_LISTED = 5


class Timing(NamedTuple):
    """``basis`` is "years" where bare numbers were taken so, or says how the day was guessed.

    ``columns`` has the heading of each field that was read.
    """

    years: np.ndarray
    basis: str | None = None
    day: date | None = None
    columns: tuple[tuple[str, str], ...] = ()

    def dated_by(self, column: Column) -> "Timing":
        return self._replace(columns=(*self.columns, ("valuation_date", column.heading)))


def with_maturity(table: Table, maturity: Any) -> Table:
    """One maturity for all rows, in place of any column."""
    cell = str(in_years("maturity", maturity)).strip()
    if not looks_like_date(cell):
        years = math.nan
        with contextlib.suppress(ValueError):
            years = fields.maturities(Column("", "", None, [0], [cell]), ".")[cell]
        if not 0 < years <= _LONGEST_BARE_YEARS:
            raise ValueError(
                "maturity must be in years, a tenor such as '45D', or a date that can mean only "
                f"one such as '2025-03-21', got {maturity!r}"
            )
        cell = f"{round(years * 1e17)}e-17"  # The same under any decimal mark.
    return table.with_column("maturity", Heading("maturity", -2, "years"), [cell] * len(table.rows))


def time_columns(table: Table) -> tuple[Column | None, Column | None, bool]:
    """The best columns of expiry dates and of times to expiry, and whether the dates come first."""
    found: dict[bool, Column] = {}
    for column in table.columns("maturity"):
        # In a chain, "Time" is that of the last trade.
        if any(column.cells) and not (column.heading.lower() == "time" and table.has("bid")):
            found.setdefault(fields.holds_dates(column), column)
    if not found:
        raise table.error(
            "no column gives the maturity; for a file of one expiry pass maturity, "
            "or else pass columns={'maturity': 'its heading'}"
        )
    return found.get(True), found.get(False), next(iter(found))


def on_one_day(table: Table, valuation: date | None, order: str | None) -> Table:
    """Where the quotes have several dates, those of ``valuation``."""
    column = _quote_dates(table)
    if column is None or len({day_part(cell) for cell in column.filled().distinct()}) < 2:
        return table
    expiries, times, _ = time_columns(table)
    dated = column.filled()
    dates = read_dates([dated, *([expiries.filled()] if expiries else [])], _order(table, order))
    days = sorted({dates[cell] for cell in dated.cells})
    if len(days) == 1 or (times and not expiries and _are_expiries(column, dates, times)):
        return table
    if valuation not in days:
        listed = ", ".join(map(str, days[:_MOST_LISTED])) + ", ..." * (len(days) > _MOST_LISTED)
        raise table.error(
            f"column {column.heading!r} has {len(days)} quote dates ({listed}), and a fit takes "
            "one; pass valuation_date with one of them"
        )
    # A date that is written once holds for the rows below it.
    cells: Any = itertools.accumulate(column.cells, lambda above, cell: cell or above)
    return table.keeping((dates.get(cell) == valuation for cell in cells), "another quote date")


def timing(
    table: Table, valuation: date | None, order: str | None, mark: str, unit: str | None
) -> Timing:
    """Dates count as Actual/365 in whole days."""
    expiries, times, dates_first = time_columns(table)
    order = _order(table, order)
    if expiries and dates_first:
        if valuation is not None:
            found = _until(expiries, read_dates([expiries], order), valuation)
            picked = _quote_dates(table) if "another quote date" in table.left_out else None
            return found.dated_by(picked) if picked else found
        if stated := _quote_dates(table) or date_in_title(table):
            dates = read_dates([expiries, stated.filled()], order)
            basis = "a date in its title" if stated.heading == UNLABELLED else None
            return _until(expiries, dates, dates[stated.filled().cells[0]], basis).dated_by(stated)
    if times and (times.unit or not dates_first or _unit_from_dates(times, expiries, order)):
        unit = unit or times.unit or _unit_from_dates(times, expiries, order)
        return _counted(times._replace(unit=unit), mark)
    assert expiries is not None
    return _guessed(table, expiries, order)


def no_valuation_date(table: Table) -> ValueError:
    expiries: Any = time_columns(table)[0]
    return expiries.error(
        expiries.cells[0],
        "is a date, so a valuation date is needed; add a column 'valuation_date', "
        "or pass valuation_date",
    )


def _quote_dates(table: Table) -> Column | None:
    return next(filter(fields.holds_dates, table.columns("valuation_date", rivals=True)), None)


def _order(table: Table, order: str | None) -> str | None:
    """Contract symbols show the order of day and month."""
    ranks = [m.rank if m and m.field == "maturity" else None for m in table.meanings]
    expiries = time_columns(table)[0]
    if order or LAST_RANK - 1 not in ranks or expiries is None:
        return order
    known = table.column_at(ranks.index(LAST_RANK - 1)).cells
    pairs = {pair for pair in zip(expiries.cells, known, strict=True) if all(pair)}
    fitting = []
    for each in DATE_ORDERS:
        with contextlib.suppress(ValueError):
            dates = read_dates([expiries.filled()], each)
            fitting += [each] * all(str(dates[cell]) == symbol for cell, symbol in pairs)
    return fitting[0] if len(fitting) == 1 else None


def _until(expiries: Column, dates: dict[str, date], day: date, basis: str | None = None) -> Timing:
    years = {cell: (expiry - day).days / DAYS_PER_YEAR for cell, expiry in dates.items()}
    return Timing(fields.each_row(expiries, years), basis, day, (("maturity", expiries.heading),))


def _counted(times: Column, mark: str) -> Timing:
    years = fields.maturities(times, mark)
    bare = [cell for cell in years if not math.isnan(rough_number(cell))] * (times.unit is None)
    for cell in bare:
        if years[cell] > _LONGEST_BARE_YEARS:
            raise times.error(
                cell,
                "is too long to be in years; if it counts days pass maturity_unit='days', and if "
                "it is a date, write it as YYYY-MM-DD",
            )
    return Timing(
        fields.each_row(times, years),
        "years" if bare else None,
        None,
        (("maturity", times.heading),),
    )


def _guessed(table: Table, expiries: Column, order: str | None) -> Timing:
    """From the latest trade, or else a month before the first expiry, for the caller to correct."""
    trades = next((c.filled() for c in table.columns("last_trade") if fields.holds_dates(c)), None)
    if trades:
        dated = [cell for cell in trades.distinct() if looks_like_date(cell)]
        trades = trades._replace(cells=dated, lines=trades.lines[: len(dated)])
        dates = read_dates([expiries, trades], order)
        return _until(
            expiries, dates, max(dates[cell] for cell in dated), "the latest trade"
        ).dated_by(trades)
    dates = read_dates([expiries], order)
    return _until(expiries, dates, date.fromordinal(min(dates.values()).toordinal() - 30), "none")


def _days_a_unit(times: Column, column: Column, dates: dict[str, date]) -> float:
    """The slope of the dates against the times, if they lie on one line, and otherwise NaN."""
    pairs = {pair for pair in zip(times.cells, column.cells, strict=True) if pair[1] in dates}
    points = np.array([(rough_number(time), dates[cell].toordinal()) for time, cell in pairs])
    if not len(points) or not np.ptp(points, axis=0).min() > 0:
        return math.nan
    line = np.polynomial.Polynomial.fit(points[:, 0], points[:, 1], 1)
    off = np.abs(line(points[:, 0]) - points[:, 1]).max()
    return line.convert().coef[1] if off <= 5 + 0.01 * np.ptp(points[:, 1]) else math.nan


def _are_expiries(column: Column, dates: dict[str, date], times: Column) -> bool:
    """Beside times to expiry, a column "date" may hold the expiries."""
    return _days_a_unit(times, column, dates) > 0


def _unit_from_dates(times: Column, expiries: Column | None, order: str | None) -> str | None:
    if expiries is None:
        return None
    try:
        slope = _days_a_unit(times, expiries, read_dates([expiries.filled()], order))
    except ValueError:
        return None
    lengths = {
        name: DAYS_PER_YEAR * top / bottom for name, (top, bottom) in fields.IN_YEARS.items()
    }
    return next((name for name, days in lengths.items() if abs(slope / days - 1) < 0.1), None)
