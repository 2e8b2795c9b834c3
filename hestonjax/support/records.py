"""Frozen dataclasses as pytrees, which ``jax.export`` can serialise."""

import dataclasses
import functools
import json
import sys
from typing import Any, TypeVar

import jax
import numpy as np

from hestonjax.support.durations import in_years

_Class = TypeVar("_Class", bound=type)

STATIC = {"static": True}
"""Marks a field that is configuration, and not data."""
WHOLE = {"whole": True}
"""Marks a field that is a pytree in its own right, so that a list in it stays a list."""
MATRIX = {"matrix": True}
"""Marks a field in which a list of lists of numbers is one leaf."""
ASIDE = {"aside": True}
"""Marks a field for people to read. It is no part of the pytree, so JAX gives it its default."""
YEARS = {"years": True}
"""Marks a field of times. A duration in it becomes years at once, since JAX takes no durations."""
OR_A_FUNCTION = {"or a function": True}
"""Marks a field that is data, unless it holds a function. That is configuration."""
_PYTREES: set[type] = set()
_LISTS = (list, tuple, range)


def pytree(cls: _Class) -> _Class:
    """Register a dataclass.

    ``register_dataclass`` would give two classes with the same fields equal treedefs, so that
    they could share a compiled function. Here the class is part of the treedef.
    """
    fields = dataclasses.fields(cls)
    static = [field.name for field in fields if field.metadata == STATIC]
    data = [field.name for field in fields if field.metadata not in (STATIC, ASIDE)]
    whole = {field.name for field in fields if field.metadata == WHOLE}

    matrices = {field.name for field in fields if field.metadata == MATRIX}
    either = [field.name for field in fields if field.metadata == OR_A_FUNCTION]

    def flatten(record: Any) -> tuple[list, tuple]:
        children = [
            (_one_matrix if name in matrices else _one_leaf)(x)
            if isinstance(x := getattr(record, name), _LISTS) and name not in whole
            else x
            for name in data
        ]
        settings = [getattr(record, name) for name in static]
        for name in either:
            settings.append(function if callable(function := getattr(record, name)) else None)
            children[data.index(name)] = None if settings[-1] else children[data.index(name)]
        return children, (cls, *settings)

    def flatten_with_keys(record: Any) -> tuple[list, tuple]:
        children, settings = flatten(record)
        return list(zip(map(jax.tree_util.GetAttrKey, data), children, strict=True)), settings

    def unflatten(settings: tuple, children: Any) -> Any:
        record = object.__new__(settings[0])
        own, functions = settings[1 : 1 + len(static)], settings[1 + len(static) :]
        vars(record).update(zip(static + data, (*own, *children), strict=True))
        vars(record).update((name, x) for name, x in zip(either, functions, strict=True) if x)
        return record

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    _PYTREES.add(cls)
    if times := [field.name for field in fields if field.metadata == YEARS]:
        _take_durations(cls, times)
    return cls


def _take_durations(cls: Any, names: list[str]) -> None:
    initialise = cls.__init__

    @functools.wraps(initialise)
    def with_years(record: Any, *arguments: Any, **fields: Any) -> None:
        fields |= {name: in_years(name, fields[name]) for name in names if name in fields}
        initialise(record, *arguments, **fields)
        if arguments:
            vars(record).update({name: in_years(name, getattr(record, name)) for name in names})

    cls.__init__ = with_years


def pytree_by_name(cls: _Class) -> _Class:
    """Register a tuple that is built from keywords, and whose instances have their own fields."""
    jax.tree_util.register_pytree_with_keys(
        cls,
        lambda record: (
            [(jax.tree_util.GetAttrKey(name), x) for name, x in record._asdict().items()],
            (cls, *record._fields),
        ),
        _by_name,
    )
    _PYTREES.add(cls)
    return cls


def _by_name(settings: tuple, values: Any) -> Any:
    return settings[0](**dict(zip(settings[1:], values, strict=True)))


@pytree
@dataclasses.dataclass(frozen=True)
class Static:
    """Carries any hashable setting through a pytree."""

    value: Any = dataclasses.field(metadata=STATIC)


def publish(cls: type) -> None:
    """Have pickle and ``jax.export`` store a record under its public name, which never moves."""
    cls.__module__ = "hestonjax"
    name = f"hestonjax.{cls.__name__}"
    if cls not in _PYTREES:
        if issubclass(cls, tuple):
            jax.export.register_namedtuple_serialization(cls, serialized_name=name)
        return
    jax.export.register_pytree_node_serialization(
        cls,
        serialized_name=name,
        serialize_auxdata=lambda settings: json.dumps(settings[1:], default=_name_of).encode(),
        deserialize_auxdata=lambda text: (cls, *json.loads(text, object_hook=_named)),
    )


def _name_of(function: Any) -> dict[str, str]:
    name = {part: getattr(function, f"__{part}__", "") for part in ("module", "qualname")}
    if _find(**name) is not function:
        raise ValueError(
            f"only a payoff defined at the top of a module can be serialised, got {function!r}: "
            "build the product inside the exported function, and pass in its params"
        )
    return name


def _named(name: dict[str, str]) -> Any:
    if (function := _find(**name)) is None:
        raise ValueError(f"import the payoff {name['module']}.{name['qualname']} first")
    return function


def _find(module: str, qualname: str) -> Any:
    """Among the modules already loaded, because reading a file must not import code."""
    return getattr(sys.modules.get(module), qualname, None)


def _one_matrix(value: Any) -> Any:
    rows = [_one_leaf(row) if isinstance(row, _LISTS) else row for row in value]
    is_regular = all(
        type(x) is np.ndarray and x.dtype.kind in "fiu" and x.shape == np.shape(rows[0])
        for x in rows
    )
    return np.asarray(rows, float) if is_regular else _one_leaf(value)


def _one_leaf(value: Any) -> Any:
    """A list of 252 dates would otherwise be 252 arguments to compile for."""
    if all(isinstance(x, int | float) and not isinstance(x, bool) for x in value):
        return np.asarray(value, float)
    return value
