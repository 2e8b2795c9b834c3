"""Estimates if a run has paths enough to see the variance of a sample that grows like the spot.

If it has not, the sample's mean is too low in most runs and its standard error does not show it.
The answers only choose among unbiased estimators, so they may be rough. They are continuous.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hestonjax.models.bates import Jumps
from hestonjax.models.memory import Lift
from hestonjax.models.timeline import Timeline
from hestonjax.support.elementary import safe_ratio, safe_sqrt

HONEST_LACK = 0.04
"""Over random markets, a plain call's error is honest while ``lacking`` is below this."""
_FEWEST_PATHS = 4096
_HOELDER_POWERS = (1.05, 1.1, 1.2, 1.35, 1.5, 2, 3, 5)


class Tails(NamedTuple):
    """The integrals of these terms from time 0 to each date.

    Any leverage scales the spot's clock ``time``, and ``rho`` with its root.
    """

    time: Array
    kappa: Array
    inflow: Array
    rho_sigma: Array
    sigma_squared: Array
    rho_squared: Array
    v0: Array
    n_paths: Array
    jumps: Jumps | None
    """The number of jumps up to each date, and the mean and deviation of their logs."""
    of_rates: Array | None = None
    """The variance that a short rate adds to the log spot."""

    @classmethod
    def of(cls, timeline: Timeline, v0: Array, n_paths: Array | float) -> "Tails":
        kappa, inflow, sigma, rho, dt = timeline.steps
        time = jnp.ones_like(dt)
        if timeline.readings is not None and (scale := timeline.readings.highest) is not None:
            time, rho = scale**2, scale * rho
        explained = rho**2 + time * (timeline.others or {}).get("short_rate_correlation", 0) ** 2
        terms = jnp.stack([time, kappa, inflow, rho * sigma, sigma**2, explained])
        jumps = timeline.jumps
        if jumps is not None:
            number, sums = jnp.cumsum(jumps.number), (jumps.number * jumps.mean, jumps.mean_squares)
            mean, square = (safe_ratio(jnp.cumsum(x), number) for x in sums)
            jumps = Jumps(number, mean, safe_sqrt(square - mean**2))
        totals = jnp.cumsum(terms * dt[None], axis=1)
        if timeline.hurst is not None:
            totals = _as_heston(totals, timeline.hurst, v0, jnp.cumsum(dt))
        return cls._make([*totals, v0, jnp.asarray(n_paths, dt.dtype), jumps, None])

    def at(self, positions: Array) -> "Tails":
        return jax.tree.map(lambda field: field[positions] if field.ndim else field, self)

    def spread(
        self,
        date: int = -1,
        exposure: Array | float = 1.0,
        whole: bool = False,
        power: Array | int = 2,
    ) -> Array:
        """log(E[X^power] / E[X]^power), for X the forward given the variance path.

        With ``whole``, X is the spot itself. It takes the share ``exposure`` of the spot's noise.
        The result is kappa theta int D + D v0, where D' = sigma^2 D^2 / 2 - pull D + source
        (Andersen and Piterbarg 2007), here at the mean parameters and by the midpoint rule.
        """
        pull = self.kappa[date] - power * exposure * self.rho_sigma[date]
        source = (
            power * (power - 1) / 2 * exposure**2 * (self.time if whole else self.rho_squared)[date]
        )
        share = jnp.array([0.5, 1.0], pull.dtype)
        square = (pull**2 - 2 * self.sigma_squared[date] * source) * (share / 2) ** 2
        angle = jnp.sqrt(jnp.maximum(jnp.abs(square), 1e-12))
        room = angle / jnp.where(square > 0, jnp.tanh(angle), jnp.tan(angle)) + pull * share / 2
        halfway, end = source * share / room
        finite = (room[1] > 0) & (square[1] > -(jnp.pi**2))
        spread = self.inflow[date] * halfway + self.v0 * end
        if self.jumps is not None:
            number, mean, std = (field[date] for field in self.jumps)
            mean, variance = exposure * mean, (exposure * std) ** 2
            higher = jnp.minimum(power * mean + (power**2 if whole else power) * variance / 2, 40)
            spread += number * (jnp.expm1(higher) - power * jnp.expm1(mean + variance / 2))
        if self.of_rates is not None:
            spread += power * (power - 1) / 2 * exposure**2 * self.of_rates[date]
        return jnp.where(finite, spread, jnp.inf)

    def scatter(self) -> Array:
        """About the last variance's own variance, over the square of its mean, up to 100."""
        mean = (self.v0 + self.inflow[-1]) / (1 + self.kappa[-1])
        return jnp.minimum(safe_ratio(self.sigma_squared[-1] / (1 + 2 * self.kappa[-1]), mean), 100)

    def trust(self, spread: Array) -> Array:
        """How far the run sees this variance, from 1 to 0.

        A lognormal's second moment comes from scores near 2 sqrt(spread).
        """
        margin = jnp.sqrt(2 * jnp.log(self.n_paths)) - 1 - 2 * safe_sqrt(spread)
        return jnp.where(margin > 0, jnp.minimum(margin * 2, 1), 0)


def _as_heston(totals: Array, hurst: Array, v0: Array, times: Array) -> Any:
    """A rough variance is much like the one square-root step that leads from today to each time."""
    (time, kappa, inflow, rho_sigma, sigma_squared, explained), lift = totals, Lift.of(hurst, times)
    pull, scale = lift.far.sum(axis=-1) * times, 1 / lift.mass
    of_variance = kappa * scale + pull, inflow * scale + pull * v0
    return time, *of_variance, rho_sigma * scale, sigma_squared * scale**2, explained


def heaviness_by_asset(tails: Tails) -> Array:
    """From 0 to 1, along a first axis: how far the run is from seeing that spot's variance."""
    return 1 - jax.vmap(lambda x: x.trust(x.spread(whole=True)))(jax.lax.stop_gradient(tails))


def heaviness(spread: Array) -> Array:
    """From 0 to 1: about how far a path in the tail overshoots a level, as a share of it."""
    return jnp.where(spread < 1, spread, 1)


def lacking(tails: Tails, power: Array | float) -> Array:
    """By Hoelder's inequality: the most of the mean of spot^power that paths with a chance of
    1 / n_paths can carry. The ``tails`` are those of one date."""
    rarity, dtype = jnp.log(jnp.maximum(tails.n_paths, _FEWEST_PATHS)), tails.time.dtype
    tails = jax.tree.map(lambda x: x[None], tails)._replace(v0=tails.v0)
    multiples = jnp.array([1, *_HOELDER_POWERS], dtype)
    logs = jax.vmap(lambda x: tails.spread(whole=True, power=x * power))(multiples)
    bounds = logs / multiples - logs[0] - (1 - 1 / multiples) * rarity
    return jnp.exp(jnp.where(logs[0] < jnp.inf, bounds.min(), 0))
