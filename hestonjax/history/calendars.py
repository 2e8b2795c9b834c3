"""From the dates of a history to the lengths of its steps, in years of trading."""

import numpy as np

from hestonjax.calibration.notes import Routine
from hestonjax.history.cleaning import Rows, typical

# By the usual number of days between two prices: how many there are in a year.
_FREQUENCIES = {7: 52, 30.44: 12, 91.3: 4, 365.25: 1}
_TRADING_DAYS = 252
# No more trading days than this are lost to a holiday.
_HOLIDAY = 3
_SECONDS_A_DAY = 86400


def steps_between(rows: Rows, notes: list[str]) -> np.ndarray:
    """Weekends and short holidays take no time, unless the market trades on them."""
    if rows.dates.dtype != "M8[D]":
        return _within_days(rows, notes)
    days = np.diff(rows.dates).astype(int)
    usual, (week, a_year) = np.median(days), _trading_week(rows.dates)
    if usual <= 1 and a_year == 365:
        counts, name = days, "every day"
    elif usual <= 3:
        counts, name = 1 + _days_missed(rows.dates[:-1], rows.dates[1:], week), "trading days"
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
            f"before row {rows.lines[at + 1]}"
        )
    if week.sum() == 6 and usual <= 1:  # A currency's Sunday has only a few hours.
        weights = _weights(
            rows, ~np.is_busday(rows.dates[1:]), counts == 1, "at the weekend", notes
        )
        return counts * weights / weights.mean() / a_year
    return counts / a_year


def _trading_week(days: np.ndarray) -> tuple[np.ndarray, int]:
    """Whether each day of the week from Monday is traded, and the number of such days in a year."""
    counts = np.bincount((days.astype(int) + 3) % 7, minlength=7)
    week = counts > counts.max() / 3
    if week.sum() < 5:
        week[:5] = True
    return week, {5: _TRADING_DAYS, 6: 313, 7: 365}[week.sum()]


def _days_missed(before: np.ndarray, after: np.ndarray, week: np.ndarray) -> np.ndarray:
    missed = np.busday_count(before + np.timedelta64(1, "D"), after, week)
    return np.where(missed > _HOLIDAY, missed, 0)


def _within_days(rows: Rows, notes: list[str]) -> np.ndarray:
    """Bars of minutes or hours. A trading day is as long as it is in a daily history."""
    gaps, days = np.diff(rows.dates).view(np.int64), rows.dates.astype("M8[D]")
    bar, firsts = typical(gaps), np.flatnonzero(days[1:] != days[:-1]) + 1
    week, a_year = _trading_week(days[np.append(0, firsts)])
    # Bars with no trade are missing, but longer pauses are those of a market that is shut.
    is_pause = gaps > max(3000, 1.5 * bar)
    if gaps[is_pause].sum() < gaps.sum() / 10 and a_year == 365:
        notes.append(Routine(f"there is a price every {bar / 60:g} minutes, on 365 days a year"))
        return gaps / (365 * _SECONDS_A_DAY)
    counts = np.where(is_pause, 1, np.maximum(np.round(gaps / bar), 1))
    is_night = is_pause & (gaps > gaps[is_pause].min(initial=10**18) // 2) & (gaps > 4 * 3600)
    counts *= _weights(rows, is_night, counts == 1, "overnight", notes)
    by_day = np.add.reduceat(counts, np.append(0, firsts - 1))
    a_day = np.median(by_day[1:-1]) if len(by_day) > 2 else by_day.max() + 1
    missed = _days_missed(days[firsts - 1], days[firsts], week)
    counts[firsts - 1] += a_day * missed
    if missed.any():
        notes.append(f"{missed.sum()} trading days are missing, and count as longer steps")
    a_year = 365 if a_year == 365 else _TRADING_DAYS
    if len(by_day) < 2:
        notes.append("the prices are all of one day, which is taken as whole; pass dt if it is not")
    notes.append(
        Routine(f"a step of {bar / 60:g} minutes is 1/{a_day:.4g} of a day, of {a_year} a year")
    )
    return counts / (a_day * a_year)


def _weights(
    rows: Rows, is_special: np.ndarray, is_single: np.ndarray, name: str, notes: list[str]
) -> np.ndarray:
    """For each step, its variance over that of a usual one. It is 1 unless clearly not."""
    special, usual = (np.flatnonzero(x & is_single) for x in (is_special, ~is_special))
    ratio = 1.0
    if min(len(special), len(usual)) >= 4:
        usual = usual[:: len(usual) // 20_011 + 1]
        # Sizes, unlike squares, are not ruled by one jump.
        own, other = (
            np.abs(np.log(rows.prices[x + 1] / rows.prices[x])).mean() for x in (special, usual)
        )
        if min(own, other) > 0 and abs(np.log(own / other)) > 2.5 / np.sqrt(len(special)):
            ratio = float(f"{(own / other) ** 2:.2g}")
            notes.append(
                Routine(f"a step {name} counts as {ratio:g} others, as its variance shows")
            )
    return np.where(is_special, ratio, 1.0)
