"""Reads a JSON file that a person may have typed, with errors that point into it."""

import contextlib
import json
import sys
from collections.abc import Iterator, Sequence
from numbers import Real
from typing import Any

from hestonjax.io.files.whole_files import FilePath, read_bytes


@contextlib.contextmanager
def opened_json(path: FilePath, megabytes: int, parse_int: type = int) -> Iterator[Any]:
    """Gives the content. A ``ValueError`` inside names the file."""
    data = read_bytes(path, megabytes)
    if not data.strip():
        raise ValueError(f"{path} is empty")
    try:
        yield json.loads(data, object_pairs_hook=_without_duplicates, parse_int=parse_int)
    except json.JSONDecodeError as error:
        near = error.doc.split("\n")[error.lineno - 1][max(error.colno - 30, 0) : error.colno + 30]
        raise ValueError(
            f"{path}, line {error.lineno}, column {error.colno}: not valid JSON near "
            f"{near.strip()!r} ({error.msg})"
        ) from None
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise ValueError(f"{path}, line {line}: the text is not UTF-8; save it as that") from None
    except RecursionError:
        raise ValueError(f"{path}: nested too deeply") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def check_fields(
    owner: str, content: dict[str, Any], needed: Sequence[str], optional: Sequence[str] = ()
) -> None:
    known = [*needed, *optional]
    faults = [f"lacks the field {name!r}" for name in needed if name not in content]
    faults += [f"has the unknown field {name[:60]!r}" for name in content if name not in known]
    if faults:
        raise ValueError(f"{owner} {' and '.join(faults[:20])}; its fields are {', '.join(known)}")


def is_a_number(value: Any) -> bool:
    if isinstance(value, int):
        return not isinstance(value, bool) and abs(value) < sys.float_info.max
    return isinstance(value, Real)


def as_typed(value: Any) -> str:
    text = json.dumps(value, default=str)
    return text if len(text) <= 60 else text[:60] + "..."


def _without_duplicates(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    content = {}
    for name, value in pairs:
        if name in content:
            raise ValueError(f"the field {name!r} appears twice; keep only one")
        content[name] = value
    return content
