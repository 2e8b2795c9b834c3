"""Tables in text, such as CSV. pandas splits them, once their first lines have shown the form."""

import csv
import io
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Iterable

import chardet
import numpy as np
import pandas as pd

from hestonjax.io.cells.column import NO_VALUE, Row, label
from hestonjax.io.cells.numbers import decimal_mark_of
from hestonjax.io.sheets.sheet import HEAD, MAX_COLUMNS, TOO_MANY_CELLS, Reader, Sheet

_UNICODE = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
_ENCODINGS = (*_UNICODE, "cp1252", "cp1251", "gb18030", "big5", "cp932")
_HEAD_BYTES = 2_000_000
_UNCLOSED = "a quotation mark is not closed, and hides the rows after it; close or remove it"


def as_utf8(source: str, data: bytes, encoding: str | None) -> bytes:
    """A byte that is not valid spoils only its own cell, which is refused if it is needed."""
    if encoding is None:
        encoding = chardet.detect(data, max_bytes=20_000, include_encodings=_ENCODINGS)["encoding"]
    if encoding is None:
        raise ValueError(f"{source} is not text: save it as CSV, or pass encoding")
    try:
        return data.decode(encoding, "replace").removeprefix("\ufeff").encode()
    except (LookupError, TypeError):
        raise ValueError(f"encoding must be a codec, such as 'cp1252', got {encoding!r}") from None


def text_sheet(source: str, data: bytes, reader: Reader) -> Sheet:
    lines = data[:_HEAD_BYTES].splitlines(keepends=True)[:HEAD]
    heads = {separator: _head(lines, separator) for separator in "\t;|,"}
    # Spaces come last, since they also part the words of a title.
    ranked = [*sorted(heads.items(), key=lambda x: -_regularity(x[1])), (" ", _head(lines, " "))]
    faults = []
    for separator, head in ranked:
        try:
            start = reader.find_body(source, head)
        except ValueError as fault:
            faults.append(fault)
            continue
        if separator == "\t" and _is_padded(head[max(start - 1, 0) :]):
            return text_sheet(source, re.sub(rb"(?m)^\t+|\t(?=\t|\r?$)", b"", data), reader)
        first = head[start].line if start < len(head) else len(lines) + 1
        body = data[sum(map(len, lines[: first - 1])) :].rstrip(b"\r\n")
        return _split(source, body, first, separator, head, reader)
    raise faults[0]


def _records(lines: Iterable[str], separator: str) -> Iterable[tuple[int, list[str]]]:
    """The cells of each record, with the number of lines before it."""
    reader, before = csv.reader(lines, delimiter=separator, skipinitialspace=True), 0
    for cells in reader:
        yield before, cells
        before = reader.line_num


def _head(lines: list[bytes], separator: str) -> list[Row]:
    records = _records((line[:100_000].decode(errors="replace") for line in lines), separator)
    try:
        rows = [Row(at + 1, [label(x) for x in cells[: MAX_COLUMNS + 1]]) for at, cells in records]
    except csv.Error:
        return []
    if separator == " ":  # numpy.savetxt starts its header with a "#".
        rows = [Row(row.line, row.cells[row.cells[:1] == ["#"] :]) for row in rows]
    return [row for row in rows if any(row.cells)]


def _regularity(rows: list[Row]) -> int:
    return max(Counter(len(row.cells) for row in rows if row.cells[1:]).values(), default=0)


def _is_padded(rows: list[Row]) -> bool:
    """People line columns up with extra tabs. It shows if all rows agree once those are gone."""
    widths, filled = zip(*((len(x.cells), sum(map(bool, x.cells))) for x in rows), strict=True)
    places = {tuple(map(bool, row.cells)) for row in rows}
    return len(set(filled)) == 1 and len(places) > 1 and len(set(widths)) > 1


def _split(
    source: str, data: bytes, first: int, separator: str, top: list[Row], reader: Reader
) -> Sheet:
    """The body is in ``data``, from the line ``first``. ``top`` has the file's first rows."""
    above, below = [x for x in top if x.line < first], [x for x in top if x.line >= first]
    head, cells = above[-1:] + below, {cell for row in below for cell in row.cells}
    mark = reader.mark or decimal_mark_of(cells, separator == ",")
    width = max(len(row.cells) for row in head)
    octets = np.frombuffer(data, np.uint8)
    n_lines = 1 + max(int(np.count_nonzero(octets == end)) for end in b"\n\r")
    reader.check_shape(source, n_lines, width)
    # Leading zeros show a date or a time. Without the decimal mark, no number can be read yet.
    columns = itertools.zip_longest(*(row.cells for row in head), fillvalue="")
    kept = {at: str for at, x in enumerate(columns) if any(re.fullmatch(r"0\d+", y) for y in x)}
    is_typed = mark not in (None, separator)
    try:
        with warnings.catch_warnings(action="ignore"):  # Of columns that mix numbers and text.
            body = pd.read_csv(
                io.BytesIO(data),
                sep=separator,
                names=range(width + 1),
                index_col=False,
                dtype=kept if is_typed else str,
                decimal=mark if is_typed else ".",
                na_values=NO_VALUE,
                skipinitialspace=True,
                skip_blank_lines=False,
            )
        body.index, widths = pd.RangeIndex(first, first + len(body)), None
        n_cells = n_lines + np.count_nonzero(octets == ord(separator))
        if data and (len(body), n_cells) != (n_lines, n_lines * len(head[0].cells)):
            text = io.TextIOWrapper(io.BytesIO(data), "utf-8", newline="")
            lines, counts = np.array([(at, len(x)) for at, x in _records(text, separator)]).T
            body.index = pd.Index(first + lines)
            widths = pd.Series(counts, body.index)
            _check_quotes(source, body[np.diff(lines, append=n_lines) > 1], separator)
    except (pd.errors.ParserError, csv.Error) as error:
        found = re.search(r"(line|row) (\d+)", str(error))
        place = f", row {first + int(found[2]) - (found[1] == 'line')}" if found else ""
        problem = TOO_MANY_CELLS if " saw " in str(error) else _UNCLOSED
        raise ValueError(f"{source}{place}: {problem}") from None
    return Sheet(source, above, body, mark, separator, widths)


def _check_quotes(source: str, spanning: pd.DataFrame, separator: str) -> None:
    """A cell may have several lines, but none that looks like a row of the table."""
    row_like = re.compile(rf"[\r\n].*(\d[{separator}].*){{2}}")
    for line, *cells in spanning.itertuples():
        if any(isinstance(cell, str) and row_like.search(cell[:500]) for cell in cells):
            raise ValueError(f"{source}, row {line}: {_UNCLOSED}")
