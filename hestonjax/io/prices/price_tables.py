"""Finds the dates and the prices in a table."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hestonjax.calibration.notes import Routine
from hestonjax.io.cells.column import Column, Row, label, shown
from hestonjax.io.cells.dates import holds_dates, looks_like_date
from hestonjax.io.cells.numbers import is_number
from hestonjax.io.sheets.sheet import HEADER_WITHIN, TOO_MANY_CELLS, Sheet
from hestonjax.io.vendors import ANY_VENDOR, Vendor, ranked_headings, squeezed, vendor_of

_OTHERS = re.compile(r"(?i)open|high|low|vol|change|return|%|dividend|split|^index$|unnamed")
_DATE_HEADING = re.compile(r"(?i)dat[aeu]|day|time|caldt|fecha|дата|日|时间|時間")
_TIME_OF_DAY = r"\d\d?:\d\d.*"
_STARTS = rf"\d{{6}}|{_TIME_OF_DAY}"  # Other first cells of a row of prices.


class PriceTable(NamedTuple):
    """``prices`` has one column, or a bid and an ask. A sign may be only a flag.

    ``extremes`` has the lows and the highs, if the table has both.
    """

    prices: list[Column]
    dates: Column | None
    times: Column | None
    split_factor: Column | None = None
    is_signed: bool = False
    extremes: tuple[Column, ...] = ()


def find_body(source: str, rows: list[Row]) -> int:
    """A title such as "Updated, 2024-01-02" or "Rows: 250" is no row of prices."""
    for at, row in enumerate(rows[:HEADER_WITHIN]):
        filled = list(filter(None, row.cells))
        is_dated = any(map(looks_like_date, filled)) or re.fullmatch(_STARTS, row.cells[0])
        if sum(map(is_number, filled)) > (0 if is_dated else len(filled) / 2):
            # With no date and no header, the separator may be a bare column's decimal mark.
            widths = [len(x.cells) for x in rows[max(at - 3, 0) : at]]
            if is_dated or len(row.cells) in widths or len(filled) == 1:
                return at
            break
    raise ValueError(f"{source} has no row of prices in its first {HEADER_WITHIN} lines")


def price_table(
    sheet: Sheet, chosen: str | None, notes: list[str], as_quoted: bool = False
) -> PriceTable:
    """Prices ``as_quoted`` are not adjusted for dividends."""
    names, vendor = named_columns(sheet, notes)
    first, fields = next(iter(names)), {x: _meaning(x.heading, vendor) for x in names}
    if re.fullmatch(_TIME_OF_DAY, first.label_at(0)) and holds_dates(first):
        notes.append(f"left out row {first.cells.index[0]}: a live price, with a time and no date")
        rest_of_it = replace(sheet, body=sheet.body.loc[first.cells.index[1] :])
        return price_table(rest_of_it, chosen, notes, as_quoted)

    def best(field: str, among: list[Column]) -> list[Column]:
        lowest = min((fields[x][1] for x in among if fields[x][0] == field), default=None)
        return [x for x in among if fields[x] == (field, lowest)]

    dates = next((x for x in names if _holds_dates(x, x is first)), None)
    times = next((x for x in names if dates and x is not dates and _holds_times(x)), None)
    rest = [x for x in names if x not in (dates, times)]
    for assets in (x for x in best("asset", rest) if x.cells.nunique() > 1):
        both = " and ".join(map(shown, assets.distinct[:2]))  # A company may change its ticker.
        notes.append(f"column {shown(assets.heading)} has {both}; check that they are one asset")
    if chosen is None:
        among = list(filter(_holds_numbers, rest))
        if as_quoted:
            among = _not_adjusted(among, fields)
    else:
        among = [x for x in rest if label(chosen).casefold() in map(str.casefold, names[x])]
    found, sides = best("close", among), best("bid", among) + best("ask", among)
    if len(found) == 1:
        factor = next(iter(best("split_factor", rest)), None)
        return PriceTable(found, dates, times, factor, vendor.signed, _extremes(names))
    if not found and len(sides) == 2:
        notes.append(Routine("the prices are the middle of the bid and the ask"))
        return PriceTable(sides, dates, times)
    found = found or [x for x in among if len(among) == 1 or not _OTHERS.search(x.heading)]
    if len(found) > 3 and found[0].heading.isdigit():
        found = _close_of_bars(found[:4], notes)
    if len(found) != 1:
        problem = f"{chosen!r} is no one heading" if chosen else "no one column holds the prices"
        headings = ", ".join(dict.fromkeys(shown(x) for own in [*names.values()][:20] for x in own))
        raise ValueError(f"{sheet.source}: {problem}; pass column with one of {headings}")
    return PriceTable(found, dates, times)


def _extremes(names: dict[Column, list[str]]) -> tuple[Column, ...]:
    known = ranked_headings("ranges", ANY_VENDOR)
    lows, highs = (
        [x for x, own in names.items() if (field, 0) in map(known.get, map(squeezed, own))]
        for field in ("low", "high")
    )
    return (*lows, *highs) if len(lows) == len(highs) == 1 else ()


def _not_adjusted(columns: list[Column], fields: dict[Column, tuple[str, int]]) -> list[Column]:
    closes = [x for x in columns if fields[x][0] == "close"]
    adjusted = [x for x in closes if fields[x][1] == 0 or "adj" in x.heading.lower()]
    if adjusted and adjusted == closes:
        raise ValueError(
            f"{closes[0].source} has only the adjusted close, and a trade fixes on the quoted one; "
            f"pass column with {shown(closes[0].heading)} if they are the same"
        )
    return [x for x in columns if x not in adjusted]


def named_columns(sheet: Sheet, notes: list[str]) -> tuple[dict[Column, list[str]], Vendor]:
    """Each with its headings. yfinance has the fields in one row, and the tickers in another."""
    is_filled = sheet.body.iloc[:5].notna().any().to_numpy()
    width = max([np.flatnonzero(is_filled)[-1] + 1, *(len(x.cells) for x in sheet.above[-1:])])
    body, remarks = sheet.without_remarks(width)
    if remarks:
        notes.append(f"skipped {len(remarks)} rows of text, from row {remarks[0].line}")
    if sheet.widths is not None and len(long := body.iloc[:, width:].dropna(how="all")):
        raise ValueError(f"{sheet.source}, row {long.index[0]}: {TOO_MANY_CELLS}")
    wide = [x.cells for x in sheet.above[-3:] if len(x.cells) >= width]
    wide = [cells for cells in wide if width == 1 or any(cells[1:])]
    vendor, names = vendor_of(cell for cells in wide for cell in cells), {}
    for at in range(min(width, body.shape[1])):
        own = [cells[at] for cells in wide if cells[at]] or [str(at + 1)]
        heading = min(own[::-1], key=lambda name: _meaning(name, vendor)[1])
        names[Column(sheet.source, heading, body[at], sheet.mark or vendor.decimal_mark)] = own
    return names, vendor


def _meaning(heading: str, vendor: Vendor) -> tuple[str, int]:
    """Its field and its rank. A ticker or a unit may stand before or after, as in "SPY.Close"."""
    known, words = ranked_headings("prices", vendor), re.findall(r"[^\W\d_]+", heading.casefold())
    parts = [words, *([] if _OTHERS.search(heading) else [words[1:], words[:-1]])]
    meanings = [known[name] for name in map("".join, parts) if name in known]
    return known.get("".join(words)) or min(meanings, key=lambda x: x[1], default=("", 99))


def _holds_dates(column: Column, is_first: bool) -> bool:
    """A volume can look like a Unix time, and a price like a short date."""
    if _DATE_HEADING.search(column.heading):
        return holds_dates(column)
    if is_first and column.heading in ("1", "Unnamed: 0", "index"):
        trends = set(np.sign(np.diff(column.at(slice(20)).rough)))
        return holds_dates(column, is_named=len(trends) < 2)
    return holds_dates(column, False) and not any(map(is_number, column.sample))


def _holds_times(column: Column) -> bool:
    forms = _TIME_OF_DAY + r"|\d{1,6}" * (squeezed(column.heading) == "time")
    return bool(column.sample) and all(re.fullmatch(forms, cell) for cell in column.sample)


def _holds_numbers(column: Column) -> bool:
    """True unless it holds mostly text, or counts the rows."""
    start = column.at(slice(50)).rough
    is_a_counter = len(start) > 2 and start[0] in (0, 1) and bool(np.all(np.diff(start) == 1))
    return 2 * sum(map(is_number, column.sample)) > len(column.sample) and not is_a_counter


def _close_of_bars(four: list[Column], notes: list[str]) -> list[Column]:
    """With no header, vendors differ in their order. The open always comes before the close."""
    bars = np.array([column.at(slice(2000)).rough for column in four])
    is_high, is_low = ((bars == edge(bars, axis=0)).mean(axis=1) for edge in (np.max, np.min))
    high, low = is_high.argmax(), is_low.argmax()
    if min(is_high[high], is_low[low]) < 0.95 or high == low:
        return four
    close = four[max({0, 1, 2, 3} - {high, low})]
    notes.append(
        Routine(f"the rows are bars with no header, whose close is column {close.heading}")
    )
    return [close]
