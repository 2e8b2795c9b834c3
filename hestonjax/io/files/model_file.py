"""A model as a JSON file."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from hestonjax.io.cells.decoding import FilePath, read_text
from hestonjax.io.files.safe_writes import replacing
from hestonjax.models.bates import JUMP_PARAMETERS, Bates
from hestonjax.models.dividends import Dividends
from hestonjax.models.heston import Heston, checked_model
from hestonjax.models.parameters import Piecewise, parameter_names
from hestonjax.support.checks import Checks

FORMAT = "hestonjax-model"
# A file has the lowest version that can hold its model, so that older releases can read it.
_PLAIN, _WITH_JUMPS, VERSION = 1, 2, 3
MAX_MEGABYTES = 10


def save_model(model: Heston, path: FilePath) -> None:
    """Write ``model`` as JSON, with every digit. If that fails, an existing file is kept."""
    checked = _checked_in_float64(model)
    content = {"format": FORMAT, "version": _WITH_JUMPS if isinstance(model, Bates) else _PLAIN}
    content |= {name: _to_json(getattr(checked, name)) for name in parameter_names(model)}
    if checked.cash_dividends is not None:
        content |= {"version": VERSION, "cash_dividends": _to_json(checked.cash_dividends)}
    lines = (f'  "{name}": {json.dumps(value)}' for name, value in content.items())
    with replacing(Path(path)) as temporary:
        temporary.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def load_model(path: FilePath) -> Heston:
    """Read a file that ``save_model`` wrote. Any fault in it raises ``ValueError``.

    The numbers are Python floats, so they lose no digit whatever JAX's precision is.
    """
    text = read_text(path, form="JSON", megabytes=MAX_MEGABYTES)
    try:
        content = json.loads(text, object_pairs_hook=_without_duplicates, parse_int=float)
        _check_format(content)
        cls, names = _class_and_fields(content)
        _check_fields("the model", content, ("format", "version", *names))
        model = cls(**{name: _from_json(name, content[name]) for name in names})
        _checked_in_float64(model)
    except json.JSONDecodeError as error:
        near = text.split("\n")[error.lineno - 1][max(error.colno - 30, 0) : error.colno + 30]
        raise ValueError(
            f"{path}, line {error.lineno}, column {error.colno}: not valid JSON near "
            f"{near.strip()!r} ({error.msg})"
        ) from None
    except RecursionError:
        raise ValueError(f"{path}: nested too deeply to be a model file") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return model


def _class_and_fields(content: dict[str, Any]) -> tuple[type[Heston], tuple[str, ...]]:
    if content["version"] < VERSION:
        cls = Bates if content["version"] == _WITH_JUMPS else Heston
        return cls, parameter_names(cls)
    cls = Heston if content.keys().isdisjoint(JUMP_PARAMETERS) else Bates
    return cls, (*parameter_names(cls), "cash_dividends")


def _checked_in_float64(model: Heston) -> Heston:
    with jax.enable_x64(True):
        return checked_model(model, Checks())


def _to_json(parameter: Any) -> Any:
    if isinstance(parameter, Piecewise | Dividends):
        return {name: np.asarray(numbers).tolist() for name, numbers in vars(parameter).items()}
    return float(parameter)


def _from_json(name: str, value: Any) -> Any:
    if name == "cash_dividends":
        return Dividends(**_lists(name, value, ("times", "amounts"), ""))
    if isinstance(value, float):
        return value
    if name not in parameter_names(Bates, changing_only=True):
        raise ValueError(f"{name} must be a number, got {_shown(value)}")
    return Piecewise(**_lists(name, value, ("ends", "values"), "a number or "))


def _lists(name: str, value: Any, keys: Sequence[str], alternative: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        form = ", ".join(f'"{key}": [...]' for key in keys)
        raise ValueError(f"{name} must be {alternative}{{{form}}}, got {_shown(value)}")
    _check_fields(name, value, keys)
    for key, numbers in value.items():
        if not (isinstance(numbers, list) and all(isinstance(x, float) for x in numbers)):
            raise ValueError(f"{name}.{key} must be a list of numbers, got {_shown(numbers)}")
    return value


def _without_duplicates(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    content = {}
    for name, value in pairs:
        if name in content:
            raise ValueError(f"the field {name!r} appears twice; keep only one")
        content[name] = value
    return content


def _check_format(content: Any) -> None:
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise ValueError(f'not a model file, which is a JSON object with "format": "{FORMAT}"')
    version = content.get("version")
    if not (isinstance(version, float) and version.is_integer() and version >= 1):
        found = _shown(version) if "version" in content else "none"
        raise ValueError(f"version must be a whole number from 1, got {found}")
    if version > VERSION:
        raise ValueError(
            f"the file has format version {version:g}, and this release reads up to version "
            f"{VERSION}; upgrade hestonjax"
        )


def _check_fields(owner: str, content: dict[str, Any], expected: Sequence[str]) -> None:
    faults = [f"lacks the field {name!r}" for name in expected if name not in content]
    faults += [f"has the unknown field {name!r}" for name in content if name not in expected]
    if faults:
        raise ValueError(f"{owner} {' and '.join(faults)}; its fields are {', '.join(expected)}")


def _shown(value: Any) -> str:
    text = json.dumps(value, ensure_ascii=False)
    return text if len(text) <= 60 else text[:60] + "..."
