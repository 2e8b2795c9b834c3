"""What the contract pays on each path of a basket."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from hestonjax.dynamics.basket import Assets
from hestonjax.estimators.basket.estimator import BasketEstimator, Hedge
from hestonjax.estimators.controls import Known
from hestonjax.estimators.estimator import over_paths
from hestonjax.estimators.plain import SMOOTHNESS_OF_PLAIN_FORMS
from hestonjax.estimators.smoothness import Smoothness
from hestonjax.products.fixings import BasketFixing, Period
from hestonjax.products.product import Contract
from hestonjax.products.traced import TracedContract
from hestonjax.support.records import pytree


class BasketAccount(NamedTuple):
    """``paid`` is the worth at the last date of the payments so far. ``dividends`` has what each
    asset has paid in cash, and ``totals`` is for the ``Hedge``."""

    level: Array
    of_assets: tuple[Array, Array, Array]
    of_contract: Any
    paid: Array
    dividends: Array
    totals: Array


@pytree
class PlainOnBasket(BasketEstimator[Contract]):
    @property
    def smoothness(self) -> Smoothness:
        return SMOOTHNESS_OF_PLAIN_FORMS[self.contract.continuity]

    def start(self, market: Any, zeros: Array) -> BasketAccount:
        first = over_paths(lambda _: self.contract.start())(zeros)
        paid = jnp.zeros((*self.contract.payment_shape, len(zeros)), zeros.dtype)
        each = jnp.zeros((len(market.basket.assets), len(zeros)), zeros.dtype)
        level = zeros + market.basket.level(market.assets.spot)
        return BasketAccount(level, (each,) * 3, first, paid, each, each)

    def observe(self, market: Any, state: BasketAccount, view: Any, index: Array) -> BasketAccount:
        assets: Assets = view.own
        level, of_assets = (
            market.basket.level(assets.spots),
            (assets.spots, assets.variance, assets.integral),
        )
        dividends, totals = state.dividends, state.totals
        if assets.cash is not None:
            dividends = assets.cash.paid + (assets.before_fall - assets.spots)
        if Hedge.serves(self.contract):
            totals = Hedge(self.contract, market).observe(totals, assets, index)
        # A return has the dividends added back, and none counts once the level is 0.
        whole, is_alive = (
            market.basket.level(assets.spots + (dividends - state.dividends)),
            state.level > 0,
        )
        log_return = jnp.log(jnp.where(is_alive, whole, 1) / jnp.where(is_alive, state.level, 1))

        def one_path(
            before: Any, paid: Array, level: Array, log_return: Array, own: tuple
        ) -> tuple:
            date, unknown = (index, self.dates[index]), jnp.nan * level
            fixing: Any = Period(*date, level, unknown, unknown, log_return, unknown)
            if isinstance(self.contract, TracedContract):
                spot, variance, integral = own
                fixing = BasketFixing(*date, spot, variance, integral, level)
            after, payment = self.contract.observe(before, fixing)
            return after, paid + market.carries[index] * payment

        of_contract, paid = over_paths(one_path)(
            state.of_contract, state.paid, level, log_return, of_assets
        )
        return BasketAccount(level, of_assets, of_contract, paid, dividends, totals)

    def samples(self, market: Any, state: BasketAccount, records: Any) -> tuple[Array, ...]:
        def one_path(of_contract: Any, paid: Array, level: Array) -> Array:
            return paid + self.contract.settle(of_contract, level)

        payoff = over_paths(one_path)(state.of_contract, state.paid, state.level)
        if not Hedge.serves(self.contract):
            return (payoff,)
        return Hedge(self.contract, market).samples(payoff, state.totals)

    def known(self, market: Any) -> Known:
        return Hedge(self.contract, market).known() if Hedge.serves(self.contract) else Known()
