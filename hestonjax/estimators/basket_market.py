"""What an estimator may read of a basket, at its own dates."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hestonjax.dynamics.path_state import PathState
from hestonjax.estimators.bonds import Bonds
from hestonjax.estimators.gaussian import Lognormal, standardize
from hestonjax.estimators.market import Market
from hestonjax.estimators.outlook import ManyLines, OneLine, Outlook
from hestonjax.estimators.tails import Tails
from hestonjax.models.basket import CheckedBasket
from hestonjax.models.basket_timeline import BY_ASSET, basket_timeline
from hestonjax.models.correlation import product
from hestonjax.models.dividends import Drops
from hestonjax.products.fixings import BasketFixing, Period
from hestonjax.sampling.normal import normal_uniform


class BasketMarket(NamedTuple):
    """``assets`` has the market of each, along a first axis."""

    basket: CheckedBasket
    assets: Market
    bonds: Bonds | None = None

    @classmethod
    def of(
        cls, basket: CheckedBasket, dates: Array, n_real: Array | None, n_paths: Array
    ) -> "BasketMarket":
        def own(timeline: object, spot: Array, v0: Array) -> Market:
            return Market.on(timeline, spot, v0, False, n_paths)  # type: ignore[arg-type]

        timeline = basket_timeline(basket, [dates], n_real, dates_first=True)
        return cls(
            basket, jax.vmap(own, (BY_ASSET, 0, 0))(timeline, *map(basket.stacked, ("spot", "v0")))
        )

    @property
    def discount(self) -> Array:
        return self.assets.discount[0]

    @property
    def carries(self) -> Array:
        return self.assets.carries[0]

    def with_lags(self, lags: Array, discount: Callable[[Array], Array]) -> "BasketMarket":
        return self._replace(assets=jax.vmap(lambda x: x.with_lags(lags, discount))(self.assets))

    def with_variance(self, of_rates: Array) -> "BasketMarket":
        return self._replace(assets=jax.vmap(lambda x: x.with_variance(of_rates))(self.assets))

    @property
    def last(self) -> Array:
        return self.assets.last[0]

    @property
    def tails(self) -> Tails:
        """Tails that give only the number of paths, and the number of all the assets' jumps."""
        every = self.assets.tails
        jumps = every.jumps and every.jumps._replace(number=every.jumps.number.sum(axis=0))
        return every._replace(n_paths=every.n_paths[0], jumps=jumps)

    @property
    def positions(self) -> Array:
        return self.assets.positions[0]

    @property
    def combine(self) -> str:
        return self.basket.combine

    @property
    def by_asset(self) -> Market:
        """The market whose arrays have the same axis of assets as a path's, if those have one."""
        return self.assets

    @property
    def start(self) -> Array:
        """Today's spots, as a ``PathState`` holds them."""
        return self.assets.spot[:, None]

    def level(self, spots: Array) -> Array:
        return self.basket.level(spots)

    def weighted(self, spots: Array) -> Array:
        return self.basket.weighted(spots)

    def drop_at(self, step: Array) -> Drops:
        """The dividends at the end of this step of the market's own timeline."""
        return jax.tree.map(lambda x: x[:, step, None], self.assets.timeline.drops)

    def outlook(self, path: PathState, index: Any) -> Outlook:
        """The level at the date ``index``, from paths that have yet to pay any dividend there."""
        leg, spots = path.leg, path.with_noise(path.zeros).spots
        uniform = normal_uniform(standardize(leg.noise, leg.noise_variance))
        if path.deflated is None:
            today = lax.stop_gradient(self.level(self.assets.spot))
            ratio = jnp.maximum(self.level(spots) / today, jnp.finfo(today.dtype).tiny ** 0.5)
            return OneLine(Lognormal(jnp.log(ratio), leg.noise_variance), uniform, today, None)
        law, due = Lognormal(path.zeros, leg.noise_variance), self.drop_at(self.positions[index])
        return ManyLines.of(
            law, uniform, self.weighted(spots), self.weighted(due.amount), self.combine
        )

    def fixing(
        self, path: PathState, before: Array, by_asset: bool
    ) -> tuple[type, tuple[Array, ...]]:
        """The class of a contract's fixing, and its fields after the date, given the level
        ``before``. A return has the dividends added back, and none counts once the level is 0."""
        spots, level = path.spots, self.level(path.spots)
        if by_asset:
            return BasketFixing, (spots, path.variance, path.integral, level)
        whole = level if path.deflated is None else self.level(spots + path.leg.payout.paid)
        log_return = jnp.log(jnp.where(before > 0, whole, 1) / jnp.where(before > 0, before, 1))
        unknown = jnp.nan * level
        return Period, (level, unknown, unknown, log_return, unknown)

    def rare_digital(self, _: Array) -> Array:
        return self.rare_unit()

    def rare_payoff(self, strike: Array) -> Array:
        each = jax.vmap(lambda market: market.rare_payoff(strike), out_axes=-1)(self.assets)
        still = lax.stop_gradient(each)
        return still.mean(axis=-1) + product(each - still, self._exposures())

    def rare_unit(self) -> Array:
        """1, with the Greeks that a rare path would give a payment of 1."""
        return jnp.exp(-product(jax.vmap(Market.rare_score)(self.assets), self._exposures()))

    def _exposures(self) -> Array:
        """The exposure of the log level to each log spot, on a path where that asset matters."""
        forwards = lax.stop_gradient(self.weighted(self.assets.forwards[:, -1]))
        return forwards / (forwards.sum() if self.basket.combine == "sum" else forwards)
