"""What an estimator may read of a basket, at its own dates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hestonjax.dynamics.basket import Assets
from hestonjax.estimators.market import Market
from hestonjax.estimators.tails import Tails
from hestonjax.models.basket import CheckedBasket
from hestonjax.models.basket_timeline import BY_ASSET, basket_timeline
from hestonjax.models.correlation import product


class BasketMarket(NamedTuple):
    """``assets`` has the market of each, along a first axis."""

    basket: CheckedBasket
    assets: Market

    @classmethod
    def of(
        cls, basket: CheckedBasket, dates: Array, n_real: Array | None, n_paths: Array
    ) -> "BasketMarket":
        def own(timeline: object, spot: Array, v0: Array) -> Market:
            return Market.on(timeline, spot, v0, False, n_paths)  # type: ignore[arg-type]

        timeline = basket_timeline(basket, [dates], n_real)
        return cls(
            basket, jax.vmap(own, (BY_ASSET, 0, 0))(timeline, *map(basket.stacked, ("spot", "v0")))
        )

    @property
    def discount(self) -> Array:
        return self.assets.discount[0]

    @property
    def carries(self) -> Array:
        return self.assets.carries[0]

    @property
    def last(self) -> Array:
        return self.assets.last[0]

    @property
    def tails(self) -> Tails:
        """Only for the number of paths, and the number of all the assets' jumps."""
        every = self.assets.tails
        jumps = every.jumps and every.jumps._replace(number=every.jumps.number.sum(axis=0))
        return every._replace(n_paths=every.n_paths[0], jumps=jumps)

    @property
    def forwards(self) -> Array:
        """Of weight times spot, by asset and date. They leave out any cash dividends."""
        return self.basket.weighted(self.assets.forwards)

    def with_dividends(self, assets: Assets, index: Array) -> Array:
        """Each spot plus the dividends paid, grown at the carry. So its mean is the forward."""
        if assets.cash is None:
            return assets.before_fall
        growth = self.assets.forwards[:, index] / self.assets.spot
        return assets.before_fall + growth[:, None] * assets.cash.deflated

    def totals(self, assets: Assets, index: Array) -> Array:
        """The same, times the weights."""
        return self.basket.weighted(self.with_dividends(assets, index))

    def wildness(self) -> Array:
        """For each asset, from 0 to 1: how far the run is from seeing its spot's variance."""
        tails = lax.stop_gradient(self.assets.tails)
        return 1 - jax.vmap(lambda x: x.trust(x.spread(whole=True)))(tails)

    def rare_payoff(self, strike: Array) -> Array:
        each = jax.vmap(lambda market: market.rare_payoff(strike), out_axes=-1)(self.assets)
        still = lax.stop_gradient(each)
        return still.mean(axis=-1) + product(each - still, self._exposures())

    def rare_unit(self) -> Array:
        """1, with the Greeks that a rare path would give a payment of 1."""
        return jnp.exp(-product(jax.vmap(Market.rare_score)(self.assets), self._exposures()))

    def _exposures(self) -> Array:
        """Of the log level to each log spot, on a path where that asset matters."""
        forwards = lax.stop_gradient(self.forwards[:, -1])
        return forwards / (forwards.sum() if self.basket.combine == "sum" else forwards)
