"""Quotes as a file gives them, before their forwards are known. All of it is NumPy, in float64."""

from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from hestonjax.pricing.implied_volatility import implied_volatility

# Every call has this length, or 16 times it, so that few counts of quotes compile again.
_BLOCK = 1024
_Field = TypeVar("_Field")


class Chain(NamedTuple):
    """An entry for each quote, NaN where it has no value. A field that the file lacks is None.

    ``price`` is the middle of ``bid`` and ``ask`` where those are used. ``strangle`` is a
    broker's, on both wings whose volatilities hold it as if it were a butterfly.
    """

    row: np.ndarray
    maturity: np.ndarray
    strike: np.ndarray
    weight: np.ndarray
    is_call: np.ndarray | None = None
    price: np.ndarray | None = None
    bid: np.ndarray | None = None
    ask: np.ndarray | None = None
    implied_vol: np.ndarray | None = None
    bid_vol: np.ndarray | None = None
    ask_vol: np.ndarray | None = None
    rate: np.ndarray | None = None
    dividend: np.ndarray | None = None
    forward: np.ndarray | None = None
    discount: np.ndarray | None = None
    is_american: np.ndarray | None = None
    delta: np.ndarray | None = None
    strangle: np.ndarray | None = None

    @property
    def quoted_vol(self) -> np.ndarray:
        """``implied_vol``, once it has been read or worked out."""
        return filled(self.implied_vol)

    @property
    def has_a_rate(self) -> bool:
        return self.rate is not None or self.discount is not None

    def at(self, chosen: np.ndarray) -> "Chain":
        return jax.tree.map(lambda field: field[chosen], self)

    def scaled(self, factor: float | np.ndarray) -> "Chain":
        """With the prices in another unit."""
        prices = {name: getattr(self, name) for name in ("price", "bid", "ask")}
        return self._replace(**jax.tree.map(lambda price: price * factor, prices))

    def with_zero_rates(self) -> "Chain":
        """In place of those that it lacks."""
        missing = (name for name in ("rate", "dividend") if getattr(self, name) is None)
        return self._replace(**{name: np.zeros(len(self.row)) for name in missing})

    def expiries(self) -> list[np.ndarray]:
        """The places of each maturity's quotes, in order of maturity and then of strike."""
        order = np.lexsort((self.strike, self.maturity))
        return np.split(order, np.flatnonzero(np.diff(self.maturity[order])) + 1)

    def medians(self, values: np.ndarray) -> np.ndarray:
        """For each maturity, over the values that it has."""
        order = np.lexsort((values, self.maturity))  # NaN comes last.
        starts = np.unique(self.maturity[order], return_index=True)[1]
        counts = np.add.reduceat(~np.isnan(values[order]), starts, dtype=int)
        middles = starts + np.maximum(counts - 1, 0) // 2, starts + counts // 2
        return (values[order[middles[0]]] + values[order[middles[1]]]) / 2

    def volatilities(self, prices: np.ndarray | None, spot: float) -> np.ndarray:
        """NaN for a price that is not strictly inside its bounds, and so says nothing."""
        price, is_call = filled(prices), filled(self.is_call)
        curves, result = self.with_zero_rates(), np.full(len(price), np.nan)
        # A put is a call with the spot and the strike exchanged, and the two rates too.
        levels, rates = (spot, self.strike), (filled(curves.rate), filled(curves.dividend))
        terms: dict[str, Any] = {"maturity": self.maturity}
        for names, (one, other) in ((("spot", "strike"), levels), (("rate", "dividend"), rates)):
            terms[names[0]], terms[names[1]] = (
                np.where(is_call, one, other),
                np.where(is_call, other, one),
            )
        size = _BLOCK if len(price) < 30 * _BLOCK else 16 * _BLOCK
        for block in np.resize(np.arange(len(price)), (-(-len(price) // size), size)):
            with jax.enable_x64(True):
                result[block] = implied_volatility(
                    price[block], **{n: x[block] for n, x in terms.items()}
                )
        return np.where(np.isfinite(result) & (result > 0), result, np.nan)


def filled(field: _Field | None) -> _Field:
    """A field that an earlier step has filled in."""
    assert field is not None
    return field
