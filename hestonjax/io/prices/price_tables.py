"""Finds the dates and the prices in the text of a table."""

import re
from typing import NamedTuple

from hestonjax.io.cells.date_cells import looks_like_date, serial_dates
from hestonjax.io.cells.grid import Column, Row, shown
from hestonjax.io.cells.number_cells import rough_number
from hestonjax.io.cells.row_cells import SEPARATORS, first_cells, read_rows, tidied, without_blanks

# From the best to the worst. Letter case, spaces and punctuation do not matter.
_PRICE_HEADINGS = (
    "adjclose adjustedclose closeadj closeadjusted adjclosingprice adjustedclosingprice adjprice",
    "close closelast closeprice closingprice closing pxlast zamkniecie schluss schlusskurs",
    "last lastprice settle settlement price zuletzt dernier último kurs level value nav spot",
)
_OTHER_HEADINGS = re.compile(
    r"(?i)open|high|low|vol|change|return|%|dividend|split|^index$|unnamed"
)
_DATE_HEADING = re.compile(r"(?i)dat[aeu]|day|time")
_WITHIN, _NO_SEPARATOR = 100, "\x1f"


class PriceTable(NamedTuple):
    prices: Column
    dates: Column | None
    separator: str


def find_prices(source: str, text: str, chosen: str | None, notes: list[str]) -> PriceTable:
    lines = [line + "\n" for line in tidied(text).split("\n")]
    separator = _separator(lines)
    rows = [row for row in read_rows(source, lines, separator, 0) if any(row.cells)]
    first = next((at for at, row in enumerate(rows[:_WITHIN]) if _holds_a_price(row.cells)), None)
    if first is None:
        raise ValueError(f"{source} has no row of prices in its first {_WITHIN} lines")
    above, body = rows[:first], [row for row in rows[first:] if not _is_remark(row, rows[:first])]
    if skipped := len(rows) - first - len(body):
        lost = next(row.line for row in rows[first:] if _is_remark(row, above))
        notes.append(f"skipped {skipped} rows of text, from row {lost}")
    columns = _columns(source, above, body)
    dates = next(filter(None, (_as_dates(column, notes) for column in columns)), None)
    numeric = [
        x for x in columns if _holds_numbers(x) and not (dates and x.heading == dates.heading)
    ]
    return PriceTable(_best(source, numeric, columns, chosen), dates, separator)


def _separator(lines: list[str]) -> str:
    """The first that parts a date or a heading from the rest. A bare column may have commas."""
    sample = [line for line in lines[:_WITHIN] if line.strip()]
    for separator in (*SEPARATORS[::-1], " "):
        rows = [
            [x for x in first_cells([line], separator) if x or separator != " "] for line in sample
        ]
        full = [row for row in rows if len(row) > 1 and _holds_a_price(row)]
        is_dated = any(looks_like_date(cell) for row in full for cell in row)
        widths = {len(row) for row in rows if not _holds_a_price(row)}
        if full and 2 * len(full) >= len(rows) - 8 and (is_dated or len(full[0]) in widths):
            return separator
    return _NO_SEPARATOR


def _is_number(cell: str) -> bool:
    return rough_number(cell) == rough_number(cell)


def _holds_a_price(cells: list[str]) -> bool:
    """A title such as "Updated, 2024-01-02" or "Rows: 250" does not."""
    filled = [cell for cell in cells if cell]
    numbers, dates = (sum(map(test, filled)) for test in (_is_number, looks_like_date))
    return numbers > 0 and (dates > 0 or 2 * numbers > len(filled))


def _is_remark(row: Row, above: list[Row]) -> bool:
    """A comment, a repeated header, or a line of text such as a footer."""
    filled = [cell for cell in row.cells if cell]
    is_text = len(filled) == 1 and " " in filled[0] and filled[0][0].isalpha()
    is_text = is_text and not looks_like_date(filled[0])
    return is_text or row.cells[0].startswith("# ") or any(row.cells == x.cells for x in above[-3:])


def _columns(source: str, above: list[Row], body: list[Row]) -> list[Column]:
    """yfinance writes three rows of headings, of which the first names the fields."""
    width = max(len(row.cells) for row in body[:1] + above[-1:])
    for row in body:
        if any(row.cells[width:]):
            raise ValueError(
                f"{source}, row {row.line}: this row has more cells than the first; put quotation "
                "marks around any value that contains the separator"
            )
    wide = [
        row.cells
        for row in above[-3:]
        if len(row.cells) >= width and (width == 1 or any(row.cells[1:]))
    ]
    named = [cells for cells in wide if any(_rank(cell) < len(_PRICE_HEADINGS) for cell in cells)]
    header, lines = (named or wide or [[""] * width])[-1], [row.line for row in body]
    return [
        Column(source, header[at] or str(at + 1), None, lines, without_blanks(body, at))
        for at in range(width)
    ]


def _rank(heading: str) -> int:
    """A ticker may stand before or after, as in "SPY.Close"."""
    words = re.findall(r"[^\W\d_]+", heading.casefold())
    names = {"".join(part) for part in (words, words[1:], words[:-1])}
    ranks = (at for at, group in enumerate(_PRICE_HEADINGS) if not names.isdisjoint(group.split()))
    return (
        len(_PRICE_HEADINGS)
        if _OTHER_HEADINGS.search(heading)
        else next(ranks, len(_PRICE_HEADINGS))
    )


def _as_dates(column: Column, notes: list[str]) -> Column | None:
    if _DATE_HEADING.search(column.heading) and (serials := serial_dates(column, notes)):
        return column._replace(cells=[serials.get(cell, cell) for cell in column.cells])
    sample = column.filled().cells[:50]
    dated = [cell for cell in sample if looks_like_date(cell)]
    # A volume can look like a Unix time.
    is_sure = (
        _DATE_HEADING.search(column.heading)
        or column.heading == "1"
        or not any(map(_is_number, dated))
    )
    return column if 2 * len(dated) > len(sample) and is_sure else None


def _holds_numbers(column: Column) -> bool:
    """And is not a count of the rows."""
    sample = column.filled().cells[:50]
    is_a_counter = len(sample) > 2 and any(
        sample == [*map(str, range(x, x + len(sample)))] for x in (0, 1)
    )
    return 2 * sum(map(_is_number, sample)) > len(sample) and not is_a_counter


def _best(source: str, numeric: list[Column], every: list[Column], chosen: str | None) -> Column:
    if chosen is not None:
        best = [x for x in every if x.heading.casefold() == chosen.strip().casefold()]
    else:
        lowest = min((_rank(x.heading) for x in numeric), default=0)
        best = [x for x in numeric if _rank(x.heading) == lowest]
        best = (
            best
            if len(numeric) == 1
            else [x for x in best if not _OTHER_HEADINGS.search(x.heading)]
        )
    if len(best) != 1:
        problem = (
            "no one column holds the prices" if chosen is None else f"{chosen!r} is no one heading"
        )
        headings = ", ".join(shown(x.heading) for x in every[:20])
        raise ValueError(f"{source}: {problem}; pass column with one of {headings}")
    return best[0]
