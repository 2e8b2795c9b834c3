"""A position in a product, and results for each of a list of them."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from hestonjax.products.product import Product
from hestonjax.support.annotations import Scalar
from hestonjax.support.checks import FINITE, Checks


@dataclass(frozen=True)
class Trade:
    """A named position in a product.

    Args:
        name: Any text. An error about the trade names it.
        product: Any product with one price, and so with one strike.
        quantity: How many are held. It is below 0 for a short position.

    Examples:
        >>> hedge = hj.Trade("hedge", hj.European(strike=95.0, maturity=0.5, kind="put"), -200)
    """

    name: str
    product: Product
    quantity: Scalar = 1.0


class ByTrade(NamedTuple):
    """What ``risk``, ``ladder`` and ``explain`` give. Each amount is times its trade's quantity.

    Attributes:
        names: Those of the trades.
        trades: The results, in arrays whose last axis runs over the trades.
        total: Their sum. Its errors allow for the noise that the trades share.

    Examples:
        >>> trades = [hj.Trade("call", hj.European(strike=100.0, maturity=1.0), 10)]
        >>> hj.ladder(key, model, trades, 4096, spots=[-0.1, 0.1], volatilities=[0]).names
        ('call',)
    """

    names: tuple[str, ...]
    trades: Any
    total: Any


def checked_trades(trades: Any) -> Sequence[Trade]:
    trades = [trades] if isinstance(trades, Trade) else trades
    if not (isinstance(trades, list | tuple) and trades and all(type(x) is Trade for x in trades)):
        raise ValueError(f"trades must be a list of Trade, as a book's on() gives, got {trades!r}")
    for trade in trades:
        with naming(trade.name):
            Checks().number("quantity", trade.quantity, FINITE, ndim=0)
            if not isinstance(trade.product, Product):
                raise ValueError(f"product must be one such as European, got {trade.product!r}")
    return trades


@contextlib.contextmanager
def naming(name: str | None) -> Iterator[None]:
    """An error inside says which trade it is about."""
    try:
        yield
    except ValueError as error:
        if name is None:
            raise
        raise ValueError(f"trade {name!r}: {error}") from None
