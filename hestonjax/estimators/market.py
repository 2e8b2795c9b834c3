"""What an estimator may read of a model, at its own dates."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hestonjax.dynamics.dividends import ABSORBED
from hestonjax.estimators.gaussian import log_level
from hestonjax.estimators.tails import Tails
from hestonjax.models.heston import Model
from hestonjax.models.timeline import Timeline, build_timeline
from hestonjax.sampling.normal import normal_cdf
from hestonjax.support.elementary import safe_ratio, safe_sqrt


class Market(NamedTuple):
    """What is known without simulating. Arrays run over the times that an estimator sees.

    The ``forwards`` leave out any cash dividends.
    """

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
    last: Array
    """The index of the last time that is not padding."""

    @classmethod
    def of(
        cls,
        model: Model,
        dates: Array,
        n_real: Array | None,
        sees_breakpoints: bool,
        n_paths: Array,
    ) -> "Market":
        timeline = build_timeline(model, [dates], n_real=n_real)
        spot, v0 = jnp.asarray(model.spot), jnp.asarray(model.v0)
        return cls.on(timeline, spot, v0, sees_breakpoints, n_paths)

    @classmethod
    def on(
        cls, timeline: Timeline, spot: Array, v0: Array, sees_breakpoints: bool, n_paths: Array
    ) -> "Market":
        (at,), numbers, timeline = timeline.positions, None, timeline.seen_from(spot)
        if sees_breakpoints and len(timeline.changes):
            every = jnp.arange(len(timeline.steps.dt), dtype=jnp.int32)
            at, numbers = every, jnp.zeros_like(every).at[at].set(every[: len(at)] + 1)
        forwards = spot * jnp.exp(timeline.log_growth[at])
        integrals = timeline.mean_integral(v0)[at]
        tails = Tails.of(timeline, v0, n_paths).at(at)
        discount = timeline.discount[-1]
        carries = timeline.discount[at] / discount
        last = jnp.sum(timeline.is_real(at), dtype=jnp.int32) - 1
        return cls(
            spot, v0, timeline, at, forwards, integrals, discount, carries, tails, numbers, last
        )

    def up_to(self, count: int, reverses: bool) -> "Market":
        """That of its first so many dates, which the others repeat. It must not see breakpoints."""
        timeline: Any = self.timeline
        at, steps = self.positions[:count], count + len(timeline.changes)
        by_step = jax.tree.map(lambda x: x[:steps], timeline._replace(positions=(), changes=None))
        n_real = None if reverses else at[-1] + 1
        return jax.tree.map(lambda x: x[:count] if x.ndim else x, self)._replace(
            timeline=by_step._replace(positions=(at,), changes=timeline.changes, n_real=n_real),
            last=jnp.int32(count - 1),
        )

    def fall(self, index: Array) -> Any:
        """The cash dividend at that time, or 0."""
        falls = self.timeline.falls
        return 0.0 if falls is None else falls.amount[self.positions[index]]

    def log_level_before_fall(self, level: Array, index: Array) -> Array:
        """The log return at or below which the fixing at that time is at most ``level``."""
        if self.timeline.falls is None:
            return log_level(level, self.spot)
        return jnp.maximum(log_level(level + self.fall(index), self.spot), ABSORBED / 2)

    def dividends_due(self) -> Array:
        """To each time, grown at the carry."""
        if (falls := self.timeline.falls) is None:
            return jnp.zeros_like(self.forwards)
        return (jnp.cumsum(falls.amount / falls.growth) * falls.growth)[self.positions]

    def is_on_grid(self, index: Array, stride: int) -> Array:
        """Whether this time is a breakpoint, or among every ``stride``-th date."""
        return (index + 1 if self.numbers is None else self.numbers[index]) % stride == 0

    def rare_payoff(self, strike: Array) -> Array:
        """About what a rare path that ends in the money pays, with Greeks of the right size."""
        depth = lax.stop_gradient(jnp.minimum(2 * safe_sqrt(self.mean_integrals[-1]), 1))
        jumps = self.tails.jumps
        jump = jnp.zeros_like(depth) if jumps is None else abs(jumps.mean[-1]) + 2 * jumps.std[-1]
        # Of the two signs, this one cannot cancel the discount's derivative in the rate.
        return strike * (depth - self._rare_move() - (jump - lax.stop_gradient(jump)))

    def rare_digital(self, distance: Array, variance: Array) -> Array:
        """About how far a closed form's chance of passing a level moves on a run's rarest path.

        The level is so far from the mean of a log return with this variance.
        """
        chance, width = self._reaches(distance, variance)
        return chance * jnp.exp(-self._rare_move() / width)

    def rare_option(self, forward: Array, strike: Array, variance: Array) -> Array:
        """Likewise for a call or put. A path in the tail overshoots by a third of a deviation."""
        chance, _ = self._reaches(jnp.log(strike / forward), variance)
        depth = lax.stop_gradient(jnp.clip(safe_sqrt(variance) / 3, 1e-6, 1))
        return chance * jnp.minimum(strike, forward) * depth * jnp.exp(-self._rare_move() / depth)

    def _reaches(self, distance: Array, variance: Array) -> tuple[Array, Array]:
        """From 0 to 1, and then the deviation over which a closed form smooths the payoff.

        Only the part that the variance path and any jumps explain is sampled. Its tail is taken
        as 1.5 Gaussian ones.
        """
        tails, total = self.tails, self.mean_integrals[-1]
        own = 1 - safe_ratio(tails.rho_squared[-1], tails.time[-1])
        smoothed = jnp.clip(own * safe_ratio(self.deviations()[-1] ** 2, total), 1e-4, 1)
        sampled, deviation = safe_sqrt(1 - smoothed) * (variance > 0), jnp.sqrt(variance + 1e-12)
        reach = 1.5 * jnp.sqrt(2 * jnp.log(tails.n_paths)) * sampled
        chance = sampled * normal_cdf((reach - jnp.abs(distance) / deviation) / jnp.sqrt(smoothed))
        return lax.stop_gradient((chance, deviation * jnp.sqrt(smoothed)))

    def _rare_move(self) -> Array:
        """0, with about the derivatives of a last log spot that is three deviations out."""
        tails, deviation = self.tails, safe_sqrt(self.mean_integrals[-1])
        explained = safe_ratio(tails.rho_squared[-1], tails.time[-1])
        skew = jnp.abs(tails.rho_sigma[-1]) + 2 * lax.stop_gradient(deviation) * explained
        place = jnp.log(self.forwards[-1]) + 3 * deviation + skew
        return place - lax.stop_gradient(place)

    def deviations(self) -> Array:
        """Of the log return to each time if no jump comes, which is the narrowest it can be."""
        diffusion = self.timeline._replace(jumps=None)
        return safe_sqrt(diffusion.mean_integral(self.v0)[self.positions])

    def first_deviation(self) -> Array:
        """That to the first time with any noise."""
        deviations = self.deviations()
        return jnp.where(deviations > 0, deviations, deviations[-1]).min()
