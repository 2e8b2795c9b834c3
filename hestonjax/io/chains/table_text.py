"""Finds the rows of quotes in a file's text."""

import re
from collections.abc import Mapping

from hestonjax.io.cells.grid import Row
from hestonjax.io.cells.row_cells import (
    NUMERIC,
    SEPARATORS,
    first_cells,
    looks_like_a_quote,
    read_rows,
    tidied,
    without_padding,
)
from hestonjax.io.chains.quote_table import Table
from hestonjax.io.chains.table_header import (
    explain_no_header,
    find_header,
    meanings_of,
    same_heading,
)

MAX_LINES = 100_000

SHEET = "# sheet "
"""Starts the line that names each sheet, where a workbook has several."""
# A lone "#" starts a comment, but "#N/A" and "#12" are values. A row of totals is no quote either.
_COMMENT = re.compile(r"#+(\s|$)|#\d*\.\d|(?i:tot(als?)?:?$)")


def find_table(source: str, text: str, chosen: Mapping[str, str]) -> Table:
    """The table in ``text``. ``chosen`` maps fields to the headings that the user has named."""
    check_length(source, text.count("\n", 0, -1) + 1)
    lines = [line + "\n" for line in tidied(text).split("\n")]
    found = find_header(lines, chosen) or find_header(lines, {})
    separator, start, _ = found or explain_no_header(source, lines, chosen)
    header, *below = read_rows(source, lines, separator, start)
    if separator == " " and header.cells[0] == "#":  # As numpy.savetxt writes it.
        del header.cells[0]
    title = [Row(at, first_cells([line], separator)) for at, line in enumerate(lines[:start], 1)]
    rows, remarks = [], [row for row in title if any(row.cells)]
    for row in below:
        if _is_remark(row):
            remarks.append(row)
        elif any(row.cells) and row.cells != header.cells:
            rows.append(row)
    if separator == "\t":
        header, *rows = without_padding([header, *rows])
    table = Table(source, separator, header, meanings_of(header.cells, chosen), rows, remarks)
    for name, heading in chosen.items():
        if not any(same_heading(heading, cell) for cell in header.cells):
            raise table.error(
                f"the {name} is to be read from {heading!r}, which is no heading here"
            )
    _check_title(table, title)
    if not table.rows:
        raise table.error("there are no quotes below this header")
    return table


def check_length(source: str, lines: int) -> None:
    if lines > MAX_LINES:
        raise ValueError(f"{source} is longer than the limit of {MAX_LINES:,} lines")


def _is_remark(row: Row) -> bool:
    filled = [cell for cell in row.cells if cell]
    if len(filled) != 1:
        return bool(filled and _COMMENT.match(row.cells[0]))
    # A quote typed with another separator is also one cell.
    mistyped = any(looks_like_a_quote(filled[0].split(separator)) for separator in SEPARATORS)
    return not mistyped and not filled[0][0].isdigit()


def _check_title(table: Table, title: list[Row]) -> None:
    """Sorting a sheet can move its header below some of the quotes."""
    needed = ("maturity", "strike", "implied_vol", "price")
    places = [at for at, m in enumerate(table.meanings) if m and m.field in needed]
    for row in title if len(places) > 2 else ():
        if len(row.cells) == len(table.meanings) and all(
            re.fullmatch(r"[^:]*\d[^:]*|\d.*", row.cells[at]) for at in places
        ):
            problem = f"this looks like a quote, but the header is in row {table.header.line}"
            raise table.error(f"{problem}; move the header above it", row)


def check_alignment(table: Table) -> None:
    """A cell too many or too few would move the later ones under the wrong headings."""
    headings = table.header.cells
    width = len(headings)
    narrowest = min(len(row.cells) for row in table.rows)
    last_numeric = max(
        (
            index
            for index, heading in enumerate(headings)
            if index >= narrowest and heading and _is_numeric(table.rows, index)
        ),
        default=0,
    )
    last_may_be_empty = any(not any(row.cells[width - 1 :]) for row in table.rows)
    for row in table.rows:
        count = len(row.cells)
        pushed_right = count > width and last_may_be_empty and row.cells[width - 1]
        if any(row.cells[width:]) or pushed_right:
            fix = "put quotation marks around any value that contains the separator"
        elif count <= max(last_numeric, 1) or (count < width and table.separator == " "):
            fix = "give each column a cell"
        else:
            continue
        raise table.error(
            f"the header has {width} cells separated by {table.separator!r} "
            f"and this row has {count}; {fix}",
            row,
        )


def _is_numeric(rows: list[Row], index: int) -> bool:
    return any(index < len(row.cells) and NUMERIC.fullmatch(row.cells[index]) for row in rows)
