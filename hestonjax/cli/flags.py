"""What the commands share in reading their flags."""

from argparse import Namespace
from collections.abc import Iterable
from typing import Any

import numpy as np

from hestonjax.io.books.times import Times
from hestonjax.io.dates.schedules import WEEKDAYS, business_days
from hestonjax.io.dates.years import day_of


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def given_in(options: Namespace, names: Iterable[str]) -> dict[str, Any]:
    return {name: x for name in names if (x := getattr(options, name, None)) is not None}


def reject_unused(given: Iterable[str], used: Iterable[str], label: str) -> None:
    if unused := sorted(set(given) - set(used)):
        raise ValueError(f"{flag(unused[0])} does not apply to {label}")


def today_in(options: Namespace) -> np.datetime64 | None:
    given = options.valuation_date
    return None if given is None else day_of("--valuation-date", given)


def calendar_in(options: Namespace) -> str:
    calendar, now = getattr(options, "calendar", None) or WEEKDAYS, np.datetime64("today")
    if calendar != WEEKDAYS:
        business_days(calendar, now, now)
    return calendar


def joined(value: Any) -> Any:
    """A schedule or a lag may come as its several words."""
    if not isinstance(value, list):
        return value
    if any(isinstance(x, str) and x.isalpha() for x in value):
        return " ".join(x if isinstance(x, str) else f"{x:g}" for x in value)
    return value[0] if len(value) == 1 else value


def years_in(options: Namespace, name: str, value: Any) -> np.ndarray:
    """From a flag's years, dates or schedule."""
    times = Times.typed(flag(name), joined(value), calendar_in(options))
    return np.ravel(times.since(None if np.isnat(times.days).all() else today_in(options)))
