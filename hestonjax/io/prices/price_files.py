"""``read_prices``: from a downloaded history to prices that a likelihood can use."""

import os
import warnings
from typing import Any, NamedTuple

import numpy as np

from hestonjax.calibration.notes import Routine
from hestonjax.history.record import DAILY, PriceHistory
from hestonjax.io.cells.date_cells import DATE_ORDERS, read_dates
from hestonjax.io.cells.grid import Column
from hestonjax.io.cells.number_cells import DECIMAL_MARKS, find_decimal_mark, read_number
from hestonjax.io.chains.accounts import listed
from hestonjax.io.chains.quote_sources import load
from hestonjax.io.prices.calendars import is_weekend, steps_between
from hestonjax.io.prices.price_tables import PriceTable, find_prices
from hestonjax.support.checks import one_of

# So many unchanged prices in a row would read as a variance of 0.
_LONG_RUN = 4
_SPLITS = np.array([1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 10, 15, 20, 25, 30, 40, 50, 100, 1000])


class _Rows(NamedTuple):
    """``dates`` are only places in the file if it has none."""

    lines: np.ndarray
    dates: np.ndarray
    prices: np.ndarray

    def at(self, chosen: np.ndarray) -> "_Rows":
        return _Rows(*(field[chosen] for field in self))

    def without(self, lost: np.ndarray, why: str, notes: list[str]) -> "_Rows":
        if lost.any():
            notes.append(f"left out {listed(sorted(self.lines[lost].tolist()), 8)}: {why}")
        return self.at(~lost)


def read_prices(
    path: str | os.PathLike[str] | Any,
    *,
    column: str | None = None,
    date_order: str | None = None,
    decimal_mark: str | None = None,
    encoding: str | None = None,
) -> PriceHistory:
    """Read a history of prices, as Yahoo, FRED, Stooq or Investing.com save it.

    A warning says what was left out or looks wrong.

    Args:
        path: Anything that ``read_quotes`` takes, a bare column, or a pandas Series.
        column: The heading of the prices. By default it is the adjusted close, or else the close.
        date_order: ``"dmy"``, ``"mdy"`` or ``"ymd"``, if the dates fit more than one order.
        decimal_mark: ``"."`` or ``","``, if no cell shows which it is.
        encoding: A Python codec's name, if the text is not in a usual one.

    Returns:
        A ``PriceHistory``.

    Raises:
        ValueError: For a bad or ambiguous cell, with its row.

    Examples:
        >>> table = {"Date": ["2025-01-06", "2025-01-07", "2025-01-08"], "Close": [100, 101, 99]}
        >>> hj.read_prices(table).prices.tolist()
        [100.0, 101.0, 99.0]
    """
    for name, option, choices in (
        ("date_order", date_order, DATE_ORDERS),
        ("decimal_mark", decimal_mark, DECIMAL_MARKS),
    ):
        if option is not None:
            one_of(name, option, choices)
    if not isinstance(column, str | None):
        raise ValueError(f"column must be a heading, got {column!r}")
    notes: list[str] = []
    source = load(_as_table(path), encoding, notes)
    table = find_prices(source.name, source.text, column, notes)
    mark = (
        "." if source.typed else decimal_mark or find_decimal_mark([table.prices], table.separator)
    )
    rows = _in_order(table, _read(table, mark, date_order, notes), notes)
    rows = _without_stale(rows, table.dates is not None, notes)
    if len(rows.prices) < 2:
        raise ValueError(f"{source.name} has fewer than 2 prices that differ")
    _check_levels(table.prices, rows, notes)
    if table.dates is None:
        notes.append("there are no dates, so the prices are taken as of trading days, oldest first")
        dt = np.diff(rows.dates).astype(int) * DAILY
    else:
        dt = steps_between(rows.dates, rows.lines, notes)
    for note in (note for note in notes if not isinstance(note, Routine)):
        warnings.warn(f"{source.name}: {note}", stacklevel=2)
    return PriceHistory(
        prices=rows.prices,
        dt=dt if np.ptp(dt) else float(dt[0]),
        dates=None if table.dates is None else rows.dates,
        column=table.prices.heading,
        assumptions=tuple(map(str, notes)),
    )


