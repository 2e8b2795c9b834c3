"""Excel's workbooks."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import pandas as pd

from hestonjax.calibration.notes import Routine
from hestonjax.io.cells.column import Row
from hestonjax.io.cells.numbers import Percent
from hestonjax.io.sheets.sheet import Reader, Sheet, typed_sheet

SHEET = "# sheet "
"""Starts the line that names each sheet, where several are joined."""
# In a number format: quoted text, an escaped sign, and a sign that only makes room or fills it.
_LITERAL = re.compile(r'"[^"]*"|\\.|[_*].')


def workbook_sheet(source: str, data: bytes, reader: Reader, notes: list[str]) -> Sheet:
    """The first sheet that has a table, and below it each other with the same header."""
    frames, sheets, faults = _frames(source, data, reader), {}, []
    for name, frame in frames.items():
        try:
            sheets[name] = typed_sheet(source, [], frame, reader)
        except ValueError as fault:
            faults.append(fault)
    if not sheets:
        raise faults[0] if faults else ValueError(f"{source} is empty")
    headers = {name: [x.cells for x in sheet.above[-1:]] for name, sheet in sheets.items()}
    first, *later = alike = [x for x in sheets if headers[x] == next(iter(headers.values()))]
    read = f"read the sheet{'s' * bool(later)} {', '.join(map(repr, alike))}"
    if others := [x for x in frames if x not in alike and (x in sheets or frames[x].size > 8)]:
        notes.append(f"{read}, and skipped {', '.join(map(repr, others))}, which may hold quotes")
    elif len(frames) > 1:
        notes.append(Routine(read))
    if not later:
        return sheets[first]
    parts = [sheets[first].body]
    for name in later:
        titles = [SHEET + name, *(row.text for row in sheets[name].above[:-1])]
        part = pd.concat([pd.DataFrame({0: titles}), sheets[name].body], ignore_index=True)
        parts.append(part.set_axis(part.index + max(parts[-1].index, default=1) + 1))
    above = [Row(0, [SHEET + first]), *sheets[first].above]
    return replace(sheets[first], above=above, body=pd.concat(parts))


def _frames(source: str, data: bytes, reader: Reader) -> dict[str, pd.DataFrame]:
    try:
        import openpyxl
    except ImportError:
        raise ValueError(
            f"{source} is a workbook, which needs openpyxl: pip install openpyxl, or save it as CSV"
        ) from None

    def damaged(error: Exception) -> ValueError:
        return ValueError(f"{source} is a damaged workbook ({error!r}): save it as CSV")

    def rows(sheet: Any) -> Iterator[list]:
        sheet.reset_dimensions()  # Some writers declare wrong ones.
        try:
            yield from (list(map(_value, row)) for row in sheet.iter_rows())
        except Exception as error:  # openpyxl raises many kinds for a damaged file.
            raise damaged(error) from None

    try:
        members = zipfile.ZipFile(io.BytesIO(data)).infolist()
    except zipfile.BadZipFile as error:
        raise damaged(error) from None
    # Python's reader stops at the size that a member declares.
    reader.check_size(source, sum(x.file_size for x in members), "unpacks to more")
    if all(x.filename != "xl/workbook.xml" for x in members):
        raise ValueError(f"{source} is a zip archive and not an .xlsx workbook: unpack it first")
    frames, count, width = {}, 0, 0
    with warnings.catch_warnings(action="ignore"):  # Of styles and extensions that it skips.
        try:
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        except Exception as error:
            raise damaged(error) from None
        for sheet in book.worksheets:
            filled: dict[int, list] = {}
            for line, row in enumerate(rows(sheet), 1):
                while row and row[-1] is None:
                    row.pop()
                count, width = count + 1, max(width, len(row))
                reader.check_shape(source, count, width)
                filled |= {line: row} if row else {}
            if filled:
                frames[sheet.title] = pd.DataFrame([*filled.values()], [*filled], dtype=object)
    return frames


def _value(cell: Any) -> Any:
    """A format's percent sign multiplies by 100, unless it is literal text."""
    if not (isinstance(cell.value, int | float) and "%" in cell.number_format):
        return cell.value
    is_scaled = "%" in _LITERAL.sub("", cell.number_format)
    if not is_scaled and "%" not in re.sub("[_*]%", "", cell.number_format):
        return cell.value
    return Percent(round(100 * cell.value, 13) if is_scaled else float(cell.value))
