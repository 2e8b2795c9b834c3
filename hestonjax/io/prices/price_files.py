"""``read_prices``: from a downloaded history to prices that a likelihood can use."""

import os
from typing import Any

from hestonjax.history.record import PriceHistory


def read_prices(
    path: str | os.PathLike[str] | Any,
    *,
    column: str | None = None,
    date_order: str | None = None,
    decimal_mark: str | None = None,
    encoding: str | None = None,
) -> PriceHistory:
    """Read a history of prices, as a vendor saves it: by the minute, the day or the year.

    A warning says what was left out or looks wrong.

    Args:
        path: Anything that ``read_quotes`` takes, a bare column, or a pandas Series.
        column: The heading of the prices. By default it is the adjusted close, or else the close.
        date_order: ``"dmy"``, ``"mdy"`` or ``"ymd"``, if the dates fit more than one order.
        decimal_mark: ``"."`` or ``","``, if no cell shows which it is.
        encoding: A Python codec's name, if the text is not in a usual one.

    Returns:
        A ``PriceHistory``.

    Raises:
        ValueError: For a bad or ambiguous cell, with its row.

    Examples:
        >>> table = {"Date": ["2025-01-06", "2025-01-07", "2025-01-08"], "Close": [100, 101, 99]}
        >>> hj.read_prices(table).prices.tolist()
        [100.0, 101.0, 99.0]
    """
    from hestonjax.io.prices.reading import read  # It imports pandas, which takes a while.

    return read(path, column, date_order, decimal_mark, encoding)
