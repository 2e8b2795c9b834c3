"""``read_quotes``: from a table of option quotes to those that are worth fitting."""

import os
from collections.abc import Mapping
from datetime import date
from typing import Any

from hestonjax.calibration.quotes import Quotes
from hestonjax.calibration.screening import Screen
from hestonjax.models.dividends import Dividends


def read_quotes(
    path: str | os.PathLike[str] | Any,
    *,
    spot: float | None = None,
    rate: float | None = None,
    dividend: float | None = None,
    cash_dividends: Dividends | None = None,
    valuation_date: date | str | None = None,
    maturity: float | date | str | None = None,
    columns: Mapping[str, str] | None = None,
    use: str | None = None,
    screen: Screen | bool | None = None,
    exercise: str | None = None,
    delta: str | None = None,
    spot_deltas_until: float = 1.0,
    butterfly: str | None = None,
    date_order: str | None = None,
    volatility_unit: str | None = None,
    rate_unit: str | None = None,
    maturity_unit: str | None = None,
    price_unit: str | None = None,
    decimal_mark: str | None = None,
    encoding: str | None = None,
) -> Quotes:
    """Read an option chain or a volatility surface, and keep the quotes that are worth fitting.

    A warning says what was left out or guessed. The arguments from ``date_order`` on are needed
    only if the file is ambiguous, and the error then names one.

    Args:
        path: A text table or JSON, which may be gzipped; an .xlsx or Parquet file; or a data frame,
            a dict of columns or a list of records.
        spot: Today's price. This and the next two override the file, and put-call parity supplies
            what neither gives.
        rate: The continuous interest rate, as a fraction.
        dividend: The dividend yield, likewise.
        cash_dividends: All the ``Dividends`` until the last expiry, if you know them. Otherwise
            those of an American chain are inferred from its prices.
        valuation_date: The day of the quotes, such as ``"2025-01-02"``, with the time if it was
            not the close. It also picks one of several days or times in a file.
        maturity: That of a file with one expiry: years, a tenor such as ``"45D"``, or a date.
        columns: Maps fields to headings that are not understood, as ``{"strike": "Basis"}``.
        use: ``"bid-ask"``, ``"volatility"`` or ``"price"``. By default it is the first that the
            file has.
        screen: A ``Screen``, or True or False for all of its rules or none.
        exercise: ``"american"`` or ``"european"``. By default a label in the file decides, or else
            its prices do. American prices become European volatilities.
        delta: The convention of a surface that is quoted by delta: ``"forward"`` (the default) or
            ``"spot"``. Add ``"-adjusted"`` if the premium is paid in the underlying.
        spot_deltas_until: The years beyond which spot deltas give way to forward ones.
        butterfly: ``"smile"`` if butterflies come from the volatilities of the wings, or
            ``"broker"`` if they are strangles with one volatility. By default the label decides.
        date_order: ``"dmy"``, ``"mdy"`` or ``"ymd"``, if the dates fit more than one order.
        decimal_mark: ``"."`` or ``","``, if no cell shows which it is.
        encoding: A Python codec's name, if the text is not in a usual one.
        volatility_unit: ``"fraction"`` or ``"percent"``.
        rate_unit: Likewise.
        maturity_unit: ``"days"``, ``"weeks"``, ``"months"`` or ``"years"``.
        price_unit: ``"money"``, or ``"underlying"`` for prices in coins.

    Returns:
        ``Quotes``, which list every assumption. Their arrays are NumPy's, in float64.

    Raises:
        ValueError: For a bad or ambiguous cell, with its row, its column and the fix.

    Examples:
        >>> table = {"expiry": ["6M", "1Y"], "strike": [95, 105], "iv": ["22%", "19%"]}
        >>> hj.read_quotes(table, spot=100.0, rate=0.03).maturity.tolist()
        [0.5, 1.0]
    """
    options = dict(locals())
    from hestonjax.io.chains.reading import read  # It imports pandas, which takes a while.

    return read(options.pop("path"), options)
