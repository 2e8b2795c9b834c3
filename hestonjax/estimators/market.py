"""What an estimator may read of a model, at its own dates."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from hestonjax.estimators.tails import Tails
from hestonjax.models.heston import Model
from hestonjax.models.timeline import Timeline, build_timeline
from hestonjax.support.elementary import safe_sqrt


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
        """About what a rare path that ends in the money pays, with a delta of the right size."""
        move = jnp.log(self.spot / lax.stop_gradient(self.spot))
        return strike * (jnp.minimum(2 * safe_sqrt(self.mean_integrals[-1]), 1) + move)

    def deviations(self) -> Array:
        """Of the log return to each time if no jump comes, which is the narrowest it can be."""
        diffusion = self.timeline._replace(jumps=None)
        return safe_sqrt(diffusion.mean_integral(self.v0)[self.positions])

    def first_deviation(self) -> Array:
        """That to the first time with any noise."""
        deviations = self.deviations()
        return jnp.where(deviations > 0, deviations, deviations[-1]).min()
