"""Quotes as a file gives them, before their forwards are known. All of it is NumPy, in float64."""

from typing import NamedTuple, TypeVar

import jax
import numpy as np

from hestonjax.pricing.implied_volatility import implied_volatility

# Every call has this shape, so that no count of quotes compiles again.
_BLOCK = 1024
_Field = TypeVar("_Field")


class Chain(NamedTuple):
    """An entry for each quote, NaN where it has no value. A field that the file lacks is None.

    ``price`` is the middle of ``bid`` and ``ask`` where those are used.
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

    @property
    def quoted_vol(self) -> np.ndarray:
        """``implied_vol``, once it has been read or worked out."""
        return filled(self.implied_vol)

    def at(self, chosen: np.ndarray) -> "Chain":
        return jax.tree.map(lambda field: field[chosen], self)

    def scaled(self, factor: float) -> "Chain":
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
        result = np.full(len(price), np.nan)
        terms = {name: getattr(self, name) for name in ("strike", "maturity", "rate", "dividend")}
        for kind in ("call", "put"):
            chosen = np.flatnonzero(is_call == (kind == "call"))
            for block in np.resize(chosen, (-(-len(chosen) // _BLOCK), _BLOCK)):
                own = {
                    name: np.zeros(_BLOCK) if x is None else x[block] for name, x in terms.items()
                }
                with jax.enable_x64(True):
                    result[block] = implied_volatility(price[block], spot=spot, kind=kind, **own)
        return np.where(np.isfinite(result) & (result > 0), result, np.nan)


def filled(field: _Field | None) -> _Field:
    """A field that an earlier step has filled in."""
    assert field is not None
    return field
