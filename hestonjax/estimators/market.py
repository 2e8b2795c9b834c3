"""What an estimator may read of a model, at its own dates."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from hestonjax.estimators.tails import Tails
from hestonjax.models.heston import Model
from hestonjax.models.timeline import Timeline, build_timeline
from hestonjax.sampling.normal import normal_cdf
from hestonjax.support.elementary import safe_ratio, safe_sqrt


class Market(NamedTuple):
    """What is known without simulating. Arrays run over the times that an estimator sees."""

    spot: Array
    v0: Array
    timeline: Timeline
    positions: Array
    forwards: Array
    mean_integrals: Array
    discount: Array
    carries: Array
    """What 1 paid at each date is worth at the last, where samples are paid."""
    tails: Tails
    numbers: Array | None
    """If it sees breakpoints too: which of its dates each time is, from 1, or 0 for none."""

    @classmethod
    def of(cls, model: Model, dates: Array, sees_breakpoints: bool, n_paths: Array) -> "Market":
        timeline = build_timeline(model, [dates])
        (at,), spot, v0 = timeline.positions, jnp.asarray(model.spot), jnp.asarray(model.v0)
        numbers = None
        if sees_breakpoints and len(timeline.changes):
            every = jnp.arange(len(timeline.steps.dt), dtype=jnp.int32)
            at, numbers = every, jnp.zeros_like(every).at[at].set(every[: len(at)] + 1)
        forwards = spot * jnp.exp(timeline.log_growth[at])
        integrals = timeline.mean_integral(v0)[at]
        tails = Tails.of(timeline, v0, n_paths).at(at)
        discount = timeline.discount[-1]
        carries = timeline.discount[at] / discount
        return cls(spot, v0, timeline, at, forwards, integrals, discount, carries, tails, numbers)

    def is_on_grid(self, index: Array, stride: int) -> Array:
        """Whether this time is a breakpoint, or among every ``stride``-th date."""
        return (index + 1 if self.numbers is None else self.numbers[index]) % stride == 0

    def rare_payoff(self, strike: Array) -> Array:
        """About what a rare path that ends in the money pays, with Greeks of the right size."""
        forward, depth = self.forwards[-1], 2 * safe_sqrt(self.mean_integrals[-1])
        move = jnp.log(forward / lax.stop_gradient(forward))
        return strike * (depth - lax.stop_gradient(jnp.maximum(depth - 1, 0)) + move)

    def rare_crossing(self, distance: Array, variance: Array) -> Array:
        """About how far a closed form's chance of passing a level moves on a run's rarest path.

        The level is so far from the mean of a log return with this variance. Only the part that
        the variance path and any jumps explain is sampled. Its tail is taken as 1.5 Gaussian ones.
        """
        tails, total = self.tails, self.mean_integrals[-1]
        own = 1 - safe_ratio(tails.rho_squared[-1], tails.time[-1])
        smoothed = jnp.clip(own * safe_ratio(self.deviations()[-1] ** 2, total), 1e-4, 1)
        sampled = safe_sqrt(1 - smoothed)
        score = jnp.abs(distance) / jnp.sqrt(variance + 1e-20)
        reach = 1.5 * jnp.sqrt(2 * jnp.log(tails.n_paths)) * sampled
        return lax.stop_gradient(sampled * normal_cdf((reach - score) / jnp.sqrt(smoothed)))

    def rare_option(self, forward: Array, strike: Array, variance: Array) -> Array:
        """Likewise for a call or put. A path in the tail overshoots by a third of a deviation."""
        crossing = self.rare_crossing(jnp.log(strike / forward), variance)
        return crossing * jnp.minimum(strike, forward) * jnp.minimum(safe_sqrt(variance) / 3, 1)

    def deviations(self) -> Array:
        """Of the log return to each time if no jump comes, which is the narrowest it can be."""
        diffusion = self.timeline._replace(jumps=None)
        return safe_sqrt(diffusion.mean_integral(self.v0)[self.positions])

    def first_deviation(self) -> Array:
        """That to the first time with any noise."""
        deviations = self.deviations()
        return jnp.where(deviations > 0, deviations, deviations[-1]).min()
