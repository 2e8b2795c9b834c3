"""What a run asks of a basket's estimator, and the controls that its options share."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hestonjax.dynamics.basket import Assets, BasketMove
from hestonjax.estimators.basket.market import BasketMarket
from hestonjax.estimators.controls import Control, Known
from hestonjax.estimators.estimator import Estimator, Terms
from hestonjax.estimators.market import Market
from hestonjax.products.asian import AsianContract
from hestonjax.products.barrier import BarrierContract
from hestonjax.products.european import EuropeanContract, ForwardStartContract
from hestonjax.products.product import Contract


class View(NamedTuple):
    """The assets at a date: on the estimator's ``own`` paths, and on those that nothing steered."""

    own: Assets
    free: Assets


class BasketEstimator(Estimator[Terms]):
    """Its ``market`` is a ``BasketMarket``, and it observes a ``View``."""

    holds_the_normals: ClassVar[bool] = False
    """Whether it needs the ``held`` form of ``joint_step``."""

    @property
    def has_own_paths(self) -> bool:
        return False

    def between(
        self, state: Any, assets: Assets, move: BasketMove, index: Array
    ) -> tuple[Any, Assets]:
        """Its own paths after a step on the way to date ``index``."""
        return state, assets.after(move)

    def steered(self, state: Any, assets: Assets) -> Assets:
        """Its own paths, as they leave the date that it has just observed."""
        return assets

    def bump_scales(self, market: BasketMarket) -> Array:
        """``spot_scale`` for each asset."""
        return jax.vmap(Market.deviations)(market.assets)[:, -1]

    def rare_delta(self, market: BasketMarket, bumps: Array) -> tuple[Array, Array]:
        """For each asset: about how much one path's delta can change, and over what move of the
        spot. An option's changes at once, which a difference spreads over its bump."""
        return market.basket.weights * Hedge.serves(self.contract), bumps


class Hedge(NamedTuple):
    """The assets as controls for an option on the level. Their *totals* have known means.

    An asset is *wild* if the run has too few paths to see its variance. The tame ones make one
    control, whose multiple is fitted. A call that grows like a wild one is sampled less that one.
    Where the payoff may still follow a wild tail, what the run lacks of it counts in the error.
    """

    contract: Any
    market: BasketMarket

    @staticmethod
    def serves(contract: Contract) -> bool:
        options = EuropeanContract | AsianContract | BarrierContract | ForwardStartContract
        return isinstance(contract, options)

    def observe(self, so_far: Array, assets: Assets, index: Array) -> Array:
        """The totals at the last date, or their share of an average."""
        totals = self.market.totals(assets, index)
        is_average = isinstance(self.contract, AsianContract)
        return so_far + totals / self.contract.count if is_average else totals

    def samples(self, payoff: Array, totals: Array) -> tuple[Array, ...]:
        wildness, axes = self.market.wildness()[:, None], range(payoff.ndim - 1)
        wild, tame = (
            jnp.expand_dims(x.sum(axis=0), axes)
            for x in (wildness * (totals - self._means[:, None]), (1 - wildness) * totals)
        )
        return payoff - jnp.where(self._follows_each, wild, 0), tame, wild

    def known(self) -> Known:
        market, wildness = self.market, self.market.wildness()
        control = Control(((1 - wildness) * self._means).sum(), 0.0, -1.0, 1.0, 0.0)
        level = market.basket.level(market.assets.forwards[:, 0])
        strike = getattr(self.contract, "strike", level)
        magnitude = jnp.minimum(strike, level) + self._follows_each * (wildness * self._means).sum()
        return Known(
            0.0, (control,), magnitude, market.rare_payoff(strike), self._exposure(wildness)
        )

    @property
    def _means(self) -> Array:
        forwards, market = self.market.forwards, self.market
        if not isinstance(self.contract, AsianContract):
            return forwards[:, -1]
        is_real = jnp.arange(forwards.shape[1], dtype=jnp.int32) <= market.last
        return forwards.sum(axis=1, where=is_real[None]) / self.contract.count

    @property
    def _follows_each(self) -> Any:
        """Whether the payoff gains all that one asset does, once that is high enough."""
        terms, basket = self.contract, self.market.basket
        is_linear = isinstance(terms, EuropeanContract) or not getattr(terms, "is_geometric", True)
        return terms.is_call & (
            is_linear and (basket.combine != "worst" or len(basket.assets) == 1)
        )

    def _exposure(self, wildness: Array) -> Array:
        """The share of the wild totals' shortfall that the samples may have too."""
        terms, combine = self.contract, self.market.basket.combine
        is_bounded = getattr(terms, "upper", None) is not None and not terms.knocks_in
        grows = (terms.is_call & (not is_bounded)) | isinstance(terms, ForwardStartContract)
        ranked = jnp.sort(jnp.pad(wildness, (1, 0)))
        unhedged = ranked[1] / len(wildness) if combine == "worst" else ranked[-1]
        hedged = ranked[-2] * (combine == "best")
        return jnp.where(grows, jnp.where(self._follows_each, hedged, unhedged), 0)
