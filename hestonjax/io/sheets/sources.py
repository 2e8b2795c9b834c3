"""Tells what kind of source a table comes from, and reads it within the limits."""

import functools
import gzip
import io
import os
import re
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from hestonjax.io.cells.column import Row, label
from hestonjax.io.files.whole_files import read_bytes
from hestonjax.io.sheets.records import frame_of_records, parsed_json
from hestonjax.io.sheets.sheet import Reader, Sheet, typed_sheet
from hestonjax.io.sheets.text import as_utf8, text_sheet
from hestonjax.io.sheets.workbooks import workbook_sheet

_IN_MEMORY = "the table"


def load(source: Any, reader: Reader, notes: list[str]) -> Sheet:
    if isinstance(source, list) and source and all(isinstance(x, Mapping) for x in source):
        return _records_sheet(_IN_MEMORY, source, reader)
    if isinstance(source, Mapping) or hasattr(source, "columns"):
        frame = source if isinstance(source, pd.DataFrame) else _frame_of_columns(source)
        return _frame_sheet(_IN_MEMORY, frame, reader)
    if not isinstance(source, str | os.PathLike):
        raise ValueError(
            "path must be a file name, a data frame, a dict of columns or a list of records, "
            f"got a {type(source).__name__}"
        )
    name, data = str(source), read_bytes(source, reader.megabytes)
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(reader.megabytes * 10**6 + 1)
        except (OSError, EOFError, zlib.error):
            raise ValueError(f"{name} is a damaged gzip archive: download it again") from None
        reader.check_size(name, len(data), "unpacks to more")
    if data.startswith(b"PK\x03\x04"):
        return workbook_sheet(name, data, reader, notes)
    if data.startswith(b"PAR1"):
        return _frame_sheet(name, _parquet_frame(name, data, reader), reader)
    data = as_utf8(name, data, reader.encoding)
    if not data or data.isspace():
        raise ValueError(f"{name} is empty")
    if re.match(rb"\s*(\{|\[\s*[\[{])", data) or (data[:1] == b"[" and ".json" in name.lower()):
        return _records_sheet(name, parsed_json(name, data), reader)
    return text_sheet(name, data, reader)


def _records_sheet(source: str, content: Any, reader: Reader) -> Sheet:
    check = functools.partial(reader.check_shape, source)
    return _frame_sheet(source, frame_of_records(source, content, check), reader)


def _frame_of_columns(table: Any) -> pd.DataFrame:
    """A dict of columns, or another library's frame."""
    names = getattr(table, "column_names", None) or getattr(table, "columns", table)
    columns = {name: table[name] for name in names}
    columns = {n: np.asarray(x)[()] if hasattr(x, "__array__") else x for n, x in columns.items()}
    try:
        return pd.DataFrame(columns)
    except ValueError:
        shapes = ", ".join(f"{name} {np.shape(column)}" for name, column in columns.items())
        problem = "the columns must be of one length, or single values"
        raise ValueError(f"{problem}, got {shapes}") from None


def _frame_sheet(source: str, frame: pd.DataFrame, reader: Reader) -> Sheet:
    """Rows count from 2, as in a file with a header."""
    names = [[*map(label, x if isinstance(x, tuple) else [x])] for x in frame.columns]
    is_numbered = frame.index.names == [None] and frame.index.dtype.kind == "i"
    is_unnamed = names == [[str(at)] for at in range(len(names))]
    is_matrix = not is_unnamed and sum(name[0][:1].isdigit() for name in names) > len(names) / 2
    if is_matrix or not is_numbered:  # The index may hold dates, strikes or maturities.
        names[:0] = [[label(name)] for name in frame.index.names]
        frame = pd.concat([frame.index.to_frame(), frame], axis=1, ignore_index=True)
    # Under several rows of headings, as yfinance has, each row is tried, and then all joined.
    depth = max(map(len, names), default=1)
    levels = [[x[min(at, len(x) - 1)] for x in names] for at in range(depth)] * (depth > 1)
    headers = [Row(1, x) for x in (*levels, [" ".join(x).strip() for x in names])]
    frame = frame.set_axis(pd.RangeIndex(2, len(frame) + 2))
    return typed_sheet(source, [] if is_unnamed else headers, frame, reader)


def _parquet_frame(source: str, data: bytes, reader: Reader) -> pd.DataFrame:
    try:
        import pyarrow.parquet
    except ImportError:
        raise ValueError(
            f"{source} is a Parquet file, which needs pyarrow: pip install pyarrow, or save it as "
            "CSV"
        ) from None
    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
        groups = map(file.metadata.row_group, range(file.metadata.num_row_groups))
        reader.check_size(source, sum(x.total_byte_size for x in groups), "unpacks to more")
        reader.check_shape(source, file.metadata.num_rows, file.metadata.num_columns)
        return file.read().to_pandas()
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(f"{source} is a damaged Parquet file ({error}): save it as CSV") from None
