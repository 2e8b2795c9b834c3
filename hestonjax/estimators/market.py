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
        # Of the two signs, this one cannot cancel the discount's derivative in the rate.
        return strike * (depth - self._rare_move(is_sampled=True))

    def rare_score(self) -> Array:
        """0, with the derivatives of a rare path's last log spot, over its smoothing deviation."""
        return safe_ratio(self._rare_move(is_sampled=True), self.smoothing_deviation())

    def smoothing_deviation(self) -> Array:
        """About that of the noise which a closed form at the last date integrates over."""
        return lax.stop_gradient(safe_sqrt(self.mean_integrals[-1] * self._smoothed_share()))

    def rare_digital(self, distance: Array, variance: Array) -> Array:
        """About how far a closed form's chance of passing a level moves on a run's rarest path.

        The level is so far from the mean of a log return with this variance.
        """
        chance, width = self._reaches(distance, variance)
        return chance * jnp.exp(-self._rare_move(self._reads_spot) / width)

    def rare_option(self, forward: Array, strike: Array, variance: Array) -> Array:
        """Likewise for a call or put. A path in the tail overshoots by a third of a deviation."""
        chance, _ = self._reaches(jnp.log(strike / forward), variance)
        depth = lax.stop_gradient(jnp.clip(safe_sqrt(variance) / 3, 1e-6, 1))
        move = self._rare_move(self._reads_spot)
        return chance * jnp.minimum(strike, forward) * depth * jnp.exp(-move / depth)

    def _reaches(self, distance: Array, variance: Array) -> tuple[Array, Array]:
        """From 0 to 1, and then the deviation over which a closed form smooths the payoff.

        Only the part that the variance path and any jumps explain is sampled. Its tail is taken
        as 1.5 Gaussian ones.
        """
        tails, smoothed = self.tails, self._smoothed_share()
        sampled, deviation = safe_sqrt(1 - smoothed) * (variance > 0), jnp.sqrt(variance + 1e-12)
        reach = 1.5 * jnp.sqrt(2 * jnp.log(tails.n_paths)) * sampled
        chance = sampled * normal_cdf((reach - jnp.abs(distance) / deviation) / jnp.sqrt(smoothed))
        return lax.stop_gradient((chance, deviation * jnp.sqrt(smoothed)))

    @property
    def _reads_spot(self) -> bool:
        """Whether a leverage or a dividend does. All the noise before that is sampled."""
        return self.timeline.readings is not None or self.timeline.falls is not None

    def _smoothed_share(self) -> Array:
        """About how much of the last log return's variance a closed form integrates over."""
        tails, total = self.tails, self.mean_integrals[-1]
        own = 1 - safe_ratio(tails.rho_squared[-1], tails.time[-1])
        if self._reads_spot:
            own *= self.timeline.share_since_spot_was_read()
        return jnp.clip(own * safe_ratio(self.deviations()[-1] ** 2, total), 1e-4, 1)

    def _rare_move(self, is_sampled: bool) -> Array:
        """0, with about the derivatives of a last log spot that is three deviations out.

        If its own noise ``is_sampled`` too, it may owe that to a high variance or to a large jump.
        """
        tails, deviation = self.tails, safe_sqrt(self.mean_integrals[-1])
        explained = safe_ratio(tails.rho_squared[-1], tails.time[-1])
        skew = jnp.abs(tails.rho_sigma[-1]) + 2 * lax.stop_gradient(deviation) * explained
        place = jnp.log(self.forwards[-1]) + 3 * deviation + skew
        if is_sampled:
            place += safe_sqrt(tails.sigma_squared[-1] * tails.time[-1]) / 2
            if tails.jumps is not None:
                place += abs(tails.jumps.mean[-1]) + 2 * tails.jumps.std[-1]
        return place - lax.stop_gradient(place)

    def move_with_v0(self) -> Array:
        """The derivative of a last spot that is two deviations out."""
        return 2 * self.spot * jax.jacfwd(lambda x: self._replace(v0=x).deviations()[-1])(self.v0)

    def deviations(self) -> Array:
        """Of the log return to each time if no jump comes, which is the narrowest it can be."""
        diffusion = self.timeline._replace(jumps=None)
        return safe_sqrt(diffusion.mean_integral(self.v0)[self.positions])

    def first_deviation(self) -> Array:
        """That to the first time with any noise."""
        deviations = self.deviations()
        return jnp.where(deviations > 0, deviations, deviations[-1]).min()
