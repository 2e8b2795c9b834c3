"""The steps of ``read_prices``, in their order."""

from typing import Any

import numpy as np
import pandas as pd

from hestonjax.calibration.notes import Routine, warn_of
from hestonjax.history import calendars, cleaning
from hestonjax.history.record import DAILY, PriceHistory
from hestonjax.io.cells.dates import DATE_ORDERS, Moments, read_moments, times_of_day
from hestonjax.io.cells.numbers import DECIMAL_MARKS
from hestonjax.io.dates.years import DAY
from hestonjax.io.prices.price_tables import PriceTable, find_body, price_table
from hestonjax.io.sheets.sheet import Reader, Sheet
from hestonjax.io.sheets.sources import load
from hestonjax.support.checks import one_of

# Ten times ten years of an exchange's minute bars.
MAX_MEGABYTES, MAX_LINES = 1000, 12_000_000
_NO_PRICE = "is no price; if these are returns, give the prices instead"


def loaded(
    path: Any,
    column: Any,
    order: Any,
    mark: Any,
    encoding: Any,
    notes: list[str],
    megabytes: int = MAX_MEGABYTES,
    lines: int = MAX_LINES,
) -> Sheet:
    one_of("date_order", order or DATE_ORDERS[0], DATE_ORDERS)
    one_of("decimal_mark", mark or DECIMAL_MARKS[0], DECIMAL_MARKS)
    if not isinstance(column, str | None):
        raise ValueError(f"column must be a heading, got {column!r}")
    return load(_as_table(path), Reader(find_body, megabytes, lines, mark, encoding), notes)


def read(path: Any, column: Any, order: Any, mark: Any, encoding: Any) -> PriceHistory:
    notes: list[str] = []
    sheet = loaded(path, column, order, mark, encoding, notes)
    table = price_table(sheet, column, notes)
    rows = cleaning.in_order(price_rows(table, order, notes), sheet.source, notes)
    rows = cleaning.without_stale(rows, table.dates is not None, notes)
    if len(rows.prices) < 2:
        raise ValueError(f"{sheet.source} has fewer than 2 prices that differ")
    if cleaning.look_like_returns(rows.prices):
        problem = (
            "starts numbers that do not wander as prices do; if these are returns, give prices"
        )
        raise table.prices[0].error(table.prices[0].is_filled.argmax(), problem)
    rows = cleaning.without_misprints(rows, notes)
    if table.dates is None:
        notes.append("there are no dates, so the prices are taken as of trading days, oldest first")
        dt = np.diff(rows.dates).astype(int) * DAILY
    else:
        dt = calendars.steps_between(rows, notes)
    warn_of(notes, sheet.source)
    return PriceHistory(
        prices=rows.prices,
        dt=dt if np.ptp(dt) else float(dt[0]),
        dates=None if table.dates is None else rows.dates,
        column=" and ".join(x.heading for x in table.prices),
        assumptions=tuple(map(str, notes)),
    )


def _as_table(path: Any) -> Any:
    if isinstance(path, pd.Series):
        return path.rename_axis("date" if path.index.dtype.kind != "i" else None).to_frame("price")
    is_array = hasattr(path, "__array__") and not hasattr(path, "columns")
    is_numbers = isinstance(path, list) and all(isinstance(x, int | float) for x in path)
    return {"price": np.asarray(path)} if is_array or is_numbers else path


def price_rows(table: PriceTable, order: str | None, notes: list[str]) -> cleaning.Rows:
    first = table.prices[0]
    prices, lines = first.numbers(), first.cells.index.to_numpy()
    first.refuse(first.has_percent_sign, _NO_PRICE)
    if table.is_signed:
        prices = np.abs(prices)
    if (is_negative := prices < 0).any() and is_negative.mean() > 0.1:
        first.refuse(is_negative, _NO_PRICE)
    if table.prices[1:]:
        asks = table.prices[1].numbers()
        prices = np.where((prices > 0) & (asks > 0), (prices + asks) / 2, np.nan)
    if table.split_factor is not None:
        factors = table.split_factor.numbers()
        prices = prices / np.where(factors > 0, factors, np.nan)
        notes.append(Routine("the prices are adjusted for splits"))
    if table.dates is None:
        rows = cleaning.Rows(lines, np.arange(len(prices)).astype("M8[D]"), prices)
    else:
        rows = cleaning.Rows(lines, _dates(table, order, notes), prices)
        for line in lines[np.isnat(rows.dates) & (prices > 0)]:
            raise ValueError(f"{first.source}, row {line}: this price has no date")
    rows = rows.without(is_negative, "a negative price", notes)
    return rows.without(~(np.isfinite(rows.prices) & (rows.prices > 0)), "no price", notes)


def _dates(table: PriceTable, order: str | None, notes: list[str]) -> np.ndarray:
    """Days, or else seconds if there are several prices a day."""
    assert table.dates is not None
    clock, offset = read_moments([table.dates], order, notes, _like_a_history)[0]
    if table.times is not None:
        time, offset = times_of_day(table.times)
        table.times.refuse(np.isnat(time) & ~np.isnat(clock), "is not a time of day")
        clock = clock.astype("M8[D]") + time
    gaps = np.abs(np.diff(clock[:1000]))
    gaps = gaps[gaps > np.timedelta64(0, "s")]
    if not len(gaps) or np.median(gaps) > np.timedelta64(20, "h"):
        return clock.astype("M8[D]")
    # One offset for all keeps the order through a change of summer time.
    return (clock if np.isnat(offset).any() else clock - offset + offset[0]).astype("M8[s]")


def _like_a_history(readings: dict[str, Moments]) -> list[str]:
    """Its dates run one way. Where they still fit several orders, weekdays in a row show one."""
    days = {order: pd.unique(x.days[~np.isnat(x.clock)]) for order, x in readings.items()}
    steady = [x for x, own in days.items() if len(set(np.diff(own) > 0 * DAY)) < 2]
    is_daily = {x: len(days[x]) > 5 and np.ptp(days[x]) < 2 * len(days[x]) * DAY for x in steady}
    return [x for x in steady if is_daily[x] and np.is_busday(days[x]).all()] or steady
