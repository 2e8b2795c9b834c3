"""The rows of files that hold records: JSON and Parquet."""

import io
import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from hestonjax.io.cells.decoding import FilePath, check_unpacked_size
from hestonjax.io.cells.row_cells import MAX_COLUMNS
from hestonjax.io.chains.table_text import MAX_LINES, check_length
from hestonjax.io.chains.titles import kind_in

PARQUET = b"PAR1"
_DEEPEST = 8


def json_rows(path: FilePath, text: str) -> Iterator[Sequence] | None:
    """None for a text that is not JSON, and whose name does not say that it is."""
    if not text.lstrip().startswith(("[", "{")):
        return None
    decoder, values, rest = json.JSONDecoder(parse_float=str, parse_int=str), [], text.strip()
    try:
        at = 0
        while at < len(rest):  # JSON Lines has a value on each line.
            value, at = decoder.raw_decode(rest, at)
            values.append(value)
            while rest[at : at + 1].isspace():
                at += 1
    except (json.JSONDecodeError, RecursionError) as error:
        if ".json" not in str(path).lower() and "{" not in text.lstrip()[:20]:
            return None
        raise ValueError(f"{path} is not valid JSON ({error}): save it again, or as CSV") from None
    return record_rows(str(path), values[0] if len(values) == 1 else values)


def record_rows(name: str, content: Any) -> Iterator[Sequence]:
    """A header, and then a row for each record."""
    records, headings = [], {}
    for record in _records(content, {}, _DEEPEST):
        records.append(record)
        headings.update(dict.fromkeys(record))
        check_length(name, len(records))
        if len(headings) > MAX_COLUMNS:
            raise ValueError(f"{name} is over the limit of {MAX_COLUMNS} columns")
    if len(headings) < 2:
        raise ValueError(
            f"{name} holds no table of quotes; give a list of records, such as "
            '[{"maturity": 1, "strike": 100, "implied_vol": 0.2}]'
        )
    yield list(headings)
    yield from ([record.get(heading) for heading in headings] for record in records)


def _records(content: Any, shared: dict, depth: int) -> Iterator[dict]:
    """A record may hold lists of others, which then share its plain values."""
    if isinstance(content, list | tuple) and depth:
        for item in content:
            yield from _records(item, shared, depth - 1)
    if not isinstance(content, Mapping) or not depth:
        return
    if (columns := _as_records(content)) is not None:
        yield from _records(columns, shared | _plain(content, 0), depth - 1)
        return
    holders = {name: x for name, x in content.items() if _holds_records(x, depth)}
    own = shared | _plain({name: x for name, x in content.items() if name not in holders}, depth)
    if not holders:
        yield own
    for name, inner in holders.items():
        kind = kind_in(str(name))
        yield from _records(inner, own | ({"flag": kind} if kind else {}), depth - 1)


def _as_records(content: Mapping) -> list[dict] | None:
    """If it is a table by columns, or has pandas' "columns" and "data"."""
    names, rows = content.get("columns"), content.get("data")
    if (
        isinstance(names, list)
        and isinstance(rows, list)
        and all(isinstance(x, list) for x in rows)
    ):
        return [dict(zip(map(str, names), row, strict=False)) for row in rows]
    columns = {
        name: x if isinstance(x, Mapping) else dict(enumerate(x))
        for name, x in content.items()
        if isinstance(x, list) or (isinstance(x, Mapping) and all(str(n).isdigit() for n in x))
    }
    cells = [cell for column in columns.values() for cell in column.values()]
    if len(columns) < 2 or not cells or any(isinstance(x, list | Mapping) for x in cells):
        return None
    if len(keys := {tuple(column) for column in columns.values()}) > 1:
        return None
    return [{name: column[key] for name, column in columns.items()} for key in keys.pop()]


def _holds_records(value: Any, depth: int) -> bool:
    if isinstance(value, Mapping) and depth:
        inner = (_holds_records(x, depth - 1) for x in value.values())
        return _as_records(value) is not None or any(inner)
    return isinstance(value, list) and any(isinstance(x, Mapping) for x in value)


def _plain(record: Mapping, depth: int) -> dict:
    """Nested names are joined by points."""
    found: dict = {}
    for name, value in record.items():
        if isinstance(value, Mapping) and depth:
            found |= {f"{name}.{inner}": x for inner, x in _plain(value, depth - 1).items()}
        elif not isinstance(value, list | Mapping):
            found[name] = value
    return found


def parquet_rows(path: FilePath, data: bytes, megabytes: int) -> Iterator[Sequence]:
    try:
        import pyarrow.parquet
    except ImportError:
        raise ValueError(
            f"{path} is a Parquet file, which needs pyarrow: pip install pyarrow, or save it as CSV"
        ) from None
    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
        groups = map(file.metadata.row_group, range(file.metadata.num_row_groups))
        size, length = sum(group.total_byte_size for group in groups), file.metadata.num_rows
        if size <= megabytes * 10**6 and length <= MAX_LINES:
            yield file.schema_arrow.names
            for batch in file.iter_batches(batch_size=64):
                yield from zip(*(column.to_pylist() for column in batch.columns), strict=True)
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(f"{path} is a damaged Parquet file ({error}): save it as CSV") from None
    check_length(str(path), length)
    check_unpacked_size(path, size, megabytes)
