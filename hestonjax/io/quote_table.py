"""Finds the header and the rows of quotes in a file's text."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from hestonjax.io.column_names import SYNONYMS, interpret

MAX_LINES = 100_000
MAX_COLUMNS = 1000
HEADER_WITHIN = 100

_SEPARATORS = ",;\t|"
_REQUIRED: tuple[tuple[str, ...], ...] = (("maturity",), ("strike",), ("implied_vol", "price"))
_NUMERIC = re.compile(r"[-+]?[\d.,]+%?")
# A lone "#" starts a comment, but "#N/A" and "#12" are values.
_COMMENT = re.compile(r"#+(\s|$)|#\d*\.\d")
_TIDY = str.maketrans(
    dict.fromkeys("\xa0\u2007\u2009\u202f", " ")
    | dict.fromkeys("\u2010\u2011\u2013\u2212", "-")
    | dict.fromkeys("\u200b\u200e\u200f\u2060", "")
    | {"\u2019": "'"}
    | {chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x7F)}  # Full-width ASCII.
)


class Row(NamedTuple):
    line: int
    cells: list[str]


class Column(NamedTuple):
    """The cells under one heading, and their lines in the file."""

    source: str
    heading: str
    unit: str | None
    lines: list[int]
    cells: list[str]

    def place(self, cell: str) -> str:
        return f"row {self.lines[self.cells.index(cell)]}, column {self.heading!r}"

    def error(self, cell: str, problem: str) -> ValueError:
        """An error about the first row that holds ``cell``. An empty cell is its own problem."""
        if cell:
            problem = f"{shown(cell)} {problem}"
        elif any(self.cells):
            problem = "the cell is empty; fill it or delete the row"
        else:
            problem = "the whole column is empty; fill it or delete it"
        return ValueError(f"{self.source}, {self.place(cell)}: {problem}")

    def distinct(self) -> list[str]:
        return list(dict.fromkeys(self.cells))

    def filled(self) -> "Column":
        """Without its empty cells."""
        rows = [pair for pair in zip(self.lines, self.cells, strict=True) if pair[1]]
        return self._replace(lines=[line for line, _ in rows], cells=[cell for _, cell in rows])


@dataclass(frozen=True)
class Table:
    """``remarks`` are the lines below the header that hold text and no quote."""

    source: str
    separator: str
    header: Row
    rows: list[Row]
    remarks: list[int]

    def column(self, field: str) -> Column | None:
        """The column whose heading names ``field`` most specifically."""
        matches = [
            (meaning.rank, index, meaning.unit)
            for index, meaning in enumerate(map(interpret, self.header.cells))
            if meaning and meaning.field == field
        ]
        if not matches:
            return None
        rank, index, unit = min(matches)
        rivals = [repr(self.header.cells[match[1]]) for match in matches if match[0] == rank]
        if len(rivals) > 1:
            raise self.error(f"columns {' and '.join(rivals)} both give the {field}; keep only one")
        lines = [row.line for row in self.rows]
        cells = [row.cells[index] if index < len(row.cells) else "" for row in self.rows]
        return Column(self.source, self.header.cells[index], unit, lines, cells)

    def error(self, problem: str, row: Row | None = None) -> ValueError:
        return ValueError(f"{self.source}, row {(row or self.header).line}: {problem}")


def find_table(source: str, text: str) -> Table:
    """The table in ``text``. ``source`` names the file in messages."""
    if text.count("\n", 0, -1) >= MAX_LINES:
        raise ValueError(f"{source} is longer than the limit of {MAX_LINES:,} lines")
    lines = [line + "\n" for line in text.translate(_TIDY).split("\n")]
    separator, start = _find_header(source, lines)
    header, *below = _rows(source, lines, separator, start)
    if separator == " " and header.cells[0] == "#":  # As numpy.savetxt writes it.
        del header.cells[0]
    table = Table(source, separator, header, rows=[], remarks=[])
    for row in below:
        if _is_remark(row):
            table.remarks.append(row.line)
        elif any(row.cells) and row.cells != header.cells:
            table.rows.append(row)
    _check_title(table, lines[:start])
    if not table.rows:
        raise table.error("there are no quotes below this header")
    _check_alignment(table)
    return table


def shown(text: str, limit: int = 40) -> str:
    return repr(text if len(text) <= limit else text[:limit] + "...")


def _find_header(source: str, lines: list[str]) -> tuple[str, int]:
    """The separator and the index of the first line that names all the required fields."""
    starts = range(min(len(lines), HEADER_WITHIN))
    candidates = [(separator, start) for start in starts for separator in _SEPARATORS]
    # Spaces come last, since they also separate the words of a title.
    candidates += [(" ", start) for start in starts if not set(lines[start]) & set(",;|")]
    fewest, nearest = list(_REQUIRED), 0
    for separator, start in candidates:
        cells = _first_cells(lines[start : start + 20], separator)
        fields = {meaning.field for meaning in map(interpret, cells) if meaning}
        missing = [choices for choices in _REQUIRED if fields.isdisjoint(choices)]
        if not missing:
            return separator, start
        if len(missing) < len(fewest):
            fewest, nearest = missing, start
    if len(fewest) == len(_REQUIRED):
        raise ValueError(
            f"{source} has no header in its first {HEADER_WITHIN} lines; put a row such as "
            "'maturity,strike,implied_vol' above the quotes, with one quote in each row"
        )
    wanted = " and no ".join(" or ".join(choices) + " column" for choices in fewest)
    raise ValueError(
        f"{source}, row {nearest + 1}: the header {shown(lines[nearest].strip(), 200)} has no "
        f"{wanted}; add it, or rename a column to one of: {SYNONYMS[fewest[0][0]][0]}"
    )


def _first_cells(lines: list[str], separator: str) -> list[str]:
    try:
        cells = next(csv.reader(lines, delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return []
    return [_unwrapped(cell[:200]) for cell in cells[:MAX_COLUMNS]]


def _rows(source: str, lines: list[str], separator: str, start: int) -> Iterator[Row]:
    reader = csv.reader(lines[start:], delimiter=separator, skipinitialspace=True)
    line = start + 1
    unclosed = "a quotation mark is not closed, and hides the rows after it; close or remove it"
    try:
        for cells in reader:
            if len(cells) > MAX_COLUMNS:
                raise ValueError(f"{source}, row {line}: over the limit of {MAX_COLUMNS} columns")
            if any(_holds_a_row(cell, separator) for cell in cells if "\n" in cell):
                raise ValueError(f"{source}, row {line}: {unclosed}")
            if separator == " ":
                cells = [cell for cell in cells if cell]
            yield Row(line, [_unwrapped(cell) for cell in cells])
            line = start + reader.line_num + 1
    except csv.Error:
        raise ValueError(f"{source}, row {line}: a cell is too long, or {unclosed}") from None


def _holds_a_row(cell: str, separator: str) -> bool:
    return any(_looks_like_a_quote(line.split(separator)) for line in cell.split("\n")[1:])


def _looks_like_a_quote(cells: list[str]) -> bool:
    numbers = sum(bool(_NUMERIC.fullmatch(cell.strip())) for cell in cells)
    return len(cells) >= len(_REQUIRED) and numbers >= 2


def _unwrapped(cell: str) -> str:
    """Without the wrappers that make a spreadsheet keep a value as text."""
    cell = cell.strip()
    if cell.startswith('="') and cell.endswith('"'):
        cell = cell[2:-1]
    return cell.strip("' ")


def _is_remark(row: Row) -> bool:
    filled = [cell for cell in row.cells if cell]
    if len(filled) != 1:
        return bool(filled and _COMMENT.match(row.cells[0]))
    # A quote typed with another separator is also one cell.
    mistyped = any(_looks_like_a_quote(filled[0].split(separator)) for separator in _SEPARATORS)
    return not mistyped and not filled[0][0].isdigit()


def _check_title(table: Table, title: list[str]) -> None:
    """Sorting a sheet can move its header below some of the quotes."""
    meanings = list(map(interpret, table.header.cells))
    for line, text in enumerate(title, 1):
        cells = _first_cells([text], table.separator)
        if len(cells) == len(meanings) and all(
            re.search(r"\d", cell)
            for cell, meaning in zip(cells, meanings, strict=True)
            if meaning and meaning.field in ("maturity", "strike", "implied_vol", "price")
        ):
            problem = f"this looks like a quote, but the header is in row {table.header.line}"
            raise table.error(f"{problem}; move the header above it", Row(line, cells))


def _check_alignment(table: Table) -> None:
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
    return any(index < len(row.cells) and _NUMERIC.fullmatch(row.cells[index]) for row in rows)
