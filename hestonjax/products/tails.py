"""Whether a run has paths enough to see the variance of a sample that grows like the spot.

If it has not, the sample's mean is too low in most runs and its standard error does not show it.
The answers only choose among unbiased estimators, so they may be rough. They are continuous.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hestonjax.models.timeline import Timeline
from hestonjax.support.elementary import safe_sqrt


class Tails(NamedTuple):
    """The integrals of these terms from time 0 to each date, and the run's highest normal score."""

    time: Array
    kappa: Array
    inflow: Array
    leverage: Array
    sigma_squared: Array
    rho_squared: Array
    v0: Array
    reach: Array

    @classmethod
    def of(cls, timeline: Timeline, v0: Array, n_paths: Array | float) -> "Tails":
        kappa, inflow, sigma, rho, dt = timeline.steps
        terms = jnp.stack([jnp.ones_like(dt), kappa, inflow, rho * sigma, sigma**2, rho**2])
        reach = jnp.sqrt(2 * jnp.log(jnp.asarray(n_paths, dt.dtype))) - 1.0
        return cls._make([*jnp.cumsum(terms * dt[None], axis=1), v0, reach])

    def at(self, positions: Array) -> "Tails":
        return jax.tree.map(lambda field: field[positions] if field.ndim else field, self)

    def spread(
        self, date: int = -1, exposure: Array | float = 1.0, whole: bool = False, power: int = 2
    ) -> Array:
        """log(E[X^power] / E[X]^power), for X the forward given the variance path.

        With ``whole``, X is the spot itself. It takes the share ``exposure`` of the spot's noise.
        The result is kappa theta int D + D v0, where D' = sigma^2 D^2 / 2 - pull D + source
        (Andersen and Piterbarg 2007), here at the mean parameters and by the midpoint rule.
        """
        pull = self.kappa[date] - power * exposure * self.leverage[date]
        source = (
            power * (power - 1) / 2 * exposure**2 * (self.time if whole else self.rho_squared)[date]
        )
        share = jnp.array([0.5, 1.0], pull.dtype)
        square = (pull**2 - 2 * self.sigma_squared[date] * source) * (share / 2) ** 2
        angle = jnp.sqrt(jnp.maximum(jnp.abs(square), 1e-12))
        room = angle / jnp.where(square > 0, jnp.tanh(angle), jnp.tan(angle)) + pull * share / 2
        halfway, end = source * share / room
        finite = (room[1] > 0) & (square[1] > -(jnp.pi**2))
        return jnp.where(finite, self.inflow[date] * halfway + self.v0 * end, jnp.inf)

    def trust(self, spread: Array) -> Array:
        """From 1 to 0. A lognormal's second moment comes from scores near 2 sqrt(spread)."""
        margin = self.reach - 2 * safe_sqrt(spread)
        return jnp.where(margin > 0, jnp.minimum(margin * 2, 1), 0)


def heaviness(spread: Array) -> Array:
    """From 0 to 1: about how far a path in the tail overshoots a level, as a share of it."""
    return jnp.where(spread < 1, spread, 1)
