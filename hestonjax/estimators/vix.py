"""Futures and options on the VIX. Its square has a known mean, and is their control."""

import jax.numpy as jnp
from jax import Array, lax

from hestonjax.dynamics.path_state import PathState
from hestonjax.estimators.controls import Control, Known
from hestonjax.estimators.estimator import Estimator, over_paths
from hestonjax.estimators.market import Market
from hestonjax.estimators.smoothness import Smoothness
from hestonjax.models.forward_variance import POINTS
from hestonjax.products.product import sign_of
from hestonjax.products.vix import VixContract
from hestonjax.support.elementary import safe_ratio
from hestonjax.support.records import pytree

# The control's multiple may be up to so many times the slope of the root at the mean.
_MOST_SLOPES = 4.0


@pytree
class ControlledVix(Estimator[VixContract]):
    date_capacity = None

    @property
    def smoothness(self) -> Smoothness:
        return Smoothness.SMOOTH if self.contract.is_future else Smoothness.KINK

    def discount(self, market: Market) -> Array:
        if not self.contract.is_future:
            return super().discount(market)
        terms = self.contract.settlement
        return jnp.ones_like(market.discount) if terms is None else terms.held

    def start(self, market: Market, path: PathState) -> Array:
        return path.zeros

    def observe(self, market: Market, state: Array, path: PathState, index: Array) -> Array | None:
        return market.vix_at(path, index)

    def samples(self, market: Market, state: Array, records: None) -> tuple[Array, ...]:
        payoff = over_paths(lambda vix: self.contract.settle(vix, None))(state)
        return payoff, jnp.expand_dims(state**2, range(payoff.ndim - 1))

    def known(self, market: Market) -> Known:
        assert market.mean_vix_square is not None
        mean, sign = POINTS**2 * market.mean_vix_square, sign_of(self.contract.is_call)
        level = jnp.sqrt(lax.stop_gradient(mean))
        hedge = -sign * safe_ratio(0.5 + 0 * level, level)
        guess = jnp.where(sign * (level - self.contract.strike) > 0, hedge, 0)
        lowest, highest = (bound(_MOST_SLOPES * hedge, 0) for bound in (jnp.minimum, jnp.maximum))
        # The error then allows for one path on the other side of the strike, which a run may lack.
        return Known(controls=(Control(mean, guess, lowest, highest, plain=hedge - guess),))
