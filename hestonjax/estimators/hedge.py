"""The assets as control variates for an option on their level, where no better control is known."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from hestonjax.dynamics.path_state import PathState
from hestonjax.estimators.controls import Control, Known
from hestonjax.estimators.tails import heaviness_by_asset
from hestonjax.products.asian import AsianContract
from hestonjax.products.barrier import BarrierContract
from hestonjax.products.european import EuropeanContract, ForwardStartContract
from hestonjax.products.product import Contract


def is_an_option(contract: Contract) -> bool:
    options = EuropeanContract | AsianContract | BarrierContract | ForwardStartContract
    return isinstance(contract, options)


def excess_returns(market: Any, path: PathState, index: Array, expected: bool = False) -> Array:
    """By asset: the spot with its dividends so far, over its forward, less 1. Its mean is 0.

    If ``expected``, it is averaged over the noise that nothing has read.
    """
    if expected:
        path = path.with_noise(path.leg.noise_variance / 2)
    assets = market.assets
    excess = jnp.atleast_2d(path.offset(path.spots)) / assets.forwards[:, index, None] - 1
    if path.deflated is None:
        return excess
    return excess + jnp.atleast_2d(path.deflated) / assets.spot[:, None]


class Hedge(NamedTuple):
    """An asset's tail is *heavy* if the run has too few paths to see its variance.

    The other assets make one control, whose multiple is fitted. A call that grows like a heavy one
    is sampled less that one. Where the payoff may still follow a heavy tail, what the run lacks of
    it counts in the error.
    """

    contract: Any
    market: Any

    def gains(self, so_far: Array | float, excess: Array, index: Array) -> Array:
        """Each asset's gain over its forward: at the last date, or averaged over an Asian's."""
        gains = self._forwards[:, index, None] * excess
        is_average = isinstance(self.contract, AsianContract)
        return so_far + gains / self.contract.count if is_average else gains

    def samples(self, payoff: Array, gains: Array) -> tuple[Array, ...]:
        heavy, light = (
            jnp.expand_dims((share[:, None] * gains).sum(axis=0), range(payoff.ndim - 1))
            for share in (self._heaviness, 1 - self._heaviness)
        )
        return payoff - jnp.where(self._follows_each, heavy, 0), light, heavy

    def known(self) -> Known:
        market, heaviness = self.market, self._heaviness
        level = market.level(market.by_asset.forwards[..., 0])
        strike = getattr(self.contract, "strike", level)
        hedged = (jnp.where(self._follows_each, 1, 1 - heaviness) * self._forwards[:, -1]).sum()
        control, rare = Control(0.0, 0.0, -1.0, 1.0, 0.0), market.rare_payoff(strike)
        magnitude = jnp.minimum(strike, level) + self._follows_each * heaviness.max() * hedged
        return Known(0.0, (control,), magnitude, rare, self._exposure(heaviness))

    @property
    def _forwards(self) -> Array:
        """The forwards of weight times spot, by asset and date."""
        return self.market.weighted(self.market.assets.forwards)

    @property
    def _heaviness(self) -> Array:
        return heaviness_by_asset(self.market.assets.tails)

    @property
    def _follows_each(self) -> Any:
        """True if the payoff gains all that one asset does, once that is high enough."""
        terms, market = self.contract, self.market
        is_linear = isinstance(terms, EuropeanContract) or not getattr(terms, "is_geometric", True)
        is_lone = len(market.assets.spot) == 1
        return terms.is_call & (is_linear and (market.combine != "worst" or is_lone))

    def _exposure(self, heaviness: Array) -> Array:
        """The share of the heavy assets' shortfall that the samples may have too."""
        terms, combine = self.contract, self.market.combine
        is_bounded = getattr(terms, "upper", None) is not None and not terms.knocks_in
        grows = (terms.is_call & (not is_bounded)) | isinstance(terms, ForwardStartContract)
        ranked = jnp.sort(jnp.pad(heaviness, (1, 0)))
        unhedged = ranked[1] / len(heaviness) if combine == "worst" else ranked[-1]
        hedged = ranked[-2] * (combine == "best")
        return jnp.where(grows, jnp.where(self._follows_each, hedged, unhedged), 0)
