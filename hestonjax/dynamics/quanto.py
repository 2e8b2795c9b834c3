"""The component for a quanto, whose drift follows the spot's volatility."""

from typing import Any

from jax import Array

from hestonjax.dynamics.component import Component, Property
from hestonjax.dynamics.move import Increment, Move
from hestonjax.dynamics.root_integral import root_share
from hestonjax.support.elementary import safe_sqrt


class QuantoDrift(Component):
    """The timeline's yield has the drift at the usual volatility. Its factor is what the true drift
    has taken off the log spot beyond that."""

    field = "quanto"
    takes_away = Property.FIXED_CARRY | Property.FOURIER

    def factors(self, zeros: Array) -> Array:
        return zeros

    def advanced(self, increment: Increment, move: Move, path: Any) -> tuple[Increment, Array]:
        terms = move.by_asset(move.terms.others)
        root = root_share(move, path.variance) * safe_sqrt(increment.diffusion) * safe_sqrt(move.dt)
        loss = terms["quanto_correlation"] * terms["quanto_volatility"] * root
        loss -= terms["usual_quanto_yield"] * move.dt
        return increment._replace(drift=increment.drift - loss), path.factors[self.field] + loss

    def log_offset(self, path: Any) -> Array:
        return path.factors[self.field]
