"""Finds the header and the rows of quotes in a file's text."""

import csv
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, NoReturn

from hestonjax.io.column_names import SYNONYMS, Heading, interpret
from hestonjax.io.contract_symbols import parse_symbol

MAX_LINES = 100_000
MAX_COLUMNS = 1000
HEADER_WITHIN = 100

SHEET = "# sheet "
"""Starts the line that names each sheet, where a workbook has several."""
TENOR = re.compile(r"([\d.,]+) ?(d|days?|w|wks?|weeks?|m|mos?|months?|y|yrs?|years?)", re.I)
AXIS_LABEL = re.compile(r"(?:(k|t|strike|maturity)[ =:_]*)?(\d[\d.,' ]*(?:%|e[-+]?\d+)?|atm)", re.I)

_SEPARATORS = ",;\t|"
_QUOTED = ("implied_vol", "price", "bid", "bid_vol")
_REQUIRED: tuple[tuple[str, ...], ...] = (("maturity",), ("strike",), _QUOTED)
_NO_VALUE = {"-", "--", "---", "\u2014", ".", "-99.99", "#value!", "#div/0!", "#num!", "<na>"} | {
    *("n/a", "n.a.", "na", "#n/a", "#n/a n/a", "nan", "nat", "null", "none")
}
_DATE = re.compile(
    r"\d{4}-\d\d-\d\d.*|\d\d?[-/. ]?[a-z]{3,9}[-/., ]*\d{2,4}|\d\d?([-/.])\d\d?\1\d+", re.I
)
_NUMERIC = re.compile(r"[-+]?[\d.,]+%?")
# A lone "#" starts a comment, but "#N/A" and "#12" are values. A row of totals is no quote either.
_COMMENT = re.compile(r"#+(\s|$)|#\d*\.\d|(?i:tot(als?)?:?$)")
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
    """``remarks`` are the lines above the header, and those below it that hold no quote."""

    source: str
    separator: str
    header: Row
    meanings: list[Heading | None]
    rows: list[Row]
    remarks: list[Row]
    left_out: Mapping[str, list[int]] = field(default_factory=dict)
    _read: dict[int, Column] = field(default_factory=dict, init=False)

    def has(self, name: str) -> bool:
        return bool(self._matches(name))

    def columns(self, name: str, rivals: bool = False) -> Iterator[Column]:
        """Those that give a field, best heading first. Only ``rivals`` may tie for first."""
        matches = self._matches(name)
        if not rivals and len(matches) > 1 and matches[0][0] == matches[1][0]:
            first, second = (self.column_at(at) for _, at in matches[:2])
            if first.cells != second.cells:
                raise self.error(
                    f"columns {first.heading!r} and {second.heading!r} both give the {name}; "
                    f"keep only one, or pass columns={{{name!r}: {first.heading!r}}}"
                )
        return (self.column_at(at) for _, at in matches)

    def column(self, name: str) -> Column | None:
        return next(self.columns(name), None)

    def column_at(self, index: int) -> Column:
        """Each way of writing that there is no value becomes an empty cell."""
        if index not in self._read:
            cells = [row.cells[index] if index < len(row.cells) else "" for row in self.rows]
            empty = {cell for cell in set(cells) if cell.lower() in _NO_VALUE}
            cells = ["" if cell in empty else cell for cell in cells] if empty else cells
            meaning, lines = self.meanings[index], [row.line for row in self.rows]
            unit = meaning.unit if meaning else None
            self._read[index] = Column(self.source, self.header.cells[index], unit, lines, cells)
        return self._read[index]

    def with_columns(
        self, heading: str, meanings: Sequence[Heading], cells: Iterable[Sequence[str]]
    ) -> "Table":
        """``cells`` has the new ones of each row."""
        width = len(self.meanings)
        rows = [
            Row(row.line, [*row.cells[:width], *[""] * (width - len(row.cells)), *new])
            for row, new in zip(self.rows, cells, strict=True)
        ]
        header = Row(self.header.line, [*self.header.cells, *[heading] * len(meanings)])
        return replace(self, header=header, meanings=[*self.meanings, *meanings], rows=rows)

    def with_column(self, heading: str, meaning: Heading, cells: Iterable[str]) -> "Table":
        return self.with_columns(heading, [meaning], zip(cells))

    def keeping(self, keep: Iterable[object], reason: str) -> "Table":
        """The other rows are counted under ``reason``."""
        pairs = list(zip(self.rows, keep, strict=True))
        lost = [*self.left_out.get(reason, []), *(row.line for row, kept in pairs if not kept)]
        if all(kept for _, kept in pairs):
            return self
        left_out = {**self.left_out, reason: lost}
        if not (rows := [row for row, kept in pairs if kept]):
            counts = ", ".join(f"{why}: {len(lines)}" for why, lines in left_out.items())
            raise self.error(f"no quotes are left below this header ({counts})")
        return replace(self, rows=rows, left_out=left_out)

    def error(self, problem: str, row: Row | None = None) -> ValueError:
        return ValueError(f"{self.source}, row {(row or self.header).line}: {problem}")

    def _matches(self, name: str) -> list[tuple[int, int]]:
        places = enumerate(self.meanings)
        return sorted((m.rank, at) for at, m in places if m and m.field == name and not m.side)


