"""Durations as ACT/365 years, which is the unit of every time."""

import datetime
from typing import Any

import jax
import numpy as np

_YEAR = datetime.timedelta(days=365)
_UNITS_IN_A_YEAR = {"Y": 1, "M": 12, "W": 365 / 7, "D": 365, "h": 365 * 24, "m": 365 * 24 * 60}
_UNITS_IN_A_YEAR |= {
    f"{prefix}s": _YEAR.total_seconds() * 1000**power
    for power, prefix in enumerate(("", "m", "u", "n", "p", "f", "a"))
}


def in_years(name: str, value: Any) -> Any:
    """``value`` with each duration in it as a float. Anything else is left to the checks."""
    if type(value) is float or isinstance(value, jax.Array | np.ma.MaskedArray):
        return value
    if isinstance(value, list | tuple):
        entries = [in_years(name, x) for x in value]
        return value if all(x is y for x, y in zip(entries, value, strict=True)) else entries
    if isinstance(value, datetime.timedelta):
        return value / _YEAR
    if not hasattr(value, "__array__"):
        return value
    array = np.asarray(value)
    if array.dtype == object and any(map(_is_a_duration, array.flat)):
        return in_years(name, array.tolist())
    if array.dtype.kind != "m":
        return value
    unit, count = np.datetime_data(array.dtype)
    if unit == "generic" or np.isnat(array).any():
        raise ValueError(f"{name} must be durations with a unit and none missing, got {value!r}")
    years = array.astype(np.float64) * count / _UNITS_IN_A_YEAR[unit]
    return years if years.ndim else float(years)


def _is_a_duration(value: Any) -> bool:
    return isinstance(value, datetime.timedelta | np.timedelta64)
