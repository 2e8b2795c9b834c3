"""A user's own payoff on a basket."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from hestonjax.dynamics.basket import Assets, BasketMove
from hestonjax.estimators.basket.estimator import BasketEstimator
from hestonjax.estimators.basket.plain import PlainOnBasket
from hestonjax.estimators.own.estimator import OwnPayoffOnAnyModel, Seen, State
from hestonjax.estimators.own.trial_paths import Fields
from hestonjax.estimators.smoothness import Smoothness
from hestonjax.models.dividends import are_paid_by
from hestonjax.support.records import pytree


@pytree
class OwnPayoffOnBasket(OwnPayoffOnAnyModel, BasketEstimator):
    """Where it watches the dividends, it adds up a log weight."""

    plain = PlainOnBasket

    @property
    def smoothness(self) -> Smoothness:
        """The level has kinks of its own."""
        found = super().smoothness
        return Smoothness.DIFFERENCED if found is Smoothness.SMOOTH else found

    @property
    def has_own_paths(self) -> bool:
        return self._crosses and self.meets_dividends

    def start(self, market: Any, zeros: Array) -> State:
        account = self._walker.start(market, zeros)
        seen = Seen(
            Fields(*account.of_assets), account.totals if self.meets_dividends else None, None
        )
        return self._first(account, seen, zeros if self.has_own_paths else None)

    def observe(self, market: Any, state: State, view: Any, index: Array) -> State:
        account, dividends = self._walker.observe(market, state.account, view, index), None
        if self.meets_dividends:
            dividends = market.with_dividends(view.own, index) - view.own.spots
        seen = Seen(Fields(*account.of_assets), dividends, None)
        return self._next(market, state._replace(account=account), seen, index)

    def between(
        self, state: State, assets: Assets, move: BasketMove, index: Array
    ) -> tuple[State, Assets]:
        """A payoff may jump where a dividend takes a spot to 0, and no difference reaches that far.

        So the paths on either side of that edge are weighted by their flow across it, with a kernel
        whose bias is of second order in its width.
        """
        assets, fall = assets.after(move), move.fall
        assert fall is not None and self.scales is not None
        is_due = fall.is_due & (fall.amount > 0) & are_paid_by(move.time, self.dates[-1])
        meets = is_due[:, None] & (assets.before_fall > 0) & (assets.integral > 0)
        amount = jnp.where(is_due, fall.amount, 1)[:, None]
        distance = jnp.log(jnp.where(meets, assets.before_fall, 1) / amount)
        still, integral = lax.stop_gradient((distance, jnp.where(meets, assets.integral, 1)))
        width = 2 * self.scales.share * jnp.sqrt(jnp.minimum(integral, 1))
        place = jnp.abs(still) / width
        kernel = jnp.where(meets & (place < 1), jnp.sign(still) * (4 - 6 * place) / width, 0)
        flow = (kernel * (distance - still)).sum(axis=0)
        return state._replace(running=state.running + flow), assets

    def log_weight(self, state: State) -> Array | None:
        return state.running

    def bump_scales(self, market: Any) -> Array:
        return self._bump_scales()
