"""Turns flags into a model's short rate and quanto."""

import dataclasses
from argparse import Namespace
from typing import Any

import hestonjax as hj
from hestonjax.cli.flags import flag, given_in
from hestonjax.cli.names import PARTS
from hestonjax.models.parameters import assets_of, with_each_asset

_CLASSES = {"short_rate": hj.HullWhite, "quanto": hj.Quanto}


def with_parts(options: Namespace, model: Any, curve: hj.Piecewise | None = None) -> Any:
    """The flags override any parts that it has. A ``curve`` serves as a new quanto's rate."""
    count = len(assets_of(model))
    numbers = iter(range(count))

    def changed(asset: hj.Heston) -> hj.Heston:
        at, olds = next(numbers), {name: getattr(asset, name) for name in PARTS}
        parts: Any = {x: part_from(options, x, old, (at, count), curve) for x, old in olds.items()}
        return dataclasses.replace(asset, **parts)

    return with_each_asset(model, changed)


def has_part(options: Namespace, name: str) -> bool:
    return bool(given_in(options, (f"{name}_{x}" for x in PARTS[name])))


def part_from(
    options: Namespace,
    name: str,
    old: Any = None,
    place: tuple[int, int] = (0, 1),
    curve: hj.Piecewise | None = None,
) -> Any:
    """``place`` has the asset's number, and how many there are."""
    if not has_part(options, name):
        return old
    (at, count), fields = place, {} if old is None else dict(vars(old))
    fields |= {"rate": curve} if name == "quanto" and curve else {}
    for field in dataclasses.fields(_CLASSES[name]):
        numbers = getattr(options, label := f"{name}_{field.name}")
        if numbers is not None and len(numbers) not in (1, count):
            each = f", or one for each of {count} assets" * (count > 1)
            raise ValueError(f"{flag(label)} takes one number{each}; got {len(numbers)}")
        if numbers is not None:
            fields[field.name] = numbers[at % len(numbers)]
        if field.name not in fields and field.default is dataclasses.MISSING:
            raise ValueError(f"a {name.replace('_', ' ')} needs {flag(label)}")
    return _CLASSES[name](**fields)
