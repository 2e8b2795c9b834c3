"""A model as a JSON file."""

import json
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from hestonjax.io.files.json_files import as_typed, check_fields, opened_json
from hestonjax.io.files.whole_files import FilePath, replacing
from hestonjax.models.basket import Basket, checked_model_or_basket
from hestonjax.models.bates import JUMP_PARAMETERS, Bates
from hestonjax.models.dividends import Dividends
from hestonjax.models.heston import Heston
from hestonjax.models.leverage import Leverage
from hestonjax.models.parameters import Piecewise, assets_of, parameter_names, parts_of
from hestonjax.models.quanto import Quanto
from hestonjax.models.rough import class_with, hurst_of
from hestonjax.models.short_rate import HullWhite
from hestonjax.support.checks import Checks

FORMAT = "hestonjax-model"
_WITH_JUMPS, _WITH_DIVIDENDS, _BASKET, _WITH_LEVERAGE, _WITH_VARIANCE_CORRELATION = range(2, 7)
_WITH_PARTS = 7
VERSION = _WITH_HURST = 8
_PARTS = {"short_rate": HullWhite, "quanto": Quanto}
MAX_MEGABYTES = 10
_OF_A_BASKET = ("combine", "steps_per_year", "weights", "correlation", "assets")


def save_model(model: Heston | Basket, path: FilePath) -> None:
    """Write a model as JSON, with every digit. If that fails, an existing file is kept.

    Args:
        model: A ``Heston``, ``Bates``, ``RoughHeston``, ``RoughBates`` or ``Basket``.
        path: The file to write.

    Raises:
        ValueError: If the model is not valid.
        OSError: If the file cannot be written.

    Examples:
        >>> model = hj.Heston(spot=100.0, v0=0.04, kappa=2.0, theta=0.04, sigma=0.3, rho=-0.7)
        >>> hj.save_model(model, "model.json")
    """
    content = model_file(model)
    with replacing(path) as file:
        file.write(content)


def model_file(model: Heston | Basket) -> bytes:
    checked = _checked_in_float64(model)
    content = {"format": FORMAT, "version": _WITH_LEVERAGE}
    if isinstance(model, Basket):
        content |= {"combine": checked.combine, "steps_per_year": checked.steps_per_year}
        content |= {name: _numbers(getattr(model, name)) for name in ("weights", "correlation")}
        if checked.variance_correlation is not None:  # Any other file opens in 0.3.0 too.
            content["version"] = _WITH_VARIANCE_CORRELATION
            content["variance_correlation"] = _numbers(model.variance_correlation)
        content["assets"] = list(map(_fields_of, checked.assets))
    else:
        content |= _fields_of(checked)
    if any(map(parts_of, assets_of(checked))):
        content["version"] = _WITH_PARTS
    if hurst_of(checked) is not None:
        content["version"] = _WITH_HURST
    lines = (f'  "{name}": {_text(value)}' for name, value in content.items())
    return ("{\n" + ",\n".join(lines) + "\n}\n").encode()


def load_model(path: FilePath) -> Any:
    """Read a file that ``save_model`` wrote, in this release or an earlier one.

    Args:
        path: The file to read.

    Returns:
        The model or ``Basket`` that was saved. Its numbers are Python floats, so they lose no digit
        whatever JAX's precision is.

    Raises:
        ValueError: For any fault in the file.

    Examples:
        >>> hj.save_model(model, "model.json")
        >>> hj.load_model("model.json") == model
        True
    """
    with opened_json(path, MAX_MEGABYTES, parse_int=float) as content:
        _check_format(content)
        version, heading = content["version"], ("format", "version")
        if version >= _BASKET and "assets" in content:
            model: Any = _basket_from(content, version)
        else:
            model = _asset_from("the model", content, version, heading)
        _checked_in_float64(model)
    return model


def _fields_of(asset: Heston) -> dict[str, Any]:
    def as_json(value: Any) -> Any:
        if isinstance(value, Piecewise | Dividends | Leverage):
            return {name: _numbers(numbers) for name, numbers in vars(value).items()}
        if isinstance(value, HullWhite | Quanto):
            return {name: as_json(getattr(value, name)) for name in parameter_names(value)}
        return float(value)

    names = (*parameter_names(type(asset)), "cash_dividends", "leverage", *_PARTS)
    return {name: as_json(x) for name in names if (x := getattr(asset, name)) is not None}


def _numbers(values: Any) -> Any:
    return np.asarray(values, np.float64).tolist()


def _text(value: Any) -> str:
    """A line for each asset, and for each row of a matrix."""
    if isinstance(value, list) and isinstance(value[0], list | dict):
        return "[\n" + ",\n".join(f"    {json.dumps(row)}" for row in value) + "\n  ]"
    if isinstance(value, dict) and "spots" in value:
        parts = (f'  "{name}": {_text(x)}' for name, x in value.items())
        return ("{\n" + ",\n".join(parts) + "\n}").replace("\n", "\n  ")
    return json.dumps(value)


