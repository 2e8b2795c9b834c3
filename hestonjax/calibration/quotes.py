"""The record of market quotes."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from jax import Array

from hestonjax.models.dividends import Dividends
from hestonjax.support.annotations import Numbers, Scalar, Times
from hestonjax.support.records import ASIDE, YEARS, pytree


@pytree
@dataclass(frozen=True, kw_only=True)
class Quotes:
    """European option quotes on one spot. The arrays broadcast to one entry for each quote.

    Give the first four yourself, or get it all from ``read_quotes``. The last five are for people
    to read, and JAX drops them.

    Args:
        maturity: In years, above 0.
        strike: In the spot's units.
        implied_vol: The Black-Scholes volatility as a fraction, or NaN for a price that has none.
        spot: Today's price, a scalar.
        rate: The continuous zero rate to each quote's maturity.
        dividend: The dividend yield, likewise.
        weight: It multiplies the quote's squared error in a fit.
        row: Each quote's line in the file that it came from.
        bid_vol: The volatility of each bid, if there are spreads.
        ask_vol: That of each ask.
        left_out: For each reason, the file's rows that were dropped.
        exercise: Whether the file was read as ``"american"`` or ``"european"``.
        columns: The heading that gave each field.
        ignored_columns: Headings that look relevant and were not used.
        assumptions: All that the reader assumed.
        cash_dividends: Those that were given to it, or that it inferred from American prices.
            ``dividend`` already stands for them: see ``with_cash_dividends``.

    Examples:
        >>> quotes = hj.Quotes(
        ...     spot=100.0, strike=[90, 100, 110], maturity=1.0, implied_vol=[0.23, 0.2, 0.18]
        ... )
    """

    maturity: Times = field(metadata=YEARS)
    strike: Numbers
    implied_vol: Numbers
    spot: Scalar
    rate: Numbers = 0.0
    dividend: Numbers = 0.0
    weight: Numbers = 1.0
    row: Numbers | None = None
    bid_vol: Numbers | None = None
    ask_vol: Numbers | None = None
    left_out: Mapping[str, Numbers] | None = None
    exercise: str | None = field(default=None, compare=False, metadata=ASIDE)
    columns: Mapping[str, str] | None = field(default=None, compare=False, metadata=ASIDE)
    ignored_columns: tuple[str, ...] = field(default=(), compare=False, metadata=ASIDE)
    assumptions: tuple[str, ...] = field(default=(), compare=False, metadata=ASIDE)
    cash_dividends: Dividends | None = field(default=None, compare=False, metadata=ASIDE)


if TYPE_CHECKING:

    @dataclass(frozen=True, kw_only=True)
    class QuoteArrays(Quotes):
        """The type of ``Quotes`` after their checks, or as ``read_quotes`` returns them."""

        maturity: Array
        strike: Array
        implied_vol: Array
        spot: Array
        rate: Array
        dividend: Array
        weight: Array
        bid_vol: Array | None = None
        ask_vol: Array | None = None

else:
    QuoteArrays = Quotes
