"""The record of market quotes."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from jax import Array

from hestonjax.support.annotations import Numbers, Scalar
from hestonjax.support.records import ASIDE, pytree


@pytree
@dataclass(frozen=True, kw_only=True)
class Quotes:
    """European option quotes on one spot. The other fields broadcast to one entry for each quote.

    ``rate`` and ``dividend`` are continuous zero rates to each quote's maturity, in years.
    ``implied_vol`` is a fraction, or NaN for a price outside the no-arbitrage bounds.
    ``row`` is each quote's line in the file that it came from.

    ``read_quotes`` adds what ``fit_report`` shows and the fit does not read: the volatilities of
    the bids and asks, and for each reason the rows that were ``left_out``. It also says whether the
    file's ``exercise`` was "american" or "european", which heading gave each field in ``columns``,
    which ``ignored_columns`` look relevant, and all its ``assumptions``. JAX drops those four.
    """

    maturity: Numbers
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
