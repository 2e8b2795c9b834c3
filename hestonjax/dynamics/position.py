"""The sum of the legs so far."""

from typing import NamedTuple

from jax import Array

from hestonjax.dynamics.leg import Leg


class Position(NamedTuple):
    """Where each path of a block stands."""

    log_return: Array
    variance: Array
    integral: Array

    @classmethod
    def at_start(cls, zeros: Array) -> "Position":
        return cls(zeros, zeros, zeros)

    def after(self, leg: Leg) -> "Position":
        log_return = self.log_return + leg.log_return
        return Position(log_return, leg.variance, self.integral + leg.integral)