def _as_table(path: Any) -> Any:
    if hasattr(path, "to_frame"):
        return path.rename_axis("date" if path.index.dtype.kind != "i" else None).to_frame("price")
    is_array = hasattr(path, "__array__") and not hasattr(path, "columns")
    is_numbers = isinstance(path, list) and all(isinstance(x, int | float) for x in path)
    return {"price": np.asarray(path)} if is_array or is_numbers else path


def _read(table: PriceTable, mark: str, order: str | None, notes: list[str]) -> _Rows:
    column, values = table.prices, {"": np.nan}
    for cell in column.filled().distinct():
        number = read_number(column, cell, mark)
        if number.percent or number.value < 0:
            raise column.error(cell, "is no price; if these are returns, give the prices instead")
        values[cell] = float(number.value) or np.nan
    dates = np.arange(len(column.cells)).astype("datetime64[D]")
    prices, lines = np.array([values[cell] for cell in column.cells]), np.array(column.lines)
    if table.dates is not None:
        known: dict = read_dates([table.dates.filled()], order)
        dates = np.array([known.get(cell, "NaT") for cell in table.dates.cells], "datetime64[D]")
        for at in np.flatnonzero(np.isnat(dates) & (prices > 0)):
            raise ValueError(f"{column.source}, row {lines[at]}: this price has no date")
    return _Rows(lines, dates, prices).without(~np.isfinite(prices), "no price", notes)


def _in_order(table: PriceTable, rows: _Rows, notes: list[str]) -> _Rows:
    changes = np.diff(rows.dates).astype(int)
    if (changes > 0).any() and (changes < 0).any():
        at = np.flatnonzero(changes * changes[np.flatnonzero(changes)[0]] < 0)[0]
        notes.append(f"the dates are out of order at row {rows.lines[at + 1]}, so they are sorted")
    rows = rows.at(np.argsort(rows.dates, kind="stable"))
    is_repeat = np.append(False, np.diff(rows.dates).astype(int) == 0)[: len(rows.dates)]
    for at in np.flatnonzero(is_repeat & (rows.prices != np.roll(rows.prices, 1))):
        raise ValueError(
            f"{table.prices.source}, row {rows.lines[at]}: {rows.dates[at]} has another price in "
            f"row {rows.lines[at - 1]}; keep one price a day and one asset. For times within a "
            "day, give the prices alone and pass dt"
        )
    return rows.without(is_repeat, "a repeat of another row", notes)


def _without_stale(rows: _Rows, has_dates: bool, notes: list[str]) -> _Rows:
    def is_unchanged() -> np.ndarray:
        return np.diff(rows.prices, prepend=np.nan) == 0

    weekend = is_weekend(rows.dates) & has_dates
    if weekend.sum() > 3 and is_unchanged()[weekend].mean() > 0.9:
        rows = rows.without(weekend & is_unchanged(), "weekends that repeat the last price", notes)
    runs = np.cumsum(~is_unchanged())
    is_stale = is_unchanged() & (np.bincount(runs)[runs] > _LONG_RUN)
    return rows.without(is_stale, "a run of unchanged prices, which is taken as a gap", notes)


def _check_levels(column: Column, rows: _Rows, notes: list[str]) -> None:
    logs = np.log(rows.prices)
    returns = np.diff(logs)
    # A price remembers its last value, and a return or a volume does not.
    if (
        len(logs) > 50
        and np.var(returns) > 1.4 * np.var(logs)
        and np.median(np.abs(returns)) > 0.3 * np.std(logs)
    ):
        raise column.error(
            column.filled().cells[0],
            "starts numbers that do not wander as prices do; if these are returns, give the prices",
        )
    typical = 1.5 * np.median(np.abs(returns))
    misses = np.abs(np.abs(returns)[:, None] - np.log(_SPLITS)).min(axis=1)
    is_split = (misses < np.clip(4 * typical, 0.02, 0.1)) & (np.abs(returns) > 12 * typical)
    for at in np.flatnonzero(is_split | (np.abs(returns) > max(20 * typical, 1)))[:5]:
        notes.append(
            f"the price goes from {rows.prices[at]:g} to {rows.prices[at + 1]:g} in row "
            f"{rows.lines[at + 1]}, which looks like a split or a misprint. It is kept; use "
            "adjusted prices, or correct the row"
        )
