"""The faults of a history that have a sensible reading: disorder, stale prices and misprints."""

from typing import NamedTuple

import numpy as np

from hestonjax.calibration.notes import listed

# So many unchanged prices in a row would read as a variance of 0.
_LONG_RUN = 4
_SPLITS = np.log([1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 10, 15, 20, 25, 30, 40, 50, 100, 1000])


class Rows(NamedTuple):
    """``dates`` are only places in the file if it has none."""

    lines: np.ndarray
    dates: np.ndarray
    prices: np.ndarray

    def at(self, chosen: np.ndarray) -> "Rows":
        return Rows(*(field[chosen] for field in self))

    def without(self, lost: np.ndarray, why: str, notes: list[str]) -> "Rows":
        if not lost.any():
            return self
        notes.append(f"left out {listed(np.sort(self.lines[lost]), 8)}: {why}")
        return self.at(~lost)


def typical(values: np.ndarray) -> float:
    """The median. A share of a long history gives it well enough."""
    return np.median(values[:: len(values) // 20_011 + 1])


def in_order(rows: Rows, source: str, notes: list[str]) -> Rows:
    changes = np.diff(rows.dates).view(np.int64)
    if (changes > 0).all():
        return rows
    if (changes > 0).any() and (changes < 0).any():
        at = np.flatnonzero(np.sign(changes) == -np.sign(changes[changes != 0][0]))[0]
        notes.append(f"the dates are out of order at row {rows.lines[at + 1]}, so they are sorted")
    rows = rows.at(np.argsort(rows.dates, kind="stable"))
    is_repeat = np.append(False, rows.dates[1:] == rows.dates[:-1])
    for at in np.flatnonzero(is_repeat & (rows.prices != np.roll(rows.prices, 1))):
        raise ValueError(
            f"{source}, row {rows.lines[at]}: {rows.dates[at]} has another price in row "
            f"{rows.lines[at - 1]}; keep one asset, and one price for each date and time"
        )
    return rows.without(is_repeat, "a repeat of another row", notes)


def without_stale(rows: Rows, has_dates: bool, notes: list[str]) -> Rows:
    unchanged = np.flatnonzero(rows.prices[1:] == rows.prices[:-1]) + 1
    is_lost = np.zeros(len(rows.prices), bool)
    if has_dates and len(unchanged) > max(3, len(is_lost) / 10):
        is_lost[unchanged] = True
        is_weekend = ~np.is_busday(rows.dates.astype("M8[D]"))
        if is_weekend.sum() > 3 and is_lost[is_weekend].mean() > 0.9:
            rows = rows.without(is_weekend & is_lost, "weekends that repeat the last price", notes)
        return without_stale(rows, False, notes)
    _, run, lengths = np.unique(unchanged - np.arange(len(unchanged)), False, True, True)
    is_lost[unchanged[lengths[run] >= _LONG_RUN]] = True
    return rows.without(is_lost, "a run of unchanged prices, which is taken as a gap", notes)


def look_like_returns(values: np.ndarray) -> bool:
    """A price remembers its last value, and a return or a volume does not."""
    logs = np.log(values[:100_000])
    changes = np.diff(logs)
    is_restless = np.var(changes) > 1.4 * np.var(logs)
    return bool(len(logs) > 50 and is_restless and typical(np.abs(changes)) > 0.3 * np.std(logs))


def without_misprints(rows: Rows, notes: list[str]) -> Rows:
    """A few prices in another unit are left out. A lasting move, such as a split, is only named."""
    returns = np.diff(np.log(rows.prices))
    usual = 1.5 * typical(sizes := np.abs(returns))
    is_vast = sizes > max(20 * usual, np.log(4))
    if is_vast.any():
        # With the vast moves alone, a price that has slipped is far from the level of most.
        levels = np.append(0, np.cumsum(np.where(is_vast, returns, 0)))
        distances = np.abs(levels - np.median(levels))
        is_off = distances > np.log(3)
        # At either end it could be a split, unless it is brief and as large as pence for pounds.
        is_split = [
            x[0] > np.log(3) and (x[0] < np.log(70) or min(x) > 1)
            for x in (distances[:4], distances[:-5:-1])
        ]
        if is_off.mean() < 0.1 and not any(is_split):
            rows = rows.without(is_off, "a price in another unit, or a misprint", notes)
            sizes = np.abs(np.diff(np.log(rows.prices)))
    large = np.flatnonzero(sizes > max(12 * usual, 0.3))
    misses = np.abs(sizes[large, None] - _SPLITS).min(axis=1)
    is_odd = (misses < np.clip(4 * usual, 0.02, 0.1)) | (sizes[large] > max(20 * usual, 1))
    for at in large[is_odd][:5]:
        notes.append(
            f"the price goes from {rows.prices[at]:g} to {rows.prices[at + 1]:g} in row "
            f"{rows.lines[at + 1]}, which looks like a split or a misprint. It is kept; use "
            "adjusted prices, or correct the row"
        )
    return rows
