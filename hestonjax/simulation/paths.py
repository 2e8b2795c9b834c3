"""The record of simulated paths, and its assembly from legs."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hestonjax.simulation.walk import Leg


class Paths(NamedTuple):
    """Spot, variance and integrated variance (from time 0), each of shape (n_paths, n_times)."""

    times: Array
    spot: Array
    variance: Array
    integrated_variance: Array


class Position(NamedTuple):
    """Where each path of a block stands."""

    log_return: Array
    variance: Array
    integral: Array

    @classmethod
    def at_start(cls, zeros: Array) -> "Position":
        return cls(zeros, zeros, zeros)

    def after(self, leg: Leg) -> "Position":
        log_return = self.log_return + (leg.drift + leg.noise)
        return Position(log_return, leg.variance, self.integral + leg.integral)

    def as_paths(self, times: Array, spot: Array) -> Paths:
        """From positions stacked along a first axis of dates."""
        return Paths(times, spot * jnp.exp(self.log_return.T), self.variance.T, self.integral.T)
