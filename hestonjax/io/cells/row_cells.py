"""Cuts lines of text into cells."""

import csv
import re
from collections.abc import Iterator

from hestonjax.io.cells.grid import Row

MAX_COLUMNS = 1000

SEPARATORS = ",;\t|"
NUMERIC = re.compile(r"[-+]?[\d.,]+%?")
_TIDY = str.maketrans(
    dict.fromkeys("\xa0\u2007\u2009\u202f", " ")
    | dict.fromkeys("\u2010\u2011\u2013\u2212", "-")
    | dict.fromkeys("\u200b\u200e\u200f\u2060", "")
    | {"\u2019": "'"}
    | {chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x7F)}  # Full-width ASCII.
)
_NO_VALUE = {"-", "--", "---", "\u2014", ".", "-99.99", "#value!", "#div/0!", "#num!", "<na>"} | {
    *("n/a", "n.a.", "na", "#n/a", "#n/a n/a", "nan", "nat", "null", "none")
}


def tidied(text: str) -> str:
    """With plain spaces, signs and digits."""
    return text.translate(_TIDY)


def without_blanks(rows: list[Row], index: int) -> list[str]:
    """A column's cells. Each way of writing that there is no value becomes an empty cell."""
    cells = [row.cells[index] if index < len(row.cells) else "" for row in rows]
    empty = {cell for cell in set(cells) if cell.lower() in _NO_VALUE}
    return ["" if cell in empty else cell for cell in cells] if empty else cells


def without_padding(rows: list[Row]) -> list[Row]:
    """People line columns up with extra tabs. It shows if all rows agree once those are gone."""
    packed = [Row(row.line, [cell for cell in row.cells if cell]) for row in rows]
    return packed if len({len(row.cells) for row in packed}) == 1 else rows


def first_cells(lines: list[str], separator: str) -> list[str]:
    try:
        cells = next(csv.reader(lines, delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [_unwrapped(cell[:200]) for cell in cells[:MAX_COLUMNS]]


def read_rows(source: str, lines: list[str], separator: str, start: int) -> Iterator[Row]:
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
    return any(looks_like_a_quote(line.split(separator)) for line in cell.split("\n")[1:])


def looks_like_a_quote(cells: list[str]) -> bool:
    numbers = sum(bool(NUMERIC.fullmatch(cell.strip())) for cell in cells)
    return len(cells) >= 3 and numbers >= 2  # A maturity, a strike and a quote.


def _unwrapped(cell: str) -> str:
    """Without the wrappers that make a spreadsheet keep a value as text."""
    cell = cell.strip()
    if cell[:2] == '="' and cell.endswith('"'):
        cell = cell[2:-1]
    return cell.strip("' ")
