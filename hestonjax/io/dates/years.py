"""``years``: from calendar dates to the times that models and products take."""

import contextlib
from datetime import UTC, date, datetime, time
from typing import Any

import numpy as np

DAY = np.timedelta64(1, "D")
YEAR = 365 * DAY


def years(dates: Any, today: Any) -> Any:
    """The years from today to each date, as days over 365 (ACT/365). A past date is below 0.

    Any time of day counts. Time zones do too if both sides have one, and else each is read on its
    own clock.

    Args:
        dates: One date, or a list or array of them. Each is a ``date`` or ``datetime``, a
            ``datetime64``, a pandas ``Timestamp``, or ISO text such as ``"2027-06-18"``.
        today: The valuation date, in any of those forms.

    Returns:
        A float for one date, and else a NumPy array in the shape of the ``dates``.

    Raises:
        ValueError: For a missing date, a number, or text in another form.

    Examples:
        >>> hj.years(["2027-03-16", "2028-01-02"], today="2027-01-02").tolist()
        [0.2, 1.0]
    """
    (ends, ends_in_utc), (start, start_in_utc) = _clocks("dates", dates), _clocks("today", today)
    if start.ndim:
        raise ValueError(f"today must be one date, got the shape {start.shape}")
    in_utc = ends_in_utc - start_in_utc
    found = np.where(np.isnat(in_utc), ends - start, in_utc) / YEAR
    return found if found.ndim else float(found)


def day_of(name: str, value: Any) -> np.datetime64:
    """One date without its time. Text may have any form that can mean only one day."""
    with contextlib.suppress(ValueError):
        return np.datetime64(_moment(name, value).date())
    from hestonjax.io.cells.dates import moment_argument  # It imports pandas, which takes a while.

    return moment_argument(name, value, None).days[0]


def _clocks(name: str, value: Any) -> tuple[np.ndarray, np.ndarray]:
    """On each moment's own clock, and in UTC, which is NaT if it has no zone."""
    array = np.asarray(value, object if isinstance(value, list | tuple) else None)
    moments = [_moment(name, x) for x in array.flat]
    own = [x.replace(tzinfo=None) for x in moments]
    in_utc = [x.tzinfo and x.astimezone(UTC).replace(tzinfo=None) for x in moments]
    return np.array(own, "M8[us]").reshape(array.shape), np.array(in_utc, "M8[us]").reshape(
        array.shape
    )


def _moment(name: str, given: Any) -> datetime:
    value = given.astype("M8[us]").item() if isinstance(given, np.datetime64) else given
    if isinstance(value, str):
        with contextlib.suppress(ValueError):
            return datetime.fromisoformat(value.strip())
    elif isinstance(value, date) and value == value:  # pandas' NaT is a datetime.
        return value if isinstance(value, datetime) else datetime.combine(value, time())
    shown = given.item() if isinstance(given, np.number | np.str_) else given
    raise ValueError(f"{name} must be a date, or text such as '2027-06-18', got {shown!r}")