class Header(NamedTuple):
    separator: str
    start: int
    cells: list[str]


def find_table(source: str, text: str, chosen: Mapping[str, str]) -> Table:
    """The table in ``text``. ``chosen`` maps fields to the headings that the user has named."""
    check_length(source, text.count("\n", 0, -1) + 1)
    lines = [line + "\n" for line in text.translate(_TIDY).split("\n")]
    found = find_header(lines, chosen) or find_header(lines, {})
    separator, start, _ = found or _explain_no_header(source, lines, chosen)
    header, *below = _rows(source, lines, separator, start)
    if separator == " " and header.cells[0] == "#":  # As numpy.savetxt writes it.
        del header.cells[0]
    title = [Row(at, _first_cells([line], separator)) for at, line in enumerate(lines[:start], 1)]
    rows, remarks = [], [row for row in title if any(row.cells)]
    for row in below:
        if _is_remark(row):
            remarks.append(row)
        elif any(row.cells) and row.cells != header.cells:
            rows.append(row)
    if separator == "\t":
        header, *rows = _without_padding([header, *rows])
    table = Table(source, separator, header, _meanings(header.cells, chosen), rows, remarks)
    for name, heading in chosen.items():
        if not any(_same(heading, cell) for cell in header.cells):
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


def is_maturity_label(cell: str) -> bool:
    return bool(TENOR.fullmatch(cell) or _DATE.fullmatch(cell))


def axis_places(header: Sequence[str]) -> list[int]:
    """The headings that are strikes or maturities themselves, as in a matrix."""
    places = enumerate(header)
    return [at for at, cell in places if AXIS_LABEL.fullmatch(cell) or is_maturity_label(cell)]


def shown(text: str, limit: int = 40) -> str:
    return repr(text if len(text) <= limit else text[:limit] + "...")


def find_header(lines: list[str], chosen: Mapping[str, str]) -> Header | None:
    """The first line that names a maturity, a strike and a quote. Then lesser evidence serves."""
    candidates = [(header, _fields(header.cells, chosen)) for header in _candidates(lines)]
    for header, fields in candidates:
        if not any(map(fields.isdisjoint, _REQUIRED)) and not _holds_numbers(header.cells):
            return header
    for header, fields in candidates:
        if not fields.isdisjoint(_QUOTED) and not _holds_numbers(header.cells):
            has_symbols = any(map(parse_symbol, _cells_below(header, lines)))
            if has_symbols or not fields.isdisjoint(("strike", "moneyness", "symbol")):
                return header
    return next((header for header, _ in candidates if _heads_a_matrix(header, lines)), None)


def _candidates(lines: list[str]) -> list[Header]:
    starts = range(min(len(lines), HEADER_WITHIN))
    places = [(separator, start) for start in starts for separator in _SEPARATORS]
    # Spaces come last, since they also separate the words of a title.
    places += [(" ", start) for start in starts if not set(lines[start]) & set(",;|")]
    return [Header(gap, at, _first_cells(lines[at : at + 20], gap)) for gap, at in places]


