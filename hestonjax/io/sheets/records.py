"""The table in nested records, as JSON and the answers of web services hold them."""

import contextlib
import json
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import pandas as pd

_DEEPEST, _SAMPLE = 8, 50
Check = Callable[[int, int], None]
"""Refuses too many rows or columns. Records that share no field make a vast frame."""


def parsed_json(source: str, data: bytes) -> Any:
    """JSON Lines has a value on each line."""
    if re.match(rb"\s*\{.*\}\s*[\r\n]\s*\{", data):
        data = b"[%s]" % b",".join(x for x in data.splitlines() if x.strip())
    try:
        return json.loads(data)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{source} is not valid JSON ({error}): save it again") from None


def frame_of_records(source: str, content: Any, check: Check) -> pd.DataFrame:
    """The largest table, with any others that have its fields, such as the puts beside the calls.

    Each row also gets the plain values of the records around it.
    """
    tables = [(x, own) for x, own in _tables(content, {}, _DEEPEST, check) if _fields(x)]
    if not tables:
        raise ValueError(
            f"{source} holds no table of quotes or prices; give a list of records, such as "
            '[{"maturity": 1, "strike": 100, "implied_vol": 0.2}]'
        )
    rows, shared = max(tables, key=lambda table: len(table[0]) * len(_fields(table[0])))
    fields = _fields(rows)
    alike = [(x, own) for x, own in tables if 2 * len(fields & _fields(x)) > len(fields)]
    check(sum(len(x) for x, _ in alike), len(fields) + max(len(own) for _, own in alike))
    if len(alike) == 1:
        frame = _flattened(rows if isinstance(rows, pd.DataFrame) else _frame(rows, check), check)
        return frame.assign(**{name: x for name, x in shared.items() if name not in frame})
    alike = [(x if isinstance(x, list) else x.to_dict("records"), own) for x, own in alike]
    frame = _flattened(_frame([own | x for part, own in alike for x in part], check), check)
    # NSE lists its nearest expiry twice, once with fewer values around it.
    everywhere = set.intersection(*({*own} for _, own in alike))
    partial = {name for _, own in alike for name in own} - everywhere - fields
    return frame.drop_duplicates([name for name in frame if name not in partial])


def _tables(content: Any, shared: dict, depth: int, check: Check) -> Iterator[tuple[Any, dict]]:
    """Each is a frame or a list of records, with the values around it."""
    if not (depth and isinstance(content, list | Mapping) and content):
        return
    if isinstance(content, list):
        some = content[:_SAMPLE]
        if all(isinstance(x, list) and _are_plain(x) for x in some):
            yield _frame([x for x in content if isinstance(x, list)], check), shared
        elif any(next(_tables(x, {}, depth - 1, check), None) for x in some):
            yield from (table for x in content for table in _tables(x, shared, depth - 1, check))
        else:
            yield [x for x in content if isinstance(x, Mapping)], shared
        return
    nested = {name: x for name, x in content.items() if isinstance(x, list | Mapping)}
    own = shared | {str(name): x for name, x in content.items() if name not in nested}
    if (frame := _by_columns(content, nested, check)) is not None:
        yield frame, own if nested else shared
        return
    for name, inner in nested.items():
        if isinstance(inner, Mapping):
            own |= {f"{name}.{key}": x for key, x in inner.items() if _are_plain([x])}
    check(0, len(own))
    for name, inner in nested.items():
        kinds = {*re.findall(r"\b(call|put)s?\b", str(name).lower())}
        flag = {"flag": min(kinds)} if len(kinds) == 1 else {}
        yield from _tables(inner, own | flag, depth - 1, check)


def _by_columns(content: Mapping, nested: dict, check: Check) -> pd.DataFrame | None:
    """The frame, if it is a table by columns, or in one of the forms that pandas writes."""
    if len(content) > 2 and all(map(_is_a_row_label, content)):
        if not nested:
            return pd.Series(content).to_frame("value")
        if all(isinstance(x, Mapping) and _are_plain(x.values()) for x in content.values()):
            return _frame([*content.values()], check).set_axis([*content])
    keyed = {n: x for n, x in nested.items() if x and isinstance(x, Mapping)}
    keyed = {n: x for n, x in keyed.items() if all(map(_is_a_row_label, x))}
    if keyed and all(_are_plain(x.values()) for x in keyed.values()):
        check(len(set().union(*keyed.values())), len(keyed))
        return pd.DataFrame(keyed)
    listed = {name: x for name, x in nested.items() if isinstance(x, list)}
    if {"columns", "data"} <= listed.keys():
        widths = [len(x) for x in listed["data"] if isinstance(x, list | Mapping)]
        check(len(widths), max(widths, default=0))
    with contextlib.suppress(ValueError, TypeError):  # The columns are not of one length.
        if {"columns", "data"} <= listed.keys():
            return pd.DataFrame(listed["data"], listed.get("index"), listed["columns"])
        if len(listed) > 1 and all(_are_plain(x[:_SAMPLE]) for x in listed.values()):
            return pd.DataFrame(listed)
    return None


def _is_a_row_label(key: Any) -> bool:
    return str(key).lstrip("-")[:1].isdigit()


def _are_plain(values: Any) -> bool:
    return not any(isinstance(x, list | Mapping) for x in values)


def _fields(table: Any) -> set:
    return set().union(*table[:_SAMPLE]) if isinstance(table, list) else {*table}


def _frame(rows: list, check: Check) -> pd.DataFrame:
    are_lists = isinstance(rows[0], list)
    check(len(rows), max(map(len, rows)) if are_lists else len(set().union(*rows)))
    return pd.DataFrame(rows)


def _flattened(frame: pd.DataFrame, check: Check, depth: int = _DEEPEST) -> pd.DataFrame:
    """A nested record gives columns whose names are joined by points. A list is no cell."""
    for name in list(frame.columns[frame.dtypes == "object"]):
        cells = frame[name].tolist()
        if not {*map(type, cells)}.isdisjoint((list, dict)):
            inner = _frame([x if depth and type(x) is dict else {} for x in cells], check)
            inner = _flattened(inner.set_axis(frame.index), check, depth - 1).add_prefix(f"{name}.")
            frame = pd.concat([frame.drop(columns=name), inner], axis=1)
            check(*frame.shape)
    return frame
