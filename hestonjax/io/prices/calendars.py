"""From the dates of a history to the lengths of its steps."""

import numpy as np

from hestonjax.calibration.notes import Routine

# By the usual number of days between two prices: how many there are in a year.
_FREQUENCIES = {7: 52, 30.44: 12, 91.3: 4, 365.25: 1}
# No more weekdays than this are lost to a holiday.
_HOLIDAY = 3


def is_weekend(dates: np.ndarray) -> np.ndarray:
    return ~np.is_busday(dates)


def steps_between(dates: np.ndarray, rows: np.ndarray, notes: list[str]) -> np.ndarray:
    """In years. Weekends and short holidays take no time, unless the market trades on them."""
    days = np.diff(dates).astype(int)
    usual = np.median(days)
    if usual <= 1 and is_weekend(dates).mean() > 0.22:
        counts, a_year, name = days, 365, "every day"
    elif usual <= 3:
        weekdays = np.busday_count(dates[:-1], dates[1:])
        counts, a_year, name = np.where(weekdays > _HOLIDAY + 1, weekdays, 1), 252, "trading days"
    else:
        period = min(_FREQUENCIES, key=lambda period: abs(np.log(usual / period)))
        if not 0.85 < usual / period < 1.15:
            notes.append("the dates are irregular, so each step is its days over 365")
            return days / 365
        counts, a_year = np.maximum(np.round(days / period), 1), _FREQUENCIES[period]
        name = f"about every {period:.0f} days"
    notes.append(Routine(f"there are {a_year} prices a year, as the dates are {name}"))
    if (counts > 1).any():
        at = counts.argmax()
        notes.append(
            f"{(counts > 1).sum()} gaps count as longer steps; the longest is {days[at]} days, "
            f"before row {rows[at + 1]}"
        )
    return counts / a_year
