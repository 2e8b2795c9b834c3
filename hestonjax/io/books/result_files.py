"""Writes a table of results as .csv or .json."""

import csv
import io
import json
import math
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

SUFFIXES = (".csv", ".json")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
# What a spreadsheet would run as a formula, or turn into a number, a date or a truth value.
_NOT_TEXT = re.compile(
    rf"(?is)\s*([-=+@'#].*|true|false|(?=.*\d)([-+\d\s.,/:%()$€£¥]|{_MONTH}|e|[ap]m)*+)\s*"
)


def table_file(rows: Sequence[dict[str, Any]], suffix: str) -> bytes:
    """The rows have the same fields. A number that does not exist is null, or an empty cell."""
    rows = [{name: None if _is_nan(x) else x for name, x in row.items()} for row in rows]
    if suffix == ".json":
        return ("[\n" + ",\n".join(map(json.dumps, rows)) + "\n]\n").encode()
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(rows[0])
    cells = ([_as_text(x) if isinstance(x, str) else x for x in row.values()] for row in rows)
    csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC).writerows(cells)
    # Excel reads UTF-8 only after this mark.
    return text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig")


def _as_text(name: str) -> str:
    return "'" + name if _NOT_TEXT.fullmatch(unicodedata.normalize("NFKC", name)) else name


def _is_nan(value: Any) -> bool:
    return isinstance(value, float) and math.isnan(value)
