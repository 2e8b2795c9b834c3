"""Files, workbooks and frames as the text of a table, so that one reader serves them all."""

import csv
import io
import os
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from hestonjax.calibration.notes import Routine
from hestonjax.io.cells.decoding import ZIP, FilePath, as_text, check_unpacked_size, read_bytes
from hestonjax.io.cells.row_cells import MAX_COLUMNS, looks_like_a_quote
from hestonjax.io.chains.column_names import interpret
from hestonjax.io.chains.record_sources import PARQUET, json_rows, parquet_rows, record_rows
from hestonjax.io.chains.table_header import find_header
from hestonjax.io.chains.table_text import SHEET, check_length

MAX_MEGABYTES = 10


class Source(NamedTuple):
    """``typed`` says that its numbers were not text, so that a point is their decimal mark."""

    name: str
    text: str
    typed: bool = False


def load(source: Any, encoding: str | None, notes: list[str]) -> Source:
    if isinstance(source, Mapping) or hasattr(source, "columns"):
        return Source("the table", _as_csv("the table", _frame_rows(source)), True)
    if isinstance(source, list) and source and all(isinstance(x, Mapping) for x in source):
        return Source("the table", _as_csv("the table", record_rows("the table", source)), True)
    if not isinstance(source, str | os.PathLike):
        raise ValueError(
            "path must be a file name, a data frame, a dict of columns or a list of records, "
            f"got a {type(source).__name__}"
        )
    data = read_bytes(source, MAX_MEGABYTES)
    if data.startswith(ZIP) and zipfile.is_zipfile(io.BytesIO(data)):
        return Source(str(source), _workbook_text(source, data, notes), True)
    if data.startswith(PARQUET):
        rows: Any = parquet_rows(source, data, MAX_MEGABYTES)
    elif (rows := json_rows(source, text := as_text(source, data, "CSV", encoding))) is None:
        return Source(str(source), text)
    return Source(str(source), _as_csv(str(source), rows, 3 * MAX_MEGABYTES * 10**6), True)


def _frame_rows(frame: Any) -> Iterator[Iterable[Any]]:
    if hasattr(frame, "reset_index"):  # A pandas index may hold the strikes or the maturities.
        numbered = frame.index.names == [None] and frame.index.dtype.kind == "i"
        labelled = any(interpret(str(name)) for name in frame.columns)
        if not (numbered and labelled):
            frame = frame.reset_index(allow_duplicates=True)
        pairs = [(name, column.tolist()) for name, column in frame.items()]
    else:
        pairs = [(name, frame[name]) for name in getattr(frame, "columns", frame)]
    lengths = {len(column) for _, column in pairs if np.ndim(column)}
    if len(lengths) != 1 or any(np.ndim(column) > 1 for _, column in pairs):
        shapes = ", ".join(f"{name} {np.shape(column)}" for name, column in pairs)
        raise ValueError(f"the columns must be of one length, or single values, got {shapes}")
    length = lengths.pop()
    yield [" ".join(map(str, name)) if isinstance(name, tuple) else name for name, _ in pairs]
    columns = (np.asarray(c) if hasattr(c, "__array__") else c for _, c in pairs)
    yield from zip(*(c if np.ndim(c) else [c] * length for c in columns), strict=True)


def _workbook_text(path: FilePath, data: bytes, notes: list[str]) -> str:
    """The first sheet that has a table of quotes, and then each with the same header."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            # Python's reader stops at the size that a member declares.
            size, names = sum(item.file_size for item in archive.infolist()), archive.namelist()
    except zipfile.BadZipFile:
        raise ValueError(f"{path} is a damaged workbook: save it again, or as CSV") from None
    check_unpacked_size(path, size, MAX_MEGABYTES)
    if "xl/workbook.xml" not in names:
        raise ValueError(f"{path} is a zip archive and not an .xlsx workbook: unpack it first")
    sheets = _sheets(path, data)
    headers = {name: find_header(text.split("\n"), {}) for name, text in sheets.items()}
    tables = {name: found.cells for name, found in headers.items() if found}
    if not tables:
        filled = [name for name, text in sheets.items() if text.strip()]
        if len(filled) > 1:
            notes.append(f"read the sheet {filled[0]!r}, and skipped the others")
        return sheets[filled[0]] if filled else ""
    first = next(iter(tables))
    alike = [name for name, cells in tables.items() if cells == tables[first]]
    read = f"read the sheet{'s' * (len(alike) > 1)} {', '.join(map(repr, alike))}"
    if others := [x for x in sheets if x not in alike and (x in tables or _has_numbers(sheets[x]))]:
        notes.append(f"{read}, and skipped {', '.join(map(repr, others))}, which may hold quotes")
    elif len(sheets) > 1:
        notes.append(Routine(read))
    if len(alike) == 1:
        return sheets[first]
    return "".join(f"{SHEET}{name.replace(',', ' ')}\n{sheets[name]}" for name in alike)


def _has_numbers(text: str) -> bool:
    """In several rows, even if their header is not understood."""
    return sum(looks_like_a_quote(line.split(",")) for line in text.split("\n", 1000)[:1000]) > 2


def _sheets(path: FilePath, data: bytes) -> dict[str, str]:
    try:
        import openpyxl
    except ImportError:
        raise ValueError(
            f"{path} is a workbook, which needs openpyxl: pip install openpyxl, or save it as CSV"
        ) from None

    def rows(sheet: Any) -> Iterator[list[Any]]:
        sheet.reset_dimensions()  # Some writers declare wrong ones.
        try:
            yield from ([_shown_in(cell) for cell in row] for row in sheet.iter_rows())
        except Exception as error:  # openpyxl raises many kinds for a damaged file.
            raise ValueError(f"{path} is a damaged workbook ({error}): save it as CSV") from None

    with warnings.catch_warnings(action="ignore"):  # Of styles and extensions that it skips.
        try:
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        except Exception as error:
            raise ValueError(f"{path} is a damaged workbook ({error}): save it as CSV") from None
        sheets: dict[str, str] = {}
        for sheet in book.worksheets:
            room = MAX_MEGABYTES * 10**6 - sum(map(len, sheets.values()))
            sheets[sheet.title] = _as_csv(str(path), rows(sheet), room)
    return sheets


def _shown_in(cell: Any) -> Any:
    is_percent = isinstance(cell.value, int | float) and "%" in cell.number_format
    return f"{Decimal(repr(cell.value)).scaleb(2):f}%" if is_percent else cell.value


def _as_csv(name: str, rows: Iterable[Iterable[Any]], room: float = np.inf) -> str:
    """A small workbook can repeat one long text, so the limits hold here too."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for number, row in enumerate(rows, 1):
        cells = ["" if cell is None else " ".join(str(cell).split()) for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        if len(cells) > MAX_COLUMNS:
            raise ValueError(f"{name}, row {number}: over the limit of {MAX_COLUMNS} columns")
        check_length(name, number)
        writer.writerow(cells)
        if text.tell() > room:
            raise ValueError(f"{name} unpacks to more than the limit of {MAX_MEGABYTES} MB")
    return text.getvalue()
