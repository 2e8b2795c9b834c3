"""The sum of the legs so far."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from hestonjax.dynamics.dividends import log_drop
from hestonjax.dynamics.leg import Leg, Move
from hestonjax.dynamics.registry import dynamics_of


class Position(NamedTuple):
    """Where each path of a block stands, with any ``leverage`` that it holds."""

    log_return: Array
    variance: Array
    integral: Array
    leverage: Array | None = None

    @classmethod
    def at_start(cls, zeros: Array) -> "Position":
        return cls(zeros, zeros, zeros)

    def after(self, leg: Leg) -> "Position":
        log_return = self.log_return + leg.log_return
        return Position(log_return, leg.variance, self.integral + leg.integral)

    def stepped(self, model: Any, move: Move, first_spot: Array) -> "Position":
        """For stored paths: after a step, and any dividend at its end."""

        def spot() -> Array:
            return first_spot * jnp.exp(self.log_return)

        move = move.holding(self.leverage, spot)
        later = self.after(dynamics_of(model).next_leg(model, move, spot))
        if (fall := move.fall) is not None:

            def fallen(log_return: Array) -> Array:
                return log_return + log_drop(first_spot * jnp.exp(log_return), fall.amount)

            later = later._replace(
                log_return=lax.cond(fall.is_due, fallen, lambda x: x, later.log_return)
            )
        return later._replace(leverage=move.leverage)