def _cells_below(header: Header, lines: list[str]) -> list[str]:
    rows = (
        _first_cells([line], header.separator)
        for line in lines[header.start + 1 : header.start + 4]
    )
    return next(filter(any, rows), [])


def _holds_numbers(cells: list[str]) -> bool:
    """A row such as "Strike, 100, Price, 5" has labels, but is no header."""
    return 2 * sum(bool(_NUMERIC.fullmatch(cell)) for cell in cells) >= len(cells)


def _heads_a_matrix(header: Header, lines: list[str]) -> bool:
    """Its corner is no number. Either it or the row below must show which way the matrix runs."""
    cells, places = header.cells, axis_places(header.cells)
    below = _cells_below(header, lines)
    if len(places) < 2 or places[0] == 0 or len(below) <= places[0]:
        return False
    labelled = any(map(is_maturity_label, [cells[places[0]], *below[: places[0]]]))
    corner = re.split(r"[\\/]", cells[0])
    return labelled or not _fields(corner, {}).isdisjoint(("maturity", "strike", "moneyness"))


def _fields(cells: list[str], chosen: Mapping[str, str]) -> set[str]:
    return {meaning.field for meaning in _meanings(cells, chosen) if meaning}


def _meanings(cells: list[str], chosen: Mapping[str, str]) -> list[Heading | None]:
    """A chosen column is the only one for its field, which may be such as ``call_bid``."""
    meanings = list(map(interpret, cells))
    for name, heading in chosen.items():
        side, _, rest = name.partition("_")
        wanted = Heading(rest, -1, None, side) if side in ("call", "put") else Heading(name, -1)
        for at, (cell, old) in enumerate(zip(cells, meanings, strict=True)):
            if _same(cell, heading):
                meanings[at] = wanted._replace(unit=old and old.unit)
            elif old and old.field == wanted.field and wanted.side in (None, old.side):
                meanings[at] = None
    return meanings


def _same(first: str, second: str) -> bool:
    return first.strip("[] ").casefold() == second.strip("[] ").casefold()


def _explain_no_header(source: str, lines: list[str], chosen: Mapping[str, str]) -> NoReturn:
    fewest, nearest = list(_REQUIRED), 0
    for header in _candidates(lines):
        missing = list(filter(_fields(header.cells, chosen).isdisjoint, _REQUIRED))
        if 0 < len(missing) < len(fewest):
            fewest, nearest = missing, header.start
    if len(fewest) == len(_REQUIRED):
        raise ValueError(
            f"{source} has no header in its first {HEADER_WITHIN} lines; put a row such as "
            "'maturity,strike,implied_vol' above the quotes, with one quote in each row"
        )
    wanted = " and no ".join(" or ".join(choices[:2]) + " column" for choices in fewest)
    name = fewest[0][0]
    raise ValueError(
        f"{source}, row {nearest + 1}: the header {shown(lines[nearest].strip(), 200)} has no "
        f"{wanted}; pass columns={{{name!r}: 'its heading'}}, or rename a column to one of: "
        f"{SYNONYMS[name][0]}"
    )


def _without_padding(rows: list[Row]) -> list[Row]:
    """People line columns up with extra tabs. It shows if all rows agree once those are gone."""
    packed = [Row(row.line, [cell for cell in row.cells if cell]) for row in rows]
    return packed if len({len(row.cells) for row in packed}) == 1 else rows


def _first_cells(lines: list[str], separator: str) -> list[str]:
    try:
        cells = next(csv.reader(lines, delimiter=separator, skipinitialspace=True), [])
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
    if cell[:2] == '="' and cell.endswith('"'):
        cell = cell[2:-1]
    return cell.strip("' ")


def _is_remark(row: Row) -> bool:
    filled = [cell for cell in row.cells if cell]
    if len(filled) != 1:
        return bool(filled and _COMMENT.match(row.cells[0]))
    # A quote typed with another separator is also one cell.
    mistyped = any(_looks_like_a_quote(filled[0].split(separator)) for separator in _SEPARATORS)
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
    return any(index < len(row.cells) and _NUMERIC.fullmatch(row.cells[index]) for row in rows)
