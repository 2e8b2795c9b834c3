"""The prices that trades fixed on: each day's close as it was quoted, with its low and high."""

from typing import Any, NamedTuple

import numpy as np

from hestonjax.calibration.notes import warn_of
from hestonjax.history import cleaning
from hestonjax.io.prices.price_tables import price_table
from hestonjax.io.prices.reading import loaded, price_rows


class Closes(NamedTuple):
    """``ranges`` has a row of lows and one of highs, if the file has those."""

    source: str
    days: np.ndarray
    closes: np.ndarray
    ranges: np.ndarray | None

    def places(self, days: np.ndarray) -> np.ndarray:
        missing = days[~np.isin(days, self.days)]
        if len(missing):
            more = f", nor for {len(missing) - 1} later dates" if len(missing) > 1 else ""
            is_inside = self.days[0] < missing[0] < self.days[-1]
            raise ValueError(
                f"{self.source} has no fixing for {missing[0]}{more}"
                + "; if that was a holiday, name the exchange's calendar" * int(is_inside)
            )
        return np.searchsorted(self.days, days)


def read_closes(path: Any, column: Any, order: Any, mark: Any, encoding: Any) -> Closes:
    """Unlike a history, it keeps stale prices and outliers: a contract fixes on those too."""
    notes: list[str] = []
    sheet = loaded(path, column, order, mark, encoding, notes)
    table = price_table(sheet, column, notes, as_quoted=True)
    if table.dates is None:
        raise ValueError(f"{sheet.source} has no column of dates, which fixings need")
    rows = cleaning.in_order(price_rows(table, order, notes), sheet.source, notes)
    if rows.dates.dtype != "M8[D]" or not len(rows.dates):
        raise ValueError(f"{sheet.source} must have one close for each day, to give fixings")
    ranges = None
    if table.extremes and table.split_factor is None:
        places = table.dates.cells.index.get_indexer(rows.lines)
        ranges = np.array([x.rough[places] for x in table.extremes])
    warn_of(notes, sheet.source)
    return Closes(sheet.source, rows.dates, rows.prices, ranges)
