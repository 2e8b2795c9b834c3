"""``read_book``: a JSON file of trades, which any day can value."""

import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hestonjax.io.books.term_sheets import TermSheet
from hestonjax.io.dates.schedules import WEEKDAYS, business_days
from hestonjax.io.dates.years import day_of
from hestonjax.io.files.json_files import as_typed, check_fields, is_a_number, opened_json
from hestonjax.io.files.whole_files import FilePath
from hestonjax.portfolio.trades import Trade, naming
from hestonjax.support.checks import FINITE, Checks

TOTAL = "total"
MAX_MEGABYTES, MOST_TRADES, MOST_DATES, LONGEST_NAME = 50, 100_000, 20_000_000, 200
_OF_A_TRADE = ("name", "product", "quantity", "calendar", "comment")


@dataclass(frozen=True)
class TradeBook:
    """What ``read_book`` gives: trades whose terms are dates, and the prices that they fix on.

    Attributes:
        names: Those of the trades, in the file's order.
        quantities: How many of each are held.
        term_sheets: Each trade's terms, in a form that only ``on`` reads.
        prices: Likewise, each asset's past closes.

    Examples:
        >>> call = {"name": "a", "product": "european", "strike": 100, "maturity": "2028-01-04"}
        >>> hj.read_book({"trades": [call]}).names
        ('a',)
    """

    names: tuple[str, ...]
    quantities: tuple[float, ...]
    term_sheets: Sequence[TermSheet] = field(repr=False)
    prices: Sequence[Any] = field(repr=False)

    def on(self, today: Any) -> list[Trade]:
        """The trades as that day sees them, with times in years and with their past fixings.

        Args:
            today: The valuation date, in a form that ``years`` takes. Any time of day is dropped.
                It may be None if the book has no dates.

        Raises:
            ValueError: If a fixing is missing. It names the trade and the date.
        """
        day, trades = None if today is None else day_of("today", today), []
        for name, quantity, sheet in zip(
            self.names, self.quantities, self.term_sheets, strict=True
        ):
            with naming(name):
                trades.append(Trade(name, sheet.on(day, self.prices), quantity))
        return trades


def read_book(
    path: FilePath | Mapping[str, Any],
    prices: Any = None,
    *,
    column: str | None = None,
    date_order: str | None = None,
    decimal_mark: str | None = None,
    encoding: str | None = None,
) -> TradeBook:
    """Read a book of trades. Its ``on(today)`` gives them to ``risk`` and the like.

    Args:
        path: A JSON file, or its content as a dict. The manual's page on risk has the format.
        prices: The daily prices that past dates fix on, as a file or a table that ``read_prices``
            takes. For a basket, give a list with one for each asset.
        column: The heading of the fixings. By default it is the close, and never an adjusted one.
        date_order: For the prices, as in ``read_prices``.
        decimal_mark: Likewise.
        encoding: Likewise.

    Returns:
        A ``TradeBook``.

    Raises:
        ValueError: For a fault in any file. It names the trade or the row.

    Examples:
        >>> dates = "monthly from 2026-12-15 to 2027-03-15 on XNYS"
        >>> asian = {"name": "a", "product": "asian", "strike": 100, "fixings": dates}
        >>> book = hj.read_book({"trades": [asian]}, {"Date": ["2026-12-15"], "Close": [98.5]})
        >>> book.on("2027-01-04")[0].product.past_fixings.tolist()
        [98.5]
    """
    if isinstance(path, Mapping):
        rows = _trades_in(path)
    else:
        with opened_json(path, MAX_MEGABYTES) as content:
            rows = _trades_in(content)
    names, quantities, sheets = zip(*rows, strict=True)
    closes = closes_in(prices, column, date_order, decimal_mark, encoding)
    return TradeBook(names, quantities, sheets, closes)


def closes_in(prices: Any, *settings: str | None) -> list[Any]:
    """One ``Closes`` for each asset."""
    if prices is None:
        return []
    from hestonjax.io.prices.fixings import read_closes  # It imports pandas, which takes a while.

    is_several = isinstance(prices, list | tuple) and not all(map(_is_a_row, prices))
    return [read_closes(x, *settings) for x in (prices if is_several else [prices])]


def _is_a_row(item: Any) -> bool:
    return isinstance(item, Mapping) and not any(np.ndim(x) for x in item.values())


def _trades_in(content: Any) -> list[tuple[str, float, TermSheet]]:
    if not isinstance(content, Mapping) or not isinstance(content.get("trades"), list):
        raise ValueError('not a book, which is a JSON object with a list of "trades"')
    check_fields("the book", dict(content), ["trades"], ["calendar", "comment"])
    if not 1 <= len(content["trades"]) <= MOST_TRADES:
        raise ValueError(f"a book has 1 to {MOST_TRADES:,} trades, got {len(content['trades']):,}")
    rows, n_dates, usual = dict[str, Any](), 0, _calendar(content, WEEKDAYS)
    for number, trade in enumerate(content["trades"], 1):
        name = _name(trade, number)
        with naming(name):
            if name in rows:
                raise ValueError("an earlier trade has this name too; give each its own")
            quantity = trade.get("quantity", 1)
            if not is_a_number(quantity):
                raise ValueError(f"quantity must be a number, got {as_typed(quantity)}")
            Checks().number("quantity", quantity, FINITE)
            terms = {key: x for key, x in trade.items() if key not in _OF_A_TRADE}
            calendar = _calendar(trade, usual)
            sheet = TermSheet.typed(trade.get("product"), terms, calendar, _OF_A_TRADE)
        rows[name], n_dates = (name, float(quantity), sheet), n_dates + sheet.n_dates
        if n_dates > MOST_DATES:
            raise ValueError(f"the book is over the limit of {MOST_DATES:,} dates in all")
    return [*rows.values()]


def _calendar(owner: Mapping[str, Any], usual: str) -> str:
    """It is checked even if nothing needs it yet."""
    calendar, today = owner.get("calendar", usual), np.datetime64("today")
    business_days(calendar, today, today)
    return calendar


def _name(trade: Any, number: int) -> str:
    if not isinstance(trade, Mapping):
        raise ValueError(f"trade number {number} must be a JSON object, got {as_typed(trade)}")
    name = str(trade["name"]) if type(trade.get("name")) in (str, int) else ""
    has_codes = any(unicodedata.category(x) in ("Cc", "Cs") for x in name[:LONGEST_NAME])
    if not name.strip() or len(name) > LONGEST_NAME or has_codes:
        raise ValueError(
            f'trade number {number} needs a "name": one line of up to {LONGEST_NAME} characters'
        )
    if name.strip().lower() == TOTAL:
        raise ValueError(f"trade number {number} cannot be named {name!r}, as the results' sum is")
    return name
