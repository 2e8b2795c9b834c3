"""The component for a leverage function, which scales the spot's volatility."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from hestonjax.dynamics.component import Component, Property
from hestonjax.dynamics.move import Increment, Move


class LocalLeverage(Component):
    """Its factor is the leverage that each path last read from its spot."""

    field = "leverage"
    takes_away = Property.IGNORES_SPOT | Property.FOURIER

    def factors(self, zeros: Array) -> Array:
        return zeros + 1

    def reads_spot(self, move: Move) -> Array:
        assert move.terms.reading is not None
        return move.terms.reading.is_due.any()

    def next_factors(self, move: Move, path: Any) -> Array:
        reading: Any = move.terms.reading

        def read() -> Array:
            found = move.for_each_asset(lambda _, row, spot: row.at(spot), reading, path.spots)
            return jnp.where(move.by_asset(reading.is_due), found, path.factors[self.field])

        return lax.cond(self.reads_spot(move), read, lambda: path.factors[self.field])

    def applied(self, increment: Increment, move: Move, path: Any) -> Increment:
        return increment.scaled(path.factors[self.field])