def _basket_from(content: dict[str, Any], version: float) -> Basket:
    is_extended = version >= _WITH_VARIANCE_CORRELATION and "variance_correlation" in content
    extras = ["variance_correlation"] * is_extended
    check_fields("the basket", content, ("format", "version", *_OF_A_BASKET, *extras))
    terms = {name: content[name] for name in (*_OF_A_BASKET, *extras)}
    if not (
        isinstance(terms["assets"], list) and all(isinstance(x, dict) for x in terms["assets"])
    ):
        raise ValueError(f"assets must be a list of models, got {as_typed(terms['assets'])}")
    for name in ("steps_per_year", "weights", "correlation", *extras):
        _check_numbers(name, terms[name])
    if isinstance(steps := terms["steps_per_year"], float) and steps.is_integer():
        terms["steps_per_year"] = int(steps)
    terms["assets"] = [
        _asset_from(f"assets[{at}]", x, version) for at, x in enumerate(terms["assets"])
    ]
    return Basket(**terms)


def _check_numbers(name: str, value: Any) -> None:
    leaves = jax.tree.leaves(value, lambda x: not isinstance(x, list))
    if not all(isinstance(x, float) for x in leaves):
        raise ValueError(f"{name} must hold only numbers, got {as_typed(value)}")


def _asset_from(
    owner: str, content: dict[str, Any], version: float, others: Sequence[str] = ()
) -> Heston:
    has_jumps = version == _WITH_JUMPS
    if version > _WITH_JUMPS:
        has_jumps = not content.keys().isdisjoint(JUMP_PARAMETERS)
    if (is_rough := "hurst" in content) and version < _WITH_HURST:
        raise ValueError(f"{owner} has a hurst, which needs version {_WITH_HURST}, got {version:g}")
    cls = class_with([*JUMP_PARAMETERS * has_jumps, *["hurst"] * is_rough])
    pays_cash = version == _WITH_DIVIDENDS or (
        version > _WITH_DIVIDENDS and "cash_dividends" in content
    )
    is_levered = version >= _WITH_LEVERAGE and "leverage" in content
    names = (*parameter_names(cls), *["cash_dividends"] * pays_cash, *["leverage"] * is_levered)
    names += tuple(x for x in _PARTS if x in content and version >= _WITH_PARTS)
    check_fields(owner, content, (*others, *names))
    return cls(**{name: _from_json(name, content[name]) for name in names})


def _checked_in_float64(model: Any) -> Any:
    with jax.enable_x64(True):
        return checked_model_or_basket(model, Checks())


def _from_json(name: str, value: Any) -> Any:
    if name == "cash_dividends":
        return Dividends(**_lists(name, value, ("times", "amounts"), ""))
    if name == "leverage":
        return Leverage(**_lists(name, value, ("times", "spots", "values"), ""))
    if name in _PARTS:
        return _part_from(name, value)
    return _parameter_from(name, value, name in parameter_names(Bates, changing_only=True))


def _part_from(name: str, value: Any) -> Any:
    keys, changing = (parameter_names(_PARTS[name], only) for only in (False, True))
    if not isinstance(value, dict):
        raise ValueError(f"{name} must be an object with {', '.join(keys)}, got {as_typed(value)}")
    check_fields(name, value, keys)
    return _PARTS[name](
        **{x: _parameter_from(f"{name}.{x}", value[x], x in changing) for x in keys}
    )


def _parameter_from(name: str, value: Any, may_change: bool) -> Any:
    if isinstance(value, float):
        return value
    if not may_change:
        raise ValueError(f"{name} must be a number, got {as_typed(value)}")
    return Piecewise(**_lists(name, value, ("ends", "values"), "a number or "))


def _lists(name: str, value: Any, keys: Sequence[str], alternative: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        form = ", ".join(f'"{key}": [...]' for key in keys)
        raise ValueError(f"{name} must be {alternative}{{{form}}}, got {as_typed(value)}")
    check_fields(name, value, keys)
    for key, numbers in value.items():
        if name == "leverage":
            _check_numbers(f"{name}.{key}", numbers)
        elif not (isinstance(numbers, list) and all(isinstance(x, float) for x in numbers)):
            raise ValueError(f"{name}.{key} must be a list of numbers, got {as_typed(numbers)}")
    return value


def _check_format(content: Any) -> None:
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise ValueError(f'not a model file, which is a JSON object with "format": "{FORMAT}"')
    version = content.get("version")
    if not (isinstance(version, float) and version.is_integer() and version >= 1):
        found = as_typed(version) if "version" in content else "none"
        raise ValueError(f"version must be a whole number from 1, got {found}")
    if version > VERSION:
        raise ValueError(
            f"the file has format version {version:g}, and this release reads up to version "
            f"{VERSION}; upgrade hestonjax"
        )
