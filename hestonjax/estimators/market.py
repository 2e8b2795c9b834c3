"""What an estimator may read of a model, at its own dates."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hestonjax.dynamics.path_state import PathState
from hestonjax.estimators.ahead import Ahead
from hestonjax.estimators.bonds import Bonds
from hestonjax.estimators.gaussian import Lognormal, log_level
from hestonjax.estimators.outlook import OneLine
from hestonjax.estimators.tails import Tails
from hestonjax.models.dividends import Drops
from hestonjax.models.forward_variance import Loadings, vix_from
from hestonjax.models.heston import Model
from hestonjax.models.timeline import Timeline, build_timeline
from hestonjax.products.fixings import Period
from hestonjax.sampling.normal import normal_cdf
from hestonjax.support.elementary import safe_ratio, safe_sqrt
from hestonjax.support.fusion import materialize
from hestonjax.support.loops import entry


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
    today: Array
    """Likewise, for 1 that is fixed today."""
    tails: Tails
    numbers: Array | None
    """If it sees breakpoints too: which of its dates each time is, from 1, or 0 for none."""
    last: Array
    """The index of the last time that is not padding."""
    bonds: Bonds | None = None
    vix: Loadings | None = None
    """For a contract that reads the VIX: its square at each time."""
    ahead: Ahead | None = None
    """For a regression under a rough variance."""
    mean_vix_square: Array | None = None
    """For a future or an option on it: the mean of that square at the maturity."""

    # One asset is a basket of one. ``BasketMarket`` explains the members up to ``rare_unit``.
    @property
    def combine(self) -> str:
        return "sum"

    @property
    def assets(self) -> "Market":
        return jax.tree.map(lambda x: jnp.asarray(x)[None], self)

    @property
    def by_asset(self) -> "Market":
        return self

    @property
    def start(self) -> Array:
        return self.spot

    def level(self, spots: Array) -> Array:
        return spots

    def weighted(self, spots: Array) -> Array:
        return spots

    def drop_at(self, step: Array) -> Drops:
        return entry(self.timeline.drops, step)

    def outlook(self, path: PathState, index: Any) -> OneLine:
        law = Lognormal(materialize(path.before + path.leg.drift), path.leg.noise_variance)
        dividend = None if self.timeline.drops is None else self.drop(index)
        return OneLine(law, path.leg.uniform, self.spot, dividend)

    def fixing(self, path: PathState, before: Array, _: bool) -> tuple[type, tuple[Array, ...]]:
        spot, leg = path.spots, path.leg
        log_return, variation = leg.log_return, leg.quadratic_variation
        if leg.payout is not None:
            has_paid = leg.payout.paid > 0
            growth = jnp.where(has_paid, spot + leg.payout.paid, 1) / jnp.where(has_paid, before, 1)
            log_return = jnp.where(has_paid, jnp.log(growth), jnp.where(before > 0, log_return, 0))
            variation = jnp.where(spot > 0, variation, leg.payout.variation)
        return Period, (spot, path.variance, path.integral, log_return, variation)

    def vix_at(self, path: PathState, index: Any) -> Array | None:
        """Each path's VIX at the date ``index``, if the contract reads it."""
        if self.vix is None:
            return None
        return vix_from(self.vix.at(index).on(path.variance, path.memory))

    def with_variance(self, of_rates: Array) -> "Market":
        """A short rate adds so much to the variance of the log spot by each time."""
        tails = self.tails._replace(of_rates=of_rates)
        return self._replace(mean_integrals=self.mean_integrals + of_rates, tails=tails)

    def rare_unit(self) -> float:
        return 0.0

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
        worths = discount, carries, 1 / discount
        return cls(spot, v0, timeline, at, forwards, integrals, *worths, tails, numbers, last)

    def with_lags(self, lags: Array, discount: Callable[[Array], Array]) -> "Market":
        """Each time's payment is made so much later. One lag may serve them all."""
        times = jnp.cumsum(self.timeline.steps.dt)[self.positions]
        delays = discount(times + lags) / discount(times)
        return self._replace(
            discount=self.discount * delays[-1],
            carries=self.carries * delays / delays[-1],
            today=self.today * discount(lags[0]) / delays[-1],
        )

    def up_to(self, count: int, reverses: bool) -> "Market":
        """The market of its first so many dates, which the others repeat.

        It must not see breakpoints.
        """
        timeline: Any = self.timeline
        at, steps = self.positions[:count], count + len(timeline.changes)
        by_step = jax.tree.map(lambda x: x[:steps], timeline._replace(positions=(), changes=None))
        n_real = None if reverses else at[-1] + 1
        return jax.tree.map(lambda x: x[:count] if x.ndim else x, self)._replace(
            timeline=by_step._replace(positions=(at,), changes=timeline.changes, n_real=n_real),
            last=jnp.int32(count - 1),
        )

    def drop(self, index: Array) -> Any:
        """The cash dividend at that time, or 0."""
        drops = self.timeline.drops
        return 0.0 if drops is None else drops.amount[self.positions[index]]

    def dividends_due(self) -> Array:
        """The cash dividends up to each time, grown at the carry."""
        if (drops := self.timeline.drops) is None:
            return jnp.zeros_like(self.forwards)
        return (jnp.cumsum(drops.amount / drops.growth) * drops.growth)[self.positions]

    def is_on_grid(self, index: Array, stride: int) -> Array:
        """True if this time is a breakpoint, or among every ``stride``-th date."""
        return (index + 1 if self.numbers is None else self.numbers[index]) % stride == 0

    def rare_payoff(self, strike: Array) -> Array:
        """About what a rare path that ends in the money pays, with Greeks of the right size."""
        depth = lax.stop_gradient(jnp.minimum(2 * safe_sqrt(self.mean_integrals[-1]), 1))
        # Of the two signs, this one cannot cancel the discount's derivative in the rate.
        return strike * (depth - self._rare_move(is_sampled=True))

    def rare_score(self) -> Array:
        """0, with the derivatives of a rare path's last log spot, over its smoothing deviation.

        It may have a jump, and so has those of the log of a jump's chance too.
        """
        score = safe_ratio(self._rare_move(is_sampled=True), self.smoothing_deviation())
        if self.tails.jumps is None:
            return score
        number = self.tails.jumps.number[-1]
        still = lax.stop_gradient(number)
        seen = jnp.sqrt(jnp.minimum(still * lax.stop_gradient(self.tails.n_paths), 1))
        return score + seen * safe_ratio(number - still, still)

    def smoothing_deviation(self) -> Array:
        """About the deviation of the noise which a closed form at the last date integrates over."""
        return lax.stop_gradient(safe_sqrt(self.mean_integrals[-1] * self._smoothed_share()))

    def rare_digital(self, strike: Array) -> Array:
        """About how far the closed form of a digital moves on a run's rarest path."""
        distance = log_level(strike + self.dividends_due()[-1], self.forwards[-1])
        chance, width = self._reaches(distance, self.mean_integrals[-1])
        if self._reads_spot:
            # Only the last step smooths, and the path's variance may be near 0 there.
            width /= lax.stop_gradient(jnp.sqrt(1 + self.tails.scatter()))
        return chance * jnp.exp(-self._rare_move(self._reads_spot) / width)

    def rare_option(self, forward: Array, strike: Array, variance: Array) -> Array:
        """About how far that of a call or put moves. Such a path overshoots by a third of a
        deviation."""
        chance, _ = self._reaches(jnp.log(strike / forward), variance)
        depth = lax.stop_gradient(jnp.clip(safe_sqrt(variance) / 3, 1e-6, 1))
        move = self._rare_move(self._reads_spot)
        return chance * jnp.minimum(strike, forward) * depth * jnp.exp(-move / depth)

    def _reaches(self, distance: Array, variance: Array) -> tuple[Array, Array]:
        """The chance that a run reaches this far, and the deviation that a closed form smooths.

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
        """True if a leverage or a dividend reads the spot. All noise before that is sampled."""
        return self.timeline.readings is not None or self.timeline.drops is not None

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
        """The standard deviation of the log return to each time, if no jump comes."""
        diffusion = self.timeline._replace(jumps=None)
        return safe_sqrt(diffusion.mean_integral(self.v0)[self.positions])

    def first_deviation(self) -> Array:
        """The standard deviation of the log return to the first time where it is above 0."""
        deviations = self.deviations()
        return jnp.where(deviations > 0, deviations, deviations[-1]).min()
